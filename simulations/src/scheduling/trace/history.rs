//! A trace from the history of shares: an update for each change to a file that the replicas had to be given.

use control_server::HistoryRow;

use super::{Op, Row, Trace, TraceBuilder};

fn op(row: &HistoryRow) -> Option<Op> {
    // A folder has no version.
    row.version.as_ref()?;
    match row.change.as_str() {
        "created" => Some(Op::Create),
        "deleted" => Some(Op::Delete),
        "moved" => Some(Op::Move),
        // These went into a merge, which has a row of its own, or changed no content.
        "saved" | "stale save" | "touched" => None,
        _ => Some(Op::Modify),
    }
}

impl Trace {
    /// Takes each share's name and its history, newest first.
    pub fn from_histories(histories: &[(String, Vec<HistoryRow>)]) -> Result<Self, String> {
        let mut trace = TraceBuilder::default();
        for (share, rows) in histories {
            for (row, op) in rows.iter().rev().filter_map(|row| Some((row, op(row)?))) {
                let time: jiff::Timestamp = row.time.parse().map_err(|error| format!("{}: {error}", row.path))?;
                let (time, bytes) = (time.as_millisecond() as f64 / 1e3, row.size.unwrap_or(0));
                let added = trace.add(Row { time, user: &row.author, op, path: &row.path, bytes, share });
                added.map_err(|cause| format!("{}: {cause}", row.path))?;
            }
        }
        trace.finish().map_err(|_| "the history has no change to a file yet".into())
    }
}
