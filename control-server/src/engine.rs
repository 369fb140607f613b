//! The driver: gives a [`Share`] the time, stores what it decides, and only then sends its orders.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use futures::future::BoxFuture;
use protocol::message::{Order, Outcome, Report, Work};
use protocol::{Digest, Fault, ProxyId, RelPath, ReplicaId, TaskId, Timestamp};
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, MutexGuard, Notify, mpsc, oneshot, watch};
use tokio::time::Instant;
use topology::Map;

use crate::history::{Log, LogRow};
use crate::live::Rooms;
use crate::share::{Deletes, Effects, Event, Share};
use crate::status::Status;
use crate::store::{MemoryStore, Store, StoreError, Table, read_last_rows, read_row, read_rows};

const REPORTS_QUEUED_MAX: usize = 1024;

/// The way to the proxies.
pub trait Proxies: Send + Sync {
    /// Starts the order and returns. Its report, and any hints that it leads to, go to `reports`.
    fn send(&self, order: Order, reports: mpsc::Sender<Report>);
}

pub trait Clock: Send + Sync {
    fn now(&self) -> Timestamp;
}

/// The wall clock, except that it never runs backwards, so that setting it back stalls no deadline.
pub struct SystemClock(std::sync::Mutex<(Timestamp, Instant)>);

