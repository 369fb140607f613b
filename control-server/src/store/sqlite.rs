//! Control state in an SQLite file.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use protocol::ShareId;
use rusqlite::{Connection, OptionalExtension, Params, TransactionBehavior, params};

use super::database::{Backend, Commit};
use super::{MIGRATIONS, Rows, StoreError, Table, migrations_after};

/// For another process, such as a backup, that holds a lock.
const BUSY_PATIENCE: Duration = Duration::from_secs(120);

pub(super) struct Sqlite {
    file: PathBuf,
    writer: Arc<tokio::sync::Mutex<Option<Connection>>>,
    /// Those that are idle. Reading never waits for a commit.
    readers: Arc<Mutex<Vec<Connection>>>,
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        StoreError::Failed(error.to_string())
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| StoreError::Failed(format!("internal error: {error}")))?
}

fn connect(file: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open(file)?;
    connection.busy_timeout(BUSY_PATIENCE)?;
    connection.set_prepared_statement_cache_capacity(3 * Table::ALL.len());
    Ok(connection)
}

fn migrate(connection: &mut Connection) -> Result<(), StoreError> {
    let pending = |of: &Connection| migrations_after(of.pragma_query_value(None, "user_version", |row| row.get(0))?);
    if !pending(connection)?.is_empty() {
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for migration in pending(&transaction)? {
            // Rows then lie in the order of their keys, in one tree and not two.
            transaction.execute_batch(&migration.replace("(share, id));", "(share, id)) WITHOUT ROWID;"))?;
        }
        transaction.pragma_update(None, "user_version", MIGRATIONS.len() as i64)?;
        transaction.commit()?;
    }
    Ok(())
}

fn select(connection: &Connection, query: &str, values: impl Params) -> rusqlite::Result<Rows> {
    connection.prepare_cached(query)?.query_map(values, |row| Ok((row.get(0)?, row.get(1)?)))?.collect()
}

fn apply(connection: &Connection, Commit { share, fence, mut writes }: Commit) -> rusqlite::Result<bool> {
    let raise =
        "INSERT INTO shares VALUES (?1, ?2 + 1) ON CONFLICT (share) DO UPDATE SET fence = ?2 + 1 WHERE fence = ?2";
    if connection.prepare_cached(raise)?.execute(params![share.0, fence])? != 1 {
        return Ok(false);
    }
    writes.sort_unstable_by(|a, b| (a.table, &a.id).cmp(&(b.table, &b.id)));
    for rows in writes.chunk_by(|a, b| a.table == b.table) {
        let name = rows[0].table.name();
        let mut put = connection.prepare_cached(&format!("INSERT OR REPLACE INTO {name} VALUES (?1, ?2, ?3)"))?;
        let mut remove = connection.prepare_cached(&format!("DELETE FROM {name} WHERE share = ?1 AND id = ?2"))?;
        for row in rows {
            match &row.record {
                Some(record) => put.execute(params![share.0, row.id, record])?,
                None => remove.execute(params![share.0, row.id])?,
            };
        }
    }
    Ok(true)
}

impl Sqlite {
    pub async fn open(file: &Path) -> Result<Self, StoreError> {
        let file = file.to_owned();
        blocking(move || {
            let mut writer = connect(&file)?;
            writer.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -8000")?;
            migrate(&mut writer)?;
            Ok(Self { file, writer: Arc::new(Some(writer).into()), readers: Arc::default() })
        })
        .await
    }

    async fn with_reader<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (file, readers) = (self.file.clone(), self.readers.clone());
        blocking(move || {
            let idle = readers.lock().pop();
            let mut reader = idle.map_or_else(|| connect(&file), Ok)?;
            let found = read(&*reader.transaction()?)?;
            readers.lock().push(reader);
            Ok(found)
        })
        .await
    }
}

#[async_trait]
impl Backend for Sqlite {
    async fn shares(&self) -> Result<Vec<ShareId>, StoreError> {
        let all = "SELECT share FROM shares ORDER BY share";
        self.with_reader(move |reader| reader.prepare(all)?.query_map([], |row| row.get(0).map(ShareId))?.collect())
            .await
    }

    async fn claim(&self, share: ShareId) -> Result<i64, StoreError> {
        let query = "SELECT fence FROM shares WHERE share = ?1";
        let fence = self.with_reader(move |reader| reader.query_row(query, [share.0], |row| row.get(0)).optional());
        Ok(fence.await?.unwrap_or(0))
    }

    async fn read(&self, share: ShareId, tables: &[Table]) -> Result<Vec<Rows>, StoreError> {
        let query = |table: &Table| format!("SELECT id, record FROM {} WHERE share = ?1 ORDER BY id", table.name());
        let queries: Vec<String> = tables.iter().map(query).collect();
        self.with_reader(move |reader| queries.iter().map(|query| select(reader, query, [share.0])).collect()).await
    }

    async fn read_before(&self, share: ShareId, table: Table, id: &[u8], limit: i64) -> Result<Rows, StoreError> {
        let (name, id) = (table.name(), id.to_vec());
        let query = format!("SELECT id, record FROM {name} WHERE share = ?1 AND id < ?2 ORDER BY id DESC LIMIT ?3");
        self.with_reader(move |reader| select(reader, &query, params![share.0, id, limit])).await
    }

    async fn commit(&self, commits: Vec<Commit>) -> Result<Vec<bool>, StoreError> {
        let mut writer = self.writer.clone().lock_owned().await;
        blocking(move || {
            let writer = writer.as_mut().ok_or_else(|| StoreError::Failed("the database has been closed".into()))?;
            let transaction = writer.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let passed = commits.into_iter().map(|commit| apply(&transaction, commit)).collect::<Result<_, _>>()?;
            Ok(transaction.commit().map(|()| passed)?)
        })
        .await
    }

    fn is_remote(&self) -> bool {
        false
    }

    async fn close(&self) {
        let (writer, readers) = (self.writer.lock().await.take(), std::mem::take(&mut *self.readers.lock()));
        // The last connection to close folds the log into the file.
        let _ = tokio::task::spawn_blocking(move || drop((readers, writer))).await;
    }
}
