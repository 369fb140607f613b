//! The shape that the seen, base and head trees share: entries that know their folder and their name in it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use protocol::{EntryId, Name, NameRules, RelPath};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    pub folder: EntryId,
    pub name: Name,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry<T> {
    pub place: Place,
    pub value: T,
}

/// Two entries may share a place, so that a set of changes can be made in any order and its clashes settled after.
#[derive(Clone, Debug)]
pub struct Tree<T> {
    /// Boxed, since a third of a map's room is empty.
    entries: BTreeMap<EntryId, Box<Entry<T>>>,
    /// Folder, folded name, entry. No entry has `None`, which only starts a folder's range. It is made when first
    /// needed, since a pass with nothing to do needs only the seen tree's.
    index: OnceLock<BTreeSet<(EntryId, Option<Name>, EntryId)>>,
    rules: NameRules,
}

impl<T> Default for Tree<T> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), index: OnceLock::new(), rules: NameRules::ANYTHING }
    }
}

impl<T, E: Into<Box<Entry<T>>>> FromIterator<(EntryId, E)> for Tree<T> {
    fn from_iter<I: IntoIterator<Item = (EntryId, E)>>(entries: I) -> Self {
        let entries = entries.into_iter().map(|(id, entry)| (id, entry.into())).collect();
        Self { entries, ..Self::default() }
    }
}

impl<T> Tree<T> {
    pub fn rules(&self) -> &NameRules {
        &self.rules
    }

    pub(super) fn set_rules(&mut self, rules: NameRules) {
        let folding = |rules: &NameRules| (rules.ignores_case, rules.ignores_unicode_form);
        let refold = folding(&rules) != folding(&self.rules);
        self.rules = rules;
        if refold && self.index.take().is_some() {
            self.build_index();
        }
    }

    /// Does now what the first look-up by place would have to.
    pub fn build_index(&self) {
        self.index();
    }

    fn index(&self) -> &BTreeSet<(EntryId, Option<Name>, EntryId)> {
        self.index.get_or_init(|| self.entries.iter().map(|(id, entry)| self.index_key(*id, &entry.place)).collect())
    }

    fn index_key(&self, id: EntryId, place: &Place) -> (EntryId, Option<Name>, EntryId) {
        (place.folder, Some(self.rules.fold(&place.name)), id)
    }

    pub fn get(&self, id: EntryId) -> Option<&Entry<T>> {
        self.entries.get(&id).map(Box::as_ref)
    }

    /// The root is in every tree, though it has no entry.
    pub fn has(&self, id: EntryId) -> bool {
        id == EntryId::ROOT || self.entries.contains_key(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (EntryId, &Entry<T>)> {
        self.entries.iter().map(|(id, entry)| (*id, &**entry))
    }

    /// Inserts, replaces or removes one entry, and returns the old one.
    pub(super) fn set(&mut self, id: EntryId, entry: Option<Entry<T>>) -> Option<Entry<T>> {
        let (old_place, new_place) = (self.get(id).map(|old| &old.place), entry.as_ref().map(|new| &new.place));
        if old_place != new_place && self.index.get().is_some() {
            let (old_key, new_key) =
                (old_place.map(|p| self.index_key(id, p)), new_place.map(|p| self.index_key(id, p)));
            if let Some(index) = self.index.get_mut() {
                old_key.map(|key| index.remove(&key));
                index.extend(new_key);
            }
        }
        let old = match entry {
            Some(entry) => self.entries.insert(id, Box::new(entry)),
            None => self.entries.remove(&id),
        };
        old.map(|old| *old)
    }

    pub fn children(&self, folder: EntryId) -> impl Iterator<Item = EntryId> {
        self.index().range((folder, None, EntryId::ROOT)..).take_while(move |key| key.0 == folder).map(|key| key.2)
    }

    /// The entries whose names this tree's rules cannot tell from the place's.
    pub fn clashing(&self, place: &Place) -> impl Iterator<Item = EntryId> + use<'_, T> {
        let first = self.index_key(EntryId::ROOT, place);
        let last = (first.0, first.1.clone(), EntryId([0xFF; 16]));
        self.index().range(first..=last).map(|key| key.2)
    }

    /// The entries at exactly this place.
    pub fn at(&self, place: &Place) -> impl Iterator<Item = EntryId> {
        self.clashing(place).filter(|id| self.rules.same_spelling(&self.entries[id].place.name, &place.name))
    }

    pub fn find(&self, path: &RelPath) -> Option<EntryId> {
        path.names().try_fold(EntryId::ROOT, |folder, name| self.at(&Place { folder, name }).next())
    }

    /// The entry and the folders above it, nearest first and without the root.
    pub fn lineage(&self, id: EntryId) -> impl Iterator<Item = (EntryId, &Entry<T>)> {
        let with_entry = |id: EntryId| self.get(id).map(|entry| (id, entry));
        // A base tree can hold a loop while some of a replica's moves are still to be recorded.
        std::iter::successors(with_entry(id), move |(_, entry)| with_entry(entry.place.folder)).take(self.entries.len())
    }

    pub fn is_within(&self, id: EntryId, folder: EntryId) -> bool {
        folder == EntryId::ROOT || self.lineage(id).any(|(above, _)| above == folder)
    }

    pub fn path(&self, id: EntryId) -> RelPath {
        let names: Vec<Name> = self.lineage(id).map(|(_, entry)| entry.place.name.clone()).collect();
        names.into_iter().rev().collect()
    }

    pub fn path_of(&self, place: &Place) -> RelPath {
        self.path(place.folder).join(&place.name)
    }

    /// The entry and everything below it, each folder before its contents. The root itself is left out.
    pub fn subtree(&self, top: EntryId) -> Vec<EntryId> {
        let mut found: Vec<EntryId> = if top == EntryId::ROOT { self.children(top).collect() } else { vec![top] };
        let mut next = 0;
        while let Some(&folder) = found.get(next) {
            found.extend(self.children(folder).filter(|child| *child != top));
            next += 1;
        }
        found
    }
}
