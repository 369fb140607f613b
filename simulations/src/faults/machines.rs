//! The processes: a server and its proxies, which crash, start again and lose touch with each other.
//!
//! As on QUIC, a session delivers its orders once and in order, or breaks. Reports get rougher treatment than QUIC
//! gives them: they overtake each other, come twice, and come after their session has ended.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use control_server::{
    AgentTerms, Clock, Engine, Event, Fleet, FleetSettings, Member, MemoryStore, Mode, Placement, Proxies, Settings,
    Share, Store,
};
use parking_lot::Mutex;
use protocol::link::PeerReading;
use protocol::message::{Answer, Made, Order, Outcome, Question, Report, Work};
use protocol::{ProxyId, ReplicaId, SessionId, ShareId, SiteId, Timestamp};
use proxy::{Gauges, MemoryDisk, Proxy, Surroundings};
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::sleep;
use topology::Map;

use super::clouds::{Cloud, Life, Reach};
use super::contenders::{Contest, GRACE};
use super::disks::{Database, FillingDisk, Spell};
use super::links::Links;
use super::story::{Story, letter};
use super::weather::{Mishap, Plant, Weather};
use crate::Kind;

const SHARE: ShareId = ShareId([1; 16]);
const PATIENCE: Duration = Duration::from_secs(20);
const BEAT: Duration = Duration::from_secs(2);
const RESTART_PAUSE: Duration = Duration::from_millis(300);
const POLL: Duration = Duration::from_secs(8);

const LEASE_IDLE: Duration = Duration::from_secs(60);
/// The last byte of an agent's id. The first is its replica's number.
const AGENT_TAG: u8 = 0xA6;

pub(super) struct ServerClock {
    weather: Arc<Weather>,
    pub start: Mutex<Timestamp>,
}

impl Clock for ServerClock {
    fn now(&self) -> Timestamp {
        *self.start.lock() + self.weather.elapsed()
    }
}

type Outbox = mpsc::UnboundedSender<(Order, mpsc::Sender<Report>)>;

/// One run of the server, from its start to its crash.
pub(super) struct Server {
    pub engine: Arc<Engine>,
    fleet: Mutex<Fleet>,
    sessions: Arc<Sessions>,
    map: watch::Sender<Arc<Map>>,
    life: Life,
}

#[derive(Default)]
struct Sessions(Mutex<BTreeMap<SessionId, Outbox>>);

impl Proxies for Sessions {
    fn send(&self, order: Order, reports: mpsc::Sender<Report>) {
        self.0.lock().get(&order.session).map(|outbox| outbox.send((order, reports)).is_ok());
    }
}

impl Server {
    pub fn with_fleet<T>(&self, change: impl FnOnce(&mut Fleet) -> T) -> T {
        let mut fleet = self.fleet.lock();
        let result = change(&mut fleet);
        self.map.send_replace(Arc::new(fleet.map().clone()));
        result
    }
}

/// One run of a proxy.
pub(super) struct Process {
    pub proxy: Arc<Proxy>,
    gauges: Arc<Gauges>,
    life: Life,
    crashed: Notify,
    has_session: Mutex<bool>,
}

impl Process {
    pub async fn ended(&self) {
        if !self.life.has_ended() {
            self.crashed.notified().await;
        }
    }
}

#[derive(Default)]
pub(super) struct Machine {
    disk: Mutex<Arc<MemoryDisk>>,
    process: Mutex<Option<Arc<Process>>>,
    pub down: Spell,
    pub cut_off: Spell,
    pub full: Spell,
}

impl Machine {
    pub fn serving_peers(&self) -> Option<Arc<Process>> {
        self.process.lock().clone().filter(|process| *process.has_session.lock())
    }

    pub fn wipe(&self) {
        *self.disk.lock() = Arc::default();
    }

    pub fn cut_power(&self, weather: &Weather) {
        if let Some(process) = self.process.lock().take() {
            let (mut disk, surviving_percent) = (self.disk.lock(), [0, 50, 100][weather.draw(|rng| rng.usize(..3))]);
            *disk = Arc::new(disk.after_power_cut_keeping(|| weather.draw(|rng| rng.u8(..100)) < surviving_percent));
            process.life.end();
            process.crashed.notify_waiters();
            process.proxy.close();
        }
    }
}

