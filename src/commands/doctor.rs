//! `cloudweave doctor`. It changes nothing in any replica.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use cloud_adapters::cloud::Notes;
use control_server::ProxyState;
use protocol::{Open, RelPath, ReplicaId, ShareId};
use serde::Serialize;

use crate::api_client::ApiOptions;
use crate::arguments::Common;
use crate::config::{self, Archive, Config};
use crate::location::{Location, resolve};
use crate::output::{say, say_json};
use crate::remotes::{Remotes, S3};
use crate::server::requests::{self, ServerReply, ServerRequest};
use crate::state::{self, Manifest, StateFolder, database_title, random_bytes};
use crate::units::{count, show_size};
use crate::{Failure, NEEDS_A_PERSON};

const PATIENCE: Duration = Duration::from_secs(30);
const FREE_BYTES_MIN: u64 = 1_000_000_000;
/// Past this share of the limit, a few more folders or another program would use it up.
const WATCHES_PERCENT_MAX: u64 = 80;
const WATCHES_LIMIT: &str = "/proc/sys/fs/inotify/max_user_watches";

#[derive(Args)]
pub struct DoctorArgs {
    /// Folders, buckets and clouds to check too, as for `sync`
    #[arg(value_name = "REPLICA")]
    replicas: Vec<PathBuf>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    api: ApiOptions,
}

#[derive(Serialize)]
struct Finding {
    subject: String,
    is_well: bool,
    /// What was found, and if it is not well what to do.
    message: String,
}

#[derive(Default)]
struct Examination {
    findings: Vec<Finding>,
    locations: Vec<Location>,
    /// The folders whose disks have to have room.
    folders: Vec<PathBuf>,
}

async fn check_replica(location: &Location, remotes: &Remotes) -> Result<String, Failure> {
    if location.folder().is_some_and(|folder| !folder.is_dir()) {
        return Err("there is no such folder; check the path, or mount its disk".into());
    }
    let adapter = location.adapter(ReplicaId(random_bytes()?), remotes, Notes::default())?;
    adapter.open(Open::Inspect(None)).await.map_err(|fault| fault.message)?;
    let Some(folder) = location.folder() else { return Ok("it answers, and accepts the credentials".into()) };
    folder.read_dir().map_err(|error| format!("it cannot be read: {error}"))?;
    adapter.watch(Arc::new(drop)).await.map(|_| "it can be read and watched".into()).map_err(|fault| fault.message)
}

async fn check_archive(archive: &Archive) -> Result<String, Failure> {
    let bucket = archive.of_share(ShareId(random_bytes()?))?;
    let tried = async { bucket.put_object("doctor", Vec::new()).await.and(bucket.delete_object("doctor").await) };
    tried.await.map(|()| "it can be written to".into()).map_err(|fault| fault.message)
}

fn check_room(folder: &Path) -> Result<String, Failure> {
    match fs4::available_space(folder.ancestors().find(|above| above.exists()).unwrap_or(folder))
        .map_err(|error| error.to_string())?
    {
        free if free >= FREE_BYTES_MIN => Ok(format!("{} free", show_size(free))),
        free => Err(format!(
            "only {} is free; make room, or lower [history] max_size and [sync] cache_size",
            show_size(free)
        )),
    }
}

fn count_folders(top: &Path) -> u64 {
    let (mut waiting, mut found) = (vec![top.to_owned()], 0);
    while let Some(folder) = waiting.pop() {
        let inner = folder.read_dir().into_iter().flatten().flatten();
        waiting
            .extend(inner.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())).map(|entry| entry.path()));
        found += 1;
    }
    found
}

fn judge_watches(needed: u64, limit: u64) -> Result<String, Failure> {
    let found = format!("the folders need {needed} of {limit}");
    match needed * 100 <= limit * WATCHES_PERCENT_MAX {
        true => Ok(found),
        false => Err(format!("{found}; run `sudo sysctl fs.inotify.max_user_watches={}`", (2 * needed).max(1 << 20))),
    }
}

async fn check_proxies(folder: &StateFolder) -> Result<String, Failure> {
    let ServerReply::Proxies(fleet) = requests::ask(folder, &ServerRequest::Proxies).await? else {
        return Err(requests::unexpected());
    };
    let away = Vec::from_iter(
        fleet.proxies.iter().filter(|proxy| proxy.state == ProxyState::Lost).map(|proxy| proxy.name.as_str()),
    );
    match fleet.proxies.iter().filter(|proxy| proxy.state == ProxyState::Active).count() {
        _ if !away.is_empty() => {
            Err(format!("not connected: {}; start each, or run `cloudweave proxies revoke NAME`", away.join(", ")))
        }
        0 => Err("none is working; `cloudweave proxies token` lets one join".into()),
        active => Ok(format!("{active} working")),
    }
}

impl Examination {
    fn note(&mut self, subject: impl ToString, outcome: Result<String, Failure>) {
        let (subject, is_well) = (subject.to_string(), outcome.is_ok());
        self.findings.push(Finding { subject, is_well, message: outcome.unwrap_or_else(|cause| cause) });
    }

    async fn try_out(&mut self, subject: impl ToString, check: impl Future<Output = Result<String, Failure>>) {
        let silent = |_| Err("it does not answer; check its address, and the network".into());
        self.note(subject, tokio::time::timeout(PATIENCE, check).await.unwrap_or_else(silent));
    }

