//! One database for all the shares of a process. Small commits that come together share a transaction and its flush.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use protocol::ShareId;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::postgres::Postgres;
use super::sqlite::Sqlite;
use super::{Council, Rows, Store, StoreError, Table, Write};

/// A larger commit has a transaction of its own. Those take turns, so no share's burst holds up another's edit for
/// longer than one of them takes.
const GROUPED_ROWS_MAX: usize = 200;
const GROUP_COMMITS_MAX: usize = 2000;
const COPIED_ROWS_AT_ONCE: usize = 50_000;

pub(super) struct Commit {
    pub share: ShareId,
    /// It is made only if the share's fence is still this, and raises that by one.
    pub fence: i64,
    pub writes: Vec<Write>,
}

#[async_trait]
pub(super) trait Backend: Send + Sync {
    async fn shares(&self) -> Result<Vec<ShareId>, StoreError>;

    /// The fence for a new writer. No earlier one can commit once this one has.
    async fn claim(&self, share: ShareId) -> Result<i64, StoreError>;

    /// All as of one moment.
    async fn read(&self, share: ShareId, tables: &[Table]) -> Result<Vec<Rows>, StoreError>;

    async fn read_before(&self, share: ShareId, table: Table, id: &[u8], limit: i64) -> Result<Rows, StoreError>;

    /// In one transaction, with no share twice. Says for each whether its fence let it through.
    async fn commit(&self, commits: Vec<Commit>) -> Result<Vec<bool>, StoreError>;

    /// Whether reading several tables together saves round trips.
    fn is_remote(&self) -> bool;

    async fn close(&self);
}

type Waiting = (Commit, oneshot::Sender<Result<(), StoreError>>);

#[derive(Clone)]
pub struct Database {
    backend: Arc<dyn Backend>,
    council: Option<Council>,
    /// Each share has one commit here at most.
    small: mpsc::UnboundedSender<Waiting>,
    large: Arc<Semaphore>,
}

async fn commit_all(backend: &dyn Backend, group: Vec<Waiting>) {
    let (commits, waiters): (Vec<_>, Vec<_>) = group.into_iter().unzip();
    let outcome = backend.commit(commits).await;
    for (index, waiter) in waiters.into_iter().enumerate() {
        let passed = outcome.as_ref().map(|passed| passed[index]).map_err(Clone::clone);
        // Whoever has stopped waiting counts the commit as failed.
        let _ = waiter.send(passed.and_then(|passed| passed.then_some(()).ok_or(StoreError::Fenced)));
    }
}

async fn commit_in_groups(backend: Arc<dyn Backend>, mut queue: mpsc::UnboundedReceiver<Waiting>) {
    let mut waiting = Vec::new();
    while !waiting.is_empty() || queue.recv_many(&mut waiting, GROUP_COMMITS_MAX).await > 0 {
        // A share that has been started again may have a commit of each of its two runs.
        let mut shares = std::collections::BTreeSet::new();
        let group = waiting.extract_if(.., |(commit, _)| shares.insert(commit.share)).collect();
        commit_all(&*backend, group).await;
    }
}

impl Database {
    fn new(backend: Arc<dyn Backend>, council: Option<Council>) -> Self {
        let (small, queue) = mpsc::unbounded_channel();
        tokio::spawn(commit_in_groups(backend.clone(), queue));
        Self { backend, council, small, large: Semaphore::new(1).into() }
    }

    /// Creates it if need be, and brings its schema up to date.
    pub async fn sqlite(file: &Path) -> Result<Self, StoreError> {
        Ok(Self::new(Arc::new(Sqlite::open(file).await?), None))
    }

    /// Brings its schema up to date. Once it is open, a break of up to a minute only makes its users wait.
    pub async fn postgres(url: &str) -> Result<Self, StoreError> {
        let postgres = Postgres::open(url).await?;
        Ok(Self::new(Arc::new(postgres.clone()), Some(Council(postgres.apart()))))
    }

