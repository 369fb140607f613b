//! Changing what is at a path without ever overwriting or deleting there.
//!
//! New content is uploaded to the holding folder. What is at the path is moved there too, where nobody else writes, and
//! only then inspected. The new file is moved in on condition that the name is still free, and the old one goes to the
//! recycle bin. Both names in the holding folder are noted first, so [`super::recovery`] can finish from any point.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use protocol::{Content, Fault, IntentId, Timestamp};
use serde::{Deserialize, Serialize};

use super::api::{Api, move_request};
use super::entry::{Entry, Looks, folded, fs_id_of, split};
use super::errors::Code;
use super::upload::Progress;
use super::{BLOCK_BYTES, Baidu, NAME_BYTES_MAX, learn_successor};
use crate::cloud::kit::{Done, Found, Node, NodeKind, Notes, Spot, Upload, Workshop, not_empty};
use crate::random_token;

pub const NOTE_PREFIX: &str = "swap-";
const LOOKS_MAX: u32 = 7;

#[derive(Serialize, Deserialize)]
pub struct Swap {
    pub key: String,
    pub intent: IntentId,
    pub folder: Spot,
    /// The path that changes.
    pub path: String,
    pub old: Option<Old>,
    /// Where the new file waits, and how it looks once it is there.
    pub staged: Option<String>,
    pub new: Option<Looks>,
    pub landed: bool,
    /// The move aside was sent twice, and the attempt that was not answered may yet move something.
    may_straggle: bool,
    pub stage: Stage,
}

#[derive(Serialize, Deserialize)]
pub struct Old {
    pub node: Node,
    /// What a file must hold to be thrown away. With `None`, a file never is.
    pub content: Option<Content>,
    pub aside: String,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Open,
    /// Nothing of it was left in the holding folder at this time, but a call that went unanswered may yet take effect.
    Tidied(Timestamp),
    Closed,
}

pub enum Goal<'a> {
    Write(&'a Upload),
    Remove,
    /// To this folder and a name that Baidu may take for the old one.
    Respell(&'a Spot, &'a str),
}

/// If the notes cannot be read, settling fails before anything is listed.
pub fn vacated_paths(notes: &Notes) -> BTreeSet<String> {
    let swaps = notes
        .keys(NOTE_PREFIX)
        .unwrap_or_default()
        .into_iter()
        .filter_map(|key| notes.get::<Swap>(&key).ok().flatten());
    swaps.filter(|swap| swap.stage == Stage::Open && swap.old.is_some()).map(|swap| swap.path).collect()
}

/// It ends in the file's own name, by which a person can find it in the recycle bin.
fn holding_path(holding: &Spot, token: &str, role: &str, name: &str) -> String {
    let whole = format!("{token}-{role}-{name}");
    let fitted =
        whole[..whole.floor_char_boundary(NAME_BYTES_MAX)].trim_end_matches(|c: char| c == '.' || c.is_whitespace());
    format!("{}/{fitted}", holding.path)
}

