//! `cloudweave demo`: the real server and three real proxies in one process, with emulated clouds and a sample team.

mod joining;
mod writers;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use control_server::Hub;
use dashboard::{Host, Listener};
use proxy::{Enrolment, Node, NodeSettings};
use simulations::emulators::{Emulator, kind_named};

use crate::config::{CACHE_BYTES, Config};
use crate::interrupts::Interrupts;
use crate::location::resolve;
use crate::server::{Options, Server};
use crate::state::StateFolder;
use crate::units::parse_listen_address;
use crate::{Failure, control_channel, output};

/// Each member's name, cloud, and the proxy that stands for being near that cloud.
const TEAM: [(&str, &str, &str); 4] = [
    ("Ada", "dropbox", "oregon"),
    ("Bruno", "onedrive", "dublin"),
    ("Carmen", "gdrive", "oregon"),
    ("Dawei", "baidu", "beijing"),
];
const TOKEN_FILE: &str = "admin-token";
/// Within the demo's folder. It is emptied at each start, as the emulators forget their files.
const SCRATCH: &str = "cloudweave-demo";
const ANY_PORT: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 0);

#[derive(clap::Args)]
pub struct DemoArgs {
    /// The address for the dashboard. It has no TLS, and its sign-in link can be used again and again
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7440", value_parser = parse_listen_address)]
    listen: SocketAddr,
    /// Where to keep its state and write admin-token [default: a temporary folder]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

pub struct Member {
    name: &'static str,
    emulator: Emulator,
    /// The PEM certificate of the emulator's authority.
    authority: String,
}

async fn start_clouds(scratch: &Path) -> Result<Vec<Member>, Failure> {
    let mut members = Vec::new();
    for (name, cloud, _) in TEAM {
        let folder = scratch.join(cloud);
        let emulator = kind_named(cloud)?.start(ANY_PORT.into(), &folder, &[("consent", "ask")]).await?;
        members.push(Member { name, emulator, authority: crate::config::read_settings_file(&folder.join("ca.pem"))? });
    }
    Ok(members)
}

async fn start_proxy(hub: &Hub, scratch: &Path, name: &str) -> Result<(), Failure> {
    let (token, _) =
        hub.invite(Some(name.into()), false, Duration::from_mins(1)).await.map_err(|error| error.to_string())?;
    let state = StateFolder(scratch.join(name));
    state.create()?;
    let settings = NodeSettings {
        state: state.0,
        listen: None,
        advertise: None,
        cache_bytes_max: CACHE_BYTES,
        rate_max: None,
        folders: Vec::new(),
    };
    let joining = async {
        let enrolment = Enrolment::join(&settings, hub.address()?.to_string(), &token).await?;
        Node::new(settings, enrolment).await
    };
    let node = joining.await.map_err(|fault| fault.message)?;
    tokio::spawn(async move { output::warn(&node.run(drop).await.message) });
    Ok(())
}

async fn start_server(scratch: &StateFolder) -> Result<Arc<Server>, Failure> {
    let preferences = TEAM.map(|(_, cloud, proxy)| format!("{cloud} = '{proxy}'\n")).concat();
    scratch
        .write("config.toml", format!("[sync]\npoll = '3s'\n\n[server.preferred_proxies]\n{preferences}").as_bytes())?;
    let (folder, config) = (StateFolder(scratch.0.join("server")), scratch.0.join("config.toml"));
    folder.create()?;
    folder.make_servers()?;
    let settings = Config::load(Some(&config))?;
    let options = Options {
        database: folder.database().await?,
        folder,
        config: Some(config),
        listen: ANY_PORT.into(),
        advertise: None,
        key_file: None,
        has_proxy: false,
        proxy_name: None,
        rate_max: None,
        style: None,
    };
    Server::start(options, settings).await
}

pub async fn run(arguments: DemoArgs) -> Result<ExitCode, Failure> {
    let mut interrupts = Interrupts::catch()?;
    let temporary = tempfile::tempdir().map_err(|error| format!("cannot make a temporary folder: {error}"))?;
    let folder = StateFolder(resolve(arguments.dir.as_deref().unwrap_or(temporary.path()))?);
    folder.create()?;
    let _lock = folder.lock()?;
    let listener = Listener::bind(arguments.listen, None).await?;
    let scratch = StateFolder(folder.0.join(SCRATCH));
    for removed in [std::fs::remove_file(folder.0.join(TOKEN_FILE)), std::fs::remove_dir_all(&scratch.0)] {
        removed.or_else(|error| {
            if error.kind() == std::io::ErrorKind::NotFound { Ok(()) } else { Err(folder.failure(error)) }
        })?;
    }
    scratch.create()?;

    let (members, server) = (start_clouds(&scratch.0).await?, start_server(&scratch).await?);
    let (address, state) = (listener.unguarded_address(), StateFolder(scratch.0.join("server")));
    let (origin, portal) = (address.origin.clone(), server.open_portal(address).await?);
    let answering = server.clone();
    let _listening = control_channel::listen(&state, move |request| answering.clone().answer(request));
    let play = async {
        let hub = server.hub().ok_or("the server has no hub")?;
        for name in std::collections::BTreeSet::from(TEAM.map(|(.., proxy)| proxy)) {
            start_proxy(&hub, &scratch.0, name).await?;
        }
        portal.appoint("Demo administrator").await?;
        let token = portal.administrator_token().await?;
        writers::write_first_files(&members[0]);
        joining::form_team(origin, token.clone(), &members).await?;
        folder.write(TOKEN_FILE, format!("{token}\n").as_bytes())?;
        output::warn(&format!(
            "The clouds are emulated. An API token is in {}. Ctrl-C stops.",
            folder.0.join(TOKEN_FILE).display()
        ));
        output::say(&format!("Sign in: {}", portal.administrator_link(true).await?));
        writers::keep_editing(&members).await
    };
    tokio::select! {
        failure = server.run() => Err(failure),
        failure = portal.clone().run(listener) => Err(failure),
        ended = play => ended,
        () = interrupts.next() => Ok(ExitCode::SUCCESS),
    }
}
