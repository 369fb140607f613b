//! The adapter for a folder in any of the clouds. It answers from the mirror, and leaves the calls to the vendor.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use protocol::{
    Attributes, Fault, FaultKind, IgnoreRules, IntentId, Item, Listing, Obstacle, Open, RelPath, Revision, Root,
    RootId, Scope,
};

use super::account::Account;
use super::mirror::{Mirror, Node, NodeKind, Spot};
use super::notes::Notes;
use super::refresh::{FirstHand, Progress, root_id};
use super::vendor::{Delta, Found, FoundRoot, Job, Vendor, Workplace, Workshop};
use crate::{Adapter, Change, Download, HintSink, Watch, check_is_scratch, clamp, not_opened, only_inspecting};

/// An idle feed is polled this many times less often than a busy one.
const IDLE_POLL_FACTOR: u32 = 15;
const WATCH_RETRY: Duration = Duration::from_secs(5);

/// The root is no node of the mirror, but is there if looking did not fail.
fn item_at(path: &RelPath, found: Option<Found>) -> Option<Item> {
    if path.is_root() { Some(Item::Folder { key: None }) } else { found?.node.item() }
}

pub struct CloudFolder(Arc<Shared>);

pub(super) struct Shared {
    pub account: Arc<Account>,
    pub root_path: String,
    pub vendor: Box<dyn Vendor>,
    pub notes: Notes,
    pub mirror: Mutex<Mirror>,
    pub progress: tokio::sync::Mutex<Progress>,
    pub first_hand: Mutex<FirstHand>,
    pub patching: tokio::sync::Mutex<()>,
    making_holding: tokio::sync::Mutex<()>,
    opened: Mutex<Option<Open>>,
    sink: Mutex<Option<HintSink>>,
    /// The feed has just been read for the listing that comes next.
    just_refreshed: AtomicBool,
}

impl CloudFolder {
    pub(super) fn new(account: Arc<Account>, path: &str, notes: Notes) -> Self {
        let root_path = path.trim_end_matches('/').to_owned();
        let workplace = Workplace { account: account.clone(), root_path: root_path.clone(), notes: notes.clone() };
        Self(Arc::new(Shared {
            vendor: (account.profile.vendor)(workplace),
            mirror: Mutex::new(Mirror::new(Spot { id: String::new(), path: root_path.clone() }, [])),
            account,
            root_path,
            notes,
            progress: Default::default(),
            first_hand: Mutex::default(),
            patching: Default::default(),
            making_holding: Default::default(),
            opened: Mutex::default(),
            sink: Mutex::default(),
            just_refreshed: AtomicBool::new(false),
        }))
    }
}

impl Shared {
    pub(super) fn may_write(&self) -> bool {
        matches!(*self.opened.lock(), Some(Open::Join | Open::Known(_)))
    }

    fn check_opened(&self) -> Result<(), Fault> {
        self.opened.lock().map(drop).ok_or_else(not_opened)
    }

    pub(super) fn announce(&self, paths: Vec<RelPath>) {
        let sink = self.sink.lock().clone();
        sink.filter(|_| !paths.is_empty()).into_iter().for_each(|sink| sink(paths.clone()));
    }

    fn is_holding(&self, mirror: &Mirror, node: &Node) -> bool {
        node.parent == mirror.root().id && node.name == self.vendor.holding_name()
    }

    fn describe(&self, root: &FoundRoot) -> Root {
        let site = self.account.site();
        let folder = root.global_id.as_ref().map(|id| RootId::from_parts(&[site.as_bytes(), id.as_bytes()]));
        Root { id: root_id(root), capabilities: root.capabilities.clone(), folder }
    }

    fn listing(&self, scope: &Scope, rules: &IgnoreRules) -> Listing {
        let (mirror, mut listing) = (self.mirror.lock(), Listing::default());
        let below = |folder: &RelPath, id: &str| -> Vec<(RelPath, Node)> {
            let shown = mirror.children(id).filter(|node| !self.is_holding(&mirror, node));
            shown.map(|node| (folder.join(&mirror.shown_name(node)), node.clone())).collect()
        };
        let top = |path: &RelPath| match mirror.find(path).map(|id| (id, mirror.get(id))) {
            Some((id, None)) => below(path, id),
            Some((_, Some(node)))
                if !rules.ignores(path, node.is_folder())
                    && path.steps().next() != Some(self.vendor.holding_name()) =>
            {
                vec![(path.clone(), node.clone())]
            }
            _ => Vec::new(),
        };
        let mut pending: Vec<(RelPath, Node)> = scope.paths().iter().flat_map(top).collect();
        while let Some((path, node)) = pending.pop() {
            let unlisted = |cause: String, needs_person| {
                let (folder, name) = path.split_last().unzip();
                Obstacle {
                    path: folder.unwrap_or_default(),
                    odd_name: name.map(|name| name.to_string()),
                    cause,
                    needs_person,
                }
            };
            match (&node.kind, path.check_limits()) {
                _ if rules.ignores_last(&path, node.is_folder()) => {}
                (_, Err(error)) => listing.obstacles.push(unlisted(error.to_string(), true)),
                (NodeKind::Foreign { why }, _) if self.vendor.allows_twins() => {
                    listing.obstacles.push(unlisted(why.clone(), false))
                }
                (NodeKind::Foreign { why }, _) => {
                    listing.obstacles.push(Obstacle { path, odd_name: None, cause: why.clone(), needs_person: false });
                }
                _ => {
                    pending.extend(if node.is_folder() { below(&path, &node.id) } else { Vec::new() });
                    listing.items.extend(node.item().map(|item| (path, item)));
                }
            }
        }
        listing
    }

