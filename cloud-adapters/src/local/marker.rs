//! Tells the replica's root from an empty mount point, a recreated folder or a restored copy.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;

use protocol::{Fault, FaultKind, MARKER_FOLDER, Open, Root, RootId};
use rustix::io::Errno;

use super::Disk;
use super::folder::Folder;
use super::probe::Abilities;

const MARKER_FILE: &str = "marker";
const MARKER_HEADING: &str = "cloudweave replica, format ";
const FORMAT: u32 = 1;

/// What `open` found.
pub struct Opened {
    /// `None` when inspecting a folder that has not joined.
    id: Option<RootId>,
    pub read_only: bool,
    pub abilities: Abilities,
}

/// The root, just found to be the right one.
pub struct Entered {
    pub root: Folder,
    pub opened: Arc<Opened>,
}

fn root_missing() -> Fault {
    Fault::new(FaultKind::RootMissing, "the folder is missing; check that its disk is mounted")
}

fn unusable(doing: &str, error: impl Into<io::Error>) -> Fault {
    let fault = Fault::from(error.into());
    let kind = match fault.kind {
        FaultKind::Refused => FaultKind::Misconfigured,
        FaultKind::Full => FaultKind::Full,
        _ => FaultKind::Unreachable,
    };
    Fault::new(kind, format!("cannot {doing}: {fault}"))
}

impl Disk {
    pub(super) fn open(&self, mode: Open) -> Result<Root, Fault> {
        let (id, read_only) = match mode {
            Open::Join => (Some(self.join()?), false),
            Open::Known(id) => (Some(id), false),
            Open::Inspect(id) => (id, true),
        };
        let abilities = match self.checked_root(id, true)? {
            None => Abilities::guess(None),
            Some(root) if read_only => {
                let remembered = self.home(&root).ok().and_then(|home| Abilities::recall(&home));
                remembered.unwrap_or_else(|| Abilities::guess(Some(root.volume.file_system)))
            }
            Some(root) => {
                let home = self.home(&root).map_err(|errno| unusable("open the marker folder", errno))?;
                match Abilities::recall(&home).filter(|_| mode != Open::Join) {
                    Some(remembered) => remembered,
                    None => Abilities::probe(&home).map_err(|error| unusable("try out the file system", error))?,
                }
            }
        };
        let capabilities = abilities.capabilities();
        *self.opened.lock() = Some(Arc::new(Opened { id, read_only, abilities }));
        Ok(Root { id: id.unwrap_or(RootId([0; 16])), capabilities, folder: None })
    }

    /// Starts every call. It gives `None` only when inspecting a folder that does not exist yet.
    pub(super) fn enter(&self) -> Result<Option<Entered>, Fault> {
        let opened = self.opened.lock().clone().ok_or_else(crate::not_opened)?;
        Ok(self.checked_root(opened.id, opened.abilities.run_bit)?.map(|root| Entered { root, opened }))
    }

    pub(super) fn enter_to_write(&self) -> Result<Entered, Fault> {
        self.enter()?.filter(|entered| !entered.opened.read_only).ok_or_else(crate::only_inspecting)
    }

    /// This replica's own folder at the top of a volume.
    pub(super) fn home(&self, top: &Folder) -> Result<Folder, Errno> {
        top.child(MARKER_FOLDER)?.child(&self.replica.to_string())
    }

    /// Nobody else may enter it, which keeps staged and displaced files private whatever their own permissions.
    pub(super) fn ensure_home(&self, top: &Folder) -> Result<Folder, Errno> {
        top.ensure_child(MARKER_FOLDER, 0o777)?.ensure_child(&self.replica.to_string(), 0o700)
    }

    fn checked_root(&self, id: Option<RootId>, has_run_bit: bool) -> Result<Option<Folder>, Fault> {
        let root = match Folder::open_root(&self.root, has_run_bit) {
            Ok(root) => root,
            Err(Errno::NOENT) if id.is_none() => return Ok(None),
            Err(Errno::NOENT | Errno::NOTDIR) if id.is_some() => return Err(root_missing()),
            Err(errno) => return Err(unusable("open the folder", errno)),
        };
        let Some(id) = id else { return Ok(Some(root)) };
        let cause = match self.read_id(&root)? {
            Some(found) if found == id => return Ok(Some(root)),
            Some(_) => "the folder is a copy of the one that joined, or was restored from a backup",
            None if root.entries().is_ok_and(|entries| entries.is_empty()) => {
                let message = "the folder is empty and its marker is gone; check that its disk is mounted";
                return Err(Fault::new(FaultKind::RootMissing, message));
            }
            None => "its marker in .cloudweave is gone, so this may not be the folder that joined",
        };
        Err(Fault::new(FaultKind::RootReplaced, cause))
    }

    fn read_id(&self, root: &Folder) -> Result<Option<RootId>, Fault> {
        let found = self.home(root).map_err(io::Error::from).and_then(|home| home.at(MARKER_FILE).read(256));
        let (bytes, stat) = match found {
            Ok(found) => found,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(None),
            Err(error) => return Err(unusable("read the marker in .cloudweave", error)),
        };
        let text = String::from_utf8_lossy(&bytes);
        let format = text.lines().next().and_then(|line| line.strip_prefix(MARKER_HEADING)?.parse::<u32>().ok());
        if format.is_some_and(|format| format > FORMAT) {
            let message = "the folder was marked by a newer Cloudweave; upgrade this one";
            return Err(Fault::new(FaultKind::Misconfigured, message));
        }
        // A copy has the same bytes, but no copying tool can give it the same birth time.
        Ok(Some(RootId::from_parts(&[&bytes, &stat.born.unwrap_or_default().0.to_le_bytes()])))
    }

    fn join(&self) -> Result<RootId, Fault> {
        match std::fs::create_dir(&self.root) {
            Ok(()) => {
                let above = Folder::open_root(&self.root.join(".."), true);
                above.and_then(|above| above.flush()).map_err(|errno| unusable("make the folder", errno))?;
            }
            Err(_) if self.root.is_dir() => {}
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let message = "neither the folder nor the one above it exists; check the path, or make them first";
                return Err(Fault::new(FaultKind::RootMissing, message));
            }
            Err(error) if matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::NotADirectory) => {
                return Err(Fault::new(FaultKind::Misconfigured, "it is not a folder; check the path"));
            }
            Err(error) => return Err(unusable("make the folder", error)),
        }
        let root = self.checked_root(None, true)?.ok_or_else(root_missing)?;
        let text = format!("{MARKER_HEADING}{FORMAT}\n{}\n", crate::random_token()?);
        let home = self.ensure_home(&root).map_err(|errno| unusable("make .cloudweave in the folder", errno))?;
        write_whole(&home, MARKER_FILE, text.as_bytes()).map_err(|error| unusable("write the marker", error))?;
        self.read_id(&root)?.ok_or_else(root_missing)
    }
}

/// Durably replaces one of our own small files.
pub fn write_whole(folder: &Folder, name: &str, bytes: &[u8]) -> io::Result<()> {
    let draft = folder.at(&format!("{name}.draft"));
    draft.unlink().ok();
    let mut file = draft.create(0o600)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    drop(file);
    draft.rename_over(&folder.at(name))?;
    Ok(folder.flush()?)
}
