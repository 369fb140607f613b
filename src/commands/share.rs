//! The commands that look at a share or steer it. Each is put to the running `sync` or server, or else to the state itself.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use control_server::{Deletes, HistoryRow, Keep, Mode, RestorePoint, Status};
use protocol::RelPath;

use crate::api_client::ApiClient;
use crate::arguments::{Common, ShareCommand, ShareOptions};
use crate::config::Config;
use crate::control_channel::{self, Access};
use crate::location::resolve;
use crate::output::reports::Source;
use crate::output::{self, reports};
use crate::requests::{Reply, Request};
use crate::server::requests::{self, ServerReply, ServerRequest};
use crate::service::Service;
use crate::state::{self, Manifest, StateFolder};
use crate::{Failure, NEEDS_A_PERSON};

impl ShareCommand {
    /// The options that all have, and the path that may tell which share is meant.
    fn target(&self) -> (&ShareOptions, Option<&Path>) {
        match self {
            Self::Status { options } | Self::Conflicts { options } => (options, None),
            Self::Pause { replica, options }
            | Self::Resume { replica, options, .. }
            | Self::Notify { replica, options, .. } => (options, replica.as_deref().map(Path::new)),
            Self::History { path, options, .. } | Self::Restore { path, options, .. } => (options, path.as_deref()),
            Self::Diff { file, options, .. } | Self::Resolve { file, options, .. } => (options, Some(file)),
        }
    }

    fn request(&self, manifest: &Manifest) -> Result<Request, Failure> {
        let name = |typed: &Option<String>| {
            let known = |typed: &String| manifest.active().find(|replica| replica.is_called(typed));
            typed.as_ref().map(|typed| known(typed).map_or(typed, |replica| &replica.name).clone())
        };
        let path = || self.target().1.map_or(Ok(RelPath::ROOT), |typed| path_in_share(typed, manifest));
        Ok(match self {
            Self::Status { .. } | Self::Conflicts { .. } => Request::Status,
            Self::Pause { replica, .. } => Request::Pause { replica: name(replica) },
            Self::Resume { replica, confirm_deletes, undo_deletes, .. } => {
                let deletes = confirm_deletes.then_some(Deletes::Confirm).or(undo_deletes.then_some(Deletes::Undo));
                Request::Resume { replica: name(replica), deletes }
            }
            Self::Notify { replica, paths, .. } => {
                let paths = paths.iter().map(|typed| path_in_share(typed, manifest)).collect::<Result<Vec<_>, _>>()?;
                Request::Notify {
                    replica: name(replica),
                    paths: if paths.is_empty() { vec![RelPath::ROOT] } else { paths },
                }
            }
            Self::History { limit, .. } => Request::History { path: path()?, limit: *limit },
            Self::Diff { old, new, .. } => Request::Diff { path: path()?, old: old.clone(), new: new.clone() },
            Self::Restore { version, at, .. } => {
                let point = version.clone().map(RestorePoint::Version).or(at.map(RestorePoint::Time));
                Request::Restore { path: path()?, point: point.unwrap_or(RestorePoint::Previous) }
            }
            Self::Resolve { keep, .. } => Request::Resolve { path: path()?, keep: Keep::from(keep.as_str()) },
        })
    }
}

/// A path that leads into a local replica means that file. Any other is taken from the share's top.
fn path_in_share(typed: &Path, manifest: &Manifest) -> Result<RelPath, Failure> {
    let resolved = resolve(typed)?;
    let within = manifest.active().find_map(|replica| resolved.strip_prefix(replica.location.folder()?).ok());
    let relative: PathBuf = within.unwrap_or(typed).iter().filter(|step| *step != "." && *step != "/").collect();
    let text =
        relative.to_str().ok_or_else(|| format!("{}: names that are not UTF-8 are not synced", typed.display()))?;
    RelPath::new(text).map_err(|error| format!("{}: {error}", typed.display()))
}

enum Home {
    State(StateFolder),
    /// With the share's id.
    Api(Arc<ApiClient>, String),
}

