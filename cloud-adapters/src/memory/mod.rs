//! A replica in memory, for tests and simulations. With no thread, clock or randomness, equal calls give equal runs.

mod changes;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use protocol::{
    Action, Attributes, Capabilities, Content, Fault, FaultKind, IgnoreRules, IntentId, Item, Listing, Open, RelPath,
    Revision, Root, RootId, Scope,
};

use crate::{Adapter, Change, Download, HintSink, Watch};
use tree::{Node, Tree};

const ROOT_ID: RootId = RootId([1; 16]);

/// Clones share one replica. The inherent methods play its user, and say whether the step was possible.
#[derive(Clone)]
pub struct MemoryReplica(Arc<Mutex<State>>);

struct State {
    tree: Tree,
    folder: Option<RootId>,
    opened: Option<Open>,
    landed: BTreeSet<IntentId>,
    sinks: Vec<Weak<HintSink>>,
}

impl MemoryReplica {
    pub fn new(capabilities: Capabilities) -> Self {
        let tree = Tree::new(capabilities);
        let state = State { tree, folder: None, opened: None, landed: BTreeSet::new(), sinks: Vec::new() };
        Self(Arc::new(Mutex::new(state)))
    }

    /// Makes it a store that has no ids for its files and folders.
    pub fn without_keys(self) -> Self {
        self.0.lock().tree.has_keys = false;
        self
    }

    /// Makes it pass for one way into a cloud folder that others may reach too.
    pub fn in_folder(self, folder: RootId) -> Self {
        self.0.lock().folder = Some(folder);
        self
    }

    pub fn ignores_case(&self) -> bool {
        self.0.lock().tree.capabilities.names.ignores_case
    }

    /// Saves in place, so every name of the file shows the new bytes. Missing folders are made.
    pub fn put(&self, path: &str, bytes: impl AsRef<[u8]>) -> bool {
        let bytes = Bytes::copy_from_slice(bytes.as_ref());
        self.act([path], |tree, [path]| {
            tree.check_size(bytes.len() as u64)?;
            match tree.find(&path) {
                Some((_, Node::File(id))) => Ok(tree.rewrite(id, bytes, Attributes::default())),
                _ => {
                    let (path, mut changed) = tree.make_way(&path)?;
                    tree.create_file(&path, bytes, Attributes::default());
                    changed.push(path);
                    Ok(changed)
                }
            }
        })
    }

    /// Missing folders above it are made too. The name must be free.
    pub fn make_folder(&self, path: &str) -> bool {
        self.act([path], |tree, [path]| {
            let (path, mut changed) = tree.make_way(&path)?;
            tree.create_folder(&path);
            changed.push(path);
            Ok(changed)
        })
    }

    /// Moves a file or a whole folder to a free name in a folder that exists.
    pub fn rename(&self, from: &str, to: &str) -> bool {
        self.act([from, to], |tree, [from, to]| {
            let (from, _) = tree.find(&from).ok_or_else(Fault::lost_race)?;
            Ok(vec![tree.rename(&from, &to)?, from])
        })
    }

    /// Gives a file another name, which must be free and in a folder that exists.
    pub fn link(&self, from: &str, to: &str) -> bool {
        self.act([from, to], |tree, [from, to]| match tree.find(&from) {
            Some((_, Node::File(id))) if tree.capabilities.hard_links => {
                let to = tree.free_place(&to)?;
                tree.attach(&to, Node::File(id));
                Ok(vec![to])
            }
            _ => Err(Fault::lost_race()),
        })
    }

    /// Removes a file, or a folder with all that it holds.
    pub fn remove(&self, path: &str) -> bool {
        self.act([path], |tree, [path]| {
            let (path, _) = tree.find(&path).ok_or_else(Fault::lost_race)?;
            tree.remove(&path);
            Ok(vec![path])
        })
    }

    /// Every path with its bytes, or with `None` for a folder.
    pub fn snapshot(&self) -> BTreeMap<String, Option<Vec<u8>>> {
        let tree = &self.0.lock().tree;
        let bytes = |node| match node {
            Node::Folder(_) => None,
            Node::File(id) => Some(tree.file(id).bytes.to_vec()),
        };
        tree.within(&RelPath::ROOT).map(|(path, node)| (path.to_string(), bytes(node))).collect()
    }

    fn act<const N: usize>(
        &self,
        paths: [&str; N],
        step: impl FnOnce(&mut Tree, [RelPath; N]) -> Result<Vec<RelPath>, Fault>,
    ) -> bool {
        let paths = paths.map(|path| RelPath::new(path).unwrap_or_default());
        if paths.iter().any(RelPath::is_root) {
            return false;
        }
        let changed = step(&mut self.0.lock().tree, paths);
        changed.map(|changed| self.announce(changed)).is_ok()
    }

