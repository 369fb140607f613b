//! All that differs between Linux and macOS. Only the Linux half has been run.

pub use system::*;

/// What the type of a file system tells about it.
#[derive(Clone, Copy)]
pub struct FileSystem {
    pub type_code: u64,
    /// Inode numbers and birth times outlast a remount.
    pub stable_inodes: bool,
    /// FAT and its kin: no run bit, no hard links, and the names of Windows.
    pub fat: bool,
    /// A server or a daemon holds the files, so this kernel neither sees every writer nor can flush them all at once.
    pub remote: bool,
}

/// The kernel remembers for a while what a remote file system said of a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Freshness {
    Remembered,
    Current,
}

#[cfg(target_os = "linux")]
mod system {
    use std::os::fd::{AsFd, AsRawFd};

    use protocol::Timestamp;
    use rustix::fs::{self, AtFlags, FileType, StatxFlags, StatxTimestamp};
    use rustix::io::{Errno, Result};

    use super::{FileSystem, Freshness};
    use crate::local::stat::Stat;

    /// The attribute that holds a file's access list, and the one that holds what a folder hands down.
    pub const ACCESS_LISTS: Option<(&str, &str)> = Some(("system.posix_acl_access", "system.posix_acl_default"));

    /// Opens a folder some steps below in one call, unless a link or a mount lies on the way, or the kernel is too old.
    pub fn open_below(top: impl AsFd, path: &str, flags: fs::OFlags) -> Option<std::os::fd::OwnedFd> {
        let plainly = fs::ResolveFlags::BENEATH | fs::ResolveFlags::NO_SYMLINKS | fs::ResolveFlags::NO_XDEV;
        fs::openat2(top, path, flags, fs::Mode::empty(), plainly).ok()
    }

    /// Reads through `folder` itself, which saves opening it again. No other thread may be reading it.
    pub fn each_entry(folder: impl AsFd, mut visit: impl FnMut(&std::ffi::CStr, FileType)) -> Result<()> {
        let mut buffer = [const { std::mem::MaybeUninit::uninit() }; 32 << 10];
        fs::seek(&folder, fs::SeekFrom::Start(0))?;
        let mut entries = fs::RawDir::new(folder, &mut buffer);
        while let Some(entry) = entries.next() {
            match entry {
                Ok(entry) => visit(entry.file_name(), entry.file_type()),
                Err(Errno::INTR) => {}
                // It has been removed, so it holds nothing.
                Err(Errno::NOENT) => break,
                Err(errno) => return Err(errno),
            }
        }
        Ok(())
    }

    /// An empty name stands for `at` itself. Links are not followed.
    pub fn stat(at: impl AsFd, name: &str, freshness: Freshness) -> Result<Stat> {
        let mut flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH | AtFlags::NO_AUTOMOUNT;
        flags.set(AtFlags::STATX_FORCE_SYNC, freshness == Freshness::Current);
        let found = fs::statx(at, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID)?;
        let has = |field: StatxFlags| found.stx_mask & field.bits() != 0;
        let time = |at: StatxTimestamp| Timestamp::from_parts(at.tv_sec, at.tv_nsec);
        Ok(Stat {
            kind: FileType::from_raw_mode(found.stx_mode.into()),
            mode: u32::from(found.stx_mode) & 0o7777,
            owner: (found.stx_uid, found.stx_gid),
            device: fs::makedev(found.stx_dev_major, found.stx_dev_minor),
            mount: if has(StatxFlags::MNT_ID) { found.stx_mnt_id } else { 0 },
            inode: found.stx_ino,
            links: found.stx_nlink.into(),
            size: found.stx_size,
            modified: time(found.stx_mtime),
            changed: time(found.stx_ctime),
            born: Some(time(found.stx_btime)).filter(|born| has(StatxFlags::BTIME) && born.0 != 0),
        })
    }

