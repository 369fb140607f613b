//! Open folders, and the calls on single names in them. Nothing here follows a link.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use protocol::{Attributes, Fault, FaultKind, FileItem, FileKey, Item, Name, RelPath};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RawMode, RenameFlags};
use rustix::io::{Errno, Result};

use super::platform::{self, FileSystem, Freshness};
use super::raced;
use super::stat::Stat;

/// One mount or subvolume within a replica. A rename cannot leave it.
pub struct Volume {
    /// Its topmost folder in the replica. Unlike a device number, this is the same after a reboot.
    pub top: RelPath,
    pub file_system: FileSystem,
    pub has_run_bit: bool,
}

#[derive(Clone)]
pub struct Folder {
    pub handle: Arc<File>,
    pub path: RelPath,
    pub volume: Arc<Volume>,
    /// As it was when the folder was opened.
    pub opened_as: Stat,
}

const AS_FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

pub fn mode(bits: u32) -> Mode {
    Mode::from_raw_mode(bits as RawMode)
}

/// Whether a rename failed only because the file system does not know its flag.
pub fn is_unsupported(errno: Errno) -> bool {
    [Errno::INVAL, Errno::NOSYS, Errno::NOTSUP].contains(&errno)
}

impl Folder {
    pub fn open_root(path: &Path, has_run_bit: bool) -> Result<Folder> {
        let handle = fs::open(path, AS_FOLDER, Mode::empty())?;
        let volume = Volume { top: RelPath::ROOT, file_system: platform::file_system(&handle)?, has_run_bit };
        let opened_as = platform::stat(&handle, "", Freshness::Remembered)?;
        Ok(Folder { handle: Arc::new(handle.into()), path: RelPath::ROOT, volume: Arc::new(volume), opened_as })
    }

    pub fn child(&self, name: &str) -> Result<Folder> {
        let path = self.path.join(&Name::new(name).map_err(|_| Errno::INVAL)?);
        let handle = fs::openat(&self.handle, name, AS_FOLDER | OFlags::NOFOLLOW, Mode::empty())?;
        let opened_as = platform::stat(&handle, "", Freshness::Remembered)?;
        let volume = if (opened_as.device, opened_as.mount) == (self.opened_as.device, self.opened_as.mount) {
            self.volume.clone()
        } else {
            let file_system = platform::file_system(&handle)?;
            let has_run_bit = self.volume.has_run_bit && !file_system.fat;
            Arc::new(Volume { top: path.clone(), file_system, has_run_bit })
        };
        Ok(Folder { handle: Arc::new(handle.into()), path, volume, opened_as })
    }

    /// A short cut from the root to a folder on the same volume. `None` says nothing about the path.
    fn leap(&self, path: &RelPath) -> Option<Folder> {
        let handle = platform::open_below(&self.handle, path.as_str(), AS_FOLDER)?;
        let opened_as = platform::stat(&handle, "", Freshness::Remembered).ok()?;
        let folder =
            Folder { handle: Arc::new(handle.into()), path: path.clone(), volume: self.volume.clone(), opened_as };
        (opened_as.device == self.opened_as.device).then_some(folder)
    }

    pub fn descend(&self, path: &RelPath) -> Result<Folder> {
        path.steps().try_fold(self.clone(), |folder, step| folder.child(step))
    }

    /// Opens the child, after durably making it if it is missing.
    pub fn ensure_child(&self, name: &str, bits: u32) -> Result<Folder> {
        match self.child(name) {
            Err(Errno::NOENT) => match fs::mkdirat(&self.handle, name, mode(bits)) {
                Ok(()) | Err(Errno::EXIST) => self.flush().and_then(|()| self.child(name)),
                Err(errno) => Err(errno),
            },
            opened => opened,
        }
    }

    pub fn at(&self, name: &str) -> Place {
        Place { folder: self.clone(), name: name.to_owned() }
    }

    pub fn entries(&self) -> Result<Vec<(CString, FileType)>> {
        let mut entries = Vec::new();
        platform::each_entry(&self.handle, |name, kind| {
            if !matches!(name.to_bytes(), b"." | b"..") {
                entries.push((name.to_owned(), kind));
            }
        })?;
        Ok(entries)
    }

    /// The names that are valid text.
    pub fn names(&self) -> Result<Vec<String>> {
        Ok(self.entries()?.into_iter().filter_map(|(name, _)| name.into_string().ok()).collect())
    }

    pub fn stat(&self, name: &str, freshness: Freshness) -> Result<Stat> {
        platform::stat(&self.handle, name, freshness).map(|stat| self.lasting(stat))
    }

    /// For a file that was opened in this folder.
    pub fn stat_open(&self, file: &File) -> Result<Stat> {
        platform::stat(file, "", Freshness::Current).map(|stat| self.lasting(stat))
    }

    pub fn lasting(&self, stat: Stat) -> Stat {
        if self.volume.file_system.stable_inodes { stat } else { Stat { inode: 0, born: None, ..stat } }
    }

    pub fn has_writer(&self, file: &File) -> bool {
        !self.volume.file_system.remote && platform::has_writer(file)
    }

    pub fn attributes(&self, stat: &Stat) -> Attributes {
        let executable = (self.volume.has_run_bit && !self.volume.file_system.fat).then(|| stat.is_executable());
        Attributes { modified: Some(stat.modified), executable }
    }

