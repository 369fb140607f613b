//! Numbers, times, names and states as people read them.

use control_server::{ReplicaState, ReplicaStatus};
use maud::{Markup, html};

use crate::accounts::cloud_title;
use crate::api::Paging;

/// Empty values are left out.
pub fn address(path: &str, query: &[(&str, &str)]) -> String {
    let pairs = query.iter().filter(|(_, value)| !value.is_empty());
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
    if query.is_empty() { path.into() } else { format!("{path}?{query}") }
}

pub fn number(number: usize) -> String {
    let digits = number.to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

pub fn count(how_many: usize, noun: &str) -> String {
    format!("{} {noun}{}", number(how_many), if how_many == 1 { "" } else { "s" })
}

fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut index = 0;
    while value >= 999.5 && index + 1 < units.len() {
        (value, index) = (value / 1000.0, index + 1);
    }
    let decimals = usize::from(index > 0 && value < 9.95);
    format!("{value:.decimals$}\u{A0}{}", units[index])
}

pub fn size(bytes: u64) -> String {
    scaled(bytes as f64, &["B", "kB", "MB", "GB", "TB", "PB"])
}

pub fn speed(bytes_per_second: f64) -> String {
    scaled(bytes_per_second * 8.0, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s"])
}

pub fn rate(measured: Option<u64>) -> String {
    measured.map_or("not measured".into(), |bytes_per_second| speed(bytes_per_second as f64))
}

pub fn duration(seconds: f64) -> String {
    match seconds {
        ..1.0 => format!("{:.0}\u{A0}ms", seconds * 1000.0),
        ..10.0 if seconds.fract() > 0.0 => format!("{seconds:.1}\u{A0}s"),
        ..120.0 => format!("{seconds:.0}\u{A0}s"),
        ..7200.0 => format!("{:.0}\u{A0}min", seconds / 60.0),
        ..172_800.0 => format!("{:.0}\u{A0}h", seconds / 3600.0),
        _ => format!("{:.0}\u{A0}days", seconds / 86_400.0),
    }
}

/// The script rewords it for the reader's own time zone.
pub fn time(stamp: &str) -> Markup {
    html! { time datetime=(stamp) { (stamp.get(..16).unwrap_or(stamp).replace('T', " ")) " UTC" } }
}

/// The script gives it to the second, and never as "a minute ago".
pub fn exact_time(stamp: &str) -> Markup {
    html! { span.exact { (time(stamp)) } }
}

/// Messages start small and end bare, for the command line. One that starts with a file's name is left as it is.
pub fn sentence(message: &str) -> String {
    let first_word = message.split(' ').next().unwrap_or_default();
    let (first, rest) =
        message.split_at(usize::from(first_word.bytes().all(|byte| byte.is_ascii_lowercase())).min(message.len()));
    format!("{}{}.", first.to_uppercase(), rest.trim_end_matches('.'))
}

/// Kept apart from the text around it, whatever direction it runs in.
pub fn name(text: &str) -> Markup {
    html! { bdi.name { (protocol::printable(text)) } }
}

pub fn author(text: &str) -> Markup {
    match text {
        "restore" => html! { "Restored" },
        "resolve" => html! { "Settled" },
        "cloudweave" => html! { "Cloudweave" },
        _ => name(&text.replace('+', " + ")),
    }
}

pub fn cloud(kind: &str) -> Markup {
    html! { span class={ "cloud " (kind) } { (cloud_title(kind)) } }
}

/// `tone` is `good`, `busy`, `warn`, `bad` or `plain`.
pub fn badge(tone: &str, text: &str) -> Markup {
    html! { span class={ "badge " (tone) } { (text) } }
}

pub fn state(state: ReplicaState) -> Markup {
    let (tone, text) = match state {
        ReplicaState::InStep => ("good", "Up to date"),
        ReplicaState::Syncing => ("busy", "Syncing"),
        ReplicaState::Stuck => ("warn", "Stuck files"),
        ReplicaState::Paused => ("plain", "Paused"),
        ReplicaState::DeletesHeld => ("bad", "Deletes held"),
        ReplicaState::RootMissing => ("bad", "Folder missing"),
        ReplicaState::RootReplaced => ("bad", "Folder replaced"),
        ReplicaState::Unavailable => ("bad", "Not connected"),
        ReplicaState::Throttled => ("warn", "Slowed by the cloud"),
        ReplicaState::Full => ("bad", "Full"),
        ReplicaState::Unsafe => ("bad", "Needs consent"),
        ReplicaState::Waiting => ("warn", "Waits for a lock"),
        ReplicaState::Offline => ("plain", "Offline"),
    };
    badge(tone, text)
}

pub fn lag(replica: &ReplicaStatus) -> String {
    let waiting = format!("{} ({})", count(replica.pending, "change"), size(replica.pending_bytes));
    match (replica.pending, replica.lag_seconds) {
        (0, _)
            if replica.state == ReplicaState::Offline
                || replica.problems.iter().any(|problem| problem.path.is_none()) =>
        {
            "Not known".into()
        }
        (0, _) => "None".into(),
        (_, 0) => waiting,
        (_, seconds) => format!("{}, {waiting}", duration(seconds as f64)),
    }
}

pub fn empty(title: &str, more: Markup) -> Markup {
    html! { div.empty { h3 { (title) } p { (more) } } }
}

/// `path` and `query` are the page's own, without its cursor.
pub fn pager(path: &str, query: &[(&str, &str)], paging: &Paging, next: Option<&str>) -> Markup {
    html! {
        @if next.is_some() || paging.cursor.is_some() {
            nav.pager aria-label="Pages" {
                @if paging.cursor.is_some() { a.button href=(address(path, query)) { "First page" } }
                @if let Some(next) = next {
                    a.button rel="next" href=(address(path, &[query, &[("cursor", next)]].concat())) { "Next page" }
                }
            }
        }
    }
}

/// A link to each folder on the way to `path`.
pub fn crumbs(top: &str, path: &str, link: impl Fn(&str) -> String) -> Markup {
    let ends = path.match_indices('/').map(|(at, _)| at).chain((!path.is_empty()).then_some(path.len()));
    html! {
        nav.crumbs aria-label="Folders" {
            a href=(link("")) { (name(top)) }
            @for end in ends {
                span aria-hidden="true" { "/" }
                a href=(link(&path[..end])) { (name(path[..end].rsplit('/').next().unwrap_or_default())) }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_short_and_messages_become_sentences() {
        assert_eq!([number(7), number(1_234_567)], ["7", "1,234,567"]);
        assert_eq!([size(999), size(999_600), size(12_345_678)].join(" ").replace('\u{A0}', ""), "999B 1.0MB 12MB");
        assert_eq!(
            [sentence("it is full"), sentence("a.txt: gone."), sentence("é")],
            ["It is full.", "a.txt: gone.", "é."]
        );
        assert_eq!(sentence(""), ".");
    }
}
