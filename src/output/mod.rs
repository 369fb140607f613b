//! Results go to standard output, and progress and logs to standard error. Names never steer the terminal.

pub mod activity;
pub mod file;
pub mod fleet;
pub mod progress;
pub mod reports;

use std::io::Write;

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

pub fn warn(text: &str) {
    for line in text.lines() {
        let _ = writeln!(std::io::stderr(), "{}", printable(line));
    }
}

/// `CLOUDWEAVE_LOG` sets the level.
pub fn start_logging() {
    let level = std::env::var("CLOUDWEAVE_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(LevelFilter::WARN);
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(level)
        .with_target(false)
        .without_time()
        .init();
}
