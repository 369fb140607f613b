//! What the reports of finished work mean for a replica.

use std::time::Duration;

use protocol::message::{Fate, Outcome, Taken};
use protocol::{Action, EntryId, Fault, FaultKind, FileItem, IntentId, Item, Timestamp};

use super::replica::{Connection, Intent};
use super::{Event, Job, Share};
use crate::planner::deliver::{record, see_again};
use crate::settings::Mode;

/// How long displaced files are kept at hand after a write, in case a program still writes to one.
const TIDY_DELAY: Duration = Duration::from_secs(2);
/// A change that a cloud makes later than this after we gave up on it passes for the user's own.
const LATE_LANDING: Duration = Duration::from_secs(2);
const UNKNOWN_PATIENCE: Duration = Duration::from_secs(6);
const UNKNOWN_LOOKS_MIN: u32 = 4;
const FULL_REST: Duration = Duration::from_secs(30);

/// A result for each of `count` items, even if the whole order failed or the report is not of the kind ordered.
fn each<T: Clone>(outcome: Result<Option<Vec<Result<T, Fault>>>, Fault>, count: usize) -> Vec<Result<T, Fault>> {
    expected(outcome.map(|results| results.filter(|results| results.len() == count)))
        .unwrap_or_else(|fault| vec![Err(fault); count])
}

fn expected<T>(outcome: Result<Option<T>, Fault>) -> Result<T, Fault> {
    outcome?.ok_or_else(|| Fault::other("the proxy's report does not fit its order"))
}

/// The payload of the one kind of outcome that an order can have.
macro_rules! payload {
    ($outcome:expr, $pattern:pat => $value:expr) => {
        $outcome.map(|outcome| if let $pattern = outcome { Some($value) } else { None })
    };
}

impl Share {
    pub(super) fn finish(
        &mut self,
        index: usize,
        job: Job,
        outcome: Result<Outcome, Fault>,
        started: Timestamp,
        now: Timestamp,
    ) {
        if let Some(lane) = job.lane() {
            self.replicas[index].orders_out[lane as usize] -= 1;
        }
        match job {
            Job::Open => match expected(payload!(outcome, Outcome::Opened(root) => root)) {
                Ok(root) => self.opened(index, root, now),
                // Without a home, it is opened again as soon as it has one.
                Err(_) if self.replicas[index].home().is_none() => {}
                Err(fault) => {
                    self.replicas[index].connection = Connection::Closed { until: self.note_trouble(index, fault, now) }
                }
            },
            Job::List => {
                let listed = payload!(outcome, Outcome::Listed { listing, ignore_rules, chosen } => (listing, ignore_rules, chosen));
                self.finish_listing(index, expected(listed), started, now);
            }
            Job::Settle(intents) => {
                let fates = payload!(outcome, Outcome::Settled(fates) => fates);
                let fates = expected(fates.map(|fates| fates.filter(|fates| fates.len() == intents.len())));
                self.settled(index, intents, fates, started, now);
            }
            Job::TakeIn(lane, files) => {
                let results = each(payload!(outcome, Outcome::TakenIn(results) => results), files.len());
                let readings = files.into_iter().zip(results).map(|((id, file), taken)| (id, file, taken));
                self.deposit(index, lane, readings.collect(), now);
            }
            Job::Deposit(_, news) => {
                let kept = each(payload!(outcome, Outcome::Gathered(kept) => kept), news.len());
                self.deposited(index, news, kept, now);
            }
            Job::Stage(lane, home, steps) => self.staged(index, lane, home, steps, now),
            Job::Prune => self.replicas[index].lodging.is_pruning = false,
            Job::Deliver(_, intents) => {
                let results = each(payload!(outcome, Outcome::Delivered(results) => results), intents.len());
                for (intent, result) in intents.into_iter().zip(results) {
                    self.delivered(index, intent, result, now);
                }
            }
            Job::Ask(_, id, ask) => match expected(payload!(outcome, Outcome::Answered(answer) => answer)) {
                Ok(answer) => {
                    self.replicas[index].view.add_answer(id, ask, answer);
                    self.succeed(index, id);
                }
                Err(fault) => self.fail_update(index, id, fault, now),
            },
        }
    }

    /// Sending every waiting file only to have it refused would waste the link. Smaller ones, moves and deletes go on.
    fn note_full(&mut self, index: usize, size: u64, fault: Fault, now: Timestamp) {
        let replica = &mut self.replicas[index];
        let smaller = replica.record.full.as_ref().filter(|_| now < replica.full_until).map(|(old, _)| size.min(*old));
        let is_news = replica.record.full.replace((smaller.unwrap_or(size), fault)).is_none();
        replica.full_until = now + FULL_REST;
        if let Some(problem) = replica.full_problem().filter(|_| is_news) {
            self.effects.events.push(Event::Trouble { replica: replica.record.name.clone(), problem });
        }
    }

