//! The settings file.

mod archive;
mod mistakes;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use control_server::{FleetSettings, Settings};
use etcetera::BaseStrategy;
use merge_engine::tree::Policy;
use protocol::flow::Limits;
use protocol::{PathPattern, decode_settings_text};
use proxy::Gauges;
use serde::Deserialize;

use crate::Failure;
use crate::location::{Location, refuse_overlaps, resolve};
use crate::remotes::{RemoteTable, Remotes, known_kinds};
use crate::units::{parse_duration, parse_rate, parse_size};
pub use archive::Archive;

const FILE_BYTES_MAX: u64 = 1 << 20;
pub const CACHE_BYTES: u64 = 2 << 30;
const POLL_MIN: Duration = Duration::from_millis(100);

/// A setting that is written as text and checked as it is read, so that a mistake is reported with its line.
macro_rules! text_setting {
    ($name:ident($value:ty), $parse:expr) => {
        #[derive(Clone, Deserialize)]
        #[serde(try_from = "String")]
        struct $name($value);

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                let parse: fn(&str) -> Result<$value, String> = $parse;
                parse(&text).map(Self)
            }
        }
    };
}

text_setting!(Span(Duration), parse_duration);
text_setting!(Size(u64), parse_size);
text_setting!(Rate(u64), parse_rate);
text_setting!(Patience(Duration), |text| match parse_duration(text)? {
    span if (Duration::from_secs(1)..=Duration::from_hours(24)).contains(&span) => Ok(span),
    _ => Err(format!("`{text}` is not between 1s and 1d")),
});
text_setting!(Lifetime(Duration), |text| match parse_duration(text)? {
    span if (Duration::from_secs(5)..=Duration::from_hours(24 * 3650)).contains(&span) => Ok(span),
    _ => Err(format!("`{text}` is not between 5s and 10y")),
});
text_setting!(Idle(Duration), |text| match parse_duration(text)? {
    span if (Duration::from_secs(1)..=Duration::from_hours(24 * 365)).contains(&span) => Ok(span),
    _ => Err(format!("`{text}` is not between 1s and 1y")),
});
text_setting!(Bucket(Location), |text| match Location::parse(text.trim().as_ref())? {
    location @ (Location::S3 { .. } | Location::Remote { .. }) => Ok(location),
    _ => Err(format!("`{text}` is neither s3://BUCKET/PREFIX nor REMOTE:BUCKET/PREFIX")),
});
text_setting!(Pattern(PathPattern), PathPattern::new);
text_setting!(SpanOrOff(Duration), |text| match text.trim().eq_ignore_ascii_case("off") {
    true => Ok(Duration::ZERO),
    false => parse_duration(text).map_err(|error| format!("{error}, or \"off\"")),
});
text_setting!(OnConflict(Policy), |text| match text.trim().to_ascii_lowercase().as_str() {
    "merge" => Ok(Policy::Merge),
    "copy" => Ok(Policy::Copy),
    "branch" => Ok(Policy::Branch),
    _ => Err(format!("`{text}` is not one of merge, copy and branch")),
});

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    sync: SyncTable,
    history: HistoryTable,
    merge: MergeTable,
    server: ServerTable,
    leases: LeasesTable,
    #[serde(rename = "remotes")]
    remote_tables: BTreeMap<String, RemoteTable>,
    #[serde(skip)]
    pub remotes: Remotes,
    #[serde(skip)]
    pub archive: Option<Archive>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct SyncTable {
    poll: Option<Span>,
    cache_size: Option<Size>,
    bwlimit: Option<Rate>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ServerTable {
    proxy_timeout: Option<Patience>,
    certificate_lifetime: Option<Lifetime>,
    standby_patience: Option<Patience>,
    start_proxy: Option<String>,
    stop_proxy: Option<String>,
    preferred_proxies: BTreeMap<String, String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct LeasesTable {
    idle: Option<Idle>,
    grace: Option<Patience>,
}

/// Shell commands.
pub struct Hooks {
    pub start: Option<String>,
    pub stop: Option<String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct HistoryTable {
    max_age: Option<Span>,
    max_size: Option<Size>,
    bucket: Option<Bucket>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct MergeTable {
    stale_saves: Option<SpanOrOff>,
    devices: Vec<String>,
    rules: Vec<Rule>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Rule {
    path: Pattern,
    policy: OnConflict,
}

/// The file that was given, or the one in the usual place.
pub fn chosen_file(given: Option<&Path>) -> Result<PathBuf, Failure> {
    let usual = || Some(etcetera::choose_base_strategy().ok()?.config_dir().join("cloudweave").join("config.toml"));
    given.map(Path::to_path_buf).or_else(usual).ok_or_else(|| "there is no home folder; give --config FILE".into())
}

pub fn read_settings_file(file: &Path) -> Result<String, Failure> {
    let mut bytes = Vec::new();
    let read = File::open(file).and_then(|opened| opened.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes));
    let text = read.map_err(|error| error.to_string()).and_then(|size| match size as u64 > FILE_BYTES_MAX {
        true => Err(format!("a settings file may be {} MiB at most", FILE_BYTES_MAX >> 20)),
        false => decode_settings_text(&bytes),
    });
    text.map_err(|cause| format!("{}: {cause}", file.display()))
}

/// Adds a table at the file's end, and leaves the file readable by its owner only, since it now holds a secret.
pub fn add_remote(file: &Path, name: &str, table: &RemoteTable) -> Result<(), Failure> {
    let file = &resolve(file)?;
    let failed = |cause: &dyn std::fmt::Display| format!("cannot add {name} to {}: {cause}", file.display());
    let old = if file.exists() { read_settings_file(file)? + "\n" } else { String::new() };
    let added =
        toml::to_string(&BTreeMap::from([("remotes", BTreeMap::from([(name, table)]))])).map_err(|e| failed(&e))?;
    let text = old + &added;
    Config::parse(&text, file).map_err(|cause| failed(&cause))?;
    cloud_adapters::platform::write_private(file, text.as_bytes()).map_err(|error| failed(&error))
}

impl Config {
    /// Only the file in the usual place may be absent.
    pub fn load(given: Option<&Path>) -> Result<Config, Failure> {
        let file = chosen_file(given).unwrap_or_default();
        let text = if given.is_some() || file.exists() { read_settings_file(&file)? } else { String::new() };
        Self::parse(&text, &file).map_err(|cause| format!("{}: {cause}", file.display()))
    }

    fn parse(text: &str, file: &Path) -> Result<Config, String> {
        let mut config: Config = toml::from_str(text).map_err(|error| mistakes::explain(text, &error))?;
        mistakes::check_remotes(text)?;
        let is_unknown = |kind: &&String| !known_kinds().split(", ").any(|known| known.eq_ignore_ascii_case(kind));
        if let Some(kind) = config.server.preferred_proxies.keys().find(is_unknown) {
            return Err(format!("[server.preferred_proxies]: `{kind}` is not one of {}", known_kinds()));
        }
        config.remotes = Remotes::new(file.into(), std::mem::take(&mut config.remote_tables));
        config.archive =
            config.history.bucket.take().map(|bucket| Archive { location: bucket.0, remotes: config.remotes.clone() });
        Ok(config.limited_to(None))
    }

    pub fn check_apart_from_history(&self, replicas: &[Location]) -> Result<(), Failure> {
        let history = self.archive.iter().map(|archive| archive.location.clone());
        refuse_overlaps(&Vec::from_iter(history.chain(replicas.iter().cloned())))
    }

    pub fn rate_max(&self) -> Option<u64> {
        self.sync.bwlimit.as_ref().map(|rate| rate.0)
    }

    /// A limit from the command line goes before the file's.
    pub fn limited_to(mut self, given: Option<u64>) -> Self {
        self.remotes.gauges = Gauges::new(Limits::each_way(given.or(self.rate_max()))).into();
        self
    }

    pub fn fleet(&self, usual: FleetSettings) -> FleetSettings {
        let server = &self.server;
        FleetSettings {
            patience: server.proxy_timeout.as_ref().map_or(usual.patience, |span| span.0),
            certificate_lifetime: server
                .certificate_lifetime
                .as_ref()
                .map_or(usual.certificate_lifetime, |span| span.0),
            standby_patience: server.standby_patience.as_ref().map_or(usual.standby_patience, |span| span.0),
        }
    }

    pub fn with_remotes(self, remotes: Remotes) -> Self {
        Self { remotes, ..self }
    }

    pub fn preferred_proxy(&self, cloud: &str) -> Option<String> {
        let named = self.server.preferred_proxies.iter().find(|(kind, _)| kind.eq_ignore_ascii_case(cloud));
        named.map(|(_, proxy)| proxy.trim().into())
    }

    pub fn hooks(&self) -> Hooks {
        Hooks { start: self.server.start_proxy.clone(), stop: self.server.stop_proxy.clone() }
    }

    pub fn cache_bytes(&self) -> u64 {
        self.sync.cache_size.as_ref().map_or(CACHE_BYTES, |size| size.0)
    }

    pub fn applied_to(self, defaults: Settings) -> Settings {
        Settings {
            poll: self.sync.poll.map_or(defaults.poll, |span| span.0.max(POLL_MIN)),
            policies: self.merge.rules.into_iter().map(|rule| (rule.path.0, rule.policy.0)).collect(),
            stale_window: self.merge.stale_saves.map_or(defaults.stale_window, |span| span.0),
            devices: self.merge.devices,
            has_archive: self.archive.is_some(),
            copies: if self.archive.is_some() { 1 } else { defaults.copies },
            history_age_max: self.history.max_age.map_or(defaults.history_age_max, |span| span.0),
            history_bytes_max: self.history.max_size.map_or(defaults.history_bytes_max, |size| size.0),
            lease_idle: self.leases.idle.map_or(defaults.lease_idle, |span| span.0),
            lease_grace: self.leases.grace.map_or(defaults.lease_grace, |span| span.0),
            ..defaults
        }
    }
}

#[cfg(test)]
mod tests {
    use control_server::Mode;

    use super::*;

    #[test]
    fn a_file_saved_on_windows_reads_like_any_other() {
        let text =
            "\u{FEFF}[merge]\r\nstale_saves = 'Off'\r\n[[merge.rules]]\r\npath = '*.psd'\r\npolicy = 'Branch'\r\n";
        for bytes in [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, bytes).unwrap();
            let settings = Config::load(Some(file.path())).unwrap().applied_to(Settings::new(Mode::Once));
            assert_eq!((settings.stale_window, settings.policies[0].1), (Duration::ZERO, Policy::Branch));
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, want) in [
            ("[history]\n\nmax_age = 'soon'", "line 3: `soon` is not a duration"),
            ("[merge]\ndevice = []", "line 2: there is no key `device` here; the nearest is `devices`"),
            ("[histroy]", "line 1: there is no key `histroy` here; the nearest is `history`"),
            (
                "[remotes.a]\ntype = 'S3'\nRegoin = 'x'",
                "line 3: there is no key `Regoin` here; the nearest is `region`",
            ),
            (
                "[remotes.a]\nclient-id = 'x'\ntype = 'dropbox'",
                "line 2: there is no key `client-id` here; the nearest is `client_id`",
            ),
            ("[history]\nbucket = '/tmp'", "line 2: `/tmp` is neither"),
        ] {
            assert!(Config::parse(text, Path::new("")).err().unwrap().starts_with(want), "{text}");
        }
    }
}
