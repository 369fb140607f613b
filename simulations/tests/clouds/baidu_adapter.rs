//! What is particular to the Baidu adapter: its probe, its swaps cut short, and a hash that cannot be trusted.

use std::sync::Arc;

use cloud_adapters::cloud::Notes;
use cloud_adapters::{Adapter, Body, Change};
use protocol::{Action, Content, Expect, FaultKind, Held, IgnoreRules, IntentId, Name, Open, Scope};
use simulations::emulators::{Call, CallRecord, Outsider};

use crate::conformance::{Driver, path};
use crate::rig::Rig;

const BLOCK: usize = 4 << 20;
const CUT_SHORT: IntentId = IntentId(1000);

async fn joined(switches: &[(&str, &str)]) -> (Rig, Driver, Notes) {
    let (rig, notes) = (Rig::start("baidu", switches).await, Notes::default());
    let driver = Driver::join(rig.replica(notes.clone())).await;
    rig.emulator.take_calls();
    (rig, driver, notes)
}

fn set(rig: &Rig, name: &str, value: &str) {
    rig.emulator.setting().switches.set(name, value).unwrap();
}

fn in_holding(rig: &Rig) -> Vec<String> {
    rig.emulator.outsider().snapshot(&format!("{}/cloudweave-holding", rig.root())).into_keys().collect()
}

fn texts(rig: &Rig) -> Vec<String> {
    let describe =
        |(name, bytes): (String, Option<Vec<u8>>)| Some(format!("{name}={}", String::from_utf8(bytes?).unwrap()));
    rig.visible().into_iter().filter_map(describe).collect()
}

async fn listed(adapter: &dyn Adapter) -> Vec<String> {
    let listing = adapter.list(&Scope::everything(), &IgnoreRules::default()).await.unwrap();
    let mut paths: Vec<String> = listing.items.iter().map(|(path, _)| path.to_string()).collect();
    paths.sort();
    paths
}

async fn held(driver: &Driver, name: &str) -> Held {
    driver.current(name).await.unwrap().unwrap().0
}

fn writing(name: &str, held: Option<Held>, bytes: &[u8]) -> Change {
    let (expect, content) = (held.map_or(Expect::Absent, Expect::File), Content::of(bytes));
    let action = Action::Write { path: path(name), expect, content, attributes: Default::default() };
    Change { intent: CUT_SHORT, action, body: Body::Whole(bytes.to_vec().into()) }
}

/// Drops the change at the first call for which `stops` says so, as a crash would. Says whether it was cut short.
async fn crash(
    rig: &Rig,
    adapter: Arc<dyn Adapter>,
    change: Change,
    mut stops: impl FnMut(Call, &dyn Outsider) -> bool + Send + 'static,
) -> bool {
    let signal = Arc::new(tokio::sync::Notify::new());
    let for_hook = signal.clone();
    rig.emulator.before_each_call(move |call, outsider| {
        if stops(call, outsider) {
            for_hook.notify_one();
        }
    });
    let was_cut_short = tokio::select! {
        biased;
        () = signal.notified() => true,
        _ = adapter.apply(vec![change]) => false,
    };
    rig.emulator.before_each_call(|_, _| {});
    was_cut_short
}

fn blocks_sent(calls: &[CallRecord]) -> usize {
    calls.iter().filter(|call| call.route.ends_with("superfile2") && call.status == 200).count()
}

#[tokio::test]
async fn the_probe_names_a_racy_guard_and_is_remembered() {
    for (guard, lost_replies, is_unsafe) in
        [("atomic", "0", false), ("atomic", "7", false), ("racy", "0", true), ("racy", "7", true)]
    {
        let rig = Rig::start("baidu", &[("name_guard", guard)]).await;
        assert!(rig.put("mine.txt", b"mine"));
        set(&rig, "lose_reply_every", lost_replies);
        let notes = Notes::default();
        let root = rig.replica(notes.clone()).open(Open::Join).await.unwrap();
        assert_eq!(root.capabilities.hazard.is_some(), is_unsafe, "{guard}, {lost_replies}");
        assert_eq!((texts(&rig), in_holding(&rig)), (vec!["mine.txt=mine".to_string()], vec![]));

        rig.emulator.take_calls();
        assert_eq!(rig.replica(notes).open(Open::Known(root.id)).await.unwrap(), root);
        assert!(rig.emulator.take_calls().iter().all(|call| call.call == Call::Read));
    }
}

