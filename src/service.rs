//! The control server and its proxies in one process.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use cloud_adapters::cloud::Notes;
use control_server::{
    Engine, Event, Member, MemoryStore, Mode, Proxies, Rehearsal, Settings, Share, SqlStore, Store, StoreError,
    SystemClock,
};
use protocol::link::{Authority, Endpoint};
use protocol::message::{Order, Report};
use protocol::{Fault, ProxyId, ReplicaId};
use proxy::{Folder, Proxy};
use tokio::sync::mpsc::Sender;
use tokio::task::JoinHandle;

use crate::Failure;
use crate::config::Config;
use crate::state::{Manifest, StateFolder, random_bytes};

struct Local(BTreeMap<ProxyId, Arc<Proxy>>);

impl Proxies for Local {
    fn send(&self, order: Order, reports: Sender<Report>) {
        self.0[&order.proxy].start(order, reports);
    }
}

pub struct Service {
    pub engine: Arc<Engine>,
    folder: StateFolder,
    driver: JoinHandle<StoreError>,
    proxies: Arc<Local>,
    endpoints: Vec<Endpoint>,
}

/// Each proxy goes by a replica's id, and the first replica's serves all when there is no mesh. Proxies that hold
/// content from a run of the other kind are started too, so that no merge base is out of reach.
fn assign_proxies(folder: &StateFolder, manifest: &Manifest) -> (Vec<ProxyId>, BTreeMap<ReplicaId, ProxyId>) {
    let all: Vec<ProxyId> = manifest.replicas.iter().map(|replica| ProxyId(replica.id().0)).collect();
    let serving: BTreeMap<ReplicaId, ProxyId> =
        manifest.active().map(|r| (r.id(), if manifest.mesh { ProxyId(r.id().0) } else { all[0] })).collect();
    let needed =
        |id: &ProxyId| serving.values().any(|serves| serves == id) || folder.content().join(id.to_string()).exists();
    (all.iter().copied().filter(needed).collect(), serving)
}

/// Links every proxy to every other over loopback, under an authority that lasts only as long as this process.
fn link_by_quic(proxies: &BTreeMap<ProxyId, Arc<Proxy>>) -> Result<Vec<Endpoint>, Fault> {
    let authority = Authority::generate()?;
    let bind = |id: &ProxyId| Endpoint::bind((Ipv4Addr::LOCALHOST, 0).into(), &authority.issue(*id)?);
    let endpoints = proxies.keys().map(bind).collect::<Result<Vec<_>, _>>()?;
    for ((id, proxy), endpoint) in proxies.iter().zip(&endpoints) {
        endpoint.serve(proxy.clone());
        for (other, far_end) in proxies.keys().zip(&endpoints).filter(|(other, _)| *other != id) {
            proxy.add_peer(*other, endpoint.link_to(*other, far_end.address()?));
        }
    }
    Ok(endpoints)
}

impl Service {
    /// The caller holds the state folder's lock, unless this is a rehearsal of a share that has no state yet.
    pub async fn start(
        folder: &StateFolder,
        manifest: &Manifest,
        config: Config,
        mode: Mode,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> Result<Service, Failure> {
        let (proxy_ids, serving) = assign_proxies(folder, manifest);
        let mut adapters: BTreeMap<ProxyId, Vec<_>> = BTreeMap::new();
        for replica in manifest.active().filter(|_| mode != Mode::Dormant) {
            let notes = folder.notes(replica.id());
            let notes = if mode == Mode::Rehearse { Notes::over_folder(notes) } else { Notes::in_folder(notes) };
            let adapter = replica.location.adapter(replica.id(), &config.remotes, notes)?;
            adapters.entry(serving[&replica.id()]).or_default().push((replica.id(), adapter));
        }
        let build = |id: &ProxyId| {
            let (disk, replicas) = (Arc::new(Folder(folder.content().join(id.to_string()))), adapters.remove(id));
            (*id, Arc::new(Proxy::new(*id, manifest.share(), disk, config.cache_bytes(), replicas.unwrap_or_default())))
        };
        let proxies: BTreeMap<_, _> = proxy_ids.iter().map(build).collect();
        let endpoints =
            if proxies.len() > 1 { link_by_quic(&proxies).map_err(|fault| fault.message)? } else { Vec::new() };
        let proxies = Arc::new(Local(proxies));

        let mut store: Box<dyn Store> = match mode == Mode::Rehearse && !folder.database().exists() {
            true => Box::new(MemoryStore::default()),
            false => {
                Box::new(SqlStore::open(&folder.database(), manifest.share()).await.map_err(|e| folder.failure(e))?)
            }
        };
        let members = manifest.active().map(|replica| Member {
            id: replica.id(),
            proxy: serving[&replica.id()],
            name: replica.name.clone(),
            allow_unsafe: replica.allow_unsafe,
            nominal_rate: replica.location.nominal_rate(),
        });
        let settings = config.applied_to(Settings::new(mode, proxy_ids));
        let share = Share::load(&mut *store, manifest.share(), members.collect(), settings, random_bytes()?).await;
        let way: Arc<dyn Proxies> =
            if mode == Mode::Rehearse { Arc::new(Rehearsal(proxies.clone())) } else { proxies.clone() };
        let share = share.map_err(|error| folder.failure(error))?;
        let engine = Arc::new(Engine::new(share, store, way, Arc::new(SystemClock::default()), Box::new(on_event)));
        let driven = engine.clone();
        let driver = tokio::spawn(async move { driven.run().await });
        Ok(Service { engine, folder: folder.clone(), driver, proxies, endpoints })
    }

    /// Waits for `work`, unless the control server fails first.
    pub async fn supervise<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Failure> {
        tokio::select! {
            outcome = work => Ok(outcome),
            ended = &mut self.driver => Err(match ended {
                Ok(error) => self.folder.failure(error),
                Err(error) => format!("internal error: {error}. Nothing is lost; run the command again"),
            }),
        }
    }

    pub async fn settle(&mut self) -> Result<(), Failure> {
        let engine = self.engine.clone();
        self.supervise(engine.settled()).await
    }

    /// Bytes that have crossed between proxies.
    pub fn link_bytes(&self) -> u64 {
        self.endpoints.iter().map(|endpoint| endpoint.traffic().bytes()).sum()
    }

    pub async fn close(self) {
        self.engine.close().await;
        self.driver.abort();
        self.proxies.0.values().for_each(|proxy| proxy.close());
        // The process is about to end, and freeing a large share entry by entry would only delay that.
        std::mem::forget(self.engine);
    }
}
