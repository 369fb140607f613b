//! The OneDrive emulator against Microsoft's SDK, rclone, and what is known of the real service.

use serde_json::{Value, json};

use crate::rig::Rig;

const FRAGMENT: usize = 327_680;

fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|offset| (offset % 251) as u8).collect()
}

struct Graph {
    rig: Rig,
    http: reqwest::Client,
}

struct Reply {
    status: u16,
    location: String,
    bytes: Vec<u8>,
    json: Value,
}

impl Reply {
    fn text(&self, field: &str) -> &str {
        self.json[field].as_str().unwrap_or_else(|| panic!("no {field} in {}", self.json))
    }

    fn refusal(&self) -> (u16, &str) {
        (self.status, self.json["error"]["code"].as_str().unwrap_or_default())
    }

    fn entries(&self) -> &[Value] {
        self.json["value"].as_array().unwrap()
    }
}

impl Graph {
    async fn start(switches: &[(&str, &str)]) -> Self {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).redirect(reqwest::redirect::Policy::none());
        Self { rig: Rig::start("onedrive", switches).await, http: http.build().unwrap() }
    }

    fn set(&self, switch: &str, value: &str) {
        self.rig.emulator.setting().switches.set(switch, value).unwrap();
    }

    fn put(&self, path: &str, bytes: &[u8]) {
        assert!(self.rig.emulator.outsider().put(path, bytes));
    }

    /// The target is a link, a path on the server, or else a path within the drive.
    async fn send(&self, method: &str, target: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
        let origin = format!("http://{}", self.rig.emulator.address);
        let url = match target {
            link if link.starts_with(&origin) => link.to_string(),
            path if path.starts_with('/') => format!("{origin}{path}"),
            path => format!("{origin}/v1.0/me/drive/{path}"),
        };
        let mut request = self.http.request(method.parse().unwrap(), &url).body(body.to_vec());
        if url.contains("/v1.0/") {
            request = request.bearer_auth(&self.rig.emulator.token).header("content-type", "application/json");
        }
        let response = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)).send();
        let response = response.await.unwrap();
        let location = response.headers().get("location").map_or("", |value| value.to_str().unwrap()).to_string();
        let (status, bytes) = (response.status().as_u16(), response.bytes().await.unwrap().to_vec());
        Reply { status, location, json: serde_json::from_slice(&bytes).unwrap_or_default(), bytes }
    }

    async fn get(&self, target: &str) -> Reply {
        self.send("GET", target, &[], b"").await
    }

    async fn post(&self, target: &str, body: Value) -> Reply {
        self.send("POST", target, &[], body.to_string().as_bytes()).await
    }

    async fn fragment(&self, session: &Reply, first: usize, length: usize, total: usize) -> Reply {
        let range = format!("bytes {first}-{}/{total}", first + length - 1);
        self.send("PUT", session.text("uploadUrl"), &[("content-range", &range)], &vec![7; length]).await
    }
}

#[tokio::test]
async fn the_graph_sdk_works() {
    let rig = Rig::start("onedrive", &[("account", "business"), ("page_size", "2")]).await;
    rig.run_python("onedrive_sdk.py").await;
    let expected = [("Papers".into(), None), ("Papers/c.txt".into(), Some(b"hello world".to_vec()))];
    assert_eq!(rig.emulator.outsider().snapshot("/"), expected.into());
}

#[tokio::test]
async fn rclone_works() {
    for account in ["personal", "business"] {
        let graph = Graph::start(&[("account", account), ("page_size", "2")]).await;
        let (drive, rig) = (graph.get("/v1.0/me/drive").await, &graph.rig);
        // The token has expired, so that rclone has to refresh it.
        let token = json!({"access_token": "old", "refresh_token": rig.emulator.refresh_token, "expiry": "2001-01-01T00:00:00Z"});
        let remote = format!(
            "type = onedrive\nclient_id = emulated-app\nclient_secret = emulated-secret\ntoken = {token}\n\
             drive_id = {}\ndrive_type = {account}\nchunk_size = 320k",
            drive.text("id")
        );
        let source = rig.folder.path().join("source");
        std::fs::create_dir_all(source.join("sub")).unwrap();
        for (name, length) in [("empty", 0), ("é #1.txt", 5), ("gone", 1), ("sub/big.bin", FRAGMENT + 1)] {
            std::fs::write(source.join(name), pattern(length)).unwrap();
        }
        for arguments in [
            &["copy", "source", "cloud:top"][..],
            &["check", "--download", "source", "cloud:top"],
            &["check", "--onedrive-delta", "--fast-list", "source", "cloud:top"],
            &["copyto", "cloud:top/é #1.txt", "cloud:top/copy.txt"],
            &["moveto", "cloud:top/sub", "cloud:top/moved"],
            &["deletefile", "cloud:top/gone"],
        ] {
            rig.run_rclone(&remote, &[arguments, &["--retries", "1", "--low-level-retries", "2"]].concat()).await;
        }
        let held = rig.emulator.outsider().snapshot("/top");
        assert_eq!(held.keys().collect::<Vec<_>>(), ["copy.txt", "empty", "moved", "moved/big.bin", "é #1.txt"]);
        assert_eq!(held["moved/big.bin"], Some(pattern(FRAGMENT + 1)));
    }
}

