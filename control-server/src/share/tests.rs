//! States that take a rare order of events to reach from outside.

use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;
use protocol::message::{Order, Report};
use protocol::{Fault, IntentId, ReplicaId, ShareId, SiteId, Timestamp};
use tokio::sync::{Semaphore, mpsc, watch};

use super::replica::Connection;
use super::{Job, Share};
use crate::queue::Lane;
use crate::store::{MemoryStore, Rows, Store, StoreError, Table, Write};
use crate::{Engine, Member, Mode, Placement, Proxies, Settings, SystemClock};

const NOW: Timestamp = Timestamp(0);

async fn share(store: &mut dyn Store) -> Share {
    let member = |(number, name): (u8, &str)| Member {
        id: ReplicaId([number; 16]),
        site: SiteId([number; 16]),
        placement: Placement::At("proxy".into()),
        is_remote: false,
        name: name.into(),
        person: None,
        allow_unsafe: false,
        receives_only: name == "viewer",
    };
    let members = (0..).zip(["a", "b", "viewer"]).map(member).collect();
    Share::load(store, ShareId([1; 16]), members, Settings::new(Mode::Watch), [1; 32]).await.unwrap()
}

#[tokio::test]
async fn a_step_that_fails_after_its_replica_joined_afresh_leaves_no_doubt() {
    let mut share = share(&mut MemoryStore::default()).await;
    share.replicas[0].orders_out[Lane::Small as usize] = 1;
    share.finish(0, Job::Deliver(Lane::Small, vec![IntentId(7)]), Err(Fault::other("no answer")), NOW, NOW);
    assert!(share.replicas[0].doubts.is_empty());
}

#[tokio::test]
async fn an_editor_who_becomes_a_viewer_leaves_no_deadline_behind() {
    let mut share = share(&mut MemoryStore::default()).await;
    let viewer = &mut share.replicas[2];
    (viewer.connection, viewer.lister.listed, viewer.changes.matching_until) = (Connection::Open, true, Some(NOW));
    share.absorb_changes(2, NOW);
    assert_eq!(share.replicas[2].changes.matching_until, None);
}

#[tokio::test]
async fn two_names_of_one_folder_pause_and_resume_together() {
    let mut share = share(&mut MemoryStore::default()).await;
    share.replicas[1].twin_of = Some(0);
    assert_eq!(share.pause(Some("b")).unwrap(), ["a", "b"]);
    assert_eq!(share.resume(Some("a"), None, &[], NOW).unwrap(), ["a: resumed", "b: resumed"]);
}

struct Gated(MemoryStore, Arc<Semaphore>);

#[async_trait]
impl Store for Gated {
    async fn read(&mut self, table: Table) -> Result<Rows, StoreError> {
        self.0.read(table).await
    }

    async fn commit(&mut self, writes: Vec<Write>) -> Result<(), StoreError> {
        let _open = self.1.acquire().await;
        self.0.commit(writes).await
    }
}

struct Nowhere;

impl Proxies for Nowhere {
    fn send(&self, _: Order, _: mpsc::Sender<Report>) {}
}

#[tokio::test]
async fn a_command_that_is_dropped_during_its_commit_breaks_nothing() {
    let gate = Arc::new(Semaphore::new(0));
    let mut store = Box::new(Gated(MemoryStore::default(), gate.clone()));
    let (share, map) = (share(&mut *store).await, watch::channel(Arc::default()).1);
    let engine = Engine::new(share, store, Arc::new(Nowhere), map, Arc::new(SystemClock::default()), Box::new(drop));
    assert!(engine.pause(Some("a")).now_or_never().is_none());
    gate.add_permits(1);
    let stored = engine.read_table::<ReplicaId, super::replica::Record>(Table::Replicas).await.unwrap();
    assert!(stored[0].1.paused);
    assert_eq!(engine.pause(Some("b")).await.unwrap(), ["b"]);
}
