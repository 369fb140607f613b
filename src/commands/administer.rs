//! `cloudweave proxies`, `shares` and `admin`, which are put to the running server.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Subcommand};
use reqwest::Method;
use serde_json::json;

use crate::Failure;
use crate::api_client::{ApiClient, ApiOptions, Done};
use crate::arguments::ServerState;
use crate::location::Location;
use crate::output::{self, fleet, reports};
use crate::server::requests::{ServerReply, ServerRequest, ask, unexpected};
use crate::units::parse_duration;

#[derive(Args)]
pub struct ProxiesArgs {
    #[command(subcommand)]
    action: Option<ProxiesAction>,
    #[command(flatten)]
    api: ApiOptions,
    #[command(flatten)]
    common: ServerState,
}

#[derive(Subcommand)]
enum ProxiesAction {
    /// Print a token with which one proxy can join
    Token {
        /// The proxy's name [default: proxy-N]
        #[arg(long)]
        name: Option<String>,
        /// Use the proxy only while the others are short of bandwidth
        #[arg(long)]
        standby: bool,
        /// How long the token lasts
        #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = parse_duration)]
        valid: Duration,
    },
    /// Move a proxy's work and history to the others, so that it can be switched off
    Drain { name: String },
    /// Take a drained proxy back into service
    Undrain { name: String },
    /// Shut a proxy out for good, or withdraw its unused token. Drain it first if it still works
    Revoke { name: String },
}

#[derive(Args)]
pub struct SharesArgs {
    #[command(subcommand)]
    action: Option<SharesAction>,
    #[command(flatten)]
    api: ApiOptions,
    #[command(flatten)]
    common: ServerState,
}

#[derive(Subcommand)]
enum SharesAction {
    /// Start a share, or add replicas to one
    Add {
        name: String,
        /// s3://BUCKET/PREFIX, REMOTE:/path, a folder on the server, or proxy://NAME/PATH. Agents need none
        #[arg(value_name = "REPLICA")]
        replicas: Vec<PathBuf>,
        /// Write to this replica although a save that races ours could be lost there
        #[arg(long, value_name = "NAME")]
        allow_unsafe: Vec<String>,
    },
    /// Stop syncing some replicas of a share, or all. Files and history stay, and `add` takes them up again
    Remove {
        name: String,
        #[arg(value_name = "REPLICA")]
        replicas: Vec<String>,
    },
}

#[derive(Args)]
pub struct AdminArgs {
    #[command(subcommand)]
    action: AdminAction,
    #[command(flatten)]
    common: ServerState,
}

#[derive(Subcommand)]
enum AdminAction {
    /// Print a link that signs the administrator in, once. Earlier links stop working
    Link,
    /// Print a new API token of the administrator
    Token,
}

pub async fn admin(AdminArgs { action, common }: AdminArgs) -> Result<ExitCode, Failure> {
    let (request, field) = match action {
        AdminAction::Link => (ServerRequest::AdministratorLink, "link"),
        AdminAction::Token => (ServerRequest::AdministratorToken, "token"),
    };
    let ServerReply::Secret(secret) = ask(&common.folder()?, &request).await? else { return Err(unexpected()) };
    if common.json {
        output::say_json(&json!({ field: secret }))
    } else {
        output::say(&secret)
    }
    Ok(ExitCode::SUCCESS)
}

async fn ask_through_api(api: &ApiClient, request: ServerRequest) -> Result<ServerReply, Failure> {
    let steer =
        async |method, route: &[&str]| api.send::<Done>(method, route, json!({})).await.map(|_| ServerReply::Done);
    match request {
        ServerRequest::Proxies => api.get(&["proxies"], &[]).await.map(ServerReply::Proxies),
        ServerRequest::Token { name, is_standby, valid_for } => {
            let terms = json!({ "name": name, "standby": is_standby, "valid_seconds": valid_for.as_secs() });
            let made: serde_json::Value = api.send(Method::POST, &["join-tokens"], terms).await?;
            let [token, name] = ["token", "name"].map(|field| made[field].as_str().unwrap_or_default().into());
            Ok(ServerReply::Token { token, name })
        }
        ServerRequest::Drain(name) => steer(Method::POST, &["proxies", &name, "drain"]).await,
        ServerRequest::Undrain(name) => steer(Method::POST, &["proxies", &name, "undrain"]).await,
        ServerRequest::Revoke(name) => steer(Method::DELETE, &["proxies", &name]).await,
        _ => Err("that names folders and remotes of the server's machine, so run it there, without --server".into()),
    }
}

