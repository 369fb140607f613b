//! The account's files by path. The root is the empty path. No API reads the recycle bin, so none is kept.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use md5::{Digest, Md5};
use unicode_normalization::UnicodeNormalization;

use super::reply::Refusal;
use crate::emulators::Setting;

const PATH_CHARS_MAX: usize = 1000;
const NAME_BYTES_MAX: usize = 255;
/// Too large for 32 bits, and for a double to hold exactly.
const FIRST_ID: u64 = (1 << 53) + 1;

#[derive(Clone)]
pub(super) struct Content {
    pub bytes: Bytes,
    pub md5: String,
    /// What entries show, before obfuscation. It is not the content's MD5 if that came in several blocks.
    pub listed_md5: String,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Times {
    pub created: Option<i64>,
    pub modified: Option<i64>,
}

#[derive(Clone)]
pub(super) struct Node {
    pub id: u64,
    pub path: String,
    /// `None` for a folder.
    pub content: Option<Content>,
    pub server_ctime: i64,
    pub server_mtime: i64,
    pub local_ctime: i64,
    pub local_mtime: i64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnTaken {
    Fail,
    Rename,
    RenameIfDifferent,
    /// Only a file, and only with a file.
    Overwrite,
    /// Whatever is there, as after a racy guard.
    Trample,
}

pub(super) struct Disk {
    setting: Arc<Setting>,
    nodes: BTreeMap<String, Node>,
    next_id: u64,
}

pub(super) fn md5_hex(bytes: &[u8]) -> String {
    format!("{:032x}", u128::from_be_bytes(Md5::digest(bytes).into()))
}

pub(super) fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

pub(super) fn is_within(path: &str, folder: &str) -> bool {
    path.strip_prefix(folder).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Content {
    pub fn whole(bytes: Bytes) -> Self {
        let md5 = md5_hex(&bytes);
        Self { bytes, listed_md5: md5.clone(), md5 }
    }
}

impl Node {
    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    pub fn size(&self) -> u64 {
        self.content.as_ref().map_or(0, |content| content.bytes.len() as u64)
    }
}

impl Disk {
    pub fn new(setting: Arc<Setting>, first_folder: &str) -> Self {
        let next_id = FIRST_ID + (u64::from(setting.user.mark) << 24);
        let mut disk = Self { setting, nodes: BTreeMap::new(), next_id };
        disk.make_parents(&format!("{first_folder}/"));
        disk
    }

    fn is(&self, switch: &str, value: &str) -> bool {
        self.setting.switches.choice(switch) == value
    }

    pub fn check_names(&self, path: &str) -> Result<(), Refusal> {
        const BLANKS: [char; 6] = [' ', '\t', '\r', '\n', '\x0b', '\0'];
        let is_bad = |name: &str| {
            name.is_empty()
                || name.contains(['\\', '?', '|', '"', '>', '<', ':', '*'])
                || name.starts_with(BLANKS)
                || name.ends_with(BLANKS)
                || name.ends_with('.')
                || (name.starts_with('.') && self.is("leading_dot", "refused"))
                || (name.chars().any(|letter| letter > '\u{ffff}') && self.is("emoji", "refused"))
                || (name.len() > NAME_BYTES_MAX && self.is("long_names", "refused"))
        };
        match path.strip_prefix('/') {
            Some(names) if path.chars().count() <= PATH_CHARS_MAX && !names.split('/').any(is_bad) => Ok(()),
            _ => Err(Refusal::BadName),
        }
    }

    /// The path with each name that exists spelled as it is stored.
    fn respell(&self, path: &str) -> String {
        let (ignores_case, ignores_form) = (self.is("case", "ignored"), self.is("unicode_form", "ignored"));
        let fold = |name: &str| {
            let name = if ignores_case { name.to_lowercase() } else { name.into() };
            if ignores_form { name.nfc().collect() } else { name }
        };
        path.split('/').skip(1).fold(String::new(), |parent, name| {
            let exact = format!("{parent}/{name}");
            if self.nodes.contains_key(&exact) {
                return exact;
            }
            let folded = fold(name);
            self.children(&parent).find(|node| fold(node.name()) == folded).map_or(exact, |node| node.path.clone())
        })
    }

    pub fn get(&self, path: &str) -> Option<&Node> {
        self.nodes.get(&self.respell(path))
    }

    /// The stored spelling, if this is a folder.
    pub fn folder(&self, path: &str) -> Option<String> {
        match path {
            "" => Some(String::new()),
            _ => self.get(path).filter(|node| node.content.is_none()).map(|node| node.path.clone()),
        }
    }

    pub fn below<'a>(&'a self, folder: &str) -> impl Iterator<Item = &'a Node> + use<'a> {
        // '0' is the character after '/'.
        self.nodes.range(format!("{folder}/")..format!("{folder}0")).map(|(_, node)| node)
    }

    pub fn children<'a>(&'a self, folder: &str) -> impl Iterator<Item = &'a Node> + use<'a> {
        let name_start = folder.len() + 1;
        self.below(folder).filter(move |node| !node.path[name_start..].contains('/'))
    }

