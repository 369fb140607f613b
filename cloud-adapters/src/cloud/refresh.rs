//! Keeping the mirror true: by the change feed, by listing, and across restarts.
//!
//! Nothing leaves the mirror merely because a listing lacks it: pages shift, and listings lag behind writes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use futures::{StreamExt, TryStreamExt};
use protocol::{Fault, FaultKind, RelPath, RootId, Scope, Timestamp};
use serde::{Deserialize, Serialize};

use super::mirror::{Mirror, Node, Spot};
use super::replica::Shared;
use super::vendor::{Delta, Feed, FoundRoot};

const SNAPSHOT_KEY: &str = "mirror";
const PATCH_PREFIX: &str = "mirror-patch-";
const RELIST: Duration = Duration::from_hours(1);
const SAVE_INTERVAL: Duration = Duration::from_mins(1);
const CALLS_AT_ONCE: usize = 4;
/// Far above any real share; it stops a cloud whose folders never end.
pub(crate) const NODES_MAX: usize = 10_000_000;

/// Items by id, each with its new state or `None` if it is gone.
pub(super) type Patch = Vec<(String, Option<Node>)>;

/// How far the mirror has come. Whoever holds it is the only one to refresh.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Progress {
    pub root: Option<FoundRoot>,
    pub cursor: Option<String>,
    listed_at: Option<Timestamp>,
    /// Patches with lower numbers are in the snapshot.
    next_patch: u64,
    /// See [`super::takeover`].
    #[serde(default)]
    pub tenure: Option<String>,
    #[serde(skip)]
    saved_at: Option<Timestamp>,
    #[serde(skip)]
    pub unsaved: bool,
}

impl Progress {
    pub fn has_listed(&self) -> bool {
        self.listed_at.is_some()
    }
}

/// What we have learnt first-hand, from the answers to our own calls.
#[derive(Default)]
pub(super) struct FirstHand {
    /// Since the present refresh began. What that refresh brings about these may be older.
    recent: BTreeSet<String>,
    /// Not yet in the notes.
    unsaved: Patch,
    next_patch: u64,
}

pub(super) fn root_id(root: &FoundRoot) -> RootId {
    RootId::from_parts(&[root.account_id.as_bytes(), root.spot.id.as_bytes()])
}

fn now() -> Timestamp {
    SystemTime::now().into()
}

fn id_of(delta: &Delta) -> &str {
    match delta {
        Delta::Put(node) => &node.id,
        Delta::Gone(id) => id,
    }
}

/// Returns the paths that have changed.
fn apply(mirror: &mut Mirror, deltas: Vec<Delta>) -> Vec<RelPath> {
    let ids: BTreeSet<String> = deltas.iter().map(|delta| id_of(delta).to_owned()).collect();
    // The vendor's tag is left out, since a change of that alone is nothing to the share.
    let look = |mirror: &Mirror, id: &String| {
        mirror.path(id).zip(mirror.get(id)).map(|(path, node)| (path, node.item(), node.parent.clone()))
    };
    let before: Vec<_> = ids.iter().map(|id| look(mirror, id)).collect();
    for delta in deltas {
        match delta {
            Delta::Put(node) => mirror.put(node),
            Delta::Gone(id) => mirror.unlink(&id),
        }
    }
    ids.iter().for_each(|id| mirror.drop_if_adrift(id));
    let changed =
        ids.iter().zip(before).map(|(id, before)| [before, look(mirror, id)]).filter(|[before, after]| before != after);
    let hint = |(path, _, folder): (RelPath, _, String)| {
        // A twin that comes or goes can change the name that another is shown under.
        let has_twins = path.as_str().contains(" (twin ")
            || path.split_last().is_some_and(|(_, name)| {
                mirror.child_named(&folder, &name).is_some_and(|node| !ids.contains(&node.id))
            });
        if has_twins { path.split_last().map(|(above, _)| above).unwrap_or_default() } else { path }
    };
    changed.flatten().flatten().map(hint).collect()
}

