//! The tree, its history and its journal, with the changes that routes and outsiders both make.
//!
//! The home folder always lies inside a team space, which a personal account has no way to address. Paths here start
//! at the top of that space, a key is a folded path, and an error is the tags of a `WriteError`.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::item::{Content, File, Item, Nature, Share};
use super::json::now;
use super::names::{self, ancestors, fold, split};
use crate::emulators::users::Identity;
use crate::emulators::{Setting, Switches};

pub const HOME: &str = "/Emulated Member";
pub const HOME_NAMESPACE: &str = "2000";
pub const TEAM_NAMESPACE: &str = "1000";

pub struct Change {
    pub key: String,
    pub path: String,
    /// `None` for a delete.
    pub item: Option<Item>,
}

pub struct Grave {
    pub path: String,
    pub deleted: String,
}

pub struct Account {
    setting: Arc<Setting>,
    pub items: BTreeMap<String, Item>,
    pub graves: BTreeMap<String, Grave>,
    /// Every version that any file has had, oldest first.
    pub revisions: Vec<Item>,
    pub journal: Vec<Change>,
    /// The place in the journal of each key's newest change.
    pub newest: BTreeMap<String, usize>,
    chances: BTreeMap<&'static str, u64>,
    serial: u32,
}

impl Account {
    pub fn new(setting: Arc<Setting>) -> Self {
        let mut account = Self {
            setting,
            items: BTreeMap::new(),
            graves: BTreeMap::new(),
            revisions: Vec::new(),
            journal: Vec::new(),
            newest: BTreeMap::new(),
            chances: BTreeMap::new(),
            serial: 0,
        };
        for (path, namespace) in [(HOME, None), ("/Team Folder", Some("1001"))] {
            let share = namespace.map(|namespace| Share { namespace: namespace.into(), read_only: false });
            let folder = Item { share, ..account.new_item(path) };
            account.items.insert(fold(path), folder);
        }
        account
    }

    pub fn user(&self) -> &Identity {
        &self.setting.user
    }

    pub fn switches(&self) -> &Switches {
        &self.setting.switches
    }

    pub fn is(&self, switch: &str, value: &str) -> bool {
        self.switches().choice(switch) == value
    }

    /// Whether it is the turn of a fault that comes every so often.
    pub fn strikes(&mut self, fault: &'static str) -> bool {
        let Some(period) = self.switches().number(fault) else { return false };
        let count = self.chances.entry(fault).or_default();
        *count += 1;
        count.is_multiple_of(period)
    }

    /// Hex digits that never repeat, and whose order means nothing.
    pub fn unique(&mut self) -> String {
        self.serial += 1;
        format!("{:08x}{:07x}", self.serial.wrapping_mul(0x9e37_79b1) ^ self.user().mark, self.serial)
    }

    pub fn new_item(&mut self, path: &str) -> Item {
        let path = names::spelling(path, self.switches());
        Item { id: format!("id:Ab_{}-AAQ", self.unique()), path, file: None, share: None }
    }

    /// All that a folder holds, parents first.
    pub fn inside(&self, key: &str) -> impl Iterator<Item = (&String, &Item)> {
        self.items.range(format!("{key}/")..format!("{key}0"))
    }

    /// An item with all that it holds.
    pub fn subtree(&self, key: &str) -> impl Iterator<Item = (&String, &Item)> {
        self.items.get_key_value(key).into_iter().chain(self.inside(key))
    }

    /// The path with each folder spelled as it is now.
    pub fn true_path(&self, path: &str) -> String {
        let name_of = |folder| split(self.items.get(&fold(folder)).map_or(folder, |item| item.path.as_str())).1;
        ancestors(path).map(name_of).chain([split(path).1]).flat_map(|name| ["/", name]).collect()
    }

    pub fn share_above(&self, key: &str) -> Option<&Share> {
        ancestors(key).find_map(|folder| self.items.get(folder)?.share.as_ref())
    }

    pub fn used_bytes(&self) -> u64 {
        self.items.values().map(Item::size).sum()
    }

    pub fn lacks_room_for(&self, added: u64, freed: u64) -> bool {
        self.switches().number("quota_bytes").is_some()
            && self.switches().exceeds_quota(self.used_bytes() + added - freed)
    }

    pub fn record(&mut self, path: &str, item: Option<Item>) {
        if item.is_some() || !self.strikes("drop_deletes_every") {
            self.newest.insert(fold(path), self.journal.len());
            self.journal.push(Change { key: fold(path), path: path.into(), item });
        }
    }

    /// Stores an item without telling the feed.
    pub fn store(&mut self, item: &Item) {
        self.revisions.extend(item.file.is_some().then(|| item.clone()));
        self.graves.remove(&fold(&item.path));
        self.items.insert(fold(&item.path), item.clone());
    }

    pub fn publish(&mut self, item: &Item) {
        self.store(item);
        self.record(&item.path, Some(item.clone()));
    }

