//! From entries about paths, in order, to changes of items with ids. No I/O.
//!
//! Dropbox reports a move as a deletion and an arrival, and a deletion names only a path. The mirror may also be ahead
//! of the feed, since it learns of our own writes first. So what the entries leave in doubt is put as [`Questions`].

use std::collections::{BTreeMap, BTreeSet};

use super::entry::{Entry, is_below, key_of, split};
use crate::cloud::kit::{Delta, Mirror, Node, Spot};

/// What a run of entries comes to. Paths are held as their keys.
#[derive(Default)]
pub struct Replay {
    pub live: BTreeMap<String, Entry>,
    /// The paths that were emptied at some point.
    pub cleared: BTreeSet<String>,
    /// The folders that have been listed whole.
    pub relisted: BTreeSet<String>,
    /// The path of each live id.
    places: BTreeMap<String, String>,
}

impl Replay {
    pub fn play(&mut self, entry: Entry) {
        let Some(key) = entry.key() else { return };
        if entry.is_deleted() || entry.id.is_empty() {
            return self.clear(&key);
        }
        // The report that it has left its old path may be yet to come.
        if let Some(former) = self.places.get(&entry.id).filter(|former| **former != key).cloned() {
            self.clear(&former);
        }
        if self.live.get(&key).is_some_and(Entry::is_folder) && !entry.is_folder() {
            self.clear(&key);
        }
        if let Some(displaced) = self.live.get(&key) {
            self.places.remove(&displaced.id);
        }
        self.places.insert(entry.id.clone(), key.clone());
        self.live.insert(key, entry);
    }

    pub fn clear(&mut self, top: &str) {
        // `0` is the character after `/`.
        let below = self.live.range(format!("{top}/")..format!("{top}0")).map(|(key, _)| key.clone());
        for key in below.chain([top.to_owned()]).collect::<Vec<_>>() {
            self.live.remove(&key).map(|entry| self.places.remove(&entry.id));
        }
        self.cleared.insert(top.into());
    }

    fn is_relisted(&self, key: &str) -> bool {
        self.relisted.contains(key) || ancestors(key).any(|above| self.relisted.contains(above))
    }
}

fn ancestors(key: &str) -> impl Iterator<Item = &str> {
    key.match_indices('/').map(|(at, _)| &key[..at])
}

#[derive(Default)]
pub struct Questions {
    /// The paths of folders that hold something reported, and are not known.
    pub parents: BTreeSet<String>,
    /// The paths of folders that were reported without all that they may hold.
    pub contents: BTreeSet<String>,
    /// The topmost items that seem to be gone, by the id of their folder.
    pub missing: BTreeMap<String, Vec<(Node, Spot)>>,
}

/// A replay, laid over the mirror.
pub struct Overlay<'a> {
    replay: &'a Replay,
    mirror: &'a Mirror,
    root_key: String,
    /// What the mirror has in each folder that was looked into, by the keys of the names.
    names: BTreeMap<String, BTreeMap<String, &'a Node>>,
}

impl<'a> Overlay<'a> {
    pub fn new(replay: &'a Replay, mirror: &'a Mirror) -> Self {
        Self { replay, mirror, root_key: key_of(&mirror.root().path), names: BTreeMap::new() }
    }

    pub fn upsets_root(&self) -> bool {
        self.replay.cleared.iter().any(|key| *key == self.root_key || is_below(&self.root_key, key))
            || self.replay.live.get(&self.root_key).is_some_and(|entry| entry.id != self.mirror.root().id)
    }

    fn live_below_root(&self) -> Vec<(&'a str, &'a Entry)> {
        let all = self.replay.live.iter().map(|(key, entry)| (key.as_str(), entry));
        all.filter(|(key, _)| is_below(key, &self.root_key)).collect()
    }

    fn is_placed(&self, id: &str) -> bool {
        self.replay.places.get(id).is_some_and(|key| is_below(key, &self.root_key))
    }