impl Shared {
    /// Takes up the mirror where the notes left it. Notes that cannot be read only cost a listing.
    pub(super) fn load(&self, progress: &mut Progress) {
        let Ok(Some((stored, nodes))) = self.notes.get::<(Progress, Vec<Node>)>(SNAPSHOT_KEY) else { return };
        let Some(root) = stored.root.as_ref().filter(|_| self.has_tenure(&stored)) else { return };
        let mut mirror = Mirror::new(root.spot.clone(), nodes);
        let mut next_patch = stored.next_patch;
        let Ok(patches) = self.patches() else { return };
        for (number, key) in patches.into_iter().filter(|(number, _)| *number >= stored.next_patch) {
            let Ok(Some(patch)) = self.notes.get::<Patch>(&key) else { return };
            apply(&mut mirror, patch.into_iter().map(|(id, node)| node.map_or(Delta::Gone(id), Delta::Put)).collect());
            next_patch = number + 1;
        }
        *self.mirror.lock() = mirror;
        self.first_hand.lock().next_patch = next_patch;
        *progress = stored;
    }

    fn patches(&self) -> Result<Vec<(u64, String)>, Fault> {
        let numbered = |key: String| Some((key[PATCH_PREFIX.len()..].parse().ok()?, key));
        Ok(self.notes.keys(PATCH_PREFIX)?.into_iter().filter_map(numbered).collect())
    }

    /// Stores the whole mirror with its cursor, if there is news and it has been a while. The feed repeats the rest.
    pub(super) async fn save(&self, progress: &mut Progress) -> Result<(), Fault> {
        let is_due = progress.saved_at.is_none_or(|at| now().since(at) > SAVE_INTERVAL);
        if !is_due || !(progress.unsaved || self.first_hand.lock().next_patch != progress.next_patch) {
            return Ok(());
        }
        // Noted later, these would be replayed over what the feed has since said of the same items.
        self.save_first_hand().await?;
        let next_patch = self.first_hand.lock().next_patch;
        let nodes: Vec<Node> = self.mirror.lock().nodes().cloned().collect();
        let saved = Progress { next_patch, saved_at: Some(now()), unsaved: false, ..progress.clone() };
        self.notes.put(SNAPSHOT_KEY, &(&saved, nodes)).await?;
        *progress = saved;
        self.patches()?.iter().filter(|(number, _)| *number < next_patch).for_each(|(_, key)| self.notes.remove(key));
        Ok(())
    }

    pub(super) fn note_first_hand(&self, delta: Delta) -> Vec<RelPath> {
        let (mut first_hand, id) = (self.first_hand.lock(), id_of(&delta).to_owned());
        first_hand.recent.insert(id.clone());
        first_hand.unsaved.push((id, if let Delta::Put(node) = &delta { Some(node.clone()) } else { None }));
        apply(&mut self.mirror.lock(), vec![delta])
    }

    /// `before` is what the job acted on. If the mirror has anything else by now, the feed may have brought something
    /// newer than our own answer, and will not bring it again.
    pub(super) async fn note_own_result(&self, before: Option<&Node>, result: &Node) {
        let look = |node: &Node| (node.item(), node.parent.clone(), node.name.clone());
        let meanwhile = self.mirror.lock().get(&result.id).map(look);
        let before = before.filter(|before| before.id == result.id).map(look);
        self.note_first_hand(Delta::Put(result.clone()));
        if meanwhile != before && meanwhile != Some(look(result)) {
            // If this fails, the next read, write or full listing of it finds the difference.
            let _ = self.settle_race(Delta::Gone(result.id.clone())).await;
        }
    }

