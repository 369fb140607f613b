//! The changes that displace no file, and so need no journal: folders, moves and attributes.

use protocol::{Attributes, Fault, FaultKind, FileKey, Held, Item, Name, NameRules};
use rustix::fs::{self, RenameFlags};
use rustix::io::Errno;

use super::folder::{Place, is_unsupported, mode};
use super::inspect::{Known, open_held, open_idle};
use super::stat::Stat;
use super::{access, failed, raced};
use crate::disk::content::content_of;
use crate::disk::midway;

pub enum Moved {
    To(Stat),
    /// No rename can do it: the two places are on different volumes, or the file system will not.
    NeedsCopy,
}

pub fn make_folder(place: &Place) -> Result<Stat, Fault> {
    fs::mkdirat(&place.folder.handle, &place.name, mode(0o777)).map_err(raced)?;
    place.stat().ok().filter(Stat::is_folder).ok_or_else(|| midway(Fault::lost_race()))
}

pub fn remove_folder(place: &Place) -> Result<(), Fault> {
    place.remove_folder().map_err(|errno| match errno {
        Errno::NOTEMPTY | Errno::EXIST => Fault::new(FaultKind::NotEmpty, "the folder still holds something"),
        Errno::BUSY => Fault::new(FaultKind::Refused, "the folder is a mount point; unmount it first"),
        _ => raced(errno),
    })
}

pub fn retouch(place: &Place, held: &Held, attributes: Attributes) -> Result<Stat, Fault> {
    let (file, before) = open_idle(place, held)?;
    let bits = access::with_run_bit(before.mode, attributes.executable);
    let sets_bits = bits != before.mode && place.folder.attributes(&before).executable.is_some();
    let modified = attributes.modified.filter(|&modified| modified != before.modified);
    if sets_bits {
        fs::fchmod(&file, mode(bits)).map_err(failed)?;
    }
    if let Some(modified) = modified {
        access::set_modified(&file, modified).map_err(failed)?;
    }
    let after = place.folder.stat_open(&file).map_err(failed)?;
    // Setting the time would hide a save made since the check, whatever the file's size. Only its bytes show it.
    let unedited = match modified {
        Some(_) => content_of(&file, after.size).map_err(|error| midway(error.into()))? == held.content,
        None => after.mark() == before.mark(),
    };
    Ok(if unedited { after } else { before })
}

pub fn move_file(from: &Place, to: &Place, held: &Held, names: &NameRules) -> Result<Moved, Fault> {
    let (file, before) = open_held(from, held)?;
    if !rename(from, to, names)? {
        return Ok(Moved::NeedsCopy);
    }
    // A save that came between the check and the rename has moved too, unharmed, and must show as an edit.
    let known = Known { mark: before.mark(), content: held.content };
    let after = known.left_at(to, before);
    Ok(Moved::To(if known.matches(&file, &after).unwrap_or(false) { after } else { before }))
}

pub fn move_folder(from: &Place, to: &Place, key: Option<FileKey>, names: &NameRules) -> Result<Moved, Fault> {
    let before = from.stat().map_err(raced)?;
    match from.folder.item(&before) {
        Some(Item::Folder { key: found }) if key.is_none() || key == found => {}
        _ => return Err(Fault::lost_race()),
    }
    Ok(if rename(from, to, names)? { Moved::To(before) } else { Moved::NeedsCopy })
}

/// Gives `false` if it would have to cross volumes.
fn rename(from: &Place, to: &Place, names: &NameRules) -> Result<bool, Fault> {
    match rename_to_free_name(from, to, names) {
        Ok(()) => Ok(true),
        Err(Errno::XDEV) => Ok(false),
        Err(Errno::EXIST) if is_respelling(from, to, names) => respell(from, to, names).map(|()| true),
        Err(Errno::NOTEMPTY) => Err(Fault::lost_race()),
        Err(Errno::BUSY) => Err(Fault::new(FaultKind::Refused, "it is a mount point; unmount it first")),
        Err(errno) => Err(raced(errno)),
    }
}

fn rename_to_free_name(from: &Place, to: &Place, names: &NameRules) -> Result<(), Errno> {
    match from.rename_with(to, RenameFlags::NOREPLACE) {
        Err(errno) if is_unsupported(errno) => match from.link_as(to) {
            Ok(()) => retire_old_name(from, to, names),
            Err(errno @ (Errno::EXIST | Errno::XDEV)) => Err(errno),
            Err(_) => from.look_and_rename(to),
        },
        outcome => outcome,
    }
}

/// Unlinking `from` could destroy a save that has just taken that name, so it is moved on and judged there.
fn retire_old_name(from: &Place, to: &Place, names: &NameRules) -> Result<(), Errno> {
    let passing = passing_place(from, names)?;
    from.rename_over(&passing)?;
    if passing.stat()?.mark() == to.stat()?.mark() { passing.unlink() } else { passing.publish_as(from) }
}

/// A free name beside `place`. It is an ordinary one, so whatever a crash leaves there is synced and not lost.
fn passing_place(place: &Place, names: &NameRules) -> Result<Place, Errno> {
    let name = Name::new(&place.name).map_err(|_| Errno::INVAL)?;
    let note = format!("moving {:08x}", fastrand::u32(..));
    Ok(place.folder.at(name.with_note(&note, names.name_bytes_max).as_str()))
}

fn is_respelling(from: &Place, to: &Place, names: &NameRules) -> bool {
    let names = NameRules { ignores_case: names.ignores_case || from.folder.volume.file_system.fat, ..names.clone() };
    let fold = |place: &Place| Name::new(&place.name).map(|name| names.fold(&name));
    from.folder.path == to.folder.path && from.name != to.name && fold(from) == fold(to)
}

/// A file system that takes both spellings for one name does nothing when asked to rename one to the other.
fn respell(from: &Place, to: &Place, names: &NameRules) -> Result<(), Fault> {
    let passing = passing_place(from, names).map_err(failed)?;
    from.look_and_rename(&passing).map_err(raced)?;
    passing.publish_as(to).or_else(|errno| {
        passing.publish_as(from).map_err(|errno| midway(failed(errno)))?;
        Err(raced(errno))
    })
}
