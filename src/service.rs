//! The control server and its proxies in one process, for `sync`.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use cloud_adapters::Adapter;
use cloud_adapters::cloud::Notes;
use cloud_adapters::s3::S3Bucket;
use control_server::{
    Clock, Database, Engine, Event, MemoryStore, Mode, Placement, Proxies, Rehearsal, Settings, Share, Store,
    StoreError, SystemClock,
};
use protocol::flow::Limits;
use protocol::link::{Alone, Authority, Directory, Endpoint, Heartbeat, Mesh, Neighbour, Peer, Peers, TicketKey};
use protocol::message::{Order, Report};
use protocol::{Fault, ProxyId, ReplicaId, SessionId, SiteId};
use proxy::{Folder, Gauges, Proxy, Replicas, Surroundings};
use tokio::sync::mpsc::Sender;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use topology::{Duty, Map};

use crate::Failure;
use crate::config::Config;
use crate::state::{Manifest, StateFolder, random_bytes};

/// How long a stop waits for the work under way. What takes longer is abandoned, which loses nothing.
pub const STOP_GRACE: Duration = Duration::from_secs(3);
const MEASURING_INTERVAL: Duration = Duration::from_secs(2);

struct Local {
    proxies: BTreeMap<ProxyId, Arc<Proxy>>,
    meshes: BTreeMap<ProxyId, Arc<Mesh>>,
    key: TicketKey,
}

impl Proxies for Local {
    fn send(&self, mut order: Order, reports: Sender<Report>) {
        order.issue_tickets(|_| Some(self.key));
        self.proxies[&order.proxy].start(order, reports);
    }
}

struct Reachable {
    adapters: BTreeMap<ReplicaId, Arc<dyn Adapter>>,
    archive: Option<Arc<S3Bucket>>,
}

#[async_trait::async_trait]
impl Replicas for Reachable {
    async fn reach(&self, replica: ReplicaId, to_serve: bool) -> Result<Arc<dyn Adapter>, Fault> {
        self.adapters.reach(replica, to_serve).await
    }

    async fn archive(&self) -> Result<Option<Arc<S3Bucket>>, Fault> {
        Ok(self.archive.clone())
    }
}

pub struct Service {
    pub engine: Arc<Engine>,
    pub map: watch::Receiver<Arc<Map>>,
    folder: StateFolder,
    database: Option<Database>,
    driver: JoinHandle<StoreError>,
    measuring: JoinHandle<()>,
    local: Arc<Local>,
}

/// Each proxy goes by a replica's id and name, and the first replica's serves all when there is no mesh. Proxies that hold
/// content from a run of the other kind are started too, so that no merge base is out of reach.
fn assign_proxies(
    folder: &StateFolder,
    manifest: &Manifest,
) -> (BTreeMap<ProxyId, String>, BTreeMap<ReplicaId, ProxyId>) {
    let all: Vec<ProxyId> = manifest.replicas.iter().map(|replica| ProxyId(replica.id().0)).collect();
    let serving: BTreeMap<ReplicaId, ProxyId> =
        manifest.active().map(|r| (r.id(), if manifest.mesh { ProxyId(r.id().0) } else { all[0] })).collect();
    let needed =
        |id: &ProxyId| serving.values().any(|serves| serves == id) || folder.content().join(id.to_string()).exists();
    let named = all.iter().copied().zip(manifest.replicas.iter().map(|replica| replica.name.clone()));
    (named.filter(|(id, _)| needed(id)).collect(), serving)
}

/// Links every proxy to every other over loopback, under an authority that lasts only as long as this process.
fn link_by_quic(names: &BTreeMap<ProxyId, String>, key: TicketKey) -> Result<BTreeMap<ProxyId, Arc<Mesh>>, Fault> {
    let (authority, mut meshes, mut everyone) = (Authority::generate()?, BTreeMap::new(), Vec::new());
    for (&id, name) in names {
        let endpoint = Endpoint::for_proxy((Ipv4Addr::LOCALHOST, 0).into(), None)?;
        endpoint.set_identity(authority.issue(id)?)?;
        everyone.push(Neighbour { id, name: name.clone(), address: Some(endpoint.address()?), via: None });
        meshes.insert(id, Mesh::start(endpoint.into(), Limits::default(), false));
    }
    for (id, mesh) in &meshes {
        let neighbours = everyone.iter().filter(|other| other.id != *id).cloned().collect();
        mesh.set_key(Some(key));
        mesh.set_directory(Directory { neighbours, relays: Vec::new() });
    }
    Ok(meshes)
}

