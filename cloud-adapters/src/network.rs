//! The two flows that a replica's file bytes go through. Listings and other metadata do not.

use bytes::Bytes;
use protocol::flow::{Flow, Transfer};

/// The default has no limit. Clones share the limits and the measurements.
#[derive(Clone, Debug, Default)]
pub struct Network {
    /// From the replica.
    pub download: Flow,
    /// To the replica.
    pub upload: Flow,
}

/// Takes one slice off the front of `rest`, once the limit allows it.
pub(crate) async fn next_slice(transfer: &Transfer, rest: &mut Bytes, bytes_max: usize) -> Bytes {
    let length = rest.len().min(transfer.slice_bytes()).min(bytes_max);
    transfer.pass(length).await;
    rest.split_to(length)
}

/// How much the flow's limit lets through in one turn. With no limit, any amount.
pub(crate) fn slice_bytes(flow: &Flow) -> usize {
    flow.transfer(0).slice_bytes()
}
