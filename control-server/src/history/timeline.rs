//! The log as people read it, and finding a file or a version in it.

use std::collections::BTreeSet;

use merge_engine::tree::FileRef;
use protocol::{EntryId, RelPath, Version, VersionId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Log, LogRow};
use crate::authors::RESTORER;
use crate::engine::CommandError;
use crate::share::Share;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct HistoryRow {
    /// RFC 3339, in UTC.
    pub time: String,
    pub author: String,
    /// `created`, `edited`, `saved`, `stale save`, `merged`, `merged with marks`, `restored`, `touched`, `moved`,
    /// `deleted` or `waiting`. A `saved` version was never the share's own, and a `waiting` one waits for a lock.
    pub change: String,
    pub path: String,
    pub moved_from: Option<String>,
    /// `None` for a folder. For a delete, the version that was deleted.
    pub version: Option<String>,
    pub size: Option<u64>,
    pub parents: Vec<String>,
    /// Who restored it, or settled its conflict, through the dashboard or the API.
    pub by: Option<String>,
}

const WAITING: &str = "waiting";

impl LogRow {
    pub(super) fn files(&self) -> [Option<FileRef>; 2] {
        [&self.change.before, &self.change.after].map(|side| side.as_ref().and_then(|(_, entry)| entry.value))
    }

    fn paths(&self) -> impl Iterator<Item = &RelPath> {
        [&self.change.after, &self.change.before].into_iter().flatten().map(|(path, _)| path)
    }
}

fn version_row(id: VersionId, version: &Version, change: &str, path: &RelPath) -> HistoryRow {
    HistoryRow {
        time: version.recorded.to_string(),
        author: version.author(),
        change: change.into(),
        path: path.to_string(),
        moved_from: None,
        version: Some(id.short()),
        size: Some(version.content.size),
        parents: version.parents.iter().map(VersionId::short).collect(),
        by: None,
    }
}

impl Share {
    /// The entry that has this path now, or else the one that had it last.
    pub(super) fn entry_named(&self, path: &RelPath, log: &Log) -> Result<EntryId, CommandError> {
        let last =
            || log.iter().rev().find(|(_, row)| row.paths().any(|had| had == path)).map(|(_, row)| row.change.id);
        let unknown = || CommandError::Unknown(format!("{path} is not in the share or its history"));
        self.head.tree().find(path).or_else(last).ok_or_else(unknown)
    }

    /// The newest `limit` changes at or below a path, newest first. A file's history follows it through renames.
    pub(crate) fn timeline(&self, path: &RelPath, limit: usize, log: &Log) -> Result<Vec<HistoryRow>, CommandError> {
        let entry = self.entry_named(path, log)?;
        let concerns = |row: &&LogRow| {
            let id = row.change.id;
            row.paths().any(|had| had.is_within(path)) || id == entry || self.head.tree().is_within(id, entry)
        };
        let rows: Vec<&LogRow> = log.iter().map(|(_, row)| row).filter(concerns).collect();
        let mut shown: BTreeSet<VersionId> =
            rows.iter().flat_map(|row| row.files()).flatten().map(|f| f.version).collect();
        let (mut timeline, waiting): (Vec<HistoryRow>, _) = (Vec::new(), self.waiting_saves());
        for row in rows.into_iter().rev() {
            if timeline.len() >= limit {
                break;
            }
            timeline.extend(self.describe(row));
            let (Some((path, _)), [_, Some(after)]) = (&row.change.after, row.files()) else { continue };
            // The inputs of a merge, and versions kept as branches, were never in the head but can be restored.
            let parents =
                self.head.versions.get(&after.version).into_iter().flat_map(|version| version.parents.clone());
            let aside = self.head.conflicts_of(row.change.id).map(|((_, version), _)| version);
            for id in parents.chain(aside).filter(|id| shown.insert(*id)) {
                let Some(version) = self.head.versions.get(&id) else { continue };
                let change = match () {
                    () if waiting.contains(&(row.change.id, id)) => WAITING,
                    () if version.stale => "stale save",
                    () => "saved",
                };
                timeline.push(version_row(id, version, change, path));
            }
        }
        // A save that waits is later than the row that it was found under.
        timeline.sort_by_key(|row| row.change != WAITING);
        if let Some(file) = self.head.file(entry).filter(|_| timeline.is_empty()) {
            timeline.push(version_row(file.version, self.head.version(file.version), "created", path));
        }
        timeline.truncate(limit);
        Ok(timeline)
    }

