//! How a file shows in a listing, and whether it is still the one that was seen.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::{Duration, SystemTime};

use protocol::{Attributes, Content, Fault, FileItem, FileKey, Held, Item, Revision, Timestamp};
use serde::{Deserialize, Serialize};

use super::{failed, raced};
use crate::disk::busy;
use crate::disk::content::{ALWAYS_HASHED_BYTES_MAX, content_of};
use crate::platform::{Stat, files};

pub fn revision(stat: &Stat) -> Revision {
    let (id, run_bit) = (stat.id.unwrap_or_default(), u8::from(stat.executable == Some(true)));
    Revision(format!("{id:x}.{:x}.{:x}.{run_bit}@{:x}", stat.size, stat.modified.0, stat.changed.0).into())
}

pub fn attributes(stat: &Stat) -> Attributes {
    Attributes { modified: Some(stat.modified), executable: stat.executable }
}

/// `None` for what is neither a file nor a folder.
pub fn item(stat: &Stat) -> Option<Item> {
    let key = stat.id.map(|id| FileKey::from_parts(&[&id.to_le_bytes()]));
    if stat.kind.is_dir() {
        return Some(Item::Folder { key });
    }
    let file = FileItem { key, revision: revision(stat), size: stat.size, attributes: attributes(stat) };
    stat.kind.is_file().then_some(Item::File(file))
}

pub fn set_modified(file: &File, modified: Timestamp) -> io::Result<()> {
    let (epoch, distance) = (SystemTime::UNIX_EPOCH, Duration::from_nanos(modified.0.unsigned_abs()));
    let time = if modified.0 < 0 { epoch.checked_sub(distance) } else { epoch.checked_add(distance) };
    file.set_modified(time.ok_or(ErrorKind::InvalidInput)?)
}

/// Opens a regular file for reading. Anything else counts as missing.
pub fn open_file(place: &Path) -> io::Result<(File, Stat)> {
    // Merely opening a device or a pipe can disturb it, so look first.
    if !files::stat(place)?.kind.is_file() {
        return Err(ErrorKind::NotFound.into());
    }
    let file = files::open_to_read(place)?;
    let stat = files::stat_open(&file)?;
    if stat.kind.is_file() { Ok((file, stat)) } else { Err(ErrorKind::NotFound.into()) }
}

/// Opens the file if it is the one held.
///
/// A new name moves only its change time, and so does an edit that puts the modification time back. The bytes tell the
/// two apart.
pub fn open_held(place: &Path, held: &Held) -> Result<(File, Stat), Fault> {
    let (file, stat) = open_file(place).map_err(raced)?;
    let found = revision(&stat);
    let is_alike = found.0.split('@').next() == held.revision.0.split('@').next();
    let is_held = found == held.revision || (is_alike && content_of(&file, stat.size).map_err(failed)? == held.content);
    if is_held { Ok((file, stat)) } else { Err(Fault::lost_race()) }
}

/// The same, for a file that is about to lose its name or its times.
pub fn open_idle(place: &Path, held: &Held) -> Result<(File, Stat), Fault> {
    let (file, stat) = open_held(place, held)?;
    if files::has_writer(&file) { Err(busy()) } else { Ok((file, stat)) }
}

/// A file whose content is restorable from elsewhere, by what a rename or a new hard link leaves as it is.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Known {
    pub id: Option<u128>,
    modified: Timestamp,
    pub content: Content,
}

impl Known {
    pub fn new(stat: &Stat, content: Content) -> Known {
        Known { id: stat.id, modified: stat.modified, content }
    }

    fn resembles(&self, stat: &Stat) -> bool {
        stat.kind.is_file() && (stat.id, stat.size, stat.modified) == (self.id, self.content.size, self.modified)
    }

    /// The file's state, if it is this one and unchanged.
    pub fn confirm(&self, file: &File) -> Result<Stat, Fault> {
        let stat = files::stat_open(file).map_err(failed)?;
        let is_unchanged = self.resembles(&stat)
            && (stat.size > ALWAYS_HASHED_BYTES_MAX || content_of(file, stat.size).map_err(failed)? == self.content);
        if is_unchanged { Ok(stat) } else { Err(Fault::lost_race()) }
    }

    pub fn confirm_at(&self, place: &Path) -> Result<Stat, Fault> {
        self.confirm(&open_file(place).map_err(raced)?.0)
    }

    /// Succeeds if the file at `place` is this one, unchanged, and nobody is about to change it.
    pub fn confirm_idle(&self, place: &Path) -> Result<(), Fault> {
        let (file, _) = open_file(place).map_err(raced)?;
        // Writers first: one that has gone by now has left its bytes for the comparison to find.
        if files::has_writer(&file) { Err(busy()) } else { self.confirm(&file).map(drop) }
    }

    /// Trusts no time, whatever the size. A file that cannot be read does not count.
    pub fn has_same_bytes(&self, place: &Path) -> bool {
        open_file(place).and_then(|(file, stat)| content_of(&file, stat.size)).is_ok_and(|found| found == self.content)
    }

    /// What to report of a file that has just been given its name.
    ///
    /// If it has been changed already, that is its state from before. No listing shows that, so the edit is noticed.
    pub fn left_at(&self, place: &Path, before: Stat) -> Stat {
        self.confirm_at(place).unwrap_or(before)
    }
}
