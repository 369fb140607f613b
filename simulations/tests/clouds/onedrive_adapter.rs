//! What is particular to OneDrive: its tags, its feed, its special items, and the procedures that move things aside.

use std::sync::Arc;
use std::time::Duration;

use cloud_adapters::cloud::{Account, Notes, RemoteSettings, profile_named};
use cloud_adapters::{Adapter, Body, Change};
use futures::StreamExt;
use protocol::{
    Action, Content, Expect, FaultKind, Held, IgnoreRules, IntentId, Item, Listing, Name, Open, RootId, Scope,
};
use simulations::emulators::{Call, Outsider};

use crate::conformance::{Driver, path};
use crate::rig::Rig;

/// Every file is then replaced as a large one is.
const NEVER_IN_PLACE: &[(&str, &str)] = &[("in_place_mb", "0")];

async fn start(switches: &[(&str, &str)], files: &[&str]) -> (Rig, Driver) {
    let rig = Rig::start("onedrive", switches).await;
    files.iter().for_each(|name| assert!(rig.put(name, b"old")));
    let driver = Driver::join(rig.replica(Notes::default())).await;
    (rig, driver)
}

fn set(rig: &Rig, switch: &str, value: &str) {
    rig.emulator.setting().switches.set(switch, value).unwrap();
}

async fn list(adapter: &Arc<dyn Adapter>) -> Result<Listing, FaultKind> {
    adapter.list(&Scope::everything(), &IgnoreRules::default()).await.map_err(|fault| fault.kind)
}

async fn listed(adapter: &Arc<dyn Adapter>) -> Vec<String> {
    let mut paths: Vec<_> = list(adapter).await.unwrap().items.iter().map(|(path, _)| path.as_str().into()).collect();
    paths.sort();
    paths
}

async fn held(driver: &Driver, name: &str) -> Held {
    driver.current(name).await.unwrap().unwrap().0
}

fn contents(rig: &Rig) -> Vec<String> {
    let show = |(path, bytes): (String, Option<Vec<u8>>)| Some(format!("{path}={}", String::from_utf8(bytes?).ok()?));
    rig.visible().into_iter().filter_map(show).collect()
}

fn in_holding(outsider: &dyn Outsider, ending: &str) -> Option<String> {
    let name = outsider.snapshot("/share/.cloudweave").into_keys().find(|name| name.ends_with(ending))?;
    Some(format!("/share/.cloudweave/{name}"))
}

fn writing(name: &str, held: Option<Held>, bytes: &[u8]) -> Change {
    let (expect, content) = (held.map_or(Expect::Absent, Expect::File), Content::of(bytes));
    let action = Action::Write { path: path(name), expect, content, attributes: Default::default() };
    Change { intent: IntentId(7), action, body: Body::Whole(bytes.to_vec().into()) }
}

/// An adapter with these notes, as after a start of the program.
async fn boot(rig: &Rig, notes: &Notes, known: Option<RootId>) -> (Arc<dyn Adapter>, RootId) {
    let adapter = rig.account(NEVER_IN_PLACE).folder(&rig.root(), notes.clone());
    let id = adapter.open(known.map_or(Open::Join, Open::Known)).await.unwrap().id;
    (adapter, id)
}

/// Abandons a change as the emulator takes up the first call for which `is_time` holds. That call is carried out.
async fn crash_during(
    rig: &Rig,
    adapter: Arc<dyn Adapter>,
    change: Change,
    mut is_time: impl FnMut(Call, &dyn Outsider) -> bool + Send + 'static,
) -> bool {
    let (crash, mut crashes) = tokio::sync::mpsc::unbounded_channel();
    rig.emulator.before_each_call(move |call, outsider| _ = is_time(call, outsider).then(|| crash.send(())));
    let has_crashed = tokio::select! {
        biased;
        _ = crashes.recv() => true,
        _ = adapter.apply(vec![change]) => false,
    };
    rig.emulator.before_each_call(|_, _| {});
    has_crashed
}