pub(super) struct World {
    pub weather: Arc<Weather>,
    pub clouds: Vec<Arc<Cloud>>,
    /// The proxies, and then one for each replica, which runs only if that has an agent.
    pub machines: Vec<Machine>,
    pub proxies: usize,
    pub contest: Contest,
    pub clock: Arc<ServerClock>,
    pub database: Database,
    pub server_down: Spell,
    server: Mutex<Option<Arc<Server>>>,
    server_crashed: Notify,
    cuts: Mutex<BTreeMap<(usize, usize), Spell>>,
    members: Vec<Member>,
    cache_bytes: u64,
    /// How many changes have been made to replicas.
    pub deliveries: Arc<Mutex<u64>>,
    /// Why the server could not start, which no fault here may bring about.
    pub ruin: Mutex<Option<String>>,
}

impl World {
    pub async fn start(story: &Story, weather: Arc<Weather>) -> Arc<Self> {
        let member = |(index, kind): (usize, &Kind)| Member {
            id: ReplicaId([index as u8; 16]),
            site: SiteId([index as u8; 16]),
            placement: match kind {
                Kind::Disk => Placement::At((index % story.proxies).to_string()),
                _ => Placement::Anywhere { guests_write: *kind == Kind::Bucket, preferred: None },
            },
            is_remote: *kind != Kind::Disk && story.plant != Some(Plant::NoWaitForLateWrites),
            name: letter(index).into(),
            person: None,
            allow_unsafe: false,
            receives_only: false,
        };
        let start = Mutex::new(Timestamp::from_parts(1_772_600_000, 0));
        let world = Arc::new(Self {
            clouds: story.kinds.iter().map(|kind| Cloud::new(*kind)).collect(),
            machines: (0..story.proxies + story.kinds.len()).map(|_| Machine::default()).collect(),
            proxies: story.proxies,
            contest: Contest::default(),
            clock: Arc::new(ServerClock { weather: weather.clone(), start }),
            database: Database { rows: MemoryStore::default(), full: Spell::default(), weather: weather.clone() },
            members: story
                .kinds
                .iter()
                .enumerate()
                .filter(|(index, _)| !story.agents.contains(index))
                .map(member)
                .collect(),
            cache_bytes: story.cache_bytes,
            server_down: Spell::default(),
            server: Mutex::default(),
            server_crashed: Notify::new(),
            cuts: Mutex::default(),
            deliveries: Arc::default(),
            ruin: Mutex::default(),
            weather,
        });
        let mut fleet = world.load_fleet().await;
        for index in 0..story.proxies {
            let (secret, now) = ([index as u8; 16], world.clock.now());
            let invited = fleet.invite(secret, Some(index.to_string()), false, now + PATIENCE);
            invited.and_then(|_| fleet.join(secret, world.id_of(index), now)).expect("a fresh token works");
            tokio::spawn(world.clone().keep_proxy_running(index));
        }
        for &replica in &story.agents {
            let (machine, now) = (story.proxies + replica, world.clock.now());
            let (id, terms) = (
                world.id_of(machine),
                AgentTerms { share: SHARE, name: letter(replica).into(), person: None, receives_only: false },
            );
            let invited = fleet.invite_agent(id, id.0, terms, now + PATIENCE);
            invited.and_then(|()| fleet.join_agent(id.0, false, now)).expect("a fresh link works");
            tokio::spawn(world.clone().keep_proxy_running(machine));
        }
        world.database.rows.clone().commit(fleet.take_writes()).await.expect("a store in memory does not fail");
        tokio::spawn(world.clone().keep_server_running());
        world
    }

    fn id_of(&self, machine: usize) -> ProxyId {
        let Some(replica) = machine.checked_sub(self.proxies) else { return ProxyId([machine as u8; 16]) };
        ProxyId(std::array::from_fn(|index| if index == 0 { replica as u8 } else { AGENT_TAG }))
    }

    pub fn machine_of(&self, id: ProxyId) -> usize {
        usize::from(id.0[0]) + if id.0[15] == AGENT_TAG { self.proxies } else { 0 }
    }

    pub fn link_cut(&self, one: usize, other: usize) -> Spell {
        self.cuts.lock().entry((one.min(other), one.max(other))).or_default().clone()
    }

