//! What `sync` says while it works, and at its end.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};

use control_server::{Event, Mode, Status};
use indicatif::ProgressBar;
use protocol::{Action, Expect, RelPath};
use serde::Serialize;
use serde_json::json;

use super::{reports, say, say_json};
use crate::state::Manifest;
use crate::units::{count, show_size};

#[derive(Clone, Copy)]
pub struct Style {
    pub mode: Mode,
    pub json: bool,
    pub verbose: bool,
}

#[derive(Clone, Default, Serialize)]
struct Totals {
    /// Changes of every kind made to replicas.
    changes: usize,
    files_written: usize,
    bytes_written: u64,
    moved: usize,
    deleted: usize,
    merged: usize,
    new_conflicts: usize,
}

/// One line of a plan, or of what has been done.
#[derive(Clone, Serialize)]
struct Line {
    #[serde(skip_serializing_if = "Option::is_none")]
    share: Option<String>,
    action: &'static str,
    replica: Option<String>,
    path: Option<String>,
    from: Option<String>,
    note: Option<String>,
}

#[derive(Default)]
struct Record {
    totals: Totals,
    /// Kept only where the end result lists them.
    lines: Vec<Line>,
    /// What a dry run has already announced.
    planned: BTreeSet<(Option<String>, RelPath)>,
    bar: Option<ProgressBar>,
}

pub struct Activity {
    style: Style,
    /// Its name, where a server tells of several.
    share: Option<String>,
    record: Mutex<Record>,
}

impl Line {
    fn text(&self) -> String {
        let replica = self.replica.as_ref().map(|name| format!("{name}: ")).unwrap_or_default();
        let from = self.from.as_ref().map(|from| format!("{from} -> ")).unwrap_or_default();
        let subject = [self.path.as_deref(), self.note.as_deref()].into_iter().flatten().collect::<Vec<_>>().join(": ");
        let share = self.share.as_ref().map(|name| format!("[{name}] ")).unwrap_or_default();
        format!("{:<9}{share}{replica}{from}{subject}", self.action)
    }
}

impl Totals {
    fn count(&mut self, action: &Action) -> &'static str {
        self.changes += 1;
        match action {
            Action::Write { expect, content, .. } => {
                self.files_written += 1;
                self.bytes_written += content.size;
                if *expect == Expect::Absent { "create" } else { "update" }
            }
            Action::MoveFile { .. } | Action::MoveFolder { .. } => {
                self.moved += 1;
                "move"
            }
            Action::RemoveFile { .. } => {
                self.deleted += 1;
                "delete"
            }
            Action::RemoveFolder { .. } => "rmdir",
            Action::MakeFolder { .. } => "mkdir",
            Action::Link { .. } => "link",
            Action::Retouch { .. } => "touch",
        }
    }

    fn text(&self) -> String {
        let written = format!("{} written ({})", count(self.files_written, "file"), show_size(self.bytes_written));
        let others = self.changes - self.files_written - self.moved - self.deleted;
        let parts = [
            (self.files_written, written),
            (self.moved, format!("{} moved", self.moved)),
            (self.deleted, format!("{} deleted", self.deleted)),
            (self.merged, format!("{} merged", self.merged)),
            (others, count(others, "other change")),
        ];
        let parts: Vec<String> = parts.into_iter().filter(|(number, _)| *number > 0).map(|(_, text)| text).collect();
        if parts.is_empty() { "nothing changed".into() } else { parts.join(", ") }
    }
}

impl Activity {
    pub fn new(style: Style) -> Self {
        Self { style, share: None, record: Mutex::default() }
    }

    pub fn of_share(self, name: String) -> Self {
        Self { share: Some(name), ..self }
    }

