//! What the checks share: an opened adapter, a folder to work in, and short ways to act and to compare.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use protocol::{
    Action, Attributes, Content, Expect, Fault, FaultKind, FileItem, Held, IgnoreRules, IntentId, Item, Name, Open,
    PathError, RelPath, Revision, Root, Scope,
};

use super::Subject;
use crate::{Adapter, Body, Change};

const BUSY_ATTEMPTS: usize = 50;

/// Why a check ended early.
pub enum Stop {
    NotPromised(String),
    Broken(String),
}

pub type Outcome = Result<Option<Item>, Fault>;

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Stop {
        Stop::Broken(format!("{:?}: {fault}", fault.kind))
    }
}

impl From<PathError> for Stop {
    fn from(error: PathError) -> Stop {
        Stop::Broken(error.to_string())
    }
}

pub fn ensure(holds: bool, otherwise: &str) -> Result<(), Stop> {
    if holds { Ok(()) } else { Err(Stop::Broken(otherwise.to_owned())) }
}

pub fn same<T: PartialEq<U> + Debug, U: Debug>(what: &str, found: T, wanted: U) -> Result<(), Stop> {
    if found == wanted { Ok(()) } else { Err(Stop::Broken(format!("{what}: found {found:?}, not {wanted:?}"))) }
}

pub fn fails<T>(what: &str, outcome: Result<T, Fault>, kind: FaultKind) -> Result<(), Stop> {
    same(what, outcome.map(drop).map_err(|fault| fault.kind), Err(kind))
}

pub fn needs(is_promised: bool, otherwise: &str) -> Result<(), Stop> {
    if is_promised { Ok(()) } else { Err(Stop::NotPromised(otherwise.to_owned())) }
}

pub fn file_of(item: Option<Item>) -> Result<FileItem, Stop> {
    item.as_ref().and_then(Item::file).cloned().ok_or_else(|| Stop::Broken(format!("found {item:?}, not a file")))
}

#[derive(Clone)]
pub struct Bench<'a> {
    pub subject: &'a dyn Subject,
    pub adapter: Arc<dyn Adapter>,
    pub root: Root,
    pub folder: RelPath,
    pub race_rounds: usize,
    intents: Arc<AtomicU64>,
}

impl<'a> Bench<'a> {
    pub async fn start(subject: &'a dyn Subject, race_rounds: usize) -> Result<Bench<'a>, Fault> {
        let adapter = subject.adapter()?;
        let root = adapter.open(Open::Join).await?;
        let name = format!("{}{}", super::SCRATCH_PREFIX, &crate::random_token()?[..8]);
        let folder = RelPath::new(&name).map_err(|error| Fault::other(error.to_string()))?;
        let bench = Bench { subject, adapter, root, folder, race_rounds, intents: Arc::default() };
        bench.act(Action::MakeFolder { path: bench.folder.clone() }).await?;
        Ok(bench)
    }

    pub async fn subfolder(&self, name: &str) -> Result<Bench<'a>, Stop> {
        self.make_folder(name).await?;
        Ok(Bench { folder: self.path(name), ..self.clone() })
    }