    /// Whether this member may change what is at a key.
    pub fn check_permission(&self, key: &str) -> Result<(), &'static str> {
        let is_locked = |item: &Item| item.file.as_ref().is_some_and(|file| file.nature == Nature::Locked);
        let is_in_open_folder = ancestors(key).next().is_some_and(|top| self.items.contains_key(top));
        let is_read_only = self.share_above(key).is_some_and(|share| share.read_only);
        match !is_in_open_folder || is_read_only || self.items.get(key).is_some_and(is_locked) {
            true => Err("no_write_permission"),
            false => Ok(()),
        }
    }

    /// Whether anything may have this path.
    pub fn check_place(&self, path: &str) -> Result<(), &'static str> {
        names::check_new(path, self.switches())?;
        match ancestors(&fold(path)).any(|folder| self.items.get(folder).is_some_and(|item| item.file.is_some())) {
            true => Err("conflict/file_ancestor"),
            false => Ok(()),
        }
    }

    pub fn check_free(&self, path: &str) -> Result<(), &'static str> {
        self.check_place(path)?;
        self.items.get(&fold(path)).map_or(Ok(()), |item| Err(item.conflict()))
    }

    /// The path itself, or the first numbered one that is free.
    pub fn free_path(&self, path: &str) -> String {
        let mut numbered = (2..).map(|count: u64| names::annotated(path, &count.to_string()));
        let is_free = |path: &String| !self.items.contains_key(&fold(path));
        Some(path.to_string()).filter(is_free).or_else(|| numbered.find(is_free)).unwrap_or_default()
    }

    fn make_parents(&mut self, path: &str) {
        for folder in ancestors(path) {
            if !self.items.contains_key(&fold(folder)) {
                let folder = self.new_item(folder);
                self.publish(&folder);
            }
        }
    }

    pub fn make_folder(&mut self, path: &str) -> Result<Item, &'static str> {
        self.check_free(path)?;
        self.make_parents(path);
        let folder = self.new_item(path);
        self.publish(&folder);
        Ok(folder)
    }

    pub fn new_file(&mut self, content: Content, client_modified: Option<&str>) -> File {
        let server_modified = if self.is("server_time", "frozen") { "2026-01-01T00:00:00Z".into() } else { now() };
        let client_modified = client_modified.map_or_else(|| server_modified.clone(), Into::into);
        File { content, rev: self.unique(), client_modified, server_modified, nature: Nature::Plain }
    }

    /// A file that is overwritten keeps its id and its spelling.
    pub fn write(&mut self, path: &str, file: File, shows_in_feed: bool) -> Result<Item, &'static str> {
        self.check_place(path)?;
        let old = self.items.get(&fold(path)).cloned();
        if old.as_ref().is_some_and(|old| old.file.is_none()) {
            return Err("conflict/folder");
        }
        if self.lacks_room_for(file.content.bytes.len() as u64, old.as_ref().map_or(0, Item::size)) {
            return Err("insufficient_space");
        }
        self.make_parents(path);
        let item = Item { file: Some(file), ..old.unwrap_or_else(|| self.new_item(path)) };
        if shows_in_feed {
            self.publish(&item)
        } else {
            self.store(&item)
        }
        Ok(item)
    }

    fn take_out(&mut self, key: &str) -> Vec<Item> {
        let keys: Vec<String> = self.subtree(key).map(|(key, _)| key.clone()).collect();
        let taken: Vec<Item> = keys.iter().filter_map(|key| self.items.remove(key)).collect();
        let deleted = now();
        let grave = |item: &Item| Grave { path: item.path.clone(), deleted: deleted.clone() };
        self.graves.extend(keys.into_iter().zip(taken.iter().map(grave)));
        taken
    }

    pub fn record_deletes(&mut self, subtree: &[Item]) {
        let count = if self.is("deleted_children", "listed") { subtree.len() } else { 1 };
        subtree.iter().take(count).for_each(|item| self.record(&item.path, None));
    }

    pub fn remove(&mut self, key: &str) -> Option<Item> {
        let taken = self.take_out(key);
        self.record_deletes(&taken);
        taken.into_iter().next()
    }

    /// Copies to a place that has been checked.
    pub fn copy(&mut self, from: &str, to: &str) {
        let originals: Vec<Item> = self.subtree(from).map(|(_, item)| item.clone()).collect();
        self.make_parents(to);
        for original in originals {
            let file = original.file.map(|file| File { rev: self.unique(), ..file });
            let path = format!("{to}{}", names::below(&original.path, names::depth(from)));
            let copy = Item { file, ..self.new_item(&path) };
            self.publish(&copy);
        }
    }

    /// Moves to a place that has been checked, or changes a name's case.
    pub fn relocate(&mut self, from: &str, to: &str) {
        let to = names::spelling(to, self.switches());
        if fold(&to) == from {
            return self.respell(from, to);
        }
        self.make_parents(&to);
        let taken = self.take_out(from);
        let deletes_first = self.is("move_order", "delete_first");
        if deletes_first {
            self.record_deletes(&taken);
        }
        for (index, mut item) in taken.iter().cloned().enumerate() {
            item.path = format!("{to}{}", names::below(&item.path, names::depth(from)));
            self.renew_rev(&mut item);
            if index == 0 || self.is("moved_children", "listed") { self.publish(&item) } else { self.store(&item) }
        }
        if !deletes_first {
            self.record_deletes(&taken);
        }
    }

    fn renew_rev(&mut self, moved: &mut Item) {
        if let Some(file) = moved.file.as_mut().filter(|_| self.is("rev_after_move", "new")) {
            file.rev = self.unique();
        }
    }

    fn respell(&mut self, key: &str, path: String) {
        let Some(old) = self.items.get(key).cloned() else { return };
        let mut item = Item { path, ..old };
        self.renew_rev(&mut item);
        self.store(&item);
        match self.switches().choice("case_rename_feed") {
            "delete_and_entry" => self.announce_anew(key, &old.path),
            "entry" => self.record(&item.path.clone(), Some(item)),
            _ => {}
        }
    }

    /// Tells the feed that an item has gone, and then that it is there with all that it holds.
    pub fn announce_anew(&mut self, key: &str, old_path: &str) {
        self.record(old_path, None);
        let subtree: Vec<Item> = self.subtree(key).map(|(_, item)| item.clone()).collect();
        subtree.into_iter().for_each(|item| self.record(&item.path.clone(), Some(item)));
    }
}
