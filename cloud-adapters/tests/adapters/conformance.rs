//! The one suite, on every kind of replica.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use async_trait::async_trait;
use cloud_adapters::conformance::{self, Check, Subject, Verdict};
use cloud_adapters::local::LocalDisk;
use cloud_adapters::memory::MemoryReplica;
use cloud_adapters::portable::PortableFolder;
use cloud_adapters::s3::{S3Bucket, S3Location, S3Settings};
use cloud_adapters::{Adapter, Change, Download, HintSink, Watch};
use protocol::{
    Action, Capabilities, Expect, Fault, IgnoreRules, IntentId, Item, Listing, NameRules, Open, RelPath, ReplicaId,
    Revision, Root, Scope,
};

use crate::memory::{DISK_LIKE, bucket_like};
use crate::support::Drive;

/// Fails on any broken check, and gives the number that the replica does not promise.
pub async fn passes(subject: &dyn Subject, race_rounds: usize) -> usize {
    let checks = conformance::run(subject, race_rounds).await.unwrap();
    let broken: Vec<&Check> = checks.iter().filter(|check| matches!(check.verdict, Verdict::Broken(_))).collect();
    assert!(broken.is_empty(), "{broken:#?}");
    checks.iter().filter(|check| check.verdict != Verdict::Holds).count()
}

pub struct Folder {
    root: PathBuf,
    count: AtomicU8,
    /// Otherwise it saves in place.
    saves_by_renaming: bool,
}

impl Folder {
    pub fn new(root: PathBuf, saves_by_renaming: bool) -> Folder {
        Folder { root, count: AtomicU8::new(0), saves_by_renaming }
    }
}

#[async_trait]
impl Subject for Folder {
    fn adapter(&self) -> Result<Arc<dyn Adapter>, Fault> {
        let replica = ReplicaId([self.count.fetch_add(1, Ordering::Relaxed); 16]);
        Ok(Arc::new(LocalDisk::new(self.root.clone(), replica)))
    }

    async fn save_carelessly(&self, path: &RelPath, bytes: &[u8]) -> Result<(), Fault> {
        let (target, draft) = (self.root.join(path.as_str()), self.root.join("draft~"));
        std::fs::create_dir_all(target.parent().unwrap())?;
        if !self.saves_by_renaming {
            return Ok(std::fs::write(target, bytes)?);
        }
        std::fs::write(&draft, bytes)?;
        Ok(std::fs::rename(draft, target)?)
    }
}

struct Portable(Folder);

#[async_trait]
impl Subject for Portable {
    fn adapter(&self) -> Result<Arc<dyn Adapter>, Fault> {
        let replica = ReplicaId([self.0.count.fetch_add(1, Ordering::Relaxed); 16]);
        Ok(Arc::new(PortableFolder::new(self.0.root.clone(), replica)))
    }

    async fn save_carelessly(&self, path: &RelPath, bytes: &[u8]) -> Result<(), Fault> {
        self.0.save_carelessly(path, bytes).await
    }
}

pub struct Prefix(pub S3Location, pub S3Settings);

#[async_trait]
impl Subject for Prefix {
    fn adapter(&self) -> Result<Arc<dyn Adapter>, Fault> {
        Ok(Arc::new(S3Bucket::new(self.0.clone(), self.1.clone()).map_err(Fault::other)?))
    }

    async fn save_carelessly(&self, path: &RelPath, bytes: &[u8]) -> Result<(), Fault> {
        let client = S3Bucket::new(self.0.clone(), self.1.clone()).map_err(Fault::other)?;
        let key = format!("{}/{path}", self.0.prefix);
        client.send_plainly("PUT", key.trim_start_matches('/'), "", bytes).await.map(drop).map_err(Fault::other)
    }
}

struct InMemory {
    replica: MemoryReplica,
    ignores_conditions: bool,
}

