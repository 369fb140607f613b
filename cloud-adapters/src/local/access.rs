//! Gives a staged file the owner, permissions and times that it would have had if it had been written in place.

use std::ffi::CStr;
use std::fs::File;
use std::os::unix::fs::fchown;

use protocol::Timestamp;
use rustix::fs::{self, Timespec, Timestamps, XattrFlags};
use rustix::io::Result;

use super::folder::{Folder, mode};
use super::platform::ACCESS_LISTS;
use super::stat::Stat;

const ATTRIBUTE_BYTES_MAX: usize = 64 * 1024;
const SET_GROUP_ID: u32 = 0o2000;

/// Whoever may read the file may run it, or nobody may.
pub fn with_run_bit(bits: u32, executable: Option<bool>) -> u32 {
    match executable {
        Some(true) if bits & 0o100 == 0 => bits | 0o100 | (bits & 0o044) >> 2,
        Some(false) if bits & 0o100 != 0 => bits & !0o111,
        _ => bits,
    }
}

pub fn set_modified(file: &File, modified: Timestamp) -> Result<()> {
    let (seconds, nanos) = modified.parts();
    let last_modification = Timespec { tv_sec: seconds, tv_nsec: nanos.into() };
    // Some FUSE file systems silently do nothing unless both times are given.
    fs::futimens(file, &Timestamps { last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW }, last_modification })
}

fn attribute(file: &File, name: impl rustix::path::Arg + Copy) -> Option<Vec<u8>> {
    let mut value = vec![0; fs::fgetxattr_query(file, name).ok()?.min(ATTRIBUTE_BYTES_MAX)];
    let length = fs::fgetxattr(file, name, &mut value[..]).ok()?;
    value.truncate(length);
    Some(value)
}

/// For a file that replaces `old`.
pub fn take_over(staged: &File, (old, stat): &(File, Stat), folder: &Folder, executable: Option<bool>) -> Result<()> {
    let mut bits = with_run_bit(stat.mode & 0o777, executable);
    let (user, group) = stat.owner;
    if folder.stat_open(staged)?.owner != stat.owner
        && fchown(staged, Some(user), Some(group)).or_else(|_| fchown(staged, None, Some(group))).is_err()
    {
        // The file ends up in another group, which must not gain what the old one was allowed.
        bits &= !0o070 | (bits & 0o007) << 3;
    }
    if let Some((access_list, _)) = ACCESS_LISTS {
        fs::fremovexattr(staged, access_list).ok();
    }
    copy_attributes(old, staged);
    match fs::fchmod(staged, mode(bits)) {
        Err(errno) if folder.attributes(stat).executable.is_some() => Err(errno),
        _ => Ok(()),
    }
}

/// Tags, labels and access lists belong to the name. What vouches for the old bytes does not carry over.
fn copy_attributes(from: &File, to: &File) {
    let mut names = vec![0u8; fs::flistxattr_query(from).unwrap_or(0).min(ATTRIBUTE_BYTES_MAX)];
    if names.is_empty() {
        return;
    }
    let length = fs::flistxattr(from, &mut names[..]).unwrap_or(0);
    for name in names[..length].split_inclusive(|&byte| byte == 0).flat_map(CStr::from_bytes_with_nul) {
        let vouches = name.to_bytes().starts_with(b"security.") && name != c"security.selinux";
        if !vouches && let Some(value) = attribute(from, name) {
            fs::fsetxattr(to, name, &value, XattrFlags::empty()).ok();
        }
    }
}

/// For a new file in `folder`, which may hand down its group and an access list.
pub fn inherit(staged: &File, folder: &Folder, executable: bool) -> Result<()> {
    if folder.opened_as.mode & SET_GROUP_ID != 0 {
        fchown(staged, None, Some(folder.opened_as.owner.1)).ok();
    }
    if let Some((access_list, handed_down)) = ACCESS_LISTS
        && let Some(list) = attribute(&folder.handle, handed_down)
    {
        fs::fsetxattr(staged, access_list, &list, XattrFlags::empty())?;
        let allowed = if executable { 0o777 } else { 0o666 };
        fs::fchmod(staged, mode(folder.stat_open(staged)?.mode & allowed))?;
    }
    Ok(())
}
