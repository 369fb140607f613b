//! Small files that hold secrets or must outlast a crash.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use super::{create_private_file, create_private_folder, flush_folder};

/// Replaces a file whole and durably. Only its owner can read it, or enter a folder made for it.
pub fn write_private(file: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = file.parent().unwrap_or(Path::new("."));
    create_private_folder(folder)?;
    let staged = file.with_extension("new");
    // One that a crash left may have other permissions.
    let _ = fs::remove_file(&staged);
    let mut opened = create_private_file(&staged)?;
    opened.write_all(bytes)?;
    opened.sync_all()?;
    // Windows does not rename a file that is open and unshared.
    drop(opened);
    fs::rename(staged, file)?;
    flush_folder(folder)
}
