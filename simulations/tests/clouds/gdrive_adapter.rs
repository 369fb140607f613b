//! What is particular to Google Drive's adapter: twins, native documents, lag, crashes, and the number of calls.

use std::sync::Arc;

use cloud_adapters::cloud::Notes;
use cloud_adapters::{Body, Change};
use protocol::{Action, Content, Expect, FaultKind, Held, IgnoreRules, IntentId, Listing, Scope};
use serde_json::json;
use simulations::emulators::{Call, Outsider};
use tokio::sync::Notify;

use crate::conformance::{Driver, path};
use crate::rig::Rig;

async fn start(switches: &[(&str, &str)]) -> (Rig, Driver, Notes) {
    let (rig, notes) = (Rig::start("gdrive", switches).await, Notes::default());
    let driver = Driver::join(rig.replica(notes.clone())).await;
    (rig, driver, notes)
}

fn set(rig: &Rig, switch: &str, value: &str) {
    rig.emulator.setting().switches.set(switch, value).unwrap();
}

/// All that the root holds, as `folder/` and `file=text`.
fn contents(rig: &Rig) -> Vec<String> {
    let show = |(path, bytes): (String, Option<Vec<u8>>)| match bytes {
        Some(bytes) => format!("{path}={}", String::from_utf8_lossy(&bytes)),
        None => format!("{path}/"),
    };
    rig.visible().into_iter().map(show).collect()
}

async fn list(driver: &Driver) -> Result<Listing, FaultKind> {
    driver.adapter.list(&Scope::everything(), &IgnoreRules::default()).await.map_err(|fault| fault.kind)
}

async fn paths(driver: &Driver) -> Vec<String> {
    let mut paths: Vec<String> = list(driver).await.unwrap().items.iter().map(|(path, _)| path.to_string()).collect();
    paths.sort();
    paths
}

async fn written(driver: &mut Driver, name: &str, held: Option<Held>, bytes: &[u8]) -> Held {
    let item = driver.write(name, held, bytes).await.unwrap().unwrap();
    Held { revision: item.file().unwrap().revision.clone(), content: Content::of(bytes) }
}

fn writing(intent: u64, name: &str, expect: Expect, bytes: &[u8]) -> Change {
    let action =
        Action::Write { path: path(name), expect, content: Content::of(bytes), attributes: Default::default() };
    Change { intent: IntentId(intent), action, body: Body::Whole(bytes.to_vec().into()) }
}

/// Has an outsider act just before the first call of a kind.
fn before_first(rig: &Rig, kind: Call, act: fn(&dyn Outsider) -> bool) {
    let mut act = Some(act);
    rig.emulator
        .before_each_call(move |call, outsider| assert!(act.take_if(|_| call == kind).is_none_or(|act| act(outsider))));
}

/// Abandons a change once the call that `is_last` picks has reached the cloud. `false` if it ended first.
async fn crash(
    rig: &Rig,
    driver: Driver,
    change: Change,
    mut is_last: impl FnMut(Call, &dyn Outsider) -> bool + Send + 'static,
) -> bool {
    let crashed = Arc::new(Notify::new());
    let signal = crashed.clone();
    rig.emulator.before_each_call(move |call, outsider| {
        if is_last(call, outsider) {
            signal.notify_one();
        }
    });
    let has_crashed = tokio::select! {
        biased;
        () = crashed.notified() => true,
        _ = driver.adapter.apply(vec![change]) => false,
    };
    rig.emulator.before_each_call(|_, _| {});
    has_crashed
}

/// Calls the API as another app would, and gives the id in the answer.
async fn call_api(rig: &Rig, route: &str, body: Option<serde_json::Value>) -> String {
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    let url = format!("http://{}/drive/v3/{route}", rig.emulator.address);
    let request = body.map_or(http.get(&url), |body| http.post(&url).body(body.to_string()));
    let request = request.header("content-type", "application/json").bearer_auth(&rig.emulator.token);
    let answer: serde_json::Value =
        serde_json::from_slice(&request.send().await.unwrap().bytes().await.unwrap()).unwrap();
    answer.pointer("/files/0").unwrap_or(&answer)["id"].as_str().unwrap_or_else(|| panic!("{answer}")).into()
}

#[tokio::test]
async fn a_name_that_was_taken_meanwhile_is_given_up() {
    let (rig, mut driver, _) = start(&[]).await;
    let held = written(&mut driver, "a", None, b"ours").await;
    assert!(rig.put("batch/theirs", b"1") && rig.put("b", b"2") && rig.put("c", b"3"));
    for outcome in [
        driver.act(Action::MakeFolder { path: path("batch") }, b"").await,
        driver.write("b", None, b"ours").await,
        driver.act(Action::MoveFile { from: path("a"), path: path("c"), held }, b"").await,
    ] {
        assert_eq!(outcome.unwrap_err().kind, FaultKind::LostRace);
    }
    assert_eq!(contents(&rig), ["a=ours", "b=2", "batch/", "batch/theirs=1", "c=3"]);
    assert_eq!(paths(&driver).await, ["a", "b", "batch", "batch/theirs", "c"]);
}

