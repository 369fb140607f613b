//! Members' accounts as a server holds them, with several users in one emulator.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use cloud_adapters::cloud::{
    Account, CodeLogin, Notes, Profile, RECONNECT, RemoteSettings, TokenKeeper, profile_named,
};
use cloud_adapters::{Body, Change, Lent, Network, TokenLender};
use futures::TryStreamExt;
use parking_lot::Mutex;
use protocol::{Action, Content, Expect, Fault, FaultKind, IntentId, Item, Open};
use reqwest::Method;
use simulations::emulators::{CLIENT_ID, CLIENT_SECRET, Call};

use crate::conformance::path;
use crate::rig::{Rig, for_every_cloud};

for_every_cloud!(
    two_users_share_nothing,
    the_consent_page_asks_who_you_are,
    kept_tokens_outlive_a_restart_and_a_new_secret,
    no_token_is_spent_while_the_keeper_fails,
    a_dead_sign_in_asks_to_reconnect_at_a_proxy_too,
    revoking_ends_what_the_vendor_ends_and_forgets_the_tokens,
    tokens_are_forgotten_although_the_cloud_refuses,
    folders_are_listed_one_level_deep,
    control_routes_act_as_one_user
);

const REDIRECT: &str = "https://team.example.test/oauth/cloud";

#[derive(Default)]
struct Keeper {
    kept: Mutex<Option<Vec<u8>>>,
    is_broken: AtomicBool,
    /// It breaks after its next success.
    is_failing: AtomicBool,
}

#[async_trait]
impl TokenKeeper for Keeper {
    fn load(&self) -> Option<Vec<u8>> {
        self.kept.lock().clone()
    }

    async fn keep(&self, tokens: Option<Vec<u8>>) -> Result<(), Fault> {
        if self.is_broken.fetch_or(self.is_failing.swap(false, Ordering::SeqCst), Ordering::SeqCst) {
            return Err(Fault::other("the database is down"));
        }
        *self.kept.lock() = tokens;
        Ok(())
    }
}

/// Lends one token, whatever was refused.
struct StaleLender(String);

#[async_trait]
impl TokenLender for StaleLender {
    async fn token(&self, _: Option<String>) -> Result<String, Fault> {
        Ok(self.0.clone())
    }
}

impl Rig {
    pub fn profile(&self) -> &'static Profile {
        profile_named(self.emulator.kind.name).unwrap()
    }

    fn kept(&self, keeper: Option<&Arc<Keeper>>, secret: &str) -> Arc<Account> {
        let app_name = self.emulator.kind.app_folder.strip_prefix("/apps/");
        let settings = RemoteSettings {
            client_id: Some(CLIENT_ID.into()),
            client_secret: Some(secret.into()),
            endpoint: Some(self.emulator.setting().origin.clone()),
            options: app_name.map(|name| ("app_name".into(), name.into())).into_iter().collect(),
            ..RemoteSettings::default()
        };
        let (authority, keeper) = (std::fs::read(self.ca_file()).unwrap(), keeper.map(|it| it.clone() as _));
        Account::kept("cloud", self.profile(), settings, Some(authority), keeper).unwrap()
    }

    /// Over plain HTTP, with no redirect followed. `address` is a path, or starts with the emulator's origin.
    pub async fn browse(&self, method: Method, address: &str, body: &str) -> reqwest::Response {
        let route = address.trim_start_matches(&self.emulator.setting().origin);
        let url = format!("http://{}{route}", self.emulator.address).parse().unwrap();
        let client = cloud_adapters::public_net::client(&url, true).unwrap();
        client.request(method, url).body(body.to_owned()).send().await.unwrap()
    }

    async fn answer(&self, login: &CodeLogin, choice: &str) -> Result<String, Fault> {
        let page = self.browse(Method::GET, &format!("{}&{choice}", login.url), "").await;
        let back = page.headers()["location"].to_str().unwrap();
        assert!(back.starts_with(REDIRECT) && back.contains(login.state()), "{back}");
        login.code_in(back).unwrap()
    }

    pub async fn member(&self, user: &str) -> Arc<Account> {
        let account = self.kept(None, CLIENT_SECRET);
        let login = account.start_web_login(REDIRECT).unwrap();
        let code = self.answer(&login, &format!("user={user}")).await.unwrap();
        account.finish_code_login(login, &code).await.unwrap();
        account
    }

    async fn kept_member(&self, user: &str) -> (Arc<Account>, Arc<Keeper>) {
        let keeper = Arc::default();
        let account = self.kept(Some(&keeper), CLIENT_SECRET);
        account.take_tokens_of(&*self.member(user).await).await.unwrap();
        (account, keeper)
    }
}

