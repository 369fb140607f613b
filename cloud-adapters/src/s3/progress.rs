//! Tells a slow upload from a stalled one, which a fixed time limit cannot do for files of every size.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::stream::{self, TryStreamExt};
use protocol::Fault;

use super::request::Payload;
use crate::Body;

const SLICE_BYTES: usize = 256 * 1024;

/// Whether the connection has taken more bytes since this was last looked at.
#[derive(Default)]
pub struct Progress(Arc<AtomicBool>);

impl Progress {
    pub fn track(&self, payload: &Payload) -> reqwest::Body {
        if let Body::Whole(bytes) = &payload.body
            && bytes.len() <= SLICE_BYTES
        {
            return bytes.clone().into();
        }
        let slices = payload.body.stream().map_ok(|piece| {
            let slices: Vec<_> =
                piece.chunks(SLICE_BYTES).map(|slice| Ok::<_, Fault>(piece.slice_ref(slice))).collect();
            stream::iter(slices)
        });
        let has_moved = self.0.clone();
        reqwest::Body::wrap_stream(slices.try_flatten().inspect_ok(move |_| has_moved.store(true, Ordering::Relaxed)))
    }

    /// `None` if a whole `patience` goes by with neither progress nor an outcome.
    pub async fn unless_stalled<T>(&self, patience: Duration, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        loop {
            match tokio::time::timeout(patience, &mut work).await {
                Ok(outcome) => return Some(outcome),
                Err(_) if self.0.swap(false, Ordering::Relaxed) => {}
                Err(_) => return None,
            }
        }
    }
}
