//! The `cloudweave` command: arguments, wiring and output.

mod api_client;
mod arguments;
mod commands;
mod config;
mod control_channel;
mod demo;
mod editor;
mod interrupts;
mod location;
mod output;
mod rclone_conf;
mod reach;
mod remotes;
mod requests;
mod server;
mod service;
mod snapshot_requests;
mod state;
mod sync_ui;
mod units;

use std::process::ExitCode;

use clap::Parser;

use arguments::{Arguments, Command};

/// Why a command could not run: what is wrong, with what, and what to do next.
type Failure = String;

const NEEDS_A_PERSON: u8 = 1;
const COULD_NOT_RUN: u8 = 2;

fn main() -> ExitCode {
    cloud_adapters::platform::limit_heaps();
    let arguments = Arguments::parse();
    output::set_log_format(arguments.log_format);
    let outcome = match arguments.command {
        Command::Merge(arguments) => commands::merge::run(&arguments),
        Command::SimulateFaults(arguments) => commands::faults::run(arguments),
        Command::Sync(arguments) => with_runtime(commands::sync::run(arguments)),
        Command::Server(arguments) => with_runtime(commands::server::run(arguments)),
        Command::Proxy(arguments) => with_runtime(commands::proxy::run(arguments)),
        Command::Agent(arguments) => with_runtime(commands::agent::run(arguments)),
        Command::Agents(arguments) => with_runtime(commands::agents::run(arguments)),
        Command::Lock(arguments) => with_runtime(commands::leasing::lock(arguments)),
        Command::Unlock(arguments) => with_runtime(commands::leasing::unlock(arguments)),
        Command::Open(arguments) => with_runtime(commands::leasing::open(arguments)),
        Command::Snapshot(command) => with_runtime(commands::snapshot::run(command)),
        Command::Proxies(arguments) => with_runtime(commands::administer::proxies(arguments)),
        Command::Shares(arguments) => with_runtime(commands::administer::shares(arguments)),
        Command::Admin(arguments) => with_runtime(commands::administer::admin(arguments)),
        Command::Backup(arguments) => with_runtime(commands::backup::run(arguments)),
        Command::Migrate(arguments) => with_runtime(commands::backup::migrate(arguments)),
        Command::Doctor(arguments) => with_runtime(commands::doctor::run(arguments)),
        Command::Completions { shell } => Ok(commands::manual::completions(shell)),
        Command::Manual { folder } => commands::manual::write(&folder),
        Command::Demo(arguments) => with_runtime(demo::run(arguments)),
        Command::Login(arguments) => with_runtime(commands::login::run(arguments)),
        Command::Check(arguments) => with_runtime(commands::check::run(arguments)),
        Command::Emulate(arguments) => with_runtime(commands::emulate::run(arguments)),
        Command::Simulate(arguments) => commands::simulate::run(&arguments),
        Command::Trace(arguments) => with_runtime(commands::trace::run(arguments)),
        Command::Share(command) => with_runtime(commands::share::run(command)),
    };
    outcome.unwrap_or_else(|failure| {
        output::log("ERROR", &format!("cloudweave: {failure}"));
        ExitCode::from(COULD_NOT_RUN)
    })
}

fn with_runtime(command: impl Future<Output = Result<ExitCode, Failure>>) -> Result<ExitCode, Failure> {
    output::start_logging();
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().max_blocking_threads(32).build();
    let runtime = runtime.map_err(|error| format!("cannot start: {error}"))?;
    let outcome = runtime.block_on(command);
    // A transfer that was abandoned at a stop is not waited for. Its intent is settled at the next start.
    runtime.shutdown_background();
    outcome
}
