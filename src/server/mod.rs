//! The long-running service: a hub for proxies, an engine for each share, and usually a proxy of its own.

mod agents;
pub mod council;
pub mod following;
mod hooks;
mod hosted;
mod relay;
pub mod requests;
mod teams;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use control_server::{Database, FleetEvent, FleetSettings, Hub, SERVER_ROWS, SystemClock};
use dashboard::{Observer, Portal};
use futures::{StreamExt, TryStreamExt};
use protocol::link::Identity;
use proxy::{Enrolment, Node, NodeSettings};
use tokio::sync::{Mutex, mpsc};

use crate::config::Config;
use crate::output::activity::Style;
use crate::state::StateFolder;
use crate::{Failure, output};
use hosted::{Description, Shares};

const LOADS_AT_ONCE: usize = 4;
/// Where another server can take over, proxies give up on a silent one sooner.
const PATIENCE_WITH_SEVERAL: Duration = Duration::from_secs(5);

pub struct Options {
    pub folder: StateFolder,
    pub config: Option<PathBuf>,
    pub listen: SocketAddr,
    pub database: Database,
    /// Where other servers on the database, and their proxies, reach this machine.
    pub advertise: Option<IpAddr>,
    pub key_file: Option<PathBuf>,
    pub has_proxy: bool,
    pub proxy_name: Option<String>,
    pub rate_max: Option<u64>,
    /// How each change is told, if at all.
    pub style: Option<Style>,
}

pub struct Server {
    options: Options,
    hub: Arc<Hub>,
    shares: Arc<Shares>,
    /// Its own proxy, with the name that this has got.
    node: Option<(String, Arc<Node>)>,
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
async fn start_own_proxy(
    options: &Options,
    config: &Config,
    mut server: SocketAddr,
    identity: Identity,
) -> Result<Arc<Node>, Failure> {
    let (listen, id) = (options.listen, options.folder.server_id()?);
    if server.ip().is_unspecified() {
        server.set_ip(if server.is_ipv4() { IpAddr::from(Ipv4Addr::LOCALHOST) } else { Ipv6Addr::LOCALHOST.into() });
    }
    let port = if listen.port() == 0 { 0 } else { listen.port().wrapping_add(1) };
    let settings = NodeSettings {
        state: options.folder.0.join("proxy"),
        listen: Some(SocketAddr::new(listen.ip(), port)),
        advertise: options.advertise.map(|ip| SocketAddr::new(ip, port)),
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
        let store = options.database.store(SERVER_ROWS).await.map_err(|error| folder.failure(error))?;
        let (shares, (events, for_hooks)) =
            (Arc::new(Shares::new(folder.clone(), options.database.council().cloned())), mpsc::unbounded_channel());
        tokio::spawn(hooks::run(config.hooks(), for_hooks));
        let on_event = Box::new(move |event| {
            output::warn(&event_line(&event));
            let _ = events.send(event);
        });
        let clock = Arc::new(SystemClock::default());
        let usual = FleetSettings::default();
        let patience = if options.advertise.is_some() { PATIENCE_WITH_SEVERAL } else { usual.patience };
        let hub = Hub::open(
            store,
            options.listen,
            config.fleet(FleetSettings { patience, ..usual }),
            shares.clone(),
            clock,
            on_event,
        )
        .await;
        let hub = hub.map_err(|error| error.to_string())?;
        let node = match options.has_proxy {
            true => {
                let enlisted = hub.own_proxy(folder.server_id()?, options.proxy_name.as_deref()).await;
                let ((name, identity), address) = (enlisted.map_err(|error| error.to_string())?, hub.address());
                Some((
                    name,
                    start_own_proxy(&options, &config, address.map_err(|fault| fault.message)?, identity).await?,
                ))
            }
            false => None,
        };
        let (observer, portal, rearranging) = Default::default();
        let server = Arc::new(Self { options, hub, shares, node, observer, portal, first_config: config, rearranging });
        let running = server.descriptions().await?.into_iter().filter(Description::is_running);
        let loads =
            futures::stream::iter(running).map(|description| server.host(description, "", server.first_config.clone()));
        loads.buffer_unordered(LOADS_AT_ONCE).try_for_each(async |_| Ok(())).await?;
        Ok(server)
    }

    fn own_proxy(&self) -> Option<String> {
        self.node.as_ref().map(|(name, _)| name.clone())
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
        if let Some((_, node)) = &self.node {
            node.close().await;
        }
        self.options.database.close().await;
    }
}
