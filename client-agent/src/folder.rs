//! The member's folder, with the update queue between its watcher and the server.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use cloud_adapters::{Adapter, Change, Download, HintSink, Watch};
use parking_lot::Mutex;
use protocol::{Fault, IgnoreRules, IntentId, Item, Listing, Open, RelPath, ReplicaId, Revision, Root, Scope};
use proxy::Replicas;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::queue::UpdateQueue;

/// Past this many, every path counts as known.
const KNOWN_PATHS_MAX: usize = 4_000_000;
/// In a larger batch, nothing is gained by looking at each path here first.
const CHECKED_PATHS_MAX: usize = 1000;

/// What the server may have heard of. To err is harmless as long as it is towards yes.
#[derive(Default)]
struct Known {
    hasher: RandomState,
    paths: HashSet<u64>,
    rules: IgnoreRules,
}

impl Known {
    fn key(&self, path: &RelPath) -> u64 {
        self.hasher.hash_one(path.as_str().to_lowercase())
    }

    fn add(&mut self, path: &RelPath) {
        if self.paths.len() < KNOWN_PATHS_MAX {
            self.paths.insert(self.key(path));
        }
    }

    fn has(&self, path: &RelPath) -> bool {
        path.is_root() || self.paths.len() >= KNOWN_PATHS_MAX || self.paths.contains(&self.key(path))
    }
}

#[derive(Clone)]
pub(crate) struct Folder {
    disk: Arc<dyn Adapter>,
    known: Arc<Mutex<Known>>,
    /// Held for reading by each listing, which may yet make known a path that has gone meanwhile.
    listings: Arc<tokio::sync::RwLock<()>>,
}

impl Folder {
    pub fn new(disk: Arc<dyn Adapter>) -> Self {
        Self { disk, known: Arc::default(), listings: Arc::default() }
    }

    /// The paths that are worth telling, and whether a known one has gone.
    async fn sift(&self, paths: Vec<RelPath>) -> (Vec<RelPath>, bool) {
        if paths.len() > CHECKED_PATHS_MAX {
            return (paths, true);
        }
        let (mut kept, mut has_lost_one) = (Vec::new(), false);
        for path in paths {
            let is_gone = !path.is_root() && matches!(self.disk.stat(&path).await, Ok(None));
            let (is_listing, mut known) = (self.listings.try_write().is_err(), self.known.lock());
            has_lost_one |= is_gone && known.has(&path);
            if !is_gone || is_listing || known.has(&path) {
                known.add(&path);
                kept.push(path);
            }
        }
        (kept, has_lost_one)
    }

    async fn drain(self, queue: Arc<(Mutex<UpdateQueue>, Notify)>, sink: HintSink) {
        let (queue, stirred) = &*queue;
        loop {
            let due = queue.lock().take_due(Instant::now());
            let (mut paths, has_lost_one) = self.sift(due).await;
            if has_lost_one {
                let new = queue.lock().take_new(Instant::now());
                paths.extend(self.sift(new).await.0);
            }
            if !paths.is_empty() {
                sink(paths);
            }
            let next = queue.lock().next_due();
            match next {
                Some(due) => drop(tokio::time::timeout_at(due, stirred.notified()).await),
                None => stirred.notified().await,
            }
            // So that a flood of events is taken in batches.
            tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        }
    }
}

#[async_trait]
impl Adapter for Folder {
    async fn open(&self, mode: Open) -> Result<Root, Fault> {
        self.disk.open(mode).await
    }

    async fn list(&self, scope: &Scope, rules: &IgnoreRules) -> Result<Listing, Fault> {
        let _listing = self.listings.read().await;
        self.known.lock().rules = rules.clone();
        let listing = self.disk.list(scope, rules).await?;
        let mut known = self.known.lock();
        let obstacles = listing.obstacles.iter().map(|obstacle| &obstacle.path);
        listing.items.iter().map(|(path, _)| path).chain(obstacles).for_each(|path| known.add(path));
        Ok(listing)
    }

    async fn stat(&self, path: &RelPath) -> Result<Option<Item>, Fault> {
        self.disk.stat(path).await
    }

    async fn read(&self, path: &RelPath, revision: &Revision, range: Option<Range<u64>>) -> Result<Download, Fault> {
        self.disk.read(path, revision, range).await
    }

    async fn apply(&self, changes: Vec<Change>) -> Vec<Result<Option<Item>, Fault>> {
        changes.iter().for_each(|change| self.known.lock().add(change.action.path()));
        self.disk.apply(changes).await
    }

    async fn settle(&self, in_doubt: &[IntentId], open_from: IntentId) -> Result<Vec<IntentId>, Fault> {
        self.disk.settle(in_doubt, open_from).await
    }

    /// The server is not even told the names of what is ignored, or lies outside the chosen folders.
    async fn watch(&self, sink: HintSink) -> Result<Watch, Fault> {
        let (queue, known) = (Arc::<(Mutex<UpdateQueue>, Notify)>::default(), self.known.clone());
        let mut draining = JoinSet::new();
        draining.spawn(self.clone().drain(queue.clone(), sink));
        let watch = self.disk.watch(Arc::new(move |paths| {
            let known = known.lock();
            for path in paths.into_iter().filter(|path| !known.rules.ignores_either(path)) {
                let is_new = !known.has(&path);
                queue.0.lock().note(path, is_new, Instant::now());
                queue.1.notify_one();
            }
        }));
        Ok(Box::new((watch.await?, draining)))
    }
}

/// All that the server can reach through an agent.
pub(crate) struct Own {
    pub id: ReplicaId,
    /// `None` if the agent only notifies.
    pub folder: Option<Folder>,
    pub chosen: Vec<RelPath>,
}

#[async_trait]
impl Replicas for Own {
    async fn reach(&self, replica: ReplicaId, to_serve: bool) -> Result<Arc<dyn Adapter>, Fault> {
        let folder = self.folder.clone().filter(|_| replica == self.id && to_serve);
        Ok(Arc::new(folder.ok_or_else(|| Fault::other("this agent does not serve that replica"))?))
    }

    fn chosen_folders(&self) -> Vec<RelPath> {
        self.chosen.clone()
    }
}
