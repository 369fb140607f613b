//! A proxy as a process of its own: its sessions with the control server, and its part in every share.
//!
//! Orders belong to a session. When one ends, for whatever reason, all work halts before the next begins, since the
//! server may have given the replicas to another proxy.

mod borrowed;
mod enrolment;
mod session;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use protocol::flow::Limits;
use protocol::link::{Endpoint, Mesh, Peer, Refusal, Request, Response};
use protocol::{Fault, ShareId};

use borrowed::{Borrowed, Server};
pub use enrolment::Enrolment;

use crate::{Folder, Gauges, Proxy, Replicas, Surroundings};

const REDIAL_FIRST: Duration = Duration::from_millis(200);
const REDIAL_LONGEST: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct NodeSettings {
    /// Holds the enrolment, each share's content, and the clouds' mirrors.
    pub state: PathBuf,
    /// By default any port, on every address unless the server is on loopback.
    pub listen: Option<SocketAddr>,
    /// Where other proxies should dial, if not where the server sees this one.
    pub advertise: Option<SocketAddr>,
    /// For each share.
    pub cache_bytes_max: u64,
    /// Bytes a second, each way.
    pub rate_max: Option<u64>,
    /// The folders of this machine within which the server may place replicas.
    pub folders: Vec<PathBuf>,
}

impl NodeSettings {
    fn bind(&self, server: SocketAddr) -> Result<Endpoint, Fault> {
        let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let usual = SocketAddr::new(if server.ip().is_loopback() { server.ip() } else { any }, 0);
        Endpoint::for_proxy(self.listen.unwrap_or(usual), self.rate_max)
    }
}

pub struct Node {
    settings: NodeSettings,
    enrolment: Mutex<Enrolment>,
    endpoint: Arc<Endpoint>,
    mesh: Arc<Mesh>,
    gauges: Arc<Gauges>,
    server: Server,
    shares: Mutex<BTreeMap<ShareId, Arc<Proxy>>>,
    /// An agent's one folder. It borrows nothing from the server.
    own: Option<Arc<dyn Replicas>>,
}

impl Node {
    pub async fn new(settings: NodeSettings, enrolment: Enrolment) -> Result<Arc<Self>, Fault> {
        let endpoint = Arc::new(
            settings.bind(enrolment::resolve(&enrolment.server).await.map_or(enrolment::ANYWHERE, |all| all[0]))?,
        );
        Self::on(endpoint, settings, enrolment, None)
    }

    /// The caller dials, and gives each connection to [`Node::attend`].
    pub fn for_agent(
        endpoint: Arc<Endpoint>,
        settings: NodeSettings,
        enrolment: Enrolment,
        folder: Arc<dyn Replicas>,
    ) -> Result<Arc<Self>, Fault> {
        Self::on(endpoint, settings, enrolment, Some(folder))
    }

    fn on(
        endpoint: Arc<Endpoint>,
        settings: NodeSettings,
        enrolment: Enrolment,
        own: Option<Arc<dyn Replicas>>,
    ) -> Result<Arc<Self>, Fault> {
        endpoint.set_identity(enrolment.identity.clone())?;
        let limits = Limits::each_way(settings.rate_max);
        let node = Arc::new(Self {
            mesh: Mesh::start(endpoint.clone(), limits.clone(), own.is_none()),
            gauges: Arc::new(Gauges::new(limits)),
            enrolment: Mutex::new(enrolment),
            server: Server::default(),
            shares: Mutex::default(),
            settings,
            endpoint,
            own,
        });
        node.mesh.serve(Arc::downgrade(&(node.clone() as Arc<dyn Peer>)));
        Ok(node)
    }

    /// Works, and connects again after each break, until the server refuses this proxy for good. `tell` is given a
    /// line for each change.
    pub async fn run(&self, tell: impl Fn(String)) -> Fault {
        let (mut pause, mut last_cause) = (REDIAL_FIRST, None);
        loop {
            let (mut was_welcomed, server) = (false, self.enrolment.lock().server.clone());
            let welcomed = |name| (was_welcomed = true, tell(format!("Working for {server} as {name}."))).1;
            let ended = self.session(welcomed).await;
            self.halt().await;
            match ended {
                Refusal::Lasting(cause) => {
                    return Fault::other(format!("the server at {server} cannot be used: {cause}"));
                }
                Refusal::Passing(cause) if was_welcomed || last_cause.as_ref() != Some(&cause) => {
                    tell(format!("No connection to {server}: {cause}. Trying again."));
                    last_cause = Some(cause);
                }
                Refusal::Passing(_) => {}
            }
            pause = if was_welcomed { REDIAL_FIRST } else { (2 * pause).min(REDIAL_LONGEST) };
            tokio::time::sleep(pause).await;
        }
    }

    /// Whether there are proxies, and none of them can be reached.
    pub fn is_cut_off(&self) -> bool {
        self.mesh.is_cut_off()
    }

    pub async fn halt(&self) {
        if self.own.is_some() {
            // An agent's next session may be on another network.
            self.mesh.set_directory(Default::default());
        }
        self.mesh.set_key(None);
        self.server.set(None);
        let shares: Vec<Arc<Proxy>> = self.shares.lock().values().cloned().collect();
        futures::future::join_all(shares.iter().map(|share| share.halt())).await;
    }

    /// Ends the work in good order, and tells the server, which then need not wait to find out.
    pub async fn close(&self) {
        self.halt().await;
        self.mesh.close().await;
        self.shares.lock().values().for_each(|share| share.close());
    }

    fn share(&self, share: ShareId) -> Arc<Proxy> {
        let start = || {
            let NodeSettings { state, cache_bytes_max, folders, .. } = &self.settings;
            let replicas = Borrowed {
                share,
                server: self.server.clone(),
                gauges: self.gauges.clone(),
                mirrors: state.join("mirrors"),
                folders: folders.clone(),
            };
            let surroundings = Surroundings {
                disk: Arc::new(Folder(state.join("content").join(share.to_string()))),
                cache_bytes_max: *cache_bytes_max,
                replicas: self.own.clone().unwrap_or_else(|| Arc::new(replicas)),
                peers: self.mesh.clone(),
                gauges: self.gauges.clone(),
            };
            Proxy::new(self.enrolment.lock().proxy, share, surroundings)
        };
        self.shares.lock().entry(share).or_insert_with(start).clone()
    }
}

/// The mesh has checked the request's tickets, so the share is one that the server knows.
#[async_trait]
impl Peer for Node {
    async fn ask(&self, request: Request) -> Result<Response, Fault> {
        self.share(request.share).ask(request).await
    }
}