    fn known_child(&mut self, folder: &str, name_key: &str) -> Option<&'a Node> {
        let mirror = self.mirror;
        let by_key = || mirror.children(folder).map(|node| (key_of(&node.name), node)).collect();
        self.names.entry(folder.into()).or_insert_with(by_key).get(name_key).copied()
    }

    /// What the mirror alone has at a path.
    fn known_at(&mut self, key: &str) -> Option<&'a Node> {
        let mut names = key.strip_prefix(&self.root_key)?.strip_prefix('/')?.split('/');
        let mirror = self.mirror;
        let first = self.known_child(&mirror.root().id, names.next()?)?;
        names.try_fold(first, |folder, name| self.known_child(&folder.id, name))
    }

    /// The id of the folder that is at a path once the entries are applied.
    fn folder_at(&mut self, key: &str) -> Option<&'a str> {
        let (replay, mirror) = (self.replay, self.mirror);
        if key == self.root_key {
            return Some(&mirror.root().id);
        }
        let steps = ancestors(key).chain([key]).filter(|step| is_below(step, &self.root_key)).collect::<Vec<_>>();
        steps.first()?;
        steps.into_iter().try_fold(mirror.root().id.as_str(), |folder, step| match replay.live.get(step) {
            Some(entry) => entry.is_folder().then_some(entry.id.as_str()),
            None if replay.cleared.contains(step) => None,
            None => {
                let known = self.known_child(folder, split(step).1)?;
                (known.file().is_none() && !self.is_placed(&known.id)).then_some(known.id.as_str())
            }
        })
    }

    /// What the mirror has under that name in the folder that is now above the path.
    fn displaced_at(&mut self, key: &str) -> Option<&'a Node> {
        let (above, name) = split(key);
        let folder = self.folder_at(above)?;
        self.known_child(folder, name)
    }

    pub fn questions(&mut self) -> Questions {
        let (replay, mirror, mut questions) = (self.replay, self.mirror, Questions::default());
        let mut suspects: Vec<&Node> = Vec::new();
        for key in &replay.cleared {
            suspects.extend(self.known_at(key).into_iter().chain(self.displaced_at(key)));
        }
        for (key, entry) in self.live_below_root() {
            let above = split(key).0;
            if self.folder_at(above).is_none() {
                let unknown = ancestors(key).filter(|step| is_below(step, &self.root_key)).collect::<Vec<_>>();
                questions
                    .parents
                    .extend(unknown.into_iter().find(|step| self.folder_at(step).is_none()).map(Into::into));
            }
            suspects.extend(self.displaced_at(key));
            if !entry.node("").is_some_and(|node| node.is_folder()) {
                continue;
            }
            let unplaced: Vec<&Node> = mirror.children(&entry.id).filter(|node| !self.is_placed(&node.id)).collect();
            if replay.is_relisted(key) {
                suspects.extend(unplaced);
            } else if (!unplaced.is_empty() || mirror.children(&entry.id).next().is_none())
                && !ancestors(key).any(|above| questions.contents.contains(above))
            {
                questions.contents.insert(key.into());
            }
        }
        let suspects: BTreeMap<&str, &Node> = suspects
            .into_iter()
            .filter(|node| !self.is_placed(&node.id))
            .map(|node| (node.id.as_str(), node))
            .collect();
        for node in suspects.values().filter(|node| !suspects.contains_key(node.parent.as_str())) {
            let found = mirror.spot(&node.id).map(|spot| ((*node).clone(), spot));
            questions.missing.entry(node.parent.clone()).or_default().extend(found);
        }
        questions
    }

    /// The live entries that are news to the mirror. Those in unknown folders are left out.
    pub fn nodes(&mut self) -> Vec<Node> {
        let (live, mirror) = (self.live_below_root(), self.mirror);
        let nodes = live.into_iter().filter_map(|(key, entry)| entry.node(self.folder_at(split(key).0)?));
        nodes.filter(|node| mirror.get(&node.id) != Some(node)).collect()
    }

    pub fn deltas(&mut self, questions: Questions) -> Vec<Delta> {
        let gone = questions.missing.into_values().flatten().map(|(node, _)| Delta::Gone(node.id));
        gone.chain(self.nodes().into_iter().map(Delta::Put)).collect()
    }
}
