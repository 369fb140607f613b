//! A proxy holds a share's content, and reads, carries, merges and writes it as the control server orders.
//!
//! It decides nothing about trees. Content is durable before a report mentions it, and nothing is overwritten or
//! deleted until its bytes are in history.

mod archive;
mod blobs;
mod delivery;
mod doubts;
mod gauges;
mod intake;
mod node;
mod questions;
mod record;
mod replicas;
mod rules;
mod store;
mod transfer;
mod watched;
mod work;

pub use gauges::Gauges;
pub use node::{Enrolment, Node, NodeSettings};
pub use record::{load_record, store_record};
pub use replicas::Replicas;
pub use rules::RulesFile;
pub use store::disk::{Disk, DiskFile, Folder};
pub use store::memory_disk::MemoryDisk;
pub use work::{Proxy, Surroundings};
