//! Plots of delay, throughput, bytes saved and conflicts avoided.

use maud::{Markup, html};

use super::Shown;
use super::operations::frame;
use super::words::{duration, number, size, speed};
use crate::api::Asked;
use crate::api::operations::{Span, get_statistics};
use crate::http::Administrator;
use crate::statistics::{Figures, Statistics};

const SIZE: (f64, f64) = (480.0, 190.0);
const LEFT: f64 = 92.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 166.0;

type Series<'a> = (&'a str, &'a dyn Fn(&Figures) -> f64);

struct Plot<'a> {
    title: &'a str,
    headline: String,
    note: String,
    /// The second is drawn over the first.
    series: &'a [Series<'a>],
    /// The least height of the scale, and how a value on it is written.
    least: f64,
    unit: &'a dyn Fn(f64) -> String,
}

/// The next of 2, 4, 10, 20, 40 and so on, whose half is round too.
fn round_up(value: f64) -> f64 {
    let power = 10f64.powf(value.log10().floor());
    [1.0, 2.0, 4.0, 10.0].map(|step| step * power).into_iter().find(|top| *top >= value).unwrap_or(value)
}

impl Plot<'_> {
    fn draw(&self, statistics: &Statistics) -> Markup {
        let points =
            || statistics.points.iter().enumerate().filter_map(|(index, point)| Some((index, point.as_ref()?)));
        let values = points().flat_map(|(_, point)| self.series.iter().map(|(_, value)| value(point)));
        let (top, width) =
            (round_up(values.fold(self.least, f64::max)), (SIZE.0 - LEFT) / statistics.points.len() as f64);
        let level = |value: f64| BOTTOM - (BOTTOM - TOP) * value / top;
        let span = (statistics.step_seconds * statistics.points.len() as u64) as f64;
        html! {
            section.card.plot {
                h2 { (self.title) }
                p.headline { b { (self.headline) } } p.muted { (self.note) }
                svg viewBox={ "0 0 " (SIZE.0) " " (SIZE.1) } role="img" aria-label={ (self.title) " over time" } {
                    @for value in [0.0, top / 2.0, top] {
                        line x1=(LEFT) x2=(SIZE.0) y1=(level(value)) y2=(level(value)) {}
                        text x=(LEFT - 8.0) y=(level(value) + 4.0) text-anchor="end" { @if value == 0.0 { "0" } @else { ((self.unit)(value)) } }
                    }
                    @for (order, (name, value)) in self.series.iter().enumerate() {
                        g class={ "series-" (self.series.len() - order) } { @for (index, value) in points().map(|(index, point)| (index, value(point))).filter(|(_, value)| *value > 0.0) {
                            @let y = level(value).min(BOTTOM - 1.5);
                            rect x=(format!("{:.1}", LEFT + width * index as f64)) y=(format!("{y:.1}")) width=(format!("{:.1}", width - 1.0)) height=(format!("{:.1}", BOTTOM - y)) {
                                title { (name) ": " ((self.unit)(value)) }
                            }
                        } }
                    }
                    text x=(LEFT) y=(SIZE.1 - 5.0) { (duration(span)) " ago" }
                    text x=(SIZE.0) y=(SIZE.1 - 5.0) text-anchor="end" { "now" }
                }
                p.legend { @for (order, (name, _)) in self.series.iter().enumerate() { span class={ "series-" (self.series.len() - order) } { (name) } } }
            }
        }
    }
}

pub async fn page(administrator: Administrator, Asked(span): Asked<Span>) -> Shown {
    let (chosen, statistics) =
        (span.seconds.unwrap_or(300), get_statistics(administrator.clone(), Asked(span)).await.0);
    let (total, step) = (statistics.total, statistics.step_seconds as f64);
    let saved = total.forwarded_bytes.saturating_sub(total.link_bytes);
    let plots = [
        Plot {
            title: "Delay",
            headline: total.mean_delay_seconds().map_or("None yet".into(), duration),
            note: "On average, from joining the share until delivery".into(),
            series: &[
                ("Longest", &|at| at.longest_delay_seconds),
                ("Mean", &|at| at.mean_delay_seconds().unwrap_or(0.0)),
            ],
            least: 0.1,
            unit: &duration,
        }
        .draw(&statistics),
        Plot {
            title: "Throughput",
            headline: size(total.delivered_bytes),
            note: format!("Written in {} deliveries", number(total.deliveries as usize)),
            series: &[("Written to members' folders", &|at| at.delivered_bytes as f64 * 8.0 / step)],
            least: 1000.0,
            unit: &|bits| speed(bits / 8.0),
        }
        .draw(&statistics),
        Plot {
            title: "Bytes saved",
            headline: size(saved),
            note: format!(
                "{} crossed between proxies, for files of {}",
                size(total.link_bytes),
                size(total.forwarded_bytes)
            ),
            series: &[
                ("Whole files would have taken", &|at| at.forwarded_bytes as f64),
                ("Sent", &|at| at.link_bytes as f64),
            ],
            least: 1000.0,
            unit: &|bytes| size(bytes as u64),
        }
        .draw(&statistics),
        Plot {
            title: "Conflicts avoided",
            headline: number(total.merges as usize),
            note: format!("Simultaneous edits merged; {} needed a person", number(total.conflicts as usize)),
            series: &[
                ("All simultaneous edits", &|at| (at.conflicts + at.merges) as f64),
                ("Merged", &|at| at.merges as f64),
            ],
            least: 2.0,
            unit: &|count| format!("{count}"),
        }
        .draw(&statistics),
    ];
    let body = html! {
        nav.actions aria-label="Span of time" { @for (seconds, title) in [(300, "5 minutes"), (3600, "An hour"), (86_400, "A day")] {
            a.button.primary[seconds == chosen] href={ "/operations/plots?seconds=" (seconds) } aria-current=[(seconds == chosen).then_some("true")] { (title) }
        } }
        div.pairs { @for plot in plots { (plot) } }
    };
    Ok(frame(&administrator, "Plots").show(body))
}
