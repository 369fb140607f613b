//! The dashboard as a whole: what its parts share, starting it, and its upkeep.

use std::sync::Arc;
use std::time::Duration;

use control_server::{Hub, Store};
use protocol::ShareId;
use tokio::sync::{Mutex, Notify, Semaphore};

use crate::accounts::Connections;
use crate::alerts::Deliveries;
use crate::host::{Host, HostedShare};
use crate::http::{Address, Limits, Listener};
use crate::notices::Heard;
use crate::refusal::{Answer, Refusal};
use crate::secrets::{Id, Vault, id_bytes};
use crate::sign_in::Pending;
use crate::statistics::{Observer, SAMPLE_INTERVAL};
use crate::teams::Registry;

/// The share id under which the dashboard's rows are stored.
pub const TEAM_ROWS: ShareId = ShareId([0xFF; 16]);
const UPKEEP_INTERVAL: Duration = Duration::from_mins(1);
/// Each holds up to two versions of a file in memory.
const READINGS_AT_ONCE: usize = 4;

pub struct Options {
    pub address: Address,
    /// Members' tokens and the apps' secrets are encrypted with it.
    pub key: Vec<u8>,
}

pub struct Portal {
    pub(crate) address: Address,
    pub(crate) host: Arc<dyn Host>,
    pub(crate) observer: Arc<Observer>,
    pub(crate) registry: Arc<Registry>,
    pub(crate) vault: Arc<Vault>,
    pub(crate) connections: Connections,
    pub(crate) pending: Pending,
    pub(crate) heard: Heard,
    pub(crate) deliveries: Deliveries,
    pub(crate) limits: Limits,
    pub(crate) readings: Semaphore,
    /// Plans reach the host in the order in which they were made.
    pub(crate) arranging: Mutex<()>,
    /// Brings the upkeep forward.
    pub(crate) stirred: Notify,
}

impl Portal {
    /// Starts every team's shares.
    pub async fn open(
        options: Options,
        store: Box<dyn Store>,
        host: Arc<dyn Host>,
        observer: Arc<Observer>,
    ) -> Result<Arc<Self>, String> {
        let (registry, vault) = (Registry::open(store).await.map_err(|e| e.to_string())?, Vault::new(&options.key));
        let (known, key_tag) = (registry.read().setup().key_tag, vault.tag(&["key"]));
        let has_secrets = {
            let directory = registry.read();
            let setup = directory.setup();
            !setup.apps.is_empty() || setup.webhook.is_some() || !directory.accounts.is_empty()
        };
        if known != key_tag && has_secrets {
            return Err("its secrets were encrypted with another key; give that one with --key-file".into());
        }
        let keyed = registry.change(|directory| {
            directory.change_setup(|setup| setup.key_tag = key_tag);
            Ok(())
        });
        keyed.await.map_err(|refusal| refusal.message)?;
        let portal = Arc::new(Self {
            address: options.address,
            host,
            observer,
            registry: registry.into(),
            vault: vault.into(),
            connections: Connections::default(),
            pending: Pending::default(),
            heard: Heard::default(),
            deliveries: Deliveries::default(),
            limits: Limits::default(),
            readings: Semaphore::new(READINGS_AT_ONCE),
            arranging: Mutex::new(()),
            stirred: Notify::new(),
        });
        let shares: Vec<Id> = portal.registry.read().shares.keys().cloned().collect();
        portal.arrange(shares).await.map_err(|refusal| refusal.message)?;
        Ok(portal)
    }

    /// Serves requests. It ends only if the state cannot be stored, or the listener fails.
    pub async fn run(self: Arc<Self>, listener: Listener) -> String {
        let (sampling, tending) = (self.clone(), self.clone());
        // As tasks, for a commit of the teams' rows must not be abandoned halfway when this future is dropped.
        tokio::spawn(async move {
            loop {
                sampling.sample();
                tokio::time::sleep(SAMPLE_INTERVAL).await;
            }
        });
        tokio::spawn(async move {
            loop {
                tending.tend().await;
                let _ = tokio::time::timeout(UPKEEP_INTERVAL, tending.stirred.notified()).await;
            }
        });
        tokio::select! {
            failure = self.registry.failed() => failure,
            failure = listener.serve(crate::http::router(self.clone())) => failure,
            () = self.send_alerts() => "the alerts have stopped".into(),
        }
    }

    async fn tend(&self) {
        self.limits.forget_old();
        let expired = self.registry.change(|directory| {
            directory.drop_expired();
            Ok(())
        });
        // A failure to store ends the server by another way.
        let _ = expired.await;
        self.release_idle().await;
        self.tend_subscriptions().await;
        self.read_quotas().await;
    }

    pub fn has_administrator(&self) -> bool {
        self.registry.read().administrator().is_some()
    }

    /// A link that signs the administrator in, or makes one. Only a demo's or a single user's is reusable.
    pub async fn administrator_link(&self, is_reusable: bool) -> Result<String, String> {
        let secret = self.registry.change(|directory| Ok(directory.issue_link(is_reusable))).await;
        Ok(format!("{}/enter/{}", self.address.origin, secret.map_err(|refusal| refusal.message)?))
    }

    /// Makes the administrator without a link.
    pub async fn appoint(&self, name: &str) -> Result<(), String> {
        let made = self.registry.change(|directory| directory.make_administrator(name)).await;
        made.map(drop).map_err(|refusal| refusal.message)
    }

    pub async fn administrator_token(&self) -> Result<String, String> {
        if !self.has_administrator() {
            self.appoint("Administrator").await?;
        }
        let issued = self.registry.change(|directory| {
            let person = directory.administrator().cloned().unwrap_or_default();
            directory.issue_token(&person, "From the command line", None)
        });
        issued.await.map_err(|refusal| refusal.message)
    }

    pub(crate) fn hub(&self) -> Answer<Arc<Hub>> {
        self.host.hub().ok_or_else(|| Refusal::clash("teams and separate proxies need a server, and this is one sync"))
    }

    pub(crate) fn is_single_user(&self) -> bool {
        self.host.hub().is_none()
    }

    pub(crate) async fn hosted(&self, share: &str) -> Option<HostedShare> {
        self.host.share(ShareId(id_bytes(share)?)).await
    }

    pub(crate) async fn note(&self, actor: &str, team: Option<&str>, action: &str, subject: &str) -> Answer<()> {
        let noted = self.registry.change(|directory| {
            directory.note(actor, team, action, subject);
            Ok(())
        });
        noted.await
    }
}
