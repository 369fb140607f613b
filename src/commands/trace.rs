//! `cloudweave trace`: makes traces for `simulate`.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Subcommand};
use simulations::scheduling::{Shape, Trace};

use super::share::histories;
use crate::Failure;
use crate::api_client::ApiOptions;
use crate::arguments::{Common, ShareOptions};
use crate::output::file::save;
use crate::units::parse_duration;

#[derive(Args)]
pub struct TraceArgs {
    #[command(subcommand)]
    source: Source,
    /// Write here, gzipped if the name ends in .gz [default: standard output]
    #[arg(short, long, value_name = "FILE", global = true)]
    output: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Source {
    /// An update for each file of each commit that is no merge
    Git {
        repository: PathBuf,
        /// A branch, or a range such as v1..main
        #[arg(default_value = "HEAD")]
        revision: String,
    },
    /// The changes in a share's history, or in those of all the running server's shares
    History {
        /// The state folder of the share or the server [default: as for `cloudweave history`]
        #[arg(long, value_name = "DIR", env = "CLOUDWEAVE_STATE")]
        state: Option<PathBuf>,
        /// Only this share of the running server
        #[arg(long, value_name = "NAME")]
        share: Option<String>,
        /// The settings file [default: the one that the share was synced with]
        #[arg(long, value_name = "FILE", env = "CLOUDWEAVE_CONFIG")]
        config: Option<PathBuf>,
        #[command(flatten)]
        api: ApiOptions,
    },
    /// New files of 3 B to 35 MB with a median of 7.5 kB, most of them in two bursts
    Generate {
        /// One seed gives one trace
        #[arg(long, default_value_t = 1)]
        seed: u64,
        /// How many files are saved
        #[arg(long, value_name = "N", default_value_t = Shape::PAPER.updates)]
        updates: usize,
        /// How long the trace lasts [default: 102min]
        #[arg(long, value_parser = parse_duration)]
        duration: Option<Duration>,
        /// How long each burst lasts [default: 60s]
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        burst: Option<Duration>,
        /// How many people save them
        #[arg(long, value_name = "N", default_value_t = Shape::PAPER.users)]
        users: usize,
        /// Deal the users to this many shares, each with bursts of its own
        #[arg(long, value_name = "N", default_value_t = Shape::PAPER.shares)]
        shares: usize,
    },
}

pub async fn run(TraceArgs { source, output }: TraceArgs) -> Result<ExitCode, Failure> {
    let trace = match source {
        Source::Git { repository, revision } => {
            Trace::from_git(&repository, &revision).map_err(|cause| format!("{}: {cause}", repository.display()))?
        }
        Source::History { state, share, config, api } => {
            let options = ShareOptions { common: Common { state, config, json: false }, share, api };
            Trace::from_histories(&histories(&options).await?)?
        }
        Source::Generate { seed, updates, duration, burst, users, shares } => {
            let seconds = duration.map_or(Shape::PAPER.seconds, |given| given.as_secs_f64());
            let burst_seconds =
                burst.map_or(Shape::PAPER.burst_seconds.min(seconds / 2.0), |given| given.as_secs_f64());
            Trace::generate(seed, Shape { updates, seconds, burst_seconds, users, shares })?
        }
    };
    match output {
        Some(path) if path.extension().is_some_and(|end| end == "gz") => save(&path, |file| trace.write_gzipped(file))?,
        Some(path) => save(&path, |file| trace.write(file))?,
        None => match trace.write(io::stdout().lock()) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                return Err(format!("cannot write the trace: {error}"));
            }
            _ => {}
        },
    }
    Ok(ExitCode::SUCCESS)
}
