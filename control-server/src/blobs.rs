//! Bytes on their way between a proxy and a browser or another server. They pass through, and are never stored here.

use std::ops::Range;
use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use protocol::message::{Blob, Made, Outcome, Wanted, Work, piece_ranges};
use protocol::{Content, EntryId, RelPath};
use tokio::sync::mpsc;

use crate::browse::VersionInfo;
use crate::engine::{CommandError, Engine};

/// Each may hold a piece in memory.
pub(crate) const READS_AT_ONCE: usize = 8;

/// A stream of bytes. One that fails has been cut short, and must not be taken for whole.
pub type Pieces = BoxStream<'static, Result<Vec<u8>, CommandError>>;

/// While one lives, history is not cleaned up, so content may wait for the record that will point at it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Reprieve(Arc<()>);

impl Reprieve {
    pub fn is_held_elsewhere(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

pub(crate) struct Outlet(mpsc::Sender<Result<Vec<u8>, CommandError>>);

impl Outlet {
    pub async fn send(&self, bytes: Vec<u8>) -> Result<(), CommandError> {
        self.0.send(Ok(bytes)).await.map_err(|_| CommandError::Refused("nobody is reading".into()))
    }
}

/// For work that is started ahead of a slow reader. Left unpolled, it could be handed the engine's lock and keep it.
pub(crate) fn ahead<T: Send + 'static>(
    work: impl Future<Output = Result<T, CommandError>> + Send + 'static,
) -> impl Future<Output = Result<T, CommandError>> {
    let working = tokio::spawn(work);
    async { working.await.unwrap_or_else(|error| Err(CommandError::Refused(format!("internal error: {error}")))) }
}

pub(crate) fn produce<F>(work: impl FnOnce(Outlet) -> F) -> Pieces
where
    F: Future<Output = Result<(), CommandError>> + Send + 'static,
{
    let (sender, mut receiver) = mpsc::channel(1);
    let working = ahead(work(Outlet(sender.clone())));
    tokio::spawn(async move {
        if let Err(error) = working.await {
            // The reader may be the one that has left.
            let _ = sender.send(Err(error)).await;
        }
    });
    futures::stream::poll_fn(move |context| receiver.poll_recv(context)).boxed()
}

/// Takes the bytes of a stream in the portions that its reader wants.
pub(crate) struct Intake<S> {
    stream: S,
    held: Vec<u8>,
    start: usize,
}

impl<S: Stream<Item = Result<Vec<u8>, CommandError>> + Unpin> Intake<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, held: Vec::new(), start: 0 }
    }

    /// Fewer only if the stream ends.
    pub async fn take(&mut self, len: usize) -> Result<Vec<u8>, CommandError> {
        let mut taken = Vec::new();
        loop {
            let end = self.held.len().min(self.start + len - taken.len());
            taken.extend_from_slice(&self.held[self.start..end]);
            self.start = end;
            if taken.len() == len {
                return Ok(taken);
            }
            let Some(more) = self.stream.next().await else { return Ok(taken) };
            (self.held, self.start) = (more?, 0);
        }
    }
}

/// Runs work that takes the processor for long.
pub(crate) async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, CommandError> {
    let done = tokio::task::spawn_blocking(work).await;
    done.map_err(|error| CommandError::Refused(format!("internal error: {error}")))
}

pub(crate) fn unexpected() -> CommandError {
    CommandError::Refused("a proxy's answer does not fit the order".into())
}

impl Engine {
    pub(crate) async fn reprieve(&self) -> Reprieve {
        self.look(|share, _| share.reprieve.clone()).await
    }

    /// The caller holds a [`Reprieve`], as for everything that stores content.
    pub(crate) async fn put_blobs(&self, blobs: Vec<Vec<u8>>, are_pieces: bool) -> Result<Vec<Made>, CommandError> {
        let count = blobs.len();
        match self.request(Work::Put(blobs.into_iter().map(Blob).collect())).await?? {
            Outcome::Made(made) if made.len() == count && are_pieces => Ok(made),
            Outcome::Made(made) if made.len() == count => self.copy_now(made).await,
            _ => Err(unexpected()),
        }
    }

    /// No replica holds these yet, so they get their second holder before anyone is told that they are stored.
    async fn copy_now(&self, made: Vec<Made>) -> Result<Vec<Made>, CommandError> {
        let copying = self.look(|share, _| {
            let second =
                share.map.serving().find(|proxy| Some(*proxy) != share.errand_proxy() && share.settings.copies > 1)?;
            Some((second, made.iter().map(|made| share.wanted(EntryId::ROOT, made.content)).collect()))
        });
        if let Some((second, wanted)) = copying.await {
            // One that fails is made later, with all the others.
            let _ = self.request_of(Some(second), Work::Gather { wanted, keep: true }).await?;
        }
        Ok(made)
    }

    pub(crate) async fn put_blob(&self, bytes: Vec<u8>, is_piece: bool) -> Result<Made, CommandError> {
        Ok(self.put_blobs(vec![bytes], is_piece).await?.remove(0))
    }

    pub(crate) async fn join_pieces(&self, pieces: &[Content]) -> Result<Made, CommandError> {
        let wanted = self.look(|share, _| pieces.iter().map(|piece| share.wanted(EntryId::ROOT, *piece)).collect());
        match self.request(Work::Join(wanted.await)).await?? {
            Outcome::Made(made) => self.copy_now(made).await?.pop().ok_or_else(unexpected),
            _ => Err(unexpected()),
        }
    }

    pub(crate) async fn read_part(&self, wanted: &Wanted, range: Range<u64>) -> Result<Vec<u8>, CommandError> {
        let len = range.end - range.start;
        match self.request(Work::Read { wanted: wanted.clone(), range }).await?? {
            Outcome::Read(Blob(bytes)) if bytes.len() as u64 == len => Ok(bytes),
            _ => Err(unexpected()),
        }
    }

    pub(crate) fn stream(self: &Arc<Self>, path: RelPath, wanted: Wanted) -> Pieces {
        let engine = self.clone();
        produce(async move |outlet| {
            for range in piece_ranges(wanted.content.size) {
                outlet.send(engine.read_part(&wanted, range).await.map_err(|error| error.about(&path))?).await?;
            }
            Ok(())
        })
    }

    /// With no `version`, the present one, or the last of a deleted file.
    pub async fn download(
        self: &Arc<Self>,
        path: &RelPath,
        version: Option<&str>,
    ) -> Result<(VersionInfo, Pieces), CommandError> {
        let (_, (info, wanted)) = self.choose_versions(path, None, version).await?;
        Ok((info, self.stream(path.clone(), wanted)))
    }
}
