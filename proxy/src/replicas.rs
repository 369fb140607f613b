//! The replicas that a proxy serves, and those that it only visits, to download a part or to write one large file.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use cloud_adapters::s3::S3Bucket;
use cloud_adapters::{Adapter, HintSink, Watch};
use futures::TryStreamExt;
use parking_lot::Mutex;
use protocol::message::{Original, Report};
use protocol::{Fault, FaultKind, IgnoreRules, NameRules, Open, RelPath, ReplicaId, Root, RootId, Scope};
use tokio::sync::OnceCell;
use tokio::sync::mpsc::Sender;
use tokio::time::Instant;

use crate::rules::RulesFile;

/// The first request also pays for the connection.
const SOUNDING_REQUESTS: usize = 3;
const SOUNDING_BYTES: u64 = 1 << 20;

/// Where a proxy gets its adapters.
#[async_trait]
pub trait Replicas: Send + Sync {
    /// An adapter that is yet to be opened. One for a visit must share no state with the one that serves.
    async fn reach(&self, replica: ReplicaId, to_serve: bool) -> Result<Arc<dyn Adapter>, Fault>;

    /// The bucket that holds the share's history, if one does.
    async fn archive(&self) -> Result<Option<Arc<S3Bucket>>, Fault> {
        Ok(None)
    }

    /// The only folders that its replicas hold, unless there are none.
    fn chosen_folders(&self) -> Vec<RelPath> {
        Vec::new()
    }
}

/// A fixed set, none of which can be visited.
#[async_trait]
impl Replicas for BTreeMap<ReplicaId, Arc<dyn Adapter>> {
    async fn reach(&self, replica: ReplicaId, to_serve: bool) -> Result<Arc<dyn Adapter>, Fault> {
        self.get(&replica).filter(|_| to_serve).cloned().ok_or_else(not_served)
    }
}

fn not_served() -> Fault {
    Fault::other("this proxy does not serve that replica")
}

pub(crate) struct Attached {
    pub adapter: Arc<dyn Adapter>,
    watch: Mutex<Option<Watch>>,
    rules: RulesFile,
    pub names: Mutex<NameRules>,
}

impl Attached {
    pub async fn current_rules(&self, scope: &Scope) -> Result<IgnoreRules, Fault> {
        let names = self.names.lock().clone();
        self.rules.current(&*self.adapter, &names, scope).await
    }
}

/// By replica, and whether the visit may write.
type Visits = BTreeMap<(ReplicaId, bool), Arc<OnceCell<Arc<dyn Adapter>>>>;

pub(crate) struct Attachments {
    source: Arc<dyn Replicas>,
    served: Mutex<BTreeMap<ReplicaId, Arc<Attached>>>,
    visits: Mutex<Visits>,
    archive: Mutex<Option<Option<Arc<S3Bucket>>>>,
}

impl Attachments {
    pub fn new(source: Arc<dyn Replicas>) -> Self {
        Self { source, served: Mutex::default(), visits: Mutex::default(), archive: Mutex::default() }
    }

    pub async fn archive(&self) -> Result<Option<Arc<S3Bucket>>, Fault> {
        let known = self.archive.lock().clone();
        match known {
            Some(known) => Ok(known),
            None => self.source.archive().await.inspect(|found| *self.archive.lock() = Some(found.clone())),
        }
    }

    pub fn forget_archive(&self) {
        self.archive.lock().take();
    }

    pub fn chosen_folders(&self) -> Vec<RelPath> {
        self.source.chosen_folders()
    }

    pub fn served(&self, id: ReplicaId) -> Result<Arc<Attached>, Fault> {
        self.served.lock().get(&id).cloned().ok_or_else(not_served)
    }

    pub fn release(&self, id: ReplicaId) {
        self.served.lock().remove(&id).inspect(|replica| drop(replica.watch.lock().take()));
    }

    pub fn release_all(&self) {
        std::mem::take(&mut *self.served.lock()).values().for_each(|replica| drop(replica.watch.lock().take()));
        self.visits.lock().clear();
        self.forget_archive();
    }

