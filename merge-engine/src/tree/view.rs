//! One replica's two trees: what it was seen to hold, and what it last agreed to.
//!
//! An entry that differs between them is a change made in the replica. Our own writes update both at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use protocol::message::{Answer, Taken};
use protocol::{EntryId, FileItem, FileKey, Item, Name, NameRules, Timestamp, VersionId};
use serde::{Deserialize, Serialize};

use super::{Ask, Entry, FileRef, Place, Tree};

/// Starts the name that something has for a moment while it makes way, as when two files swap names.
pub const ASIDE_PREFIX: &str = ".cloudweave-moving-";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seen {
    pub item: Item,
    /// It is now ignored or unreadable, and this is how it last looked.
    pub veiled: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Agreed {
    pub item: Item,
    pub file: Option<FileRef>,
    /// Its name in the head, where its name in the replica is a stand-in.
    pub stands_for: Option<Name>,
    /// Versions that we wrote over, oldest first, and when. An editor may still hold one.
    pub replaced: Vec<(VersionId, Timestamp)>,
}

impl Agreed {
    pub fn new(item: Item, file: Option<FileRef>) -> Self {
        Self { item, file, stands_for: None, replaced: Vec::new() }
    }
}

impl Entry<Seen> {
    /// Whether it shows no change of the replica's own.
    pub fn is_as(&self, base: &Entry<Agreed>) -> bool {
        self.place == base.place && (self.value.veiled || self.value.item == base.value.item)
    }
}

impl Entry<Agreed> {
    /// Where the head had this entry when the replica agreed to it.
    pub fn head_place(&self) -> Place {
        Place { folder: self.place.folder, name: self.value.stands_for.as_ref().unwrap_or(&self.place.name).clone() }
    }
}

/// What has been learned about a changed file's bytes. It is not stored: after a restart the file is read again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fresh {
    pub taken: Taken,
    pub answers: Vec<(Ask, Answer)>,
}

#[derive(Clone, Debug, Default)]
pub struct View {
    seen: Tree<Seen>,
    base: Tree<Agreed>,
    /// Made when first needed.
    keys: OnceLock<BTreeSet<(FileKey, EntryId)>>,
    fresh: BTreeMap<EntryId, Fresh>,
    touched: BTreeSet<EntryId>,
    rekeyed: Vec<(EntryId, EntryId)>,
}

impl View {
    pub fn load(seen: Tree<Seen>, base: Tree<Agreed>) -> Self {
        Self { seen, base, ..Self::default() }
    }

    /// Does now what the first change would have to.
    pub fn build_indexes(&self) {
        self.seen.build_index();
        self.base.build_index();
        self.keys();
    }

    fn keys(&self) -> &BTreeSet<(FileKey, EntryId)> {
        self.keys.get_or_init(|| {
            let seen_keys = self.seen.iter().map(|(id, entry)| (entry.value.item.key(), id));
            let base_keys = self.base.iter().map(|(id, entry)| (entry.value.item.key(), id));
            seen_keys.chain(base_keys).filter_map(|(key, id)| Some((key?, id))).collect()
        })
    }

    pub fn set_rules(&mut self, rules: &NameRules) {
        self.seen.set_rules(rules.clone());
        self.base.set_rules(rules.clone());
    }

    pub fn seen(&self) -> &Tree<Seen> {
        &self.seen
    }

    pub fn base(&self) -> &Tree<Agreed> {
        &self.base
    }

    pub fn seen_file(&self, id: EntryId) -> Option<&FileItem> {
        self.seen.get(id)?.value.item.file()
    }

    pub fn base_file(&self, id: EntryId) -> Option<FileRef> {
        self.base.get(id)?.value.file
    }

    /// The item as seen, or as agreed if it is missing.
    pub fn last_item(&self, id: EntryId) -> Option<&Item> {
        self.seen.get(id).map(|seen| &seen.value.item).or_else(|| self.base.get(id).map(|base| &base.value.item))
    }

    /// The entries that have this key in either tree.
    pub fn with_key(&self, key: FileKey) -> impl Iterator<Item = EntryId> {
        self.keys().range((key, EntryId::ROOT)..).take_while(move |row| row.0 == key).map(|row| row.1)
    }

    pub fn is_new(&self, id: EntryId) -> bool {
        self.seen.has(id) && !self.base.has(id)
    }

    pub fn is_missing(&self, id: EntryId) -> bool {
        self.base.has(id) && !self.seen.has(id)
    }

    pub fn is_moved(&self, id: EntryId) -> bool {
        self.seen.get(id).zip(self.base.get(id)).is_some_and(|(seen, base)| seen.place != base.place)
    }

    pub fn is_veiled(&self, id: EntryId) -> bool {
        self.seen.get(id).is_some_and(|seen| seen.value.veiled)
    }

    /// Whether the item itself differs. For a file only its bytes can tell whether that is an edit.
    pub fn is_touched(&self, id: EntryId) -> bool {
        self.seen.get(id).is_some_and(|seen| self.base.get(id).is_none_or(|base| base.value.item != seen.value.item))
    }

