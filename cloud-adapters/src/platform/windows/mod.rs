//! Windows 10 and later.

#![allow(unsafe_code)]

pub mod channel;
pub mod files;
pub mod private;
pub mod process;

use std::io;
use std::os::windows::ffi::OsStrExt;
use std::path::Path;

/// For a call that gives zero on failure.
fn check(outcome: i32) -> io::Result<()> {
    if outcome == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn is_one_of(error: &io::Error, codes: &[u32]) -> bool {
    error.raw_os_error().is_some_and(|code| codes.contains(&(code as u32)))
}

/// The path as the system takes it, ended by a NUL.
fn wide(path: &Path) -> io::Result<Vec<u16>> {
    let mut units: Vec<u16> = path.as_os_str().encode_wide().collect();
    if units.contains(&0) {
        return Err(io::ErrorKind::InvalidFilename.into());
    }
    units.push(0);
    Ok(units)
}