impl Default for SystemClock {
    fn default() -> Self {
        Self(std::sync::Mutex::new((SystemTime::now().into(), Instant::now())))
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        let mut last = self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        let instant = Instant::now();
        *last = ((last.0 + (instant - last.1)).max(SystemTime::now().into()), instant);
        last.0
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum CommandError {
    /// The command does not fit the share as it stands, and nothing was changed.
    #[error("{0}")]
    Refused(String),
    /// What the command names does not exist.
    #[error("{0}")]
    Unknown(String),
    #[error("cannot use the share's state: {0}")]
    Store(#[from] StoreError),
}

impl CommandError {
    pub(crate) fn about(self, path: &RelPath) -> Self {
        if let Self::Refused(why) = self { Self::Refused(format!("{path}: {why}")) } else { self }
    }
}

type Reply = Result<Outcome, Fault>;

struct Core {
    share: Share,
    store: Box<dyn Store>,
    map: watch::Receiver<Arc<Map>>,
    waiting: BTreeMap<TaskId, oneshot::Sender<Reply>>,
    /// After a failed commit, memory is ahead of the store, and nothing more may be done.
    broken: Option<StoreError>,
    /// It has the store meanwhile. If whoever began it is dropped, the next to take the core sees it through.
    committing: Option<BoxFuture<'static, Committed>>,
}

/// The store, and the effects that were waiting for their writes.
type Committed = (Box<dyn Store>, Result<Effects, StoreError>);

impl Core {
    fn follow_map(&mut self, now: Timestamp) {
        let map = self.map.borrow().clone();
        if !Arc::ptr_eq(&map, &self.share.map) {
            self.share.set_map(map, now);
        }
    }
}

pub struct Engine {
    core: Mutex<Core>,
    proxies: Arc<dyn Proxies>,
    clock: Arc<dyn Clock>,
    on_event: Box<dyn Fn(Event) + Send + Sync>,
    reports: mpsc::Sender<Report>,
    inbox: Mutex<mpsc::Receiver<Report>>,
    /// A command may have brought a deadline forward.
    stirred: Notify,
    settled: watch::Sender<bool>,
    /// Marked at each stored change of the head or a lease, and `false` once the engine is closed.
    pub(crate) is_open: watch::Sender<bool>,
    pub(crate) rooms: Rooms,
    /// Snapshots are made, received and deleted one at a time.
    pub(crate) shelving: Mutex<()>,
}

impl Engine {
    pub fn new(
        share: Share,
        store: Box<dyn Store>,
        proxies: Arc<dyn Proxies>,
        map: watch::Receiver<Arc<Map>>,
        clock: Arc<dyn Clock>,
        on_event: Box<dyn Fn(Event) + Send + Sync>,
    ) -> Self {
        let (reports, inbox) = mpsc::channel(REPORTS_QUEUED_MAX);
        Self {
            core: Mutex::new(Core { share, store, map, waiting: BTreeMap::new(), broken: None, committing: None }),
            proxies,
            clock,
            on_event,
            reports,
            inbox: Mutex::new(inbox),
            stirred: Notify::new(),
            settled: watch::Sender::new(false),
            is_open: watch::Sender::new(true),
            rooms: Rooms::default(),
            shelving: Mutex::default(),
        }
    }

    /// Drives the share. It ends only if the state cannot be stored; commands and [`Engine::settled`] need it running.
    pub async fn run(&self) -> StoreError {
        let mut inbox = self.inbox.lock().await;
        let (mut reports, mut map) = (Vec::new(), self.core().await.map.clone());
        loop {
            let deadline = match self.step(std::mem::take(&mut reports)).await {
                Ok(deadline) => deadline,
                Err(error) => return error,
            };
            let sleep = async {
                match deadline {
                    Some(deadline) => tokio::time::sleep(deadline.since(self.clock.now())).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                _ = inbox.recv_many(&mut reports, REPORTS_QUEUED_MAX) => {}
                () = self.stirred.notified() => {}
                Ok(()) = map.changed() => {}
                () = sleep => {}
            }
        }
    }

    async fn step(&self, reports: Vec<Report>) -> Result<Option<Timestamp>, StoreError> {
        let mut core = self.core().await;
        let now = self.clock.now();
        for report in reports {
            core.share.handle(report, now);
        }
        core.follow_map(now);
        self.flush(&mut core, now).await?;
        let Core { share, store, .. } = &mut *core;
        if share.clean_up_if_due(&mut **store, now).await? {
            self.flush(&mut core, now).await?;
        }
        self.settled.send_replace(core.share.is_settled());
        Ok(core.share.next_deadline())
    }

    async fn core(&self) -> MutexGuard<'_, Core> {
        let mut core = self.core.lock().await;
        self.finish_commit(&mut core).await;
        core
    }

    async fn flush(&self, core: &mut Core, now: Timestamp) -> Result<(), StoreError> {
        if let Some(error) = &core.broken {
            return Err(error.clone());
        }
        let mut effects = core.share.advance(now);
        if effects.writes.is_empty() {
            self.carry_out(core, effects);
            return Ok(());
        }
        let is_news = effects.writes.iter().any(|write| matches!(write.table, Table::Head | Table::Leases));
        let (mut store, is_open) =
            (std::mem::replace(&mut core.store, Box::new(MemoryStore::default())), self.is_open.clone());
        core.committing = Some(Box::pin(async move {
            let committed = store.commit(std::mem::take(&mut effects.writes)).await;
            is_open.send_if_modified(|_| is_news && committed.is_ok());
            (store, committed.map(|()| effects))
        }));
        self.finish_commit(core).await;
        core.broken.clone().map_or(Ok(()), Err)
    }

    async fn finish_commit(&self, core: &mut Core) {
        let Some(committing) = &mut core.committing else { return };
        let (store, committed) = committing.await;
        (core.store, core.committing) = (store, None);
        match committed {
            Ok(effects) => self.carry_out(core, effects),
            Err(error) => core.broken = Some(error),
        }
    }

    fn carry_out(&self, core: &mut Core, effects: Effects) {
        effects.orders.into_iter().for_each(|order| self.proxies.send(order, self.reports.clone()));
        effects.events.into_iter().for_each(&self.on_event);
        for (task, reply) in effects.replies {
            if let Some(waiter) = core.waiting.remove(&task) {
                // Whoever asked may have stopped waiting.
                let _ = waiter.send(reply);
            }
        }
    }

    async fn commit<T>(
        &self,
        core: &mut Core,
        change: impl FnOnce(&mut Core, Timestamp) -> T,
    ) -> Result<T, StoreError> {
        let now = self.clock.now();
        core.follow_map(now);
        let result = change(core, now);
        self.settled.send_replace(false);
        self.stirred.notify_one();
        self.flush(core, now).await.map(|()| result)
    }

    /// Runs `change`, and returns once what it did is stored.
    pub(crate) async fn transact<T>(&self, change: impl FnOnce(&mut Share, Timestamp) -> T) -> Result<T, StoreError> {
        self.commit(&mut *self.core().await, |core, now| change(&mut core.share, now)).await
    }

    pub(crate) async fn with_log<T>(
        &self,
        change: impl FnOnce(&mut Share, &Log, Timestamp) -> T,
    ) -> Result<T, StoreError> {
        let mut core = self.core().await;
        let log = read_rows::<u64, LogRow>(&mut *core.store, Table::Log).await?;
        self.commit(&mut core, |core, now| change(&mut core.share, &log, now)).await
    }

    pub(crate) async fn look<T>(&self, look: impl FnOnce(&Share, Timestamp) -> T) -> T {
        look(&self.core().await.share, self.clock.now())
    }

    /// Refuses once memory may be ahead of the store, or the store is closed.
    async fn sound_core(&self) -> Result<MutexGuard<'_, Core>, StoreError> {
        let core = self.core().await;
        core.broken.clone().map_or(Ok(core), Err)
    }

    pub(crate) async fn look_at_stored<T>(&self, look: impl FnOnce(&Share) -> T) -> Result<T, StoreError> {
        Ok(look(&self.sound_core().await?.share))
    }

    pub(crate) async fn read_row<V: DeserializeOwned>(
        &self,
        table: Table,
        key: Digest,
    ) -> Result<Option<V>, StoreError> {
        read_row(&mut *self.sound_core().await?.store, table, key).await
    }

    pub(crate) async fn read_table<K: DeserializeOwned, V: DeserializeOwned>(
        &self,
        table: Table,
    ) -> Result<Vec<(K, V)>, StoreError> {
        read_rows(&mut *self.sound_core().await?.store, table).await
    }

    /// With the last rows of the log that have a number below `before`, newest first.
    pub(crate) async fn with_latest<T>(
        &self,
        before: u64,
        limit: usize,
        look: impl FnOnce(&Share, &[(u64, LogRow)]) -> T,
    ) -> Result<T, StoreError> {
        let mut core = self.core().await;
        let log = read_last_rows(&mut *core.store, Table::Log, before, limit).await?;
        Ok(look(&core.share, &log))
    }

    /// Has one of the proxies do some work.
    pub(crate) async fn request(&self, work: Work) -> Result<Reply, StoreError> {
        self.request_of(None, work).await
    }

    pub(crate) async fn request_of(&self, proxy: Option<ProxyId>, work: Work) -> Result<Reply, StoreError> {
        let (sender, reply) = oneshot::channel();
        let order = |core: &mut Core, _| {
            if let Some(proxy) = proxy.or(core.share.errand_proxy()).filter(|id| core.share.map.session(*id).is_some())
            {
                core.waiting.insert(core.share.request(proxy, work), sender);
            }
        };
        self.commit(&mut *self.core().await, order).await?;
        Ok(reply.await.unwrap_or_else(|_| Err(Fault::other("no proxy is connected just now; try again in a moment"))))
    }

    /// Returns when nothing more can be done. A watching share always has more to do, until it is stopped.
    pub async fn settled(&self) {
        // The sender lives as long as `self`, so waiting cannot fail.
        let _ = self.settled.subscribe().wait_for(|settled| *settled).await;
    }

    /// Starts no more work. [`Engine::settled`] then returns once what is under way has been recorded.
    pub async fn stop(&self) -> Result<(), StoreError> {
        self.transact(|share, _| share.stop()).await
    }

    /// Closes the store. Nothing more is done afterwards, and what is still under way is settled at the next start.
    pub async fn close(&self) {
        let mut core = self.core().await;
        core.broken = Some(StoreError::Failed("the sync has stopped".into()));
        self.is_open.send_replace(false);
        // Their answers will never come.
        core.waiting.clear();
        core.store = Box::new(MemoryStore::default());
    }

    pub async fn status(&self) -> Result<Status, StoreError> {
        let mut core = self.core().await;
        let now = self.clock.now();
        // A share that has only just been loaded has yet to work out what is pending.
        self.stirred.notify_one();
        self.flush(&mut core, now).await?;
        Ok(core.share.status(now))
    }

    /// How many updates wait, and their bytes, over all replicas that take part.
    pub async fn backlog(&self) -> (usize, u64) {
        let core = self.core().await;
        let members = core.share.replicas.iter().filter(|replica| replica.member.is_some());
        members.flat_map(|replica| replica.queue.updates.values()).fold((0, 0), |sum, u| (sum.0 + 1, sum.1 + u.bytes))
    }

    /// Whether a proxy that is leaving still has work for this share, or may hold the only copy of something.
    pub async fn needs(&self, proxy: ProxyId) -> bool {
        self.core().await.share.needs(proxy)
    }

    /// Has these paths of one replica, or of all, looked at now.
    pub async fn notify(&self, replica: Option<&str>, paths: &[RelPath]) -> Result<Vec<String>, CommandError> {
        self.transact(|share, now| share.notify(replica, paths, now)).await?
    }

    /// Says for which replicas webhooks take the place of polling.
    pub async fn set_notified(&self, is_notified: impl Fn(ReplicaId) -> bool) -> Result<(), StoreError> {
        self.transact(|share, _| share.replicas.iter_mut().for_each(|one| one.is_notified = is_notified(one.id))).await
    }

    /// The replicas that take no part will never return, so history need not be kept for them.
    pub async fn forget_absent(&self) -> Result<(), StoreError> {
        self.transact(Share::forget_absent).await
    }

    pub async fn retry(&self, replica: Option<&str>) -> Result<Vec<String>, CommandError> {
        self.transact(|share, now| share.retry(replica, now)).await?
    }

    pub async fn pause(&self, replica: Option<&str>) -> Result<Vec<String>, CommandError> {
        self.transact(|share, _| share.pause(replica)).await?
    }

    pub async fn resume(&self, replica: Option<&str>, deletes: Option<Deletes>) -> Result<Vec<String>, CommandError> {
        self.with_log(|share, log, now| share.resume(replica, deletes, log, now)).await?
    }
}
