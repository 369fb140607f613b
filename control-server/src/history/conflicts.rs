//! Conflicts that wait for a person, and settling them.

use merge_engine::tree::{Conflict, ConflictKey, FileRef};
use protocol::message::Made;
use protocol::{EntryId, NodeId, RelPath, Timestamp, Version, VersionId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::authors::RESOLVER;
use crate::engine::CommandError;
use crate::share::Share;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ConflictInfo {
    pub path: String,
    /// `marks`, `copy`, `branch`, or `stale_save`, which was merged and is only reported.
    pub kind: String,
    /// For marks the marked version, and otherwise the one that the file does not hold.
    pub version: String,
    pub author: String,
    pub copy: Option<String>,
    /// What happened, and what to do about it.
    pub advice: String,
}

impl ConflictInfo {
    pub fn needs_person(&self) -> bool {
        self.kind != "stale_save"
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Keep {
    /// The file as it is. The other version goes to history.
    Current,
    /// The other version, in place of the file.
    Other,
    /// The file, and the other version as a file of its own.
    Both,
    Author(String),
}

impl From<&str> for Keep {
    fn from(typed: &str) -> Self {
        match typed {
            "current" => Keep::Current,
            "other" => Keep::Other,
            "both" => Keep::Both,
            author => Keep::Author(author.into()),
        }
    }
}

impl std::fmt::Display for Keep {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Keep::Current => "current",
            Keep::Other => "other",
            Keep::Both => "both",
            Keep::Author(author) => author,
        })
    }
}

/// How a conflict is to be settled.
pub(crate) enum Settlement {
    /// A proxy has to take this author's side of each mark first.
    Marks {
        entry: EntryId,
        version: VersionId,
        author: String,
    },
    Versions {
        conflicts: Vec<ConflictKey>,
        winner: Option<VersionId>,
        keep_both: bool,
    },
}

impl Share {
    pub(crate) fn conflict_info(&self, (entry, id): ConflictKey, conflict: &Conflict) -> Option<ConflictInfo> {
        let (tree, version) = (self.head.tree(), self.head.versions.get(&id)?);
        let (author, short) = (version.author(), id.short());
        let copy = if let Conflict::Copy { copy, .. } = conflict { Some(tree.path(*copy).to_string()) } else { None };
        let path = if tree.has(entry) { tree.path(entry).to_string() } else { copy.clone()? };
        let resolve = "run `cloudweave resolve FILE --keep";
        let (kind, advice) = match conflict {
            Conflict::Marks => {
                let who = version.authors.join(", ");
                (
                    "marks",
                    format!("edits of the same words by {who} are marked in it. Edit the file, or {resolve} AUTHOR`"),
                )
            }
            Conflict::Copy { cause, .. } => (
                "copy",
                format!(
                    "the version from {author} is kept as a copy, since {cause}. Delete the copy, or {resolve} current|other|both`"
                ),
            ),
            Conflict::Branch { cause } => (
                "branch",
                format!(
                    "version {short} from {author} is kept in history, since {cause}; {resolve} current|other|both`"
                ),
            ),
            Conflict::Waited => return None,
            Conflict::StaleSave => (
                "stale_save",
                format!(
                    "{author} saved from an editor that had not loaded the latest edits, so those were kept. \
                     `cloudweave restore FILE --version {short}` overrides that"
                ),
            ),
        };
        Some(ConflictInfo { path, kind: kind.into(), version: short, author, copy, advice })
    }

    /// Whether a conflict is still worth showing.
    pub(super) fn is_current(&self, key: ConflictKey, conflict: &Conflict, now: Timestamp) -> bool {
        let is_recent = |version: &Version| now.since(version.recorded) < self.settings.stale_window;
        match conflict {
            Conflict::StaleSave => self.head.versions.get(&key.1).is_some_and(is_recent) && self.differs(key.0, key.1),
            _ => self.head.is_open(key, conflict),
        }
    }

    pub(crate) fn open_conflicts(&self, now: Timestamp) -> Vec<ConflictInfo> {
        let current = self.head.conflicts.iter().filter(|(key, conflict)| self.is_current(**key, conflict, now));
        let mut open: Vec<_> = current.filter_map(|(key, conflict)| self.conflict_info(*key, conflict)).collect();
        open.sort_by(|a, b| a.path.cmp(&b.path));
        open
    }

    /// The version that stands against the file: the copy as it is now, or the branch.
    pub(crate) fn other_version(&self, key: ConflictKey) -> VersionId {
        match self.head.conflicts.get(&key) {
            Some(Conflict::Copy { copy, .. }) => self.head.file(*copy).map_or(key.1, |file| file.version),
            _ => key.1,
        }
    }

    /// For a version that lost only some of its edits: their common base, the side that won, and the merge.
    pub(crate) fn partial_loss(&self, (entry, loser): ConflictKey) -> Option<[VersionId; 3]> {
        let mut line = self.head.ancestry(self.head.file(entry)?.version);
        let (merged, version) =
            line.find(|(_, version)| version.parents.len() == 2 && version.parents.contains(&loser))?;
        let winner = *version.parents.iter().find(|parent| **parent != loser)?;
        Some([self.head.common_ancestor(winner, loser)?, winner, merged])
    }

