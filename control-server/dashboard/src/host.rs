//! What the dashboard needs of the process that runs the shares.

use std::sync::Arc;

use async_trait::async_trait;
use cloud_adapters::cloud::Account;
use cloud_adapters::s3::S3Settings;
use control_server::{AgentStatus, Engine, FleetStatus, Hub};
use protocol::{RelPath, ReplicaId, ShareId};

#[derive(Clone)]
pub struct HostedShare {
    pub id: ShareId,
    pub name: String,
    pub engine: Arc<Engine>,
    pub replicas: Vec<HostedReplica>,
}

#[derive(Clone)]
pub struct HostedReplica {
    pub id: ReplicaId,
    pub name: String,
    pub location: String,
    /// A cloud's kind, `s3`, `disk` or `agent`.
    pub cloud: String,
    /// As [`FleetStatus`] names it.
    pub site: String,
    pub agent: Option<AgentStatus>,
}

/// The means of reaching one member's account.
#[derive(Clone)]
pub enum Storage {
    Cloud(Arc<Account>),
    Bucket(String, Box<S3Settings>),
}

/// A team's share as it is to run.
pub struct SharePlan {
    pub id: ShareId,
    pub team: String,
    pub name: String,
    pub replicas: Vec<PlannedReplica>,
}

pub struct PlannedReplica {
    pub id: ReplicaId,
    pub name: String,
    pub person: String,
    pub cloud: String,
    /// A replica that cannot be reached still takes part, and its status says why.
    pub storage: Result<Storage, String>,
    pub folder: RelPath,
    pub receives_only: bool,
    pub allow_unsafe: bool,
}

#[async_trait]
pub trait Host: Send + Sync {
    /// Waits for any change of a share's replicas to end.
    async fn shares(&self) -> Vec<HostedShare>;

    /// Waits only for a change of this one.
    async fn share(&self, id: ShareId) -> Option<HostedShare>;

    /// Starts the share, or starts it again. On return, nothing more is ordered for a replica that the plan lacks.
    async fn arrange(&self, plan: SharePlan) -> Result<(), String>;

    async fn end(&self, share: ShareId);

    fn fleet(&self) -> FleetStatus;

    /// `None` under `sync`, which has neither teams nor separate proxies.
    fn hub(&self) -> Option<Arc<Hub>>;
}
