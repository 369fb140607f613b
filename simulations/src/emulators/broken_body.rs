//! A response body that promises all its bytes, sends half, falls silent, and then fails.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::{Sleep, sleep};

/// Lets the first half reach the client before the connection goes.
const SILENCE: Duration = Duration::from_millis(50);

pub(super) struct BrokenBody {
    half: Option<Bytes>,
    promised: u64,
    silence: Pin<Box<Sleep>>,
}

impl BrokenBody {
    pub fn new(whole: Bytes) -> Self {
        let half = Some(whole.slice(..whole.len() / 2));
        Self { half, promised: whole.len() as u64, silence: Box::pin(sleep(SILENCE)) }
    }
}

impl Body for BrokenBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        match self.half.take() {
            Some(half) => Poll::Ready(Some(Ok(Frame::data(half)))),
            None => self.silence.as_mut().poll(context).map(|()| Some(Err(io::ErrorKind::TimedOut.into()))),
        }
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.promised)
    }
}
