//! Turns the most urgent updates of a replica into orders.

use std::collections::BTreeSet;
use std::collections::btree_map::Entry::Vacant;

use merge_engine::tree::Entry;
use protocol::link::LARGE_BYTES_MIN;
use protocol::message::{Original, Step, Work};
use protocol::{Action, EntryId, Fault, FaultKind, FileItem, ProxyId, Timestamp};

use super::replica::{Connection, Intent};
use super::{Job, Replica, Share};
use crate::planner::deliver::{Blocker, Delivery, Next, Target};
use crate::queue::Lane;
use crate::settings::Mode;

/// Behind a slow link a few files are read apart from the rest, so that the link has work meanwhile.
const FIRST_READS_MAX: usize = 16;
/// In bytes a second.
const SLOW_LINK_RATE: f64 = 8e6;

#[derive(Default)]
struct Batch {
    files: Vec<(EntryId, FileItem)>,
    steps: Vec<Step>,
    /// The proxy for the steps, if it is not simply the replica's own.
    writer: Option<ProxyId>,
    updates: usize,
    bytes: u64,
}

impl Share {
    pub(super) fn dispatch(&mut self, index: usize, now: Timestamp) {
        let replica = &mut self.replicas[index];
        if matches!(replica.connection, Connection::Throttled { until } if until <= now) {
            replica.connection = Connection::Open;
            self.start_listing(index, now);
        }
        let replica = &mut self.replicas[index];
        if !replica.is_current() {
            return;
        }
        replica.reconsider(&self.head, now);
        replica.queue.wake(now);
        // A step that needs no order can free updates in either lane.
        while [Lane::Small, Lane::Large].map(|lane| self.fill_batch(index, lane, now)).contains(&true) {}
    }

    /// Whether it took any update from the queue.
    fn fill_batch(&mut self, index: usize, lane: Lane, now: Timestamp) -> bool {
        let replica = &self.replicas[index];
        if replica.orders_out[lane as usize] >= lane.orders_max() || (lane == Lane::Large && replica.lodging.leaving) {
            return false;
        }
        let (mut batch, mut took) = (Batch::default(), false);
        let crosses_a_slow_link = replica.route.crossing.is_some_and(|crossing| crossing.link < SLOW_LINK_RATE);
        let reads_max =
            if replica.orders_out[lane as usize] == 0 && crosses_a_slow_link { FIRST_READS_MAX } else { usize::MAX };
        while lane.has_room(batch.updates, batch.bytes) && batch.files.len() < reads_max {
            let Some((id, bytes)) = self.replicas[index].queue.take(lane) else { break };
            took = true;
            if self.start_update(index, id, lane, &mut batch, now) {
                self.replicas[index].queue.start(id);
                batch.updates += 1;
                batch.bytes += bytes;
            }
            self.replicas[index].reconsider(&self.head, now);
        }
        if !batch.files.is_empty() {
            self.order_reading(index, lane, batch.files, now);
        }
        let replica = &self.replicas[index];
        if replica.is_agent() && !batch.steps.is_empty() {
            self.deliver_to_agent(index, lane, batch.steps, now);
        } else if let Some(writer) = batch.writer.or(replica.home()).filter(|_| !batch.steps.is_empty()) {
            let job = Job::Deliver(lane, batch.steps.iter().map(|step| step.intent).collect());
            let as_guest = replica.record.root.as_ref().map(|root| root.id).filter(|_| Some(writer) != replica.home());
            self.order_at(writer, index, Work::Deliver { replica: replica.id, steps: batch.steps, as_guest }, job, now);
        }
        took
    }

    fn order_reading(&mut self, index: usize, lane: Lane, entries: Vec<(EntryId, FileItem)>, now: Timestamp) {
        let plan = match &entries[..] {
            [(id, file)] if !self.replicas[index].is_viewer() && !self.replicas[index].is_agent() => {
                self.plan_reading(index, *id, file)
            }
            _ => None,
        };
        let (replica, large) = (&self.replicas[index], plan.as_ref().map(|_| entries[0].clone()));
        let Some((reader, helpers)) = plan.or(replica.home().map(|home| (home, Vec::new()))) else { return };
        let files = entries.iter().map(|(entry, file)| replica.original(*entry, file)).collect();
        let hold = self.settings.mode != Mode::Rehearse && !replica.is_viewer();
        let work = Work::TakeIn { replica: replica.id, files, hold, helpers };
        self.order_at(reader, index, work, Job::TakeIn(lane, entries), now);
        if let Some((id, file)) = large {
            self.anticipate(index, id, &file, reader);
        }
    }

