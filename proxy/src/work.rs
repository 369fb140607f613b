//! The proxy itself, and the way from an order to the code that carries it out.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use protocol::link::{Peers, Sounding};
use protocol::message::{Order, Outcome, Report, Work};
use protocol::{Fault, FaultKind, ProxyId, ShareId};
use tokio::sync::mpsc::Sender;
use tokio::sync::{RwLock, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::gauges::Gauges;
use crate::replicas::{Attachments, Replicas};
use crate::store::Store;
use crate::store::disk::Disk;
use crate::store::pack::Class;
use crate::transfer::Transfers;

/// A merge holds all its inputs in memory.
const QUESTIONS_AT_ONCE: usize = 2;

/// All that a proxy reaches the world through.
pub struct Surroundings {
    pub disk: Arc<dyn Disk>,
    pub cache_bytes_max: u64,
    pub replicas: Arc<dyn Replicas>,
    pub peers: Arc<dyn Peers>,
    pub gauges: Arc<Gauges>,
}

/// One share's part of a proxy.
pub struct Proxy {
    pub(crate) id: ProxyId,
    pub(crate) share: ShareId,
    pub(crate) store: Arc<Store>,
    cache_bytes_max: u64,
    pub(crate) replicas: Attachments,
    pub(crate) peers: Arc<dyn Peers>,
    pub(crate) gauges: Arc<Gauges>,
    pub(crate) transfers: Transfers,
    pub(crate) questions: Semaphore,
    this: Weak<Proxy>,
    halting: Mutex<CancellationToken>,
    /// Each order holds this for reading until it ends.
    at_work: Arc<RwLock<()>>,
}

pub(crate) fn halted() -> Fault {
    Fault::new(FaultKind::LostRace, "the proxy has lost touch with the control server")
}

impl Proxy {
    pub fn new(id: ProxyId, share: ShareId, surroundings: Surroundings) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            id,
            share,
            store: Arc::new(Store::new(surroundings.disk)),
            cache_bytes_max: surroundings.cache_bytes_max,
            replicas: Attachments::new(surroundings.replicas),
            peers: surroundings.peers,
            gauges: surroundings.gauges,
            transfers: Transfers::default(),
            questions: Semaphore::new(QUESTIONS_AT_ONCE),
            this: this.clone(),
            halting: Mutex::default(),
            at_work: Arc::default(),
        })
    }

    pub(crate) fn check_share(&self, share: ShareId) -> Result<(), Fault> {
        if share == self.share { Ok(()) } else { Err(Fault::other("this proxy does not serve that share")) }
    }

    pub(crate) fn halting(&self) -> CancellationToken {
        self.halting.lock().clone()
    }

    pub(crate) fn shared(&self) -> Result<Arc<Self>, Fault> {
        self.this.upgrade().ok_or_else(halted)
    }

    /// Runs work that several orders or requests may wait for, so that it does not end with any one of them.
    pub(crate) fn detach<F: Future<Output = ()> + Send + 'static>(&self, work: impl FnOnce(Arc<Self>) -> F) {
        if let Ok(proxy) = self.shared() {
            tokio::spawn(self.halting().run_until_cancelled_owned(work(proxy)));
        }
    }

    /// Starts an order. It ends with exactly one report, even if the work panics.
    pub fn start(self: &Arc<Self>, order: Order, reports: Sender<Report>) {
        let (proxy, task, hints, halting) = (self.clone(), order.task, reports.clone(), self.halting());
        let at_work = self.at_work.clone().try_read_owned();
        let work = tokio::spawn(async move {
            let _at_work = at_work.map_err(|_| halted())?;
            // An adapter is never stopped in the middle of a change. A delivery ends early by failing its bodies.
            // A prune's thread would go on beside the next session's orders, and drop what they store.
            match matches!(
                order.work,
                Work::Open { .. } | Work::Deliver { .. } | Work::Settle { .. } | Work::Prune { .. }
            ) {
                true => proxy.execute(order, hints).await,
                false => {
                    halting.run_until_cancelled(proxy.execute(order, hints)).await.unwrap_or_else(|| Err(halted()))
                }
            }
        });
        let proxy = self.clone();
        tokio::spawn(async move {
            let outcome = work.await.unwrap_or_else(|error| Err(Fault::other(format!("internal error: {error}"))));
            // If nobody is listening, the session has ended, and the work will be ordered again.
            let _ = reports.send(Report::Done { task, outcome }).await;
            proxy.learn_from_transfers();
        });
    }

    /// Ends all orders as soon as is safe, and lets go of the replicas, which may now be given to another proxy.
    pub async fn halt(&self) {
        self.halting().cancel();
        let _idle = self.at_work.write().await;
        self.replicas.release_all();
        self.transfers.clear();
        *self.halting.lock() = CancellationToken::new();
    }

    /// Stops watching, and closes the store so that it opens quickly next time. No order may be under way.
    pub fn close(&self) {
        self.halting().cancel();
        self.replicas.release_all();
        self.transfers.clear();
        self.store.close();
    }

    async fn execute(&self, order: Order, reports: Sender<Report>) -> Result<Outcome, Fault> {
        self.check_share(order.share)?;
        if !matches!(order.work, Work::Open { .. } | Work::List { .. } | Work::Release { .. } | Work::Sound { .. }) {
            self.store.set_caches_only(self.replicas.archive().await?.is_some());
        }
        Ok(match order.work {
            Work::Open { replica, mode, watch, is_notified } => {
                Outcome::Opened(self.replicas.open(replica, mode, watch.then_some(reports), is_notified).await?)
            }
            Work::List { replica, scope } => {
                let replica = self.replicas.served(replica)?;
                let rules = replica.current_rules(&scope).await?.within(&self.replicas.chosen_folders());
                Outcome::Listed {
                    listing: replica.adapter.list(&scope, &rules).await?,
                    ignore_rules: rules.text().into(),
                    chosen: rules.chosen(),
                }
            }
            Work::TakeIn { files, hold, helpers, .. } => {
                self.make_room().await?;
                Outcome::TakenIn(self.take_in(files, hold, &helpers).await?)
            }
            Work::Anticipate { source, basis } => self.anticipate(source, basis).await.map(|()| Outcome::Finished)?,
            Work::Deliver { replica, steps, as_guest } => {
                self.make_room().await?;
                Outcome::Delivered(self.deliver(replica, steps, as_guest).await?)
            }
            Work::Settle { replica, in_doubt, open_from } => {
                let fates = self.settle(replica, in_doubt, open_from).await?;
                self.make_room().await?;
                Outcome::Settled(fates)
            }
            Work::Ask(question) => Outcome::Answered(self.answer(question).await?),
            Work::Fetch { wanted, read } => {
                let (_pin, kept) = (self.store.pin().await?, Vec::from_iter((!read).then_some(wanted.content)));
                let bytes = match read {
                    true => Some(self.load(&wanted).await?),
                    false => self.obtain(&[wanted], Class::History).await?.remove(0).map(|()| None)?,
                };
                self.make_lasting(kept).await?;
                Outcome::Fetched(bytes)
            }
            Work::Prune { keep } => {
                let in_bucket =
                    self.halting().run_until_cancelled(self.prune_archive(&keep)).await.ok_or_else(halted)??;
                let in_packs = self.store.run(move |packs| packs.prune(&keep)).await?;
                tracing::debug!("clearing old history freed {} bytes", in_bucket + in_packs);
                Outcome::Finished
            }
            Work::Release { replica } => {
                self.replicas.release(replica);
                Outcome::Finished
            }
            Work::Sound { replica, site, sample } => {
                let delay = self.replicas.sound(replica, sample).await;
                match &delay {
                    Ok(delay) => self.gauges.note_sounding(site, Sounding::Answered(*delay)),
                    Err(fault) if fault.kind == FaultKind::Unreachable => {
                        self.gauges.note_sounding(site, Sounding::Failed)
                    }
                    // One replica's wrong keys say nothing about the way to its cloud.
                    Err(_) => {}
                }
                delay.map(|_| Outcome::Finished)?
            }
            Work::Inventory(contents) => Outcome::Holdings(
                self.store.run(move |packs| contents.iter().map(|content| packs.holding(*content)).collect()).await?,
            ),
            Work::Gather { wanted, keep } => {
                self.make_room().await?;
                let _pin = self.store.pin().await?;
                let gathered = self.obtain(&wanted, if keep { Class::History } else { Class::Cache }).await?;
                if keep {
                    let kept = wanted.iter().zip(&gathered).filter(|(_, outcome)| outcome.is_ok());
                    self.make_lasting(kept.map(|(wanted, _)| wanted.content).collect()).await?;
                }
                Outcome::Gathered(gathered)
            }
            Work::Put(blobs) => Outcome::Made(self.put(blobs).await?),
            Work::Join(pieces) => Outcome::Made(vec![self.join(&pieces).await?]),
            Work::Read { wanted, range } => Outcome::Read(self.read_part(&wanted, range).await?),
            Work::Verify { contents, with_archive } => Outcome::Verified(self.verify(contents, with_archive).await?),
        })
    }

    pub(crate) async fn make_room(&self) -> Result<(), Fault> {
        self.transfers.offers.expire();
        let cache_bytes_max = self.cache_bytes_max;
        if self.store.is_open() { self.store.run(move |packs| packs.evict(cache_bytes_max)).await } else { Ok(()) }
    }
}
