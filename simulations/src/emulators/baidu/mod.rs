//! Baidu Netdisk: the xpan API, its OAuth, and the PCS hosts that carry content.
//!
//! There are no revisions and no change feed. A write names a path, and its only guard is to fail if that is taken.

mod disk;
mod download;
mod listing;
mod manage;
mod oauth;
mod reply;
mod switches;
mod upload;

use std::collections::{BTreeMap, VecDeque};
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::grants::TokenState;
use super::wire::{Request, Response};
use super::{Call, Cloud, Kind, Outsider, Setting};
use crate::Snapshot;
use disk::{Content, Disk, OnTaken, Times, is_within};
use reply::Refusal;

const APP_FOLDER: &str = "/apps/cloudweave";
const RACE_WINDOW: Duration = Duration::from_millis(40);
const FREE_ACCOUNT_BYTES: u64 = 100 << 30;

pub(super) const KIND: Kind = Kind {
    name: "baidu",
    title: "Baidu Netdisk",
    hosts: &["pan.baidu.com", "openapi.baidu.com", "pcs.baidu.com", "*.pcs.baidu.com"],
    switches: switches::SWITCHES,
    app_folder: APP_FOLDER,
    build: |setting| Arc::new(Baidu::new(setting)),
};

struct Baidu {
    setting: Arc<Setting>,
    disk: Mutex<Disk>,
    uploads: Mutex<BTreeMap<String, upload::Upload>>,
    links: Mutex<BTreeMap<u64, download::Link>>,
    /// The last minute's calls, by the switch that limits them.
    recent_calls: Mutex<BTreeMap<&'static str, VecDeque<Instant>>>,
    /// How often each periodic fault has had its chance.
    chances: Mutex<BTreeMap<&'static str, u64>>,
}

/// The pairs of a query or a form.
#[derive(Clone, Copy)]
struct Fields<'a>(&'a BTreeMap<String, String>);

impl<'a> Fields<'a> {
    fn get(self, name: &str) -> Option<&'a str> {
        self.0.get(name).map(String::as_str)
    }

    fn text(self, name: &str) -> Result<&'a str, Refusal> {
        self.get(name).ok_or(Refusal::BadParameter)
    }

    fn number<T: FromStr>(self, name: &str) -> Result<Option<T>, Refusal> {
        self.get(name).map(|text| text.parse().map_err(|_| Refusal::BadParameter)).transpose()
    }

    fn is_on(self, name: &str) -> bool {
        self.get(name) == Some("1")
    }

    fn list(self, name: &str) -> Result<Vec<Value>, Refusal> {
        serde_json::from_str(self.text(name)?).map_err(|_| Refusal::BadParameter)
    }
}

fn method_of(request: &Request) -> &str {
    request.param("method").unwrap_or_default()
}

impl Baidu {
    fn new(setting: Arc<Setting>) -> Self {
        Self {
            disk: Mutex::new(Disk::new(setting.clone(), APP_FOLDER)),
            setting,
            uploads: Mutex::default(),
            links: Mutex::default(),
            recent_calls: Mutex::default(),
            chances: Mutex::default(),
        }
    }

    fn is(&self, switch: &str, value: &str) -> bool {
        self.setting.switches.choice(switch) == value
    }

    fn strikes(&self, fault: &'static str) -> bool {
        let Some(period) = self.setting.switches.number(fault) else { return false };
        let mut chances = self.chances.lock();
        let count = chances.entry(fault).or_default();
        *count += 1;
        count.is_multiple_of(period)
    }

    fn count_against(&self, limit: &'static str) -> Result<(), Refusal> {
        let Some(calls_max) = self.setting.switches.number(limit) else { return Ok(()) };
        let mut recent_calls = self.recent_calls.lock();
        let calls = recent_calls.entry(limit).or_default();
        calls.retain(|at| at.elapsed() < Duration::from_secs(60));
        if calls.len() as u64 >= calls_max {
            return Err(Refusal::TooFrequent);
        }
        calls.push_back(Instant::now());
        Ok(())
    }

