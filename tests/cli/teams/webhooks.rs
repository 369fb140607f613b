//! The clouds' calls to us, and ours to a team.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use cloud_adapters::rig::tool;
use serde_json::{Value, json};
use simulations::emulators::Call;

use super::browser::{RUNTIME, text};
use super::office::Office;

#[test]
fn verified_notices_take_the_place_of_polling() {
    let office = Office::open(&["--public-url", "ORIGIN"]);
    RUNTIME.block_on(office.cloud("dropbox").set_webhook(&format!("{}/hooks/dropbox", office.origin))).unwrap();
    let members = [("Ada", "dropbox"), ("Bo", "onedrive"), ("Cy", "gdrive")]
        .map(|(name, cloud)| office.join(name, cloud, "editor"));
    let all_are_notified =
        || office.admin.get("/replicas")["items"].as_array().unwrap().iter().all(|one| one["is_notified"] == true);
    office.bench.eventually("a notice from each", || {
        office.put(&members[0], "first.txt", &fastrand::u64(..).to_string());
        std::thread::sleep(Duration::from_millis(500));
        all_are_notified()
    });
    // An idle feed is polled every two seconds at first, and Dropbox's long poll is begun again after each change.
    let is_poll = |call: &simulations::emulators::CallRecord| matches!(call.call, Call::Feed | Call::LongPoll);
    let polls = || office.clouds.iter().flat_map(|cloud| cloud.take_calls()).filter(is_poll).count();
    office.bench.eventually("the end of polling", || {
        polls();
        std::thread::sleep(Duration::from_secs(5));
        polls() == 0
    });
    for writer in &members {
        office.put_quietly(writer, writer.name, "news");
        members.iter().for_each(|member| office.gets(member, writer.name, "news"));
    }

    let (forger, forged) = (office.browser(), format!("{}.{}", members[1].account, "0".repeat(40)));
    forger
        .request("POST", "/hooks/dropbox", &[("x-dropbox-signature", "00")], r#"{"list_folder":{"accounts":[]}}"#)
        .is(403);
    forger.request("POST", "/hooks/gdrive", &[("x-goog-channel-token", &forged)], "").is(403);
    forger
        .request("POST", "/hooks/onedrive", &[], &json!({ "value": [{ "clientState": forged }] }).to_string())
        .is(403);
    assert!(forger.open("/hooks/dropbox?challenge=<b>").says("<b>").header("content-type").starts_with("text/plain"));
}

/// The next call's headers and body.
fn receive(office: &Office, receiver: &TcpListener, status: u16) -> (Value, String) {
    let accepted = std::cell::OnceCell::new();
    office.bench.eventually("a call", || receiver.accept().map(|call| accepted.set(call)).is_ok());
    let (stream, _) = accepted.into_inner().unwrap();
    let (mut reader, mut headers) = (BufReader::new(&stream), json!({}));
    for line in reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).skip(1) {
        let (name, value) = line.split_once(": ").unwrap();
        headers[name] = json!(value);
    }
    let mut body = String::new();
    reader.take(text(&headers["content-length"]).parse().unwrap()).read_to_string(&mut body).unwrap();
    write!(&stream, "HTTP/1.1 {status} X\r\ncontent-length: 0\r\nconnection: close\r\n\r\n").unwrap();
    (headers, body)
}

#[test]
fn a_conflict_and_a_pause_are_announced_with_a_signature() {
    let (office, receiver) = (Office::open(&[]), TcpListener::bind("127.0.0.1:0").unwrap());
    receiver.set_nonblocking(true).unwrap();
    let (ada, bo) = (office.join("Ada", "dropbox", "owner"), office.join("Bo", "dropbox", "editor"));
    let (route, port) = (format!("{}/webhook", office.team), receiver.local_addr().unwrap().port());
    ada.call("PUT", &route, json!({ "url": format!("https://127.0.0.1:{port}/") })).is(400).says("private address");
    ada.call("PUT", &route, json!({ "url": format!("https://localhost:{port}/") })).is(200);
    office.put(&ada, "a.txt", "on Monday\n");
    office.gets(&bo, "a.txt", "on Monday\n");
    office.edit_at_once("a.txt", [(&ada, "on Friday\n"), (&bo, "on Sunday\n")]);
    office.bench.eventually("a refusal", || ada.get(&route)["last_outcome"].to_string().contains("private address"));
    assert!(receiver.accept().is_err(), "the server has connected");

    office.admin.call("PUT", "/private-hosts", json!({ "hosts": [format!("127.0.0.1:{port}")] })).is(200);
    let secret = text(&ada.call("PUT", &route, json!({ "url": format!("http://127.0.0.1:{port}/") })).json()["secret"]);
    let until = |wanted: &str, status| {
        let calls = std::iter::repeat_with(|| receive(&office, &receiver, status));
        calls.take(10).find(|(_, body)| body.contains(wanted)).unwrap()
    };
    let (headers, conflict) = until(r#""type":"conflict""#, 200);
    assert!(conflict.contains(r#""path":"a.txt""#), "{conflict}");
    let verify =
        "import json, sys, standardwebhooks as s; s.Webhook(sys.argv[1]).verify(sys.argv[2], json.loads(sys.argv[3]))";
    let is_genuine = |body: &str| {
        office
            .bench
            .program(tool("python"))
            .args(["-c", verify, &secret, body, &headers.to_string()])
            .output()
            .unwrap()
            .status
            .success()
    };
    assert!(is_genuine(&conflict) && !is_genuine(&conflict.replace("a.txt", "b.txt")));

    bo.post(&format!("{}/pause", office.share), json!({ "replica": "Bo" }));
    until(r#""reason":"paused""#, 200);
    assert!(office.cloud("dropbox").outsider_of("Ada").remove("/Kelp"));
    let [failed, again] = [500, 200].map(|status| receive(&office, &receiver, status));
    assert!(
        failed.1.contains(r#""reason":"root_lost""#) && again.0["webhook-id"] == failed.0["webhook-id"],
        "{failed:?}"
    );
}
