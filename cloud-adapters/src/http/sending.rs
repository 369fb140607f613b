//! Sends one request within the limit, and tells a slow upload from a stalled one, which no fixed time limit can do.

use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, Stream, TryStreamExt};
use parking_lot::Mutex;
use protocol::Fault;
use protocol::flow::{Flow, Transfer};
use reqwest::{Client, Request, Response};
use tokio::time::{Instant, timeout, timeout_at};

use super::Broken;
use crate::network::next_slice;
use crate::{Body, ByteStream, wrong_body};

/// Progress shows only between slices, so they are small even with no limit.
const SLICE_BYTES_MAX: usize = 256 << 10;

/// A file's bytes, to be a request's body.
pub struct Outgoing<'a> {
    pub body: &'a Body,
    pub size: u64,
    pub flow: &'a Flow,
}

/// Gives up once the server has been waited for throughout `patience`. Waiting for the limit or the body does not count.
pub async fn send(
    client: &Client,
    mut request: Request,
    outgoing: Option<Outgoing<'_>>,
    patience: Duration,
) -> Result<Response, Broken> {
    let Some(Outgoing { body, size, flow }) = outgoing else {
        let answer = timeout(patience, client.execute(request)).await;
        return answer.map_err(|_| Broken::Silent)?.map_err(Broken::Connection);
    };
    let progress = Arc::new(Progress::new(flow.transfer(size)));
    *request.body_mut() = Some(match body {
        Body::Whole(bytes) if bytes.len() <= progress.transfer.slice_bytes().min(SLICE_BYTES_MAX) => {
            progress.transfer.pass(bytes.len()).await;
            bytes.clone().into()
        }
        _ => reqwest::Body::wrap_stream(progress.clone().slices(body.stream(), size)),
    });
    let answer = progress.unless_stalled(patience, client.execute(request)).await.ok_or(Broken::Silent)?;
    answer.map_err(|error| progress.fault.get().cloned().map_or(Broken::Connection(error), Broken::Source))
}

struct Progress {
    transfer: Transfer,
    /// Since when it has been the server's turn. `None` while it is ours.
    awaited_since: Mutex<Option<Instant>>,
    /// The HTTP client would make it one more broken connection.
    fault: OnceLock<Fault>,
}

impl Progress {
    fn new(transfer: Transfer) -> Self {
        Self { transfer, awaited_since: Mutex::new(Some(Instant::now())), fault: OnceLock::new() }
    }

    fn slices(self: Arc<Self>, bytes: ByteStream, size: u64) -> impl Stream<Item = Result<Bytes, Fault>> {
        let source = Source { bytes, unread: size, pending: Bytes::new() };
        stream::try_unfold((self, source), |(progress, mut source)| async move {
            if source.unread == 0 && source.pending.is_empty() {
                return Ok(None);
            }
            *progress.awaited_since.lock() = None;
            let filled = source.fill().await;
            let slice = next_slice(&progress.transfer, &mut source.pending, SLICE_BYTES_MAX).await;
            *progress.awaited_since.lock() = Some(Instant::now());
            filled.map_err(|fault| progress.fault.get_or_init(|| fault).clone())?;
            Ok(Some((slice, (progress, source))))
        })
    }

    async fn unless_stalled<T>(&self, patience: Duration, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, mut deadline) = (pin!(work), Instant::now() + patience);
        loop {
            if let Ok(outcome) = timeout_at(deadline, &mut work).await {
                return Some(outcome);
            }
            deadline = self.awaited_since.lock().unwrap_or_else(Instant::now) + patience;
            if deadline <= Instant::now() {
                return None;
            }
        }
    }
}

struct Source {
    bytes: ByteStream,
    unread: u64,
    pending: Bytes,
}

impl Source {
    /// The last piece completes the request, so it is given only once the stream has ended well.
    async fn fill(&mut self) -> Result<(), Fault> {
        while self.pending.is_empty() {
            let piece = self.bytes.try_next().await?.ok_or_else(wrong_body)?;
            self.unread = self.unread.checked_sub(piece.len() as u64).ok_or_else(wrong_body)?;
            while self.unread == 0
                && let Some(more) = self.bytes.try_next().await?
            {
                more.is_empty().then_some(()).ok_or_else(wrong_body)?;
            }
            self.pending = piece;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use futures::StreamExt;
    use protocol::flow::Throttle;

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(1);

    /// 2,000 bytes that come after an hour, to be sent at ten a second.
    fn slow_upload() -> (Arc<Progress>, ByteStream) {
        let progress = Arc::new(Progress::new(Flow::new(Throttle::new(Some(10)).into()).transfer(2000)));
        let late = stream::once(tokio::time::sleep(Duration::from_hours(1))).map(|()| Ok(vec![0; 2000].into()));
        (progress.clone(), progress.slices(late.boxed(), 2000).boxed())
    }

    #[tokio::test(start_paused = true)]
    async fn neither_a_late_body_nor_a_low_limit_is_a_stall() {
        let (progress, slices) = slow_upload();
        let lengths = progress.unless_stalled(PATIENCE, slices.map_ok(|slice| slice.len()).try_collect()).await;
        assert_eq!(lengths, Some(Ok(vec![512, 512, 512, 464])));
    }

    #[tokio::test(start_paused = true)]
    async fn a_server_that_stops_taking_bytes_is_a_stall() {
        let (progress, mut slices) = slow_upload();
        let takes_one = async {
            slices.next().await;
            std::future::pending::<()>().await
        };
        assert_eq!(progress.unless_stalled(PATIENCE, takes_one).await, None);
    }
}
