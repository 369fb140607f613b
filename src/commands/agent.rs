//! `cloudweave agent`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use clap::{Args, Subcommand, ValueEnum};
use client_agent::{Agent, Profile, Standing, launchd_unit, systemd_unit};
use protocol::RelPath;
use protocol::link::AgentLink;

use super::steering::{self, AgentRequest};
use crate::arguments::DeletesChoice;
use crate::config::read_settings_file;
use crate::interrupts::Interrupts;
use crate::location::{Location, check_apart_from_state, resolve};
use crate::service::STOP_GRACE;
use crate::state::{self, Manifest, StateFolder};
use crate::units::parse_rate;
use crate::{Failure, control_channel, output};

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct AgentArgs {
    #[command(subcommand)]
    action: Option<AgentAction>,
    /// The folder on this machine. It is made if it does not exist
    #[arg(required = true)]
    folder: Option<PathBuf>,
    /// From the share's page, or from `cloudweave agents link`. Only the first start needs it
    #[arg(long, value_name = "LINK", env = "CLOUDWEAVE_AGENT_LINK", hide_env_values = true)]
    join: Option<String>,
    /// A cloud's own client syncs the folder. Write nothing, and only tell the server what changes
    #[arg(long)]
    notify_only: bool,
    /// Sync only this folder of the share. It can be given several times, and is remembered
    #[arg(long, value_name = "FOLDER")]
    only: Vec<String>,
    /// Sync the whole share again, after --only
    #[arg(long, conflicts_with = "only")]
    all: bool,
    /// The most that it may take in, and send, such as 2MB or 20Mbit a second. It is remembered
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    bwlimit: Option<u64>,
    /// Lift the limit again
    #[arg(long, conflicts_with = "bwlimit")]
    unlimited: bool,
    /// The only authority to trust for the server's HTTPS port, as PEM. It is remembered
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// The folder for its certificate and history [default: one under the user's data folder]
    #[arg(long, value_name = "DIR", env = "CLOUDWEAVE_STATE")]
    state: Option<PathBuf>,
}

#[derive(Args)]
struct Which {
    /// The agent's folder, or a path within it [default: here, or the only agent]
    folder: Option<PathBuf>,
    /// The agent's state folder, if it was given one
    #[arg(long, value_name = "DIR", env = "CLOUDWEAVE_STATE")]
    state: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Manager {
    Systemd,
    Launchd,
}

#[derive(Subcommand)]
enum AgentAction {
    /// Show whether it is connected, and how the share stands
    Status(Which),
    /// Use no network until `resume`
    Pause(Which),
    /// Go on after `pause`, a missing folder, or a mass delete
    Resume {
        #[command(flatten)]
        which: Which,
        #[command(flatten)]
        deletes: DeletesChoice,
    },
    /// Print a file with which a service manager keeps it running
    Unit {
        manager: Manager,
        #[command(flatten)]
        which: Which,
    },
}

impl Which {
    fn find(&self) -> Result<(StateFolder, Profile), Failure> {
        let none = "no agent has joined a share there; run `cloudweave agent --join LINK FOLDER`";
        if let Some(given) = &self.state {
            let state = StateFolder(resolve(given)?);
            return Ok((state.clone(), state.agent()?.ok_or_else(|| state.failure(none))?));
        }
        let here = resolve(self.folder.as_deref().unwrap_or(Path::new(".")))?;
        let (near, others): (Vec<_>, Vec<_>) =
            state::agents()?.into_iter().partition(|(_, one)| here.starts_with(&one.folder));
        let mut found = if near.is_empty() && self.folder.is_none() { others } else { near };
        match found.len() {
            0 | 1 => found.pop().ok_or(none.into()),
            _ => {
                let folders: String = found.iter().map(|(_, one)| format!("\n  {}", one.folder.display())).collect();
                Err(format!("there are several agents; name one's folder:{folders}"))
            }
        }
    }
}

fn print_unit(manager: Manager, state: &StateFolder, profile: &Profile) -> Result<(), Failure> {
    let program = std::env::current_exe().map_err(|error| format!("cannot tell where this program is: {error}"))?;
    let words = [program.as_path(), "agent".as_ref(), "--state".as_ref(), &state.0, &profile.folder];
    let command = words.map(|word| word.to_string_lossy().into_owned());
    let name = format!("cloudweave-{}", &protocol::Digest::of(command[4].as_bytes()).to_string()[..8]);
    let (unit, advice) = match manager {
        Manager::Systemd => (
            systemd_unit(&command),
            format!(
                "Save this as ~/.config/systemd/user/{name}.service, and run `systemctl --user enable --now {name}`."
            ),
        ),
        Manager::Launchd => (
            launchd_unit(&name, &command),
            format!("Save this as ~/Library/LaunchAgents/{name}.plist, and run `launchctl load -w` on that file."),
        ),
    };
    unit.lines().for_each(output::say);
    output::warn(&advice);
    Ok(())
}

/// As people type it: from the share's top or as a path into the folder, with either kind of slash.
fn chosen_folder(typed: &str, folder: &Path) -> Result<RelPath, Failure> {
    let within =
        resolve(typed.as_ref()).ok().and_then(|path| Some(path.strip_prefix(folder).ok()?.to_str()?.to_owned()));
    let steps: Vec<&str> =
        within.as_deref().unwrap_or(typed).split(['/', '\\']).filter(|step| !["", "."].contains(step)).collect();
    RelPath::new(&steps.join("/")).map_err(|error| format!("--only {typed}: {error}"))
}

impl AgentArgs {
    fn applied_to(&self, mut profile: Profile) -> Result<Profile, Failure> {
        if self.notify_only && !profile.notifies_only {
            return Err("this agent has joined as a replica; --notify-only needs a new link".into());
        }
        if self.all || !self.only.is_empty() {
            let chosen = self.only.iter().map(|typed| chosen_folder(typed, &profile.folder));
            profile.chosen = chosen.collect::<Result<_, _>>()?;
            if profile.chosen.contains(&RelPath::ROOT) {
                profile.chosen.clear();
            }
        }
        profile.rate_max = self.bwlimit.or(profile.rate_max).filter(|_| !self.unlimited);
        profile.authority = self.ca_file.as_deref().map(read_settings_file).transpose()?.or(profile.authority);
        Ok(profile)
    }