fn after_calls(mut count: usize) -> impl FnMut(Call, &dyn Outsider) -> bool + Send {
    move |_, _| count.checked_sub(1).map(|fewer| count = fewer).is_none()
}

#[tokio::test]
async fn a_crash_at_any_call_of_a_swap_leaves_the_old_file_or_the_new() {
    let mut endings = Vec::new();
    for calls in 0.. {
        let ((rig, driver), notes) = (start(&[], &["a"]).await, Notes::default());
        let (adapter, id) = boot(&rig, &notes, None).await;
        list(&adapter).await.unwrap();
        let change = writing("a", Some(held(&driver, "a").await), b"new");
        if !crash_during(&rig, adapter, change, after_calls(calls)).await {
            break;
        }
        let (adapter, _) = boot(&rig, &notes, Some(id)).await;
        let landed = adapter.settle(&[IntentId(7)], IntentId(7)).await.unwrap();
        assert_eq!(contents(&rig), [if landed.is_empty() { "a=old" } else { "a=new" }], "after {calls} calls");
        assert_eq!(listed(&adapter).await, ["a"]);
        assert_eq!(in_holding(rig.emulator.outsider(), ".old"), None);
        endings.push(landed.len());
    }
    assert!(endings.contains(&0) && endings.contains(&1));
}

#[tokio::test]
async fn a_save_that_reaches_a_file_while_it_is_aside_is_rescued() {
    let (rig, _) = start(&[], &["a.txt"]).await;
    let mut driver = Driver::join(boot(&rig, &Notes::default(), None).await.0).await;
    let (seen, mut has_saved) = (held(&driver, "a.txt").await, false);
    rig.emulator.before_each_call(move |_, outsider| {
        has_saved = has_saved || in_holding(outsider, ".old").is_some_and(|aside| outsider.put(&aside, b"theirs"));
    });
    driver.write("a.txt", Some(seen), b"ours").await.unwrap();
    assert_eq!(contents(&rig), ["a (rescued).txt=theirs", "a.txt=ours"]);
    assert_eq!(listed(&driver.adapter).await, ["a (rescued).txt", "a.txt"]);
}

#[tokio::test]
async fn a_folder_that_gained_a_file_comes_back_after_a_crash() {
    let (rig, notes) = (Rig::start("onedrive", &[]).await, Notes::default());
    assert!(rig.emulator.outsider().make_folder("/share/scans"));
    let (adapter, id) = boot(&rig, &notes, None).await;
    list(&adapter).await.unwrap();
    let change = Change { action: Action::RemoveFolder { path: path("scans") }, ..writing("scans", None, b"") };
    let save = |_, outsider: &dyn Outsider| {
        in_holding(outsider, ".old").is_some_and(|aside| outsider.put(&format!("{aside}/new"), b"theirs"))
    };
    assert!(crash_during(&rig, adapter, change, save).await);
    let (adapter, _) = boot(&rig, &notes, Some(id)).await;
    adapter.settle(&[], IntentId(8)).await.unwrap();
    assert_eq!(listed(&adapter).await, ["scans", "scans/new"]);
}

#[tokio::test]
async fn an_upload_goes_on_after_a_restart_and_shows_only_when_whole() {
    let (rig, notes) = (Rig::start("onedrive", &[("placeholder", "visible")]).await, Notes::default());
    let (adapter, id) = boot(&rig, &notes, None).await;
    list(&adapter).await.unwrap();
    let bytes = b"0123456789".repeat(530_000);
    let (change, mut uploads) = (writing("big", None, &bytes), after_calls(1));
    let is_first_part = move |call, outsider: &dyn Outsider| call == Call::Upload && uploads(call, outsider);
    assert!(crash_during(&rig, adapter, change.clone(), is_first_part).await);

    let (adapter, _) = boot(&rig, &notes, Some(id)).await;
    assert_eq!(adapter.settle(&[IntentId(7)], IntentId(7)).await.unwrap(), []);
    assert!(listed(&adapter).await.is_empty() && rig.visible().is_empty());
    rig.emulator.take_calls();
    adapter.apply(vec![change]).await.remove(0).unwrap();
    assert!(rig.emulator.take_calls().iter().map(|call| call.bytes_in).sum::<usize>() < 100_000);
    assert!(rig.visible()["big"] == Some(bytes));
}

