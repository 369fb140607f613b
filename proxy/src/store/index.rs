//! Where each record lies. It is kept on disk, so that memory does not grow with what is stored.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::{RwLock, RwLockReadGuard};
use redb::{BackendError, Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::disk::DiskFile;
use super::pack::Key;

const CACHE_BYTES: usize = 8 << 20;
/// Key to pack, offset and length.
const RECORDS: TableDefinition<[u8; 33], (u32, u64, u32)> = TableDefinition::new("records");
/// Pack to the length up to which it is indexed. The highest pack stays listed, so that its number is not used again.
const PACKS: TableDefinition<u32, u64> = TableDefinition::new("packs");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Location {
    pub pack: u32,
    pub offset: u64,
    pub len: u32,
}

pub(super) struct Index {
    file: Arc<dyn DiskFile>,
    database: RwLock<Option<Database>>,
}

#[derive(Debug)]
struct Backend(Arc<dyn DiskFile>);

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.size()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read_at(offset, out)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.resize(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.flush()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write_at(offset, data)?)
    }
}

fn failed(error: impl Into<redb::Error>) -> io::Error {
    match error.into() {
        redb::Error::Io(error) => error,
        other => io::Error::other(format!("its index failed: {other}")),
    }
}

impl Index {
    /// Also gives the indexed length of each pack.
    pub fn open(file: Arc<dyn DiskFile>) -> io::Result<(Self, BTreeMap<u32, u64>)> {
        let index = Self { file, database: RwLock::default() };
        let lengths = index.with(|database| {
            let packs = match database.begin_read().map_err(failed)?.open_table(PACKS) {
                Err(redb::TableError::TableDoesNotExist(_)) => return Ok(BTreeMap::new()),
                opened => opened.map_err(failed)?,
            };
            let rows = packs.iter().map_err(failed)?.map(|row| row.map(|(id, len)| (id.value(), len.value())));
            rows.collect::<Result<_, _>>().map_err(failed)
        })?;
        Ok((index, lengths))
    }

    /// After one failure, as of a full disk, the database refuses everything until it has been opened again.
    fn with<T>(&self, work: impl FnOnce(&Database) -> io::Result<T>) -> io::Result<T> {
        let database = loop {
            if let Ok(database) = RwLockReadGuard::try_map(self.database.read(), Option::as_ref) {
                break database;
            }
            if let closed @ None = &mut *self.database.write() {
                let backend = Backend(self.file.clone());
                *closed =
                    Some(Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(backend).map_err(failed)?);
            }
        };
        let outcome = work(&database);
        drop(database);
        outcome.inspect_err(|_| *self.database.write() = None)
    }

    pub fn get(&self, key: Key) -> io::Result<Option<Location>> {
        self.with(|database| Self::look_up(database, key))
    }

    fn look_up(database: &Database, key: Key) -> io::Result<Option<Location>> {
        let records = match database.begin_read().map_err(failed)?.open_table(RECORDS) {
            Err(redb::TableError::TableDoesNotExist(_)) => return Ok(None),
            opened => opened.map_err(failed)?,
        };
        let row = records.get(key.to_bytes()).map_err(failed)?;
        Ok(row.map(|row| row.value()).map(|(pack, offset, len)| Location { pack, offset, len }))
    }

    /// Durably writes the records and the packs' lengths. No location, or a length of zero, removes the row.
    pub fn commit(&self, records: &BTreeMap<Key, Option<Location>>, packs: &BTreeMap<u32, u64>) -> io::Result<()> {
        self.with(|database| Self::write(database, records, packs))
    }

    fn write(
        database: &Database,
        records: &BTreeMap<Key, Option<Location>>,
        packs: &BTreeMap<u32, u64>,
    ) -> io::Result<()> {
        let transaction = database.begin_write().map_err(failed)?;
        {
            let mut table = transaction.open_table(RECORDS).map_err(failed)?;
            for (key, location) in records {
                match location {
                    Some(at) => table.insert(key.to_bytes(), (at.pack, at.offset, at.len)).map(drop),
                    None => table.remove(key.to_bytes()).map(drop),
                }
                .map_err(failed)?;
            }
            let mut table = transaction.open_table(PACKS).map_err(failed)?;
            for (id, len) in packs {
                match len {
                    0 => table.remove(id).map(drop),
                    _ => table.insert(id, len).map(drop),
                }
                .map_err(failed)?;
            }
        }
        transaction.commit().map_err(failed)
    }
}
