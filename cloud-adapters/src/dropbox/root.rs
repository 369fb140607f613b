//! The account, the space in which paths start, and the replica's root.

use protocol::{Capabilities, Fault, FaultKind, NameQuirks, NameRules};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::entry::Entry;
use super::{Dropbox, api};
use crate::cloud::kit::{FoundRoot, Spot};

pub const SPACE_KEY: &str = "dropbox-space";
/// The top of a space has no entry, and so no id.
const TOP_ID: &str = "top";
const FILE_BYTES_MAX: u64 = (1 << 41) - (1 << 22);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    account_id: String,
    root_info: RootInfo,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct RootInfo {
    root_namespace_id: String,
}

pub fn capabilities() -> Capabilities {
    let reserved = ["desktop.ini", "thumbs.db", ".ds_store", "icon\r", ".dropbox", ".dropbox.attr"];
    let quirks = NameQuirks { not_last: " ".into(), reserved: reserved.map(Into::into).into(), ..Default::default() };
    Capabilities {
        moves_folders: true,
        hard_links: false,
        retouches: false,
        revision_follows_content: true,
        announces_changes: true,
        names: NameRules {
            ignores_case: true,
            ignores_unicode_form: true,
            forbidden: "\\\u{7f}".into(),
            quirks,
            ..NameRules::ANYTHING
        },
        file_bytes_max: Some(FILE_BYTES_MAX),
        hazard: None,
    }
}

impl Dropbox {
    async fn ask_for_space(&self) -> Result<Space, Fault> {
        let request = api::request("api", "users/get_current_account").json(&Value::Null).repeatable();
        let space: Space = self.send(&request).await??;
        if self.space.lock().as_ref() != Some(&space) {
            self.place.notes.put(SPACE_KEY, &space).await?;
            *self.space.lock() = Some(space.clone());
        }
        Ok(space)
    }

    /// The namespace in which paths start, unless that is the user's home.
    pub(super) async fn team_namespace(&self) -> Result<Option<String>, Fault> {
        match self.place.account.option("space") {
            None | Some("home") => Ok(None),
            Some("team") => {
                let known = self.space.lock().clone();
                let space = if let Some(space) = known { space } else { self.ask_for_space().await? };
                Ok(Some(space.root_info.root_namespace_id))
            }
            Some(_) => Err(Fault::new(FaultKind::Misconfigured, "a Dropbox remote's space is \"home\" or \"team\"")),
        }
    }

    /// The root's id, and its entry unless it is the top.
    async fn root_now(&self) -> Result<Option<(String, Option<Entry>)>, Fault> {
        Ok(match self.place.root_path.as_str() {
            "" => Some((TOP_ID.into(), None)),
            path => self.metadata(path).await?.filter(Entry::is_folder).map(|folder| (folder.id.clone(), Some(folder))),
        })
    }

    pub(super) async fn locate_root(&self, create: bool) -> Result<Option<FoundRoot>, Fault> {
        let (space, path) = (self.ask_for_space().await?, self.place.root_path.clone());
        let mut found = self.root_now().await?;
        if found.is_none() && create {
            let made =
                self.change::<Value>("files/create_folder_v2", &json!({"path": path, "autorename": false})).await;
            // Someone else may have made it, or the reply was lost.
            found = self.root_now().await?;
            if let (None, Err(fault)) = (&found, made.and_then(|made| Ok(made?))) {
                return Err(match fault.kind {
                    FaultKind::LostRace => {
                        Fault::new(FaultKind::Misconfigured, format!("a file is in the way of {path}"))
                    }
                    FaultKind::Refused => Fault::new(FaultKind::Misconfigured, format!("cannot make {path}: {fault}")),
                    _ => fault,
                });
            }
        }
        let account_id = format!("{} {}", space.account_id, self.team_namespace().await?.unwrap_or_default());
        Ok(found.map(|(id, entry)| {
            // What the top is depends on the app's access and the member's rights, so it matches nothing.
            let global_id = entry.map(|entry| entry.global_id(&space.account_id));
            FoundRoot { spot: Spot { id, path }, account_id, capabilities: capabilities(), global_id }
        }))
    }

    pub(super) async fn check_root_is_there(&self, root: &Spot) -> Result<(), Fault> {
        match self.root_now().await? {
            Some((id, _)) if id == root.id => Ok(()),
            Some(_) => {
                let message = format!("{} on Dropbox is not the folder that was synced before", root.path);
                Err(Fault::new(FaultKind::RootReplaced, message))
            }
            None => Err(missing(root)),
        }
    }
}

pub fn missing(root: &Spot) -> Fault {
    Fault::new(FaultKind::RootMissing, format!("there is no folder {} on Dropbox", root.path))
}
