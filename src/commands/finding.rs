//! Finding the share that a command means, and putting a request to whatever runs it, or else to its state.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use client_agent::Profile;
use cloud_adapters::is_replica_root;
use control_server::{Mode, Status};
use protocol::RelPath;

use super::steering;
use crate::Failure;
use crate::api_client::ApiClient;
use crate::arguments::{Common, ShareOptions};
use crate::config::Config;
use crate::control_channel::{self, Access};
use crate::location::{Location, resolve};
use crate::requests::{Reply, Request};
use crate::server::requests::{self, ServerReply, ServerRequest};
use crate::service::Service;
use crate::state::{self, Manifest, StateFolder};

/// A path that leads into a local replica means that file. Any other is taken from the share's top.
pub fn path_in_share(typed: &Path, manifest: &Manifest) -> Result<RelPath, Failure> {
    let resolved = resolve(typed)?;
    let within = manifest.active().find_map(|replica| resolved.strip_prefix(replica.location.folder()?).ok());
    let relative: PathBuf = within.unwrap_or(typed).iter().filter(|step| *step != "." && *step != "/").collect();
    let text =
        relative.to_str().ok_or_else(|| format!("{}: names that are not UTF-8 are not synced", typed.display()))?;
    RelPath::new(text).map_err(|error| format!("{}: {error}", typed.display()))
}

pub enum Home {
    State(StateFolder),
    Agent(StateFolder, Box<Profile>),
    /// With the share's id.
    Api(Arc<ApiClient>, String),
}

pub struct Found {
    pub home: Home,
    /// Through the API it has no replicas, since none of them is a folder of this machine.
    pub manifest: Manifest,
    /// Its name, if it is a server's.
    pub name: Option<String>,
}

fn of_agent((state, profile): (StateFolder, Profile)) -> Result<Found, Failure> {
    let mut manifest = Manifest::new()?;
    manifest.enlist(&[Location::Folder(profile.folder.clone())], &[])?;
    Ok(Found { home: Home::Agent(state, profile.into()), manifest, name: None })
}

/// A team's share goes by `TEAM/NAME`, or by its own name alone.
fn chosen(all: Vec<Found>, wanted: Option<&str>) -> Result<Vec<Found>, Failure> {
    let names: Vec<String> = all.iter().filter_map(|found| found.name.clone()).collect();
    let is_exact = wanted.is_some_and(|wanted| names.iter().any(|name| name == wanted));
    let is_meant = |found: &Found, wanted: &str| {
        let name = found.name.as_deref().unwrap_or_default();
        let has_id =
            matches!(&found.home, Home::Api(_, id) if id == wanted) || found.manifest.share().to_string() == wanted;
        has_id || name == wanted || (!is_exact && name.ends_with(&format!("/{wanted}")))
    };
    let found: Vec<Found> =
        all.into_iter().filter(|found| wanted.is_none_or(|wanted| is_meant(found, wanted))).collect();
    if found.is_empty() { Err(requests::no_such_share(wanted.unwrap_or_default(), &names)) } else { Ok(found) }
}

async fn shares_of_server(folder: StateFolder, wanted: Option<&str>) -> Result<Vec<Found>, Failure> {
    let shares = requests::shares(&folder).await?.into_iter();
    let all = shares.map(|share| Found {
        home: Home::State(folder.clone()),
        manifest: share.manifest,
        name: Some(share.name),
    });
    chosen(all.collect(), wanted)
}

async fn shares_through_api(api: Arc<ApiClient>, wanted: Option<&str>) -> Result<Vec<Found>, Failure> {
    let (shares, manifest) = (api.shares().await?.into_iter(), Manifest::new()?);
    let all = shares.map(|share| Found {
        name: Some(share.full_name()),
        home: Home::Api(api.clone(), share.id),
        manifest: manifest.clone(),
    });
    chosen(all.collect(), wanted)
}

async fn all_shares(
    ShareOptions { common, share, api }: &ShareOptions,
    path: Option<&Path>,
) -> Result<Vec<Found>, Failure> {
    if let Some(api) = api.client()? {
        return shares_through_api(api.into(), share.as_deref()).await;
    }
    let of_sync = |(folder, manifest)| Found { home: Home::State(folder), manifest, name: None };
    let Some(given) = &common.state else {
        let (here, server) = (resolve(path.unwrap_or(Path::new(".")))?, state::usual("server")?);
        let (synced, agents) =
            (state::existing_for(&here)?.into_iter().map(of_sync), state::agents()?.into_iter().map(of_agent));
        let found: Vec<Found> = synced.map(Ok).chain(agents).collect::<Result<_, _>>()?;
        let is_elsewhere = found.iter().all(|found| matches!(found.home, Home::Agent(..)) && !found.holds(&here));
        if share.is_some() || (is_elsewhere && server.is_servers()?) {
            return shares_of_server(server, share.as_deref()).await;
        }
        let none = "no share has been synced yet. Run `cloudweave sync`, or give the --state that it was run with";
        return if found.is_empty() { Err(none.into()) } else { Ok(found) };
    };
    let folder = StateFolder(resolve(given)?);
    if let Some(profile) = folder.agent()? {
        return Ok(vec![of_agent((folder, profile))?]);
    }
    if share.is_some() || folder.is_servers()? {
        return shares_of_server(folder, share.as_deref()).await;
    }
    let manifest = Manifest::read(&folder)?.ok_or_else(|| folder.failure("no share has been synced there"))?;
    Ok(vec![of_sync((folder, manifest))])
}

