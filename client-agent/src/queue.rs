//! The File Update Queue of CoCloud 3.6: a changed path waits a moment, and later changes to it take its place.
//! No I/O: the caller supplies the time.

use std::collections::BTreeMap;
use std::time::Duration;

use protocol::RelPath;
use tokio::time::Instant;

/// A lone save waits only for its own events to end. The wait doubles for each save that soon follows another.
const QUIET_FIRST: Duration = Duration::from_millis(15);
const QUIET_LONGEST: Duration = Duration::from_millis(250);
const SOON: Duration = Duration::from_secs(1);
/// A file that never comes to rest still goes this often.
const WAIT_MAX: Duration = Duration::from_secs(2);
/// Past this many paths, one update says "anything".
const PATHS_MAX: usize = 10_000;

#[derive(Clone, Copy)]
struct Waiting {
    since: Instant,
    due: Instant,
    quiet: Duration,
    is_new: bool,
}

#[derive(Default)]
pub(crate) struct UpdateQueue {
    waiting: BTreeMap<RelPath, Waiting>,
    /// When each path last went, and the quiet that it had waited for.
    sent: BTreeMap<RelPath, (Instant, Duration)>,
}

impl UpdateQueue {
    /// A new file waits longest, for it may be a program's scratch file.
    pub fn note(&mut self, path: RelPath, is_new: bool, now: Instant) {
        if self.waiting.len() >= PATHS_MAX {
            self.waiting.clear();
            self.note(RelPath::ROOT, false, now);
        }
        let recent = self.sent.get(&path).filter(|(at, _)| now - *at < SOON);
        let quiet =
            recent.map_or(if is_new { QUIET_LONGEST } else { QUIET_FIRST }, |(_, last)| QUIET_LONGEST.min(2 * *last));
        let waiting = self.waiting.entry(path).or_insert(Waiting { since: now, due: now, quiet, is_new });
        waiting.due = (now + waiting.quiet).min(waiting.since + WAIT_MAX);
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.waiting.values().map(|waiting| waiting.due).min()
    }

    pub fn take_due(&mut self, now: Instant) -> Vec<RelPath> {
        self.take(now, |waiting| waiting.due <= now)
    }

    /// For when a known path has gone, since one of these may be its new name.
    pub fn take_new(&mut self, now: Instant) -> Vec<RelPath> {
        self.take(now, |waiting| waiting.is_new)
    }

    fn take(&mut self, now: Instant, goes: impl Fn(&Waiting) -> bool) -> Vec<RelPath> {
        self.sent.retain(|_, (at, _)| now - *at < SOON);
        let taken: Vec<_> = self.waiting.extract_if(.., |_, waiting| goes(waiting)).collect();
        self.sent.extend(taken.iter().map(|(path, waiting)| (path.clone(), (now, waiting.quiet))));
        taken.into_iter().map(|(path, _)| path).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times at which updates go, in milliseconds.
    fn updates(saves: impl Iterator<Item = u64> + Clone) -> Vec<u64> {
        let (mut queue, start, mut went) = (UpdateQueue::default(), Instant::now(), Vec::new());
        for ms in 0..saves.clone().max().unwrap() + 3000 {
            let now = start + Duration::from_millis(ms);
            if saves.clone().any(|at| at == ms) {
                queue.note(RelPath::new("plan.txt").unwrap(), false, now);
            }
            went.extend(queue.take_due(now).iter().map(|_| ms));
        }
        went
    }

    #[test]
    fn a_hundred_quick_saves_are_a_few_updates_and_the_last_follows_the_last_save() {
        for (gap, updates_max) in [(1, 1), (20, 2), (100, 9)] {
            let went = updates((0..100).map(|save| save * gap));
            assert!(went.len() <= updates_max && went[went.len() - 1] > 99 * gap, "{gap}: {went:?}");
        }
    }

    #[test]
    fn a_lone_save_goes_at_once_and_a_file_that_never_rests_still_goes() {
        assert_eq!(updates([0, 5000].into_iter()), [15, 5015]);
        assert_eq!(updates((0..500).map(|save| save * 10))[..2], [2000, 4010]);
    }
}
