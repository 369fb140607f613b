//! Control state in PostgreSQL. Whatever a broken connection cuts short is tried again, commits too.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use async_trait::async_trait;
use protocol::ShareId;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, PgConnection, PgPool};
use tokio::time::Instant;

use super::database::{Backend, Commit};
use super::{MIGRATIONS, Rows, StoreError, Table, migrations_after};

const CONNECTIONS_MAX: u32 = 8;
const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
const OUTAGE_MAX: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Any number will do, as long as all servers use the same.
const MIGRATION_LOCK: i64 = 0x636C_6F75_6477_6561;

#[derive(Clone)]
pub(super) struct Postgres(pub PgPool);

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        StoreError::Failed(error.as_database_error().map_or_else(|| error.to_string(), |error| error.message().into()))
    }
}

/// The connection, a shutdown, too many clients, a deadlock, or a standby that has yet to be promoted.
fn is_passing(error: &sqlx::Error) -> bool {
    match error.as_database_error().and_then(|error| error.code()) {
        Some(code) => ["08", "57", "53300", "40", "25006"].iter().any(|class| code.starts_with(class)),
        None => matches!(
            error,
            sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut | sqlx::Error::Protocol(_) | sqlx::Error::Tls(_)
        ),
    }
}

pub(super) async fn persist<T, F: Future<Output = sqlx::Result<T>>>(attempt: impl Fn() -> F) -> Result<T, StoreError> {
    let deadline = Instant::now() + OUTAGE_MAX;
    loop {
        match attempt().await {
            Err(error) if is_passing(&error) && Instant::now() < deadline => tokio::time::sleep(RETRY_PAUSE).await,
            outcome => return Ok(outcome?),
        }
    }
}

async fn migrate(connection: &mut PgConnection) -> Result<(), StoreError> {
    let mut transaction = connection.begin().await?;
    sqlx::query("SELECT pg_advisory_xact_lock($1)").bind(MIGRATION_LOCK).execute(&mut *transaction).await?;
    sqlx::raw_sql("CREATE TABLE IF NOT EXISTS schema_version (version BIGINT NOT NULL)")
        .execute(&mut *transaction)
        .await?;
    let version = sqlx::query_scalar("SELECT coalesce(max(version), 0) FROM schema_version");
    let pending = migrations_after(version.fetch_one(&mut *transaction).await?)?;
    for migration in pending {
        sqlx::raw_sql(*migration).execute(&mut *transaction).await?;
    }
    if !pending.is_empty() {
        let record = sqlx::query("INSERT INTO schema_version VALUES ($1)").bind(MIGRATIONS.len() as i64);
        record.execute(&mut *transaction).await?;
    }
    Ok(transaction.commit().await?)
}

impl Postgres {
    pub async fn open(url: &str) -> Result<Self, StoreError> {
        let options: PgConnectOptions = url.parse()?;
        let options = options.application_name("cloudweave").disable_statement_logging().options([
            ("client_min_messages", "warning"),
            // A commit is acknowledged to people, whatever the database's own default is.
            ("synchronous_commit", "on"),
            // A server that has died in the middle of a commit must not keep the next one waiting.
            ("idle_in_transaction_session_timeout", "5000"),
        ]);
        let silent = |_| StoreError::Unreachable("it does not answer".into());
        let mut first = match tokio::time::timeout(CONNECT_PATIENCE, options.connect()).await.map_err(silent)? {
            Err(error) if is_passing(&error) => {
                return Err(StoreError::Unreachable(StoreError::from(error).to_string()));
            }
            connected => connected?,
        };
        migrate(&mut first).await?;
        let _ = first.close().await;
        // Short, since the pool's own pauses between tries grow with it.
        let pool = PgPoolOptions::new().acquire_timeout(Duration::from_secs(2)).test_before_acquire(false);
        Ok(Self(pool.max_connections(CONNECTIONS_MAX).connect_lazy_with(options)))
    }

    /// With connections of its own, so that it never waits behind the shares.
    pub fn apart(&self) -> Self {
        Self(
            self.0
                .options()
                .clone()
                .max_connections(2)
                .connect_lazy_with(PgConnectOptions::clone(&self.0.connect_options())),
        )
    }

