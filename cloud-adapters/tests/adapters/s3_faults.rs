//! Stores and networks that fail.

use std::net::TcpListener;
use std::time::Duration;

use cloud_adapters::Adapter;
use cloud_adapters::s3::{S3Bucket, S3Settings};
use futures::TryStreamExt;
use protocol::{FaultKind, Open};

use crate::mock::{Bucket, Mock, Request, Response, SECRET, Trick, location};
use crate::s3_stores::TWO_PARTS;
use crate::support::*;

#[tokio::test]
async fn a_change_whose_reply_was_lost_is_in_doubt_and_not_a_lost_race() {
    let (mock, adapter) = Mock::joined(Bucket::default()).await;
    mock.once(|request| request.method == "PUT", |_| Trick::LoseReply);
    assert_eq!(kind(adapter.one(write("a", None, b"1")).await), Some(FaultKind::Other));
    let held = adapter.held("a").await;
    mock.once(|request| request.method == "PUT", |_| Trick::LoseReply);
    assert_eq!(kind(adapter.one(move_file("a", "b", &held)).await), Some(FaultKind::Other));
    assert_eq!(adapter.contents().await, ["a=1", "b=1"]);
    mock.once(|request| request.method == "DELETE", |_| Trick::LoseReply);
    assert_eq!(kind(adapter.one(remove("a", &held)).await), Some(FaultKind::Other));
    mock.once(Request::is_commit, |_| Trick::LoseReply);
    assert_eq!(kind(adapter.one(write("large", None, &noise(TWO_PARTS))).await), Some(FaultKind::Other));
    assert_eq!(mock.bucket().keys(), ["p/", "p/b", "p/large"]);
}

#[tokio::test]
async fn a_lost_reply_does_not_mislead_the_probe() {
    let mock = Mock::start(Bucket::default());
    mock.once(|request| request.key.ends_with("Put-free"), |_| Trick::LoseReply);
    let root = S3Bucket::new(location(), mock.settings()).unwrap().open(Open::Join).await.unwrap();
    assert_eq!((root.capabilities.hazard, mock.bucket().keys()), (None, vec!["p/"]));
}

#[tokio::test]
async fn an_error_in_a_200_is_an_error() {
    let (mock, adapter) = Mock::joined(Bucket::default()).await;
    mock.bucket().save("p/a", "1");
    let held = adapter.held("a").await;
    mock.play(|request, _| match request.is_commit() || request.headers.contains_key("x-amz-copy-source") {
        true => Trick::Answer(Response::error(200, "InternalError")),
        false => Trick::None,
    });
    let outcomes = adapter.apply(vec![move_file("a", "b", &held), write("large", None, &noise(TWO_PARTS))]).await;
    assert_eq!(outcomes.into_iter().map(kind).collect::<Vec<_>>(), [Some(FaultKind::Other); 2]);
    assert_eq!(adapter.contents().await, ["a=1"]);
    assert!(mock.bucket().uploads.is_empty());
}

#[tokio::test]
async fn a_passing_failure_is_tried_again() {
    let (mock, adapter) = Mock::joined(Bucket::default()).await;
    for (status, code) in [(500, "InternalError"), (503, "SlowDown"), (409, "ConditionalRequestConflict")] {
        mock.once(|request| request.method == "PUT", move |_| Trick::Answer(Response::error(status, code)));
        adapter.must(write(code, None, b"1")).await;
    }
    mock.once(Request::is_listing, |_| Trick::CutBody(50));
    assert_eq!(adapter.contents().await.len(), 3);
}

#[tokio::test]
async fn a_listing_that_did_not_finish_is_an_error() {
    let (mock, adapter) = Mock::joined(Bucket { page_size: Some(2), ..Bucket::default() }).await;
    (0..5).for_each(|number| mock.bucket().save(&format!("p/{number}"), "1"));
    let page = |text: &str| Response::new(200, format!("<ListBucketResult>{text}</ListBucketResult>"));
    for later_page in [
        Response::new(200, "<ListBucketResult><IsTruncated>false</IsTruncated>"),
        Response::new(200, "<html>Sign in to the hotel's network</html>"),
        Response::error(403, "AccessDenied"),
        page(""),
        page("<IsTruncated>true</IsTruncated>"),
        page("<IsTruncated>true</IsTruncated><NextContinuationToken>again</NextContinuationToken>"),
        page("<IsTruncated>false</IsTruncated><Contents><Key>p/no-size</Key></Contents>"),
    ] {
        mock.play(move |request, _| match request.query.contains_key("continuation-token") {
            true => Trick::Answer(later_page.clone()),
            false => Trick::None,
        });
        assert!(adapter.listing(&[""]).await.is_err());
    }
}

#[tokio::test]
async fn a_long_wait_is_reported_and_kept() {
    let (mock, adapter) = Mock::joined(Bucket::default()).await;
    mock.once(Request::is_listing, |_| Trick::Answer(Response::error(429, "SlowDown").with("retry-after", 300)));
    mock.take_count();
    for _ in 0..2 {
        let found = kind(adapter.listing(&[""]).await);
        assert!(matches!(found, Some(FaultKind::Throttled(wait)) if wait.as_secs() > 100), "{found:?}");
    }
    assert_eq!(mock.take_count(), 1);
}

