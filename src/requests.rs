//! What a command can ask of a share, in a form that can be sent to a running `sync` or server.
//! Agents send these too, as JSON, so a variant keeps its name and its fields.

use std::sync::Arc;

use control_server::{
    Actor, CommandError, Deletes, Engine, HistoryRow, Keep, LeaseInfo, Lock, RestorePoint, Restored, Sides, Status,
    Unlocking, Verified,
};
use protocol::RelPath;
use serde::{Deserialize, Serialize};

use crate::snapshot_requests::SnapshotRequest;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Status,
    Pause { replica: Option<String> },
    Resume { replica: Option<String>, deletes: Option<Deletes> },
    Notify { replica: Option<String>, paths: Vec<RelPath> },
    History { path: RelPath, limit: usize },
    Diff { path: RelPath, old: Option<String>, new: Option<String> },
    Restore { path: RelPath, point: RestorePoint },
    Resolve { path: RelPath, keep: Keep },
    Leases,
    Verify,
    Lock { path: RelPath, by: Actor, is_attended: bool },
    Renew { lease: String, by: Actor },
    Unlock { which: Unlocking, by: Actor },
    Snapshot(SnapshotRequest),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Status(Status),
    /// A line for each thing that was done.
    Done(Vec<String>),
    History(Vec<HistoryRow>),
    Diff(RelPath, Sides),
    Restored(Restored),
    Verified(Verified),
    Leases(Vec<LeaseInfo>),
    /// `None` if there is no such file, or no such lease.
    Lock(Option<Lock>),
    Snapshot(serde_json::Value),
}

impl Request {
    /// Whether it changes files, and so needs a pass of `sync` before and after when none is running.
    pub fn changes_files(&self) -> bool {
        match self {
            Request::Restore { .. } | Request::Resolve { .. } | Request::Lock { .. } | Request::Unlock { .. } => true,
            // The files may have been put back since the last listing.
            Request::Resume { deletes, .. } => deletes.is_some(),
            // Mending may read from the replicas.
            Request::Verify => true,
            Request::Snapshot(request) => request.needs_the_present(),
            _ => false,
        }
    }

    /// `caller` goes before whoever the request itself names.
    pub async fn put_to(self, engine: &Arc<Engine>, caller: Option<&Actor>) -> Result<Reply, CommandError> {
        let commander = caller.unwrap_or(&Actor::Operator);
        Ok(match self {
            Request::Snapshot(request) => Reply::Snapshot(request.put_to(engine).await?),
            Request::Verify => Reply::Verified(engine.verify().await?),
            Request::Leases => Reply::Leases(engine.leases().await),
            Request::Lock { path, by, is_attended } => {
                match engine.lock(&path, caller.unwrap_or(&by), is_attended).await {
                    Err(CommandError::Unknown(_)) if engine.file(&path).await.is_none() => Reply::Lock(None),
                    lock => Reply::Lock(Some(lock?)),
                }
            }
            Request::Renew { lease, by } => Reply::Lock(engine.renew(&lease, caller.unwrap_or(&by)).await?),
            Request::Unlock { which, by } => Reply::Lock(engine.unlock(&which, caller.unwrap_or(&by)).await?),
            Request::Status => Reply::Status(engine.status().await?),
            Request::Pause { replica } => Reply::Done(
                engine.pause(replica.as_deref()).await?.iter().map(|name| format!("{name}: paused")).collect(),
            ),
            Request::Resume { replica, deletes } => Reply::Done(engine.resume(replica.as_deref(), deletes).await?),
            Request::Notify { replica, paths } => Reply::Done(
                engine
                    .notify(replica.as_deref(), &paths)
                    .await?
                    .iter()
                    .map(|name| format!("{name}: being looked at"))
                    .collect(),
            ),
            Request::History { path, limit } => Reply::History(engine.history(&path, limit).await?),
            Request::Diff { path, old, new } => {
                let sides = engine.diff(&path, old.as_deref(), new.as_deref()).await?;
                Reply::Diff(path, sides)
            }
            Request::Restore { path, point } => Reply::Restored(engine.restore(&path, &point, commander).await?),
            Request::Resolve { path, keep } => {
                engine.resolve(&path, None, &keep, commander).await?;
                Reply::Done(vec![format!("{path}: settled")])
            }
        })
    }
}
