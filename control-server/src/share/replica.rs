//! All that the control server knows of one replica, and what each entry of it is waiting for.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::Peekable;
use std::time::Duration;

use merge_engine::tree::{Ask, Head, Tracked, View};
use protocol::message::Step;
use protocol::{
    Capabilities, EntryId, Fault, IgnoreRules, IntentId, Obstacle, ProxyId, RelPath, ReplicaId, Root, Timestamp,
};
use serde::{Deserialize, Serialize};
use topology::Route;

use super::changes::Changes;
use super::listing::Lister;
use super::notices::Awaited;
use super::placement::Lodging;
use crate::guard::DeleteGuard;
use crate::planner::deliver::{Target, is_behind, is_delivered};
use crate::queue::{BURST_ENTRIES_MIN, Queue};
use crate::settings::{Member, Settings};

/// Ordering a burst's files by smaller differences would gain nothing, and scatter each batch over the whole tree.
const NEGLIGIBLE_TRANSFER: Duration = Duration::from_millis(10);

/// What outlasts a restart, besides the trees, the queue and the intents.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub name: String,
    pub root: Option<Root>,
    /// All that it held at first has joined the head.
    pub joined: bool,
    pub paused: bool,
    pub ignore_rules: String,
    pub guard: DeleteGuard,
    /// When the guard stopped it. The guard's window stands still from then, so that waiting lets nothing through.
    pub held_at: Option<Timestamp>,
    /// Why the whole replica cannot be used.
    pub trouble: Option<Fault>,
    pub obstacles: Vec<Obstacle>,
    /// The size of a write for which there was no room, and what the replica said.
    pub full: Option<(u64, Fault)>,
    /// The proxy that served it last, and so holds its earlier versions.
    #[serde(default)]
    pub proxy: Option<ProxyId>,
    /// Folders that are deleted elsewhere, and stay here for the ignored files that they hold.
    #[serde(default)]
    pub lingering: BTreeSet<EntryId>,
    /// Files whose saves wait for another's lease to end.
    #[serde(default)]
    pub waiting: BTreeSet<EntryId>,
    #[serde(default)]
    pub is_agent: bool,
    /// The only folders that it holds, unless there are none.
    #[serde(default)]
    pub chosen: Vec<RelPath>,
    /// The state has come from a backup, and what has changed in it since has yet to join the head.
    #[serde(default)]
    pub is_restored: bool,
}

/// A step that has been ordered, and whose end is not on record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Intent {
    pub entry: EntryId,
    pub step: Step,
    pub target: Option<Target>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Connection {
    Closed {
        until: Timestamp,
    },
    Opening,
    Open,
    /// It asked us to wait.
    Throttled {
        until: Timestamp,
    },
}

pub(crate) struct Replica {
    pub id: ReplicaId,
    pub member: Option<Member>,
    pub record: Record,
    pub stored_record: Option<Record>,
    pub rules: IgnoreRules,
    pub view: View,
    pub queue: Queue,
    pub route: Route,
    pub changes: Changes,
    pub lister: Lister,
    pub awaited: Awaited,
    /// For an agent that is not connected.
    pub offline_since: Option<Timestamp>,

    /// The replica, by index, that is the very same folder. Only that one is read and written.
    pub twin_of: Option<usize>,
    /// It has left for good, so nothing waits for it.
    pub is_forgotten: bool,
    pub lodging: Lodging,
    /// Whether webhooks tell of its changes, and whether its proxy has been told that they do.
    pub is_notified: bool,
    pub opened_as_notified: bool,
    /// A viewer's own things whose names the head wants, and for which entries.
    pub in_the_way: BTreeMap<EntryId, EntryId>,

    pub connection: Connection,
    pub failures: u32,
    /// Until then, no write as large as the one that found it full is tried.
    pub full_until: Timestamp,
    /// By lane.
    pub orders_out: [usize; 2],

    pub intents: Tracked<IntentId, Intent>,
    pub busy: BTreeMap<EntryId, IntentId>,
    /// The paths of the intents. None lies within another.
    pub locks: BTreeMap<RelPath, EntryId>,
    /// Intents that may or may not have been carried out, and the fault that left each so.
    pub doubts: BTreeMap<IntentId, Option<Fault>>,
    /// When each doubt was first looked into without result, and how often.
    pub looks: BTreeMap<IntentId, (Timestamp, u32)>,
    /// When the adapter should next settle doubts and tidy up.
    pub settle_at: Option<Timestamp>,
    pub settling: bool,

    pub asks: BTreeMap<EntryId, Ask>,
    /// Entries to look at again.
    pub unsettled: BTreeSet<EntryId>,
    /// Entries whose row has to be stored again.
    pub unsaved: BTreeSet<EntryId>,
}

