//! A folder as a replica, by means that every system has: paths, and a rename that refuses a name that is taken.
//!
//! No rename here replaces anything. A file that is to lose its name is moved into the staging folder and looked at
//! there, and `settle` deletes it only after comparing all its bytes. Each folder on a path is checked not to be a link,
//! but unlike in `local` that is a step of its own, before the path is used.

mod batch;
mod inspect;
mod journal;
mod list;
mod read;
mod rearrange;
mod root;
mod settle;
mod stage;
mod swap;
mod tree;

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use protocol::{
    Fault, FaultKind, IgnoreRules, IntentId, Item, Listing, Open, RelPath, ReplicaId, Revision, Root, Scope,
};

use crate::disk::read::Patience;
use crate::disk::running::RunningBatches;
use crate::disk::{blocking, feed, watch};
use crate::platform::files;
use crate::{Adapter, Change, Download, HintSink, Network, Watch};

pub struct PortableFolder {
    disk: Arc<Disk>,
    network: Network,
}

struct Disk {
    root: PathBuf,
    replica: ReplicaId,
    opened: Mutex<Option<Arc<root::Opened>>>,
    running: RunningBatches,
    /// Two calls of `settle` at once would each take the other's clearing for evidence.
    settling: Mutex<()>,
    patience: Patience,
}

impl PortableFolder {
    /// Touches nothing until it is opened. Reads count as downloads, and writes as uploads.
    pub fn new(root: PathBuf, replica: ReplicaId, network: Network) -> PortableFolder {
        let disk = Arc::new(Disk {
            root,
            replica,
            opened: Mutex::default(),
            running: RunningBatches::default(),
            settling: Mutex::default(),
            patience: Patience::default(),
        });
        PortableFolder { disk, network }
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Disk) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let disk = self.disk.clone();
        blocking(move || work(&disk)).await
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// For a call on the user's files, where a name that is missing, taken or of another type means a lost race.
fn raced(error: io::Error) -> Fault {
    let is_taken = matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::IsADirectory);
    if is_taken || is_absent(&error) { Fault::lost_race() } else { failed(error) }
}

fn failed(error: io::Error) -> Fault {
    match error.kind() {
        _ if files::is_in_use(&error) => Fault::new(FaultKind::Busy, "another program has it open"),
        ErrorKind::InvalidInput | ErrorKind::CrossesDevices => {
            Fault::new(FaultKind::Refused, format!("the file system refuses it: {error}"))
        }
        _ => error.into(),
    }
}

#[async_trait]
impl Adapter for PortableFolder {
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
        crate::check_is_scratch(&self.disk.root.file_name().unwrap_or_default().to_string_lossy())?;
        self.run(|disk| std::fs::remove_dir_all(&disk.root).map_err(failed)).await
    }

    async fn watch(&self, sink: HintSink) -> Result<Watch, Fault> {
        self.run(move |disk| disk.enter().and_then(|_| watch::start(&disk.root, sink))).await
    }
}
