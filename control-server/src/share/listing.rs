//! When to list a replica, and what to believe of a listing that ran beside our own writes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use protocol::message::Work;
use protocol::{Action, EntryId, Fault, FaultKind, IgnoreRules, Listing, Obstacle, RelPath, Scope, Timestamp};

use super::replica::Connection;
use super::{Job, Replica, Share};
use crate::planner::observe::{Sighting, changed_links, observe, scope_for, strays};
use crate::settings::{Mode, Settings};

/// Long enough for the several events of one save to arrive together.
pub(super) const DEBOUNCE: Duration = Duration::from_millis(40);
/// How long something has to stay away to count as deleted, while watching. Editors remove a file and write it anew.
const DELETE_GRACE: Duration = Duration::from_millis(500);
/// Hints can be lost, so even a watched replica is listed whole this often.
const FULL_LISTING_INTERVAL: Duration = Duration::from_mins(10);
/// An agent's listing crosses the member's own network.
const AGENTS_FULL_LISTING_INTERVAL: Duration = Duration::from_mins(30);
/// Past this many hints, listing everything is cheaper.
const HINTS_MAX: usize = 10_000;
const OBSTACLES_STORED_MAX: usize = 1000;

#[derive(Debug)]
struct UnderWay {
    scope: Scope,
    /// The missing entries for which this is the second look.
    confirms: Vec<EntryId>,
    shielded: Vec<RelPath>,
    written_sizes: BTreeSet<u64>,
    /// We moved a folder meanwhile, so its paths cannot be trusted.
    spoiled: bool,
}

#[derive(Debug)]
pub(crate) struct Lister {
    /// It has been listed whole since it was last opened.
    pub listed: bool,
    hints: BTreeSet<RelPath>,
    hints_due: Option<Timestamp>,
    next_full: Option<Timestamp>,
    last_took: Duration,
    under_way: Option<UnderWay>,
    /// Paths to list when our step at a path has ended.
    deferred: BTreeMap<RelPath, Vec<RelPath>>,
    /// When the folders that could not be removed are next tried.
    lingering_until: Option<Timestamp>,
    pub obstacles: BTreeMap<(RelPath, Option<String>), Obstacle>,
}

fn obstacle_key(obstacle: &Obstacle) -> (RelPath, Option<String>) {
    (obstacle.path.clone(), obstacle.odd_name.clone())
}

impl Lister {
    pub fn new(obstacles: &[Obstacle]) -> Self {
        Self {
            listed: false,
            hints: BTreeSet::new(),
            hints_due: None,
            next_full: None,
            last_took: Duration::ZERO,
            under_way: None,
            deferred: BTreeMap::new(),
            lingering_until: None,
            obstacles: obstacles.iter().map(|obstacle| (obstacle_key(obstacle), obstacle.clone())).collect(),
        }
    }

    pub fn hint(&mut self, paths: impl IntoIterator<Item = RelPath>, due: Timestamp) {
        self.hints.extend(paths);
        if self.hints.len() > HINTS_MAX {
            self.hints = [RelPath::ROOT].into();
        }
        if !self.hints.is_empty() {
            self.hints_due = Some(self.hints_due.map_or(due, |old| old.min(due)));
        }
    }

    /// Nothing is believed until the whole replica has been listed again.
    pub fn start_over(&mut self, now: Timestamp) {
        self.listed = false;
        self.under_way.iter_mut().for_each(|listing| listing.spoiled = true);
        self.hint([RelPath::ROOT], now);
    }

    pub fn shield(&mut self, action: &Action) {
        if let Some(listing) = &mut self.under_way {
            listing.written_sizes.extend(if let Action::Write { content, .. } = action {
                Some(content.size)
            } else {
                None
            });
            listing.spoiled |= matches!(action, Action::MoveFolder { .. });
            listing.shielded.extend(action.paths().cloned());
        }
    }

    pub fn unshield(&mut self, path: &RelPath, now: Timestamp) {
        let deferred = self.deferred.remove(path).unwrap_or_default();
        self.hint(deferred, now + DEBOUNCE);
    }

    pub fn has_hints(&self) -> bool {
        self.hints_due.is_some() || self.under_way.is_some()
    }

    /// Whether a listing that is due or under way was asked to look at this path.
    pub fn awaits(&self, path: &RelPath) -> bool {
        self.hints.iter().any(|hint| path.is_within(hint))
            || self.under_way.as_ref().is_some_and(|listing| listing.scope.covers(path))
    }

    /// What is in the way at this path or above it.
    pub fn obstacle_over(&self, path: &RelPath) -> Option<&Obstacle> {
        if self.obstacles.is_empty() {
            return None;
        }
        let lineage = std::iter::successors(Some(path.clone()), |path| Some(path.split_last()?.0));
        lineage.into_iter().find_map(|path| self.obstacles.get(&(path, None)))
    }
}

fn delete_grace(settings: &Settings) -> Duration {
    if settings.watches() { DELETE_GRACE } else { Duration::ZERO }
}

