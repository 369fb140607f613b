//! Control state in SQLite. Only opening is particular to it: the statements are ones that PostgreSQL takes too.

use std::collections::BTreeMap;
use std::path::Path;

use async_trait::async_trait;
use protocol::ShareId;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, SqlSafeStr, SqliteConnection};

use super::{Store, StoreError, Table, Write};

/// Never edit a released migration; add the next one.
const MIGRATIONS: &[(&str, &str)] = &[
    ("share state", include_str!("../../migrations/0001_share_state.sql")),
    ("server", include_str!("../../migrations/0002_server.sql")),
    ("teams", include_str!("../../migrations/0003_teams.sql")),
    ("leases and agents", include_str!("../../migrations/0004_leases_and_agents.sql")),
    ("documents and snapshots", include_str!("../../migrations/0005_documents_and_snapshots.sql")),
];

/// Rows in one statement. Few sizes are used, so that prepared statements are reused.
const STATEMENT_ROWS: [usize; 3] = [128, 16, 1];

pub struct SqlStore {
    connection: SqliteConnection,
    share: Vec<u8>,
    fence: i64,
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        StoreError::Failed(error.as_database_error().map_or_else(|| error.to_string(), |error| error.message().into()))
    }
}

fn table_name(table: Table) -> &'static str {
    match table {
        Table::Counters => "counters",
        Table::Head => "head",
        Table::Log => "log",
        Table::Versions => "versions",
        Table::Conflicts => "conflicts",
        Table::Replicas => "replicas",
        Table::Views => "views",
        Table::Updates => "updates",
        Table::Intents => "intents",
        Table::Authority => "authority",
        Table::Proxies => "proxies",
        Table::JoinTokens => "join_tokens",
        Table::Catalogue => "catalogue",
        Table::People => "people",
        Table::Accounts => "accounts",
        Table::Teams => "teams",
        Table::TeamShares => "team_shares",
        Table::Invitations => "invitations",
        Table::Passes => "passes",
        Table::Setup => "setup",
        Table::Audit => "audit",
        Table::Leases => "leases",
        Table::Agents => "agents",
        Table::Documents => "documents",
        Table::Operations => "operations",
        Table::Snapshots => "snapshots",
        Table::Trees => "trees",
        Table::Pins => "pins",
    }
}

impl SqlStore {
    /// Creates the database if need be, and brings its schema up to date.
    pub async fn open(file: &Path, share: ShareId) -> Result<Self, StoreError> {
        let options = SqliteConnectOptions::new()
            .filename(file)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            // The shares of one server take turns to write.
            .busy_timeout(std::time::Duration::from_secs(120))
            .pragma("cache_size", "-16000")
            .row_buffer_size(1024)
            .disable_statement_logging();
        let mut connection = options.connect().await?;
        let migrations = MIGRATIONS.iter().zip(1..).map(|((name, sql), version)| {
            Migration::new(version, (*name).into(), MigrationType::Simple, (*sql).into_sql_str(), false)
        });
        match Migrator::with_migrations(migrations.collect()).run_direct(None, &mut connection, false).await {
            Err(MigrateError::VersionMissing(_)) => return Err(StoreError::TooNew),
            other => other.map_err(|error| StoreError::Failed(error.to_string()))?,
        }
        let share = share.0.to_vec();
        let fence = sqlx::query_scalar("SELECT fence FROM shares WHERE share = $1").bind(&share);
        let fence = fence.fetch_optional(&mut connection).await?.unwrap_or(0);
        Ok(Self { connection, share, fence })
    }
}

fn statement(table: Table, puts: bool, rows: usize) -> AssertSqlSafe<String> {
    let name = table_name(table);
    AssertSqlSafe(if puts {
        let values: Vec<String> = (1..=rows).map(|row| format!("($1, ${}, ${})", 2 * row, 2 * row + 1)).collect();
        let values = values.join(", ");
        format!("INSERT INTO {name} VALUES {values} ON CONFLICT (share, id) DO UPDATE SET record = excluded.record")
    } else {
        let ids: Vec<String> = (1..=rows).map(|row| format!("${}", row + 1)).collect();
        format!("DELETE FROM {name} WHERE share = $1 AND id IN ({})", ids.join(", "))
    })
}

