//! Dropbox's HTTP API v2.
//!
//! What the API cannot make is seeded by `POST /_seed/KIND?path=PATH`, with no token. KIND is `paper`, `restricted` or
//! `locked` (the body is the content), `symlink` (the body is the target), or `share` or `read_only_share` (of a folder
//! that exists). An outsider's file whose name ends in `.paper` is a Paper document too.

mod account;
mod batches;
mod commit;
mod item;
mod json;
mod listing;
mod names;
mod oauth;
mod outsider;
mod reads;
mod switches;
mod uploads;
mod view;
mod webhook;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::grants::TokenState;
use super::wire::{Request, Response};
use super::{Call, Cloud, Kind, Setting};
use account::Account;
use batches::Batch;
use json::{Answer, Arguments, Failure, bad_call, union};
use listing::Cursor;
use view::View;
use writes::Relocation;

pub(super) const KIND: Kind = Kind {
    name: "dropbox",
    title: "Dropbox",
    hosts: &["api.dropboxapi.com", "content.dropboxapi.com", "notify.dropboxapi.com", "www.dropbox.com"],
    switches: switches::SWITCHES,
    app_folder: "/",
    build,
};

struct State {
    account: Account,
    uploads: uploads::Uploads,
    jobs: batches::Jobs,
    consents: oauth::Consents,
}

struct Dropbox {
    setting: Arc<Setting>,
    state: Mutex<State>,
    changed: Notify,
}

fn build(setting: Arc<Setting>) -> Arc<dyn Cloud> {
    let account = Account::new(setting.clone());
    let state = State { account, uploads: Default::default(), jobs: Default::default(), consents: Default::default() };
    Arc::new(Dropbox { setting, state: Mutex::new(state), changed: Notify::new() })
}

/// Where a route takes its arguments, and which host serves it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Style {
    Rpc,
    Upload,
    Download,
    Notify,
}

fn style_and_call(route: &str) -> (Style, Call) {
    match route.strip_prefix("files/").unwrap_or_default() {
        "download" | "export" => (Style::Download, Call::Download),
        "upload_session/start_batch" | "upload_session/finish_batch_v2" => (Style::Rpc, Call::Upload),
        "list_folder/longpoll" => (Style::Notify, Call::LongPoll),
        "list_folder/continue" => (Style::Rpc, Call::Feed),
        name if name.starts_with("upload") => (Style::Upload, Call::Upload),
        name if name.contains("/check") => (Style::Rpc, Call::Read),
        name if ["move", "copy", "delete", "create", "restore"].iter().any(|verb| name.starts_with(verb)) => {
            (Style::Rpc, Call::Write)
        }
        _ => (Style::Rpc, Call::Read),
    }
}

