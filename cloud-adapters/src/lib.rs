//! One narrow trait over everything that can hold a replica.
//!
//! An adapter decides nothing. It lists, reads, and makes conditional changes, and it turns each store's way of saying
//! "that is no longer what is there" into [`FaultKind::LostRace`].

mod adapter;
mod baidu;
pub mod cloud;
pub mod conformance;
mod disk;
mod dropbox;
mod gdrive;
mod http;
mod lent;
#[cfg(unix)]
pub mod local;
pub mod memory;
mod network;
mod onedrive;
pub mod platform;
pub mod portable;
pub mod public_net;
#[cfg(feature = "test-rig")]
pub mod rig;
pub mod s3;

use std::ops::Range;

use protocol::{Fault, FaultKind, Name};

pub use adapter::{Adapter, Body, ByteStream, Change, Download, HintSink, Watch};
pub use disk::marker::is_replica_root;
pub use lent::{Lent, TokenLender};
pub use network::Network;

/// Thirty-two hexadecimal digits that no other process will choose.
fn random_token() -> Result<String, Fault> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| Fault::other(format!("no source of randomness: {error}")))?;
    Ok(format!("{:032x}", u128::from_le_bytes(bytes)))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn check_is_scratch(root: &str) -> Result<(), Fault> {
    let is_scratch = root.rsplit('/').next().is_some_and(|name| name.starts_with(conformance::SCRATCH_PREFIX));
    is_scratch.then_some(()).ok_or_else(|| Fault::new(FaultKind::Refused, "it is not a scratch folder"))
}

fn not_opened() -> Fault {
    Fault::new(FaultKind::Misconfigured, "the replica has not been opened")
}

fn only_inspecting() -> Fault {
    Fault::new(FaultKind::Refused, "the replica was opened only to be inspected")
}

/// The part of a range that a file of this size has.
fn clamp(range: Option<Range<u64>>, size: u64) -> Range<u64> {
    range.map_or(0..size, |range| range.start.min(range.end).min(size)..range.end.min(size))
}

fn wrong_body() -> Fault {
    Fault::other("the bytes that arrived are not those of the version to be written")
}

/// `NAME (rescued).EXT`, then `NAME (rescued 2).EXT` and so on.
fn rescued_name(name: &Name, number: u32, bytes_max: usize) -> Name {
    name.with_note(&if number == 1 { "rescued".to_owned() } else { format!("rescued {number}") }, bytes_max)
}
