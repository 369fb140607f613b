//! People who edit, move and delete at random, and a record of what they would be right to expect.

use std::collections::BTreeSet;

use cloud_adapters::memory::MemoryReplica;
use fastrand::Rng;

use crate::Snapshot;

/// Few names, so that people often meet.
const NAMES: [&str; 6] = ["x", "y", "z", "n.txt", "m.txt", "p.bin"];

/// Every save holds a word that no other does.
pub struct User {
    rng: Rng,
    saves: usize,
    /// The words that nobody has deleted or written over.
    expected: BTreeSet<String>,
    pub makes_links: bool,
    /// What was done, for the message of a failed test.
    pub story: Vec<String>,
}

/// The saves that a file holds.
pub fn words(bytes: &[u8]) -> impl Iterator<Item = String> {
    let parts = bytes.split(|byte| !byte.is_ascii_alphanumeric()).filter(|word| word.starts_with(b"save"));
    parts.map(|word| String::from_utf8_lossy(word).into_owned())
}

impl User {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), saves: 0, expected: BTreeSet::new(), makes_links: true, story: Vec::new() }
    }

    /// The words that should be in this tree and are not.
    pub fn lost_from(&self, tree: &Snapshot) -> Vec<String> {
        let present: BTreeSet<String> = tree.values().flatten().flat_map(|bytes| words(bytes)).collect();
        self.expected.difference(&present).cloned().collect()
    }

    fn forget(&mut self, tree: &Snapshot, top: &str) {
        let within = tree.iter().filter(|(path, _)| *path == top || path.starts_with(&format!("{top}/")));
        for word in within.filter_map(|(_, bytes)| bytes.as_ref()).flat_map(|bytes| words(bytes)) {
            self.expected.remove(&word);
        }
    }

    fn save(&mut self, replica: &MemoryReplica, path: &str, kept: &[u8]) -> bool {
        self.saves += 1;
        let word = format!("save{}", self.saves);
        let line = format!("{word}{}\n", if path.ends_with(".bin") { "\0" } else { "" }).into_bytes();
        let lines: Vec<&[u8]> = kept.split_inclusive(|byte| *byte == b'\n').collect();
        let (before, after) = lines.split_at(self.rng.usize(..=lines.len()));
        let saved = replica.put(path, [before.concat(), line, after.concat()].concat());
        self.expected.extend(saved.then_some(word));
        saved
    }

    /// Does one thing to a replica, or nothing if what was picked is not possible there.
    pub fn act(&mut self, who: usize, replica: &MemoryReplica) {
        let tree = replica.snapshot();
        // Nobody takes up a name that is there only for a moment.
        let is_passing = |path: &&String| path.rsplit('/').next().is_some_and(|name| name.starts_with(".cloudweave"));
        let paths: Vec<&String> = tree.keys().filter(|path| !is_passing(path)).collect();
        let folders: Vec<&String> = tree.iter().filter(|(_, bytes)| bytes.is_none()).map(|(path, _)| path).collect();
        let folder =
            folders.get(self.rng.usize(..=folders.len())).map(|folder| format!("{folder}/")).unwrap_or_default();
        let fresh = format!("{folder}{}", NAMES[self.rng.usize(..NAMES.len())]);
        let [one, other] =
            [(); 2].map(|()| paths.get(self.rng.usize(..paths.len().max(1))).map_or(fresh.clone(), |p| p.to_string()));
        let is_free = !tree.contains_key(&fresh);
        let bytes = tree.get(&one).cloned().flatten();

        let (what, done) = match (self.rng.u8(..20), bytes) {
            (0..4, _) => (format!("create {fresh}"), is_free && self.save(replica, &fresh, b"")),
            (4..7, _) => (format!("mkdir {fresh}"), is_free && replica.make_folder(&fresh)),
            (7..10, Some(old)) => (format!("edit {one}"), self.save(replica, &one, &old)),
            (10, Some(old)) => (format!("save anew {one}"), replica.remove(&one) && self.save(replica, &one, &old)),
            (11, Some(_)) => {
                self.forget(&tree, &one);
                (format!("rewrite {one}"), self.save(replica, &one, b""))
            }
            (12, Some(_)) => (format!("link {one} {fresh}"), self.makes_links && is_free && replica.link(&one, &fresh)),
            (13, Some(old)) => (format!("copy {one} {fresh}"), is_free && replica.put(&fresh, old)),
            (14 | 15, _) => {
                self.forget(&tree, &one);
                (format!("remove {one}"), replica.remove(&one))
            }
            (16, _) => {
                let apart = !format!("{one}/").starts_with(&format!("{other}/"))
                    && !format!("{other}/").starts_with(&format!("{one}/"));
                let swapped = apart
                    && replica.rename(&one, "swap")
                    && replica.rename(&other, &one)
                    && replica.rename("swap", &other);
                (format!("swap {one} {other}"), swapped)
            }
            _ => (format!("move {one} {fresh}"), is_free && replica.rename(&one, &fresh)),
        };
        self.story.extend(done.then(|| format!("{}: {what} ({})", char::from(b'a' + who as u8), self.saves)));
    }
}