impl Baidu {
    /// Changes `name` in `folder`, where `old` is, with the content that it was seen to hold.
    pub(super) async fn swap(
        &self,
        intent: IntentId,
        (folder, name): (&Spot, &str),
        old: Option<(&Found, Option<Content>)>,
        goal: Goal<'_>,
        workshop: &dyn Workshop,
    ) -> Done {
        let (holding, token) = (workshop.holding().await?, random_token()?[..16].to_owned());
        let aside = holding_path(&holding, &token, "old", name);
        let mut swap = Swap {
            key: format!("{NOTE_PREFIX}{token}"),
            intent,
            folder: folder.clone(),
            path: format!("{}/{name}", folder.path),
            old: old.map(|(found, content)| Old { node: found.node.clone(), content, aside }),
            staged: None,
            new: None,
            landed: false,
            may_straggle: false,
            stage: Stage::Open,
        };
        let mut staged = None;
        if let Goal::Write(upload) = goal {
            staged = Some(self.upload_for(&mut swap, upload, holding_path(&holding, &token, "new", name)).await?);
        }
        self.notes.put(&swap.key, &swap).await?;
        if swap.old.is_some() {
            self.vacated.lock().insert(swap.path.clone());
        }
        let outcome = self.exchange(&mut swap, staged, goal).await;
        match (&outcome, &swap.old) {
            (Ok(new), Some(old)) => learn_successor(workshop, &old.node.id, new.clone()),
            (Ok(_), None) => {}
            (Err(fault), _) => {
                let tidied = self.tidy(&mut swap, workshop).await;
                if fault.kind.may_have_landed() || swap.landed {
                    return Err(Fault::other(fault.message.clone()));
                }
                tidied.map_err(|fault| Fault::other(fault.message))?;
            }
        }
        self.vacated.lock().remove(&swap.path);
        swap.stage = if swap.may_straggle { Stage::Tidied(SystemTime::now().into()) } else { Stage::Closed };
        match swap.landed || swap.may_straggle {
            true => self.notes.put(&swap.key, &swap).await?,
            false => self.notes.remove(&swap.key),
        }
        outcome
    }

    async fn upload_for(&self, swap: &mut Swap, upload: &Upload, fresh_path: String) -> Result<Entry, Fault> {
        let (outline, key) = (self.outline(upload).await?, Self::upload_key(&swap.path, upload.content));
        let noted: Option<Progress> = key.as_ref().and_then(|key| self.notes.get(key).ok().flatten());
        let progress = noted.filter(|noted| split(&noted.path).0 == split(&fresh_path).0);
        let progress = progress.unwrap_or_else(|| Progress::new(fresh_path));
        // Until the upload is there, the old file is not touched, and so not noted.
        let old = swap.old.take();
        swap.staged = Some(progress.path.clone());
        self.notes.put(&swap.key, &swap).await?;
        let staged = self.stage(&outline, progress, key.as_deref()).await?;
        (swap.old, swap.new) = (old, Some(staged.looks()));
        Ok(staged)
    }

    async fn exchange(&self, swap: &mut Swap, staged: Option<Entry>, goal: Goal<'_>) -> Done {
        let api = if swap.old.is_some() { self.api.patient() } else { self.api.clone() };
        let mut aside = None;
        if let Some(old) = &swap.old {
            let (entry, was_unclear) = self.move_aside(&swap.path, old).await?;
            swap.may_straggle = was_unclear;
            let is_as_seen = match goal {
                Goal::Respell(..) => self.resembles(&entry, &old.node),
                _ => self.may_discard(&api, &entry, old).await?,
            };
            if !is_as_seen {
                let filled = entry.is_folder() && old.node.is_folder() && matches!(goal, Goal::Remove);
                return Err(if filled { not_empty() } else { Fault::lost_race() });
            }
            aside = Some(entry);
        }
        let (arriving, into, path) = match goal {
            Goal::Respell(into, name) => (aside.take(), into, format!("{}/{name}", into.path)),
            _ => (staged, &swap.folder, swap.path.clone()),
        };
        if let Some(arriving) = &arriving {
            self.move_out(&api, &arriving.path, &path).await??;
        }
        swap.landed = true;
        if let Some(aside) = aside {
            api.discard(&aside.path).await?;
        }
        match arriving {
            Some(arriving) => self.arrival(&api, &self.node(&arriving, &into.id), &path).await.map(Some),
            None => Ok(None),
        }
    }

    /// Gives what was moved, and whether the answer to the move left that unclear.
    async fn move_aside(&self, path: &str, old: &Old) -> Result<(Entry, bool), Fault> {
        let task = self.api.run_task(move_request(path, &old.aside, true)).await?;
        if let Some(code) = task.refusal.filter(|_| !task.unclear) {
            return Err(code.into());
        }
        let api = self.api.patient();
        let found = match task.refusal {
            None if task.unclear => self.await_entry(&api, &old.aside).await?,
            None => self.moved_entry(&api, &old.node, &old.aside).await?,
            Some(_) => api.at(&old.aside).await?,
        };
        Ok((found.ok_or_else(|| Fault::other("it is not clear whether Baidu Netdisk has moved it"))?, task.unclear))
    }

