//! Results go to standard output, and progress and logs to standard error. Names never steer the terminal.

pub mod activity;
pub mod file;
pub mod fleet;
pub mod progress;
pub mod reports;
pub mod snapshots;

use std::io::Write;
use std::sync::OnceLock;

use protocol::printable;
use serde::Serialize;
use tracing::level_filters::LevelFilter;

/// Prints one line of a result. A reader that has gone away, such as `head`, is no reason to stop a sync.
pub fn say(line: &str) {
    let _ = writeln!(std::io::stdout(), "{}", printable(line));
}

pub fn say_json(value: &impl Serialize) {
    let _ = writeln!(std::io::stdout(), "{}", serde_json::to_string(value).unwrap_or_default());
}

/// A link that signs someone in. It is a result, so that it stays out of the logs.
pub fn link(purpose: &str, link: &str, json: bool) {
    if json { say_json(&serde_json::json!({ "link": link })) } else { say(&format!("{purpose}: {link}")) }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

static LOG_FORMAT: OnceLock<LogFormat> = OnceLock::new();

pub fn set_log_format(format: LogFormat) {
    LOG_FORMAT.get_or_init(|| format);
}

pub fn logs_json() -> bool {
    LOG_FORMAT.get() == Some(&LogFormat::Json)
}

pub fn log(level: &str, text: &str) {
    let lines = match logs_json() {
        true => {
            let time = jiff::Timestamp::now().to_string();
            format!("{}\n", serde_json::json!({ "timestamp": time, "level": level, "message": text }))
        }
        false => text.lines().map(|line| format!("{}\n", printable(line))).collect(),
    };
    // In one write, since standard output may go to the same file.
    let _ = std::io::stderr().write_all(lines.as_bytes());
}

pub fn warn(text: &str) {
    log("INFO", text);
}

/// `CLOUDWEAVE_LOG` sets the level.
pub fn start_logging() {
    let level = std::env::var("CLOUDWEAVE_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(LevelFilter::WARN);
    let logs = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(level).with_target(false);
    if logs_json() { logs.json().flatten_event(true).init() } else { logs.without_time().init() }
}
