//! `cloudweave server`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use control_server::Mode;
use dashboard::Listener;

use crate::arguments::ServerState;
use crate::config::Config;
use crate::interrupts::Interrupts;
use crate::location::resolve;
use crate::output::activity::Style;
use crate::server::{Options, Server};
use crate::units::{parse_listen_address, parse_rate};
use crate::{Failure, control_channel, output};

#[derive(Args)]
pub struct ServerArgs {
    /// The UDP address for proxies, such as 0.0.0.0:7440. Its own proxy takes the next port
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7440", value_parser = parse_listen_address)]
    listen: SocketAddr,
    /// The TCP address for the dashboard and the API [default: loopback, with the port of --listen]
    #[arg(long, value_name = "ADDRESS", value_parser = parse_listen_address)]
    http: Option<SocketAddr>,
    /// The address that members open and clouds call, such as https://sync.example.org
    #[arg(long, value_name = "URL")]
    public_url: Option<String>,
    /// Serve the dashboard over TLS, with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// A reverse proxy ends TLS, and names each client last in X-Forwarded-For
    #[arg(long)]
    behind_proxy: bool,
    /// The key that encrypts members' tokens [default: secret.key, made in the state folder]
    #[arg(long, value_name = "FILE", env = "CLOUDWEAVE_KEY_FILE")]
    key_file: Option<PathBuf>,
    /// The name of its own proxy
    #[arg(long, default_value = "server")]
    name: String,
    /// Leave all transfers to other proxies
    #[arg(long, conflicts_with_all = ["name", "bwlimit"])]
    no_proxy: bool,
    /// The most that its own proxy may take in, and send, such as 2MB or 20Mbit a second
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    bwlimit: Option<u64>,
    /// The settings file [default: cloudweave/config.toml under the user's config folder]
    #[arg(long, value_name = "FILE", env = "CLOUDWEAVE_CONFIG")]
    config: Option<PathBuf>,
    #[command(flatten)]
    common: ServerState,
}

pub async fn run(arguments: ServerArgs) -> Result<ExitCode, Failure> {
    let mut interrupts = Interrupts::catch()?;
    let (folder, config) = (arguments.common.folder()?, Config::load(arguments.config.as_deref())?);
    folder.create()?;
    let _lock = folder.try_lock()?.ok_or_else(|| folder.failure("another cloudweave process is using it"))?;
    folder.make_servers()?;
    let http = arguments.http.unwrap_or((Ipv4Addr::LOCALHOST, arguments.listen.port()).into());
    let listener = Listener::bind(http, arguments.tls_cert.zip(arguments.tls_key).map(Into::into)).await?;
    let address = listener.address(arguments.public_url.as_deref(), arguments.behind_proxy)?;
    let json = arguments.common.json || output::logs_json();
    let options = Options {
        folder: folder.clone(),
        config: arguments.config.as_deref().map(resolve).transpose()?,
        listen: arguments.listen,
        own_proxy: (!arguments.no_proxy).then_some(arguments.name),
        rate_max: arguments.bwlimit,
        style: Some(Style { mode: Mode::Watch, json, verbose: false }),
    };
    let server = Server::start(options, config).await?;
    let (origin, answering) = (address.origin.clone(), server.clone());
    let portal = server.open_portal(address, arguments.key_file.as_deref()).await?;
    if !portal.has_administrator() {
        output::link("To become the administrator, open", &portal.administrator_link(false).await?, json);
    }
    let answer = move |request| answering.clone().answer(request);
    let _listening = control_channel::listen(&folder, answer).map_err(|error| folder.failure(error))?;
    let (udp, state) = (server.address()?, folder.0.display());
    output::warn(&format!("Listening on {udp} (UDP). Dashboard: {origin}. State: {state}. Ctrl-C stops."));
    let running = async {
        tokio::select! {
            failure = server.run() => failure,
            failure = portal.run(listener) => failure,
        }
    };
    tokio::pin!(running);
    tokio::select! {
        failure = &mut running => return Err(failure),
        () = interrupts.next() => output::warn("Stopping."),
    }
    tokio::select! {
        () = server.close() => {}
        () = interrupts.next() => {}
    }
    Ok(ExitCode::SUCCESS)
}
