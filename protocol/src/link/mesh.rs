//! One proxy's long-lived links to the others in its directory.
//!
//! Both ends of a pair dial, and either connection will do, so one may be behind a firewall. A request is answered
//! only if its tickets are right, and passed on only between the pairs that the directory names.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, watch};
use tokio::task::AbortHandle;

use super::{
    Channel, Directory, Endpoint, Neighbour, Packed, Peer, PeerReading, Peers, Refusal, Request, Responder, Response,
    TicketKey,
};
use crate::flow::{Flow, Limits};
use crate::{Fault, ProxyId};

/// Enough to measure a new link, and to open its congestion window before real work needs it.
const PROBE_BYTES: usize = 2 << 20;
/// Bounds memory, and leaves streams free for small files.
const LARGE_REQUESTS_AT_ONCE: usize = 16;
/// How long a request waits for a connection or a relay.
const CONNECT_PATIENCE: Duration = Duration::from_secs(4);
const REDIAL_FIRST: Duration = Duration::from_millis(200);
const REDIAL_LONGEST: Duration = Duration::from_secs(10);

/// What one proxy sends another.
#[derive(Serialize, Deserialize)]
pub enum Envelope {
    Direct(Request),
    PassOn { to: ProxyId, request: Request },
    PassedOn { from: ProxyId, request: Request },
    Probe,
}

#[derive(Clone, Default)]
struct Ways {
    dialled: Option<Channel>,
    accepted: Option<Channel>,
    via: Option<ProxyId>,
    ended: bool,
}

impl Ways {
    fn channel(&self) -> Option<Channel> {
        [&self.dialled, &self.accepted].into_iter().flatten().find(|channel| channel.is_open()).cloned()
    }
}

struct Link {
    mesh: Weak<Mesh>,
    neighbour: Neighbour,
    ways: watch::Sender<Ways>,
    incoming: Flow,
    outgoing: Flow,
    large_requests: Semaphore,
}

#[derive(Default)]
struct State {
    links: BTreeMap<ProxyId, (Arc<Link>, AbortHandle)>,
    relays: Vec<(ProxyId, ProxyId)>,
    key: Option<TicketKey>,
    service: Option<Weak<dyn Peer>>,
}

pub struct Mesh {
    endpoint: Arc<Endpoint>,
    limits: Limits,
    probes: bool,
    state: Mutex<State>,
}

fn not_ordered() -> Fault {
    Fault::other("the other proxy refused, for the control server has not ordered this")
}

impl Mesh {
    /// With `probes`, each new link is measured at once, and not only by real transfers.
    pub fn start(endpoint: Arc<Endpoint>, limits: Limits, probes: bool) -> Arc<Self> {
        let mesh = Arc::new(Self { endpoint: endpoint.clone(), limits, probes, state: Mutex::default() });
        let weak = Arc::downgrade(&mesh);
        tokio::spawn(async move {
            while let Some(incoming) = endpoint.accept().await {
                let (mesh, address) = (weak.clone(), incoming.address());
                tokio::spawn(async move {
                    match (incoming.shake_hands().await, mesh.upgrade()) {
                        (Ok(channel), Some(mesh)) => mesh.admit(channel),
                        (Err(refusal), _) => tracing::info!("refused {address}: {}", Fault::from(refusal)),
                        (Ok(_), None) => {}
                    }
                });
            }
        });
        mesh
    }

    pub fn serve(&self, service: Weak<dyn Peer>) {
        self.state.lock().service = Some(service);
    }

    /// With no key, nothing is served.
    pub fn set_key(&self, key: Option<TicketKey>) {
        self.state.lock().key = key;
    }

