//! One open file: it puts everyone's edits in one order, and says who is to be told what.
//!
//! An edit that is already in the log goes first where two insert at one place. The browser does the same.

use std::collections::{BTreeMap, VecDeque};

use merge_engine::content::operation_between;
use merge_engine::operation::{Misfit, Operation};

use super::messages::{FromBrowser, State, ToBrowser};
use super::records::{Clients, Logged};
use crate::leases::Actor;

/// In UTF-16 code units.
pub const TEXT_UNITS_MAX: usize = 8 << 20;
const GUESTS_MAX: usize = 200;
const CLIENTS_MAX: usize = 1000;
const CLIENT_ID_BYTES_MAX: usize = 64;
/// The log in memory serves edits that are on their way, and short breaks.
const LOG_ROWS_MAX: usize = 2000;
const LOG_BYTES_MAX: usize = 32 << 20;

#[derive(Clone, Debug)]
pub struct Guest {
    pub by: Actor,
    pub may_edit: bool,
}

#[derive(PartialEq, Eq)]
enum Stage {
    New,
    AskedForBase,
    Ready,
}

struct Present {
    guest: Guest,
    stage: Stage,
    client: String,
    cursor: Option<[usize; 2]>,
    state: State,
}

/// Who is to get a message. With `None` for the message, the guest is to be disconnected.
pub type Letter = (Vec<u64>, Option<ToBrowser>);

pub struct Room {
    /// Revisions of one run are never taken for those of another.
    epoch: String,
    text: Vec<u16>,
    revision: u64,
    /// Each with the guest that sent it.
    log: VecDeque<(Logged, Option<u64>)>,
    log_bytes: usize,
    guests: BTreeMap<u64, Present>,
    clients: Clients,
    /// The edits that have yet to be taken for storing, each with its revision and its typist.
    typed: Vec<(u64, Logged, Actor)>,
    letters: Vec<Letter>,
}

impl Room {
    pub fn new(epoch: String, text: &str, revision: u64, clients: Clients) -> Self {
        let (log, guests, typed, letters) = Default::default();
        Self {
            epoch,
            text: text.encode_utf16().collect(),
            revision,
            log,
            log_bytes: 0,
            guests,
            clients,
            typed,
            letters,
        }
    }

    pub fn text(&self) -> String {
        String::from_utf16_lossy(&self.text)
    }

    /// What the next room of this file has to know.
    pub fn clients(&self) -> Clients {
        self.clients.clone()
    }

    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    pub(super) fn is_empty(&self) -> bool {
        self.guests.is_empty()
    }

    /// The caller stores the edits before it sends the letters.
    pub fn take_effects(&mut self) -> (Vec<(u64, Logged, Actor)>, Vec<Letter>) {
        (std::mem::take(&mut self.typed), std::mem::take(&mut self.letters))
    }

    /// The guest can edit nothing until [`Room::set_states`] says so.
    pub fn enter(&mut self, number: u64, guest: Guest) {
        let (client, cursor, state) = Default::default();
        self.guests.insert(number, Present { guest, stage: Stage::New, client, cursor, state });
        if self.guests.len() > GUESTS_MAX {
            self.refuse(number, &format!("at most {GUESTS_MAX} people can have one file open"));
        }
    }

    pub fn leave(&mut self, number: u64) {
        if self.guests.remove(&number).is_some() {
            self.letters.push((vec![number], None));
            self.tell_others(None, ToBrowser::Left { guest: number });
        }
    }

    pub fn set_states(&mut self, state_for: impl Fn(&Guest) -> State) {
        for (number, present) in &mut self.guests {
            let state = state_for(&present.guest);
            if std::mem::replace(&mut present.state, state) != present.state && present.stage == Stage::Ready {
                self.letters.push((vec![*number], Some(ToBrowser::State(present.state.clone()))));
            }
        }
    }

    pub(super) fn refuse_all(&mut self, reason: &str) {
        Vec::from_iter(self.guests.keys().copied()).into_iter().for_each(|number| self.refuse(number, reason));
    }

    fn refuse(&mut self, number: u64, reason: &str) {
        self.tell(number, ToBrowser::Refused { reason: reason.into() });
        self.leave(number);
    }

    fn tell(&mut self, number: u64, message: ToBrowser) {
        self.letters.push((vec![number], Some(message)));
    }

    fn tell_others(&mut self, sender: Option<u64>, message: ToBrowser) {
        let others = self.guests.iter().filter(|(number, one)| Some(**number) != sender && one.stage == Stage::Ready);
        self.letters.push((others.map(|(number, _)| *number).collect(), Some(message)));
    }

    /// `None` if the log does not reach back to that revision.
    fn since(&self, revision: u64) -> Option<impl Iterator<Item = &(Logged, Option<u64>)>> {
        let missed = usize::try_from(self.revision.checked_sub(revision)?).ok()?;
        Some(self.log.range(self.log.len().checked_sub(missed)?..))
    }

    pub fn hear(&mut self, number: u64, message: FromBrowser) {
        let Some(present) = self.guests.get(&number) else { return };
        match (&present.stage, message) {
            (Stage::New, FromBrowser::Hello { client, epoch, revision }) if client.len() <= CLIENT_ID_BYTES_MAX => {
                self.greet(number, &client, epoch.zip(revision));
            }
            (Stage::AskedForBase, FromBrowser::Base { text }) => {
                self.tell(number, ToBrowser::Edit { operation: operation_between(&text, &self.text()), guest: None });
                self.admit(number);
            }
            (Stage::Ready, FromBrowser::Edit { .. }) if !present.state.may_edit => self.tell(number, ToBrowser::Held),
            (Stage::Ready, FromBrowser::Edit { revision, number: edit, operation }) => {
                self.take_edit(number, revision, edit, operation);
            }
            (Stage::Ready, FromBrowser::Cursor { revision, anchor, head }) => {
                self.move_cursor(number, revision, [anchor, head]);
            }
            _ => self.refuse(number, "the page said something out of turn"),
        }
    }

