//! What is particular to the Dropbox adapter.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cloud_adapters::cloud::Notes;
use cloud_adapters::{Adapter, Body, Change};
use futures::{FutureExt, StreamExt};
use protocol::{Action, Content, Expect, Fault, FaultKind, Held, IgnoreRules, IntentId, Item, Listing, Open, Scope};
use simulations::emulators::{Call, CallRecord, Outsider};

use crate::conformance::{Driver, path};
use crate::rig::Rig;

const PART_BYTES: usize = 8 << 20;
/// Each way in which the feed may tell of a move or a deletion.
const FEEDS: [&[(&str, &str)]; 3] = [
    &[],
    &[("move_order", "entry_first"), ("deleted_children", "listed"), ("feed_edits", "each"), ("page_size", "2")],
    &[
        ("moved_children", "omitted"),
        ("lists_own_folder", "no"),
        ("case_rename_feed", "entry"),
        ("parent_case", "lower"),
    ],
];

/// A root that holds these files, each with its path as its content.
async fn joined(switches: &[(&str, &str)], files: &[&str]) -> (Rig, Driver, Notes) {
    let (rig, notes) = (Rig::start("dropbox", switches).await, Notes::default());
    files.iter().for_each(|file| assert!(rig.put(file, file.as_bytes())));
    let driver = Driver::join(rig.replica(notes.clone())).await;
    rig.emulator.take_calls();
    (rig, driver, notes)
}

fn set(rig: &Rig, switch: &str, value: &str) {
    rig.emulator.setting().switches.set(switch, value).unwrap();
}

async fn seed(rig: &Rig, kind: &str, below: &str) {
    let url = format!("http://{}/_seed/{kind}?path=/share/{below}", rig.emulator.address);
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    assert_eq!(client.post(url).body("seeded").send().await.unwrap().status(), 204);
}

async fn list(adapter: &dyn Adapter) -> Result<Listing, Fault> {
    adapter.list(&Scope::everything(), &IgnoreRules::default()).await
}

async fn items(driver: &Driver) -> BTreeMap<String, Item> {
    list(&*driver.adapter).await.unwrap().items.into_iter().map(|(path, item)| (path.as_str().into(), item)).collect()
}

async fn paths(driver: &Driver) -> Vec<String> {
    items(driver).await.into_keys().collect()
}

async fn held(driver: &Driver, name: &str) -> Held {
    driver.current(name).await.unwrap().unwrap().0
}

fn creating(name: &str, bytes: &[u8]) -> Change {
    let (path, content) = (path(name), Content::of(bytes));
    let action = Action::Write { path, expect: Expect::Absent, content, attributes: Default::default() };
    Change { intent: IntentId(0), action, body: Body::Whole(Bytes::copy_from_slice(bytes)) }
}

fn count(calls: &[CallRecord], kind: Call) -> usize {
    calls.iter().filter(|record| record.call == kind).count()
}

/// Runs `work` just before the Nth call of a kind.
fn before(rig: &Rig, kind: Call, nth: usize, mut work: impl FnMut(&dyn Outsider) + Send + 'static) {
    let mut seen = 0;
    rig.emulator.before_each_call(move |call, outsider| {
        seen += usize::from(call == kind);
        if call == kind && seen == nth {
            work(outsider);
        }
    });
}

/// Stops a change as a crash would, once its Nth write has reached Dropbox.
async fn crash_at_write(rig: &Rig, driver: Driver, action: Action, nth: usize, first: fn(&dyn Outsider)) {
    let reached = Arc::new(tokio::sync::Notify::new());
    let signal = reached.clone();
    before(rig, Call::Write, nth, move |outsider| {
        first(outsider);
        signal.notify_one();
    });
    let change = Change { intent: IntentId(0), action, body: Body::Whole(Bytes::new()) };
    futures::select_biased! {
        () = reached.notified().fuse() => {}
        outcome = driver.adapter.apply(vec![change]).fuse() => panic!("it finished first, with {outcome:?}"),
    }
}

