//! A server process, the four emulated clouds, and a team with one share.

use std::ops::Deref;

use cloud_adapters::rig::free_port;
use serde_json::{Value, json};
use simulations::emulators::{CLIENT_ID, CLIENT_SECRET, Emulator, KINDS};

use super::browser::{Browser, RUNTIME, text};
use crate::workbench::{CONFIG, Running, Workbench};

/// The first link that a process has printed.
#[track_caller]
pub fn printed_link(bench: &Workbench) -> String {
    let find =
        || bench.text("sync.log").split(['"', ' ', '\n']).find(|word| word.contains("/enter/")).map(String::from);
    bench.eventually("a link", || find().is_some());
    find().unwrap()
}

pub fn secret_of(link: &str) -> String {
    link.rsplit('/').next().unwrap().into()
}

/// Nobody has used it yet.
pub struct NewServer {
    process: Option<Running>,
    command: Vec<String>,
    pub origin: String,
    pub clouds: Vec<Emulator>,
    pub bench: Workbench,
}

impl NewServer {
    /// `ORIGIN` in a flag stands for its address.
    pub fn start(flags: &[&str]) -> Self {
        let (bench, address) = (Workbench::new(), format!("127.0.0.1:{}", free_port()));
        bench.put(CONFIG, "[sync]\npoll = '300ms'\n");
        let start = |kind: &&'static simulations::emulators::Kind| {
            RUNTIME
                .block_on(kind.start(([127, 0, 0, 1], 0).into(), &bench.path(kind.name), &[("consent", "ask")]))
                .unwrap()
        };
        let (clouds, origin) = (KINDS.iter().map(start).collect(), format!("http://{address}"));
        let command = ["server", "--state", "state", "--listen", &address].into_iter().chain(flags.iter().copied());
        let command = command.map(|word| word.replace("ORIGIN", &origin)).collect();
        let mut server = Self { process: None, command, origin, clouds, bench };
        server.restart();
        server
    }

    /// As after a power cut.
    pub fn restart(&mut self) {
        self.kill();
        self.process = Some(self.bench.start(&Vec::from_iter(self.command.iter().map(String::as_str))));
        self.bench.eventually("the server", || self.bench.run(&["proxies", "--state", "state"]).code == Some(0));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn browser(&self) -> Browser {
        Browser::new(&self.origin)
    }

    pub fn cloud(&self, kind: &str) -> &Emulator {
        self.clouds.iter().find(|cloud| cloud.kind.name == kind).unwrap()
    }
}

pub struct Office {
    pub server: NewServer,
    pub admin: Browser,
    /// Their routes.
    pub team: String,
    pub share: String,
}

pub struct Member {
    pub browser: Browser,
    pub name: &'static str,
    pub cloud: &'static str,
    pub folder: String,
    pub person: String,
    pub account: String,
}

impl Deref for Office {
    type Target = NewServer;

    fn deref(&self) -> &NewServer {
        &self.server
    }
}

impl Deref for Member {
    type Target = Browser;

    fn deref(&self) -> &Browser {
        &self.browser
    }
}

impl Office {
    pub fn open(flags: &[&str]) -> Self {
        let server = NewServer::start(flags);
        let admin = server.browser();
        admin.post("/sign-in/link", json!({ "secret": secret_of(&printed_link(&server.bench)), "name": "Root" }));
        for cloud in &server.clouds {
            let (kind, authority) = (cloud.kind.name, server.bench.text(&format!("{}/ca.pem", cloud.kind.name)));
            let options = if kind == "baidu" { json!({ "app_name": "cloudweave" }) } else { json!({}) };
            let app = json!({
                "client_id": CLIENT_ID, "client_secret": CLIENT_SECRET, "options": options,
                "endpoint": cloud.setting().origin, "authority": authority,
            });
            admin.call("PUT", &format!("/apps/{kind}"), app).is(200);
        }
        let team = format!("/teams/{}", text(&admin.post("/teams", json!({ "name": "Ocean lab" }))["id"]));
        let share =
            format!("/shares/{}", text(&admin.post(&format!("{team}/shares"), json!({ "name": "Kelp" }))["id"]));
        Self { server, admin, team, share }
    }

    pub fn invitation(&self, team: &str, role: &str) -> Value {
        let made = self.admin.post(&format!("{team}/invitations"), json!({ "role": role }));
        json!({ "invitation": secret_of(&text(&made["link"])) })
    }

    /// A member who has yet to connect a folder.
    pub fn admit(&self, team: &str, name: &'static str, cloud: &'static str, role: &str) -> Member {
        let browser = self.browser();
        browser.sign_in(cloud, name, self.invitation(team, role)).is(303);
        let (me, top) = (browser.get("/me"), self.cloud(cloud).kind.app_folder.trim_end_matches('/'));
        Member {
            name,
            cloud,
            folder: format!("{top}/Kelp"),
            person: text(&me["id"]),
            account: text(&me["accounts"][0]["id"]),
            browser,
        }
    }

    /// Returns the replica's id.
    pub fn connect(&self, member: &Member) -> String {
        let choice = json!({ "account": member.account, "folder": member.folder });
        let id = text(&member.post(&format!("{}/replicas", self.share), choice)["id"]);
        self.becomes(member, "in_step");
        id
    }

    pub fn join(&self, name: &'static str, cloud: &'static str, role: &str) -> Member {
        let member = self.admit(&self.team, name, cloud, role);
        self.connect(&member);
        member
    }

    pub fn status(&self) -> Value {
        self.admin.get(&format!("{}/status", self.share))
    }

    pub fn replica(&self, name: &str) -> Value {
        self.status()["replicas"]
            .as_array()
            .unwrap()
            .iter()
            .find(|one| one["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    #[track_caller]
    pub fn becomes(&self, member: &Member, state: &str) {
        self.bench.eventually(&format!("{} is {state}", member.name), || self.replica(member.name)["state"] == state);
    }

    /// Nobody is told.
    pub fn put_quietly(&self, member: &Member, path: &str, text: &str) {
        assert!(
            self.cloud(member.cloud)
                .outsider_of(member.name)
                .put(&format!("{}/{path}", member.folder), text.as_bytes())
        );
    }

    /// The server is told, so that no poll is waited for.
    pub fn put(&self, member: &Member, path: &str, text: &str) {
        self.put_quietly(member, path, text);
        self.notify();
    }

    pub fn notify(&self) {
        self.admin.post(&format!("{}/notify", self.share), json!({}));
    }

    pub fn file(&self, member: &Member, path: &str) -> Option<String> {
        let bytes = self.cloud(member.cloud).outsider_of(member.name).snapshot(&member.folder).remove(path)??;
        String::from_utf8(bytes).ok()
    }

    #[track_caller]
    pub fn gets(&self, member: &Member, path: &str, text: &str) {
        self.bench.eventually(&format!("{} has {path}: {text}", member.name), || {
            self.file(member, path).as_deref() == Some(text)
        });
    }

    /// Both save before either is synced.
    pub fn edit_at_once(&self, path: &str, edits: [(&Member, &str); 2]) {
        self.bench.eventually("rest", || self.status()["in_step"] == true);
        self.admin.post(&format!("{}/pause", self.share), json!({}));
        edits.iter().for_each(|(member, text)| self.put_quietly(member, path, text));
        self.admin.post(&format!("{}/resume", self.share), json!({}));
    }
}
