//! `cloudweave proxy`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use protocol::link::JoinToken;
use proxy::{Enrolment, Node, NodeSettings};

use crate::config::CACHE_BYTES;
use crate::interrupts::Interrupts;
use crate::location::resolve;
use crate::service::STOP_GRACE;
use crate::state::{self, StateFolder};
use crate::units::{parse_listen_address, parse_rate, parse_server_address, parse_size};
use crate::{Failure, output};

#[derive(Args)]
pub struct ProxyArgs {
    /// The server, as HOST, HOST:PORT or cloudweave://HOST:PORT. Several of one database go with commas between. It is remembered
    #[arg(long, value_name = "URL", value_parser = parse_servers)]
    join: Option<String>,
    /// From `cloudweave proxies token` on the server. Only the first start needs it
    #[arg(long, env = "CLOUDWEAVE_JOIN_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The folder for its certificate and content [default: one under the user's data folder]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// The UDP address for other proxies, such as 0.0.0.0:7441 [default: any port]
    #[arg(long, value_name = "ADDRESS", value_parser = parse_listen_address)]
    listen: Option<SocketAddr>,
    /// The address that other proxies should dial [default: the one that the server sees]
    #[arg(long, value_name = "IP:PORT")]
    advertise: Option<SocketAddr>,
    /// The most that it may take in, and send, such as 2MB or 20Mbit a second
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    bwlimit: Option<u64>,
    /// The cache of each share, besides its history [default: 2GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache_size: Option<u64>,
    /// Let the server place replicas within this folder, as proxy://NAME/PATH
    #[arg(long, value_name = "DIR")]
    allow_folder: Vec<PathBuf>,
}

fn parse_servers(text: &str) -> Result<String, String> {
    Ok(text.split(',').map(parse_server_address).collect::<Result<Vec<_>, _>>()?.join(","))
}

/// The command with which a proxy joined can be run again, as a service manager will.
async fn enrol(arguments: &ProxyArgs, settings: &NodeSettings) -> Result<Enrolment, Failure> {
    let token: Option<JoinToken> =
        arguments.token.as_deref().map(str::parse).transpose().map_err(|e| format!("--token: {e}"))?;
    let known = Enrolment::load(&settings.state).map_err(|fault| fault.message)?;
    let server = arguments.join.clone().or(known.as_ref().map(|known| known.server.clone()));
    match (known, token, server) {
        (Some(mut known), token, Some(server)) if token.is_none_or(|token| known.was_got_with(&token)) => {
            if std::mem::replace(&mut known.server, server) != known.server {
                known.store(&settings.state).map_err(|fault| fault.message)?;
            }
            Ok(known)
        }
        (_, Some(token), Some(server)) => {
            Enrolment::join(settings, server, &token).await.map_err(|fault| fault.message)
        }
        _ => Err("this proxy has not joined a server yet; give --join URL and --token TOKEN".into()),
    }
}

pub async fn run(arguments: ProxyArgs) -> Result<ExitCode, Failure> {
    let mut interrupts = Interrupts::catch()?;
    let folder =
        arguments.state.as_deref().map_or_else(|| state::usual("proxy"), |given| resolve(given).map(StateFolder))?;
    let folders = arguments.allow_folder.iter().map(|given| match given.canonicalize() {
        Ok(allowed) if folder.0.starts_with(&allowed) || allowed.starts_with(&folder.0) => {
            Err(format!("--allow-folder {} overlaps the state folder; keep the two apart", given.display()))
        }
        allowed => allowed.map_err(|error| format!("--allow-folder {}: {error}", given.display())),
    });
    let settings = NodeSettings {
        state: folder.0.clone(),
        listen: arguments.listen,
        advertise: arguments.advertise,
        cache_bytes_max: arguments.cache_size.unwrap_or(CACHE_BYTES),
        rate_max: arguments.bwlimit,
        folders: folders.collect::<Result<_, _>>()?,
    };
    folder.create()?;
    let _lock = folder.lock()?;
    let enrolment = enrol(&arguments, &settings).await?;
    let node = Node::new(settings, enrolment).await.map_err(|fault| fault.message)?;
    let refusal = tokio::select! {
        fault = node.run(|line| output::warn(&line)) => Some(fault.message),
        () = interrupts.next() => None,
    };
    tokio::select! {
        _ = tokio::time::timeout(STOP_GRACE, node.close()) => {}
        () = interrupts.next() => {}
    }
    refusal.map_or(Ok(ExitCode::SUCCESS), Err)
}
