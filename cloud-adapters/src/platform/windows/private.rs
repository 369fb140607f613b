//! Files and folders whose access lists name only this user and the system.

use std::ffi::c_void;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::path::Path;
use std::ptr::null_mut;

use windows_sys::Win32::Foundation::{ERROR_INVALID_FUNCTION, ERROR_NOT_SUPPORTED, LocalFree};
use windows_sys::Win32::Security::Authorization::{
    ConvertSidToStringSidW, ConvertStringSecurityDescriptorToSecurityDescriptorW, SDDL_REVISION_1,
};
use windows_sys::Win32::Security::{
    DACL_SECURITY_INFORMATION, GetFileSecurityW, GetTokenInformation, SECURITY_ATTRIBUTES, SetFileSecurityW,
    TOKEN_QUERY, TOKEN_USER, TokenUser,
};
use windows_sys::Win32::Storage::FileSystem::CreateDirectoryW;
use windows_sys::Win32::System::Threading::{GetCurrentProcess, OpenProcessToken};

use super::{check, is_one_of, wide};

/// An access list holds at most 64 KiB, and its descriptor little more.
const DESCRIPTOR_WORDS_MAX: usize = 17 * 1024;

/// Memory that the system allocated for us.
struct Allocated(*mut c_void);

impl Drop for Allocated {
    fn drop(&mut self) {
        // SAFETY: each is made from a call that asks for its result to be freed in this way, and is freed once.
        unsafe { LocalFree(self.0) };
    }
}

/// Not the files' owner, which is the administrators' group when the process is elevated.
fn user_id() -> io::Result<String> {
    let (mut token, mut text, mut length) = (null_mut(), null_mut(), 0);
    // Room, and alignment, for the record and the longest id that can follow it.
    let mut user = [0u64; 16];
    // SAFETY: each pointer is to a local of the stated size, and is read only after the call that fills it has
    // succeeded. The text ends with a NUL, and is copied before it is freed.
    unsafe {
        check(OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &mut token))?;
        let (token, size) = (OwnedHandle::from_raw_handle(token), size_of_val(&user) as u32);
        check(GetTokenInformation(token.as_raw_handle(), TokenUser, user.as_mut_ptr().cast(), size, &mut length))?;
        check(ConvertSidToStringSidW((*user.as_ptr().cast::<TOKEN_USER>()).User.Sid, &mut text))?;
        let _text = Allocated(text.cast());
        let units: Vec<u16> = (0..).map(|index| *text.add(index)).take_while(|&unit| unit != 0).collect();
        Ok(String::from_utf16_lossy(&units))
    }
}

/// It inherits nothing, and is handed down to all that is made below.
fn private_descriptor() -> io::Result<Allocated> {
    let text: Vec<u16> = format!("D:P(A;OICI;FA;;;{})(A;OICI;FA;;;SY)\0", user_id()?).encode_utf16().collect();
    let mut parsed = null_mut();
    // SAFETY: the text ends with a NUL, and the size need not be asked for.
    check(unsafe {
        ConvertStringSecurityDescriptorToSecurityDescriptorW(text.as_ptr(), SDDL_REVISION_1, &mut parsed, null_mut())
    })?;
    Ok(Allocated(parsed))
}

/// FAT has no access lists.
fn where_supported(outcome: io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(error) if is_one_of(&error, &[ERROR_NOT_SUPPORTED, ERROR_INVALID_FUNCTION]) => Ok(()),
        outcome => outcome,
    }
}

pub fn create_private_folder(path: &Path) -> io::Result<()> {
    let descriptor = private_descriptor()?;
    let size = size_of::<SECURITY_ATTRIBUTES>() as u32;
    let security = SECURITY_ATTRIBUTES { nLength: size, lpSecurityDescriptor: descriptor.0, bInheritHandle: 0 };
    let missing: Vec<&Path> =
        path.ancestors().take_while(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()).collect();
    for folder in missing.into_iter().rev() {
        let name = wide(folder)?;
        // SAFETY: the name ends with a NUL, and the descriptor outlives the call.
        match check(unsafe { CreateDirectoryW(name.as_ptr(), &security) }) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && folder.is_dir() => {}
            outcome => outcome?,
        }
    }
    Ok(())
}

pub fn create_private_file(path: &Path) -> io::Result<File> {
    // Unshared, so that nobody can open it while it still has its folder's list.
    let file = File::options().write(true).create_new(true).share_mode(0).open(path)?;
    make_file_private(path).map(|()| file)
}

pub fn make_file_private(path: &Path) -> io::Result<()> {
    // Only the canonical form may be longer than 260 characters.
    let (name, descriptor) = (wide(&fs::canonicalize(path)?)?, private_descriptor()?);
    // SAFETY: the name ends with a NUL, and the descriptor outlives the call.
    where_supported(check(unsafe { SetFileSecurityW(name.as_ptr(), DACL_SECURITY_INFORMATION, descriptor.0) }))
}

pub fn open_lock_file(path: &Path) -> io::Result<File> {
    // A file that is open only for appending cannot be locked.
    File::options().read(true).append(true).create(true).open(path)
}

pub(super) fn copy_access_list(from: &Path, to: &Path) -> io::Result<()> {
    let (from, to, mut needed) = (wide(from)?, wide(to)?, 0);
    let mut room = vec![0u32; DESCRIPTOR_WORDS_MAX];
    let (size, descriptor) = (size_of_val(&room[..]) as u32, room.as_mut_ptr().cast());
    // SAFETY: the names end with a NUL, and the room is of the stated size and is used only once it has been filled.
    where_supported(unsafe {
        check(GetFileSecurityW(from.as_ptr(), DACL_SECURITY_INFORMATION, descriptor, size, &mut needed))
            .and_then(|()| check(SetFileSecurityW(to.as_ptr(), DACL_SECURITY_INFORMATION, descriptor)))
    })
}
