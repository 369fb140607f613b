//! The file that marks a folder as a replica's root, and what to say when it is not as expected.

use std::io::{self, ErrorKind};
use std::path::Path;

use protocol::{Fault, FaultKind, RootId};

pub const MARKER_FILE: &str = "marker";
const MARKER_HEADING: &str = "cloudweave replica, format ";
const FORMAT: u32 = 1;

/// Whether the folder has joined any share.
pub fn is_replica_root(folder: &Path) -> bool {
    let mut homes = folder.join(protocol::MARKER_FOLDER).read_dir().into_iter().flatten().flatten();
    homes.any(|home| home.path().join(MARKER_FILE).is_file())
}

pub fn root_missing() -> Fault {
    Fault::new(FaultKind::RootMissing, "the folder is missing; check that its disk is mounted")
}

pub fn unusable(doing: &str, error: impl Into<io::Error>) -> Fault {
    let fault = Fault::from(error.into());
    let kind = match fault.kind {
        FaultKind::Refused => FaultKind::Misconfigured,
        FaultKind::Full => FaultKind::Full,
        _ => FaultKind::Unreachable,
    };
    Fault::new(kind, format!("cannot {doing}: {fault}"))
}

pub fn new_text() -> Result<String, Fault> {
    Ok(format!("{MARKER_HEADING}{FORMAT}\n{}\n", crate::random_token()?))
}

pub fn check_format(bytes: &[u8]) -> Result<(), Fault> {
    let text = String::from_utf8_lossy(bytes);
    let format = text.lines().next().and_then(|line| line.strip_prefix(MARKER_HEADING)?.parse::<u32>().ok());
    if format.is_some_and(|format| format > FORMAT) {
        let message = "the folder was marked by a newer Cloudweave; upgrade this one";
        return Err(Fault::new(FaultKind::Misconfigured, message));
    }
    Ok(())
}

pub fn check_id(wanted: RootId, found: Option<RootId>, is_empty: impl FnOnce() -> bool) -> Result<(), Fault> {
    let cause = match found {
        Some(found) if found == wanted => return Ok(()),
        Some(_) => "the folder is a copy of the one that joined, or was restored from a backup",
        None if is_empty() => {
            let message = "the folder is empty and its marker is gone; check that its disk is mounted";
            return Err(Fault::new(FaultKind::RootMissing, message));
        }
        None => "its marker in .cloudweave is gone, so this may not be the folder that joined",
    };
    Err(Fault::new(FaultKind::RootReplaced, cause))
}

/// Makes the root if it is missing, but not the folder above, which may be a disk that is not mounted.
pub fn make_root(root: &Path, flush: impl FnOnce(&Path) -> io::Result<()>) -> Result<(), Fault> {
    match std::fs::create_dir(root) {
        Ok(()) => flush(&root.join("..")).map_err(|error| unusable("make the folder", error)),
        Err(_) if root.is_dir() => Ok(()),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let message = "neither the folder nor the one above it exists; check the path, or make them first";
            Err(Fault::new(FaultKind::RootMissing, message))
        }
        Err(error) if matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::NotADirectory) => {
            Err(Fault::new(FaultKind::Misconfigured, "it is not a folder; check the path"))
        }
        Err(error) => Err(unusable("make the folder", error)),
    }
}