pub fn creating(name: &str, bytes: &[u8]) -> Change {
    let (expect, content) = (Expect::Absent, Content::of(bytes));
    let action = Action::Write { path: path(name), expect, content, attributes: Default::default() };
    Change { intent: IntentId(1), action, body: Body::Whole(bytes.to_vec().into()) }
}

fn assert_must_reconnect(fault: Fault) {
    assert!(fault.kind == FaultKind::Misconfigured && fault.message.ends_with(RECONNECT), "{fault}");
    assert!(!fault.message.contains("cloudweave login"), "{fault}");
}

async fn two_users_share_nothing(kind: &str) {
    let rig = Rig::start(kind, &[("quota_bytes", "50000000")]).await;
    let mut ids = Vec::new();
    // One file is large enough for an upload session, whose link carries no token.
    for (name, size) in [("Ann", (8 << 20) + 1), ("Bob", 3)] {
        let (account, bytes) = (rig.member(name).await, vec![b'x'; size]);
        let holder = account.holder().await.unwrap();
        let email = (kind != "baidu").then(|| format!("{}@example.test", name.to_lowercase()));
        assert_eq!((holder.name.as_str(), &holder.email), (name, &email));
        assert_eq!(rig.member(&name.to_uppercase()).await.holder().await.unwrap(), holder);

        let replica = account.folder(&rig.root(), Notes::default());
        let root = replica.open(Open::Join).await.unwrap();
        let made = replica.apply(vec![creating(name, &bytes)]).await.remove(0).unwrap();
        let Some(Item::File(file)) = made else { panic!("{made:?}") };
        let download = replica.read(&path(name), &file.revision, Some(0..2)).await.unwrap();
        assert_eq!(download.bytes.try_collect::<Vec<_>>().await.unwrap().concat(), b"xx");

        let held = rig.emulator.outsider_of(name).snapshot(&rig.root());
        assert_eq!(Vec::from_iter(held.keys().filter(|path| !path.contains("cloudweave"))), [name]);
        let quota = account.quota().await.unwrap().unwrap();
        assert_eq!((quota.used, quota.total), (size as u64, Some(50_000_000)));
        ids.push((holder.id, root.id, root.folder));
    }
    assert!(ids[0].0 != ids[1].0 && ids[0].1 != ids[1].1 && ids[0].2 != ids[1].2);
    assert!(rig.visible().is_empty());
}

async fn the_consent_page_asks_who_you_are(kind: &str) {
    let rig = Rig::start(kind, &[("consent", "ask")]).await;
    rig.emulator.outsider_of("<b>Eve\"");
    let account = rig.kept(None, CLIENT_SECRET);
    let login = account.start_web_login(REDIRECT).unwrap();
    let asks_for = |scope| login.url.contains(scope);
    assert_eq!((asks_for("User.Read"), asks_for("openid")), (kind == "onedrive", kind == "gdrive"));

    let page = rig.browse(Method::GET, &format!("{}&%22%3E%3Cscript%3E=%3Cscript%3E", login.url), "").await;
    assert!(page.headers()["content-type"].to_str().unwrap().starts_with("text/html"));
    let page = page.text().await.unwrap();
    let title = format!("emulated {}", rig.profile().title);
    for wanted in [&title, "Your name", "name=\"user\"", ">Allow<", ">Deny<", "&#60;b&#62;Eve&#34;", login.state()] {
        assert!(page.contains(wanted), "{wanted}");
    }
    assert!(!page.contains("<script") && !page.contains("<b>Eve"));

    assert!(rig.answer(&login, "user=Ann&deny=1").await.unwrap_err().message.contains("access_denied"));
    let other_app = format!("{}&deny=1", login.url.replace(CLIENT_ID, "other"));
    for refused in [other_app, format!("{}&user={}", login.url, "n".repeat(65))] {
        assert!(rig.browse(Method::GET, &refused, "").await.status().is_client_error(), "{refused}");
    }
    let code = rig.answer(&login, "user=Ann+Lee").await.unwrap();
    account.finish_code_login(login, &code).await.unwrap();
    assert_eq!(account.holder().await.unwrap().name, "Ann Lee");
}

