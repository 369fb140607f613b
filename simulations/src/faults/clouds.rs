//! Replicas as one proxy reaches them: slowly, with refusals, lost replies, and feeds that lie.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use cloud_adapters::memory::MemoryReplica;
use cloud_adapters::{Adapter, Body, Change, Download, HintSink, Watch};
use futures::TryStreamExt;
use protocol::{
    Action, Expect, Fault, FaultKind, IgnoreRules, IntentId, Item, Listing, Open, RelPath, ReplicaId, Revision, Root,
    Scope,
};
use proxy::Replicas;

use super::disks::Spell;
use super::story::letter;
use super::weather::{Mishap, Plant, Weather};
use crate::Kind;

pub(super) struct Cloud {
    pub replica: MemoryReplica,
    is_remote: bool,
    pub full: Spell,
    pub outage: Spell,
    /// Two listings that both leave a file out cannot be told from a delete.
    has_omitted: AtomicBool,
    listings: AtomicI64,
}

impl Cloud {
    pub fn new(kind: Kind) -> Arc<Self> {
        let (full, outage, has_omitted, listings) = Default::default();
        Arc::new(Self { replica: kind.replica(), is_remote: kind != Kind::Disk, full, outage, has_omitted, listings })
    }
}

/// Whether a process is still running. Its tasks cannot be killed, so they are frozen at the next seam instead.
#[derive(Clone, Default)]
pub(super) struct Life(Arc<AtomicBool>);

