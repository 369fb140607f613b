//! Results that go to a file.

use std::fs::File;
use std::io;
use std::path::Path;

use crate::Failure;

pub fn save(path: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> Result<(), Failure> {
    let written = File::create(path).and_then(|mut file| write(&mut file));
    written.map_err(|error| format!("cannot write {}: {error}", path.display()))
}
