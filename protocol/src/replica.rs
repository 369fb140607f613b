//! What a replica can do, what it holds, and the changes that can be asked of it.

use serde::{Deserialize, Serialize};

use crate::ids::byte_array;
use crate::{Attributes, Content, Digest, NameRules, RelPath};

/// With no `Default`, every adapter has to answer every question.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capabilities {
    /// A folder moves with its contents in one step. Otherwise only files are asked to move.
    pub moves_folders: bool,
    /// One file can have several names. Otherwise each name is written as a copy.
    pub hard_links: bool,
    /// Listings give the run bit and the modification time, and both can be set without writing the bytes again.
    pub retouches: bool,
    /// Equal revisions mean equal bytes, even at another path, so a moved file need not be read again.
    pub revision_follows_content: bool,
    /// The adapter can be watched, so full listings can be rare.
    pub announces_changes: bool,
    pub names: NameRules,
    pub file_bytes_max: Option<u64>,
    /// Why a save that races ours could be lost here. Writing to such a replica needs the user's consent.
    pub hazard: Option<String>,
}

fn fingerprint(parts: &[&[u8]]) -> [u8; 16] {
    let digest = Digest::of(&postcard::to_extend(parts, Vec::with_capacity(64)).unwrap_or_default());
    std::array::from_fn(|index| digest.0[index])
}

byte_array!(
    /// Tells one root folder from another that has taken its place.
    RootId, 16
);
byte_array!(
    /// The replica's own id for a file or folder. It lasts through moves, is shared by hard links, and is not reused.
    FileKey, 16
);

impl RootId {
    pub fn from_parts(parts: &[&[u8]]) -> Self {
        Self(fingerprint(parts))
    }
}

impl FileKey {
    pub fn from_parts(parts: &[&[u8]]) -> Self {
        Self(fingerprint(parts))
    }
}

/// The replica's own tag for one state of a file. It changes whenever the bytes do, and maybe at other times.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Revision(pub std::sync::Arc<str>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Open {
    /// The replica is new to the share: make and mark its root, whatever was there before.
    Join,
    /// The root must be this one.
    Known(RootId),
    /// Change nothing at all. With an id, the root must be that one; without, a missing root lists as empty.
    Inspect(Option<RootId>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub id: RootId,
    pub capabilities: Capabilities,
    /// Equal for two replicas that are the very same folder, through whatever account or path. `None` when unsure.
    #[serde(default)]
    pub folder: Option<RootId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileItem {
    pub key: Option<FileKey>,
    pub revision: Revision,
    pub size: u64,
    pub attributes: Attributes,
}

/// What lies at one path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Item {
    Folder { key: Option<FileKey> },
    File(FileItem),
}

impl Item {
    pub fn key(&self) -> Option<FileKey> {
        match self {
            Item::Folder { key } => *key,
            Item::File(file) => file.key,
        }
    }

    pub fn file(&self) -> Option<&FileItem> {
        match self {
            Item::Folder { .. } => None,
            Item::File(file) => Some(file),
        }
    }

    pub fn is_folder(&self) -> bool {
        self.file().is_none()
    }
}

/// Paths, each with everything below it. Sorted, and none lies within another.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<RelPath>")]
pub struct Scope(Vec<RelPath>);

impl Scope {
    pub fn everything() -> Self {
        Self(vec![RelPath::ROOT])
    }

    pub fn is_everything(&self) -> bool {
        self.0.first().is_some_and(RelPath::is_root)
    }

    pub fn paths(&self) -> &[RelPath] {
        &self.0
    }

    pub fn covers(&self, path: &RelPath) -> bool {
        self.0[..self.0.partition_point(|top| top <= path)].last().is_some_and(|top| path.is_within(top))
    }
}

impl From<Vec<RelPath>> for Scope {
    fn from(mut paths: Vec<RelPath>) -> Self {
        paths.sort();
        paths.dedup_by(|later, earlier| later.is_within(earlier));
        Self(paths)
    }
}

