//! Tells the replica's root from an empty mount point, a recreated folder or a restored copy.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;

use protocol::{Fault, MARKER_FOLDER, Open, Root, RootId};
use rustix::io::Errno;

use super::Disk;
use super::folder::Folder;
use super::probe::Abilities;
use crate::disk::marker::{MARKER_FILE, check_format, check_id, make_root, new_text, root_missing, unusable};

/// What `open` found.
pub struct Opened {
    /// `None` when inspecting a folder that has not joined.
    id: Option<RootId>,
    pub(super) read_only: bool,
    pub(super) abilities: Abilities,
}

/// The root, just found to be the right one.
pub struct Entered {
    pub root: Folder,
    pub opened: Arc<Opened>,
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

    /// Starts every call but a read. It gives `None` only when inspecting a folder that does not exist yet.
    pub(super) fn enter(&self) -> Result<Option<Entered>, Fault> {
        let opened = self.opened.lock().clone().ok_or_else(crate::not_opened)?;
        Ok(self.checked_root(opened.id, opened.abilities.run_bit)?.map(|root| Entered { root, opened }))
    }

    pub(super) fn unchecked_root(&self) -> Result<Folder, Fault> {
        let has_run_bit = self.opened.lock().as_ref().ok_or_else(crate::not_opened)?.abilities.run_bit;
        Folder::open_root(&self.root, has_run_bit).map_err(super::raced)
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
        check_id(id, self.read_id(&root)?, || root.entries().is_ok_and(|entries| entries.is_empty()))?;
        Ok(Some(root))
    }

    fn read_id(&self, root: &Folder) -> Result<Option<RootId>, Fault> {
        let found = self.home(root).map_err(io::Error::from).and_then(|home| home.at(MARKER_FILE).read(256));
        let (bytes, stat) = match found {
            Ok(found) => found,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(None),
            Err(error) => return Err(unusable("read the marker in .cloudweave", error)),
        };
        check_format(&bytes)?;
        // A copy has the same bytes, but no copying tool can give it the same birth time.
        Ok(Some(RootId::from_parts(&[&bytes, &stat.born.unwrap_or_default().0.to_le_bytes()])))
    }

    fn join(&self) -> Result<RootId, Fault> {
        make_root(&self.root, |above| Ok(Folder::open_root(above, true)?.flush()?))?;
        let root = self.checked_root(None, true)?.ok_or_else(root_missing)?;
        let text = new_text()?;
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