#[tokio::test]
async fn an_idle_pass_is_one_call_even_after_a_restart() {
    let (rig, driver, notes) = joined(&[], &["a/b"]).await;
    let root = driver.adapter.open(Open::Join).await.unwrap();
    rig.emulator.take_calls();
    let restarted = rig.replica(notes);
    restarted.open(Open::Known(root.id)).await.unwrap();
    assert_eq!(list(&*restarted).await.unwrap().items.len(), 2);
    assert_eq!(rig.emulator.take_calls().len(), 1);
}

#[tokio::test]
async fn small_files_are_written_and_deleted_in_batches() {
    let (rig, driver, _) = joined(&[], &[]).await;
    let names: Vec<String> = (0..100).map(|number| number.to_string()).collect();
    let written = driver.adapter.apply(names.iter().map(|name| creating(name, name.as_bytes())).collect()).await;
    assert_eq!((rig.emulator.take_calls().len(), rig.visible().len()), (10, 100));

    assert!(rig.put("7", b"edited"));
    before(&rig, Call::Write, 1, |outsider| assert!(outsider.put("/share/8", b"edited later")));
    let removal = |(name, item): (&String, Result<Option<Item>, Fault>)| {
        let revision = item.unwrap().unwrap().file().unwrap().revision.clone();
        let held = Held { revision, content: Content::of(name.as_bytes()) };
        Change { action: Action::RemoveFile { path: path(name), held }, ..creating(name, b"") }
    };
    let removed = driver.adapter.apply(names.iter().zip(written).map(removal).collect()).await;
    let failed: Vec<_> =
        removed.iter().enumerate().filter_map(|(at, one)| Some((at, one.as_ref().err()?.kind))).collect();
    assert_eq!(failed, [(7, FaultKind::LostRace), (8, FaultKind::LostRace)]);
    assert!(rig.emulator.take_calls().len() <= 6);
    assert_eq!(rig.visible().into_keys().collect::<Vec<_>>(), ["7", "8"]);
}

#[tokio::test]
async fn a_batch_outlasts_contention_and_lost_sessions() {
    let (rig, driver, _) = joined(&[("contention_every", "5")], &[]).await;
    let rig = Arc::new(rig);
    let steered = Arc::downgrade(&rig);
    before(&rig, Call::Upload, 2, move |_| set(&steered.upgrade().unwrap(), "session_epoch", "1"));
    let written = driver.adapter.apply((0..6).map(|number| creating(&number.to_string(), b"x")).collect()).await;
    assert!(written.iter().all(Result::is_ok), "{written:?}");
    assert_eq!(rig.visible().len(), 6);
}

#[tokio::test]
async fn renaming_a_large_folder_is_one_write_and_changes_no_revision() {
    let files: Vec<String> = (0..1000).map(|number| format!("lab/{number}")).collect();
    let (rig, mut driver, _) = joined(&[], &files.iter().map(String::as_str).collect::<Vec<_>>()).await;
    let earlier = items(&driver).await;
    rig.emulator.take_calls();
    driver.act(Action::MoveFolder { from: path("lab"), path: path("lab-2"), key: None }, b"").await.unwrap();
    assert!(items(&driver).await.into_values().eq(earlier.into_values()));
    let calls = rig.emulator.take_calls();
    assert_eq!((count(&calls, Call::Write), calls.len()), (1, 4), "{calls:#?}");
}

#[tokio::test]
async fn a_rev_that_a_move_made_stale_is_no_lost_race() {
    let (rig, mut driver, _) = joined(&[("move_not_found_every", "2")], &["a/kept", "a/gone"]).await;
    let (kept, gone) = (held(&driver, "a/kept").await, held(&driver, "a/gone").await);
    for (from, to) in [("a", "b"), ("b", "c")] {
        driver.act(Action::MoveFolder { from: path(from), path: path(to), key: None }, b"").await.unwrap();
    }
    driver.write("c/kept", Some(kept), b"new").await.unwrap();
    driver.act(Action::RemoveFile { path: path("c/gone"), held: gone }, b"").await.unwrap();
    assert_eq!(rig.visible(), [("c".into(), None), ("c/kept".into(), Some(b"new".to_vec()))].into());
}

