//! Makes an [`Adapter`] of a set of blocking calls on a folder.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use protocol::flow::Flow;
use protocol::{Fault, IgnoreRules, IntentId, Item, Listing, Open, RelPath, ReplicaId, Revision, Root, Scope};

use super::feed::{self, Feed};
use super::read::Patience;
use super::running::RunningBatches;
use super::{blocking, watch};
use crate::{Adapter, Change, Download, HintSink, Network, Watch};

pub type Outcome = Result<Option<Item>, Fault>;

/// One replica's folder. `O` is what opening it found.
pub struct Disk<O> {
    pub(crate) root: PathBuf,
    pub(crate) replica: ReplicaId,
    pub(crate) opened: Mutex<Option<Arc<O>>>,
    pub(crate) running: RunningBatches,
    pub(crate) patience: Patience,
    /// Two calls of `settle` at once would each take the other's clearing for evidence.
    settling: Mutex<()>,
}

/// The blocking counterparts of the calls of [`Adapter`].
#[expect(clippy::type_complexity, reason = "each is a plain signature")]
pub struct Calls<O> {
    pub(crate) open: fn(&Disk<O>, Open) -> Result<Root, Fault>,
    /// Fails unless the root is still the one that was opened.
    pub(crate) check_root: fn(&Disk<O>) -> Result<(), Fault>,
    pub(crate) list: fn(&Disk<O>, &Scope, &IgnoreRules) -> Result<Listing, Fault>,
    pub(crate) stat: fn(&Disk<O>, &RelPath) -> Result<Option<Item>, Fault>,
    pub(crate) read: fn(&Disk<O>, &RelPath, Revision, Option<Range<u64>>, Flow) -> Result<Download, Fault>,
    pub(crate) apply: fn(&Disk<O>, &[Change], &Feed) -> Result<Vec<Outcome>, Fault>,
    pub(crate) settle: fn(&Disk<O>, &BTreeSet<IntentId>, IntentId) -> Result<Vec<IntentId>, Fault>,
}

pub trait HasCalls: Sized + Send + Sync + 'static {
    const CALLS: Calls<Self>;
}

pub struct FolderAdapter<O> {
    disk: Arc<Disk<O>>,
    network: Network,
}

impl<O: HasCalls> FolderAdapter<O> {
    /// Touches nothing until it is opened.
    pub fn new(root: PathBuf, replica: ReplicaId) -> Self {
        let disk = Arc::new(Disk {
            root,
            replica,
            opened: Mutex::default(),
            running: RunningBatches::default(),
            patience: Patience::default(),
            settling: Mutex::default(),
        });
        Self { disk, network: Network::default() }
    }

    /// Reads count as downloads, and writes as uploads.
    pub fn with_network(self, network: Network) -> Self {
        Self { network, ..self }
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Disk<O>) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let disk = self.disk.clone();
        blocking(move || work(&disk)).await
    }
}

#[async_trait]
impl<O: HasCalls> Adapter for FolderAdapter<O> {
    async fn open(&self, mode: Open) -> Result<Root, Fault> {
        self.run(move |disk| (O::CALLS.open)(disk, mode)).await
    }

    async fn list(&self, scope: &Scope, rules: &IgnoreRules) -> Result<Listing, Fault> {
        let (scope, rules) = (scope.clone(), rules.clone());
        self.run(move |disk| (O::CALLS.list)(disk, &scope, &rules)).await
    }

    async fn stat(&self, path: &RelPath) -> Result<Option<Item>, Fault> {
        let path = path.clone();
        self.run(move |disk| (O::CALLS.stat)(disk, &path)).await
    }

    async fn read(&self, path: &RelPath, revision: &Revision, range: Option<Range<u64>>) -> Result<Download, Fault> {
        let (path, revision, flow) = (path.clone(), revision.clone(), self.network.download.clone());
        self.run(move |disk| (O::CALLS.read)(disk, &path, revision, range, flow)).await
    }

    async fn apply(&self, changes: Vec<Change>) -> Vec<Outcome> {
        let count = changes.len();
        let (feed, pump) = feed::connect(self.network.upload.clone());
        let (results, ()) = tokio::join!(self.run(move |disk| (O::CALLS.apply)(disk, &changes, &feed)), pump);
        results.unwrap_or_else(|fault| vec![Err(fault); count])
    }

    async fn settle(&self, in_doubt: &[IntentId], open_from: IntentId) -> Result<Vec<IntentId>, Fault> {
        let in_doubt = in_doubt.iter().copied().collect();
        self.run(move |disk| {
            let _alone = disk.settling.lock();
            (O::CALLS.settle)(disk, &in_doubt, open_from)
        })
        .await
    }

    async fn discard_scratch_root(&self) -> Result<(), Fault> {
        crate::check_is_scratch(&self.disk.root.file_name().unwrap_or_default().to_string_lossy())?;
        self.run(|disk| Ok(std::fs::remove_dir_all(&disk.root)?)).await
    }

    async fn watch(&self, sink: HintSink) -> Result<Watch, Fault> {
        self.run(move |disk| (O::CALLS.check_root)(disk).and_then(|()| watch::start(&disk.root, sink))).await
    }
}
