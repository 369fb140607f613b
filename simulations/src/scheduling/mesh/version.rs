//! One version of a file, and how far its blocks have got.

use std::cell::RefCell;
use std::rc::Rc;

use control_server::Lane;

use super::agenda::Progress;

/// The usual size of the proxies' blocks.
const BLOCK_BYTES: u64 = 4 << 20;

pub struct Version {
    /// Its number in the trace.
    pub update: usize,
    pub bytes: u64,
    /// The share of them that crosses.
    pub ratio: f64,
    /// The other replicas hold an earlier version.
    pub is_delta: bool,
    /// The proxy that reads it from the replica in which it was saved.
    pub reader: usize,
    pub blocks_read: Progress,
    pub crossings: RefCell<Vec<Rc<Crossing>>>,
}

/// Its way to one proxy, which serves all the replicas behind that.
#[derive(Default)]
pub struct Crossing {
    pub to: usize,
    pub blocks_arrived: Progress,
    /// 1 once a delivery waits for it.
    pub wanted: Progress,
}

impl Version {
    pub fn is_large(&self) -> bool {
        Lane::for_size(self.bytes) == Lane::Large
    }

    pub fn blocks(&self) -> u64 {
        self.bytes.div_ceil(BLOCK_BYTES)
    }

    pub fn block_bytes(&self, block: u64) -> f64 {
        (self.bytes - block * BLOCK_BYTES).min(BLOCK_BYTES) as f64
    }

    /// Also says whether it is new, and so has to be started.
    pub fn crossing_to(&self, to: usize) -> (Rc<Crossing>, bool) {
        let mut crossings = self.crossings.borrow_mut();
        match crossings.iter().find(|crossing| crossing.to == to) {
            Some(crossing) => (crossing.clone(), false),
            None => (crossings.push_mut(Rc::new(Crossing { to, ..Crossing::default() })).clone(), true),
        }
    }
}
