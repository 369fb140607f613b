//! Google Drive: version 3 of its API, and the files and revisions of version 2, which alone honours `If-Match`.
//!
//! Twins, native documents, shortcuts and shared drives are made through the API, as on the real service. What only
//! another person could bring about is set with `POST /_drive/ID?mark=MARK`. In an outsider's paths, `/@NAME` is the
//! shared drive of that name, and `NAME#2` is the second oldest of several twins.

mod account;
mod changes;
mod channels;
mod content;
mod fields;
mod files;
mod multipart;
mod oauth;
mod outsider;
mod query;
mod refusal;
mod render;
mod revisions;
mod store;
mod switches;
mod upload;
mod write;

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde_json::{Map, Value};

use super::grants::TokenState;
use super::wire::{Request, Response, decode_pairs};
use super::{Call, Cloud, Kind, Setting};
use refusal::{Answer, Refusal};
use store::{Item, Mark, Store};

pub(super) const KIND: Kind = Kind {
    name: "gdrive",
    title: "Google Drive",
    hosts: &["www.googleapis.com", "oauth2.googleapis.com", "openidconnect.googleapis.com", "accounts.google.com"],
    switches: switches::SWITCHES,
    app_folder: "/",
    build: |setting| Arc::new(Drive { store: Mutex::new(Store::new(setting.clone())), setting }),
};

struct Drive {
    setting: Arc<Setting>,
    store: Mutex<Store>,
}

/// One request being served, with the account to itself.
struct Exchange<'a> {
    store: &'a mut Store,
    request: &'a Request,
}

fn method(request: &Request) -> &str {
    request.header("x-http-method-override").unwrap_or(&request.method)
}

#[async_trait]
impl Cloud for Drive {
    fn classify(&self, request: &Request) -> Call {
        let path = request.path.as_str();
        match method(request) {
            _ if oauth::serves(path) => Call::SignIn,
            _ if path.starts_with("/upload/") => Call::Upload,
            "GET" if path.ends_with("/changes") => Call::Feed,
            "GET" if request.param("alt") == Some("media") || path.ends_with("/export") => Call::Download,
            "GET" => Call::Read,
            _ => Call::Write,
        }
    }

    async fn handle(&self, mut request: Request) -> Response {
        if oauth::serves(&request.path) {
            return oauth::serve(&self.setting, &request);
        }
        if request.header("x-http-method-override") == Some("GET") {
            request.query.extend(decode_pairs(&request.body));
        }
        let mut store = self.store.lock();
        match (method(&request), request.path.as_str()) {
            ("POST", "/batch/drive/v3" | "/batch/drive/v2") => {
                multipart::batch(&request, |inner| serve(&mut store, inner)).unwrap_or_else(Refusal::into_response)
            }
            _ => serve(&mut store, &request),
        }
    }

    fn handed_out(&self, request: &Request) -> bool {
        request.param("upload_id").is_some_and(|session| self.store.lock().sessions.contains_key(session))
    }

    fn clock(&self) -> u64 {
        self.store.lock().log.last_key_value().map_or(0, |(position, _)| *position)
    }

    fn announce(&self) {
        self.store.lock().notify();
    }

    fn throttle(&self, _: &Request, wait_s: u64) -> Response {
        match self.setting.switches.choice("throttle_status") {
            "403" => Refusal::new(403, "userRateLimitExceeded", "User Rate Limit Exceeded").into_response(),
            _ => Refusal::new(429, "rateLimitExceeded", "Rate Limit Exceeded")
                .into_response()
                .with("retry-after", &wait_s.to_string()),
        }
    }
}

fn serve(store: &mut Store, request: &Request) -> Response {
    store.calls += 1;
    Exchange { store, request }.route().unwrap_or_else(Refusal::into_response)
}

