//! Members' replicas: adding and ending them, and having the host run each share as the directory describes it.

use control_server::{AgentStatus, plain_name};
use protocol::{RelPath, ReplicaId, ShareId};

use crate::accounts::{S3, cloud_title};
use crate::host::{PlannedReplica, SharePlan};
use crate::portal::Portal;
use crate::refusal::{Answer, Refusal};
use crate::secrets::{Id, id_bytes, new_id};
use crate::teams::{Directory, Role, Seat};

const SEATS_PER_PERSON_MAX: usize = 5;

fn author_name(person: &str, cloud: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let plain = &plain_name(person);
    let numbered = (2..).map(|number| format!("{plain} {number}"));
    let mut names = [plain.into(), format!("{plain} on {}", cloud_title(cloud))].into_iter().chain(numbered);
    names.find(|name| !control_server::is_reserved_name(name) && !is_taken(name)).unwrap_or_default()
}

impl Directory {
    /// Refuses a folder that this person may not use for the share.
    pub fn check_seat(&self, share_id: &str, person: &str, account: &str, folder: &RelPath) -> Answer<()> {
        let share =
            self.shares.get(share_id).ok_or_else(|| Refusal::clash("this share is run from the command line"))?;
        self.role(person, &share.team).ok_or_else(|| Refusal::no_such("share"))?;
        let record = self.accounts.get(account).filter(|record| record.person == person);
        let record = record.ok_or_else(|| Refusal::no_such("account"))?;
        let is_bucket = record.cloud == S3;
        if folder.is_root() && !is_bucket {
            return Err(Refusal::invalid("that would share everything in your cloud; choose or make a folder"));
        }
        let own = share.seats.iter().filter(|seat| seat.person == person);
        Refusal::check_room(own.count(), SEATS_PER_PERSON_MAX, "folders of one person in a share")?;
        // Most clouds ignore letter case.
        let folded = |path: &RelPath| path.steps().map(|step| step.to_lowercase() + "/").collect::<String>();
        let overlaps =
            |other: &RelPath| folded(folder).starts_with(&folded(other)) || folded(other).starts_with(&folded(folder));
        // One bucket may be reached with several people's keys. Only AWS shows that two such folders are one.
        let is_same_store = |other: &Id| {
            let other = self.accounts.get(other);
            other.is_some_and(|other| is_bucket && other.cloud == S3 && other.label == record.label)
        };
        let is_twin =
            |id: &Id, seat: &Seat| id == share_id && seat.folder == *folder && record.label.ends_with(" at AWS");
        let is_in_the_way = |(id, seat): &(&Id, &Seat)| {
            overlaps(&seat.folder) && (seat.account == account || (is_same_store(&seat.account) && !is_twin(id, seat)))
        };
        let advice = "Choose a folder that is neither in it nor around it";
        match self.seats().find(is_in_the_way) {
            Some((id, seat)) if seat.person == person => Err(Refusal::clash(format!(
                "/{} is already synced with the share {}. {advice}",
                seat.folder, self.shares[id].name
            ))),
            Some(_) => Err(Refusal::clash(format!("someone else syncs a folder there. {advice}"))),
            None => Ok(()),
        }
    }

    fn add_seat(
        &mut self,
        share: &Id,
        person: &Id,
        account: Id,
        folder: RelPath,
        agents: &[AgentStatus],
    ) -> Answer<Id> {
        self.check_seat(share, person, &account, &folder)?;
        if self.accounts[&account].secret.is_none() {
            return Err(Refusal::clash(format!("we no longer have access to it{}", cloud_adapters::cloud::RECONNECT)));
        }
        let (record, cloud) = (&self.shares[share], &self.accounts[&account].cloud);
        let taken = || record.seats.iter().map(|seat| &seat.name).chain(agents.iter().map(|agent| &agent.name));
        let name = author_name(&self.name_of(person), cloud, |name| taken().any(|other| other == name));
        let (team, subject) = (record.team.clone(), format!("{}: {}", record.name, cloud_title(cloud)));
        let seat = Seat { replica: new_id(), name, person: person.clone(), account, folder, allow_unsafe: false };
        // An administrator needs no invitation.
        if let Some(team) = self.teams.get_mut(&team) {
            team.members.entry(person.clone()).or_insert(Role::Owner);
        }
        self.note(person, Some(&team), "connected a folder", &subject);
        self.shares.get_mut(share).into_iter().for_each(|share| share.seats.push(seat.clone()));
        Ok(seat.replica)
    }
}

impl Portal {
    fn plan(&self, id: &Id) -> Option<SharePlan> {
        let (share, team) = {
            let directory = self.registry.read();
            let share = directory.shares.get(id)?;
            (share.clone(), directory.teams.get(&share.team)?.clone())
        };
        let planned = |seat: Seat| {
            let cloud = self.registry.read().accounts.get(&seat.account)?.cloud.clone();
            Some(PlannedReplica {
                id: ReplicaId(id_bytes(&seat.replica)?),
                cloud,
                storage: self.storage(&seat.account).map_err(|refusal| refusal.message),
                receives_only: team.members.get(&seat.person).is_none_or(|role| *role == Role::Viewer),
                name: seat.name,
                person: seat.person,
                folder: seat.folder,
                allow_unsafe: seat.allow_unsafe,
            })
        };
        let replicas = share.seats.into_iter().filter_map(planned).collect();
        Some(SharePlan {
            id: ShareId(id_bytes(id)?),
            team: share.team,
            name: format!("{}/{}", team.name, share.name),
            replicas,
        })
    }