#[tokio::test]
async fn the_mirror_follows_any_run_of_changes_however_the_feed_tells_it() {
    for (seed, feed) in FEEDS.into_iter().enumerate() {
        let (rig, mut driver, _) = joined(feed, &[]).await;
        let (mut rng, outsider) = (fastrand::Rng::with_seed(seed as u64), rig.emulator.outsider());
        for round in 0..60 {
            for step in 0..rng.usize(1..8) {
                let [one, other] = [(); 2].map(|()| {
                    (0..rng.usize(1..4)).map(|_| ["a", "b", "c"][rng.usize(..3)]).collect::<Vec<_>>().join("/")
                });
                let (from, to, bytes) = (format!("/share/{one}"), format!("/share/{other}"), format!("{round} {step}"));
                let _: bool = match rng.usize(..10) {
                    0..3 => outsider.put(&from, bytes.as_bytes()),
                    3 => outsider.make_folder(&from),
                    4..7 => outsider.rename(&from, &to),
                    7 => outsider.remove(&from),
                    8 => driver.write(&one, None, bytes.as_bytes()).await.is_ok(),
                    _ => driver
                        .act(Action::MoveFolder { from: path(&one), path: path(&other), key: None }, b"")
                        .await
                        .is_ok(),
                };
            }
            if round % 20 == 19 {
                set(&rig, "cursor_epoch", &round.to_string());
            }
            let listed = items(&driver).await.into_iter().map(|(path, item)| (path, item.file().map(|file| file.size)));
            let truth = rig.visible().into_iter().map(|(path, bytes)| (path, bytes.map(|bytes| bytes.len() as u64)));
            assert_eq!(listed.collect::<Vec<_>>(), truth.collect::<Vec<_>>(), "{feed:?}, round {round}");
        }
    }
}

#[tokio::test]
async fn a_parents_spelling_comes_from_its_own_entry() {
    for feed in FEEDS {
        let (rig, driver, _) = joined(feed, &["Team/Docs/a.txt"]).await;
        let file = items(&driver).await.remove("Team/Docs/a.txt");
        assert!(rig.emulator.outsider().rename("/share/Team/Docs", "/share/Team/docs"));
        assert_eq!(items(&driver).await.remove("Team/docs/a.txt"), file);
        assert_eq!(
            paths(&Driver::join(rig.replica(Notes::default())).await).await,
            ["Team", "Team/docs", "Team/docs/a.txt"]
        );
    }
}

#[tokio::test]
async fn a_long_wait_in_mid_listing_is_obeyed_and_deletes_nothing() {
    let (rig, driver, _) = joined(&[("page_size", "1")], &["a", "b", "c", "d", "e"]).await;
    for (switch, value) in [("cursor_epoch", "1"), ("throttle_wait_s", "300"), ("throttle_every", "6")] {
        set(&rig, switch, value);
    }
    for calls in [6, 0] {
        let kind = list(&*driver.adapter).await.unwrap_err().kind;
        assert!(matches!(kind, FaultKind::Throttled(wait) if wait > Duration::from_secs(200)), "{kind:?}");
        assert_eq!(rig.emulator.take_calls().len(), calls);
    }
}

#[tokio::test]
async fn a_tree_too_large_for_one_listing_is_walked() {
    let (rig, driver, _) = joined(&[("recursive_listing_max", "2")], &["a/b/c", "d"]).await;
    assert!(rig.put("a/e", b"later"));
    assert_eq!(paths(&driver).await, ["a", "a/b", "a/b/c", "a/e", "d"]);
}

