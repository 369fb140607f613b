//! A file or folder, and its content.

use bytes::Bytes;
use sha2::{Digest, Sha256};

pub const BLOCK_BYTES: usize = 4 << 20;

pub fn content_hash(bytes: &[u8]) -> String {
    let digests: Vec<u8> = bytes.chunks(BLOCK_BYTES).flat_map(|block| Sha256::digest(block).to_vec()).collect();
    Sha256::digest(digests).iter().map(|byte| format!("{byte:02x}")).collect()
}

#[derive(Clone)]
pub struct Content {
    pub bytes: Bytes,
    pub hash: String,
}

impl Content {
    pub fn new(bytes: Bytes) -> Self {
        Self { hash: content_hash(&bytes), bytes }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub enum Nature {
    Plain,
    /// It can only be exported.
    Paper,
    Symlink(String),
    /// Flagged for copyright.
    Restricted,
    /// By someone else.
    Locked,
}

#[derive(Clone)]
pub struct File {
    pub content: Content,
    pub rev: String,
    pub client_modified: String,
    pub server_modified: String,
    pub nature: Nature,
}

#[derive(Clone)]
pub struct Share {
    pub namespace: String,
    pub read_only: bool,
}

#[derive(Clone)]
pub struct Item {
    pub id: String,
    /// From the top of the team space, as it was spelled when the item got there. Only the last name stays true.
    pub path: String,
    /// `None` for a folder.
    pub file: Option<File>,
    pub share: Option<Share>,
}

impl Item {
    pub fn has_rev(&self, rev: &str) -> bool {
        self.file.as_ref().is_some_and(|file| file.rev == rev)
    }

    pub fn size(&self) -> u64 {
        self.file.as_ref().map_or(0, |file| file.content.bytes.len() as u64)
    }

    /// The `WriteError` for finding this in the way.
    pub fn conflict(&self) -> &'static str {
        if self.file.is_some() { "conflict/file" } else { "conflict/folder" }
    }
}
