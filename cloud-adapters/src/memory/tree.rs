//! The files and folders of a replica in memory, under its name rules.

use std::collections::BTreeMap;

use bytes::Bytes;
use protocol::{
    Attributes, Capabilities, Digest, Fault, FaultKind, FileItem, FileKey, Item, Name, RelPath, Revision, Timestamp,
};

/// Each holds an id that is never used again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Node {
    Folder(u64),
    File(u64),
}

pub struct File {
    pub bytes: Bytes,
    pub attributes: Attributes,
    revision: Revision,
    names: usize,
}

pub struct Tree {
    pub capabilities: Capabilities,
    pub has_keys: bool,
    nodes: BTreeMap<RelPath, Node>,
    /// From the folded form of each path to its spelling.
    spellings: BTreeMap<RelPath, RelPath>,
    files: BTreeMap<u64, File>,
    /// Counts events. It is the source of ids, revisions and times.
    events: u64,
}

pub fn refused(cause: &str) -> Fault {
    Fault::new(FaultKind::Refused, cause)
}

impl Tree {
    pub fn new(capabilities: Capabilities) -> Tree {
        let (nodes, spellings, files) = Default::default();
        Tree { capabilities, has_keys: true, nodes, spellings, files, events: 0 }
    }

    fn next_event(&mut self) -> u64 {
        self.events += 1;
        self.events
    }

    fn fold(&self, path: &RelPath) -> RelPath {
        path.names().map(|name| self.capabilities.names.fold(&name)).collect()
    }

    /// What has exactly this spelling.
    pub fn at(&self, path: &RelPath) -> Option<Node> {
        self.nodes.get(path).copied()
    }

    /// What the replica takes this path to mean, with its own spelling.
    pub fn find(&self, path: &RelPath) -> Option<(RelPath, Node)> {
        self.spellings.get(&self.fold(path)).map(|spelling| (spelling.clone(), self.nodes[spelling]))
    }

