//! What the portable adapter makes of the states that a crash can leave.

use std::fs;

use cloud_adapters::Adapter;
use cloud_adapters::portable::PortableFolder;
use protocol::IntentId;

use crate::local_crashes::kill_at_many_moments;
use crate::support::*;

#[tokio::test]
async fn a_kill_at_any_moment_leaves_whole_files_and_a_true_account() {
    let reopen = |root| PortableFolder::new(root, REPLICA);
    kill_at_many_moments(async |_| Site::portable().await, reopen).await;
}

/// A replica in which `notes/a.txt` has just been replaced, and has not been settled.
async fn just_replaced() -> (Site<PortableFolder>, IntentId) {
    let site = Site::portable().await;
    site.save("notes/a.txt", "old");
    let change = write("notes/a.txt", Some(&site.disk.held("notes/a.txt").await), b"new");
    site.disk.must(change.clone()).await;
    (site, change.intent)
}

/// The same, had the process died between the two renames.
async fn half_replaced() -> (Site<PortableFolder>, IntentId) {
    let (site, intent) = just_replaced().await;
    fs::rename(site.at("notes/a.txt"), site.leftover(".old").with_extension("new")).unwrap();
    (site, intent)
}

#[tokio::test]
async fn a_file_that_was_moved_aside_is_put_back() {
    let (site, intent) = half_replaced().await;
    assert_eq!(site.disk.settle(&[intent], intent).await, Ok(vec![]));
    assert_eq!(site.disk.contents().await, ["notes/", "notes/a.txt=old"]);
    site.settle_fully().await;
    assert_eq!(site.disk.contents().await, ["notes/", "notes/a.txt=old"]);
}

#[tokio::test]
async fn a_save_that_was_moved_aside_does_not_overwrite_a_later_one() {
    let (site, intent) = half_replaced().await;
    fs::write(site.leftover(".old"), "unseen").unwrap();
    site.save("notes/a.txt", "later");
    assert_eq!(site.disk.settle(&[intent], intent).await, Ok(vec![]));
    site.settle_fully().await;
    assert_eq!(site.disk.contents().await, ["notes/", "notes/a (rescued).txt=unseen", "notes/a.txt=later"]);
}

#[tokio::test]
async fn a_file_whose_name_was_taken_does_not_come_back_when_that_is_deleted() {
    let (site, intent) = half_replaced().await;
    site.save("notes/a.txt", "later");
    site.disk.settle(&[intent], intent).await.unwrap();
    fs::remove_file(site.at("notes/a.txt")).unwrap();
    site.settle_fully().await;
    assert_eq!(site.disk.contents().await, ["notes/"]);
}

#[tokio::test]
async fn a_displaced_save_is_rescued_even_with_the_old_size_and_time_and_no_folder() {
    let (site, intent) = just_replaced().await;
    let aside = site.leftover(".old");
    let modified = aside.metadata().unwrap().modified().unwrap();
    fs::write(&aside, "odd").unwrap();
    fs::File::open(&aside).unwrap().set_modified(modified).unwrap();
    fs::remove_dir_all(site.at("notes")).unwrap();
    assert_eq!(site.disk.settle(&[intent], intent).await, Ok(vec![intent]));
    assert_eq!(site.disk.contents().await, ["a (rescued).txt=odd"]);
}

#[tokio::test]
async fn a_damaged_journal_costs_no_file() {
    let (site, intent) = just_replaced().await;
    fs::write(site.leftover(".journal"), "rot").unwrap();
    assert_eq!(site.disk.settle(&[intent], ALL_CLOSED).await, Ok(vec![]));
    assert_eq!(site.disk.contents().await, ["notes/", "notes/a.txt=new", "unknown file (rescued)=old"]);
}
