//! Prepares a write, link or removal in its work area. None of the user's names changes here.

use std::fs::File;
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use protocol::{Attributes, Content, Fault, Held, Timestamp};
use rustix::io::Errno;

use super::feed::Feed;
use super::folder::Place;
use super::inspect::{Known, each_piece, open_held, open_idle};
use super::stat::Stat;
use super::{access, failed, raced};
use crate::Body;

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

type Take<'a> = &'a mut dyn FnMut(&[u8]) -> io::Result<()>;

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
    let mut hasher = blake3::Hasher::new();
    produce(&mut |piece| match hasher.update(piece).count() <= content.size {
        true => (&file).write_all(piece),
        false => Err(io::Error::other(crate::wrong_body())),
    })?;
    if (Content { digest: hasher.finalize().into(), size: hasher.count() }) != content {
        return Err(crate::wrong_body());
    }
    if let Some(old) = &target.old {
        access::take_over(&file, old, folder, attributes.executable).map_err(failed)?;
    }
    let modified = match attributes.modified {
        Some(modified) => modified,
        None => distinct_time(target, folder.stat_open(&file).map_err(failed)?.tick()),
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

/// About now, but not the time of the file being replaced, nor one that a save straight after ours could get.
fn distinct_time(target: &Target, tick: Duration) -> Timestamp {
    let recent = Timestamp::from(SystemTime::now()) - tick;
    match &target.old {
        Some((_, old)) if (recent - tick..=recent + tick).contains(&old.modified) => recent - tick * 2,
        _ => recent,
    }
}