#[tokio::test]
async fn a_missing_root_is_neither_emptied_nor_made_again() {
    let (rig, mut driver, _) = joined(&[], &["a"]).await;
    let outsider = rig.emulator.outsider();
    assert!(outsider.rename("/share", "/away"));
    assert_eq!(driver.write("b", None, b"b").await.unwrap_err().kind, FaultKind::RootMissing);
    assert_eq!(list(&*driver.adapter).await.unwrap_err().kind, FaultKind::RootMissing);
    assert!(outsider.make_folder("/share"));
    assert_eq!(list(&*driver.adapter).await.unwrap_err().kind, FaultKind::RootReplaced);
    assert!(outsider.remove("/share") && outsider.rename("/away", "/share"));
    assert_eq!(paths(&driver).await, ["a"]);
}

#[tokio::test]
async fn an_upload_resumes_after_a_restart_unless_it_held_wrong_bytes() {
    let bytes = Bytes::from(vec![7; 2 * PART_BYTES + 100]);
    for (first_byte, parts_sent_again) in [(7, 1), (8, 2)] {
        let (rig, driver, notes) = joined(&[], &[]).await;
        let pieces =
            [Ok(vec![first_byte].into()), Ok(bytes.slice(1..2 * PART_BYTES + 1)), Err(Fault::other("it broke"))];
        let broken = Body::Streamed(Arc::new(move || futures::stream::iter(pieces.clone()).boxed()));
        let change = creating("big", &bytes);
        assert!(driver.adapter.apply(vec![Change { body: broken, ..change.clone() }]).await[0].is_err());
        let restarted = Driver::join(rig.replica(notes)).await;
        rig.emulator.take_calls();
        restarted.adapter.apply(vec![change]).await.remove(0).unwrap();
        let sent: usize = rig.emulator.take_calls().iter().map(|record| record.bytes_in).sum();
        assert_eq!(sent / PART_BYTES, parts_sent_again);
        assert!(rig.visible()["big"].as_deref() == Some(&bytes[..]));
    }
}

#[tokio::test]
async fn a_save_in_a_folder_being_removed_is_rescued_after_a_crash() {
    for (name_is_taken, rescued) in [(false, "scans/new.png"), (true, "scans (rescued)/new.png")] {
        let (rig, mut driver, notes) = joined(&[], &[]).await;
        driver.act(Action::MakeFolder { path: path("scans") }, b"").await.unwrap();
        // The first write makes the holding folder, and the second moves the folder there.
        let save = |outsider: &dyn Outsider| assert!(outsider.put("/share/scans/new.png", b"new"));
        crash_at_write(&rig, driver, Action::RemoveFolder { path: path("scans") }, 2, save).await;
        assert!(rig.visible().is_empty());
        assert!(!name_is_taken || rig.put("scans/later.png", b"later"));
        let restarted = Driver::join(rig.replica(notes)).await;
        restarted.adapter.settle(&[IntentId(0)], IntentId(0)).await.unwrap();
        assert_eq!(restarted.current(rescued).await.unwrap().unwrap().1, b"new");
        rig.emulator.take_calls();
        restarted.adapter.settle(&[], IntentId(1)).await.unwrap();
        assert!(rig.emulator.take_calls().is_empty());
    }
}

#[tokio::test]
async fn a_change_of_case_is_undone_after_a_crash_and_can_be_made_again() {
    let (rig, driver, notes) = joined(&[("case_rename", "refused")], &["Notes/a.txt"]).await;
    let rename = Action::MoveFolder { from: path("Notes"), path: path("notes"), key: None };
    crash_at_write(&rig, driver, rename.clone(), 1, |_| {}).await;
    let mut restarted = Driver::join(rig.replica(notes)).await;
    restarted.adapter.settle(&[IntentId(0)], IntentId(0)).await.unwrap();
    assert_eq!(paths(&restarted).await, ["Notes", "Notes/a.txt"]);
    restarted.act(rename, b"").await.unwrap();
    assert_eq!(paths(&restarted).await, ["notes", "notes/a.txt"]);
}

