//! The commands that look at a share or steer it. Each is put to the running `sync` or server, or else to the state itself.

use std::path::Path;
use std::process::ExitCode;

use client_agent::Profile;
use control_server::{HistoryRow, Keep, RestorePoint};
use protocol::RelPath;

use super::finding::{Answered, Found, Home, find_shares, path_in_share, several};
use super::steering;
use crate::arguments::{ShareCommand, ShareOptions};
use crate::output::reports::Source;
use crate::output::{self, reports};
use crate::requests::{Reply, Request};
use crate::server::requests;
use crate::state::{Manifest, StateFolder};
use crate::{Failure, NEEDS_A_PERSON};

impl ShareCommand {
    /// The options that all have, and the path that may tell which share is meant.
    fn target(&self) -> (&ShareOptions, Option<&Path>) {
        match self {
            Self::Status { options } | Self::Conflicts { options } | Self::Verify { options } => (options, None),
            Self::Pause { replica, options }
            | Self::Resume { replica, options, .. }
            | Self::Notify { replica, options, .. } => (options, replica.as_deref().map(Path::new)),
            Self::History { path, options, .. } | Self::Restore { path, options, .. } => (options, path.as_deref()),
            Self::Diff { file, options, .. } | Self::Resolve { file, options, .. } => (options, Some(file)),
        }
    }

    /// `None` if the command is for the agent's server.
    async fn steer_agent(&self, state: &StateFolder, profile: &Profile) -> Option<Result<(), Failure>> {
        let json = self.target().0.common.json;
        Some(match self {
            Self::Status { .. } => steering::status(state, profile, json).await,
            Self::Pause { .. } => steering::pause(state, profile.clone(), json).await,
            Self::Resume { deletes, .. } => steering::resume(state, profile.clone(), deletes.chosen(), json).await,
            _ => return None,
        })
    }

    fn request(&self, manifest: &Manifest) -> Result<Request, Failure> {
        let name = |typed: &Option<String>| {
            let known = |typed: &String| manifest.active().find(|replica| replica.is_called(typed));
            typed.as_ref().map(|typed| known(typed).map_or(typed, |replica| &replica.name).clone())
        };
        let path = || self.target().1.map_or(Ok(RelPath::ROOT), |typed| path_in_share(typed, manifest));
        Ok(match self {
            Self::Status { .. } | Self::Conflicts { .. } => Request::Status,
            Self::Verify { .. } => Request::Verify,
            Self::Pause { replica, .. } => Request::Pause { replica: name(replica) },
            Self::Resume { replica, deletes, .. } => {
                Request::Resume { replica: name(replica), deletes: deletes.chosen() }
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

/// Each share's name and its whole history. A share that `sync` runs has no name, unless there are several.
pub async fn histories(options: &ShareOptions) -> Result<Vec<(String, Vec<HistoryRow>)>, Failure> {
    let (shares, mut histories) = (find_shares(options, None).await?, Vec::new());
    for found in &shares {
        let request = Request::History { path: RelPath::ROOT, limit: usize::MAX };
        let Reply::History(rows) = found.put(request, &options.common).await?.reply else {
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
    let lists_all = matches!(command, ShareCommand::Status { .. } | ShareCommand::Verify { .. }) && !common.json;
    if shares.len() > 1 && !lists_all {
        return Err(several(&shares));
    }
    let mut exit = ExitCode::SUCCESS;
    for found @ Found { home, manifest, name } in &shares {
        if let Home::Agent(state, profile) = home
            && let Some(steered) = command.steer_agent(state, profile).await
        {
            steered?;
            continue;
        }
        let Answered { reply, running, after } = found.put(command.request(manifest)?, common).await?;
        let did_something = matches!(&reply, Reply::Done(lines) if !lines.is_empty());
        match reply {
            Reply::Status(status) if matches!(command, ShareCommand::Conflicts { .. }) => {
                reports::conflicts(&status, common.json)
            }
            Reply::Status(status) => {
                let (locations, source) = match home {
                    Home::State(folder) | Home::Agent(folder, _) => (manifest.locations(), Source::State(folder)),
                    Home::Api(api, id) => (api.locations(id).await?, Source::Server(&api.origin)),
                };
                reports::status(&status, &locations, source, name.as_deref(), running, common.json)
            }
            Reply::Verified(verified) => {
                reports::verified(&verified, name.as_deref(), common.json);
                if !verified.lost.is_empty() || !verified.unreachable.is_empty() {
                    exit = ExitCode::from(NEEDS_A_PERSON);
                }
            }
            Reply::Done(lines) => reports::done(&lines, common.json),
            Reply::History(rows) => reports::history(&rows, common.json),
            Reply::Diff(path, sides) => reports::diff(&path, &sides, common.json),
            Reply::Leases(_) | Reply::Lock(_) | Reply::Snapshot(_) => return Err(requests::unexpected()),
            Reply::Restored(restored) => reports::restored(&restored, common.json),
        }
        if did_something && !running && matches!(command, ShareCommand::Resume { .. }) {
            output::warn("It takes effect at the next `cloudweave sync`.");
        }
        if reports::warn_if_behind(after.as_ref()) {
            exit = ExitCode::from(NEEDS_A_PERSON);
        }
    }
    Ok(exit)
}