impl Exchange<'_> {
    fn route(&mut self) -> Answer {
        let request = self.request;
        // The address of an upload session is its own credential.
        if let Some(session) = request.param("upload_id").filter(|_| request.path.starts_with("/upload/")) {
            return self.continue_upload(session);
        }
        if self.store.setting.grants.check(request.bearer_token()) != TokenState::Valid {
            return Err(Refusal::new(401, "authError", "Invalid Credentials").at_header("Authorization"));
        }
        let segments: Vec<&str> = request.path.split('/').skip(1).collect();
        match (method(request), &segments[..]) {
            (method, ["drive", "v2" | "v3", rest @ ..]) => self.route_metadata(method, rest),
            ("POST", ["upload", "drive", "v2" | "v3", "files"]) => self.upload(None),
            ("PATCH", ["upload", "drive", "v3", "files", id]) | ("PUT", ["upload", "drive", "v2", "files", id]) => {
                self.upload(Some(id))
            }
            ("GET", ["v1", "userinfo"]) => Ok(self.user_info()),
            ("POST", ["_drive", id]) => self.mark(id),
            _ => Err(Refusal::no_route()),
        }
    }

    fn route_metadata(&mut self, method: &str, segments: &[&str]) -> Answer {
        match (method, segments, self.is_v2()) {
            ("GET", ["files"], _) => self.list(),
            ("GET", ["files", "generateIds"], _) => self.generate_ids(),
            ("GET", ["files", id], _) => self.get(id),
            ("GET", ["files", id, "export"], _) => self.export(id),
            ("POST", ["files"], _) => self.write(None, self.json_body()?, None),
            ("PATCH", ["files", id], _) | ("PUT", ["files", id], true) => self.write(Some(id), self.json_body()?, None),
            ("POST", ["files", id, verb @ ("trash" | "untrash")], true) => self.set_trashed_v2(id, *verb == "trash"),
            ("POST", ["files", id, "copy"], _) => self.copy(id),
            ("DELETE", ["files", "trash"], _) => self.empty_trash(),
            ("DELETE", ["files", id], _) => self.delete(id),
            ("GET", ["files", id, "revisions"], _) => self.list_revisions(id),
            ("GET", ["files", id, "revisions", revision], _) => self.get_revision(id, revision),
            ("PATCH", ["files", id, "revisions", revision], _) => self.pin_revision(id, revision),
            ("DELETE", ["files", id, "revisions", revision], _) => self.delete_revision(id, revision),
            ("GET", ["changes", "startPageToken"], false) => self.start_page_token(),
            ("GET", ["changes"], false) => self.changes(),
            ("POST", ["changes", "watch"], false) => self.watch(),
            ("POST", ["channels", "stop"], false) => self.stop_channel(),
            ("GET", ["about"], false) => self.about(),
            ("GET", ["drives"], false) => self.list_drives(),
            ("GET", ["drives", id], false) => self.get_drive(id),
            ("POST", ["drives"], false) => self.create_drive(),
            _ => Err(Refusal::no_route()),
        }
    }

    fn is_v2(&self) -> bool {
        self.request.path.trim_start_matches("/upload").starts_with("/drive/v2/")
    }

    /// Whichever of two things belongs to the version in use.
    fn by_version<T>(&self, v3: T, v2: T) -> T {
        if self.is_v2() { v2 } else { v3 }
    }

    fn flag(&self, name: &str) -> bool {
        self.request.param(name).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    fn json_body(&self) -> Result<Map<String, Value>, Refusal> {
        parse_object(&self.request.body)
    }

    /// A count from 1 to 1,000.
    fn count(&self, name: &str, default: usize) -> Result<usize, Refusal> {
        let Some(text) = self.request.param(name) else { return Ok(default) };
        text.parse().ok().filter(|count| (1..=1000).contains(count)).ok_or_else(|| Refusal::invalid(name))
    }

    fn page_size(&self, default: usize) -> Result<usize, Refusal> {
        Ok(self.store.setting.switches.page_size(self.count(self.by_version("pageSize", "maxResults"), default)?))
    }

    /// An item that this request is allowed to know of.
    fn item(&self, id: &str) -> Result<&Item, Refusal> {
        let has_key = |item: &Item| {
            let keys = self.request.header("x-goog-drive-resource-keys").unwrap_or_default();
            keys.split(',').any(|pair| pair.trim() == format!("{}/{}", item.id, item.resource_key()))
        };
        let item = self.store.items.get(if id == "root" { self.store.root.as_str() } else { id });
        item.filter(|item| item.drive.is_none() || self.flag("supportsAllDrives") || self.is_revision_call())
            .filter(|item| item.mark != Some(Mark::LinkShared) || has_key(item))
            .ok_or_else(|| Refusal::not_found("File", id))
    }

    /// These take no `supportsAllDrives`.
    fn is_revision_call(&self) -> bool {
        self.request.path.contains("/revisions") || self.request.path.ends_with("/export")
    }
}

fn parse_object(body: &[u8]) -> Result<Map<String, Value>, Refusal> {
    match body.trim_ascii() {
        b"" | b"null" => Ok(Map::new()),
        text => serde_json::from_slice(text).map_err(|_| Refusal::new(400, "parseError", "Parse Error")),
    }
}