async fn put(api: &ApiOptions, common: &ServerState, request: ServerRequest) -> Result<ServerReply, Failure> {
    match api.client()? {
        Some(api) => ask_through_api(&api, request).await,
        None => ask(&common.folder()?, &request).await,
    }
}

pub async fn proxies(ProxiesArgs { action, api, common }: ProxiesArgs) -> Result<ExitCode, Failure> {
    let (request, done) = match action {
        None => (ServerRequest::Proxies, String::new()),
        Some(ProxiesAction::Token { name, standby, valid }) => {
            (ServerRequest::Token { name, is_standby: standby, valid_for: valid }, String::new())
        }
        Some(ProxiesAction::Drain { name }) => (
            ServerRequest::Drain(name.clone()),
            format!(
                "{name}: draining; `cloudweave proxies` shows when it is drained. That waits for the removal of \
                 any proxy:// folder on it, and leaves the history of stopped shares in its state folder"
            ),
        ),
        Some(ProxiesAction::Undrain { name }) => {
            (ServerRequest::Undrain(name.clone()), format!("{name}: back in service"))
        }
        Some(ProxiesAction::Revoke { name }) => (ServerRequest::Revoke(name.clone()), format!("{name}: revoked")),
    };
    match put(&api, &common, request).await? {
        ServerReply::Proxies(status) => fleet::proxies(&status, common.json),
        ServerReply::Token { token, name } if common.json => output::say_json(&json!({ "token": token, "name": name })),
        ServerReply::Token { token, name } => {
            output::warn(&format!(
                "On the machine for {name}, run `cloudweave proxy --join HOST:PORT --token TOKEN` with:"
            ));
            output::say(&token);
        }
        ServerReply::Done => reports::done(&[done], common.json),
        _ => return Err(unexpected()),
    }
    Ok(ExitCode::SUCCESS)
}

pub async fn shares(SharesArgs { action, api, common }: SharesArgs) -> Result<ExitCode, Failure> {
    if let Some(api) = api.client()?.filter(|_| action.is_none()) {
        let mut shares = Vec::new();
        for share in api.shares().await? {
            shares.push((share.full_name(), Some(api.locations(&share.id).await?)));
        }
        fleet::shares(&shares, common.json);
        return Ok(ExitCode::SUCCESS);
    }
    let request = match action {
        None => ServerRequest::Shares,
        Some(SharesAction::Add { name, replicas, allow_unsafe }) => {
            let replicas = replicas.iter().map(|typed| Location::parse(typed)).collect::<Result<_, _>>()?;
            ServerRequest::Add {
                share: name,
                replicas,
                allow_unsafe: allow_unsafe.iter().map(|typed| absolute(typed)).collect(),
                at: None,
            }
        }
        Some(SharesAction::Remove { name, replicas }) => {
            ServerRequest::Remove { share: name, replicas: replicas.iter().map(|typed| absolute(typed)).collect() }
        }
    };
    let ServerReply::Shares(shares) = put(&api, &common, request).await? else { return Err(unexpected()) };
    fleet::shares(
        &Vec::from_iter(
            shares
                .into_iter()
                .map(|share| (share.name.clone(), share.is_running().then(|| share.manifest.locations()))),
        ),
        common.json,
    );
    Ok(ExitCode::SUCCESS)
}

/// A folder is typed from here, and the server stands elsewhere. A replica's name has no slash.
fn absolute(typed: &str) -> String {
    Location::parse(typed.as_ref())
        .ok()
        .filter(|_| typed.contains('/'))
        .map_or(typed.into(), |location| location.to_string())
}
