//! Changing a replica: fetching what is to be written, keeping what it displaces, and applying the steps.

use std::sync::Arc;

use bytes::Bytes;
use cloud_adapters::{Adapter, Body, Change};
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt};
use protocol::link::LARGE_BYTES_MIN;
use protocol::message::{Original, Source, Step, Wanted};
use protocol::{Action, Content, Fault, FaultKind, Item, ReplicaId, RootId};
use tokio_util::sync::CancellationToken;

use crate::store::content::gone;
use crate::store::growing::Growing;
use crate::store::pack::Class;
use crate::store::packs::{Packs, Pin};
use crate::transfer::Arrival;
use crate::work::{Proxy, halted};

/// Larger contents are streamed.
const WHOLE_BYTES_MAX: u64 = 1 << 20;

type Outcome = Result<Option<Item>, Fault>;

/// A fault of the content's source is not the fault of the replica being written to, and must not stop that.
fn of_source(fault: Fault) -> Fault {
    let kind =
        if matches!(fault.kind, FaultKind::Full | FaultKind::NotHeld) { fault.kind } else { FaultKind::LostRace };
    Fault::new(kind, format!("its new content could not be fetched: {fault}"))
}

/// A body that fails makes its write fail whole. That is how a delivery is stopped.
fn streamed(growing: Arc<Growing>, content: Content, halting: CancellationToken) -> Body {
    Body::Streamed(Arc::new(move || {
        let next = |(mut bytes, halting): (cloud_adapters::ByteStream, CancellationToken)| async move {
            let piece = halting.run_until_cancelled(bytes.try_next()).await.ok_or_else(halted)?;
            let piece = piece.map_err(|fault| of_source(Fault::other(fault.message)))?;
            Ok(piece.map(|piece| (piece, (bytes, halting))))
        };
        futures::stream::try_unfold((growing.bytes(content), halting.clone()), next).boxed()
    }))
}

fn written(step: &Step) -> Option<Wanted> {
    let Action::Write { content, .. } = step.action else { return None };
    Some(Wanted { content, sources: step.sources.clone(), basis: step.action.displaces().map(|held| held.content) })
}

/// A step whose content is held, or for a large file has begun to arrive.
struct Ready {
    index: usize,
    arriving: Option<Arc<Growing>>,
}

/// A large file is written while it is still crossing.
async fn await_content(index: usize, size: u64, arrival: Arrival) -> Result<Ready, (usize, Fault)> {
    let is_large = size >= LARGE_BYTES_MIN;
    let begun = if is_large { arrival.growing.block(0).await.map(drop) } else { arrival.growing.ended().await };
    begun.map_err(|fault| (index, of_source(arrival.own_fault(fault))))?;
    Ok(Ready { index, arriving: is_large.then_some(arrival.growing) })
}

impl Proxy {
    /// Steps are applied as their content comes: first those that have it, then each time all that have got it since.
    pub(crate) async fn deliver(
        &self,
        id: ReplicaId,
        steps: Vec<Step>,
        as_guest: Option<RootId>,
    ) -> Result<Vec<Outcome>, Fault> {
        let served = if as_guest.is_none() { Some(self.replicas.served(id)?) } else { None };
        let adapter = self.replicas.visit(id, as_guest).await?;
        let (writes, new): (Vec<usize>, Vec<Wanted>) =
            steps.iter().enumerate().filter_map(|(index, step)| Some((index, written(step)?))).unzip();
        let moves_bytes = !new.is_empty() || steps.iter().any(|step| step.action.displaces().is_some());
        let pin = if moves_bytes { Some(Arc::new(self.store.pin().await?)) } else { None };
        for bytes in steps.iter().filter_map(|step| step.inline.clone()) {
            self.store.run(move |packs| packs.put_whole(Content::of(&bytes), &bytes, Class::Cache)).await?;
        }
        let (arrivals, failures) =
            if moves_bytes { self.prepare(id, &*adapter, &steps, &new).await? } else { Default::default() };

        let mut outcomes: Vec<Outcome> = vec![Err(Fault::other("the adapter gave no result")); steps.len()];
        let mut ready: Vec<Option<Result<Ready, _>>> =
            (0..steps.len()).map(|index| Some(Ok(Ready { index, arriving: None }))).collect();
        let waiting = FuturesUnordered::new();
        for (index, fault) in failures {
            ready[index] = Some(Err((index, fault)));
        }
        for ((index, wanted), arrival) in writes.into_iter().zip(&new).zip(arrivals) {
            if let Some(arrival) = arrival.filter(|_| matches!(ready[index], Some(Ok(_)))) {
                ready[index] = None;
                waiting.push(await_content(index, wanted.content.size, arrival));
            }
        }
        let at_once: Vec<_> = ready.into_iter().flatten().collect();
        let mut groups = futures::stream::iter([at_once]).chain(waiting.ready_chunks(steps.len().max(1)));
        while let Some(group) = groups.next().await {
            let mut ready = Vec::new();
            for step in group {
                match step {
                    Ok(step) => ready.push(step),
                    Err((index, fault)) => outcomes[index] = Err(fault),
                }
            }
            ready.sort_by_key(|step| step.index);
            for (index, outcome) in self.apply(&*adapter, &steps, ready, pin.clone()).await {
                outcomes[index] = outcome.map_err(|fault| self.replicas.excuse(id, fault));
            }
        }
        drop(served);
        Ok(outcomes)
    }

