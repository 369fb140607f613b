//! The calls on files and folders that the standard library has for one system only, or not at all.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::windows::fs::{FileExt, OpenOptionsExt};
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::path::Path;
use std::ptr::null_mut;

use protocol::{NameRules, Timestamp};
use windows_sys::Win32::Foundation::{
    ERROR_ACCESS_DENIED, ERROR_DELETE_PENDING, ERROR_INVALID_FUNCTION, ERROR_LOCK_VIOLATION, ERROR_NOT_SUPPORTED,
    ERROR_SHARING_VIOLATION, ERROR_USER_MAPPED_FILE, GENERIC_READ, INVALID_HANDLE_VALUE,
};
use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, FILE_BASIC_INFO, FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_REPARSE_POINT,
    FILE_ID_INFO, FILE_INFO_BY_HANDLE_CLASS, FILE_READ_ATTRIBUTES, FILE_SHARE_DELETE, FILE_SHARE_READ,
    FILE_WRITE_ATTRIBUTES, FileBasicInfo, FileIdInfo, GetFileInformationByHandle, GetFileInformationByHandleEx,
    GetVolumeInformationByHandleW, MoveFileExW, ReOpenFile,
};
use windows_sys::Win32::System::SystemServices::FILE_SUPPORTS_OPEN_BY_FILE_ID;

use super::{check, is_one_of, wide};
use crate::platform::Stat;

/// Files' times count steps of 100 ns from 1601.
const STEPS_BEFORE_1970: i64 = 116_444_736_000_000_000;

pub fn read_exact_at(file: &File, mut bytes: &mut [u8], mut offset: u64) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.seek_read(bytes, offset)? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            count => (bytes, offset) = (&mut bytes[count..], offset + count as u64),
        }
    }
    Ok(())
}

pub fn write_all_at(file: &File, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.seek_write(bytes, offset)? {
            0 => return Err(ErrorKind::WriteZero.into()),
            count => (bytes, offset) = (&bytes[count..], offset + count as u64),
        }
    }
    Ok(())
}

pub fn read_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
    file.seek_read(bytes, offset)
}

pub fn flush_folder(path: &Path) -> io::Result<()> {
    let folder = File::options().write(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path);
    match folder.and_then(|folder| folder.sync_all()) {
        // It takes the right to add files, which the top of a drive withholds, and file servers do not offer it.
        Err(error) if is_one_of(&error, &[ERROR_ACCESS_DENIED, ERROR_INVALID_FUNCTION, ERROR_NOT_SUPPORTED]) => Ok(()),
        outcome => outcome,
    }
}

pub fn name_rules() -> NameRules {
    NameRules {
        ignores_case: true,
        forbidden: "\"*:<>?\\|".chars().chain('\u{1}'..='\u{1f}').collect(),
        windows_names: true,
        name_bytes_max: 255,
        ..NameRules::ANYTHING
    }
}

/// A long name also answers to a short one, as `.cloudweave` does to `CLOUDW~1`.
pub fn may_be_alias(name: &str) -> bool {
    name.contains('~')
}

pub fn is_in_use(error: &io::Error) -> bool {
    is_one_of(error, &[ERROR_SHARING_VIOLATION, ERROR_LOCK_VIOLATION, ERROR_USER_MAPPED_FILE, ERROR_DELETE_PENDING])
}

/// There is no such limit to raise.
pub fn is_out_of_watchers(_error: &io::Error) -> bool {
    false
}

fn open_unfollowed(path: &Path, access: u32) -> io::Result<File> {
    File::options()
        .access_mode(access)
        .custom_flags(FILE_FLAG_BACKUP_SEMANTICS | FILE_FLAG_OPEN_REPARSE_POINT)
        .open(path)
}

/// A folder's own record of its files can be out of date, so each is asked itself.
pub fn stat(path: &Path) -> io::Result<Stat> {
    stat_open(&open_unfollowed(path, FILE_READ_ATTRIBUTES)?)
}

pub fn stat_open(file: &File) -> io::Result<Stat> {
    let found = file.metadata()?;
    let mut numbers = BY_HANDLE_FILE_INFORMATION::default();
    // SAFETY: the handle is borrowed throughout, and each record is the one that its call or class fills.
    let times: FILE_BASIC_INFO = unsafe {
        check(GetFileInformationByHandle(file.as_raw_handle(), &mut numbers))?;
        information(file, FileBasicInfo)?
    };
    let time = |steps: i64| Timestamp(steps.saturating_sub(STEPS_BEFORE_1970).saturating_mul(100));
    Ok(Stat {
        kind: found.file_type(),
        volume: numbers.dwVolumeSerialNumber.into(),
        id: lasting_id(file)?,
        links: numbers.nNumberOfLinks.into(),
        size: found.len(),
        modified: time(times.LastWriteTime),
        // FAT keeps no change time.
        changed: time(if times.ChangeTime == 0 { times.LastWriteTime } else { times.ChangeTime }),
        executable: None,
    })
}

