//! A share whose orders and reports are carried one at a time, in an order that the seed picks.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use cloud_adapters::Adapter;
use cloud_adapters::memory::MemoryReplica;
use control_server::{Event, Member, MemoryStore, Mode, Placement, Settings, Share, Status, Store};
use fastrand::Rng;
use parking_lot::Mutex;
use protocol::link::{Peer, Peers};
use protocol::message::{Order, Report};
use protocol::{Fault, ProxyId, ReplicaId, SessionId, ShareId, SiteId, Timestamp};
use proxy::{Disk, MemoryDisk, Proxy, Surroundings};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use topology::{Duty, Map};

use crate::Kind;

const SHARE: ShareId = ShareId([1; 16]);
/// Far more than any test needs, so that reaching it means a loop.
const STEPS_MAX: usize = 50_000;

/// Each path's bytes, or `None` for a folder.
pub type Snapshot = BTreeMap<String, Option<Vec<u8>>>;

#[derive(Default)]
struct DirectCalls(Mutex<BTreeMap<ProxyId, Weak<Proxy>>>);

impl Peers for DirectCalls {
    fn link_to(&self, proxy: ProxyId) -> Result<Arc<dyn Peer>, Fault> {
        Ok(self.0.lock().get(&proxy).and_then(Weak::upgrade).ok_or_else(|| Fault::other("that proxy has stopped"))?)
    }
}

struct Running {
    share: Share,
    proxies: BTreeMap<ProxyId, Arc<Proxy>>,
    orders: Vec<Order>,
    reports: Vec<Report>,
    channel: (mpsc::Sender<Report>, mpsc::Receiver<Report>),
}

pub struct Team {
    pub replicas: Vec<MemoryReplica>,
    /// The mode is set at each start.
    pub settings: Settings,
    /// Everything that the share has told since it was last started.
    pub events: Vec<Event>,
    pub now: Timestamp,
    /// The replicas that are left out at the next start.
    pub absent: Vec<usize>,
    /// The replicas that only receive, from the next start.
    pub viewers: Vec<usize>,
    rng: Rng,
    mesh: bool,
    runtime: Runtime,
    store: MemoryStore,
    disks: Vec<Arc<MemoryDisk>>,
    running: Option<Running>,
}

fn proxy_id(index: usize) -> ProxyId {
    ProxyId([index as u8; 16])
}

impl Team {
    /// The replicas are called `a`, `b`, and so on. The seed also decides whether each has a proxy of its own.
    pub fn new(kinds: &[Kind], seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mesh = rng.u8(..4) == 0;
        Self {
            replicas: kinds.iter().map(|kind| kind.replica()).collect(),
            settings: Settings::new(Mode::Once),
            events: Vec::new(),
            now: Timestamp::from_parts(1_772_600_000, 0),
            absent: Vec::new(),
            viewers: Vec::new(),
            rng,
            mesh,
            runtime: tokio::runtime::Builder::new_current_thread().enable_time().build().expect("a runtime starts"),
            store: MemoryStore::default(),
            disks: (0..if mesh { kinds.len() } else { 1 }).map(|_| Arc::default()).collect(),
            running: None,
        }
    }

