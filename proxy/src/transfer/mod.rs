//! Getting content into this proxy's store, from a replica or a peer, and serving it to peers.

mod arrivals;
mod blocks;
mod bundles;
mod compression;
mod delta;
mod learning;
mod offers;
mod service;
#[cfg(test)]
mod tests;

use std::io;

use parking_lot::Mutex;
use protocol::link::{Ask, Peer, Request, Response};
use protocol::{Content, Fault, FaultKind};

pub(crate) use arrivals::Arrival;
pub(crate) use compression::{Compressor, unpack};

use crate::work::Proxy;

/// Bytes a second, for a link that has not been measured.
const GUESSED_LINK_RATE: f64 = 1e7;

#[derive(Default)]
pub(crate) struct Transfers {
    arrivals: arrivals::Arrivals,
    block_locks: blocks::Locks,
    pub offers: offers::Offers,
    /// Earlier and later versions that have yet to be learned from.
    lessons: Mutex<Vec<(Content, Content)>>,
}

impl Transfers {
    pub fn clear(&self) {
        self.offers.clear();
        self.lessons.lock().clear();
    }
}

pub(crate) fn not_held() -> Fault {
    Fault::new(FaultKind::NotHeld, "the content of that version is no longer held anywhere within reach")
}

pub(crate) fn unexpected() -> Fault {
    Fault::other("another proxy's answer does not fit the request")
}

fn invalid(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("another proxy sent {what}"))
}

fn link_rate(peer: &dyn Peer) -> f64 {
    peer.rate().unwrap_or(GUESSED_LINK_RATE)
}

impl Proxy {
    pub(crate) async fn ask_of(&self, peer: &dyn Peer, ask: Ask) -> Result<Response, Fault> {
        peer.ask(Request { share: self.share, link_rate: link_rate(peer) as u64, ask }).await
    }
}
