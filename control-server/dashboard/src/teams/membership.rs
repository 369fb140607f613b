//! Teams, their shares, and coming and going.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::http::StatusCode;
use protocol::Timestamp;

use super::{Directory, Invitation, Role, Seat, Team, TeamShare, checked_name};
use crate::refusal::{Answer, Refusal};
use crate::secrets::{Id, digest, new_id, new_secret};

const TEAMS_OWNED_MAX: usize = 1000;
const MEMBERS_MAX: usize = 1000;
const SHARES_MAX: usize = 200;
const INVITATIONS_MAX: usize = 200;

impl Directory {
    fn team_mut(&mut self, team: &Id) -> Answer<&mut Team> {
        self.teams.get_mut(team).ok_or_else(|| Refusal::no_such("team"))
    }

    /// Asked again within the change itself, since the role may have ended while the request waited for its turn.
    fn check_is_owner(&self, actor: &str, team: &str) -> Answer<()> {
        let refusal = || Refusal::forbidden("only an owner of the team can do that");
        (self.role(actor, team) == Some(Role::Owner)).then_some(()).ok_or_else(refusal)
    }

    pub fn create_team(&mut self, actor: &Id, name: &str) -> Answer<Id> {
        let (id, name) = (new_id(), checked_name(name)?);
        let owned = self.teams.values().filter(|team| team.members.get(actor) == Some(&Role::Owner));
        Refusal::check_room(owned.count(), TEAMS_OWNED_MAX, "teams with one owner")?;
        self.note(actor, Some(&id), "created the team", &name);
        let members = BTreeMap::from([(actor.clone(), Role::Owner)]);
        self.teams.insert(id.clone(), Team { name, members, removed: BTreeMap::new(), webhook: None });
        Ok(id)
    }

    pub fn rename_team(&mut self, actor: &str, team: &Id, name: &str) -> Answer<()> {
        self.team_mut(team)?.name = checked_name(name)?;
        self.note(actor, Some(team), "renamed the team", name);
        Ok(())
    }

    pub fn delete_team(&mut self, actor: &str, team: &Id) -> Answer<()> {
        if self.shares_of(team).next().is_some() {
            return Err(Refusal::clash("the team still has shares; end those first"));
        }
        let name = self.teams.remove(team).ok_or_else(|| Refusal::no_such("team"))?.name;
        self.invitations.retain(|_, invitation| invitation.team != *team);
        self.note(actor, Some(team), "deleted the team", &name);
        Ok(())
    }

    pub fn shares_of(&self, team: &str) -> impl Iterator<Item = (&Id, &TeamShare)> {
        self.shares.iter().filter(move |(_, share)| share.team == team)
    }

    pub fn create_share(&mut self, actor: &str, team: &Id, name: &str) -> Answer<Id> {
        let (id, name) = (new_id(), checked_name(name)?);
        self.teams.get(team).ok_or_else(|| Refusal::no_such("team"))?;
        Refusal::check_room(self.shares_of(team).count(), SHARES_MAX, "shares in a team")?;
        if self.shares_of(team).any(|(_, share)| share.name.to_lowercase() == name.to_lowercase()) {
            return Err(Refusal::clash(format!("the team already has a share called {name}")));
        }
        self.note(actor, Some(team), "created a share", &name);
        self.shares.insert(id.clone(), TeamShare { team: team.clone(), name, seats: Vec::new() });
        Ok(id)
    }

    /// Returns the invitation's secret.
    pub fn invite(
        &mut self,
        actor: &Id,
        (team, share): (&Id, Option<Id>),
        role: Role,
        life: Duration,
        uses: u32,
    ) -> Answer<String> {
        self.check_is_owner(actor, team)?;
        if share.as_ref().is_some_and(|share| self.shares_of(team).all(|(id, _)| id != share)) {
            return Err(Refusal::no_such("share"));
        }
        self.drop_expired();
        let open = self.invitations.values().filter(|invitation| invitation.team == *team);
        Refusal::check_room(open.count(), INVITATIONS_MAX, "open invitations to a team")?;
        let (secret, created, expires) = (new_secret(), self.now, self.now + life);
        let invitation = Invitation {
            team: team.clone(),
            share,
            role,
            inviter: actor.clone(),
            created,
            expires,
            uses_left: uses,
            accepted_by: Vec::new(),
        };
        self.invitations.insert(digest(&secret), invitation);
        self.note(actor, Some(team), "made an invitation", &format!("as {}", role.word()));
        Ok(secret)
    }

    pub fn withdraw(&mut self, actor: &str, team: &str, id: &Id) -> Answer<()> {
        let invitation = self.invitations.get(id).filter(|invitation| invitation.team == team);
        let role = invitation.ok_or_else(|| Refusal::no_such("invitation"))?.role;
        self.invitations.remove(id);
        self.note(actor, Some(team), "withdrew an invitation", &format!("as {}", role.word()));
        Ok(())
    }

    /// The invitation, if this person, or a newcomer, can accept it.
    pub fn open_invitation(&self, id: &str, person: Option<&str>, now: Timestamp) -> Answer<&Invitation> {
        let spent = || {
            let message = "this invitation has expired, been used or been withdrawn. Ask whoever sent it for another";
            Refusal::new(StatusCode::NOT_FOUND, message)
        };
        let invitation = self.invitations.get(id).filter(|invitation| invitation.expires > now).ok_or_else(spent)?;
        let team = self.teams.get(&invitation.team).ok_or_else(spent)?;
        if person.and_then(|person| team.removed.get(person)).is_some_and(|removed| *removed >= invitation.created) {
            return Err(spent());
        }
        Refusal::check_room(team.members.len(), MEMBERS_MAX, "members in a team")?;
        Ok(invitation)
    }

