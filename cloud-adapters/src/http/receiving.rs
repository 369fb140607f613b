//! A file's bytes on their way in, read from the connection no faster than the limit allows.

use std::time::Duration;

use bytes::Bytes;
use protocol::flow::{Flow, Transfer};
use reqwest::Response;
use tokio::time::timeout;

use super::Broken;
use crate::network::next_slice;

pub struct Incoming {
    response: Response,
    transfer: Transfer,
    pending: Bytes,
}

impl Incoming {
    pub fn new(response: Response, flow: &Flow) -> Self {
        let transfer = flow.transfer(response.content_length().unwrap_or(0));
        Self { response, transfer, pending: Bytes::new() }
    }

    /// `None` at the end. Waiting for the limit uses up no patience.
    pub async fn next(&mut self, patience: Duration) -> Result<Option<Bytes>, Broken> {
        if self.pending.is_empty() {
            let chunk = timeout(patience, self.response.chunk()).await.map_err(|_| Broken::Silent)?;
            let Some(chunk) = chunk.map_err(Broken::Connection)? else { return Ok(None) };
            self.pending = chunk;
        }
        Ok(Some(next_slice(&self.transfer, &mut self.pending, usize::MAX).await))
    }
}
