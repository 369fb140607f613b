//! The tree of items. Each change takes the next number of one clock, from which tags and the feed are made.

use std::collections::BTreeMap;

use bytes::Bytes;
use jiff::Timestamp;

use super::names::{self, collation_key, lookup_key};
use super::quick_xor::quick_xor;
use super::refusal::Refusal;
use crate::emulators::Switches;

pub type Id = usize;
pub const ROOT: Id = 0;

#[derive(Clone)]
pub struct Version {
    pub bytes: Bytes,
    pub hash: String,
    pub at: Timestamp,
}

impl Version {
    pub fn of(bytes: Bytes) -> Self {
        Self { hash: quick_xor(&bytes), bytes, at: Timestamp::now() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Special {
    Notebook,
    Shortcut,
    Locked,
    Malware,
    LivePhoto,
}

pub struct Item {
    pub name: String,
    pub parent: Option<Id>,
    pub former_parents: Vec<Id>,
    /// By collation key. What is deleted is not among them.
    pub children: BTreeMap<String, Id>,
    /// Oldest first. A folder has none.
    pub versions: Vec<Version>,
    pub special: Option<Special>,
    pub deleted: bool,
    /// It was deleted only because a folder above it was.
    pub went_with_parent: bool,
    /// The clock at the last change to the item itself.
    pub changed: u64,
    /// The clock at the last change to its bytes, or to anything below it.
    pub content_changed: u64,
    pub created_at: Timestamp,
    pub modified_at: Timestamp,
    /// When a client says that it was created and modified.
    pub client_times: [Timestamp; 2],
}

impl Item {
    fn new(name: &str, parent: Option<Id>) -> Self {
        let now = Timestamp::now();
        Self {
            name: name.into(),
            parent,
            former_parents: Vec::new(),
            children: BTreeMap::new(),
            versions: Vec::new(),
            special: None,
            deleted: false,
            went_with_parent: false,
            changed: 0,
            content_changed: 0,
            created_at: now,
            modified_at: now,
            client_times: [now; 2],
        }
    }

    pub fn is_file(&self) -> bool {
        !self.versions.is_empty()
    }
}

pub struct Drive {
    /// By id, with those that are deleted.
    pub items: Vec<Item>,
    pub clock: u64,
    /// Makes links unguessable, and tells this drive's delta tokens from those of an earlier run.
    pub secret: u64,
}

impl Default for Drive {
    fn default() -> Self {
        Self { items: vec![Item::new("root", None)], clock: 0, secret: fastrand::u64(..) }
    }
}

impl Drive {
    pub fn is_live(&self, id: Id) -> bool {
        self.items.get(id).is_some_and(|item| !item.deleted)
    }

    /// The item that keeps this name from being used.
    pub fn occupant(&self, parent: Id, name: &str) -> Option<Id> {
        self.items[parent].children.get(&collation_key(name)).copied()
    }

    pub fn child(&self, parent: Id, name: &str) -> Option<Id> {
        self.occupant(parent, name).filter(|id| lookup_key(&self.items[*id].name) == lookup_key(name))
    }

    pub fn walk(&self, from: Id, path: &[impl AsRef<str>]) -> Option<Id> {
        path.iter().try_fold(from, |parent, name| self.child(parent, name.as_ref()))
    }

    /// The item, its parent, and so on up to the root.
    pub fn lineage(&self, id: Id) -> impl Iterator<Item = Id> {
        std::iter::successors(Some(id), |id| self.items[*id].parent)
    }

    pub fn is_within(&self, id: Id, top: Id) -> bool {
        self.lineage(id).any(|above| above == top)
    }

    /// The item and all below it, parents first.
    pub fn subtree(&self, top: Id) -> Vec<Id> {
        let (mut found, mut next) = (vec![top], 0);
        while let Some(&id) = found.get(next) {
            found.extend(self.items[id].children.values());
            next += 1;
        }
        found
    }

    /// With a slash before each name, so empty for `top` itself.
    pub fn path(&self, top: Id, id: Id) -> String {
        let below_top = self.lineage(id).take_while(|id| *id != top);
        below_top.fold(String::new(), |path, id| format!("/{}{path}", self.items[id].name))
    }

    pub fn size(&self, id: Id) -> u64 {
        match self.items[id].versions.last() {
            Some(version) => version.bytes.len() as u64,
            None => self.items[id].children.values().map(|child| self.size(*child)).sum(),
        }
    }

    fn longest_path_below(&self, id: Id) -> usize {
        let through = |child: &Id| 1 + names::length(&self.items[*child].name) + self.longest_path_below(*child);
        self.items[id].children.values().map(through).max().unwrap_or(0)
    }

    /// Whether the name could be given in that folder, if it were free, to a new item or to `arriving`.
    pub fn check_place(&self, parent: Id, name: &str, arriving: Option<Id>, rules: &Switches) -> Result<(), Refusal> {
        if !self.is_live(parent) {
            return Err(Refusal::NOT_FOUND);
        }
        if self.items[parent].is_file() || self.items[parent].special == Some(Special::Shortcut) {
            return Err(Refusal::invalid("The parent is not a folder of this drive"));
        }
        if arriving.is_some_and(|id| self.is_within(parent, id)) {
            return Err(Refusal::invalid("A folder cannot go inside itself"));
        }
        names::check(name, parent == ROOT, rules)?;
        let below = arriving.map_or(0, |id| self.longest_path_below(id));
        names::check_path_length(names::length(&self.path(ROOT, parent)) + names::length(name) + below)
    }

    pub fn name_taken(&self, parent: Id, name: &str) -> Refusal {
        match self.child(parent, name) {
            Some(_) => Refusal::NAME_TAKEN,
            None => Refusal::NAME_TAKEN.because("similarRelationshipNameAlreadyExists"),
        }
    }

    /// The name, with a number before its extension if it is taken.
    pub fn free_name(&self, parent: Id, name: &str) -> String {
        let (stem, extension) = name.split_at(name.rfind('.').filter(|dot| *dot > 0).unwrap_or(name.len()));
        let (mut free, mut number) = (name.to_string(), 0);
        while self.occupant(parent, &free).is_some() {
            number += 1;
            free = format!("{stem} {number}{extension}");
        }
        free
    }

    /// Records a change to the item itself.
    pub fn touch(&mut self, id: Id) {
        self.clock += 1;
        (self.items[id].changed, self.items[id].modified_at) = (self.clock, Timestamp::now());
        for above in self.lineage(id).skip(1).collect::<Vec<_>>() {
            self.items[above].content_changed = self.clock;
        }
    }

    /// Makes a file, or with no content a folder. The caller has checked the place, and that the name is free.
    pub fn add(&mut self, parent: Id, name: &str, content: Option<Version>) -> Id {
        let id = self.items.len();
        self.items.push(Item::new(name, Some(parent)));
        self.items[parent].children.insert(collation_key(name), id);
        match content {
            Some(version) => self.write(id, version),
            None => self.touch(id),
        }
        id
    }

    pub fn make_folders(&mut self, from: Id, path: &[impl AsRef<str>], rules: &Switches) -> Result<Id, Refusal> {
        path.iter().map(AsRef::as_ref).try_fold(from, |parent, name| {
            self.check_place(parent, name, None, rules)?;
            match (self.child(parent, name), self.occupant(parent, name)) {
                (Some(id), _) if !self.items[id].is_file() => Ok(id),
                (_, Some(_)) => Err(self.name_taken(parent, name)),
                (_, None) => Ok(self.add(parent, name, None)),
            }
        })
    }

    pub fn write(&mut self, id: Id, version: Version) {
        self.touch(id);
        let item = &mut self.items[id];
        (item.content_changed, item.client_times[1]) = (item.changed, version.at);
        item.versions.push(version);
    }

    fn detach(&mut self, id: Id) {
        self.touch(id);
        if let Some(parent) = self.items[id].parent {
            self.items[parent].children.retain(|_, child| *child != id);
        }
    }

    pub fn relocate(&mut self, id: Id, parent: Id, name: &str, rules: &Switches) -> Result<(), Refusal> {
        self.check_place(parent, name, Some(id), rules)?;
        if self.occupant(parent, name).is_some_and(|occupant| occupant != id) {
            return Err(self.name_taken(parent, name));
        }
        self.detach(id);
        let item = &mut self.items[id];
        item.former_parents.extend(item.parent.replace(parent).filter(|former| *former != parent));
        item.name = name.into();
        self.items[parent].children.insert(collation_key(name), id);
        self.touch(id);
        Ok(())
    }

    pub fn delete(&mut self, top: Id) {
        self.detach(top);
        for id in self.subtree(top) {
            let item = &mut self.items[id];
            (item.deleted, item.went_with_parent, item.changed) = (true, id != top, self.clock);
        }
    }
}
