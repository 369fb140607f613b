//! The Google Drive emulator against Google's Python library and rclone, and its awkward answers over plain HTTP.

use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use crate::rig::Rig;

const FILES: &str = "/drive/v3/files";
const CHUNK: usize = 262_144;

struct Account {
    rig: Rig,
    client: reqwest::Client,
}

struct Reply {
    status: u16,
    headers: reqwest::header::HeaderMap,
    json: Value,
}

impl Reply {
    fn refusal(&self) -> (u16, &str) {
        (self.status, self.json["error"]["errors"][0]["reason"].as_str().unwrap_or_default())
    }

    fn text(&self, field: &str) -> String {
        self.json[field].as_str().unwrap_or_else(|| panic!("no {field} in {}", self.json)).into()
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

async fn send(request: RequestBuilder) -> Reply {
    let response = request.send().await.unwrap();
    let (status, headers) = (response.status().as_u16(), response.headers().clone());
    Reply { status, headers, json: serde_json::from_slice(&response.bytes().await.unwrap()).unwrap_or_default() }
}

impl Account {
    async fn start(switches: &[(&str, &str)]) -> Self {
        let client = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        Self { rig: Rig::start("gdrive", switches).await, client: client.tls_certs_only([]).build().unwrap() }
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let url = format!("http://{}{path}", self.rig.emulator.address);
        self.client.request(method, url).bearer_auth(&self.rig.emulator.token)
    }

    async fn get(&self, path: &str) -> Reply {
        send(self.request(Method::GET, path)).await
    }

    async fn call(&self, method: Method, path: &str, body: Value) -> Reply {
        send(self.request(method, path).body(body.to_string())).await
    }

    async fn create(&self, metadata: Value) -> String {
        self.call(Method::POST, FILES, metadata).await.text("id")
    }

    async fn upload(&self, id: &str, bytes: impl Into<Vec<u8>>) -> Reply {
        let path = format!("/upload{FILES}/{id}?uploadType=media&fields=*");
        send(self.request(Method::PATCH, &path).body(bytes.into())).await
    }

    async fn chunk(&self, session: &Reply, range: &str, length: usize) -> Reply {
        let request = self.client.put(session.header("location").unwrap());
        send(request.header("content-range", format!("bytes {range}")).body(vec![7; length])).await
    }

    async fn form(&self, path: &str, form: String) -> Reply {
        send(self.request(Method::POST, path).body(form)).await
    }
}

#[tokio::test]
async fn the_python_library_works() {
    let rig = Rig::start("gdrive", &[]).await;
    assert_eq!(rig.run_python("gdrive_sdk.py").await.trim(), "sdk it's.txt copy.txt large.bin");
    let three = Some(b"three".to_vec());
    let expected = [("copy.txt".to_string(), three.clone()), ("it's.txt".to_string(), three)];
    assert_eq!(rig.emulator.outsider().snapshot("/sdk"), expected.into());
}

#[tokio::test]
async fn rclone_works() {
    let rig = Rig::start("gdrive", &[("page_size", "2")]).await;
    let token =
        json!({"access_token": "old", "refresh_token": rig.emulator.refresh_token, "expiry": "2001-01-01T00:00:00Z"});
    let remote = format!(
        "type = drive\nscope = drive\nclient_id = emulated-app\nclient_secret = emulated-secret\ntoken = {token}\n\
         chunk_size = 256Ki\nupload_cutoff = 256Ki\npacer_min_sleep = 1ms"
    );
    let (local, large) = (rig.folder.path().join("local"), vec![9; 2 * CHUNK + 5]);
    std::fs::create_dir_all(local.join("sub")).unwrap();
    for (name, bytes) in [("it's.txt", &b"one"[..]), ("empty", b""), ("gone", b"x"), ("sub/large", &large)] {
        std::fs::write(local.join(name), bytes).unwrap();
    }
    rig.run_rclone(&remote, &["copy", "local", "cloud:top"]).await;
    std::fs::write(local.join("it's.txt"), "second").unwrap();
    std::fs::remove_file(local.join("gone")).unwrap();
    rig.run_rclone(&remote, &["sync", "local", "cloud:top"]).await;
    rig.run_rclone(&remote, &["move", "cloud:top/sub", "cloud:top/moved"]).await;
    rig.run_rclone(&remote, &["copyto", "cloud:top/it's.txt", "cloud:top/copy"]).await;
    let snapshot = rig.emulator.outsider().snapshot("/top");
    assert_eq!(Vec::from_iter(snapshot.keys()), ["copy", "empty", "it's.txt", "moved", "moved/large"]);
    assert_eq!(snapshot["moved/large"], Some(large));
    assert_eq!(rig.run_rclone(&remote, &["cat", "cloud:top/copy", "--offset", "3"]).await, "ond");
}

#[tokio::test]
async fn hashes_match_the_known_vectors() {
    let account = Account::start(&[]).await;
    let id = account.create(json!({"name": "a"})).await;
    let long: Vec<u8> = (0..=250).cycle().take(10 << 20).collect();
    for (bytes, md5, sha1, sha256) in [
        (
            &b""[..],
            "d41d8cd98f00b204e9800998ecf8427e",
            "da39a3ee5e6b4b0d3255bfef95601890afd80709",
            "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
        ),
        (
            b"abc",
            "900150983cd24fb0d6963f7d28e17f72",
            "a9993e364706816aba3e25717850c26c9cd0d89d",
            "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
        ),
        (
            &long,
            "d9a6fbf6e6dbdfe64365f218c62dbcd7",
            "5b8d40007f098670dbee034f15403178efb4189a",
            "44f9296993796e201208c6c245b9515d36b62c87d0be4459ff347bfa054cd527",
        ),
    ] {
        let file = account.upload(&id, bytes).await;
        let found = ["md5Checksum", "sha1Checksum", "sha256Checksum", "size"].map(|field| file.text(field));
        assert_eq!(found, [md5, sha1, sha256, &bytes.len().to_string()]);
    }
}

#[tokio::test]
async fn a_rival_during_a_resumable_upload_is_noticed_only_where_the_commit_is_checked() {
    for (setting, at_commit, at_open) in [("enforced", 412, 412), ("at_open", 200, 412), ("ignored", 200, 200)] {
        let account = Account::start(&[("v2_if_match", setting)]).await;
        let id = account.create(json!({"name": "a"})).await;
        let etag = account.get(&format!("/drive/v2/files/{id}")).await.text("etag");
        let path = format!("/upload/drive/v2/files/{id}?uploadType=resumable");
        let open = || send(account.request(Method::PUT, &path).header("if-match", &etag));
        let session = open().await;
        assert!(account.rig.emulator.outsider().put("/a", b"rival"));
        assert_eq!(account.chunk(&session, "0-2/3", 3).await.status, at_commit, "{setting}");
        assert_eq!(open().await.status, at_open, "{setting}");
    }
}

#[tokio::test]
async fn a_session_says_what_it_stored() {
    let account = Account::start(&[("chunks", "partial")]).await;
    let path = format!("/upload{FILES}?uploadType=resumable&fields=size");
    let session = account.call(Method::POST, &path, json!({"name": "a"})).await;
    let status = account.chunk(&session, "*/*", 0).await;
    assert_eq!((status.status, status.header("range")), (308, None));
    assert_eq!(account.chunk(&session, "0-524287/*", 2 * CHUNK).await.header("range"), Some("bytes=0-262143"));
    assert_eq!(account.chunk(&session, "262144-262144/262145", 1).await.json, json!({"size": "262145"}));
    assert_eq!(account.chunk(&session, "*/262145", 0).await.json, json!({"size": "262145"}));

    let session = account.call(Method::POST, &path, json!({"name": "b"})).await;
    assert_eq!(account.chunk(&session, "0-9/20", 10).await.status, 400);
    assert_eq!(account.chunk(&session, "*/20", 0).await.status, 404);
}

#[tokio::test]
async fn the_feed_holds_only_latest_states() {
    let account = Account::start(&[("bad_cursor_status", "410")]).await;
    let outsider = account.rig.emulator.outsider();
    let token = account.get("/drive/v3/changes/startPageToken").await.text("startPageToken");
    assert!(outsider.put("/old/a", b"1") && outsider.put("/old/a", b"22") && outsider.put("/@Team/b", b"3"));
    assert!(outsider.rename("/old", "/new") && outsider.remove("/new"));
    let id = account.create(json!({"name": "brief"})).await;
    assert_eq!(account.call(Method::DELETE, &format!("{FILES}/{id}"), Value::Null).await.status, 204);
    let path = format!("/drive/v3/changes?pageToken={token}&fields=changes(removed,file(name,size,trashed))");
    let expected = json!({"changes": [
        {"removed": false, "file": {"name": "a", "size": "2", "trashed": true}},
        {"removed": false, "file": {"name": "new", "trashed": true}},
        {"removed": true},
    ]});
    assert_eq!(account.get(&path).await.json, expected);

    let drive = account.get("/drive/v3/drives").await.json["drives"][0]["id"].as_str().unwrap().to_string();
    let in_drive = format!("{path}&driveId={drive}&supportsAllDrives=true&includeItemsFromAllDrives=true");
    assert_eq!(account.get(&in_drive).await.json["changes"][0]["file"]["name"], "b");
    assert_eq!(account.get(&format!("{FILES}/{drive}")).await.refusal(), (404, "notFound"));
    account.rig.emulator.setting().switches.set("cursor_epoch", "1").unwrap();
    assert_eq!(account.get(&path).await.status, 410);
}

#[tokio::test]
async fn names_may_repeat_but_generated_ids_may_not() {
    let account = Account::start(&[]).await;
    let id = account.get(&format!("{FILES}/generateIds?count=1")).await.json["ids"][0].clone();
    assert_eq!(account.create(json!({"name": "a", "id": id})).await, id);
    assert_eq!(account.call(Method::POST, FILES, json!({"name": "b", "id": id})).await.status, 409);
    account.create(json!({"name": "a"})).await;
    assert!(account.rig.emulator.outsider().put("/a#2", b"twin"));
    let expected = [("a".to_string(), Some(Vec::new())), ("a#2".to_string(), Some(b"twin".to_vec()))];
    assert_eq!(account.rig.emulator.outsider().snapshot("/"), expected.into());
}

#[tokio::test]
async fn refusals_give_their_reasons() {
    let account = Account::start(&[("quota_bytes", "10")]).await;
    let native = |kind: &str| json!({"name": kind, "mimeType": format!("application/vnd.google-apps.{kind}")});
    let (folder, document) = (account.create(native("folder")).await, account.create(native("document")).await);
    let file = account.create(json!({"name": "a"})).await;
    let old = format!("{file}/revisions/{}", account.upload(&file, "old").await.text("headRevisionId"));
    account.upload(&file, "new").await;
    assert_eq!(account.upload(&file, "far too much").await.refusal(), (403, "storageQuotaExceeded"));
    account.call(Method::POST, &format!("/_drive/{file}?mark=foreign"), Value::Null).await;
    for (method, path, body, expected) in [
        (Method::GET, format!("{file}?fields=etag"), json!({}), (400, "invalidParameter")),
        (Method::GET, format!("{document}?alt=media"), json!({}), (403, "fileNotDownloadable")),
        (Method::PATCH, file.clone(), json!({"parents": [folder]}), (403, "fieldNotWritable")),
        (Method::PATCH, file.clone(), json!({"trashed": true}), (403, "insufficientFilePermissions")),
        (Method::PATCH, format!("{file}?addParents={folder}"), json!({}), (403, "cannotAddParent")),
        (Method::PATCH, format!("{folder}?addParents={folder}&removeParents=root"), json!({}), (400, "badRequest")),
        (Method::POST, format!("{folder}/copy"), json!({}), (403, "cannotCopyFile")),
        (Method::GET, format!("{file}/revisions?pageToken="), json!({}), (400, "invalid")),
        (Method::GET, format!("{old}?alt=media"), json!({}), (403, "cannotDownloadRevision")),
        (Method::PATCH, old.clone(), json!({"keepForever": true}), (200, "")),
        (Method::GET, format!("{old}?alt=media"), json!({}), (200, "")),
        (Method::PATCH, old.clone(), json!({"keepForever": false}), (400, "illegalKeepForeverModification")),
    ] {
        assert_eq!(account.call(method, &format!("{FILES}/{path}"), body).await.refusal(), expected, "{path}");
    }
    for query in ["name='a", "title='a'", "trashed=maybe", &"(".repeat(1000)] {
        assert_eq!(account.get(&format!("{FILES}?q={query}")).await.refusal(), (400, "invalid"), "{query}");
    }
}

#[tokio::test]
async fn signing_in_needs_the_secret_and_ends_with_revoking() {
    // The example of RFC 7636.
    let (verifier, challenge) =
        ("dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk", "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM");
    let account = Account::start(&[]).await;
    let app = "client_id=emulated-app&redirect_uri=http://127.0.0.1:9/&scope=https://www.googleapis.com/auth/drive";
    let page = format!(
        "/o/oauth2/v2/auth?{app}&response_type=code&state=s&code_challenge={challenge}&code_challenge_method=S256"
    );
    let consent = account.get(&page).await;
    let answer = consent.header("location").unwrap().strip_prefix("http://127.0.0.1:9/?state=s&").unwrap();
    let exchange = format!("{app}&{answer}&grant_type=authorization_code&code_verifier={verifier}");
    assert_eq!(account.form("/token", exchange.clone()).await.text("error"), "invalid_request");
    let refresh =
        account.form("/token", format!("{exchange}&client_secret=emulated-secret")).await.text("refresh_token");
    assert_eq!(account.form("/device/code", app.into()).await.text("error"), "invalid_scope");
    assert_eq!(account.form("/revoke", format!("token={refresh}")).await.status, 200);
    assert_eq!(account.get(FILES).await.refusal(), (401, "authError"));
}