    /// Links to proxies that are no longer listed end at once, with whatever is under way on them.
    pub fn set_directory(self: &Arc<Self>, directory: Directory) {
        let listed: BTreeMap<_, _> = directory.neighbours.iter().map(|new| (new.id, new.address)).collect();
        let mut state = self.state.lock();
        state.links.retain(|id, (link, dialler)| {
            let stays = listed.get(id) == Some(&link.neighbour.address);
            if !stays {
                dialler.abort();
                link.end();
            }
            stays
        });
        for neighbour in directory.neighbours {
            let via = neighbour.via;
            let (link, _) = state.links.entry(neighbour.id).or_insert_with(|| {
                let link = Arc::new(Link {
                    mesh: Arc::downgrade(self),
                    neighbour,
                    ways: watch::Sender::default(),
                    incoming: Flow::new(self.limits.incoming.clone()),
                    outgoing: Flow::new(self.limits.outgoing.clone()),
                    large_requests: Semaphore::new(LARGE_REQUESTS_AT_ONCE),
                });
                let dialler = tokio::spawn(link.clone().keep_dialling(self.endpoint.clone(), self.probes));
                (link, dialler.abort_handle())
            });
            link.ways.send_modify(|ways| ways.via = via);
        }
        state.relays = directory.relays;
    }

    pub fn take_readings(&self) -> Vec<PeerReading> {
        let reading = |(link, _): &(Arc<Link>, _)| {
            let round_trip = link.ways.borrow().channel()?.round_trip();
            Some(PeerReading { peer: link.neighbour.id, round_trip, incoming: link.incoming.take_usage() })
        };
        self.state.lock().links.values().filter_map(reading).collect()
    }

    /// Whether there are others, and none has a link.
    pub fn is_cut_off(&self) -> bool {
        let links = &self.state.lock().links;
        !links.is_empty() && links.values().all(|(link, _)| link.ways.borrow().channel().is_none())
    }

    /// Requests and answers, on the present links.
    pub fn bytes_received(&self) -> u64 {
        self.state.lock().links.values().map(|(link, _)| link.incoming.total_bytes()).sum()
    }

    pub async fn close(self: &Arc<Self>) {
        self.set_directory(Directory::default());
        self.endpoint.close().await;
    }

    fn link(&self, proxy: ProxyId) -> Result<Arc<Link>, Fault> {
        let link = self.state.lock().links.get(&proxy).map(|(link, _)| link.clone());
        link.ok_or_else(|| Fault::other("a proxy that may hold it is not connected; `cloudweave proxies` shows which"))
    }

    fn admit(&self, channel: Channel) {
        let state = self.state.lock();
        let Some((link, _)) = channel.identify(state.links.keys().copied()).and_then(|id| state.links.get(&id)) else {
            tracing::info!("refused {}: the control server does not list that proxy", channel.address());
            return channel.close(&Refusal::Passing("the control server does not list you".into()));
        };
        let channel = link.start_serving(channel);
        link.ways.send_modify(|ways| {
            let older = ways.accepted.replace(channel);
            older.inspect(|older| older.close(&Refusal::Passing("it has dialled again".into())));
        });
    }

    async fn answer(&self, sender: ProxyId, envelope: Envelope) -> Result<Response, Fault> {
        let (asker, request) = match envelope {
            Envelope::Probe => return Ok(Response::Chunks(Packed { compressed: false, bytes: vec![0; PROBE_BYTES] })),
            Envelope::Direct(request) => (sender, request),
            Envelope::PassedOn { from, request } if self.link(from)?.ways.borrow().via == Some(sender) => {
                (from, request)
            }
            Envelope::PassOn { to, request } if self.state.lock().relays.contains(&(sender, to)) => {
                let link = self.link(to)?;
                let channel = link.ways.borrow().channel().ok_or_else(|| link.out_of_reach())?;
                return channel.call(&Envelope::PassedOn { from: sender, request }).await;
            }
            Envelope::PassedOn { .. } | Envelope::PassOn { .. } => return Err(not_ordered()),
        };
        let (key, service) = {
            let state = self.state.lock();
            state.key.zip(state.service.as_ref().and_then(Weak::upgrade)).ok_or_else(not_ordered)?
        };
        let mut subjects = request.ask.subjects().peekable();
        if subjects.peek().is_none() || !subjects.all(|subject| key.admits(request.share, asker, subject)) {
            return Err(not_ordered());
        }
        drop(subjects);
        service.ask(request).await
    }
}

impl Peers for Mesh {
    fn link_to(&self, proxy: ProxyId) -> Result<Arc<dyn Peer>, Fault> {
        Ok(self.link(proxy)?)
    }
}

