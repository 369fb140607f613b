//! Runs the changes of a batch side by side, after one look at the names that they need.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use futures::stream::{self, StreamExt, TryStreamExt};
use protocol::{Action, Expect, Fault, FaultKind, Held, Item, MARKER_FOLDER, Open, RelPath, Revision};
use tokio::sync::{OnceCell, Semaphore};

use super::guard::Guard;
use super::location::KEY_BYTES_MAX;
use super::lookup::Found;
use super::probe::Abilities;
use super::request::source_condition;
use super::upload::{BUDGET_KIB, SINGLE_REQUEST_BYTES_MAX, Upload};
use super::{CONCURRENCY, Store, download, keys, metadata};
use crate::{Body, Change};

type Outcome = Result<Option<Item>, Fault>;

struct Batch<'a> {
    store: &'a Arc<Store>,
    abilities: &'a Abilities,
    found: BTreeMap<RelPath, Found>,
    /// The folders that something leaves. Each is given its marker once, before the first thing goes.
    kept: BTreeMap<RelPath, OnceCell<Result<(), Fault>>>,
    /// Once the whole store has failed, the rest of the batch need not wait to find that out.
    stopped: OnceLock<Fault>,
    /// Each batch has its own, or one that waits for a slow body would hold up the others.
    budget: Semaphore,
}

fn refused(message: impl Into<String>) -> Fault {
    Fault::new(FaultKind::Refused, message)
}

/// The path that an action needs to be free.
fn claimed(action: &Action) -> Option<&RelPath> {
    match action {
        Action::MakeFolder { path } | Action::Write { path, expect: Expect::Absent, .. } => Some(path),
        Action::MoveFile { path, .. } => Some(path),
        _ => None,
    }
}

fn folder_left(action: &Action) -> Option<RelPath> {
    match action {
        Action::RemoveFile { path, .. } | Action::RemoveFolder { path } | Action::MoveFile { from: path, .. } => {
            path.split_last().map(|(folder, _)| folder)
        }
        _ => None,
    }
}

/// A body's fault says nothing of the store, and must not pass for a lost race or an outage there. So it goes through
/// the upload as a refusal, which sets nothing off, and is kept in `own` to be reported.
fn disguising_faults(body: &Body, own: Arc<OnceLock<Fault>>) -> Body {
    let Body::Streamed(open) = body.clone() else { return body.clone() };
    Body::Streamed(Arc::new(move || {
        let own = own.clone();
        open().map_err(move |fault| refused(&own.get_or_init(|| fault).message)).boxed()
    }))
}

pub async fn apply(store: &Arc<Store>, changes: &[Change]) -> Result<Vec<Outcome>, Fault> {
    let opened = store.opened()?;
    if matches!(opened.mode, Open::Inspect(_)) {
        return Err(crate::only_inspecting());
    }
    let actions = changes.iter().map(|change| &change.action);
    let paths = actions.clone().flat_map(|action| action.paths());
    let marked = paths.filter(|path| keys::unmarked(path).is_some());
    let wanted: BTreeSet<RelPath> = marked.chain(actions.clone().filter_map(claimed)).cloned().collect();
    let wanted = Vec::from_iter(wanted);
    let kept = actions.filter_map(folder_left).map(|folder| (folder, OnceCell::new())).collect();
    let ((), found) = tokio::try_join!(store.check_root(), store.find_all(&wanted))?;

    let budget = Semaphore::new(BUDGET_KIB as usize);
    let batch = Batch { store, abilities: &opened.abilities, found, kept, stopped: OnceLock::new(), budget };
    let calls: Vec<_> = changes.iter().enumerate().map(|(index, change)| batch.numbered(index, change)).collect();
    let outcomes: BTreeMap<usize, Outcome> = stream::iter(calls).buffer_unordered(CONCURRENCY).collect().await;
    Ok(outcomes.into_values().collect())
}