    /// Our own writes are noted before they are reported. After a crash, a feed that lags could otherwise make one of
    /// them look undone.
    pub(super) async fn save_first_hand(&self) -> Result<(), Fault> {
        let _in_order = self.patching.lock().await;
        let (patch, number) = {
            let mut first_hand = self.first_hand.lock();
            if first_hand.unsaved.is_empty() {
                return Ok(());
            }
            first_hand.next_patch += 1;
            (std::mem::take(&mut first_hand.unsaved), first_hand.next_patch - 1)
        };
        self.notes.put(&format!("{PATCH_PREFIX}{number:020}"), &patch).await?;
        self.note_recent_writes(&patch).await
    }

    pub(super) fn adopt_root(&self, progress: &mut Progress, root: FoundRoot) {
        if progress.root.as_ref().is_none_or(|old| root_id(old) != root_id(&root) || old.spot != root.spot) {
            *self.mirror.lock() = Mirror::new(root.spot.clone(), []);
            self.patches().iter().flatten().for_each(|(_, key)| self.notes.remove(key));
            *progress = Progress { tenure: progress.tenure.take(), ..Progress::default() };
        }
        (progress.root, progress.unsaved) = (Some(root), true);
    }

    /// The root must still be the one that was opened.
    pub(super) async fn check_root(&self, expected: RootId) -> Result<FoundRoot, Fault> {
        let (title, path) = (self.account.profile.title, &self.root_path);
        match self.vendor.find_root(false, self.may_write()).await? {
            Some(root) if root_id(&root) == expected => Ok(root),
            Some(_) => Err(Fault::new(
                FaultKind::RootReplaced,
                format!("{path} on {title} is not the folder that was synced before"),
            )),
            None => Err(Fault::new(FaultKind::RootMissing, format!("there is no folder {path} on {title}"))),
        }
    }

    /// Brings the mirror up to date, at least within the scope, and says whether anything changed.
    pub(super) async fn refresh(&self, scope: &Scope) -> Result<bool, Fault> {
        let progress = &mut *self.progress.lock().await;
        let Some(root) = progress.root.clone() else { return Ok(false) };
        self.first_hand.lock().recent.clear();
        let relist = self.account.settings.relist.unwrap_or(RELIST);
        let is_trusted = progress.listed_at.is_some_and(|at| at <= now() && now().since(at) < relist);
        let feed = match &progress.cursor {
            Some(cursor) if is_trusted => self.vendor.changes(cursor, &self.mirror).await?,
            Some(cursor) => self.vendor.retire_cursor(cursor, &self.mirror).await.map(|()| Feed::Reset)?,
            None => Feed::Reset,
        };
        let (deltas, cursor, listed_at) = match feed {
            Feed::Changes { deltas, cursor } => {
                (self.complete_feed(&root, deltas).await?, Some(cursor), progress.listed_at)
            }
            Feed::Reset if progress.cursor.is_none() && progress.listed_at.is_some() && !scope.is_everything() => {
                (self.list_scope(&root, scope).await?, None, progress.listed_at)
            }
            Feed::Reset => {
                // A root that has only just been looked up needs no second look.
                if progress.listed_at.is_some() {
                    progress.root = Some(self.check_root(root_id(&root)).await?);
                }
                let (nodes, cursor) = self.vendor.enumerate(&root.spot).await?;
                let known: Vec<String> = self.mirror.lock().nodes().map(|node| node.id.clone()).collect();
                (self.with_confirmed_absences(nodes, known).await?, cursor, Some(now()))
            }
        };
        let relisted = listed_at != progress.listed_at;
        let (hints, raced) = {
            let first_hand = self.first_hand.lock();
            let (raced, sound): (Vec<_>, Vec<_>) =
                deltas.into_iter().partition(|delta| first_hand.recent.contains(id_of(delta)));
            progress.unsaved |= !sound.is_empty() || relisted;
            (apply(&mut self.mirror.lock(), sound), raced)
        };
        let changed = !hints.is_empty();
        self.announce(hints);
        for delta in raced {
            self.settle_race(delta).await?;
        }
        if !progress.has_listed() {
            self.confirm_recent_writes().await?;
        }
        (progress.cursor, progress.listed_at) = (cursor, listed_at);
        self.save(progress).await?;
        Ok(changed)
    }

