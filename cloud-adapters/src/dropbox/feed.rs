//! The full listing, the change feed and the long poll, which share one cursor.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;
use protocol::{Fault, FaultKind};
use serde::Deserialize;
use serde_json::json;
use tokio::time::Instant;

use super::entry::{Entry, key_of, split};
use super::lookup::{is_worth_listing, listing_arguments};
use super::replay::{Overlay, Replay};
use super::{Dropbox, a_few_at_once, api, root};
use crate::cloud::kit::{Feed, Mirror, Node, Spot};

const LONG_POLL_S: u64 = 120;
/// Dropbox adds up to this much to a long poll.
const JITTER_S: u64 = 90;
const BACKOFF_S_MAX: u64 = 3600;
/// A tree that is still in doubt after so many rounds of questions is listed afresh.
const ROUNDS_MAX: usize = 16;

#[derive(Deserialize)]
struct Cursor {
    cursor: String,
}

#[derive(Deserialize)]
struct Polled {
    changes: bool,
    backoff: Option<u64>,
}

impl Dropbox {
    /// A cursor holds only in the space where it was made, so it is stored behind that space's name.
    async fn cursor_prefix(&self) -> Result<String, Fault> {
        Ok(format!("{} ", self.team_namespace().await?.as_deref().unwrap_or("home")))
    }

    pub(super) async fn list_everything(&self, root: &Spot) -> Result<(Vec<Node>, String), Fault> {
        let mut replay = Replay::default();
        let cursor = match self.list(&root.path, true, &mut replay).await {
            // Dropbox gives up on very large trees.
            Err(fault) if fault.kind == FaultKind::Other => {
                replay = Replay::default();
                self.list_folder_by_folder(&root.path, &mut replay).await?
            }
            listed => listed?,
        };
        let cursor = cursor.ok_or_else(|| root::missing(root))?;
        // Against an empty mirror, every folder is in the listing itself or has to be asked for.
        let nothing = Mirror::new(root.clone(), []);
        replay.relisted.insert(key_of(&root.path));
        for _ in 0..ROUNDS_MAX {
            let parents = Overlay::new(&replay, &nothing).questions().parents;
            if parents.is_empty() {
                break;
            }
            self.ask_for_parents(parents, &mut replay).await?;
        }
        if Overlay::new(&replay, &nothing).upsets_root() {
            self.check_root_is_there(root).await?;
        }
        let nodes = Overlay::new(&replay, &nothing).nodes();
        Ok((nodes, self.cursor_prefix().await? + &cursor))
    }

    async fn list_folder_by_folder(&self, top: &str, replay: &mut Replay) -> Result<Option<String>, Fault> {
        let latest: Cursor = self.ask("files/list_folder/get_latest_cursor", &listing_arguments(top, true)).await??;
        let (mut folders, mut met) = (vec![top.to_owned()], BTreeSet::new());
        while let Some(folder) = folders.pop() {
            for entry in self.entries_in(&folder).await?.unwrap_or_default() {
                let is_open = entry.node("").is_some_and(|node| node.is_folder());
                folders.extend(entry.key().filter(|_| is_open && met.insert(entry.id.clone())));
                replay.play(entry);
            }
        }
        Ok(Some(latest.cursor))
    }

