//! The updates that wait for one replica, in File Update Priority order. No I/O: the caller supplies the time.
//!
//! An entry has at most one update, so a newer one supersedes an older, and at most one is under way.

use std::collections::{BTreeMap, BTreeSet};

use merge_engine::tree::Tracked;
use protocol::link::LARGE_BYTES_MIN;
use protocol::{EntryId, Fault, FaultKind, Timestamp};
use serde::{Deserialize, Serialize};
use topology::Route;

use crate::settings::NEVER;

/// In a burst of so many changes, it pays to take neighbours together.
pub(crate) const BURST_ENTRIES_MIN: usize = 1000;
const BATCH_FILES_MAX: usize = 256;
const BATCH_BYTES_MAX: u64 = 8 << 20;
const HOPEFUL_FAILURES_MAX: u32 = 4;

/// Small updates go in batches, and large ones singly and apart, so that a small edit never waits for a large file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Small,
    Large,
}

impl Lane {
    pub fn for_size(bytes: u64) -> Lane {
        if bytes >= LARGE_BYTES_MIN { Lane::Large } else { Lane::Small }
    }

    /// How many orders one replica may have out.
    pub fn orders_max(self) -> usize {
        match self {
            Lane::Small => 4,
            Lane::Large => 2,
        }
    }

    /// Whether a batch that holds this much takes another update.
    pub fn has_room(self, updates: usize, bytes: u64) -> bool {
        updates < if self == Lane::Large { 1 } else { BATCH_FILES_MAX } && bytes < BATCH_BYTES_MAX
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    pub arrived: Timestamp,
    /// CoCloud's formula 6: the arrival time plus the transfer time. The lowest goes first.
    pub priority: Timestamp,
    pub bytes: u64,
    pub failures: u32,
    pub fault: Option<Fault>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Ready,
    UnderWay,
    /// It failed, and is tried again at this time.
    Resting(Timestamp),
    /// It cannot go on until this entry has changed.
    Blocked(EntryId),
    /// It waits for the caller to offer it again.
    Held,
}

#[derive(Debug, Default)]
pub struct Queue {
    pub updates: Tracked<EntryId, Update>,
    stages: BTreeMap<EntryId, Stage>,
    ready: BTreeSet<(Lane, Timestamp, EntryId)>,
    resting: BTreeSet<(Timestamp, EntryId)>,
    blocked: BTreeSet<(EntryId, EntryId)>,
}

impl Queue {
    /// Stored updates keep their place in the order and their last fault, but their failures are counted afresh.
    pub fn load(rows: impl IntoIterator<Item = (EntryId, Update)>) -> Self {
        let updates = rows.into_iter().map(|(id, update)| (id, Update { failures: 0, ..update })).collect();
        Self { updates, ..Self::default() }
    }

    fn set_stage(&mut self, id: EntryId, stage: Option<Stage>) {
        let Some(update) = self.updates.get(&id) else { return };
        let rank = (Lane::for_size(update.bytes), update.priority, id);
        match self.stages.remove(&id) {
            Some(Stage::Ready) => drop(self.ready.remove(&rank)),
            Some(Stage::Resting(until)) => drop(self.resting.remove(&(until, id))),
            Some(Stage::Blocked(blocker)) => drop(self.blocked.remove(&(blocker, id))),
            _ => {}
        }
        match stage {
            Some(Stage::Ready) => drop(self.ready.insert(rank)),
            Some(Stage::Resting(until)) => drop(self.resting.insert((until, id))),
            Some(Stage::Blocked(blocker)) => drop(self.blocked.insert((blocker, id))),
            _ => {}
        }
        self.stages.extend(stage.map(|stage| (id, stage)));
    }

    /// Adds an update, or supersedes the entry's present one. That keeps its arrival time, so that a file which is
    /// saved again and again is not starved, and it stays under way or resting if it was.
    pub fn offer(&mut self, id: EntryId, arrived: Timestamp, bytes: u64, route: &Route) {
        let stage = self.stages.get(&id).copied().filter(|stage| matches!(stage, Stage::UnderWay | Stage::Resting(_)));
        self.set_stage(id, None);
        let old = self.updates.get(&id);
        if old.is_none_or(|old| old.bytes != bytes) {
            let (arrived, failures, fault) =
                old.map_or((arrived, 0, None), |o| (o.arrived, o.failures, o.fault.clone()));
            let priority = arrived + route.transfer_time(bytes);
            self.updates.insert(id, Update { arrived, priority, bytes, failures, fault });
        }
        self.set_stage(id, Some(stage.unwrap_or(Stage::Ready)));
    }

    /// Drops the entry's update, unless it is under way.
    pub fn withdraw(&mut self, id: EntryId) {
        if !self.is_under_way(id) {
            self.set_stage(id, None);
            self.updates.remove(&id);
        }
    }

    /// The most urgent ready update of a lane. It is held until the caller says what became of it.
    pub fn take(&mut self, lane: Lane) -> Option<(EntryId, u64)> {
        let first = self.ready.range((lane, Timestamp(i64::MIN), EntryId::ROOT)..).next();
        let id = first.filter(|rank| rank.0 == lane)?.2;
        self.hold(id);
        Some((id, self.updates.get(&id)?.bytes))
    }

    pub fn start(&mut self, id: EntryId) {
        self.set_stage(id, Some(Stage::UnderWay));
    }

    pub fn hold(&mut self, id: EntryId) {
        self.set_stage(id, Some(Stage::Held));
    }

