//! A folder on a disk as a replica.
//!
//! Every path is reached one step at a time from the root's descriptor, so no link is followed. A change never destroys
//! what it finds: it moves that into a work area, looks at it there, and leaves it until `settle` has looked again.

mod access;
mod across;
mod area;
mod batch;
mod folder;
mod inspect;
mod journal;
mod list;
mod marker;
mod platform;
mod probe;
mod read;
mod rearrange;
mod settle;
mod stage;
mod stat;
mod swap;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use access::with_run_bit;
use async_trait::async_trait;
use parking_lot::Mutex;
pub(crate) use platform::has_writer;
use protocol::{
    Fault, FaultKind, IgnoreRules, IntentId, Item, Listing, Open, RelPath, ReplicaId, Revision, Root, Scope,
};
use rustix::io::Errno;

use crate::disk::read::Patience;
use crate::disk::running::RunningBatches;
use crate::disk::{blocking, feed, watch};
use crate::{Adapter, Change, Download, HintSink, Network, Watch};

pub struct LocalDisk {
    disk: Arc<Disk>,
    network: Network,
}

struct Disk {
    root: PathBuf,
    replica: ReplicaId,
    opened: Mutex<Option<Arc<marker::Opened>>>,
    running: RunningBatches,
    /// Two calls of `settle` at once would each take the other's clearing for evidence.
    settling: Mutex<()>,
    patience: Patience,
}

impl LocalDisk {
    /// Touches nothing until it is opened.
    pub fn new(root: PathBuf, replica: ReplicaId) -> LocalDisk {
        let disk = Arc::new(Disk {
            root,
            replica,
            opened: Mutex::default(),
            running: RunningBatches::default(),
            settling: Mutex::default(),
            patience: Patience::default(),
        });
        LocalDisk { disk, network: Network::default() }
    }

    /// Reads count as downloads, and writes as uploads.
    pub fn with_network(self, network: Network) -> Self {
        Self { network, ..self }
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Disk) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let disk = self.disk.clone();
        blocking(move || work(&disk)).await
    }
}

/// For a call on the user's files, where a name that is missing, taken or of another type means a lost race.
fn raced(errno: Errno) -> Fault {
    match errno {
        Errno::NOENT | Errno::EXIST | Errno::NOTDIR | Errno::ISDIR | Errno::LOOP => Fault::lost_race(),
        _ => failed(errno),
    }
}

fn failed(errno: Errno) -> Fault {
    match errno {
        Errno::ILSEQ | Errno::INVAL => Fault::new(FaultKind::Refused, format!("the file system refuses it: {errno}")),
        _ => std::io::Error::from(errno).into(),
    }
}

#[async_trait]
impl Adapter for LocalDisk {
    async fn open(&self, mode: Open) -> Result<Root, Fault> {
        self.run(move |disk| disk.open(mode)).await
    }

    async fn list(&self, scope: &Scope, rules: &IgnoreRules) -> Result<Listing, Fault> {
        let (scope, rules) = (scope.clone(), rules.clone());
        self.run(move |disk| list::list(disk, &scope, &rules)).await
    }

    async fn stat(&self, path: &RelPath) -> Result<Option<Item>, Fault> {
        let path = path.clone();
        self.run(move |disk| list::stat(disk, &path)).await
    }

    async fn read(&self, path: &RelPath, revision: &Revision, range: Option<Range<u64>>) -> Result<Download, Fault> {
        let (path, revision, flow) = (path.clone(), revision.clone(), self.network.download.clone());
        self.run(move |disk| read::start(disk, &path, revision, range, flow)).await
    }

    async fn apply(&self, changes: Vec<Change>) -> Vec<Result<Option<Item>, Fault>> {
        let count = changes.len();
        let (feed, pump) = feed::connect(self.network.upload.clone());
        let (results, ()) = tokio::join!(self.run(move |disk| batch::apply(disk, &changes, &feed)), pump);
        results.unwrap_or_else(|fault| vec![Err(fault); count])
    }

    async fn settle(&self, in_doubt: &[IntentId], open_from: IntentId) -> Result<Vec<IntentId>, Fault> {
        let in_doubt = in_doubt.iter().copied().collect();
        self.run(move |disk| settle::settle(disk, &in_doubt, open_from)).await
    }

    async fn discard_scratch_root(&self) -> Result<(), Fault> {
        crate::check_is_scratch(&self.disk.root.to_string_lossy())?;
        self.run(|disk| Ok(std::fs::remove_dir_all(&disk.root)?)).await
    }

    async fn watch(&self, sink: HintSink) -> Result<Watch, Fault> {
        self.run(move |disk| disk.enter().and_then(|_| watch::start(&disk.root, sink))).await
    }
}
