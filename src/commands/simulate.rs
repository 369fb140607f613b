//! `cloudweave simulate`: plays a trace under each policy and number of proxies that is asked for.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread;

use clap::Args;
use serde_json::json;
use simulations::scheduling::{
    Deployment, Outcome, Policy, ProxyCount, Trace, bytes_per_second, html_report, simulate, simulate_ideal,
    summary_table, write_delays,
};

use crate::Failure;
use crate::output::{self, file::save};

/// More lines than this cannot be told apart in a plot.
const RUNS_MAX: usize = 20;

#[derive(Args)]
pub struct SimulateArgs {
    /// CSV, plain or gzipped, with the columns time_s,user,op,path,size_bytes; - is standard input
    trace: PathBuf,
    /// fup, fifo, stf or fair, or several with commas [default: all four]
    #[arg(long, value_delimiter = ',')]
    policy: Vec<Policy>,
    /// The rate of the one link between two clouds, in megabits a second
    #[arg(long, value_name = "RATE", default_value = "10", value_parser = parse_mbps)]
    link_mbps: f64,
    /// Carry one whole file at a time, with no latency, reuse or dropped updates
    #[arg(long)]
    ideal: bool,
    /// A TOML file of clouds, proxies, links and prices
    #[arg(long, value_name = "FILE", conflicts_with_all = ["ideal", "link_mbps"])]
    topology: Option<PathBuf>,
    /// `adaptive`, or how many of each group serve throughout, or several with commas [default: adaptive]
    #[arg(long, value_name = "COUNT", value_delimiter = ',', conflicts_with = "ideal")]
    proxies: Vec<ProxyCount>,
    /// Write a page of plots and costs
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Write the trace again, with each update's delay
    #[arg(long, value_name = "FILE.csv")]
    delays: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long)]
    json: bool,
}

fn parse_mbps(text: &str) -> Result<f64, String> {
    let mbps = text.trim().parse().map_err(|_| "write a plain number, such as 10 or 2.5")?;
    bytes_per_second(mbps).map(|_| mbps)
}

fn read<T>(path: &Path, parse: impl FnOnce(File) -> Result<T, String>) -> Result<T, Failure> {
    File::open(path)
        .map_err(|error| error.to_string())
        .and_then(parse)
        .map_err(|cause| format!("{}: {cause}", path.display()))
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into()
}

impl SimulateArgs {
    fn runs(&self) -> Result<Vec<(Policy, ProxyCount)>, Failure> {
        let policies = if self.policy.is_empty() { &Policy::ALL[..] } else { &self.policy };
        let counts = if self.proxies.is_empty() { &[ProxyCount::Adaptive][..] } else { &self.proxies };
        let runs = Vec::from_iter(policies.iter().flat_map(|policy| counts.iter().map(|count| (*policy, *count))));
        match runs.len() {
            ..=RUNS_MAX => Ok(runs),
            all => Err(format!("that makes {all} runs, and the limit is {RUNS_MAX}; choose fewer with --policy")),
        }
    }

    fn check_outputs(&self) -> Result<(), Failure> {
        let mut taken = Vec::from_iter([&self.trace].into_iter().chain(&self.topology).flat_map(|p| p.canonicalize()));
        for path in self.report.iter().chain(&self.delays) {
            let whole = path.canonicalize().unwrap_or(path.clone());
            if taken.contains(&whole) {
                return Err(format!("{}: this file is given twice, and would be overwritten", path.display()));
            }
            taken.push(whole);
        }
        Ok(())
    }

    fn setting(&self) -> String {
        match &self.topology {
            Some(path) => format!("the topology {}", file_name(path)),
            None => format!("one {}link of {} Mbit/s", if self.ideal { "ideal " } else { "" }, self.link_mbps),
        }
    }
}

/// As many at once as there are cores.
fn in_parallel<T: Sync>(
    runs: &[T],
    play: impl Fn(&T) -> Result<Outcome, String> + Sync,
) -> Result<Vec<Outcome>, Failure> {
    let mut outcomes = Vec::new();
    for some in runs.chunks(thread::available_parallelism().map_or(1, usize::from)) {
        let ended = thread::scope(|scope| {
            let threads = Vec::from_iter(some.iter().map(|run| scope.spawn(|| play(run))));
            Vec::from_iter(threads.into_iter().map(|thread| thread.join()))
        });
        for outcome in ended {
            outcomes.push(outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
    }
    Ok(outcomes)
}

fn print_table(rows: &[Vec<String>]) {
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    for row in rows {
        let numbers = row.iter().enumerate().skip(1).map(|(column, cell)| format!("  {cell:>0$}", width(column)));
        output::say(&format!("{:1$}{2}", row[0], width(0), String::from_iter(numbers)));
    }
}

pub fn run(arguments: &SimulateArgs) -> Result<ExitCode, Failure> {
    let (runs, rate) = (arguments.runs()?, bytes_per_second(arguments.link_mbps)?);
    arguments.check_outputs()?;
    let deployment = match &arguments.topology {
        Some(path) => read(path, Deployment::read)?,
        None => Deployment::one_link(rate),
    };
    let (trace, name) = match arguments.trace.to_str() {
        Some("-") => {
            (Trace::read(io::stdin()).map_err(|cause| format!("standard input: {cause}"))?, "standard input".into())
        }
        _ => (read(&arguments.trace, Trace::read)?, file_name(&arguments.trace)),
    };
    let outcomes = in_parallel(&runs, |&(policy, count)| match arguments.ideal {
        true => simulate_ideal(&trace, policy, rate),
        false => simulate(&trace, &deployment, policy, count),
    })?;
    match &outcomes[..] {
        _ if !arguments.json => print_table(&summary_table(&outcomes)),
        [only] => output::say_json(&only.summary),
        all => output::say_json(&json!({ "runs": Vec::from_iter(all.iter().map(|outcome| &outcome.summary)) })),
    }
    if let Some(path) = &arguments.report {
        save(path, |file| file.write_all(html_report(&name, &arguments.setting(), &trace, &outcomes).as_bytes()))?;
    }
    if let Some(path) = &arguments.delays {
        save(path, |file| write_delays(&trace, &outcomes, file))?;
    }
    Ok(ExitCode::SUCCESS)
}