    fn check_token(&self, request: &Request) -> Result<(), Refusal> {
        match self.setting.grants.check(request.param("access_token")) {
            TokenState::Valid => Ok(()),
            TokenState::Expired if self.is("expired_errno", "111") => Err(Refusal::TokenExpired),
            _ => Err(Refusal::TokenInvalid),
        }
    }

    /// Passes a path that the app may use.
    fn reachable<'a>(&self, path: &'a str) -> Result<&'a str, Refusal> {
        if !path.starts_with('/') {
            return Err(Refusal::BadName);
        }
        let path = path.strip_suffix('/').unwrap_or(path);
        (is_within(path, APP_FOLDER) || self.is("reach", "whole_disk")).then_some(path).ok_or(Refusal::OutsideApp)
    }

    fn check_parent(&self, path: &str) -> Result<(), Refusal> {
        let parent = path.rsplit_once('/').map_or("", |(parent, _)| parent);
        let is_fine = self.is("missing_parents", "created") || self.disk.lock().folder(parent).is_some();
        is_fine.then_some(()).ok_or(Refusal::ParentMissing)
    }

    /// A racy guard looks at the name now, and the write that follows it no longer looks.
    async fn pass_guard(&self, path: &str, on_taken: OnTaken) -> Result<OnTaken, Refusal> {
        if on_taken != OnTaken::Fail || self.is("name_guard", "atomic") {
            return Ok(on_taken);
        }
        if self.disk.lock().get(path).is_some() {
            return Err(Refusal::Taken);
        }
        tokio::time::sleep(RACE_WINDOW).await;
        Ok(OnTaken::Trample)
    }

    async fn xpan(&self, request: &Request) -> Result<Value, Refusal> {
        self.check_token(request)?;
        self.count_against("calls_per_minute")?;
        let is_form = request.header("content-type").is_some_and(|kind| kind.contains("x-www-form-urlencoded"));
        let form = if is_form { request.form() } else { BTreeMap::new() };
        let (query, form, user) = (Fields(&request.query), Fields(&form), &self.setting.user);
        match (request.method.as_str(), request.path.as_str(), method_of(request)) {
            ("GET", "/api/quota", _) => {
                let total = self.setting.switches.number("quota_bytes").unwrap_or(FREE_ACCOUNT_BYTES);
                let used = self.disk.lock().used_bytes();
                Ok(json!({"total": total, "used": used, "free": total.saturating_sub(used), "expire": false}))
            }
            ("GET", "/rest/2.0/xpan/nas", "uinfo") => Ok(json!({
                "baidu_name": user.name, "netdisk_name": user.name, "uk": 4_400_000_001 + u64::from(user.mark),
                "vip_type": self.vip_type(),
            })),
            ("GET", "/rest/2.0/xpan/file", "list") => self.list(query),
            ("GET", "/rest/2.0/xpan/multimedia", "listall") => self.list_all(query),
            ("GET", "/rest/2.0/xpan/multimedia", "filemetas") => self.file_metas(query, &request.origin),
            ("POST", "/rest/2.0/xpan/file", "precreate") => self.precreate(form).await,
            ("POST", "/rest/2.0/xpan/file", "create") => self.create(form).await,
            ("POST", "/rest/2.0/xpan/file", "filemanager") => self.manage(query, form).await,
            _ => Err(Refusal::BadParameter),
        }
    }

    async fn pcs(&self, request: &Request) -> Result<Value, Refusal> {
        self.check_token(request)?;
        match (request.method.as_str(), request.path.as_str(), method_of(request)) {
            ("GET", "/rest/2.0/pcs/file", "locateupload") => self.locate_upload(request),
            ("POST", "/rest/2.0/pcs/superfile2", "upload") => self.upload_block(request),
            ("POST", "/rest/2.0/pcs/file", "upload") => self.upload_whole(request).await,
            // The rest of the old API, its change feed included, is closed to new apps.
            _ => Err(Refusal::NoPermission),
        }
    }

    /// It ends all of the user's sign-ins to the app.
    fn revoke(&self, request: &Request) -> Response {
        let (code, message) = match self.setting.grants.check(request.param("access_token")) {
            _ if self.is("revoking", "refused") => (3, "unsupported method"),
            TokenState::Expired => (111, "access token expired"),
            TokenState::Unknown => (110, "access token is not valid"),
            TokenState::Valid => {
                self.setting.grants.revoke_all();
                return Response::json(200, &json!({"result": 1}));
            }
        };
        Response::json(200, &json!({"error_code": code, "error_msg": message}))
    }

    fn vip_type(&self) -> usize {
        self.setting.switches.choice("vip_type").parse().unwrap_or_default()
    }
}

