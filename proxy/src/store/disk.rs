//! The file operations that the store needs, behind an interface narrow enough to simulate.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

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
        self.0.ancestors().take(new_folders + 1).try_for_each(|folder| File::open(folder)?.sync_all())?;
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
        self.read_exact_at(bytes, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn flush(&self) -> io::Result<()> {
        self.sync_data()
    }
}

/// A disk in memory that knows what has been flushed.
#[derive(Default)]
pub struct MemoryDisk(Mutex<BTreeMap<String, Arc<MemoryFile>>>);

#[derive(Debug, Default)]
struct MemoryFile {
    written: Mutex<Vec<u8>>,
    flushed: Mutex<Vec<u8>>,
}

impl MemoryDisk {
    /// What a power cut now would leave.
    pub fn after_power_cut(&self) -> MemoryDisk {
        let survivor = |file: &MemoryFile| {
            let bytes = file.flushed.lock().clone();
            Arc::new(MemoryFile { written: Mutex::new(bytes.clone()), flushed: Mutex::new(bytes) })
        };
        MemoryDisk(Mutex::new(self.0.lock().iter().map(|(name, file)| (name.clone(), survivor(file))).collect()))
    }
}

impl Disk for MemoryDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(self.0.lock().entry(name.into()).or_default().clone())
    }

    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().keys().cloned().collect())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.lock().remove(name).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn blocks(&self) -> bool {
        false
    }
}

impl DiskFile for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.written.lock().len() as u64)
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let written = self.written.lock();
        bytes.copy_from_slice(
            written.get(offset as usize..offset as usize + bytes.len()).ok_or(io::ErrorKind::UnexpectedEof)?,
        );
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let end = offset + bytes.len() as u64;
        if self.size()? < end {
            self.resize(end)?;
        }
        self.written.lock()[offset as usize..end as usize].copy_from_slice(bytes);
        Ok(())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let mut written = self.written.lock();
        let growth = (size as usize).saturating_sub(written.len());
        written.extend_from_slice(&vec![0; growth]);
        written.truncate(size as usize);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.flushed.lock().clone_from(&self.written.lock());
        Ok(())
    }
}
