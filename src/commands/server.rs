//! `cloudweave server`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;

use crate::arguments::ServerState;
use crate::config::Config;
use crate::interrupts::Interrupts;
use crate::location::resolve;
use crate::server::{Options, Server};
use crate::units::{parse_listen_address, parse_rate};
use crate::{Failure, control_channel, output};

#[derive(Args)]
pub struct ServerArgs {
    /// The UDP address for proxies, such as 0.0.0.0:7440. Its own proxy takes the next port
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7440", value_parser = parse_listen_address)]
    listen: SocketAddr,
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
    let options = Options {
        folder: folder.clone(),
        config: arguments.config.as_deref().map(resolve).transpose()?,
        listen: arguments.listen,
        own_proxy: (!arguments.no_proxy).then_some(arguments.name),
        rate_max: arguments.bwlimit,
        json: arguments.common.json,
    };
    let server = Server::start(options, config).await?;
    let answering = server.clone();
    let answer = move |request| {
        let server = answering.clone();
        async move { server.answer(request).await }
    };
    let _listening = control_channel::listen(&folder, answer).map_err(|error| folder.failure(error))?;
    output::warn(&format!("Listening on {} (UDP). State: {}. Ctrl-C stops.", server.address()?, folder.0.display()));
    let running = server.run();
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