impl Link {
    fn out_of_reach(&self) -> Fault {
        Fault::other(format!("the proxy {} cannot be reached, directly or through another", self.neighbour.name))
    }

    fn end(&self) {
        let old = self.ways.send_replace(Ways { ended: true, ..Ways::default() });
        let why = Refusal::Passing("the control server no longer lists the link".into());
        [old.dialled, old.accepted].iter().flatten().for_each(|channel| channel.close(&why));
    }

    async fn keep_dialling(self: Arc<Self>, endpoint: Arc<Endpoint>, probes: bool) {
        let (Some(address), mut pause) = (self.neighbour.address, REDIAL_FIRST) else { return };
        loop {
            match endpoint.dial_proxy(address, self.neighbour.id).await {
                Ok(channel) => {
                    let (channel, since) = (self.start_serving(channel), tokio::time::Instant::now());
                    self.ways.send_modify(|ways| ways.dialled = Some(channel.clone()));
                    if probes {
                        let _ = channel.call::<Response>(&Envelope::Probe).await;
                    }
                    let why = Fault::from(channel.closed().await);
                    tracing::info!("the link to {} has ended: {why}", self.neighbour.name);
                    pause = if since.elapsed() > REDIAL_LONGEST { REDIAL_FIRST } else { pause };
                }
                Err(refusal) => {
                    tracing::info!("cannot dial {}: {}", self.neighbour.name, Fault::from(refusal));
                    let accepted = self.ways.borrow().channel().filter(|_| probes && self.incoming.rate().is_none());
                    if let Some(channel) = accepted {
                        let _ = channel.call::<Response>(&Envelope::Probe).await;
                    }
                }
            }
            tokio::time::sleep(pause).await;
            pause = (2 * pause).min(REDIAL_LONGEST);
        }
    }

    fn start_serving(&self, channel: Channel) -> Channel {
        let channel = channel.through(self.incoming.clone(), self.outgoing.clone());
        let (served, mesh, sender) = (channel.clone(), self.mesh.clone(), self.neighbour.id);
        tokio::spawn(async move {
            while let Some((call, mesh)) = served.next_call().await.zip(mesh.upgrade()) {
                tokio::spawn(serve_call(mesh, sender, call));
            }
        });
        channel
    }
}

async fn serve_call(mesh: Arc<Mesh>, sender: ProxyId, mut call: Responder) {
    let envelope = match call.question::<Envelope>().await {
        Ok(envelope) => envelope,
        Err(fault) => return call.answer::<Response>(Err(fault), false).await,
    };
    let gives_way = match &envelope {
        Envelope::Direct(request) | Envelope::PassOn { request, .. } | Envelope::PassedOn { request, .. } => {
            request.ask.is_for_large_file()
        }
        Envelope::Probe => true,
    };
    tokio::select! {
        answer = mesh.answer(sender, envelope) => call.answer(answer, gives_way).await,
        () = call.abandoned() => {}
    }
}

#[async_trait]
impl Peer for Link {
    async fn ask(&self, request: Request) -> Result<Response, Fault> {
        let _turn = if request.ask.is_for_large_file() { self.large_requests.acquire().await.ok() } else { None };
        let mut watched = self.ways.subscribe();
        let usable = watched.wait_for(|ways| ways.ended || ways.via.is_some() || ways.channel().is_some());
        let ways = tokio::time::timeout(CONNECT_PATIENCE, usable).await.ok().and_then(|ways| Some(ways.ok()?.clone()));
        let ways = ways.unwrap_or_default();
        if let Some(channel) = ways.channel() {
            return channel.call(&Envelope::Direct(request)).await;
        }
        let relay = ways.via.zip(self.mesh.upgrade()).and_then(|(via, mesh)| mesh.link(via).ok());
        let channel = relay.and_then(|relay| relay.ways.borrow().channel()).ok_or_else(|| self.out_of_reach())?;
        channel.call(&Envelope::PassOn { to: self.neighbour.id, request }).await
    }

    fn rate(&self) -> Option<f64> {
        self.incoming.rate()
    }
}

#[cfg(test)]
mod tests;
