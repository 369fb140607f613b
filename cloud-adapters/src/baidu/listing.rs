//! Scanning the whole tree, and looking for one item.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use protocol::{DEPTH_MAX, Fault};
use tokio::time::Instant;

use super::api::{PAGE_ENTRIES, Page, Pages, get};
use super::entry::{Entry, folded, fs_id_of, split};
use super::{Baidu, HOLDING_NAME, root};
use crate::cloud::kit::{Mirror, Node, Spot};

/// The recursive listing allows this many calls in each window.
const RECURSIVE_CALLS_MAX: usize = 8;
const WINDOW: Duration = Duration::from_secs(61);
/// A tree with no more folders is walked, rather than waiting for the window.
const FEW_FOLDERS: usize = 32;
const FOLDERS_AT_ONCE: usize = 3;

#[derive(Default)]
pub struct Scans {
    recent_calls: VecDeque<Instant>,
    folders_last_time: usize,
}

impl Scans {
    /// Counts a call, or says how long it has to wait.
    fn admit(&mut self, now: Instant) -> Result<(), Duration> {
        self.recent_calls.retain(|at| now < *at + WINDOW);
        match self.recent_calls.front().filter(|_| self.recent_calls.len() >= RECURSIVE_CALLS_MAX) {
            Some(oldest) => return Err(*oldest + WINDOW - now),
            None => self.recent_calls.push_back(now),
        }
        Ok(())
    }
}

fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Baidu {
    pub(super) fn is_in_holding(&self, path: &str) -> bool {
        let mut below_root = path.split('/').skip(self.root_path.split('/').count());
        below_root.next() == Some(HOLDING_NAME) && below_root.next().is_some()
    }

    fn is_vacated(&self, path: &str) -> bool {
        self.vacated.lock().iter().any(|vacated| is_within(path, vacated))
    }

    pub(super) fn is_shown(&self, path: &str) -> bool {
        !self.is_in_holding(path) && !self.is_vacated(path)
    }

    pub(super) async fn scan(&self, root: &Spot) -> Result<Vec<Node>, Fault> {
        let mut entries = match self.list_recursively(root).await? {
            Some(entries) => entries,
            None => self.walk(root).await?,
        };
        entries.retain(|entry| self.is_shown(&entry.path));
        let mut folders = BTreeMap::from([(root.path.as_str(), root.id.clone())]);
        folders
            .extend(entries.iter().filter(|entry| entry.is_folder()).map(|entry| (&*entry.path, self.node_id(entry))));
        self.scans.lock().folders_last_time = folders.len();
        // A child's path may spell its folder otherwise than the folder's own entry does.
        let by_fold: BTreeMap<String, &String> = folders.iter().map(|(path, id)| (folded(path), id)).collect();
        let parent = |path: &str| folders.get(path).or_else(|| by_fold.get(&folded(path)).copied());
        Ok(entries.iter().filter_map(|entry| Some(self.node(entry, parent(split(&entry.path).0)?))).collect())
    }

    /// `None` if the tree has to be walked instead: some apps are refused this call, and all may make only few.
    async fn list_recursively(&self, root: &Spot) -> Result<Option<Vec<Entry>>, Fault> {
        let (mut pages, mut folders) = (Pages::default(), self.scans.lock().folders_last_time);
        loop {
            let admitted = self.scans.lock().admit(Instant::now());
            match admitted {
                Err(_) if folders <= FEW_FOLDERS => return Ok(None),
                Err(wait) => {
                    tokio::time::sleep(wait).await;
                    continue;
                }
                Ok(()) => {}
            }
            let path = if root.path.is_empty() { "/" } else { &root.path };
            let request = get("multimedia", "listall").query("path", path).query("recursion", 1).query("order", "name");
            let request = request.query("start", pages.start).query("limit", PAGE_ENTRIES);
            let Ok(page) = self.api.call::<Page>(request).await? else { return Ok(None) };
            folders += page.list.iter().filter(|entry| entry.is_folder()).count();
            if let Some(entries) = pages.add(page.list, page.has_more != 0)? {
                return Ok(Some(entries));
            }
        }
    }

    async fn walk(&self, root: &Spot) -> Result<Vec<Entry>, Fault> {
        let mut entries = self.api.list(&root.path).await?.ok_or_else(|| root::missing(root))?;
        let mut walked = 0;
        for _ in 0..=DEPTH_MAX {
            let folders = entries[walked..].iter().filter(|entry| entry.is_folder()).map(|entry| entry.path.clone());
            let folders: Vec<String> = folders.filter(|path| !self.is_in_holding(&format!("{path}/"))).collect();
            walked = entries.len();
            let lists = futures::stream::iter(folders).map(|folder| async move { self.api.list(&folder).await });
            let lists: Vec<_> = lists.buffered(FOLDERS_AT_ONCE).try_collect().await?;
            entries.extend(lists.into_iter().flatten().flatten());
        }
        Ok(entries)
    }

    /// An item counts as gone only if it is found neither by its id nor in its folder.
    pub(super) async fn find(&self, item: &Spot, mirror: &Mutex<Mirror>) -> Result<Option<Node>, Fault> {
        let Some(id) = fs_id_of(&item.id) else { return Ok(None) };
        let was_vacated = self.is_vacated(&item.path);
        let entry = match self.api.by_id(id).await? {
            Some(entry) => Some(entry),
            None => self.api.at(&item.path).await?.filter(|entry| entry.fs_id == id),
        };
        if was_vacated || self.is_vacated(&item.path) {
            return Ok(mirror.lock().get(&item.id).cloned());
        }
        let root = mirror.lock().root().path.clone();
        let entry = entry.filter(|entry| is_within(split(&entry.path).0, &root) && !self.is_in_holding(&entry.path));
        let Some(entry) = entry else { return Ok(None) };
        let folder = split(&entry.path).0;
        let known = folder_id(&mirror.lock(), &folder[root.len()..]);
        let parent = match known {
            Some(id) => Some(id),
            None => self.api.at(folder).await?.map(|folder| self.node_id(&folder)),
        };
        Ok(parent.map(|parent| self.node(&entry, &parent)))
    }
}

fn folder_id(mirror: &Mirror, below_root: &str) -> Option<String> {
    below_root.split('/').skip(1).try_fold(mirror.root().id.clone(), |folder, name| {
        mirror.children(&folder).find(|node| node.is_folder() && node.name == name).map(|node| node.id.clone())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_recursive_listing_keeps_to_its_limit() {
        let (mut scans, start) = (Scans::default(), Instant::now());
        let after = |seconds| start + Duration::from_secs(seconds);
        assert!((0..8).all(|seconds| scans.admit(after(seconds)).is_ok()));
        assert_eq!(scans.admit(after(10)), Err(Duration::from_secs(51)));
        assert_eq!((scans.admit(after(61)), scans.admit(after(61))), (Ok(()), Err(Duration::from_secs(1))));
    }
}