/// Gives the entry with this id, and notes those that come before it.
fn advance_to<T>(
    id: EntryId,
    entries: &mut Peekable<impl Iterator<Item = (EntryId, T)>>,
    passed: &mut BTreeSet<EntryId>,
) -> Option<T> {
    passed.extend(std::iter::from_fn(|| entries.next_if(|(other, _)| *other < id)).map(|(other, _)| other));
    entries.next_if(|(other, _)| *other == id).map(|(_, entry)| entry)
}

impl Replica {
    pub fn new(id: ReplicaId, stored_record: Option<Record>, mut view: View, queue: Queue) -> Self {
        let record = stored_record.clone().unwrap_or_default();
        if let Some(root) = &record.root {
            view.set_rules(&root.capabilities.names);
        }
        Self {
            id,
            member: None,
            rules: IgnoreRules::new(&record.ignore_rules).unwrap_or_default().within(&record.chosen),
            awaited: Awaited::default(),
            offline_since: None,
            lister: Lister::new(&record.obstacles),
            record,
            stored_record,
            view,
            queue,
            route: Route { download: 1e7, upload: 1e7, crossing: None },
            changes: Changes::default(),
            twin_of: None,
            is_forgotten: false,
            lodging: Lodging::default(),
            is_notified: false,
            opened_as_notified: false,
            in_the_way: BTreeMap::new(),

            connection: Connection::Closed { until: Timestamp(i64::MIN) },
            failures: 0,
            full_until: Timestamp(i64::MIN),
            orders_out: [0; 2],
            intents: Tracked::default(),
            busy: BTreeMap::new(),
            locks: BTreeMap::new(),
            doubts: BTreeMap::new(),
            looks: BTreeMap::new(),
            settle_at: None,
            settling: false,
            asks: BTreeMap::new(),
            unsettled: BTreeSet::new(),
            unsaved: BTreeSet::new(),
        }
    }

    pub fn capabilities(&self) -> Option<&Capabilities> {
        self.record.root.as_ref().map(|root| &root.capabilities)
    }

    /// Why writes to it need a consent that has not been given.
    pub fn unaccepted_hazard(&self) -> Option<&str> {
        let accepted = self.member.as_ref().is_some_and(|member| member.allow_unsafe);
        self.capabilities()?.hazard.as_deref().filter(|_| !accepted)
    }

    /// Whether it is reachable and has been listed since, so that its seen tree can be acted on.
    pub fn is_current(&self) -> bool {
        self.connection == Connection::Open && self.lister.listed && !self.record.paused
    }

    pub fn wants_absorbing(&self) -> bool {
        self.changes.due && self.is_current()
    }

    pub fn next_deadline(&self, settings: &Settings) -> Option<Timestamp> {
        match self.connection {
            _ if !self.has_settled_home() => self.lodging.waits_until.filter(|_| self.lodging.home.is_none()),
            Connection::Closed { until } | Connection::Throttled { until } => Some(until),
            Connection::Opening => None,
            Connection::Open => {
                let working =
                    [self.queue.next_wake(), self.changes.matching_until].map(|at| at.filter(|_| self.lister.listed));
                // A single pass tidies up once, when all else is done, which `advance` sees for itself.
                let settle =
                    self.settle_at.filter(|_| !self.settling && (settings.watches() || !self.doubts.is_empty()));
                working.into_iter().chain([self.listing_due(settings), settle, self.awaited.due]).flatten().min()
            }
        }
    }

    pub fn add_intent(&mut self, intent: Intent) {
        self.lock(&intent);
        self.intents.insert(intent.step.intent, intent);
    }

    pub fn lock(&mut self, intent: &Intent) {
        let action = &intent.step.action;
        self.locks.extend(action.paths().map(|path| (path.clone(), intent.entry)));
        self.busy.insert(intent.entry, intent.step.intent);
        self.lister.shield(action);
    }

    pub fn end_intent(&mut self, id: IntentId, now: Timestamp) -> Option<Intent> {
        let intent = self.intents.remove(&id)?;
        let action = &intent.step.action;
        for path in action.paths() {
            self.locks.remove(path);
            self.lister.unshield(path, now);
        }
        if self.view.is_missing(intent.entry) {
            // What may be its new name was not believed meanwhile, and nor were those of files that moved with it.
            self.changes.missing.values_mut().for_each(|absence| absence.confirmed = false);
        }
        self.busy.remove(&intent.entry);
        self.doubts.remove(&id);
        self.looks.remove(&id);

        self.unsettled.insert(intent.entry);
        Some(intent)
    }

    /// The entry whose step is under way at, above or below this path.
    pub fn locked_by(&self, path: &RelPath) -> Option<EntryId> {
        let below = self.locks.range(path..).next().filter(|(locked, _)| locked.is_within(path));
        let above = self.locks.range(..path).next_back().filter(|(locked, _)| path.is_within(locked));
        below.or(above).map(|(_, entry)| *entry)
    }