    fn greet(&mut self, number: u64, client: &str, had: Option<(String, u64)>) {
        let Some(present) = self.guests.get_mut(&number) else { return };
        // Nobody can speak for another person's page.
        let person = if let Actor::Person { id, .. } = &present.guest.by { id.as_str() } else { "" };
        let client = format!("{person}/{client}");
        (present.client, present.stage) = (client.clone(), Stage::AskedForBase);
        // What is still on its way over the page's last connection will be sent again.
        let older = self.guests.iter().find(|(other, one)| **other != number && one.client == client);
        older.map(|(other, _)| *other).into_iter().for_each(|other| self.leave(other));
        let Some((epoch, revision)) = had else {
            self.tell(number, ToBrowser::Text { text: self.text() });
            return self.admit(number);
        };
        let replay = |(logged, guest): &(Logged, Option<u64>)| match &logged.origin {
            Some((origin, _)) if *origin == client => ToBrowser::Stored,
            _ => ToBrowser::Edit { operation: logged.operation.clone(), guest: *guest },
        };
        match self.since(revision).filter(|_| epoch == self.epoch).map(|missed| Vec::from_iter(missed.map(replay))) {
            Some(missed) => {
                missed.into_iter().for_each(|message| self.tell(number, message));
                self.admit(number);
            }
            None => self.tell(number, ToBrowser::Lost { stored: self.clients.get(&client).map_or(0, |last| last.0) }),
        }
    }

    fn admit(&mut self, number: u64) {
        let Some(present) = self.guests.get_mut(&number) else { return };
        present.stage = Stage::Ready;
        let state = ToBrowser::State(present.state.clone());
        self.tell(number, ToBrowser::Ready { epoch: self.epoch.clone(), revision: self.revision });
        self.tell(number, state);
        let cursors: Vec<ToBrowser> = self.guests.keys().filter_map(|other| self.cursor_of(*other)).collect();
        cursors.into_iter().for_each(|cursor| self.tell(number, cursor));
    }

    fn cursor_of(&self, guest: u64) -> Option<ToBrowser> {
        let present = self.guests.get(&guest)?;
        let ([anchor, head], name) = (present.cursor?, present.guest.by.name()?.into());
        Some(ToBrowser::Cursor { guest, name, anchor, head })
    }

    fn move_cursor(&mut self, number: u64, revision: u64, ends: [usize; 2]) {
        let moved = |end: usize| {
            let end = self.since(revision)?.fold(end.min(TEXT_UNITS_MAX), |end, (row, _)| row.operation.moved(end));
            Some(end.min(self.text.len()))
        };
        if let ([Some(anchor), Some(head)], Some(present)) = (ends.map(moved), self.guests.get_mut(&number)) {
            present.cursor = Some([anchor, head]);
            self.cursor_of(number).into_iter().for_each(|cursor| self.tell_others(Some(number), cursor));
        }
    }

    fn take_edit(&mut self, number: u64, revision: u64, edit: u64, operation: Operation) {
        let Present { client, guest, .. } = &self.guests[&number];
        let (origin, by) = (Some((client.clone(), edit)), guest.by.clone());
        let is_new = self.clients.get(client).is_none_or(|last| last.0 < edit);
        let transformed = self
            .since(revision)
            .filter(|_| is_new)
            .map(|missed| missed.fold(operation, |operation, (row, _)| operation.after(&row.operation, false)));
        // Connecting again puts it right.
        let Some(operation) = transformed else { return self.leave(number) };
        if operation.check(&self.text).is_ok_and(|len| len > TEXT_UNITS_MAX.max(self.text.len())) {
            return self
                .refuse(number, &format!("the editor holds at most {} million characters", TEXT_UNITS_MAX >> 20));
        }
        let logged = Logged { operation, origin };
        match self.append(logged.clone(), Some(number)) {
            Ok(()) => {
                self.typed.push((self.revision, logged, by));
                self.tell(number, ToBrowser::Stored);
            }
            Err(Misfit) => self.refuse(number, "the page sent an edit that does not fit the text"),
        }
    }

    /// A change that nobody here has typed.
    pub fn take_in(&mut self, operation: Operation) -> Result<(), Misfit> {
        self.append(Logged { operation, origin: None }, None)
    }

    pub(super) fn append(&mut self, logged: Logged, guest: Option<u64>) -> Result<(), Misfit> {
        logged.operation.apply(&mut self.text)?;
        self.revision += 1;
        for end in self.guests.values_mut().flat_map(|present| present.cursor.iter_mut().flatten()) {
            *end = logged.operation.moved(*end);
        }
        if let Some((client, edit)) = &logged.origin {
            self.clients.insert(client.clone(), (*edit, self.revision));
        }
        if self.clients.len() > CLIENTS_MAX {
            let oldest = self.clients.values().map(|last| last.1).min();
            self.clients.retain(|_, last| Some(last.1) != oldest);
        }
        self.tell_others(guest, ToBrowser::Edit { operation: logged.operation.clone(), guest });
        self.log_bytes += logged.operation.weight();
        self.log.push_back((logged, guest));
        while self.log.len() > LOG_ROWS_MAX || self.log_bytes > LOG_BYTES_MAX {
            self.log_bytes -= self.log.pop_front().map_or(0, |(oldest, _)| oldest.operation.weight());
        }
        Ok(())
    }
}
