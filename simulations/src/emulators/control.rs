//! The routes under `/_emulator/`, which steer a running emulator and act as its users.

use serde_json::json;

use super::Outsider;
use super::server::{CallRecord, Shared};
use super::wire::{Request, Response};

const USAGE: &str = "under /_emulator/, POST to switches?NAME=VALUE, expire, revoke, webhook?url=URL or calls; \
    GET sign-ins or files?path=PATH; or GET, PUT or DELETE file?path=PATH. Add user=NAME to mean one user";

fn describe(call: CallRecord) -> serde_json::Value {
    let kind = format!("{:?}", call.call);
    json!({"kind": kind, "route": call.route, "status": call.status, "bytes_in": call.bytes_in, "bytes_out": call.bytes_out})
}

fn serve_files(user: &dyn Outsider, command: &str, request: &Request) -> Result<Response, String> {
    let path = request.param("path").filter(|path| path.starts_with('/')).ok_or("give path=/PATH")?;
    let done = |is_done, status| Response::empty(if is_done { 204 } else { status });
    Ok(match (request.method.as_str(), command) {
        ("GET", "files") => {
            let entries = user.snapshot(path).into_iter();
            Response::json(200, &entries.map(|(path, bytes)| (path, json!(bytes.map(|bytes| bytes.len())))).collect())
        }
        ("GET", "file") => {
            let (folder, name) = path.rsplit_once('/').unwrap_or_default();
            let bytes = user.snapshot(folder).remove(name).flatten();
            bytes.map_or(Response::empty(404), |bytes| Response::download(request, &bytes.into()))
        }
        ("PUT", "file") if path.ends_with('/') => done(user.make_folder(path.trim_end_matches('/')), 409),
        ("PUT", "file") => done(user.put(path, &request.body), 409),
        ("DELETE", "file") => done(user.remove(path), 404),
        _ => return Err(USAGE.into()),
    })
}

pub(super) async fn serve(shared: &Shared, command: &str, request: &Request) -> Result<Response, String> {
    let users = &shared.users;
    let named = request.param("user").map(|name| users.named(name)).transpose()?;
    let user = named.as_ref().unwrap_or(&users.first);
    let meant = || named.clone().map_or_else(|| users.all(), |user| vec![user]).into_iter();
    match (request.method.as_str(), command) {
        ("POST", "switches") => {
            request.query.iter().try_for_each(|(name, value)| user.setting.switches.set(name, value))?
        }
        ("POST", "expire") => meant().for_each(|user| user.setting.grants.expire_access_tokens()),
        ("POST", "revoke") => meant().for_each(|user| user.setting.grants.revoke_all()),
        ("POST", "webhook") => user.cloud.set_webhook(request.param("url").ok_or("give url=URL")?).await?,
        ("POST", "calls") => return Ok(Response::json(200, &shared.take_calls().into_iter().map(describe).collect())),
        ("GET", "sign-ins") => return Ok(Response::json(200, &user.setting.grants.sign_ins().into())),
        (_, "file" | "files") => return serve_files(&**user, command, request),
        _ => return Err(USAGE.into()),
    }
    Ok(Response::empty(204))
}
