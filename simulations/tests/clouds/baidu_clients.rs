//! Baidu's emulator over plain HTTP, since no outside client of xpan can be pointed at it.

use md5::{Digest, Md5};
use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};
use simulations::emulators::{CLIENT_ID, CLIENT_SECRET, Outsider};

use crate::rig::Rig;

const APP: &str = "/apps/cloudweave";
const FILE: &str = "/rest/2.0/xpan/file";
const MEDIA: &str = "/rest/2.0/xpan/multimedia";

type Pairs<'a> = &'a [(&'a str, &'a str)];

struct Account {
    rig: Rig,
    http: Client,
}

fn encode(pairs: Pairs) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}

fn md5(bytes: &[u8]) -> String {
    format!("{:032x}", u128::from_be_bytes(Md5::digest(bytes).into()))
}

fn at(name: &str) -> String {
    format!("{APP}/{name}")
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

async fn answer(request: RequestBuilder) -> Value {
    serde_json::from_slice(&request.send().await.unwrap().bytes().await.unwrap()).unwrap()
}

impl Account {
    async fn start(switches: Pairs<'_>) -> Self {
        let http = Client::builder().no_proxy().tls_certs_only([]).redirect(reqwest::redirect::Policy::none());
        Self { rig: Rig::start("baidu", switches).await, http: http.build().unwrap() }
    }

    fn outsider(&self) -> &dyn Outsider {
        self.rig.emulator.outsider()
    }

    fn set(&self, switch: &str, value: &str) {
        self.rig.emulator.setting().switches.set(switch, value).unwrap();
    }

    fn content(&self, name: &str) -> Option<Vec<u8>> {
        self.outsider().snapshot(APP).remove(name).flatten()
    }

    fn url(&self, path: &str, query: Pairs) -> String {
        format!("http://{}{path}?{}&access_token={}", self.rig.emulator.address, encode(query), self.rig.emulator.token)
    }

    async fn get(&self, path: &str, query: Pairs<'_>) -> Value {
        answer(self.http.get(self.url(path, query))).await
    }

    async fn post(&self, query: Pairs<'_>, form: Pairs<'_>) -> Value {
        let request = self.http.post(self.url(FILE, query));
        answer(request.header("content-type", "application/x-www-form-urlencoded").body(encode(form))).await
    }

    async fn send_file(&self, path: &str, query: Pairs<'_>, bytes: &[u8]) -> Value {
        let head = b"--cut\r\nContent-Disposition: form-data; name=\"file\"; filename=\"x\"\r\n\r\n";
        let request = self.http.post(self.url(path, query)).header("content-type", "multipart/form-data; boundary=cut");
        answer(request.body([&head[..], bytes, b"\r\n--cut--\r\n"].concat())).await
    }

    /// Gives the answer of the step at which the upload ended. `meanwhile` runs just before the last step.
    async fn upload_with(&self, name: &str, blocks: &[&[u8]], extra: Pairs<'_>, meanwhile: impl FnOnce()) -> Value {
        let (path, size) = (at(name), blocks.concat().len().to_string());
        let hashes: Vec<String> = blocks.iter().map(|block| md5(block)).collect();
        let list = json!(hashes).to_string();
        let mut form =
            vec![("path", &*path), ("size", &size), ("isdir", "0"), ("autoinit", "1"), ("block_list", &list)];
        form.extend(extra);
        let opened = self.post(&[("method", "precreate")], &form).await;
        let Some(id) = opened["uploadid"].as_str() else { return opened };
        for (index, block) in blocks.iter().enumerate() {
            let number = index.to_string();
            let query =
                [("method", "upload"), ("type", "tmpfile"), ("path", &path), ("uploadid", id), ("partseq", &number)];
            assert_eq!(self.send_file("/rest/2.0/pcs/superfile2", &query, block).await["md5"], hashes[index]);
        }
        meanwhile();
        form.push(("uploadid", id));
        self.post(&[("method", "create")], &form).await
    }

    async fn upload(&self, name: &str, bytes: &[u8], rtype: &str) -> Value {
        self.upload_with(name, &[bytes], &[("rtype", rtype)], || {}).await
    }

    async fn manage(&self, operation: &str, entries: Value) -> Value {
        let form = [("async", "0"), ("ondup", "fail"), ("filelist", &entries.to_string())];
        self.post(&[("method", "filemanager"), ("opera", operation)], &form).await
    }

    async fn entries(&self) -> Value {
        self.get(FILE, &[("method", "list"), ("dir", APP)]).await["list"].take()
    }

    async fn list_all(&self, start: &str) -> Value {
        self.get(MEDIA, &[("method", "listall"), ("path", APP), ("recursion", "1"), ("start", start)]).await
    }

    async fn token(&self, secret: &str, grant: Pairs<'_>) -> Value {
        self.get("/oauth/2.0/token", &[grant, &[("client_id", CLIENT_ID), ("client_secret", secret)]].concat()).await
    }
}

#[tokio::test]
async fn entries_show_the_md5_obfuscated() {
    let account = Account::start(&[]).await;
    for (content, listed) in [
        ("", "8e23f7635tb64136eddb0719602bc477"),
        ("abc", "3df10ad71paa9d7729c23a155f3df292"),
        ("hello world", "e13dabb7dn1df6548e7988a41a60ef54"),
    ] {
        assert!(account.outsider().put(&at("a"), content.as_bytes()));
        assert_eq!(account.entries().await[0]["md5"], listed);
    }
}

#[tokio::test]
async fn rtype_decides_what_happens_at_a_taken_name() {
    let account = Account::start(&[]).await;
    let first = account.upload("a.txt", b"one", "0").await;
    assert_eq!(account.upload("A.TXT", b"two", "0").await["errno"], -8);
    assert_eq!(account.upload("a.txt", b"two", "1").await["path"], at("a(1).txt"));
    assert_eq!(account.upload("a.txt", b"one", "2").await["fs_id"], first["fs_id"]);
    assert_ne!(account.upload("a.txt", b"three", "3").await["fs_id"], first["fs_id"]);
    assert_eq!(account.content("a.txt").unwrap(), b"three");
    account.upload_with("a.txt", &[b"four"], &[("rtype", "0"), ("is_revision", "1")], || {}).await;
    assert_eq!(account.content("a.txt").unwrap(), b"four");

    let rival = || assert!(account.outsider().put(&at("b"), b"theirs"));
    assert_eq!(account.upload_with("b", &[b"ours"], &[("rtype", "0")], rival).await["errno"], -8);
    let query = [("method", "upload"), ("path", &at("b")), ("ondup", "fail")];
    assert_eq!(account.send_file("/rest/2.0/pcs/file", &query, b"ours").await["error_code"], 31061);
    assert_eq!(account.content("b").unwrap(), b"theirs");
}

#[tokio::test]
async fn a_racy_guard_lets_two_calls_take_one_name() {
    for (guard, winners_max) in [("atomic", 1), ("racy", 2)] {
        let account = &Account::start(&[("name_guard", guard)]).await;
        let winners = |(a, b): (Value, Value)| [a, b].iter().filter(|answer| answer["errno"] == 0).count();
        let (mut created, mut moved) = (0, 0);
        // A busy machine can keep two calls apart, so a race has several chances.
        for round in 0..20 {
            let name = format!("new{round}");
            created =
                created.max(winners(tokio::join!(account.upload(&name, b"a", "0"), account.upload(&name, b"b", "0"))));
            let take = |source: &str| {
                assert!(account.outsider().put(&at(source), b"x"));
                account.manage("rename", json!([{"path": at(source), "newname": format!("moved{round}")}]))
            };
            moved = moved.max(winners(tokio::join!(take("a"), take("b"))));
            if (created, moved) == (2, 2) {
                break;
            }
        }
        assert_eq!((created, moved), (winners_max, winners_max), "{guard}");
        assert_eq!(account.upload("new0", b"late", "0").await["errno"], -8);
    }
}

#[tokio::test]
async fn blocks_are_checked_and_hide_the_true_md5() {
    let account = Account::start(&[]).await;
    let block = vec![7; 4 << 20];
    let whole = [&block[..], b"tail"].concat();
    let created = account.upload_with("big", &[&block, b"tail"], &[("local_mtime", "1000")], || {}).await;
    assert!(account.content("big").unwrap() == whole);
    assert!(account.outsider().put(&at("same"), &whole));
    let entries = account.entries().await;
    assert_ne!(entries[0]["md5"], entries[1]["md5"]);
    assert_eq!(entries[0]["local_mtime"], 1000);
    assert_ne!(created["mtime"], 1000);

    assert_eq!(account.upload_with("short", &[b"a", b"b"], &[], || {}).await["errno"], 31299);
    assert_eq!(account.upload_with("late", &[b"a"], &[], || account.set("upload_epoch", "1")).await["errno"], 31190);
}

#[tokio::test]
async fn known_content_is_stored_by_the_first_step() {
    let (account, hash) = (Account::start(&[]).await, md5(b"abc"));
    assert!(account.outsider().put(&at("a"), b"abc"));
    let opened = account.upload_with("b", &[b"abc"], &[("content-md5", &hash), ("slice-md5", &hash)], || {}).await;
    assert_eq!((&opened["return_type"], text(&opened["info"]["path"])), (&json!(2), &*at("b")));
    assert_eq!(account.content("b").unwrap(), b"abc");
}

#[tokio::test]
async fn each_refusal_has_its_number() {
    let account = Account::start(&[("quota_bytes", "4")]).await;
    for name in ["a?b", "a:b", " a", "a ", "a.", "../a", "party🎈", &"n".repeat(256)] {
        assert_eq!(account.upload(name, b"x", "0").await["errno"], -7, "{name}");
    }
    assert_eq!(account.upload("empty", b"", "0").await["errno"], 2);
    assert_eq!(account.upload("large", b"12345", "0").await["errno"], -10);
    assert_eq!(account.get(FILE, &[("method", "list"), ("dir", "/apps")]).await["errno"], 20020);
    assert_eq!(account.post(&[("method", "create")], &[("path", "/x"), ("isdir", "1")]).await["errno"], 31064);
    assert_eq!(account.get(FILE, &[("method", "list"), ("dir", &at("none"))]).await["errno"], -9);
    assert_eq!(account.get(MEDIA, &[("method", "listall"), ("path", &at("none"))]).await["errno"], 31066);
    account.set("listall_calls_per_minute", "1");
    assert_eq!(account.list_all("0").await["errno"], 0);
    assert_eq!(account.list_all("0").await["errno"], 31034);
    account.rig.emulator.setting().grants.expire_access_tokens();
    assert_eq!(account.list_all("0").await["errno"], -6);
}

#[tokio::test]
async fn a_delete_between_pages_hides_an_entry() {
    let account = Account::start(&[("page_size", "2")]).await;
    assert!(["a", "b", "c", "d"].iter().all(|name| account.outsider().put(&at(name), b"x")));
    let first = account.list_all("0").await;
    assert_eq!((&first["has_more"], &first["cursor"]), (&json!(1), &json!(2)));
    assert!(account.outsider().remove(&at("a")));
    let second = account.list_all("2").await;
    assert_eq!((&second["has_more"], &second["list"][0]["server_filename"]), (&json!(0), &json!("d")));
}

#[tokio::test]
async fn a_batch_can_partly_fail() {
    let account = Account::start(&[]).await;
    assert!(["f/a", "b", "c"].iter().all(|name| account.outsider().put(&at(name), name.as_bytes())));
    let to = |from: &str, name: &str| json!({"path": at(from), "dest": APP, "newname": name});
    let moved = account.manage("move", json!([to("f", "g"), to("b", "c"), to("none", "d"), to("b", "B")])).await;
    let errnos: Value = (0..4).map(|index| moved["info"][index]["errno"].clone()).collect();
    assert_eq!((&moved["errno"], errnos), (&json!(12), json!([0, -8, -9, 0])));
    assert_eq!(account.manage("copy", json!([to("g", "h")])).await["errno"], 0);
    assert_eq!(account.manage("delete", json!([at("g")])).await["errno"], 0);
    assert_eq!(account.outsider().snapshot(APP).into_keys().collect::<Vec<_>>(), ["B", "c", "h", "h/a"]);
}

#[tokio::test]
async fn a_download_needs_the_token_and_the_user_agent() {
    let account = Account::start(&[]).await;
    assert!(account.outsider().put(&at("a"), b"hello world"));
    let ids = format!("[{}]", account.entries().await[0]["fs_id"]);
    let metas = account.get(MEDIA, &[("method", "filemetas"), ("fsids", &ids), ("dlink", "1")]).await;
    let bare = text(&metas["list"][0]["dlink"]);
    let link = format!("{bare}&access_token={}", account.rig.emulator.token);
    let fetch = |url: &str| account.http.get(url).header("user-agent", "pan.baidu.com").header("range", "bytes=6-");
    assert_eq!(answer(fetch(bare)).await["error_code"], 31045);
    let redirect = fetch(&link).send().await.unwrap();
    let content = redirect.headers()["location"].to_str().unwrap();
    assert_eq!(answer(account.http.get(content)).await["error_code"], 31326);

    assert!(account.outsider().put(&at("a"), b"hello again"));
    assert_eq!(fetch(content).send().await.unwrap().text().await.unwrap(), "world");
    account.set("links", "follow_path");
    assert_eq!(fetch(content).send().await.unwrap().text().await.unwrap(), "again");
    account.set("link_epoch", "1");
    assert_eq!(answer(fetch(&link)).await["error_code"], 31360);
}

#[tokio::test]
async fn both_sign_ins_work_and_a_refresh_token_is_spent_by_any_use() {
    let account = Account::start(&[]).await;
    let opening = |kind| [("response_type", kind), ("client_id", CLIENT_ID), ("scope", "basic,netdisk")];
    let page = account.url("/oauth/2.0/authorize", &[&opening("code")[..], &[("redirect_uri", "oob")]].concat());
    let code = account.http.get(page).send().await.unwrap().text().await.unwrap();
    let redeem = [("grant_type", "authorization_code"), ("code", &code), ("redirect_uri", "oob")];
    let mut tokens = account.token(CLIENT_SECRET, &redeem).await;
    for secret in [CLIENT_SECRET, "wrong"] {
        let refresh = [("grant_type", "refresh_token"), ("refresh_token", text(&tokens["refresh_token"]))];
        let renewed = account.token(secret, &refresh).await;
        assert_eq!(renewed["access_token"].is_string(), secret == CLIENT_SECRET);
        assert_eq!(account.token(CLIENT_SECRET, &refresh).await["error"], "expired_token");
        tokens = renewed;
    }

    let device = account.get("/oauth/2.0/device/code", &opening("device_code")).await;
    let poll = [("grant_type", "device_token"), ("code", text(&device["device_code"]))];
    assert_eq!(account.token(CLIENT_SECRET, &poll).await["error"], "authorization_pending");
    account.http.get(text(&device["qrcode_url"])).send().await.unwrap();
    assert_eq!(account.token(CLIENT_SECRET, &poll).await["expires_in"], 2_592_000);
}