#[tokio::test]
async fn hashes_match_the_known_vectors() {
    let graph = Graph::start(&[]).await;
    for (bytes, hash) in [
        (vec![], "AAAAAAAAAAAAAAAAAAAAAAAAAAA="),
        (b"hello world".to_vec(), "aCgDG9jwBhDc4Q1yawMZAAAAAAA="),
        (vec![0xFF; 15], "/PjHP/7xj3/84x//98c//vGPf/w="),
        (pattern(161), "X+EGLlnQi0dVs5OErHWhEnz5wg4="),
        (pattern(FRAGMENT + 1), "CFxjLVlWbbPTEZb19KiSkx+BLpI="),
        (format!("A{}B", ".".repeat(159)).into(), "LQAAAAAAAAAAAAAAoQAAAAAAAAA="),
        (format!("B{}A", ".".repeat(159)).into(), "LQAAAAAAAAAAAAAAoQAAAAAAAAA="),
    ] {
        assert_eq!(
            graph.send("PUT", "root:/f:/content", &[], &bytes).await.json["file"]["hashes"]["quickXorHash"],
            hash
        );
    }
}

#[tokio::test]
async fn names_clash_and_are_refused() {
    let graph = Graph::start(&[]).await;
    graph.put("/Mærsk é", b"old");
    assert_eq!(graph.get("root:/MÆRSK e\u{301}").await.status, 200);
    assert_eq!(graph.get("root:/Maersk é").await.status, 404);
    let create = async |name: &str| {
        graph.send("PUT", &format!("root:/{name}:/content?@microsoft.graph.conflictBehavior=fail"), &[], b"new").await
    };
    assert_eq!(create("Maersk é").await.refusal(), (409, "nameAlreadyExists"));
    let long = "n".repeat(200);
    for name in ["a*b", "a:b", " a", "a.", "COM1", "~$a", "%FF", &format!("{long}/{long}")] {
        assert_eq!(create(name).await.refusal(), (400, "invalidRequest"), "{name}");
    }
    assert_eq!(graph.send("PUT", "root:/Maersk é:/content", &[], b"new").await.text("name"), "Mærsk é");
}

#[tokio::test]
async fn a_folders_etag_does_not_guard_what_it_holds() {
    let graph = Graph::start(&[]).await;
    graph.put("/d/a", b"a");
    let folder = graph.get("root:/d").await;
    graph.put("/d/b", b"b");
    assert_eq!(graph.send("DELETE", "root:/d", &[("if-match", folder.text("cTag"))], b"").await.status, 412);
    assert_eq!(graph.send("DELETE", "root:/d", &[("if-match", folder.text("eTag"))], b"").await.status, 204);
    assert!(graph.rig.emulator.outsider().snapshot("/").is_empty());
}

#[tokio::test]
async fn a_session_may_or_may_not_notice_an_edit() {
    for (checked, status) in [("also_at_commit", 412), ("at_creation_only", 200)] {
        let graph = Graph::start(&[("session_if_match", checked)]).await;
        graph.put("/f", b"old");
        let file = graph.get("root:/f").await;
        let session = graph.send("POST", "root:/f:/createUploadSession", &[("if-match", file.text("eTag"))], b"").await;
        graph.put("/f", b"edited");
        assert_eq!(graph.fragment(&session, 0, 1, 1).await.status, status);
        assert_eq!(graph.get(&graph.get("root:/f:/versions/2.0/content").await.location).await.bytes, b"edited");
    }
}

#[tokio::test]
async fn sessions_are_strict() {
    let graph = Graph::start(&[("placeholder", "visible"), ("quota_bytes", "1000000")]).await;
    let open = async |name: &str, size: usize| {
        let item = json!({"@microsoft.graph.conflictBehavior": "fail", "fileSize": size});
        graph.post(&format!("root:/{name}:/createUploadSession"), json!({"item": item})).await
    };
    assert_eq!(open("huge", 1_000_001).await.refusal(), (507, "quotaLimitReached"));

    let (total, session) = (FRAGMENT + 1, open("f", FRAGMENT + 1).await);
    assert_eq!(graph.get("root:/f").await.json["size"], 0);
    assert_eq!(graph.fragment(&session, 0, FRAGMENT, total).await.json["nextExpectedRanges"], json!(["327680-"]));
    assert_eq!(graph.fragment(&session, 0, FRAGMENT, total).await.refusal(), (416, "invalidRange"));
    graph.put("/f", b"theirs");
    assert_eq!(graph.fragment(&session, FRAGMENT, 1, total).await.refusal(), (409, "nameAlreadyExists"));
    assert_eq!(graph.get(session.text("uploadUrl")).await.json["nextExpectedRanges"], json!([]));

    let session = open("g", 2).await;
    assert_eq!(graph.fragment(&session, 0, 1, 2).await.status, 202);
    assert_eq!(graph.fragment(&session, 1, 1, 2).await.status, 400);
    assert_eq!(graph.send("DELETE", session.text("uploadUrl"), &[], b"").await.status, 204);
    assert_eq!(graph.get("root:/g").await.status, 404);
}

