//! What the S3 client and the clouds' accounts share below their own protocols.

mod receiving;
mod resolver;
mod sending;

use protocol::Fault;
use reqwest::Certificate;

pub use receiving::Incoming;
pub use resolver::{with_fastest_address, with_public_addresses};
pub use sending::{Outgoing, send};

/// Why a request or its answer did not get through.
pub enum Broken {
    Connection(reqwest::Error),
    Silent,
    /// The bytes to be sent failed before their end, so the server never had a whole request.
    Source(Fault),
}

/// `None` unless there is at least one.
pub fn certificates(pem: &[u8]) -> Option<Vec<Certificate>> {
    Certificate::from_pem_bundle(pem).ok().filter(|found| !found.is_empty())
}
