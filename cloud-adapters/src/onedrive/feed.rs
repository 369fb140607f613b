//! The delta feed. A business drive has one only for its top, so all of it is read, and sorted by ancestry.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use protocol::{DEPTH_MAX, Digest, Fault, Name};
use reqwest::Method;

use super::failure::{drive_fault, has_code};
use super::graph::{Graph, Pages};
use super::item::DriveItem;
use super::root::ROLLBACK_KEY;
use super::{CALLS_AT_ONCE, OneDrive, name_rules};
use crate::cloud::kit::{Delta, Feed, Mirror, Node, Reply, Request};

/// For more files of one folder than this, listing the folder is cheaper than asking for each.
const LOOKUPS_MAX: usize = 2;

/// The last word on each item.
struct Report(BTreeMap<String, DriveItem>);

/// The present state of each item, or `None` if it is gone.
type States = BTreeMap<String, Option<Node>>;

fn no_cursor() -> Fault {
    Fault::other("OneDrive's change feed ended without a link to go on from")
}

impl Report {
    fn new(items: Vec<DriveItem>) -> Self {
        Self(items.into_iter().map(|item| (item.id.clone(), item)).collect())
    }

    /// Whether plain folders lead from an item up to the root. `known` gives the parent of a folder not reported.
    fn is_below<'a>(&'a self, item: &'a DriveItem, root: &str, known: impl Fn(&str) -> Option<&'a str>) -> bool {
        let above = |id: &&str| match self.0.get(*id) {
            Some(folder) => (folder.is_folder() && !folder.is_deleted()).then(|| folder.parent()),
            None => known(id),
        };
        let mut ancestors = std::iter::successors(Some(item.parent()), above).take(4 * DEPTH_MAX);
        !item.is_deleted() && ancestors.any(|id| id == root)
    }
}

/// Asks for what the feed left out of these entries: on a business drive, the tag of the content.
async fn complete(graph: &Graph<'_>, items: Vec<&DriveItem>, states: &mut States) -> Result<(), Fault> {
    let mut by_folder: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for item in items {
        match item.is_complete() {
            true => drop(states.insert(item.id.clone(), Some(item.node()?))),
            false => drop(by_folder.entry(item.parent()).or_default().insert(&item.id)),
        }
    }
    let asking: Vec<_> = by_folder.into_iter().map(|(folder, ids)| look_up_in(graph, folder, ids)).collect();
    let answers: Vec<States> = futures::stream::iter(asking).buffered(CALLS_AT_ONCE).try_collect().await?;
    states.extend(answers.into_iter().flatten());
    Ok(())
}

async fn look_up_in(graph: &Graph<'_>, folder: &str, mut ids: BTreeSet<&str>) -> Result<States, Fault> {
    let mut states = States::new();
    if ids.len() > LOOKUPS_MAX {
        for child in graph.children(folder).await? {
            if child.is_complete() && ids.remove(child.id.as_str()) {
                states.insert(child.id.clone(), Some(child.node()?));
            }
        }
    }
    for id in ids {
        states.insert(id.into(), graph.get(id).await?.as_ref().map(DriveItem::node).transpose()?);
    }
    Ok(states)
}

/// A folder cannot hold two things of one name, so where it seems to, the feed has lost a delete or a move.
async fn resolve_namesakes(graph: &Graph<'_>, states: &mut States, neighbours: Vec<Node>) -> Result<(), Fault> {
    let rules = name_rules();
    let mut by_name: BTreeMap<_, Vec<String>> = BTreeMap::new();
    for node in states.values().flatten().chain(&neighbours) {
        if let Ok(name) = Name::new(&node.name) {
            by_name.entry((node.parent.clone(), rules.fold(&name))).or_default().push(node.id.clone());
        }
    }
    for id in by_name.into_values().filter(|ids| ids.len() > 1).flatten() {
        let state = graph.get(&id).await?.as_ref().map(DriveItem::node).transpose()?;
        states.insert(id, state);
    }
    Ok(())
}

/// The mirror's other items in each folder that gains a name.
fn neighbours(mirror: &Mirror, states: &States) -> Vec<Node> {
    let is_new_there =
        |new: &&Node| mirror.get(&new.id).is_none_or(|old| old.parent != new.parent || old.name != new.name);
    let folders: BTreeSet<&str> = states.values().flatten().filter(is_new_there).map(|node| &*node.parent).collect();
    let children = folders.into_iter().flat_map(|folder| mirror.children(folder));
    children.filter(|node| !states.contains_key(&node.id)).cloned().collect()
}

