//! The form in which snapshots travel, in a file or over the network.
//!
//! `cloudweave snapshots`, the format's version as one byte, and then frames: a length in four little-endian bytes, and
//! that much MessagePack. Parents come before their children, and the last frame holds the digest of all before it.
//! The bytes of a tree or a file follow its frame in pieces, each compressed with zstd. Where the frame names a basis,
//! a piece has the part of that around its own place as its reference.

use std::ops::Range;

use protocol::message::{Blob, PIECE_BYTES};
use protocol::{Content, Digest};
use serde::{Deserialize, Serialize};
use zstd::zstd_safe::{CCtx, CParameter, DCtx, DParameter, compress_bound};

use super::{Label, Lineage, refused};
use crate::blobs::{Intake, Outlet, Pieces};
use crate::engine::CommandError;

const HEADER: &[u8; 21] = b"cloudweave snapshots\x01";
const FRAME_BYTES_MAX: usize = PIECE_BYTES as usize + (1 << 20);
/// Holds a piece and its reference.
const WINDOW_LOG: u32 = 24;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Frame {
    Lineage(Lineage),
    /// Of a snapshot whose lineage has come. The basis is another snapshot.
    Tree {
        id: Digest,
        label: Label,
        size: u64,
        basis: Option<Digest>,
    },
    File {
        content: Content,
        basis: Option<Content>,
    },
    Piece(Blob),
    End(Digest),
}

pub(super) fn damaged(how: &str) -> CommandError {
    refused(format!("the snapshots are damaged ({how}), so nothing was taken from them"))
}

/// The part of a basis that is the reference for this part of the new bytes.
pub(super) fn reference_range(piece: &Range<u64>, basis_size: u64) -> Range<u64> {
    let end = basis_size.min(piece.start + PIECE_BYTES * 3 / 2);
    end.saturating_sub(2 * PIECE_BYTES)..end
}

pub(super) fn part_of(bytes: &[u8], range: Range<u64>) -> &[u8] {
    &bytes[range.start as usize..range.end as usize]
}

pub(super) fn pack(bytes: &[u8], reference: &[u8]) -> Result<Frame, CommandError> {
    let (mut context, mut packed) = (CCtx::create(), Vec::with_capacity(compress_bound(bytes.len())));
    let far_back = [CParameter::WindowLog(WINDOW_LOG), CParameter::EnableLongDistanceMatching(true)];
    let mut settings = far_back.into_iter().filter(|_| !reference.is_empty());
    settings
        .try_for_each(|setting| context.set_parameter(setting).map(drop))
        .and_then(|()| context.ref_prefix(reference))
        .and_then(|_| context.compress2(&mut packed, bytes))
        .map(|_| Frame::Piece(Blob(packed)))
        .map_err(|code| refused(zstd::zstd_safe::get_error_name(code)))
}

pub(super) struct Writer {
    outlet: Outlet,
    hasher: blake3::Hasher,
}

impl Writer {
    pub async fn start(outlet: Outlet) -> Result<Self, CommandError> {
        outlet.send(HEADER.into()).await.map(|()| Self { outlet, hasher: blake3::Hasher::new() })
    }

    pub async fn write(&mut self, frame: Frame) -> Result<(), CommandError> {
        let body = rmp_serde::to_vec(&frame).map_err(|error| refused(error.to_string()))?;
        self.hasher.update(&body);
        self.outlet.send([&(body.len() as u32).to_le_bytes()[..], &body].concat()).await
    }

    pub async fn finish(mut self) -> Result<(), CommandError> {
        self.write(Frame::End(self.hasher.finalize().into())).await
    }
}

pub(super) struct Reader {
    intake: Intake<Pieces>,
    hasher: blake3::Hasher,
}

impl Reader {
    pub async fn start(bytes: Pieces) -> Result<Self, CommandError> {
        let mut intake = Intake::new(bytes);
        match intake.take(HEADER.len()).await?.strip_prefix(&HEADER[..HEADER.len() - 1]) {
            Some([1]) => Ok(Self { intake, hasher: blake3::Hasher::new() }),
            Some([version]) if *version > 1 => {
                Err(refused("the snapshots are from a newer version of Cloudweave; upgrade to take them"))
            }
            _ => Err(refused("that is not a file of Cloudweave snapshots")),
        }
    }

    async fn take(&mut self, len: usize) -> Result<Vec<u8>, CommandError> {
        Some(self.intake.take(len).await?)
            .filter(|bytes| bytes.len() == len)
            .ok_or_else(|| damaged("they are cut short"))
    }

    /// `None` at the end, once all that came has been found whole.
    pub async fn next(&mut self) -> Result<Option<Frame>, CommandError> {
        let len = self.take(4).await?.iter().rev().fold(0, |len, byte| len << 8 | usize::from(*byte));
        let body = self
            .take(Some(len).filter(|len| *len <= FRAME_BYTES_MAX).ok_or_else(|| damaged("a part is too long"))?)
            .await?;
        match rmp_serde::from_slice(&body).map_err(|_| damaged("a part cannot be read"))? {
            Frame::End(digest) if digest != self.hasher.finalize().into() => Err(damaged("their checksum is wrong")),
            Frame::End(_) if !self.intake.take(1).await?.is_empty() => Err(damaged("something follows their end")),
            Frame::End(_) => Ok(None),
            frame => {
                self.hasher.update(&body);
                Ok(Some(frame))
            }
        }
    }

    /// Never makes more bytes than the range has.
    pub async fn piece(&mut self, range: &Range<u64>, reference: &[u8]) -> Result<Vec<u8>, CommandError> {
        let Some(Frame::Piece(Blob(packed))) = self.next().await? else { return Err(damaged("a piece is missing")) };
        let (mut context, mut bytes) = (DCtx::create(), vec![0; (range.end - range.start) as usize]);
        let unpacked = context
            .set_parameter(DParameter::WindowLogMax(WINDOW_LOG))
            .and_then(|_| context.ref_prefix(reference))
            .and_then(|_| context.decompress(&mut bytes[..], &packed));
        if unpacked == Ok(bytes.len()) { Ok(bytes) } else { Err(damaged("a piece does not unpack")) }
    }
}