impl Replica {
    fn second_look_due(&self, settings: &Settings) -> Option<Timestamp> {
        let unconfirmed = self.changes.missing.iter().filter(|(id, at)| !at.confirmed && !self.busy.contains_key(id));
        let since = unconfirmed.map(|(_, absence)| absence.since).min().filter(|_| settings.mode != Mode::Rehearse);
        since.map(|since| since + delete_grace(settings))
    }

    pub fn listing_due(&self, settings: &Settings) -> Option<Timestamp> {
        let moves_folder =
            || self.intents.values().any(|intent| matches!(intent.step.action, Action::MoveFolder { .. }));
        let awaits_settling = !self.lister.listed && (self.settling || self.settle_at.is_some());
        if self.lister.under_way.is_some() || awaits_settling {
            return None;
        }
        let due = [self.lister.hints_due, self.lister.next_full, self.second_look_due(settings)];
        due.into_iter().flatten().min().filter(|_| !moves_folder())
    }

    /// The topmost path that is missing above an entry, as the replica would spell it now.
    fn missing_path(&self, id: EntryId) -> RelPath {
        let top = self.view.base().lineage(id).find(|(_, entry)| self.view.seen().has(entry.place.folder));
        top.map_or(RelPath::ROOT, |(_, entry)| self.view.seen().path_of(&entry.place))
    }
}

impl Share {
    pub(super) fn start_listing(&mut self, index: usize, now: Timestamp) {
        let (settings, replica) = (&self.settings, &mut self.replicas[index]);
        if replica.connection != Connection::Open || replica.listing_due(settings).is_none_or(|due| due > now) {
            return;
        }
        let overdue = |since: Timestamp| since + delete_grace(settings) <= now;
        let unconfirmed = replica.changes.missing.iter().filter(|(_, at)| !at.confirmed && overdue(at.since));
        let confirms: Vec<EntryId> =
            unconfirmed.map(|(id, _)| *id).filter(|id| !replica.busy.contains_key(id)).collect();
        let second_looks: BTreeSet<RelPath> = confirms.iter().map(|id| replica.missing_path(*id)).collect();
        let full = replica.lister.next_full.take_if(|at| *at <= now).map(|_| RelPath::ROOT);
        replica.lister.hint(second_looks.into_iter().chain(full), now);
        replica.lister.hints_due = None;
        let scope = scope_for(&replica.view, std::mem::take(&mut replica.lister.hints));
        let (shielded, written_sizes) = Default::default();
        replica.lister.under_way =
            Some(UnderWay { scope: scope.clone(), confirms, shielded, written_sizes, spoiled: false });
        replica.intents.values().for_each(|intent| replica.lister.shield(&intent.step.action));
        let work = Work::List { replica: replica.id, scope };
        self.order_for(index, work, Job::List, now);
    }

