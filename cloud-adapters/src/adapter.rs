//! The trait, and the promises that the conformance suite holds every adapter to.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt};
use protocol::{Action, Attributes, Fault, IgnoreRules, IntentId, Item, Listing, Open, RelPath, Revision, Root, Scope};

pub type ByteStream = BoxStream<'static, Result<Bytes, Fault>>;

/// The bytes of a write.
#[derive(Clone)]
pub enum Body {
    Whole(Bytes),
    /// Each call starts again from the first byte. If the stream fails, the write must not land.
    Streamed(Arc<dyn Fn() -> ByteStream + Send + Sync>),
}

impl Body {
    pub fn stream(&self) -> ByteStream {
        match self {
            Body::Whole(bytes) => stream::iter([Ok(bytes.clone())]).boxed(),
            Body::Streamed(open) => open(),
        }
    }
}

#[derive(Clone)]
pub struct Change {
    pub intent: IntentId,
    pub action: Action,
    /// Empty unless the action is a write.
    pub body: Body,
}

pub struct Download {
    pub attributes: Attributes,
    /// Ends without an error only if every byte was of the revision asked for.
    pub bytes: ByteStream,
}

/// Takes paths at or below which something may have changed. The root stands for "anything". It never blocks.
pub type HintSink = Arc<dyn Fn(Vec<RelPath>) + Send + Sync>;

/// Hints stop when this is dropped.
pub type Watch = Box<dyn Any + Send>;

/// Calls may overlap, but no two changes under way at once touch the same path. Every call but `open` fails with
/// `RootMissing` or `RootReplaced`, and changes nothing, when the root is not the one that was opened.
#[async_trait]
pub trait Adapter: Send + Sync {
    /// Checks the root and finds out what the replica can do. It comes first, and again after the replica has failed.
    async fn open(&self, mode: Open) -> Result<Root, Fault>;

    /// Lists each path of the scope and everything below it. A path where nothing is adds nothing. Links are not
    /// followed, and ignored paths are left out.
    async fn list(&self, scope: &Scope, rules: &IgnoreRules) -> Result<Listing, Fault>;

    /// What is at one path now, if that is a file or a folder.
    async fn stat(&self, path: &RelPath) -> Result<Option<Item>, Fault>;

    /// As `stat`, asked just before `scope` is listed. That listing may then use the same look at the replica.
    async fn stat_before_listing(&self, path: &RelPath, _scope: &Scope) -> Result<Option<Item>, Fault> {
        self.stat(path).await
    }

    /// Reads one revision of a file, or a range of it. Any other revision, or no file, is a lost race.
    async fn read(&self, path: &RelPath, revision: &Revision, range: Option<Range<u64>>) -> Result<Download, Fault>;

    /// Makes changes that do not depend on each other, and gives for each what it left at its path, as a listing would
    /// show it. Each change is whole or absent, and durable once reported.
    async fn apply(&self, changes: Vec<Change>) -> Vec<Result<Option<Item>, Fault>>;

    /// Of the writes and links in doubt, gives those that the adapter knows to have landed. It also finishes or clears
    /// what a crash left behind, rescuing any save found there, and may forget every intent below `open_from`.
    async fn settle(&self, in_doubt: &[IntentId], open_from: IntentId) -> Result<Vec<IntentId>, Fault>;

    /// Removes a root that was made for the conformance suite, once that has emptied it. Any other root is refused.
    async fn discard_scratch_root(&self) -> Result<(), Fault> {
        Err(Fault::new(protocol::FaultKind::Refused, "this replica has no scratch root"))
    }

    /// Starts hints, where the replica announces its changes. An error means that it has to be polled instead.
    async fn watch(&self, sink: HintSink) -> Result<Watch, Fault>;

    /// As `watch`, where webhooks tell when to look. Any listing then brings hints for all that has changed.
    async fn watch_without_polling(&self, sink: HintSink) -> Result<Watch, Fault> {
        self.watch(sink).await
    }
}