struct Found {
    home: Home,
    /// Through the API it has no replicas, since none of them is a folder of this machine.
    manifest: Manifest,
    /// Its name, if it is a server's.
    name: Option<String>,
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

async fn find_shares(
    ShareOptions { common, share, api }: &ShareOptions,
    path: Option<&Path>,
) -> Result<Vec<Found>, Failure> {
    if let Some(api) = api.client()? {
        return shares_through_api(api.into(), share.as_deref()).await;
    }
    let of_sync = |(folder, manifest)| Found { home: Home::State(folder), manifest, name: None };
    let Some(given) = &common.state else {
        let (found, server) =
            (state::existing_for(&resolve(path.unwrap_or(Path::new(".")))?)?, state::usual("server")?);
        if share.is_some() || (found.is_empty() && server.is_servers()?) {
            return shares_of_server(server, share.as_deref()).await;
        }
        let none = "no share has been synced yet. Run `cloudweave sync`, or give the --state that it was run with";
        return if found.is_empty() { Err(none.into()) } else { Ok(found.into_iter().map(of_sync).collect()) };
    };
    let folder = StateFolder(resolve(given)?);
    if share.is_some() || folder.is_servers()? {
        return shares_of_server(folder, share.as_deref()).await;
    }
    let manifest = Manifest::read(&folder)?.ok_or_else(|| folder.failure("no share has been synced there"))?;
    Ok(vec![of_sync((folder, manifest))])
}

struct Answered {
    reply: Reply,
    running: bool,
    /// How things stand after the passes that a change of files needed.
    after: Option<Status>,
}

async fn put(request: Request, Found { home, manifest, name }: &Found, common: &Common) -> Result<Answered, Failure> {
    let folder = match home {
        Home::State(folder) => folder,
        Home::Api(api, id) => return Ok(Answered { reply: api.put(id, request).await?, running: true, after: None }),
    };
    if name.is_some() {
        let reply = requests::ask(folder, &ServerRequest::OfShare(manifest.share(), request)).await?;
        let ServerReply::OfShare(reply) = reply else { return Err(requests::unexpected()) };
        return Ok(Answered { reply: *reply, running: true, after: None });
    }
    let _lock = match control_channel::gain_access(folder).await? {
        Access::Running(sync) => return Ok(Answered { reply: sync.ask(&request).await?, running: true, after: None }),
        Access::Locked(_) if matches!(request, Request::Notify { .. }) => {
            return Err("no sync is running; the next `cloudweave sync` looks at everything".into());
        }
        Access::Locked(lock) => lock,
    };
    let config = Config::load(common.config.as_deref().or(manifest.config.as_deref()))?;
    let mode = if request.changes_files() { Mode::Once } else { Mode::Dormant };
    let mut service = Service::start(folder, manifest, config, mode, |_| {}).await?;
    let engine = service.engine.clone();
    service.settle().await?;
    let reply = service.supervise(request.put_to(&engine)).await?;
    service.settle().await?;
    let after = engine.status().await.map_err(|error| folder.failure(error))?;
    service.close().await;
    Ok(Answered {
        reply: reply.map_err(|error| error.to_string())?,
        running: false,
        after: (mode == Mode::Once).then_some(after),
    })
}

/// Each share's name and its whole history. A share that `sync` runs has no name, unless there are several.
pub async fn histories(options: &ShareOptions) -> Result<Vec<(String, Vec<HistoryRow>)>, Failure> {
    let (shares, mut histories) = (find_shares(options, None).await?, Vec::new());
    for found in &shares {
        let request = Request::History { path: RelPath::ROOT, limit: usize::MAX };
        let Reply::History(rows) = put(request, found, &options.common).await?.reply else {
            return Err(requests::unexpected());
        };
        let id = (shares.len() > 1).then(|| found.manifest.share().to_string());
        histories.push((found.name.clone().or(id).unwrap_or_default(), rows));
    }
    Ok(histories)
}

pub async fn run(command: ShareCommand) -> Result<ExitCode, Failure> {
    let (options, path) = command.target();
    let (common, shares) = (&options.common, find_shares(options, path).await?);
    let lists_all = matches!(command, ShareCommand::Status { .. }) && !common.json;
    if shares.len() > 1 && !lists_all {
        let choices = shares.iter().map(|Found { home, manifest, name }| {
            let replicas: Vec<String> = manifest.active().map(|replica| replica.location.to_string()).collect();
            match (home, name.as_deref().unwrap_or_default()) {
                (Home::State(folder), "") => format!("\n  --state {}  ({})", folder.0.display(), replicas.join(", ")),
                (Home::State(_), name) => format!("\n  --share {name}  ({})", replicas.join(", ")),
                (Home::Api(_, id), name) => format!("\n  --share {name}  (or its id, {id})"),
            }
        });
        return Err(format!(
            "there are several shares; {}add one of{}",
            if shares[0].name.is_none() { "run this inside one's folder, or " } else { "" },
            choices.collect::<String>()
        ));
    }
    let mut exit = ExitCode::SUCCESS;
    for found @ Found { home, manifest, name } in &shares {
        let Answered { reply, running, after } = put(command.request(manifest)?, found, common).await?;
        let did_something = matches!(&reply, Reply::Done(lines) if !lines.is_empty());
        match reply {
            Reply::Status(status) if matches!(command, ShareCommand::Conflicts { .. }) => {
                reports::conflicts(&status, common.json)
            }
            Reply::Status(status) => {
                let (locations, source) = match home {
                    Home::State(folder) => (manifest.locations(), Source::State(folder)),
                    Home::Api(api, id) => (api.locations(id).await?, Source::Server(&api.origin)),
                };
                reports::status(&status, &locations, source, name.as_deref(), running, common.json)
            }
            Reply::Done(lines) => reports::done(&lines, common.json),
            Reply::History(rows) => reports::history(&rows, common.json),
            Reply::Diff(path, sides) => reports::diff(&path, &sides, common.json),
            Reply::Restored(restored) => reports::restored(&restored, common.json),
        }
        if did_something && !running && matches!(command, ShareCommand::Resume { .. }) {
            output::warn("It takes effect at the next `cloudweave sync`.");
        }
        if let Some(status) = after.filter(|status| !status.in_step) {
            output::warn("Not every replica has this yet:");
            reports::problem_lines(&status).iter().for_each(|line| output::warn(line));
            exit = ExitCode::from(NEEDS_A_PERSON);
        }
    }
    Ok(exit)
}
