//! OneDrive and SharePoint libraries as Microsoft Graph v1.0 serves them, with the Microsoft identity platform.
//!
//! Socket.IO is not served: like a webhook, it only says that delta is worth reading.

mod address;
mod copies;
mod delta;
mod downloads;
mod drive;
mod items;
mod names;
mod outsider;
mod quick_xor;
mod refusal;
mod render;
mod sign_in;
mod subscriptions;
mod switches;
mod uploads;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::grants::TokenState;
use super::users::Identity;
use super::wire::{Request, Response};
use super::{Call, Cloud, Kind, Setting, Switches};
use address::{Address, Route};
use drive::Drive;
use refusal::Refusal;

pub(super) const KIND: Kind = Kind {
    name: "onedrive",
    title: "OneDrive",
    hosts: &["graph.microsoft.com", "login.microsoftonline.com"],
    switches: switches::ALL,
    app_folder: "/",
    build: |setting| {
        Arc::new(OneDrive {
            setting,
            state: Mutex::default(),
            scopes: Mutex::default(),
            subscription: Mutex::default(),
        })
    },
};

const CONFLICT_BEHAVIOR: &str = "@microsoft.graph.conflictBehavior";

type Answer = Result<Response, Refusal>;

struct OneDrive {
    setting: Arc<Setting>,
    state: Mutex<State>,
    /// What each pending code or device code was asked for.
    scopes: Mutex<BTreeMap<String, String>>,
    subscription: Mutex<Option<subscriptions::Subscription>>,
}

#[derive(Default)]
struct State {
    drive: Drive,
    uploads: BTreeMap<String, uploads::Upload>,
    rounds: delta::Rounds,
    copies: copies::Copies,
    /// How often each periodic fault has had its chance.
    chances: BTreeMap<&'static str, u64>,
}

/// One request, which has the account to itself while it is served.
struct Visit<'a> {
    state: &'a mut State,
    switches: &'a Switches,
    user: &'a Identity,
    request: &'a Request,
}

#[async_trait]
impl Cloud for OneDrive {
    fn classify(&self, request: &Request) -> Call {
        match (request.method.as_str(), Route::of(&request.path)) {
            (_, Route::SignIn(_)) => Call::SignIn,
            (_, Route::Download(_)) => Call::Download,
            ("GET", Route::Item(address)) if address.action == "delta" => Call::Feed,
            ("GET", _) => Call::Read,
            ("PUT", _) | ("POST", Route::Upload(_)) => Call::Upload,
            (_, Route::Item(address)) if address.action == "createUploadSession" => Call::Upload,
            _ => Call::Write,
        }
    }

    async fn handle(&self, request: Request) -> Response {
        let route = Route::of(&request.path);
        if let Route::SignIn(step) = &route {
            return self.sign_in(step, &request);
        }
        let answer = match (self.admit(&route, &request), route) {
            (Err(refusal), _) => Err(refusal),
            (Ok(()), Route::Subscriptions(id)) => self.serve_subscriptions(id.as_deref(), &request).await,
            (Ok(()), route) => self.visit(&request, |visit| visit.serve(route)),
        };
        answer.unwrap_or_else(|refusal| refusal.response(&self.setting.switches))
    }

    fn handed_out(&self, request: &Request) -> bool {
        self.visit(request, |visit| match Route::of(&request.path) {
            Route::Download(link) => link.ends_with(&format!("-{}", visit.link_key())),
            Route::Upload(key) => visit.state.uploads.contains_key(&key),
            Route::Monitor(job) => visit.state.copies.has(&job),
            _ => false,
        })
    }

    fn clock(&self) -> u64 {
        self.state.lock().drive.clock
    }

    fn announce(&self) {
        self.notify();
    }

    fn throttle(&self, _: &Request, wait_s: u64) -> Response {
        let refusal = match self.setting.switches.choice("throttle_status") {
            "429" => Refusal::new(429, "activityLimitReached", "The app is making too many requests"),
            _ => Refusal::new(503, "serviceNotAvailable", "The service is too busy"),
        };
        refusal.response(&self.setting.switches).with("retry-after", &wait_s.to_string())
    }
}

impl OneDrive {
    fn visit<T>(&self, request: &Request, serve: impl FnOnce(&mut Visit) -> T) -> T {
        let Setting { switches, user, .. } = &*self.setting;
        serve(&mut Visit { state: &mut self.state.lock(), switches, user, request })
    }