    /// A report that crossed with a write of ours may be older or newer than that. Only the cloud can say.
    pub(super) async fn settle_race(&self, delta: Delta) -> Result<(), Fault> {
        let id = id_of(&delta).to_owned();
        let (known, spot) = {
            let mirror = self.mirror.lock();
            (mirror.get(&id).cloned(), mirror.spot(&id))
        };
        let spot = match (&delta, spot) {
            (Delta::Put(node), _) if Some(node) == known.as_ref() => return Ok(()),
            (_, Some(spot)) => spot,
            (Delta::Put(node), None) => self
                .mirror
                .lock()
                .spot(&node.parent)
                .unwrap_or(Spot { id: String::new(), path: String::new() })
                .child(node),
            (Delta::Gone(_), None) => return Ok(()),
        };
        loop {
            self.first_hand.lock().recent.remove(&id);
            let found = self.vendor.look_up(&spot, &self.mirror).await?;
            let first_hand = self.first_hand.lock();
            if !first_hand.recent.contains(&id) {
                let hints = apply(&mut self.mirror.lock(), vec![found.map_or(Delta::Gone(id), Delta::Put)]);
                drop(first_hand);
                self.announce(hints);
                return Ok(());
            }
        }
    }

    /// Adds what a feed leaves out: whether the root is still in its place, and the contents of a folder that came in.
    async fn complete_feed(&self, root: &FoundRoot, mut deltas: Vec<Delta>) -> Result<Vec<Delta>, Fault> {
        let root_name = root.spot.path.rsplit('/').next().unwrap_or_default();
        let upsets_root = |delta: &Delta| match delta {
            Delta::Put(node) => node.id == root.spot.id && !root_name.is_empty() && node.name != root_name,
            Delta::Gone(id) => *id == root.spot.id,
        };
        let deletes = |delta: &Delta| matches!(delta, Delta::Gone(id) if self.mirror.lock().get(id).is_some());
        // A delete may be part of the root's own, whose report has yet to come.
        if deltas.iter().any(|delta| upsets_root(delta) || deletes(delta)) {
            self.check_root(root_id(root)).await?;
        }
        if !self.vendor.feed_lists_contents() {
            let folders = deltas
                .iter()
                .filter_map(|delta| if let Delta::Put(node) = delta { node.is_folder().then_some(node) } else { None });
            let latest: BTreeMap<&str, &Node> = folders.map(|node| (node.id.as_str(), node)).collect();
            let entering: Vec<Spot> = {
                let mirror = self.mirror.lock();
                let newcomers =
                    latest.values().filter(|node| node.id != root.spot.id && mirror.get(&node.id).is_none());
                newcomers.filter_map(|node| Some(mirror.spot(&node.parent)?.child(node))).collect()
            };
            deltas.extend(self.walk(entering).await?.into_iter().map(Delta::Put));
        }
        Ok(deltas)
    }

    async fn walk(&self, mut folders: Vec<Spot>) -> Result<Vec<Node>, Fault> {
        let (mut nodes, mut met) = (Vec::new(), BTreeSet::new());
        while !folders.is_empty() {
            let list =
                |folder: Spot| async move { self.vendor.children(&folder).await.map(|children| (folder, children)) };
            let lists = futures::stream::iter(std::mem::take(&mut folders)).map(list).buffered(CALLS_AT_ONCE);
            for (folder, children) in lists.try_collect::<Vec<_>>().await? {
                let inner = children.iter().filter(|node| node.is_folder() && met.insert(node.id.clone()));
                folders.extend(inner.map(|node| folder.child(node)));
                nodes.extend(children);
            }
            if nodes.len() > NODES_MAX {
                return Err(Fault::other(format!("it holds more than {NODES_MAX} files and folders")));
            }
        }
        Ok(nodes)
    }

