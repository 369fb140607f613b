//! What the emulators send to a webhook, as the adapters read it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use cloud_adapters::cloud::{Account, CLOUDS, Notes, Notice, NoticeCall, Profile, profile_named};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use protocol::{FaultKind, Open};
use simulations::emulators::CLIENT_SECRET;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::accounts::creating;
use crate::rig::Rig;

/// A server on loopback that answers challenges, and passes on every other notice.
struct Hook {
    address: String,
    notices: mpsc::UnboundedReceiver<Notice>,
}

async fn read(profile: &Profile, request: hyper::Request<Incoming>) -> Notice {
    let (head, body) = request.into_parts();
    let body = body.collect().await.unwrap().to_bytes();
    let header = |name: &str| Some(head.headers.get(name)?.to_str().unwrap().to_owned());
    let (is_post, query) = (head.method == "POST", head.uri.query().unwrap_or_default());
    profile.read_notice(CLIENT_SECRET, &NoticeCall { is_post, query, header: &header, body: &body })
}

impl Hook {
    async fn start(profile: &'static Profile) -> Hook {
        let (listener, (sink, notices)) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), mpsc::unbounded_channel());
        let address = format!("http://{}/hooks/{}", listener.local_addr().unwrap(), profile.kind);
        let service = hyper::service::service_fn(move |request| {
            let sink = sink.clone();
            async move {
                let answer = match read(profile, request).await {
                    Notice::Challenge(text) => text,
                    notice => sink.send(notice).map(|()| String::new()).unwrap_or_default(),
                };
                hyper::Response::builder().header("content-type", "text/plain").body(Full::new(Bytes::from(answer)))
            }
        });
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let server = hyper::server::conn::http1::Builder::new();
                tokio::spawn(server.serve_connection(TokioIo::new(stream), service.clone()));
            }
        });
        Hook { address, notices }
    }

    /// The distinct notices that come until there is a lull.
    async fn heard(&mut self, is_expected: bool) -> Vec<Notice> {
        let (mut heard, lull) = (Vec::new(), Duration::from_millis(400));
        let mut patience = if is_expected { Duration::from_secs(20) } else { lull };
        while let Ok(notice) = timeout(patience, self.notices.recv()).await {
            heard.extend(notice);
            patience = lull;
        }
        heard.dedup();
        heard
    }
}

/// Changes through the API and by an outsider are both told as `wanted`. Reading is not.
async fn assert_changes_are_told(rig: &Rig, ann: &Arc<Account>, hook: &mut Hook, wanted: Notice) {
    let wanted = [wanted];
    assert!(rig.emulator.outsider_of("Ann").put("/share/theirs", b"bytes"));
    assert_eq!(hook.heard(true).await, wanted);
    let replica = ann.folder("/share", Notes::default());
    replica.open(Open::Join).await.unwrap();
    hook.heard(false).await;
    replica.apply(vec![creating("ours", b"bytes")]).await.remove(0).unwrap();
    assert_eq!(hook.heard(true).await, wanted);
    ann.folders("/share").await.unwrap();
    assert_eq!(hook.heard(false).await, []);
}

#[tokio::test]
async fn dropbox_names_the_account_that_changed() {
    let rig = Rig::start("dropbox", &[]).await;
    let (ann, mut hook) = (rig.member("Ann").await, Hook::start(rig.profile()).await);
    let deaf = Hook::start(profile_named("baidu").unwrap()).await;
    assert!(rig.emulator.set_webhook(&deaf.address).await.unwrap_err().contains("challenge"));
    assert!(rig.emulator.set_webhook(&hook.address.replace("http:", "https:")).await.unwrap_err().contains("loopback"));
    rig.emulator.set_webhook(&hook.address.replace("127.0.0.1", "localhost")).await.unwrap();
    let id = ann.holder().await.unwrap().id;
    assert!(id.starts_with("dbid:"));
    assert_changes_are_told(&rig, &ann, &mut hook, Notice::Holders(vec![id])).await;

    assert_eq!(ann.revoke().await, Ok(true));
    assert!(rig.emulator.outsider_of("Ann").remove("/share"));
    assert_eq!(hook.heard(false).await, []);
}