    /// `None` for a database that only one server can use.
    pub fn council(&self) -> Option<&Council> {
        self.council.as_ref()
    }

    /// All that have rows, the server's own and the dashboard's among them.
    pub async fn shares(&self) -> Result<Vec<ShareId>, StoreError> {
        self.backend.shares().await
    }

    /// It takes over from any earlier writer of the share.
    pub async fn store(&self, share: ShareId) -> Result<Box<dyn Store>, StoreError> {
        let fence = self.backend.claim(share).await?;
        Ok(Box::new(ShareStore { database: self.clone(), share, fence, expected: BTreeMap::new() }))
    }

    /// One table, without disturbing the share's writer.
    pub async fn peek(&self, share: ShareId, table: Table) -> Result<Rows, StoreError> {
        Ok(self.backend.read(share, &[table]).await?.pop().unwrap_or_default())
    }

    /// All of a share's rows as of one moment, without disturbing its writer.
    pub async fn dump(&self, share: ShareId) -> Result<Vec<Write>, StoreError> {
        let of_table = |(&table, rows): (&Table, Rows)| {
            rows.into_iter().map(move |(id, record)| Write { table, id, record: Some(record) })
        };
        Ok(Table::ALL.iter().zip(self.backend.read(share, Table::ALL).await?).flat_map(of_table).collect())
    }

    /// Makes these the share's only rows, and reads them back. If it is cut short, it can be done again.
    pub async fn replace(&self, share: ShareId, rows: &[Write]) -> Result<(), StoreError> {
        let mut store = self.store(share).await?;
        let old = Vec::from_iter(self.dump(share).await?.into_iter().map(|row| Write { record: None, ..row }));
        for some in old.chunks(COPIED_ROWS_AT_ONCE).chain(rows.chunks(COPIED_ROWS_AT_ONCE)) {
            store.commit(some.into()).await?;
        }
        let is_whole = self.dump(share).await? == rows;
        is_whole.then_some(()).ok_or_else(|| StoreError::Failed("the copy differs from the original".into()))
    }

    /// Lets go of the database in good order. Nothing is lost if this is never called.
    pub async fn close(&self) {
        self.backend.close().await;
    }
}

struct ShareStore {
    database: Database,
    share: ShareId,
    fence: i64,
    expected: BTreeMap<Table, Rows>,
}

#[async_trait]
impl Store for ShareStore {
    async fn expect_reads(&mut self, tables: &[Table]) -> Result<(), StoreError> {
        if self.database.backend.is_remote() {
            self.expected = tables.iter().copied().zip(self.database.backend.read(self.share, tables).await?).collect();
        }
        Ok(())
    }

    async fn read(&mut self, table: Table) -> Result<Rows, StoreError> {
        match self.expected.remove(&table) {
            Some(rows) => Ok(rows),
            None => self.database.peek(self.share, table).await,
        }
    }

    async fn read_before(&mut self, table: Table, id: &[u8], limit: usize) -> Result<Rows, StoreError> {
        self.database.backend.read_before(self.share, table, id, i64::try_from(limit).unwrap_or(i64::MAX)).await
    }

    async fn commit(&mut self, writes: Vec<Write>) -> Result<(), StoreError> {
        self.expected.clear();
        let (Database { backend, small, large, .. }, (done, outcome)) = (&self.database, oneshot::channel());
        let commit = Commit { share: self.share, fence: self.fence, writes };
        if commit.writes.len() <= GROUPED_ROWS_MAX {
            // If the queue has gone, so has the sender of the outcome.
            let _ = small.send((commit, done));
        } else {
            let _turn = large.acquire().await;
            commit_all(&**backend, vec![(commit, done)]).await;
        }
        outcome.await.unwrap_or_else(|_| Err(StoreError::Failed("the database has been closed".into())))?;
        self.fence += 1;
        Ok(())
    }
}
