//! A revision's bytes and their hashes, each worked out when it is first asked for.

use std::sync::OnceLock;

use bytes::Bytes;
use md5::Md5;
use sha2::{Digest, Sha256};

#[derive(Default)]
pub(super) struct Content {
    pub bytes: Bytes,
    md5: OnceLock<String>,
    sha1: OnceLock<String>,
    sha256: OnceLock<String>,
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Content {
    pub fn new(bytes: Bytes) -> Self {
        Self { bytes, ..Self::default() }
    }

    pub fn md5(&self) -> &str {
        self.md5.get_or_init(|| hex(&Md5::digest(&self.bytes)))
    }

    pub fn sha1(&self) -> &str {
        self.sha1.get_or_init(|| hex(&sha1(&self.bytes)))
    }

    pub fn sha256(&self) -> &str {
        self.sha256.get_or_init(|| hex(&Sha256::digest(&self.bytes)))
    }
}

/// FIPS 180-4, section 6.1.
fn sha1(bytes: &[u8]) -> Vec<u8> {
    let (blocks, rest) = bytes.as_chunks::<64>();
    let mut tail = [rest, &[0x80]].concat();
    tail.resize((tail.len() + 8).next_multiple_of(64) - 8, 0);
    tail.extend((bytes.len() as u64 * 8).to_be_bytes());
    let mut state = [0x6745_2301_u32, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476, 0xc3d2_e1f0];
    for block in blocks.iter().chain(tail.as_chunks::<64>().0) {
        let (mut words, quads) = ([0_u32; 80], block.as_chunks::<4>().0);
        let [mut a, mut b, mut c, mut d, mut e] = state;
        for round in 0..80 {
            words[round] = match round {
                ..16 => u32::from_be_bytes(quads[round]),
                _ => (words[round - 3] ^ words[round - 8] ^ words[round - 14] ^ words[round - 16]).rotate_left(1),
            };
            let (mixed, constant) = match round {
                ..20 => (b & c | !b & d, 0x5a82_7999),
                20..40 => (b ^ c ^ d, 0x6ed9_eba1),
                40..60 => (b & c | b & d | c & d, 0x8f1b_bcdc),
                _ => (b ^ c ^ d, 0xca62_c1d6),
            };
            let next = a.rotate_left(5).wrapping_add(mixed).wrapping_add(e).wrapping_add(constant);
            (a, b, c, d, e) = (next.wrapping_add(words[round]), a, b.rotate_left(30), c, d);
        }
        state.iter_mut().zip([a, b, c, d, e]).for_each(|(word, add)| *word = word.wrapping_add(add));
    }
    state.iter().flat_map(|word| word.to_be_bytes()).collect()
}