    /// The same folder through an adapter of its own.
    pub async fn rival(&self, mode: Open) -> Result<Bench<'a>, Fault> {
        let adapter = self.subject.adapter()?;
        adapter.open(mode).await?;
        Ok(Bench { adapter, ..self.clone() })
    }

    pub fn path(&self, below: &str) -> RelPath {
        self.folder.names().chain(below.split('/').flat_map(Name::new)).collect()
    }

    pub fn change(&self, action: Action, body: Body) -> Change {
        Change { intent: IntentId(self.intents.fetch_add(1, Ordering::Relaxed)), action, body }
    }

    pub fn bodiless(&self, action: Action) -> Change {
        self.change(action, Body::Whole(Bytes::new()))
    }

    pub fn writing(&self, below: &str, held: Option<&Held>, bytes: &[u8]) -> Change {
        let (path, expect) = (self.path(below), held.cloned().map_or(Expect::Absent, Expect::File));
        let action = Action::Write { path, expect, content: Content::of(bytes), attributes: Attributes::default() };
        self.change(action, Body::Whole(Bytes::copy_from_slice(bytes)))
    }

    /// Waits for a busy file, as the engine would. A virus scanner or an indexer may look at any new file.
    pub async fn apply(&self, change: Change) -> Outcome {
        let mut outcome = Err(Fault::other("the adapter gave no result"));
        for _ in 0..BUSY_ATTEMPTS {
            outcome = self.adapter.apply(vec![change.clone()]).await.pop().unwrap_or(outcome);
            if !outcome.as_ref().is_err_and(|fault| fault.kind == FaultKind::Busy) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        outcome
    }

    pub async fn act(&self, action: Action) -> Outcome {
        self.apply(self.bodiless(action)).await
    }

    pub async fn make_folder(&self, below: &str) -> Outcome {
        self.act(Action::MakeFolder { path: self.path(below) }).await
    }

    pub async fn remove_folder(&self, below: &str) -> Outcome {
        self.act(Action::RemoveFolder { path: self.path(below) }).await
    }

    pub async fn remove(&self, below: &str, held: &Held) -> Outcome {
        self.act(Action::RemoveFile { path: self.path(below), held: held.clone() }).await
    }

    pub async fn move_file(&self, from: &str, to: &str, held: &Held) -> Outcome {
        self.act(Action::MoveFile { from: self.path(from), path: self.path(to), held: held.clone() }).await
    }

    pub async fn write(&self, below: &str, held: Option<&Held>, bytes: &[u8]) -> Result<Held, Stop> {
        let file = file_of(self.apply(self.writing(below, held, bytes)).await?)?;
        Ok(Held { revision: file.revision, content: Content::of(bytes) })
    }

    pub async fn stat(&self, below: &str) -> Outcome {
        self.adapter.stat(&self.path(below)).await
    }

    pub async fn read(&self, below: &str, revision: &Revision, range: Option<Range<u64>>) -> Result<Vec<u8>, Fault> {
        let download = self.adapter.read(&self.path(below), revision, range).await?;
        Ok(download.bytes.try_collect::<Vec<_>>().await?.concat())
    }

    /// The file as it is now.
    pub async fn current(&self, below: &str) -> Result<(Held, Vec<u8>), Fault> {
        let Some(Item::File(file)) = self.stat(below).await? else { return Err(Fault::lost_race()) };
        let bytes = self.read(below, &file.revision, None).await?;
        Ok((Held { revision: file.revision, content: Content::of(&bytes) }, bytes))
    }

    pub async fn list(&self, paths: &[&str], rules: &IgnoreRules) -> Result<BTreeMap<String, Item>, Stop> {
        let scope = Scope::from(paths.iter().map(|below| self.path(below)).collect::<Vec<_>>());
        let listing = self.adapter.list(&scope, rules).await?;
        same("obstacles", listing.obstacles, [])?;
        let mut items = BTreeMap::new();
        for (path, item) in listing.items.into_iter().filter(|(path, _)| *path != self.folder) {
            ensure(scope.covers(&path), &format!("{path:?} is listed, but is outside the scope"))?;
            let below = path.as_str()[self.folder.as_str().len() + 1..].to_owned();
            ensure(items.insert(below, item).is_none(), &format!("{path:?} is listed twice"))?;
        }
        Ok(items)
    }

    pub async fn items(&self) -> Result<BTreeMap<String, Item>, Stop> {
        self.list(&[""], &IgnoreRules::default()).await
    }

    /// All that the folder holds, as `folder/` and `file=text`.
    pub async fn contents(&self) -> Result<Vec<String>, Stop> {
        let mut contents = Vec::new();
        for (below, item) in self.items().await? {
            contents.push(match item {
                Item::Folder { .. } => format!("{below}/"),
                Item::File(file) => {
                    format!("{below}={}", String::from_utf8_lossy(&self.read(&below, &file.revision, None).await?))
                }
            });
        }
        Ok(contents)
    }

    pub async fn holds(&self, wanted: &[&str]) -> Result<(), Stop> {
        same("the folder's contents", self.contents_once(|contents| contents == wanted).await?, wanted)
    }

    /// Waits out the replica's lag for the contents to be as awaited. What has been lost does not come back by waiting.
    pub async fn contents_once(&self, awaited: impl Fn(&[String]) -> bool) -> Result<Vec<String>, Stop> {
        let start = tokio::time::Instant::now();
        loop {
            let contents = self.contents().await;
            if contents.as_deref().is_ok_and(&awaited) || start.elapsed() >= self.subject.lag_max() {
                return contents;
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    /// Closes every intent so far.
    pub async fn settle(&self) -> Result<(), Fault> {
        self.adapter.settle(&[], IntentId(self.intents.load(Ordering::Relaxed))).await.map(drop)
    }

    pub async fn clear(&self) -> Result<(), Stop> {
        self.settle().await?;
        let items = self.items().await?;
        for (below, _) in items.iter().filter(|(_, item)| !item.is_folder()) {
            self.remove(below, &self.current(below).await?.0).await?;
        }
        for (below, _) in items.iter().rev().filter(|(_, item)| item.is_folder()) {
            self.remove_folder(below).await?;
        }
        self.remove_folder("").await?;
        self.settle().await?;
        same("the scratch folder", self.stat("").await?, None)
    }
}