    pub async fn open(
        &self,
        id: ReplicaId,
        mode: Open,
        hints: Option<Sender<Report>>,
        is_notified: bool,
    ) -> Result<Root, Fault> {
        let replica = match self.served(id) {
            Ok(replica) => replica,
            Err(_) => {
                let (adapter, names) = (self.source.reach(id, true).await?, Mutex::new(NameRules::ANYTHING));
                let replica = Attached { adapter, watch: Mutex::default(), rules: RulesFile::default(), names };
                self.served.lock().entry(id).or_insert(Arc::new(replica)).clone()
            }
        };
        drop(replica.watch.lock().take());
        let opened = replica.adapter.open(mode).await;
        // Lent keys may have run out. But an adapter that is still at work must not get a twin beside it.
        let is_unused = Arc::strong_count(&replica) == 2;
        if is_unused && opened.as_ref().is_err_and(|fault| fault.kind == FaultKind::Misconfigured) {
            self.release(id);
        }
        let mut root = opened?;
        replica.names.lock().clone_from(&root.capabilities.names);
        if let Some(reports) = hints.filter(|_| root.capabilities.announces_changes) {
            let (adapter, sink) = (&replica.adapter, hint_sink(id, reports));
            match if is_notified { adapter.watch_without_polling(sink).await } else { adapter.watch(sink).await } {
                Ok(watch) => *replica.watch.lock() = Some(watch),
                Err(fault) => {
                    tracing::warn!("changes will be looked for at intervals instead of watched: {fault}");
                    root.capabilities.announces_changes = false;
                }
            }
        }
        Ok(root)
    }

    /// An open adapter for any replica. It can write if the replica is served here, or if its root is given.
    pub async fn visit(&self, id: ReplicaId, writes_in: Option<RootId>) -> Result<Arc<dyn Adapter>, Fault> {
        if let Ok(replica) = self.served(id) {
            return Ok(replica.adapter.clone());
        }
        let visit = self.visits.lock().entry((id, writes_in.is_some())).or_default().clone();
        let open = async || {
            let adapter = self.source.reach(id, false).await?;
            let root = adapter.open(writes_in.map_or(Open::Inspect(None), Open::Known)).await?;
            root.capabilities
                .hazard
                .filter(|_| writes_in.is_some())
                .map_or(Ok(adapter), |hazard| Err(Fault::other(hazard)))
        };
        visit.get_or_try_init(open).await.cloned().map_err(|fault| self.excuse(id, fault))
    }

    /// A visitor's trouble may be its own, and must not stop the replica.
    pub fn excuse(&self, id: ReplicaId, fault: Fault) -> Fault {
        if self.served(id).is_ok() || !fault.kind.stops_replica() || matches!(fault.kind, FaultKind::Throttled(_)) {
            return fault;
        }
        self.visits.lock().retain(|(replica, _), _| *replica != id);
        Fault::other(fault.message)
    }

    /// The time of a small request. The sample's download is timed on its way, as any other is.
    pub async fn sound(&self, id: ReplicaId, sample: Option<Original>) -> Result<Duration, Fault> {
        let (adapter, mut quickest) = (self.source.reach(id, false).await?, Duration::MAX);
        for _ in 0..SOUNDING_REQUESTS {
            let start = Instant::now();
            adapter.open(Open::Inspect(None)).await?;
            quickest = quickest.min(start.elapsed());
        }
        if let Some(file) = sample
            && let Ok(mut download) = adapter.read(&file.path, &file.revision, Some(0..SOUNDING_BYTES)).await
        {
            while let Ok(Some(_)) = download.bytes.try_next().await {}
        }
        Ok(quickest)
    }
}

/// When the control server falls behind, any number of hints become one that says "anything".
fn hint_sink(replica: ReplicaId, reports: Sender<Report>) -> HintSink {
    let (runtime, overflowed) = (tokio::runtime::Handle::current(), Arc::new(AtomicBool::new(false)));
    Arc::new(move |paths| {
        if reports.try_send(Report::Hint { replica, paths }).is_err() && !overflowed.swap(true, Ordering::SeqCst) {
            let (reports, overflowed) = (reports.clone(), overflowed.clone());
            runtime.spawn(async move {
                if let Ok(room) = reports.reserve().await {
                    overflowed.store(false, Ordering::SeqCst);
                    room.send(Report::Hint { replica, paths: vec![RelPath::ROOT] });
                }
            });
        }
    })
}