#[tokio::test]
async fn swaps_get_through_lost_replies_and_uploads_that_blink() {
    for (fault, period) in [("lose_reply_every", "5"), ("lose_reply_every", "6"), ("session_blink_every", "3")] {
        let (rig, _) = start(&[], &["a"]).await;
        let mut driver = Driver::join(boot(&rig, &Notes::default(), None).await.0).await;
        set(&rig, fault, period);
        for text in ["1", "2", "3", "4"] {
            for _ in 0..5 {
                let (seen, bytes) = driver.current("a").await.unwrap().expect("the name is never left vacant");
                if bytes == text.as_bytes() || driver.write("a", Some(seen), text.as_bytes()).await.is_ok() {
                    break;
                }
            }
            assert_eq!(contents(&rig), [format!("a={text}")], "{fault} {period}");
        }
    }
}

#[tokio::test]
async fn false_refusals_are_outlasted_without_dropping_the_condition() {
    for (fault, period) in [("false_mismatch_every", "2"), ("false_not_found_every", "1")] {
        let (rig, mut driver) =
            start(&[("account", "business"), (fault, period)], &["a.docx", "b.docx", "c.docx"]).await;
        let stale = held(&driver, "c.docx").await;
        driver.write("a.docx", Some(held(&driver, "a.docx").await), b"new").await.unwrap();
        let removal = Action::RemoveFile { path: path("b.docx"), held: held(&driver, "b.docx").await };
        driver.act(removal, b"").await.unwrap();
        assert!(rig.put("c.docx", b"theirs"));
        assert_eq!(driver.write("c.docx", Some(stale), b"ours").await.unwrap_err().kind, FaultKind::LostRace);
        assert_eq!(contents(&rig), ["a.docx=new", "c.docx=theirs"], "{fault}");
    }
}

#[tokio::test]
async fn a_librarys_rewrite_is_the_version_that_was_written() {
    let (rig, mut driver) = start(&[("account", "library"), ("etag_after_upload", "bumped")], &[]).await;
    let written = driver.write("deck.pptx", None, b"slides").await.unwrap();
    assert!(written.as_ref().and_then(Item::file).unwrap().size > 6);
    assert_eq!(driver.adapter.stat(&path("deck.pptx")).await.unwrap(), written);

    let replaced = driver.write("deck.pptx", Some(held(&driver, "deck.pptx").await), b"more").await.unwrap();
    assert_eq!(replaced.as_ref().and_then(Item::key), written.and_then(|item| item.key()));
    assert!(rig.put("deck.pptx", b"a real edit"));
    assert_eq!(driver.current("deck.pptx").await.unwrap().unwrap().1, b"a real edit");
}

#[tokio::test]
async fn an_edit_that_keeps_size_and_hash_is_noticed() {
    let (rig, mut driver) = start(&[("account", "business")], &[]).await;
    let dots = ".".repeat(159);
    driver.write("a", None, format!("A{dots}B").as_bytes()).await.unwrap();
    let seen = held(&driver, "a").await;
    assert!(rig.put("a", format!("B{dots}A").as_bytes()));
    assert_eq!(driver.write("a", Some(seen.clone()), b"ours").await.unwrap_err().kind, FaultKind::LostRace);
    assert_ne!(held(&driver, "a").await.revision, seen.revision);
}

#[tokio::test]
async fn deletes_that_the_feed_drops_are_found() {
    let (rig, driver) = start(&[("drop_tombstone_every", "1")], &["again/old", "gone", "kept"]).await;
    assert!(rig.emulator.outsider().remove("/share/again") && rig.emulator.outsider().remove("/share/gone"));
    assert!(rig.put("again/new", b"new"));
    assert_eq!(listed(&driver.adapter).await, ["again", "again/new", "gone", "kept"]);
    set(&rig, "feed_epoch", "1");
    assert_eq!(listed(&driver.adapter).await, ["again", "again/new", "kept"]);
}