async fn a_subscription_is_told_renewed_and_ended(kind: &str, days: u64) {
    let rig = Rig::start(kind, &[]).await;
    let (ann, _bob, mut hook) = (rig.member("Ann").await, rig.member("Bob").await, Hook::start(rig.profile()).await);
    let secrets = |secret: &str| Notice::Secrets(vec![secret.into()]);
    let secure = hook.address.replace("http:", "https:");
    assert_eq!(ann.subscribe(&secure, "secret").await.unwrap_err().kind, FaultKind::Refused);

    let old = ann.subscribe(&format!("{}?n=1", hook.address), "old").await.unwrap().unwrap();
    assert_eq!(old.expires.since(SystemTime::now().into()).as_secs() / 86_400, days);
    let greeting = Vec::from_iter((kind == "gdrive").then(|| secrets("old")));
    assert_eq!(hook.heard(!greeting.is_empty()).await, greeting);
    assert_changes_are_told(&rig, &ann, &mut hook, secrets("old")).await;

    let new = ann.subscribe(&format!("{}?n=2", hook.address), "new").await.unwrap().unwrap();
    ann.unsubscribe(&old).await.unwrap();
    hook.heard(kind == "gdrive").await;
    assert!(rig.emulator.outsider_of("Bob").put("/other", b"bytes"));
    assert_eq!(hook.heard(false).await, []);
    assert!(rig.emulator.outsider_of("Ann").rename("/share/ours", "/share/moved"));
    assert_eq!(hook.heard(true).await, [secrets("new")]);

    ann.unsubscribe(&new).await.unwrap();
    ann.unsubscribe(&new).await.unwrap();
    assert!(rig.emulator.outsider_of("Ann").remove("/share"));
    assert_eq!(hook.heard(false).await, []);
}

#[tokio::test]
async fn onedrive_calls_a_subscription() {
    a_subscription_is_told_renewed_and_ended("onedrive", 29).await;
}

#[tokio::test]
async fn gdrive_calls_a_channel() {
    a_subscription_is_told_renewed_and_ended("gdrive", 6).await;
}

#[tokio::test]
async fn onedrive_wants_its_handshake_and_another_servers_subscription_is_left_alone() {
    let rig = Rig::start("onedrive", &[]).await;
    let (ann, deaf) = (rig.member("Ann").await, Hook::start(profile_named("baidu").unwrap()).await);
    assert!(ann.subscribe(&deaf.address, "secret").await.unwrap_err().message.contains("ValidationError"));
    let (mut first, second) = (Hook::start(rig.profile()).await, Hook::start(rig.profile()).await);
    ann.subscribe(&first.address, "first").await.unwrap();
    assert!(ann.subscribe(&second.address, "second").await.unwrap_err().message.contains("409"));
    assert!(rig.emulator.outsider_of("Ann").make_folder("/new"));
    assert_eq!(first.heard(true).await, [Notice::Secrets(vec!["first".into()])]);
}

#[tokio::test]
async fn dropbox_and_baidu_have_no_subscriptions() {
    for kind in ["dropbox", "baidu"] {
        let rig = Rig::start(kind, &[]).await;
        let hook = Hook::start(rig.profile()).await;
        assert!(rig.member("Ann").await.subscribe(&hook.address, "secret").await.unwrap().is_none());
    }
}

#[test]
fn forged_and_malformed_notices_are_refused() {
    const BODY: &str = r#"{"list_folder":{"accounts":["dbid:a"]}}"#;
    const SIGNATURE: &str = "b36fe3501cdf59734cb213307261848de11158a189ab4a4ba55251c2894fcee7";
    let read = |kind: &str, secret, is_post, query: &str, signature: Option<&str>, body: &str| {
        let header = |name: &str| signature.filter(|_| name == "x-dropbox-signature").map(String::from);
        let call = NoticeCall { is_post, query, header: &header, body: body.as_bytes() };
        profile_named(kind).unwrap().read_notice(secret, &call)
    };
    assert_eq!(read("dropbox", "secret", true, "", Some(SIGNATURE), BODY), Notice::Holders(vec!["dbid:a".into()]));
    for (secret, signature, body) in [
        ("other", Some(SIGNATURE), BODY),
        ("", Some(SIGNATURE), BODY),
        ("secret", Some(SIGNATURE), &BODY.replace(":a", ":b")),
        ("secret", Some(&SIGNATURE[..62]), BODY),
        ("secret", Some(""), BODY),
        ("secret", None, BODY),
    ] {
        assert_eq!(read("dropbox", secret, true, "", signature, body), Notice::Refused, "{secret} {signature:?}");
    }
    assert_eq!(read("dropbox", "", false, "challenge=a+b%21", None, ""), Notice::Challenge("a b!".into()));
    let twice = r#"{"value":[{"clientState":"s"},{"clientState":"s"},{"clientState":7},null]}"#;
    assert_eq!(read("onedrive", "", true, "", None, twice), Notice::Secrets(vec!["s".into()]));

    let long_query = format!("challenge={0}&validationToken={0}", "a".repeat(5000));
    let (deep, padded) = ("[".repeat(100_000), format!("{twice}{}", " ".repeat(1 << 20)));
    for kind in CLOUDS.iter().map(|profile| profile.kind) {
        for query in ["", "%", "challenge=&validationToken=", "challenge=%0A&validationToken=%0A", &long_query] {
            for body in ["", "null", r#"{"value":[{"clientState":""}]}"#, &deep, &padded] {
                for is_post in [false, true] {
                    assert_eq!(read(kind, "secret", is_post, query, None, body), Notice::Refused, "{kind}");
                }
            }
        }
    }
}