#[tokio::test]
async fn an_inspection_does_not_probe() {
    let rig = Rig::start("baidu", &[]).await;
    assert!(rig.put("a", b"1"));
    let adapter = rig.replica(Notes::default());
    adapter.open(Open::Inspect(None)).await.unwrap();
    assert_eq!(listed(&*adapter).await, ["a"]);
    assert!(rig.emulator.take_calls().iter().all(|call| call.call == Call::Read));
}

#[tokio::test]
async fn a_crash_at_any_call_of_a_replace_loses_no_save() {
    for switches in [&[][..], &[("id_on_move", "new"), ("id_on_overwrite", "kept")]] {
        let (rig, mut driver, notes) = joined(switches).await;
        let (mut rescues, mut vouchings, mut intent) = (0, 0, CUT_SHORT);
        // One save is what gets moved aside, and the other takes the name while we are down.
        for (saves_before, saves_after) in [(false, false), (true, false), (false, true), (true, true)] {
            for last_call in 1.. {
                assert!(rig.put("a", b"seen"));
                let change = Change { intent, ..writing("a", Some(held(&driver, "a").await), b"ours") };
                let (target, mut calls) = (format!("{}/a", rig.root()), 0);
                let stops = move |_, outsider: &dyn Outsider| {
                    calls += 1;
                    assert!(!(saves_before && calls == 2) || outsider.put(&target, b"save"));
                    calls == last_call
                };
                let was_cut_short = crash(&rig, driver.adapter, change, stops).await;
                let was_aside = in_holding(&rig).iter().any(|name| name.contains("-old-"));
                let had_landed = texts(&rig) == ["a=ours"];
                assert!(!saves_after || rig.put("a", b"late"));

                driver = Driver::join(rig.replica(notes.clone())).await;
                let vouched = driver.adapter.settle(&[intent], intent).await.unwrap() == [intent];
                intent.0 += 1;
                driver.adapter.settle(&[], intent).await.unwrap();
                let expected: &[&str] = match (saves_before && last_call > 1, saves_after) {
                    (true, true) if was_aside => &["a=late", "a (rescued)=save"],
                    (_, true) => &["a=late"],
                    (true, false) => &["a=save"],
                    (false, false) if had_landed => &["a=ours"],
                    (false, false) => &["a=seen"],
                };
                let case = format!("{switches:?}, saves {saves_before} and {saves_after}, call {last_call}");
                assert_eq!(texts(&rig), expected, "{case}");
                assert!(in_holding(&rig).is_empty(), "{case}");
                assert!(vouched == had_landed || saves_after && !vouched, "{case}");
                rescues += usize::from(rig.emulator.outsider().remove(&format!("{}/a (rescued)", rig.root())));
                vouchings += usize::from(vouched);
                if !was_cut_short {
                    break;
                }
            }
        }
        assert!(rescues > 0 && vouchings > 1);
    }
}

#[tokio::test]
async fn a_file_that_is_aside_does_not_pass_for_deleted() {
    let (rig, driver, _) = joined(&[]).await;
    assert!(rig.put("a", b"seen"));
    let change = writing("a", Some(held(&driver, "a").await), b"ours");
    assert!(crash(&rig, driver.adapter.clone(), change, |call, _| call == Call::Write).await);
    assert!(texts(&rig).is_empty());
    assert_eq!(listed(&*driver.adapter).await, ["a"]);
}

