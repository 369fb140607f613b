//! Changing a replica, and finding out afterwards whether a change whose end was not seen took place.

use std::sync::Arc;

use bytes::Bytes;
use cloud_adapters::{Body, Change};
use futures::{StreamExt, TryStreamExt};
use protocol::message::{Fate, Original, Source, Step, Wanted};
use protocol::{Action, Content, Fault, FaultKind, IntentId, Item, RelPath, ReplicaId};

use crate::store::Store;
use crate::store::content::Reader;
use crate::store::pack::Class;
use crate::work::Proxy;

/// Larger contents are streamed, in portions of this size.
const PORTION_BYTES: usize = 1 << 20;
const DOUBTS_AT_ONCE: usize = 16;

fn streamed(store: Arc<Store>, content: Content) -> Body {
    Body::Streamed(Arc::new(move || {
        let next = |(store, reader): (Arc<Store>, Option<Reader>), content| async move {
            let read = move |packs: &Arc<_>| {
                let mut reader = reader.map_or_else(|| Reader::new(Arc::clone(packs), content), Ok)?;
                Ok((reader.read(PORTION_BYTES)?, reader))
            };
            let (bytes, reader) = store.run(read).await?;
            Ok((!bytes.is_empty()).then(|| (Bytes::from(bytes), (store, Some(reader)))))
        };
        futures::stream::try_unfold((store.clone(), None), move |state| next(state, content)).boxed()
    }))
}

/// A fault of the content's source is not the fault of the replica being written to, and must not stop that.
fn of_source(fault: Fault) -> Fault {
    let kind =
        if matches!(fault.kind, FaultKind::Full | FaultKind::NotHeld) { fault.kind } else { FaultKind::LostRace };
    Fault::new(kind, format!("its new content could not be fetched: {fault}"))
}

impl Proxy {
    pub(crate) async fn deliver(
        &self,
        id: ReplicaId,
        steps: Vec<Step>,
    ) -> Result<Vec<Result<Option<Item>, Fault>>, Fault> {
        let adapter = &self.replica(id)?.adapter;
        let written = |step: &Step| match step.action {
            Action::Write { content, .. } => Some(Wanted { content, sources: step.sources.clone() }),
            _ => None,
        };
        let displaced = |step: &Step| {
            let held = step.action.displaces()?;
            let (path, revision) = (step.action.path().clone(), held.revision.clone());
            let original = Some(Original { replica: id, path, revision, size: held.content.size });
            Some(Wanted { content: held.content, sources: vec![Source { proxy: self.id, original }] })
        };
        let select = |of: &dyn Fn(&Step) -> Option<Wanted>| -> (Vec<usize>, Vec<Wanted>) {
            steps.iter().enumerate().filter_map(|(index, step)| Some((index, of(step)?))).unzip()
        };
        let ((writes, new), (displacing, old)) = (select(&written), select(&displaced));

        let mut bodies: Vec<Result<Body, Fault>> = vec![Ok(Body::Whole(Bytes::new())); steps.len()];
        let _pin = if new.is_empty() && old.is_empty() { None } else { Some(self.store.pin().await?) };
        if !new.is_empty() {
            for (index, body) in writes.into_iter().zip(self.bodies(&new).await?) {
                bodies[index] = body.map_err(of_source);
            }
        }
        if !old.is_empty() {
            for (index, kept) in displacing.into_iter().zip(self.obtain(&old, Class::History).await) {
                let kept = match kept {
                    Err(fault) if fault.kind == FaultKind::LostRace => {
                        self.keep_rewrite(id, &steps[index].action).await
                    }
                    kept => kept,
                };
                bodies[index] = kept.and(bodies[index].clone());
            }
            self.store.commit().await?;
        }

        let ready = steps.into_iter().zip(&bodies).filter_map(|(step, body)| {
            Some(Change { intent: step.intent, action: step.action, body: body.clone().ok()? })
        });
        let mut applied = adapter.apply(ready.collect()).await.into_iter();
        let unreported = || Err(Fault::other("the adapter gave no result"));
        Ok(bodies.into_iter().map(|body| body.and_then(|_| applied.next().unwrap_or_else(unreported))).collect())
    }

