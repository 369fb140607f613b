//! Finding the replica's root, where a path is only a chain of names that need not be unique.

use protocol::{Fault, FaultKind};
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Drive;
use super::api::{V3, file_request};
use super::file::File;
use crate::cloud::kit::{FoundRoot, Node, Notes, Spot, Vendor};

/// Both are named as in rclone.
pub(super) const SHARED_DRIVE_OPTION: &str = "team_drive";
pub(super) const TOP_FOLDER_OPTION: &str = "root_folder_id";
const WAY_KEY: &str = "way";

/// How the root was last reached, and what was found there.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Way {
    pub shared_drive: Option<String>,
    /// Whether Drive changes the Unicode form of a name, once that has been tried.
    pub composes_names: Option<bool>,
    /// From just below the top down to the root.
    folders: Vec<Node>,
}

impl Way {
    pub fn noted(notes: &Notes) -> Self {
        notes.get(WAY_KEY).ok().flatten().unwrap_or_default()
    }

    /// Whether this state of an item means that the root's path may no longer lead to it.
    pub fn is_cut_by(&self, id: &str, file: Option<&File>) -> bool {
        let stays = |folder: &Node, file: &File| {
            !file.is_trashed() && file.name == folder.name && file.parent() == folder.parent
        };
        self.folders.iter().any(|folder| folder.id == id && !file.is_some_and(|file| stays(folder, file)))
    }
}

impl Drive {
    pub(super) async fn walk_to_root(&self, create: bool, may_write: bool) -> Result<Option<FoundRoot>, Fault> {
        let option = |name| self.api.account.option(name).filter(|id| !id.is_empty());
        let top = option(TOP_FOLDER_OPTION).or(option(SHARED_DRIVE_OPTION)).unwrap_or("root");
        let top = self.api.get(top).await?.ok_or_else(|| {
            Fault::new(FaultKind::Misconfigured, format!("this account cannot see the drive or folder {top}"))
        })?;
        if top.is_trashed() {
            return Ok(None);
        }
        let known = self.way.lock().clone();
        self.way.lock().shared_drive = top.drive_id.clone();

        let (mut folders, mut id) = (Vec::new(), top.id.clone());
        for name in self.root_path.split('/').filter(|name| !name.is_empty()) {
            let folder = match self.folder_named(&id, name, known.folders.get(folders.len())).await? {
                Some(folder) => folder,
                None if create => {
                    let made = self.api.make_folder(&self.fresh_id().await?, &id, name).await?.node();
                    // Two processes that join at once must choose the same twin.
                    self.folder_named(&id, name, None).await?.unwrap_or(made)
                }
                None => return Ok(None),
            };
            id = folder.id.clone();
            folders.push(Node { sequence: None, ..folder });
        }
        let composes_names = match known.composes_names {
            None if may_write => Some(self.probe_names(&id).await?),
            tried => tried,
        };
        let way = Way { shared_drive: top.drive_id, composes_names, folders };
        if way != known {
            self.notes.put(WAY_KEY, &way).await?;
            *self.way.lock() = way;
        }
        let global_id = Some(id.clone());
        let spot = Spot { id, path: self.root_path.clone() };
        Ok(Some(FoundRoot { spot, account_id: top.id, capabilities: self.capabilities(), global_id }))
    }

    /// The probe is made in the trash, where no one meets it, and is the only thing that we ever delete for good.
    async fn probe_names(&self, root: &str) -> Result<bool, Fault> {
        const DECOMPOSED: &str = "cloudweave-probe-e\u{301}";
        let id = self.fresh_id().await?;
        let metadata = json!({"name": DECOMPOSED, "parents": [root], "trashed": true});
        match self.api.make_folder_with(&id, metadata).await {
            Ok(probe) => {
                self.api.send(&file_request(Method::DELETE, V3, Some(&id)).repeatable()).await.ok();
                Ok(probe.name != DECOMPOSED)
            }
            // A folder that we may only read can still be synced from.
            Err(fault) if matches!(fault.kind, FaultKind::Refused | FaultKind::Full) => Ok(false),
            Err(fault) => Err(fault),
        }
    }

    /// The one that was chosen before stays chosen, whatever twins it gets and however listings lag.
    async fn folder_named(&self, parent: &str, name: &str, known: Option<&Node>) -> Result<Option<Node>, Fault> {
        let fits = |node: &Node| node.is_folder() && node.parent == parent && node.name == name;
        if let Some(known) = known.filter(|known| fits(known))
            && let Some(folder) = self.api.live_node(&known.id).await?.filter(fits)
        {
            return Ok(Some(folder));
        }
        let listed = self.live_children(parent, Some(name)).await?.into_iter().filter(fits);
        // The listing may still show the known one where it no longer is.
        let others = listed.filter(|node| known.is_none_or(|known| known.id != node.id));
        Ok(others.min_by_key(|node| (node.created, node.id.clone())))
    }
}
