//! `cloudweave agents`, which is put to the running server.

use std::process::ExitCode;

use clap::{Args, Subcommand};
use control_server::{AgentRole, AgentStatus};
use reqwest::Method;
use serde_json::{Value, json};

use super::finding::{Found, Home, find_one};
use crate::Failure;
use crate::api_client::Done;
use crate::arguments::ShareOptions;
use crate::output::{self, reports};
use crate::server::requests::{ServerReply, ServerRequest, ask, unexpected};

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct AgentsArgs {
    #[command(subcommand)]
    action: Option<AgentsAction>,
    #[command(flatten)]
    options: ShareOptions,
}

#[derive(Subcommand)]
enum AgentsAction {
    /// Print a link with which one machine can join the share, within a day
    Link {
        /// What the machine is called in the status and in history
        name: String,
        #[command(flatten)]
        options: ShareOptions,
    },
    /// Shut an agent out for good, or withdraw its link. Its files stay where they are
    Revoke {
        name: String,
        #[command(flatten)]
        options: ShareOptions,
    },
}

async fn ask_server(found: &Found, request: ServerRequest) -> Result<ServerReply, Failure> {
    match (&found.home, request) {
        (Home::State(folder), request) if found.name.is_some() => ask(folder, &request).await,
        (Home::Api(api, id), ServerRequest::AgentLink(_, name)) => {
            let made: Value = api.send(Method::POST, &["shares", id, "agents"], json!({ "name": name })).await?;
            Ok(ServerReply::Secret(made["link"].as_str().unwrap_or_default().into()))
        }
        (Home::Api(api, id), ServerRequest::RevokeAgent(_, agent)) => api
            .send::<Done>(Method::DELETE, &["shares", id, "agents", &agent], json!({}))
            .await
            .map(|_| ServerReply::Done),
        (Home::Api(api, id), _) => api.list(&["shares", id, "agents"], &[], usize::MAX).await.map(ServerReply::Agents),
        _ => Err("agents join the shares of a server; give its --state, or --server".into()),
    }
}

async fn list(found: &Found) -> Result<Vec<AgentStatus>, Failure> {
    match ask_server(found, ServerRequest::Agents(found.manifest.share())).await? {
        ServerReply::Agents(agents) => Ok(agents),
        _ => Err(unexpected()),
    }
}

fn line(agent: &AgentStatus) -> String {
    let state = match (agent.role, agent.is_connected) {
        (AgentRole::Invited, _) => "its link has not been used",
        (AgentRole::Replica, true) => "connected",
        (AgentRole::Notifier, true) => "connected, only to tell of changes",
        (_, false) => "offline",
    };
    format!("{}: {state}", agent.name)
}

pub async fn run(AgentsArgs { action, options }: AgentsArgs) -> Result<ExitCode, Failure> {
    let options = match &action {
        Some(AgentsAction::Link { options, .. } | AgentsAction::Revoke { options, .. }) => options,
        None => &options,
    };
    let (found, json) = (find_one(options, None).await?, options.common.json);
    let share = found.manifest.share();
    match &action {
        None => match list(&found).await? {
            agents if json => output::say_json(&json!({ "agents": agents })),
            agents if agents.is_empty() => output::say("No agents. `cloudweave agents link NAME` lets one join."),
            agents => agents.iter().for_each(|agent| output::say(&line(agent))),
        },
        Some(AgentsAction::Link { name, .. }) => {
            match ask_server(&found, ServerRequest::AgentLink(share, name.clone())).await? {
                ServerReply::Secret(link) if json => output::say_json(&json!({ "link": link })),
                ServerReply::Secret(link) => {
                    output::warn("On that machine, run `cloudweave agent --join LINK FOLDER` with:");
                    output::say(&link);
                }
                _ => return Err(unexpected()),
            }
        }
        Some(AgentsAction::Revoke { name, .. }) => {
            let agent = list(&found).await?.into_iter().find(|agent| [&agent.name, &agent.id].contains(&name));
            let agent = agent.ok_or_else(|| format!("no agent is called {name}; `cloudweave agents` lists them"))?;
            ask_server(&found, ServerRequest::RevokeAgent(share, agent.id)).await?;
            reports::done(&[format!("{}: revoked", agent.name)], json);
        }
    }
    Ok(ExitCode::SUCCESS)
}
