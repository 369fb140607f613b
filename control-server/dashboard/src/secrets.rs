//! Ids, the secrets that people hold, and the encryption of those that the server has to keep.

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};

/// Thirty-two hexadecimal digits.
pub type Id = String;

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system gave random numbers at the start");
    bytes
}

pub fn new_id() -> Id {
    hex::encode(random::<16>())
}

pub fn id_bytes(id: &str) -> Option<[u8; 16]> {
    hex::decode(id).ok()?.try_into().ok()
}

pub fn new_secret() -> String {
    hex::encode(random::<24>())
}

/// A secret is stored, and looked up, only by this.
pub fn digest(secret: &str) -> Id {
    hex::encode(&blake3::hash(secret.as_bytes()).as_bytes()[..16])
}

/// A nonce, and then ChaCha20-Poly1305's output.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sealed(Vec<u8>);

pub struct Vault {
    sealing: LessSafeKey,
    signing: [u8; 32],
}

impl Vault {
    pub fn new(key: &[u8]) -> Self {
        let sealing = UnboundKey::new(&CHACHA20_POLY1305, &blake3::derive_key("cloudweave sealing 1", key));
        let sealing = LessSafeKey::new(sealing.expect("the key has the cipher's length"));
        Self { sealing, signing: blake3::derive_key("cloudweave signing 1", key) }
    }

    /// It opens only for the same `owner`, so a secret cannot be moved to another row.
    pub fn seal(&self, owner: &str, secret: &[u8]) -> Sealed {
        let (nonce, mut bytes) = (random::<NONCE_LEN>(), secret.to_vec());
        let sealed = self.sealing.seal_in_place_append_tag(Nonce::from(&nonce), Aad::from(owner), &mut bytes);
        sealed.expect("a secret is far shorter than the cipher's limit");
        Sealed([&nonce[..], &bytes].concat())
    }

    pub fn open(&self, owner: &str, sealed: &Sealed) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.0.split_first_chunk::<NONCE_LEN>()?;
        let mut bytes = rest.to_vec();
        self.sealing.open_in_place(Nonce::from(nonce), Aad::from(owner), &mut bytes).ok().map(|open| open.to_vec())
    }

    pub fn open_text(&self, owner: &str, sealed: &Sealed) -> Option<String> {
        String::from_utf8(self.open(owner, sealed)?).ok()
    }

    /// Only this server can work it out.
    pub fn tag(&self, parts: &[&str]) -> String {
        let joined = serde_json::to_vec(parts).unwrap_or_default();
        hex::encode(&blake3::keyed_hash(&self.signing, &joined).as_bytes()[..20])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_secret_opens_only_with_its_key_and_for_its_owner() {
        let (vault, other) = (Vault::new(b"one"), Vault::new(b"other"));
        let sealed = vault.seal("ada", b"refresh token");
        assert!(!sealed.0.windows(7).any(|part| part == b"refresh"));
        assert_eq!(vault.open_text("ada", &sealed).unwrap(), "refresh token");
        assert!(vault.open("bo", &sealed).is_none() && other.open("ada", &sealed).is_none());
        assert!(vault.open("ada", &Sealed(vec![1; 5])).is_none());
    }
}