    /// Has every entry that is not in step looked at again.
    pub fn unsettle_all(&mut self, head: &Head) {
        // All three trees come in the order of their ids, so no entry has to be looked up.
        let (mut all_seen, mut all_wanted) = (self.view.seen().iter().peekable(), head.tree().iter().peekable());
        for (id, base) in self.view.base().iter() {
            let seen = advance_to(id, &mut all_seen, &mut self.unsettled);
            let wanted = advance_to(id, &mut all_wanted, &mut self.unsettled);
            let is_as_agreed = seen.is_some_and(|seen| seen.is_as(base));
            if !is_as_agreed || !wanted.is_some_and(|wanted| is_delivered(base, wanted)) {
                self.unsettled.insert(id);
            }
        }
        self.unsettled.extend(all_seen.map(|(id, _)| id).chain(all_wanted.map(|(id, _)| id)));
        self.unsettled.extend(self.queue.updates.keys());
    }

    /// Brings the queue up to date with the entries that have changed in any of the three trees.
    pub fn reconsider(&mut self, head: &Head, now: Timestamp) {
        for (old, new) in self.view.take_rekeyed() {
            self.follow_rekey(old, new);
        }
        let touched = self.view.take_touched();
        self.unsaved.extend(&touched);
        let mut entries = std::mem::take(&mut self.unsettled);
        if self.twin_of.is_some() || self.is_forgotten {
            return self
                .queue
                .updates
                .keys()
                .copied()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|id| self.queue.withdraw(id));
        }
        entries.extend(touched);
        let is_burst = entries.len() >= BURST_ENTRIES_MIN;
        for id in entries {
            self.queue.release(id);
            self.asks.remove(&id);
            if !self.view.is_touched(id) {
                self.record.waiting.remove(&id);
            }
            self.changes.note(&self.view, id, now);
            if head.tree().has(id) || !self.view.seen().has(id) {
                self.record.lingering.remove(&id);
            }
            if let Some(seen) =
                self.view.seen().get(id).filter(|seen| !seen.value.veiled && !self.record.lingering.contains(&id))
            {
                self.stop_lingering(seen.place.folder);
            }
            let busy = self.busy.contains_key(&id);
            let lingers = self.record.lingering.contains(&id);
            if !self.view.is_new(id) {
                self.in_the_way.remove(&id);
            }
            let needs_work = match self.view.is_changed(id) {
                true => !self.is_viewer() || self.own_change_needs_work(id),
                false => !lingers && is_behind(head, &self.view, id),
            };
            if busy || needs_work {
                let bytes = self.bytes_to_move(head, id);
                let ties = is_burst && self.route.transfer_time(bytes) < NEGLIGIBLE_TRANSFER;
                self.queue.offer(id, now, bytes, if ties { &Route::INSTANT } else { &self.route });
            } else {
                self.queue.withdraw(id);
            }
            if busy {
                self.queue.start(id);
            }
        }
    }

    /// Has a folder that could not be removed, and those above it, tried again.
    pub fn stop_lingering(&mut self, mut folder: EntryId) {
        while self.record.lingering.remove(&folder) {
            self.unsettled.insert(folder);
            folder = self.view.seen().get(folder).map_or(EntryId::ROOT, |seen| seen.place.folder);
        }
    }

    fn bytes_to_move(&self, head: &Head, id: EntryId) -> u64 {
        if self.view.is_touched(id) {
            return self.view.seen_file(id).map_or(0, |file| file.size);
        }
        let [wanted, held] =
            [head.file(id), self.view.base_file(id)].map(|file| Some(head.version(file?.version).content));
        // What is overwritten or deleted may first have to be read into history.
        if wanted == held { 0 } else { wanted.into_iter().chain(held).map(|content| content.size).max().unwrap_or(0) }
    }

    fn follow_rekey(&mut self, old: EntryId, new: EntryId) {
        if let Some(id) = self.busy.remove(&old) {
            self.busy.insert(new, id);
            self.queue.succeed(old);
            self.locks.values_mut().filter(|entry| **entry == old).for_each(|entry| *entry = new);
            self.intents.get_mut(&id).into_iter().for_each(|intent| intent.entry = new);
        }
        if self.view.seen_file(new).is_none() {
            let inside = |intent: &Intent| intent.target.as_ref().is_some_and(|target| target.place.folder == old);
            for id in self.intents.iter().filter(|(_, intent)| inside(intent)).map(|(id, _)| *id).collect::<Vec<_>>() {
                let target = self.intents.get_mut(&id).and_then(|intent| intent.target.as_mut());
                target.into_iter().for_each(|target| target.place.folder = new);
            }
        }
    }
}
