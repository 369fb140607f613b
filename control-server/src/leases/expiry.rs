//! When a lease is over, and ending it only after its holder's last saves.

use protocol::{EntryId, Timestamp};

use super::{Holder, Lease};
use crate::settings::Mode;
use crate::share::{Replica, Share};

impl Share {
    pub(super) fn lease_deadline(&self, lease: &Lease) -> Timestamp {
        let (idle, grace) = (self.settings.lease_idle, self.settings.lease_grace.min(self.settings.lease_idle));
        let holder = self.replicas.iter().find(|replica| lease.holder == Holder::Replica(replica.id));
        let gone = holder.and_then(|replica| replica.offline_since).map(|since| since + grace);
        let silent = lease.is_attended.then_some(lease.active_at + grace);
        let deadline = gone.into_iter().chain(silent).fold(lease.active_at + idle, Timestamp::min);
        self.leases.started.filter(|_| self.settings.watches()).map_or(deadline, |at| deadline.max(at + grace))
    }

    pub(crate) fn next_lease_deadline(&self) -> Option<Timestamp> {
        let deadline = |(id, lease)| match self.leases.closing.get(id) {
            Some(since) => *since + self.settings.lease_idle,
            None => self.lease_deadline(lease),
        };
        self.leases.all.iter().filter(|_| self.settings.watches()).map(deadline).min()
    }

    fn holders_replicas(&self, id: EntryId) -> Vec<usize> {
        let lease = &self.leases.all[&id];
        (0..self.replicas.len()).filter(|index| self.is_enlisted(*index) && self.covers(lease, *index)).collect()
    }

    /// Whether it has ended any.
    pub(crate) fn end_leases_that_are_over(&mut self, now: Timestamp) -> bool {
        self.leases.started.get_or_insert(now);
        let mut has_ended_any = false;
        for id in self.leases.all.keys().copied().collect::<Vec<_>>() {
            if self.leases.all[&id].active_at > now {
                // The clock has been set back.
                self.leases.all.get_mut(&id).into_iter().for_each(|lease| lease.active_at = now);
            }
            let lease = &self.leases.all[&id];
            let is_released = lease.is_released;
            if !is_released && now < self.lease_deadline(lease) && !self.leases.closing.contains_key(&id) {
                continue;
            }
            let holders = self.holders_replicas(id);
            if !self.leases.closing.contains_key(&id) && self.settings.mode != Mode::Rehearse {
                for &index in &holders {
                    let path = self.replicas[index].path_of(&self.head, id);
                    self.replicas[index].lister.hint([path], now);
                }
            }
            let is_overdue = now.since(*self.leases.closing.entry(id).or_insert(now)) >= self.settings.lease_idle;
            if is_overdue || holders.iter().all(|index| self.has_nothing_more(&self.replicas[*index], id)) {
                self.end_lease(id, if is_released { "is released" } else { "has run out" });
                has_ended_any = true;
            }
        }
        if has_ended_any {
            self.publish("", None, now);
        }
        has_ended_any
    }

    /// Whether every save of this file that can be got from the replica now has joined the head.
    fn has_nothing_more(&self, replica: &Replica, id: EntryId) -> bool {
        let is_stopped =
            replica.record.trouble.is_some() || replica.record.held_at.is_some() || replica.offline_since.is_some();
        let is_pending = replica.view.is_changed(id) && replica.queue.is_hopeful(id) && !replica.is_viewer();
        is_stopped || (replica.is_current() && !is_pending && !replica.lister.awaits(&replica.path_of(&self.head, id)))
    }
}
