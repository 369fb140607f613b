//! Results that go to a file.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use cloud_adapters::platform::flush_folder;

use crate::Failure;

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// What is there may be an input, or the only copy of an earlier result, so it is replaced whole or not at all.
pub fn save(path: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> Result<(), Failure> {
    let replace = || {
        let existing = fs::metadata(path).ok().filter(fs::Metadata::is_file);
        let place = match (&existing, path.canonicalize()) {
            (Some(_), Ok(real)) => real,
            // Such as a pipe or a terminal.
            _ if path.symlink_metadata().is_ok() => return write(&mut File::create(path)?),
            _ => path.to_owned(),
        };
        let mut staged = tempfile::Builder::new().make_in(folder_of(&place), |name| File::create_new(name))?;
        existing.map_or(Ok(()), |old| staged.as_file().set_permissions(old.permissions()))?;
        write(staged.as_file_mut())?;
        staged.as_file().sync_all()?;
        staged.persist(&place)?;
        flush_folder(folder_of(&place))
    };
    replace().map_err(|error| format!("cannot write {}: {error}", path.display()))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_write_that_fails_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("export");
        save(&path, |file| file.write_all(b"whole")).unwrap();
        save(&path, |file| file.write_all(b"half").and(Err(io::ErrorKind::StorageFull.into()))).unwrap_err();
        assert_eq!((fs::read(&path).unwrap(), fs::read_dir(folder.path()).unwrap().count()), (b"whole".into(), 1));
    }
}
