//! Keys that are no ordinary paths, roots, and what lookups cost.

use cloud_adapters::Adapter;
use cloud_adapters::s3::{S3Bucket, S3Location};
use protocol::{Action, FaultKind, Open};

use crate::mock::{Bucket, Mock, Trick, location};
use crate::support::*;

/// The bucket must hold `data` and `data/page.txt`, and nothing else.
pub async fn a_file_beside_its_namesake_folder_can_be_used(adapter: &S3Bucket) {
    assert_eq!(adapter.contents().await, ["data/", "data/page.txt=page", "data (file)=hello"]);
    assert_eq!(adapter.listing(&["data (file)"]).await.unwrap().items.len(), 1);
    assert_eq!(kind(adapter.one(write("data (file)", None, b"x")).await), Some(FaultKind::LostRace));
    adapter.must(write("data (file)", Some(&adapter.held("data (file)").await), b"edited")).await;
    adapter.must(write("data/more", None, b"1")).await;
    adapter.must(remove("data/more", &adapter.held("data/more").await)).await;
    assert_eq!(adapter.contents().await, ["data/", "data/page.txt=page", "data (file)=edited"]);
    adapter.must(remove("data (file)", &adapter.held("data (file)").await)).await;
    assert_eq!(adapter.contents().await, ["data/", "data/page.txt=page"]);
}

#[tokio::test]
async fn a_file_and_a_folder_can_share_a_name() {
    let (mock, adapter) = Mock::joined(Bucket::default()).await;
    mock.bucket().save("p/data", "hello");
    mock.bucket().save("p/data/page.txt", "page");
    a_file_beside_its_namesake_folder_can_be_used(&adapter).await;
    assert_eq!(mock.bucket().keys(), ["p/", "p/data/page.txt"]);
}

#[tokio::test]
async fn odd_keys_are_reported_and_keep_their_folder() {
    let (mock, adapter) = Mock::joined(Bucket::default()).await;
    for key in ["p/a//b", "p/../x", "p/fine", "p2/other", "p"] {
        mock.bucket().save(key, "1");
    }
    assert_eq!(adapter.contents().await, ["a/", "fine=1"]);
    assert_eq!(adapter.listing(&[""]).await.unwrap().obstacles.len(), 2);
    assert_eq!(kind(adapter.one(change(Action::RemoveFolder { path: path("a") })).await), Some(FaultKind::NotEmpty));
    let too_long = ["x".repeat(600), "y".repeat(600)].join("/");
    assert_eq!(kind(adapter.one(write(&too_long, None, b"1")).await), Some(FaultKind::Refused));
}

#[tokio::test]
async fn an_emptied_prefix_is_a_missing_root_but_an_empty_bucket_is_not() {
    let (mock, adapter) = Mock::joined(Bucket::default()).await;
    let id = adapter.open(Open::Join).await.unwrap().id;
    mock.bucket().history.clear();
    let kinds = [
        kind(adapter.listing(&[""]).await),
        kind(adapter.listing(&["a"]).await),
        kind(adapter.stat(&path("a")).await),
        kind(adapter.read(&path("a"), &Default::default(), None).await),
        kind(adapter.one(write("a", None, b"1")).await),
        kind(adapter.open(Open::Known(id)).await),
    ];
    assert_eq!(kinds, [Some(FaultKind::RootMissing); 6]);
    assert!(mock.bucket().history.is_empty());

    let whole = S3Bucket::new(S3Location::parse("s3://bucket").unwrap(), mock.settings()).unwrap();
    let id = whole.open(Open::Join).await.unwrap().id;
    whole.open(Open::Known(id)).await.unwrap();
    assert!(whole.contents().await.is_empty());
}

#[tokio::test]
async fn inspecting_sends_no_write() {
    let mock = Mock::start(Bucket::default());
    mock.play(|request, _| {
        assert_eq!(request.method, "GET");
        Trick::None
    });
    let adapter = S3Bucket::new(location(), mock.settings()).unwrap();
    adapter.open(Open::Inspect(None)).await.unwrap();
    assert!(adapter.contents().await.is_empty());
    assert_eq!(mock.take_count(), 2);
}

#[tokio::test]
async fn lookups_cost_little_however_large_the_bucket() {
    let (mock, adapter) = Mock::joined(Bucket { page_size: Some(100), ..Bucket::default() }).await;
    let names: Vec<_> = (0..3000).map(|number| format!("{}/{number}", number % 10)).collect();
    names.iter().for_each(|name| mock.bucket().save(&format!("p/{name}"), "1"));
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    for (scope, requests_max) in [(&names[2999..], 1), (&names[..3], 9), (&names[..900], 40), (&names[..30], 90)] {
        mock.take_count();
        assert_eq!(adapter.listing(scope).await.unwrap().items.len(), scope.len());
        let count = mock.take_count();
        assert!(count <= requests_max, "{count} requests for {} paths", scope.len());
    }
    let writes = (0..100).map(|number| write(&format!("3/new {number}"), None, b"1")).collect();
    assert!(adapter.apply(writes).await.iter().all(Result::is_ok));
    assert_eq!(mock.take_count(), 102);
}
