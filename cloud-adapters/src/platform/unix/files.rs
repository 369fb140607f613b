//! The calls on files and folders that the standard library has for one system only, or not at all.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

use protocol::{NameRules, Timestamp};
use rustix::fs::{CWD, RenameFlags};

use crate::local;
use crate::platform::Stat;

pub fn read_exact_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    file.read_exact_at(bytes, offset)
}

pub fn write_all_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    file.write_all_at(bytes, offset)
}

/// Reads as much as comes in one go.
pub fn read_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
    file.read_at(bytes, offset)
}

/// Makes the folder's names durable.
pub fn flush_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// What holds on every file system here.
pub fn name_rules() -> NameRules {
    NameRules { name_bytes_max: 255, ..NameRules::ANYTHING }
}

/// Whether a name that no folder lists could still lead to something, other than by case or Unicode form.
pub fn may_be_alias(_name: &str) -> bool {
    false
}

/// Whether a call failed only because another program is using the file.
pub fn is_in_use(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock
}

/// Whether a watch failed on inotify's limit on instances.
pub fn is_out_of_watchers(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EMFILE)
}

/// Links are not followed.
pub fn stat(path: &Path) -> io::Result<Stat> {
    fs::symlink_metadata(path).map(describe)
}

pub fn stat_open(file: &File) -> io::Result<Stat> {
    file.metadata().map(describe)
}

fn describe(found: Metadata) -> Stat {
    // On macOS, setting an old modification time moves the birth time too, but inode numbers are not reused.
    let born = if cfg!(target_os = "macos") { Some(Timestamp(0)) } else { found.created().ok().map(Timestamp::from) };
    Stat {
        kind: found.file_type(),
        volume: found.dev(),
        id: born.map(|born| u128::from(found.ino()) << 64 | u128::from(born.0 as u64)),
        links: found.nlink(),
        size: found.len(),
        modified: Timestamp::from_parts(found.mtime(), found.mtime_nsec() as u32),
        changed: Timestamp::from_parts(found.ctime(), found.ctime_nsec() as u32),
        executable: Some(found.mode() & 0o100 != 0),
    }
}

/// Follows no link in the last step, waits for nothing, and keeps no other program from the file.
pub fn open_to_read(path: &Path) -> io::Result<File> {
    match File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY).open(path) {
        Err(error) if error.raw_os_error() == Some(libc::ELOOP) => Err(ErrorKind::NotFound.into()),
        outcome => outcome,
    }
}

/// The same, and its times and run bit can be set.
pub fn open_to_retouch(path: &Path) -> io::Result<File> {
    open_to_read(path)
}

/// For a file from `open_to_retouch`, whose folder is flushed afterwards.
pub fn flush_attributes(file: &File) -> io::Result<()> {
    file.sync_all()
}

/// Whether any process is known to have the file open for writing. `file` is from `open_to_read`.
pub fn has_writer(file: &File) -> bool {
    local::has_writer(file)
}

/// Renames a file or folder in one step, and fails if anything has the new name.
pub fn rename_to_free_name(from: &Path, to: &Path) -> io::Result<()> {
    Ok(rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE)?)
}

/// Makes the folder in which files wait to take a name, or after losing one. They are no more exposed there than in
/// the folder above.
pub fn create_staging_folder(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().mode(0o700).create(path)
}

pub fn set_executable(file: &File, executable: bool) -> io::Result<()> {
    let before = file.metadata()?.mode() & 0o7777;
    let after = local::with_run_bit(before, Some(executable));
    if after == before { Ok(()) } else { file.set_permissions(PermissionsExt::from_mode(after)) }
}

/// Gives a staged file the permissions of the one that it replaces.
pub fn copy_permissions(from: &Path, to: &Path) -> io::Result<()> {
    let (old, staged) = (open_to_read(from)?.metadata()?, open_to_read(to)?);
    let mut bits = old.mode() & 0o777;
    if fchown(&staged, Some(old.uid()), Some(old.gid())).or_else(|_| fchown(&staged, None, Some(old.gid()))).is_err() {
        // The file ends up in another group, which must not gain what the old one was allowed.
        bits &= !0o070 | (bits & 0o007) << 3;
    }
    staged.set_permissions(PermissionsExt::from_mode(bits))
}
