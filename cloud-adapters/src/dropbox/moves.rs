//! Moves. Dropbox never moves onto a taken name, but takes no condition on what is moved.

use protocol::{Fault, FaultKind, IntentId};
use serde_json::json;

use super::api::WithMetadata;
use super::entry::{Entry, join, key_of};
use super::{Dropbox, pause};
use crate::cloud::kit::{Done, Found, Spot, Workshop, halfway};

const ATTEMPTS_MAX: u32 = 5;

impl Dropbox {
    /// A `patient` move waits out any throttling, since it finishes or undoes another.
    pub(super) async fn relocate(&self, from: &str, to: &str, patient: bool) -> Result<Entry, Fault> {
        let arguments = json!({"from_path": from, "to_path": to, "autorename": false});
        let request = self.rpc_request("files/move_v2", &arguments).await?;
        let request = if patient { request.patient() } else { request };
        for attempt in 0..ATTEMPTS_MAX {
            match self.send_write::<WithMetadata>(&request).await? {
                Ok(moved) => return Ok(moved.metadata),
                // What was only just made can be unknown to a move.
                Err(refusal) if refusal.is("not_found") && self.metadata(from).await?.is_some() => pause(attempt).await,
                Err(refusal) => return Err(refusal.into()),
            }
        }
        Err(Fault::new(FaultKind::Busy, "Dropbox is not ready to move it"))
    }

    /// The folder that was seen, if it is still at its path.
    pub(super) async fn find_folder(&self, folder: &Found) -> Result<Entry, Fault> {
        self.metadata(&folder.spot.path).await?.filter(|entry| entry.id == folder.node.id).ok_or_else(Fault::lost_race)
    }

    pub(super) async fn move_item(
        &self,
        intent: IntentId,
        item: &Found,
        into: &Spot,
        name: &str,
        workshop: &dyn Workshop,
    ) -> Done {
        let (from, to) = (&item.spot.path, join(into, name));
        if item.node.is_folder() {
            self.find_folder(item).await?;
        }
        let moved = match key_of(from) == key_of(&to) {
            true => self.respell(intent, item, &to, workshop).await?,
            false => self.relocate(from, &to, false).await?,
        };
        if moved.has_content_of(&item.node) || (moved.is_folder() && moved.id == item.node.id) {
            return moved.result_in(into);
        }
        // A folder can get a new id when it enters or leaves a shared one, and the feed then tells of its contents.
        // Without a hash, nothing tells an edit from the new `rev` that the move itself may have given.
        if item.node.is_folder() || moved.content_hash.is_none() || key_of(from) == key_of(&to) {
            return Err(Fault::other("it changed while it was being moved"));
        }
        self.relocate(&to, from, true).await.map_err(halfway)?;
        Err(Fault::lost_race())
    }

    /// Dropbox does not promise to change the case of a name in one move. The name in between is beside the old one,
    /// so that whoever looks meanwhile sees a rename and not a deletion.
    async fn respell(&self, intent: IntentId, item: &Found, to: &str, workshop: &dyn Workshop) -> Result<Entry, Fault> {
        let parked = self.park(intent, item, &item.folder, false).await?;
        match self.relocate(&parked.path, to, true).await {
            Ok(moved) => {
                self.forget(&parked);
                Ok(moved)
            }
            Err(fault) => {
                self.unpark(&parked, workshop).await.map_err(halfway)?;
                Err(halfway(fault))
            }
        }
    }
}
