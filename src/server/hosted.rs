//! The shares that a server runs, and lending their replicas to proxies.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use control_server::{
    AgentRole, AgentTerms, Council, Engine, Lender, Member, Mode, Placement, Settings, Share, SystemClock,
};
use dashboard::HostedShare;
use protocol::link::Place;
use protocol::{Fault, FaultKind, ReplicaId, ShareId, SiteId};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::task::AbortHandle;

use super::Server;
use crate::Failure;
use crate::config::{Archive, Config};
use crate::location::Location;
use crate::output::activity::Activity;
use crate::reach::Reach;
use crate::remotes::Remotes;
use crate::service::STOP_GRACE;
use crate::state::{KnownReplica, Manifest, StateFolder, random_bytes};

/// History is kept on this many proxies.
const COPIES: usize = 2;

/// A share's row in the catalogue. One that has been removed keeps its row, and its history, with no active replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    pub name: String,
    pub manifest: Manifest,
    /// It is described by the dashboard, and is not in the catalogue.
    #[serde(default)]
    pub is_teams: bool,
    /// It runs even with no replica of its own, for its agents.
    #[serde(default)]
    pub is_open: bool,
}

impl Description {
    pub fn is_running(&self) -> bool {
        self.is_open || self.manifest.active().next().is_some()
    }
}

struct Hosted {
    description: Description,
    remotes: Remotes,
    archive: Option<Archive>,
    /// Each replica's site, by its name.
    sites: BTreeMap<ReplicaId, String>,
    engine: Arc<Engine>,
    driver: AbortHandle,
    is_stopping: AtomicBool,
}

pub(super) struct Shares {
    folder: StateFolder,
    council: Option<Council>,
    hosted: Mutex<BTreeMap<ShareId, Arc<Hosted>>>,
    failure: watch::Sender<Option<Failure>>,
}

fn misconfigured(cause: String) -> Fault {
    Fault::new(FaultKind::Misconfigured, cause)
}