#[tokio::test]
async fn the_files_of_both_twins_are_listed() {
    let (rig, mut driver, _) = start(&[]).await;
    driver.act(Action::MakeFolder { path: path("batch") }, b"").await.unwrap();
    assert!(rig.put("other/theirs", b"1") && rig.emulator.outsider().rename("/share/other", "/share/batch"));
    let changes = (0..8).map(|number| writing(10 + number, &format!("batch/{number}"), Expect::Absent, b"x")).collect();
    assert!(driver.adapter.apply(changes).await.iter().all(Result::is_ok));
    let paths = paths(&driver).await;
    let theirs = paths.iter().find(|path| path.ends_with("/theirs")).unwrap();
    assert_eq!((paths.len(), driver.current(theirs).await.unwrap().unwrap().1), (11, b"1".to_vec()));
}

#[tokio::test]
async fn a_native_document_is_left_alone() {
    let (rig, mut driver, _) = start(&[]).await;
    driver.act(Action::MakeFolder { path: path("docs") }, b"").await.unwrap();
    let folder = call_api(&rig, "files?q=name%3D'docs'", None).await;
    let document = json!({"name": "agenda", "mimeType": "application/vnd.google-apps.document", "parents": [folder]});
    call_api(&rig, "files", Some(document)).await;
    let held = written(&mut driver, "docs/agenda", None, b"plain").await;
    assert_eq!(list(&driver).await.unwrap().obstacles.len(), 1);
    assert_eq!(contents(&rig), ["docs/", "docs/agenda=", "docs/agenda#2=plain"]);
    driver.act(Action::RemoveFile { path: path("docs/agenda"), held }, b"").await.unwrap();
    let removal = driver.act(Action::RemoveFolder { path: path("docs") }, b"").await;
    assert_eq!(removal.unwrap_err().kind, FaultKind::NotEmpty);
    assert_eq!(contents(&rig), ["docs/", "docs/agenda="]);
}

#[tokio::test]
async fn a_covered_save_is_rescued_once_wherever_we_crash() {
    for (saves, lag) in [("new_revision", "0"), ("in_place", "0"), ("new_revision", "2")] {
        for calls in 1.. {
            let switches = [("v2_if_match", "ignored"), ("outsider_saves", saves), ("revision_lag_calls", lag)];
            let (rig, mut driver, notes) = start(&switches).await;
            let change = writing(7, "a.txt", Expect::File(written(&mut driver, "a.txt", None, b"seen").await), b"ours");
            let mut since_upload = 0;
            let is_last = move |call, outsider: &dyn Outsider| {
                since_upload += u32::from(since_upload > 0 || call == Call::Upload);
                assert!(since_upload != 1 || outsider.put("/share/a.txt", b"theirs"));
                since_upload == calls
            };
            let has_crashed = crash(&rig, driver, change, is_last).await;
            let driver = Driver::join(rig.replica(notes)).await;
            let landed = driver.adapter.settle(&[IntentId(7)], IntentId(7)).await.unwrap();
            assert_eq!(contents(&rig), ["a (rescued).txt=theirs", "a.txt=ours"], "{saves}, after {calls} calls");
            if !has_crashed {
                break;
            }
            assert_eq!(landed, [IntentId(7)]);
        }
    }
}

#[tokio::test]
async fn a_save_that_was_trashed_just_before_a_crash_comes_back() {
    for (saved, is_folder) in [("/share/a", false), ("/share/f/new", true)] {
        let (rig, mut driver, notes) = start(&[]).await;
        let held = written(&mut driver, "a", None, b"seen").await;
        driver.act(Action::MakeFolder { path: path("f") }, b"").await.unwrap();
        let action = if is_folder {
            Action::RemoveFolder { path: path("f") }
        } else {
            Action::RemoveFile { path: path("a"), held }
        };
        let change = Change { intent: IntentId(7), action, body: Body::Whole(Default::default()) };
        assert!(
            crash(&rig, driver, change, move |call, outsider| call == Call::Write && outsider.put(saved, b"theirs"))
                .await
        );
        assert!(!contents(&rig).concat().contains("theirs"));
        let driver = Driver::join(rig.replica(notes)).await;
        driver.adapter.settle(&[IntentId(7)], IntentId(7)).await.unwrap();
        assert_eq!(driver.current(&saved["/share/".len()..]).await.unwrap().unwrap().1, b"theirs");
    }
}

