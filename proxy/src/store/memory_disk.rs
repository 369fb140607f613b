//! A disk in memory that knows what has been flushed.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::disk::{Disk, DiskFile};

#[derive(Default)]
pub struct MemoryDisk(Mutex<BTreeMap<String, Arc<MemoryFile>>>);

#[derive(Debug, Default)]
struct MemoryFile(Mutex<Bytes>);

#[derive(Debug, Default)]
struct Bytes {
    written: Vec<u8>,
    flushed: Vec<u8>,
    unflushed: Vec<Change>,
}

#[derive(Debug)]
enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

impl Change {
    fn apply(&self, file: &mut Vec<u8>) {
        let end = match self {
            Change::Write(offset, bytes) => file.len().max(offset + bytes.len()),
            Change::Resize(size) => *size,
        };
        // Unlike `resize`, this is quick without optimisation too.
        file.extend_from_slice(&vec![0; end.saturating_sub(file.len())]);
        file.truncate(end);
        if let Change::Write(offset, bytes) = self {
            file[*offset..offset + bytes.len()].copy_from_slice(bytes);
        }
    }
}

impl MemoryDisk {
    /// What a power cut now would leave at worst.
    pub fn after_power_cut(&self) -> MemoryDisk {
        self.after_power_cut_keeping(|| false)
    }

    /// `survives` is asked about each write that has not been flushed.
    pub fn after_power_cut_keeping(&self, mut survives: impl FnMut() -> bool) -> MemoryDisk {
        let mut survivor = |file: &MemoryFile| {
            let file = file.0.lock();
            let mut bytes = file.flushed.clone();
            file.unflushed.iter().filter(|_| survives()).for_each(|change| change.apply(&mut bytes));
            Arc::new(MemoryFile(Mutex::new(Bytes { written: bytes.clone(), flushed: bytes, unflushed: Vec::new() })))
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

impl MemoryFile {
    fn make(&self, change: Change) -> io::Result<()> {
        let mut file = self.0.lock();
        change.apply(&mut file.written);
        file.unflushed.push(change);
        Ok(())
    }
}

impl DiskFile for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.lock().written.len() as u64)
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let file = self.0.lock();
        let found = file.written.get(offset as usize..(offset as usize).saturating_add(bytes.len()));
        bytes.copy_from_slice(found.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.make(Change::Write(offset as usize, bytes.into()))
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.make(Change::Resize(size as usize))
    }

    fn flush(&self) -> io::Result<()> {
        let Bytes { flushed, unflushed, .. } = &mut *self.0.lock();
        unflushed.drain(..).for_each(|change| change.apply(flushed));
        Ok(())
    }
}
