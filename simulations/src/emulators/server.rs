//! Serves one emulated cloud, counts its calls, and injects the faults that all clouds share.
//!
//! The port takes TLS, plain HTTP, and `CONNECT`, after which it speaks TLS itself. Nothing is ever forwarded.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Either, Full, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

use super::broken_body::BrokenBody;
use super::users::Users;
use super::webhooks::Webhooks;
use super::wire::{Request, Response, decode_pairs};
use super::{CLIENT_ID, CLIENT_SECRET, Call, Grants, Kind, Outsider, Setting, Switches, consent, control, tls};

const BODY_BYTES_MAX: usize = 256 << 20;
const CONNECT_BYTES_MAX: usize = 8192;
const CALLS_RECORDED_MAX: usize = 100_000;

#[derive(Clone, Debug)]
pub struct CallRecord {
    pub call: Call,
    /// The method and the path.
    pub route: String,
    pub status: u16,
    pub bytes_in: usize,
    pub bytes_out: usize,
    pub at: Instant,
}

type Hook = Box<dyn FnMut(Call, &dyn Outsider) + Send>;

pub(super) struct Shared {
    kind: &'static Kind,
    pub users: Users,
    /// The first user's.
    setting: Arc<Setting>,
    calls: Mutex<Vec<CallRecord>>,
    /// How often each periodic fault has had its chance.
    chances: Mutex<BTreeMap<&'static str, u64>>,
    before_call: Mutex<Option<Hook>>,
}

/// It stops when dropped.
pub struct Emulator {
    pub kind: &'static Kind,
    pub address: SocketAddr,
    /// A valid access token of the first user, who is meant wherever none is named.
    pub token: String,
    pub refresh_token: String,
    /// The `[remotes.KIND]` table.
    pub config: String,
    shared: Arc<Shared>,
    accepting: JoinHandle<()>,
    delivering: JoinHandle<()>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Emulator {
    pub(super) async fn start(
        kind: &'static Kind,
        address: SocketAddr,
        folder: &Path,
        chosen: &[(&str, &str)],
    ) -> Result<Self, String> {
        let switches = Switches::new(kind.switches);
        chosen.iter().try_for_each(|(name, value)| switches.set(name, value))?;
        let cannot_listen = |error| format!("cannot listen on {address}: {error}");
        let listener = TcpListener::bind(address).await.map_err(cannot_listen)?;
        let mut address = listener.local_addr().map_err(cannot_listen)?;
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let (authority, tls) = tls::generate(address.ip(), kind.hosts).map_err(|error| error.to_string())?;
        let (webhooks, courier) = Webhooks::new();
        let users = Users::new(kind, format!("https://{address}"), switches, Arc::new(webhooks));
        let setting = users.first.setting.clone();
        let tokens = setting.grants.issue();
        let (token, refresh_token) = (tokens.access, tokens.refresh.unwrap_or_default());

        let cannot_write = |error: io::Error| format!("cannot write to {}: {error}", folder.display());
        std::fs::create_dir_all(folder).map_err(cannot_write)?;
        let ca_file = folder.canonicalize().map_err(cannot_write)?.join("ca.pem");
        let (name, origin, ca_file) = (kind.name, &setting.origin, json!(ca_file.to_string_lossy()));
        let app_name = kind.app_folder.strip_prefix("/apps/").map(|name| format!("app_name = \"{name}\"\n"));
        let app_name = app_name.unwrap_or_default();
        let config = format!(
            "[remotes.{name}]\ntype = \"{name}\"\nendpoint = \"{origin}\"\nca_file = {ca_file}\nclient_id = \"{CLIENT_ID}\"\n\
             client_secret = \"{CLIENT_SECRET}\"\naccess_token = \"{token}\"\nrefresh_token = \"{refresh_token}\"\n\
             {app_name}\n"
        );
        let shared = Shared {
            kind,
            users,
            setting,
            calls: Mutex::default(),
            chances: Mutex::default(),
            before_call: Mutex::default(),
        };
        let shared = Arc::new(shared);
        let accepting = tokio::spawn(accept(listener, TlsAcceptor::from(Arc::new(tls)), shared.clone()));
        let emulator =
            Self { kind, address, token, refresh_token, config, shared, accepting, delivering: tokio::spawn(courier) };
        for (name, text) in [("ca.pem", &authority), ("token", &emulator.token), ("config.toml", &emulator.config)] {
            // Each appears whole, since a script may be waiting for it.
            let mut staged = tempfile::NamedTempFile::new_in(folder).map_err(cannot_write)?;
            io::Write::write_all(&mut staged, text.as_bytes()).map_err(cannot_write)?;
            staged.persist(folder.join(name)).map_err(|error| cannot_write(error.error))?;
        }
        Ok(emulator)
    }

    pub fn setting(&self) -> &Arc<Setting> {
        &self.shared.setting
    }

    pub fn outsider(&self) -> &dyn Outsider {
        &*self.shared.users.first
    }

    /// The user is made if need be. It panics on a name that the consent page would refuse.
    pub fn outsider_of(&self, user: &str) -> Arc<dyn Outsider> {
        self.shared.users.named(user).expect("the user can be made")
    }

    /// As [`Emulator::outsider_of`], for that user's tokens.
    pub fn grants_of(&self, user: &str) -> Arc<Grants> {
        self.shared.users.named(user).expect("the user can be made").setting.grants.clone()
    }

    /// As in Dropbox's app console. The address is on loopback, and has to echo a challenge before this returns.
    pub async fn set_webhook(&self, url: &str) -> Result<(), String> {
        self.shared.users.first.cloud.set_webhook(url).await
    }

    /// The calls served since this was last asked.
    pub fn take_calls(&self) -> Vec<CallRecord> {
        self.shared.take_calls()
    }

    /// Runs just before each call is served, so that a test can put an outsider's change between any two calls.
    /// It is given the files of the user who is calling.
    pub fn before_each_call(&self, hook: impl FnMut(Call, &dyn Outsider) + Send + 'static) {
        *lock(&self.shared.before_call) = Some(Box::new(hook));
    }
}

impl Drop for Emulator {
    fn drop(&mut self) {
        self.accepting.abort();
        self.delivering.abort();
    }
}

async fn accept(listener: TcpListener, tls: TlsAcceptor, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(connections.spawn(greet(stream, tls.clone(), shared.clone()))),
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
        }
        while connections.try_join_next().is_some() {}
    }
}