    pub fn used_bytes(&self) -> u64 {
        self.nodes.values().map(Node::size).sum()
    }

    pub fn check_room(&self, more_bytes: u64) -> Result<(), Refusal> {
        let is_full = more_bytes > 0 && self.setting.switches.exceeds_quota(self.used_bytes() + more_bytes);
        if is_full { Err(Refusal::Full) } else { Ok(()) }
    }

    fn fresh_id(&mut self) -> u64 {
        self.next_id += 2;
        self.next_id
    }

    fn fresh_node(&mut self, path: &str, content: Option<Content>, times: Times) -> Node {
        let now = now();
        Node {
            id: self.fresh_id(),
            path: path.into(),
            content,
            server_ctime: now,
            server_mtime: now,
            local_ctime: times.created.unwrap_or(now),
            local_mtime: times.modified.unwrap_or(now),
        }
    }

    fn make_parents(&mut self, path: &str) {
        for (end, _) in path.match_indices('/').skip(1) {
            if !self.nodes.contains_key(&path[..end]) {
                let folder = self.fresh_node(&path[..end], None, Times::default());
                self.nodes.insert(folder.path.clone(), folder);
            }
        }
    }

    /// Removes an item with all that it holds, and gives them, itself first.
    fn take_tree(&mut self, path: &str) -> Vec<Node> {
        let paths: Vec<String> = [path.into()].into_iter().chain(self.below(path).map(|n| n.path.clone())).collect();
        paths.iter().filter_map(|path| self.nodes.remove(path)).collect()
    }

    /// Where a newcomer goes. Whatever is there is to be replaced.
    fn place(&self, path: &str, is_file: bool, on_taken: OnTaken) -> Result<String, Refusal> {
        self.check_names(path)?;
        let path = self.respell(path);
        let is_file_at = |path: &str| self.nodes.get(path).is_some_and(|node| node.content.is_some());
        if path.match_indices('/').any(|(end, _)| is_file_at(&path[..end])) {
            return Err(Refusal::ParentMissing);
        }
        match on_taken {
            _ if !self.nodes.contains_key(&path) => Ok(path),
            OnTaken::Trample => Ok(path),
            OnTaken::Overwrite if is_file && is_file_at(&path) => Ok(path),
            OnTaken::Fail | OnTaken::Overwrite => Err(Refusal::Taken),
            OnTaken::Rename | OnTaken::RenameIfDifferent => {
                let dot = path.rfind('.').filter(|dot| is_file && !path[*dot..].contains('/'));
                let (stem, extension) = path.split_at(dot.unwrap_or(path.len()));
                let mut numbered = (1_u32..).map(|number| format!("{stem}({number}){extension}"));
                numbered.find(|path| self.get(path).is_none()).ok_or(Refusal::Taken)
            }
        }
    }