    /// Whether the update is now under way.
    fn start_update(&mut self, index: usize, id: EntryId, lane: Lane, batch: &mut Batch, now: Timestamp) -> bool {
        let replica = &mut self.replicas[index];
        if let Some(file) = replica.view.seen_file(id).filter(|_| replica.view.is_unread(id)) {
            batch.files.push((id, file.clone()));
            return true;
        }
        if let Some(ask) = replica.asks.get(&id).cloned() {
            let Some(keeper) = self.keeper(index) else { return false };
            let work = Work::Ask(self.question(index, id, &ask));
            self.order_at(keeper, index, work, Job::Ask(lane, id, ask), now);
            return true;
        }
        let next = match replica.in_the_way.get(&id).copied() {
            _ if replica.record.held_at.is_some() || replica.unaccepted_hazard().is_some() => return false,
            Some(wanted) => self.make_way(index, id, wanted),
            None if replica.view.is_changed(id) => return false,
            None => self.plan(index, |delivery| delivery.next(id)),
        };
        self.follow(index, id, next, batch, now)
    }

    pub(super) fn plan(&self, index: usize, decide: impl FnOnce(&Delivery<'_>) -> Next) -> Next {
        let replica = &self.replicas[index];
        let Some(capabilities) = replica.capabilities() else { return Next::Rest };
        let on_its_way = |id: &EntryId| replica.is_on_its_way(*id) && !replica.is_viewer();
        let change_within = |folder: EntryId| {
            let is_inside = |id: &EntryId| match replica.view.seen().has(*id) {
                true => replica.view.seen().is_within(*id, folder),
                false => replica.view.base().is_within(*id, folder),
            };
            replica.changes.all.iter().copied().filter(on_its_way).find(is_inside)
        };
        decide(&Delivery {
            head: &self.head,
            view: &replica.view,
            capabilities,
            rules: &replica.rules,
            is_viewer: replica.is_viewer(),
            is_busy: &|id| replica.busy.contains_key(&id),
            lingers: &|id| replica.record.lingering.contains(&id),
            change_within: &change_within,
        })
    }

    fn follow(&mut self, index: usize, id: EntryId, next: Next, batch: &mut Batch, now: Timestamp) -> bool {
        let replica = &mut self.replicas[index];
        match next {
            Next::Rest => replica.queue.withdraw(id),
            Next::Record(file) => replica.view.update_base(id, |base| base.value.file = Some(file)),
            Next::Retire => replica.view.rekey(id, EntryId(self.ids.draw())),
            Next::Forget => {
                for inner in replica.view.seen().subtree(id) {
                    replica.view.set_seen(inner, None);
                    replica.view.set_base(inner, None);
                }
            }
            Next::Leave => {
                let within = replica.view.base().subtree(id);
                match within.iter().copied().find(|inner| replica.busy.contains_key(inner)) {
                    Some(busy) => replica.queue.block(id, busy),
                    None => within.into_iter().for_each(|inner| replica.view.rekey(inner, EntryId(self.ids.draw()))),
                }
            }
            Next::TakeOver(old, target) => replica.take_over(old, id, target),
            Next::Meet(own, _) => {
                replica.queue.block(id, own);
                if let Vacant(slot) = replica.in_the_way.entry(own) {
                    slot.insert(id);
                    replica.unsettled.insert(own);
                }
            }
            Next::Linger if replica.is_viewer() => replica.disown(id, &mut self.ids),
            Next::Linger => {
                replica.record.lingering.insert(id);
                replica.queue.withdraw(id);
                replica.queue.release(id);
            }
            Next::Stuck(cause) => self.fail_update(index, id, Fault::new(FaultKind::Refused, cause), now),
            Next::Wait(blocker) => {
                replica.queue.block(id, blocker.entry);
                if let Some(aside) = self.ring_breaker(index, id, blocker) {
                    let next = self.plan(index, |delivery| delivery.move_aside(aside));
                    if self.follow(index, aside, next, batch, now) {
                        self.replicas[index].queue.start(aside);
                    }
                }
            }
            Next::Act(action, target) => return self.start_step(index, id, action, target, batch, now),
        }
        false
    }

    /// If `id` now waits in a ring, the entry to move aside so that the others can go on.
    fn ring_breaker(&self, index: usize, id: EntryId, blocker: Blocker) -> Option<EntryId> {
        let replica = &self.replicas[index];
        let mut ring = BTreeSet::from([id]);
        let mut link = blocker.entry;
        while ring.insert(link) {
            link = replica.queue.blocker_of(link)?;
        }
        if link != id {
            return None;
        }
        let moves_folders = replica.capabilities()?.moves_folders;
        let can_move =
            |id: &EntryId| replica.view.seen().has(*id) && (moves_folders || replica.view.seen_file(*id).is_some());
        let in_the_way = ring.iter().filter_map(|member| match self.plan(index, |delivery| delivery.next(*member)) {
            Next::Wait(Blocker { entry, in_the_way: true }) => Some(entry),
            _ => None,
        });
        let by_path = |id: &EntryId| replica.view.seen().path(*id);
        in_the_way
            .filter(can_move)
            .min_by_key(by_path)
            .or_else(|| ring.iter().copied().filter(can_move).min_by_key(by_path))
    }

    fn start_step(
        &mut self,
        index: usize,
        id: EntryId,
        action: Action,
        target: Option<Target>,
        batch: &mut Batch,
        now: Timestamp,
    ) -> bool {
        let replica = &mut self.replicas[index];
        let paths = || action.paths();
        if let Some(other) = paths().find_map(|path| replica.locked_by(path)) {
            replica.queue.block(id, other);
            return false;
        }
        if let Some(obstacle) = replica.lister.obstacle_over(action.path()) {
            let cause = format!("{} is in the way: {}", obstacle.path, obstacle.cause);
            self.fail_update(index, id, Fault::new(FaultKind::Refused, cause), now);
            return false;
        }
        if let (Action::Write { content, .. }, Some((size, fault))) = (&action, replica.record.full.clone())
            && content.size >= size
            && now < replica.full_until
        {
            self.fail_update(index, id, fault, now);
            return false;
        }
        let (home, mut inline) = (self.keeper(index), None);
        let sources = match &action {
            Action::Write { .. } if let Some(bytes) = self.marker_bytes(id) => {
                inline = Some(bytes);
                Vec::new()
            }
            Action::Write { content, .. } => {
                if content.size >= LARGE_BYTES_MIN && batch.steps.is_empty() && !self.replicas[index].is_agent() {
                    batch.writer = self.choose_writer(index, id, self.wanted_at(home, id, *content).sources.first());
                }
                self.wanted_at(batch.writer.or(home), id, *content).sources
            }
            _ => Vec::new(),
        };
        let step = Step { intent: self.counters.next_intent, action, sources, inline };
        self.counters.next_intent.0 += 1;

        // Sources are of no use after a restart.
        let recorded = Step { sources: Vec::new(), action: step.action.clone(), inline: None, ..step };
        self.replicas[index].add_intent(Intent { entry: id, step: recorded, target });
        batch.steps.push(step);
        true
    }
}

impl Replica {
    pub fn original(&self, id: EntryId, file: &FileItem) -> Original {
        Original { replica: self.id, path: self.view.seen().path(id), revision: file.revision.clone(), size: file.size }
    }

    fn take_over(&mut self, old: EntryId, id: EntryId, target: Target) {
        if old != id {
            self.view.rekey(old, id);
        }
        let seen = self.view.seen().get(id).map(|seen| seen.value.clone());
        self.view.set_seen(id, seen.map(|value| Entry { place: target.place.clone(), value }));
        self.view.update_base(id, |base| {
            base.value.stands_for = (target.head_name != target.place.name).then_some(target.head_name);
            base.place = target.place;
        });
    }
}