    /// Starts the new contents on their way, and puts what they displace into history. Gives the steps for which that
    /// could not be done.
    async fn prepare(
        &self,
        id: ReplicaId,
        adapter: &dyn Adapter,
        steps: &[Step],
        new: &[Wanted],
    ) -> Result<(Vec<Option<Arrival>>, Vec<(usize, Fault)>), Fault> {
        let displaced = |(index, step): (usize, &Step)| {
            let held = step.action.displaces()?;
            let (path, revision) = (step.action.path().clone(), held.revision.clone());
            let original = Some(Original { replica: id, path, revision, size: held.content.size });
            Some((index, Wanted { content: held.content, sources: vec![Source::new(self.id, original)], basis: None }))
        };
        let (displacing, old): (Vec<usize>, Vec<Wanted>) = steps.iter().enumerate().filter_map(displaced).unzip();
        if old.is_empty() {
            return Ok((self.expect(new, Class::Cache).await?, Vec::new()));
        }
        // An earlier version that has to be read from the replica anyway is worth waiting for, as the basis of a delta.
        let bases: Vec<Content> = new.iter().filter_map(|wanted| wanted.basis).collect();
        let all_held =
            move |packs: &Arc<Packs>| Ok(bases.iter().all(|basis| matches!(packs.layout(*basis), Ok(Some(_)))));
        let early = if self.store.run(all_held).await? { Some(self.expect(new, Class::Cache).await?) } else { None };
        let (mut failures, mut contents) = (Vec::new(), Vec::new());
        for ((index, old), kept) in displacing.into_iter().zip(&old).zip(self.obtain(&old, Class::History).await?) {
            let kept = match kept {
                Err(fault) if fault.kind == FaultKind::LostRace => {
                    self.keep_rewrite(id, adapter, &steps[index].action).await
                }
                kept => kept.map(|()| old.content),
            };
            match kept {
                Ok(content) => contents.push(content),
                Err(fault) => failures.push((index, fault)),
            }
        }
        let arrivals = if let Some(early) = early { early } else { self.expect(new, Class::Cache).await? };
        self.make_lasting(contents).await?;
        Ok((arrivals, failures))
    }

    async fn apply(
        &self,
        adapter: &dyn Adapter,
        steps: &[Step],
        ready: Vec<Ready>,
        pin: Option<Arc<Pin>>,
    ) -> Vec<(usize, Outcome)> {
        let indexes: Vec<usize> = ready.iter().map(|step| step.index).collect();
        let contents =
            ready.into_iter().map(|step| Some((written(&steps[step.index])?.content, step.arriving))).collect();
        let bodies = self.bodies(contents, pin).await.unwrap_or_else(|fault| vec![Err(fault); indexes.len()]);
        let (mut outcomes, mut applying, mut changes) = (Vec::new(), Vec::new(), Vec::new());
        for (index, body) in indexes.into_iter().zip(bodies) {
            match body
                .map_err(of_source)
                .and_then(|body| if self.halting().is_cancelled() { Err(halted()) } else { Ok(body) })
            {
                Ok(body) => {
                    applying.push(index);
                    changes.push(Change { intent: steps[index].intent, action: steps[index].action.clone(), body });
                }
                Err(fault) => outcomes.push((index, Err(fault))),
            }
        }
        if !changes.is_empty() {
            outcomes.extend(applying.into_iter().zip(adapter.apply(changes).await));
        }
        outcomes
    }

    /// Steps that are not writes have no content, and get an empty body.
    async fn bodies(
        &self,
        contents: Vec<Option<(Content, Option<Arc<Growing>>)>>,
        pin: Option<Arc<Pin>>,
    ) -> Result<Vec<Result<Body, Fault>>, Fault> {
        let Some(pin) = pin.filter(|_| contents.iter().any(Option::is_some)) else {
            return Ok(vec![Ok(Body::Whole(Bytes::new())); contents.len()]);
        };
        let (store, halting) = (self.store.clone(), self.halting());
        let load = move |packs: &Arc<Packs>| {
            let body = |content: Option<(Content, Option<Arc<Growing>>)>| match content {
                None => Ok(Body::Whole(Bytes::new())),
                Some((content, Some(growing))) => Ok(streamed(growing, content, halting.clone())),
                Some((content, None)) if content.size <= WHOLE_BYTES_MAX => {
                    Ok(Body::Whole(packs.read_whole(content)?.into()))
                }
                Some((content, None)) => {
                    let held =
                        Growing::held(store.clone(), pin.clone(), content, packs.layout(content)?.ok_or_else(gone)?);
                    Ok(streamed(held, content, halting.clone()))
                }
            };
            Ok(contents.into_iter().map(body).collect())
        };
        self.store.run(load).await
    }

    /// A cloud that rewrote our upload holds other bytes at the revision that we saw. Those are then what is kept.
    async fn keep_rewrite(&self, replica: ReplicaId, adapter: &dyn Adapter, action: &Action) -> Result<Content, Fault> {
        let item = adapter.stat(action.path()).await?;
        let (file, held) = (item.as_ref().and_then(Item::file), action.displaces());
        let rewritten =
            file.zip(held).filter(|(file, held)| file.revision == held.revision && file.size != held.content.size);
        let (file, _) = rewritten.ok_or_else(Fault::lost_race)?;
        let original =
            Original { replica, path: action.path().clone(), revision: file.revision.clone(), size: file.size };
        self.read_in(&original, Some(Class::History)).await.map(|(taken, _)| taken.content)
    }
}
