//! A real S3 server, and rclone as an independent client.

use std::fs::File;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::{Arc, Weak};
use std::time::{Duration, UNIX_EPOCH};

use cloud_adapters::Adapter;
use cloud_adapters::rig::{self, S3Server};
use cloud_adapters::s3::{S3Bucket, S3Location, S3Settings};
use parking_lot::Mutex;
use protocol::{Action, Attributes, FaultKind, Open, Timestamp};

use crate::conformance::{Prefix, passes};
use crate::support::*;

/// Tests that run at the same time share one server.
fn server() -> Arc<S3Server> {
    static RUNNING: Mutex<Weak<S3Server>> = Mutex::new(Weak::new());
    let mut running = RUNNING.lock();
    let server = running.upgrade().unwrap_or_else(|| Arc::new(S3Server::start()));
    *running = Arc::downgrade(&server);
    server
}

fn adapter(server: &S3Server, location: &str) -> S3Bucket {
    S3Bucket::new(S3Location::parse(location).unwrap(), server.settings()).unwrap()
}

async fn joined(server: &S3Server, bucket: &str) -> S3Bucket {
    server.create_bucket(bucket);
    let adapter = adapter(server, &format!("s3://{bucket}/p"));
    assert_eq!(adapter.open(Open::Join).await.unwrap().capabilities.hazard, None);
    adapter
}

async fn keep_versions(adapter: &S3Bucket) {
    let enabled = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    adapter.send_plainly("PUT", "", "versioning", enabled).await.unwrap();
}

fn rclone(server: &S3Server, arguments: &[&str]) -> String {
    run(Command::new(rig::tool("rclone")).env_clear().envs(server.environment()).args(arguments))
}

#[tokio::test]
async fn seaweedfs_conforms() {
    let server = server();
    server.create_bucket("suite");
    let location = S3Location::parse("s3://suite/team files/é+x").unwrap();
    assert_eq!(passes(&Prefix(location, server.settings()), 12).await, 4);
}

#[tokio::test]
async fn seaweedfs_with_versioning_keeps_every_promise_but_the_races() {
    let server = server();
    server.create_bucket("whole");
    keep_versions(&adapter(&server, "s3://whole")).await;
    assert_eq!(passes(&Prefix(S3Location::parse("s3://whole").unwrap(), server.settings()), 12).await, 4 + 6);
}

#[tokio::test]
async fn seaweedfs_behaves_as_the_adapter_expects() {
    let server = server();
    a_missing_bucket_and_wrong_keys_are_named(&server).await;
    what_the_store_would_hide_or_fold_is_refused(&server).await;
    a_file_takes_the_name_of_a_folder_that_was_emptied_outside(&server).await;
    attributes_pass_between_us_and_rclone(&server).await;
    a_listing_of_several_pages_misses_nothing(&server).await;
    a_bucket_that_keeps_versions_takes_uploads_in_parts(&server).await;

    let adapter = joined(&server, "namesakes").await;
    adapter.send_plainly("PUT", "p/data", "", b"hello").await.unwrap();
    adapter.send_plainly("PUT", "p/data/page.txt", "", b"page").await.unwrap();
    crate::s3_keys::a_file_beside_its_namesake_folder_can_be_used(&adapter).await;
}

async fn a_missing_bucket_and_wrong_keys_are_named(server: &S3Server) {
    for _ in 0..2 {
        let fault = adapter(server, "s3://absent/p").open(Open::Join).await.unwrap_err();
        assert!(fault.kind == FaultKind::RootMissing && fault.message.contains("does not exist"), "{fault:?}");
    }
    let settings = S3Settings::explicit(&server.endpoint(), "us-east-1", "test-key", "wrong").unwrap();
    let stranger = S3Bucket::new(S3Location::parse("s3://absent").unwrap(), settings).unwrap();
    assert!(stranger.open(Open::Join).await.unwrap_err().message.contains("AWS_SECRET_ACCESS_KEY"));
}