impl Dropbox {
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = change(&mut self.state.lock());
        self.changed.notify_waiters();
        outcome
    }

    fn read_arguments(&self, request: &Request, style: Style) -> Answer {
        let (host, content_types): (_, &[_]) = match style {
            Style::Rpc => ("//api.", &["application/json"]),
            Style::Notify => ("//notify.", &["application/json"]),
            Style::Upload => ("//content.", &["application/octet-stream"]),
            Style::Download => ("//content.", &["", "text/plain", "application/octet-stream"]),
        };
        let content_type = request.header("content-type").and_then(|value| value.split(';').next()).unwrap_or_default();
        let is_in_body = matches!(style, Style::Rpc | Style::Notify);
        if request.origin.contains(".dropbox") && !request.origin.contains(host) {
            return bad_call("this host does not serve this function");
        } else if request.method != "POST" && !(request.method == "GET" && style == Style::Download) {
            return bad_call("the HTTP method must be POST");
        } else if is_in_body && request.body.is_empty() && content_type.is_empty() {
            return Ok(Value::Null);
        } else if !content_types.contains(&content_type) {
            return bad_call(format!("bad HTTP \"Content-Type\" header: \"{content_type}\""));
        } else if style == Style::Download && !request.body.is_empty() {
            return bad_call("the request body must be empty");
        }
        let text = match request.header("dropbox-api-arg").or(request.param("arg")) {
            _ if is_in_body => &request.body[..],
            Some(text)
                if !text.contains('\x7f') || self.setting.switches.choice("raw_delete_character") == "allowed" =>
            {
                text.as_bytes()
            }
            _ => return bad_call("HTTP header \"Dropbox-API-Arg\" is missing, or is not printable ASCII"),
        };
        match serde_json::from_slice(text) {
            Ok(value @ (Value::Object(_) | Value::Null)) => Ok(value),
            _ => bad_call("could not decode input as a JSON object"),
        }
    }

    fn authenticate(&self, request: &Request, call: Call) -> Answer<()> {
        let Some(token) = request.bearer_token() else { return bad_call("must provide HTTP header \"Authorization\"") };
        let lacks_scope =
            matches!(call, Call::Upload | Call::Write) && self.setting.switches.number("read_only_scopes").is_some();
        let error = match self.setting.grants.check(Some(token)) {
            TokenState::Valid if lacks_scope => {
                json!({".tag": "missing_scope", "required_scope": "files.content.write"})
            }
            TokenState::Valid => return Ok(()),
            TokenState::Expired => union("expired_access_token"),
            TokenState::Unknown => union("invalid_access_token"),
        };
        Err(Failure::Refused(401, error))
    }

    async fn long_poll(&self, request: &Request, arguments: Arguments<'_>) -> Answer {
        if request.headers.contains_key("authorization") {
            return bad_call("this function takes no \"Authorization\" header");
        }
        let deadline = Instant::now() + Duration::from_secs(arguments.number("timeout", 30, 480, Some(30))? as u64);
        let has_news = || {
            let state = self.state.lock();
            Cursor::decode(&state.account, arguments).map(|cursor| cursor.has_news(&state.account))
        };
        let changes = loop {
            let changed = self.changed.notified();
            if has_news()? {
                break true;
            } else if timeout_at(deadline, changed).await.is_err() {
                break false;
            }
        };
        Ok(match self.setting.switches.number("longpoll_backoff_s") {
            Some(backoff) => json!({"changes": changes, "backoff": backoff}),
            None => json!({"changes": changes}),
        })
    }

    fn dispatch(&self, state: &mut State, route: &str, arguments: Arguments, request: &Request) -> Answer<Response> {
        const MOVES: Batch = Batch::Relocate(Relocation::Move);
        const COPIES: Batch = Batch::Relocate(Relocation::Copy);
        let State { account, uploads, jobs, .. } = state;
        let view = &mut View::new(account, request.header("dropbox-api-path-root"))?;
        let (body, autorename) = (&request.body, arguments.flag("autorename", false)?);
        let result = match route {
            "auth/token/revoke" => {
                self.setting.grants.revoke_sign_in(request.bearer_token().unwrap_or_default());
                Value::Null
            }
            "users/get_current_account" => reads::current_account(view),
            "users/get_space_usage" => reads::space_usage(view),
            "files/download" => return reads::download(view, arguments, request),
            "files/export" => return reads::export(view, arguments, request),
            "files/get_metadata" => reads::metadata(view, arguments)?,
            "files/get_temporary_link" => reads::temporary_link(view, arguments, request)?,
            "files/list_revisions" => reads::revisions(view, arguments)?,
            "files/list_folder" => listing::list_folder(view, arguments)?,
            "files/list_folder/continue" => listing::continue_listing(view, arguments)?,
            "files/list_folder/get_latest_cursor" => listing::latest_cursor(view, arguments)?,
            "files/upload" => uploads.upload(view, arguments, body)?,
            "files/upload_session/start" => uploads.start(view, arguments, body)?,
            "files/upload_session/start_batch" => uploads.start_batch(view, arguments)?,
            "files/upload_session/append_v2" => uploads.append(view, arguments, body)?,
            "files/upload_session/append_batch" => uploads.append_batch(view, arguments, body)?,
            "files/upload_session/finish" => uploads.finish(view, arguments, body)?,
            "files/upload_session/finish_batch_v2" => uploads.finish_batch(view, arguments)?,
            "files/create_folder_v2" => writes::create_folder(view, arguments.text("path")?, autorename)?,
            "files/delete_v2" => writes::delete(view, arguments)?,
            "files/move_v2" => writes::relocate(view, Relocation::Move, arguments, autorename)?,
            "files/copy_v2" => writes::relocate(view, Relocation::Copy, arguments, autorename)?,
            "files/restore" => writes::restore(view, arguments)?,
            "files/move_batch_v2" => jobs.launch(view, MOVES, arguments)?,
            "files/copy_batch_v2" => jobs.launch(view, COPIES, arguments)?,
            "files/delete_batch" => jobs.launch(view, Batch::Delete, arguments)?,
            "files/create_folder_batch" => jobs.launch(view, Batch::CreateFolder, arguments)?,
            "files/move_batch/check_v2" => jobs.check(MOVES, arguments)?,
            "files/copy_batch/check_v2" => jobs.check(COPIES, arguments)?,
            "files/delete_batch/check" => jobs.check(Batch::Delete, arguments)?,
            "files/create_folder_batch/check" => jobs.check(Batch::CreateFolder, arguments)?,
            _ => return bad_call("unknown API function"),
        };
        Ok(Response::json(200, &result))
    }

    async fn serve_route(&self, route: &str, request: &Request) -> Answer<Response> {
        let (style, call) = style_and_call(route);
        let arguments = self.read_arguments(request, style)?;
        if style == Style::Notify {
            return Ok(Response::json(200, &self.long_poll(request, Arguments(&arguments)).await?));
        }
        self.authenticate(request, call)?;
        self.change(|state| self.dispatch(state, route, Arguments(&arguments), request))
    }

    /// Everything that is not under `/2/`.
    fn serve_page(&self, request: &Request) -> Response {
        let (method, path) = (request.method.as_str(), request.path.as_str());
        if let ("POST", Some(kind)) = (method, path.strip_prefix("/_seed/")) {
            return self.seed(kind, request);
        }
        let state = &mut *self.state.lock();
        match (method, path, path.strip_prefix(reads::LINK_PREFIX)) {
            ("GET", "/oauth2/authorize" | "/1/oauth2/authorize", _) => state.consents.authorize(&self.setting, request),
            ("POST", "/oauth2/token" | "/1/oauth2/token", _) => state.consents.token(&self.setting, request),
            ("GET", _, Some(rev)) => {
                reads::follow_link(&View { account: &mut state.account, root: String::new() }, rev, request)
            }
            _ => Response::text(404, "Not found"),
        }
    }
}

