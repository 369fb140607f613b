//! Deleting files, each on condition of its `rev`.
//!
//! A file is first found at its path and then deleted by its id. By path alone, the delete could meet a folder that
//! has taken the file's place, for which Dropbox has no condition; by id alone, a file that has left the share.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use protocol::Fault;
use serde_json::{Value, json};

use super::entry::{Entry, key_of};
use super::lookup::{BULK_MIN, is_worth_listing};
use super::refusal::Refusal;
use super::{Dropbox, a_few_at_once, pause};
use crate::cloud::kit::{Done, Found, Mirror};

/// About ten minutes.
const POLLS_MAX: u32 = 240;

/// The arguments that delete the file, if it holds what was seen.
fn deletion(file: &Found, present: Option<&Entry>) -> Result<Value, Fault> {
    let entry = present.filter(|entry| entry.has_content_of(&file.node)).ok_or_else(Fault::lost_race)?;
    Ok(json!({"path": entry.id, "parent_rev": entry.rev}))
}

impl Dropbox {
    pub(super) async fn delete(&self, arguments: &Value) -> Result<(), Fault> {
        self.change::<Value>("files/delete_v2", arguments).await??;
        Ok(())
    }

    pub(super) async fn remove_files(&self, files: Vec<(usize, &Found)>, mirror: &Mutex<Mirror>) -> Vec<(usize, Done)> {
        let mut by_folder: BTreeMap<&str, Vec<(usize, &Found)>> = BTreeMap::new();
        for (index, file) in files {
            by_folder.entry(&file.folder.id).or_default().push((index, file));
        }
        let (mut results, mut indexes, mut deletions) = (Vec::new(), Vec::new(), Vec::new());
        let checks = by_folder.values().map(|files| self.prepare_deletions(files, mirror)).collect();
        for (index, prepared) in a_few_at_once(checks).await.into_iter().flatten() {
            match prepared {
                Ok(arguments) => {
                    indexes.push(index);
                    deletions.push(arguments);
                }
                Err(fault) => results.push((index, Err(fault))),
            }
        }
        let outcomes = self.delete_all(&deletions).await;
        results.extend(indexes.into_iter().zip(outcomes.into_iter().map(|outcome| outcome.map(|()| None))));
        results
    }

    /// The files are all in one folder.
    async fn prepare_deletions(
        &self,
        files: &[(usize, &Found)],
        mirror: &Mutex<Mirror>,
    ) -> Vec<(usize, Result<Value, Fault>)> {
        let mut prepared = Vec::new();
        if let Some((_, first)) =
            files.first().filter(|(_, file)| is_worth_listing(&file.folder.id, files.len(), mirror))
        {
            let entries = self.entries_in(&first.folder.path).await.map(Option::unwrap_or_default);
            let by_name = |entries: Vec<Entry>| entries.into_iter().map(|entry| (key_of(&entry.name), entry)).collect();
            let listed: Result<BTreeMap<String, Entry>, Fault> = entries.map(by_name);
            for (index, file) in files {
                let listed = listed.as_ref().map_err(Fault::clone);
                prepared.push((*index, listed.and_then(|listed| deletion(file, listed.get(&key_of(&file.node.name))))));
            }
        } else {
            for (index, file) in files {
                let present = self.metadata(&file.spot.path).await;
                prepared.push((*index, present.and_then(|present| deletion(file, present.as_ref()))));
            }
        }
        prepared
    }

    async fn delete_all(&self, deletions: &[Value]) -> Vec<Result<(), Fault>> {
        let mut batched = match deletions.len() >= BULK_MIN {
            true => match self.delete_batch(deletions).await {
                Ok(entries) => entries.into_iter(),
                Err(fault) => return vec![Err(fault); deletions.len()],
            },
            false => Vec::new().into_iter(),
        };
        let mut outcomes = Vec::new();
        for arguments in deletions {
            let entry = batched.next();
            outcomes.push(match entry.as_ref().map(|entry| (&entry[".tag"], Refusal::from_union(&entry["failure"]))) {
                Some((tag, _)) if tag == "success" => Ok(()),
                Some((_, refusal)) if !refusal.is_contention() => Err(refusal.into()),
                _ => self.delete(arguments).await,
            });
        }
        outcomes
    }

    /// A result for each deletion, or none if Dropbox turned the whole batch down.
    async fn delete_batch(&self, deletions: &[Value]) -> Result<Vec<Value>, Fault> {
        let request = self.rpc_request("files/delete_batch", &json!({"entries": deletions})).await?;
        let _turn = self.one_write.lock().await;
        let mut state: Value = self.send(&request).await??;
        let job = json!({"async_job_id": state["async_job_id"]});
        for polls in 0..POLLS_MAX {
            match state[".tag"].as_str() {
                Some("complete") => return Ok(state["entries"].as_array().cloned().unwrap_or_default()),
                Some("failed") => return Ok(Vec::new()),
                _ => pause(polls).await,
            }
            let polled = self.ask("files/delete_batch/check", &job).await.and_then(|polled| Ok(polled?));
            // The batch runs on, whatever kept us from hearing of it.
            state = polled.map_err(|fault| Fault::other(fault.message))?;
        }
        Err(Fault::other("Dropbox has not finished deleting"))
    }
}
