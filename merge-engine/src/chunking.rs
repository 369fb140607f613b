//! Content-defined chunking (FastCDC, 2020 variant), and recutting a changed file only around its changes.
//!
//! The sizes and the algorithm are a stored format: other values would stop new chunks from matching stored ones.

use std::collections::HashMap;

use fastcdc::v2020::FastCDC;

const CHUNK_BYTES_MIN: usize = 8 * 1024;
const CHUNK_BYTES_AVERAGE: usize = 32 * 1024;
/// No chunk is longer than this.
pub const CHUNK_BYTES_MAX: usize = 128 * 1024;

/// FastCDC hashes two bytes a step and cuts before the one that matched, so a cut depends on two bytes past it.
const LOOKAHEAD_BYTES: usize = 2;
/// The rolling hash depends on no more than this many bytes.
const HASH_WINDOW_BYTES: usize = 64;
/// Old chunks are looked up by this many of their first bytes.
const OPENING_BYTES: usize = 64;
/// Bounds the comparisons in files where many chunks open alike.
const CANDIDATES_MAX: usize = 4;

/// One chunk of a new version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub len: usize,
    /// The index of an old chunk with the same bytes.
    pub same_as: Option<usize>,
}

/// The length of the first chunk. `data` holds at least [`CHUNK_BYTES_MAX`] bytes, unless the file ends sooner.
pub fn first_chunk_len(data: &[u8]) -> usize {
    FastCDC::new(data, CHUNK_BYTES_MIN, CHUNK_BYTES_AVERAGE, CHUNK_BYTES_MAX).cut(0, data.len()).1
}

/// Cuts `new` exactly as repeated [`first_chunk_len`] would, but scans only the chunks that differ from `old`.
///
/// `old_lengths` are the chunk lengths of `old`. If they do not add up to it, all of `new` is scanned.
pub fn rechunk(old: &[u8], old_lengths: &[usize], new: &[u8]) -> Vec<Piece> {
    let old = OldChunks::new(old, old_lengths).unwrap_or_default();
    let mut pieces = Vec::new();
    let mut rest = new;
    let mut expected = 0;
    while !rest.is_empty() {
        let piece = old.first_piece(rest, expected);
        expected = piece.same_as.unwrap_or(expected) + 1;
        rest = &rest[piece.len..];
        pieces.push(piece);
    }
    pieces
}

#[derive(Default)]
struct OldChunks<'a> {
    /// Each chunk's length, and the old file from that chunk on.
    chunks: Vec<(usize, &'a [u8])>,
    by_opening: HashMap<&'a [u8], Vec<usize>>,
}

impl<'a> OldChunks<'a> {
    fn new(mut rest: &'a [u8], lengths: &[usize]) -> Option<Self> {
        let mut old = Self::default();
        for (index, &len) in lengths.iter().enumerate() {
            let (chunk, after) = rest.split_at_checked(len).filter(|_| len > 0)?;
            old.by_opening.entry(prefix(chunk, OPENING_BYTES)).or_default().push(index);
            old.chunks.push((len, rest));
            rest = after;
        }
        rest.is_empty().then_some(old)
    }

    fn first_piece(&self, rest: &[u8], expected: usize) -> Piece {
        let alike = self.by_opening.get(prefix(rest, OPENING_BYTES)).map_or(&[][..], Vec::as_slice);
        let nearest = alike.partition_point(|&index| index < expected).saturating_sub(1);
        let nearest = nearest.min(alike.len().saturating_sub(CANDIDATES_MAX));
        let mut candidates = alike[nearest..].iter().take(CANDIDATES_MAX).map(|&index| (index, self.chunks[index]));
        let cut_alike = |len, old| prefix(old, len + LOOKAHEAD_BYTES) == prefix(rest, len + LOOKAHEAD_BYTES);
        if let Some((index, (len, _))) = candidates.clone().find(|&(_, (len, old))| cut_alike(len, old)) {
            return Piece { len, same_as: Some(index) };
        }
        let unchanged = |(_, (len, old))| common_prefix_len(prefix(old, len), rest);
        let len = first_chunk_len_after(rest, candidates.clone().map(unchanged).max().unwrap_or(0));
        let same = candidates.find(|&(_, (old_len, old))| old_len == len && old[..len] == rest[..len]);
        Piece { len, same_as: same.map(|(index, _)| index) }
    }
}

/// [`first_chunk_len`] for data that starts with `unchanged` bytes of an old chunk, which are known to hold no cut.
fn first_chunk_len_after(data: &[u8], unchanged: usize) -> usize {
    let start = unchanged.saturating_sub(HASH_WINDOW_BYTES + LOOKAHEAD_BYTES) & !1;
    if start > CHUNK_BYTES_MIN {
        let len = FastCDC::new(data, start, CHUNK_BYTES_AVERAGE, CHUNK_BYTES_MAX).cut(0, data.len()).1;
        // Until its window is full, the hash differs from that of a whole scan, and may match by chance.
        if len >= start + HASH_WINDOW_BYTES {
            return len;
        }
    }
    first_chunk_len(data)
}

/// Rounded down to whole blocks, which compare far faster than single bytes.
fn common_prefix_len(a: &[u8], b: &[u8]) -> usize {
    const BLOCK_BYTES: usize = 512;
    a.chunks_exact(BLOCK_BYTES).zip(b.chunks_exact(BLOCK_BYTES)).take_while(|(a, b)| a == b).count() * BLOCK_BYTES
}

fn prefix(bytes: &[u8], len: usize) -> &[u8] {
    &bytes[..len.min(bytes.len())]
}