#[tokio::test]
async fn the_feed_brings_back_a_folder_whose_file_no_listing_showed() {
    let (rig, mut driver, _) = start(&[("listing_lag_calls", "1000")]).await;
    for folder in ["f", "f/g"] {
        driver.act(Action::MakeFolder { path: path(folder) }, b"").await.unwrap();
    }
    assert!(rig.put("f/g/new", b"theirs"));
    for folder in ["f/g", "f"] {
        driver.act(Action::RemoveFolder { path: path(folder) }, b"").await.unwrap();
    }
    assert_eq!(paths(&driver).await, ["f", "f/g", "f/g/new"]);
    assert_eq!(contents(&rig), ["f/", "f/g/", "f/g/new=theirs"]);

    assert!(rig.emulator.outsider().remove("/share/f"));
    assert!(paths(&driver).await.is_empty() && contents(&rig).is_empty());
}

#[tokio::test]
async fn nothing_is_moved_or_written_into_the_trash_and_called_done() {
    let (rig, mut driver, _) = start(&[("v2_if_match", "ignored")]).await;
    let held = written(&mut driver, "a", None, b"1").await;
    driver.act(Action::MakeFolder { path: path("f") }, b"").await.unwrap();
    assert!(rig.emulator.outsider().remove("/share/f"));
    assert_eq!(driver.write("f/b", None, b"2").await.unwrap_err().kind, FaultKind::LostRace);
    let moved = driver.act(Action::MoveFile { from: path("a"), path: path("f/a"), held: held.clone() }, b"").await;
    assert_eq!((moved.unwrap_err().kind, contents(&rig)), (FaultKind::LostRace, vec!["a=1".to_owned()]));
    before_first(&rig, Call::Upload, |outsider| outsider.remove("/share/a"));
    assert_eq!(driver.write("a", Some(held), b"3").await.unwrap_err().kind, FaultKind::LostRace);
}

#[tokio::test]
async fn an_upload_carries_on_after_a_restart() {
    let bytes = vec![5; 9 << 20];
    let (rig, driver, notes) = start(&[("chunks", "partial")]).await;
    let mut uploads = 0;
    let is_first_part = move |call, _: &dyn Outsider| {
        uploads += u32::from(call == Call::Upload);
        uploads == 2
    };
    assert!(crash(&rig, driver, writing(7, "big", Expect::Absent, &bytes), is_first_part).await);
    let mut driver = Driver::join(rig.replica(notes)).await;
    assert_eq!(driver.adapter.settle(&[IntentId(7)], IntentId(7)).await.unwrap(), []);
    set(&rig, "lose_reply_every", "2");
    rig.emulator.take_calls();
    written(&mut driver, "big", None, &bytes).await;
    assert!(rig.emulator.take_calls().iter().map(|call| call.bytes_in).sum::<usize>() < bytes.len() * 2 / 3);
    assert!(rig.visible().into_values().eq([Some(bytes)]));
}

#[tokio::test]
async fn false_refusals_and_stale_answers_do_not_stop_a_replace() {
    for switch in ["spurious_412_every", "stale_answer_every"] {
        let (rig, mut driver, _) = start(&[(switch, "1")]).await;
        let held = written(&mut driver, "a", None, b"1").await;
        let held = written(&mut driver, "a", Some(held), b"2").await;
        assert_eq!((driver.current("a").await.unwrap().unwrap().0, contents(&rig)), (held, vec!["a=2".to_owned()]));
    }
}

#[tokio::test]
async fn damaged_bytes_never_stay_under_the_name() {
    let (rig, mut driver, _) = start(&[("damage_upload_every", "1")]).await;
    assert!(driver.write("a", None, b"first").await.is_err() && contents(&rig).is_empty());
    assert!(rig.put("a", b"first"));
    let mut held = driver.current("a").await.unwrap().map(|(held, _)| held);
    set(&rig, "damage_upload_every", "3");
    for text in ["third", "fourth", "fifth"] {
        held = Some(written(&mut driver, "a", held, text.as_bytes()).await);
        assert!(contents(&rig).contains(&format!("a={text}")));
    }
    assert!(contents(&rig).len() > 1, "no upload was damaged");
}

#[tokio::test]
async fn lag_and_a_lost_cursor_delete_nothing_and_revive_nothing() {
    let (rig, mut driver, _) = start(&[("listing_lag_calls", "1000"), ("feed_lag_calls", "6")]).await;
    written(&mut driver, "kept", None, b"1").await;
    let held = written(&mut driver, "removed", None, b"2").await;
    driver.act(Action::RemoveFile { path: path("removed"), held }, b"").await.unwrap();
    for pass in 0..10 {
        set(&rig, "cursor_epoch", if pass < 8 { "0" } else { "1" });
        assert_eq!(paths(&driver).await, ["kept"]);
    }
}

