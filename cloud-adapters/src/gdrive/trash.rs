//! Removing: to the trash, and out again if what went there is not what was seen. No one's file is deleted for good.

use std::sync::atomic::Ordering;
use std::time::Duration;

use protocol::{DEPTH_MAX, Fault, FaultKind, IntentId};
use serde_json::json;

use super::Drive;
use super::api::{Api, parse};
use super::file::{File, is_unchanged};
use super::journal::{Dated, Found, Step, key_for};
use crate::cloud::kit::{Delta, Node, Workshop, halfway, not_empty};

pub(super) const REMOVED_PREFIX: &str = "removed-";
/// As long as the trash keeps it.
pub(super) const REMOVED_FOLDER_WATCH: Duration = Duration::from_hours(30 * 24);
const TRASHED_REMEMBERED_MAX: usize = 50_000;

impl Api {
    pub async fn set_trashed(&self, id: &str, trashed: bool) -> Result<File, Fault> {
        let request = Self::patch(id, &json!({"trashed": trashed})).repeatable();
        parse(&self.send(&if trashed { request } else { request.patient() }).await?)
    }
}

impl Drive {
    pub(super) async fn remove(&self, intent: IntentId, seen: &Node, workshop: &dyn Workshop) -> Result<(), Fault> {
        Self::require_unchanged(seen, self.api.live_node(&seen.id).await?, workshop)?;
        if self.holds_something(seen).await? {
            return Err(not_empty());
        }
        let entry = self.begin(intent, &Step::Trash { seen: seen.clone() }).await?;
        let outcome = match self.api.set_trashed(&seen.id, true).await {
            Ok(trashed) => self.inspect_trashed(seen, &trashed, workshop).await.map_err(halfway).flatten(),
            Err(fault) => Err(fault),
        };
        self.end(entry, outcome)
    }

    /// Whether a folder, in the trash or not, holds anything that was not itself thrown away.
    async fn holds_something(&self, folder: &Node) -> Result<bool, Fault> {
        let listed = if folder.is_folder() { self.search(&folder.id, "").await? } else { Vec::new() };
        let is_held = |file: &File| !file.explicitly_trashed && file.parent() == folder.id;
        for child in listed.iter().filter(|file| is_held(file)) {
            if self.api.get(&child.id).await?.is_some_and(|file| is_held(&file)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The inner error is why the item has been taken out of the trash again.
    async fn inspect_trashed(
        &self,
        seen: &Node,
        trashed: &File,
        workshop: &dyn Workshop,
    ) -> Result<Result<(), Fault>, Fault> {
        if seen.is_folder() {
            self.notes.put(&key_for(REMOVED_PREFIX, &seen.id), &Dated::now(trashed.version())).await?;
        }
        let objection = if !is_unchanged(seen, &trashed.node()) {
            Fault::lost_race()
        } else if self.holds_something(seen).await? {
            not_empty()
        } else {
            let mut trashed_at = self.trashed_at.lock();
            if trashed_at.len() >= TRASHED_REMEMBERED_MAX {
                trashed_at.pop_first();
            }
            trashed_at.extend(trashed.version().map(|version| (seen.id.clone(), version)));
            return Ok(Ok(()));
        };
        let restored = self.restore(&seen.id).await?;
        // A folder that the mirror has dropped meanwhile has to come back through the feed, to be walked.
        if !seen.is_folder() {
            workshop.learn(restored.delta());
        }
        Ok(Err(objection))
    }

    async fn restore(&self, id: &str) -> Result<File, Fault> {
        let restored = self.api.set_trashed(id, false).await?;
        self.trashed_at.lock().remove(id);
        self.notes.remove(&key_for(REMOVED_PREFIX, id));
        Ok(restored)
    }

    pub(super) async fn settle_trash(&self, seen: &Node, workshop: &dyn Workshop) -> Result<Found, Fault> {
        let is_gone = match self.api.get(&seen.id).await? {
            Some(file) if !file.explicitly_trashed => return Ok(Found::NotYet),
            // A later step has removed it, and inspected it.
            Some(file) if self.trashed_at.lock().get(&seen.id).is_some_and(|ours| Some(*ours) == file.version()) => {
                true
            }
            Some(file) => self.inspect_trashed(seen, &file, workshop).await?.is_ok(),
            None => true,
        };
        if is_gone {
            workshop.learn(Delta::Gone(seen.id.clone()));
        }
        Ok(Found::Over)
    }

    /// The version at which we removed a folder, if we did.
    fn removal_of(&self, id: &str) -> Option<Option<u64>> {
        self.notes.get::<Dated<Option<u64>>>(&key_for(REMOVED_PREFIX, id)).ok()?.map(|note| note.value)
    }

    /// A listing can miss a save into a folder that we then remove, and Drive also takes saves into a trashed folder.
    /// The feed shows either sooner or later, and then the folders that we removed above it come back.
    pub(super) async fn restore_folders_above(&self, reported: &File) -> Result<Vec<Node>, Fault> {
        if !reported.is_trashed() && self.removal_of(&reported.id).is_some_and(|ours| ours < reported.version()) {
            // Someone has restored it, and may throw it away again with all that it holds.
            self.notes.remove(&key_for(REMOVED_PREFIX, &reported.id));
        }
        let is_stranded = |file: &File| !file.explicitly_trashed && self.removal_of(file.parent()).is_some();
        let mut restored = Vec::new();
        if !self.may_write.load(Ordering::Relaxed) || !is_stranded(reported) {
            return Ok(restored);
        }
        let mut item = self.api.get(&reported.id).await?;
        while let Some(stranded) = item.filter(|file| is_stranded(file) && restored.len() < DEPTH_MAX) {
            item = match self.restore(stranded.parent()).await {
                // The feed must go on, even if we may no longer touch the folder.
                Err(fault) if matches!(fault.kind, FaultKind::Refused | FaultKind::LostRace) => None,
                folder => Some(folder?),
            };
            restored.push(stranded.node());
            restored.extend(item.iter().filter(|folder| !folder.is_trashed()).map(File::node));
        }
        Ok(restored)
    }
}
