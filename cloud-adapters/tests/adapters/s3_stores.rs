//! Stores that honour some conditions, or none.

use cloud_adapters::Adapter;
use cloud_adapters::s3::S3Bucket;
use protocol::{Attributes, FaultKind, Open, Timestamp};

use crate::conformance::{Prefix, passes};
use crate::mock::{Bucket, Mock, Request, Response, Support, Trick, location};
use crate::support::*;

pub const TWO_PARTS: usize = (8 << 20) + 1;

#[tokio::test]
async fn a_store_with_short_pages_conforms() {
    let mock = Mock::start(Bucket { page_size: Some(3), ..Bucket::default() });
    assert_eq!(passes(&Prefix(location(), mock.settings()), 6).await, 4);
    assert_eq!(mock.bucket().keys(), ["p/"]);
    assert!(mock.bucket().uploads.is_empty());
}

#[tokio::test]
async fn a_store_with_no_conditions_conforms_if_it_keeps_versions() {
    let mock = Mock::start(Bucket { keeps_versions: true, ..Bucket::supporting(Support::Answers501) });
    assert_eq!(passes(&Prefix(location(), mock.settings()), 6).await, 4);
}

#[tokio::test]
async fn a_store_with_no_conditions_and_no_versions_keeps_every_promise_but_the_races() {
    let mock = Mock::start(Bucket::supporting(Support::Ignores));
    assert_eq!(passes(&Prefix(location(), mock.settings()), 6).await, 4 + 6);
}

#[tokio::test]
async fn the_probe_names_what_is_not_honoured_and_cleans_up() {
    let honest = Bucket::default;
    for (bucket, unguarded) in [
        (honest(), None),
        (Bucket { commit: Support::Ignores, copy: Support::Answers501, ..honest() }, None),
        (Bucket { delete: Support::Ignores, ..honest() }, Some("on deletes,")),
        (Bucket { put: Support::Answers501, ..honest() }, Some("on writes,")),
        (Bucket::supporting(Support::Ignores), Some("on writes or deletes,")),
        (Bucket { keeps_versions: true, ..Bucket::supporting(Support::Ignores) }, None),
    ] {
        let mock = Mock::start(bucket);
        mock.bucket().save("p/.cloudweave/probe-1000-killed", "x");
        let root = S3Bucket::new(location(), mock.settings()).unwrap().open(Open::Join).await.unwrap();
        match (root.capabilities.hazard, unguarded) {
            (Some(hazard), Some(what)) => assert!(hazard.contains(what) && hazard.contains("versioning"), "{hazard}"),
            (hazard, unguarded) => assert_eq!(hazard.as_deref(), unguarded),
        }
        assert_eq!(mock.bucket().keys(), ["p/"]);
        assert!(mock.bucket().uploads.is_empty());
    }
}

#[tokio::test]
async fn seaweedfs_with_versioning_needs_consent_even_if_it_will_not_say_so() {
    for (keeps_versions, status) in [(true, 403), (true, 500), (false, 403)] {
        let mock = Mock::start(Bucket { keeps_versions, ..Bucket::default() });
        mock.play(move |request, bucket| match request.query.contains_key("versioning") {
            true => Trick::Answer(Response::error(status, "")),
            false => Trick::Answer(bucket.answer(request).with("server", "SeaweedFS")),
        });
        let root = S3Bucket::new(location(), mock.settings()).unwrap().open(Open::Join).await.unwrap();
        assert_eq!(root.capabilities.hazard.is_some_and(|hazard| hazard.contains("bury")), keeps_versions, "{status}");
    }
}

#[tokio::test]
async fn a_store_that_fails_every_condition_is_not_taken_to_honour_them() {
    let mock = Mock::start(Bucket::default());
    mock.play(|request, _| match request.headers.contains_key("if-match") {
        true => Trick::Answer(Response::error(412, "PreconditionFailed")),
        false => Trick::None,
    });
    let root = S3Bucket::new(location(), mock.settings()).unwrap().open(Open::Join).await.unwrap();
    assert!(root.capabilities.hazard.is_some());
}

/// The request that makes a change to `p/a` visible.
fn is_decisive(request: &Request) -> bool {
    request.key == "p/a"
        && (request.is_commit() || (matches!(&*request.method, "PUT" | "DELETE") && request.query.is_empty()))
}