async fn what_the_store_would_hide_or_fold_is_refused(server: &S3Server) {
    let adapter = joined(server, "names").await;
    let folder = |at| change(Action::MakeFolder { path: path(at) });
    for change in
        [write("a\\b", None, b"1"), write(&"n".repeat(256), None, b"1"), folder("a.versions"), folder(".uploads")]
    {
        assert_eq!(kind(adapter.one(change).await), Some(FaultKind::Refused));
    }
    assert_eq!(rclone(server, &["lsf", "-R", ":s3:names"]), "p/\n");
}

async fn a_file_takes_the_name_of_a_folder_that_was_emptied_outside(server: &S3Server) {
    let adapter = joined(server, "hollow").await;
    adapter.send_plainly("PUT", "p/a/b/c", "", b"1").await.unwrap();
    adapter.send_plainly("DELETE", "p/a/b/c", "", b"").await.unwrap();
    assert_eq!(adapter.stat(&path("a")).await, Ok(None));
    adapter.must(write("a", None, b"file")).await;
    assert_eq!(adapter.contents().await, ["a=file"]);
}

async fn attributes_pass_between_us_and_rclone(server: &S3Server) {
    let adapter = joined(server, "metadata").await;
    let folder = tempfile::tempdir().unwrap();
    let local = folder.path().join("script");
    let attributes = Attributes { modified: Some(Timestamp(1_600_000_000_123_456_789)), executable: Some(true) };
    adapter.must(write_with("ours", None, b"#!/bin/sh", attributes)).await;
    rclone(server, &["copyto", "--metadata", ":s3:metadata/p/ours", local.to_str().unwrap()]);
    let found = local.metadata().unwrap();
    assert_eq!(
        (Some(found.modified().unwrap().into()), found.permissions().mode() & 0o777),
        (attributes.modified, 0o755)
    );

    File::open(&local).unwrap().set_modified(UNIX_EPOCH + Duration::from_millis(1500)).unwrap();
    rclone(server, &["copyto", "--metadata", local.to_str().unwrap(), ":s3:metadata/p/theirs"]);
    let download = adapter.read(&path("theirs"), &adapter.file("theirs").await.revision, None).await.unwrap();
    assert_eq!(download.attributes, Attributes { modified: Some(Timestamp(1_500_000_000)), executable: Some(true) });
}

/// SeaweedFS walks directories, so its order differs from S3's where one name starts another.
async fn a_listing_of_several_pages_misses_nothing(server: &S3Server) {
    let adapter = joined(server, "pages").await;
    let folders: Vec<_> = (0..130).flat_map(|number| [format!("{number}"), format!("{number}-b")]).collect();
    let files = folders.iter().flat_map(|name| [format!("{name}.txt"), format!("{name}/a b"), format!("{name}/a+")]);
    let folder_changes = folders.iter().map(|name| change(Action::MakeFolder { path: path(name) })).collect();
    let mut made = Vec::new();
    for changes in [folder_changes, files.map(|name| write(&name, None, b"1")).collect::<Vec<_>>()] {
        let paths: Vec<_> = changes.iter().map(|change| change.action.path().clone()).collect();
        made.extend(paths.into_iter().zip(adapter.apply(changes).await.into_iter().map(|item| item.unwrap().unwrap())));
    }
    let mut listed = adapter.listing(&[""]).await.unwrap().items;
    [&mut made, &mut listed].into_iter().for_each(|items| items.sort_by(|a, b| a.0.cmp(&b.0)));
    assert!(listed.len() > 1000 && listed == made, "{} listed of {}", listed.len(), made.len());
}

async fn a_bucket_that_keeps_versions_takes_uploads_in_parts(server: &S3Server) {
    let adapter = joined(server, "versions").await;
    keep_versions(&adapter).await;
    adapter.open(Open::Join).await.unwrap();
    adapter.must(write("a", None, b"small")).await;
    let bytes = noise(crate::s3_stores::TWO_PARTS);
    let item = adapter.must(write("a", Some(&adapter.held("a").await), &bytes)).await.unwrap();
    assert!(item.file().unwrap().revision.0.ends_with("-2"), "{item:?}");
    assert_eq!(adapter.listing(&[""]).await.unwrap().items, [(path("a"), item)]);
    assert!(adapter.bytes("a").await.unwrap() == bytes);
}