#[async_trait]
impl Store for SqlStore {
    async fn read(&mut self, table: Table) -> Result<Vec<(Vec<u8>, Vec<u8>)>, StoreError> {
        let query = format!("SELECT id, record FROM {} WHERE share = $1 ORDER BY id", table_name(table));
        Ok(sqlx::query_as(AssertSqlSafe(query)).bind(&self.share).fetch_all(&mut self.connection).await?)
    }

    async fn read_before(
        &mut self,
        table: Table,
        id: &[u8],
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>, StoreError> {
        let name = table_name(table);
        let query = format!("SELECT id, record FROM {name} WHERE share = $1 AND id < $2 ORDER BY id DESC LIMIT $3");
        let query = sqlx::query_as(AssertSqlSafe(query)).bind(&self.share).bind(id);
        Ok(query.bind(i64::try_from(limit).unwrap_or(i64::MAX)).fetch_all(&mut self.connection).await?)
    }

    async fn commit(&mut self, writes: Vec<Write>) -> Result<(), StoreError> {
        let mut transaction = self.connection.begin().await?;
        let raise = "INSERT INTO shares VALUES ($1, $2 + 1) \
                     ON CONFLICT (share) DO UPDATE SET fence = $2 + 1 WHERE shares.fence = $2";
        if sqlx::query(raise).bind(&self.share).bind(self.fence).execute(&mut *transaction).await?.rows_affected() != 1
        {
            return Err(StoreError::Fenced);
        }
        let mut groups: BTreeMap<(Table, bool), Vec<Write>> = BTreeMap::new();
        for write in writes {
            groups.entry((write.table, write.record.is_some())).or_default().push(write);
        }
        for ((table, puts), group) in groups {
            let mut rest = group.into_iter();
            while let Some(rows) = STATEMENT_ROWS.into_iter().find(|rows| *rows <= rest.len()) {
                let mut query = sqlx::query(statement(table, puts, rows)).bind(&self.share);
                for write in rest.by_ref().take(rows) {
                    query = query.bind(write.id);
                    if let Some(record) = write.record {
                        query = query.bind(record);
                    }
                }
                query.execute(&mut *transaction).await?;
            }
        }
        transaction.commit().await?;
        self.fence += 1;
        Ok(())
    }

    async fn close(self: Box<Self>) {
        if let Err(error) = self.connection.close().await {
            tracing::debug!("closing the database: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHARE: ShareId = ShareId([1; 16]);

    fn put(number: u16, record: Option<u8>) -> Write {
        Write { table: Table::Head, id: number.to_be_bytes().into(), record: record.map(|byte| vec![byte]) }
    }

    #[tokio::test]
    async fn rows_outlast_the_connection_and_belong_to_one_share() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("state.db");
        let mut store = SqlStore::open(&file, SHARE).await.unwrap();
        store.commit((0..300).map(|number| put(number, Some(1))).collect()).await.unwrap();
        store.commit((1..299).map(|number| put(number, None)).chain([put(0, Some(2))]).collect()).await.unwrap();

        let rows = SqlStore::open(&file, SHARE).await.unwrap().read(Table::Head).await.unwrap();
        assert_eq!(rows, [(vec![0, 0], vec![2]), (vec![1, 43], vec![1])]);
        assert_eq!(SqlStore::open(&file, ShareId([2; 16])).await.unwrap().read(Table::Head).await.unwrap(), []);
    }

    #[tokio::test]
    async fn a_writer_that_is_out_of_date_commits_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("state.db");
        let (mut one, mut other) =
            (SqlStore::open(&file, SHARE).await.unwrap(), SqlStore::open(&file, SHARE).await.unwrap());
        one.commit(vec![put(1, Some(1))]).await.unwrap();
        assert!(matches!(other.commit(vec![put(1, Some(2))]).await, Err(StoreError::Fenced)));
        assert_eq!(one.read(Table::Head).await.unwrap(), [(vec![0, 1], vec![1])]);
    }

    #[tokio::test]
    async fn a_newer_schema_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("state.db");
        let mut store = SqlStore::open(&file, SHARE).await.unwrap();
        let future = "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time) \
                      VALUES (9999, 'later', TRUE, x'00', 0)";
        sqlx::query(future).execute(&mut store.connection).await.unwrap();
        assert!(matches!(SqlStore::open(&file, SHARE).await, Err(StoreError::TooNew)));
    }
}
