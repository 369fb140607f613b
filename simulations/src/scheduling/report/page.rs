//! One page of tables and plots, with no script and nothing fetched.

use super::chart::{Axis, Scale, chart, show_tick};
use super::series::{self, DELAY_MIN, Points};
use super::{byte_unit, labels, show_bytes, show_number, summary_table};
use crate::scheduling::{Outcome, Trace};

/// Okabe and Ito's, which the colour-blind can tell apart.
const COLOURS: [&str; 5] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"];
/// So that lines which coincide all show.
const DASHES: [&str; 4] = ["none", "8 3", "2 3", "10 3 2 3"];
const MONTH_SECONDS: f64 = 730.0 * 3600.0;

fn escape(text: &str) -> String {
    protocol::printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn table(rows: &[Vec<String>]) -> String {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        format!("<tr>{}</tr>\n", String::from_iter(cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)))))
    };
    format!("<div class=\"scrolls\"><table>\n{}</table></div>\n", String::from_iter(rows.iter().enumerate().map(row)))
}

/// The largest of which there are several in `seconds`.
fn time_unit(seconds: f64) -> (f64, &'static str) {
    let units = [(365.25 * 86_400.0, "years"), (86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
    units.into_iter().find(|(unit, _)| seconds >= 3.0 * unit).unwrap_or((1.0, "seconds"))
}

fn costs(outcomes: &[Outcome]) -> String {
    if outcomes.iter().all(|outcome| outcome.summary.cost.total == 0.0) {
        return "<p>Nothing here has a price. Prices come from a topology file.</p>\n".into();
    }
    let headings = ["Policy", "Proxies", "Traffic", "Requests", "Total", "A month of the same"].map(String::from);
    let row = |(Outcome { summary, .. }, label): (&Outcome, String)| {
        let (cost, months) = (summary.cost, summary.duration_s.max(1.0) / MONTH_SECONDS);
        let amounts = [cost.proxies, cost.traffic, cost.requests, cost.total, cost.total / months];
        [label].into_iter().chain(amounts.map(show_number)).collect()
    };
    let rows = Vec::from_iter([headings.to_vec()].into_iter().chain(outcomes.iter().zip(labels(outcomes)).map(row)));
    table(&rows) + "<p class=\"note\">In the currency of the topology's prices.</p>\n"
}

fn plots(trace: &Trace, outcomes: &[Outcome], duration: f64) -> String {
    let key = |(run, label): (usize, &String)| {
        format!(r#"<span><svg class="key"><path class="line run-{run}" d="M0 5H28"/></svg>{}</span>"#, escape(label))
    };
    let legend = String::from_iter(labels(outcomes).iter().enumerate().map(key));
    let plot = |title: &str, note: &str, across: &Axis, up: &Axis, line: &dyn Fn(&Outcome) -> Points| {
        let svg = chart(title, across, up, &Vec::from_iter(outcomes.iter().map(line)));
        let legend = format!("<div class=\"legend\">{legend}</div>");
        format!("<figure><h2>{title}</h2>{legend}{svg}<figcaption>{note}</figcaption></figure>\n")
    };
    let (unit, unit_name) = time_unit(duration);
    let in_units = |points: Points| points.into_iter().map(|(time, level)| (time / unit, level)).collect();
    let time = Axis::new(&format!("Time, {unit_name}"), Scale::Linear);
    let show_size = |bytes: f64| format!("{} {}", show_tick(bytes / byte_unit(bytes).0), byte_unit(bytes).1);
    [
        plot(
            "Delay distribution",
            &format!("Further left is better. Delays under {DELAY_MIN} s are drawn at that."),
            &Axis::new("Delay, seconds", Scale::Logarithmic),
            &Axis::new("Updates delivered, %", Scale::Linear),
            &series::distribution,
        ),
        plot(
            "Delay by file size",
            "Lower is better. Updates with no content are left out.",
            &Axis { show: show_size, ..Axis::new("File size", Scale::Logarithmic) },
            &Axis::new("Mean delay, seconds", Scale::Logarithmic),
            &|outcome| series::by_size(trace, outcome),
        ),
        plot(
            "Queue over time",
            "The most updates that some replica lacked, in each slice of time.",
            &time,
            &Axis::new("Updates", Scale::Count),
            &|outcome| in_units(series::queue(trace, outcome, duration)),
        ),
        plot(
            "Proxies over time",
            "A standby counts from when it is started until it is released.",
            &time,
            &Axis::new("Proxies in use", Scale::Count),
            &|outcome| in_units(series::proxies(outcome, duration)),
        ),
        plot(
            "Mean delay so far",
            "Over all the updates up to each one, in the order of their arrival.",
            &Axis::new("Updates", Scale::Count),
            &Axis::new("Mean delay, seconds", Scale::Linear),
            &series::running_mean,
        ),
    ]
    .concat()
}

/// `name` is the trace's, and `setting` says what it was played on.
pub fn html_report(name: &str, setting: &str, trace: &Trace, outcomes: &[Outcome]) -> String {
    let duration = outcomes.iter().map(|outcome| outcome.summary.duration_s).fold(DELAY_MIN, f64::max);
    let style = |run: usize| {
        let (colour, dashes) = (COLOURS[run % COLOURS.len()], DASHES[run % DASHES.len()]);
        format!(".run-{run} {{ stroke: {colour}; stroke-dasharray: {dashes}; }}\n")
    };
    let (unit, unit_name) = time_unit(duration);
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Simulation of {name}</title>
<style>
{css}{runs}</style>
<h1>Simulation of {name}</h1>
<p>{bytes} in {length} {unit_name}, played by Cloudweave on {setting}. Every figure is simulated.</p>
<h2>Delay from arrival to delivery</h2>
{delays}<p class="note">Moved is what crossed between proxies. Proxies is how many were in use, on average.</p>
<h2>Cost</h2>
{costs}<div class="plots">
{plots}</div>
</html>
"#,
        name = escape(name),
        css = include_str!("page.css"),
        runs = String::from_iter((0..outcomes.len()).map(style)),
        bytes = show_bytes(trace.bytes() as f64),
        length = show_number(duration / unit),
        setting = escape(setting),
        delays = table(&summary_table(outcomes)),
        costs = costs(outcomes),
        plots = plots(trace, outcomes, duration),
    )
}
