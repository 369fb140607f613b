//! Changing the head by command: new files and folders, moves and deletes.

use merge_engine::tree::{Entry, FileRef, Place};
use protocol::message::{Made, PIECE_BYTES};
use protocol::{Attributes, EntryId, IgnoreRules, NodeId, RelPath, Timestamp, Version};

use crate::blobs::{Intake, Pieces};
use crate::engine::{CommandError, Engine};
use crate::leases::{Actor, is_marker_name};
use crate::share::Share;

const UPLOAD_BYTES_MAX: u64 = 16 << 30;

fn refuse<T>(path: &RelPath, why: &str) -> Result<T, CommandError> {
    Err(CommandError::Refused(format!("{}: {why}", if path.is_root() { "/" } else { path.as_str() })))
}

fn check_new_path(path: &RelPath, is_folder: bool) -> Result<(), CommandError> {
    match path.split_last() {
        None => refuse(path, "a name is needed"),
        Some((_, name)) if is_marker_name(&name) => refuse(path, "names that start with .lock. are for locks"),
        Some(_) if IgnoreRules::default().ignores(path, is_folder) => refuse(path, "such names are never synced"),
        Some(_) => Ok(()),
    }
}

impl Share {
    /// A child of the file's present version, or the first version of a new file.
    pub(crate) fn write_file(&mut self, id: EntryId, place: Place, mut version: Version) {
        let current = self.head.file(id);
        let node = current.map_or_else(|| NodeId(self.ids.draw()), |file| file.node);
        version.parents = current.map(|file| file.version).into_iter().collect();
        let file = FileRef { node, version: self.head.add_version(node, version) };
        self.head.set(id, Some(Entry { place, value: Some(file) }));
        self.head.set_version(file);
    }

    /// The version that these bytes make of a file, or of a new one.
    pub(crate) fn saved_version(&self, id: EntryId, made: Made, author: &str, now: Timestamp) -> Version {
        let current = self.head.file(id).map(|file| self.head.version(file.version));
        let attributes =
            Attributes { modified: Some(now), executable: current.and_then(|old| old.attributes.executable) };
        Version {
            sketch: made.sketch,
            marked: made.marked && current.is_some_and(|old| old.marked),
            leased: self.lease_over(id).is_some(),
            ..Version::first(made.content, attributes, author, now)
        }
    }

    fn existing(&self, path: &RelPath) -> Result<EntryId, CommandError> {
        let found = self.head.tree().find(path).filter(|id| *id != EntryId::ROOT && !self.is_marker_entry(*id));
        found.ok_or_else(|| CommandError::Unknown(format!("the share has nothing at /{path}")))
    }

    /// Refuses a path that is taken, or leads through a file.
    fn check_free(&self, path: &RelPath) -> Result<(), CommandError> {
        let mut at = RelPath::ROOT;
        for name in path.names() {
            at = at.join(&name);
            match self.head.tree().find(&at) {
                Some(_) if at == *path => return refuse(path, "that name is taken"),
                Some(id) if self.head.file(id).is_some() => return refuse(&at, "it is a file, not a folder"),
                _ => {}
            }
        }
        Ok(())
    }

    /// With the folders above it made.
    pub(crate) fn place_at(&mut self, path: &RelPath) -> Result<Place, CommandError> {
        let Some((above, name)) = path.split_last() else { return refuse(path, "a name is needed") };
        Ok(Place { folder: self.make_folders(&above), name })
    }

    /// The file that an upload replaces, if any.
    fn check_upload(&self, path: &RelPath, replaces: bool, by: &Actor) -> Result<Option<EntryId>, CommandError> {
        check_new_path(path, false)?;
        match self.head.tree().find(path).filter(|id| replaces && self.head.file(*id).is_some()) {
            Some(id) => self.check_unleased([id], by).map(|()| Some(id)),
            None => self.check_free(path).map(|()| None),
        }
    }

    fn move_entry(&mut self, from: &RelPath, to: &RelPath, by: &Actor) -> Result<(), CommandError> {
        let (id, tree) = (self.existing(from)?, self.head.tree());
        check_new_path(to, self.head.file(id).is_none())?;
        self.check_free(to)?;
        if to.is_within(from) {
            return refuse(from, "a folder cannot be moved into itself");
        }
        for inner in tree.subtree(id) {
            let moved: RelPath = to.names().chain(tree.path(inner).names().skip(from.steps().count())).collect();
            moved.check_limits().or_else(|error| refuse(to, &error.to_string()))?;
        }
        self.check_unleased([id], by)?;
        let (place, value) = (self.place_at(to)?, self.head.file(id));
        self.head.set(id, Some(Entry { place, value }));
        Ok(())
    }

    fn remove_entry(&mut self, path: &RelPath, by: &Actor) -> Result<(), CommandError> {
        let all = self.head.tree().subtree(self.existing(path)?);
        self.check_unleased(all.iter().copied(), by)?;
        all.into_iter().rev().for_each(|id| self.head.set(id, None));
        Ok(())
    }
}

impl Engine {
    /// A change that refuses has changed nothing.
    async fn arrange(
        &self,
        author: &str,
        change: impl FnOnce(&mut Share, Timestamp) -> Result<(), CommandError>,
    ) -> Result<(), CommandError> {
        self.transact(|share, now| change(share, now).map(|()| share.publish(author, None, now))).await?.map(drop)
    }

    /// Nothing changes unless all of the bytes come. What it replaces stays in history.
    pub async fn upload(&self, path: &RelPath, bytes: Pieces, replaces: bool, by: &Actor) -> Result<(), CommandError> {
        self.look(|share, _| share.check_upload(path, replaces, by)).await?;
        let (_reprieve, mut intake, mut pieces) = (self.reprieve().await, Intake::new(bytes), Vec::new());
        let made = loop {
            let piece = intake.take(PIECE_BYTES as usize).await?;
            let is_last = (piece.len() as u64) < PIECE_BYTES;
            if pieces.len() as u64 * PIECE_BYTES + piece.len() as u64 > UPLOAD_BYTES_MAX {
                return refuse(path, &format!("an upload may be {} GiB at most", UPLOAD_BYTES_MAX >> 30));
            }
            if is_last && pieces.is_empty() {
                break self.put_blob(piece, false).await?;
            }
            pieces.push(self.put_blob(piece, true).await?.content);
            if is_last {
                break self.join_pieces(&pieces).await?;
            }
        };
        let author = &by.author();
        self.arrange(author, |share, now| {
            let id = share.check_upload(path, replaces, by)?.unwrap_or_else(|| EntryId(share.ids.draw()));
            let (place, version) = (share.place_at(path)?, share.saved_version(id, made, author, now));
            share.write_file(id, place, version);
            Ok(())
        })
        .await
    }

    pub async fn make_folder(&self, path: &RelPath, by: &Actor) -> Result<(), CommandError> {
        check_new_path(path, true)?;
        self.arrange(&by.author(), |share, _| share.check_free(path).map(|()| share.make_folders(path)).map(drop)).await
    }

    pub async fn move_entry(&self, from: &RelPath, to: &RelPath, by: &Actor) -> Result<(), CommandError> {
        self.arrange(&by.author(), |share, _| share.move_entry(from, to, by)).await
    }

    /// It stays in history.
    pub async fn remove(&self, path: &RelPath, by: &Actor) -> Result<(), CommandError> {
        self.save_documents().await;
        self.arrange(&by.author(), |share, _| share.remove_entry(path, by)).await
    }
}
