//! The server as its dashboard sees it, and starting that.

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use control_server::{AgentRole, FleetStatus, Hub};
use dashboard::{Address, Host, HostedReplica, HostedShare, Portal, SharePlan, TEAM_ROWS};
use protocol::{ReplicaId, ShareId};

use super::Server;
use super::hosted::Description;
use crate::Failure;
use crate::location::Location;
use crate::remotes::{MemberRemote, Remotes};
use crate::state::{KEY_FILE, KnownReplica, Manifest, StateFolder, random_bytes};

const KEY_BYTES_MIN: usize = 32;

/// The state folder's own key is made at the first start.
pub(super) fn read_key(folder: &StateFolder, given: Option<&Path>) -> Result<Vec<u8>, Failure> {
    let own = folder.0.join(KEY_FILE);
    if given.is_none() && !own.exists() {
        folder.write(KEY_FILE, format!("{}\n", hex::encode(random_bytes::<32>()?)).as_bytes())?;
    }
    let file = given.unwrap_or(&own);
    match crate::config::read_settings_file(file)?.trim() {
        key if key.len() >= KEY_BYTES_MIN => Ok(key.into()),
        _ => Err(format!("{}: a key is at least {KEY_BYTES_MIN} random characters", file.display())),
    }
}

impl Server {
    fn described(&self, id: ShareId) -> Option<HostedShare> {
        let mut hosted = self.shares.described(id)?;
        let agents = self.hub.agents(id).into_iter().filter(|agent| agent.role == AgentRole::Replica);
        hosted.replicas.extend(agents.filter_map(|agent| {
            let (id, name) = (ReplicaId(hex::FromHex::from_hex(&agent.id).ok()?), agent.name.clone());
            let (location, cloud, site) = ("an agent".into(), "agent".into(), "members' computers".into());
            Some(HostedReplica { id, name, location, cloud, site, agent: Some(agent) })
        }));
        Some(hosted)
    }

    pub async fn open_portal(self: &Arc<Self>, address: Address) -> Result<Arc<Portal>, Failure> {
        let folder = &self.options.folder;
        let options = dashboard::Options { address, key: read_key(folder, self.options.key_file.as_deref())? };
        let store = self.options.database.store(TEAM_ROWS).await.map_err(|error| folder.failure(error))?;
        let portal = Portal::open(options, store, self.clone(), self.observer.clone()).await;
        let portal = portal.map_err(|cause| folder.failure(cause))?;
        Ok(self.portal.get_or_init(|| portal).clone())
    }
}

#[async_trait]
impl Host for Server {
    async fn shares(&self) -> Vec<HostedShare> {
        let _settled = self.rearranging.lock().await;
        self.shares.ids().into_iter().filter_map(|id| self.described(id)).collect()
    }

    async fn share(&self, id: ShareId) -> Option<HostedShare> {
        if let Some(running) = self.described(id) {
            return Some(running);
        }
        let _settled = self.rearranging.lock().await;
        self.described(id)
    }

    async fn arrange(&self, plan: SharePlan) -> Result<(), Failure> {
        let _one_at_a_time = self.rearranging.lock().await;
        let (mut manifest, mut remotes) = (Manifest::of_share(plan.id), Remotes::default());
        for planned in plan.replicas {
            let location = Location::Remote { remote: planned.name.clone(), path: planned.folder };
            let mut replica = KnownReplica::new(planned.id, planned.name.clone(), location);
            (replica.receives_only, replica.allow_unsafe) = (planned.receives_only, planned.allow_unsafe);
            replica.person = Some(planned.person);
            manifest.replicas.push(replica);
            remotes.members.insert(planned.name, MemberRemote { kind: planned.cloud, storage: planned.storage });
        }
        let _restart = self.hub.begin_restart().await;
        // Whoever has left is shut out first, even if the settings file has been broken meanwhile.
        self.unhost(plan.id).await;
        let config =
            self.config().inspect_err(|mistake| tracing::warn!("{mistake}; the settings from the start are used"));
        let config = config.unwrap_or_else(|_| self.first_config.clone());
        let description = Description { name: plan.name, manifest, is_teams: true, is_open: true };
        let engine = self.host(description, &plan.team, config.with_remotes(remotes)).await?;
        engine.forget_absent().await.map_err(|error| error.to_string())
    }

    async fn end(&self, share: ShareId) {
        let _one_at_a_time = self.rearranging.lock().await;
        self.unhost(share).await;
    }

    fn fleet(&self) -> FleetStatus {
        let names = self.shares.site_names();
        self.hub.status(|site| names.get(&site).cloned())
    }

    fn hub(&self) -> Option<Arc<Hub>> {
        Some(self.hub.clone())
    }
}