    fn succeed(&mut self, index: usize, id: EntryId) {
        let replica = &mut self.replicas[index];
        replica.queue.succeed(id);
        replica.unsettled.insert(id);
        if replica.is_current() {
            replica.record.trouble = None;
        }
    }

    pub(super) fn fail_update(&mut self, index: usize, id: EntryId, fault: Fault, now: Timestamp) {
        let (settings, replica) = (&self.settings, &mut self.replicas[index]);
        let was = replica.update_problem(&self.head, id);
        let kind = fault.kind;
        // A missing root is the replica's failure, and should not count against the file once the root is back.
        let pace =
            if matches!(kind, FaultKind::Unreachable) || !kind.stops_replica() { kind } else { FaultKind::LostRace };
        replica.queue.fail(id, fault.clone(), |failures| settings.retry_at(now, pace, failures));
        replica.unsettled.insert(id);
        if kind.stops_replica() {
            self.close(index, fault, now);
        } else if let Some(problem) =
            replica.update_problem(&self.head, id).filter(|problem| Some(problem) != was.as_ref())
        {
            self.effects.events.push(Event::Trouble { replica: replica.record.name.clone(), problem });
        }
    }

    pub(super) fn taken_in(
        &mut self,
        index: usize,
        id: EntryId,
        file: &FileItem,
        result: Result<Taken, Fault>,
        now: Timestamp,
    ) {
        if let Some(taken) = result.as_ref().ok().filter(|_| !self.replicas[index].is_viewer()) {
            self.check_copies(taken.content, None, now);
        }
        let replica = &mut self.replicas[index];
        let still_so = replica.view.seen_file(id) == Some(file) && replica.view.is_touched(id);
        match result {
            Ok(taken) if still_so => replica.view.set_taken(id, taken),
            Err(fault) if still_so => {
                if matches!(fault.kind, FaultKind::LostRace | FaultKind::Busy) {
                    replica.lister.hint([replica.view.seen().path(id)], now);
                }
                return self.fail_update(index, id, fault, now);
            }
            _ => {}
        }
        self.succeed(index, id);
    }

    fn delivered(&mut self, index: usize, intent: IntentId, result: Result<Option<Item>, Fault>, now: Timestamp) {
        let replica = &mut self.replicas[index];
        match result {
            // The replica has joined afresh meanwhile.
            _ if !replica.intents.contains_key(&intent) => {}
            Ok(item) => self.step_done(index, intent, item, now),
            Err(fault) if fault.kind.may_have_landed() => {
                replica.doubts.insert(intent, Some(fault.clone()));
                replica.settle_at = Some(now);
                if fault.kind.stops_replica() {
                    self.close(index, fault, now);
                }
            }
            Err(fault) => self.step_failed(index, intent, Some(fault), now),
        }
    }

    fn step_done(&mut self, index: usize, id: IntentId, item: Option<Item>, now: Timestamp) {
        let replica = &mut self.replicas[index];
        let fits = |wants_file: Option<bool>| wants_file == item.as_ref().map(|item| !item.is_folder());
        let wants_file = |intent: &Intent| {
            let moves_file = matches!(intent.step.action, Action::MoveFile { .. });
            intent.target.as_ref().map(|target| target.file.is_some() || moves_file)
        };
        if !replica.intents.get(&id).is_some_and(|intent| fits(wants_file(intent))) {
            return self.step_failed(index, id, Some(Fault::lost_race()), now);
        }

        let Some(intent) = replica.end_intent(id, now) else { return };
        let waited =
            replica.queue.updates.get(&intent.entry).map_or(Duration::ZERO, |update| now.since(update.arrived));
        if let Action::Write { content, .. } = &intent.step.action {
            replica.record.full.take_if(|(size, _)| content.size >= *size);
        }
        if matches!(intent.step.action, Action::MakeFolder { .. }) {
            // They were passed over if the folder has only now come out of an ignored place.
            replica.unsettled.extend(self.head.tree().children(intent.entry));
        }
        let doubted = intent.target.as_ref().and_then(|target| see_again(&mut replica.view, target.place.folder));
        replica.lister.hint(doubted.map(|folder| replica.view.seen().path(folder)), now);
        record(&mut replica.view, intent.entry, intent.target.zip(item), now);
        // The user may have moved things meanwhile, and a listing of that could not take this step into account.
        let (path, seen) = (intent.step.action.path(), replica.view.seen());
        let recorded_at = seen.has(intent.entry).then(|| seen.path(intent.entry)).filter(|recorded| recorded != path);
        if recorded_at.is_some() || replica.view.is_changed(intent.entry) {
            replica.lister.hint(recorded_at.into_iter().chain([path.clone()]), now);
        }
        if self.settings.mode != Mode::Rehearse {
            replica.settle_at.get_or_insert(now + TIDY_DELAY);
        }
        let (name, displaced) = (replica.record.name.clone(), intent.step.action.displaces().map(|held| held.content));
        self.effects.events.push(Event::Delivered { replica: name, action: intent.step.action, waited });
        if let Some(content) = displaced {
            self.check_copies(content, None, now);
        }
        self.succeed(index, intent.entry);
    }

