//! The `[remotes.NAME]` tables of the settings file, and the accounts that they lead to.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use cloud_adapters::Network;
use cloud_adapters::cloud::{Account, CLOUDS, RemoteSettings, profile_named};
use cloud_adapters::s3::S3Settings;
use protocol::SiteId;
use proxy::Gauges;
use serde::{Deserialize, Serialize};

use crate::Failure;
use crate::units::parse_duration;

pub const S3: &str = "s3";
/// Each setting of an S3 remote, and the AWS variable whose place it takes.
const S3_VARIABLES: [(&str, &str); 6] = [
    ("endpoint", "AWS_ENDPOINT_URL_S3"),
    ("region", "AWS_REGION"),
    ("access_key_id", "AWS_ACCESS_KEY_ID"),
    ("secret_access_key", "AWS_SECRET_ACCESS_KEY"),
    ("profile", "AWS_PROFILE"),
    ("ca_file", "AWS_CA_BUNDLE"),
];

/// It holds secrets, so it has no `Debug`.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RemoteTable {
    #[serde(rename = "type")]
    pub kind: String,
    #[serde(flatten)]
    pub settings: BTreeMap<String, String>,
}

/// The account of a team's member.
#[derive(Clone)]
pub struct MemberRemote {
    pub kind: String,
    pub storage: Result<dashboard::Storage, String>,
}

#[derive(Clone, Default)]
pub struct Remotes {
    /// The settings file, whether or not it exists.
    pub file: PathBuf,
    pub tables: BTreeMap<String, RemoteTable>,
    /// In a team's share these take the place of the tables, by the names of their replicas.
    pub members: BTreeMap<String, MemberRemote>,
    /// Limits and times the transfers that this process makes itself.
    pub gauges: Arc<Gauges>,
    /// Replicas in one account share its tokens and its pace.
    accounts: Arc<Mutex<BTreeMap<String, Arc<Account>>>>,
}

pub fn is_remote_name(name: &str) -> bool {
    !name.is_empty() && name.len() <= 64 && name.chars().all(|c| c.is_alphanumeric() || c == '-' || c == '_')
}

pub fn known_kinds() -> String {
    CLOUDS.iter().map(|profile| profile.kind).chain([S3]).collect::<Vec<_>>().join(", ")
}

/// The keys that a remote of this type can have.
pub fn settings_of(kind: &str) -> Option<Vec<&'static str>> {
    const OF_CLOUDS: [&str; 7] =
        ["client_id", "client_secret", "access_token", "refresh_token", "endpoint", "ca_file", "relist"];
    let own = match kind.trim().to_ascii_lowercase().as_str() {
        S3 => S3_VARIABLES.map(|(setting, _)| setting).to_vec(),
        cloud => [&OF_CLOUDS, profile_named(cloud)?.options].concat(),
    };
    Some([&["type"], &own[..]].concat())
}

impl Remotes {
    pub fn new(file: PathBuf, mut tables: BTreeMap<String, RemoteTable>) -> Self {
        tables.values_mut().for_each(|table| table.kind = table.kind.trim().to_ascii_lowercase());
        Self { file, tables, ..Self::default() }
    }

    pub fn network(&self, site: SiteId) -> Network {
        self.gauges.network(site)
    }

    fn mistake(&self, name: &str, cause: impl std::fmt::Display) -> Failure {
        format!("{}: [remotes.{name}]: {cause}", self.file.display())
    }

    pub fn table(&self, name: &str) -> Result<&RemoteTable, Failure> {
        self.tables.get(name).ok_or_else(|| {
            let file = self.file.display();
            format!("there is no remote called {name} in {file}. Run `cloudweave login {name}`; or, for a folder, start with ./")
        })
    }

    fn beside_file(&self, path: impl AsRef<Path>) -> PathBuf {
        self.file.parent().unwrap_or(Path::new(".")).join(path)
    }

    pub fn account(&self, name: &str) -> Result<Arc<Account>, Failure> {
        let mut accounts = self.accounts.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(account) = accounts.get(name) {
            return Ok(account.clone());
        }
        let RemoteTable { kind, settings: mut options } = self.table(name)?.clone();
        let unknown = || self.mistake(name, format!("its type is {kind}, and has to be one of {}", known_kinds()));
        let profile = profile_named(&kind).ok_or_else(unknown)?;
        let mut take = |setting| options.remove(setting).map(|value| value.trim().to_owned());
        let settings = RemoteSettings {
            client_id: take("client_id"),
            client_secret: take("client_secret"),
            access_token: take("access_token"),
            refresh_token: take("refresh_token"),
            endpoint: take("endpoint"),
            ca_file: take("ca_file").map(|file| self.beside_file(file)),
            relist: take("relist")
                .as_deref()
                .map(parse_duration)
                .transpose()
                .map_err(|cause| self.mistake(name, cause))?,
            options,
            network: self.network(SiteId::named(name)),
        };
        let tokens = self.beside_file("tokens").join(format!("{name}.json"));
        let account = Account::new(name, profile, settings, Some(tokens)).map_err(|cause| self.mistake(name, cause))?;
        Ok(accounts.entry(name.into()).or_insert(account).clone())
    }

    /// A remote with keys or a profile of its own takes none from the environment, so the two are never mixed.
    pub fn s3_settings(&self, name: &str) -> Result<S3Settings, Failure> {
        let settings = &self.table(name)?.settings;
        let has_identity = settings.contains_key("access_key_id") || settings.contains_key("profile");
        let lookup = |variable: &str| {
            let own = S3_VARIABLES
                .iter()
                .find(|(_, known)| *known == variable)
                .and_then(|(setting, _)| settings.get(*setting));
            let is_identity = ["_KEY", "_TOKEN", "_PROFILE"].iter().any(|part| variable.contains(part));
            match own {
                Some(file) if variable == "AWS_CA_BUNDLE" => {
                    Some(self.beside_file(file).to_string_lossy().into_owned())
                }
                Some(value) => Some(value.clone()),
                None => std::env::var(variable).ok().filter(|_| !(is_identity && has_identity)),
            }
        };
        S3Settings::from_variables(lookup).map_err(|cause| self.mistake(name, cause))
    }
}
