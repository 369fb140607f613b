//! The results of runs on one trace, as a table, as CSV and as a page of plots.

mod chart;
mod page;
mod series;

use std::io::{self, Write};

use super::{Outcome, Summary, Trace};
pub use page::html_report;

/// To three digits, or whole.
fn show_number(number: f64) -> String {
    let decimals = if number == 0.0 { 0.0 } else { (2.0 - number.abs().log10().floor()).clamp(0.0, 6.0) };
    format!("{number:.*}", decimals as usize)
}

fn show_seconds(seconds: f64) -> String {
    format!("{} s", show_number(seconds))
}

fn show_bytes(bytes: f64) -> String {
    let (scale, unit) = byte_unit(bytes);
    if unit == "B" { format!("{bytes:.0} B") } else { format!("{} {unit}", show_number(bytes / scale)) }
}

fn byte_unit(bytes: f64) -> (f64, &'static str) {
    let units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    units.into_iter().find(|(scale, _)| bytes >= *scale).unwrap_or((1.0, "B"))
}

/// Says only what differs between the runs.
fn labels(outcomes: &[Outcome]) -> Vec<String> {
    let counts_differ = outcomes.iter().any(|outcome| outcome.summary.proxies != outcomes[0].summary.proxies);
    let label = |Outcome { summary: Summary { policy, proxies, .. }, .. }: &Outcome| match proxies.parse::<usize>() {
        _ if !counts_differ => policy.to_string(),
        Ok(count) => format!("{policy}, {count} fixed"),
        Err(_) => format!("{policy}, {proxies}"),
    };
    outcomes.iter().map(label).collect()
}

/// The headings, and a row for each run.
pub fn summary_table(outcomes: &[Outcome]) -> Vec<Vec<String>> {
    let has_cost = outcomes.iter().any(|outcome| outcome.summary.cost.total > 0.0);
    let headings = ["Policy", "Updates", "Mean", "Median", "99%", "Longest", "Moved", "Proxies", "At most"];
    let row = |(Outcome { summary, .. }, label): (&Outcome, String)| {
        let mut row = vec![label, summary.updates.to_string()];
        row.extend([summary.mean_s, summary.p50_s, summary.p99_s, summary.max_s].map(show_seconds));
        row.push(show_bytes(summary.bytes_moved as f64));
        row.extend([format!("{:.2}", summary.proxies_mean), summary.proxies_max.to_string()]);
        row.extend(has_cost.then(|| show_number(summary.cost.total)));
        row
    };
    let headings = headings.into_iter().chain(has_cost.then_some("Cost")).map(String::from).collect();
    [headings].into_iter().chain(outcomes.iter().zip(labels(outcomes)).map(row)).collect()
}

/// The trace, with a column of delays for each run.
pub fn write_delays(trace: &Trace, outcomes: &[Outcome], out: impl Write) -> io::Result<()> {
    let headings =
        labels(outcomes).into_iter().map(|label| format!("{}_s", label.replace(", ", "_").replace(' ', "_")));
    trace.write_with(out, &Vec::from_iter(headings.zip(outcomes.iter().map(|outcome| &outcome.delays[..]))))
}