    /// Someone who is a member already keeps their role, and does not use the invitation up.
    pub fn accept(&mut self, id: &Id, person: &Id) -> Answer<Invitation> {
        let invitation = self.open_invitation(id, Some(person), self.now)?.clone();
        let team = self.team_mut(&invitation.team)?;
        if !team.members.contains_key(person) {
            team.members.insert(person.clone(), invitation.role);
            match invitation.uses_left {
                0 | 1 => self.invitations.remove(id),
                left => {
                    let accepted_by = [&invitation.accepted_by[..], std::slice::from_ref(person)].concat();
                    self.invitations
                        .insert(id.clone(), Invitation { uses_left: left - 1, accepted_by, ..invitation.clone() })
                }
            };
            self.note(person, Some(&invitation.team), "joined the team", &format!("as {}", invitation.role.word()));
        }
        Ok(invitation)
    }

    /// With no role, the member goes. Returns the seats that this changes or ends, each with its share.
    pub fn set_role(&mut self, actor: &Id, team: &Id, person: &Id, role: Option<Role>) -> Answer<Vec<(Id, Seat)>> {
        if role.is_some() || actor != person {
            self.check_is_owner(actor, team)?;
        }
        let (now, name, record) = (self.now, self.name_of(person), self.team_mut(team)?);
        let old = record.members.get(person).copied().ok_or_else(|| Refusal::no_such("member"))?;
        if role == Some(old) {
            return Ok(Vec::new());
        }
        let steps_down = old == Role::Owner && role != Some(Role::Owner);
        if steps_down && record.members.values().filter(|role| **role == Role::Owner).count() == 1 {
            return Err(Refusal::clash("a team needs an owner; make someone else an owner first"));
        }
        let (action, subject) = match role {
            Some(role) => {
                record.members.insert(person.clone(), role);
                ("changed a role", format!("{name} is now {}", role.word()))
            }
            None => {
                record.members.remove(person);
                record.removed.extend((actor != person).then(|| (person.clone(), now)));
                (if actor == person { "left the team" } else { "removed a member" }, name)
            }
        };
        self.note(actor, Some(team), action, &subject);
        // Whoever loses a role must not keep a way back to it, under another account either.
        let is_demoted = actor != person && role < Some(old);
        let is_way_back = |made: &Invitation| {
            (steps_down && made.inviter == *person) || (is_demoted && made.accepted_by.contains(person))
        };
        self.invitations.retain(|_, made| !(made.team == *team && is_way_back(made)));
        let seats = self.shares_of(team).flat_map(|(id, share)| share.seats.iter().map(move |seat| (id, seat)));
        let seats = seats.filter(|(_, seat)| seat.person == *person);
        let seats: Vec<(Id, Seat)> = seats.map(|(id, seat)| (id.clone(), seat.clone())).collect();
        for (share, _) in seats.iter().filter(|_| role.is_none()) {
            self.shares.get_mut(share).into_iter().for_each(|share| share.seats.retain(|seat| seat.person != *person));
        }
        Ok(seats)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::teams::Person;

    const HOUR: Duration = Duration::from_hours(1);

    fn team_of_one() -> (Directory, [Id; 3], Id) {
        let (mut directory, people) = (Directory::default(), ["ada", "bo", "cy"].map(String::from));
        for id in &people {
            directory.people.insert(id.clone(), Person { name: id.clone(), is_administrator: false });
        }
        let team = directory.create_team(&people[0], "Lab").unwrap();
        (directory, people, team)
    }

    #[test]
    fn an_invitation_ends_with_its_time_or_its_uses() {
        let (mut directory, [ada, bo, cy], team) = team_of_one();
        let [once, late] = [1, 9].map(|uses| directory.invite(&ada, (&team, None), Role::Editor, HOUR, uses).unwrap());
        directory.accept(&digest(&once), &ada).unwrap();
        directory.accept(&digest(&once), &bo).unwrap();
        assert!(directory.accept(&digest(&once), &cy).is_err());
        directory.now = directory.now + HOUR;
        assert!(directory.accept(&digest(&late), &cy).is_err());
        assert_eq!([ada, bo, cy].map(|id| directory.role(&id, &team)), [Some(Role::Owner), Some(Role::Editor), None]);
    }

    #[test]
    fn someone_who_was_removed_needs_a_new_invitation_from_a_present_owner() {
        let (mut directory, [ada, bo, cy], team) = team_of_one();
        let old = digest(&directory.invite(&ada, (&team, None), Role::Owner, HOUR, 9).unwrap());
        directory.accept(&old, &bo).unwrap();
        let unused = digest(&directory.invite(&ada, (&team, None), Role::Owner, HOUR, 9).unwrap());
        let own = digest(&directory.invite(&bo, (&team, None), Role::Owner, HOUR, 9).unwrap());
        directory.set_role(&ada, &team, &bo, None).unwrap();
        assert!(
            [(&old, &cy), (&own, &cy), (&unused, &bo)].iter().all(|(link, who)| directory.accept(link, who).is_err())
        );
        assert!(directory.invite(&bo, (&team, None), Role::Owner, HOUR, 1).is_err());
        assert!(directory.set_role(&ada, &team, &ada, None).is_err(), "the last owner stays");

        directory.now = directory.now + Duration::from_secs(1);
        let new = digest(&directory.invite(&ada, (&team, None), Role::Viewer, HOUR, 1).unwrap());
        assert_eq!(directory.accept(&new, &bo).unwrap().role, Role::Viewer);
    }
}