async fn kept_tokens_outlive_a_restart_and_a_new_secret(kind: &str) {
    let rig = Rig::start(kind, &[]).await;
    let (_, keeper) = rig.kept_member("Ann").await;
    for _restart in 0..3 {
        let before = keeper.load();
        rig.emulator.grants_of("Ann").expire_access_tokens();
        assert_eq!(rig.kept(Some(&keeper), CLIENT_SECRET).holder().await.unwrap().name, "Ann");
        assert_ne!(keeper.load(), before);
    }
    let (mistyped, before) = (rig.kept(Some(&keeper), "another secret"), keeper.load());
    assert_eq!(mistyped.holder().await.unwrap().name, "Ann");
    rig.emulator.grants_of("Ann").expire_access_tokens();
    assert!(mistyped.holder().await.unwrap_err().message.contains("administrator"));
    assert_eq!(keeper.load(), before);
}

async fn no_token_is_spent_while_the_keeper_fails(kind: &str) {
    let rig = Rig::start(kind, &[]).await;
    let (account, keeper) = rig.kept_member("Ann").await;
    let refreshes = || rig.emulator.take_calls().iter().filter(|call| call.call == Call::SignIn).count();
    rig.emulator.grants_of("Ann").expire_access_tokens();
    rig.emulator.take_calls();
    keeper.is_broken.store(true, Ordering::SeqCst);
    assert!(account.holder().await.unwrap_err().message.contains("the database is down"));
    assert_eq!(refreshes(), 0);

    // Now it fails only once the refresh has been made, and the answer must not be lost.
    keeper.is_broken.store(false, Ordering::SeqCst);
    keeper.is_failing.store(true, Ordering::SeqCst);
    account.holder().await.unwrap_err();
    keeper.is_broken.store(false, Ordering::SeqCst);
    account.holder().await.unwrap();
    assert_eq!(refreshes(), 1);
    rig.emulator.grants_of("Ann").expire_access_tokens();
    rig.kept(Some(&keeper), CLIENT_SECRET).holder().await.unwrap();
}

async fn a_dead_sign_in_asks_to_reconnect_at_a_proxy_too(kind: &str) {
    let rig = Rig::start(kind, &[]).await;
    let (account, _) = rig.kept_member("Ann").await;
    let lender = Arc::new(StaleLender(account.lend_token(None).await.unwrap()));
    let lent = Lent::from_bytes(&account.lend(&rig.root()).unwrap().to_bytes().unwrap()).unwrap();
    rig.emulator.grants_of("Ann").revoke_all();
    assert_must_reconnect(account.quota().await.unwrap_err());
    let borrowed = lent.adapter(lender, Notes::default(), Network::default()).unwrap();
    assert_must_reconnect(borrowed.open(Open::Join).await.unwrap_err());

    account.take_tokens_of(&rig.kept(None, CLIENT_SECRET)).await.unwrap_err();
    let elsewhere = Rig::start(kind, &[]).await;
    assert_eq!(account.take_tokens_of(&*elsewhere.member("Ann").await).await.unwrap_err().kind, FaultKind::Refused);
    account.take_tokens_of(&*rig.member("Ann").await).await.unwrap();
    assert_eq!(account.holder().await.unwrap().name, "Ann");
}

async fn revoking_ends_what_the_vendor_ends_and_forgets_the_tokens(kind: &str) {
    let rig = Rig::start(kind, &[]).await;
    let ((account, keeper), second, bob) =
        (rig.kept_member("Ann").await, rig.member("Ann").await, rig.member("Bob").await);
    rig.emulator.grants_of("Ann").expire_access_tokens();
    assert_eq!(account.revoke().await, Ok(kind != "onedrive"));
    assert_eq!(keeper.load(), None);
    assert_must_reconnect(account.holder().await.unwrap_err());
    assert_eq!(account.revoke().await, Ok(false));

    let left = if kind == "onedrive" { 2 } else { rig.profile().revokes_one_sign_in().into() };
    assert_eq!(rig.emulator.grants_of("Ann").sign_ins(), left);
    assert_eq!(second.holder().await.is_ok(), left > 0);
    assert_eq!(bob.holder().await.unwrap().name, "Bob");
}

