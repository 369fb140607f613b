//! Who is who: people, their accounts, teams and their shares. [`Directory`] decides and does no I/O; [`Registry`]
//! stores what it has decided. A method that refuses has changed nothing.

mod membership;
mod passes;
mod records;
mod registry;

use std::collections::BTreeMap;

use merge_engine::tree::Tracked;
pub use passes::SESSION_LIFE;
use protocol::Timestamp;
pub use records::*;
pub use registry::Registry;

use crate::refusal::{Answer, Refusal};
use crate::secrets::Id;

const NAME_CHARACTERS_MAX: usize = 80;
const AUDIT_ENTRIES_MAX: usize = 100_000;
const AUDIT_SUBJECT_BYTES_MAX: usize = 500;

#[derive(Default)]
pub struct Directory {
    pub people: Tracked<Id, Person>,
    pub accounts: Tracked<Id, CloudAccount>,
    pub teams: Tracked<Id, Team>,
    pub shares: Tracked<Id, TeamShare>,
    pub invitations: Tracked<Id, Invitation>,
    pub passes: Tracked<Id, Pass>,
    pub audit: Tracked<u64, AuditEntry>,
    setup: Tracked<(), Setup>,
    /// The time of the change that is being made.
    pub now: Timestamp,
}

/// The name of a person, a team, a share or a token, trimmed.
pub fn checked_name(typed: &str) -> Answer<String> {
    let name = typed.trim();
    match name.chars().count() {
        0 => Err(Refusal::invalid("a name is needed")),
        1..=NAME_CHARACTERS_MAX if !name.contains(char::is_control) => Ok(name.into()),
        _ => Err(Refusal::invalid(format!("a name is one line of at most {NAME_CHARACTERS_MAX} characters"))),
    }
}

/// As near as possible to a name that a cloud has given.
pub fn tidied_name(given: &str) -> String {
    let kept: String = given.chars().filter(|c| !c.is_control()).take(NAME_CHARACTERS_MAX).collect();
    checked_name(&kept).unwrap_or_else(|_| "Member".into())
}

impl Directory {
    pub fn setup(&self) -> Setup {
        self.setup.get(&()).cloned().unwrap_or_default()
    }

    pub fn change_setup(&mut self, change: impl FnOnce(&mut Setup)) {
        let mut setup = self.setup();
        change(&mut setup);
        self.setup.insert((), setup);
    }

    pub fn name_of(&self, person: &str) -> String {
        self.people.get(person).map(|person| person.name.clone()).unwrap_or_default()
    }

    pub fn administrator(&self) -> Option<&Id> {
        self.people.iter().find(|(_, person)| person.is_administrator).map(|(id, _)| id)
    }

    /// An administrator acts as an owner of every team.
    pub fn role(&self, person: &str, team: &str) -> Option<Role> {
        let (person_record, team) = (self.people.get(person)?, self.teams.get(team)?);
        if person_record.is_administrator { Some(Role::Owner) } else { team.members.get(person).copied() }
    }

    pub fn may_create_teams(&self, person: &str) -> bool {
        self.people.get(person).is_some_and(|person| person.is_administrator)
            || self.teams.values().any(|team| team.members.get(person) == Some(&Role::Owner))
    }

    /// Each seat, with the id of its share.
    pub fn seats(&self) -> impl Iterator<Item = (&Id, &Seat)> {
        self.shares.iter().flat_map(|(id, share)| share.seats.iter().map(move |seat| (id, seat)))
    }

    pub fn is_in_use(&self, account: &str) -> bool {
        self.seats().any(|(_, seat)| seat.account == account)
    }

    /// Adds a line to the audit log.
    pub fn note(&mut self, actor: &str, team: Option<&str>, action: &str, subject: &str) {
        let entry = AuditEntry {
            at: self.now,
            actor: actor.into(),
            actor_name: self.name_of(actor),
            team: team.map(String::from),
            action: action.into(),
            subject: subject[..subject.floor_char_boundary(AUDIT_SUBJECT_BYTES_MAX)].into(),
        };
        tracing::info!(actor, action, "audit");
        self.audit.insert(self.audit.keys().next_back().map_or(0, |last| last + 1), entry);
        if self.audit.len() > AUDIT_ENTRIES_MAX {
            self.trim_audit();
        }
    }

    /// The busiest team or person loses its oldest entries, so nobody can push out those of others.
    fn trim_audit(&mut self) {
        let mut pools: BTreeMap<&Id, Vec<u64>> = BTreeMap::new();
        for (number, entry) in self.audit.iter() {
            pools.entry(entry.team.as_ref().unwrap_or(&entry.actor)).or_default().push(*number);
        }
        let busiest = pools.into_values().max_by_key(Vec::len).unwrap_or_default();
        busiest.iter().take(busiest.len().div_ceil(50)).for_each(|number| drop(self.audit.remove(number)));
    }

    pub fn drop_expired(&mut self) {
        let now = self.now;
        self.passes.retain(|_, pass| pass.expires.is_none_or(|expires| expires > now));
        self.invitations.retain(|_, invitation| invitation.expires > now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_entries_pushes_out_only_its_own() {
        let mut directory = Directory::default();
        directory.note("ada", Some("lab"), "removed a member", "Eve");
        (0..AUDIT_ENTRIES_MAX + 10).for_each(|_| directory.note("eve", None, "changed their name", ""));
        assert!(directory.audit.len() <= AUDIT_ENTRIES_MAX && directory.audit[&0].actor == "ada");
    }
}