async fn greet(mut stream: TcpStream, tls: TlsAcceptor, shared: Arc<Shared>) -> io::Result<()> {
    const TLS_HANDSHAKE: u8 = 0x16;
    stream.set_nodelay(true)?;
    let mut first = [0];
    stream.peek(&mut first).await?;
    if first == *b"C" {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") && head.len() < CONNECT_BYTES_MAX {
            head.push(stream.read_u8().await?);
        }
        stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    } else if first != [TLS_HANDSHAKE] {
        return serve(stream, "http", shared).await;
    }
    serve(tls.accept(stream).await?, "https", shared).await
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, scheme: &str, shared: Arc<Shared>) -> io::Result<()> {
    let service = hyper::service::service_fn(|request| answer(request, scheme, &shared));
    hyper::server::conn::http1::Builder::new()
        .serve_connection(TokioIo::new(stream), service)
        .await
        .map_err(io::Error::other)
}

/// An error drops the connection.
async fn answer(
    request: hyper::Request<Incoming>,
    scheme: &str,
    shared: &Shared,
) -> io::Result<hyper::Response<Either<Full<Bytes>, BrokenBody>>> {
    let (head, body) = request.into_parts();
    let body = Limited::new(body, BODY_BYTES_MAX).collect().await.map_err(io::Error::other)?.to_bytes();
    let host = head.headers.get("host").and_then(|host| host.to_str().ok());
    let request = Request {
        method: head.method.to_string(),
        origin: host.map_or_else(|| shared.setting.origin.clone(), |host| format!("{scheme}://{host}")),
        path: head.uri.path().into(),
        query: decode_pairs(head.uri.query().unwrap_or_default().as_bytes()),
        headers: head.headers,
        body,
    };
    let (Response { status, headers, body }, breaks) = match request.path.strip_prefix("/_emulator/") {
        Some(command) => {
            (control::serve(shared, command, &request).await.unwrap_or_else(|cause| Response::text(400, cause)), false)
        }
        None => shared.call(request).await.ok_or(io::ErrorKind::ConnectionAborted)?,
    };
    let body = if breaks { Either::Right(BrokenBody::new(body)) } else { Either::Left(Full::new(body)) };
    let mut response = hyper::Response::builder().status(status).body(body).map_err(io::Error::other)?;
    *response.headers_mut() = headers;
    Ok(response)
}

impl Shared {
    pub fn take_calls(&self) -> Vec<CallRecord> {
        std::mem::take(&mut lock(&self.calls))
    }

    fn strikes(&self, fault: &'static str) -> bool {
        let Some(period) = self.setting.switches.number(fault) else { return false };
        let mut chances = lock(&self.chances);
        let count = chances.entry(fault).or_default();
        *count += 1;
        count.is_multiple_of(period)
    }

    /// The reply, and whether its body is to break off. `None` if it is to be lost.
    async fn call(&self, request: Request) -> Option<(Response, bool)> {
        let switches = &self.setting.switches;
        if let Some(latency) = switches.number("latency_ms") {
            tokio::time::sleep(Duration::from_millis(latency)).await;
        }
        let (call, at, bytes_in) = (self.users.first.cloud.classify(&request), Instant::now(), request.body.len());
        let route = format!("{} {}", request.method, request.path);
        let user = self.users.behind(&request, call);
        lock(&self.before_call).iter_mut().for_each(|hook| hook(call, &*user));
        let is_api = !matches!(call, Call::SignIn | Call::LongPoll);
        if is_api && self.strikes("expire_tokens_every") {
            self.users.all().iter().for_each(|user| user.setting.grants.expire_access_tokens());
        }
        let mut response = match is_api && self.strikes("throttle_every") {
            true => user.cloud.throttle(&request, switches.number("throttle_wait_s").unwrap_or(1)),
            false if consent::is_asked_for(&request, call) => consent::serve(self.kind, &self.users, request).await,
            false => user.handle(request).await,
        };
        let has_content = call == Call::Download && matches!(response.status, 200 | 206) && !response.body.is_empty();
        if has_content && self.strikes("wrong_body_every") {
            let mut bytes = response.body.to_vec();
            bytes[response.body.len() / 2] ^= 0x20;
            response.body = bytes.into();
        }
        let changes = matches!(call, Call::Upload | Call::Write);
        if changes && self.strikes("gateway_timeout_every") {
            response = Response::text(504, "Gateway Timeout");
        }
        let mut calls = lock(&self.calls);
        if calls.len() < CALLS_RECORDED_MAX {
            calls.push(CallRecord {
                call,
                route,
                status: response.status,
                bytes_in,
                bytes_out: response.body.len(),
                at,
            });
        }
        let lost = changes && self.strikes("lose_reply_every");
        (!lost).then(|| (response, has_content && self.strikes("break_download_every")))
    }
}
