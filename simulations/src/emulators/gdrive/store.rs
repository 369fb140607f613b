//! The account: items that know their parent, their revisions, and the log of each one's latest change.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use jiff::Timestamp;
use serde_json::{Map, Value};
use unicode_normalization::UnicodeNormalization;

use super::channels::Channel;
use super::content::Content;
use super::refusal::Refusal;
use super::upload::Session;
use crate::emulators::Setting;

const FIRST_ROOT: &str = "0AEmulatedMyDriveUk9PVA";
pub(super) const NATIVE: &str = "application/vnd.google-apps.";
pub(super) const FOLDER: &str = "application/vnd.google-apps.folder";
pub(super) const SHORTCUT: &str = "application/vnd.google-apps.shortcut";
pub(super) const BINARY: &str = "application/octet-stream";
const LEVELS_MAX: usize = 100;

/// A state that only someone else can put an item in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mark {
    /// It can be edited, but not trashed.
    Foreign,
    ReadOnly,
    Abusive,
    OverDownloaded,
    LinkShared,
}

#[derive(Clone)]
pub(super) struct Revision {
    pub id: String,
    pub content: Arc<Content>,
    pub time: Timestamp,
    pub pinned: bool,
    pub made_at_call: u64,
}

#[derive(Clone, Default)]
pub(super) struct Item {
    pub id: String,
    pub name: String,
    pub mime: String,
    pub parent: Option<String>,
    pub drive: Option<String>,
    pub explicitly_trashed: bool,
    pub version: u64,
    pub created: Timestamp,
    pub modified: Timestamp,
    /// Oldest first. A native document keeps here the text that it exports.
    pub revisions: Vec<Revision>,
    /// Fields that are only stored and given back.
    pub extras: Map<String, Value>,
    pub mark: Option<Mark>,
    /// Orders items by age, where their times may be equal.
    pub serial: u64,
    pub made_at_call: u64,
}

pub(super) struct Change {
    pub id: String,
    /// The shared drive whose log it is in.
    pub drive: Option<String>,
    pub time: Timestamp,
    pub made_at_call: u64,
}

pub(super) struct Store {
    pub setting: Arc<Setting>,
    /// The id of My Drive.
    pub root: String,
    pub channels: Vec<Channel>,
    pub items: BTreeMap<String, Item>,
    pub log: BTreeMap<u64, Change>,
    latest_changes: BTreeMap<(Option<String>, String), u64>,
    /// Ids given out by `generateIds`, and whether each has been used.
    pub generated: BTreeMap<String, bool>,
    pub drive_requests: BTreeSet<String>,
    pub sessions: BTreeMap<String, Session>,
    /// The clock by which views lag, so that no test has to wait.
    pub calls: u64,
    pub serial: u64,
    chances: BTreeMap<&'static str, u64>,
}

impl Item {
    pub fn is_folder(&self) -> bool {
        self.mime == FOLDER
    }

    pub fn is_blob(&self) -> bool {
        !self.mime.starts_with(NATIVE)
    }

    pub fn head(&self) -> Option<&Revision> {
        self.revisions.last().filter(|_| self.is_blob())
    }

    pub fn etag(&self) -> String {
        format!("\"{:x}/{:x}\"", scramble(self.serial) as u32, scramble(self.version) as u64)
    }

    pub fn resource_key(&self) -> String {
        format!("0-{:x}", scramble(self.serial) as u64)
    }
}

/// Ids repeat from run to run, yet say nothing of order.
fn scramble(number: u64) -> u128 {
    u128::from(number).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835)
}

impl Store {
    pub fn new(setting: Arc<Setting>) -> Self {
        let root = match setting.user.mark {
            0 => FIRST_ROOT.into(),
            mark => format!("{FIRST_ROOT}{mark:08x}"),
        };
        let mut store = Self {
            root,
            channels: Vec::new(),
            setting,
            items: BTreeMap::new(),
            log: BTreeMap::new(),
            latest_changes: BTreeMap::new(),
            generated: BTreeMap::new(),
            drive_requests: BTreeSet::new(),
            sessions: BTreeMap::new(),
            calls: 0,
            serial: 0,
            chances: BTreeMap::new(),
        };
        let root = Item { id: store.root.clone(), version: 1, ..store.draft("My Drive", FOLDER, None) };
        store.items.insert(root.id.clone(), root);
        store
    }