#[tokio::test]
async fn a_long_upload_resumes_and_its_wrong_md5_does_no_harm() {
    let (rig, mut driver, notes) = joined(&[]).await;
    for (name, expires, blocks_left) in [("resumed", false, 1), ("expired", true, 2)] {
        let bytes = [vec![name.as_bytes()[0]; BLOCK], name.into()].concat();
        let mut uploads = 0;
        let at_second_block = move |call, _: &dyn Outsider| {
            uploads += usize::from(call == Call::Upload);
            uploads == 3
        };
        assert!(crash(&rig, driver.adapter, writing(name, None, &bytes), at_second_block).await);
        assert_eq!(blocks_sent(&rig.emulator.take_calls()), 2);
        if expires {
            set(&rig, "upload_epoch", "1");
        }
        driver = Driver::join(rig.replica(notes.clone())).await;
        assert_eq!(driver.adapter.settle(&[CUT_SHORT], CUT_SHORT).await.unwrap(), []);
        let written = driver.write(name, None, &bytes).await.unwrap();
        assert_eq!(blocks_sent(&rig.emulator.take_calls()), blocks_left, "{name}");
        assert_eq!(driver.adapter.stat(&path(name)).await.unwrap(), written);
        assert!(rig.visible()[name] == Some(bytes));
    }
    assert_eq!(held(&driver, "resumed").await.content, Content::of(rig.visible()["resumed"].as_ref().unwrap()));
    set(&rig, "wrong_body_every", "2");
    assert_eq!(driver.current("resumed").await.err().map(|fault| fault.kind), Some(FaultKind::Other));
}

#[tokio::test]
async fn a_notice_in_place_of_a_download_is_not_taken_for_the_file() {
    let (rig, driver, _) = joined(&[("censor_every", "1")]).await;
    assert!(rig.put("a", b"text"));
    assert_eq!(driver.current("a").await.err().map(|fault| fault.kind), Some(FaultKind::Other));
}

#[tokio::test]
async fn refused_names_and_empty_files_have_stand_ins() {
    let (rig, mut driver, _) = joined(&[]).await;
    assert_eq!(driver.write("party🎈.txt", None, b"1").await.unwrap_err().kind, FaultKind::Refused);
    let rules = driver.adapter.open(Open::Join).await.unwrap().capabilities.names;
    let stand_in = rules.stand_in(&Name::new("party🎈.txt").unwrap()).to_string();
    driver.write(&stand_in, None, b"").await.unwrap();
    assert_eq!(driver.current(&stand_in).await.unwrap().unwrap().1, b"");
    let stored = rig.visible()[&stand_in].clone().unwrap();
    assert!(!stored.is_empty() && stored.trim_ascii().is_empty());
    assert_eq!(driver.write("lookalike", None, &stored).await.unwrap_err().kind, FaultKind::Refused);
}

#[tokio::test]
async fn a_pass_and_a_folder_move_take_few_calls() {
    let (rig, mut driver, _) = joined(&[]).await;
    (0..1000).for_each(|number| assert!(rig.put(&format!("old/{number}"), b"1")));
    assert_eq!(listed(&*driver.adapter).await.len(), 1001);
    rig.emulator.take_calls();
    driver.act(Action::MoveFolder { from: path("old"), path: path("new"), key: None }, b"").await.unwrap();
    let kinds = |calls: Vec<CallRecord>| calls.iter().map(|call| call.call).collect::<Vec<_>>();
    assert_eq!(kinds(rig.emulator.take_calls()), [Call::Read, Call::Write, Call::Read]);
    assert_eq!(listed(&*driver.adapter).await[1000], "new/999");
    // The root, and two pages.
    assert_eq!(rig.emulator.take_calls().len(), 3);
    driver.write("small", None, b"small").await.unwrap();
    assert_eq!(rig.emulator.take_calls().len(), 7);
}

#[tokio::test]
async fn scans_go_on_when_the_recursive_listing_is_used_up() {
    let (rig, driver, _) = joined(&[("listall_calls_per_minute", "2")]).await;
    for number in 0..10 {
        assert!(rig.put(&format!("folder/{number}"), b"1"));
        assert_eq!(listed(&*driver.adapter).await.len(), number + 2);
    }
}

#[tokio::test]
async fn error_111_is_a_busy_account_or_an_expired_token() {
    let (rig, mut driver, _) = joined(&[("expired_errno", "111")]).await;
    set(&rig, "busy_every", "2");
    for name in ["a", "b"] {
        driver.write(name, None, b"1").await.unwrap();
    }
    assert!(rig.emulator.take_calls().iter().all(|call| call.call != Call::SignIn));
    set(&rig, "busy_every", "0");
    // The move that ends the next write is its sixth call.
    set(&rig, "expire_tokens_every", "6");
    driver.write("c", None, b"1").await.unwrap();
    assert_eq!(texts(&rig), ["a=1", "b=1", "c=1"]);
    assert_eq!(rig.emulator.take_calls().iter().filter(|call| call.call == Call::SignIn).count(), 1);
}

