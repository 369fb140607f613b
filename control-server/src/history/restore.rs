//! Going back. A restore is one more change to the head, so it can itself be undone.

use std::collections::{BTreeMap, BTreeSet};

use merge_engine::tree::{Entry, FileRef, HeadEntry, Place, Tree};
use protocol::{Attributes, EntryId, NodeId, RelPath, Timestamp, Version, VersionId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Log, LogRow};
use crate::authors::RESTORER;
use crate::engine::CommandError;
use crate::share::Share;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RestorePoint {
    /// The state before the last change, or before the delete.
    Previous,
    Version(String),
    Time(Timestamp),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Restored {
    pub restored: Vec<String>,
    /// What did not yet exist at that time. It stays in history.
    pub removed: Vec<String>,
}

/// What a restore comes to: entries to put at their paths, each folder before its contents, and entries to remove.
#[derive(Clone, Debug, Default)]
pub(crate) struct RestorePlan {
    pub put: Vec<(EntryId, RelPath, Option<FileRef>)>,
    pub remove: Vec<EntryId>,
}

impl Share {
    pub(crate) fn plan_restore(
        &self,
        path: &RelPath,
        point: &RestorePoint,
        log: &Log,
    ) -> Result<RestorePlan, CommandError> {
        let entry = self.entry_named(path, log)?;
        let last_change = log.iter().rev().find(|(_, row)| row.change.id == entry);
        let file = self.head.file(entry).or_else(|| last_change.and_then(|(_, row)| row.files()[0]));
        let refuse = |why: &str| {
            Err(CommandError::Refused(format!("{} {why}", if path.is_root() { "the share" } else { path.as_str() })))
        };
        let version = match (point, file) {
            (RestorePoint::Time(time), _) => {
                if let Some(start) =
                    self.counters.history_starts.or(log.first().map(|(_, row)| row.at)).filter(|start| time < start)
                {
                    return refuse(&format!("has history only back to {start}"));
                }
                return self.plan_return(path, entry, log, |row| row.at > *time, true);
            }
            (RestorePoint::Version(typed), Some(_)) => self.version_named(path, typed, log)?,
            (RestorePoint::Previous, Some(file)) if !self.head.tree().has(entry) => file.version,
            (RestorePoint::Previous, Some(file)) => {
                let content = self.head.version(file.version).content;
                match self.versions_at(path, log)?.into_iter().find(|id| self.head.version(*id).content != content) {
                    Some(version) => version,
                    None => return refuse("has no earlier version"),
                }
            }
            (RestorePoint::Previous, None) if !self.head.tree().has(entry) => {
                // Its contents went just before it did, perhaps over several batches.
                let deleted_at = last_change.map_or_else(Timestamp::default, |(_, row)| row.at);
                let since = deleted_at - std::time::Duration::from_mins(1);
                let is_delete = |row: &LogRow| row.at >= since && row.change.after.is_none();
                return self.plan_return(path, entry, log, is_delete, false);
            }
            (_, None) => return refuse("is a folder; give a time to go back to with --at"),
        };
        let file = file.map(|file| FileRef { version, ..file });
        Ok(RestorePlan { put: vec![(entry, path.clone(), file)], remove: Vec::new() })
    }

    /// Takes back the chosen rows of the log, for everything at or below a path.
    fn plan_return(
        &self,
        path: &RelPath,
        entry: EntryId,
        log: &Log,
        undone: impl Fn(&LogRow) -> bool,
        removes_newer: bool,
    ) -> Result<RestorePlan, CommandError> {
        let mut entries: BTreeMap<EntryId, HeadEntry> = self
            .head
            .tree()
            .iter()
            .filter(|(id, _)| !self.is_marker_entry(*id))
            .map(|(id, at)| (id, at.clone()))
            .collect();
        for (_, row) in log.iter().rev().filter(|(_, row)| undone(row)) {
            match &row.change.before {
                Some((_, before)) => entries.insert(row.change.id, before.clone()),
                None => entries.remove(&row.change.id),
            };
        }
        let then: Tree<Option<FileRef>> = entries.into_iter().collect();
        let Some(top) = Some(entry).filter(|id| then.has(*id)).or_else(|| then.find(path)) else {
            return Err(CommandError::Refused(format!("{path} did not exist at that time")));
        };
        // The thing itself keeps the name that it was asked for by.
        let depth = then.lineage(top).count();
        let path_now = |id: EntryId| path.names().chain(then.path(id).names().skip(depth)).collect::<RelPath>();
        let wanted = then.subtree(top);
        let kept: BTreeSet<EntryId> = wanted.iter().copied().collect();
        let present = self.head.tree().find(path).filter(|_| removes_newer).map(|top| self.head.tree().subtree(top));
        let remove = present
            .unwrap_or_default()
            .into_iter()
            .rev()
            .filter(|id| !kept.contains(id) && !self.is_marker_entry(*id))
            .collect();
        let put = wanted.into_iter().filter_map(|id| Some((id, path_now(id), then.get(id)?.value))).collect();
        Ok(RestorePlan { put, remove })
    }

    /// Whether putting this version at an entry changes any bytes.
    pub(crate) fn differs(&self, id: EntryId, version: VersionId) -> bool {
        let essence = |id: VersionId| self.head.versions.get(&id).map(|v| (v.content, v.attributes.is_executable()));
        self.head.file(id).is_none_or(|file| essence(file.version) != essence(version))
    }

    pub(crate) fn apply_restore(&mut self, plan: RestorePlan, now: Timestamp) -> Restored {
        let mut outcome = Restored::default();
        self.lift_markers();
        let leaving: BTreeSet<EntryId> = plan.remove.iter().copied().chain(plan.put.iter().map(|put| put.0)).collect();
        let removed_paths: Vec<RelPath> = plan.remove.iter().map(|id| self.head.tree().path(*id)).collect();
        let mut folders: BTreeMap<RelPath, EntryId> = BTreeMap::new();
        for (id, path, file) in plan.put {
            let Some((above, name)) = path.split_last() else { continue };
            let folder = folders.get(&above).copied().unwrap_or_else(|| self.make_folders(&above));
            let place = Place { folder, name };
            let other = self.head.tree().at(&place).find(|other| *other != id && !leaving.contains(other));
            let id = match other {
                Some(other) if self.head.file(other).is_none() && file.is_none() => other,
                _ if self.head.tree().is_within(folder, id) => EntryId(self.ids.draw()),
                _ => id,
            };
            let place = if other.is_some_and(|other| other != id) { self.free_place(place) } else { place };
            if file.is_none() {
                folders.insert(path.clone(), id);
            }
            if self.put_back(id, place, file, now) && file.is_some() {
                outcome.restored.push(self.head.tree().path(id).to_string());
            }
        }
        for (id, path) in plan.remove.into_iter().zip(removed_paths) {
            if let Some(place) = self.head.tree().get(id).map(|entry| entry.place.clone()) {
                outcome.removed.extend(self.head.file(id).map(|_| path.to_string()));
                // Something may have arrived in the folder since the restore was planned.
                let stays = self.head.tree().children(id).next().is_some();
                let clashes = self.head.tree().at(&place).any(|other| other != id);
                let place = if stays && clashes { self.free_place(place) } else { place };
                self.head.set(id, stays.then_some(Entry { place, value: None }));
            }
        }
        self.publish(RESTORER, None, now);
        outcome.restored.sort();
        outcome.removed.sort();
        outcome
    }

    /// Whether anything changed.
    pub(super) fn put_back(&mut self, id: EntryId, place: Place, file: Option<FileRef>, now: Timestamp) -> bool {
        let present = self.head.tree().get(id).cloned();
        let value = match (file, present.as_ref().and_then(|entry| entry.value)) {
            (Some(file), _) if !self.head.versions.contains_key(&file.version) => return false,
            (Some(file), Some(current)) if !self.differs(id, file.version) => Some(current),
            (Some(file), Some(current)) => {
                Some(self.supersede(current, self.head.version(file.version).clone(), RESTORER, now))
            }
            (Some(file), None) if self.head.version_of(file.node).is_some_and(|other| other != file.version) => {
                Some(FileRef { node: NodeId(self.ids.draw()), ..file })
            }
            (file, _) => file,
        };
        let entry = Entry { place, value };
        let changed = present.as_ref() != Some(&entry);
        self.head.set(id, Some(entry));
        changed
    }

    /// Makes it a child of the present version, so that edits made meanwhile still merge.
    pub(super) fn supersede(&mut self, current: FileRef, old: Version, author: &str, now: Timestamp) -> FileRef {
        let attributes = Attributes { modified: Some(now), ..old.attributes };
        let (parents, authors) = (vec![current.version], vec![author.into()]);
        let version = Version { parents, authors, attributes, recorded: now, stale: false, leased: false, ..old };
        let new = FileRef { version: self.head.add_version(current.node, version), ..current };
        self.head.set_version(new);
        new
    }

    /// The folder at a path, made if need be.
    pub(crate) fn make_folders(&mut self, path: &RelPath) -> EntryId {
        path.names().fold(EntryId::ROOT, |folder, name| {
            let place = Place { folder, name };
            let existing = self.head.tree().at(&place).find(|id| self.head.file(*id).is_none());
            existing.unwrap_or_else(|| {
                let (id, place) = (EntryId(self.ids.draw()), self.free_place(place));
                self.head.set(id, Some(Entry { place, value: None }));
                id
            })
        })
    }

    pub(super) fn free_place(&self, place: Place) -> Place {
        self.free_place_noted(place, "restored")
    }

    pub(crate) fn free_place_noted(&self, place: Place, note: &str) -> Place {
        let noted = (1..).map(|number| if number == 1 { note.into() } else { format!("{note} {number}") });
        let others = noted.map(|note: String| Place { name: place.name.with_note(&note, 255), ..place.clone() });
        let free =
            std::iter::once(place.clone()).chain(others).find(|place| self.head.tree().at(place).next().is_none());
        free.unwrap_or(place)
    }

    /// Takes back these deletes, but for files that have been put back by hand, and returns how many files that restores.
    pub(crate) fn bring_back<'a>(&mut self, deletes: impl Iterator<Item = &'a LogRow>, now: Timestamp) -> usize {
        let gone = deletes.filter(|row| !self.head.tree().has(row.change.id));
        let latest: BTreeMap<EntryId, _> =
            gone.filter_map(|row| Some((row.change.id, row.change.before.as_ref()?))).collect();
        let mut put: Vec<_> = latest.into_iter().map(|(id, (path, entry))| (id, path.clone(), entry.value)).collect();
        let content = |file: Option<FileRef>| Some(self.head.versions.get(&file?.version)?.content);
        let held_at = |path: &RelPath| content(self.head.tree().find(path).and_then(|id| self.head.file(id)));
        put.retain(|(_, path, file)| file.is_none() || held_at(path) != content(*file));
        put.sort_by(|a, b| a.1.cmp(&b.1));
        self.apply_restore(RestorePlan { put, remove: Vec::new() }, now).restored.len()
    }
}