    pub fn is(&self, switch: &str, value: &str) -> bool {
        self.setting.switches.choice(switch) == value
    }

    pub fn number(&self, switch: &str) -> u64 {
        self.setting.switches.number(switch).unwrap_or(0)
    }

    pub fn strikes(&mut self, switch: &'static str) -> bool {
        let Some(period) = self.setting.switches.number(switch) else { return false };
        let count = self.chances.entry(switch).or_default();
        *count += 1;
        count.is_multiple_of(period)
    }

    /// Whether a view that lags by this switch has caught up with something made at that call.
    pub fn shows(&self, switch: &str) -> impl Fn(u64) -> bool + use<> {
        let (lag, now) = (self.number(switch), self.calls);
        move |made_at_call| lag == 0 || now - made_at_call > lag
    }

    pub fn fresh_id(&mut self, prefix: &str) -> String {
        self.serial += 1;
        format!("{prefix}{:032x}", scramble(self.serial) ^ u128::from(self.setting.user.mark))
    }

    pub fn spelling(&self, name: &str) -> String {
        if self.is("normalization", "nfc") { name.nfc().collect() } else { name.into() }
    }

    /// An item that exists once it is saved.
    pub fn draft(&mut self, name: &str, mime: &str, parent: Option<&str>) -> Item {
        let (id, now) = (self.fresh_id("1"), Timestamp::now());
        Item {
            id,
            name: self.spelling(name),
            mime: mime.into(),
            parent: parent.map(Into::into),
            created: now,
            modified: now,
            serial: self.serial,
            made_at_call: self.calls,
            ..Item::default()
        }
    }

    pub fn add_drive(&mut self, name: &str) -> String {
        let mut root = self.draft(name, FOLDER, None);
        let id = root.id.clone();
        root.drive = Some(id.clone());
        self.items.insert(id.clone(), root);
        id
    }

    pub fn drives(&self) -> impl Iterator<Item = &Item> {
        self.items.values().filter(|item| item.parent.is_none() && item.drive.is_some())
    }

    /// The item, then each folder above it.
    pub fn lineage<'a>(&'a self, item: &'a Item) -> impl Iterator<Item = &'a Item> {
        std::iter::successors(Some(item), |item| self.items.get(item.parent.as_ref()?))
    }

    pub fn is_trashed(&self, item: &Item) -> bool {
        self.lineage(item).any(|item| item.explicitly_trashed)
    }