#[async_trait]
impl Subject for InMemory {
    fn adapter(&self) -> Result<Arc<dyn Adapter>, Fault> {
        let replica = self.replica.clone();
        Ok(if self.ignores_conditions { Arc::new(Overwriter(replica)) } else { Arc::new(replica) })
    }

    async fn save_carelessly(&self, path: &RelPath, bytes: &[u8]) -> Result<(), Fault> {
        self.replica.put(path.as_str(), bytes).then_some(()).ok_or_else(|| Fault::other("it cannot be saved"))
    }
}

#[tokio::test]
async fn a_folder_conforms_beside_programs_that_save_in_place_or_by_renaming() {
    for saves_by_renaming in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        assert_eq!(passes(&Folder::new(folder.path().to_owned(), saves_by_renaming), 20).await, 0);
    }
}

#[tokio::test]
async fn a_portable_folder_conforms_beside_programs_that_save_in_place_or_by_renaming() {
    for saves_by_renaming in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        assert_eq!(passes(&Portable(Folder::new(folder.path().to_owned(), saves_by_renaming)), 40).await, 0);
    }
}

#[tokio::test]
async fn memory_conforms_under_each_set_of_capabilities() {
    let names = NameRules {
        ignores_case: true,
        ignores_unicode_form: true,
        forbidden: "\\:*?\"<>|\n".into(),
        windows_names: true,
        name_bytes_max: 100,
        ..NameRules::ANYTHING
    };
    let strict = Capabilities { names, hard_links: false, file_bytes_max: Some(1000), ..DISK_LIKE };
    for (replica, not_promised) in [
        (MemoryReplica::new(DISK_LIKE), 0),
        (MemoryReplica::new(bucket_like()).without_keys(), 4),
        (MemoryReplica::new(strict), 2),
    ] {
        assert_eq!(passes(&InMemory { replica, ignores_conditions: false }, 4).await, not_promised);
    }
}

/// An adapter that replaces whatever is there.
struct Overwriter(MemoryReplica);

#[async_trait]
impl Adapter for Overwriter {
    async fn open(&self, mode: Open) -> Result<Root, Fault> {
        self.0.open(mode).await
    }

    async fn list(&self, scope: &Scope, rules: &IgnoreRules) -> Result<Listing, Fault> {
        self.0.list(scope, rules).await
    }

    async fn stat(&self, path: &RelPath) -> Result<Option<Item>, Fault> {
        self.0.stat(path).await
    }

    async fn read(&self, path: &RelPath, revision: &Revision, range: Option<Range<u64>>) -> Result<Download, Fault> {
        self.0.read(path, revision, range).await
    }

    async fn apply(&self, mut changes: Vec<Change>) -> Vec<Result<Option<Item>, Fault>> {
        for change in &mut changes {
            if let Action::Write { path, expect: expect @ Expect::File(_), .. } = &mut change.action {
                // Long enough for every other writer to get in first.
                tokio::time::sleep(crate::support::MOMENT).await;
                if self.0.snapshot().contains_key(path.as_str()) {
                    *expect = Expect::File(self.0.held(path.as_str()).await);
                }
            }
        }
        self.0.apply(changes).await
    }

    async fn settle(&self, in_doubt: &[IntentId], open_from: IntentId) -> Result<Vec<IntentId>, Fault> {
        self.0.settle(in_doubt, open_from).await
    }

    async fn watch(&self, sink: HintSink) -> Result<Watch, Fault> {
        self.0.watch(sink).await
    }
}

#[tokio::test]
async fn the_suite_catches_an_adapter_that_overwrites() {
    let subject = InMemory { replica: MemoryReplica::new(DISK_LIKE), ignores_conditions: true };
    let checks = conformance::run(&subject, 4).await.unwrap();
    for name in ["as it was seen", "lose no count", "races a replace"] {
        let check = checks.iter().find(|check| check.name.contains(name)).unwrap();
        assert!(matches!(check.verdict, Verdict::Broken(_)), "{check:?}");
    }
    assert!(subject.replica.snapshot().is_empty());
}