    pub fn within<'a>(&'a self, top: &'a RelPath) -> impl Iterator<Item = (&'a RelPath, Node)> {
        self.nodes.range(top..).take_while(|(path, _)| path.is_within(top)).map(|(path, node)| (path, *node))
    }

    pub fn file(&self, id: u64) -> &File {
        &self.files[&id]
    }

    pub fn file_at(&self, path: &RelPath, revision: &Revision) -> Result<u64, Fault> {
        match self.at(path) {
            Some(Node::File(id)) if self.file(id).revision == *revision => Ok(id),
            _ => Err(Fault::lost_race()),
        }
    }

    pub fn names_of(&self, id: u64) -> Vec<RelPath> {
        self.nodes.iter().filter(|(_, node)| **node == Node::File(id)).map(|(path, _)| path.clone()).collect()
    }

    pub fn item(&self, node: Node) -> Item {
        let key = |id: u64| self.has_keys.then(|| FileKey::from_parts(&[&id.to_le_bytes()]));
        match node {
            Node::Folder(id) => Item::Folder { key: key(id) },
            Node::File(id) => {
                let file = self.file(id);
                let attributes = if self.capabilities.retouches { file.attributes } else { Attributes::default() };
                let (revision, size) = (file.revision.clone(), file.bytes.len() as u64);
                Item::File(FileItem { key: key(id), revision, size, attributes })
            }
        }
    }

    pub fn check_size(&self, size: u64) -> Result<(), Fault> {
        match self.capabilities.file_bytes_max {
            Some(limit) if size > limit => Err(refused("the file is larger than this replica allows")),
            _ => Ok(()),
        }
    }

    fn check_name(&self, name: &Name) -> Result<(), Fault> {
        let is_allowed = self.capabilities.names.stand_in(name) == *name;
        if is_allowed { Ok(()) } else { Err(refused("this replica does not allow the name")) }
    }

    /// The path, below its folder as that is spelled here.
    fn place(&self, path: &RelPath) -> Result<RelPath, Fault> {
        let (folder, name) = path.split_last().ok_or_else(|| refused("it is the root"))?;
        self.check_name(&name)?;
        match self.find(&folder) {
            Some((folder, Node::Folder(_))) => Ok(folder.join(&name)),
            None if folder.is_root() => Ok(path.clone()),
            _ => Err(Fault::lost_race()),
        }
    }

    pub fn free_place(&self, path: &RelPath) -> Result<RelPath, Fault> {
        if self.find(path).is_some() { Err(Fault::lost_race()) } else { self.place(path) }
    }

    /// Makes the folders above a free path. Gives the path as it is spelled here, and the folders made.
    pub fn make_way(&mut self, path: &RelPath) -> Result<(RelPath, Vec<RelPath>), Fault> {
        path.names().try_for_each(|name| self.check_name(&name))?;
        let (above, _) = path.split_last().ok_or_else(|| refused("it is the root"))?;
        let (mut folder, mut made) = (RelPath::ROOT, Vec::new());
        for name in above.names() {
            folder = folder.join(&name);
            if self.find(&folder).is_none() {
                let place = self.place(&folder)?;
                self.create_folder(&place);
                made.push(place);
            }
        }
        Ok((self.free_place(path)?, made))
    }

    pub fn attach(&mut self, path: &RelPath, node: Node) {
        if let Node::File(id) = node {
            self.files.entry(id).and_modify(|file| file.names += 1);
        }
        self.remove(path);
        self.spellings.insert(self.fold(path), path.clone());
        self.nodes.insert(path.clone(), node);
    }

    pub fn create_folder(&mut self, path: &RelPath) {
        let id = self.next_event();
        self.attach(path, Node::Folder(id));
    }

    /// Any file that had the name keeps its other names and its bytes.
    pub fn create_file(&mut self, path: &RelPath, bytes: Bytes, attributes: Attributes) {
        let id = self.next_event();
        let executable = attributes.executable.or(match self.at(path) {
            Some(Node::File(old)) => self.file(old).attributes.executable,
            _ => self.capabilities.retouches.then_some(false),
        });
        self.store(id, bytes, Attributes { executable, ..attributes }, 0);
        self.attach(path, Node::File(id));
    }

    /// Changes a file in place, and gives its names.
    pub fn rewrite(&mut self, id: u64, bytes: Bytes, attributes: Attributes) -> Vec<RelPath> {
        let old = self.file(id);
        let executable = attributes.executable.or(old.attributes.executable);
        self.store(id, bytes, Attributes { executable, ..attributes }, old.names);
        self.names_of(id)
    }

    fn store(&mut self, id: u64, bytes: Bytes, attributes: Attributes, names: usize) {
        let event = self.next_event();
        let revision = match self.capabilities.revision_follows_content {
            true => Digest::of(&bytes).to_string(),
            false => event.to_string(),
        };
        let modified = attributes.modified.or(Some(Timestamp::from_parts(event as i64, 0)));
        let attributes = Attributes { modified, ..attributes };
        self.files.insert(id, File { bytes, attributes, revision: Revision(revision.into()), names });
    }

    fn detach(&mut self, top: &RelPath) -> Vec<(RelPath, Node)> {
        let taken: Vec<_> = self.within(top).map(|(path, node)| (path.clone(), node)).collect();
        for (path, _) in &taken {
            self.nodes.remove(path);
            self.spellings.remove(&self.fold(path));
        }
        taken
    }

    pub fn remove(&mut self, top: &RelPath) {
        for (_, node) in self.detach(top) {
            if let Node::File(id) = node
                && let Some(file) = self.files.get_mut(&id)
            {
                file.names -= 1;
                if file.names == 0 {
                    self.files.remove(&id);
                }
            }
        }
    }

    /// Gives the new path as it is spelled here.
    pub fn rename(&mut self, from: &RelPath, to: &RelPath) -> Result<RelPath, Fault> {
        let to = if self.fold(from) == self.fold(to) { self.place(to)? } else { self.free_place(to)? };
        if to.is_within(from) {
            return Err(refused("nothing can move into itself"));
        }
        let depth = from.steps().count();
        for (path, node) in self.detach(from) {
            let path: RelPath = to.names().chain(path.names().skip(depth)).collect();
            self.spellings.insert(self.fold(&path), path.clone());
            self.nodes.insert(path, node);
        }
        Ok(to)
    }
}
