//! Tells the replica's root from an empty mount point, a recreated folder or a restored copy, and finds out what its
//! file system can do.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use protocol::{Capabilities, Fault, FaultKind, MARKER_FOLDER, NameRules, Open, Root, RootId};

use super::inspect::open_file;
use super::tree::{Tree, check_is_folder};
use super::{Disk, is_absent};
use crate::disk::marker::{MARKER_FILE, check_format, check_id, make_root, new_text, root_missing, unusable};
use crate::platform::{self, files};

const MARKER_BYTES_MAX: u64 = 256;
/// These stay beside the marker, so that opening the replica again needs only to look them up.
const TRIAL_FILE: &str = "caf\u{e9}";
const TRIAL_FILE_DECOMPOSED: &str = "cafe\u{301}";
const TRIAL_LINK: &str = "linked";

/// What `open` found.
pub struct Opened {
    /// `None` when inspecting a folder that has not joined.
    id: Option<RootId>,
    pub(super) read_only: bool,
    pub(super) names: NameRules,
}

impl Disk {
    pub(super) fn open(&self, mode: Open) -> Result<Root, Fault> {
        let (id, read_only) = match mode {
            Open::Join => (Some(self.join()?), false),
            Open::Known(id) => (Some(id), false),
            Open::Inspect(id) => (id, true),
        };
        let home = self.checked_root(id)?.map(|root| self.home(&root));
        let find = |name: &str| files::stat(&home.as_ref()?.join(name)).ok();
        let mut names = files::name_rules();
        names.ignores_case |= find(&MARKER_FILE.to_uppercase()).is_some();
        names.ignores_unicode_form |= find(TRIAL_FILE_DECOMPOSED).is_some();
        let capabilities = Capabilities {
            moves_folders: true,
            hard_links: find(TRIAL_LINK).is_some_and(|stat| stat.id.is_some()),
            retouches: true,
            revision_follows_content: false,
            announces_changes: true,
            names: names.clone(),
            file_bytes_max: None,
            hazard: None,
        };
        *self.opened.lock() = Some(Arc::new(Opened { id, read_only, names }));
        Ok(Root { id: id.unwrap_or(RootId([0; 16])), capabilities, folder: None })
    }

    /// Starts every call. It gives `None` only when inspecting a folder that does not exist yet.
    pub(super) fn enter(&self) -> Result<Option<Tree>, Fault> {
        let opened = self.opened.lock().clone().ok_or_else(crate::not_opened)?;
        let Some(root) = self.checked_root(opened.id)? else { return Ok(None) };
        let volume = files::stat(&root).map_err(|error| unusable("open the folder", error))?.volume;
        Ok(Some(Tree { home: self.home(&root), root, volume, opened }))
    }

    pub(super) fn enter_to_write(&self) -> Result<Tree, Fault> {
        self.enter()?.filter(|tree| !tree.opened.read_only).ok_or_else(crate::only_inspecting)
    }

    fn home(&self, root: &Path) -> PathBuf {
        root.join(MARKER_FOLDER).join(self.replica.to_string())
    }

    /// The canonical path, below which Windows takes long paths, and takes names as they are written.
    fn checked_root(&self, id: Option<RootId>) -> Result<Option<PathBuf>, Fault> {
        let root = match fs::canonicalize(&self.root).and_then(|root| check_is_folder(&root).map(|_| root)) {
            Ok(root) => root,
            Err(error) if id.is_none() && error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) if id.is_some() && is_absent(&error) => return Err(root_missing()),
            Err(error) => return Err(unusable("open the folder", error)),
        };
        if let Some(id) = id {
            check_id(id, self.read_id(&root)?, || fs::read_dir(&root).is_ok_and(|mut names| names.next().is_none()))?;
        }
        Ok(Some(root))
    }

    fn read_id(&self, root: &Path) -> Result<Option<RootId>, Fault> {
        let (home, mut bytes) = (self.home(root), Vec::new());
        let mut read = || {
            check_is_folder(&root.join(MARKER_FOLDER))?;
            check_is_folder(&home)?;
            let (file, stat) = open_file(&home.join(MARKER_FILE))?;
            file.take(MARKER_BYTES_MAX).read_to_end(&mut bytes).map(|_| stat)
        };
        let stat = match read() {
            Ok(stat) => stat,
            Err(error) if is_absent(&error) => return Ok(None),
            Err(error) => return Err(unusable("read the marker in .cloudweave", error)),
        };
        check_format(&bytes)?;
        // A copy has the same bytes, but is another file.
        Ok(Some(RootId::from_parts(&[&bytes, &stat.id.unwrap_or_default().to_le_bytes()])))
    }

    fn join(&self) -> Result<RootId, Fault> {
        make_root(&self.root, platform::flush_folder)?;
        let root = self.checked_root(None)?.ok_or_else(root_missing)?;
        let home = self.home(&root);
        ensure_folder(&root.join(MARKER_FOLDER), |path| fs::create_dir(path))
            .and_then(|()| ensure_folder(&home, files::create_staging_folder))
            .map_err(|error| unusable("make .cloudweave in the folder", error))?;
        try_out(&home)?;
        write_marker(&home, &new_text()?).map_err(|error| unusable("write the marker", error))?;
        self.read_id(&root)?.ok_or_else(root_missing)
    }
}

/// Durably makes one of our own folders if it is missing.
pub fn ensure_folder(path: &Path, create: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    match create(path) {
        Ok(()) => path.parent().map_or(Ok(()), platform::flush_folder),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => check_is_folder(path).map(drop),
        Err(error) => Err(error),
    }
}

fn try_out(home: &Path) -> Result<(), Fault> {
    let [draft, trial, link] = ["trial.draft", TRIAL_FILE, TRIAL_LINK].map(|name| home.join(name));
    for earlier in [&draft, &trial, &link] {
        fs::remove_file(earlier).ok();
    }
    File::create_new(&draft).map_err(|error| unusable("try out the file system", error))?;
    files::rename_to_free_name(&draft, &trial).map_err(|error| {
        let message = format!("this file system cannot rename files without risk of overwriting one: {error}");
        Fault::new(FaultKind::Misconfigured, message)
    })?;
    fs::hard_link(trial, link).ok();
    Ok(())
}

fn write_marker(home: &Path, text: &str) -> io::Result<()> {
    let draft = home.join("marker.draft");
    fs::remove_file(&draft).ok();
    write_new(&draft, text.as_bytes())?;
    fs::rename(draft, home.join(MARKER_FILE))?;
    platform::flush_folder(home)
}

/// Makes one of our own small files. Its bytes are durable on return, and its name once its folder is flushed.
pub fn write_new(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create_new(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}
