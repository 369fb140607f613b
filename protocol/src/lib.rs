//! The words that every other crate shares: ids, validated paths, versions, messages, and the link between proxies.

mod content;
mod fault;
pub mod flow;
mod ids;
mod ignore_rules;
pub mod link;
pub mod message;
mod names;
mod path;
mod replica;
mod text;
mod time;

pub use content::{Attributes, Content, Digest, Sketch, Version};
pub use fault::{Fault, FaultKind, root_cause};
pub use ids::{EntryId, IdSource, IntentId, NodeId, ProxyId, ReplicaId, SessionId, ShareId, SiteId, TaskId, VersionId};
pub use ignore_rules::{IGNORE_FILE, IGNORE_FILE_BYTES_MAX, IgnoreRules, PathPattern};
pub use names::{NameQuirks, NameRules};
pub use path::{DEPTH_MAX, MARKER_FOLDER, NAME_BYTES_MAX, Name, PATH_BYTES_MAX, PathError, RelPath};
pub use replica::{
    Action, Capabilities, Expect, FileItem, FileKey, Held, Item, Listing, Obstacle, Open, Revision, Root, RootId, Scope,
};
pub use text::{decode_settings_text, printable};
pub use time::Timestamp;
