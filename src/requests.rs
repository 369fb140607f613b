//! What a command can ask of a share, in a form that can be sent to a running `sync` or server.

use control_server::{CommandError, Deletes, Engine, HistoryRow, Keep, RestorePoint, Restored, Sides, Status};
use protocol::RelPath;
use serde::{Deserialize, Serialize};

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
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Status(Status),
    /// A line for each thing that was done.
    Done(Vec<String>),
    History(Vec<HistoryRow>),
    Diff(RelPath, Sides),
    Restored(Restored),
}

impl Request {
    /// Whether it changes files, and so needs a pass of `sync` before and after when none is running.
    pub fn changes_files(&self) -> bool {
        matches!(self, Request::Restore { .. } | Request::Resolve { .. })
    }

    pub async fn put_to(self, engine: &Engine) -> Result<Reply, CommandError> {
        Ok(match self {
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
            Request::Restore { path, point } => Reply::Restored(engine.restore(&path, &point, None).await?),
            Request::Resolve { path, keep } => {
                engine.resolve(&path, &keep, None).await?;
                Reply::Done(vec![format!("{path}: settled")])
            }
        })
    }
}
