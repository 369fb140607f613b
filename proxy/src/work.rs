//! The proxy itself, and the way from an order to the code that carries it out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use cloud_adapters::{Adapter, HintSink, Watch};
use parking_lot::Mutex;
use protocol::link::Peer;
use protocol::message::{Order, Outcome, Report, Work};
use protocol::{Fault, IgnoreRules, NameRules, Open, ProxyId, RelPath, ReplicaId, Revision, Root, ShareId};
use tokio::sync::Semaphore;
use tokio::sync::mpsc::Sender;
use tokio::time::Instant;

use crate::store::Store;
use crate::store::disk::Disk;
use crate::store::pack::Class;
use crate::store::packs::Pin;

/// A merge holds all its inputs in memory.
const QUESTIONS_AT_ONCE: usize = 2;

pub(crate) struct Attached {
    pub adapter: Arc<dyn Adapter>,
    watch: Mutex<Option<Watch>>,
    /// The rules, and the revision of the file that they were read from.
    pub rules: Mutex<(Option<Revision>, IgnoreRules)>,
    pub names: Mutex<NameRules>,
}

pub struct Proxy {
    pub(crate) id: ProxyId,
    pub(crate) share: ShareId,
    pub(crate) store: Arc<Store>,
    cache_bytes_max: u64,
    replicas: BTreeMap<ReplicaId, Attached>,
    peers: Mutex<BTreeMap<ProxyId, Arc<dyn Peer>>>,
    /// Content described to a peer stays until the peer has had time to fetch it.
    pub(crate) promised: Mutex<Vec<(Instant, Pin)>>,
    pub(crate) questions: Semaphore,
}

impl Proxy {
    pub fn new(
        id: ProxyId,
        share: ShareId,
        disk: Arc<dyn Disk>,
        cache_bytes_max: u64,
        replicas: impl IntoIterator<Item = (ReplicaId, Arc<dyn Adapter>)>,
    ) -> Self {
        let attach = |(id, adapter)| {
            (
                id,
                Attached {
                    adapter,
                    watch: Mutex::default(),
                    rules: Mutex::default(),
                    names: Mutex::new(NameRules::ANYTHING),
                },
            )
        };
        Self {
            id,
            share,
            store: Arc::new(Store::new(disk)),
            cache_bytes_max,
            replicas: replicas.into_iter().map(attach).collect(),
            peers: Mutex::default(),
            promised: Mutex::default(),
            questions: Semaphore::new(QUESTIONS_AT_ONCE),
        }
    }

    pub fn add_peer(&self, id: ProxyId, link: Arc<dyn Peer>) {
        self.peers.lock().insert(id, link);
    }

    pub(crate) fn peer(&self, id: ProxyId) -> Result<Arc<dyn Peer>, Fault> {
        self.peers.lock().get(&id).cloned().ok_or_else(|| Fault::other("there is no link to the proxy that holds it"))
    }

    pub(crate) fn replica(&self, id: ReplicaId) -> Result<&Attached, Fault> {
        self.replicas.get(&id).ok_or_else(|| Fault::other("this proxy does not serve that replica"))
    }

    pub(crate) fn check_share(&self, share: ShareId) -> Result<(), Fault> {
        if share == self.share { Ok(()) } else { Err(Fault::other("this proxy does not serve that share")) }
    }

    /// Starts an order. It ends with exactly one report, even if the work panics.
    pub fn start(self: &Arc<Self>, order: Order, reports: Sender<Report>) {
        let (proxy, task, hints) = (self.clone(), order.task, reports.clone());
        let work = tokio::spawn(async move { proxy.execute(order, hints).await });
        tokio::spawn(async move {
            let outcome = work.await.unwrap_or_else(|error| Err(Fault::other(format!("internal error: {error}"))));
            reports.send(Report::Done { task, outcome }).await
        });
    }

    /// Stops watching, and closes the store so that it opens quickly next time. No order may be under way.
    pub fn close(&self) {
        self.replicas.values().for_each(|replica| drop(replica.watch.lock().take()));
        self.peers.lock().clear();
        self.promised.lock().clear();
        self.store.close();
    }

    async fn execute(&self, order: Order, reports: Sender<Report>) -> Result<Outcome, Fault> {
        self.check_share(order.share)?;
        Ok(match order.work {
            Work::Open { replica, mode, watch } => {
                Outcome::Opened(self.open(replica, mode, watch.then_some(reports)).await?)
            }
            Work::List { replica, scope } => {
                let replica = self.replica(replica)?;
                let rules = replica.current_rules(&scope).await?;
                Outcome::Listed {
                    listing: replica.adapter.list(&scope, &rules).await?,
                    ignore_rules: rules.text().into(),
                }
            }
            Work::TakeIn { files, hold, .. } => {
                self.make_room().await?;
                Outcome::TakenIn(self.take_in(files, hold).await?)
            }
            Work::Deliver { replica, steps } => {
                self.make_room().await?;
                Outcome::Delivered(self.deliver(replica, steps).await?)
            }
            Work::Settle { replica, in_doubt, open_from } => {
                let fates = self.settle(replica, in_doubt, open_from).await?;
                self.make_room().await?;
                Outcome::Settled(fates)
            }
            Work::Ask(question) => Outcome::Answered(self.answer(question).await?),
            Work::Fetch { wanted, read } => {
                let _pin = self.store.pin().await?;
                let bytes = match read {
                    true => Some(self.load(&wanted).await?),
                    false => self.obtain(&[wanted], Class::History).await.remove(0).map(|()| None)?,
                };
                self.store.commit().await?;
                Outcome::Fetched(bytes)
            }
            Work::Prune { keep } => {
                Outcome::Pruned { bytes_freed: self.store.run(move |packs| packs.prune(&keep)).await? }
            }
        })
    }

    async fn make_room(&self) -> Result<(), Fault> {
        self.promised.lock().retain(|(until, _)| *until > Instant::now());
        let cache_bytes_max = self.cache_bytes_max;
        if self.store.is_open() { self.store.run(move |packs| packs.evict(cache_bytes_max)).await } else { Ok(()) }
    }

    async fn open(&self, id: ReplicaId, mode: Open, hints: Option<Sender<Report>>) -> Result<Root, Fault> {
        let replica = self.replica(id)?;
        drop(replica.watch.lock().take());
        let mut root = replica.adapter.open(mode).await?;
        replica.names.lock().clone_from(&root.capabilities.names);
        if let Some(reports) = hints.filter(|_| root.capabilities.announces_changes) {
            match replica.adapter.watch(hint_sink(id, reports)).await {
                Ok(watch) => *replica.watch.lock() = Some(watch),
                Err(fault) => {
                    tracing::warn!("changes will be looked for at intervals instead of watched: {fault}");
                    root.capabilities.announces_changes = false;
                }
            }
        }
        Ok(root)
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
