//! A trace from a git repository: an update for each file of each commit that is no merge, at its author's time.

use std::io::{Seek, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use super::{Names, Op, Row, Trace, TraceBuilder};

const SUBMODULE_MODE: &str = "160000";

struct Change<'a> {
    time: f64,
    author: &'a str,
    op: Op,
    path: &'a str,
    blob: &'a str,
}

fn git(repository: &Path, arguments: &[&str], input: Stdio) -> Result<String, String> {
    let mut command = Command::new("git");
    // A partial clone would otherwise download every version, one at a time.
    command.arg("-C").arg(repository).args(arguments).env("GIT_NO_LAZY_FETCH", "1").stdin(input);
    let output = command.output().map_err(|error| format!("cannot run git: {error}"))?;
    if !output.status.success() {
        return Err(format!("git says: {}", String::from_utf8_lossy(&output.stderr).trim()));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn changes(log: &str) -> Option<Vec<Change<'_>>> {
    let (mut fields, mut commit, mut changes) = (log.split('\0'), None, Vec::new());
    while let Some(field) = fields.next().map(str::trim_start) {
        if let Some(raw) = field.strip_prefix(':') {
            let [old_mode, new_mode, _, blob, status] = raw.split(' ').collect::<Vec<_>>()[..] else { return None };
            let op = match status {
                "A" => Op::Create,
                "D" => Op::Delete,
                _ => Op::Modify,
            };
            let ((time, author), path) = (commit?, fields.next()?);
            if SUBMODULE_MODE != if op == Op::Delete { old_mode } else { new_mode } {
                changes.push(Change { time, author, op, path, blob });
            }
        } else if let Some((time, author)) = field.strip_prefix('@').and_then(|rest| rest.split_once(' ')) {
            // git prints no time for a commit whose own is malformed.
            commit = Some((time.parse().unwrap_or(0.0), author));
        }
    }
    Some(changes)
}

fn sizes(repository: &Path, changes: &[Change<'_>]) -> Result<String, String> {
    let blobs = changes.iter().filter(|change| change.op.has_content()).flat_map(|change| [change.blob, "\n"]);
    // Through a file, so that neither pipe can fill while the other is waited for.
    let list = tempfile::tempfile().and_then(|mut list| {
        list.write_all(String::from_iter(blobs).as_bytes())?;
        list.rewind().map(|()| list)
    });
    let list = list.map_err(|error| format!("cannot write a temporary file: {error}"))?;
    git(repository, &["cat-file", "--batch-check=%(objectsize)"], list.into())
}

impl Trace {
    /// Authors become u1, u2 and so on.
    pub fn from_git(repository: &Path, revision: &str) -> Result<Self, String> {
        let flags = "log --reverse --no-merges --no-renames --root --raw --no-abbrev --no-show-signature --no-color -z";
        let arguments = flags.split(' ').chain(["--format=@%at %aE", "--end-of-options", revision, "--"]);
        let log = git(repository, &Vec::from_iter(arguments), Stdio::null())?;
        let changes = changes(&log).ok_or("git's log is not in the form asked for")?;
        let sizes = sizes(repository, &changes)?;
        let (mut sizes, mut authors, mut trace) = (sizes.lines(), Names::default(), TraceBuilder::default());
        for Change { time, author, op, path, .. } in changes {
            let bytes = if op.has_content() { sizes.next().and_then(|size| size.parse().ok()) } else { Some(0) };
            let bytes = bytes.ok_or_else(|| format!("a version of {path} is missing; use a clone with no --filter"))?;
            let user = &format!("u{}", authors.number(&author.to_lowercase()) + 1);
            trace.add(Row { time, user, op, path, bytes, share: "" }).map_err(|cause| format!("{path}: {cause}"))?;
        }
        trace.finish()
    }
}
