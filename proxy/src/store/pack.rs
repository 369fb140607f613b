//! The pack file: a header, then records one after another. A pack describes itself, so the index can be rebuilt.
//!
//! Header: `cloudweave pack`, then the format's version as one byte. Record: kind (1 byte), codec (1), digest (32),
//! size (4, little-endian), stored size (4), stored bytes.

use std::cell::RefCell;
use std::io;

use protocol::Digest;

use super::disk::DiskFile;

pub(super) const HEADER: &[u8; 16] = b"cloudweave pack\x01";
const RECORD_HEADER_BYTES: usize = 42;
/// Far above any chunk or page, and enough for the layout of a 10 TB file.
const RECORD_BYTES_MAX: usize = 12 << 20;
const COMPRESSION_LEVEL: i32 = 1;

/// Whether a pack is history, which only the control server's word removes, or cache, which is evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Class {
    Cache,
    History,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Key {
    /// A chunk, or a page that lists chunks, under its own digest.
    Piece(Digest),
    /// The pages of the content with this digest.
    Layout(Digest),
    /// Something that only saves work if it is still there: how far a transfer came, or what one taught.
    Note(Digest),
}

impl Key {
    pub(super) fn to_bytes(self) -> [u8; 33] {
        let (kind, digest) = match self {
            Key::Piece(digest) => (0, digest),
            Key::Layout(digest) => (1, digest),
            Key::Note(digest) => (2, digest),
        };
        std::array::from_fn(|index| if index == 0 { kind } else { digest.0[index - 1] })
    }
}

pub(super) fn file_name(id: u32, class: Class) -> String {
    format!("{id:08}.{}", if class == Class::History { "history" } else { "cache" })
}

pub(super) fn parse_file_name(name: &str) -> Option<(u32, Class)> {
    let id = name.split('.').next()?.parse().ok()?;
    [Class::Cache, Class::History].into_iter().find(|class| file_name(id, *class) == name).map(|class| (id, class))
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a stored piece is damaged")
}

thread_local! {
    // Setting up a context costs more than compressing a small chunk.
    static COMPRESSOR: RefCell<Option<zstd::bulk::Compressor<'static>>> = const { RefCell::new(None) };
    static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

pub(super) fn encode(key: Key, bytes: &[u8]) -> io::Result<Vec<u8>> {
    // A piece is checked by its name. Other records are not named by their own bytes, so they carry their digest.
    let sealed = (!matches!(key, Key::Piece(_))).then(|| [bytes, &Digest::of(bytes).0].concat());
    let bytes = sealed.as_deref().unwrap_or(bytes);
    if bytes.len() > RECORD_BYTES_MAX {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let compressed = COMPRESSOR.with_borrow_mut(|slot| match slot {
        Some(compressor) => compressor.compress(bytes),
        None => slot.insert(zstd::bulk::Compressor::new(COMPRESSION_LEVEL)?).compress(bytes),
    })?;
    let (codec, stored) = if compressed.len() < bytes.len() { (1, &compressed[..]) } else { (0, bytes) };
    let name = key.to_bytes();
    let sizes = [bytes.len(), stored.len()].map(|size| (size as u32).to_le_bytes());
    Ok([&[name[0], codec], &name[1..], &sizes[0], &sizes[1], stored].concat())
}

struct RecordHeader {
    key: Key,
    compressed: bool,
    size: usize,
    record_len: usize,
}

fn decode_header(bytes: &[u8]) -> io::Result<RecordHeader> {
    let header: &[u8; RECORD_HEADER_BYTES] = bytes.first_chunk().ok_or_else(damaged)?;
    let digest = Digest(std::array::from_fn(|index| header[2 + index]));
    let [size, stored] =
        [34, 38].map(|at| u32::from_le_bytes(std::array::from_fn(|index| header[at + index])) as usize);
    let key = match header[0] {
        0 => Key::Piece(digest),
        1 => Key::Layout(digest),
        2 => Key::Note(digest),
        _ => return Err(damaged()),
    };
    if header[1] > 1 || size.max(stored) > RECORD_BYTES_MAX {
        return Err(damaged());
    }
    Ok(RecordHeader { key, compressed: header[1] == 1, size, record_len: RECORD_HEADER_BYTES + stored })
}

/// Gives only bytes that have been verified.
pub(super) fn decode(record: &[u8]) -> io::Result<(Key, Vec<u8>)> {
    let header = decode_header(record)?;
    let stored = &record[RECORD_HEADER_BYTES..];
    let mut bytes = match header.compressed {
        true => DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(stored, header.size)).map_err(|_| damaged())?,
        false => stored.to_vec(),
    };
    let sound = match header.key {
        Key::Piece(digest) => Digest::of(&bytes) == digest,
        Key::Layout(_) | Key::Note(_) => bytes.split_off(bytes.len().saturating_sub(32)) == Digest::of(&bytes).0,
    };
    if sound { Ok((header.key, bytes)) } else { Err(damaged()) }
}

/// The key, offset and length of each record from `offset` on, up to `end` or the first that is cut short.
pub(super) fn records(file: &dyn DiskFile, mut offset: u64, end: u64) -> impl Iterator<Item = (Key, u64, u32)> {
    std::iter::from_fn(move || {
        let mut header = [0; RECORD_HEADER_BYTES];
        file.read_at(offset, &mut header).ok()?;
        let header = decode_header(&header).ok()?;
        let start = offset;
        offset += header.record_len as u64;
        (offset <= end).then_some((header.key, start, header.record_len as u32))
    })
}

pub(super) fn read_record(file: &dyn DiskFile, offset: u64, len: u32) -> io::Result<Vec<u8>> {
    let mut record = vec![0; (len as usize).min(RECORD_HEADER_BYTES + RECORD_BYTES_MAX)];
    file.read_at(offset, &mut record)?;
    Ok(record)
}