    async fn carry_out(&self, jobs: Vec<(IntentId, Result<Job, Fault>)>) -> Vec<Result<Option<Item>, Fault>> {
        let (mut outcomes, mut usual) = (Vec::new(), Vec::new());
        for (intent, job) in &jobs {
            let outcome = match job {
                Ok(job) => self.copy_instead(*intent, job).await,
                Err(fault) => Some(Err(fault.clone())),
            };
            usual.extend(job.clone().ok().filter(|_| outcome.is_none()).map(|job| (*intent, job)));
            outcomes.push(outcome);
        }
        let mut done = if usual.is_empty() { Vec::new() } else { self.vendor.perform(usual, self).await }.into_iter();
        let mut results = Vec::new();
        for ((_, job), outcome) in jobs.into_iter().zip(outcomes) {
            let outcome =
                outcome.or_else(|| done.next()).unwrap_or_else(|| Err(Fault::other("the cloud gave no result")));
            if let (Ok(job), Ok(node)) = (&job, &outcome) {
                if let Some(old) = job.subject().filter(|old| node.as_ref().is_none_or(|new| new.id != old.id)) {
                    self.note_first_hand(Delta::Gone(old.id.clone()));
                }
                if let Some(node) = node {
                    self.note_own_result(job.subject(), node).await;
                }
                self.track_holders(job, node.as_ref()).await;
            }
            results.push(outcome.map(|node| node.as_ref().and_then(Node::item)));
        }
        results
    }

    /// Reads the feed whenever it may have news, until the replica is dropped.
    async fn follow(this: Weak<Self>) {
        let mut idle_polls = 0;
        while let Some(shared) = this.upgrade() {
            let cursor = shared.progress.lock().await.cursor.clone();
            let waited = match &cursor {
                Some(cursor) => shared.vendor.long_poll(cursor).await,
                None => None,
            };
            if waited.is_none() {
                tokio::time::sleep(shared.vendor.poll_interval_min() * (1 + idle_polls / 4).min(IDLE_POLL_FACTOR))
                    .await;
            }
            let outcome = match waited {
                Some(Ok(false)) => Ok(false),
                Some(Err(fault)) => Err(fault),
                Some(Ok(true)) | None => shared.refresh(&Scope::everything()).await,
            };
            match outcome {
                Ok(changed) => idle_polls = if changed { 0 } else { idle_polls + 1 },
                Err(fault) => {
                    // A listing meets the same fault, and brings it to the status.
                    shared.announce(vec![RelPath::ROOT]);
                    tokio::time::sleep(if let FaultKind::Throttled(wait) = fault.kind { wait } else { WATCH_RETRY })
                        .await;
                }
            }
        }
    }
}

#[async_trait]
impl Workshop for Shared {
    fn mirror(&self) -> &Mutex<Mirror> {
        &self.mirror
    }

    async fn holding(&self) -> Result<Spot, Fault> {
        let _one_maker = self.making_holding.lock().await;
        let (root, name) = (self.mirror.lock().root().clone(), self.vendor.holding_name());
        let is_it = |node: &&Node| node.name == name && node.is_folder();
        if let Some(known) = self.mirror.lock().children(&root.id).find(is_it) {
            return Ok(root.child(known));
        }
        let job = Job::MakeFolder { into: root.clone(), name: name.into() };
        let node = match self.vendor.perform(vec![(IntentId(u64::MAX), job)], self).await.pop() {
            Some(Ok(Some(made))) => made,
            // Another process may have made it, or we did and the reply was lost.
            unmade => {
                let fault = unmade.and_then(Result::err).unwrap_or_else(Fault::lost_race);
                self.vendor.children(&root).await?.iter().find(is_it).cloned().ok_or(fault)?
            }
        };
        let spot = root.child(&node);
        self.note_first_hand(Delta::Put(node));
        Ok(spot)
    }

    fn learn(&self, delta: Delta) {
        self.announce(self.note_first_hand(delta));
    }
}

struct Following(tokio::task::JoinHandle<()>);

impl Drop for Following {
    fn drop(&mut self) {
        self.0.abort();
    }
}

