//! From a member's stored account to a connection with their cloud. Tokens are refreshed here and nowhere else.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use cloud_adapters::Adapter;
use cloud_adapters::cloud::{
    Account, CLOUDS, Notes, Profile, Quota, RECONNECT, RemoteSettings, TokenKeeper, profile_named,
};
use cloud_adapters::s3::{S3Bucket, S3Location, S3Settings};
use futures::StreamExt;
use parking_lot::Mutex;
use protocol::{Fault, RelPath, Timestamp};
use reqwest::Url;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::host::Storage;
use crate::portal::Portal;
use crate::refusal::{Answer, Refusal};
use crate::secrets::{Id, Vault};
use crate::teams::{App, Registry};

pub const S3: &str = "s3";
const IDLE_ACCESS_MAX: Duration = Duration::from_hours(1);
const QUOTA_LIFE: Duration = Duration::from_mins(10);
pub const CALLS_AT_ONCE: usize = 8;
/// A person waits for the page meanwhile.
const UNSUBSCRIBE_PATIENCE: Duration = Duration::from_secs(15);

/// It holds a secret, so it has no `Debug`.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct BucketKeys {
    /// Leave it out for AWS.
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub bucket: String,
    pub access_key_id: String,
    pub secret_access_key: String,
}

#[derive(Default)]
pub struct Connections {
    live: Mutex<BTreeMap<Id, Arc<Account>>>,
    /// Access to an account is gained, put to use and given up one step at a time.
    locks: Mutex<BTreeMap<Id, Arc<tokio::sync::Mutex<()>>>>,
    /// Since when we have held access to each account that no replica uses.
    idle: Mutex<BTreeMap<Id, Timestamp>>,
    /// When each is next to be read.
    quotas: Mutex<BTreeMap<Id, (Timestamp, Option<Quota>)>>,
}

struct Keeper {
    account: Id,
    registry: Arc<Registry>,
    vault: Arc<Vault>,
}

#[async_trait]
impl TokenKeeper for Keeper {
    fn load(&self) -> Option<Vec<u8>> {
        self.vault.open(&self.account, self.registry.read().accounts.get(&self.account)?.secret.as_ref()?)
    }

    async fn keep(&self, tokens: Option<Vec<u8>>) -> Result<(), Fault> {
        let secret = tokens.map(|tokens| self.vault.seal(&self.account, &tokens));
        let (registry, id) = (self.registry.clone(), self.account.clone());
        // As a task, so that the commit is never abandoned halfway.
        let kept = tokio::spawn(async move {
            let kept = registry.change(|directory| {
                directory.accounts.get_mut(&id).ok_or_else(|| Refusal::no_such("account"))?.secret = secret;
                Ok(())
            });
            kept.await.map_err(|refusal| refusal.message)
        });
        kept.await.unwrap_or_else(|error| Err(error.to_string())).map_err(Fault::other)
    }
}

/// In the order in which they are offered.
pub fn clouds() -> impl Iterator<Item = &'static Profile> {
    let (regional, worldwide): (Vec<_>, Vec<_>) = CLOUDS.iter().copied().partition(|profile| profile.kind == "baidu");
    worldwide.into_iter().chain(regional)
}

pub fn cloud_title(kind: &str) -> &'static str {
    match profile_named(kind) {
        Some(profile) => profile.title,
        None if kind == S3 => "S3",
        None if kind == "agent" => "Computer",
        None => "Disk",
    }
}

impl Storage {
    fn bucket(bucket: &str, settings: &S3Settings, folder: &RelPath) -> Answer<S3Bucket> {
        let location = S3Location::parse(&format!("s3://{bucket}/{folder}"));
        location.and_then(|location| S3Bucket::new(location, settings.clone())).map_err(Refusal::invalid)
    }

    /// It remembers nothing.
    pub(crate) fn adapter(&self, folder: &RelPath) -> Answer<Arc<dyn Adapter>> {
        Ok(match self {
            Storage::Cloud(account) => account.folder(&format!("/{folder}"), Notes::default()),
            Storage::Bucket(bucket, settings) => Arc::new(Self::bucket(bucket, settings, folder)?),
        })
    }