#[tokio::test]
async fn what_a_drive_admits_to_having_lost_is_not_deleted_elsewhere() {
    let (rig, driver) = start(&[("resync_code", "resyncChangesUploadDifferences")], &["kept", "lost"]).await;
    set(&rig, "feed_epoch", "1");
    assert_eq!(listed(&driver.adapter).await, ["kept", "lost"]);
    assert!(rig.emulator.outsider().remove("/share/lost"));
    set(&rig, "feed_epoch", "2");
    for _ in 0..2 {
        assert_eq!(list(&driver.adapter).await.unwrap_err(), FaultKind::RootReplaced);
    }
    assert_eq!(listed(&Driver::join(driver.adapter).await.adapter).await, ["kept"]);
}

#[tokio::test]
async fn a_loss_is_also_noticed_when_a_full_listing_is_due() {
    let (rig, _) = start(&[("resync_code", "resyncChangesUploadDifferences")], &["deleted", "lost"]).await;
    let settings = RemoteSettings {
        access_token: Some(rig.emulator.token.clone()),
        endpoint: Some(rig.emulator.setting().origin.clone()),
        ca_file: Some(rig.ca_file()),
        relist: Some(Duration::ZERO),
        ..RemoteSettings::default()
    };
    let account = Account::new("onedrive", profile_named("onedrive").unwrap(), settings, None).unwrap();
    let driver = Driver::join(account.folder(&rig.root(), Notes::default())).await;
    assert!(rig.emulator.outsider().remove("/share/deleted"));
    assert_eq!(listed(&driver.adapter).await, ["lost"]);
    assert!(rig.emulator.outsider().remove("/share/lost"));
    set(&rig, "feed_epoch", "1");
    assert_eq!(list(&driver.adapter).await.unwrap_err(), FaultKind::RootReplaced);
}

#[tokio::test]
async fn folders_enter_and_leave_the_root_with_their_contents() {
    let (rig, driver) = start(&[("account", "business"), ("page_size", "2")], &["out/a"]).await;
    let outsider = rig.emulator.outsider();
    assert!(outsider.put("/in/deep/b", b"b"));
    assert_eq!(listed(&driver.adapter).await, ["out", "out/a"]);
    assert!(outsider.rename("/in", "/share/in") && outsider.rename("/share/out", "/out"));
    assert_eq!(listed(&driver.adapter).await, ["in", "in/deep", "in/deep/b"]);
    assert!(outsider.remove("/share"));
    assert_eq!(list(&driver.adapter).await.unwrap_err(), FaultKind::RootMissing);
}

#[tokio::test]
async fn special_items_are_named_and_left_alone() {
    let files = ["notes/n.notebook/page", "s.shortcut/x", "a.locked", "b.malware", "c.heic"];
    let (rig, mut driver) = start(&[("account", "business"), ("special_items", "1")], &files).await;
    let before = rig.visible();
    assert_eq!(listed(&driver.adapter).await, ["a.locked", "b.malware", "c.heic", "notes"]);
    assert_eq!(list(&driver.adapter).await.unwrap().obstacles.len(), 2);
    for name in ["b.malware", "c.heic"] {
        assert_eq!(driver.current(name).await.unwrap_err().kind, FaultKind::Refused, "{name}");
    }
    let locked = held(&driver, "a.locked").await;
    assert_eq!(driver.write("a.locked", Some(locked), b"new").await.unwrap_err().kind, FaultKind::Busy);
    assert_eq!(
        driver.act(Action::RemoveFolder { path: path("notes") }, b"").await.unwrap_err().kind,
        FaultKind::NotEmpty
    );
    assert_eq!(rig.visible(), before);
}