#[tokio::test]
async fn a_broken_download_resumes_but_never_splices() {
    let (mock, adapter) = Mock::joined(Bucket::default()).await;
    let bytes = noise(10_000);
    mock.bucket().save("p/a", &bytes);
    let revision = adapter.file("a").await.revision;
    mock.play(|request, _| if request.is_download() { Trick::CutBody(1500) } else { Trick::None });
    assert!(adapter.bytes("a").await.unwrap() == bytes);

    // This store ignores both the range and the condition.
    let mut downloads = 0;
    mock.play(move |request, bucket| {
        request.headers.clear();
        downloads += 1;
        if downloads == 3 {
            bucket.save("p/a", vec![0; 10_000]);
        }
        Trick::CutBody(1500)
    });
    let read = async |range| adapter.read(&path("a"), &revision, range).await?.bytes.try_collect::<Vec<_>>().await;
    assert_eq!(read(Some(100..200)).await.unwrap().concat(), bytes[100..200]);
    assert_eq!(kind(read(None).await), Some(FaultKind::LostRace));
}

#[tokio::test]
async fn a_dead_or_silent_endpoint_is_unreachable() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    // Bound but not listening, so it refuses connections and no other test can take its port.
    let dead = tokio::net::TcpSocket::new_v4().unwrap();
    dead.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    for address in [silent.local_addr().unwrap(), dead.local_addr().unwrap()] {
        let settings = S3Settings::explicit(&format!("http://{address}"), "here", "id", SECRET).unwrap();
        let adapter = S3Bucket::new(location(), settings.with_patience(Duration::from_millis(400))).unwrap();
        let fault = adapter.open(Open::Join).await.unwrap_err();
        assert!(fault.kind == FaultKind::Unreachable && fault.message.contains(&address.to_string()), "{fault:?}");
    }
}

#[tokio::test]
async fn refusals_are_sorted_by_what_they_stop_and_show_no_secret() {
    let (mock, adapter) = Mock::joined(Bucket::default()).await;
    for (status, code, wanted) in [
        (403, "AccessDenied", FaultKind::Refused),
        (403, "SignatureDoesNotMatch", FaultKind::Misconfigured),
        (404, "NoSuchBucket", FaultKind::RootMissing),
        (507, "XMinioStorageFull", FaultKind::Full),
        (501, "NotImplemented", FaultKind::Refused),
    ] {
        let body = format!("<Error><Code>{code}</Code><Message>\u{1b}[2J {SECRET}</Message></Error>");
        mock.once(|request| request.method == "PUT", move |_| Trick::Answer(Response::new(status, body)));
        let fault = adapter.one(write("a", None, b"1")).await.unwrap_err();
        assert_eq!(fault.kind, wanted, "{fault}");
        assert!(fault.message.contains(code) && !fault.message.contains(SECRET) && !fault.message.contains('\u{1b}'));
    }
    assert_eq!(mock.bucket().keys(), ["p/"]);
}

#[tokio::test]
async fn a_wrong_region_and_a_wrong_clock_are_corrected() {
    let mock = Mock::start(Bucket::default());
    mock.play(|request, _| {
        if !request.headers["authorization"].contains("/there/s3/") {
            Trick::Answer(Response::error(301, "PermanentRedirect").with("x-amz-bucket-region", "there"))
        } else if !request.headers["x-amz-date"].starts_with("20010101") {
            Trick::Answer(Response::error(403, "RequestTimeTooSkewed").with("date", "Mon, 01 Jan 2001 12:00:00 GMT"))
        } else {
            Trick::None
        }
    });
    let adapter = S3Bucket::new(location(), mock.settings()).unwrap();
    assert_eq!(kind(adapter.open(Open::Join).await), None);
}

#[tokio::test]
async fn an_expired_session_is_renewed_through_the_credential_process() {
    let (mock, home) = (Mock::start(Bucket::default()), tempfile::tempdir().unwrap());
    let (config, keys) = (home.path().join("config"), home.path().join("my keys"));
    let issue = |token: &str| {
        let json = format!(r#"{{"Version":1,"AccessKeyId":"id","SecretAccessKey":"s","SessionToken":"{token}"}}"#);
        std::fs::write(&keys, json).unwrap();
        let token = token.to_owned();
        mock.play(move |request, _| match request.headers["x-amz-security-token"] == token {
            true => Trick::None,
            false => Trick::Answer(Response::error(400, "ExpiredToken")),
        });
    };
    let profile = format!("[default]\nendpoint_url = {}\ncredential_process = cat {keys:?}\n", mock.endpoint());
    std::fs::write(&config, profile).unwrap();
    let variables = |name: &str| match name {
        "AWS_CONFIG_FILE" => Some(config.display().to_string()),
        "AWS_ENDPOINT_URL" => Some(mock.endpoint()),
        _ => None,
    };
    let adapter = S3Bucket::new(location(), S3Settings::from_variables(variables).unwrap()).unwrap();
    issue("first");
    adapter.open(Open::Join).await.unwrap();
    issue("second");
    adapter.must(write("a", None, b"1")).await;
    assert_eq!(adapter.contents().await, ["a=1"]);
}