    pub fn children<'a>(&'a self, id: &str) -> impl Iterator<Item = &'a Item> {
        self.items.values().filter(move |item| item.parent.as_deref() == Some(id))
    }

    fn descendants(&self, id: &str) -> Vec<String> {
        let (mut found, mut folders) = (Vec::new(), vec![id]);
        while let Some(folder) = folders.pop() {
            for child in self.children(folder) {
                found.push(child.id.clone());
                folders.extend(child.is_folder().then_some(child.id.as_str()));
            }
        }
        found
    }

    pub fn bytes_used(&self, in_trash: bool) -> u64 {
        let items = self.items.values().filter(|item| item.is_blob() && self.is_trashed(item) == in_trash);
        let charged = items.flat_map(|item| item.revisions.iter().rev().enumerate());
        charged.filter(|(age, revision)| *age == 0 || revision.pinned).map(|(_, r)| r.content.bytes.len() as u64).sum()
    }

    pub fn bytes_charged(&self) -> u64 {
        self.bytes_used(false) + if self.is("trash_quota", "counted") { self.bytes_used(true) } else { 0 }
    }

    /// Whether `item` can take a new head of this size.
    pub fn check_room(&self, item: &Item, size: u64) -> Result<(), Refusal> {
        let freed = item.head().filter(|head| !head.pinned).map_or(0, |head| head.content.bytes.len() as u64);
        let after = || self.bytes_charged().saturating_sub(freed).saturating_add(size);
        match size > 0 && self.number("quota_bytes") > 0 && self.setting.switches.exceeds_quota(after()) {
            true => Err(Refusal::new(403, "storageQuotaExceeded", "The user's Drive storage quota has been exceeded.")),
            false => Ok(()),
        }
    }

    /// Gives an unsaved item new content. `in_place` keeps the head's id, and so destroys what it held.
    pub fn revise(&mut self, item: &mut Item, content: Arc<Content>, in_place: bool) -> Result<(), Refusal> {
        self.check_room(item, content.bytes.len() as u64)?;
        let time = Timestamp::now();
        match item.revisions.last_mut().filter(|head| in_place && !head.pinned) {
            Some(head) => (head.content, head.time) = (content, time),
            None => {
                let id = self.fresh_id("0B");
                item.revisions.push(Revision { id, content, time, pinned: false, made_at_call: self.calls });
            }
        }
        let kept = self.setting.switches.number("revisions_kept").unwrap_or(100) as usize;
        let mut excess = item.revisions.iter().filter(|revision| !revision.pinned).count().saturating_sub(kept);
        item.revisions.retain(|revision| {
            let purged = !revision.pinned && excess > 0;
            excess -= usize::from(purged);
            !purged
        });
        if self.is("version_bumps", "stray") {
            item.version += 2;
        }
        Ok(())
    }

    /// Stores a new or changed item, if the tree allows it there, and tells the feed.
    pub fn save(&mut self, mut item: Item) -> Result<(), Refusal> {
        let parent = item.parent.as_ref().and_then(|id| self.items.get(id)).ok_or_else(Refusal::not_permitted)?;
        if self.lineage(parent).any(|above| above.id == item.id) {
            return Err(Refusal::bad_request("A folder cannot be put inside itself."));
        }
        if self.lineage(parent).count() > LEVELS_MAX {
            return Err(Refusal::new(403, "myDriveHierarchyDepthLimitExceeded", "Folders are nested too deeply."));
        }
        item.drive = parent.drive.clone();
        let (mut spreads, mut trashed) = (false, false);
        if let Some(old) = self.items.get(&item.id) {
            if old.drive != item.drive && item.is_folder() {
                let message = "A folder cannot be moved into or out of a shared drive.";
                return Err(Refusal::new(403, "teamDrivesFolderMoveInNotSupported", message));
            }
            let moved = (&old.name, &old.parent) != (&item.name, &item.parent);
            trashed = item.explicitly_trashed && !old.explicitly_trashed;
            spreads = moved && self.is("folder_move_entries", "descendants")
                || old.explicitly_trashed != item.explicitly_trashed && self.is("trash_entries", "descendants");
            if old.drive != item.drive {
                self.record(&item.id, old.drive.clone());
            }
        }
        item.version += 1;
        if !(trashed && self.strikes("drop_delete_every")) {
            // Children come first, as they may in the real feed.
            let below = if spreads && item.is_folder() { self.descendants(&item.id) } else { Vec::new() };
            below.iter().chain([&item.id]).for_each(|id| self.record(id, item.drive.clone()));
        }
        self.items.insert(item.id.clone(), item);
        Ok(())
    }

    /// A change of version that nothing visible explains.
    pub fn stray_bump(&mut self, id: &str) {
        let stray = self.is("version_bumps", "stray");
        if let Some(item) = self.items.get_mut(id).filter(|_| stray) {
            item.version += 1;
        }
    }

    /// Removes an item and all below it for good.
    pub fn purge(&mut self, id: &str) {
        let silent = self.strikes("drop_delete_every");
        for id in self.descendants(id).into_iter().chain([id.to_string()]) {
            if let Some(item) = self.items.remove(&id).filter(|_| !silent) {
                self.record(&id, item.drive);
            }
        }
    }

    fn record(&mut self, id: &str, drive: Option<String>) {
        self.serial += 1;
        if let Some(older) = self.latest_changes.insert((drive.clone(), id.into()), self.serial) {
            self.log.remove(&older);
        }
        self.log.insert(self.serial, Change { id: id.into(), drive, time: Timestamp::now(), made_at_call: self.calls });
    }
}
