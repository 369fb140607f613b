//! Giving the key for members' secrets to another server, so that what passes through the database does not reveal it.

use aws_lc_rs::agreement::{EphemeralPrivateKey, UnparsedPublicKey, X25519, agree_ephemeral};
use aws_lc_rs::rand::SystemRandom;
use serde::{Deserialize, Serialize};

use crate::secrets::{Sealed, Vault};

const OWNER: &str = "handover";

/// One server's half of one exchange.
pub struct Handover(EphemeralPrivateKey);

#[derive(Serialize, Deserialize)]
pub struct SealedKey {
    public: Vec<u8>,
    key: Sealed,
}

impl Handover {
    /// Also gives what the other side needs.
    pub fn begin() -> Option<(Self, Vec<u8>)> {
        let private = EphemeralPrivateKey::generate(&X25519, &SystemRandom::new()).ok()?;
        let public = private.compute_public_key().ok()?.as_ref().to_vec();
        Some((Self(private), public))
    }

    fn vault(self, other: &[u8]) -> Option<Vault> {
        agree_ephemeral(self.0, UnparsedPublicKey::new(&X25519, other), (), |shared| Ok(Vault::new(shared))).ok()
    }

    pub fn seal(key: &[u8], receiver: &[u8]) -> Option<SealedKey> {
        let (own, public) = Self::begin()?;
        Some(SealedKey { public, key: own.vault(receiver)?.seal(OWNER, key) })
    }

    pub fn open(self, sealed: &SealedKey) -> Option<Vec<u8>> {
        self.vault(&sealed.public)?.open(OWNER, &sealed.key)
    }
}
