//! Bodies that are slow or fail, and bytes held to a limit, in a bucket and in a folder.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use cloud_adapters::local::LocalDisk;
use cloud_adapters::portable::PortableFolder;
use cloud_adapters::s3::S3Bucket;
use cloud_adapters::{Adapter, Body, Change, Network};
use futures::stream::{self, StreamExt, TryStreamExt};
use protocol::flow::{Flow, Throttle};
use protocol::{Fault, FaultKind, Open};
use tokio::sync::Semaphore;

use crate::mock::{Bucket, Mock, Support, location};
use crate::s3_stores::TWO_PARTS;
use crate::support::*;

/// A bucket that takes large files in parts, one that takes them in two passes, and a folder through each adapter.
async fn each_replica(network: impl Fn() -> Network, test: impl AsyncFn(&dyn Adapter, Network)) {
    for commit in [Support::Honours, Support::Ignores] {
        let (mock, network) = (Mock::start(Bucket { commit, ..Bucket::default() }), network());
        let bucket = S3Bucket::new(location(), mock.settings().with_network(network.clone())).unwrap();
        bucket.open(Open::Join).await.unwrap();
        test(&bucket, network).await;
    }
    let (folder, limits) = (tempfile::tempdir().unwrap(), network());
    let portable = PortableFolder::new(folder.path().join("portable"), REPLICA).with_network(limits.clone());
    portable.open(Open::Join).await.unwrap();
    test(&portable, limits).await;
    let network = network();
    let disk = LocalDisk::new(folder.path().join("root"), REPLICA).with_network(network.clone());
    disk.open(Open::Join).await.unwrap();
    test(&disk, network).await;
}

/// The body fails after its last byte, each time but for the first `sound_passes`.
fn failing(change: Change, fault: Fault, sound_passes: usize) -> Change {
    let (body, passes) = (change.body.clone(), AtomicUsize::new(0));
    let open = move || {
        let fault = (passes.fetch_add(1, Ordering::SeqCst) >= sound_passes).then(|| Err(fault.clone()));
        body.stream().chain(stream::iter(fault)).boxed()
    };
    Change { body: Body::Streamed(Arc::new(open)), ..change }
}

#[tokio::test]
async fn file_bytes_are_counted_once_and_come_in_slices() {
    const RATE: u64 = 40_000_000;
    let flow = || Flow::new(Throttle::new(Some(RATE)).into());
    let limited = || Network { download: flow(), upload: flow() };
    let test = async |adapter: &dyn Adapter, network: Network| {
        let (before, bytes) = (network.upload.total_bytes(), noise(TWO_PARTS));
        let file = adapter.must(write("a", None, &bytes)).await.unwrap();
        assert_eq!(network.upload.total_bytes() - before, TWO_PARTS as u64);
        assert_eq!(network.upload.take_usage().timed_bytes >> 20, 8);

        let download = adapter.read(&path("a"), &file.file().unwrap().revision, None).await.unwrap();
        let slices: Vec<_> = download.bytes.try_collect().await.unwrap();
        assert!(slices.concat() == bytes);
        assert!(slices.iter().all(|slice| slice.len() <= network.download.transfer(0).slice_bytes()));
        assert_eq!(network.download.take_usage().timed_bytes, TWO_PARTS as u64);
    };
    each_replica(limited, &test).await;
    each_replica(Network::default, &test).await;
}

#[tokio::test]
async fn a_bodys_fault_comes_back_as_it_is_and_stops_no_other_write() {
    each_replica(Network::default, async |adapter, _| {
        for (kind, size) in [(FaultKind::LostRace, 9), (FaultKind::Unreachable, 9), (FaultKind::NotHeld, TWO_PARTS)] {
            let (fault, folder) = (Fault::new(kind, "the source broke"), format!("{kind:?}"));
            let mut changes = vec![failing(write("broken", None, &noise(size)), fault.clone(), 0)];
            changes.extend((0..20).map(|number| write(&format!("{folder}{number}"), None, b"1")));
            let faults: Vec<_> = adapter.apply(changes).await.into_iter().filter_map(Result::err).collect();
            assert_eq!((faults, adapter.stat(&path("broken")).await), (vec![fault], Ok(None)));
        }
    })
    .await;
}

#[tokio::test]
async fn a_body_that_fails_while_it_is_being_sent_does_not_land() {
    let (mock, adapter) = Mock::joined(Bucket { commit: Support::Ignores, ..Bucket::default() }).await;
    let fault = Fault::new(FaultKind::NotHeld, "the source broke");
    assert_eq!(adapter.one(failing(write("a", None, &noise(TWO_PARTS)), fault.clone(), 1)).await, Err(fault));
    assert_eq!(mock.bucket().keys(), ["p/"]);
}

#[tokio::test]
async fn slow_bodies_hold_up_no_other_call() {
    // Together they are as much as one batch may hold in memory.
    const SLOW: u32 = 4;
    each_replica(Network::default, async |adapter, _| {
        let (asked, bytes) = (Arc::new(Semaphore::new(0)), noise(8 << 20));
        let slow = (0..SLOW).map(|number| {
            let asked = asked.clone();
            let never = move || {
                asked.add_permits(1);
                stream::pending().boxed()
            };
            adapter.one(Change { body: Body::Streamed(Arc::new(never)), ..write(&format!("{number}"), None, &bytes) })
        });
        let small = async {
            asked.acquire_many(SLOW).await.unwrap().forget();
            adapter.must(write("small", None, &noise(5000))).await
        };
        tokio::select! {
            outcomes = futures::future::join_all(slow) => panic!("writes ended with no body: {outcomes:?}"),
            item = small => assert_eq!(item.unwrap().file().unwrap().size, 5000),
        }
    })
    .await;
}
