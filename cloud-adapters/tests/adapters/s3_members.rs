//! A bucket that a member named.

use cloud_adapters::s3::{S3Bucket, S3Location, S3Settings};
use protocol::{FaultKind, Open};

use crate::mock::{Bucket, Mock, Response, SECRET, Trick, location};
use crate::s3_lending::borrow;

fn bucket_at(endpoint: &str, location: S3Location, may_be_private: bool) -> S3Bucket {
    S3Bucket::new(location, S3Settings::of_member(Some(endpoint), None, "id", SECRET, may_be_private).unwrap()).unwrap()
}

#[test]
fn what_could_steer_a_call_elsewhere_is_refused() {
    for (endpoint, region, key, wanted) in [
        (Some("https://127.0.0.1:9000"), None, "id", "private address"),
        (Some("http://[::1]"), None, "id", "private address"),
        (Some("http://localhost"), None, "id", "https://"),
        (Some("https://id:hunter2@localhost"), None, "id", "no user"),
        (Some("https://localhost"), Some("a/b"), "id", "region"),
        (None, Some("localhost#"), "id", "region"),
        (None, Some("us-east-1.elb"), "id", "region"),
        (None, Some("compute-1"), "id", "region"),
        (None, None, " ", "access key"),
        (None, None, "a\r\nb", "access key"),
    ] {
        let error = S3Settings::of_member(endpoint, region, key, SECRET, false).unwrap_err();
        assert!(error.contains(wanted) && !error.contains("AWS_") && !error.contains(SECRET), "{error}");
    }
    let aws = S3Settings::of_member(Some(" "), Some(" us-gov-west-1 "), "id", SECRET, false).unwrap();
    assert_eq!(S3Bucket::new(location(), aws.clone()).unwrap().site(), "s3 aws us-gov-west-1");
    for bucket in ["localhost/", "localhost#", "localhost?", "a@localhost", "..", ""] {
        assert!(S3Bucket::new(S3Location { bucket: bucket.into(), ..location() }, aws.clone()).is_err(), "{bucket}");
    }
}

#[tokio::test]
async fn a_private_name_is_never_connected_to_here_or_at_a_proxy() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let bucket = bucket_at(&format!("https://localhost:{}", listener.local_addr().unwrap().port()), location(), false);
    for fault in [bucket.folders().await.unwrap_err(), borrow(&bucket).await.open(Open::Join).await.unwrap_err()] {
        assert!(fault.kind == FaultKind::Misconfigured && fault.message.contains("private address"), "{fault}");
    }
    assert!(listener.accept().is_err());
}

#[tokio::test]
async fn folders_are_listed_one_level_deep_and_prove_the_keys() {
    let (mock, other) = (Mock::start(Bucket::default()), Mock::start(Bucket::default()));
    for key in ["p/b/deep/file", "p/a 文/", "p/file", "p/.cloudweave/x", "p//odd", "pp/other/file"] {
        mock.bucket().save(key, "");
    }
    let at = |place| bucket_at(&mock.endpoint(), S3Location::parse(place).unwrap(), true);
    assert_eq!(at("s3://bucket/p").folders().await.unwrap(), ["a 文", "b"]);
    assert_eq!(at("s3://bucket").folders().await.unwrap(), ["p", "pp"]);
    assert_eq!(at("s3://bucket/none").folders().await, Ok(Vec::new()));

    let said = format!("<Error><Code>InvalidAccessKeyId</Code><Message>{}</Message></Error>", "long ".repeat(2000));
    mock.play(move |_, _| Trick::Answer(Response::new(403, said.clone())));
    let message = at("s3://bucket").folders().await.unwrap_err().message;
    assert!(message.contains("check the access key") && message.len() < 400, "{message}");

    let elsewhere = other.endpoint();
    let moved = Response::error(301, "PermanentRedirect").with("location", elsewhere).with("x-amz-bucket-region", "r2");
    mock.play(move |_, _| Trick::Answer(moved.clone()));
    assert_eq!(at("s3://bucket").folders().await.unwrap_err().kind, FaultKind::Misconfigured);
    assert_eq!(other.take_count(), 0);
}
