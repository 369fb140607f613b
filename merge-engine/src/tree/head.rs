//! The share's agreed tree, its versions, and the conflicts that wait for a person.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use protocol::{EntryId, NodeId, RelPath, Version, VersionId};
use serde::{Deserialize, Serialize};

use super::{Entry, Place, Tracked, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRef {
    pub node: NodeId,
    pub version: VersionId,
}

/// The value is `None` for a folder.
pub type HeadEntry = Entry<Option<FileRef>>;

/// The file in dispute, and the version that the dispute is about.
pub type ConflictKey = (EntryId, VersionId);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Conflict {
    /// The version holds both sides, with marks.
    Marks,
    /// The version was kept as another file, which was put at this place.
    Copy { copy: EntryId, place: Place, cause: String },
    /// The version was kept in history only.
    Branch { cause: String },
    /// The version was a stale save, and was merged rather than left to undo what it had not seen.
    StaleSave,
    /// The version was saved while another held a lease on the file.
    Waited,
}

impl Conflict {
    /// Whether the entry is the file in dispute, or its copy.
    pub fn concerns(&self, key: ConflictKey, id: EntryId) -> bool {
        key.0 == id || matches!(self, Conflict::Copy { copy, .. } if *copy == id)
    }
}

/// What one batch did to one entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeadChange {
    pub id: EntryId,
    pub before: Option<(RelPath, HeadEntry)>,
    pub after: Option<(RelPath, HeadEntry)>,
}

/// Between batches every entry is reachable from the root, has a place of its own, and has the same version as every
/// other name of its file.
#[derive(Clone, Debug, Default)]
pub struct Head {
    tree: Tree<Option<FileRef>>,
    names: BTreeSet<(NodeId, EntryId)>,
    pub versions: Tracked<VersionId, Version>,
    pub conflicts: Tracked<ConflictKey, Conflict>,
    before: BTreeMap<EntryId, Option<(RelPath, HeadEntry)>>,
}

impl Head {
    pub fn load(
        tree: Tree<Option<FileRef>>,
        versions: Tracked<VersionId, Version>,
        conflicts: Tracked<ConflictKey, Conflict>,
    ) -> Self {
        let names = tree.iter().filter_map(|(id, entry)| Some((entry.value?.node, id))).collect();
        Self { tree, names, versions, conflicts, before: BTreeMap::new() }
    }

    pub fn tree(&self) -> &Tree<Option<FileRef>> {
        &self.tree
    }

    pub fn file(&self, id: EntryId) -> Option<FileRef> {
        self.tree.get(id)?.value
    }

    /// How many names of files there are.
    pub fn file_count(&self) -> usize {
        self.names.len()
    }

    pub fn names_of(&self, node: NodeId) -> impl Iterator<Item = EntryId> {
        self.names.range((node, EntryId::ROOT)..).take_while(move |name| name.0 == node).map(|name| name.1)
    }

    /// Clean-up never removes a version that the head or a base points at.
    pub fn version(&self, id: VersionId) -> &Version {
        &self.versions[&id]
    }

    pub fn add_version(&mut self, node: NodeId, version: Version) -> VersionId {
        let id = version.id(node);
        if !self.versions.contains_key(&id) {
            self.versions.insert(id, version);
        }
        id
    }

    /// The version and those it came from, nearest first, as far as they are still kept.
    pub fn ancestry(&self, from: VersionId) -> impl Iterator<Item = (VersionId, &Version)> {
        let (mut queue, mut met) = (VecDeque::from([from]), BTreeSet::from([from]));
        std::iter::from_fn(move || {
            loop {
                let id = queue.pop_front()?;
                if let Some(version) = self.versions.get(&id) {
                    queue.extend(version.parents.iter().filter(|parent| met.insert(**parent)));
                    return Some((id, version));
                }
            }
        })
    }

    /// The latest version that both came from.
    pub fn common_ancestor(&self, one: VersionId, other: VersionId) -> Option<VersionId> {
        if self.ancestry(other).any(|(id, _)| id == one) {
            return Some(one);
        }
        let of_other: BTreeSet<VersionId> = self.ancestry(other).map(|(id, _)| id).collect();
        let common: Vec<_> = self.ancestry(one).filter(|(id, _)| of_other.contains(id)).collect();
        let older: BTreeSet<&VersionId> = common.iter().flat_map(|(_, version)| &version.parents).collect();
        common.iter().map(|(id, _)| *id).filter(|id| !older.contains(id)).min()
    }

    /// Inserts, replaces or removes one entry. The caller leaves the tree sound before the batch ends.
    pub fn set(&mut self, id: EntryId, entry: Option<HeadEntry>) {
        if !self.before.contains_key(&id) {
            self.before.insert(id, self.located(id));
        }
        let new_node = entry.as_ref().and_then(|entry| entry.value).map(|file| file.node);
        if let Some(old) = self.tree.set(id, entry).and_then(|old| old.value) {
            self.names.remove(&(old.node, id));
        }
        self.names.extend(new_node.map(|node| (node, id)));
    }

    pub(super) fn set_place(&mut self, id: EntryId, place: Place) {
        self.set(id, Some(Entry { place, value: self.file(id) }));
    }

    /// Gives every name of a file this version.
    pub fn set_version(&mut self, file: FileRef) {
        for id in self.names_of(file.node).collect::<Vec<_>>() {
            let entry = self.tree.get(id).map(|entry| Entry { place: entry.place.clone(), value: Some(file) });
            self.set(id, entry);
        }
    }

    /// The version that a file has under any of its names.
    pub fn version_of(&self, node: NodeId) -> Option<VersionId> {
        Some(self.file(self.names_of(node).next()?)?.version)
    }

    fn located(&self, id: EntryId) -> Option<(RelPath, HeadEntry)> {
        self.tree.get(id).map(|entry| (self.tree.path(id), entry.clone()))
    }

    /// The entries that this batch has set so far, each as it was before.
    pub fn changing(&self) -> impl Iterator<Item = (EntryId, Option<&HeadEntry>)> {
        self.before.iter().map(|(id, before)| (*id, before.as_ref().map(|(_, entry)| entry)))
    }

    /// Ends a batch, and gives its net changes.
    pub fn take_changes(&mut self) -> Vec<HeadChange> {
        std::mem::take(&mut self.before)
            .into_iter()
            .filter(|(id, before)| before.as_ref().map(|(_, entry)| entry) != self.tree.get(*id))
            .map(|(id, before)| HeadChange { id, before, after: self.located(id) })
            .collect()
    }

    /// Whether a person has yet to act on a conflict. Removing the marks, or renaming or deleting the copy, ends it.
    pub fn is_open(&self, (id, _): ConflictKey, conflict: &Conflict) -> bool {
        match conflict {
            Conflict::Marks => self.file(id).is_some_and(|file| self.version(file.version).marked),
            Conflict::Copy { copy, place, .. } => self.tree.get(*copy).is_some_and(|at| at.place.name == place.name),
            Conflict::Branch { .. } => true,
            Conflict::StaleSave | Conflict::Waited => false,
        }
    }

    pub fn conflicts_of(&self, id: EntryId) -> impl Iterator<Item = (ConflictKey, &Conflict)> {
        let range = (id, VersionId([0; 16]))..=(id, VersionId([0xFF; 16]));
        self.conflicts.range(range).map(|(key, conflict)| (*key, conflict))
    }
}