    /// Starts the share from what is stored. Whatever was running is lost, as in a power cut.
    pub fn start(&mut self, mode: Mode) {
        self.disks = self.disks.iter().map(|disk| Arc::new(disk.after_power_cut())).collect();
        self.running.take().iter().flat_map(|old| old.proxies.values()).for_each(|proxy| proxy.close());
        let serving = |index: usize| if self.mesh { index } else { 0 };
        let member = |index: usize| Member {
            id: ReplicaId([index as u8; 16]),
            site: SiteId([index as u8; 16]),
            placement: Placement::At(serving(index).to_string()),
            is_remote: false,
            name: char::from(b'a' + index as u8).into(),
            person: None,
            allow_unsafe: false,
            receives_only: self.viewers.contains(&index),
        };
        let members: Vec<Member> = (0..self.replicas.len()).map(member).collect();
        let (links, mut map) = (Arc::new(DirectCalls::default()), Map::default());
        let build = |(index, disk): (usize, &Arc<MemoryDisk>)| {
            let served =
                members.iter().zip(&self.replicas).enumerate().filter(|(replica, _)| serving(*replica) == index);
            let adapters =
                served.map(|(_, (member, replica))| (member.id, Arc::new(replica.clone()) as Arc<dyn Adapter>));
            let surroundings = Surroundings {
                disk: disk.clone(),
                // With no room for a cache, everything that is not history has to be read again from a replica.
                cache_bytes_max: 0,
                replicas: Arc::new(adapters.collect::<BTreeMap<_, _>>()),
                peers: links.clone(),
                gauges: Arc::default(),
            };
            map.set(proxy_id(index), &index.to_string(), Some(SessionId(1)), Duty::Serving);
            (proxy_id(index), Proxy::new(proxy_id(index), SHARE, surroundings))
        };
        let proxies: BTreeMap<ProxyId, Arc<Proxy>> = self.disks.iter().enumerate().map(build).collect();
        links.0.lock().extend(proxies.iter().map(|(id, proxy)| (*id, Arc::downgrade(proxy))));
        let members = (0..).zip(members).filter(|(index, _)| !self.absent.contains(index)).map(|pair| pair.1).collect();
        let settings = Settings { mode, ..self.settings.clone() };
        let seed = std::array::from_fn(|_| self.rng.u8(..));
        let share = self.runtime.block_on(Share::load(&mut self.store, SHARE, members, settings, seed));
        let (mut share, channel) = (share.expect("the stored state loads"), mpsc::channel(10_000));
        share.set_map(Arc::new(map), self.now);
        self.running = Some(Running { share, proxies, orders: Vec::new(), reports: Vec::new(), channel });
        self.events.clear();
    }

    /// Carries out one order, hands over one report, or lets time pass up to `until`. `false` if none is possible.
    pub fn step(&mut self, until: Timestamp) -> bool {
        let Running { share, proxies, orders, reports, channel } = self.running.as_mut().expect("the share is started");
        let effects = share.advance(self.now);
        self.runtime.block_on(self.store.commit(effects.writes)).expect("a store in memory does not fail");
        self.events.extend(effects.events);
        orders.extend(effects.orders);
        reports.extend(std::iter::from_fn(|| channel.1.try_recv().ok()));

        if self.runtime.block_on(share.clean_up_if_due(&mut self.store, self.now)).expect("the log can be read") {
            return true;
        }
        let waiting = orders.len() + reports.len();
        if waiting == 0 {
            let deadline = share.next_deadline().filter(|deadline| *deadline <= until);
            self.now = deadline.unwrap_or(self.now).max(self.now);
            return deadline.is_some();
        }
        self.now = self.now + Duration::from_millis(self.rng.u64(..20));
        match self.rng.usize(..waiting) {
            pick if pick < orders.len() => self.runtime.block_on(async {
                let order = orders.swap_remove(pick);
                proxies[&order.proxy].start(order, channel.0.clone());
                while let Some(report) = channel.1.recv().await {
                    let is_done = matches!(report, Report::Done { .. });
                    reports.push(report);
                    if is_done {
                        break;
                    }
                }
            }),
            pick => share.handle(reports.swap_remove(pick - orders.len()), self.now),
        }
        true
    }

    /// Lets a started share work for a while, or until it has nothing more to do.
    pub fn run_for(&mut self, duration: Duration) -> Status {
        let until = self.now + duration;
        assert!((0..STEPS_MAX).any(|_| !self.step(until)), "the share does not come to rest");
        self.running.as_ref().expect("the share is started").share.status(self.now)
    }

    /// What `cloudweave sync --once` does.
    pub fn sync(&mut self) -> Status {
        self.start(Mode::Once);
        self.run_for(Duration::from_hours(1))
    }

    /// The size of all the proxies' history packs.
    pub fn history_bytes(&self) -> u64 {
        let of_disk = |disk: &Arc<MemoryDisk>| -> std::io::Result<u64> {
            disk.names()?.iter().filter(|name| name.ends_with(".history")).map(|name| disk.open(name)?.size()).sum()
        };
        self.disks.iter().map(|disk| of_disk(disk).expect("a disk in memory does not fail")).sum()
    }

    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.replicas.iter().map(MemoryReplica::snapshot).collect()
    }

    /// The changes made to replicas since the last start, as the replica's name and the action.
    pub fn deliveries(&self) -> Vec<(&str, &protocol::Action)> {
        let delivered = self.events.iter().filter_map(|event| match event {
            Event::Delivered { replica, action, .. } => Some((replica.as_str(), action)),
            _ => None,
        });
        delivered.collect()
    }
}

impl Drop for Team {
    fn drop(&mut self) {
        self.running.iter().flat_map(|running| running.proxies.values()).for_each(|proxy| proxy.close());
    }
}