impl Shares {
    pub fn new(folder: StateFolder, council: Option<Council>) -> Self {
        Self { folder, council, hosted: Mutex::default(), failure: watch::Sender::new(None) }
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<ShareId, Arc<Hosted>>> {
        self.hosted.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn ids(&self) -> Vec<ShareId> {
        self.lock().keys().copied().collect()
    }

    pub fn running(&self) -> Vec<Description> {
        let mut running: Vec<Description> = self.lock().values().map(|hosted| hosted.description.clone()).collect();
        running.sort_by(|a, b| a.name.cmp(&b.name));
        running
    }

    /// `None` also while it is stopping.
    pub fn described(&self, id: ShareId) -> Option<HostedShare> {
        let hosted = self.lock().get(&id).filter(|hosted| !hosted.is_stopping.load(Ordering::Relaxed))?.clone();
        let Hosted { description, remotes, sites, engine, .. } = &*hosted;
        let replicas = description.manifest.active().map(|one| one.described(sites[&one.id()].clone(), remotes));
        Some(HostedShare { id, name: description.name.clone(), engine: engine.clone(), replicas: replicas.collect() })
    }

    pub fn engine(&self, share: ShareId) -> Option<Arc<Engine>> {
        self.lock().get(&share).map(|hosted| hosted.engine.clone())
    }

    pub fn site_names(&self) -> BTreeMap<SiteId, String> {
        self.lock()
            .values()
            .flat_map(|hosted| hosted.sites.values())
            .map(|name| (SiteId::named(name), name.clone()))
            .collect()
    }

    /// Returns when a share's state could not be stored.
    pub async fn failed(&self) -> Failure {
        let mut watched = self.failure.subscribe();
        watched.wait_for(Option::is_some).await.ok().and_then(|failure| failure.clone()).unwrap_or_default()
    }

    fn find(&self, share: ShareId, id: ReplicaId) -> Result<(Arc<Hosted>, Location), Fault> {
        let hosted = self.lock().get(&share).cloned();
        let location =
            |hosted: &Hosted| Some(hosted.description.manifest.active().find(|r| r.id() == id)?.location.clone());
        hosted
            .and_then(|hosted| location(&hosted).map(|location| (hosted, location)))
            .ok_or_else(|| Fault::other("the replica has been removed"))
    }
}

#[async_trait]
impl Lender for Shares {
    async fn command(
        &self,
        engine: &Arc<Engine>,
        agent: &AgentTerms,
        role: AgentRole,
        request: &[u8],
    ) -> Result<Vec<u8>, Fault> {
        super::agents::command(engine, agent, role, request).await.map_err(Fault::other)
    }

    async fn access(&self, share: ShareId, replica: ReplicaId) -> Result<(SiteId, Place), Fault> {
        let (hosted, location) = self.find(share, replica)?;
        let place = location.reach(&hosted.remotes).map_err(misconfigured)?.lend().await?;
        Ok((SiteId::named(&hosted.sites[&replica]), place))
    }

    async fn token(&self, share: ShareId, replica: ReplicaId, refused: Option<String>) -> Result<String, Fault> {
        let (hosted, location) = self.find(share, replica)?;
        match location.reach(&hosted.remotes).map_err(misconfigured)? {
            Reach::Cloud(account, _) => account.lend_token(refused.as_deref()).await,
            _ => Err(Fault::other("the replica is not in a cloud")),
        }
    }

    async fn archive(&self, share: ShareId) -> Result<Option<Vec<u8>>, Fault> {
        let hosted = self.lock().get(&share).cloned().ok_or_else(|| Fault::other("the share has stopped"))?;
        match &hosted.archive {
            Some(archive) => archive.of_share(share).map_err(Fault::other)?.lend().await?.to_bytes().map(Some),
            None => Ok(None),
        }
    }

    async fn client_behind(&self, address: std::net::SocketAddr) -> Option<std::net::SocketAddr> {
        self.council.as_ref()?.client_behind(address).await
    }
}

impl Server {
    pub(super) async fn descriptions(&self) -> Result<Vec<Description>, Failure> {
        let rows = self.hub.catalogue().await.map_err(|error| self.options.folder.failure(error))?;
        Ok(rows.into_iter().map(|(_, description)| description).collect())
    }

    /// The settings file is read again, so that a remote can be added without a restart.
    pub(super) fn config(&self) -> Result<Config, Failure> {
        Config::load(self.options.config.as_deref())
    }

    /// A replica whose settings are wrong still joins. Its status then says what is wrong.
    fn member(&self, replica: &KnownReplica, config: &Config) -> (Member, String) {
        let reach = replica.location.reach(&config.remotes);
        let preferred = config.preferred_proxy(&replica.location.kind(&config.remotes));
        let usual = replica.at.clone().filter(|_| self.options.advertise.is_some());
        let machine = match &replica.location {
            Location::Folder(_) => Some(usual.clone().or(self.own_proxy()).unwrap_or("the server's own".into())),
            Location::FolderAt { proxy, .. } => Some(proxy.clone()),
            Location::S3 { .. } | Location::Remote { .. } => None,
        };
        let of_cloud = || reach.as_ref().ok().and_then(|reach| reach.site()).unwrap_or(replica.location.to_string());
        let site = machine.as_ref().map_or_else(of_cloud, |name| format!("the disks of {name}"));
        let anywhere = Placement::Anywhere { guests_write: reach.is_ok_and(|reach| reach.is_bucket()), preferred };
        let at_server = usual.map(|usual| Placement::AtServer { usual, stand_in: self.own_proxy() });
        (replica.member(SiteId::named(&site), at_server.or(machine.map(Placement::At)).unwrap_or(anywhere)), site)
    }

    /// The shares that are run from the command line count as one team, with an empty name.
    pub(super) async fn host(
        &self,
        description: Description,
        team: &str,
        config: Config,
    ) -> Result<Arc<Engine>, Failure> {
        let (folder, id, remotes) = (&self.options.folder, description.manifest.share(), config.remotes.clone());
        let (members, sites): (Vec<Member>, Vec<String>) =
            description.manifest.active().map(|replica| self.member(replica, &config)).unzip();
        let (sites, archive) = (members.iter().map(|member| member.id).zip(sites).collect(), config.archive.clone());
        let settings = config.applied_to(Settings { copies: COPIES, ..Settings::new(Mode::Watch) });
        let mut store = self.options.database.store(id).await.map_err(|error| folder.failure(error))?;
        let share = Share::load(&mut *store, id, members, settings, random_bytes()?).await;
        let share = share.map_err(|error| folder.failure(format!("share {}: {error}", description.name)))?;

        let activity = self.options.style.map(|style| Activity::new(style).of_share(description.name.clone()));
        let (clock, observer) = (Arc::new(SystemClock::default()), self.observer.clone());
        let on_event = Box::new(move |event| {
            observer.record(id, &event);
            if let Some(activity) = &activity {
                activity.record(event);
            }
        });
        let engine = Arc::new(Engine::new(share, store, self.hub.clone(), self.hub.map(), clock, on_event));
        self.hub.attach(id, team, engine.clone());
        // Held until the share is listed, since its first order leads straight to a proxy's call for access.
        let mut hosted = self.shares.lock();
        let driven = engine.clone();
        let driver = tokio::spawn(async move {
            driven.resume_documents().await;
            driven.run().await
        });
        hosted.insert(
            id,
            Arc::new(Hosted {
                description,
                remotes,
                archive,
                sites,
                engine: engine.clone(),
                driver: driver.abort_handle(),
                is_stopping: false.into(),
            }),
        );
        let shares = self.shares.clone();
        tokio::spawn(async move {
            match driver.await {
                Ok(error) => drop(shares.failure.send_replace(Some(shares.folder.failure(error)))),
                Err(error) if error.is_panic() => {
                    drop(shares.failure.send_replace(Some(format!("internal error: {error}"))))
                }
                Err(_) => {}
            }
        });
        Ok(engine)
    }

    /// What takes longer than the grace is abandoned, which loses nothing.
    pub(super) async fn unhost(&self, share: ShareId) {
        let Some(hosted) = self.shares.lock().get(&share).cloned() else { return };
        hosted.is_stopping.store(true, Ordering::Relaxed);
        if hosted.engine.stop().await.is_ok() {
            let _ = tokio::time::timeout(STOP_GRACE, hosted.engine.settled()).await;
        }
        hosted.driver.abort();
        hosted.engine.close().await;
        self.hub.detach(share);
        self.shares.lock().remove(&share);
    }
}
