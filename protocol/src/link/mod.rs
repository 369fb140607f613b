//! How one proxy asks another for content.

mod identity;
mod quic;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use crate::message::Original;
use crate::{Content, Digest, Fault, ShareId};

pub use identity::{Authority, Identity};
pub use quic::{Endpoint, Traffic};

/// The largest encoded request or response.
pub const FRAME_BYTES_MAX: usize = 16 << 20;
/// The most bytes of chunks that one request may ask for, before compression.
pub const BLOCK_BYTES_MAX: usize = 4 << 20;
/// The most things that one request may name.
pub const REQUEST_ITEMS_MAX: usize = 4096;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// How each content is cut up. A proxy that no longer holds it reads it again from the original.
    Describe(Vec<(Content, Option<Original>)>),
    /// These pieces, joined and compressed together.
    Block(Vec<Content>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Response {
    Described(Vec<Result<Layout, Fault>>),
    Block(#[serde(with = "serde_bytes")] Vec<u8>),
}

/// Every piece is named by its own digest, so nothing that a peer sends has to be trusted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layout {
    /// The content is a single chunk.
    Whole,
    /// Each page is a piece that lists the next run of chunks.
    Paged(Vec<Content>),
}

/// The far end of a link, or the service behind one.
#[async_trait]
pub trait Peer: Send + Sync {
    async fn ask(&self, share: ShareId, request: Request) -> Result<Response, Fault>;
}

/// A page's bytes: for each chunk its digest, then its size as four little-endian bytes.
pub fn encode_page(chunks: &[Content]) -> Vec<u8> {
    chunks.iter().flat_map(|chunk| chunk.digest.0.into_iter().chain((chunk.size as u32).to_le_bytes())).collect()
}

pub fn decode_page(bytes: &[u8]) -> Result<Vec<Content>, Fault> {
    let (rows, []) = bytes.as_chunks::<36>() else { return Err(Fault::other("a list of chunks is damaged")) };
    let chunk = |row: &[u8; 36]| Content {
        digest: Digest(std::array::from_fn(|index| row[index])),
        size: u32::from_le_bytes([row[32], row[33], row[34], row[35]]).into(),
    };
    Ok(rows.iter().map(chunk).collect())
}
