//! How one proxy asks another for content. Every answer is checked by digest, so nothing that a peer sends is trusted.
//!
//! Both ends cut a content into the same chunks, and a block is a run of [`BLOCK_CHUNKS`] of them. A proxy asks for
//! several blocks at once, and after a break only for those that it has not stored.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::Ticket;
use crate::message::{Original, Source};
use crate::{Content, Digest, Fault, ProxyId, ShareId};

/// About 4 MB of typical chunks.
pub const BLOCK_CHUNKS: usize = 128;
/// A block of the longest chunks.
pub const BLOCK_BYTES_MAX: usize = 16 << 20;
/// Files up to this size travel whole, in bundles.
pub const BUNDLED_BYTES_MAX: u64 = 128 << 10;
pub const BUNDLE_BYTES_MAX: u64 = 4 << 20;
pub const BUNDLE_FILES_MAX: usize = 4096;
/// Files from this size on give way to smaller ones, in the queue and on a link.
pub const LARGE_BYTES_MIN: u64 = (4 << 20) + 1;

/// What is asked for: a content, a file that is still being read and has no digest yet, or a content and the file
/// from which it can be read again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subject {
    pub content: Option<Content>,
    pub original: Option<Original>,
    pub ticket: Ticket,
}

impl Subject {
    pub fn at(source: &Source, content: Option<Content>) -> Self {
        Self { content, original: source.original.clone(), ticket: source.ticket }
    }

    pub fn size(&self) -> u64 {
        self.content.map(|content| content.size).or(self.original.as_ref().map(|file| file.size)).unwrap_or(0)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    pub share: ShareId,
    /// Bytes a second as the asker has measured them, which decides how hard the answer is compressed.
    pub link_rate: u64,
    pub ask: Ask,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Ask {
    /// Small files, each with an earlier version that the asker holds.
    Bundle(Vec<(Subject, Option<Content>)>),
    /// The chunks that a block is made of.
    Outline { subject: Subject, block: u32 },
    /// The bytes of those chunks of a block whose bits are set.
    Chunks { subject: Subject, block: u32, wanted: u128 },
    /// A block as its difference from an earlier version. A proxy that lacks that version gives the outline.
    Delta { subject: Subject, block: u32, basis: Content, match_bytes: u32 },
    /// Part of a split download, straight from the cloud.
    Range { subject: Subject, range: Range<u64> },
}

impl Ask {
    pub fn subjects(&self) -> impl Iterator<Item = &Subject> {
        let (one, many) = match self {
            Ask::Bundle(files) => (None, &files[..]),
            Ask::Outline { subject, .. }
            | Ask::Chunks { subject, .. }
            | Ask::Delta { subject, .. }
            | Ask::Range { subject, .. } => (Some(subject), &[][..]),
        };
        one.into_iter().chain(many.iter().map(|(subject, _)| subject))
    }

    pub(super) fn is_for_large_file(&self) -> bool {
        self.subjects().any(|subject| subject.size() >= LARGE_BYTES_MIN)
    }
}

/// Bytes whose length the receiver knows beforehand, so that it never unpacks more than it expects.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Packed {
    pub compressed: bool,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Part {
    /// These chunks of the earlier version.
    Copy(Range<u32>),
    /// A chunk of this length, from the packed bytes.
    Fresh(u32),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Delta {
    pub parts: Vec<Part>,
    /// The chunks of the earlier version that the fresh ones were compressed against.
    pub reference: Vec<Range<u32>>,
    pub fresh: Packed,
    /// The digest of the block's outline.
    pub check: Digest,
}

/// `reading` says that the file is still being read from its replica.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Response {
    /// For each file that is in the bytes, whether its earlier version is in their reference.
    Bundle {
        files: Vec<Result<bool, Fault>>,
        bytes: Packed,
    },
    Outline {
        chunks: Vec<Content>,
        reading: bool,
    },
    Chunks(Packed),
    Delta {
        delta: Delta,
        reading: bool,
    },
    Range {
        bytes: Packed,
        check: Digest,
    },
}

/// The far end of a link, or the service behind one.
#[async_trait]
pub trait Peer: Send + Sync {
    async fn ask(&self, request: Request) -> Result<Response, Fault>;

    /// Bytes a second from there to here, if that has been measured.
    fn rate(&self) -> Option<f64> {
        None
    }
}

/// The way from one proxy to the others.
pub trait Peers: Send + Sync {
    fn link_to(&self, proxy: ProxyId) -> Result<Arc<dyn Peer>, Fault>;
}

/// For a proxy that has no peers.
pub struct Alone;

impl Peers for Alone {
    fn link_to(&self, _: ProxyId) -> Result<Arc<dyn Peer>, Fault> {
        Err(Fault::other("there is no other proxy"))
    }
}
