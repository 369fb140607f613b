//! The long-running service: a hub for proxies, an engine for each share, and usually a proxy of its own.

mod agents;
mod hooks;
mod hosted;
pub mod requests;
mod teams;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use control_server::{FleetEvent, Hub, SERVER_ROWS, SqlStore, SystemClock};
use dashboard::{Observer, Portal};
use proxy::{Enrolment, Node, NodeSettings};
use tokio::sync::{Mutex, mpsc};

use crate::config::Config;
use crate::output::activity::Style;
use crate::state::StateFolder;
use crate::{Failure, output};
use hosted::{Description, Shares};

pub struct Options {
    pub folder: StateFolder,
    pub config: Option<PathBuf>,
    pub listen: SocketAddr,
    /// The name of its own proxy, if it is to have one.
    pub own_proxy: Option<String>,
    pub rate_max: Option<u64>,
    /// How each change is told, if at all.
    pub style: Option<Style>,
}

pub struct Server {
    options: Options,
    hub: Arc<Hub>,
    shares: Arc<Shares>,
    node: Option<Arc<Node>>,
    observer: Arc<Observer>,
    portal: OnceLock<Arc<Portal>>,
    /// For when a member comes or goes while the settings file has a mistake.
    first_config: Config,
    /// Shares are added and removed one at a time.
    rearranging: Mutex<()>,
}

fn event_line(event: &FleetEvent) -> String {
    match event {
        FleetEvent::Joined(name) => format!("Proxy {name} has joined."),
        FleetEvent::Connected(name) => format!("Proxy {name} is connected."),
        FleetEvent::Lost(name, cause) => format!("Proxy {name} is gone: {cause}."),
        FleetEvent::Drained(name) => format!("Proxy {name} is drained, and may be switched off."),
        FleetEvent::Start(name) => format!("Standby proxy {name} is wanted."),
        FleetEvent::Stop(name) => format!("Standby proxy {name} is no longer wanted."),
    }
}

/// It is reached like any other proxy, on the port after the server's.
async fn start_own_proxy(hub: &Hub, options: &Options, name: &str, config: &Config) -> Result<Arc<Node>, Failure> {
    let (id, identity) = hub.own_proxy(name).await.map_err(|error| error.to_string())?;
    let (listen, mut server) = (options.listen, hub.address().map_err(|fault| fault.message)?);
    if server.ip().is_unspecified() {
        server.set_ip(if server.is_ipv4() { IpAddr::from(Ipv4Addr::LOCALHOST) } else { Ipv6Addr::LOCALHOST.into() });
    }
    let port = if listen.port() == 0 { 0 } else { listen.port().wrapping_add(1) };
    let settings = NodeSettings {
        state: options.folder.0.join("proxy"),
        listen: Some(SocketAddr::new(listen.ip(), port)),
        advertise: None,
        cache_bytes_max: config.cache_bytes(),
        rate_max: options.rate_max.or(config.rate_max()),
        folders: vec!["/".into()],
    };
    let node =
        Node::new(settings, Enrolment::within_server(server, id, identity)).await.map_err(|fault| fault.message)?;
    let running = node.clone();
    tokio::spawn(
        async move { output::warn(&format!("The server's own proxy has stopped: {}", running.run(drop).await)) },
    );
    Ok(node)
}

impl Server {
    /// The caller holds the state folder's lock.
    pub async fn start(options: Options, config: Config) -> Result<Arc<Self>, Failure> {
        let folder = &options.folder;
        let store = SqlStore::open(&folder.database(), SERVER_ROWS).await.map_err(|error| folder.failure(error))?;
        let (shares, (events, for_hooks)) = (Arc::new(Shares::new(folder.clone())), mpsc::unbounded_channel());
        tokio::spawn(hooks::run(config.hooks(), for_hooks));
        let on_event = Box::new(move |event| {
            output::warn(&event_line(&event));
            let _ = events.send(event);
        });
        let clock = Arc::new(SystemClock::default());
        let hub = Hub::open(Box::new(store), options.listen, config.fleet(), shares.clone(), clock, on_event).await;
        let hub = hub.map_err(|error| error.to_string())?;
        let node = match &options.own_proxy {
            Some(name) => Some(start_own_proxy(&hub, &options, name, &config).await?),
            None => None,
        };
        let (observer, portal, rearranging) = Default::default();
        let server = Arc::new(Self { options, hub, shares, node, observer, portal, first_config: config, rearranging });
        for description in server.descriptions().await?.into_iter().filter(Description::is_running) {
            server.host(description, server.config()?).await?;
        }
        Ok(server)
    }

    pub fn address(&self) -> Result<SocketAddr, Failure> {
        self.hub.address().map_err(|fault| fault.message)
    }

    /// Ends only if the state cannot be stored.
    pub async fn run(&self) -> Failure {
        tokio::select! {
            error = self.hub.run() => self.options.folder.failure(error),
            failure = self.shares.failed() => failure,
        }
    }

    pub async fn close(&self) {
        let _for_good = self.rearranging.lock().await;
        futures::future::join_all(self.shares.ids().into_iter().map(|share| self.unhost(share))).await;
        self.hub.close().await;
        if let Some(node) = &self.node {
            node.close().await;
        }
    }
}