    pub(super) fn finish_listing(
        &mut self,
        index: usize,
        outcome: Result<(Listing, String, Vec<RelPath>), Fault>,
        started: Timestamp,
        now: Timestamp,
    ) {
        let replica = &mut self.replicas[index];
        let Some(UnderWay { scope, confirms, shielded, written_sizes, spoiled }) = replica.lister.under_way.take()
        else {
            return;
        };
        let rules = outcome.and_then(|(listing, text, chosen)| {
            match text == replica.rules.text() && chosen == replica.record.chosen {
                true => Ok((listing, None)),
                false => IgnoreRules::new(&text)
                    .map(|rules| (listing, Some(rules.within(&chosen))))
                    .map_err(|cause| Fault::new(FaultKind::Misconfigured, cause)),
            }
        });
        let (listing, new_rules) = match rules {
            Ok(listed) if !spoiled => listed,
            other => {
                // After a folder move the old paths may lead nowhere.
                replica.lister.hint(if spoiled { vec![RelPath::ROOT] } else { scope.paths().to_vec() }, now);
                return other.err().into_iter().for_each(|fault| self.close(index, fault, now));
            }
        };
        if let Some(rules) = new_rules {
            (replica.record.ignore_rules, replica.record.chosen) = (rules.text().into(), rules.chosen());
            replica.rules = rules;
            replica.unsettle_all(&self.head);
            if !scope.is_everything() {
                replica.lister.hint([RelPath::ROOT], now);
            }
        }

        let obstacles = listing.obstacles.clone();
        let revision_follows_content = replica.capabilities().is_some_and(|can| can.revision_follows_content);
        let ours = Scope::from(shielded);
        let mut strays = strays(&replica.view, &listing, &ours, &written_sizes);
        if !scope.is_everything() || !ours.paths().is_empty() {
            let links = changed_links(&self.head, &replica.view, &listing);
            if links.iter().any(|(_, other)| !scope.covers(other)) {
                let others = links.into_iter().map(|(_, other)| other);
                return replica.lister.hint(scope.paths().iter().cloned().chain(others), now);
            }
            strays.extend(links.into_iter().filter(|(_, other)| ours.covers(other)).map(|(path, _)| path));
        }
        let shielded = Scope::from([ours.paths(), &strays].concat());
        let sighting =
            Sighting { scope: &scope, listing, rules: &replica.rules, shielded: &shielded, revision_follows_content };
        if let Err(further) = observe(&mut replica.view, sighting, &mut self.ids) {
            return replica.lister.hint(scope.paths().iter().cloned().chain(further), now);
        }
        for id in confirms {
            let path = replica.missing_path(id);
            if let Some(absence) = replica.changes.missing.get_mut(&id) {
                absence.confirmed = scope.covers(&path) && !shielded.covers(&path);
                absence.since = now;
            }
        }
        let overlaps = |path: &&RelPath| scope.covers(path) || scope.paths().iter().any(|top| top.is_within(path));
        let unsure = ours.paths().iter().filter(|path| !strays.is_empty() || overlaps(path));
        let (locked, mut ended): (Vec<RelPath>, Vec<RelPath>) =
            unsure.cloned().partition(|path| replica.locks.contains_key(path));
        match locked.first() {
            Some(first) => replica.lister.deferred.entry(first.clone()).or_default().extend(strays),
            None => ended.extend(strays),
        }
        locked.into_iter().for_each(|path| replica.lister.deferred.entry(path.clone()).or_default().push(path));
        replica.lister.hint(ended, now + DEBOUNCE);
        // What kept a folder from being removed may just have gone.
        for folder in
            scope.paths().iter().filter_map(|path| replica.view.seen().find(&path.split_last()?.0)).collect::<Vec<_>>()
        {
            replica.stop_lingering(folder);
        }
        replica.changes.due = true;
        replica.failures = 0;
        replica.record.trouble = None;
        self.note_obstacles(index, &scope, obstacles);
        self.retry_superseded(index, now);

        let (settings, replica) = (&self.settings, &mut self.replicas[index]);
        if scope.is_everything() {
            let announces = replica.capabilities().is_some_and(|can| can.announces_changes);
            // A slow listing is repeated less often, so that listing never takes most of the time. One alone may only
            // seem slow, because the machine slept or its clock jumped.
            let took = now.since(started).min(std::mem::replace(&mut replica.lister.last_took, now.since(started)));
            let usual = if replica.is_agent() { AGENTS_FULL_LISTING_INTERVAL } else { FULL_LISTING_INTERVAL };
            let interval = if announces { usual } else { settings.poll }.max(took * 5);
            replica.lister.next_full = settings.watches().then_some(now + interval);
            if replica.lister.lingering_until.is_none_or(|until| until <= now) {
                replica.lister.lingering_until = Some(now + FULL_LISTING_INTERVAL);
                replica.unsettled.append(&mut replica.record.lingering);
            }
            replica.lister.listed = true;
        }
    }

    fn note_obstacles(&mut self, index: usize, scope: &Scope, found: Vec<Obstacle>) {
        let replica = &mut self.replicas[index];
        let in_scope = |top: &RelPath| {
            let below = replica.lister.obstacles.range((top.clone(), None)..);
            below.take_while(|((path, _), _)| path.is_within(top)).map(|(key, _)| key.clone()).collect::<Vec<_>>()
        };
        let old: BTreeSet<_> = scope.paths().iter().flat_map(in_scope).collect();
        if old.is_empty() && found.is_empty() {
            return;
        }
        old.iter().for_each(|key| drop(replica.lister.obstacles.remove(key)));
        for obstacle in found {
            let key = obstacle_key(&obstacle);
            if obstacle.needs_person && !old.contains(&key) && !replica.lister.obstacles.contains_key(&key) {
                let (replica, problem) = (replica.record.name.clone(), (&obstacle).into());
                self.effects.events.push(super::Event::Trouble { replica, problem });
            }
            replica.lister.obstacles.insert(key, obstacle);
        }
        let all = || replica.lister.obstacles.values();
        let urgent_first = all().filter(|obstacle| obstacle.needs_person).chain(all().filter(|o| !o.needs_person));
        replica.record.obstacles = urgent_first.take(OBSTACLES_STORED_MAX).cloned().collect();
    }

    /// A file that failed and has since changed deserves another try soon, though not without end in a single pass.
    fn retry_superseded(&mut self, index: usize, now: Timestamp) {
        const FAILURES_IN_ONE_PASS_MAX: u32 = 12;
        let replica = &mut self.replicas[index];
        let touched = replica.view.take_touched();
        for &id in &touched {
            let failures = replica.queue.updates.get(&id).map_or(0, |update| update.failures);
            if failures > 0 && (self.settings.watches() || failures < FAILURES_IN_ONE_PASS_MAX) {
                let rest = Duration::from_millis(25) * 2u32.pow(failures.min(7));
                replica.queue.shorten_rest(id, now + rest);
            }
        }
        replica.unsaved.extend(&touched);
        replica.unsettled.extend(touched);
    }
}
