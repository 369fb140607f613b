//! Dropbox's hash: SHA-256 over the SHA-256 of each block of 4 MiB.

use aws_lc_rs::digest::{Context, SHA256};

use crate::cloud::kit::Checksum;

const BLOCK_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub struct ContentHash {
    blocks: Context,
    block: Context,
    block_bytes: usize,
}

impl ContentHash {
    pub fn new() -> Self {
        Self { blocks: Context::new(&SHA256), block: Context::new(&SHA256), block_bytes: 0 }
    }

    pub fn of(bytes: &[u8]) -> String {
        let mut hash = Self::new();
        hash.update(bytes);
        hash.finish()
    }

    pub fn update(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(BLOCK_BYTES - self.block_bytes));
            self.block.update(now);
            (self.block_bytes, bytes) = (self.block_bytes + now.len(), later);
            if self.block_bytes == BLOCK_BYTES {
                self.close_block();
            }
        }
    }

    fn close_block(&mut self) {
        self.blocks.update(std::mem::replace(&mut self.block, Context::new(&SHA256)).finish().as_ref());
        self.block_bytes = 0;
    }

    pub fn finish(mut self) -> String {
        if self.block_bytes > 0 {
            self.close_block();
        }
        crate::hex(self.blocks.finish().as_ref())
    }
}

pub struct ExpectedHash(String, ContentHash);

impl ExpectedHash {
    pub fn boxed(expected: String) -> Box<dyn Checksum> {
        Box::new(Self(expected, ContentHash::new()))
    }
}

impl Checksum for ExpectedHash {
    fn update(&mut self, bytes: &[u8]) {
        self.1.update(bytes);
    }

    fn matches(self: Box<Self>) -> bool {
        self.1.finish() == self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_matches_the_known_vectors_however_the_bytes_are_cut() {
        for (bytes, expected) in [
            (vec![], "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"),
            (b"abc".to_vec(), "4f8b42c22dd3729b519ba6f68d2da7cc5b2d606d05daed5ad5128cc03e6c6358"),
            (vec![0; BLOCK_BYTES], "c7e946d101855255d919ef0c70718633adf77d3dfb3adeeecf5d0cb4e951be58"),
            (vec![0; BLOCK_BYTES + 1], "14a4d47f23a30177885d9820122f17d2d3a55fe63f7f5c27b95f689e0b2accd6"),
        ] {
            let mut hash = ContentHash::new();
            bytes.chunks(300_007).for_each(|piece| hash.update(piece));
            assert_eq!(hash.finish(), expected);
        }
    }
}