/// Those with a folder that holds the path, or the working folder, if any has.
pub async fn find_shares(options: &ShareOptions, path: Option<&Path>) -> Result<Vec<Found>, Failure> {
    let here = resolve(path.unwrap_or(Path::new(".")))?;
    let (near, others): (Vec<_>, Vec<_>) =
        all_shares(options, path).await?.into_iter().partition(|found| found.holds(&here));
    let is_guessed = options.common.state.is_none() && options.share.is_none();
    let is_remote = others.iter().any(|found| matches!(found.home, Home::Api(..)));
    if !near.is_empty() {
        return Ok(near);
    }
    let may_be_unknown = is_guessed && !is_remote;
    match may_be_unknown.then(|| here.ancestors().find(|folder| is_replica_root(folder))).flatten() {
        Some(root) => Err(format!(
            "{} belongs to a share whose state is not in the usual place; give its --state, or --share",
            root.display()
        )),
        None => Ok(others),
    }
}

/// A share's or a server's, whether or not it is running.
pub fn find_state(given: Option<&Path>) -> Result<StateFolder, Failure> {
    let Some(given) = given else {
        let (server, shares) = (state::usual("server")?, state::existing_for(&resolve(Path::new("."))?)?);
        let all: Vec<StateFolder> =
            shares.into_iter().map(|(folder, _)| folder).chain(server.is_servers()?.then_some(server)).collect();
        let choices: String = all.iter().map(|folder| format!("\n  --state {}", folder.0.display())).collect();
        return match &all[..] {
            [] => Err("no share has been synced and no server has run; give the --state that was used".into()),
            [only] => Ok(only.clone()),
            _ => Err(format!("there are several states; add one of{choices}")),
        };
    };
    let folder = StateFolder(resolve(given)?);
    match folder.is_servers()? || Manifest::read(&folder)?.is_some() {
        true => Ok(folder),
        false => Err(folder.failure("no share has been synced there, and no server has run")),
    }
}

pub fn several(shares: &[Found]) -> Failure {
    let choices = shares.iter().map(|Found { home, manifest, name }| {
        let replicas: Vec<String> = manifest.active().map(|replica| replica.location.to_string()).collect();
        match (home, name.as_deref().unwrap_or_default()) {
            (Home::State(folder), "") | (Home::Agent(folder, _), _) => {
                format!("\n  --state {}  ({})", folder.0.display(), replicas.join(", "))
            }
            (Home::State(_), name) => format!("\n  --share {name}  ({})", replicas.join(", ")),
            (Home::Api(_, id), name) => format!("\n  --share {name}  (or its id, {id})"),
        }
    });
    let advice = if shares[0].name.is_none() { "run this inside one's folder, or " } else { "" };
    format!("there are several shares; {advice}add one of{}", choices.collect::<String>())
}

pub async fn find_one(options: &ShareOptions, path: Option<&Path>) -> Result<Found, Failure> {
    let mut shares = find_shares(options, path).await?;
    if shares.len() > 1 { Err(several(&shares)) } else { Ok(shares.remove(0)) }
}

pub struct Answered {
    pub reply: Reply,
    pub running: bool,
    /// How things stand after the passes that a change of files needed.
    pub after: Option<Status>,
}

impl Found {
    fn holds(&self, path: &Path) -> bool {
        self.manifest.active().filter_map(|replica| replica.location.folder()).any(|root| path.starts_with(root))
    }

    pub fn agents_folder(&self) -> Option<PathBuf> {
        if let Home::Agent(_, profile) = &self.home { Some(profile.folder.clone()) } else { None }
    }

    pub fn only_notifies(&self) -> bool {
        matches!(&self.home, Home::Agent(_, profile) if profile.notifies_only)
    }

    pub async fn put(&self, request: Request, common: &Common) -> Result<Answered, Failure> {
        let Found { home, manifest, name } = self;
        let folder = match home {
            Home::Agent(state, _) => {
                return Ok(Answered { reply: steering::ask_server(state, request).await?, running: true, after: None });
            }
            Home::State(folder) => folder,
            Home::Api(api, id) => {
                return Ok(Answered { reply: api.put(id, request).await?, running: true, after: None });
            }
        };
        if name.is_some() {
            let reply = requests::ask(folder, &ServerRequest::OfShare(manifest.share(), request)).await?;
            let ServerReply::OfShare(reply) = reply else { return Err(requests::unexpected()) };
            return Ok(Answered { reply: *reply, running: true, after: None });
        }
        let _lock = match control_channel::gain_access(folder).await? {
            Access::Running(sync) => {
                return Ok(Answered { reply: sync.ask(&request).await?, running: true, after: None });
            }
            Access::Locked(_) if matches!(request, Request::Notify { .. }) => {
                return Err("no sync is running; the next `cloudweave sync` looks at everything".into());
            }
            Access::Locked(lock) => lock,
        };
        let config = Config::load(common.config.as_deref().or(manifest.config.as_deref()))?;
        let mode = if request.changes_files() { Mode::Once } else { Mode::Dormant };
        let mut service =
            Service::start(folder, Some(folder.database().await?), manifest, config, mode, |_| {}).await?;
        let engine = service.engine.clone();
        service.settle().await?;
        let reply = service.supervise(request.put_to(&engine, None)).await?;
        service.settle().await?;
        let after = engine.status().await.map_err(|error| folder.failure(error))?;
        service.close().await;
        Ok(Answered {
            reply: reply.map_err(|error| error.to_string())?,
            running: false,
            after: (mode == Mode::Once).then_some(after),
        })
    }
}
