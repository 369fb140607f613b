//! Asking what is at a path, or in a folder.

use parking_lot::Mutex;
use protocol::Fault;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Dropbox;
use super::api::Answer;
use super::entry::{Entry, is_below, key_of, split};
use super::refusal::Refusal;
use super::replay::Replay;
use crate::cloud::kit::{Mirror, Node, Spot};

const PAGE_ENTRIES: usize = 2000;
/// These stop a listing that never ends.
const PAGES_MAX: usize = 1_000_000;
const ENTRIES_MAX: usize = 10_000_000;
/// Fewer items than this are asked for, or deleted, one by one.
pub const BULK_MIN: usize = 4;

#[derive(Deserialize)]
struct Page {
    entries: Vec<Entry>,
    cursor: String,
    has_more: bool,
}

fn means_absent(refusal: &Refusal) -> bool {
    refusal.is_any(&["not_found", "not_folder"])
}

pub fn listing_arguments(path: &str, recursive: bool) -> Value {
    json!({"path": path, "recursive": recursive, "limit": PAGE_ENTRIES})
}

/// Whether listing a folder takes fewer calls than asking for `wanted` of its items.
pub fn is_worth_listing(folder: &str, wanted: usize, mirror: &Mutex<Mirror>) -> bool {
    wanted >= BULK_MIN && mirror.lock().children(folder).nth(wanted * PAGE_ENTRIES / BULK_MIN).is_none()
}

impl Dropbox {
    /// `address` is a path or an id.
    pub(super) async fn metadata(&self, address: &str) -> Result<Option<Entry>, Fault> {
        match self.ask::<Entry>("files/get_metadata", &json!({"path": address})).await? {
            Ok(entry) => Ok(Some(entry).filter(|entry| !entry.is_deleted())),
            Err(refusal) if means_absent(&refusal) => Ok(None),
            Err(refusal) => Err(refusal.into()),
        }
    }

    pub(super) async fn node_by_id(&self, id: &str, root: &Spot) -> Result<Option<Node>, Fault> {
        let (entry, root_key) = (self.metadata(id).await?, key_of(&root.path));
        let key = entry.as_ref().and_then(Entry::key).filter(|key| is_below(key, &root_key));
        let Some((entry, key)) = entry.zip(key) else { return Ok(None) };
        let parent = match split(&key).0 {
            above if above == root_key => root.id.clone(),
            above => self.metadata(above).await?.ok_or_else(Fault::lost_race)?.id,
        };
        Ok(entry.node(&parent))
    }

    /// Plays every page from this call on, and gives the last cursor.
    pub(super) async fn drain(&self, route: &str, arguments: &Value, replay: &mut Replay) -> Answer<String> {
        let mut answer = self.ask::<Page>(route, arguments).await?;
        for _ in 0..PAGES_MAX {
            let page = match answer {
                Ok(page) => page,
                Err(refusal) => return Ok(Err(refusal)),
            };
            page.entries.into_iter().for_each(|entry| replay.play(entry));
            if !page.has_more {
                return Ok(Ok(page.cursor));
            }
            if replay.live.len() + replay.cleared.len() > ENTRIES_MAX {
                break;
            }
            answer = self.ask("files/list_folder/continue", &json!({"cursor": page.cursor})).await?;
        }
        Err(Fault::other("Dropbox's listing does not end"))
    }

    /// Plays what a folder holds and gives a cursor, or `None` if there is no such folder.
    pub(super) async fn list(&self, path: &str, recursive: bool, replay: &mut Replay) -> Result<Option<String>, Fault> {
        match self.drain("files/list_folder", &listing_arguments(path, recursive), replay).await? {
            Ok(cursor) => Ok(Some(cursor)),
            Err(refusal) if means_absent(&refusal) => Ok(None),
            Err(refusal) => Err(refusal.into()),
        }
    }

    /// What is directly in a folder, or `None` if there is no such folder.
    pub(super) async fn entries_in(&self, path: &str) -> Result<Option<Vec<Entry>>, Fault> {
        let (mut replay, own_key) = (Replay::default(), key_of(path));
        let found = self.list(path, false, &mut replay).await?;
        Ok(found.map(|_| replay.live.into_iter().filter(|(key, _)| *key != own_key).map(|(_, entry)| entry).collect()))
    }
}
