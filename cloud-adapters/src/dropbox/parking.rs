//! Moving something to a name that only we know, with a note by which a later run can bring it back.
//!
//! This is how a folder is removed. Dropbox deletes a folder with whatever it holds, so the folder is first moved out
//! of other writers' way, and deleted only if it is empty there.

use std::time::SystemTime;

use protocol::{Fault, FaultKind, IntentId, NAME_BYTES_MAX, Name, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::entry::join;
use super::{Dropbox, refused};
use crate::cloud::kit::{Delta, Done, Found, Spot, Workshop, halfway, may_still_land, not_empty};

const NOTE_PREFIX: &str = "dropbox-parked-";
const RESCUES_MAX: u32 = 20;

#[derive(Serialize, Deserialize)]
pub struct Parked {
    key: String,
    intent: IntentId,
    at: Timestamp,
    pub path: String,
    /// Where it came from.
    folder: Spot,
    name: String,
    delete_if_empty: bool,
}

/// What became of something that was parked.
#[derive(PartialEq, Eq)]
pub enum Fate {
    NotThere,
    Deleted,
    PutBack,
    /// Its name had been taken.
    Rescued,
}

impl Dropbox {
    pub(super) async fn park(
        &self,
        intent: IntentId,
        item: &Found,
        within: &Spot,
        delete_if_empty: bool,
    ) -> Result<Parked, Fault> {
        let token = crate::random_token()?;
        let parked = Parked {
            key: format!("{NOTE_PREFIX}{token}"),
            intent,
            at: SystemTime::now().into(),
            path: join(within, &format!("cloudweave-moving-{}", &token[..16])),
            folder: item.folder.clone(),
            name: item.node.name.clone(),
            delete_if_empty,
        };
        self.place.notes.put(&parked.key, &parked).await?;
        let moved = self.relocate(&item.spot.path, &parked.path, false).await;
        if moved.as_ref().is_err_and(|fault| !fault.kind.may_have_landed()) {
            self.forget(&parked);
        }
        moved.map(|_| parked)
    }

    pub(super) fn forget(&self, parked: &Parked) {
        self.place.notes.remove(&parked.key);
    }

    pub(super) async fn remove_folder(&self, intent: IntentId, folder: &Found, workshop: &dyn Workshop) -> Done {
        let entry = self.find_folder(folder).await?;
        if entry.is_shared_folder() {
            return Err(refused("removing a shared folder would leave it for good; do that in Dropbox if it is meant"));
        }
        if !self.entries_in(&folder.spot.path).await?.ok_or_else(Fault::lost_race)?.is_empty() {
            return Err(not_empty());
        }
        let mut aside = workshop.holding().await?;
        // A move out of a shared folder changes owners, which Dropbox may refuse, and is not known to be one step.
        if let Some(shared) = entry.shared_folder_above()
            && self.metadata(&aside.path).await?.is_none_or(|holding| holding.shared_folder_above() != Some(shared))
        {
            aside = folder.folder.clone();
        }
        let parked = self.park(intent, folder, &aside, true).await?;
        match self.unpark(&parked, workshop).await.map_err(halfway)? {
            Fate::Deleted => Ok(None),
            Fate::PutBack => Err(not_empty()),
            Fate::Rescued => {
                Err(Fault::other("files arrived as the folder was removed, and are kept in one marked as rescued"))
            }
            Fate::NotThere => Err(Fault::other("the folder was moved aside, and cannot be found there yet")),
        }
    }

    /// Deletes it if it is a folder to be removed that is still empty, and otherwise brings it back.
    pub(super) async fn unpark(&self, parked: &Parked, workshop: &dyn Workshop) -> Result<Fate, Fault> {
        let held = if parked.delete_if_empty { self.entries_in(&parked.path).await? } else { None };
        let fate = match held {
            Some(entries) if entries.is_empty() => {
                self.delete(&json!({"path": parked.path})).await?;
                Fate::Deleted
            }
            None if self.metadata(&parked.path).await?.is_none() => return Ok(Fate::NotThere),
            _ => self.bring_back(parked, workshop).await?,
        };
        self.forget(parked);
        Ok(fate)
    }

    async fn bring_back(&self, parked: &Parked, workshop: &dyn Workshop) -> Result<Fate, Fault> {
        let own = Name::new(&parked.name[..parked.name.floor_char_boundary(NAME_BYTES_MAX)]);
        let rescued = |number| Some(crate::rescued_name(own.as_ref().ok()?, number, NAME_BYTES_MAX).to_string());
        let names: Vec<String> =
            [parked.name.clone()].into_iter().chain((1..=RESCUES_MAX).filter_map(rescued)).collect();
        // Its own folder may have given way to a file.
        let root = workshop.mirror().lock().root().clone();
        let places: Vec<(&Spot, &String)> = [&parked.folder, &root]
            .into_iter()
            .flat_map(|folder| names.iter().map(move |name| (folder, name)))
            .collect();
        for (attempt, (folder, name)) in places.into_iter().enumerate() {
            match self.relocate(&parked.path, &join(folder, name), true).await {
                Ok(entry) => {
                    entry.node(&folder.id).into_iter().for_each(|node| workshop.learn(Delta::Put(node)));
                    return Ok(if attempt == 0 { Fate::PutBack } else { Fate::Rescued });
                }
                Err(fault) if fault.kind == FaultKind::LostRace => {}
                Err(fault) => return Err(fault),
            }
        }
        Err(Fault::other(format!("{} cannot be moved back to {}", parked.path, parked.folder.path)))
    }

    pub(super) async fn settle_parked(
        &self,
        is_over: impl Fn(IntentId) -> bool,
        workshop: &dyn Workshop,
    ) -> Result<(), Fault> {
        for key in self.place.notes.keys(NOTE_PREFIX)? {
            let Some(parked) = self.place.notes.get::<Parked>(&key)?.filter(|parked| is_over(parked.intent)) else {
                continue;
            };
            // While the root is away, what is parked in it would seem to be gone.
            let root = workshop.mirror().lock().root().clone();
            self.check_root_is_there(&root).await?;
            let is_old = !may_still_land(parked.at);
            if self.unpark(&parked, workshop).await? == Fate::NotThere && is_old {
                self.forget(&parked);
            }
        }
        Ok(())
    }
}
