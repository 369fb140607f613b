//! The file operations that the store needs, behind an interface narrow enough to simulate.

use std::fmt::Debug;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use cloud_adapters::platform;

/// One flat folder of files.
pub trait Disk: Send + Sync {
    /// Creates the file if need be. Its name is durable on return.
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    fn names(&self) -> io::Result<Vec<String>>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Whether calls can take long enough to need a thread of their own.
    fn blocks(&self) -> bool;
}

pub trait DiskFile: Debug + Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn resize(&self, size: u64) -> io::Result<()>;
    /// Makes all writes so far durable.
    fn flush(&self) -> io::Result<()>;
}

/// A real folder, made when first written to.
pub struct Folder(pub PathBuf);

impl Disk for Folder {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let path = self.0.join(name);
        match File::options().read(true).write(true).open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            opened => return Ok(Arc::new(opened?)),
        }
        let new_folders = self.0.ancestors().take_while(|folder| !folder.exists()).count();
        fs::create_dir_all(&self.0)?;
        let file = File::options().read(true).write(true).create_new(true).open(path)?;
        self.0.ancestors().take(new_folders + 1).try_for_each(platform::flush_folder)?;
        Ok(Arc::new(file))
    }

    fn names(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.0)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }

    fn blocks(&self) -> bool {
        true
    }
}

impl DiskFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        platform::read_exact_at(self, bytes, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        platform::write_all_at(self, bytes, offset)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn flush(&self) -> io::Result<()> {
        self.sync_data()
    }
}