    fn admit(&self, route: &Route, request: &Request) -> Result<(), Refusal> {
        let switches = &self.setting.switches;
        if matches!(route, Route::Download(_) | Route::Upload(_) | Route::Monitor(_)) {
            let refused = request.header("authorization").is_some() && switches.choice("token_on_links") == "refused";
            return if refused {
                Err(Refusal::new(401, "unauthenticated", "This link takes no token"))
            } else {
                Ok(())
            };
        }
        let code = switches.choice("bad_token_code");
        match self.setting.grants.check(request.bearer_token()) {
            TokenState::Valid => Ok(()),
            TokenState::Expired => Err(Refusal::new(401, code, "The access token has expired")),
            TokenState::Unknown => Err(Refusal::new(401, code, "The access token is missing or not valid")),
        }
    }
}

impl Visit<'_> {
    fn serve(&mut self, route: Route) -> Answer {
        self.run_queued_copy();
        match (self.request.method.as_str(), route) {
            ("GET", Route::User) => Ok(Response::json(200, &self.render_user())),
            ("GET", Route::Drives) => Ok(Response::json(200, &json!({"value": [self.render_drive()]}))),
            ("GET", Route::Drive(id)) => {
                self.check_drive(id.as_deref()).map(|()| Response::json(200, &self.render_drive()))
            }
            ("GET", Route::Download(link)) => self.download(&link),
            ("GET", Route::Monitor(job)) => self.monitor_copy(&job),
            (_, Route::Upload(key)) => self.serve_upload(&key),
            (_, Route::Item(address)) => self.serve_item(&address),
            _ => Err(Refusal::invalid("There is no such resource")),
        }
    }

    fn serve_item(&mut self, address: &Address) -> Answer {
        self.check_drive(address.drive.as_deref())?;
        let action: Vec<&str> = address.action.split('/').collect();
        match (self.request.method.as_str(), action.as_slice()) {
            ("GET", [""]) => self.get(address),
            ("GET", ["children"]) => self.list_children(address),
            ("GET", ["delta"]) => self.delta(address),
            ("GET", ["content"]) => self.redirect_to_content(address, None),
            ("GET", ["versions"]) => self.list_versions(address),
            ("GET", ["versions", version, "content"]) => self.redirect_to_content(address, Some(version)),
            ("POST", ["children"]) => self.create_folder(address),
            ("PATCH", [""]) => self.update(address),
            ("DELETE", [""]) | ("POST", ["permanentDelete"]) => self.delete(address),
            ("POST", ["copy"]) => self.queue_copy(address),
            ("PUT", ["content"]) => self.upload_whole(address),
            ("POST", ["createUploadSession"]) => self.open_upload(address),
            ("PUT", [""]) => self.commit_by_source_url(address),
            _ => Err(Refusal::invalid("An item has no such action")),
        }
    }

    fn is(&self, switch: &str, value: &str) -> bool {
        self.switches.choice(switch) == value
    }

    fn is_personal(&self) -> bool {
        self.is("account", "personal")
    }

    fn strikes(&mut self, fault: &'static str) -> bool {
        let Some(period) = self.switches.number(fault) else { return false };
        let count = self.state.chances.entry(fault).or_default();
        *count += 1;
        count.is_multiple_of(period)
    }

    /// The request's JSON object. No body counts as an empty one.
    fn body(&self) -> Result<Value, Refusal> {
        if self.request.body.is_empty() {
            return Ok(json!({}));
        }
        if !self.request.header("content-type").is_some_and(|kind| kind.starts_with("application/json")) {
            return Err(Refusal::invalid("The body must be declared as application/json"));
        }
        let body = serde_json::from_slice(&self.request.body).ok();
        body.filter(Value::is_object).ok_or(Refusal::invalid("The body is not a JSON object"))
    }

    fn page_size(&self) -> Result<usize, Refusal> {
        let asked = self.request.param("$top").map_or(Ok(200), str::parse::<usize>);
        Ok(self.switches.page_size(asked.map_err(|_| Refusal::invalid("$top is not a number"))?.min(1000)))
    }

    /// A link to more of the same collection, which keeps the request's options.
    fn link(&self, item: drive::Id, action: &str, parameter: &str, token: &str) -> String {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(["$select", "$top"].iter().filter_map(|name| Some((name, self.request.param(name)?))));
        let query = query.append_pair(parameter, token).finish();
        format!("{}/v1.0/drives/{}/items/{}/{action}?{query}", self.request.origin, self.drive_id(), self.item_id(item))
    }

    fn check_room(&self, more_bytes: u64) -> Result<(), Refusal> {
        let limited = self.switches.number("quota_bytes").is_some();
        match limited && self.switches.exceeds_quota(self.state.drive.size(drive::ROOT).saturating_add(more_bytes)) {
            true => Err(Refusal::new(507, "quotaLimitReached", "The drive is full")),
            false => Ok(()),
        }
    }
}