impl OneDrive {
    async fn read_whole_drive(&self, graph: &Graph<'_>) -> Result<(Report, String), Fault> {
        let _no_gaps = self.gaps.write().await;
        match graph.whole_drive().await? {
            Pages::All { items, cursor } => Ok((Report::new(items), cursor.ok_or_else(no_cursor)?)),
            Pages::Refused(reply) if reply.status == 410 => Err(Fault::other("OneDrive broke off its listing")),
            Pages::Refused(reply) => Err(drive_fault(&reply)),
        }
    }

    pub(super) async fn everything_below(&self, root: &str) -> Result<(Vec<Node>, String), Fault> {
        let (graph, mut states) = (self.graph().await?, States::new());
        let (report, cursor) = self.read_whole_drive(&graph).await?;
        let ours = report.0.values().filter(|item| report.is_below(item, root, |_| None)).collect();
        complete(&graph, ours, &mut states).await?;
        resolve_namesakes(&graph, &mut states, Vec::new()).await?;
        Ok((states.into_values().flatten().collect(), cursor))
    }

    pub(super) async fn changes_since(&self, cursor: &str, mirror: &Mutex<Mirror>) -> Result<Feed, Fault> {
        let (graph, no_gaps) = (self.graph().await?, self.gaps.write().await);
        let pages = graph.pages(Request::new(Method::GET, cursor)).await?;
        drop(no_gaps);
        let (report, cursor) = match pages {
            Pages::All { items, cursor } => (Report::new(items), cursor.ok_or_else(no_cursor)?),
            Pages::Refused(reply) => return self.note_rollback(&reply, cursor, mirror).await.map(|()| Feed::Reset),
        };
        let (mut states, mut news) = (States::new(), Vec::new());
        {
            let mirror = mirror.lock();
            let root = &mirror.root().id;
            let known_parent = |id: &str| mirror.get(id).filter(|node| node.is_folder()).map(|node| &*node.parent);
            for item in report.0.values() {
                let (known, is_root) = (mirror.get(&item.id), item.id == *root);
                let known_tag = known.and_then(|node| node.file()?.tag.as_ref());
                if !(is_root && !item.is_deleted() || report.is_below(item, root, known_parent)) {
                    states.extend((known.is_some() || is_root).then(|| (item.id.clone(), None)));
                } else if item.is_complete() || known_tag.is_none() || known_tag != item.e_tag.as_ref() {
                    news.push(item);
                }
            }
        }
        complete(&graph, news, &mut states).await?;
        let neighbours = neighbours(&mirror.lock(), &states);
        resolve_namesakes(&graph, &mut states, neighbours).await?;
        let deltas = states.into_iter().map(|(id, state)| state.map_or(Delta::Gone(id), Delta::Put)).collect();
        Ok(Feed::Changes { deltas, cursor })
    }

    /// Only the refusal of an old cursor tells that the drive has lost data.
    pub(super) async fn check_for_rollback(&self, cursor: &str, mirror: &Mutex<Mirror>) -> Result<(), Fault> {
        let reply = self.workplace.account.send(&Request::new(Method::GET, cursor)).await?;
        self.note_rollback(&reply, cursor, mirror).await
    }

    /// With these codes Graph owns that it may lack what it once held. What is missing or different then is nobody's
    /// delete or edit, so the root takes a new identity, which pauses the replica until it joins afresh.
    async fn note_rollback(&self, reply: &Reply, cursor: &str, mirror: &Mutex<Mirror>) -> Result<(), Fault> {
        let codes = ["resyncChangesUploadDifferences", "resyncUploadDifferences"];
        if reply.is_success() || !codes.iter().any(|code| has_code(reply, code)) {
            return Ok(());
        }
        let (notes, mark) = (&self.workplace.notes, format!(" after {:?}", Digest::of(cursor.as_bytes())));
        if notes.get::<String>(ROLLBACK_KEY)?.as_ref() == Some(&mark) {
            return Ok(());
        }
        let root = mirror.lock().root().id.clone();
        let (nodes, _) = self.everything_below(&root).await?;
        let revision = |node: &Node| node.file().map(|file| file.revision.clone());
        let present: BTreeMap<&str, _> = nodes.iter().map(|node| (&*node.id, revision(node))).collect();
        let folders = nodes.iter().map(|node| &node.id).chain([&root]);
        let has_lost = {
            let mirror = mirror.lock();
            folders.flat_map(|id| mirror.children(id)).any(|known| present.get(&*known.id) != Some(&revision(known)))
        };
        if has_lost { notes.put(ROLLBACK_KEY, &mark).await } else { Ok(()) }
    }
}
