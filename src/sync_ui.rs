//! The dashboard of `sync --ui`: one share, one user, and nothing stored.

use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use control_server::{FleetStatus, Hub, MemoryStore};
use dashboard::{Host, HostedReplica, HostedShare, Listener, Observer, Options, Portal, SharePlan};
use protocol::{ShareId, SiteId};
use tokio::sync::watch;
use topology::Map;

use crate::remotes::Remotes;
use crate::service::Service;
use crate::state::{Manifest, random_bytes};
use crate::{Failure, output};

struct OneShare {
    share: HostedShare,
    map: watch::Receiver<Arc<Map>>,
}

#[async_trait]
impl Host for OneShare {
    async fn shares(&self) -> Vec<HostedShare> {
        vec![self.share.clone()]
    }

    async fn share(&self, id: ShareId) -> Option<HostedShare> {
        (id == self.share.id).then(|| self.share.clone())
    }

    async fn arrange(&self, _: SharePlan) -> Result<(), Failure> {
        Err("a sync has only the replicas that it was started with".into())
    }

    async fn end(&self, _: ShareId) {}

    fn fleet(&self) -> FleetStatus {
        let sites = || self.share.replicas.iter().map(|replica| &replica.site);
        FleetStatus::of_map(&self.map.borrow(), |id| sites().find(|site| SiteId::named(site) == id).cloned())
    }

    fn hub(&self) -> Option<Arc<Hub>> {
        None
    }
}

pub struct SyncUi {
    listener: Listener,
    replicas: Vec<HostedReplica>,
    pub observer: Arc<Observer>,
}

impl SyncUi {
    pub async fn bind(address: SocketAddr, manifest: &Manifest, remotes: &Remotes) -> Result<Self, Failure> {
        if !address.ip().is_loopback() {
            return Err(format!(
                "--ui-listen {address} is not loopback; to reach it from elsewhere, use a tunnel or a server"
            ));
        }
        let replicas = manifest.active().map(|replica| replica.described(replica.location.local_site_name(), remotes));
        Ok(Self {
            listener: Listener::bind(address, None).await?,
            replicas: replicas.collect(),
            observer: Arc::default(),
        })
    }

    /// Returns the link that opens it. Other users of this machine do not have that.
    pub async fn start(self, service: &Service, share: ShareId) -> Result<String, Failure> {
        let name = self.replicas.iter().map(|replica| replica.name.as_str()).collect::<Vec<_>>().join(", ");
        let share = HostedShare { id: share, name, engine: service.engine.clone(), replicas: self.replicas };
        let options = Options { address: self.listener.address(None, false)?, key: random_bytes::<32>()?.into() };
        let host = Arc::new(OneShare { share, map: service.map.clone() });
        let portal = Portal::open(options, Box::new(MemoryStore::default()), host, self.observer).await?;
        portal.appoint("You").await?;
        let link = portal.administrator_link(true).await?;
        tokio::spawn(async move { output::warn(&portal.run(self.listener).await) });
        Ok(link)
    }
}