fn is_xpan(request: &Request) -> bool {
    request.path.starts_with("/rest/2.0/xpan/") || request.path == "/api/quota"
}

#[async_trait]
impl Cloud for Baidu {
    fn classify(&self, request: &Request) -> Call {
        match (request.path.split('/').nth(1), method_of(request)) {
            (Some("oauth" | "device"), _) => Call::SignIn,
            (Some("file" | "content"), _) => Call::Download,
            (_, "create") if Fields(&request.form()).is_on("isdir") => Call::Write,
            (_, "precreate" | "upload" | "create") => Call::Upload,
            (_, "filemanager") => Call::Write,
            _ => Call::Read,
        }
    }

    async fn handle(&self, request: Request) -> Response {
        match request.path.split('/').nth(1) {
            _ if is_xpan(&request) => self.xpan_reply(self.xpan(&request).await),
            _ if request.path.starts_with("/rest/2.0/pcs/") => self.pcs_reply(self.pcs(&request).await),
            _ if request.path == "/rest/2.0/passport/auth/revokeAuthorization" => self.revoke(&request),
            Some("oauth" | "device") => oauth::serve(&self.setting.grants, &request),
            Some("file" | "content") => self.download(&request).unwrap_or_else(|refusal| self.pcs_reply(Err(refusal))),
            _ => Response::text(404, "Not Found"),
        }
    }

    fn handed_out(&self, request: &Request) -> bool {
        request.param("sign").is_some_and(|signature| self.has_link_signed(signature))
    }

    /// Baidu never says how long to wait.
    fn throttle(&self, request: &Request, _wait_s: u64) -> Response {
        let refused = Err(Refusal::TooFrequent);
        if is_xpan(request) { self.xpan_reply(refused) } else { self.pcs_reply(refused) }
    }
}

impl Outsider for Baidu {
    fn put(&self, path: &str, bytes: &[u8]) -> bool {
        let content = Content::whole(Bytes::copy_from_slice(bytes));
        self.disk.lock().store(path, Some(content), Times::default(), OnTaken::Overwrite).is_ok()
    }

    fn make_folder(&self, path: &str) -> bool {
        let mut disk = self.disk.lock();
        disk.folder(path).is_some() || disk.store(path, None, Times::default(), OnTaken::Fail).is_ok()
    }

    fn rename(&self, from: &str, to: &str) -> bool {
        self.disk.lock().relocate(from, to, OnTaken::Fail).is_ok()
    }

    fn remove(&self, path: &str) -> bool {
        self.disk.lock().remove(path).is_ok()
    }

    fn snapshot(&self, folder: &str) -> Snapshot {
        let disk = self.disk.lock();
        let Some(folder) = disk.folder(folder.trim_end_matches('/')) else { return Snapshot::new() };
        let bytes_of = |node: &disk::Node| node.content.as_ref().map(|content| content.bytes.to_vec());
        disk.below(&folder).map(|node| (node.path[folder.len() + 1..].to_string(), bytes_of(node))).collect()
    }
}