#[tokio::test]
async fn documents_and_links_are_reported_and_left_alone() {
    let (rig, mut driver, _) = joined(&[], &["d/plan.paper"]).await;
    seed(&rig, "symlink", "d/link").await;
    seed(&rig, "restricted", "claimed").await;
    let listing = list(&*driver.adapter).await.unwrap();
    let mut obstacles: Vec<&str> = listing.obstacles.iter().map(|obstacle| obstacle.path.as_str()).collect();
    obstacles.sort();
    assert_eq!((obstacles, listing.items.len()), (vec!["d/link", "d/plan.paper"], 2));
    assert_eq!(driver.write("d/link", None, b"x").await.unwrap_err().kind, FaultKind::LostRace);
    assert_eq!(driver.act(Action::RemoveFolder { path: path("d") }, b"").await.unwrap_err().kind, FaultKind::NotEmpty);
    assert_eq!(driver.current("claimed").await.unwrap_err().kind, FaultKind::Refused);
}

#[tokio::test]
async fn sharing_a_folder_deletes_nothing_and_a_shared_folder_is_never_left() {
    let (rig, mut driver, _) = joined(&[], &["theirs/a"]).await;
    driver.act(Action::MakeFolder { path: path("ours") }, b"").await.unwrap();
    let earlier = items(&driver).await;
    seed(&rig, "read_only_share", "theirs").await;
    seed(&rig, "share", "ours").await;
    assert_eq!(items(&driver).await, earlier);
    assert_eq!(driver.write("theirs/b", None, b"b").await.unwrap_err().kind, FaultKind::Refused);
    assert_eq!(
        driver.act(Action::RemoveFolder { path: path("ours") }, b"").await.unwrap_err().kind,
        FaultKind::Refused
    );
}

#[tokio::test]
async fn a_folder_is_removed_without_leaving_the_shared_folder_that_holds_it() {
    let (rig, mut driver, notes) = joined(&[], &["team/a"]).await;
    seed(&rig, "share", "team").await;
    driver.act(Action::MakeFolder { path: path("team/old") }, b"").await.unwrap();
    crash_at_write(&rig, driver, Action::RemoveFolder { path: path("team/old") }, 2, |_| {}).await;
    assert!(rig.visible().keys().any(|path| path.starts_with("team/cloudweave-moving-")));
    let restarted = Driver::join(rig.replica(notes)).await;
    restarted.adapter.settle(&[IntentId(0)], IntentId(0)).await.unwrap();
    assert_eq!(paths(&restarted).await, ["team", "team/a"]);
}

#[tokio::test]
async fn each_lasting_refusal_has_its_own_fault_and_is_not_sent_again() {
    for (switch, name, kind) in [
        (("quota_bytes", "2"), "a", FaultKind::Full),
        (("emoji", "refused"), "party🎈", FaultKind::Refused),
        (("temporary_names", "refused"), "~$a", FaultKind::Refused),
        (("read_only_scopes", "1"), "a", FaultKind::Misconfigured),
    ] {
        let (rig, mut driver, _) = joined(&[], &[]).await;
        set(&rig, switch.0, switch.1);
        assert_eq!(driver.write(name, None, b"abc").await.unwrap_err().kind, kind, "{switch:?}");
        assert_eq!(count(&rig.emulator.take_calls(), Call::Upload), 1);
    }
}

#[tokio::test]
async fn a_team_space_is_reached_by_a_setting() {
    let (rig, _, _) = joined(&[("account", "team")], &["a"]).await;
    let team = Driver::join(rig.account(&[("space", "team")]).folder("/", Notes::default())).await;
    let found = paths(&team).await.into_iter().find(|path| path.ends_with("/share/a")).unwrap();
    assert_eq!(team.current(&found).await.unwrap().unwrap().1, b"a");
    let home = Driver::join(rig.account(&[]).folder("/", Notes::default())).await;
    assert_eq!(paths(&home).await, ["share", "share/a"]);
    let mistyped = rig.account(&[("space", "teem")]).folder("/", Notes::default());
    assert_eq!(mistyped.open(Open::Join).await.unwrap_err().kind, FaultKind::Misconfigured);
}
