//! One share as a state machine. Reports and the time go in; writes, orders and the next deadline come out.
//!
//! The caller commits the writes before it sends the orders, so an intent is on record before a replica changes.

mod agents;
mod carriers;
mod changes;
mod connection;
mod controls;
mod copies;
mod dispatch;
mod listing;
mod notes;
mod notices;
mod outcomes;
mod persist;
mod placement;
mod replica;
mod restored;
mod sources;
#[cfg(test)]
mod tests;
mod viewer;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use merge_engine::tree::{Ask, Head, Tracked};
use protocol::message::{Order, Outcome, Report, Step, Work};
use protocol::{
    Action, EntryId, Fault, FileItem, IdSource, IntentId, ProxyId, ReplicaId, SessionId, ShareId, SiteId, TaskId,
    Timestamp,
};
use serde::{Deserialize, Serialize};
use topology::Map;

use crate::blobs::Reprieve;
use crate::history::{ConflictInfo, LogRow};
use crate::leases::{Leases, is_marker};
use crate::live::Document;
use crate::queue::Lane;
use crate::settings::{NEVER, Settings};
use crate::snapshots::Shelf;
use crate::store::Write;
pub use controls::Deletes;
pub(crate) use replica::Replica;
pub use restored::mark_as_backup;

/// Something that a person may want to be told as it happens.
#[derive(Clone, Debug)]
pub enum Event {
    Delivered {
        replica: String,
        action: Action,
        /// Since the replica fell behind on this file.
        waited: std::time::Duration,
    },
    Merged {
        path: protocol::RelPath,
        authors: String,
    },
    Conflict(ConflictInfo),
    /// `action` is `lock`, `unlock`, `refused` or `wait`.
    Lease {
        path: protocol::RelPath,
        action: &'static str,
        note: String,
    },
    /// A replica has stopped, or a file is stuck.
    Trouble {
        replica: String,
        problem: crate::Problem,
    },
}

#[derive(Debug, Default)]
pub struct Effects {
    pub writes: Vec<Write>,
    pub orders: Vec<Order>,
    pub events: Vec<Event>,
    /// The outcomes of work asked for with [`Share::request`].
    pub replies: Vec<(TaskId, Result<Outcome, Fault>)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Counters {
    pub next_intent: IntentId,
    pub next_change: u64,
    pub cleaned_at: Option<Timestamp>,
    /// Bytes of versions that have become history since then.
    pub bytes_replaced: u64,
    /// The time of the last change that clean-up has dropped from the log.
    pub history_starts: Option<Timestamp>,
    /// These rows are a backup's, and have not been run since.
    #[serde(default)]
    pub is_backup: bool,
}

/// An order whose report has not come.
#[derive(Debug)]
enum Flight {
    Replica {
        replica: ReplicaId,
        started: Timestamp,
        job: Box<Job>,
    },
    Request,
    Prune,
    Copying,
    /// Work that nothing waits for.
    Errand,
}

#[derive(Debug)]
enum Job {
    Open,
    List,
    Settle(Vec<IntentId>),
    TakeIn(Lane, Vec<(EntryId, FileItem)>),
    Deliver(Lane, Vec<IntentId>),
    Ask(Lane, EntryId, Ask),
    /// An agent's depot is fetching what the agent has read.
    Deposit(Lane, Vec<agents::Reading>),
    /// An agent's depot is fetching what these steps will write in this session of the agent.
    Stage(Lane, Option<(ProxyId, SessionId)>, Vec<Step>),
    Prune,
}

impl Job {
    fn lane(&self) -> Option<Lane> {
        match self {
            Job::TakeIn(lane, _)
            | Job::Deliver(lane, _)
            | Job::Ask(lane, ..)
            | Job::Deposit(lane, _)
            | Job::Stage(lane, ..) => Some(*lane),
            Job::Open | Job::List | Job::Settle(_) | Job::Prune => None,
        }
    }
}

pub struct Share {
    id: ShareId,
    pub(crate) settings: Settings,
    pub(crate) ids: IdSource,
    pub(crate) head: Head,
    pub(crate) leases: Leases,
    pub(crate) documents: Tracked<EntryId, Document>,
    pub(crate) shelf: Shelf,
    pub(crate) reprieve: Reprieve,
    pub(crate) counters: Counters,
    stored_counters: Counters,
    /// Those that take no part in this run are here too, so that their bases are kept.
    pub(crate) replicas: Vec<Replica>,
    pub(crate) map: Arc<Map>,
    flights: BTreeMap<TaskId, ((ProxyId, SessionId), Flight)>,
    /// The proxy that last took each large file to or from each site.
    carriers: BTreeMap<(EntryId, SiteId), ProxyId>,
    sounded: BTreeMap<(SiteId, ProxyId), (Option<SessionId>, Timestamp)>,
    copies: copies::Copies,
    next_task: u64,
    /// Orders that wait for a clean-up of history to end.
    deferred: Vec<Order>,
    unsaved_head: BTreeSet<EntryId>,
    /// Versions that no replica holds any more, and the first intent ordered after that was found.
    unheld: BTreeMap<(EntryId, protocol::Digest), IntentId>,
    /// Content that had to be searched for, and another entry under which a replica holds it.
    pub(crate) held_as: BTreeMap<protocol::Digest, EntryId>,
    /// Who has asked for the change that is being made.
    pub(crate) commander: Option<Arc<str>>,
    stopping: bool,
    pub(crate) effects: Effects,
}

impl Share {
    pub fn handle(&mut self, report: Report, now: Timestamp) {
        match report {
            Report::Hint { replica, paths } => {
                if let Some(index) = self.index_of(replica) {
                    self.replicas[index].lister.hint(paths, now + listing::DEBOUNCE);
                }
            }
            Report::Done { task, outcome } => match self.flights.remove(&task) {
                Some(((proxy, _), flight)) => self.land(task, proxy, flight, outcome, now),
                None => tracing::debug!("refused the late report of {task:?}"),
            },
        }
    }

