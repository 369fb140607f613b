//! The changes that displace no file, and so need no journal: folders, moves and attributes.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use protocol::{Attributes, Fault, FaultKind, FileKey, Held, Item, Name, NameRules};

use super::inspect::{Known, item, open_held, open_idle, set_modified};
use super::tree::check_is_folder;
use super::{failed, raced};
use crate::disk::midway;
use crate::platform::Stat;
use crate::platform::files::{self, rename_to_free_name};

pub fn make_folder(place: &Path) -> Result<Stat, Fault> {
    fs::create_dir(place).map_err(raced)?;
    check_is_folder(place).map_err(|error| midway(raced(error)))
}

pub fn remove_folder(place: &Path) -> Result<(), Fault> {
    // On Windows the same call would remove a link to a folder.
    check_is_folder(place).and_then(|_| fs::remove_dir(place)).map_err(|error| match error.kind() {
        ErrorKind::DirectoryNotEmpty => Fault::new(FaultKind::NotEmpty, "the folder still holds something"),
        _ => raced(error),
    })
}

pub fn retouch(place: &Path, held: &Held, attributes: Attributes) -> Result<Stat, Fault> {
    let (_, before) = open_idle(place, held)?;
    let file = files::open_to_retouch(place).map_err(raced)?;
    if files::stat_open(&file).map_err(failed)? != before {
        return Err(Fault::lost_race());
    }
    if let Some(executable) = attributes.executable {
        files::set_executable(&file, executable).map_err(failed)?;
    }
    if let Some(modified) = attributes.modified.filter(|&modified| modified != before.modified) {
        set_modified(&file, modified).map_err(failed)?;
    }
    let after = files::flush_attributes(&file).and_then(|()| files::stat_open(&file));
    let after = after.map_err(|error| midway(failed(error)))?;
    // Setting the time would hide a save made since the check. Only its bytes show it.
    Ok(if Known::new(&before, held.content).has_same_bytes(place) { after } else { before })
}

pub fn move_file(from: &Path, to: &Path, held: &Held, names: &NameRules) -> Result<Stat, Fault> {
    let (_, before) = open_held(from, held)?;
    rename(from, to, names)?;
    // A save that came between the check and the rename has moved too, unharmed, and must show as an edit.
    Ok(Known::new(&before, held.content).left_at(to, before))
}

pub fn move_folder(from: &Path, to: &Path, key: Option<FileKey>, names: &NameRules) -> Result<Stat, Fault> {
    let before = files::stat(from).map_err(raced)?;
    match item(&before) {
        Some(Item::Folder { key: found }) if key.is_none() || key == found => rename(from, to, names).map(|()| before),
        _ => Err(Fault::lost_race()),
    }
}

fn name_of(place: &Path) -> Option<Name> {
    Name::new(place.file_name()?.to_str()?).ok()
}

fn rename(from: &Path, to: &Path, names: &NameRules) -> Result<(), Fault> {
    let Err(error) = rename_to_free_name(from, to) else { return Ok(()) };
    match (name_of(from), name_of(to)) {
        (Some(old), Some(new))
            if error.kind() == ErrorKind::AlreadyExists
                && from.parent() == to.parent()
                && old != new
                && names.fold(&old) == names.fold(&new) =>
        {
            let passing = old.with_note(&format!("moving {:08x}", fastrand::u32(..)), names.name_bytes_max);
            respell(from, &from.with_file_name(passing.as_str()), to)
        }
        _ => Err(raced(error)),
    }
}

/// A file system that takes both spellings for one name may find the new one taken. The name in between is an ordinary
/// one, so whatever a crash leaves there is synced and not lost.
fn respell(from: &Path, passing: &Path, to: &Path) -> Result<(), Fault> {
    rename_to_free_name(from, passing).map_err(raced)?;
    rename_to_free_name(passing, to).or_else(|error| {
        rename_to_free_name(passing, from).map_err(|error| midway(failed(error)))?;
        Err(raced(error))
    })
}
