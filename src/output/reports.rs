//! The results of the commands that look at a share, as text or as JSON.

use std::io::{IsTerminal, Write};

use control_server::{HistoryRow, LeaseInfo, Problem, ReplicaState, ReplicaStatus, Restored, Sides, Status, Verified};
use protocol::RelPath;
use serde_json::{Value, json};

use super::{say, say_json};
use crate::state::{Locations, StateFolder};
use crate::units::{count, show_size};

/// JSON lists more.
const LINES_PER_LIST_MAX: usize = 20;

/// Where a status has come from.
pub enum Source<'a> {
    State(&'a StateFolder),
    Server(&'a str),
}

fn location_of<'a>(replica: &ReplicaStatus, locations: &'a Locations) -> &'a str {
    locations.iter().find(|(name, _)| *name == replica.name).map_or("", |(_, location)| location)
}

fn capped(lines: impl ExactSizeIterator<Item = String>, indent: &str) -> Vec<String> {
    let more = lines.len().saturating_sub(LINES_PER_LIST_MAX);
    let rest = (more > 0).then(|| format!("and {more} more; `cloudweave status --json` lists them"));
    lines.take(LINES_PER_LIST_MAX).chain(rest).map(|line| format!("{indent}{line}")).collect()
}

fn problem_text(problem: &Problem) -> String {
    problem.path.as_ref().map_or_else(|| problem.cause.clone(), |path| format!("{path}: {}", problem.cause))
}

pub fn problem_lines(status: &Status) -> Vec<String> {
    let of_replica = |replica: &ReplicaStatus| match replica.state {
        ReplicaState::Syncing | ReplicaState::Waiting => vec![format!("  {}: {}", replica.name, state_text(replica))],
        _ => capped(replica.problems.iter().map(problem_text), &format!("  {}: ", replica.name)),
    };
    status.replicas.iter().flat_map(of_replica).collect()
}

/// After a command that has changed files with no sync running. `true` if some replica is behind.
pub fn warn_if_behind(status: Option<&Status>) -> bool {
    let behind = status.filter(|status| !status.in_step);
    if let Some(status) = behind {
        super::warn("Not every replica is in step:");
        problem_lines(status).iter().for_each(|line| super::warn(line));
    }
    behind.is_some()
}

pub fn conflict_lines(status: &Status) -> Vec<String> {
    let line = |conflict: &control_server::ConflictInfo| {
        let kind = if conflict.needs_person() { "Conflict in" } else { "Stale save of" };
        format!("{kind} {}: {}", conflict.path, conflict.advice)
    };
    capped(status.conflicts.iter().map(line), "")
}

pub fn lease_lines(status: &Status) -> Vec<String> {
    let line = |lease: &LeaseInfo| match lease.waiting.join(", ") {
        nobody if nobody.is_empty() => lease.refusal(),
        waiting => format!("{}; saves from {waiting} are waiting", lease.refusal()),
    };
    capped(status.leases.iter().map(line), "")
}

fn state_text(replica: &ReplicaStatus) -> String {
    let state = match replica.state {
        ReplicaState::InStep => "in step",
        ReplicaState::Syncing => "not yet in step",
        ReplicaState::Stuck => "has stuck files",
        ReplicaState::Paused => "paused",
        ReplicaState::DeletesHeld => "paused by a mass delete",
        ReplicaState::RootMissing => "paused: its root is missing",
        ReplicaState::RootReplaced => "paused: its root was replaced",
        ReplicaState::Unavailable => "unavailable",
        ReplicaState::Throttled => "throttled",
        ReplicaState::Full => "full",
        ReplicaState::Unsafe => "unsafe to write to",
        ReplicaState::Waiting => "held up by a lock",
        ReplicaState::Offline => "offline",
    };
    match replica.pending {
        0 => state.into(),
        pending => format!("{state}, {} waiting ({})", count(pending, "change"), show_size(replica.pending_bytes)),
    }
}

pub fn status_json(status: &Status, locations: &Locations) -> Value {
    let mut result = json!(status);
    for (index, replica) in status.replicas.iter().enumerate() {
        result["replicas"][index]["location"] = json!(location_of(replica, locations));
    }
    result
}

/// `share` is its name on a server.
pub fn status(
    status: &Status,
    locations: &Locations,
    source: Source<'_>,
    share: Option<&str>,
    running: bool,
    json: bool,
) {
    let (field, title, place) = match source {
        Source::State(folder) => ("state_folder", "State", folder.0.to_string_lossy()),
        Source::Server(origin) => ("server", "Server", origin.into()),
    };
    if json {
        let mut result = status_json(status, locations);
        result["running"] = json!(running);
        result[field] = json!(place);
        share.into_iter().for_each(|name| result["share"] = json!(name));
        return say_json(&result);
    }
    let when = if running { "sync is running" } else { "as of the last sync; none is running" };
    let when = share.map_or(when.into(), |name| format!("in the share {name}"));
    say(&format!("{}, {when}. {title}: {place}", count(status.files, "file")));
    replicas(status, locations, share.is_some());
}