    fn land(&mut self, task: TaskId, proxy: ProxyId, flight: Flight, outcome: Result<Outcome, Fault>, now: Timestamp) {
        match flight {
            Flight::Replica { replica, started, job } => {
                if let Some(index) = self.index_of(replica) {
                    self.finish(index, *job, outcome, started, now);
                }
            }
            Flight::Request => self.effects.replies.push((task, outcome)),
            Flight::Prune => {
                if let Err(fault) = outcome {
                    tracing::warn!("old history could not be cleared: {fault}");
                }
                if !self.is_pruning() {
                    self.effects.orders.append(&mut self.deferred);
                }
            }
            Flight::Copying => self.finish_copying(proxy, outcome, now),
            Flight::Errand => drop(outcome.inspect_err(|fault| tracing::debug!("an errand failed: {fault}"))),
        }
    }

    /// Does all that can be decided now, and hands over what has to be done about it.
    pub fn advance(&mut self, now: Timestamp) -> Effects {
        self.counters.cleaned_at.get_or_insert(now);
        if self.counters.is_backup {
            self.go_on_from_backup(now);
        }
        for index in 0..self.replicas.len() {
            if self.is_enlisted(index) {
                self.place(index, now);
            }
        }
        if self.is_running() {
            self.start_copying(now);
        }
        loop {
            for index in 0..self.replicas.len() {
                self.absorb_changes(index, now);
            }
            let has_freed = self.is_running() && self.end_leases_that_are_over(now);
            for index in 0..self.replicas.len() {
                if self.is_active(index) {
                    self.replicas[index].look_for_awaited(&self.head, now);
                    self.start_listing(index, now);
                    self.dispatch(index, now);
                }
            }
            // A step that needed no order may have left a change to absorb.
            if !has_freed && !self.replicas.iter().any(Replica::wants_absorbing) {
                break;
            }
        }
        let all_done = self.is_settled();
        for index in 0..self.replicas.len() {
            self.replicas[index].reconsider(&self.head, now);
            if self.is_active(index) {
                self.start_upkeep(index, all_done, now);
            }
        }
        self.collect_writes();
        std::mem::take(&mut self.effects)
    }

    /// When [`Share::advance`] next has something to do, if no report comes first.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let enlisted = (0..self.replicas.len()).filter(|index| self.is_enlisted(*index));
        let of_replicas = enlisted.filter_map(|index| self.replicas[index].next_deadline(&self.settings));
        let of_share = [self.copies.next_deadline(), self.next_lease_deadline()].into_iter().flatten();
        of_replicas.chain(of_share.filter(|_| self.is_running())).min().filter(|at| *at != NEVER)
    }

    /// Whether no order is out.
    pub(crate) fn is_quiet(&self) -> bool {
        self.flights.is_empty()
    }

    /// Whether nothing more can be done until something changes.
    pub fn is_settled(&self) -> bool {
        self.is_quiet() && self.next_deadline().is_none()
    }

    /// Starts no more work. What is under way is still recorded as it ends.
    pub fn stop(&mut self) {
        self.stopping = true;
    }