    pub(crate) fn describe(&self, row: &LogRow) -> Option<HistoryRow> {
        let (before, after, [old, new]) = (&row.change.before, &row.change.after, row.files());
        let path = row.paths().next()?;
        let moved = before.as_ref().zip(after.as_ref()).filter(|((_, was), (_, is))| was.place != is.place);
        let version =
            |file: Option<FileRef>| file.and_then(|file| Some((file.version, self.head.versions.get(&file.version)?)));
        let edit = version(old).zip(version(new)).filter(|((old, _), (new, _))| old != new);
        let change = match edit {
            _ if after.is_none() => "deleted",
            _ if *row.author == *RESTORER && row.replica.is_none() => "restored",
            _ if before.is_none() => "created",
            Some((_, (_, new))) if new.parents.len() > 1 && new.marked => "merged with marks",
            Some((_, (_, new))) if new.parents.len() > 1 => "merged",
            Some(((_, old), (_, new))) if old.content == new.content => "touched",
            Some(_) => "edited",
            None if moved.is_some() => "moved",
            None => "touched",
        };
        let shown = version(new.or(old));
        Some(HistoryRow {
            time: row.at.to_string(),
            author: edit.map_or_else(|| row.author.to_string(), |(_, (_, new))| new.author()),
            change: change.into(),
            path: path.to_string(),
            moved_from: moved.map(|((from, _), _)| from.to_string()),
            version: shown.map(|(id, _)| id.short()),
            size: shown.map(|(_, version)| version.content.size),
            parents: edit.iter().flat_map(|(_, (_, new))| new.parents.iter().map(VersionId::short)).collect(),
            by: row.by.as_deref().map(String::from),
        })
    }

    /// The versions that the file at this path has been, newest first.
    pub(super) fn line_at(&self, entry: EntryId, path: &RelPath, log: &Log) -> Vec<VersionId> {
        let rows = log.iter().rev().map(|(_, row)| row);
        let rows = rows.filter(|row| row.change.id == entry || row.paths().any(|had| had == path));
        let logged = rows.flat_map(|row| row.files().into_iter().rev().flatten());
        let line = self.head.file(entry).into_iter().chain(logged).map(|file| file.version);
        line.filter(|id| self.head.versions.contains_key(id)).collect()
    }

    /// Those, and then the versions that were set aside or went into its merges.
    pub(super) fn versions_at(&self, path: &RelPath, log: &Log) -> Result<Vec<VersionId>, CommandError> {
        let entry = self.entry_named(path, log)?;
        let mut direct = self.line_at(entry, path, log);
        direct.extend(self.head.conflicts_of(entry).map(|((_, version), _)| version));
        let parents =
            direct.iter().filter_map(|id| self.head.versions.get(id)).flat_map(|version| version.parents.clone());
        let mut met = BTreeSet::new();
        let kept = |id: &VersionId| self.head.versions.contains_key(id) && met.insert(*id);
        Ok(direct.iter().copied().chain(parents).filter(kept).collect())
    }

    /// The one version of a file whose short id starts with `typed`.
    pub(super) fn version_named(&self, path: &RelPath, typed: &str, log: &Log) -> Result<VersionId, CommandError> {
        let typed = typed.to_ascii_lowercase();
        let mut versions = self.versions_at(path, log)?;
        versions.retain(|id| id.short().starts_with(&typed));
        match versions[..] {
            [one] => Ok(one),
            [] => Err(CommandError::Unknown(format!("{path} has no version {typed}; `cloudweave history` lists them"))),
            _ => Err(CommandError::Refused(format!("{path} has several versions that start with {typed}; type more"))),
        }
    }
}