impl Batch<'_> {
    async fn numbered(&self, index: usize, change: &Change) -> (usize, Outcome) {
        if let Some(fault) = self.stopped.get() {
            return (index, Err(fault.clone()));
        }
        let body_fault = Arc::new(OnceLock::new());
        let outcome = self.make(&change.action, &disguising_faults(&change.body, body_fault.clone())).await;
        if let (Err(Fault { kind: FaultKind::Refused, .. }), Some(fault)) = (&outcome, body_fault.get()) {
            return (index, Err(fault.clone()));
        }
        if let Err(fault) = &outcome
            && fault.kind.stops_replica()
        {
            self.stopped.get_or_init(|| fault.clone());
        }
        (index, outcome)
    }

    async fn make(&self, action: &Action, body: &Body) -> Outcome {
        self.admit(action)?;
        if let Some((folder, once)) = folder_left(action).and_then(|folder| self.kept.get_key_value(&folder)) {
            let marker = self.store.folder_key(folder);
            once.get_or_init(|| self.store.keep_folder(&marker)).await.clone()?;
        }
        match action {
            Action::MakeFolder { path } => {
                self.store.put_marker(&self.store.folder_key(path)).await?;
                Ok(Some(Item::Folder { key: None }))
            }
            Action::RemoveFolder { path } => {
                self.store.remove_folder(&self.store.folder_key(path), self.abilities.is_seaweedfs).await.map(|()| None)
            }
            Action::Write { path, content, attributes, .. } => {
                let key = self.key(path);
                let expected = action.displaces().map(|held| &held.revision);
                let upload = Upload {
                    guard: self.guard(&key, expected),
                    content: *content,
                    body,
                    budget: &self.budget,
                    metadata: metadata::headers(&key, *attributes),
                };
                let revision = match expected {
                    Some(_) => upload.run().await?,
                    None => self.create(&key, None, || upload.run()).await?,
                };
                Ok(Some(keys::file_item(revision, content.size)))
            }
            Action::RemoveFile { path, held } => self.remove(&self.key(path), &held.revision).await.map(|()| None),
            Action::MoveFile { from, path, held } => self.move_file(&self.key(from), &self.key(path), held).await,
            Action::Link { .. } => Err(refused("a bucket has no hard links")),
            Action::Retouch { .. } => Err(refused("a bucket cannot set attributes apart from the bytes")),
            Action::MoveFolder { .. } => Err(refused("a bucket cannot move a folder in one step")),
        }
    }

    /// Refuses what the store would refuse, or worse, would take and then show differently.
    fn admit(&self, action: &Action) -> Result<(), Fault> {
        let Some((folder, name)) =
            action.path().split_last().filter(|_| !action.origin().is_some_and(RelPath::is_root))
        else {
            return Err(refused("it is the root"));
        };
        if action.path().steps().any(|step| step.eq_ignore_ascii_case(MARKER_FOLDER)) {
            return Err(refused(format!("{MARKER_FOLDER} is never synced")));
        }
        if let Action::Write { content, .. } = action
            && content.size > self.abilities.file_bytes_max()
        {
            return Err(refused(format!("this bucket takes files of up to {} bytes", self.abilities.file_bytes_max())));
        }
        let Some(path) = claimed(action) else { return Ok(()) };
        let is_folder = matches!(action, Action::MakeFolder { .. });
        if self.store.key(path).len() + usize::from(is_folder) > KEY_BYTES_MAX {
            return Err(refused(format!("its key would be longer than {KEY_BYTES_MAX} bytes; shorten the path")));
        }
        let names = &self.abilities.names;
        if names.stand_in(&name) != name || folder.as_str().contains(|c| names.forbidden.contains(c)) {
            return Err(refused("this store cannot hold the name; rename it"));
        }
        if let Some(hidden) = (if is_folder { path } else { &folder }).steps().find(|step| self.abilities.hides(step)) {
            return Err(refused(format!("this store hides any folder named {hidden:?}; rename or ignore it")));
        }
        match self.found.get(path) {
            Some(Found::Nothing) => Ok(()),
            _ => Err(Fault::lost_race()),
        }
    }

    fn key(&self, path: &RelPath) -> String {
        match self.found.get(path) {
            Some(Found::File(object)) => object.key.clone(),
            _ => self.store.key(path),
        }
    }

    fn guard<'a>(&'a self, key: &'a str, expected: Option<&'a Revision>) -> Guard<'a> {
        Guard { store: self.store, abilities: self.abilities, key, expected }
    }

    /// Runs a write to a free key. If only a hollow folder stood in its way, clears that and runs it again.
    ///
    /// `source` is the file that the write copies, whose change also shows as a lost race.
    async fn create<F>(&self, key: &str, source: Option<Guard<'_>>, write: impl Fn() -> F) -> Result<Revision, Fault>
    where
        F: Future<Output = Result<Revision, Fault>>,
    {
        let folder = format!("{key}/");
        for is_cleared in [false, true] {
            let fault = match write().await {
                Err(fault) if fault.kind == FaultKind::LostRace => fault,
                outcome => return outcome,
            };
            if let Some(source) = &source {
                source.check().await?;
            }
            if self.store.head(key).await?.is_some() || !self.store.first_keys(&folder, 1).await?.is_empty() {
                return Err(fault);
            }
            if !is_cleared {
                self.store.clear_hollow_folders(&folder).await?;
            }
        }
        Err(refused("the store still keeps a folder of this name, perhaps for old versions; remove those or rename it"))
    }

    async fn remove(&self, key: &str, revision: &Revision) -> Result<(), Fault> {
        let guard = self.guard(key, Some(revision));
        guard.run(self.abilities.delete, |condition| self.store.delete(key, condition)).await.map(drop)
    }

    async fn move_file(&self, from: &str, to: &str, held: &Held) -> Outcome {
        let source = self.guard(from, Some(&held.revision));
        let revision = self.create(to, Some(source), || self.duplicate(from, to, held)).await?;
        match self.remove(from, &held.revision).await {
            Ok(()) => Ok(Some(keys::file_item(revision, held.content.size))),
            Err(fault) if fault.kind.may_have_landed() => Err(fault),
            // The original was changed or may not go, so the move is undone.
            Err(fault) => match self.remove(to, &revision).await {
                Ok(()) => Err(fault),
                Err(undoing) => Err(Fault::other(format!("it was copied but not moved: {undoing}"))),
            },
        }
    }

    /// Copies to a free key: on the server where that is safe, and otherwise through this process.
    async fn duplicate(&self, from: &str, to: &str, held: &Held) -> Result<Revision, Fault> {
        if self.abilities.copy && held.content.size <= SINGLE_REQUEST_BYTES_MAX {
            let source = [self.store.copy_source(from, None), source_condition(&held.revision)];
            let copy = |condition| self.store.copy(to, source.into_iter().chain(condition).collect());
            return self.guard(to, None).run(true, copy).await?.revision();
        }
        let found = self.store.head(from).await?.filter(|(object, _)| object.revision == held.revision);
        let metadata = metadata::carried_over(&found.ok_or_else(Fault::lost_race)?.1);
        let (store, key, revision) = (self.store.clone(), from.to_owned(), held.revision.clone());
        let body = Body::Streamed(Arc::new(move || {
            let download = download::start(store.clone(), key.clone(), revision.clone(), None);
            stream::once(download).map_ok(|download| download.bytes).try_flatten().boxed()
        }));
        Upload { guard: self.guard(to, None), content: held.content, body: &body, metadata, budget: &self.budget }
            .run()
            .await
    }
}