    fn lock(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn record(&self, event: Event) {
        let (Style { mode, json, verbose }, mut record) = (self.style, self.lock());
        // With three edits of a file, a plan would otherwise list each step on the way to their merge.
        let subject = match &event {
            Event::Delivered { replica, action: Action::Write { path, .. }, .. } => {
                Some((Some(replica.clone()), path.clone()))
            }
            Event::Merged { path, .. } => Some((None, path.clone())),
            _ => None,
        };
        if mode == Mode::Rehearse && subject.is_some_and(|subject| !record.planned.insert(subject)) {
            return;
        }
        let line =
            |action, replica, path, note| Line { share: self.share.clone(), action, replica, path, from: None, note };
        let line = match event {
            Event::Delivered { replica, action, .. } => Line {
                from: action.origin().map(ToString::to_string),
                ..line(record.totals.count(&action), Some(replica), Some(action.path().to_string()), None)
            },
            Event::Merged { path, authors } => {
                record.totals.merged += 1;
                let planned = "simultaneous edits, which are kept apart if they cannot be merged".into();
                let note = if mode == Mode::Rehearse { planned } else { format!("edits of {authors}") };
                line("merge", None, Some(path.to_string()), Some(note))
            }
            Event::Conflict(conflict) => {
                record.totals.new_conflicts += usize::from(conflict.needs_person());
                let action = if conflict.needs_person() { "conflict" } else { "notice" };
                line(action, None, Some(conflict.path), Some(conflict.advice))
            }
            Event::Lease { path, action, note } => line(action, None, Some(path.to_string()), Some(note)),
            // A single pass lists, at its end, the problems that have lasted.
            Event::Trouble { .. } if mode != Mode::Watch => return,
            Event::Trouble { replica, problem } => line("problem", Some(replica), problem.path, Some(problem.cause)),
        };
        let print = || if json { say_json(&line) } else { say(&line.text()) };
        match (mode, &record.bar) {
            (Mode::Once, _) if !verbose => {}
            (Mode::Once | Mode::Rehearse, _) if json => record.lines.push(line),
            (_, Some(bar)) => bar.suspend(print),
            (_, None) => print(),
        }
    }

    /// How many changes have been made, and their bytes.
    pub fn delivered(&self) -> (usize, u64) {
        let totals = &self.lock().totals;
        (totals.changes, totals.bytes_written)
    }

    pub fn made_conflicts(&self) -> bool {
        self.lock().totals.new_conflicts > 0
    }

    pub fn with_progress(&self, create: fn() -> ProgressBar, draw: impl FnOnce(&ProgressBar)) {
        draw(self.lock().bar.get_or_insert_with(create));
    }

    pub fn clear_progress(&self) {
        self.lock().bar.take().iter().for_each(ProgressBar::finish_and_clear);
    }

    pub fn summarise(&self, status: &Status, manifest: &Manifest, link_bytes: u64) {
        let (Style { mode, json, verbose }, record) = (self.style, self.lock());
        if json {
            let mut result = reports::status_json(status, &manifest.locations());
            result["dry_run"] = json!(mode == Mode::Rehearse);
            if mode == Mode::Rehearse && record.totals.changes > 0 {
                result["in_step"] = json!(false);
            }
            result["totals"] = json!(record.totals);
            result["totals"]["link_bytes"] = json!(link_bytes);
            if mode == Mode::Rehearse || (mode == Mode::Once && verbose) {
                result["steps"] = json!(record.lines);
            }
            return say_json(&result);
        }
        let crossed =
            if link_bytes > 0 { format!("; {} crossed between proxies", show_size(link_bytes)) } else { String::new() };
        let (files, totals) = (count(status.files, "file"), record.totals.text());
        say(&match (mode, status.in_step) {
            (Mode::Rehearse, false) if record.totals.changes == 0 => "Dry run: nothing can be done yet.".into(),
            (Mode::Rehearse, true) if record.totals.changes == 0 => "Dry run: there is nothing to do.".into(),
            (Mode::Rehearse, _) => format!("Dry run, so nothing was changed. The plan: {totals}."),
            (_, true) => format!("In step: {files} on {} replicas; {totals}{crossed}.", status.replicas.len()),
            (_, false) => format!("Not in step: {totals}{crossed}."),
        });
        reports::problem_lines(status).iter().for_each(|line| say(line));
        if mode != Mode::Rehearse {
            reports::lease_lines(status).iter().chain(&reports::conflict_lines(status)).for_each(|line| say(line));
        }
    }
}
