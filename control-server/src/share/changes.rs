//! When a replica's own changes may join the head. Edits go as soon as they are read; deletes are looked at twice,
//! wait for what may be their renames, and pass the guard.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use merge_engine::tree::{Context, Deferred, Head, View, absorb};
use protocol::{EntryId, Sketch, Timestamp};

use super::{Event, Replica, Share};
use crate::planner::renames::{departed_for, find_renames};
use crate::settings::Mode;

/// How long creates, moves and deletes wait for new files to be read, in case those are renames.
const MATCHING_MAX: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Absence {
    pub since: Timestamp,
    /// A second listing has not found it either.
    pub confirmed: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Changes {
    pub missing: BTreeMap<EntryId, Absence>,
    new: BTreeSet<EntryId>,
    /// Every entry that differs between seen and base.
    pub all: BTreeSet<EntryId>,
    /// Those that have something for the head now.
    candidates: BTreeSet<EntryId>,
    /// Something has happened that may let a change through.
    pub due: bool,
    pub matching_until: Option<Timestamp>,
}

impl Changes {
    pub fn note(&mut self, view: &View, id: EntryId, now: Timestamp) {
        let mark = |set: &mut BTreeSet<EntryId>, member: bool| if member { set.insert(id) } else { set.remove(&id) };
        let changed = view.is_changed(id);
        self.due |= mark(&mut self.all, changed) || changed;
        mark(&mut self.new, view.is_new(id));
        mark(&mut self.candidates, changed && (!view.is_unread(id) || view.is_moved(id)));
        if view.is_missing(id) {
            self.missing.entry(id).or_insert(Absence { since: now, confirmed: false });
        } else {
            self.missing.remove(&id);
        }
    }
}

impl Replica {
    /// How many files of the head it has deleted, not counting those already let through.
    pub fn pending_deletes(&self, head: &Head) -> usize {
        self.changes.missing.keys().filter(|id| head.file(**id).is_some()).count()
    }

    /// Whether a change of its own can be expected to join the head soon.
    pub fn is_on_its_way(&self, id: EntryId) -> bool {
        !self.queue.has_failed(id) && !self.record.waiting.contains(&id)
    }

    /// Whether a new file that has yet to be read may turn out to be one that has gone.
    fn awaits_match(&self) -> bool {
        let gone = self.changes.missing.keys().filter_map(|id| self.view.last_item(*id)?.file());
        let sizes: BTreeSet<u64> = gone.map(|file| file.size).collect();
        let may_be_alike = sizes.first().is_some_and(|size| *size <= Sketch::TEXT_BYTES_MAX);
        let could_match = |id: EntryId| {
            self.view
                .seen_file(id)
                .is_some_and(|file| sizes.contains(&file.size) || (may_be_alike && file.size <= Sketch::TEXT_BYTES_MAX))
        };
        let pending = |id: &EntryId| self.view.is_unread(*id) && self.queue.is_hopeful(*id);
        if !sizes.is_empty() && self.changes.new.iter().copied().filter(pending).any(could_match) {
            return true;
        }
        let moved = self.changes.candidates.iter().filter(|id| self.view.is_moved(**id));
        let mut successors = moved.filter_map(|id| self.view.seen().at(&self.view.base().get(*id)?.place).next());
        successors.any(|id| self.view.is_new(id) && pending(&id) && departed_for(&self.view, id).is_some())
    }

    fn match_renames(&mut self, head: &Head, now: Timestamp) {
        let idle = |id: &EntryId| !self.busy.contains_key(id);
        let missing: Vec<EntryId> = self.changes.missing.keys().copied().filter(idle).collect();
        let new: Vec<EntryId> = self.changes.candidates.intersection(&self.changes.new).copied().collect();
        find_renames(head, &mut self.view, &missing, &new);
        self.reconsider(head, now);
    }

    pub(super) fn idle_changes(&self) -> Vec<EntryId> {
        self.changes.candidates.iter().copied().filter(|id| !self.busy.contains_key(id)).collect()
    }

    /// With `matching`, only edits in place.
    pub(super) fn ready_changes(&self, matching: bool) -> Vec<EntryId> {
        let any_missing_busy = self.busy.keys().any(|id| self.changes.missing.contains_key(id));
        let is_ready = |id: &EntryId| match self.changes.missing.get(id) {
            _ if self.busy.contains_key(id) => false,
            Some(absence) => !matching && absence.confirmed && !any_missing_busy,
            None => !matching || !(self.view.is_new(*id) || self.view.is_moved(*id)),
        };
        self.changes.candidates.iter().copied().filter(is_ready).collect()
    }
}

impl Share {
    pub(super) fn absorb_changes(&mut self, index: usize, now: Timestamp) {
        let (head, replica) = (&self.head, &mut self.replicas[index]);
        replica.reconsider(head, now);
        let overdue = replica.changes.matching_until.is_some_and(|until| until <= now);
        replica.changes.due |= overdue;
        if !replica.wants_absorbing() {
            return;
        }
        if replica.is_viewer() {
            return self.keep_changes(index, now);
        }
        let matching = !overdue && replica.awaits_match();
        replica.changes.matching_until = matching.then(|| replica.changes.matching_until.unwrap_or(now + MATCHING_MAX));
        if !matching {
            replica.match_renames(head, now);
        }
        replica.changes.due = false;

        if self.settings.mode == Mode::Rehearse {
            // A second look would be confused by the steps that were only pretended.
            replica.changes.missing.values_mut().for_each(|absence| absence.confirmed = true);
        }
        let was_held = replica.record.held_at;
        // Those after a backup reach no other replica.
        let deletes = if replica.record.is_restored { 0 } else { replica.pending_deletes(head) };
        if replica.record.guard.trips(was_held.unwrap_or(now), deletes, head.file_count()) {
            if !matching && was_held.is_none() && replica.changes.missing.values().any(|absence| absence.confirmed) {
                replica.record.held_at = Some(now);
                let problem = replica.mass_delete_problem(head);
                self.effects.events.push(Event::Trouble { replica: replica.record.name.clone(), problem });
            }
            return;
        }
        if replica.record.held_at.take().is_some() {
            replica.unsettle_all(head);
        }
        let batch = replica.ready_changes(matching);
        let deleted = self.join_head(index, &batch, now);

        let replica = &mut self.replicas[index];
        if deleted > 0 && replica.record.joined && !replica.record.is_restored {
            replica.record.guard.count(now, deleted);
        }
        if (!replica.record.joined || replica.record.is_restored)
            && replica.changes.all.iter().all(|id| !replica.is_on_its_way(*id))
        {
            (replica.record.joined, replica.record.is_restored) = (true, false);
        }
    }

    /// Returns how many files that deleted.
    pub(super) fn join_head(&mut self, index: usize, batch: &[EntryId], now: Timestamp) -> usize {
        let (markers, batch): (Vec<EntryId>, Vec<EntryId>) =
            batch.iter().partition(|id| self.concerns_a_marker(index, **id));
        let (leases, doubtful) = (self.leases_seen_from(index), self.doubtful_deletes(index, &batch));
        self.lift_markers();
        let (settings, replica) = (&self.settings, &mut self.replicas[index]);
        replica.record.waiting.retain(|id| !batch.contains(id));
        let busy = &replica.busy;
        let mut context = Context {
            author: replica.record.name.as_str().into(),
            now,
            ids: &mut self.ids,
            joining: !replica.record.joined,
            has_links: replica.capabilities().is_some_and(|can| can.hard_links),
            policy: &|path| settings.policy(path),
            stale_window: settings.stale_window,
            devices: &settings.devices,
            is_busy: &|id| busy.contains_key(&id),
            leases: &leases,
        };
        let Deferred { asks, waiting } = absorb(&mut self.head, &mut replica.view, &batch, &mut context);
        let (author, id) = (context.author, replica.id);
        let logged = self.counters.next_change;
        self.spare(doubtful);
        self.hold_back(index, &waiting, now);
        for marker in markers {
            if self.replicas[index].view.is_changed(marker) {
                self.read_marker(index, marker, now);
            }
        }
        let deleted = self.publish(&author, Some(id), now);
        let made_progress = self.counters.next_change > logged;

        let replica = &mut self.replicas[index];
        replica.unsettled.extend(asks.iter().map(|(id, _)| id));
        replica.reconsider(&self.head, now);
        // Whatever is still changed waits for a reading, an answer or a second look, each of which is noted.
        replica.changes.due = !replica.changes.candidates.is_empty() && made_progress;
        for (id, _) in &waiting {
            replica.changes.candidates.remove(id);
        }
        for (id, ask) in asks.into_iter().filter(|(id, _)| replica.view.fresh(*id).is_some()) {
            replica.changes.candidates.remove(&id);
            replica.asks.insert(id, ask);
        }
        deleted
    }
}