    /// Stores a file, or with no content a folder.
    pub fn store(
        &mut self,
        path: &str,
        content: Option<Content>,
        times: Times,
        on_taken: OnTaken,
    ) -> Result<Node, Refusal> {
        let is_alike = |node: &&Node| match (&node.content, &content) {
            (None, None) => on_taken == OnTaken::Trample,
            (Some(old), Some(new)) => on_taken == OnTaken::RenameIfDifferent && old.md5 == new.md5,
            _ => false,
        };
        if let Some(node) = self.get(path).filter(is_alike) {
            return Ok(node.clone());
        }
        let path = self.place(path, content.is_some(), on_taken)?;
        let mut node = self.fresh_node(&path, content, times);
        self.check_room(node.size().saturating_sub(self.nodes.get(&path).map_or(0, Node::size)))?;
        if let Some(old) = self.take_tree(&path).first()
            && self.is("id_on_overwrite", "kept")
        {
            (node.id, node.server_ctime) = (old.id, old.server_ctime);
        }
        self.make_parents(&path);
        self.nodes.insert(path, node.clone());
        Ok(node)
    }

    pub fn remove(&mut self, path: &str) -> Result<(), Refusal> {
        let path = self.get(path).ok_or(Refusal::NotFound)?.path.clone();
        self.take_tree(&path);
        Ok(())
    }

    /// Whether `to` is only another spelling of `from`, and may be taken as such.
    pub fn is_respelling(&self, from: &str, to: &str) -> bool {
        let is_same_item = |node: &Node| node.path == self.respell(to) && to.rsplit('/').next() != Some(node.name());
        self.is("case_rename", "allowed") && self.get(from).is_some_and(is_same_item)
    }

    /// The stored path of a source, and where it is to go.
    fn route(&self, from: &str, to: &str, on_taken: OnTaken) -> Result<(String, String), Refusal> {
        let source = self.get(from).ok_or(Refusal::NotFound)?;
        let to = self.place(to, source.content.is_some(), on_taken)?;
        if is_within(&to, &source.path) || is_within(&source.path, &to) {
            return Err(Refusal::BadParameter);
        }
        Ok((source.path.clone(), to))
    }

    fn graft(&mut self, tree: Vec<Node>, from: &str, to: &str) {
        self.take_tree(to);
        self.make_parents(to);
        for mut node in tree {
            node.path = format!("{to}{}", &node.path[from.len()..]);
            self.nodes.insert(node.path.clone(), node);
        }
    }

    pub fn relocate(&mut self, from: &str, to: &str, on_taken: OnTaken) -> Result<(), Refusal> {
        let (from, to) = match to.rsplit_once('/') {
            Some((parent, name)) if self.is_respelling(from, to) => {
                (self.respell(from), format!("{}/{name}", self.respell(parent)))
            }
            _ => self.route(from, to, on_taken)?,
        };
        let mut tree = self.take_tree(&from);
        if self.is("id_on_move", "new") {
            tree.iter_mut().for_each(|node| node.id = self.fresh_id());
        }
        if let Some(top) = tree.first_mut().filter(|_| self.is("mtime_on_move", "now")) {
            top.server_mtime = now();
        }
        self.graft(tree, &from, &to);
        Ok(())
    }

    pub fn copy(&mut self, from: &str, to: &str, on_taken: OnTaken) -> Result<(), Refusal> {
        let (from, to) = self.route(from, to, on_taken)?;
        let mut tree: Vec<Node> = self.nodes.get(&from).into_iter().chain(self.below(&from)).cloned().collect();
        self.check_room(tree.iter().map(Node::size).sum())?;
        for node in &mut tree {
            (node.id, node.server_ctime, node.server_mtime) = (self.fresh_id(), now(), now());
        }
        self.graft(tree, &from, &to);
        Ok(())
    }
}
