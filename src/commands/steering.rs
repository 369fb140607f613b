//! Looking at an agent and steering it from another command, whether or not it is running.

use std::sync::Arc;

use client_agent::{Agent, Profile, Standing};
use control_server::Deletes;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::output::{self, reports};
use crate::requests::{Reply, Request};
use crate::server::requests::unexpected;
use crate::state::StateFolder;
use crate::units::show_size;
use crate::{Failure, control_channel};

#[derive(Serialize, Deserialize)]
pub enum AgentRequest {
    Standing,
    SetPaused(bool),
    /// It is passed on to the server.
    OfShare(Request),
}

#[derive(Serialize, Deserialize)]
pub enum AgentReply {
    Standing(Standing),
    OfShare(Box<Reply>),
}

impl AgentRequest {
    pub async fn put_to(self, agent: Arc<Agent>) -> Result<AgentReply, Failure> {
        match self {
            Self::Standing => {}
            Self::SetPaused(is_paused) => agent.set_paused(is_paused).map_err(|fault| fault.message)?,
            Self::OfShare(request) => {
                let request = serde_json::to_vec(&request).map_err(|error| error.to_string())?;
                let answer = agent.command(request).await.map_err(|fault| fault.message)?;
                let foreign = |_| "the server is another version of Cloudweave; upgrade the older one".into();
                return serde_json::from_slice(&answer).map(AgentReply::OfShare).map_err(foreign);
            }
        }
        Ok(AgentReply::Standing(agent.standing().await))
    }
}

/// `None` if it is not running.
async fn ask_standing(state: &StateFolder, request: AgentRequest) -> Result<Option<Standing>, Failure> {
    let Some(agent) = control_channel::connect(state).await else { return Ok(None) };
    match agent.ask(&request).await? {
        AgentReply::Standing(standing) => Ok(Some(standing)),
        AgentReply::OfShare(_) => Err(unexpected()),
    }
}

pub async fn ask_server(state: &StateFolder, request: Request) -> Result<Reply, Failure> {
    let agent =
        control_channel::connect(state).await.ok_or("the agent is not running; start `cloudweave agent FOLDER`")?;
    match agent.ask(&AgentRequest::OfShare(request)).await? {
        AgentReply::OfShare(reply) => Ok(*reply),
        AgentReply::Standing(_) => Err(unexpected()),
    }
}

fn origin(profile: &Profile) -> String {
    profile.link().map(|link| link.origin).unwrap_or_default()
}

pub fn standing_line(profile: &Profile, standing: Option<&Standing>) -> String {
    let (folder, origin) = (profile.folder.display(), origin(profile));
    match standing {
        None => format!("{folder}: the agent is not running. Changes are synced when it next is."),
        Some(Standing::Starting) => format!("{folder}: connecting to {origin}."),
        Some(Standing::Paused) => format!("{folder}: paused until `cloudweave agent resume`."),
        Some(Standing::Offline(cause)) => {
            format!("{folder}: offline ({cause}). Changes are synced when {origin} can be reached.")
        }
        Some(Standing::Connected { name, is_tunnelled }) => {
            let way = if *is_tunnelled { ", through its HTTPS port" } else { "" };
            let role = if profile.notifies_only { ", only to tell of changes" } else { "" };
            format!("{folder}: connected to {origin} as {name}{way}{role}.")
        }
    }
}

pub async fn status(state: &StateFolder, profile: &Profile, json: bool) -> Result<(), Failure> {
    let standing = ask_standing(state, AgentRequest::Standing).await?;
    let (word, name, way) = match &standing {
        None => ("stopped", None, None),
        Some(Standing::Paused) => ("paused", None, None),
        Some(Standing::Starting | Standing::Offline(_)) => ("offline", None, None),
        Some(Standing::Connected { name, is_tunnelled }) => {
            ("connected", Some(name), Some(if *is_tunnelled { "https" } else { "udp" }))
        }
    };
    let asked = if name.is_some() { Some(ask_server(state, Request::Status).await) } else { None };
    let share = if let Some(Ok(Reply::Status(status))) = &asked { Some(status) } else { None };
    let locations = Vec::from_iter(name.map(|name| (name.clone(), profile.folder.display().to_string())));
    if json {
        let mut result = share.map_or(json!({ "in_step": false }), |status| reports::status_json(status, &locations));
        result["agent"] = json!({
            "state": word, "name": name, "way": way, "folder": profile.folder, "server": origin(profile),
            "notifies_only": profile.notifies_only, "only": profile.chosen, "bytes_per_second_max": profile.rate_max,
        });
        output::say_json(&result);
        return Ok(());
    }
    output::say(&standing_line(profile, standing.as_ref()));
    profile.chosen.iter().for_each(|folder| output::say(&format!("  only {folder}")));
    profile.rate_max.into_iter().for_each(|rate| output::say(&format!("  at most {} a second", show_size(rate))));
    share.into_iter().for_each(|status| reports::replicas(status, &locations, true));
    asked.and_then(Result::err).into_iter().for_each(|failure| output::warn(&failure));
    Ok(())
}

async fn set_paused(state: &StateFolder, mut profile: Profile, is_paused: bool) -> Result<Option<Standing>, Failure> {
    let standing = ask_standing(state, AgentRequest::SetPaused(is_paused)).await?;
    if standing.is_none() {
        profile.is_paused = is_paused;
        profile.store(&state.0).map_err(|fault| fault.message)?;
    }
    Ok(standing)
}

pub async fn pause(state: &StateFolder, profile: Profile, json: bool) -> Result<(), Failure> {
    set_paused(state, profile.clone(), true).await?;
    reports::done(&[standing_line(&profile, Some(&Standing::Paused))], json);
    Ok(())
}

pub async fn resume(
    state: &StateFolder,
    profile: Profile,
    deletes: Option<Deletes>,
    json: bool,
) -> Result<(), Failure> {
    let standing = set_paused(state, profile.clone(), false).await?;
    let mut lines = vec![standing_line(&profile, standing.as_ref())];
    if !profile.notifies_only
        && (deletes.is_some() || matches!(standing, Some(Standing::Connected { .. })))
        && let Reply::Done(more) = ask_server(state, Request::Resume { replica: None, deletes }).await?
    {
        lines.extend(more);
    }
    reports::done(&lines, json);
    Ok(())
}