    pub(super) async fn read_feed(&self, cursor: &str, mirror: &Mutex<Mirror>) -> Result<Feed, Fault> {
        let (prefix, mut replay) = (self.cursor_prefix().await?, Replay::default());
        let Some(cursor) = cursor.strip_prefix(&prefix) else { return Ok(Feed::Reset) };
        let cursor = match self.drain("files/list_folder/continue", &json!({"cursor": cursor}), &mut replay).await {
            Ok(Ok(cursor)) => prefix + &cursor,
            // The cursor has expired or cannot be read, or the root has gone.
            Ok(Err(_)) | Err(Fault { kind: FaultKind::Refused, .. }) => return Ok(Feed::Reset),
            Err(fault) => return Err(fault),
        };
        let mut asked_after = BTreeSet::new();
        for _ in 0..ROUNDS_MAX {
            let mut questions = {
                let mirror = mirror.lock();
                let mut overlay = Overlay::new(&replay, &mirror);
                if overlay.upsets_root() {
                    break;
                }
                let questions = overlay.questions();
                let all_asked = questions.missing.values().flatten().all(|(node, _)| asked_after.contains(&node.id));
                if all_asked && questions.parents.is_empty() && questions.contents.is_empty() {
                    return Ok(Feed::Changes { deltas: overlay.deltas(questions), cursor });
                }
                questions
            };
            questions
                .missing
                .values_mut()
                .for_each(|items| items.retain(|(node, _)| asked_after.insert(node.id.clone())));
            let searches = questions.missing.iter().map(|(folder, items)| self.search(folder, items, mirror)).collect();
            for found in a_few_at_once(searches).await {
                found?.into_iter().for_each(|entry| replay.play(entry));
            }
            self.ask_for_parents(questions.parents, &mut replay).await?;
            for key in questions.contents {
                if self.list(&key, true, &mut replay).await?.is_none() {
                    replay.clear(&key);
                }
                replay.relisted.insert(key);
            }
        }
        Ok(Feed::Reset)
    }

    async fn ask_for_parents(&self, keys: BTreeSet<String>, replay: &mut Replay) -> Result<(), Fault> {
        for key in keys {
            let entry = self.metadata(&key).await?;
            if !entry.as_ref().is_some_and(Entry::is_folder) {
                replay.clear(&key);
            }
            entry.into_iter().for_each(|entry| replay.play(entry));
        }
        Ok(())
    }

    /// Looks for items of one folder that seem to be gone. The other half of a move can come late, and a folder that
    /// becomes shared is reported deleted before it comes back.
    async fn search(&self, folder: &str, items: &[(Node, Spot)], mirror: &Mutex<Mirror>) -> Result<Vec<Entry>, Fault> {
        if let Some((_, spot)) = items.first().filter(|_| is_worth_listing(folder, items.len(), mirror))
            && let Some(mut entries) = self.entries_in(split(&spot.path).0).await?
        {
            let ids: BTreeSet<&str> = items.iter().map(|(node, _)| node.id.as_str()).collect();
            let names: BTreeSet<String> = items.iter().map(|(node, _)| key_of(&node.name)).collect();
            entries.retain(|entry| ids.contains(entry.id.as_str()) || names.contains(&key_of(&entry.name)));
            return Ok(entries);
        }
        let mut found = Vec::new();
        for (node, spot) in items {
            found.extend(match self.metadata(&node.id).await? {
                None if node.is_folder() => self.metadata(&spot.path).await?,
                entry => entry,
            });
        }
        Ok(found)
    }

    pub(super) async fn wait_for_changes(&self, cursor: &str) -> Result<bool, Fault> {
        let Some(cursor) = cursor.strip_prefix(&self.cursor_prefix().await?) else { return Ok(true) };
        let allowed_at = *self.next_long_poll.lock();
        tokio::time::sleep_until(allowed_at).await;
        let request = api::request("notify", "files/list_folder/longpoll").without_token();
        let request = request.json(&json!({"cursor": cursor, "timeout": LONG_POLL_S}));
        match self.send::<Polled>(&request.long_poll(Duration::from_secs(LONG_POLL_S + JITTER_S))).await? {
            Ok(polled) => {
                let backoff = Duration::from_secs(polled.backoff.unwrap_or(0).min(BACKOFF_S_MAX));
                *self.next_long_poll.lock() = Instant::now() + backoff;
                Ok(polled.changes)
            }
            Err(refusal) if refusal.is("reset") => Ok(true),
            Err(refusal) => Err(refusal.into()),
        }
    }
}
