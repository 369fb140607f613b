//! The results of `cloudweave snapshot`, as text or as JSON.

use std::path::Path;

use control_server::{Received, SnapshotChange, SnapshotFile, SnapshotInfo};
use serde_json::json;

use super::{say, say_json};
use crate::units::{count, show_size};

fn extent(snapshot: &SnapshotInfo) -> String {
    format!("{}, {}", count(snapshot.files as usize, "file"), show_size(snapshot.bytes))
}

pub fn created(snapshot: &SnapshotInfo, json: bool) {
    if json { say_json(snapshot) } else { say(&format!("{}: {}", snapshot.name, extent(snapshot))) }
}

pub fn list(snapshots: &[SnapshotInfo], json: bool) {
    if json {
        return say_json(&json!({ "snapshots": snapshots }));
    }
    if snapshots.is_empty() {
        say("No snapshots. `cloudweave snapshot create NAME` makes one.");
    }
    let width = snapshots.iter().map(|snapshot| snapshot.name.chars().count()).max().unwrap_or(0);
    for snapshot @ SnapshotInfo { id, name, author, created, is_received, .. } in snapshots {
        let by = author.as_ref().map(|author| format!(", by {author}")).unwrap_or_default();
        let received = if *is_received { ", received" } else { "" };
        say(&format!("{created}  {id:.8}  {name:width$}  {}{by}{received}", extent(snapshot)));
    }
}

pub fn files(files: &[SnapshotFile], json: bool) {
    if json {
        return say_json(&json!({ "files": files }));
    }
    for SnapshotFile { path, size, .. } in files {
        say(&format!(
            "{:>9}  {path}{}",
            size.map(show_size).unwrap_or_default(),
            if size.is_none() { "/" } else { "" }
        ));
    }
}

pub fn changes(changes: &[SnapshotChange], json: bool) {
    if json {
        return say_json(&json!({ "changes": changes }));
    }
    if changes.is_empty() {
        say("Nothing has changed.");
    }
    for SnapshotChange { change, path, moved_from, is_folder } in changes {
        let from = moved_from.as_ref().map(|from| format!("{from} -> ")).unwrap_or_default();
        say(&format!("{change:8} {from}{path}{}", if *is_folder { "/" } else { "" }));
    }
}

pub fn written(file: &Path, bytes: u64, json: bool) {
    match json {
        true => say_json(&json!({ "file": file.to_string_lossy(), "bytes": bytes })),
        false => say(&format!("{}: {}", file.display(), show_size(bytes))),
    }
}

pub fn pushed(names: &[String], bytes: u64, json: bool) {
    match names {
        _ if json => say_json(&json!({ "snapshots": names, "bytes": bytes })),
        [] => {
            say("The other share lacks no snapshot. Only snapshots are sent; `cloudweave snapshot create` makes one.")
        }
        _ => say(&format!("Pushed {} ({}).", names.join(", "), show_size(bytes))),
    }
}

pub fn received(received: &Received, bytes: u64, json: bool) {
    if json {
        let mut result = json!(received);
        result["bytes"] = json!(bytes);
        return say_json(&result);
    }
    match Vec::from_iter(received.snapshots.iter().map(|snapshot| snapshot.name.as_str()))[..] {
        [] => say("Nothing is new here."),
        ref names => say(&format!("Received {} ({}).", names.join(", "), show_size(bytes))),
    }
    received.changed.iter().for_each(|path| say(&format!("changed  {path}")));
    received.removed.iter().for_each(|path| say(&format!("removed  {path} (it stays in history)")));
    received.conflicts.iter().for_each(|path| say(&format!("conflict {path}; `cloudweave conflicts` says more")));
}
