//! A share's tree at one moment, apart from its history, as it travels between servers.

mod merge;

use std::collections::{BTreeMap, BTreeSet};

use protocol::{Attributes, Content, EntryId, IdSource, MARKER_FOLDER, RelPath};
use serde::{Deserialize, Serialize};

pub use merge::{Answers, Dispute, Side, merge};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct File {
    pub content: Content,
    pub attributes: Attributes,
    /// The text holds conflict marks that a merge put there.
    pub marked: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    /// It lasts through moves, and from one server to the next.
    pub id: EntryId,
    /// `None` for a folder.
    pub file: Option<File>,
    /// For a conflict copy that a merge has just made, the file that kept the name, and why.
    #[serde(skip)]
    pub copy_of: Option<(RelPath, String)>,
}

/// Each folder comes before its contents. A file with several names is a file under each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contents(pub BTreeMap<RelPath, Item>);

impl File {
    /// What has to differ for a file to count as changed.
    pub fn essence(self) -> (Content, bool) {
        (self.content, self.attributes.is_executable())
    }
}

impl Contents {
    pub fn files(&self) -> impl Iterator<Item = (&RelPath, EntryId, File)> {
        self.0.iter().filter_map(|(path, item)| Some((path, item.id, item.file?)))
    }

    pub fn file(&self, path: &RelPath) -> Option<File> {
        self.0.get(path)?.file
    }

    pub fn by_id(&self) -> BTreeMap<EntryId, (&RelPath, Option<File>)> {
        self.0.iter().map(|(path, item)| (item.id, (path, item.file))).collect()
    }

    /// Whether a user could not tell the two apart.
    pub(crate) fn is_like(&self, other: &Contents) -> bool {
        let essences = |of: &Contents| Vec::from_iter(of.0.values().map(|item| item.file.map(File::essence)));
        self.0.keys().eq(other.0.keys()) && essences(self) == essences(other)
    }

    /// For what has come from outside.
    pub fn check(&self) -> Result<(), String> {
        let mut ids = BTreeSet::from([EntryId::ROOT]);
        for (path, item) in &self.0 {
            let (above, name) = path.split_last().ok_or("something has no name")?;
            let is_in_folder = above.is_root() || self.0.get(&above).is_some_and(|item| item.file.is_none());
            if !is_in_folder || !ids.insert(item.id) || name.as_str().eq_ignore_ascii_case(MARKER_FOLDER) {
                return Err(format!("{path} has no place in its tree"));
            }
        }
        Ok(())
    }

    /// The same tree with `other`'s ids for what is the same thing there: by its id, else by its path, else as the one
    /// file that has left with the same bytes. Anything else gets a new id if its own is `taken`.
    pub fn aligned(&self, other: &Contents, taken: impl Fn(EntryId) -> bool, ids: &mut IdSource) -> Contents {
        let (known, mut result) = (other.by_id(), self.clone());
        let is_same_kind = |item: &Item, file: Option<File>| item.file.is_some() == file.is_some();
        let is_known = |item: &Item| known.get(&item.id).is_some_and(|(_, file)| is_same_kind(item, *file));
        let mut used: BTreeSet<EntryId> = self.0.values().filter(|item| is_known(item)).map(|item| item.id).collect();
        let mut strangers = Vec::new();
        for (path, item) in result.0.iter_mut().filter(|(_, item)| !is_known(item)) {
            match other.0.get(path).filter(|there| is_same_kind(item, there.file) && used.insert(there.id)) {
                Some(there) => item.id = there.id,
                None => strangers.push(item),
            }
        }
        let mut departed: BTreeMap<Content, Option<EntryId>> = BTreeMap::new();
        for (_, id, file) in other.files().filter(|(_, id, file)| !used.contains(id) && file.content.size > 0) {
            departed.entry(file.content).and_modify(|sole| *sole = None).or_insert(Some(id));
        }
        for item in strangers {
            match item.file.and_then(|file| departed.remove(&file.content)?) {
                Some(id) => item.id = id,
                None if known.contains_key(&item.id) || taken(item.id) => item.id = EntryId(ids.draw()),
                None => {}
            }
        }
        result
    }
}
