//! Opening a replica, having it tidy up, and leaving it alone for a while when it is in trouble.

use protocol::message::Work;
use protocol::{Fault, FaultKind, IntentId, Open, Root, Timestamp};

use super::replica::Connection;
use super::{Event, Flight, Job, Replica, Share};
use crate::settings::Mode;

impl Share {
    /// Opens the replica, settles its doubts and has it tidy up, each when it is due.
    pub(super) fn start_upkeep(&mut self, index: usize, all_done: bool, now: Timestamp) {
        let (mode, replica) = (self.settings.mode, &mut self.replicas[index]);
        if replica.connection == Connection::Open && replica.is_notified != replica.opened_as_notified {
            replica.connection = Connection::Closed { until: now };
        }
        match replica.connection {
            Connection::Closed { until } if until <= now => {
                (replica.connection, replica.opened_as_notified) = (Connection::Opening, replica.is_notified);
                let root = replica.record.root.as_ref().map(|root| root.id);
                let open =
                    if mode == Mode::Rehearse { Open::Inspect(root) } else { root.map_or(Open::Join, Open::Known) };
                let (watch, is_notified) = (mode == Mode::Watch, replica.is_notified);
                let work = Work::Open { replica: replica.id, mode: open, watch, is_notified };
                self.order_for(index, work, Job::Open, now);
            }
            Connection::Open if !replica.settling => {
                let urgent = mode == Mode::Watch || !replica.doubts.is_empty() || !replica.lister.listed;
                if replica.settle_at.take_if(|at| if urgent { *at <= now } else { all_done }).is_none() {
                    return;
                }
                replica.settling = true;
                let doubts: Vec<IntentId> = replica.doubts.keys().copied().collect();
                let in_doubt = doubts.iter().filter_map(|id| Some(replica.intents.get(id)?.step.clone())).collect();
                let open_from = replica.intents.keys().next().copied().unwrap_or(self.counters.next_intent);
                let work = Work::Settle { replica: replica.id, in_doubt, open_from };
                self.order_for(index, work, Job::Settle(doubts), now);
            }
            _ => {}
        }
    }

    pub(super) fn opened(&mut self, index: usize, root: Root, now: Timestamp) {
        let is_same = |other: &Replica| {
            // An agent's word about its folder is not taken.
            let is_other = other.id != self.replicas[index].id
                && other.member.is_some()
                && !other.is_agent()
                && !self.replicas[index].is_agent();
            is_other
                && root.folder.is_some()
                && other.record.root.as_ref().is_some_and(|known| known.folder == root.folder)
        };
        if let Some(twin) = self.replicas.iter().position(is_same) {
            // If it ever takes the other's place, a base from before would make our own deliveries look like edits.
            self.rejoin(index, now);
            if self.replicas[index].is_viewer() != self.replicas[twin].is_viewer() {
                let other = &self.replicas[twin].record.name;
                let cause = format!(
                    "it is the same folder as {other}'s, and a viewer's changes cannot be told from an editor's"
                );
                let until = self.note_trouble(index, Fault::new(FaultKind::Misconfigured, cause), now);
                self.replicas[index].connection = Connection::Closed { until };
                return;
            }
            let replica = &mut self.replicas[index];
            let (id, home) = (replica.id, std::mem::take(&mut replica.lodging).home);
            replica.twin_of = Some(twin);
            if let Some((proxy, _)) = home {
                self.order(proxy, Work::Release { replica: id }, Flight::Errand);
            }
            return;
        }
        let replica = &mut self.replicas[index];
        replica.view.set_rules(&root.capabilities.names);
        replica.record.root = Some(root);
        replica.connection = Connection::Open;
        replica.lister.start_over(now);
        replica.settle_at = Some(now);
        if let Some(problem) = replica.hazard_problem() {
            self.effects.events.push(Event::Trouble { replica: replica.record.name.clone(), problem });
        }
    }

    /// Stops using a replica for a while. Nothing that it holds or lacks counts until it has been listed again.
    pub(super) fn close(&mut self, index: usize, fault: Fault, now: Timestamp) {
        if self.replicas[index].connection == Connection::Open {
            let is_throttled = matches!(fault.kind, FaultKind::Throttled(_));
            let until = self.note_trouble(index, fault, now);
            self.replicas[index].connection =
                if is_throttled { Connection::Throttled { until } } else { Connection::Closed { until } };
        }
    }

    /// Returns when to try the replica again.
    pub(super) fn note_trouble(&mut self, index: usize, fault: Fault, now: Timestamp) -> Timestamp {
        let replica = &mut self.replicas[index];
        replica.failures += 1;
        if replica.record.trouble.replace(fault.clone()).is_none_or(|old| old.kind != fault.kind)
            && let Some(problem) = replica.trouble_problem()
        {
            self.effects.events.push(Event::Trouble { replica: replica.record.name.clone(), problem });
        }
        self.settings.retry_at(now, fault.kind, replica.failures)
    }
}
