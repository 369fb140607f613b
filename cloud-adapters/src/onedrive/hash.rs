//! QuickXorHash, which catches a transfer that went wrong. It is too weak to show that two files are the same.

use base64::Engine;
use protocol::Fault;
use quickxorhash::QuickXorHash;

use super::item::DriveItem;
use crate::cloud::kit::Checksum;

#[derive(Default)]
pub(super) struct Hasher {
    state: QuickXorHash,
    size: u64,
}

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.state.update(bytes);
        self.size += bytes.len() as u64;
    }

    fn gives(mut self, hash: &str) -> bool {
        base64::prelude::BASE64_STANDARD.encode(self.state.finalize()) == hash
    }

    /// Checks an upload. Another size is no damage: a library has added its own metadata to the file.
    pub fn check_stored(self, stored: &DriveItem) -> Result<(), Fault> {
        match stored.hash().filter(|_| stored.size() == Some(self.size)) {
            Some(hash) if !self.gives(hash) => Err(Fault::other("OneDrive stored other bytes than were sent")),
            _ => Ok(()),
        }
    }
}

pub(super) struct Expected(pub String, pub Hasher);

impl Checksum for Expected {
    fn update(&mut self, bytes: &[u8]) {
        self.1.update(bytes);
    }

    fn matches(self: Box<Self>) -> bool {
        self.1.gives(&self.0)
    }
}