#[tokio::test]
async fn a_root_that_is_gone_or_a_full_drive_is_named_as_such() {
    let (rig, mut driver, _) = start(&[("quota_bytes", "4")]).await;
    written(&mut driver, "a", None, b"1").await;
    assert_eq!(driver.write("b", None, b"12345").await.unwrap_err().kind, FaultKind::Full);
    let outsider = rig.emulator.outsider();
    assert!(outsider.rename("/share", "/elsewhere/share"));
    assert_eq!(list(&driver).await, Err(FaultKind::RootMissing));
    assert!(outsider.rename("/elsewhere/share", "/share"));
    assert_eq!(paths(&driver).await, ["a"]);
    assert!(outsider.remove("/share") && outsider.make_folder("/share"));
    assert_eq!(list(&driver).await, Err(FaultKind::RootReplaced));
}

#[tokio::test]
async fn a_shared_drive_is_followed_through_its_own_log() {
    let rig = Rig::start("gdrive", &[]).await;
    let drive = call_api(&rig, "drives?requestId=1", Some(json!({"name": "Team"}))).await;
    assert!(rig.emulator.outsider().put("/@Team/paper/a", b"1"));
    let mut driver = Driver::join(rig.account(&[("team_drive", &drive)]).folder("/paper", Notes::default())).await;
    assert!(rig.emulator.outsider().put("/@Team/paper/b", b"2"));
    assert_eq!(paths(&driver).await, ["a", "b"]);
    let held = driver.current("b").await.unwrap().unwrap().0;
    written(&mut driver, "b", Some(held), b"3").await;
    assert_eq!(rig.emulator.outsider().snapshot("/@Team/paper")["b"].as_deref(), Some(&b"3"[..]));
}

#[tokio::test]
async fn work_costs_few_calls() {
    let (rig, mut driver, _) = start(&[]).await;
    let calls = || rig.emulator.take_calls().into_iter().map(|record| record.call).collect::<Vec<_>>();
    assert!((0..1000).all(|number| rig.put(&format!("many/{number}"), b"x")));
    assert_eq!(paths(&driver).await.len(), 1001);
    calls();
    list(&driver).await.unwrap();
    assert_eq!(calls(), [Call::Feed]);

    driver.act(Action::MoveFolder { from: path("many"), path: path("moved"), key: None }, b"").await.unwrap();
    assert_eq!(calls(), [Call::Read, Call::Write, Call::Read]);

    let changes = (0..100).map(|number| writing(10 + number, &number.to_string(), Expect::Absent, b"x")).collect();
    assert!(driver.adapter.apply(changes).await.iter().all(Result::is_ok));
    driver.adapter.settle(&[], IntentId(110)).await.unwrap();
    assert_eq!(calls().len(), 101);

    let held = driver.current("0").await.unwrap().unwrap().0;
    calls();
    let held = written(&mut driver, "0", Some(held), b"y").await;
    assert_eq!(calls(), [Call::Read, Call::Upload, Call::Read]);
    driver.act(Action::RemoveFile { path: path("0"), held }, b"").await.unwrap();
    assert_eq!(calls(), [Call::Read, Call::Write]);
}

#[tokio::test]
async fn a_save_that_a_late_removal_takes_with_it_comes_back() {
    let (rig, mut driver, _) = start(&[]).await;
    let (held, adapter) = (written(&mut driver, "a", None, b"seen").await, driver.adapter.clone());
    let id = call_api(&rig, "files?q=name%3D%27a%27", None).await;
    let change =
        Change { action: Action::RemoveFile { path: path("a"), held }, ..writing(7, "a", Expect::Absent, b"") };
    assert!(crash(&rig, driver, change, |call, _| call == Call::Write).await);
    // Putting it back makes the call one that has yet to land.
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    let untrash =
        http.patch(format!("http://{}/drive/v3/files/{id}", rig.emulator.address)).body(r#"{"trashed":false}"#);
    untrash.header("content-type", "application/json").bearer_auth(&rig.emulator.token).send().await.unwrap();
    adapter.settle(&[IntentId(7)], IntentId(7)).await.unwrap();
    assert_eq!(contents(&rig), ["a=seen"]);

    assert!(rig.put("a", b"saved") && rig.emulator.outsider().remove("/share/a"));
    adapter.settle(&[], IntentId(8)).await.unwrap();
    assert_eq!(contents(&rig), ["a=saved"]);
}