#[tokio::test]
async fn business_delta_is_sparse_and_expires() {
    let graph = Graph::start(&[("account", "business"), ("tombstones", "top_only")]).await;
    graph.put("/kept/a", b"a");
    graph.put("/gone/b", b"b");
    let all = graph.get("root/delta").await;
    assert_eq!(all.entries().len(), 5);
    assert!(all.entries().iter().all(|entry| entry["cTag"].is_null() && entry["parentReference"]["path"].is_null()));
    let outsider = graph.rig.emulator.outsider();
    assert!(outsider.rename("/kept", "/moved") && outsider.remove("/gone"));
    let changes = graph.get(all.text("@odata.deltaLink")).await;
    let seen: Vec<_> = changes.entries().iter().map(|one| (one["name"].as_str(), one["deleted"].is_object())).collect();
    assert_eq!(seen, [(Some("root"), false), (Some("moved"), false), (None, true)]);
    assert!(graph.get(changes.text("@odata.deltaLink")).await.entries().is_empty());
    graph.set("feed_epoch", "1");
    let expired = graph.get(changes.text("@odata.deltaLink")).await;
    assert_eq!(expired.refusal(), (410, "resyncRequired"));
    assert_eq!(graph.get(&expired.location).await.entries().len(), 3);
}

#[tokio::test]
async fn special_items_behave() {
    let graph = Graph::start(&[("account", "library"), ("special_items", "1")]).await;
    ["/n.notebook/page.one", "/f.locked", "/f.malware", "/f.heic"].iter().for_each(|path| graph.put(path, b"1234"));
    let notebook = graph.get("root:/n.notebook").await.json;
    assert!(notebook["package"]["type"] == "oneNote" && notebook["folder"].is_null());
    assert_eq!(graph.send("DELETE", "root:/f.locked", &[], b"").await.status, 423);
    assert_eq!(graph.get("root:/f.malware:/content").await.refusal(), (403, "malwareDetected"));
    assert_eq!(graph.get(&graph.get("root:/f.heic:/content").await.location).await.bytes, b"12");
    assert!(graph.send("PUT", "root:/deck.pptx:/content", &[], b"1234").await.json["size"].as_u64() > Some(4));
}

#[tokio::test]
async fn signing_in_by_code_and_by_device() {
    let graph = Graph::start(&[]).await;
    let form = async |step: &str, fields: String| {
        let body = format!("client_id=emulated-app&{fields}");
        graph.send("POST", &format!("/common/oauth2/v2.0/{step}"), &[], body.as_bytes()).await
    };
    let page = "/common/oauth2/v2.0/authorize?client_id=emulated-app&response_type=code&scope=Files.ReadWrite";
    assert_eq!(graph.get(&format!("{page}&redirect_uri=ftp://localhost:9/")).await.status, 400);
    let consent = graph.get(&format!("{page}&redirect_uri=http://localhost:9")).await;
    let code = consent.location.split_once('?').unwrap().1;
    let redeem = format!("grant_type=authorization_code&redirect_uri=http://localhost:9&{code}");
    let tokens = form("token", redeem.clone()).await;
    assert!(tokens.json["access_token"].is_string() && tokens.json["refresh_token"].is_null());
    assert_eq!(form("token", redeem).await.text("error"), "invalid_grant");

    let device = form("devicecode", "scope=Files.ReadWrite+offline_access".into()).await;
    let poll =
        format!("grant_type=urn:ietf:params:oauth:grant-type:device_code&device_code={}", device.text("device_code"));
    assert_eq!(form("token", poll.clone()).await.text("error"), "authorization_pending");
    graph.get(&format!("{}?otc={}", device.text("verification_uri"), device.text("user_code"))).await;
    let refresh = format!("grant_type=refresh_token&refresh_token={}", form("token", poll).await.text("refresh_token"));
    for _ in 0..2 {
        assert_eq!(form("token", refresh.clone()).await.status, 200);
    }
    graph.rig.emulator.setting().grants.expire_access_tokens();
    assert_eq!(graph.get("root").await.status, 401);
}
