//! Every cloud as proxies use it: with borrowed access, shared downloads, slow bodies, and in turns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use cloud_adapters::cloud::NoteKeeper;
use cloud_adapters::cloud::{Account, Notes};
use cloud_adapters::{Adapter, Body, Change, Lent, Network, TokenLender};
use futures::stream::{self, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use protocol::flow::{Flow, Throttle};
use protocol::{
    Action, Content, Expect, Fault, FaultKind, Held, IgnoreRules, IntentId, Item, Open, RelPath, RootId, Scope,
};
use simulations::emulators::{CLIENT_SECRET, Call};
use tokio::sync::Notify;

use crate::conformance::{Driver, path};
use crate::rig::{Rig, for_every_cloud};

for_every_cloud!(
    a_borrower_asks_for_a_token_only_when_it_is_refused,
    an_inspector_reads_a_range_without_listing_everything,
    only_one_folder_of_one_cloud_is_one_folder,
    file_bytes_are_counted_once,
    a_bodys_fault_comes_back_as_it_is,
    a_slow_body_holds_up_no_other_call,
    a_proxy_that_returns_sees_what_was_written_meanwhile
);

/// More than any cloud is sent in one request.
const LARGE_BYTES: usize = (8 << 20) + 1;

/// The control server's side.
struct Server {
    rig: Rig,
    account: Arc<Account>,
    notes: Mutex<BTreeMap<String, Vec<u8>>>,
    tokens_lent: AtomicUsize,
}

#[async_trait]
impl TokenLender for Server {
    async fn token(&self, refused: Option<String>) -> Result<String, Fault> {
        self.tokens_lent.fetch_add(1, Ordering::SeqCst);
        self.account.lend_token(refused.as_deref()).await
    }
}

#[async_trait]
impl NoteKeeper for Server {
    async fn keep(&self, key: &str, bytes: Vec<u8>) -> Result<(), Fault> {
        self.notes.lock().insert(key.into(), bytes);
        Ok(())
    }

    fn forget(&self, key: &str) {
        self.notes.lock().remove(key);
    }
}

impl Server {
    async fn start(kind: &str, switches: &[(&str, &str)], options: &[(&str, &str)]) -> Arc<Server> {
        let rig = Rig::start(kind, switches).await;
        let (account, notes) = (rig.account(options), Mutex::default());
        Arc::new(Server { rig, account, notes, tokens_lent: AtomicUsize::new(0) })
    }

    fn borrow(self: &Arc<Self>, notes: Notes, network: Network) -> Arc<dyn Adapter> {
        let sent = postcard::to_stdvec(&self.account.lend(&self.rig.root()).unwrap()).unwrap();
        let secrets = [CLIENT_SECRET, &self.rig.emulator.refresh_token];
        assert!(secrets.iter().all(|secret| !String::from_utf8_lossy(&sent).contains(secret)));
        postcard::from_bytes::<Lent>(&sent).unwrap().adapter(self.clone(), notes, network).unwrap()
    }

    /// Starts the turn of the proxy with this name.
    async fn hand_to(self: &Arc<Self>, proxy: &str, mode: Open) -> (Arc<dyn Adapter>, RootId) {
        let cache = self.rig.folder.path().join(proxy);
        let notes = Notes::kept_by(self.clone(), self.notes.lock().clone().into_iter().collect(), cache);
        let adapter = self.borrow(notes, Network::default());
        let id = adapter.open(mode).await.unwrap().id;
        (adapter, id)
    }

    fn set(&self, switch: &str, value: &str) {
        self.rig.emulator.setting().switches.set(switch, value).unwrap();
    }
}

fn writing(name: &str, held: Option<Held>, bytes: &[u8]) -> Change {
    let (expect, content) = (held.map_or(Expect::Absent, Expect::File), Content::of(bytes));
    let action = Action::Write { path: path(name), expect, content, attributes: Default::default() };
    Change { intent: IntentId(7), action, body: Body::Whole(bytes.to_vec().into()) }
}

async fn listed(adapter: &Arc<dyn Adapter>) -> Vec<String> {
    let listing = adapter.list(&Scope::everything(), &IgnoreRules::default()).await.unwrap();
    let mut paths: Vec<_> = listing.items.iter().map(|(path, _)| path.to_string()).collect();
    paths.sort();
    paths
}

async fn a_borrower_asks_for_a_token_only_when_it_is_refused(kind: &str) {
    let server = Server::start(kind, &[], &[]).await;
    let mut driver = Driver::join(server.borrow(Notes::default(), Network::default())).await;
    driver.write("a", None, b"1").await.unwrap();
    assert_eq!(server.tokens_lent.load(Ordering::SeqCst), 1);
    server.rig.emulator.setting().grants.expire_access_tokens();
    driver.write("b", None, b"2").await.unwrap();
    assert_eq!(server.tokens_lent.load(Ordering::SeqCst), 2);
    server.rig.emulator.setting().grants.revoke_all();
    assert_eq!(driver.write("c", None, b"3").await.unwrap_err().kind, FaultKind::Misconfigured);
}

async fn an_inspector_reads_a_range_without_listing_everything(kind: &str) {
    let server = Server::start(kind, &[], &[]).await;
    let rig = &server.rig;
    assert!(rig.put("in/deep/a", b"0123456789"));
    let (owner, id) = server.hand_to("owner", Open::Join).await;
    let Ok(Some(Item::File(file))) = owner.stat(&path("in/deep/a")).await else { panic!("the file is missing") };
    let inspect = async || {
        rig.emulator.take_calls();
        let adapter = server.borrow(Notes::default(), Network::default());
        adapter.open(Open::Inspect(Some(id))).await.unwrap();
        assert_eq!(adapter.stat(&RelPath::ROOT).await, Ok(Some(Item::Folder { key: None })));
        let download = adapter.read(&path("in/deep/a"), &file.revision, Some(3..7)).await.unwrap();
        assert_eq!(download.bytes.try_collect::<Vec<_>>().await.unwrap().concat(), b"3456");
        let calls = rig.emulator.take_calls();
        assert!(calls.iter().all(|call| matches!(call.call, Call::Read | Call::Download)), "{calls:?}");
        (calls.iter().map(|call| call.bytes_out).sum::<usize>(), adapter)
    };
    let (before, _) = inspect().await;
    assert!((0..200).all(|number| rig.put(&format!("other/{number}"), b"x")));
    let (after, adapter) = inspect().await;
    assert!(after < before + 2000, "it was sent {before} bytes, and with more files {after}");

    assert!(rig.put("in/deep/a", b"9876543210"));
    let stale = async { adapter.read(&path("in/deep/a"), &file.revision, Some(3..7)).await?.bytes.try_collect().await };
    assert_eq!(stale.await.map_err(|fault| fault.kind), Err::<Vec<_>, _>(FaultKind::LostRace));
    assert_eq!(listed(&adapter).await.len(), 204);
}

async fn folder_of(rig: &Rig, options: &[(&str, &str)], path: &str) -> RootId {
    rig.account(options).folder(path, Notes::default()).open(Open::Join).await.unwrap().folder.unwrap()
}

async fn only_one_folder_of_one_cloud_is_one_folder(kind: &str) {
    let (rig, other) = (Rig::start(kind, &[]).await, Rig::start(kind, &[]).await);
    let folder = folder_of(&rig, &[], &rig.root()).await;
    assert_eq!(folder_of(&rig, &[], &rig.root()).await, folder);
    assert_ne!(folder_of(&rig, &[], &format!("{}/inner", rig.root())).await, folder);
    assert_ne!(folder_of(&other, &[], &other.root()).await, folder);
    assert_ne!(rig.account(&[]).site(), other.account(&[]).site());
}

#[tokio::test]
async fn a_shared_dropbox_folder_is_itself_under_any_name() {
    let rig = Rig::start("dropbox", &[("account", "team")]).await;
    let team = &[("space", "team")];
    let folder = folder_of(&rig, team, "/Team Folder").await;
    assert_eq!(folder_of(&rig, team, "/team folder").await, folder);
    assert_ne!(folder_of(&rig, team, "/Team Folder/inner").await, folder);
    assert_ne!(folder_of(&rig, &[], "/Team Folder").await, folder);
    assert_eq!(rig.account(team).folder("/", Notes::default()).open(Open::Join).await.unwrap().folder, None);
}

async fn file_bytes_are_counted_once(kind: &str) {
    let options: &[_] = if kind == "baidu" { &[("read_twice", "false")] } else { &[] };
    let (server, flow) = (Server::start(kind, &[], options).await, || Flow::new(Throttle::new(Some(40 << 20)).into()));
    let network = Network { download: flow(), upload: flow() };
    let mut driver = Driver::join(server.borrow(Notes::default(), network.clone())).await;
    for size in [1 << 20, LARGE_BYTES] {
        let (name, bytes) = (size.to_string(), vec![7; size]);
        driver.write(&name, None, &bytes).await.unwrap();
        assert!(driver.current(&name).await.unwrap().unwrap().1 == bytes);
        // Some clouds wrap the bytes in a form, and Baidu has been probed.
        let counts = [&network.upload, &network.download].map(|flow| flow.take_usage().bytes as usize);
        assert!(counts.iter().all(|count| (size..size + 4000).contains(count)), "{counts:?} for {size}");
    }
}

async fn a_bodys_fault_comes_back_as_it_is(kind: &str) {
    let server = Server::start(kind, &[], &[]).await;
    assert!(server.rig.put("old", b"old"));
    let driver = Driver::join(server.borrow(Notes::default(), Network::default())).await;
    let held = driver.current("old").await.unwrap().unwrap().0;
    // These two read a large body twice, and the second reading is the one that is sent.
    let sound_passes = usize::from(matches!(kind, "baidu" | "gdrive"));
    for (fault_kind, size, sound_passes) in
        [(FaultKind::LostRace, 9, 0), (FaultKind::Unreachable, 9, 0), (FaultKind::NotHeld, LARGE_BYTES, sound_passes)]
    {
        for (name, held) in [("old", Some(held.clone())), ("new", None)] {
            let (change, fault) = (writing(name, held, &vec![7; size]), Fault::new(fault_kind, "the source broke"));
            let (body, passes, ending) = (change.body.clone(), AtomicUsize::new(0), Err(fault.clone()));
            let open = move || {
                let ending = (passes.fetch_add(1, Ordering::SeqCst) >= sound_passes).then(|| ending.clone());
                body.stream().chain(stream::iter(ending)).boxed()
            };
            let outcomes = driver.adapter.apply(vec![Change { body: Body::Streamed(Arc::new(open)), ..change }]).await;
            assert_eq!(outcomes, [Err(fault)], "{name} of {size} bytes");
        }
    }
    assert_eq!(server.rig.visible(), [("old".into(), Some(b"old".into()))].into());
}

async fn a_slow_body_holds_up_no_other_call(kind: &str) {
    let server = Server::start(kind, &[], &[]).await;
    let adapter = Driver::join(server.borrow(Notes::default(), Network::default())).await.adapter;
    for size in [9, LARGE_BYTES] {
        let (change, gate) = (writing(&size.to_string(), None, &vec![7; size]), Arc::new(tokio::sync::RwLock::new(())));
        let (closed, asked) = (gate.clone().write_owned().await, Arc::new(Notify::new()));
        let (body, for_body) = (change.body.clone(), asked.clone());
        let open = move || {
            let (body, gate) = (body.clone(), gate.clone());
            for_body.notify_one();
            stream::once(gate.read_owned()).flat_map(move |_| body.stream()).boxed()
        };
        let small = async {
            asked.notified().await;
            let outcomes = adapter.apply(vec![writing(&format!("beside {size}"), None, b"1")]).await;
            // No request is out while the body is awaited, so no time-out can run.
            tokio::time::pause();
            tokio::time::sleep(std::time::Duration::from_hours(1)).await;
            tokio::time::resume();
            drop(closed);
            outcomes
        };
        let slow = adapter.apply(vec![Change { body: Body::Streamed(Arc::new(open)), ..change }]);
        let (slow, small) = tokio::join!(slow, small);
        assert!(slow[0].is_ok() && small[0].is_ok(), "{slow:?} and {small:?}");
    }
}

async fn a_proxy_that_returns_sees_what_was_written_meanwhile(kind: &str) {
    let server = Server::start(kind, if kind == "dropbox" { &[("feed_echoes", "no")] } else { &[] }, &[]).await;
    let (first, id) = server.hand_to("first", Open::Join).await;
    assert!(listed(&first).await.is_empty());
    if kind == "gdrive" {
        ["feed_lag_calls", "listing_lag_calls"].iter().for_each(|switch| server.set(switch, "1000"));
    }
    let (second, _) = server.hand_to("second", Open::Known(id)).await;
    listed(&second).await;
    let folder = Change { action: Action::MakeFolder { path: path("in") }, ..writing("in", None, b"") };
    for change in [folder, writing("in/a", None, b"1")] {
        second.apply(vec![change]).await.remove(0).unwrap();
    }
    assert_eq!(listed(&server.hand_to("first", Open::Known(id)).await.0).await, ["in", "in/a"]);

    // With nobody in between, its mirror still serves, and the root is not even looked up.
    server.rig.emulator.take_calls();
    server.hand_to("first", Open::Known(id)).await;
    assert!(server.rig.emulator.take_calls().is_empty());
}

#[tokio::test]
async fn a_takeover_at_any_call_of_a_swap_leaves_the_old_file_or_the_new() {
    for (kind, options) in [("onedrive", &[("in_place_mb", "0")][..]), ("baidu", &[])] {
        let mut was_aside = false;
        for mut calls_left in 0_usize.. {
            let server = Server::start(kind, &[], options).await;
            assert!(server.rig.put("in/a", b"old"));
            let (first, id) = server.hand_to("first", Open::Join).await;
            let Ok(Some(Item::File(file))) = first.stat(&path("in/a")).await else { panic!("the file is missing") };
            let change = writing("in/a", Some(Held { revision: file.revision, content: Content::of(b"old") }), b"new");
            let (die, mut death) = tokio::sync::mpsc::unbounded_channel();
            server.rig.emulator.before_each_call(move |_, _| match calls_left.checked_sub(1) {
                Some(fewer) => calls_left = fewer,
                None => _ = die.send(()),
            });
            tokio::select! {
                biased;
                _ = death.recv() => {}
                _ = first.apply(vec![change]) => break,
            }
            let (second, _) = server.hand_to("second", Open::Known(id)).await;
            was_aside |= !server.rig.visible().contains_key("in/a");
            let landed = second.settle(&[IntentId(7)], IntentId(7)).await.unwrap();
            let bytes = if landed.is_empty() { b"old" } else { b"new" };
            assert_eq!(server.rig.visible(), [("in".into(), None), ("in/a".into(), Some(bytes.into()))].into());
            assert_eq!(listed(&second).await, ["in", "in/a"]);
        }
        assert!(was_aside, "no proxy of {kind} died with the file aside");
    }
}