    pub fn server(&self) -> Option<Arc<Server>> {
        self.server.lock().clone()
    }

    pub fn crash_server(&self) {
        self.server.lock().take().inspect(|server| server.life.end());
        self.server_crashed.notify_waiters();
    }

    pub fn lift_all_spells(&self) {
        let of_clouds = self.clouds.iter().flat_map(|cloud| [&cloud.full, &cloud.outage]);
        let of_machines = self.machines.iter().flat_map(|machine| [&machine.down, &machine.cut_off, &machine.full]);
        of_clouds
            .chain(of_machines)
            .chain([&self.server_down, &self.database.full, &self.contest.goes_on])
            .for_each(Spell::lift);
        self.cuts.lock().clear();
    }

    async fn load_fleet(&self) -> Fleet {
        let settings = FleetSettings { patience: PATIENCE, ..FleetSettings::default() };
        Fleet::load(&mut self.database.rows.clone(), settings).await.expect("the proxies' records load")
    }

    async fn keep_server_running(self: Arc<Self>) {
        loop {
            while self.server_down.holds() {
                sleep(RESTART_PAUSE).await;
            }
            let (mut database, seed) =
                (self.database.clone(), self.weather.draw(|rng| std::array::from_fn(|_| rng.u8(..))));
            // Clean-up then drops all that it may, whenever the clock has jumped far enough.
            let settings = Settings {
                copies: 2,
                poll: POLL,
                history_bytes_max: 1 << 20,
                lease_idle: LEASE_IDLE,
                lease_grace: GRACE,
                ..Settings::new(Mode::Watch)
            };
            let share = match Share::load(&mut database, SHARE, self.members.clone(), settings, seed).await {
                Ok(share) => share,
                Err(error) => return *self.ruin.lock() = Some(error.to_string()),
            };
            let (fleet, sessions, deliveries) =
                (self.load_fleet().await, Arc::new(Sessions::default()), self.deliveries.clone());
            let (map, watched) = watch::channel(Arc::new(fleet.map().clone()));
            let weather = self.weather.clone();
            let on_event = Box::new(move |event| match event {
                Event::Delivered { .. } => *deliveries.lock() += 1,
                Event::Merged { .. } => weather.count("merges".into()),
                Event::Conflict(_) => weather.count("conflicts".into()),
                Event::Lease { action: "wait", .. } => weather.count("saves that waited".into()),
                Event::Lease { .. } | Event::Trouble { .. } => {}
            });
            let engine = Arc::new(Engine::new(
                share,
                Box::new(database),
                sessions.clone(),
                watched,
                self.clock.clone(),
                on_event,
            ));
            let server = Arc::new(Server { engine, fleet: fleet.into(), sessions, map, life: Life::default() });
            *self.server.lock() = Some(server.clone());
            tokio::select! {
                biased;
                () = self.server_crashed.notified() => {}
                _ = server.engine.run() => self.crash_server(),
                () = self.tick(&server) => {}
            }
            sleep(RESTART_PAUSE).await;
        }
    }

    async fn tick(&self, server: &Server) {
        loop {
            sleep(BEAT).await;
            for proxy in server.with_fleet(|fleet| (fleet.tick(self.clock.now()), fleet.leaving()).1) {
                if !server.engine.needs(proxy).await {
                    server.with_fleet(|fleet| fleet.let_go(proxy));
                }
            }
            let writes = server.fleet.lock().take_writes();
            self.database.rows.clone().commit(writes).await.expect("a store in memory does not fail");
        }
    }

    async fn keep_proxy_running(self: Arc<Self>, index: usize) {
        let machine = &self.machines[index];
        loop {
            while machine.down.holds() {
                sleep(RESTART_PAUSE).await;
            }
            let (life, gauges, weather) = (Life::default(), Arc::new(Gauges::default()), self.weather.clone());
            let surroundings = Surroundings {
                disk: Arc::new(FillingDisk { disk: machine.disk.lock().clone(), full: machine.full.clone() }),
                cache_bytes_max: self.cache_bytes,
                replicas: Arc::new(Reach { clouds: self.clouds.clone(), proxy: index, life: life.clone(), weather }),
                peers: Arc::new(Links { world: Arc::downgrade(&self), from: index, life: life.clone() }),
                gauges: gauges.clone(),
            };
            let proxy = Proxy::new(self.id_of(index), SHARE, surroundings);
            let process =
                Arc::new(Process { proxy, gauges, life, crashed: Notify::new(), has_session: Mutex::new(false) });
            *machine.process.lock() = Some(process.clone());
            let work = async {
                loop {
                    if let Some(server) = self.server().filter(|_| !machine.cut_off.holds()) {
                        self.session(index, &process, &server).await;
                        *process.has_session.lock() = false;
                        process.proxy.halt().await;
                    }
                    sleep(RESTART_PAUSE).await;
                }
            };
            tokio::select! {
                biased;
                () = process.ended() => {}
                () = work => {}
            }
            sleep(RESTART_PAUSE).await;
        }
    }