    /// A try whose answer was lost may have been made. The fence is then the new one, and no later commit has been
    /// sent, so writing the same rows again changes nothing.
    async fn try_commit(&self, commits: &[Commit]) -> sqlx::Result<Vec<bool>> {
        let mut transaction = self.0.begin().await?;
        let raise = "UPDATE shares SET fence = own.fence + 1 FROM unnest($1::bytea[], $2::bigint[]) AS own (share, fence) \
                     WHERE shares.share = own.share AND shares.fence - own.fence IN (0, 1) RETURNING shares.share";
        let (shares, fences): (Vec<&[u8]>, Vec<i64>) = commits.iter().map(|one| (&one.share.0[..], one.fence)).unzip();
        let passed: Vec<[u8; 16]> =
            sqlx::query_scalar(raise).bind(shares).bind(fences).fetch_all(&mut *transaction).await?;
        let (passed, mut groups) = (BTreeSet::from_iter(passed), BTreeMap::<_, [Vec<&[u8]>; 3]>::new());
        for Commit { share, writes, .. } in commits.iter().filter(|commit| passed.contains(&commit.share.0)) {
            for write in writes {
                let [shares, ids, records] = groups.entry((write.table, write.record.is_some())).or_default();
                shares.push(&share.0);
                ids.push(&write.id);
                records.extend(write.record.as_deref());
            }
        }
        for ((table, puts), [shares, ids, records]) in groups {
            let name = table.name();
            let query = sqlx::query(AssertSqlSafe(match puts {
                true => format!(
                    "INSERT INTO {name} SELECT * FROM unnest($1::bytea[], $2::bytea[], $3::bytea[]) \
                     ON CONFLICT (share, id) DO UPDATE SET record = excluded.record"
                ),
                false => {
                    format!("DELETE FROM {name} WHERE (share, id) IN (SELECT * FROM unnest($1::bytea[], $2::bytea[]))")
                }
            }));
            let query = query.bind(shares).bind(ids);
            if puts { query.bind(records) } else { query }.execute(&mut *transaction).await?;
        }
        transaction.commit().await?;
        Ok(commits.iter().map(|commit| passed.contains(&commit.share.0)).collect())
    }
}

#[async_trait]
impl Backend for Postgres {
    async fn shares(&self) -> Result<Vec<ShareId>, StoreError> {
        let shares =
            persist(|| sqlx::query_scalar("SELECT share FROM shares ORDER BY share").fetch_all(&self.0)).await?;
        Ok(shares.into_iter().map(ShareId).collect())
    }

    /// Each writer starts far from the last one's fence, so neither can take the other's commit for its own.
    async fn claim(&self, share: ShareId) -> Result<i64, StoreError> {
        let claim = "INSERT INTO shares VALUES ($1, 0) ON CONFLICT (share) DO UPDATE SET fence = shares.fence + 1000 RETURNING fence";
        persist(|| sqlx::query_scalar(claim).bind(share.0).fetch_one(&self.0)).await
    }

    async fn read(&self, share: ShareId, tables: &[Table]) -> Result<Vec<Rows>, StoreError> {
        let part = |(index, table): (usize, &Table)| {
            format!("SELECT {index}, id, record FROM {} WHERE share = $1", table.name())
        };
        let query = Vec::from_iter(tables.iter().enumerate().map(part)).join(" UNION ALL ");
        let read = || {
            sqlx::query_as::<_, (i32, Vec<u8>, Vec<u8>)>(AssertSqlSafe(query.clone())).bind(share.0).fetch_all(&self.0)
        };
        let mut all = vec![Rows::new(); tables.len()];
        persist(read).await?.into_iter().for_each(|(index, id, record)| all[index as usize].push((id, record)));
        all.iter_mut().for_each(|rows| rows.sort_unstable());
        Ok(all)
    }

    async fn read_before(&self, share: ShareId, table: Table, id: &[u8], limit: i64) -> Result<Rows, StoreError> {
        let query =
            format!("SELECT id, record FROM {} WHERE share = $1 AND id < $2 ORDER BY id DESC LIMIT $3", table.name());
        persist(|| sqlx::query_as(AssertSqlSafe(query.clone())).bind(share.0).bind(id).bind(limit).fetch_all(&self.0))
            .await
    }

    async fn commit(&self, commits: Vec<Commit>) -> Result<Vec<bool>, StoreError> {
        persist(|| self.try_commit(&commits)).await
    }

    fn is_remote(&self) -> bool {
        true
    }

    async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.0.close()).await;
    }
}
