//! From a path in the share to a path on the disk, which lies below the root and leads through no link.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use protocol::{Fault, FaultKind, MARKER_FOLDER, RelPath};

use super::raced;
use super::root::Opened;
use crate::platform::{Stat, files};

/// The root, just found to be the right one.
pub struct Tree {
    pub root: PathBuf,
    /// This replica's own folder in the marker folder.
    pub home: PathBuf,
    pub volume: u64,
    pub opened: Arc<Opened>,
}

impl Tree {
    /// On Windows, a backslash or a colon would make one name a path of its own, which could lead anywhere.
    pub fn can_hold(&self, name: &str) -> bool {
        !name.contains(|c| self.opened.names.forbidden.contains(c))
    }

    /// Whether the replica goes on below this. Files could not be renamed from the staging folder to another volume.
    pub fn can_enter(&self, stat: &Stat) -> bool {
        stat.kind.is_dir() && stat.volume == self.volume
    }

    /// Where the path is, whether or not anything has its last name.
    pub fn locate(&self, path: &RelPath) -> Result<PathBuf, Fault> {
        let refusal = |message| Err(Fault::new(FaultKind::Refused, message));
        if path.is_root() {
            return refusal("it is the root");
        }
        let mut place = self.root.clone();
        for (depth, step) in path.steps().enumerate() {
            if step.eq_ignore_ascii_case(MARKER_FOLDER) {
                return refusal("what is in .cloudweave is never synced");
            }
            if !self.can_hold(step) {
                return refusal("its name holds a character that this system does not allow");
            }
            if depth > 0 && !self.can_enter(&files::stat(&place).map_err(raced)?)
                || is_alias(&place, step).map_err(raced)?
            {
                return Err(Fault::lost_race());
            }
            place.push(step);
        }
        Ok(place)
    }
}

fn is_alias(folder: &Path, name: &str) -> io::Result<bool> {
    Ok(files::may_be_alias(name)
        && find(&folder.join(name))?.is_some()
        && !names_in(folder)?.iter().any(|listed| listed.eq_ignore_ascii_case(name)))
}

pub fn find(place: &Path) -> io::Result<Option<Stat>> {
    match files::stat(place) {
        Err(error) if super::is_absent(&error) => Ok(None),
        found => found.map(Some),
    }
}

pub fn check_is_folder(place: &Path) -> io::Result<Stat> {
    Some(files::stat(place)?).filter(|stat| stat.kind.is_dir()).ok_or_else(|| ErrorKind::NotADirectory.into())
}

pub fn names_in(folder: &Path) -> io::Result<Vec<OsString>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name())).collect()
}
