//! The guard against deleting much of a share at once. No I/O: the caller supplies the time.

use std::time::Duration;

use protocol::Timestamp;
use serde::{Deserialize, Serialize};

pub(crate) const WINDOW: Duration = Duration::from_mins(10);
const FILES_ALLOWED: usize = 20;

/// The deletes of one replica that have joined the head lately.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DeleteGuard {
    recent: Vec<(Timestamp, usize)>,
}

impl DeleteGuard {
    pub fn recent(&self, now: Timestamp) -> usize {
        self.recent.iter().filter(|(at, _)| now.since(*at) < WINDOW).map(|(_, count)| count).sum()
    }

    /// Whether `pending` more deletes would pass both limits. `files` is what the head holds now.
    pub fn trips(&self, now: Timestamp, pending: usize, files: usize) -> bool {
        let recent = self.recent(now);
        pending > 0 && recent + pending > FILES_ALLOWED && (recent + pending) * 2 > files + recent
    }

    pub fn count(&mut self, now: Timestamp, deleted: usize) {
        self.recent.retain(|(at, _)| now.since(*at) < WINDOW);
        match self.recent.last_mut() {
            Some((at, count)) if now.since(*at) < Duration::from_secs(1) => *count += deleted,
            _ => self.recent.push((now, deleted)),
        }
    }

    /// When the oldest delete that still counts was made.
    pub fn since(&self, now: Timestamp) -> Option<Timestamp> {
        self.recent.iter().map(|(at, _)| *at).find(|at| now.since(*at) < WINDOW)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_more_than_half_and_more_than_twenty() {
        for (pending, files, trips) in [(20, 20, false), (21, 21, true), (21, 41, true), (21, 42, false), (0, 0, false)]
        {
            assert_eq!(DeleteGuard::default().trips(Timestamp(0), pending, files), trips, "{pending} of {files}");
        }
    }

    #[test]
    fn deletes_add_up_over_ten_minutes_and_no_longer() {
        let (mut guard, start) = (DeleteGuard::default(), Timestamp(0));
        guard.count(start, 15);
        assert!(guard.trips(start + Duration::from_mins(9), 10, 25));
        assert!(!guard.trips(start + WINDOW, 10, 25));
        assert_eq!([guard.since(start + Duration::from_mins(9)), guard.since(start + WINDOW)], [Some(start), None]);
    }
}