    /// The command with which an agent joined can be run again, as a service manager will.
    async fn enrol(&self, folder: &Path, state: &StateFolder) -> Result<Profile, Failure> {
        let link: Option<AgentLink> =
            self.join.as_deref().map(str::parse).transpose().map_err(|why| format!("--join: {why}"))?;
        let is_same = |known: &Profile| link.as_ref().is_none_or(|link| known.link().is_ok_and(|had| had == *link));
        match (state.agent()?.filter(is_same), &link) {
            (Some(known), _) if known.folder != folder && known.folder.exists() => {
                Err(state.failure(format!("it is the state of the agent of {}", known.folder.display())))
            }
            (Some(mut known), _) => {
                known.folder = folder.into();
                let profile = self.applied_to(known)?;
                profile.store(&state.0).map(|()| profile).map_err(|fault| fault.message)
            }
            (None, Some(link)) => {
                check_is_free(folder, state, self.notify_only)?;
                let profile = self.applied_to(Profile::new(folder.into(), link, self.notify_only))?;
                Agent::join(&state.0, &profile).await.map(|()| profile).map_err(|fault| fault.message)
            }
            (None, None) => Err(format!("{} has not joined a share yet; give --join LINK", folder.display())),
        }
    }
}

/// Checked before the link is spent.
fn check_is_free(folder: &Path, state: &StateFolder, notifies_only: bool) -> Result<(), Failure> {
    if state.is_servers()? || Manifest::read(state)?.is_some() {
        return Err(state.failure("it is that of a sync or a server; give the agent another --state"));
    }
    let overlaps = |other: &Path| other.starts_with(folder) || folder.starts_with(other);
    if let Some((_, other)) =
        state::agents()?.into_iter().find(|(at, other)| at.0 != state.0 && overlaps(&other.folder))
    {
        return Err(format!("{} overlaps {}, which another agent has", folder.display(), other.folder.display()));
    }
    if !notifies_only {
        std::fs::create_dir_all(folder).map_err(|error| format!("cannot make {}: {error}", folder.display()))?;
    }
    folder.read_dir().map(drop).map_err(|error| format!("cannot read {}: {error}", folder.display()))
}

async fn serve(arguments: &AgentArgs, folder: &Path) -> Result<ExitCode, Failure> {
    let mut interrupts = Interrupts::catch()?;
    let state = match &arguments.state {
        Some(given) => StateFolder(resolve(given)?),
        None => state::usual_for_agent(folder)?,
    };
    check_apart_from_state(&resolve(&state.0)?, &[Location::Folder(folder.into())])?;
    state.create()?;
    let _lock = state.try_lock()?.ok_or_else(|| format!("an agent is running for {} already", folder.display()))?;
    let profile = arguments.enrol(folder, &state).await?;
    let agent =
        Agent::new(&state.0, profile.clone()).await.map_err(|fault| format!("{}: {fault}", folder.display()))?;
    let agent = Arc::new(agent);
    let answering = agent.clone();
    let answer = move |request: AgentRequest| request.put_to(answering.clone());
    let _listening = control_channel::listen(&state, answer).map_err(|error| state.failure(error))?;
    let tell = |standing: &Standing| output::warn(&steering::standing_line(&profile, Some(standing)));
    let refusal = tokio::select! {
        fault = agent.run(tell) => Some(fault),
        () = interrupts.next() => None,
    };
    tokio::select! {
        _ = tokio::time::timeout(STOP_GRACE, agent.close()) => {}
        () = interrupts.next() => {}
    }
    let stopped = |fault| {
        format!("the agent has stopped: {fault}. The files stay in {}; a new link joins them again", folder.display())
    };
    refusal.map_or(Ok(ExitCode::SUCCESS), |fault| Err(stopped(fault)))
}

pub async fn run(arguments: AgentArgs) -> Result<ExitCode, Failure> {
    let (AgentAction::Status(which)
    | AgentAction::Pause(which)
    | AgentAction::Resume { which, .. }
    | AgentAction::Unit { which, .. }) = match &arguments.action {
        Some(action) => action,
        None => return serve(&arguments, &resolve(arguments.folder.as_deref().unwrap_or(Path::new(".")))?).await,
    };
    let (state, profile) = which.find()?;
    match &arguments.action {
        Some(AgentAction::Pause(_)) => steering::pause(&state, profile, which.json).await,
        Some(AgentAction::Resume { deletes, .. }) => {
            steering::resume(&state, profile, deletes.chosen(), which.json).await
        }
        Some(AgentAction::Unit { manager, .. }) => print_unit(*manager, &state, &profile),
        Some(AgentAction::Status(_)) | None => steering::status(&state, &profile, which.json).await,
    }
    .map(|()| ExitCode::SUCCESS)
}
