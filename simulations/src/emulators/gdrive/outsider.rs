//! Changes made by path, as by someone using Drive's own apps. Of several twins, a path means the oldest.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;

use super::Drive;
use super::content::Content;
use super::store::{BINARY, FOLDER, Item, Store};
use crate::Snapshot;
use crate::emulators::Outsider;

fn split(path: &str) -> Option<(&str, &str)> {
    path.rsplit_once('/').filter(|(_, name)| !name.is_empty())
}

impl Store {
    fn living_children(&self, folder: &str, wanted: impl Fn(&Item) -> bool) -> Vec<&Item> {
        let mut found: Vec<_> = self.children(folder).filter(|item| !item.explicitly_trashed && wanted(item)).collect();
        found.sort_by_key(|item| item.serial);
        found
    }

    fn child(&self, folder: &str, name: &str, fits: fn(&Item) -> bool) -> Option<&Item> {
        let name = self.spelling(name);
        self.living_children(folder, |item| item.name == name && fits(item)).first().copied().or_else(|| {
            let (name, rank) = name.rsplit_once('#')?;
            let twins = self.living_children(folder, |item| item.name == name);
            twins.get(rank.parse::<usize>().ok()?.checked_sub(1)?).copied().filter(|item| fits(item))
        })
    }

    fn folder_at(&mut self, path: &str, make: bool) -> Option<String> {
        let mut names = path.split('/').filter(|name| !name.is_empty()).peekable();
        let mut id = self.root.clone();
        if let Some(name) = names.next_if(|name| name.starts_with('@')).map(|name| &name[1..]) {
            let drive = self.drives().find(|drive| drive.name == name).map(|drive| drive.id.clone());
            id = drive.or_else(|| make.then(|| self.add_drive(name)))?;
        }
        for name in names {
            id = match self.child(&id, name, Item::is_folder) {
                Some(folder) => folder.id.clone(),
                None if make && self.child(&id, name, Item::is_blob).is_none() => {
                    let folder = self.draft(name, FOLDER, Some(&id));
                    let id = folder.id.clone();
                    self.save(folder).ok().map(|()| id)?
                }
                None => return None,
            };
        }
        Some(id)
    }

    fn item_at(&mut self, path: &str) -> Option<Item> {
        let (folder, name) = split(path)?;
        let folder = self.folder_at(folder, false)?;
        self.child(&folder, name, |_| true).cloned()
    }

    fn put(&mut self, path: &str, bytes: &[u8]) -> Option<()> {
        let (folder, name) = split(path)?;
        let folder = self.folder_at(folder, true)?;
        let mut item = match self.child(&folder, name, Item::is_blob) {
            Some(item) => Item { modified: Timestamp::now(), ..item.clone() },
            None if self.child(&folder, name, Item::is_folder).is_some() => return None,
            None => self.draft(name, BINARY, Some(&folder)),
        };
        let content = Arc::new(Content::new(Bytes::copy_from_slice(bytes)));
        self.revise(&mut item, content, self.is("outsider_saves", "in_place")).ok()?;
        self.save(item).ok()
    }

    /// Nothing stops a move onto a name that is taken: it makes twins.
    fn rename(&mut self, from: &str, to: &str) -> Option<()> {
        let (item, (folder, name)) = (self.item_at(from)?, split(to)?);
        let parent = Some(self.folder_at(folder, !to.starts_with(&format!("{from}/")))?);
        self.save(Item { name: self.spelling(name), parent, ..item }).ok()
    }
}

impl Outsider for Drive {
    fn put(&self, path: &str, bytes: &[u8]) -> bool {
        self.store.lock().put(path, bytes).is_some()
    }

    fn make_folder(&self, path: &str) -> bool {
        self.store.lock().folder_at(path, true).is_some()
    }

    fn rename(&self, from: &str, to: &str) -> bool {
        self.store.lock().rename(from, to).is_some()
    }

    fn remove(&self, path: &str) -> bool {
        let mut store = self.store.lock();
        store.item_at(path).is_some_and(|item| store.save(Item { explicitly_trashed: true, ..item }).is_ok())
    }

    fn snapshot(&self, folder: &str) -> Snapshot {
        let (mut store, mut snapshot) = (self.store.lock(), Snapshot::new());
        let mut folders = Vec::from_iter(store.folder_at(folder, false).map(|id| (id, String::new())));
        while let Some((id, prefix)) = folders.pop() {
            let mut ranks = BTreeMap::new();
            for item in store.living_children(&id, |_| true) {
                let path = match *ranks.entry(&item.name).and_modify(|rank| *rank += 1).or_insert(1) {
                    1 => format!("{prefix}{}", item.name),
                    rank => format!("{prefix}{}#{rank}", item.name),
                };
                folders.extend(item.is_folder().then(|| (item.id.clone(), format!("{path}/"))));
                let bytes = || item.revisions.last().map(|head| head.content.bytes.to_vec()).unwrap_or_default();
                snapshot.insert(path, (!item.is_folder()).then(bytes));
            }
        }
        snapshot
    }
}