    /// Returns when the proxy finds that its session is over.
    async fn session(self: &Arc<Self>, index: usize, process: &Arc<Process>, server: &Arc<Server>) {
        let (id, cut_off, weather) = (self.id_of(index), &self.machines[index].cut_off, &self.weather);
        let (outbox, mut orders) = mpsc::unbounded_channel();
        let address = ([127, 0, 0, 1], 1).into();
        let (_, session) =
            server.with_fleet(|fleet| fleet.connect(id, address, self.clock.now())).expect("it has joined");
        server.sessions.0.lock().insert(session, outbox);
        *process.has_session.lock() = true;
        let has_lost_a_report = Arc::new(AtomicBool::new(false));
        let is_over = || {
            has_lost_a_report.load(Ordering::Relaxed)
                || server.life.has_ended()
                || server.fleet.lock().map().session(id) != Some(session)
        };
        let follow_orders = async {
            while let Some((order, reports)) = orders.recv().await {
                weather.delay().await;
                if cut_off.holds() || weather.strikes(Mishap::DroppedMessages, 150) {
                    return;
                }
                let (outlet, unsent) = mpsc::channel(64);
                tokio::spawn(self.clone().carry_reports(
                    index,
                    process.clone(),
                    (order.work.clone(), has_lost_a_report.clone()),
                    unsent,
                    reports,
                ));
                process.proxy.start(order, outlet);
            }
        };
        let beat = async {
            for pause in [BEAT / 4; 2].into_iter().chain(std::iter::repeat(BEAT)) {
                sleep(pause).await;
                if cut_off.holds() || is_over() {
                    return;
                }
                let peers = (0..self.proxies).filter(|other| !self.link_cut(index, *other).holds());
                let reading =
                    |other| PeerReading { peer: self.id_of(other), round_trip: pause, incoming: Default::default() };
                let beat = process.gauges.heartbeat(peers.map(reading).collect());
                server.fleet.lock().hear(id, session, &beat, self.clock.now());
            }
        };
        tokio::select! {
            biased;
            () = follow_orders => {}
            () = beat => {}
        }
        // It goes on working until it notices, and what it reports meanwhile may still arrive.
        sleep(weather.draw(|rng| (PATIENCE * 3 / 4).mul_f64(rng.f64().powi(4)))).await;
    }

    async fn carry_reports(
        self: Arc<Self>,
        index: usize,
        process: Arc<Process>,
        (work, has_lost_a_report): (Work, Arc<AtomicBool>),
        mut unsent: mpsc::Receiver<Report>,
        reports: mpsc::Sender<Report>,
    ) {
        while let Some(mut report) = unsent.recv().await {
            if let (Work::Ask(Question::Merge { sides, .. }), Report::Done { outcome: Ok(outcome), .. }) =
                (&work, &mut report)
                && self.weather.plant == Some(Plant::MergeDropsASide)
            {
                *outcome = Outcome::Answered(Answer::Merged(Made {
                    content: sides[0].1.content,
                    sketch: None,
                    marked: false,
                }));
            }
            if self.machines[index].cut_off.holds() || process.life.has_ended() {
                has_lost_a_report.store(true, Ordering::Relaxed);
                continue;
            }
            for _ in 0..1 + usize::from(self.weather.strikes(Mishap::RepeatedMessages, 10)) {
                let (weather, report, reports) = (self.weather.clone(), report.clone(), reports.clone());
                tokio::spawn(async move {
                    weather.delay().await;
                    reports.send(report).await
                });
            }
        }
    }
}
