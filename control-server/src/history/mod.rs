//! The share's past: the log of changes to the head, going back to an earlier state, open conflicts, and clean-up.

mod commands;
mod conflicts;
mod restore;
mod retention;
mod timeline;

use std::sync::Arc;

use merge_engine::tree::HeadChange;
use protocol::{ReplicaId, Timestamp};
use serde::{Deserialize, Serialize};

pub use commands::Sides;
pub use conflicts::{ConflictInfo, Keep};
pub use restore::{RestorePoint, Restored};
pub use timeline::HistoryRow;

/// One numbered change to the head.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LogRow {
    pub at: Timestamp,
    pub author: Arc<str>,
    /// `None` if a command made the change.
    pub replica: Option<ReplicaId>,
    pub change: HeadChange,
    /// The person who gave the command, where that is known.
    #[serde(default)]
    pub by: Option<Arc<str>>,
}

/// The whole log, oldest first.
pub(crate) type Log = [(u64, LogRow)];
