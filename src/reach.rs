//! From where a replica is to the means of reaching it: in this process, or lent to a proxy.

use std::path::PathBuf;
use std::sync::Arc;

use cloud_adapters::cloud::{Account, Notes};
use cloud_adapters::platform;
use cloud_adapters::s3::{S3Bucket, S3Location, S3Settings};
use cloud_adapters::{Adapter, Network};
use dashboard::Storage;
use protocol::link::Place;
use protocol::{Fault, ReplicaId, SiteId};

use crate::Failure;
use crate::location::Location;
use crate::remotes::{Remotes, S3};

pub enum Reach {
    Folder(PathBuf, Network),
    Bucket(S3Bucket),
    Cloud(Arc<Account>, String),
}

impl Location {
    /// The site by which one process measures its own transfers. Proxies that are compared go by [`Reach::site`].
    pub fn local_site(&self) -> SiteId {
        SiteId::named(&self.local_site_name())
    }

    pub fn local_site_name(&self) -> String {
        self.remote().map_or_else(|| self.to_string(), String::from)
    }

    /// A cloud's kind, `s3` or `disk`.
    pub fn kind(&self, remotes: &Remotes) -> String {
        match self {
            Location::Folder(_) | Location::FolderAt { .. } => "disk".into(),
            Location::S3 { .. } => S3.into(),
            Location::Remote { remote, .. } => match remotes.members.get(remote) {
                Some(member) => member.kind.clone(),
                None => remotes.tables.get(remote).map(|table| table.kind.clone()).unwrap_or_default(),
            },
        }
    }

    /// Sends nothing.
    pub fn reach(&self, remotes: &Remotes) -> Result<Reach, Failure> {
        let network = remotes.network(self.local_site());
        let bucket = |address: String, settings: Result<S3Settings, String>| {
            let settings = settings.map(|settings| settings.with_network(network.clone()));
            let bucket = S3Location::parse(&address).and_then(|location| S3Bucket::new(location, settings?));
            bucket.map(Reach::Bucket).map_err(|cause| format!("{self}: {cause}"))
        };
        match self {
            Location::Folder(path) | Location::FolderAt { path, .. } => Ok(Reach::Folder(path.clone(), network)),
            Location::S3 { .. } => bucket(self.to_string(), S3Settings::from_environment()),
            Location::Remote { remote, path } if let Some(member) = remotes.members.get(remote) => {
                match member.storage.clone()? {
                    Storage::Cloud(account) => Ok(Reach::Cloud(account, format!("/{path}"))),
                    Storage::Bucket(name, settings) => bucket(format!("s3://{name}/{path}"), Ok(*settings)),
                }
            }
            Location::Remote { remote, path } if remotes.table(remote)?.kind == S3 => {
                bucket(format!("s3://{path}"), remotes.s3_settings(remote))
            }
            Location::Remote { remote, path } => Ok(Reach::Cloud(remotes.account(remote)?, format!("/{path}"))),
        }
    }

    pub fn adapter(&self, id: ReplicaId, remotes: &Remotes, notes: Notes) -> Result<Arc<dyn Adapter>, Failure> {
        self.check_is_not_at_proxy()?;
        Ok(match self.reach(remotes)? {
            Reach::Folder(path, network) => platform::folder(path, id, network),
            Reach::Bucket(bucket) => Arc::new(bucket),
            Reach::Cloud(account, path) => account.folder(&path, notes),
        })
    }
}

impl Reach {
    /// Equal for replicas in the same place on the network.
    pub fn site(&self) -> Option<String> {
        match self {
            Reach::Folder(..) => None,
            Reach::Bucket(bucket) => Some(bucket.site()),
            Reach::Cloud(account, _) => Some(account.site()),
        }
    }

    pub fn is_bucket(&self) -> bool {
        matches!(self, Reach::Bucket(_))
    }

    pub async fn lend(self) -> Result<Place, Fault> {
        match self {
            Reach::Folder(path, _) => Ok(Place::Folder(path)),
            Reach::Bucket(bucket) => bucket.lend().await?.to_bytes().map(Place::Lent),
            Reach::Cloud(account, path) => account.lend(&path)?.to_bytes().map(Place::Lent),
        }
    }
}
