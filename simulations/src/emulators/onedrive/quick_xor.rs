//! QuickXorHash, written apart from the library that the adapter uses.

use base64::Engine;

const WIDTH_BITS: usize = 160;

pub fn quick_xor(bytes: &[u8]) -> String {
    // Bytes that are 160 apart land on the same bits, so they are folded together first.
    let mut columns = [0_u8; WIDTH_BITS];
    for row in bytes.chunks(WIDTH_BITS) {
        let mut offset = 0;
        while offset < row.len() {
            columns[offset] ^= row[offset];
            offset += 1;
        }
    }
    let mut register = [0_u8; WIDTH_BITS / 8];
    for (offset, column) in columns.into_iter().enumerate() {
        let bit = offset * 11 % WIDTH_BITS;
        let [low, high] = (u16::from(column) << (bit % 8)).to_le_bytes();
        register[bit / 8] ^= low;
        register[(bit / 8 + 1) % (WIDTH_BITS / 8)] ^= high;
    }
    for (byte, length) in register[12..].iter_mut().zip((bytes.len() as u64).to_le_bytes()) {
        *byte ^= length;
    }
    base64::prelude::BASE64_STANDARD.encode(register)
}