    pub fn block(&mut self, id: EntryId, blocker: EntryId) {
        self.set_stage(id, Some(Stage::Blocked(blocker)));
    }

    /// Ends a step that went well. The update is held until it is offered again or withdrawn.
    pub fn succeed(&mut self, id: EntryId) {
        self.hold(id);
        if self.updates.get(&id).is_some_and(|update| update.fault.is_some()) {
            self.updates.get_mut(&id).map(|update| update.fault.take());
        }
    }

    /// Ends a step that failed. `rest` is given the number of failures so far, and says until when to wait.
    pub fn fail(&mut self, id: EntryId, fault: Fault, rest: impl FnOnce(u32) -> Timestamp) {
        if let Some(update) = self.updates.get_mut(&id) {
            update.failures += 1;
            update.fault = Some(fault);
            let until = rest(update.failures);
            self.set_stage(id, Some(Stage::Resting(until)));
        }
    }

    /// Ends an update's rest by `until` at the latest, because what made it fail may have changed.
    pub(crate) fn shorten_rest(&mut self, id: EntryId, until: Timestamp) {
        if matches!(self.stages.get(&id), Some(Stage::Resting(old)) if *old > until) {
            self.set_stage(id, Some(Stage::Resting(until)));
        }
    }

    /// Readies the updates that were blocked by this entry.
    pub fn release(&mut self, blocker: EntryId) {
        let waiting = self.blocked.range((blocker, EntryId::ROOT)..).take_while(|pair| pair.0 == blocker);
        for id in waiting.map(|pair| pair.1).collect::<Vec<_>>() {
            self.set_stage(id, Some(Stage::Ready));
        }
    }

    /// Readies the updates whose rest is over.
    pub fn wake(&mut self, now: Timestamp) {
        while let Some(&(_, id)) = self.resting.first().filter(|(until, _)| *until <= now) {
            self.set_stage(id, Some(Stage::Ready));
        }
    }

    pub(crate) fn next_wake(&self) -> Option<Timestamp> {
        self.resting.first().map(|(until, _)| *until)
    }

    pub(crate) fn is_under_way(&self, id: EntryId) -> bool {
        self.stages.get(&id) == Some(&Stage::UnderWay)
    }

    pub(crate) fn blocker_of(&self, id: EntryId) -> Option<EntryId> {
        match self.stages.get(&id) {
            Some(Stage::Blocked(blocker)) => Some(*blocker),
            _ => None,
        }
    }

    /// It has not failed, or only for a passing cause and will soon be tried again.
    pub(crate) fn is_hopeful(&self, id: EntryId) -> bool {
        let is_passing = |update: &Update| {
            update.failures < HOPEFUL_FAILURES_MAX
                && update.fault.as_ref().is_none_or(|fault| fault.kind != FaultKind::Refused)
        };
        !self.has_failed(id)
            || (self.updates.get(&id).is_some_and(is_passing) && self.stages.get(&id) != Some(&Stage::Resting(NEVER)))
    }

    pub fn has_failed(&self, id: EntryId) -> bool {
        self.updates.get(&id).is_some_and(|update| update.failures > 0 && update.fault.is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUTE: Route = Route { download: 2e6, upload: 2e6, crossing: None };

    fn id(number: u8) -> EntryId {
        EntryId([number; 16])
    }

    fn at(seconds: i64) -> Timestamp {
        Timestamp::from_parts(seconds, 0)
    }

    fn drain(queue: &mut Queue) -> Vec<EntryId> {
        std::iter::from_fn(|| queue.take(Lane::Small)).map(|(id, _)| id).collect()
    }

    #[test]
    fn a_small_file_overtakes_a_larger_one_only_until_that_would_have_finished() {
        let mut queue = Queue::default();
        queue.offer(id(1), at(0), 3_000_000, &ROUTE);
        queue.offer(id(2), at(2), 1000, &ROUTE);
        queue.offer(id(3), at(4), 1000, &ROUTE);
        assert_eq!(drain(&mut queue), [id(2), id(1), id(3)]);
    }

    #[test]
    fn a_newer_update_supersedes_and_keeps_the_first_arrival() {
        let mut queue = Queue::default();
        queue.offer(id(1), at(0), 10, &ROUTE);
        queue.offer(id(2), at(1), 10, &ROUTE);
        queue.offer(id(1), at(2), 20, &ROUTE);
        assert_eq!(queue.updates[&id(1)].bytes, 20);
        assert_eq!(drain(&mut queue), [id(1), id(2)]);
    }

    #[test]
    fn an_entry_has_one_update_under_way() {
        let mut queue = Queue::default();
        queue.offer(id(1), at(0), 10, &ROUTE);
        queue.take(Lane::Small);
        queue.start(id(1));
        queue.offer(id(1), at(1), 20, &ROUTE);
        assert_eq!(drain(&mut queue), []);
        queue.succeed(id(1));
        queue.offer(id(1), at(2), 20, &ROUTE);
        assert_eq!(drain(&mut queue), [id(1)]);
    }

    #[test]
    fn a_failed_update_rests_while_others_go() {
        let mut queue = Queue::default();
        queue.offer(id(1), at(0), 10, &ROUTE);
        queue.offer(id(2), at(1), 10, &ROUTE);
        queue.fail(id(1), Fault::other("no"), |failures| at(10 * i64::from(failures)));
        queue.wake(at(9));
        assert_eq!((drain(&mut queue), queue.next_wake()), (vec![id(2)], Some(at(10))));
        queue.wake(at(10));
        assert_eq!(drain(&mut queue), [id(1)]);
    }
}
