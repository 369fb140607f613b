//! Decides whether a file is still the one that was seen.

use std::fs::File;
use std::io;

use protocol::{Content, Fault, Held};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::folder::Place;
use super::stat::{Mark, Stat};
use super::{failed, raced};
use crate::disk::busy;
use crate::disk::content::{ALWAYS_HASHED_BYTES_MAX, content_of};

pub fn open_file(place: &Place) -> Result<(File, Stat), Fault> {
    // A file server's write lease makes a non-blocking open fail.
    place.open().map_err(|errno| if errno == Errno::AGAIN { busy() } else { raced(errno) })
}

/// Opens the file if it is the one held.
///
/// Linking or unlinking another of its names moves only its change time, and so does an edit that puts the modification
/// time back. The bytes tell the two apart.
pub fn open_held(place: &Place, held: &Held) -> Result<(File, Stat), Fault> {
    let (file, stat) = open_file(place)?;
    let is_held = stat.revision() == held.revision
        || (stat.resembles(&held.revision) && content_of(&file, stat.size)? == held.content);
    if is_held { Ok((file, stat)) } else { Err(Fault::lost_race()) }
}

/// The same, for a file that is about to lose its name or its times.
pub fn open_idle(place: &Place, held: &Held) -> Result<(File, Stat), Fault> {
    let (file, stat) = open_held(place, held)?;
    if place.folder.has_writer(&file) { Err(busy()) } else { Ok((file, stat)) }
}

/// A file whose content is restorable from elsewhere, for as long as it stays like this.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Known {
    pub mark: Mark,
    pub content: Content,
}

impl Known {
    pub fn matches(&self, file: &File, stat: &Stat) -> io::Result<bool> {
        Ok(stat.mark() == self.mark
            && (stat.size > ALWAYS_HASHED_BYTES_MAX || content_of(file, stat.size)? == self.content))
    }

    /// Succeeds if the file at `place` is this one, unchanged, and nobody is about to change it.
    pub fn confirm_idle(&self, place: &Place) -> Result<(), Fault> {
        let (file, _) = open_file(place)?;
        // Writers first: one that has gone by now has left its bytes for the comparison to find.
        if place.folder.has_writer(&file) {
            return Err(busy());
        }
        let stat = place.folder.stat_open(&file).map_err(failed)?;
        if self.matches(&file, &stat)? { Ok(()) } else { Err(Fault::lost_race()) }
    }

    /// What to report of a file that has just been given its name.
    ///
    /// If it has been changed already, that is its state from before. No listing shows that, so the edit is noticed.
    pub fn left_at(&self, place: &Place, before: Stat) -> Stat {
        place.stat().ok().filter(|now| now.is_file() && now.mark() == self.mark).unwrap_or(before)
    }
}
