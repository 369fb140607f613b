//! The driver of a [`Fleet`]: it stores what that decides, and carries orders and reports between shares and proxies.

mod agents;
mod sessions;
mod turns;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use protocol::link::{Authority, Endpoint, Identity, JoinToken, Place, Refusal};
use protocol::message::{Order, Report, Work};
use protocol::{Fault, ProxyId, ReplicaId, ShareId, SiteId, Timestamp};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, watch};
use topology::Map;

use crate::engine::{Clock, CommandError, Engine, Proxies};
use crate::fleet::{AgentRole, AgentTerms, Fleet, FleetEvent, FleetSettings, FleetStatus};
use crate::store::{Store, StoreError, Table, Write, read_rows};
use sessions::Session;

/// The share id under which the server's own rows are stored.
pub const SERVER_ROWS: ShareId = ShareId([0; 16]);
const TICKS_PER_PATIENCE: u32 = 10;

/// Holds the replicas' credentials, and lends them to proxies. It also knows the commands' form.
#[async_trait]
pub trait Lender: Send + Sync {
    async fn access(&self, share: ShareId, replica: ReplicaId) -> Result<(SiteId, Place), Fault>;
    /// The bucket for the share's history, if it has one.
    async fn archive(&self, share: ShareId) -> Result<Option<Vec<u8>>, Fault>;
    /// Whose packets come from this address, if another server passes them on.
    async fn client_behind(&self, address: SocketAddr) -> Option<SocketAddr>;
    async fn token(&self, share: ShareId, replica: ReplicaId, refused: Option<String>) -> Result<String, Fault>;
    /// Carries out a command, as far as the agent's member may.
    async fn command(
        &self,
        engine: &Arc<Engine>,
        agent: &AgentTerms,
        role: AgentRole,
        request: &[u8],
    ) -> Result<Vec<u8>, Fault>;
}

struct State {
    fleet: Fleet,
    sessions: BTreeMap<ProxyId, Session>,
    engines: BTreeMap<ShareId, Arc<Engine>>,
    teams: BTreeMap<ShareId, Arc<str>>,
}

pub struct Hub {
    endpoint: Endpoint,
    authority: Authority,
    state: Mutex<State>,
    /// After a failed commit, memory is ahead of the store, and nothing more may be done.
    store: tokio::sync::Mutex<Result<Box<dyn Store>, StoreError>>,
    /// Held for reading while a share is between two runs, and cannot say which proxies it needs.
    restarts: tokio::sync::RwLock<()>,
    map: watch::Sender<Arc<Map>>,
    lender: Arc<dyn Lender>,
    clock: Arc<dyn Clock>,
    on_event: Box<dyn Fn(FleetEvent) + Send + Sync>,
}

fn random<const N: usize>() -> Result<[u8; N], Fault> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| Fault::other(format!("the system gives no random numbers: {error}")))?;
    Ok(bytes)
}

impl From<Fault> for CommandError {
    fn from(fault: Fault) -> Self {
        Self::Refused(fault.message)
    }
}

impl Hub {
    /// The first start makes the certificate authority.
    pub async fn open(
        mut store: Box<dyn Store>,
        listen: SocketAddr,
        settings: FleetSettings,
        lender: Arc<dyn Lender>,
        clock: Arc<dyn Clock>,
        on_event: Box<dyn Fn(FleetEvent) + Send + Sync>,
    ) -> Result<Arc<Self>, CommandError> {
        let authority = match read_rows::<(), Authority>(&mut *store, Table::Authority).await?.pop() {
            Some(((), authority)) => authority,
            None => {
                let authority = Authority::generate()?;
                store.commit(vec![Write::new(Table::Authority, &(), Some(&authority))]).await?;
                authority
            }
        };
        let endpoint = Endpoint::for_server(listen, authority.issue_to_server()?, settings.patience)?;
        let fleet = Fleet::load(&mut *store, settings).await?;
        Ok(Arc::new(Self {
            map: watch::Sender::new(Arc::new(fleet.map().clone())),
            state: Mutex::new(State {
                fleet,
                sessions: BTreeMap::new(),
                engines: BTreeMap::new(),
                teams: BTreeMap::new(),
            }),
            store: tokio::sync::Mutex::new(Ok(store)),
            restarts: Default::default(),
            endpoint,
            authority,
            lender,
            clock,
            on_event,
        }))
    }

