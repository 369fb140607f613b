//! Our copy of the tree below a replica's root, by the cloud's own ids. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use protocol::{DEPTH_MAX, Digest, FileItem, FileKey, Item, NAME_BYTES_MAX, Name, RelPath, Revision, Timestamp};
use serde::{Deserialize, Serialize};

/// Starts an id that will not outlast a move, and so cannot serve as a key.
pub(crate) const PASSING_ID: &str = "passing:";

/// One file or folder as the cloud describes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Node {
    pub id: String,
    /// The id of its folder.
    pub parent: String,
    /// As the cloud spells it, which need not be a valid [`Name`], nor the only one of its kind in the folder.
    pub name: String,
    pub kind: NodeKind,
    /// Among twins the one made first keeps the name.
    pub created: Option<Timestamp>,
    /// If the cloud numbers an item's states, a report with a lower number than is known is ignored.
    pub sequence: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum NodeKind {
    Folder,
    File(RemoteFile),
    /// Something that is never read, written or deleted, with all below it: a native document, a shortcut, a link.
    Foreign {
        why: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RemoteFile {
    /// Changes whenever the bytes do, and as seldom as possible otherwise: each change means a download. A write's
    /// answer, the feed and a lookup must all give the same one.
    pub revision: String,
    pub size: u64,
    pub modified: Option<Timestamp>,
    /// The vendor's own hash.
    pub hash: Option<String>,
    /// Whatever else the vendor needs to act on it, such as the tag for a condition. It may be out of date.
    pub tag: Option<String>,
}

/// Where something is, in both of the ways that clouds address things.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Spot {
    pub id: String,
    /// From the top of the account, such as `/Paper/figures`. The top itself is empty.
    pub path: String,
}

impl Spot {
    pub fn child(&self, node: &Node) -> Spot {
        Spot { id: node.id.clone(), path: format!("{}/{}", self.path, node.name) }
    }
}

impl Node {
    pub fn file(&self) -> Option<&RemoteFile> {
        if let NodeKind::File(file) = &self.kind { Some(file) } else { None }
    }

    pub fn is_folder(&self) -> bool {
        self.kind == NodeKind::Folder
    }

    pub(super) fn item(&self) -> Option<Item> {
        let key = (!self.id.starts_with(PASSING_ID)).then(|| FileKey::from_parts(&[self.id.as_bytes()]));
        match &self.kind {
            NodeKind::Folder => Some(Item::Folder { key }),
            NodeKind::File(file) => {
                let revision = Revision(file.revision.as_str().into());
                Some(Item::File(FileItem { key, revision, size: file.size, attributes: Default::default() }))
            }
            NodeKind::Foreign { .. } => None,
        }
    }

    fn twin_note(&self) -> String {
        format!("twin {:?}", Digest::of(self.id.as_bytes()))
    }
}

/// The nearest valid name: a slash or a name of dots becomes its full-width form.
fn valid_name(name: &str) -> Name {
    let mapped = if name.chars().all(|c| c == '.') && name.len() < 3 {
        "．".repeat(name.len().max(1))
    } else {
        name.replace('/', "／").replace('\0', "␀")
    };
    Name::new(&mapped[..mapped.floor_char_boundary(NAME_BYTES_MAX)])
        .expect("whatever a name may not hold has been replaced")
}

#[derive(Debug)]
pub(crate) struct Mirror {
    root: Spot,
    nodes: BTreeMap<String, Node>,
    /// Folder, valid name, id.
    index: BTreeSet<(String, String, String)>,
}

fn index_key(node: &Node) -> (String, String, String) {
    (node.parent.clone(), valid_name(&node.name).to_string(), node.id.clone())
}

impl Mirror {
    pub fn new(root: Spot, nodes: impl IntoIterator<Item = Node>) -> Self {
        let mut mirror = Self { root, nodes: BTreeMap::new(), index: BTreeSet::new() };
        nodes.into_iter().for_each(|node| mirror.put(node));
        mirror
    }

    pub fn root(&self) -> &Spot {
        &self.root
    }

    pub fn get(&self, id: &str) -> Option<&Node> {
        self.nodes.get(id)
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values()
    }

    pub fn children(&self, folder: &str) -> impl Iterator<Item = &Node> {
        let range = self.index.range((folder.to_owned(), String::new(), String::new())..);
        range.take_while(move |key| key.0 == folder).map(|key| &self.nodes[&key.2])
    }

    /// The node and the folders above it, nearest first, or `None` if that way does not lead to the root.
    fn lineage(&self, id: &str) -> Option<Vec<&Node>> {
        let (mut lineage, mut id) = (Vec::new(), id);
        while id != self.root.id {
            let node = self.nodes.get(id).filter(|_| lineage.len() <= 4 * DEPTH_MAX)?;
            lineage.push(node);
            id = &node.parent;
        }
        Some(lineage)
    }

    pub fn spot(&self, id: &str) -> Option<Spot> {
        Some(self.lineage(id)?.into_iter().rev().fold(self.root.clone(), |spot, node| spot.child(node)))
    }

    pub(super) fn path(&self, id: &str) -> Option<RelPath> {
        Some(self.lineage(id)?.into_iter().rev().map(|node| self.shown_name(node)).collect())
    }

    /// Those in a folder that have one name, with the one that keeps it first.
    fn namesakes(&self, folder: &str, name: &str) -> Vec<&Node> {
        let range = self.index.range((folder.to_owned(), name.to_owned(), String::new())..);
        let mut found: Vec<&Node> =
            range.take_while(|key| key.0 == folder && key.1 == name).map(|key| &self.nodes[&key.2]).collect();
        found.sort_by_key(|node| (node.item().is_none(), node.created, &node.id));
        found
    }

    pub(super) fn shown_name(&self, node: &Node) -> Name {
        let name = valid_name(&node.name);
        match self.namesakes(&node.parent, name.as_str()).first() {
            Some(first) if first.id != node.id && node.item().is_some() => {
                name.with_note(&node.twin_note(), NAME_BYTES_MAX)
            }
            _ => name,
        }
    }

    pub(super) fn child_named(&self, folder: &str, name: &Name) -> Option<&Node> {
        let twin = || self.children(folder).find(|node| self.shown_name(node) == *name);
        self.namesakes(folder, name.as_str())
            .first()
            .copied()
            .or_else(|| name.as_str().contains(" (twin ").then(twin)?)
    }

    /// The id at a path, if every step above it is a folder.
    pub(super) fn find(&self, path: &RelPath) -> Option<&str> {
        path.names().try_fold(self.root.id.as_str(), |folder, name| {
            let is_folder = self.nodes.get(folder).is_none_or(Node::is_folder);
            self.child_named(folder, &name).filter(|_| is_folder).map(|node| node.id.as_str())
        })
    }

    /// It may be left without a way to the root, until [`Mirror::drop_if_adrift`].
    pub(super) fn put(&mut self, node: Node) {
        let known = self.nodes.get(&node.id).and_then(|old| old.sequence);
        if node.id != self.root.id && node.sequence.zip(known).is_none_or(|(new, old)| new >= old) {
            self.unlink(&node.id);
            self.index.insert(index_key(&node));
            self.nodes.insert(node.id.clone(), node);
        }
    }

    /// Removes one node, and leaves what it held.
    pub(super) fn unlink(&mut self, id: &str) {
        self.nodes.remove(id).map(|old| self.index.remove(&index_key(&old)));
    }

    /// Removes a node and all below it, unless it still leads to the root.
    pub(super) fn drop_if_adrift(&mut self, id: &str) {
        let mut adrift = if self.lineage(id).is_some() { Vec::new() } else { vec![id.to_owned()] };
        while let Some(id) = adrift.pop() {
            self.unlink(&id);
            adrift.extend(self.children(&id).map(|child| child.id.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folder(id: &str, parent: &str, name: &str, created: i64) -> Node {
        let (id, parent, name) = (id.into(), parent.into(), name.into());
        Node { id, parent, name, kind: NodeKind::Folder, created: Some(Timestamp(created)), sequence: None }
    }

    fn mirror(nodes: impl IntoIterator<Item = Node>) -> Mirror {
        Mirror::new(Spot { id: "root".into(), path: "/Top".into() }, nodes)
    }

    #[test]
    fn twins_and_odd_names_get_paths_of_their_own() {
        let mirror = mirror([
            folder("1", "root", "a", 9),
            folder("2", "root", "a", 1),
            folder("3", "1", "../x", 0),
            folder("4", "2", "..", 0),
        ]);
        let paths = ["1", "2", "3", "4"].map(|id| mirror.path(id).unwrap());
        assert_eq!((paths[1].as_str(), paths[3].as_str()), ("a", "a/．．"));
        assert!(paths[2].as_str().starts_with("a (twin ") && paths[2].as_str().ends_with(")/..／x"));
        assert_eq!(paths.each_ref().map(|path| mirror.find(path).unwrap()), ["1", "2", "3", "4"]);
    }

    #[test]
    fn what_leaves_the_root_or_loops_is_dropped_with_its_contents() {
        for new_parent in ["elsewhere", "2"] {
            let mut mirror =
                mirror([folder("1", "root", "a", 0), folder("2", "1", "b", 0), folder("3", "root", "c", 0)]);
            mirror.put(folder("1", new_parent, "a", 0));
            ["1", "3"].iter().for_each(|id| mirror.drop_if_adrift(id));
            assert_eq!(mirror.nodes().map(|node| node.id.as_str()).collect::<Vec<_>>(), ["3"]);
        }
    }
}