#[tokio::test]
async fn names_get_stand_ins_or_a_lasting_refusal() {
    let rig = Rig::start("onedrive", &[("names", "old_rules")]).await;
    let adapter = rig.account(&[("old_names", "true")]).folder(&rig.root(), Notes::default());
    let rules = adapter.open(Open::Join).await.unwrap().capabilities.names;
    let mut driver = Driver::join(adapter).await;
    for name in ["~100% #1", "Desktop.ini", ".lock", "a_vti_b", "COM0", "~$draft", "Maersk"] {
        driver.write(rules.stand_in(&Name::new(name).unwrap()).as_str(), None, b"first").await.unwrap();
    }
    assert_eq!(driver.write("Mærsk", None, b"second").await.unwrap_err().kind, FaultKind::Refused);
    assert!(contents(&rig).iter().all(|line| line.ends_with("=first")));
}

#[tokio::test]
async fn a_full_drive_a_long_wait_and_a_revoked_token_each_have_their_fault() {
    let (rig, mut driver) = start(&[("quota_bytes", "10")], &[]).await;
    for size in [11, 4_000_001] {
        assert_eq!(driver.write("a", None, &vec![0; size]).await.unwrap_err().kind, FaultKind::Full);
    }
    let other = Driver::join(rig.replica(Notes::default())).await;
    set(&rig, "throttle_wait_s", "300");
    set(&rig, "throttle_every", "1");
    assert!(matches!(list(&driver.adapter).await, Err(FaultKind::Throttled(_))));
    set(&rig, "throttle_every", "0");
    rig.emulator.setting().grants.revoke_all();
    assert_eq!(list(&other.adapter).await.unwrap_err(), FaultKind::Misconfigured);
}

#[tokio::test]
async fn calls_are_few() {
    for account in ["personal", "business"] {
        let (rig, mut driver) = start(&[("account", account)], &["folder/0"]).await;
        let calls = || rig.emulator.take_calls().iter().map(|record| record.call).collect::<Vec<_>>();
        calls();
        let changes = (1..=100).map(|number| writing(&format!("folder/{number}"), None, b"small")).collect();
        assert!(driver.adapter.apply(changes).await.iter().all(Result::is_ok));
        assert_eq!(calls(), [Call::Upload; 100]);
        let before = list(&driver.adapter).await.unwrap().items.len();
        assert_eq!(calls(), [Call::Feed], "our own echoes need no lookup");
        driver.act(Action::MoveFolder { from: path("folder"), path: path("moved"), key: None }, b"").await.unwrap();
        assert_eq!(list(&driver.adapter).await.unwrap().items.len(), before);
        assert_eq!(calls(), [Call::Read, Call::Write, Call::Feed]);

        Driver::join(rig.replica(Notes::default())).await;
        assert!(calls().len() <= 4, "a first listing asks for no file by itself");
    }
}

#[tokio::test]
async fn a_damaged_download_fails() {
    let (_rig, driver) = start(&[("wrong_body_every", "1")], &["a"]).await;
    let Some(Item::File(file)) = driver.adapter.stat(&path("a")).await.unwrap() else { panic!("no file") };
    let pieces: Vec<_> = driver.adapter.read(&path("a"), &file.revision, None).await.unwrap().bytes.collect().await;
    assert_eq!(pieces.last().unwrap().as_ref().unwrap_err().kind, FaultKind::Other);
}

#[tokio::test]
async fn a_file_that_is_moved_aside_late_comes_back() {
    let (rig, driver) = start(&[], &["a"]).await;
    let (adapter, _) = boot(&rig, &Notes::default(), None).await;
    list(&adapter).await.unwrap();
    let change = writing("a", Some(held(&driver, "a").await), b"new");
    // The old file returns, as if its move had yet to land.
    let (sender, aside) = std::sync::mpsc::channel();
    let undo = move |_, outsider: &dyn Outsider| {
        let Some(aside) = in_holding(outsider, ".old") else { return false };
        assert!(outsider.rename(&aside, "/share/a"));
        sender.send(aside).is_ok()
    };
    assert!(crash_during(&rig, adapter.clone(), change, undo).await);
    assert_eq!(adapter.settle(&[IntentId(7)], IntentId(7)).await.unwrap(), []);

    assert!(rig.emulator.outsider().rename("/share/a", &aside.recv().unwrap()));
    adapter.settle(&[], IntentId(8)).await.unwrap();
    assert_eq!(contents(&rig), ["a=old"]);
}
