//! A root that is missing or replaced must never read as a root whose files were deleted.

use std::fs;
use std::process::Command;

use cloud_adapters::Adapter;
use cloud_adapters::local::LocalDisk;
use protocol::{FaultKind, Open, ReplicaId};

use crate::support::*;

async fn every_call_fails(site: &Site<impl Adapter>, wanted: FaultKind) {
    let kinds = [
        kind(site.disk.listing(&[""]).await),
        kind(site.disk.stat(&path("a")).await),
        kind(site.disk.read(&path("a"), &Default::default(), None).await),
        kind(site.disk.one(write("new", None, b"1")).await),
        kind(site.disk.settle(&[], ALL_CLOSED).await),
        kind(site.disk.open(Open::Known(site.root.id)).await),
    ];
    assert_eq!(kinds, [Some(wanted); 6]);
    assert!(!site.at("new").exists());
}

#[tokio::test]
async fn only_the_folder_that_joined_is_the_root() {
    replace_the_root(Site::new().await).await;
}

#[tokio::test]
async fn only_the_portable_folder_that_joined_is_the_root() {
    replace_the_root(Site::portable().await).await;
}

async fn replace_the_root(site: Site<impl Adapter>) {
    site.save("a", "1");
    site.disk.held("a").await;
    let (root, away) = (site.outside.path().join("root"), site.outside.path().join("away"));
    fs::rename(&root, &away).unwrap();
    every_call_fails(&site, FaultKind::RootMissing).await;
    fs::create_dir(&root).unwrap();
    every_call_fails(&site, FaultKind::RootMissing).await;
    site.save("a", "other");
    every_call_fails(&site, FaultKind::RootReplaced).await;
    fs::remove_dir_all(&root).unwrap();
    run(Command::new("cp").arg("-a").args([&away, &root]));
    every_call_fails(&site, FaultKind::RootReplaced).await;
    fs::remove_dir_all(&root).unwrap();
    fs::rename(&away, &root).unwrap();
    assert_eq!(site.disk.contents().await, ["a=1"]);
}

#[tokio::test]
async fn a_root_that_leaves_during_a_write_gets_nothing() {
    let site = Site::new().await;
    let (root, away) = (site.outside.path().join("root"), site.outside.path().join("away"));
    let change = interrupted(write("a", None, b"1"), move || fs::rename(&root, &away).unwrap());
    assert_eq!(kind(site.disk.one(change).await), Some(FaultKind::RootMissing));
    assert!(!site.outside.path().join("away/a").exists());
}

#[tokio::test]
async fn inspecting_and_an_idle_pass_write_nothing() {
    let site = Site::new().await;
    site.disk.must(write("a", None, b"1")).await;
    site.settle_fully().await;
    let before = fingerprint(site.outside.path());
    for (folder, replica, mode, count) in [
        ("root", REPLICA, Open::Known(site.root.id), 1),
        ("root", REPLICA, Open::Inspect(Some(site.root.id)), 1),
        ("root", ReplicaId([8; 16]), Open::Inspect(None), 1),
        ("absent", REPLICA, Open::Inspect(None), 0),
    ] {
        let disk = LocalDisk::new(site.outside.path().join(folder), replica);
        disk.open(mode).await.unwrap();
        disk.settle(&[], ALL_CLOSED).await.unwrap();
        assert_eq!(disk.contents().await.len(), count);
    }
    assert_eq!(fingerprint(site.outside.path()), before);
}

#[tokio::test]
async fn joining_makes_one_folder_and_no_more() {
    let site = Site::new().await;
    site.save("file", "1");
    let join = async |below| kind(LocalDisk::new(site.at(below), REPLICA).open(Open::Join).await);
    assert_eq!(join("no/parent").await, Some(FaultKind::RootMissing));
    assert_eq!(join("file").await, Some(FaultKind::Misconfigured));
    assert_eq!(site.disk.contents().await, ["file=1"]);
}

#[tokio::test]
async fn a_marker_of_a_newer_format_is_refused() {
    let site = Site::new().await;
    site.save(&format!(".cloudweave/{REPLICA}/marker"), "cloudweave replica, format 2\n");
    assert!(site.disk.open(Open::Known(site.root.id)).await.unwrap_err().message.contains("upgrade"));
}
