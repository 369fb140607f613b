//! The orders in which updates can go. All four use the product's queue, and differ in what they tell it.

use std::fmt;
use std::str::FromStr;

use control_server::{Lane, Queue};
use protocol::{EntryId, Timestamp};
use serde::Serialize;
use topology::Route;

/// How many updates `fair` lets share a link (CoCloud, section 4.5).
pub(super) const FAIR_UPDATES_MAX: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    Fup,
    Fifo,
    Stf,
    Fair,
}

impl Policy {
    pub const ALL: [Policy; 4] = [Policy::Fup, Policy::Fifo, Policy::Stf, Policy::Fair];

    /// FUP is arrival plus transfer time. Without the second it is first come, and without the first, shortest first.
    pub(super) fn offer(self, queue: &mut Queue, number: usize, now: f64, bytes: u64, route: &Route) {
        let (arrived, route) = match self {
            Policy::Fup => (timestamp(now), route),
            Policy::Fifo | Policy::Fair => (timestamp(now), &Route::INSTANT),
            Policy::Stf => (Timestamp(0), route),
        };
        queue.offer(entry(number), arrived, bytes, route);
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_it = |policy: &Policy| policy.to_string().eq_ignore_ascii_case(text.trim());
        Policy::ALL.into_iter().find(is_it).ok_or_else(|| "the policies are fup, fifo, stf and fair".into())
    }
}

pub(super) fn timestamp(seconds: f64) -> Timestamp {
    Timestamp((seconds * 1e9).round() as i64)
}

/// The queue breaks ties by id, so ids are in the order of their numbers.
pub(super) fn entry(number: usize) -> EntryId {
    EntryId((number as u128).to_be_bytes())
}

pub(super) fn number(id: EntryId) -> usize {
    u128::from_be_bytes(id.0) as usize
}

/// The most urgent update, as if there were one lane.
pub(super) fn take_from_any_lane(queue: &mut Queue) -> Option<EntryId> {
    match [Lane::Small, Lane::Large].map(|lane| queue.take(lane)) {
        [Some(small), Some(large)] => {
            let mut both = [small, large];
            both.sort_by_key(|(id, _)| (queue.updates[id].priority, *id));
            let [(first, _), (second, bytes)] = both;
            // Offered again at the same size, an update keeps its place.
            queue.offer(second, Timestamp(0), bytes, &Route::INSTANT);
            Some(first)
        }
        [small, large] => small.or(large).map(|(id, _)| id),
    }
}

pub(super) fn forget_if_empty(queue: &mut Queue) {
    // The queue remembers every key written, for a database that is not there.
    if queue.updates.is_empty() {
        *queue = Queue::default();
    }
}
