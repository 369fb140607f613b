//! Looking into a share: its folders, its queue, its latest changes, and the bytes of versions.

use merge_engine::content::{MERGE_BYTES_MAX, mark_authors, settle_marks};
use merge_engine::tree::Conflict;
use protocol::message::Wanted;
use protocol::{EntryId, RelPath, Timestamp, VersionId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::engine::{CommandError, Engine};
use crate::history::{HistoryRow, Keep};
use crate::leases::LeaseInfo;
use crate::share::Share;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct VersionInfo {
    pub id: String,
    pub author: String,
    /// RFC 3339, in UTC.
    pub time: String,
    pub size: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FileRow {
    pub path: String,
    /// `None` for a folder.
    pub version: Option<VersionInfo>,
    /// For a folder, how many things are directly in it.
    pub items: Option<usize>,
    pub has_conflict: bool,
    /// The working replicas that have yet to get it.
    pub behind: Vec<String>,
    pub lease: Option<LeaseInfo>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct QueueRow {
    pub replica: String,
    pub path: String,
    pub bytes: u64,
    /// It is to be read from the replica, not written to it.
    pub is_incoming: bool,
    /// `under_way`, `ready`, `blocked` or `failed`.
    pub stage: String,
    pub arrived: String,
    /// The arrival plus the estimated transfer time. The earliest goes first.
    pub priority: String,
}

/// A version, with its bytes unless it is too large to show.
#[derive(Clone, Debug)]
pub struct Loaded {
    pub info: VersionInfo,
    pub bytes: Option<Vec<u8>>,
}

/// One way to settle a conflict, and what the file would then hold.
#[derive(Clone, Debug)]
pub struct Choice {
    pub keep: Keep,
    pub version: Loaded,
}

pub(crate) type Chosen = (VersionInfo, Wanted);

impl Share {
    fn version_info(&self, id: VersionId) -> VersionInfo {
        let version = self.head.version(id);
        let (author, time) = (version.author(), version.recorded.to_string());
        VersionInfo { id: id.short(), author, time, size: version.content.size }
    }

    pub(crate) fn chosen_version(&self, entry: EntryId, id: VersionId) -> Chosen {
        (self.version_info(id), self.wanted(entry, self.head.version(id).content))
    }

    fn file_row(&self, id: EntryId) -> FileRow {
        let (tree, file) = (self.head.tree(), self.head.file(id));
        let members = self.replicas.iter().filter(|replica| replica.member.is_some());
        let moving = members.filter(|replica| replica.is_current());
        let behind = moving.filter(|replica| replica.queue.updates.contains_key(&id) && !replica.view.is_changed(id));
        FileRow {
            path: tree.path(id).to_string(),
            version: file.map(|file| self.version_info(file.version)),
            items: file.is_none().then(|| tree.children(id).filter(|child| !self.is_marker_entry(*child)).count()),
            has_conflict: self.head.conflicts_of(id).any(|(key, conflict)| self.head.is_open(key, conflict)),
            lease: self.lease_over(id).and_then(|id| self.lease_info(id)),
            behind: behind.map(|replica| replica.record.name.clone()).collect(),
        }
    }

    fn conflict_versions(&self, path: &RelPath, version: &str) -> Option<(EntryId, Vec<(Keep, VersionId)>)> {
        let (tree, named) = (self.head.tree(), self.head.tree().find(path)?);
        let (key, conflict) = self.head.conflicts.iter().find(|(key, conflict)| {
            key.1.short() == version && conflict.concerns(**key, named) && self.head.is_open(**key, conflict)
        })?;
        let current = self.head.file(key.0).map(|file| (Keep::Current, file.version));
        let other = (*conflict != Conflict::Marks).then(|| (Keep::Other, self.other_version(*key)));
        Some((if tree.has(key.0) { key.0 } else { named }, current.into_iter().chain(other).collect()))
    }

    fn queue_rows(&self, limit: usize) -> Vec<(Timestamp, QueueRow)> {
        let members = self.replicas.iter().filter(|replica| replica.member.is_some());
        let mut all: Vec<_> = members.flat_map(|r| r.queue.updates.iter().map(move |(id, u)| (r, *id, u))).collect();
        all.sort_by_key(|(_, _, update)| update.priority);
        let rows = all.into_iter().take(limit).map(|(replica, id, update)| {
            let stage = match () {
                () if replica.queue.is_under_way(id) => "under_way",
                () if replica.queue.has_failed(id) => "failed",
                () if replica.queue.blocker_of(id).is_some() => "blocked",
                () => "ready",
            };
            let row = QueueRow {
                replica: replica.record.name.clone(),
                path: replica.path_of(&self.head, id).to_string(),
                bytes: update.bytes,
                is_incoming: replica.view.is_changed(id),
                stage: stage.into(),
                arrived: update.arrived.to_string(),
                priority: update.priority.to_string(),
            };
            (update.priority, row)
        });
        rows.collect()
    }
}

impl Engine {
    /// Rises with every change to the head.
    pub async fn change_count(&self) -> u64 {
        self.look(|share, _| share.counters.next_change).await
    }

    /// Some of what a folder holds, folders first and then by name, and how many there are in all. With a `search`,
    /// whatever has that in its name, at any depth.
    pub async fn files(
        &self,
        folder: &RelPath,
        search: &str,
        wanted: std::ops::Range<usize>,
    ) -> Result<(Vec<FileRow>, usize), CommandError> {
        let search = search.trim().to_lowercase();
        self.look(|share, _| {
            let tree = share.head.tree();
            let top = tree.find(folder).filter(|id| share.head.file(*id).is_none());
            let top = top.ok_or_else(|| CommandError::Unknown(format!("the share has no folder {folder}")))?;
            let ids: Vec<EntryId> = if search.is_empty() { tree.children(top).collect() } else { tree.subtree(top) };
            let keyed = ids.into_iter().filter(|id| *id != top && !share.is_marker_entry(*id)).filter_map(|id| {
                let entry = tree.get(id)?;
                Some((entry.value.is_some(), entry.place.name.as_str().to_lowercase(), id))
            });
            let mut found: Vec<_> = keyed.filter(|(_, name, _)| name.contains(&search)).collect();
            found.sort();
            let rows = found.iter().skip(wanted.start).take(wanted.len()).map(|(.., id)| share.file_row(*id));
            Ok((rows.collect(), found.len()))
        })
        .await
    }

    /// What is at this path now.
    pub async fn file(&self, path: &RelPath) -> Option<FileRow> {
        self.look(|share, _| share.head.tree().find(path).map(|id| share.file_row(id))).await
    }

    /// Every file's path and size.
    pub async fn sizes(&self) -> Vec<(RelPath, u64)> {
        self.look(|share, _| {
            let tree = share.head.tree();
            let files = tree
                .iter()
                .filter(|(id, _)| !share.is_marker_entry(*id))
                .filter_map(|(id, entry)| Some((id, entry.value?.version)));
            files.map(|(id, version)| (tree.path(id), share.head.version(version).content.size)).collect()
        })
        .await
    }

    /// The most urgent updates of all replicas, each with its priority.
    pub async fn queue(&self, limit: usize) -> Vec<(Timestamp, QueueRow)> {
        self.look(|share, _| share.queue_rows(limit)).await
    }

    /// The latest changes with a number below `before`, and the `before` of those that come next.
    pub async fn activity(&self, before: u64, limit: usize) -> Result<(Vec<HistoryRow>, Option<u64>), CommandError> {
        let described = self.with_latest(before, limit + 1, |share, log| {
            let next = log.get(limit).map(|(number, _)| number + 1);
            (log.iter().take(limit).filter_map(|(_, row)| share.describe(row)).collect(), next)
        });
        Ok(described.await?)
    }

    pub(crate) async fn load(&self, path: &RelPath, (info, wanted): Chosen) -> Result<Loaded, CommandError> {
        let bytes = if info.size <= MERGE_BYTES_MAX { self.fetch(path, wanted, true).await? } else { None };
        Ok(Loaded { info, bytes })
    }

    /// With no `new`, the present version. With no `old`, the one before `new`, if there is one.
    pub async fn compare(
        &self,
        path: &RelPath,
        old: Option<&str>,
        new: Option<&str>,
    ) -> Result<(Option<Loaded>, Loaded), CommandError> {
        let (old, new) = self.choose_versions(path, old, new).await?;
        let old = match old {
            Some(old) => Some(self.load(path, old).await?),
            None => None,
        };
        Ok((old, self.load(path, new).await?))
    }

    /// The sides of the open conflict that has this path and version. Marked text has one for each author.
    pub async fn choices(&self, path: &RelPath, version: &str) -> Result<Vec<Choice>, CommandError> {
        let found = self.look(|share, _| {
            let (entry, sides) = share.conflict_versions(path, version)?;
            Some(Vec::from_iter(sides.into_iter().map(|(keep, id)| (keep, share.chosen_version(entry, id)))))
        });
        let settled = || CommandError::Unknown(format!("{path} has no such conflict; it may have been settled"));
        let mut choices = Vec::new();
        for (keep, chosen) in found.await.ok_or_else(settled)? {
            choices.push(Choice { keep, version: self.load(path, chosen).await? });
        }
        let [Choice { keep: Keep::Current, version: Loaded { info, bytes: Some(marked) } }] = &choices[..] else {
            return Ok(choices);
        };
        let of_author = |author: String| {
            let bytes = settle_marks(marked, &author)?;
            let info = VersionInfo { author: author.clone(), size: bytes.len() as u64, ..info.clone() };
            Some(Choice { keep: Keep::Author(author), version: Loaded { info, bytes: Some(bytes) } })
        };
        Ok(mark_authors(marked).into_iter().take(16).filter_map(of_author).collect())
    }
}