pub fn replicas(status: &Status, locations: &Locations, names_proxies: bool) {
    for replica in &status.replicas {
        let way = match (&replica.same_folder_as, replica.proxy.as_ref().filter(|_| names_proxies)) {
            (Some(other), _) => format!("; the same folder as {other}"),
            (None, Some(proxy)) => format!("; through {proxy}"),
            (None, None) => String::new(),
        };
        let location = Some(location_of(replica, locations)).filter(|at| !at.is_empty()).map(|at| format!(" ({at})"));
        say(&format!("  {}{}: {}{way}", replica.name, location.unwrap_or_default(), state_text(replica)));
        let problems = capped(replica.problems.iter().map(problem_text), "    ");
        let skipped = capped(replica.skipped.iter().map(problem_text), "    skipped ");
        let own = capped(replica.own_changes.iter().cloned(), "    changed only here: ");
        problems.iter().chain(&skipped).chain(&own).for_each(|line| say(line));
    }
    lease_lines(status).iter().chain(&conflict_lines(status)).for_each(|line| say(line));
}

pub fn conflicts(status: &Status, json: bool) {
    let open: Vec<_> = status.conflicts.iter().filter(|conflict| conflict.needs_person()).collect();
    if json {
        return say_json(&json!({ "conflicts": open }));
    }
    if open.is_empty() {
        say("No conflicts.");
    }
    for conflict in open {
        say(&conflict.path);
        conflict.copy.iter().for_each(|copy| say(&format!("  copy: {copy}")));
        say(&format!("  {}", conflict.advice));
    }
}

pub fn done(lines: &[String], json: bool) {
    match lines {
        _ if json => say_json(&json!({ "done": lines })),
        [] => say("There was nothing to do."),
        _ => lines.iter().for_each(|line| say(line)),
    }
}

pub fn history(rows: &[HistoryRow], json: bool) {
    if json {
        return say_json(&json!({ "history": rows }));
    }
    let width = |of: fn(&HistoryRow) -> &String| rows.iter().map(|row| of(row).chars().count()).max().unwrap_or(0);
    let (author_width, change_width) = (width(|row| &row.author), width(|row| &row.change));
    for row in rows {
        let (version, size) = (row.version.as_deref().unwrap_or(""), row.size.map(show_size).unwrap_or_default());
        let from = row.moved_from.as_ref().map(|from| format!("{from} -> ")).unwrap_or_default();
        let slash = if row.version.is_none() { "/" } else { "" };
        let parents = if row.parents.len() > 1 || row.change == "stale save" {
            format!("  (from {})", row.parents.join(" and "))
        } else {
            String::new()
        };
        say(&format!(
            "{}  {version:8}  {:author_width$}  {:change_width$}  {size:>9}  {from}{}{slash}{parents}",
            row.time, row.author, row.change, row.path
        ));
    }
}

pub fn diff(path: &RelPath, sides: &Sides, json: bool) {
    if json {
        return say_json(&json!({ "path": path, "old": sides.old, "new": sides.new, "hunks": sides.hunks }));
    }
    let old = sides.old.as_deref().unwrap_or("nothing");
    match sides.hunks.as_deref() {
        None => say(&format!("{path}: {old} and {} differ, and are not text that can be compared", sides.new)),
        Some("") => say(&format!("{path}: {old} and {} have the same text", sides.new)),
        Some(hunks) => {
            say(&format!("--- {path} ({old})"));
            say(&format!("+++ {path} ({})", sides.new));
            // A pipe gets the text exactly, so that it can be applied as a patch.
            let steers = |c: char| c.is_control() && !"\n\t".contains(c) && std::io::stdout().is_terminal();
            let _ = std::io::stdout().write_all(hunks.replace(steers, "\u{FFFD}").as_bytes());
        }
    }
}

pub fn verified(verified: &Verified, share: Option<&str>, json: bool) {
    if json {
        return say_json(verified);
    }
    let Verified { sound, sound_bytes, not_kept, repaired, lost, unreachable } = verified;
    let (share, size) = (share.map(|name| format!("{name}: ")).unwrap_or_default(), show_size(*sound_bytes));
    say(&format!(
        "{share}{sound} sound ({size}), {} repaired, {} lost; {not_kept} never needed keeping.",
        repaired.len(),
        lost.len()
    ));
    repaired.iter().for_each(|version| say(&format!("repaired {version}")));
    lost.iter().for_each(|version| say(&format!("lost     {version}: no proxy or replica within reach has it")));
    unreachable
        .iter()
        .for_each(|proxy| say(&format!("The proxy {proxy} is not connected, so what it holds was not checked.")));
}

pub fn restored(restored: &Restored, json: bool) {
    if json {
        return say_json(restored);
    }
    restored.restored.iter().for_each(|path| say(&format!("restored {path}")));
    restored.removed.iter().for_each(|path| say(&format!("removed  {path} (it stays in history)")));
    if *restored == Restored::default() {
        say("No file had to change.");
    }
}