    pub(crate) async fn folders(&self, folder: &RelPath) -> Answer<Vec<String>> {
        Ok(match self {
            Storage::Cloud(account) => account.folders(&format!("/{folder}")).await?,
            Storage::Bucket(bucket, settings) => Self::bucket(bucket, settings, folder)?.folders().await?,
        })
    }

    /// Where we may work.
    pub(crate) async fn top(&self) -> Answer<RelPath> {
        match self {
            Storage::Cloud(account) => crate::api::parse_path(&account.top_folder().await?),
            Storage::Bucket(..) => Ok(RelPath::ROOT),
        }
    }
}

impl Connections {
    pub async fn lock(&self, account: &Id) -> tokio::sync::OwnedMutexGuard<()> {
        self.idle.lock().remove(account);
        let lock = self.locks.lock().entry(account.clone()).or_default().clone();
        lock.lock_owned().await
    }

    pub fn quota(&self, account: &str) -> Option<Quota> {
        self.quotas.lock().get(account)?.1
    }

    /// They are made again from the stored tokens.
    pub fn forget(&self, accounts: &[Id]) {
        self.live.lock().retain(|id, _| !accounts.contains(id));
    }
}

impl Portal {
    pub(crate) fn app_secret(&self, cloud: &str, app: &App) -> String {
        self.vault.open_text(cloud, &app.client_secret).unwrap_or_default()
    }

    /// With no keeper, its tokens are not stored.
    pub(crate) fn client(&self, cloud: &str, app: &App, keeper: Option<Arc<dyn TokenKeeper>>) -> Answer<Arc<Account>> {
        let profile = profile_named(cloud).ok_or_else(|| Refusal::no_such("cloud"))?;
        let settings = RemoteSettings {
            client_id: Some(app.client_id.clone()),
            client_secret: Some(self.app_secret(cloud, app)).filter(|secret| !secret.is_empty()),
            endpoint: app.endpoint.clone(),
            options: app.options.clone(),
            ..RemoteSettings::default()
        };
        let authority = app.authority.clone().map(String::into_bytes);
        Account::kept(profile.title, profile, settings, authority, keeper).map_err(Refusal::invalid)
    }

    pub(crate) fn app(&self, cloud: &str) -> Answer<App> {
        let app = self.registry.read().setup().apps.remove(cloud);
        app.ok_or_else(|| Refusal::invalid("that cloud is not set up on this server; ask its administrator"))
    }

    /// Whether the administrator lets members name this host although its address is private.
    pub(crate) fn may_be_private(&self, url: &Url) -> bool {
        let host = url.host_str().unwrap_or_default();
        let with_port = format!("{host}:{}", url.port_or_known_default().unwrap_or_default());
        self.registry.read().setup().private_hosts.iter().any(|allowed| allowed == host || *allowed == with_port)
    }

    pub(crate) fn bucket(&self, keys: &BucketKeys) -> Answer<Storage> {
        let endpoint = keys.endpoint.as_deref();
        let may_be_private =
            endpoint.and_then(|text| Url::parse(text).ok()).is_some_and(|url| self.may_be_private(&url));
        let (id, secret) = (&keys.access_key_id, &keys.secret_access_key);
        let settings = S3Settings::of_member(endpoint, keys.region.as_deref(), id, secret, may_be_private);
        Ok(Storage::Bucket(keys.bucket.clone(), settings.map_err(Refusal::invalid)?.into()))
    }

