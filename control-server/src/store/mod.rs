//! The one way to the control state: read a table whole, or commit a set of writes at once.

mod memory;
mod sql;

use async_trait::async_trait;
use merge_engine::tree::Tracked;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use memory::MemoryStore;
pub use sql::SqlStore;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    Counters,
    Head,
    Log,
    Versions,
    Conflicts,
    Replicas,
    Views,
    Updates,
    Intents,
    Authority,
    Proxies,
    JoinTokens,
    Catalogue,
    People,
    Accounts,
    Teams,
    TeamShares,
    Invitations,
    Passes,
    Setup,
    Audit,
    Leases,
    Agents,
    Documents,
    Operations,
    Snapshots,
    Trees,
    Pins,
}

/// Puts a row, or removes it if there is no record.
#[derive(Clone, Debug)]
pub struct Write {
    pub table: Table,
    pub id: Vec<u8>,
    pub record: Option<Vec<u8>>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("it was written by a newer version of Cloudweave; upgrade to open it")]
    TooNew,
    #[error("another process has changed it meanwhile")]
    Fenced,
    #[error("a record is damaged: {0}")]
    Damaged(String),
    #[error("{0}")]
    Failed(String),
}

/// The stored state of one share.
#[async_trait]
pub trait Store: Send {
    /// Every id and record, in the order of the ids.
    async fn read(&mut self, table: Table) -> Result<Vec<(Vec<u8>, Vec<u8>)>, StoreError>;

    /// The last rows whose ids come before this one, last first.
    async fn read_before(
        &mut self,
        table: Table,
        id: &[u8],
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>, StoreError> {
        Ok(self.read(table).await?.into_iter().rev().filter(|row| row.0[..] < *id).take(limit).collect())
    }

    /// All of the writes or none, and durable on return. No row is written twice in one commit.
    async fn commit(&mut self, writes: Vec<Write>) -> Result<(), StoreError>;

    /// Lets go of the database in good order. Nothing is lost if this is never called.
    async fn close(self: Box<Self>) {}
}

impl Write {
    /// Records are arrays of fields, so a later release may add fields at the end, and variants anywhere.
    pub fn new<K: Serialize, V: Serialize>(table: Table, key: &K, value: Option<&V>) -> Self {
        Self { table, id: encode(key), record: value.map(encode) }
    }

    /// The rows that have been changed since the last call.
    pub fn of_changes<K: Ord + Clone + Serialize, V: Serialize>(table: Table, rows: &mut Tracked<K, V>) -> Vec<Self> {
        rows.take_written().iter().map(|key| Self::new(table, key, rows.get(key))).collect()
    }
}

fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    rmp_serde::to_vec(value).expect("records hold only plain data")
}

fn decode<K: DeserializeOwned, V: DeserializeOwned>(
    table: Table,
    rows: Vec<(Vec<u8>, Vec<u8>)>,
) -> Result<Vec<(K, V)>, StoreError> {
    let damaged = |error: rmp_serde::decode::Error| StoreError::Damaged(format!("{table:?}: {error}"));
    let decode = |(id, record): (Vec<u8>, Vec<u8>)| {
        Ok((rmp_serde::from_slice(&id).map_err(damaged)?, rmp_serde::from_slice(&record).map_err(damaged)?))
    };
    rows.into_iter().map(decode).collect()
}

pub async fn read_rows<K: DeserializeOwned, V: DeserializeOwned>(
    store: &mut dyn Store,
    table: Table,
) -> Result<Vec<(K, V)>, StoreError> {
    decode(table, store.read(table).await?)
}

pub(crate) async fn read_row<K: Serialize + DeserializeOwned, V: DeserializeOwned>(
    store: &mut dyn Store,
    table: Table,
    key: K,
) -> Result<Option<V>, StoreError> {
    let id = encode(&key);
    let mut rows = store.read_before(table, &[&id[..], &[0]].concat(), 1).await?;
    rows.retain(|row| row.0 == id);
    Ok(decode::<K, V>(table, rows)?.pop().map(|row| row.1))
}

/// For a table that is keyed by number. MessagePack's unsigned numbers sort as their bytes do.
pub(crate) async fn read_last_rows<V: DeserializeOwned>(
    store: &mut dyn Store,
    table: Table,
    before: u64,
    limit: usize,
) -> Result<Vec<(u64, V)>, StoreError> {
    decode(table, store.read_before(table, &encode(&before), limit).await?)
}