/// Gives the queue live estimates, as the heartbeats of separate proxies would.
async fn measure(local: Arc<Local>, gauges: Arc<Gauges>, sites: Vec<(SiteId, ProxyId)>, map: watch::Sender<Arc<Map>>) {
    let clock = SystemClock::default();
    loop {
        tokio::time::sleep(MEASURING_INTERVAL).await;
        let (mut new, of_all) = (Map::clone(&map.borrow()), gauges.heartbeat(Vec::new()));
        if of_all.clouds.is_empty() {
            continue;
        }
        for &id in local.proxies.keys() {
            let clouds = of_all.clouds.iter().filter(|reading| sites.contains(&(reading.site, id))).cloned().collect();
            let peers = local.meshes.get(&id).map(|mesh| mesh.take_readings()).unwrap_or_default();
            // The gauges are shared, so each proxy gets its part of their sums.
            let [content_bytes, crossed_bytes] =
                [of_all.content_bytes, of_all.crossed_bytes].map(|sum| sum / local.proxies.len() as u64);
            new.observe(id, &Heartbeat { clouds, peers, content_bytes, crossed_bytes, ..of_all }, clock.now());
        }
        map.send_replace(Arc::new(new));
    }
}

impl Service {
    /// The caller holds the state folder's lock, unless this is a rehearsal of a share that has no state yet.
    pub async fn start(
        folder: &StateFolder,
        database: Option<Database>,
        manifest: &Manifest,
        config: Config,
        mode: Mode,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> Result<Service, Failure> {
        let (names, serving) = assign_proxies(folder, manifest);
        let mut adapters: BTreeMap<ProxyId, BTreeMap<ReplicaId, Arc<dyn Adapter>>> = BTreeMap::new();
        for replica in manifest.active().filter(|_| mode != Mode::Dormant) {
            let notes = folder.notes(replica.id());
            let notes = if mode == Mode::Rehearse { Notes::over_folder(notes) } else { Notes::in_folder(notes) };
            let adapter = replica.location.adapter(replica.id(), &config.remotes, notes)?;
            adapters.entry(serving[&replica.id()]).or_default().insert(replica.id(), adapter);
        }
        let (key, gauges) = (TicketKey(random_bytes()?), config.remotes.gauges.clone());
        let meshes =
            if names.len() > 1 { link_by_quic(&names, key).map_err(|fault| fault.message)? } else { BTreeMap::new() };
        let (mut proxies, mut map) = (BTreeMap::new(), Map::default());
        let archive =
            config.archive.as_ref().map(|archive| archive.of_share(manifest.share()).map(Arc::new)).transpose()?;
        for (&id, name) in &names {
            let surroundings = Surroundings {
                disk: Arc::new(Folder(folder.content().join(id.to_string()))),
                cache_bytes_max: config.cache_bytes(),
                replicas: Arc::new(Reachable {
                    adapters: adapters.remove(&id).unwrap_or_default(),
                    archive: archive.clone(),
                }),
                peers: meshes.get(&id).map_or(Arc::new(Alone) as Arc<dyn Peers>, |mesh| mesh.clone()),
                gauges: gauges.clone(),
            };
            let proxy = Proxy::new(id, manifest.share(), surroundings);
            meshes.get(&id).inspect(|mesh| mesh.serve(Arc::downgrade(&(proxy.clone() as Arc<dyn Peer>))));
            proxies.insert(id, proxy);
            map.set(id, name, Some(SessionId(1)), Duty::Serving);
        }
        let (local, (map, watched_map)) = (Arc::new(Local { proxies, meshes, key }), watch::channel(Arc::new(map)));

        let mut store: Box<dyn Store> = match &database {
            Some(database) => database.store(manifest.share()).await.map_err(|error| folder.failure(error))?,
            None => Box::new(MemoryStore::default()),
        };
        let members = manifest.active().map(|replica| {
            replica.member(replica.location.local_site(), Placement::At(names[&serving[&replica.id()]].clone()))
        });
        let settings = config.applied_to(Settings::new(mode));
        let share = Share::load(&mut *store, manifest.share(), members.collect(), settings, random_bytes()?).await;
        let way: Arc<dyn Proxies> =
            if mode == Mode::Rehearse { Arc::new(Rehearsal(local.clone())) } else { local.clone() };
        let (share, clock) = (share.map_err(|error| folder.failure(error))?, Arc::new(SystemClock::default()));
        let engine = Arc::new(Engine::new(share, store, way, watched_map.clone(), clock, Box::new(on_event)));
        let driven = engine.clone();
        let driver = tokio::spawn(async move { driven.run().await });
        if matches!(mode, Mode::Watch | Mode::Once) {
            engine.resume_documents().await;
            engine.save_documents().await;
        }
        let sites = manifest.active().map(|replica| (replica.location.local_site(), serving[&replica.id()])).collect();
        let measuring = tokio::spawn(measure(local.clone(), gauges, sites, map));
        Ok(Service { engine, map: watched_map, folder: folder.clone(), database, driver, measuring, local })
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
        self.local.meshes.values().map(|mesh| mesh.bytes_received()).sum()
    }

    pub async fn close(self) {
        self.engine.close().await;
        self.driver.abort();
        if let Some(database) = self.database {
            database.close().await;
        }
        self.measuring.abort();
        self.local.proxies.values().for_each(|proxy| proxy.close());
        // The process is about to end, and freeing a large share entry by entry would only delay that.
        std::mem::forget(self.engine);
    }
}