    /// Sends nothing.
    pub(crate) fn storage(&self, id: &Id) -> Answer<Storage> {
        let account = self.registry.read().accounts.get(id).cloned().ok_or_else(|| Refusal::no_such("account"))?;
        if account.cloud == S3 {
            let keys = account.secret.and_then(|sealed| serde_json::from_slice(&self.vault.open(id, &sealed)?).ok());
            return self.bucket(&keys.ok_or_else(|| Refusal::clash(format!("its keys are not kept{RECONNECT}")))?);
        }
        let (app, mut live) = (self.app(&account.cloud)?, self.connections.live.lock());
        if !live.contains_key(id) {
            let keeper = Keeper { account: id.clone(), registry: self.registry.clone(), vault: self.vault.clone() };
            live.insert(id.clone(), self.client(&account.cloud, &app, Some(Arc::new(keeper)))?);
        }
        Ok(Storage::Cloud(live[id].clone()))
    }

    /// Gives up our access to an account that no replica uses. It still tells who its person is.
    pub(crate) async fn release(&self, id: &Id) -> Answer<()> {
        let _access = self.connections.lock(id).await;
        let known = self.registry.read().accounts.get(id).cloned();
        let Some(record) = known.filter(|record| record.secret.is_some() && !self.registry.read().is_in_use(id)) else {
            return Ok(());
        };
        let mut action = "dropped the access to";
        if let Ok(Storage::Cloud(account)) = self.storage(id) {
            let revoke = async {
                if let Some((subscription, _)) = &record.subscription {
                    // It expires by itself, and what it sends meanwhile concerns no replica.
                    let _ = tokio::time::timeout(UNSUBSCRIBE_PATIENCE, account.unsubscribe(subscription)).await;
                }
                account.revoke().await
            };
            if revoke.await == Ok(true) {
                action = "revoked the access to";
            }
        }
        self.connections.forget(std::slice::from_ref(id));
        self.connections.quotas.lock().remove(id);
        self.heard.forget(id);
        let dropped = self.registry.change(|directory| {
            if let Some(account) = directory.accounts.get_mut(id) {
                (account.secret, account.subscription) = (None, None);
            }
            directory.note(&record.person, None, action, &format!("{} {}", cloud_title(&record.cloud), record.label));
            Ok(())
        });
        dropped.await
    }

    /// For those who only signed in, or never chose a folder, and for a leaving that a crash cut short.
    pub(crate) async fn release_idle(&self) {
        let now = crate::now();
        let due: Vec<Id> = {
            let (directory, mut idle) = (self.registry.read(), self.connections.idle.lock());
            let used: std::collections::BTreeSet<&Id> = directory.seats().map(|(_, seat)| &seat.account).collect();
            let unused = directory.accounts.iter().filter(|(id, one)| one.secret.is_some() && !used.contains(id));
            *idle = unused.map(|(id, _)| (id.clone(), idle.get(id).copied().unwrap_or(now))).collect();
            idle.iter().filter(|(_, since)| now.since(**since) > IDLE_ACCESS_MAX).map(|(id, _)| id.clone()).collect()
        };
        for account in due {
            // A failure to store ends the server by another way.
            let _ = self.release(&account).await;
        }
    }

    /// The cloud accounts that some replica uses.
    pub(crate) fn clouds_in_use(&self) -> BTreeMap<Id, Arc<Account>> {
        let used: Vec<Id> = self.registry.read().seats().map(|(_, seat)| seat.account.clone()).collect();
        let connected = used.into_iter().filter_map(|id| match self.storage(&id) {
            Ok(Storage::Cloud(account)) => Some((id, account)),
            _ => None,
        });
        connected.collect()
    }

    pub(crate) async fn read_quotas(&self) {
        let (quotas, mut due) = (&self.connections.quotas, self.clouds_in_use());
        due.retain(|id, _| quotas.lock().get(id).is_none_or(|(due, _)| *due <= crate::now()));
        let read = |(id, account): (Id, Arc<Account>)| async move {
            let quota = account.quota().await.ok().flatten();
            // The first reading comes before the first sync has filled the folder.
            let life = if quotas.lock().contains_key(&id) { QUOTA_LIFE } else { QUOTA_LIFE / 20 };
            quotas.lock().insert(id, (crate::now() + life, quota));
        };
        futures::stream::iter(due).for_each_concurrent(CALLS_AT_ONCE, read).await;
    }
}