    /// `path` names the file, or one of its copies. `only` picks one of its conflicts by [`ConflictInfo::version`].
    pub(crate) fn plan_settlement(
        &self,
        path: &RelPath,
        only: Option<&str>,
        keep: &Keep,
    ) -> Result<Settlement, CommandError> {
        let refuse = |why: String| Err(CommandError::Refused(format!("{path}: {why}")));
        let named = self.head.tree().find(path);
        let open = self.head.conflicts.iter().map(|(key, conflict)| (*key, conflict));
        let open = open.filter(|(key, conflict)| {
            named.is_some_and(|id| conflict.concerns(*key, id))
                && self.head.is_open(*key, conflict)
                && only.is_none_or(|version| key.1.short() == version)
        });
        let (marks, others): (Vec<_>, Vec<_>) = open.partition(|(_, conflict)| **conflict == Conflict::Marks);
        if let Some(((entry, _), _)) = marks.first()
            && let (Keep::Author(author), Some(file)) = (keep, self.head.file(*entry))
        {
            return Ok(Settlement::Marks { entry: *entry, version: file.version, author: author.clone() });
        }
        let conflicts: Vec<ConflictKey> = others.iter().map(|(key, _)| *key).collect();
        if conflicts.is_empty() {
            return match (marks.first(), keep) {
                (None, _) if only.is_some() => refuse("that conflict is no longer open".into()),
                (None, _) => refuse("it has no open conflict; `cloudweave conflicts` lists them".into()),
                (Some((key, _)), Keep::Current) => {
                    Ok(Settlement::Versions { conflicts: vec![*key], winner: None, keep_both: false })
                }
                (Some(_), _) => refuse("it holds marks; say whose side to keep with --keep AUTHOR".into()),
            };
        }
        let by = |id: VersionId, author: &str| self.head.version(id).authors.iter().any(|name| **name == *author);
        let current = self.head.file(conflicts[0].0).map(|file| file.version);
        let is_behind_current = |author: &str| {
            let won = conflicts.iter().filter_map(|key| self.partial_loss(*key)).map(|[_, winner, _]| winner);
            current.into_iter().chain(won).any(|version| by(version, author))
        };
        let winner = match keep {
            Keep::Current | Keep::Both => None,
            Keep::Other if conflicts.len() == 1 => Some(conflicts[0]),
            Keep::Other => return refuse("it has several other versions; name the copy, or use --keep AUTHOR".into()),
            Keep::Author(author) => match conflicts.iter().find(|key| by(key.1, author)) {
                None if !is_behind_current(author) => {
                    return refuse(format!("none of its versions is from {author}"));
                }
                found => found.copied(),
            },
        };
        if current.is_none() && *keep != Keep::Both && (winner.is_some() || !self.head.tree().has(conflicts[0].0)) {
            return refuse(
                "the two are not versions of one file; rename or delete the copy, or use --keep both".into(),
            );
        }
        let winner = winner.map(|key| self.other_version(key));
        Ok(Settlement::Versions { conflicts, winner, keep_both: *keep == Keep::Both })
    }

    pub(crate) fn settle_versions(
        &mut self,
        conflicts: &[ConflictKey],
        winner: Option<VersionId>,
        keep_both: bool,
        now: Timestamp,
    ) {
        for &key in conflicts {
            let place = self.head.tree().get(key.0).map(|entry| entry.place.clone());
            match (self.head.conflicts.remove(&key), keep_both, place) {
                (Some(Conflict::Copy { copy, .. }), false, _) => self.head.set(copy, None),
                (Some(Conflict::Branch { .. }), true, Some(place)) => {
                    let (id, node) = (EntryId(self.ids.draw()), NodeId(self.ids.draw()));
                    self.put_back(id, self.free_place(place), Some(FileRef { node, version: key.1 }), now);
                }
                _ => {}
            }
        }
        let chosen = winner.and_then(|id| self.head.versions.get(&id)).cloned();
        if let Some((&(entry, _), version)) = conflicts.first().zip(chosen) {
            self.settle_on(entry, version, now);
        }
        self.publish(RESOLVER, None, now);
    }

    /// The file must still be the version that `made` was worked out from.
    pub(crate) fn settle_with(
        &mut self,
        entry: EntryId,
        from: VersionId,
        made: Made,
        now: Timestamp,
    ) -> Result<(), CommandError> {
        if self.head.file(entry).is_none_or(|file| file.version != from) {
            return Err(CommandError::Refused("the file changed meanwhile; look at it and try again".into()));
        }
        let Made { content, sketch, marked: still_marked } = made;
        self.settle_on(
            entry,
            Version { content, sketch, marked: still_marked, ..self.head.version(from).clone() },
            now,
        );
        self.publish(RESOLVER, None, now);
        Ok(())
    }

    fn settle_on(&mut self, entry: EntryId, version: Version, now: Timestamp) {
        if let Some(current) = self.head.file(entry) {
            self.supersede(current, version, RESOLVER, now);
        }
    }
}