async fn tokens_are_forgotten_although_the_cloud_refuses(kind: &str) {
    let rig = Rig::start(kind, &[("throttle_wait_s", "3600")]).await;
    let (account, keeper) = rig.kept_member("Ann").await;
    match kind {
        "baidu" => rig.emulator.setting().switches.set("revoking", "refused").unwrap(),
        // Google's route is not throttled, and refuses a token that it does not know.
        "gdrive" => rig.emulator.grants_of("Ann").revoke_all(),
        _ => rig.emulator.setting().switches.set("throttle_every", "1").unwrap(),
    }
    assert_eq!((account.revoke().await, keeper.load()), (Ok(false), None));
}

async fn folders_are_listed_one_level_deep(kind: &str) {
    let rig = Rig::start(kind, &[]).await;
    let (account, ann, root) = (rig.member("Ann").await, rig.emulator.outsider_of("Ann"), rig.root());
    let holding = if kind == "baidu" { "cloudweave-holding" } else { ".cloudweave" };
    for file in ["b/deep/file", "a 文/file", "file", &format!("{holding}/file")] {
        assert!(ann.put(&format!("{root}/{file}"), b"bytes"), "{file}");
    }
    let top = account.top_folder().await.unwrap();
    assert_eq!(top, rig.emulator.kind.app_folder);
    rig.emulator.take_calls();
    assert_eq!(account.folders(&top).await.unwrap(), ["share"]);
    assert_eq!(account.folders(&root).await.unwrap(), ["a 文", "b"]);
    assert_eq!(account.folders(&format!("{root}/b/")).await.unwrap(), ["deep"]);
    for nothing in ["missing/too", "file"] {
        assert_eq!(account.folders(&format!("{root}/{nothing}")).await, Ok(Vec::new()), "{nothing}");
    }
    for bad in ["", "share", "/share/../..", "//share"] {
        assert_eq!(account.folders(bad).await.unwrap_err().kind, FaultKind::Refused, "{bad}");
    }
    assert!(rig.emulator.take_calls().iter().all(|call| matches!(call.call, Call::Read | Call::Feed)));
}

async fn control_routes_act_as_one_user(kind: &str) {
    let rig = Rig::start(kind, &[]).await;
    let (file, _signed_in) = (format!("path={}/a.txt", rig.root()), [rig.member("Ann").await, rig.member("Bob").await]);
    for (method, route, body, status, answer) in [
        (Method::PUT, format!("file?user=Ann&{file}"), "hello", 204, ""),
        (Method::GET, format!("file?user=Ann&{file}"), "", 200, "hello"),
        (Method::GET, format!("files?user=Ann&path={}", rig.root()), "", 200, r#"{"a.txt":5}"#),
        (Method::GET, format!("file?user=Bob&{file}"), "", 404, ""),
        (Method::GET, format!("file?{file}"), "", 404, ""),
        (Method::DELETE, format!("file?user=Ann&{file}"), "", 204, ""),
        (Method::GET, format!("file?user=Ann&{file}"), "", 404, ""),
        (Method::GET, "file?path=a".into(), "", 400, "give path=/PATH"),
        (Method::POST, "revoke?user=Ann".into(), "", 204, ""),
        (Method::GET, "sign-ins?user=Ann".into(), "", 200, "0"),
        (Method::GET, "sign-ins?user=Bob".into(), "", 200, "1"),
    ] {
        let reply = rig.browse(method, &format!("/_emulator/{route}"), body).await;
        assert_eq!((reply.status().as_u16(), reply.text().await.unwrap().as_str()), (status, answer), "{route}");
    }
}

#[tokio::test]
async fn a_long_poll_is_woken_by_its_own_user() {
    let rig = Rig::start("dropbox", &[]).await;
    let replica = rig.member("Ann").await.folder(&rig.root(), Notes::default());
    replica.open(Open::Join).await.unwrap();
    replica.list(&protocol::Scope::everything(), &Default::default()).await.unwrap();
    let (sink, mut hints) = tokio::sync::mpsc::unbounded_channel();
    let _watch = replica.watch(Arc::new(move |paths| drop(sink.send(paths)))).await.unwrap();
    assert!(rig.emulator.outsider_of("Ann").put("/share/news", b"news"));
    let told = async { while !hints.recv().await.unwrap().contains(&path("news")) {} };
    tokio::time::timeout(std::time::Duration::from_secs(20), told).await.unwrap();
    let polls = rig.emulator.take_calls().into_iter().filter(|call| call.call == Call::LongPoll);
    assert_eq!(polls.map(|call| call.status).max(), Some(200));
}