    /// Sinks run outside the lock, so they may call back in.
    fn announce(&self, changed: Vec<RelPath>) {
        let sinks: Vec<_> = self.0.lock().sinks.iter().filter_map(Weak::upgrade).collect();
        sinks.iter().for_each(|sink| sink(changed.clone()));
    }

    fn with_opened<T>(&self, call: impl FnOnce(&mut State) -> Result<T, Fault>) -> Result<T, Fault> {
        let mut state = self.0.lock();
        state.opened.ok_or_else(crate::not_opened)?;
        call(&mut state)
    }

    async fn make(&self, change: Change) -> Result<Option<Item>, Fault> {
        self.with_opened(|state| match state.opened {
            Some(Open::Inspect(_)) => Err(crate::only_inspecting()),
            _ => Ok(()),
        })?;
        let mut bytes = Bytes::new();
        if let Action::Write { content, .. } = &change.action {
            bytes = change.body.stream().try_collect::<Vec<_>>().await?.concat().into();
            if Content::of(&bytes) != *content {
                return Err(crate::wrong_body());
            }
        }
        let (item, changed) = self.with_opened(|state| {
            let path = changes::make(&mut state.tree, &change.action, bytes)?;
            if matches!(change.action, Action::Write { .. } | Action::Link { .. }) {
                state.landed.insert(change.intent);
            }
            let item = state.tree.at(&path).map(|node| state.tree.item(node));
            let mut changed = match state.tree.at(&path) {
                Some(Node::File(id)) => state.tree.names_of(id),
                _ => vec![path],
            };
            changed.extend(change.action.origin().cloned());
            Ok((item, changed))
        })?;
        self.announce(changed);
        Ok(item)
    }
}

#[async_trait]
impl Adapter for MemoryReplica {
    async fn open(&self, mode: Open) -> Result<Root, Fault> {
        if matches!(mode, Open::Known(id) | Open::Inspect(Some(id)) if id != ROOT_ID) {
            return Err(Fault::new(FaultKind::RootReplaced, "it is not the replica that joined"));
        }
        let mut state = self.0.lock();
        state.opened = Some(mode);
        Ok(Root { id: ROOT_ID, capabilities: state.tree.capabilities.clone(), folder: state.folder })
    }

    async fn list(&self, scope: &Scope, rules: &IgnoreRules) -> Result<Listing, Fault> {
        self.with_opened(|State { tree, .. }| {
            let found = scope.paths().iter().flat_map(|top| tree.within(top));
            let wanted = found.filter(|(path, node)| !rules.ignores(path, matches!(node, Node::Folder(_))));
            let items = wanted.map(|(path, node)| (path.clone(), tree.item(node))).collect();
            Ok(Listing { items, obstacles: Vec::new() })
        })
    }

    async fn stat(&self, path: &RelPath) -> Result<Option<Item>, Fault> {
        self.with_opened(|State { tree, .. }| match path.is_root() {
            true => Ok(Some(Item::Folder { key: None })),
            false => Ok(tree.at(path).map(|node| tree.item(node))),
        })
    }

    async fn read(&self, path: &RelPath, revision: &Revision, range: Option<Range<u64>>) -> Result<Download, Fault> {
        self.with_opened(|State { tree, .. }| {
            let file = tree.file(tree.file_at(path, revision)?);
            let range = crate::clamp(range, file.bytes.len() as u64);
            let bytes = file.bytes.slice(range.start as usize..range.end as usize);
            Ok(Download { attributes: file.attributes, bytes: stream::iter([Ok(bytes)]).boxed() })
        })
    }

    async fn apply(&self, changes: Vec<Change>) -> Vec<Result<Option<Item>, Fault>> {
        stream::iter(changes).then(|change| self.make(change)).collect().await
    }

    async fn settle(&self, in_doubt: &[IntentId], open_from: IntentId) -> Result<Vec<IntentId>, Fault> {
        self.with_opened(|state| {
            let landed = in_doubt.iter().copied().filter(|intent| state.landed.contains(intent)).collect();
            if !matches!(state.opened, Some(Open::Inspect(_))) {
                state.landed = state.landed.split_off(&open_from);
            }
            Ok(landed)
        })
    }

    async fn watch(&self, sink: HintSink) -> Result<Watch, Fault> {
        self.with_opened(|state| {
            if !state.tree.capabilities.announces_changes {
                return Err(Fault::other("this replica does not announce its changes"));
            }
            let sink = Arc::new(sink);
            state.sinks.retain(|sink| sink.strong_count() > 0);
            state.sinks.push(Arc::downgrade(&sink));
            Ok(Box::new(sink) as Watch)
        })
    }
}
