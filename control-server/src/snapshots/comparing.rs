//! Looking into a snapshot, and comparing it with another or with the head.

use std::sync::Arc;

use merge_engine::content::MERGE_BYTES_MAX;
use merge_engine::snapshot::File;
use protocol::message::Wanted;
use protocol::{IdSource, RelPath};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::blobs::Pieces;
use crate::engine::{CommandError, Engine};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SnapshotFile {
    pub path: String,
    /// `None` for a folder.
    pub size: Option<u64>,
    /// RFC 3339, in UTC.
    pub modified: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SnapshotChange {
    /// `added`, `removed`, `edited`, `moved`, or `moved and edited`.
    pub change: String,
    pub path: String,
    pub moved_from: Option<String>,
    pub is_folder: bool,
}

impl Engine {
    /// What a folder of a snapshot holds, folders first. With `at_any_depth`, all that is below it, by path.
    pub async fn snapshot_files(
        &self,
        name: &str,
        folder: &RelPath,
        at_any_depth: bool,
    ) -> Result<Vec<SnapshotFile>, CommandError> {
        let (tree, depth) = (self.tree_named(Some(name)).await?, folder.steps().count());
        if !folder.is_root() && !tree.0.contains_key(folder) {
            return Err(CommandError::Unknown(format!("the snapshot {name} has nothing at {folder}")));
        }
        let is_shown = |path: &RelPath, file: Option<File>| match path.steps().count() - depth {
            0 => file.is_some(),
            below => below == 1 || at_any_depth,
        };
        let shown = tree.0.iter().filter(|(path, item)| path.is_within(folder) && is_shown(path, item.file));
        let mut files = Vec::from_iter(shown.map(|(path, item)| SnapshotFile {
            path: path.to_string(),
            size: item.file.map(|file| file.content.size),
            modified: item.file.and_then(|file| file.attributes.modified).map(|at| at.to_string()),
        }));
        if !at_any_depth {
            files.sort_by_cached_key(|file| (file.size.is_some(), file.path.to_lowercase()));
        }
        Ok(files)
    }

    /// With no `new`, up to the present. What merely went along with its folder is not listed.
    pub async fn snapshot_changes(&self, old: &str, new: Option<&str>) -> Result<Vec<SnapshotChange>, CommandError> {
        let (old, new) = (self.tree_named(Some(old)).await?, self.tree_named(new).await?);
        let new = new.aligned(&old, |_| false, &mut IdSource::new([0; 32]));
        let (was, is, mut changes) = (old.by_id(), new.by_id(), Vec::new());
        let place = |tree: &merge_engine::snapshot::Contents, path: &RelPath| {
            path.split_last().map(|(above, name)| (tree.0.get(&above).map(|folder| folder.id), name))
        };
        let mut note = |change: &str, path: &RelPath, from: Option<&RelPath>, file: Option<File>| {
            let (path, moved_from) = (path.to_string(), from.map(RelPath::to_string));
            changes.push(SnapshotChange { change: change.into(), path, moved_from, is_folder: file.is_none() });
        };
        for (id, &(path, file)) in &is {
            let Some(&(from, before)) = was.get(id) else {
                note("added", path, None, file);
                continue;
            };
            let (is_moved, is_edited) =
                (place(&old, from) != place(&new, path), before.map(File::essence) != file.map(File::essence));
            match (is_moved, is_edited) {
                (true, true) => note("moved and edited", path, Some(from), file),
                (true, false) => note("moved", path, Some(from), file),
                (false, true) => note("edited", path, (from != path).then_some(from), file),
                (false, false) => {}
            }
        }
        was.iter()
            .filter(|(id, _)| !is.contains_key(id))
            .for_each(|(_, &(path, file))| note("removed", path, None, file));
        changes.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(changes)
    }

    async fn file_in(&self, name: Option<&str>, path: &RelPath) -> Result<Option<Wanted>, CommandError> {
        let tree = self.tree_named(name).await?;
        let Some((id, file)) = tree.0.get(path).and_then(|item| Some((item.id, item.file?))) else { return Ok(None) };
        Ok(Some(self.look(|share, _| share.wanted(id, file.content)).await))
    }

    /// The bytes of two files, each of a snapshot or, with no name, of the head. One that is not there is empty, and
    /// one that is too large to compare is `None`.
    pub async fn snapshot_sides(
        &self,
        sides: [(Option<&str>, &RelPath); 2],
    ) -> Result<[Option<Vec<u8>>; 2], CommandError> {
        let [(old_name, old_path), (new_name, path)] = sides;
        let (old, new) = (self.file_in(old_name, old_path).await?, self.file_in(new_name, path).await?);
        if old.is_none() && new.is_none() {
            return Err(CommandError::Unknown(format!("neither has a file {path}")));
        }
        let mut both = [Some(Vec::new()), Some(Vec::new())];
        for (bytes, wanted) in both.iter_mut().zip([old, new]).filter_map(|(bytes, wanted)| Some((bytes, wanted?))) {
            *bytes = if wanted.content.size <= MERGE_BYTES_MAX { self.fetch(path, wanted, true).await? } else { None };
        }
        Ok(both)
    }

    pub async fn download_from(self: &Arc<Self>, name: &str, path: &RelPath) -> Result<(u64, Pieces), CommandError> {
        let unknown = || CommandError::Unknown(format!("the snapshot {name} has no file {path}"));
        let wanted = self.file_in(Some(name), path).await?.ok_or_else(unknown)?;
        Ok((wanted.content.size, self.stream(path.clone(), wanted)))
    }
}