impl Life {
    pub fn end(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn has_ended(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub async fn go_on(&self) {
        if self.has_ended() {
            std::future::pending::<()>().await;
        }
    }
}

/// The clouds, from one process.
pub(super) struct Reach {
    pub clouds: Vec<Arc<Cloud>>,
    pub proxy: usize,
    pub life: Life,
    pub weather: Arc<Weather>,
}

#[async_trait]
impl Replicas for Reach {
    async fn reach(&self, replica: ReplicaId, _: bool) -> Result<Arc<dyn Adapter>, Fault> {
        let index = usize::from(replica.0[0]);
        // Each cloud is near some proxies and far from the others.
        let distance = Duration::from_millis(if (index + self.proxy).is_multiple_of(3) { 80 } else { 0 });
        let (cloud, life, weather) = (self.clouds[index].clone(), self.life.clone(), self.weather.clone());
        Ok(Arc::new(Connection { cloud, index, distance, life, weather }))
    }
}

#[derive(Clone)]
struct Connection {
    cloud: Arc<Cloud>,
    index: usize,
    distance: Duration,
    life: Life,
    weather: Arc<Weather>,
}

fn no_reply() -> Fault {
    Fault::other("no reply came")
}

impl Connection {
    /// The request's way to the cloud.
    async fn arrive(&self) -> Result<(), Fault> {
        tokio::time::sleep(self.distance).await;
        self.weather.delay().await;
        self.life.go_on().await;
        if self.cloud.outage.holds() {
            return Err(Fault::new(FaultKind::Unreachable, "it does not answer"));
        }
        if self.weather.strikes(Mishap::Throttling, 25) {
            let wait = Duration::from_millis(self.weather.draw(|rng| rng.u64(..20_000)));
            return Err(Fault::new(FaultKind::Throttled(wait), "it asks for a pause"));
        }
        if self.weather.strikes(Mishap::FailedCalls, 25) { Err(no_reply()) } else { Ok(()) }
    }

    async fn call<T>(&self, call: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        self.arrive().await?;
        let answer = call.await;
        self.weather.delay().await;
        answer
    }

    async fn make(&self, mut change: Change) -> Result<Option<Item>, Fault> {
        let replica = &self.cloud.replica;
        let now =
            replica.stat(change.action.path()).await?.as_ref().and_then(Item::file).map(|file| file.revision.clone());
        match (self.weather.plant, &mut change.action, now) {
            (Some(Plant::WriteWithoutCondition), Action::Write { expect: Expect::File(held), .. }, Some(now))
            | (Some(Plant::DeleteWithoutCondition), Action::RemoveFile { held, .. }, Some(now)) => held.revision = now,
            (Some(Plant::DeleteNotMade), Action::RemoveFile { .. }, _) => return Ok(None),
            (Some(Plant::NeedlessRescue), Action::Write { path, .. }, Some(now)) if !path.as_str().contains('(') => {
                replica.put(&format!("{path} (conflict from {})", now.0), "");
            }
            (_, Action::Write { .. }, _) if self.cloud.full.holds() => {
                return Err(Fault::new(FaultKind::Full, "it is full"));
            }
            _ => {}
        }
        let (action, outcome) = (change.action.clone(), replica.apply(vec![change]).await.remove(0));
        self.weather.note((self.index, action.path(), outcome.is_ok()), || {
            let kind = format!("{action:?}").split(' ').next().unwrap_or_default().to_owned();
            let (from, lost) = (action.origin().map(|from| format!("{from} -> ")), outcome.is_err());
            let (to, path) = (letter(self.index), action.path());
            format!("    on {to}: {kind} {}{path}{}", from.unwrap_or_default(), if lost { ", refused" } else { "" })
        });
        outcome
    }

    async fn change(&self, mut change: Change) -> Result<Option<Item>, Fault> {
        change.body = Body::Whole(Bytes::from(change.body.stream().try_collect::<Vec<_>>().await?.concat()));
        self.arrive().await?;
        if self.cloud.is_remote && self.weather.strikes(Mishap::LateWrites, 25) {
            let late = self.clone();
            tokio::spawn(async move {
                tokio::time::sleep(Duration::from_millis(late.weather.draw(|rng| rng.u64(..1000)))).await;
                late.make(change).await
            });
            return Err(no_reply());
        }
        let outcome = self.make(change).await;
        self.weather.delay().await;
        if self.weather.strikes(Mishap::LostReplies, 8) { Err(no_reply()) } else { outcome }
    }
}

#[async_trait]
impl Adapter for Connection {
    /// Every connection shares the one replica, which an inspection would make read-only for all.
    async fn open(&self, _: Open) -> Result<Root, Fault> {
        if self.weather.plant == Some(Plant::ProbeLeftBehind) {
            self.cloud.replica.put(&format!("probe {}", self.cloud.listings.load(Ordering::Relaxed)), "");
        }
        self.call(self.cloud.replica.open(Open::Join)).await
    }

    async fn list(&self, scope: &Scope, rules: &IgnoreRules) -> Result<Listing, Fault> {
        let number = self.cloud.listings.fetch_add(1, Ordering::Relaxed);
        let mut listing = match (self.call(self.cloud.replica.list(scope, rules)).await, self.weather.plant) {
            (Err(_), Some(Plant::FailedListingTakenForEmpty)) => Listing::default(),
            (_, Some(Plant::ChangesNeverNoticed)) if number > 3 => return Err(no_reply()),
            (listing, _) => listing?,
        };
        let may_omit = !listing.items.is_empty() && !self.cloud.has_omitted.load(Ordering::Relaxed);
        if may_omit && self.weather.strikes(Mishap::ListingsThatOmit, 20) {
            self.cloud.has_omitted.store(true, Ordering::Relaxed);
            let omitted = listing.items[self.weather.draw(|rng| rng.usize(..listing.items.len()))].0.clone();
            self.weather.note((), || format!("    a listing of {} leaves out {omitted}", letter(self.index)));
            listing.items.retain(|(path, _)| !path.is_within(&omitted));
        }
        Ok(listing)
    }

    async fn stat(&self, path: &RelPath) -> Result<Option<Item>, Fault> {
        self.call(self.cloud.replica.stat(path)).await
    }

    async fn stat_before_listing(&self, path: &RelPath, _: &Scope) -> Result<Option<Item>, Fault> {
        self.cloud.replica.stat(path).await
    }

    async fn read(&self, path: &RelPath, revision: &Revision, range: Option<Range<u64>>) -> Result<Download, Fault> {
        self.call(self.cloud.replica.read(path, revision, range)).await
    }

    async fn apply(&self, changes: Vec<Change>) -> Vec<Result<Option<Item>, Fault>> {
        futures::future::join_all(changes.into_iter().map(|change| self.change(change))).await
    }

    async fn settle(&self, in_doubt: &[IntentId], open_from: IntentId) -> Result<Vec<IntentId>, Fault> {
        self.call(self.cloud.replica.settle(in_doubt, open_from)).await
    }

    async fn watch(&self, sink: HintSink) -> Result<Watch, Fault> {
        let weather = self.weather.clone();
        let lying = move |mut paths: Vec<RelPath>| {
            if weather.strikes(Mishap::LyingFeeds, 4) {
                paths.truncate(weather.draw(|rng| rng.usize(..2)));
                paths.extend(RelPath::new(["x", "y/z", "nowhere"][weather.draw(|rng| rng.usize(..3))]));
            }
            sink(paths);
        };
        self.cloud.replica.watch(Arc::new(lying)).await
    }
}