    pub fn file_system(at: impl AsFd) -> Result<FileSystem> {
        const MSDOS: u32 = 0x4d44;
        const EXFAT: u32 = 0x2011_bab0;
        const FUSE: u32 = 0x6573_5546;
        const CIFS: u32 = 0xff53_4d42;
        const SMB2: u32 = 0xfe53_4d42;
        const PLAN9: u32 = 0x0102_1997;
        const VIRTUALBOX: u32 = 0x786f_4256;
        const NFS: u32 = 0x6969;
        const CEPH: u32 = 0x00c3_6400;
        let code = fs::fstatfs(at)?.f_type as u32;
        let fat = matches!(code, MSDOS | EXFAT);
        let invents_inodes = matches!(code, FUSE | CIFS | SMB2 | PLAN9 | VIRTUALBOX);
        let remote = invents_inodes || matches!(code, NFS | CEPH);
        Ok(FileSystem { type_code: code.into(), stable_inodes: !fat && !invents_inodes, fat, remote })
    }

    /// Whether any process is known to have the file open for writing. `file` must be open for reading only.
    ///
    /// The kernel refuses a read lease on such a file. A lease that it grants is given back at once.
    #[allow(unsafe_code)]
    pub fn has_writer(file: impl AsFd) -> bool {
        const F_SETSIG: libc::c_int = 10;
        let descriptor = file.as_fd().as_raw_fd();
        // SAFETY: these commands take an integer and touch no memory, and the descriptor is borrowed throughout.
        let control = |command, value: libc::c_int| unsafe { libc::fcntl(descriptor, command, value) } == 0;
        // A writer that arrives during the lease raises SIGIO, which would end the process. SIGURG is ignored.
        if !control(F_SETSIG, libc::SIGURG) {
            return false;
        }
        if control(libc::F_SETLEASE, libc::F_RDLCK) {
            control(libc::F_SETLEASE, libc::F_UNLCK);
            return false;
        }
        Errno::from_io_error(&std::io::Error::last_os_error()) == Some(Errno::AGAIN)
    }

    /// Flushes everything on the file system in one call, or gives `None` where there is no such call.
    pub fn flush_file_system(at: impl AsFd) -> Option<Result<()>> {
        Some(fs::syncfs(at))
    }
}

#[cfg(target_os = "macos")]
mod system {
    use std::os::fd::AsFd;

    use protocol::Timestamp;
    use rustix::fs::{self, AtFlags, FileType};
    use rustix::io::Result;

    use super::{FileSystem, Freshness};
    use crate::local::stat::Stat;

    pub const ACCESS_LISTS: Option<(&str, &str)> = None;

    pub fn open_below(_top: impl AsFd, _path: &str, _flags: fs::OFlags) -> Option<std::os::fd::OwnedFd> {
        None
    }

    pub fn each_entry(folder: impl AsFd, mut visit: impl FnMut(&std::ffi::CStr, FileType)) -> Result<()> {
        fs::Dir::read_from(folder)?.try_for_each(|entry| entry.map(|entry| visit(entry.file_name(), entry.file_type())))
    }

    pub fn stat(at: impl AsFd, name: &str, _freshness: Freshness) -> Result<Stat> {
        let found = if name.is_empty() { fs::fstat(at)? } else { fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW)? };
        let time = |seconds: i64, nanos: i64| Timestamp::from_parts(seconds, nanos as u32);
        Ok(Stat {
            kind: FileType::from_raw_mode(found.st_mode),
            mode: u32::from(found.st_mode) & 0o7777,
            owner: (found.st_uid, found.st_gid),
            device: found.st_dev as u64,
            mount: found.st_dev as u64,
            inode: found.st_ino,
            links: found.st_nlink.into(),
            size: found.st_size as u64,
            modified: time(found.st_mtime, found.st_mtime_nsec),
            changed: time(found.st_ctime, found.st_ctime_nsec),
            // Setting an old modification time moves the birth time too. APFS never reuses an inode number.
            born: Some(Timestamp(1)),
        })
    }

    pub fn file_system(at: impl AsFd) -> Result<FileSystem> {
        let found = fs::fstatfs(at)?;
        let name: Vec<u8> = found.f_fstypename.iter().map(|&c| c as u8).take_while(|&c| c != 0).collect();
        let fat = matches!(&name[..], b"msdos" | b"exfat");
        let stable_inodes = matches!(&name[..], b"apfs" | b"hfs");
        Ok(FileSystem { type_code: found.f_type.into(), stable_inodes, fat, remote: !fat && !stable_inodes })
    }

    pub fn has_writer(_file: impl AsFd) -> bool {
        false
    }

    pub fn flush_file_system(_at: impl AsFd) -> Option<Result<()>> {
        None
    }
}
