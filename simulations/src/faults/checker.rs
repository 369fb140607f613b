//! What people are right to expect, judged only from what they did and from the bytes in the replicas.
//!
//! Every save adds a word that no other save does, so each can be followed through merges, moves and copies.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::user::Deed;
use crate::{Snapshot, words};

const CONFLICT_NOTE: &str = " (conflict from ";
/// Even someone who works alone has this second party, on using the true name of a stand-in, or on saving into one of
/// two equal files, which may be two names of one.
const THE_SHARE: usize = usize::MAX;
const CLASH_NOTE: &str = " (name clash ";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Breach {
    NoRest(String),
    FurtherPassActs,
    Lost(Vec<String>),
    Returned(Vec<String>),
    CopiesBreed(Vec<String>),
    TwoHolders([usize; 2]),
    Panic(String),
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Breach::NoRest(why) => write!(f, "the replicas never come to agree: {why}"),
            Breach::FurtherPassActs => f.write_str("a further pass changes something"),
            Breach::Lost(saves) => write!(f, "nobody removed {}, but it is gone", saves.join(", ")),
            Breach::Returned(saves) => write!(f, "{} was removed, and is back without a cause", saves.join(", ")),
            Breach::CopiesBreed(names) => {
                write!(f, "there are more conflict copies than disputes: {}", names.join(", "))
            }
            Breach::TwoHolders([one, other]) => write!(f, "contenders {one} and {other} hold one lease at once"),
            Breach::Panic(message) => write!(f, "the product panics: {message}"),
        }
    }
}

/// A path as any replica might spell it.
fn plain(path: &str) -> String {
    let (mut plain, mut rest) = (String::new(), path);
    while let Some((before, (_, after))) = rest.split_once(CLASH_NOTE).and_then(|(a, b)| Some((a, b.split_once(')')?)))
    {
        (plain, rest) = (plain + before, after);
    }
    (plain + rest).replace('？', "?").to_lowercase()
}

fn overlap(one: &str, other: &str) -> bool {
    let [one, other] = [one, other].map(|path| plain(path) + "/");
    one.starts_with(&other) || other.starts_with(&one)
}

/// Each word, and the paths that hold it.
fn places(tree: &Snapshot) -> BTreeMap<String, BTreeSet<String>> {
    let mut places: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for (path, bytes) in tree {
        for word in bytes.iter().flat_map(|bytes| words(bytes)) {
            places.entry(word).or_default().insert(path.clone());
        }
    }
    places
}

/// The notes in conflict copies' names. Each stands for one lost dispute, wherever its file has been moved or linked.
fn disputes(tree: &Snapshot) -> BTreeSet<String> {
    let notes = tree.keys().flat_map(|path| path.split(CONFLICT_NOTE).skip(1));
    notes.filter_map(|note| Some(note.split_once(')')?.0.to_owned())).collect()
}

/// Replicas that are as strict about names must be equal. Otherwise they may differ in stand-ins.
pub(super) fn disagreement(trees: &[Snapshot], is_fussy: impl Fn(usize) -> bool) -> Option<String> {
    let loosely = |tree: &Snapshot| {
        let mut entries: Vec<_> = tree.iter().map(|(path, bytes)| (plain(path), bytes.clone())).collect();
        entries.sort();
        entries
    };
    let agree = |one: usize, other: usize| {
        trees[one] == trees[other]
            || ((is_fussy(one) || is_fussy(other)) && loosely(&trees[one]) == loosely(&trees[other]))
    };
    let mut pairs = (0..trees.len()).flat_map(|one| (0..one).map(move |other| (other, one)));
    let differing = pairs
        .find(|(one, other)| !agree(*one, *other))
        .map(|(one, other)| format!("replicas {one} and {other} differ"));
    let leftover = trees.iter().flat_map(|tree| tree.keys()).find(|path| path.contains(".cloudweave"));
    let is_marker = |bytes: &Vec<u8>| bytes.starts_with(b"{");
    let leftover = leftover.or(trees
        .iter()
        .flatten()
        .find(|(_, bytes)| bytes.as_ref().is_some_and(is_marker))
        .map(|(path, _)| path));
    differing.or(leftover.map(|path| format!("{path} is left")))
}

#[derive(Default)]
pub(super) struct Checker {
    /// Saved, and not removed by anyone.
    owed: BTreeSet<String>,
    /// The share when it last came to rest.
    at_rest: Snapshot,
    ever_saved: BTreeSet<String>,
    // The rest is since then.
    saved: BTreeSet<String>,
    /// Words whose last copy on one replica was removed there, and by whom.
    removed: BTreeMap<String, usize>,
    /// Wherever each word has been seen.
    haunts: BTreeMap<String, BTreeSet<String>>,
    deeds: Vec<(usize, Vec<String>)>,
    stand_ins: BTreeSet<(usize, String)>,
    has_leases: bool,
}

