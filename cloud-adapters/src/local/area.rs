//! Work areas, where staged and displaced files wait. Each volume has its own, since a rename cannot leave a volume.
//!
//! Every name in an area starts with the token of its batch and a dot.

use protocol::{Digest, Fault, MARKER_FOLDER, PATH_BYTES_MAX, RelPath};
use rustix::io::Errno;

use super::folder::Folder;
use super::marker::write_whole;
use super::{Disk, failed, raced};

const WORK_FOLDER: &str = "work";
/// A note in the root's home, which leads `settle` to the area of another volume.
const VOLUME_NOTE: &str = "volume-";

fn note_name(top: &RelPath) -> String {
    format!("{VOLUME_NOTE}{}", &Digest::of(top.as_str().as_bytes()).to_string()[..32])
}

impl Disk {
    pub(super) fn ensure_area(&self, root: &Folder, top: &RelPath) -> Result<Folder, Fault> {
        if !top.is_root() {
            let home = self.home(root).map_err(failed)?;
            let _alone = self.running.hold();
            if home.at(&note_name(top)).find().map_err(failed)?.is_none() {
                write_whole(&home, &note_name(top), top.as_str().as_bytes())?;
            }
        }
        let top = root.descend(top).map_err(raced)?;
        self.ensure_home(&top).and_then(|home| home.ensure_child(WORK_FOLDER, 0o700)).map_err(|errno| {
            let fault = failed(errno);
            Fault::new(fault.kind, format!("cannot make a work area in {MARKER_FOLDER}: {fault}"))
        })
    }

    /// Each area that exists, with the top folder of its volume.
    pub(super) fn areas(&self, root: &Folder) -> Result<Vec<(Folder, Folder)>, Errno> {
        let home = match self.home(root) {
            Err(Errno::NOENT) => return Ok(Vec::new()),
            home => home?,
        };
        let mut areas = match home.child(WORK_FOLDER) {
            Err(Errno::NOENT) => Vec::new(),
            area => vec![(root.clone(), area?)],
        };
        // A volume that is not mounted just now keeps its note, and is settled when it is back.
        areas.extend(home.names()?.iter().filter(|name| name.starts_with(VOLUME_NOTE)).filter_map(|name| {
            let (bytes, _) = home.at(name).read(PATH_BYTES_MAX as u64).ok()?;
            let path = RelPath::new(str::from_utf8(&bytes).ok()?).ok().filter(|path| note_name(path) == *name)?;
            let top = root.descend(&path).ok()?;
            let area = self.home(&top).ok()?.child(WORK_FOLDER).ok()?;
            Some((top, area))
        }));
        Ok(areas)
    }

    /// Takes an empty area out of a sub-folder, where it would be litter and keep the folder from being removed.
    pub(super) fn drop_area_if_empty(&self, root: &Folder, top: &Folder) -> Result<(), Errno> {
        let running = self.running.hold();
        if top.path.is_root() || !running.is_empty() {
            return Ok(());
        }
        self.home(top)?.at(WORK_FOLDER).remove_folder()?;
        top.child(MARKER_FOLDER)?.at(&self.replica.to_string()).remove_folder()?;
        self.home(root)?.at(&note_name(&top.path)).unlink()?;
        top.at(MARKER_FOLDER).remove_folder()
    }
}