    pub fn is_changed(&self, id: EntryId) -> bool {
        match (self.seen.get(id), self.base.get(id)) {
            (Some(seen), Some(base)) => !seen.is_as(base),
            (Some(seen), None) => !seen.value.veiled,
            (None, base) => base.is_some(),
        }
    }

    /// Whether it is a changed file that has yet to be read.
    pub fn is_unread(&self, id: EntryId) -> bool {
        self.seen_file(id).is_some() && self.is_touched(id) && !self.is_veiled(id) && !self.fresh.contains_key(&id)
    }

    pub fn fresh(&self, id: EntryId) -> Option<&Fresh> {
        self.fresh.get(&id)
    }

    pub fn set_taken(&mut self, id: EntryId, taken: Taken) {
        self.fresh.insert(id, Fresh { taken, answers: Vec::new() });
    }

    pub fn add_answer(&mut self, id: EntryId, ask: Ask, answer: Answer) {
        if let Some(fresh) = self.fresh.get_mut(&id) {
            // An earlier answer of the same kind was about a head that has moved on.
            fresh.answers.retain(|(old, _)| std::mem::discriminant(old) != std::mem::discriminant(&ask));
            fresh.answers.push((ask, answer));
        }
    }

    pub fn set_seen(&mut self, id: EntryId, entry: Option<Entry<Seen>>) {
        if self.seen.get(id).map(|old| &old.value.item) != entry.as_ref().map(|new| &new.value.item) {
            self.fresh.remove(&id);
        }
        let old = self.seen.set(id, entry);
        self.note_change(id, old.and_then(|old| old.value.item.key()));
    }

    pub fn set_base(&mut self, id: EntryId, entry: Option<Entry<Agreed>>) {
        let old = self.base.set(id, entry);
        if !self.is_touched(id) {
            self.fresh.remove(&id);
        }
        self.note_change(id, old.and_then(|old| old.value.item.key()));
    }

    pub fn update_base(&mut self, id: EntryId, update: impl FnOnce(&mut Entry<Agreed>)) {
        if let Some(mut entry) = self.base.get(id).cloned() {
            update(&mut entry);
            self.set_base(id, Some(entry));
        }
    }

    fn note_change(&mut self, id: EntryId, old_key: Option<FileKey>) {
        if let Some(keys) = self.keys.get_mut() {
            old_key.map(|key| keys.remove(&(key, id)));
            let items =
                [self.seen.get(id).map(|seen| &seen.value.item), self.base.get(id).map(|base| &base.value.item)];
            keys.extend(items.into_iter().flatten().filter_map(|item| Some((item.key()?, id))));
        }
        self.touched.insert(id);
    }

    /// Makes each seen entry `from` be the entry `to`, all at once, so ids can be exchanged. The base is not changed.
    pub fn recognise(&mut self, pairs: &[(EntryId, EntryId)]) {
        let lifted: Vec<_> = pairs
            .iter()
            .map(|&(from, _)| {
                let lifted = (self.seen.get(from).cloned(), self.fresh.remove(&from));
                self.set_seen(from, None);
                (lifted, self.seen.children(from).collect::<Vec<_>>())
            })
            .collect();
        let renamed: BTreeMap<EntryId, EntryId> = pairs.iter().copied().collect();
        for (&(_, to), ((entry, fresh), children)) in pairs.iter().zip(lifted) {
            let entry = entry.map(|mut entry| {
                entry.place.folder = renamed.get(&entry.place.folder).copied().unwrap_or(entry.place.folder);
                entry
            });
            self.set_seen(to, entry);
            self.fresh.extend(fresh.filter(|_| self.is_touched(to)).map(|fresh| (to, fresh)));
            for child in children.into_iter().filter(|child| !renamed.contains_key(child)) {
                let moved = self.seen.get(child).cloned();
                self.set_seen(child, moved.map(|old| Entry { place: Place { folder: to, ..old.place }, ..old }));
            }
        }
    }

    /// Gives an entry another id in both trees. The replica must not already have `to`.
    pub fn rekey(&mut self, from: EntryId, to: EntryId) {
        self.recognise(&[(from, to)]);
        let agreed = self.base.get(from).cloned();
        self.set_base(from, None);
        self.set_base(to, agreed);
        for child in self.base.children(from).collect::<Vec<_>>() {
            self.update_base(child, |entry| entry.place.folder = to);
        }
        self.rekeyed.push((from, to));
    }

    /// The entries changed in either tree since the last call.
    pub fn take_touched(&mut self) -> BTreeSet<EntryId> {
        std::mem::take(&mut self.touched)
    }

    /// The calls to [`View::rekey`] since the last call, in order.
    pub fn take_rekeyed(&mut self) -> Vec<(EntryId, EntryId)> {
        std::mem::take(&mut self.rekeyed)
    }
}
