//! The one way to the control state: read a table whole, or commit a set of writes at once.

mod council;
mod database;
mod memory;
mod postgres;
mod sqlite;

use async_trait::async_trait;
use merge_engine::tree::Tracked;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use council::{Council, LEAD_LEASE};
pub use database::Database;
pub use memory::MemoryStore;

macro_rules! tables {
    ($($table:ident $name:literal),* $(,)?) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Table { $($table),* }

        impl Table {
            const ALL: &[Table] = &[$(Table::$table),*];

            fn name(self) -> &'static str {
                match self { $(Table::$table => $name),* }
            }
        }
    };
}

tables! {
    Counters "counters", Head "head", Log "log", Versions "versions", Conflicts "conflicts", Replicas "replicas",
    Views "views", Updates "updates", Intents "intents", Leases "leases", Notes "notes",
    Documents "documents", Operations "operations", Snapshots "snapshots", Trees "trees", Pins "pins",
    Authority "authority", Proxies "proxies", JoinTokens "join_tokens", Agents "agents", Catalogue "catalogue",
    People "people", Accounts "accounts", Teams "teams", TeamShares "team_shares", Invitations "invitations",
    Passes "passes", Setup "setup", Audit "audit",
}

/// Never edit a released migration; add the next one.
const MIGRATIONS: &[&str] = &[
    include_str!("../../migrations/0001_share_state.sql"),
    include_str!("../../migrations/0002_server.sql"),
    include_str!("../../migrations/0003_teams.sql"),
    include_str!("../../migrations/0004_leases_and_agents.sql"),
    include_str!("../../migrations/0005_documents_and_snapshots.sql"),
    include_str!("../../migrations/0006_several_servers.sql"),
];

/// Ids and records, in the order of the ids.
pub type Rows = Vec<(Vec<u8>, Vec<u8>)>;

/// Those that a database at this version has yet to get.
fn migrations_after(version: i64) -> Result<&'static [&'static str], StoreError> {
    usize::try_from(version).ok().and_then(|done| MIGRATIONS.get(done..)).ok_or(StoreError::TooNew)
}

/// Puts a row, or removes it if there is no record.
#[derive(Clone, Debug, PartialEq, Eq)]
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
    #[error("the database cannot be reached: {0}")]
    Unreachable(String),
    #[error("{0}")]
    Failed(String),
}

/// The stored state of one share.
#[async_trait]
pub trait Store: Send {
    /// Says that each of these is about to be read once, with no commit in between.
    async fn expect_reads(&mut self, _tables: &[Table]) -> Result<(), StoreError> {
        Ok(())
    }

    async fn read(&mut self, table: Table) -> Result<Rows, StoreError>;

    /// The last rows whose ids come before this one, last first.
    async fn read_before(&mut self, table: Table, id: &[u8], limit: usize) -> Result<Rows, StoreError> {
        Ok(self.read(table).await?.into_iter().rev().filter(|row| row.0[..] < *id).take(limit).collect())
    }

    /// All of the writes or none, and durable on return. No row is written twice in one commit.
    async fn commit(&mut self, writes: Vec<Write>) -> Result<(), StoreError>;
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

pub(crate) fn decode_one<T: DeserializeOwned>(table: Table, bytes: &[u8]) -> Result<T, StoreError> {
    rmp_serde::from_slice(bytes).map_err(|error| StoreError::Damaged(format!("{table:?}: {error}")))
}

pub(crate) fn decode<K: DeserializeOwned, V: DeserializeOwned>(
    table: Table,
    rows: Rows,
) -> Result<Vec<(K, V)>, StoreError> {
    rows.into_iter().map(|(id, record)| Ok((decode_one(table, &id)?, decode_one(table, &record)?))).collect()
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
