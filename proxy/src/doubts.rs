//! Finding out whether a change whose end was not seen took place.

use futures::{StreamExt, TryStreamExt};
use protocol::message::{Fate, Original, Step};
use protocol::{Action, Content, Fault, IntentId, Item, RelPath, ReplicaId};

use crate::work::Proxy;

const DOUBTS_AT_ONCE: usize = 16;

impl Proxy {
    pub(crate) async fn settle(
        &self,
        id: ReplicaId,
        in_doubt: Vec<Step>,
        open_from: IntentId,
    ) -> Result<Vec<Fate>, Fault> {
        let intents: Vec<IntentId> = in_doubt.iter().map(|step| step.intent).collect();
        let landed = &self.replicas.served(id)?.adapter.settle(&intents, open_from).await?;
        let fate = |step: Step| async move {
            match self.fate(id, &step.action, landed.contains(&step.intent)).await {
                Err(fault) if !fault.kind.stops_replica() => Ok(Fate::Unknown),
                other => other,
            }
        };
        futures::stream::iter(in_doubt).map(fate).buffered(DOUBTS_AT_ONCE).try_collect().await
    }

    async fn content_of(&self, replica: ReplicaId, path: &RelPath, item: &Item) -> Result<Option<Content>, Fault> {
        let Some(file) = item.file() else { return Ok(None) };
        let original = Original { replica, path: path.clone(), revision: file.revision.clone(), size: file.size };
        Ok(Some(self.read_in(&original, None).await?.0.content))
    }

    async fn fate(&self, id: ReplicaId, action: &Action, known_landed: bool) -> Result<Fate, Fault> {
        let adapter = &self.replicas.served(id)?.adapter;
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