    /// For a cloud with no feed: lists the nearest known folder above each path, and all below the paths.
    async fn list_scope(&self, root: &FoundRoot, scope: &Scope) -> Result<Vec<Delta>, Fault> {
        let mut wanted: BTreeMap<String, (Spot, BTreeSet<String>)> = BTreeMap::new();
        for path in scope.paths() {
            let mirror = self.mirror.lock();
            let steps = std::iter::successors(path.split_last(), |(above, _)| above.split_last());
            let known = |(above, name): (RelPath, protocol::Name)| {
                let id = mirror.find(&above).filter(|id| mirror.get(id).is_none_or(Node::is_folder))?;
                Some((mirror.spot(id)?, name))
            };
            if let Some((folder, name)) = steps.into_iter().find_map(known) {
                wanted.entry(folder.id.clone()).or_insert((folder, BTreeSet::new())).1.insert(name.to_string());
            }
        }
        let (mut nodes, mut listed) = (Vec::new(), BTreeSet::new());
        for (folder, names) in wanted.into_values() {
            let children = self.vendor.children(&folder).await?;
            // A folder that is new to the mirror is walked too, or it would pass for empty.
            let is_new = |node: &Node| self.mirror.lock().get(&node.id).is_none();
            let inner = children.iter().filter(|node| node.is_folder() && (names.contains(&node.name) || is_new(node)));
            let inner: Vec<Spot> = inner.map(|node| folder.child(node)).collect();
            listed.extend(inner.iter().chain([&folder]).map(|spot| spot.id.clone()));
            let below = self.walk(inner).await?;
            listed.extend(below.iter().filter(|node| node.is_folder()).map(|node| node.id.clone()));
            nodes.extend(children.into_iter().chain(below));
        }
        let known: Vec<String> = {
            let mirror = self.mirror.lock();
            listed.iter().flat_map(|folder| mirror.children(folder)).map(|node| node.id.clone()).collect()
        };
        let deltas = self.with_confirmed_absences(nodes, known).await?;
        if deltas.iter().any(|delta| matches!(delta, Delta::Gone(_))) {
            self.check_root(root_id(root)).await?;
        }
        Ok(deltas)
    }

    /// What a listing found, and the cloud's word on each of the `known` that it did not.
    async fn with_confirmed_absences(&self, nodes: Vec<Node>, known: Vec<String>) -> Result<Vec<Delta>, Fault> {
        let listed: BTreeSet<&str> = nodes.iter().map(|node| node.id.as_str()).collect();
        let mut absent: BTreeSet<String> = known.into_iter().filter(|id| !listed.contains(id.as_str())).collect();
        let mut deltas = Vec::new();
        // Topmost first, since a folder that is gone answers for all that it held.
        loop {
            let tops: Vec<Spot> = {
                let mirror = self.mirror.lock();
                let is_top = |id: &&String| mirror.get(id).is_some_and(|node| !absent.contains(&node.parent));
                let gone: BTreeSet<&str> =
                    deltas.iter().filter(|delta| matches!(delta, Delta::Gone(_))).map(id_of).collect();
                let unanswered = |id: &&String| mirror.get(id).is_some_and(|node| !gone.contains(node.parent.as_str()));
                absent.iter().filter(is_top).filter(unanswered).filter_map(|id| mirror.spot(id)).collect()
            };
            if tops.is_empty() {
                break;
            }
            absent.retain(|id| tops.binary_search_by(|top| top.id.cmp(id)).is_err());
            let look = |spot: Spot| async move {
                Ok::<_, Fault>(self.vendor.look_up(&spot, &self.mirror).await?.map_or(Delta::Gone(spot.id), Delta::Put))
            };
            deltas.extend(futures::stream::iter(tops).map(look).buffered(CALLS_AT_ONCE).try_collect::<Vec<_>>().await?);
        }
        let mirror = self.mirror.lock();
        let news = nodes.iter().filter(|node| mirror.get(&node.id) != Some(node)).cloned().map(Delta::Put);
        Ok(news.chain(deltas).collect())
    }
}