    /// A cloud that rewrote our upload holds other bytes at the revision that we saw. Those are then what is kept.
    async fn keep_rewrite(&self, replica: ReplicaId, action: &Action) -> Result<(), Fault> {
        let item = self.replica(replica)?.adapter.stat(action.path()).await?;
        let (file, held) = (item.as_ref().and_then(Item::file), action.displaces());
        let rewritten =
            file.zip(held).filter(|(file, held)| file.revision == held.revision && file.size != held.content.size);
        let (file, _) = rewritten.ok_or_else(Fault::lost_race)?;
        let original =
            Original { replica, path: action.path().clone(), revision: file.revision.clone(), size: file.size };
        self.read_in(&original, Some(Class::History)).await.map(drop)
    }

    async fn bodies(&self, wanted: &[Wanted]) -> Result<Vec<Result<Body, Fault>>, Fault> {
        let held = self.obtain(wanted, Class::Cache).await;
        let held: Vec<_> = wanted.iter().zip(held).map(|(wanted, held)| held.map(|()| wanted.content)).collect();
        let store = self.store.clone();
        let load = move |packs: &Arc<crate::store::packs::Packs>| {
            let body = |content: Content| match content.size <= PORTION_BYTES as u64 {
                true => Ok(Body::Whole(packs.read_whole(content)?.into())),
                false => Ok(streamed(store.clone(), content)),
            };
            Ok(held.into_iter().map(|held| body(held?)).collect())
        };
        self.store.run(load).await
    }

    pub(crate) async fn settle(
        &self,
        id: ReplicaId,
        in_doubt: Vec<Step>,
        open_from: IntentId,
    ) -> Result<Vec<Fate>, Fault> {
        let intents: Vec<IntentId> = in_doubt.iter().map(|step| step.intent).collect();
        let landed = &self.replica(id)?.adapter.settle(&intents, open_from).await?;
        let fate = |step: Step| async move {
            match self.fate(id, &step.action, landed.contains(&step.intent)).await {
                // "Not done" is always safe: what is there is then taken for the user's own doing.
                Err(fault) if !fault.kind.stops_replica() => Ok(Fate::NotDone),
                other => other,
            }
        };
        futures::stream::iter(in_doubt).map(fate).buffered(DOUBTS_AT_ONCE).try_collect().await
    }

    async fn content_of(&self, replica: ReplicaId, path: &RelPath, item: &Item) -> Result<Option<Content>, Fault> {
        let Some(file) = item.file() else { return Ok(None) };
        let original = Original { replica, path: path.clone(), revision: file.revision.clone(), size: file.size };
        Ok(Some(self.read_in(&original, None).await?.content))
    }

    async fn fate(&self, id: ReplicaId, action: &Action, known_landed: bool) -> Result<Fate, Fault> {
        let adapter = &self.replica(id)?.adapter;
        let Some(item) = adapter.stat(action.path()).await? else {
            let removes = matches!(action, Action::RemoveFile { .. } | Action::RemoveFolder { .. });
            return Ok(if removes { Fate::Done(None) } else { Fate::NotDone });
        };
        let done = match action {
            Action::RemoveFile { .. } | Action::RemoveFolder { .. } => false,
            Action::MakeFolder { .. } => item.is_folder(),
            Action::MoveFolder { from, key, .. } => {
                item.is_folder() && item.key() == *key && (key.is_some() || adapter.stat(from).await?.is_none())
            }
            Action::MoveFile { from, path, held } => {
                adapter.stat(from).await?.is_none() && self.content_of(id, path, &item).await? == Some(held.content)
            }
            Action::Retouch { path, held, attributes } => {
                let retouched = item.file().is_some_and(|file| attributes.or(file.attributes) == file.attributes);
                retouched && self.content_of(id, path, &item).await? == Some(held.content)
            }
            Action::Write { path, content, .. } | Action::Link { path, held: protocol::Held { content, .. }, .. } => {
                let old = action.displaces();
                if item.file().zip(old).is_some_and(|(file, old)| file.revision == old.revision) {
                    return Ok(Fate::NotDone);
                }
                match self.content_of(id, path, &item).await? {
                    Some(found) if found == *content => true,
                    Some(found) if known_landed && old.is_none_or(|old| old.content != found) => {
                        return Ok(Fate::DoneAndEdited(item));
                    }
                    _ => false,
                }
            }
        };
        Ok(if done { Fate::Done(Some(item)) } else { Fate::NotDone })
    }
}
