//! Carries out a batch of jobs. Baidu acts on paths, so each is first checked to lead where the mirror says.

use std::collections::{BTreeMap, BTreeSet};

use futures::{FutureExt, StreamExt};
use protocol::{Fault, FaultKind, IntentId};

use super::api::move_request;
use super::entry::{Entry, folded, fs_id_of};
use super::swap::{Goal, superseded};
use super::{Baidu, HOLDING_NAME, learn_successor};
use crate::cloud::kit::{Delta, Done, Found, Job, Spot, Workshop, not_empty};

const JOBS_AT_ONCE: usize = 4;

/// The item that a job acts on, and the folder that it puts something in.
fn involved(job: &Job) -> (Option<&Found>, Option<&Spot>) {
    match job {
        Job::MakeFolder { into, .. } | Job::Create { into, .. } => (None, Some(into)),
        Job::Replace { file: item, .. } | Job::RemoveFile { file: item, .. } | Job::RemoveFolder { folder: item } => {
            (Some(item), None)
        }
        Job::MoveFile { file: item, into, .. } | Job::MoveFolder { folder: item, into, .. } => (Some(item), Some(into)),
    }
}

fn is_at(present: &BTreeMap<u64, Entry>, spot: &Spot) -> bool {
    fs_id_of(&spot.id).and_then(|id| present.get(&id)).is_some_and(|entry| entry.path == spot.path)
}

impl Baidu {
    pub(super) async fn perform_all(&self, jobs: Vec<(IntentId, Job)>, workshop: &dyn Workshop) -> Vec<Done> {
        let present = match self.survey(&jobs, workshop).await {
            Ok(present) => present,
            Err(fault) => return vec![Err(fault); jobs.len()],
        };
        let work: Vec<_> =
            jobs.iter().map(|(intent, job)| self.perform_one(*intent, job, &present, workshop).boxed()).collect();
        futures::stream::iter(work).buffered(JOBS_AT_ONCE).collect().await
    }

    /// The present state of all that the jobs involve. A root that has gone could otherwise be made anew by a write.
    async fn survey(&self, jobs: &[(IntentId, Job)], workshop: &dyn Workshop) -> Result<BTreeMap<u64, Entry>, Fault> {
        if self.findings.lock().is_none() {
            return Err(Fault::new(FaultKind::Misconfigured, "the replica has to be opened again, to be probed"));
        }
        let (root, holding) = {
            let mirror = workshop.mirror().lock();
            let holding = mirror.children(&mirror.root().id).find(|node| node.name == HOLDING_NAME);
            (mirror.root().clone(), holding.map(|node| mirror.root().child(node)))
        };
        let spots =
            jobs.iter().map(|(_, job)| involved(job)).flat_map(|(item, into)| [item.map(|item| &item.spot), into]);
        let spots = spots.chain([Some(&root), holding.as_ref()]).flatten();
        let ids = Vec::from_iter(spots.filter_map(|spot| fs_id_of(&spot.id)).collect::<BTreeSet<u64>>());
        let present: BTreeMap<_, _> =
            self.api.by_ids(&ids, false).await?.into_iter().map(|entry| (entry.fs_id, entry)).collect();
        if !is_at(&present, &root) {
            self.require_root(&root).await?;
        }
        if let Some(holding) = holding.filter(|holding| !is_at(&present, holding)) {
            workshop.learn(Delta::Gone(holding.id));
        }
        Ok(present)
    }

    /// This only spares a swap that is sure to be undone. Nothing that is thrown away is judged by it.
    async fn check(&self, job: &Job, present: &BTreeMap<u64, Entry>, workshop: &dyn Workshop) -> Result<(), Fault> {
        let (item, into) = involved(job);
        let is_as_seen = |item: &&Found| {
            let entry = fs_id_of(&item.spot.id).and_then(|id| present.get(&id));
            entry.is_some_and(|entry| entry.is_still(&item.node, &item.spot.path))
        };
        let root_id = workshop.mirror().lock().root().id.clone();
        let changed_item = item.filter(|item| !is_as_seen(item)).map(|item| &item.spot);
        let moved_folder = into.filter(|into| into.id != root_id && !is_at(present, into));
        match (changed_item, moved_folder) {
            (None, None) => Ok(()),
            (_, Some(folder)) => {
                // The listing that follows a lost race looks inside this folder, and would not notice.
                let now = self.find(folder, workshop.mirror()).await?;
                now.into_iter().for_each(|now| learn_successor(workshop, &folder.id, Some(now)));
                Err(Fault::lost_race())
            }
            (Some(_), None) => Err(Fault::lost_race()),
        }
    }

    async fn perform_one(
        &self,
        intent: IntentId,
        job: &Job,
        present: &BTreeMap<u64, Entry>,
        workshop: &dyn Workshop,
    ) -> Done {
        self.check(job, present, workshop).await?;
        let (item, content, goal) = match job {
            Job::MakeFolder { into, name } => {
                let made = self.api.make_folder(&format!("{}/{name}", into.path)).await?;
                return Ok(Some(self.node(&made, &into.id)));
            }
            Job::Create { into, name, upload } => {
                return self.swap(intent, (into, name), None, Goal::Write(upload), workshop).await;
            }
            Job::Replace { file, held, upload } => (file, Some(*held), Goal::Write(upload)),
            Job::RemoveFile { file, held } => (file, Some(*held), Goal::Remove),
            Job::RemoveFolder { folder } => match self.api.list(&folder.spot.path).await? {
                Some(inside) if !inside.is_empty() => return Err(not_empty()),
                _ => (folder, None, Goal::Remove),
            },
            Job::MoveFile { file: item, into, name } | Job::MoveFolder { folder: item, into, name } => {
                let to = format!("{}/{name}", into.path);
                if folded(&to) != folded(&item.spot.path) {
                    return self.move_directly(item, into, &to).await;
                }
                (item, None, Goal::Respell(into, name))
            }
        };
        self.swap(intent, (&item.folder, &item.node.name), Some((item, content)), goal, workshop).await
    }

    /// A move loses nothing, so it needs no note. If it took something other than was seen, that is moved back.
    async fn move_directly(&self, item: &Found, into: &Spot, to: &str) -> Done {
        let task = self.api.run_task(move_request(&item.spot.path, to, false)).await?;
        task.refusal.map_or(Ok(()), Err)?;
        let (api, unclear) = (self.api.patient(), |fault: Fault| Fault::other(fault.message));
        let arrived = match task.unclear {
            true => self.await_entry(&api, to).await,
            false => self.moved_entry(&api, &item.node, to).await,
        };
        match arrived.map_err(unclear)? {
            Some(entry) if self.resembles(&entry, &item.node) => Ok(Some(self.node(&entry, &into.id))),
            Some(_) => match api.run_task(move_request(to, &item.spot.path, false)).await.map_err(unclear)?.refusal {
                None => Err(Fault::lost_race()),
                Some(_) => Ok(Some(superseded(&item.node, &into.id, to))),
            },
            None if task.unclear => Err(Fault::other("Baidu Netdisk has not finished the move")),
            None => Ok(Some(superseded(&item.node, &into.id, to))),
        }
    }
}
