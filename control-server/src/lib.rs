//! The control server: a share's head, the planner, and the queue of updates.
//!
//! [`Share`] decides everything, and does no I/O but to read its rows. [`Engine`] is the thin driver that gives it a
//! clock, a [`Store`] and proxies. In the same way [`Fleet`] decides about proxies on other machines, and [`Hub`] talks
//! to them.

mod arranging;
mod authors;
mod blobs;
mod browse;
mod engine;
mod fleet;
mod guard;
mod history;
mod hub;
mod leases;
pub mod live;
mod planner;
mod queue;
mod rehearsal;
mod settings;
mod share;
mod snapshots;
mod status;
mod store;
mod verifying;

pub use authors::is_reserved_name;
pub use blobs::Pieces;
pub use browse::{Choice, FileRow, Loaded, QueueRow, VersionInfo};
pub use engine::{Clock, CommandError, Engine, Proxies, SystemClock};
pub use fleet::{
    AgentRole, AgentStatus, AgentTerms, CloudStatus, Fleet, FleetEvent, FleetSettings, FleetStatus, LinkStatus,
    ProxyState, ProxyStatus,
};
pub use history::{ConflictInfo, HistoryRow, Keep, RestorePoint, Restored, Sides};
pub use hub::{Hub, Lender, SERVER_ROWS};
pub use leases::{Actor, LeaseInfo, Lock, Unlocking, plain_name};
pub use queue::{Lane, Queue};
pub use rehearsal::Rehearsal;
pub use settings::{Member, Mode, Placement, Settings};
pub use share::{Deletes, Effects, Event, Share, mark_as_backup};
pub use snapshots::{Received, SHORT_ID_DIGITS, SnapshotChange, SnapshotFile, SnapshotInfo};
pub use status::{HeldDeletes, Problem, ProblemKind, ReplicaState, ReplicaStatus, Status};
pub use store::{Council, Database, LEAD_LEASE, MemoryStore, Store, StoreError, Table, Write, read_rows};
pub use verifying::Verified;
