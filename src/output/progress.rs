//! The progress bar, which shows on a terminal while there is a backlog.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use control_server::Engine;
use indicatif::{ProgressBar, ProgressStyle};

use super::activity::Activity;
use crate::units::{count, show_size};

const REDRAW: Duration = Duration::from_millis(200);
/// What handling one file costs, in bytes of transfer, so that many small files move the bar too.
const FILE_WEIGHT: u64 = 64 << 10;

pub async fn show(engine: Arc<Engine>, activity: Arc<Activity>) {
    if !std::io::stderr().is_terminal() {
        return;
    }
    let weight = |(files, bytes): (usize, u64)| files as u64 * FILE_WEIGHT + bytes;
    let mut done_before = (0, 0);
    loop {
        tokio::time::sleep(REDRAW).await;
        let (left, delivered) = (engine.backlog().await, activity.delivered());
        if left.0 == 0 {
            activity.clear_progress();
            done_before = delivered;
            continue;
        }
        let done = (delivered.0 - done_before.0, delivered.1 - done_before.1);
        activity.with_progress(new_bar, |bar| {
            bar.set_length(weight(done) + weight(left));
            bar.set_position(weight(done));
            bar.set_message(format!("{} made, {} ({}) to go", count(done.0, "change"), left.0, show_size(left.1)));
            bar.tick();
        });
    }
}

fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} [{bar:30}] {wide_msg}");
    ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> "))
}