    /// Has these shares run as they are now described, or not at all if they have ended.
    pub(crate) async fn arrange(&self, mut shares: Vec<Id>) -> Answer<()> {
        let _in_order = self.arranging.lock().await;
        shares.sort();
        shares.dedup();
        for id in shares {
            self.revise_agents(&id).await?;
            match (self.plan(&id), id_bytes(&id)) {
                (Some(plan), _) => self.host.arrange(plan).await.map_err(Refusal::unavailable)?,
                (None, Some(id)) => self.host.end(ShareId(id)).await,
                (None, None) => {}
            }
        }
        self.stirred.notify_one();
        Ok(())
    }

    pub(crate) fn shares_using(&self, accounts: &[Id]) -> Vec<Id> {
        let directory = self.registry.read();
        directory.seats().filter(|(_, seat)| accounts.contains(&seat.account)).map(|(id, _)| id.clone()).collect()
    }

    /// Each of an account's replicas, as its share's engine and its name.
    pub(crate) async fn replicas_of(&self, account: &str) -> Vec<(std::sync::Arc<control_server::Engine>, String)> {
        let (hosted, directory) = (self.host.shares().await, self.registry.read());
        let running = |(share, seat): (&Id, &Seat)| {
            Some((hosted.iter().find(|hosted| hosted.id.to_string() == *share)?.engine.clone(), seat.name.clone()))
        };
        directory.seats().filter(|(_, seat)| seat.account == account).filter_map(running).collect()
    }

    pub(crate) async fn retry_replicas_of(&self, account: &str) {
        for (engine, name) in self.replicas_of(account).await {
            // A share that is starting again tries everything anyway.
            let _ = engine.retry(Some(&name)).await;
        }
    }

    pub(crate) async fn subscribe(&self, share: &Id, person: &Id, account: Id, folder: RelPath) -> Answer<Id> {
        self.registry.read().check_seat(share, person, &account, &folder)?;
        self.limits.count_restart(person)?;
        let _access = self.connections.lock(&account).await;
        self.check_is_below_top(&account, &folder).await?;
        let agents = self.hub()?.agents(ShareId(id_bytes(share).unwrap_or_default()));
        let replica =
            self.registry.change(|directory| directory.add_seat(share, person, account, folder, &agents)).await?;
        self.arrange(vec![share.clone()]).await.map(|()| replica)
    }

    pub(crate) async fn check_is_below_top(&self, account: &Id, folder: &RelPath) -> Answer<()> {
        let top = self.storage(account)?.top().await?;
        match top.is_root() || (folder.is_within(&top) && *folder != top) {
            true => Ok(()),
            false => Err(Refusal::invalid(format!("this cloud lets us work only in folders within /{top}"))),
        }
    }

    /// For seats that have just changed or ended. The sync stops before the tokens go.
    pub(crate) async fn follow_up(&self, seats: Vec<(Id, Seat)>) -> Answer<()> {
        self.arrange(seats.iter().map(|(share, _)| share.clone()).collect()).await?;
        for (_, seat) in seats {
            self.release(&seat.account).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::secrets::Vault;
    use crate::teams::{CloudAccount, Person};

    #[test]
    fn an_authors_name_is_unique_and_safe_in_marks_and_file_names() {
        assert_eq!(author_name("Ada [x]: a/b+c", "s3", |_| false), "Ada _x__ a_b_c");
        assert_eq!(author_name("Ada", "dropbox", |name| name == "Ada"), "Ada on Dropbox");
        assert_eq!(author_name("restore", "s3", |name| name.contains(" on ")), "restore 2");
    }

    #[test]
    fn folders_of_one_bucket_do_not_nest_under_different_keys() {
        let (mut directory, ada) = (Directory::default(), "ada".to_owned());
        for id in ["ada", "bo"].map(String::from) {
            directory.people.insert(id.clone(), Person { name: id.clone(), is_administrator: true });
            let (cloud, label, secret) = (S3.into(), "lab at store".into(), Some(Vault::new(b"").seal("", b"")));
            let account =
                CloudAccount { person: id.clone(), cloud, holder: id.clone(), label, secret, subscription: None };
            directory.accounts.insert(id, account);
        }
        let team = directory.create_team(&ada, "Lab").unwrap();
        let share = directory.create_share(&ada, &team, "Paper").unwrap();
        directory.add_seat(&share, &ada, ada.clone(), RelPath::new("paper").unwrap(), &[]).unwrap();
        let is_free = |folder| directory.check_seat(&share, "bo", "bo", &RelPath::new(folder).unwrap()).is_ok();
        assert_eq!(["", "paper", "paper/inner", "papers"].map(is_free), [false, false, false, true]);
    }
}
