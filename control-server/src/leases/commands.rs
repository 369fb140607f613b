//! Taking, renewing and ending a lease by command.

use std::time::Duration;

use protocol::{EntryId, RelPath, Timestamp};
use serde::{Deserialize, Serialize};

use super::{Actor, Holder, LeaseInfo};
use crate::engine::{CommandError, Engine};
use crate::share::Share;

/// How long a command waits for a lease that is over to end.
const ENDING_PATIENCE: Duration = Duration::from_secs(20);
const ENDING_LOOK: Duration = Duration::from_millis(10);
const RENEWALS_PER_GRACE: u32 = 3;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    /// If not, the lease is another's.
    pub is_granted: bool,
    /// The asker did not hold it before.
    pub is_new: bool,
    pub lease: LeaseInfo,
    /// How often to renew it.
    pub renew_every: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Unlocking {
    /// The lease with this id, wherever its file has moved.
    Own(String),
    At(RelPath),
    /// Whoever holds it, and without waiting for their saves.
    Break(RelPath),
}

impl Share {
    fn file_to_lease(&self, path: &RelPath) -> Result<EntryId, CommandError> {
        match self.head.tree().find(path).filter(|id| !self.is_marker_entry(*id)) {
            Some(id) if self.head.file(id).is_some() => Ok(id),
            Some(_) => Err(CommandError::Refused(format!("/{path} is a folder, and only a file can be locked"))),
            None => Err(CommandError::Unknown(format!("the share has no file {path}"))),
        }
    }

    fn lease_called(&self, name: &str) -> Option<EntryId> {
        self.leases.all.iter().find(|(_, lease)| lease.marker.to_string() == name).map(|(id, _)| *id)
    }

    fn holder_for(&self, actor: &Actor) -> Result<Holder, CommandError> {
        let refused = |why: String| Err(CommandError::Refused(why));
        match actor {
            Actor::Person { id, .. } => Ok(Holder::Person(id.clone())),
            Actor::Replica(name) => match &self.replicas[self.replica_named(name)?] {
                replica if replica.is_viewer() => refused(format!("{name} only receives, so it cannot lock a file")),
                replica => Ok(Holder::Replica(replica.id)),
            },
            Actor::Operator => {
                refused("name the file within one of the folders, or say whose lock it is with --as".into())
            }
        }
    }

    fn answer_lock(&self, id: EntryId, is_granted: bool, is_new: bool) -> Result<Lock, CommandError> {
        let lease = self.lease_info(id).ok_or_else(|| CommandError::Unknown("the lock has ended".into()))?;
        let renew_every = self.settings.lease_grace.min(self.settings.lease_idle) / RENEWALS_PER_GRACE;
        Ok(Lock { is_granted, is_new, lease, renew_every })
    }

    fn lock(&mut self, path: &RelPath, actor: &Actor, is_attended: bool, now: Timestamp) -> Result<Lock, CommandError> {
        let (id, holder) = (self.file_to_lease(path)?, self.holder_for(actor)?);
        self.end_leases_that_are_over(now);
        if let Some(id) = self.lease_over(id) {
            let lease = &self.leases.all[&id];
            // Two editors of one holder would each take the lease for their own.
            let is_granted = self.is_held_by(lease, actor) && !(is_attended && lease.is_attended);
            if is_granted {
                self.renew(id, now);
            }
            return self.answer_lock(id, is_granted, false);
        }
        self.grant(id, holder, actor.name().unwrap_or_default().into(), now).map_err(CommandError::Refused)?;
        self.leases.all.get_mut(&id).into_iter().for_each(|lease| lease.is_attended = is_attended);
        self.publish("", None, now);
        self.answer_lock(id, true, true)
    }

    fn unlock(&mut self, which: &Unlocking, actor: &Actor, now: Timestamp) -> Result<Option<Lock>, CommandError> {
        let id = match which {
            Unlocking::Own(name) => self.lease_called(name),
            Unlocking::At(path) | Unlocking::Break(path) => self.lease_over(self.file_to_lease(path)?),
        };
        let Some(id) = id else { return Ok(None) };
        let is_broken = matches!(which, Unlocking::Break(_));
        let answer = self.answer_lock(id, is_broken || self.is_held_by(&self.leases.all[&id], actor), false)?;
        if is_broken {
            self.end_lease(id, &format!("was broken by {}", actor.name().unwrap_or("the operator")));
            self.publish("", None, now);
        } else if answer.is_granted {
            self.release(id);
        }
        Ok(Some(answer))
    }
}

impl Engine {
    /// Whether it has ended.
    async fn await_ending(&self, lease: &str) -> bool {
        let ending = async {
            while self
                .look(|share, _| share.lease_called(lease).and_then(|id| share.lease_info(id)))
                .await
                .is_some_and(|lease| lease.is_ending)
            {
                tokio::time::sleep(ENDING_LOOK).await;
            }
        };
        tokio::time::timeout(ENDING_PATIENCE, ending).await.is_ok()
    }

    /// An attended lease has to be renewed, or it ends within the grace. Asking again renews a lease that one holds.
    pub async fn lock(&self, path: &RelPath, actor: &Actor, is_attended: bool) -> Result<Lock, CommandError> {
        let ask = || self.transact(|share, now| share.lock(path, actor, is_attended, now));
        match ask().await?? {
            refused if !refused.is_granted && refused.lease.is_ending && self.await_ending(&refused.lease.id).await => {
                ask().await?
            }
            answer => Ok(answer),
        }
    }

    /// Never grants a lease afresh, so whoever has lost one finds out.
    pub async fn renew(&self, lease: &str, actor: &Actor) -> Result<Option<Lock>, CommandError> {
        let renewed = self.transact(|share, now| {
            share.end_leases_that_are_over(now);
            let is_own = |id: &EntryId| {
                let lease = &share.leases.all[id];
                share.is_held_by(lease, actor) && !lease.is_released
            };
            let id = share.lease_called(lease).filter(is_own)?;
            share.renew(id, now);
            share.answer_lock(id, true, false).ok()
        });
        Ok(renewed.await?)
    }

    /// Waits a while for the holder's last saves. `None` if there is no such lease. The lease is given as ending if it
    /// still waits.
    pub async fn unlock(&self, which: &Unlocking, actor: &Actor) -> Result<Option<Lock>, CommandError> {
        let mut answer = self.transact(|share, now| share.unlock(which, actor, now)).await??;
        if let Some(released) = answer.as_mut().filter(|answer| answer.is_granted) {
            released.lease.is_ending = !self.await_ending(&released.lease.id).await;
        }
        Ok(answer)
    }

    pub async fn leases(&self) -> Vec<LeaseInfo> {
        self.look(|share, _| share.lease_infos()).await
    }
}
