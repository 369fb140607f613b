//! Carries streamed bodies to the one blocking thread that runs a batch.

use bytes::Bytes;
use futures::StreamExt;
use protocol::Fault;
use tokio::sync::mpsc;

use crate::Body;

const PIECES_AHEAD: usize = 2;

/// `None` is the body's orderly end.
type Piece = Option<Result<Bytes, Fault>>;

pub struct Feed(mpsc::Sender<(Body, mpsc::Sender<Piece>)>);

/// The future runs until the feed is dropped. Dropping it instead makes the batch give up.
pub fn connect() -> (Feed, impl Future<Output = ()>) {
    let (requests, mut requested) = mpsc::channel::<(Body, mpsc::Sender<Piece>)>(1);
    let pump = async move {
        while let Some((body, pieces)) = requested.recv().await {
            let mut stream = body.stream();
            loop {
                let piece = stream.next().await;
                let is_last = !matches!(piece, Some(Ok(_)));
                if pieces.send(piece).await.is_err() || is_last {
                    break;
                }
            }
        }
    };
    (Feed(requests), pump)
}

fn abandoned() -> Fault {
    Fault::other("the change was called off")
}

impl Feed {
    pub fn check_wanted(&self) -> Result<(), Fault> {
        if self.0.is_closed() { Err(abandoned()) } else { Ok(()) }
    }

    pub fn each_piece(&self, body: &Body, mut take: impl FnMut(&[u8]) -> std::io::Result<()>) -> Result<(), Fault> {
        if let Body::Whole(bytes) = body {
            return Ok(take(bytes)?);
        }
        let (sender, mut pieces) = mpsc::channel(PIECES_AHEAD);
        self.0.blocking_send((body.clone(), sender)).map_err(|_| abandoned())?;
        while let Some(piece) = pieces.blocking_recv().ok_or_else(abandoned)? {
            take(&piece?)?;
        }
        Ok(())
    }
}
