//! Carries bodies to the one blocking thread that runs a batch, within the limit.

use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use protocol::Fault;
use protocol::flow::{Flow, Transfer};
use tokio::sync::mpsc;

use crate::Body;
use crate::network::{next_slice, slice_bytes};

const PIECES_AHEAD: usize = 2;

/// `None` is the body's orderly end. A transfer lasts until its bytes are written, and no wait for a body is timed.
type Piece = Option<Result<(Bytes, Arc<Transfer>), Fault>>;

pub struct Feed {
    requests: mpsc::Sender<(Body, u64, mpsc::Sender<Piece>)>,
    flow: Flow,
}

/// The future runs until the feed is dropped. Dropping it instead makes the batch give up.
pub fn connect(flow: Flow) -> (Feed, impl Future<Output = ()>) {
    let (requests, mut requested) = mpsc::channel(1);
    let feed = Feed { requests, flow: flow.clone() };
    let pump = async move {
        while let Some((body, size, pieces)) = requested.recv().await {
            carry(&body, size, &flow, &pieces).await;
        }
    };
    (feed, pump)
}

/// `None` if the batch wants no more of this body.
async fn carry(body: &Body, size: u64, flow: &Flow, pieces: &mpsc::Sender<Piece>) -> Option<()> {
    let mut stream = body.stream();
    loop {
        let mut rest = match stream.next().await {
            Some(Ok(piece)) => piece,
            Some(Err(fault)) => return pieces.send(Some(Err(fault))).await.ok(),
            None => return pieces.send(None).await.ok(),
        };
        let transfer = Arc::new(flow.transfer(size));
        while !rest.is_empty() {
            let slice = next_slice(&transfer, &mut rest, usize::MAX).await;
            pieces.send(Some(Ok((slice, transfer.clone())))).await.ok()?;
        }
    }
}

fn abandoned() -> Fault {
    Fault::other("the change was called off")
}

impl Feed {
    pub fn check_wanted(&self) -> Result<(), Fault> {
        if self.requests.is_closed() { Err(abandoned()) } else { Ok(()) }
    }

    pub fn each_piece(
        &self,
        body: &Body,
        size: u64,
        mut take: impl FnMut(&[u8]) -> std::io::Result<()>,
    ) -> Result<(), Fault> {
        if let Body::Whole(bytes) = body
            && slice_bytes(&self.flow) == usize::MAX
        {
            let transfer = self.flow.transfer(size);
            // With no limit this never waits, so a batch of small files needs no hop between threads.
            futures::executor::block_on(transfer.pass(bytes.len()));
            return Ok(take(bytes)?);
        }
        let (sender, mut pieces) = mpsc::channel(PIECES_AHEAD);
        self.requests.blocking_send((body.clone(), size, sender)).map_err(|_| abandoned())?;
        while let Some(piece) = pieces.blocking_recv().ok_or_else(abandoned)? {
            let (slice, _transfer) = piece?;
            take(&slice)?;
        }
        Ok(())
    }
}
