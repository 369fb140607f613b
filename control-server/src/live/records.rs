//! What is stored of an open file. Its text is the base version's, then `unsaved`, then the stored operations.

use std::collections::BTreeMap;
use std::time::Duration;

use merge_engine::operation::Operation;
use protocol::{RelPath, Timestamp, VersionId};
use serde::{Deserialize, Serialize};

use crate::leases::Actor;
use crate::share::Share;

/// For this long after a file was last open, a page that comes back is not taken for a new one.
const MEMORY: Duration = Duration::from_hours(30 * 24);

/// By client, the number of its last edit and the revision that this became.
pub type Clients = BTreeMap<String, (u64, u64)>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Document {
    pub(super) base: VersionId,
    pub(super) legacy_encoding: Option<String>,
    pub(super) unsaved: Operation,
    /// The one that `unsaved` leads to.
    pub(super) revision: u64,
    /// Who has typed since the base.
    pub(super) typists: Vec<Actor>,
    pub(super) clients: Clients,
    /// Where it was last, should it be deleted.
    pub(super) path: RelPath,
    pub(super) used_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Logged {
    pub(super) operation: Operation,
    /// The client and its number for the edit, unless it came from another version.
    pub(super) origin: Option<(String, u64)>,
}

impl Document {
    pub fn is_unsaved(&self) -> bool {
        !self.typists.is_empty()
    }

    /// Clean-up keeps it.
    pub fn needed_version(&self) -> Option<VersionId> {
        self.is_unsaved().then_some(self.base)
    }
}

impl Share {
    pub(crate) fn forget_old_documents(&mut self, now: Timestamp) {
        self.documents.retain(|_, document| document.is_unsaved() || now.since(document.used_at) < MEMORY);
    }
}
