//! Short ways to drive an adapter.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use cloud_adapters::local::LocalDisk;
use cloud_adapters::portable::PortableFolder;
use cloud_adapters::{Adapter, Body, Change};
use futures::stream::{self, StreamExt, TryStreamExt};
use protocol::{
    Action, Attributes, Content, Expect, Fault, FaultKind, FileItem, Held, IgnoreRules, IntentId, Item, Listing, Open,
    RelPath, ReplicaId, Root, Scope,
};
use tempfile::TempDir;

pub const REPLICA: ReplicaId = ReplicaId([7; 16]);
pub const ALL_CLOSED: IntentId = IntentId(u64::MAX);

pub fn path(text: &str) -> RelPath {
    RelPath::new(text).unwrap()
}

pub fn change(action: Action) -> Change {
    static INTENTS: AtomicU64 = AtomicU64::new(1);
    Change { intent: IntentId(INTENTS.fetch_add(1, Ordering::Relaxed)), action, body: Body::Whole(Bytes::new()) }
}

pub fn write_with(at: &str, held: Option<&Held>, bytes: &[u8], attributes: Attributes) -> Change {
    let expect = held.cloned().map_or(Expect::Absent, Expect::File);
    let action = Action::Write { path: path(at), expect, content: Content::of(bytes), attributes };
    Change { body: Body::Whole(Bytes::copy_from_slice(bytes)), ..change(action) }
}

pub fn write(at: &str, held: Option<&Held>, bytes: &[u8]) -> Change {
    write_with(at, held, bytes, Attributes::default())
}

pub fn remove(at: &str, held: &Held) -> Change {
    change(Action::RemoveFile { path: path(at), held: held.clone() })
}

pub fn move_file(from: &str, to: &str, held: &Held) -> Change {
    change(Action::MoveFile { from: path(from), path: path(to), held: held.clone() })
}

/// Runs `meanwhile` when the adapter asks for the body, which is after its first check and before its last.
pub fn interrupted(change: Change, meanwhile: impl Fn() + Send + Sync + 'static) -> Change {
    let body = change.body.clone();
    let open = move || {
        meanwhile();
        body.stream()
    };
    Change { body: Body::Streamed(Arc::new(open)), ..change }
}

pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

pub fn kind<T>(outcome: Result<T, Fault>) -> Option<FaultKind> {
    outcome.err().map(|fault| fault.kind)
}

pub trait Drive: Adapter {
    async fn one(&self, change: Change) -> Result<Option<Item>, Fault> {
        self.apply(vec![change]).await.remove(0)
    }

    /// A child that another test is starting briefly holds every descriptor of this process, so a file can seem busy.
    async fn must(&self, change: Change) -> Option<Item> {
        for _ in 0..1000 {
            match self.one(change.clone()).await {
                Err(fault) if fault.kind == FaultKind::Busy => tokio::time::sleep(MOMENT).await,
                outcome => return outcome.unwrap(),
            }
        }
        panic!("{} stays busy", change.action.path());
    }

    async fn file(&self, at: &str) -> FileItem {
        self.stat(&path(at)).await.unwrap().expect("something is there").file().expect("it is a file").clone()
    }

    async fn bytes(&self, at: &str) -> Result<Vec<u8>, Fault> {
        let download = self.read(&path(at), &self.file(at).await.revision, None).await?;
        Ok(download.bytes.try_collect::<Vec<_>>().await?.concat())
    }

    async fn held(&self, at: &str) -> Held {
        Held { revision: self.file(at).await.revision, content: Content::of(&self.bytes(at).await.unwrap()) }
    }

    async fn listing(&self, scope: &[&str]) -> Result<Listing, Fault> {
        self.list(&Scope::from(scope.iter().map(|at| path(at)).collect::<Vec<_>>()), &IgnoreRules::default()).await
    }

    /// Everything, as `folder/` and `file=text`.
    async fn contents(&self) -> Vec<String> {
        let mut items = self.listing(&[""]).await.unwrap().items;
        items.sort_by(|a, b| a.0.cmp(&b.0));
        let describe = async |(at, item): (RelPath, Item)| match item {
            Item::Folder { .. } => format!("{at}/"),
            Item::File(_) => format!("{at}={}", String::from_utf8_lossy(&self.bytes(at.as_str()).await.unwrap())),
        };
        stream::iter(items).then(describe).collect().await
    }
}

impl<T: Adapter + ?Sized> Drive for T {}

pub const MOMENT: std::time::Duration = std::time::Duration::from_millis(10);

/// A local replica that has joined, at `root` in a temporary folder.
pub struct Site<A = LocalDisk> {
    pub outside: TempDir,
    pub disk: A,
    pub root: Root,
    work_folder: &'static str,
}

impl Site {
    pub async fn new() -> Site {
        let outside = tempfile::tempdir().unwrap();
        let disk = LocalDisk::new(outside.path().join("root"), REPLICA);
        Site { root: disk.open(Open::Join).await.unwrap(), outside, disk, work_folder: "work" }
    }
}

impl Site<PortableFolder> {
    pub async fn portable() -> Self {
        let outside = tempfile::tempdir().unwrap();
        let disk = PortableFolder::new(outside.path().join("root"), REPLICA);
        Site { root: disk.open(Open::Join).await.unwrap(), outside, disk, work_folder: "staging" }
    }
}

impl<A: Adapter> Site<A> {
    pub fn at(&self, below: &str) -> PathBuf {
        self.outside.path().join("root").join(below)
    }

    pub fn save(&self, below: &str, bytes: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.at(below).parent().unwrap()).unwrap();
        std::fs::write(self.at(below), bytes).unwrap();
    }

    pub fn work_area(&self) -> PathBuf {
        self.at(&format!(".cloudweave/{REPLICA}/{}", self.work_folder))
    }

    pub fn leftovers(&self) -> Vec<PathBuf> {
        std::fs::read_dir(self.work_area()).into_iter().flatten().map(|entry| entry.unwrap().path()).collect()
    }

    pub fn leftover(&self, ending: &str) -> PathBuf {
        self.leftovers().into_iter().find(|file| file.to_str().unwrap().ends_with(ending)).unwrap()
    }

    /// Settles until nothing is kept any longer. See [`Drive::must`] for why once may not do.
    pub async fn settle_fully(&self) {
        for _ in 0..1000 {
            self.disk.settle(&[], ALL_CLOSED).await.unwrap();
            if self.leftovers().is_empty() {
                return;
            }
            tokio::time::sleep(MOMENT).await;
        }
        panic!("the work area keeps {:?}", self.leftovers());
    }
}

pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{command:?} failed:\n{text}\n{}", String::from_utf8_lossy(&output.stderr));
    text
}

/// The arguments that make this program run only the calling test.
pub fn this_test() -> [String; 4] {
    let program = std::env::current_exe().unwrap().display().to_string();
    [program, "--exact".into(), std::thread::current().name().unwrap().into(), "--nocapture".into()]
}

/// Every path below a folder, with its change time.
pub fn fingerprint(folder: &Path) -> String {
    run(Command::new("find").arg(folder).args(["-printf", "%p %C@\n"]))
}