#[tokio::test]
async fn a_full_account_or_a_lost_root_changes_nothing() {
    let (rig, mut driver, _) = joined(&[]).await;
    let outsider = rig.emulator.outsider();
    driver.write("a", None, b"seen").await.unwrap();
    assert!(outsider.remove(&format!("{}/cloudweave-holding", rig.root())));
    driver.write("a", Some(held(&driver, "a").await), b"next").await.unwrap();
    set(&rig, "quota_bytes", "10");
    let full = driver.write("a", Some(held(&driver, "a").await), b"far too much").await.unwrap_err();
    assert_eq!((full.kind, texts(&rig)), (FaultKind::Full, vec!["a=next".to_string()]));

    assert!(outsider.rename(&rig.root(), "/apps/cloudweave/elsewhere"));
    assert_eq!(driver.write("b", None, b"1").await.unwrap_err().kind, FaultKind::RootMissing);
    assert!(!outsider.snapshot("/apps/cloudweave").contains_key("share"));
    assert!(outsider.make_folder(&rig.root()));
    assert_eq!(driver.write("b", None, b"1").await.unwrap_err().kind, FaultKind::RootReplaced);
}

#[tokio::test]
async fn the_root_may_be_the_apps_folder_or_deep_below_it_but_not_outside() {
    let rig = Rig::start("baidu", &[("missing_parents", "refused")]).await;
    let replica = |root| rig.account(&[]).folder(root, Notes::default());
    for root in ["/apps/cloudweave/a/b/c", "/apps/cloudweave"] {
        Driver::join(replica(root)).await.write("file", None, b"1").await.unwrap();
        assert!(rig.emulator.outsider().snapshot(root).contains_key("file"));
    }
    let outside = replica("/Paper").open(Open::Join).await.unwrap_err();
    assert!(outside.kind == FaultKind::Misconfigured && outside.message.contains("/apps/"), "{outside}");
}

#[tokio::test]
async fn signing_in_works_by_a_shown_code_and_by_a_device_code() {
    let rig = Rig::start("baidu", &[]).await;
    let browser = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
    let authority = reqwest::Certificate::from_pem(&std::fs::read(rig.ca_file()).unwrap()).unwrap();
    let browser = browser.tls_certs_only([authority]).build().unwrap();
    for by_device in [false, true] {
        rig.emulator.setting().grants.revoke_all();
        let account = rig.account(&[]);
        let replica = account.folder(&rig.root(), Notes::default());
        let refusal = replica.open(Open::Inspect(None)).await.unwrap_err();
        assert!(refusal.message.contains("cloudweave login"), "{refusal}");
        if by_device {
            let login = account.start_device_login().await.unwrap();
            assert!(rig.emulator.setting().grants.approve_device(login.user_code()));
            account.finish_device_login(login).await.unwrap();
        } else {
            let login = account.start_code_login(None).unwrap();
            let page = browser.get(&login.url).send().await.unwrap().text().await.unwrap();
            let code = page.split(|c: char| !c.is_alphanumeric() && c != '-').find(|word| word.starts_with("code-"));
            account.finish_code_login(login, code.unwrap()).await.unwrap();
        }
        replica.open(Open::Inspect(None)).await.unwrap();
    }
}

#[tokio::test]
async fn a_missing_secret_does_not_cost_the_sign_in() {
    use cloud_adapters::cloud::{Account, RemoteSettings, profile_named};

    let rig = Rig::start("baidu", &[]).await;
    rig.emulator.setting().grants.expire_access_tokens();
    let settings = RemoteSettings { client_secret: None, ..rig.settings(&[]) };
    let forgetful = Account::new("baidu", profile_named("baidu").unwrap(), settings, Some(rig.token_file())).unwrap();
    assert!(forgetful.holder().await.unwrap_err().message.contains("client_secret"));
    rig.account(&[]).holder().await.unwrap();
}
