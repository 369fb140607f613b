//! The commands that look at a share or steer it. Each is put to the running `sync`, or else to the state itself.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use control_server::{Deletes, Keep, Mode, RestorePoint, Status};
use protocol::RelPath;

use crate::arguments::{Common, ShareCommand};
use crate::config::Config;
use crate::control_channel::{self, Access};
use crate::location::resolve;
use crate::output::{self, reports};
use crate::requests::{Reply, Request};
use crate::service::Service;
use crate::state::{self, Manifest, StateFolder};
use crate::{Failure, NEEDS_A_PERSON};

impl ShareCommand {
    /// The options that all have, and the path that may tell which share is meant.
    fn target(&self) -> (&Common, Option<&Path>) {
        match self {
            Self::Status { common } | Self::Conflicts { common } => (common, None),
            Self::Pause { replica, common } | Self::Resume { replica, common, .. } => {
                (common, replica.as_deref().map(Path::new))
            }
            Self::History { path, common, .. } | Self::Restore { path, common, .. } => (common, path.as_deref()),
            Self::Diff { file, common, .. } | Self::Resolve { file, common, .. } => (common, Some(file)),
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
            Self::History { limit, .. } => Request::History { path: path()?, limit: *limit },
            Self::Diff { old, new, .. } => Request::Diff { path: path()?, old: old.clone(), new: new.clone() },
            Self::Restore { version, at, .. } => {
                let point = version.clone().map(RestorePoint::Version).or(at.map(RestorePoint::Time));
                Request::Restore { path: path()?, point: point.unwrap_or(RestorePoint::Previous) }
            }
            Self::Resolve { keep, .. } => {
                let keep = match keep.as_str() {
                    "current" => Keep::Current,
                    "other" => Keep::Other,
                    "both" => Keep::Both,
                    author => Keep::Author(author.into()),
                };
                Request::Resolve { path: path()?, keep }
            }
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

fn find_shares(common: &Common, path: Option<&Path>) -> Result<Vec<(StateFolder, Manifest)>, Failure> {
    let Some(given) = &common.state else {
        let found = state::existing_for(&resolve(path.unwrap_or(Path::new(".")))?)?;
        let none = "no share has been synced yet. Run `cloudweave sync`, or give the --state that it was run with";
        return if found.is_empty() { Err(none.into()) } else { Ok(found) };
    };
    let folder = StateFolder(resolve(given)?);
    let manifest = Manifest::read(&folder)?.ok_or_else(|| folder.failure("no share has been synced there"))?;
    Ok(vec![(folder, manifest)])
}

struct Answered {
    reply: Reply,
    running: bool,
    /// How things stand after the passes that a change of files needed.
    after: Option<Status>,
}

async fn put(
    request: Request,
    folder: &StateFolder,
    manifest: &Manifest,
    common: &Common,
) -> Result<Answered, Failure> {
    let _lock = match control_channel::gain_access(folder).await? {
        Access::Running(sync) => return Ok(Answered { reply: sync.ask(&request).await?, running: true, after: None }),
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

pub async fn run(command: ShareCommand) -> Result<ExitCode, Failure> {
    let (common, path) = command.target();
    let shares = find_shares(common, path)?;
    let lists_all = matches!(command, ShareCommand::Status { .. }) && !common.json;
    if shares.len() > 1 && !lists_all {
        let choices = shares.iter().map(|(folder, manifest)| {
            let replicas: Vec<String> = manifest.active().map(|replica| replica.location.to_string()).collect();
            format!("\n  --state {}  ({})", folder.0.display(), replicas.join(", "))
        });
        return Err(format!(
            "there are several shares; run this inside one's folder, or add one of{}",
            choices.collect::<String>()
        ));
    }
    let mut exit = ExitCode::SUCCESS;
    for (folder, manifest) in &shares {
        let Answered { reply, running, after } = put(command.request(manifest)?, folder, manifest, common).await?;
        let did_something = matches!(&reply, Reply::Done(lines) if !lines.is_empty());
        match reply {
            Reply::Status(status) if matches!(command, ShareCommand::Conflicts { .. }) => {
                reports::conflicts(&status, common.json)
            }
            Reply::Status(status) => reports::status(&status, manifest, folder, running, common.json),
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
