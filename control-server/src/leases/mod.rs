//! Leases: one holder's sole right to change a file for a while. Others' saves of it wait, and are never dropped.
//!
//! A lease belongs to an entry, so it follows moves. It is stored in the same commit as the head that it guards.

mod commands;
mod expiry;
mod markers;

use std::collections::BTreeMap;

use merge_engine::tree::{Conflict, ConflictKey, Tracked};
use protocol::{EntryId, ReplicaId, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use commands::{Lock, Unlocking};
pub(crate) use markers::{is_marker, is_marker_name};

use crate::engine::CommandError;
use crate::share::{Event, Share};

const LEASES_MAX: usize = 1000;
const AUTHOR_BYTES_MAX: usize = 48;

/// On whose behalf a command is given.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Actor {
    /// By its name.
    Replica(String),
    Person {
        id: String,
        name: String,
    },
    /// Whoever has the state folder. No lease binds them, and they can hold none.
    Operator,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Holder {
    Replica(ReplicaId),
    /// With all of this person's replicas.
    Person(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lease {
    holder: Holder,
    name: String,
    since: Timestamp,
    active_at: Timestamp,
    /// The marker's entry, which also names the lease.
    marker: EntryId,
    /// A running program renews it, so silence means that the program has died.
    is_attended: bool,
    /// It ends as soon as its holder's saves have joined the head.
    is_released: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Leases {
    pub all: Tracked<EntryId, Lease>,
    /// Nobody could renew a lease before this run began.
    started: Option<Timestamp>,
    /// Since when each lease that is over has waited for its holder's last saves.
    closing: BTreeMap<EntryId, Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct LeaseInfo {
    pub id: String,
    pub path: String,
    pub holder: String,
    /// The holder's person, in a team's share.
    pub person: Option<String>,
    /// RFC 3339, in UTC.
    pub since: String,
    /// When it ends unless it is renewed.
    pub until: String,
    /// It is over, and waits only for its holder's last saves.
    pub is_ending: bool,
    /// The replicas whose saves wait for it to end.
    pub waiting: Vec<String>,
    /// The BLAKE3 digest and the size of the file's newest version.
    pub digest: String,
    pub size: u64,
}

impl Leases {
    pub fn load(rows: Vec<(EntryId, Lease)>) -> Self {
        Self { all: rows.into_iter().collect(), ..Self::default() }
    }
}

impl LeaseInfo {
    pub fn refusal(&self) -> String {
        format!("{} is locked by {}, since {}", self.path, self.holder, self.since)
    }
}

/// An author's name goes into file names and conflict marks.
pub fn plain_name(name: &str) -> String {
    let plain = name.replace(|c: char| !c.is_alphanumeric() && !" -_.'".contains(c), "_");
    plain[..plain.floor_char_boundary(AUTHOR_BYTES_MAX)].trim().into()
}

impl Actor {
    pub fn name(&self) -> Option<&str> {
        match self {
            Actor::Replica(name) | Actor::Person { name, .. } => Some(name),
            Actor::Operator => None,
        }
    }

    /// The name under which their own versions are recorded.
    pub(crate) fn author(&self) -> String {
        self.name().map_or_else(|| crate::authors::SYSTEM.into(), plain_name)
    }
}

impl Share {
    /// The leased name of this file, which may have several names.
    pub(crate) fn lease_over(&self, id: EntryId) -> Option<EntryId> {
        let mut names = self.head.names_of(self.head.file(id)?.node);
        names.find(|name| self.leases.all.contains_key(name))
    }

    /// Whether saves in this replica are the holder's.
    fn covers(&self, lease: &Lease, index: usize) -> bool {
        let same_folder = self.replicas.iter().enumerate().filter(|(i, one)| one.twin_of.unwrap_or(*i) == index);
        same_folder.into_iter().any(|(_, one)| match &lease.holder {
            Holder::Replica(id) => one.id == *id,
            Holder::Person(id) => one.member.as_ref().is_some_and(|member| member.person.as_ref() == Some(id)),
        })
    }

    fn person_of(&self, lease: &Lease) -> Option<String> {
        match &lease.holder {
            Holder::Person(id) => Some(id.clone()),
            Holder::Replica(id) => self.replicas.iter().find(|one| one.id == *id)?.member.as_ref()?.person.clone(),
        }
    }

    fn is_held_by(&self, lease: &Lease, actor: &Actor) -> bool {
        match actor {
            Actor::Person { id, .. } => self.person_of(lease).as_ref() == Some(id),
            Actor::Replica(name) => self.replica_named(name).is_ok_and(|index| self.covers(lease, index)),
            Actor::Operator => false,
        }
    }

    /// Each leased name, and whether this replica holds the lease.
    pub(crate) fn leases_seen_from(&self, index: usize) -> BTreeMap<EntryId, bool> {
        self.leases.all.iter().map(|(id, lease)| (*id, self.covers(lease, index))).collect()
    }

    /// Refuses if another holds a lease on any of these files.
    pub(crate) fn check_unleased(
        &self,
        files: impl IntoIterator<Item = EntryId>,
        actor: &Actor,
    ) -> Result<(), CommandError> {
        let mut leased = files.into_iter().filter_map(|id| self.lease_over(id));
        let binds = |id: &EntryId| *actor != Actor::Operator && !self.is_held_by(&self.leases.all[id], actor);
        let refusal = leased.find(binds).and_then(|id| self.lease_info(id));
        refusal.map_or(Ok(()), |lease| Err(CommandError::Refused(lease.refusal())))
    }

    pub(crate) fn lease_info(&self, id: EntryId) -> Option<LeaseInfo> {
        let (lease, content) = (self.leases.all.get(&id)?, self.head.version(self.head.file(id)?.version).content);
        let waits =
            |one: &&crate::share::Replica| one.record.waiting.iter().any(|own| self.lease_over(*own) == Some(id));
        Some(LeaseInfo {
            id: lease.marker.to_string(),
            path: self.head.tree().path(id).to_string(),
            holder: lease.name.clone(),
            person: self.person_of(lease),
            since: lease.since.to_string(),
            until: self.lease_deadline(lease).to_string(),
            is_ending: lease.is_released || self.leases.closing.contains_key(&id),
            waiting: self.replicas.iter().filter(waits).map(|one| one.record.name.clone()).collect(),
            digest: content.digest.to_string(),
            size: content.size,
        })
    }

    pub(crate) fn lease_infos(&self) -> Vec<LeaseInfo> {
        let mut all: Vec<LeaseInfo> = self.leases.all.keys().filter_map(|id| self.lease_info(*id)).collect();
        all.sort_by(|a, b| a.path.cmp(&b.path));
        all
    }

    fn tell_of_lease(&mut self, id: EntryId, action: &'static str, note: String) {
        self.effects.events.push(Event::Lease { path: self.head.tree().path(id), action, note });
    }

    /// The file has no lease.
    fn grant(&mut self, id: EntryId, holder: Holder, name: String, now: Timestamp) -> Result<(), String> {
        if self.leases.all.len() >= LEASES_MAX {
            return Err(format!("a share has at most {LEASES_MAX} locks at a time"));
        }
        self.tell_of_lease(id, "lock", format!("by {name}"));
        let marker = EntryId(self.ids.draw());
        let lease = Lease { holder, name, since: now, active_at: now, marker, is_attended: false, is_released: false };
        self.leases.all.insert(id, lease);
        Ok(())
    }

    fn renew(&mut self, id: EntryId, now: Timestamp) {
        if let Some(lease) = self.leases.all.get_mut(&id) {
            (lease.active_at, lease.is_released) = (now, false);
        }
        self.leases.closing.remove(&id);
    }

    fn release(&mut self, id: EntryId) {
        if self.leases.all.get(&id).is_some_and(|lease| !lease.is_released) {
            self.leases.all.get_mut(&id).into_iter().for_each(|lease| lease.is_released = true);
        }
    }

    pub(crate) fn note_typing(&mut self, id: EntryId, now: Timestamp) {
        let is_live =
            |id: &EntryId| !self.leases.all[id].is_released && now < self.lease_deadline(&self.leases.all[id]);
        self.lease_over(id).filter(is_live).into_iter().for_each(|id| self.renew(id, now));
    }

    /// The holder's save keeps a lease alive, though it does not bring back one that is over.
    pub(crate) fn note_activity(&mut self, id: EntryId, replica: usize, now: Timestamp) {
        let is_live = |id: &EntryId| {
            let lease = &self.leases.all[id];
            self.covers(lease, replica) && !lease.is_released && now < self.lease_deadline(lease)
        };
        if let Some(id) = self.lease_over(id).filter(is_live) {
            self.renew(id, now);
        }
    }

    /// The caller publishes, which takes the marker away.
    fn end_lease(&mut self, id: EntryId, why: &str) {
        let Some(lease) = self.leases.all.remove(&id) else { return };
        self.leases.closing.remove(&id);
        self.head.set(lease.marker, None);
        if self.head.tree().has(id) {
            self.tell_of_lease(id, "unlock", format!("{}'s lock {why}", lease.name));
        }
        for index in 0..self.replicas.len() {
            let waiting = std::mem::take(&mut self.replicas[index].record.waiting).into_iter();
            let (still, freed): (Vec<_>, Vec<_>) = waiting.partition(|own| self.lease_over(*own).is_some());
            let replica = &mut self.replicas[index];
            replica.record.waiting.extend(still);
            replica.unsettled.extend(freed);
            replica.changes.due = true;
        }
    }

    pub(crate) fn waiting_saves(&self) -> Vec<ConflictKey> {
        let mut saves = Vec::new();
        for replica in &self.replicas {
            for &id in &replica.record.waiting {
                let base = replica.view.base_file(id).map(|file| file.version);
                let is_its = |key: &ConflictKey| {
                    let version = self.head.version(key.1);
                    version.parents.first() == base.as_ref() && version.author() == replica.record.name
                };
                let waited = self.head.conflicts_of(id).filter(|(_, conflict)| **conflict == Conflict::Waited);
                saves.extend(waited.map(|(key, _)| key).filter(is_its));
            }
        }
        saves
    }

    /// Puts saves that have to wait into history, so that a later save over one of them loses nothing.
    pub(crate) fn hold_back(&mut self, index: usize, saves: &[(EntryId, protocol::VersionId)], now: Timestamp) {
        for &(id, version) in saves {
            self.replicas[index].record.waiting.insert(id);
            self.keep_as_history(index, id, self.head.version(version).content, now);
            if !self.head.conflicts.contains_key(&(id, version)) {
                self.head.conflicts.insert((id, version), Conflict::Waited);
                let holder = self.lease_over(id).map(|id| self.leases.all[&id].name.clone()).unwrap_or_default();
                let note = format!("the save from {} waits for {holder}'s lock", self.replicas[index].record.name);
                self.tell_of_lease(id, "wait", note);
            }
        }
    }
}