/// # Safety
///
/// `T` must be the record of `class`.
unsafe fn information<T: Default>(file: &File, class: FILE_INFO_BY_HANDLE_CLASS) -> io::Result<T> {
    let (mut record, size) = (T::default(), size_of::<T>() as u32);
    // SAFETY: the handle is borrowed throughout, and the record has the stated size.
    check(unsafe { GetFileInformationByHandleEx(file.as_raw_handle(), class, (&raw mut record).cast(), size) })?;
    Ok(record)
}

/// On FAT an id tells only where the file's entry lies, and so nothing can be opened by one.
fn lasting_id(file: &File) -> io::Result<Option<u128>> {
    let (handle, mut flags) = (file.as_raw_handle(), 0);
    // SAFETY: the handle is borrowed throughout, only the flags are asked for, and the record is that of its class.
    unsafe {
        check(GetVolumeInformationByHandleW(handle, null_mut(), 0, null_mut(), null_mut(), &mut flags, null_mut(), 0))?;
        if flags & FILE_SUPPORTS_OPEN_BY_FILE_ID == 0 {
            return Ok(None);
        }
        Ok(Some(u128::from_le_bytes(information::<FILE_ID_INFO>(file, FileIdInfo)?.FileId.Identifier)))
    }
}

pub fn open_to_read(path: &Path) -> io::Result<File> {
    let itself = stat(path)?;
    // A compressed or cloud-backed file is a reparse point too, and gives its bytes only if that is followed.
    let file = if itself.kind.is_file() { File::open(path)? } else { return Err(ErrorKind::NotFound.into()) };
    let opened = stat_open(&file)?;
    if (opened.volume, opened.id) == (itself.volume, itself.id) { Ok(file) } else { Err(ErrorKind::NotFound.into()) }
}

pub fn open_to_retouch(path: &Path) -> io::Result<File> {
    open_unfollowed(path, FILE_READ_ATTRIBUTES | FILE_WRITE_ATTRIBUTES)
}

/// Flushing a file takes the right to write it. NTFS has the times in its log, which flushing the folder writes out.
pub fn flush_attributes(_file: &File) -> io::Result<()> {
    Ok(())
}

/// A file that has a writer cannot be opened on the condition that it has none.
pub fn has_writer(file: &File) -> bool {
    // SAFETY: the handle is borrowed throughout.
    let again = unsafe { ReOpenFile(file.as_raw_handle(), GENERIC_READ, FILE_SHARE_READ | FILE_SHARE_DELETE, 0) };
    if again == INVALID_HANDLE_VALUE {
        return is_in_use(&io::Error::last_os_error());
    }
    // SAFETY: the handle is valid, and nothing else owns it.
    drop(unsafe { OwnedHandle::from_raw_handle(again) });
    false
}

pub fn rename_to_free_name(from: &Path, to: &Path) -> io::Result<()> {
    let (old, new) = (wide(from)?, wide(to)?);
    // SAFETY: both names end with a NUL. With no flags it neither replaces nor copies.
    match check(unsafe { MoveFileExW(old.as_ptr(), new.as_ptr(), 0) }) {
        // This is also the answer for a folder in which any file is open.
        Err(error) if is_one_of(&error, &[ERROR_ACCESS_DENIED]) && from.is_dir() => {
            Err(io::Error::new(ErrorKind::ResourceBusy, "a file in it is open, or it may not be moved"))
        }
        outcome => outcome,
    }
}

/// A renamed file keeps its access list, so new files have to inherit the replica's and not a private one.
pub fn create_staging_folder(path: &Path) -> io::Result<()> {
    fs::create_dir(path)
}

/// Whether a file runs depends on its name.
pub fn set_executable(_file: &File, _executable: bool) -> io::Result<()> {
    Ok(())
}

pub fn copy_permissions(from: &Path, to: &Path) -> io::Result<()> {
    let mut permissions = fs::metadata(to)?.permissions();
    permissions.set_readonly(fs::symlink_metadata(from)?.permissions().readonly());
    fs::set_permissions(to, permissions)?;
    super::private::copy_access_list(from, to)
}