    /// How a listing shows something that lies in this folder.
    pub fn item(&self, stat: &Stat) -> Option<Item> {
        // A mount point shows the inode of another file system, whose numbers may repeat ours.
        let mounted = stat.mount != self.opened_as.mount || (stat.is_folder() && stat.device != self.opened_as.device);
        let key = stat.born.filter(|_| !mounted).map(|born| {
            let volume = self.volume.top.as_str().as_bytes();
            FileKey::from_parts(&[volume, &stat.inode.to_le_bytes(), &born.0.to_le_bytes()])
        });
        match stat.kind {
            FileType::Directory => Some(Item::Folder { key }),
            FileType::RegularFile => {
                let attributes = self.attributes(stat);
                Some(Item::File(FileItem { key, revision: stat.revision(), size: stat.size, attributes }))
            }
            _ => None,
        }
    }

    pub fn flush(&self) -> Result<()> {
        match fs::fsync(&self.handle) {
            // Some network file systems cannot flush a folder, and have no need to.
            Err(errno) if is_unsupported(errno) => Ok(()),
            outcome => outcome,
        }
    }
}

/// A name in an open folder, whether or not anything has it.
#[derive(Clone)]
pub struct Place {
    pub folder: Folder,
    pub name: String,
}

impl Place {
    pub fn stat(&self) -> Result<Stat> {
        self.folder.stat(&self.name, Freshness::Current)
    }

    pub fn find(&self) -> Result<Option<Stat>> {
        match self.stat() {
            Err(Errno::NOENT) => Ok(None),
            found => found.map(Some),
        }
    }

    fn open_with(&self, flags: OFlags, bits: u32) -> Result<OwnedFd> {
        fs::openat(&self.folder.handle, &self.name, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, mode(bits))
    }

    /// Opens a regular file for reading. Anything else counts as missing.
    pub fn open(&self) -> Result<(File, Stat)> {
        // Merely opening a device or a pipe can disturb it, so look first. The flags cover a swap in between.
        if !self.stat()?.is_file() {
            return Err(Errno::NOENT);
        }
        let file = File::from(self.open_with(OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY, 0)?);
        let stat = self.folder.stat_open(&file)?;
        if stat.is_file() { Ok((file, stat)) } else { Err(Errno::NOENT) }
    }

    pub fn create(&self, bits: u32) -> Result<File> {
        self.open_with(OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL, bits).map(File::from)
    }

    /// The start of one of our own small files.
    pub fn read(&self, bytes_max: u64) -> io::Result<(Vec<u8>, Stat)> {
        let (file, stat) = self.open()?;
        let mut bytes = Vec::with_capacity(stat.size.min(bytes_max) as usize);
        file.take(bytes_max).read_to_end(&mut bytes)?;
        Ok((bytes, stat))
    }

    pub fn unlink(&self) -> Result<()> {
        fs::unlinkat(&self.folder.handle, &self.name, AtFlags::empty())
    }

    pub fn remove_folder(&self) -> Result<()> {
        fs::unlinkat(&self.folder.handle, &self.name, AtFlags::REMOVEDIR)
    }

    pub fn link_as(&self, to: &Place) -> Result<()> {
        fs::linkat(&self.folder.handle, &self.name, &to.folder.handle, &to.name, AtFlags::empty())
    }

    pub fn rename_with(&self, to: &Place, flags: RenameFlags) -> Result<()> {
        fs::renameat_with(&self.folder.handle, &self.name, &to.folder.handle, &to.name, flags)
    }

    /// Only for a name of our own, since it destroys whatever has that name.
    pub fn rename_over(&self, to: &Place) -> Result<()> {
        fs::renameat(&self.folder.handle, &self.name, &to.folder.handle, &to.name)
    }

    /// Moves one of our own names to where nothing is, by the safest means that the file system has.
    pub fn publish_as(&self, to: &Place) -> Result<()> {
        match self.rename_with(to, RenameFlags::NOREPLACE) {
            Err(errno) if is_unsupported(errno) => match self.link_as(to) {
                Ok(()) => self.unlink(),
                Err(Errno::EXIST) => Err(Errno::EXIST),
                Err(_) => self.look_and_rename(to),
            },
            outcome => outcome,
        }
    }

    /// The last resort. It can overwrite a file, but not a full folder, that appears between its two calls.
    pub fn look_and_rename(&self, to: &Place) -> Result<()> {
        if to.find()?.is_some() { Err(Errno::EXIST) } else { self.rename_over(to) }
    }
}

/// Finds the places of paths. It keeps the last folder and some above it open, since a batch mostly stays near one.
pub struct Cursor {
    root: Folder,
    trail: Vec<Folder>,
}

impl Cursor {
    const OPEN_FOLDERS_MAX: usize = 8;

    pub fn new(root: &Folder) -> Cursor {
        Cursor { root: root.clone(), trail: Vec::new() }
    }

    pub fn place(&mut self, path: &RelPath) -> std::result::Result<Place, Fault> {
        let (folder, name) = path.split_last().ok_or_else(|| Fault::new(FaultKind::Refused, "it is the root"))?;
        self.trail.retain(|open| folder.is_within(&open.path));
        let known_steps = |trail: &[Folder]| trail.last().map_or(0, |last| last.path.steps().count());
        if folder.steps().count() > known_steps(&self.trail) + 1 && self.root.path.is_root() {
            self.trail.extend(self.root.leap(&folder));
            self.trail.drain(..self.trail.len().saturating_sub(Self::OPEN_FOLDERS_MAX));
        }
        for step in folder.steps().skip(known_steps(&self.trail)) {
            self.trail.push(self.trail.last().unwrap_or(&self.root).child(step).map_err(raced)?);
            self.trail.drain(..self.trail.len().saturating_sub(Self::OPEN_FOLDERS_MAX));
        }
        Ok(self.trail.last().unwrap_or(&self.root).at(name.as_str()))
    }
}
