//! Named states of a share, which clean-up leaves alone and which can travel to other servers.
//!
//! Snapshots form a graph by their parents. The head descends from all that a share knows of, so a new one's parents
//! are the newest of those.

mod bundle;
mod commands;
mod comparing;
mod head;
mod receiving;
mod sending;
mod zip;

use std::collections::BTreeSet;

use merge_engine::snapshot::Contents;
use merge_engine::tree::Tracked;
use protocol::message::Blob;
use protocol::{Content, Digest, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use comparing::{SnapshotChange, SnapshotFile};
pub use receiving::Received;
pub use sending::SHORT_ID_DIGITS;

use crate::engine::{CommandError, Engine};
use crate::share::Share;
use crate::store::{Store, StoreError, Table, Write, read_rows};

const SNAPSHOTS_MAX: usize = 10_000;
const NAME_CHARACTERS_MAX: usize = 80;
const TREE_BYTES_MAX: u64 = 256 << 20;

/// A snapshot's place in the graph. It tells nothing of what the snapshot holds or is called.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Lineage {
    /// The digest of its label.
    seal: Digest,
    parents: Vec<Digest>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Label {
    name: String,
    author: Option<String>,
    created: Timestamp,
    /// The digest of its tree's bytes.
    tree: Digest,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Held {
    label: Label,
    /// The label's, unless another snapshot here had that first.
    name: String,
    files: u64,
    bytes: u64,
    is_received: bool,
    /// Another server may have it, and build on it.
    is_exchanged: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    lineage: Lineage,
    /// `None` if it has been deleted, or was never published to this share.
    held: Option<Held>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Shelf {
    pub snapshots: Tracked<Digest, Snapshot>,
    /// How many snapshots hold each content.
    pub pins: Tracked<Content, u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SnapshotInfo {
    /// The same on every server.
    pub id: String,
    pub name: String,
    pub author: Option<String>,
    /// RFC 3339, in UTC.
    pub created: String,
    pub files: u64,
    pub bytes: u64,
    /// It was made on another server.
    pub is_received: bool,
}

/// A snapshot that is about to be put on the shelf.
struct Packed {
    held: Held,
    /// Its tree's bytes, compressed.
    tree: Blob,
    contents: BTreeSet<Content>,
}

fn digest_of(value: &impl Serialize) -> Digest {
    Digest::of(&rmp_serde::to_vec(value).unwrap_or_default())
}

fn refused(why: impl Into<String>) -> CommandError {
    CommandError::Refused(why.into())
}

fn check_name(name: &str) -> Result<(), CommandError> {
    let is_plain = !name.contains(|c: char| c.is_control() || "/\\".contains(c)) && name.trim() == name;
    match name.chars().count() {
        1..=NAME_CHARACTERS_MAX if is_plain && !name.chars().all(|c| c == '.') => Ok(()),
        _ => Err(refused(format!(
            "a snapshot's name is 1 to {NAME_CHARACTERS_MAX} characters on one line, with no slash"
        ))),
    }
}

impl Lineage {
    /// By the fields that the first format has, so that no later one changes an id.
    fn id(&self) -> Digest {
        digest_of(&(self.seal, &self.parents))
    }
}

impl Label {
    fn seal(&self) -> Digest {
        digest_of(&(&self.name, &self.author, self.created, self.tree))
    }

    /// Whom its changes are credited to.
    fn credit(&self) -> String {
        crate::plain_name(self.author.as_ref().unwrap_or(&self.name))
    }
}

impl Packed {
    fn new(label: Label, bytes: &[u8], tree: &Contents, is_received: bool) -> Result<Self, CommandError> {
        let sizes = || tree.files().map(|(.., file)| file.content.size);
        let (name, files, total) = (label.name.clone(), sizes().count() as u64, sizes().fold(0, u64::saturating_add));
        Ok(Self {
            held: Held { label, name, files, bytes: total, is_received, is_exchanged: is_received },
            tree: Blob(zstd::bulk::compress(bytes, 1).map_err(|error| refused(error.to_string()))?),
            contents: contents_of(tree),
        })
    }
}

fn contents_of(tree: &Contents) -> BTreeSet<Content> {
    tree.files().map(|(.., file)| file.content).filter(|content| content.size > 0).collect()
}

fn unpack_tree(Blob(packed): &Blob) -> Result<(Vec<u8>, Contents), StoreError> {
    let damaged = |cause: String| StoreError::Damaged(format!("a snapshot's tree: {cause}"));
    let bytes = zstd::decode_all(&packed[..]).map_err(|error| damaged(error.to_string()))?;
    rmp_serde::from_slice(&bytes).map(|tree| (bytes, tree)).map_err(|error| damaged(error.to_string()))
}

impl Shelf {
    pub async fn load(store: &mut dyn Store) -> Result<Self, StoreError> {
        let snapshots = read_rows(store, Table::Snapshots).await?.into_iter().collect();
        Ok(Self { snapshots, pins: read_rows(store, Table::Pins).await?.into_iter().collect() })
    }

    fn held(&self) -> impl Iterator<Item = (Digest, &Held)> {
        self.snapshots.iter().filter_map(|(id, snapshot)| Some((*id, snapshot.held.as_ref()?)))
    }

    fn get(&self, id: Digest) -> Option<&Held> {
        self.snapshots.get(&id)?.held.as_ref()
    }

    /// By its name in any letter case, or by the start of its id.
    fn named(&self, typed: &str) -> Result<Digest, CommandError> {
        let typed = typed.trim();
        let by_name = self.held().find(|(_, held)| held.name.to_lowercase() == typed.to_lowercase());
        let by_id = || self.held().find(|(id, _)| typed.len() >= 8 && id.to_string().starts_with(typed));
        let unknown =
            || CommandError::Unknown(format!("there is no snapshot {typed}; `cloudweave snapshot list` has them"));
        by_name.or_else(by_id).map(|(id, _)| id).ok_or_else(unknown)
    }

    fn info(&self, id: Digest) -> Option<SnapshotInfo> {
        let Held { label, name, files, bytes, is_received, .. } = self.get(id)?.clone();
        let (id, created) = (id.to_string(), label.created.to_string());
        Some(SnapshotInfo { id, name, author: label.author, created, files, bytes, is_received })
    }

    /// These and all that they came from, each after its parents.
    fn ancestry(&self, from: impl IntoIterator<Item = Digest>) -> Vec<Digest> {
        let (mut met, mut ordered) = (BTreeSet::new(), Vec::new());
        let mut stack: Vec<(Digest, bool)> = from.into_iter().map(|id| (id, false)).collect();
        while let Some((id, has_parents_done)) = stack.pop() {
            if has_parents_done {
                ordered.push(id);
            } else if let Some(snapshot) = self.snapshots.get(&id).filter(|_| met.insert(id)) {
                stack.push((id, true));
                stack.extend(snapshot.lineage.parents.iter().map(|parent| (*parent, false)));
            }
        }
        ordered
    }

    /// Those among these that no other among them came from, in the order of their ids.
    fn newest(&self, among: impl IntoIterator<Item = Digest>) -> Vec<Digest> {
        let mut among: BTreeSet<Digest> = among.into_iter().collect();
        let parents = among.iter().filter_map(|id| self.snapshots.get(id)).flat_map(|one| one.lineage.parents.clone());
        for older in self.ancestry(parents) {
            among.remove(&older);
        }
        among.into_iter().collect()
    }
}

impl Share {
    /// Its lineage is on the shelf already.
    fn shelve(&mut self, id: Digest, Packed { mut held, tree, contents }: Packed, now: Timestamp) {
        if self.shelf.named(&held.name).is_ok() {
            held.name = format!("{} ({})", held.name, &id.to_string()[..8]);
        }
        self.shelf.snapshots.get_mut(&id).into_iter().for_each(|snapshot| snapshot.held = Some(held.clone()));
        self.effects.writes.push(Write::new(Table::Trees, &id, Some(&tree)));
        for content in contents {
            let holders = self.shelf.pins.get(&content).copied().unwrap_or(0);
            self.shelf.pins.insert(content, holders + 1);
            if holders == 0 {
                self.check_copies(content, None, now);
            }
        }
    }
}

impl Engine {
    async fn stored_tree(&self, id: Digest) -> Result<(Vec<u8>, Contents), CommandError> {
        let packed = self.read_row(Table::Trees, id).await?;
        Ok(unpack_tree(&packed.ok_or_else(|| refused("the snapshot has just been deleted"))?)?)
    }

    /// With no name, the head.
    async fn tree_named(&self, name: Option<&str>) -> Result<Contents, CommandError> {
        let Some(name) = name else { return Ok(self.look(|share, _| share.contents()).await) };
        Ok(self.stored_tree(self.look(|share, _| share.shelf.named(name)).await?).await?.1)
    }
}
