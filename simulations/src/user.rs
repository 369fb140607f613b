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
    pub(crate) names: &'static [&'static str],
    /// A new binary file is made this much longer.
    pub(crate) padding: usize,
    /// What was done, for the message of a failed test.
    pub story: Vec<String>,
}

/// One thing that was done.
pub struct Deed {
    pub text: String,
    /// What it made, changed, moved or removed, each with all that is below it.
    pub paths: Vec<String>,
}

/// The saves that a file holds.
pub fn words(bytes: &[u8]) -> impl Iterator<Item = String> {
    let parts = bytes.split(|byte| !byte.is_ascii_alphanumeric()).filter(|word| word.starts_with(b"save"));
    parts.map(|word| String::from_utf8_lossy(word).into_owned())
}

impl User {
    pub fn new(seed: u64) -> Self {
        let (expected, story) = Default::default();
        Self { rng: Rng::with_seed(seed), saves: 0, expected, makes_links: true, names: &NAMES, padding: 0, story }
    }

    /// Makes the next deed, and the word that it saves, independent of those before it.
    pub(crate) fn think_afresh(&mut self, seed: u64, number: usize) {
        (self.rng, self.saves) = (Rng::with_seed(seed), number);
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
        let mut padding = vec![0; if kept.is_empty() && path.ends_with(".bin") { self.padding } else { 0 }];
        Rng::with_seed(self.saves as u64).fill(&mut padding);
        // No word and no line end is made by chance.
        padding.iter_mut().for_each(|byte| *byte |= 0x80);
        padding.extend(padding.first().map(|_| b'\n'));
        let saved = replica.put(path, [before.concat(), line, after.concat(), padding].concat());
        self.expected.extend(saved.then_some(word));
        saved
    }

    /// Asks for a lease by making a marker, or deletes a marker, whoever's it is.
    pub(crate) fn use_marker(&mut self, who: usize, replica: &MemoryReplica) -> Option<String> {
        let tree = replica.snapshot();
        let files = tree.iter().filter(|(path, bytes)| bytes.is_some() && !path.contains(".cloudweave"));
        let (markers, files): (Vec<&String>, Vec<&String>) =
            files.map(|(path, _)| path).partition(|path| path.contains(".lock."));
        let who = char::from(b'a' + who as u8);
        if let Some(marker) = self.rng.choice(markers).filter(|_| self.rng.bool()) {
            return replica.remove(marker).then(|| format!("{who}: remove {marker}"));
        }
        let file = self.rng.choice(files)?;
        let (folder, name) = file.split_at(file.rfind('/').map_or(0, |slash| slash + 1));
        replica.put(&format!("{folder}.lock.{name}"), "").then(|| format!("{who}: lock {file}"))
    }

    /// Does one thing to a replica, or nothing if what was picked is not possible there.
    pub fn act(&mut self, who: usize, replica: &MemoryReplica) -> Option<Deed> {
        let tree = replica.snapshot();
        // Nobody takes up a name that is there only for a moment.
        let is_passing = |path: &&String| {
            let name = path.rsplit('/').next().unwrap_or_default();
            name.starts_with(".cloudweave") || name.starts_with(".lock") || name == crate::faults::CONTESTED
        };
        let paths: Vec<&String> = tree.keys().filter(|path| !is_passing(path)).collect();
        let folders: Vec<&String> = tree.iter().filter(|(_, bytes)| bytes.is_none()).map(|(path, _)| path).collect();
        let folder =
            folders.get(self.rng.usize(..=folders.len())).map(|folder| format!("{folder}/")).unwrap_or_default();
        let fresh = format!("{folder}{}", self.names[self.rng.usize(..self.names.len())]);
        let [one, other] =
            [(); 2].map(|()| paths.get(self.rng.usize(..paths.len().max(1))).map_or(fresh.clone(), |p| p.to_string()));
        let is_free =
            !tree.keys().any(|path| path.eq_ignore_ascii_case(&fresh) && (*path == fresh || replica.ignores_case()));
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
        let text = format!("{}: {what} ({})", char::from(b'a' + who as u8), self.saves);
        self.story.extend(done.then(|| text.clone()));
        let paths = [one, other, fresh].into_iter().filter(|path| format!("{what} ").contains(&format!(" {path} ")));
        done.then(|| Deed { text, paths: paths.collect() })
    }
}