/// Something in a replica that cannot be synced. Nothing at or below its path counts as deleted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Obstacle {
    /// Where it is. If its own name is not a valid [`crate::Name`], the nearest folder whose path is valid.
    pub path: RelPath,
    /// Its own name or key as far as that can be shown, if `path` is only its folder. Such an obstacle hides nothing.
    pub odd_name: Option<String>,
    pub cause: String,
    /// Links and devices are passed over by design. An unreadable folder or an odd name needs a person.
    pub needs_person: bool,
}

/// All that a scope holds, less what is ignored, in any order. A listing that did not finish is an error instead.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    /// Every folder at or below a path of the scope is here, even where the replica only implies it. The root is not.
    pub items: Vec<(RelPath, Item)>,
    pub obstacles: Vec<Obstacle>,
}

/// A file as it was seen.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Held {
    pub revision: Revision,
    pub content: Content,
}

/// The condition of a write. There is no way to say "whatever is there".
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expect {
    Absent,
    File(Held),
}

/// One conditional change. The folder above each path must exist, and stays when it becomes empty.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Makes a folder where nothing is.
    MakeFolder {
        path: RelPath,
    },
    Write {
        path: RelPath,
        expect: Expect,
        content: Content,
        attributes: Attributes,
    },
    /// Makes `path` another name of the file at `source`.
    Link {
        path: RelPath,
        expect: Expect,
        source: RelPath,
        held: Held,
    },
    /// Sets the attributes and leaves the bytes.
    Retouch {
        path: RelPath,
        held: Held,
        attributes: Attributes,
    },
    /// Moves a file to where nothing is. On a replica that ignores case, the two paths may differ in case alone.
    MoveFile {
        from: RelPath,
        path: RelPath,
        held: Held,
    },
    MoveFolder {
        from: RelPath,
        path: RelPath,
        key: Option<FileKey>,
    },
    RemoveFile {
        path: RelPath,
        held: Held,
    },
    /// Removes a folder only if it holds nothing at all, not even ignored files.
    RemoveFolder {
        path: RelPath,
    },
}

impl Action {
    /// The path that is made, changed or removed.
    pub fn path(&self) -> &RelPath {
        match self {
            Action::MakeFolder { path }
            | Action::Write { path, .. }
            | Action::Link { path, .. }
            | Action::Retouch { path, .. }
            | Action::MoveFile { path, .. }
            | Action::MoveFolder { path, .. }
            | Action::RemoveFile { path, .. }
            | Action::RemoveFolder { path } => path,
        }
    }

    /// The path that a move leaves, or that a link is made from.
    pub fn origin(&self) -> Option<&RelPath> {
        match self {
            Action::MoveFile { from, .. } | Action::MoveFolder { from, .. } => Some(from),
            Action::Link { source, .. } => Some(source),
            _ => None,
        }
    }

    /// Every path that it depends on.
    pub fn paths(&self) -> impl Iterator<Item = &RelPath> {
        self.origin().into_iter().chain([self.path()])
    }

    /// The file that this action overwrites or deletes.
    pub fn displaces(&self) -> Option<&Held> {
        match self {
            Action::Write { expect: Expect::File(held), .. }
            | Action::Link { expect: Expect::File(held), .. }
            | Action::RemoveFile { held, .. } => Some(held),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scope_keeps_only_its_topmost_paths() {
        let path = |text| RelPath::new(text).unwrap();
        let scope = Scope::from(["a/b", "a.txt", "a", "c/d", "a"].map(path).to_vec());
        assert_eq!(scope.paths(), ["a", "a.txt", "c/d"].map(path));
        assert!(scope.covers(&path("a/z")) && scope.covers(&path("c/d")));
        assert!(!scope.covers(&path("c")) && !scope.covers(&path("ab")));
    }
}
