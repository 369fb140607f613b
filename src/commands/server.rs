//! `cloudweave server`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use control_server::{Database, Mode, StoreError};
use dashboard::{Address, Listener};
use tokio::time::Instant;

use crate::arguments::ServerState;
use crate::config::Config;
use crate::interrupts::Interrupts;
use crate::location::resolve;
use crate::output::activity::Style;
use crate::server::council::{Councillor, start_again};
use crate::server::{Options, Server};
use crate::state::{DatabaseChoice, StateFolder};
use crate::units::{parse_listen_address, parse_rate};
use crate::{Failure, control_channel, output};

const DATABASE_PAUSE: Duration = Duration::from_millis(250);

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
    #[command(flatten)]
    database: DatabaseChoice,
    /// The address at which other servers on the database reach this one [default: the one that the database sees]
    #[arg(long, value_name = "IP")]
    advertise: Option<IpAddr>,
    /// The name of its own proxy [default: server, or with several server-2 and so on]
    #[arg(long)]
    name: Option<String>,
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

/// A server waits for a database that is away, since it may be starting too.
async fn await_database(folder: &StateFolder, choice: &DatabaseChoice) -> Result<Database, Failure> {
    let (url, mut has_told) = (folder.chosen_url(choice)?, false);
    loop {
        match folder.try_database(url.as_deref()).await {
            Ok(database) => return url.iter().try_for_each(|url| folder.remember_database(url)).map(|()| database),
            Err(error @ StoreError::Unreachable(_)) if !std::mem::replace(&mut has_told, true) => {
                output::warn(&format!("{}. Waiting for it.", folder.database_failure(url.as_deref(), error)));
            }
            Err(StoreError::Unreachable(_)) => tokio::time::sleep(DATABASE_PAUSE).await,
            Err(error) => return Err(folder.database_failure(url.as_deref(), error)),
        }
    }
}

/// Runs the shares until it is interrupted. The inner error is why it has stopped after a good start.
async fn lead(
    (options, config): (Options, Config),
    (listener, address): (Listener, Address),
    councillor: Option<Councillor>,
    interrupts: &mut Interrupts,
) -> Result<Result<(), Failure>, Failure> {
    let (folder, json) = (options.folder.clone(), options.style.is_some_and(|style| style.json));
    let server = Server::start(options, config).await?;
    let (origin, answering) = (address.origin.clone(), server.clone());
    let portal = server.open_portal(address).await?;
    if !portal.has_administrator() {
        output::link("To become the administrator, open", &portal.administrator_link(false).await?, json);
    }
    let answer = move |request| answering.clone().answer(request);
    let _listening = control_channel::listen(&folder, answer).map_err(|error| folder.failure(error))?;
    councillor.into_iter().for_each(|councillor| drop(tokio::spawn(councillor.run_errands(server.clone()))));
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
        failure = &mut running => return Ok(Err(failure)),
        () = interrupts.next() => output::warn("Stopping."),
    }
    tokio::select! {
        () = server.close() => {}
        () = interrupts.next() => {}
    }
    Ok(Ok(()))
}

pub async fn run(arguments: ServerArgs) -> Result<ExitCode, Failure> {
    let mut interrupts = Interrupts::catch()?;
    let (folder, config) = (arguments.common.folder()?, Config::load(arguments.config.as_deref())?);
    folder.create()?;
    let _lock = folder.lock()?;
    folder.make_servers()?;
    let http = arguments.http.unwrap_or((Ipv4Addr::LOCALHOST, arguments.listen.port()).into());
    let listener = Listener::bind(http, arguments.tls_cert.zip(arguments.tls_key).map(Into::into)).await?;
    let address = listener.address(arguments.public_url.as_deref(), arguments.behind_proxy)?;
    let database = tokio::select! {
        database = await_database(&folder, &arguments.database) => database?,
        () = interrupts.next() => return Ok(ExitCode::SUCCESS),
    };
    let mut options = Options {
        config: arguments.config.as_deref().map(resolve).transpose()?,
        listen: arguments.listen,
        advertise: None,
        key_file: arguments.key_file,
        has_proxy: !arguments.no_proxy,
        proxy_name: arguments.name,
        rate_max: arguments.bwlimit,
        style: Some(Style { mode: Mode::Watch, json: arguments.common.json || output::logs_json(), verbose: false }),
        folder,
        database,
    };
    let Some(council) = options.database.council().cloned() else {
        return lead((options, config), (listener, address), None, &mut interrupts).await?.map(|()| ExitCode::SUCCESS);
    };
    let id = options.folder.server_id()?.to_string();
    let councillor = Councillor::new(council, id, [arguments.listen, http], arguments.advertise).await?;
    options.advertise = Some(councillor.seat.udp.ip());
    let (asked, leader) = (Instant::now(), councillor.leader().await?);
    if leader != councillor.seat {
        drop(listener);
        return tokio::select! {
            followed = councillor.follow(&options, &config, http, &leader) => followed.and_then(|()| Err(start_again("the leader has changed"))),
            () = interrupts.next() => Ok(ExitCode::SUCCESS),
        };
    }
    let mut keeping = tokio::spawn(councillor.clone().keep_lead(asked));
    let led = tokio::select! {
        led = lead((options, config), (listener, address), Some(councillor.clone()), &mut interrupts) => led,
        why = &mut keeping => return Err(start_again(&why.unwrap_or_default())),
    };
    keeping.abort();
    councillor.resign().await;
    led?.map(|()| ExitCode::SUCCESS).map_err(|failure| start_again(&failure))
}