    /// Moves something from the holding folder to a name that has to be free.
    pub(super) async fn move_out(&self, api: &Api, from: &str, to: &str) -> Result<Result<(), Code>, Fault> {
        let task = api.run_task(move_request(from, to, true)).await?;
        if !task.unclear {
            return Ok(task.refusal.map_or(Ok(()), Err));
        }
        for look in 0..LOOKS_MAX {
            match (api.at(from).await.map_err(|fault| Fault::other(fault.message))?, task.refusal) {
                (None, _) => return Ok(Ok(())),
                (Some(_), Some(code)) => return Ok(Err(code)),
                (Some(_), None) => pause(look).await,
            }
        }
        Err(Fault::other("Baidu Netdisk has not finished a move"))
    }

    /// For a move that may be running in the background, whose state cannot be asked for.
    pub(super) async fn await_entry(&self, api: &Api, path: &str) -> Result<Option<Entry>, Fault> {
        for look in 0..LOOKS_MAX {
            if let Some(entry) = api.at(path).await? {
                return Ok(Some(entry));
            }
            pause(look).await;
        }
        Ok(None)
    }

    /// What is at the path that `node` was moved to. Asking by id spares listing a large folder.
    pub(super) async fn moved_entry(&self, api: &Api, node: &Node, path: &str) -> Result<Option<Entry>, Fault> {
        if let Some(id) = fs_id_of(&node.id).filter(|_| self.findings().move_keeps_id)
            && let Some(entry) = api.by_id(id).await?.filter(|entry| folded(&entry.path) == folded(path))
        {
            return Ok(Some(entry));
        }
        api.at(path).await
    }

    /// Describes what we have just moved to `path`.
    async fn arrival(&self, api: &Api, ours: &Node, path: &str) -> Result<Node, Fault> {
        let entry = self.moved_entry(api, ours, path).await?.filter(|entry| self.resembles(entry, ours));
        Ok(entry.map_or_else(|| superseded(ours, &ours.parent, path), |entry| self.node(&entry, &ours.parent)))
    }

    /// Whether what was moved aside is an empty folder, or holds just the bytes that were seen. They are read unless
    /// the probe has shown that the entry would tell of any change.
    pub(super) async fn may_discard(&self, api: &Api, aside: &Entry, old: &Old) -> Result<bool, Fault> {
        if aside.is_folder() {
            return Ok(old.node.is_folder() && api.list(&aside.path).await?.is_some_and(|inside| inside.is_empty()));
        }
        let Some(content) = old.content.filter(|content| content.size == aside.shown_size()) else { return Ok(false) };
        let findings = self.findings();
        let md5_tells = findings.lists_true_md5 && aside.size <= BLOCK_BYTES && aside.hash().is_some();
        let id_tells = findings.overwrite_changes_id && fs_id_of(&old.node.id) == Some(aside.fs_id);
        Ok(aside.looks() == Looks::of(&old.node) && (md5_tells || id_tells) || api.content_of(aside).await? == content)
    }
}

/// For what reached `path` and was replaced there at once. No listing gives this revision, so whatever is there now
/// will be seen as an edit.
pub fn superseded(ours: &Node, parent: &str, path: &str) -> Node {
    let mut node = Node { parent: parent.into(), name: split(path).1.into(), ..ours.clone() };
    if let NodeKind::File(file) = &mut node.kind {
        file.revision = format!("superseded:{}", file.revision);
    }
    node
}

async fn pause(look: u32) {
    tokio::time::sleep(Duration::from_millis(50 << look)).await;
}