fn save_at_the_last_moment(mock: &Mock) {
    mock.once(is_decisive, |bucket| {
        bucket.save("p/a", "theirs");
        Trick::None
    });
}

#[tokio::test]
async fn a_last_moment_save_wins_whichever_way_the_write_goes() {
    for support in [Support::Honours, Support::Ignores] {
        let (mock, adapter) = Mock::joined(Bucket { commit: support, copy: support, ..Bucket::default() }).await;
        mock.bucket().save("p/source", "source");
        for change in [write("a", None, &noise(TWO_PARTS)), move_file("source", "a", &adapter.held("source").await)] {
            save_at_the_last_moment(&mock);
            assert_eq!(kind(adapter.one(change).await), Some(FaultKind::LostRace));
            assert_eq!(adapter.contents().await, ["a=theirs", "source=source"]);
            adapter.must(remove("a", &adapter.held("a").await)).await;
        }
        assert!(mock.bucket().uploads.is_empty());
        adapter.must(write("a", None, &noise(TWO_PARTS))).await;
        assert!(adapter.bytes("a").await.unwrap() == noise(TWO_PARTS));
    }
}

#[tokio::test]
async fn a_move_sends_no_content_where_the_store_can_copy() {
    let (mock, adapter) = Mock::joined(Bucket::default()).await;
    mock.bucket().save("p/a", "1");
    let held = adapter.held("a").await;
    mock.play(|request, _| match request.is_download() || !request.body.is_empty() {
        true => Trick::Answer(Response::error(403, "AccessDenied")),
        false => Trick::None,
    });
    adapter.must(move_file("a", "b", &held)).await;
    assert_eq!(mock.bucket().keys(), ["p/", "p/b"]);
}

#[tokio::test]
async fn seaweedfs_is_trusted_with_no_commit_and_no_copy() {
    let mock = Mock::start(Bucket::default());
    mock.play(|request, bucket| {
        let is_racy = request.is_commit() || request.headers.contains_key("x-amz-copy-source");
        Trick::Answer(match is_racy && !request.key.contains(".cloudweave") {
            true => Response::error(403, "AccessDenied"),
            false => bucket.answer(request).with("server", "SeaweedFS 4.48"),
        })
    });
    let adapter = S3Bucket::new(location(), mock.settings()).unwrap();
    assert_eq!(adapter.open(Open::Join).await.unwrap().capabilities.hazard, None);
    let attributes = Attributes { modified: Some(Timestamp(5)), executable: Some(true) };
    adapter.must(write_with("a", None, &noise(TWO_PARTS), attributes)).await;
    adapter.must(move_file("a", "b", &adapter.held("a").await)).await;
    let moved = adapter.read(&path("b"), &adapter.file("b").await.revision, None).await.unwrap();
    assert_eq!(moved.attributes, attributes);
}

#[tokio::test]
async fn a_move_whose_source_changes_after_the_copy_is_undone() {
    let (mock, adapter) = Mock::joined(Bucket::default()).await;
    mock.bucket().save("p/a", "seen");
    let held = adapter.held("a").await;
    save_at_the_last_moment(&mock);
    assert_eq!(kind(adapter.one(move_file("a", "b", &held)).await), Some(FaultKind::LostRace));
    assert_eq!(adapter.contents().await, ["a=theirs"]);
}

#[tokio::test]
async fn a_save_buried_among_versions_is_rescued() {
    for removes in [false, true] {
        let (mock, adapter) =
            Mock::joined(Bucket { keeps_versions: true, ..Bucket::supporting(Support::Ignores) }).await;
        mock.bucket().save("p/a", "ancient");
        mock.bucket().save("p/a", "seen");
        let held = adapter.held("a").await;
        save_at_the_last_moment(&mock);
        adapter.must(if removes { remove("a", &held) } else { write("a", Some(&held), b"ours") }).await;
        let mut contents = adapter.contents().await;
        let rescued = contents.pop().unwrap();
        assert!(rescued.starts_with("a (rescued ") && rescued.ends_with("=theirs"), "{rescued}");
        assert_eq!(contents, &["a=ours"][usize::from(removes)..]);
    }
}