    /// Orders work on behalf of a command. Its outcome comes back among the replies.
    pub(crate) fn request(&mut self, proxy: ProxyId, work: Work) -> TaskId {
        self.order(proxy, work, Flight::Request)
    }

    pub(crate) fn prune(&mut self, keep: Vec<protocol::Digest>, now: Timestamp) {
        for proxy in self.map.clone().proxies.iter().filter(|(_, node)| node.session.is_some()).map(|(id, _)| *id) {
            self.order(proxy, Work::Prune { keep: keep.clone() }, Flight::Prune);
        }
        self.prune_agents(&keep, now);
    }

    fn is_pruning(&self) -> bool {
        // Clean-up starts only when nothing is out, so its tasks are the oldest.
        matches!(self.flights.values().next(), Some((_, Flight::Prune)))
    }

    /// The proxy is one that is connected.
    fn order(&mut self, proxy: ProxyId, work: Work, flight: Flight) -> TaskId {
        let task = TaskId(self.next_task);
        self.next_task += 1;
        let waits = self.is_pruning() && !matches!(flight, Flight::Prune);
        let outbox = if waits { &mut self.deferred } else { &mut self.effects.orders };
        let session = self.map.session(proxy).unwrap_or(SessionId(0));
        outbox.push(Order { share: self.id, proxy, session, task, work });
        self.flights.insert(task, ((proxy, session), flight));
        task
    }

    fn order_for(&mut self, index: usize, work: Work, job: Job, now: Timestamp) {
        if let Some(home) = self.replicas[index].home() {
            self.order_at(home, index, work, job, now);
        }
    }

    fn order_at(&mut self, proxy: ProxyId, index: usize, work: Work, job: Job, now: Timestamp) {
        let replica = &mut self.replicas[index];
        if let Some(lane) = job.lane() {
            replica.orders_out[lane as usize] += 1;
        }
        let replica = replica.id;
        self.order(proxy, work, Flight::Replica { replica, started: now, job: job.into() });
    }

    fn index_of(&self, id: ReplicaId) -> Option<usize> {
        self.replicas.iter().position(|replica| replica.id == id)
    }

    fn is_running(&self) -> bool {
        !self.stopping && self.settings.mode != crate::Mode::Dormant
    }

    pub(crate) fn is_enlisted(&self, index: usize) -> bool {
        let replica = &self.replicas[index];
        self.is_running() && replica.member.is_some() && !replica.record.paused && replica.twin_of.is_none()
    }

    /// Whether new work may start for it.
    fn is_active(&self, index: usize) -> bool {
        self.is_enlisted(index) && self.replicas[index].has_settled_home()
    }

    /// Ends a batch of changes to the head: logs them, and has every replica look at those entries again.
    pub(crate) fn publish(&mut self, author: &str, replica: Option<ReplicaId>, now: Timestamp) -> usize {
        let (mut files_deleted, index) = (0, replica.and_then(|id| self.index_of(id)));
        self.place_markers();
        for change in self.head.take_changes() {
            for other in &mut self.replicas {
                other.unsettled.insert(change.id);
            }
            let [before, after] =
                [&change.before, &change.after].map(|side| side.as_ref().and_then(|(_, at)| at.value));
            let version = |file: Option<merge_engine::tree::FileRef>| file.map(|file| file.version);
            if version(before.or(after)).is_some_and(|id| is_marker(self.head.version(id))) {
                self.unsaved_head.insert(change.id);
                continue;
            }
            index.into_iter().for_each(|index| self.note_activity(change.id, index, now));
            if let Some(new) = version(after).filter(|new| Some(*new) != version(before)) {
                let content = |id: protocol::VersionId| self.head.version(id).content;
                self.check_copies(content(new), version(before).map(content), now);
            }
            if let Some(old) = version(before).filter(|old| Some(*old) != version(after)) {
                self.counters.bytes_replaced += self.head.version(old).content.size;
                files_deleted += usize::from(after.is_none());
                if let Some(((path, _), new)) = change.after.as_ref().zip(version(after)) {
                    let new = self.head.version(new);
                    let is_new_text = |parent| self.head.versions.get(parent).is_some_and(|p| p.content != new.content);
                    if new.parents.len() > 1 && !new.marked && new.parents.iter().all(is_new_text) {
                        self.effects.events.push(Event::Merged { path: path.clone(), authors: new.author() });
                    }
                }
            }

            self.log(LogRow { at: now, author: author.into(), replica, change, by: self.commander.clone() });
        }
        files_deleted
    }
}