    async fn look_at_state(&mut self, folder: &StateFolder) -> Result<(), Failure> {
        self.folders.push(folder.0.clone());
        if let Some(profile) = folder.agent()? {
            self.locations.push(Location::Folder(profile.folder));
            let asked = async {
                super::steering::ask_server(folder, crate::requests::Request::Leases)
                    .await
                    .map(|_| "its server answers".into())
            };
            self.try_out(format!("the agent in {}", folder.0.display()), asked).await;
            return Ok(());
        }
        let mut manifests = Vec::from_iter(Manifest::read(folder)?);
        let title = match folder.database_url()? {
            Some(url) => database_title(&url),
            None if folder.sqlite_file().exists() => folder.sqlite_file().display().to_string(),
            None => return Ok(()),
        };
        let opened = async {
            folder.database().await?.shares().await.map(|_| "it opens".into()).map_err(|error| error.to_string())
        };
        self.try_out(title, opened).await;
        if folder.is_servers()? {
            self.try_out("the server's proxies", check_proxies(folder)).await;
            let shares = requests::shares(folder).await.unwrap_or_default();
            manifests.extend(shares.into_iter().filter(|share| !share.is_teams).map(|share| share.manifest));
        }
        let locations = manifests.iter().flat_map(Manifest::active).map(|replica| replica.location.clone());
        self.locations.extend(locations.filter(|location| location.check_is_not_at_proxy().is_ok()));
        Ok(())
    }

    async fn look_at_places(&mut self, config: &Config) {
        let remotes = &config.remotes;
        for (name, table) in &remotes.tables {
            match table.kind == S3 {
                _ if self.locations.iter().any(|location| location.remote() == Some(name)) => {}
                true => self.note(
                    name,
                    remotes.s3_settings(name).map(|_| format!("to try its keys, add {name}:BUCKET to this command")),
                ),
                false => self.locations.push(Location::Remote { remote: name.clone(), path: RelPath::ROOT }),
            }
        }
        let mut needed = 0;
        for location in std::mem::take(&mut self.locations) {
            if self.findings.iter().all(|finding| finding.subject != location.to_string()) {
                self.try_out(&location, check_replica(&location, remotes)).await;
                needed += location.folder().map_or(0, count_folders);
                self.folders.extend(location.folder().map(PathBuf::from));
            }
        }
        if let Some(archive) = &config.archive {
            self.try_out(format!("the history's bucket, {}", archive.location), check_archive(archive)).await;
        }
        if let Some(limit) = std::fs::read_to_string(WATCHES_LIMIT).ok().and_then(|text| text.trim().parse().ok()) {
            self.note("file watches", judge_watches(needed, limit));
        }
        for folder in std::mem::take(&mut self.folders) {
            self.note(format!("the disk of {}", folder.display()), check_room(&folder));
        }
    }
}

fn states(given: Option<&Path>) -> Result<Vec<StateFolder>, Failure> {
    if let Some(given) = given {
        return Ok(vec![StateFolder(resolve(given)?)]);
    }
    let shares = state::existing_for(&resolve(Path::new("."))?)?.into_iter().map(|(folder, _)| folder);
    let agents = state::agents()?.into_iter().map(|(folder, _)| folder);
    Ok(shares.chain(agents).chain(Some(state::usual("server")?).filter(|server| server.0.exists())).collect())
}

pub async fn run(DoctorArgs { replicas, common, api }: DoctorArgs) -> Result<ExitCode, Failure> {
    let locations = replicas.iter().map(|typed| Location::parse(typed)).collect::<Result<_, _>>()?;
    let (mut examination, states) =
        (Examination { locations, ..Examination::default() }, states(common.state.as_deref())?);
    let remembered = states.first().and_then(|folder| Manifest::read(folder).ok()??.config);
    let given = common.config.or(remembered);
    let (file, config) = (config::chosen_file(given.as_deref())?, Config::load(given.as_deref()));
    let found = if file.exists() {
        format!("{} is valid", file.display())
    } else {
        format!("there is no {}, so the defaults hold", file.display())
    };
    examination.note("settings", config.as_ref().map(|_| found).map_err(Clone::clone));
    for folder in &states {
        if let Err(cause) = examination.look_at_state(folder).await {
            examination.note(folder.0.display(), Err(cause));
        }
    }
    // Without the settings, each remote would only be found missing.
    examination.locations.retain(|location| config.is_ok() || location.remote().is_none());
    examination.look_at_places(&config.unwrap_or_default()).await;
    if let Some(api) = api.client()? {
        let asked = async {
            api.shares().await.map(|shares| format!("it accepts the token, and shows {}", count(shares.len(), "share")))
        };
        examination.try_out(&api.origin, asked).await;
    }
    let faults = examination.findings.iter().filter(|finding| !finding.is_well).count();
    if common.json {
        say_json(&serde_json::json!({ "checks": examination.findings }));
    } else {
        for Finding { subject, is_well, message } in &examination.findings {
            say(&format!("{}  {subject}: {message}", if *is_well { "ok  " } else { "MEND" }));
        }
        say(&if faults == 0 { "All is well.".into() } else { format!("{} to mend.", count(faults, "thing")) });
    }
    Ok(if faults == 0 { ExitCode::SUCCESS } else { ExitCode::from(NEEDS_A_PERSON) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn watches_need_mending_before_they_have_run_out() {
        assert!(judge_watches(6000, 8192).is_ok());
        assert!(judge_watches(7000, 8192).unwrap_err().ends_with("max_user_watches=1048576`"));
    }
}
