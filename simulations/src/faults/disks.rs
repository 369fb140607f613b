//! A proxy's disk and the server's database, both of which can fill up.

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use control_server::{MemoryStore, Store, StoreError, Table, Write};
use parking_lot::Mutex;
use proxy::{Disk, DiskFile, MemoryDisk};
use tokio::time::Instant;

use super::weather::{Plant, Weather};

/// A fault that ends by itself. Clones share it.
#[derive(Clone, Debug, Default)]
pub(super) struct Spell(Arc<Mutex<Option<Instant>>>);

impl Spell {
    pub fn cast(&self, lasting: std::time::Duration) {
        *self.0.lock() = Some(Instant::now() + lasting);
    }

    pub fn lift(&self) {
        *self.0.lock() = None;
    }

    pub fn holds(&self) -> bool {
        self.0.lock().is_some_and(|until| Instant::now() < until)
    }
}

pub(super) struct FillingDisk {
    pub disk: Arc<MemoryDisk>,
    pub full: Spell,
}

#[derive(Debug)]
struct FillingFile(Arc<dyn DiskFile>, Spell);

impl Disk for FillingDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(FillingFile(self.disk.open(name)?, self.full.clone())))
    }

    fn names(&self) -> io::Result<Vec<String>> {
        self.disk.names()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.disk.remove(name)
    }

    fn blocks(&self) -> bool {
        false
    }
}

impl DiskFile for FillingFile {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, bytes)
    }

    /// A short write may still fit in a block that the file has. A longer one is torn.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        const BLOCK_BYTES: u64 = 512;
        let room = (offset.next_multiple_of(BLOCK_BYTES) - offset) as usize;
        if !self.1.holds() || bytes.len() <= room {
            return self.0.write_at(offset, bytes);
        }
        self.0.write_at(offset, &bytes[..room]).and(Err(io::ErrorKind::StorageFull.into()))
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.0.resize(size)
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }
}

/// A commit takes time, so a crash can come just before it or just after.
#[derive(Clone)]
pub(super) struct Database {
    pub rows: MemoryStore,
    pub full: Spell,
    pub weather: Arc<Weather>,
}

#[async_trait]
impl Store for Database {
    async fn read(&mut self, table: Table) -> Result<Vec<(Vec<u8>, Vec<u8>)>, StoreError> {
        self.rows.read(table).await
    }

    async fn commit(&mut self, mut writes: Vec<Write>) -> Result<(), StoreError> {
        let moment = || tokio::time::sleep(std::time::Duration::from_millis(self.weather.draw(|rng| rng.u64(..4))));
        moment().await;
        if self.full.holds() {
            return Err(StoreError::Failed("the disk is full".into()));
        }
        writes.retain(|write| {
            !matches!(
                (write.table, self.weather.plant),
                (Table::Intents, Some(Plant::IntentsNotStored)) | (Table::Leases, Some(Plant::LeasesNotStored))
            )
        });
        self.rows.clone().commit(writes).await?;
        moment().await;
        Ok(())
    }
}