impl Checker {
    /// `before` and `after` are the person's own replica.
    pub fn witness(&mut self, who: usize, deed: &Deed, before: &Snapshot, after: &Snapshot) {
        let (had, has) = (places(before), places(after));
        for word in has.keys().filter(|word| self.ever_saved.insert((*word).clone())) {
            self.owed.insert(word.clone());
            self.saved.insert(word.clone());
        }
        for (word, paths) in &had {
            // Another copy may be one that the share has already removed, so removing any copy excuses the word.
            if has.get(word).map_or(0, BTreeSet::len) < paths.len() {
                self.owed.remove(word);
            }
            // An older relative that takes a file's place can pass for a stale save, which is merged with the file.
            let has_relative =
                || had.values().any(|shared| shared.len() > 1 && !shared.is_disjoint(paths) && shared != paths);
            if !has.contains_key(word) && !has_relative() {
                self.removed.entry(word.clone()).or_insert(who);
            }
        }
        for (word, paths) in had.into_iter().chain(has) {
            self.haunts.entry(word).or_default().extend(paths);
        }
        self.deeds.push((who, deed.paths.clone()));
        let stand_ins = before.keys().filter(|path| path.contains(CLASH_NOTE) || path.contains('？'));
        self.stand_ins.extend(stand_ins.map(|path| (who, path.clone())));
        let is_true_name = |path: &String, (of, stand_in): &(usize, String)| {
            *of == who && plain(stand_in) == plain(path) && stand_in != path
        };
        let met = deed.paths.iter().filter(|path| self.stand_ins.iter().any(|stand_in| is_true_name(path, stand_in)));
        let is_saved = |path: &&String| after.get(*path).is_some_and(|new| before.values().all(|old| old != new));
        let has_twin = |path: &&String| {
            let bytes = before.get(*path).filter(|bytes| bytes.is_some());
            after.iter().any(|(other, same)| other != *path && Some(same) == bytes)
        };
        let twinned = deed.paths.iter().filter(is_saved).filter(has_twin);
        self.deeds.extend(met.chain(twinned).map(|path| (THE_SHARE, vec![path.clone()])));
    }

    /// A lease undoes another's delete, and makes saves wait until they meet.
    pub fn witness_lease(&mut self) {
        self.has_leases = true;
        self.deeds.push((THE_SHARE, Vec::new()));
    }

    /// Someone else has edited, moved or copied it, or made something in its way, without having seen it removed.
    fn has_cause_to_return(&self, word: &str, remover: usize, now_at: &BTreeSet<String>) -> bool {
        let haunts = || self.haunts.get(word).into_iter().flatten().chain(now_at);
        let mut others = self.deeds.iter().filter(|(who, _)| *who != remover).flat_map(|(_, paths)| paths);
        others.any(|path| haunts().any(|haunt| overlap(haunt, path)))
    }

    /// The share has come to rest as this tree.
    pub fn judge(&mut self, tree: Snapshot) -> Result<(), Breach> {
        let (present, earlier) = (places(&tree), places(&self.at_rest));
        let lost: Vec<String> = self.owed.iter().filter(|word| !present.contains_key(*word)).cloned().collect();
        if !lost.is_empty() {
            return Err(Breach::Lost(lost));
        }
        let people: BTreeSet<usize> = self.deeds.iter().map(|(who, _)| *who).collect();
        let is_back = |(word, paths): &(&String, &BTreeSet<String>)| match self.removed.get(*word) {
            _ if !earlier.contains_key(*word) && !self.saved.contains(*word) => true,
            // A file that is deleted while its delivery is in doubt is delivered again.
            Some(_) if self.saved.contains(*word) && people.len() > 1 => false,
            Some(remover) => !self.has_leases && !self.has_cause_to_return(word, *remover, paths),
            None => false,
        };
        let returned: Vec<String> = present.iter().filter(is_back).map(|(word, _)| word.clone()).collect();
        if !returned.is_empty() {
            return Err(Breach::Returned(returned));
        }
        let new: Vec<String> = disputes(&tree).difference(&disputes(&self.at_rest)).cloned().collect();
        if new.len() > if people.len() > 1 { self.deeds.len() } else { 0 } {
            return Err(Breach::CopiesBreed(new));
        }
        // What is there now has been seen by everyone, and is owed whatever its past.
        let (owed, ever_saved) = (present.into_keys().collect(), std::mem::take(&mut self.ever_saved));
        *self = Self { owed, at_rest: tree, ever_saved, ..Self::default() };
        Ok(())
    }
}