    pub fn address(&self) -> Result<SocketAddr, Fault> {
        self.endpoint.address()
    }

    pub fn map(&self) -> watch::Receiver<Arc<Map>> {
        self.map.subscribe()
    }

    /// Serves proxies. It ends only if the state cannot be stored.
    pub async fn run(self: &Arc<Self>) -> StoreError {
        let accept = async {
            while let Some(incoming) = self.endpoint.accept().await {
                tokio::spawn(self.clone().serve(incoming));
            }
            std::future::pending().await
        };
        let tick = async {
            loop {
                let pause = self.state.lock().fleet.settings.patience / TICKS_PER_PATIENCE;
                tokio::time::sleep(pause).await;
                if let Err(error) = self.transact(Fleet::tick).await {
                    return error;
                }
            }
        };
        tokio::select! {
            error = tick => error,
            error = accept => error,
            error = self.let_leavers_go() => error,
        }
    }

    /// Apart from the ticks, for a share that is busy must not delay them.
    async fn let_leavers_go(&self) -> StoreError {
        loop {
            tokio::time::sleep(Duration::from_millis(500)).await;
            let (leaving, engines) = {
                let Ok(_no_restart) = self.restarts.try_write() else { continue };
                let state = self.state.lock();
                (state.fleet.leaving(), Vec::from_iter(state.engines.values().cloned()))
            };
            for proxy in leaving {
                let needs = futures::future::join_all(engines.iter().map(|engine| engine.needs(proxy))).await;
                let let_go = |fleet: &mut Fleet, _| fleet.leaving().contains(&proxy).then(|| fleet.let_go(proxy));
                if !needs.contains(&true)
                    && let Err(error) = self.transact(let_go).await
                {
                    return error;
                }
            }
        }
    }

    /// Tells the proxies, which then need not wait to find out.
    pub async fn close(&self) {
        self.endpoint.close().await;
        *self.store.lock().await = Err(StoreError::Failed("the server has stopped".into()));
    }

    async fn commit(&self, writes: impl FnOnce() -> Vec<Write>) -> Result<(), StoreError> {
        let mut slot = self.store.lock().await;
        let (store, writes) = (slot.as_mut().map_err(|error| error.clone())?, writes());
        let committed = if writes.is_empty() { Ok(()) } else { store.commit(writes).await };
        committed.inspect_err(|error| *slot = Err(error.clone()))
    }

    /// Returns once what `change` did is stored, and proxies and shares have been told.
    async fn transact<T>(&self, change: impl FnOnce(&mut Fleet, Timestamp) -> T) -> Result<T, StoreError> {
        let result = change(&mut self.state.lock().fleet, self.clock.now());
        self.commit(|| self.state.lock().fleet.take_writes()).await?;
        self.publish();
        let events = self.state.lock().fleet.take_events();
        events.into_iter().for_each(&self.on_event);
        Ok(result)
    }

    /// Directories go out before the map, so a proxy knows its neighbours before an order names them.
    fn publish(&self) {
        let State { fleet, sessions, .. } = &mut *self.state.lock();
        for (id, ended) in sessions.extract_if(.., |id, session| fleet.map().session(*id) != Some(session.id)) {
            ended.end(match fleet.map().proxies.contains_key(&id) || fleet.agent(id).is_some() {
                true => Refusal::Passing("the server has ended the session".into()),
                false => Refusal::Lasting("it has been revoked".into()),
            });
        }
        for (id, session) in sessions {
            session.update_directory(fleet.directory(*id));
            session.release_orders(self.clock.now());
        }
        self.map.send_replace(Arc::new(fleet.map().clone()));
    }