#[async_trait]
impl Cloud for Dropbox {
    fn classify(&self, request: &Request) -> Call {
        match request.path.strip_prefix("/2/") {
            Some(route) => style_and_call(route).1,
            None if request.path.starts_with(reads::LINK_PREFIX) => Call::Download,
            None => Call::SignIn,
        }
    }

    async fn handle(&self, request: Request) -> Response {
        let response = match request.path.strip_prefix("/2/") {
            Some(route) => self.serve_route(route, &request).await.unwrap_or_else(|it| it.into_response(route)),
            None => self.serve_page(&request),
        };
        response.with("x-dropbox-request-id", &format!("{:032x}", fastrand::u128(..)))
    }

    fn handed_out(&self, request: &Request) -> bool {
        match request.path.strip_prefix(reads::LINK_PREFIX) {
            Some(rev) => self.state.lock().account.revisions.iter().any(|item| item.has_rev(rev)),
            None if self.classify(request) == Call::LongPoll => {
                let arguments: Value = serde_json::from_slice(&request.body).unwrap_or_default();
                arguments["cursor"].as_str().and_then(Cursor::owner) == Some(self.setting.user.mark)
            }
            None => false,
        }
    }

    fn clock(&self) -> u64 {
        self.state.lock().account.journal.len() as u64
    }

    fn announce(&self) {
        webhook::notify(&self.setting);
    }

    async fn set_webhook(&self, address: &str) -> Result<(), String> {
        webhook::register(&self.setting, address).await
    }

    fn throttle(&self, _: &Request, wait_s: u64) -> Response {
        let form = self.setting.switches.choice("throttle_form");
        let reason = if form == "write_lock" { "too_many_write_operations" } else { "too_many_requests" };
        let mut body = json!({"error_summary": format!("{reason}/"), "error": {"reason": union(reason)}});
        if form != "header_only" {
            body["error"]["retry_after"] = wait_s.into();
        }
        let response =
            if form == "text" { Response::text(429, "Too many requests") } else { Response::json(429, &body) };
        response.with("retry-after", &wait_s.to_string())
    }
}
