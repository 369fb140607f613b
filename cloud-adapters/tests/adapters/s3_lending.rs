//! A bucket as another process reaches it.

use std::sync::Arc;

use async_trait::async_trait;
use cloud_adapters::cloud::Notes;
use cloud_adapters::s3::{S3Bucket, S3Location, S3Settings};
use cloud_adapters::{Adapter, Lent, Network, TokenLender};
use futures::TryStreamExt;
use protocol::{Fault, FaultKind, Item, Open, RelPath};

use crate::mock::{Bucket, Mock, Response, SECRET, Trick, location};
use crate::support::*;

struct NoTokens;

#[async_trait]
impl TokenLender for NoTokens {
    async fn token(&self, _: Option<String>) -> Result<String, Fault> {
        panic!("a bucket needs no token")
    }
}

pub async fn borrow(bucket: &S3Bucket) -> Arc<dyn Adapter> {
    let lent: Lent = postcard::from_bytes(&postcard::to_stdvec(&bucket.lend().await.unwrap()).unwrap()).unwrap();
    lent.adapter(Arc::new(NoTokens), Notes::default(), Network::default()).unwrap()
}

#[tokio::test]
async fn a_borrower_reads_a_range_without_listing_or_changing_anything() {
    let (mock, bucket) = Mock::joined(Bucket::default()).await;
    mock.bucket().save("p/in/a", "0123456789");
    let (root, file) = (bucket.open(Open::Join).await.unwrap(), bucket.file("in/a").await);
    mock.play(|request, _| match request.query.get("max-keys").is_none_or(|keys| keys == "1") {
        true if matches!(&*request.method, "GET" | "HEAD") => Trick::None,
        _ => Trick::Answer(Response::error(403, "AccessDenied")),
    });
    let borrowed = borrow(&bucket).await;
    assert_eq!(borrowed.open(Open::Inspect(Some(root.id))).await.unwrap().folder, root.folder);
    assert_eq!(borrowed.stat(&RelPath::ROOT).await, Ok(Some(Item::Folder { key: None })));
    let download = borrowed.read(&path("in/a"), &file.revision, Some(3..7)).await.unwrap();
    assert_eq!(download.bytes.try_collect::<Vec<_>>().await.unwrap().concat(), b"3456");

    mock.play(|_, _| Trick::Answer(Response::error(400, "ExpiredToken")));
    assert_eq!(kind(borrowed.read(&path("in/a"), &file.revision, None).await), Some(FaultKind::Misconfigured));
}

#[tokio::test]
async fn only_one_prefix_of_one_server_is_one_folder() {
    let (mock, other) = (Mock::start(Bucket::default()), Mock::start(Bucket::default()));
    let identify = async |location, settings| {
        let bucket = S3Bucket::new(location, settings).unwrap();
        (bucket.site(), bucket.open(Open::Join).await.unwrap().folder.unwrap())
    };
    let (site, folder) = identify(location(), mock.settings()).await;
    let with_key = |key| S3Settings::explicit(&format!("{}/", mock.endpoint()), "there", key, SECRET).unwrap();
    assert_eq!(identify(location(), with_key("id")).await, (site.clone(), folder));
    // Outside AWS, another key may be another tenant, with a bucket of the same name.
    assert_ne!(identify(location(), with_key("other")).await.1, folder);
    let beside = identify(S3Location::parse("s3://bucket/q").unwrap(), mock.settings()).await;
    let elsewhere = identify(location(), other.settings()).await;
    assert!(beside.0 == site && beside.1 != folder && elsewhere.0 != site && elsewhere.1 != folder);
}