#[async_trait]
impl Adapter for CloudFolder {
    async fn open(&self, mode: Open) -> Result<Root, Fault> {
        let (shared, progress) = (&self.0, &mut *self.0.progress.lock().await);
        let is_first = shared.opened.lock().is_none();
        if is_first {
            shared.load(progress);
        }
        if !matches!(mode, Open::Inspect(_)) {
            shared.claim_tenure(progress).await?;
        }
        *shared.opened.lock() = Some(mode);
        let root = match (mode, progress.root.clone()) {
            // The feed will say if it has gone, so an idle pass makes no call here.
            (Open::Known(id) | Open::Inspect(Some(id)), Some(root)) if is_first && root_id(&root) == id => {
                return Ok(shared.describe(&root));
            }
            (Open::Known(id) | Open::Inspect(Some(id)), _) => shared.check_root(id).await?,
            (Open::Join | Open::Inspect(None), _) => {
                let joins = mode == Open::Join;
                match shared.vendor.find_root(joins, joins).await? {
                    Some(root) => root,
                    None if joins => {
                        return Err(Fault::new(
                            FaultKind::RootMissing,
                            format!("{} could not be made", shared.root_path),
                        ));
                    }
                    None => {
                        return Ok(Root {
                            id: RootId([0; 16]),
                            capabilities: shared.vendor.capabilities(),
                            folder: None,
                        });
                    }
                }
            }
        };
        let opened = shared.describe(&root);
        shared.adopt_root(progress, root);
        Ok(opened)
    }

    async fn list(&self, scope: &Scope, rules: &IgnoreRules) -> Result<Listing, Fault> {
        self.0.check_opened()?;
        if !self.0.just_refreshed.swap(false, Ordering::SeqCst) {
            self.0.refresh(scope).await?;
        }
        Ok(self.0.listing(scope, rules))
    }

    async fn stat(&self, path: &RelPath) -> Result<Option<Item>, Fault> {
        self.0.check_opened()?;
        Ok(item_at(path, self.0.look_at(path).await?))
    }

    async fn stat_before_listing(&self, path: &RelPath, scope: &Scope) -> Result<Option<Item>, Fault> {
        self.0.check_opened()?;
        self.0.just_refreshed.store(false, Ordering::SeqCst);
        self.0.refresh(scope).await?;
        self.0.just_refreshed.store(true, Ordering::SeqCst);
        Ok(item_at(path, self.0.mirror.lock().found(path)))
    }

    async fn read(&self, path: &RelPath, revision: &Revision, range: Option<Range<u64>>) -> Result<Download, Fault> {
        self.0.check_opened()?;
        let is_it = |found: &Found| found.node.file().is_some_and(|file| *file.revision == *revision.0);
        let known = self.0.mirror.lock().found(path).filter(is_it);
        let found = match known {
            Some(found) => found,
            None => self.0.look_at(path).await?.filter(is_it).ok_or_else(Fault::lost_race)?,
        };
        let (size, modified) = found.node.file().map_or((0, None), |file| (file.size, file.modified));
        let bytes = self.0.download(found, clamp(range, size)).await?;
        Ok(Download { attributes: Attributes { modified, executable: None }, bytes })
    }

    async fn apply(&self, changes: Vec<Change>) -> Vec<Result<Option<Item>, Fault>> {
        let shared = &self.0;
        let plan = || -> Vec<Result<Job, Fault>> {
            let mirror = shared.mirror.lock();
            changes.iter().map(|change| mirror.job_for(change, shared.vendor.allows_twins())).collect()
        };
        let allowed = shared.check_opened().and_then(|()| shared.may_write().then_some(()).ok_or_else(only_inspecting));
        let mut jobs = allowed.map_or_else(|fault| vec![Err(fault); changes.len()], |()| plan());
        let doubted = changes.iter().zip(&jobs).filter(|(_, job)| job.is_err()).map(|(change, _)| &change.action);
        let doubted: Vec<RelPath> = doubted.flat_map(|action| action.paths()).cloned().collect();
        if shared.may_write() && !doubted.is_empty() {
            jobs =
                shared.refresh(&doubted.into()).await.map_or_else(|fault| vec![Err(fault); changes.len()], |_| plan());
        }

        let results = shared.carry_out(changes.iter().map(|change| change.intent).zip(jobs).collect()).await;
        let noted = shared.save_first_hand().await;
        results.into_iter().map(|result| result.and_then(|item| noted.clone().map(|()| item))).collect()
    }

    async fn settle(&self, in_doubt: &[IntentId], open_from: IntentId) -> Result<Vec<IntentId>, Fault> {
        let shared = &self.0;
        shared.check_opened()?;
        if !shared.may_write() {
            return Ok(Vec::new());
        }
        let landed = shared.vendor.settle(in_doubt, open_from, &**shared).await?;
        shared.save_first_hand().await?;
        Ok(landed)
    }

    async fn discard_scratch_root(&self) -> Result<(), Fault> {
        let root = self.0.mirror.lock().root().clone();
        check_is_scratch(&root.path)?;
        self.0.vendor.trash(&root).await
    }

    async fn watch(&self, sink: HintSink) -> Result<Watch, Fault> {
        *self.0.sink.lock() = Some(sink);
        Ok(Box::new(Following(tokio::spawn(Shared::follow(Arc::downgrade(&self.0))))))
    }

    async fn watch_without_polling(&self, sink: HintSink) -> Result<Watch, Fault> {
        *self.0.sink.lock() = Some(sink);
        Ok(Box::new(()))
    }
}
