//! The methods that play the user of a replica in memory.

use std::sync::Arc;

use cloud_adapters::Adapter;
use cloud_adapters::memory::MemoryReplica;
use parking_lot::Mutex;
use protocol::{Capabilities, NameRules, Open};

use crate::support::Drive;

pub const DISK_LIKE: Capabilities = Capabilities {
    moves_folders: true,
    hard_links: true,
    retouches: true,
    revision_follows_content: false,
    announces_changes: true,
    names: NameRules::ANYTHING,
    file_bytes_max: None,
    hazard: None,
};

pub fn bucket_like() -> Capabilities {
    Capabilities {
        moves_folders: false,
        hard_links: false,
        retouches: false,
        revision_follows_content: true,
        announces_changes: false,
        ..DISK_LIKE
    }
}

#[tokio::test]
async fn a_save_shows_through_every_name_and_is_announced_for_each() {
    let replica = MemoryReplica::new(DISK_LIKE);
    replica.open(Open::Join).await.unwrap();
    assert!(replica.put("a/b/one", "1") && replica.link("a/b/one", "two") && replica.rename("a", "c"));
    let hints = Arc::new(Mutex::new(Vec::new()));
    let sink = hints.clone();
    let watch = replica.watch(Arc::new(move |paths| sink.lock().extend(paths))).await.unwrap();
    assert!(replica.put("two", "2"));
    assert_eq!(replica.contents().await, ["c/", "c/b/", "c/b/one=2", "two=2"]);
    drop(watch);
    assert!(replica.remove("c"));
    assert_eq!(replica.contents().await, ["two=2"]);
    assert_eq!(hints.lock().iter().map(ToString::to_string).collect::<Vec<_>>(), ["c/b/one", "two"]);
}

#[test]
fn an_impossible_step_changes_nothing() {
    let names = NameRules { ignores_case: true, forbidden: "?".into(), ..NameRules::ANYTHING };
    let replica = MemoryReplica::new(Capabilities { names, ..bucket_like() });
    assert!(replica.put("Docs/a", "1") && replica.put("docs/b", "2") && replica.rename("Docs", "DOCS"));
    let before = replica.snapshot();
    assert_eq!(before.keys().collect::<Vec<_>>(), ["DOCS", "DOCS/a", "DOCS/b"]);
    let steps = [
        replica.put("new/what?", "x"),
        replica.put("docs", "x"),
        replica.put("docs/a/below", "x"),
        replica.make_folder("docs/A"),
        replica.rename("docs/a", "docs/B"),
        replica.rename("docs", "docs/inside"),
        replica.link("docs/a", "c"),
        replica.remove(""),
        replica.remove("../x"),
    ];
    assert_eq!((steps, replica.snapshot()), ([false; 9], before));
}

#[tokio::test]
async fn it_is_in_no_shared_folder_unless_it_is_put_in_one() {
    let (replica, folder) = (MemoryReplica::new(DISK_LIKE), protocol::RootId([9; 16]));
    assert_eq!(replica.open(Open::Join).await.unwrap().folder, None);
    assert_eq!(replica.in_folder(folder).open(Open::Join).await.unwrap().folder, Some(folder));
}
