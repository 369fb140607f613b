//! The one cloud of a trial, as its other users see it.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use simulations::emulators::{Call, CallRecord, Emulator, Outsider, Switches};

use crate::clouds::{Clouds, root};
use crate::workbench::{Tree, Workbench};

pub struct Cloud {
    clouds: Clouds,
    kind: String,
}

pub fn is_change(call: Call) -> bool {
    matches!(call, Call::Upload | Call::Write)
}

/// What can be done between two of the binary's calls.
pub struct Moment<'a> {
    pub call: Call,
    pub switches: &'a Switches,
    outsider: &'a dyn Outsider,
    root: &'a str,
}

impl Moment<'_> {
    pub fn put(&self, path: &str, text: &str) {
        assert!(self.outsider.put(&format!("{}/{path}", self.root), text.as_bytes()));
    }

    pub fn rename(&self, from: &str, to: &str) {
        assert!(self.outsider.rename(&format!("{}/{from}", self.root), &format!("{}/{to}", self.root)));
    }

    pub fn tree(&self) -> Tree {
        self.outsider.snapshot(self.root)
    }
}

impl Cloud {
    pub fn start(bench: &mut Workbench, kind: &str, switches: &[(&str, &str)]) -> Self {
        Self { clouds: Clouds::start(bench, &[(kind, switches)]), kind: kind.into() }
    }

    pub fn name(&self) -> &str {
        &self.kind
    }

    fn emulator(&self) -> &Emulator {
        self.clouds.named(&self.kind)
    }

    pub fn set(&self, switch: &str, value: &str) {
        self.emulator().setting().switches.set(switch, value).unwrap();
    }

    pub fn take_calls(&self) -> Vec<CallRecord> {
        self.emulator().take_calls()
    }

    /// Without the folder that holds our files on their way.
    pub fn tree(&self) -> Tree {
        let mut tree = self.emulator().outsider().snapshot(&root(self.emulator()));
        tree.retain(|path, _| !matches!(path.split('/').next(), Some(".cloudweave" | "cloudweave-holding")));
        tree
    }

    pub fn text(&self, path: &str) -> String {
        self.clouds.text(&self.kind, path)
    }

    pub fn put(&self, path: &str, bytes: &[u8]) {
        self.clouds.act(&self.kind, |outsider, root| outsider.put(&format!("{root}/{path}"), bytes));
    }

    pub fn remove(&self, path: &str) {
        self.clouds.act(&self.kind, |outsider, root| outsider.remove(&format!("{root}/{path}")));
    }

    pub fn rename(&self, from: &str, to: &str) {
        self.clouds
            .act(&self.kind, |outsider, root| outsider.rename(&format!("{root}/{from}"), &format!("{root}/{to}")));
    }

    /// Runs `act` before each call is served, until it says that it is done.
    pub fn meddle(&self, mut act: impl FnMut(&Moment<'_>) -> bool + Send + 'static) {
        let (setting, root, mut done) = (self.emulator().setting().clone(), root(self.emulator()), false);
        self.emulator().before_each_call(move |call, outsider| {
            done = done || act(&Moment { call, switches: &setting.switches, outsider, root: &root });
        });
    }

    /// Runs `act` just before the next call of this kind is served.
    pub fn just_before(&self, call: Call, mut act: impl FnMut(&Moment<'_>) + Send + 'static) {
        self.meddle(move |moment| (moment.call == call).then(|| act(moment)).is_some());
    }

    /// Calls the vendor's API as another app would. With a body, it is a POST.
    pub fn call_api(&self, route: &str, body: Option<Value>) -> Value {
        let Emulator { address, token, .. } = self.emulator();
        let (method, body) = body.map_or(("GET", String::new()), |body| ("POST", body.to_string()));
        let request = format!(
            "{method} {route} HTTP/1.0\r\nauthorization: Bearer {token}\r\ncontent-type: application/json\r\n\
             content-length: {}\r\n\r\n{body}",
            body.len()
        );
        let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
        stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut answer)).unwrap();
        assert!(answer.starts_with("HTTP/1.0 200"), "{answer}");
        serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap()
    }

    /// The cloud's own id for a file in the root. On Drive, for anything of that name.
    pub fn id_of(&self, name: &str) -> String {
        let path = format!("{}/{name}", root(self.emulator()));
        let item = match self.name() {
            "dropbox" => self.call_api("/2/files/get_metadata", Some(json!({"path": path}))),
            "onedrive" => self.call_api(&format!("/v1.0/me/drive/root:{path}"), None),
            _ => self.call_api(&format!("/drive/v3/files?q=name%3D'{name}'+and+trashed%3Dfalse"), None)["files"][0]
                .take(),
        };
        item["id"].as_str().unwrap().into()
    }
}