    async fn command<T>(
        &self,
        change: impl FnOnce(&mut Fleet, Timestamp) -> Result<T, String>,
    ) -> Result<T, CommandError> {
        self.transact(change).await?.map_err(CommandError::Refused)
    }

    /// For the proxy within a server's process. Gives its name, which with no `name` is chosen.
    pub async fn own_proxy(&self, id: ProxyId, name: Option<&str>) -> Result<(String, Identity), CommandError> {
        Ok((self.command(|fleet, _| fleet.own_proxy(id, name)).await?, self.authority.issue(id)?))
    }

    /// The token, and the name that its proxy will have.
    pub async fn invite(
        &self,
        name: Option<String>,
        is_standby: bool,
        valid_for: Duration,
    ) -> Result<(JoinToken, String), CommandError> {
        let token = JoinToken { authority: self.authority.fingerprint(), secret: random()? };
        Ok((token, self.command(|fleet, now| fleet.invite(token.secret, name, is_standby, now + valid_for)).await?))
    }

    pub async fn drain(&self, name: &str) -> Result<(), CommandError> {
        self.command(|fleet, _| fleet.drain(name)).await
    }

    pub async fn undrain(&self, name: &str) -> Result<(), CommandError> {
        self.command(|fleet, _| fleet.undrain(name)).await
    }

    pub async fn revoke(&self, name: &str) -> Result<(), CommandError> {
        self.command(|fleet, _| fleet.revoke(name)).await
    }

    pub fn check_name(&self, name: &str) -> Result<(), String> {
        self.state.lock().fleet.named(name).map(drop)
    }

    pub fn status(&self, site_name: impl Fn(SiteId) -> Option<String>) -> FleetStatus {
        self.state.lock().fleet.status(site_name)
    }

    /// The description of each share, in the caller's own form.
    pub async fn catalogue<T: DeserializeOwned>(&self) -> Result<Vec<(ShareId, T)>, StoreError> {
        read_rows(&mut **self.store.lock().await.as_mut().map_err(|error| error.clone())?, Table::Catalogue).await
    }

    pub async fn describe<T: Serialize>(&self, share: ShareId, description: &T) -> Result<(), StoreError> {
        let write = Write::new(Table::Catalogue, &share, Some(description));
        self.commit(|| vec![write]).await
    }

    /// A proxy is not let go while a share that is attached needs it.
    pub fn attach(&self, share: ShareId, team: &str, engine: Arc<Engine>) {
        let mut state = self.state.lock();
        state.engines.insert(share, engine);
        state.teams.insert(share, team.into());
    }

    /// No proxy is let go while this is held.
    pub async fn begin_restart(&self) -> impl Sized + use<'_> {
        self.restarts.read().await
    }

    /// Halts the share's work on every proxy, and refuses its reports from now on.
    pub fn detach(&self, share: ShareId) {
        let mut state = self.state.lock();
        state.engines.remove(&share);
        state.teams.remove(&share);
        state.sessions.values_mut().for_each(|session| session.end_share(share));
    }
}

impl Proxies for Hub {
    /// An order for a session that has ended is dropped. The share fails it when it sees the new map.
    fn send(&self, mut order: Order, reports: mpsc::Sender<Report>) {
        let State { sessions, teams, .. } = &mut *self.state.lock();
        order.issue_tickets(|proxy| sessions.get(&proxy).map(|session| session.key));
        // Whoever served it before is shut out at once, whether or not it has heard so.
        if let Work::Open { replica, .. } = order.work {
            sessions.values_mut().for_each(|session| drop(session.serves.remove(&(order.share, replica))));
        }
        if let Some(session) = sessions.get_mut(&order.proxy).filter(|session| session.id == order.session) {
            if let Work::Open { replica, .. } = order.work {
                session.serves.insert((order.share, replica), reports.clone());
            }
            session.tasks.insert((order.share, order.task), reports);
            let team = teams.get(&order.share).cloned().unwrap_or_default();
            session.turns.offer(team, order);
            session.release_orders(self.clock.now());
        }
    }
}
