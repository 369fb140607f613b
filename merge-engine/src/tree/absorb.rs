//! Joins a batch of one replica's changes to the head. Afterwards the replica's base is its own state, and whatever
//! the head has beyond that is still to be delivered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use protocol::message::Answer;
use protocol::{Content, EntryId, IdSource, Name, RelPath, Timestamp, VersionId};

use super::{ASIDE_PREFIX, Head, Place, View};

/// What happens when two people edit one file at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    Merge,
    /// Keep the other version beside the file.
    Copy,
    /// Keep the other version in history only.
    Branch,
}

/// A matter that only the bytes can settle. Until it is answered, the file's edit stays out of the head.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ask {
    Merge { base: Content, sides: [(String, Content); 2] },
    Stale { delivered: Content, save: Content, earlier: Vec<Content> },
    Fold { original: EntryId, copy: Content, stored: Vec<Content> },
}

pub struct Context<'a> {
    pub author: Arc<str>,
    pub now: Timestamp,
    pub ids: &'a mut IdSource,
    /// This is the replica's first sync, so what it holds was there before, and is not a reply to the share.
    pub joining: bool,
    /// Without links, one id under two names is a move of which only half has been listed.
    pub has_links: bool,
    pub policy: &'a dyn Fn(&RelPath) -> Policy,
    /// How long an editor may hold a version that we have replaced. Zero turns the detection of stale saves off.
    pub stale_window: Duration,
    /// Device names that OneDrive appends to its conflict copies.
    pub devices: &'a [String],
    /// Whether a write of ours to this entry of the replica is under way.
    pub is_busy: &'a dyn Fn(EntryId) -> bool,
    /// The names that have a lease, and whether this replica holds it.
    pub leases: &'a BTreeMap<EntryId, bool>,
}

/// The edits of a batch that have not joined the head.
#[derive(Default)]
pub struct Deferred {
    pub asks: Vec<(EntryId, Ask)>,
    /// Saves of files that another holds a lease on.
    pub waiting: Vec<(EntryId, VersionId)>,
}

pub(super) struct Absorption<'a, 'b> {
    pub head: &'a mut Head,
    pub view: &'a mut View,
    pub context: &'a mut Context<'b>,
    /// The entries still to be placed, and then edited. A fork adds the ids that it makes.
    pub pending: Vec<EntryId>,
    pub deleted: BTreeSet<EntryId>,
    /// The entries that this batch put somewhere, and so may share a place with another.
    pub arrived: BTreeSet<EntryId>,
    pub deferred: Deferred,
}

/// A missing entry in `batch` counts as deleted. A changed file that has not been read only has its move recorded.
pub fn absorb(head: &mut Head, view: &mut View, batch: &[EntryId], context: &mut Context<'_>) -> Deferred {
    let (missing, mut pending): (Vec<EntryId>, Vec<EntryId>) = batch.iter().partition(|id| view.is_missing(**id));
    // By path, so that folders come before their contents and the ids, which are random, decide nothing.
    pending.sort_by_cached_key(|id| view.seen().path(*id));
    let deleted = missing.into_iter().collect();
    let mut run =
        Absorption { head, view, context, pending, deleted, arrived: BTreeSet::new(), deferred: Deferred::default() };

    let mut next = 0;
    while let Some(&id) = run.pending.get(next) {
        run.place(id);
        next += 1;
    }
    run.apply_deletes();
    for id in std::mem::take(&mut run.pending) {
        run.edit(id);
    }
    run.settle_collisions();
    run.deferred
}

impl Absorption<'_, '_> {
    /// Where the replica has the entry, under its true name if the seen one is a stand-in.
    pub fn wanted_place(&self, id: EntryId) -> Option<Place> {
        let seen = self.view.seen().get(id)?;
        let rules = self.view.seen().rules();
        let name = match self.view.base().get(id) {
            Some(base) if rules.same_spelling(&base.place.name, &seen.place.name) => base.head_place().name,
            Some(base) if seen.place.name.as_str().starts_with(ASIDE_PREFIX) => base.head_place().name,
            // Something that we had moved aside, and lost track of, gets a name that people can see.
            None if let Some(tag) = seen.place.name.as_str().strip_prefix(ASIDE_PREFIX) => {
                Name::new(&format!("rescued {tag}")).ok()?
            }
            _ => seen.place.name.clone(),
        };
        Some(Place { folder: seen.place.folder, name })
    }

    /// Whether this replica holds the lease, if the file has one under any of its names.
    pub fn lease(&self, id: EntryId) -> Option<bool> {
        let file = self.head.file(id).or(self.view.base_file(id)).filter(|_| !self.context.leases.is_empty())?;
        self.head.names_of(file.node).find_map(|name| self.context.leases.get(&name).copied())
    }

    pub fn is_leased_to_another(&self, id: EntryId) -> bool {
        self.lease(id) == Some(false)
    }

    /// The answer if it has come. Otherwise the matter is put, and the caller leaves the entry as it is.
    pub fn answer(&mut self, id: EntryId, ask: Ask) -> Option<Answer> {
        let known = self.view.fresh(id)?.answers.iter().find(|(asked, _)| *asked == ask);
        let answer = known.map(|(_, answer)| answer.clone());
        if answer.is_none() {
            self.deferred.asks.push((id, ask));
        }
        answer
    }
}
