//! Prepares a write, link or removal in its work area. None of the user's names changes here.

use std::fs::File;

use protocol::{Attributes, Content, Fault, Held};
use rustix::io::Errno;

use super::folder::Place;
use super::inspect::{Known, open_held, open_idle};
use super::stat::Stat;
use super::{access, failed, raced};
use crate::Body;
use crate::disk::content::{Take, each_piece, write_checked};
use crate::disk::feed::Feed;
use crate::disk::{distinct_time, tick};

/// The name that a change is aimed at, and the file that has it.
pub struct Target {
    pub place: Place,
    pub old: Option<(File, Stat)>,
}

impl Target {
    /// Failing here saves staging bytes for nothing. The check that counts comes with the rename.
    pub fn check(place: Place, held: Option<&Held>) -> Result<Target, Fault> {
        let old = match held {
            Some(held) => Some(open_idle(&place, held)?),
            None if place.find().map_err(raced)?.is_some() => return Err(Fault::lost_race()),
            None => None,
        };
        Ok(Target { place, old })
    }
}

pub fn write(
    slot: &Place,
    target: &Target,
    (content, attributes): (Content, Attributes),
    body: &Body,
    feed: &Feed,
) -> Result<Stat, Fault> {
    fill(slot, target, content, attributes, |take| feed.each_piece(body, content.size, take))
}

/// Makes the slot another name of `source`, or a copy of it where it cannot be linked to.
pub fn link(slot: &Place, target: &Target, source: &Place, held: &Held) -> Result<Stat, Fault> {
    let (file, before) = open_held(source, held)?;
    match source.link_as(slot) {
        Ok(()) => {
            let stat = slot.stat().map_err(failed)?;
            let known = Known { mark: before.mark(), content: held.content };
            if stat.is_file() && known.matches(&file, &stat)? { Ok(stat) } else { Err(Fault::lost_race()) }
        }
        Err(Errno::XDEV | Errno::PERM | Errno::MLINK | Errno::NOTSUP | Errno::NOSYS) => {
            let attributes = source.folder.attributes(&before);
            let like_source = Target { place: target.place.clone(), old: Some((file.try_clone()?, before)) };
            fill(slot, &like_source, held.content, attributes, |take| Ok(each_piece(&file, before.size, take)?))
        }
        Err(errno) => Err(raced(errno)),
    }
}

fn fill(
    slot: &Place,
    target: &Target,
    content: Content,
    attributes: Attributes,
    produce: impl FnOnce(Take) -> Result<(), Fault>,
) -> Result<Stat, Fault> {
    let folder = &target.place.folder;
    let executable = attributes.is_executable();
    let bits = match target.old {
        Some(_) => 0o600,
        None if executable => 0o777,
        None => 0o666,
    };
    let file = slot.create(bits).map_err(failed)?;
    if target.old.is_none() {
        access::inherit(&file, folder, executable).map_err(failed)?;
    }
    write_checked(&file, content, produce)?;
    if let Some(old) = &target.old {
        access::take_over(&file, old, folder, attributes.executable).map_err(failed)?;
    }
    let modified = match attributes.modified {
        Some(modified) => modified,
        None => {
            let replaced = target.old.as_ref().map(|(_, old)| old.modified);
            distinct_time(replaced, tick(folder.stat_open(&file).map_err(failed)?.changed))
        }
    };
    // Some mounts let nobody set times. The listing then shows the time that the file has.
    access::set_modified(&file, modified).ok();
    if folder.volume.file_system.remote {
        // Such a file system may report a failed write only now, and only on this descriptor.
        file.sync_all()?;
    }
    drop(file);
    slot.stat().map_err(failed)
}