    /// With no fault, the step was cut short by a restart, and is simply planned again.
    pub(super) fn step_failed(&mut self, index: usize, id: IntentId, fault: Option<Fault>, now: Timestamp) {
        let replica = &mut self.replicas[index];
        let Some(intent) = replica.end_intent(id, now) else { return };
        let action = intent.step.action;
        // A folder above it may have moved meanwhile.
        let seen_at = replica.view.seen().has(intent.entry).then(|| replica.view.seen().path(intent.entry));
        replica.lister.hint(action.paths().cloned().chain(seen_at), now);
        match (&fault, &action) {
            (Some(fault), Action::Write { content, .. }) if fault.kind == FaultKind::NotHeld => {
                self.note_not_held(intent.entry, *content, id, now);
            }
            (Some(fault), Action::Write { content, .. }) if fault.kind == FaultKind::Full => {
                self.note_full(index, content.size, fault.clone(), now);
            }
            _ => {}
        }
        let replica = &mut self.replicas[index];
        let failures = replica.queue.updates.get(&intent.entry).map_or(0, |update| update.failures);
        match fault {
            // Listings in between have shown nothing in it, so what it holds is ignored.
            Some(fault) if fault.kind == FaultKind::NotEmpty && failures >= 2 => {
                replica.record.lingering.insert(intent.entry);
            }
            Some(fault) => return self.fail_update(index, intent.entry, fault, now),
            None => {}
        }
        self.succeed(index, intent.entry);
    }

    /// Whether it is too early to conclude that a step was not made. If so, the replica is asked again in a moment.
    ///
    /// That conclusion loses nothing even when wrong, for what is there then passes for the user's own doing.
    fn looks_again(&mut self, index: usize, id: IntentId, fate: &Fate, looked_at: Timestamp, now: Timestamp) -> bool {
        let replica = &mut self.replicas[index];
        let patience = match fate {
            _ if self.settings.mode == Mode::Rehearse || !replica.intents.contains_key(&id) => return false,
            Fate::NotDone if replica.member.as_ref().is_some_and(|member| member.is_remote) => LATE_LANDING,
            Fate::Unknown => UNKNOWN_PATIENCE,
            _ => return false,
        };
        let (first, looks) = replica.looks.entry(id).or_insert((now, 0));
        *looks += 1;
        let is_early = looked_at < *first + patience || (*fate == Fate::Unknown && *looks < UNKNOWN_LOOKS_MIN);
        if is_early {
            replica.settle_at = Some(replica.settle_at.map_or(now + LATE_LANDING, |at| at.min(now + LATE_LANDING)));
        }
        is_early
    }

    fn settled(
        &mut self,
        index: usize,
        intents: Vec<IntentId>,
        fates: Result<Vec<Fate>, Fault>,
        started: Timestamp,
        now: Timestamp,
    ) {
        self.replicas[index].settling = false;
        let fates = match fates {
            Ok(fates) => fates,
            Err(fault) => {
                self.replicas[index].settle_at = Some(now);
                return self.close(index, fault, now);
            }
        };
        for (id, fate) in intents.into_iter().zip(fates) {
            match fate {
                Fate::Done(item) => self.step_done(index, id, item, now),
                Fate::DoneAndEdited(mut item) => {
                    // No listing shows a blank revision, so the next one finds the edit.
                    if let Item::File(file) = &mut item {
                        file.revision = Default::default();
                    }
                    let replica = &mut self.replicas[index];
                    let action = replica.intents.get(&id).map(|intent| &intent.step.action);
                    // Another file may have taken the link's place, and that is no edit of the file's other names.
                    if let Some(Action::Link { source, .. }) = action
                        && let Some(linked) =
                            replica.view.seen().find(source).and_then(|id| replica.view.base().get(id))
                    {
                        item = linked.value.item.clone();
                    }
                    replica.lister.hint(action.map(|action| action.path().clone()), now);
                    self.step_done(index, id, Some(item), now);
                }
                _ if self.looks_again(index, id, &fate, started, now) => {}
                Fate::NotDone | Fate::Unknown => {
                    let fault = self.replicas[index].doubts.get(&id).cloned().flatten();
                    // The replica answers again, so what remains of an outage is this one file's failure.
                    self.step_failed(index, id, fault.map(|fault| Fault::other(fault.message)), now);
                }
            }
        }
        let replica = &mut self.replicas[index];
        if !replica.lister.listed && replica.doubts.is_empty() {
            replica.settle_at = None;
        }
    }
}
