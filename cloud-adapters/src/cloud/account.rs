//! One account with one cloud. Every call goes through here, to be signed, paced and, where that is safe, sent again.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use parking_lot::Mutex;
use protocol::{Fault, FaultKind};
use reqwest::{Response, Url};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::pacer::Pacer;
use super::profile::{Profile, TokenPlace, Triage};
use super::request::{Reply, Request};
use super::tokens::{TokenKeeper, TokenSource, Tokens};
use crate::http::{self, Broken, Incoming, Outgoing};
use crate::{Body, ByteStream, Network};

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
/// How long a server may be silent.
const PATIENCE: Duration = Duration::from_secs(120);
const UPLOAD_BYTES_PER_SECOND_MIN: u64 = 16 << 10;
const ANSWER_BYTES_MAX: usize = 64 << 20;
const FAILURES_MAX: u32 = 4;
const REFRESHES_MAX: u32 = 4;
const REFUSALS_MAX: u32 = 12;
/// A longer wait is left to the control server, which shows it in the status.
const WAIT_IN_PLACE_MAX: Duration = Duration::from_secs(10);
/// In all, for a call in the middle of a procedure. Its proxy cannot halt meanwhile, and settling can finish the rest.
const PATIENT_WAIT_MAX: Duration = Duration::from_mins(2);

/// A remote as the settings file has it. It holds secrets, so it has no `Debug`.
#[derive(Clone, Default)]
pub struct RemoteSettings {
    pub client_id: Option<String>,
    pub client_secret: Option<String>,
    /// Tokens to start from, instead of signing in.
    pub access_token: Option<String>,
    pub refresh_token: Option<String>,
    /// Takes the place of all the vendor's hosts.
    pub endpoint: Option<String>,
    /// The only authority to trust.
    pub ca_file: Option<PathBuf>,
    pub options: BTreeMap<String, String>,
    /// How often the change feed is checked against a listing of everything.
    pub relist: Option<Duration>,
    pub network: Network,
}

pub struct Account {
    pub(super) name: String,
    pub(super) profile: &'static Profile,
    pub(super) settings: RemoteSettings,
    pub(super) http: reqwest::Client,
    /// The only authorities to trust, as PEM.
    pub(super) authorities: Option<Vec<u8>>,
    pub(super) token_source: TokenSource,
    /// Its holder has a browser and no terminal.
    pub(super) is_members: bool,
    pub(super) tokens: tokio::sync::Mutex<Option<Tokens>>,
    endpoint: Option<Url>,
    pacer: Mutex<Pacer>,
    turns: Semaphore,
}

/// The causes of an error, without its address, which may hold a token.
pub(super) fn describe(error: reqwest::Error) -> String {
    match protocol::root_cause(&error.without_url()) {
        text if text.contains("close_notify") => "the connection was dropped".into(),
        text => text,
    }
}

fn fault_of(what: &str, cause: Broken) -> Fault {
    match cause {
        Broken::Connection(error) => {
            let kind = if error.is_connect() { FaultKind::Unreachable } else { FaultKind::Other };
            Fault::new(kind, format!("{what}: {}", describe(error)))
        }
        Broken::Silent => Fault::other(format!("{what}: it went silent")),
        Broken::Source(fault) => fault,
    }
}

fn broke_off(cause: Broken) -> Fault {
    fault_of("the cloud's answer broke off", cause)
}

async fn next_bytes(response: &mut Response) -> Result<Option<Bytes>, Broken> {
    timeout(PATIENCE, response.chunk()).await.map_err(|_| Broken::Silent)?.map_err(Broken::Connection)
}

pub(super) async fn read_body(mut response: Response, bytes_max: usize) -> Result<Bytes, Fault> {
    let mut body = Vec::new();
    while let Some(bytes) = next_bytes(&mut response).await.map_err(broke_off)? {
        body.extend_from_slice(&bytes);
        if body.len() > bytes_max {
            return Err(Fault::other(format!("the cloud's answer is longer than {} MiB", bytes_max >> 20)));
        }
    }
    Ok(body.into())
}

impl Account {
    /// Nothing is sent yet. With no `token_file`, refreshed tokens last only as long as the process.
    pub fn new(
        name: &str,
        profile: &'static Profile,
        settings: RemoteSettings,
        token_file: Option<PathBuf>,
    ) -> Result<Arc<Self>, String> {
        let read = |file: &PathBuf| {
            let pem = std::fs::read(file).map_err(|error| format!("{}: {error}", file.display()))?;
            http::certificates(&pem).map(|_| pem).ok_or_else(|| format!("{} holds no PEM certificate", file.display()))
        };
        let authorities = settings.ca_file.as_ref().map(read).transpose()?;
        let token_source = token_file.map_or(TokenSource::Memory, TokenSource::File);
        Self::trusting(name, profile, settings, token_source, authorities, false)
    }

    /// A member's account. Nothing is sent yet, and no file is read: `authorities_pem` stands for the `ca_file`. With
    /// no `keeper`, the tokens last only as long as the account.
    pub fn kept(
        name: &str,
        profile: &'static Profile,
        settings: RemoteSettings,
        authorities_pem: Option<Vec<u8>>,
        keeper: Option<Arc<dyn TokenKeeper>>,
    ) -> Result<Arc<Self>, String> {
        let token_source = keeper.map_or(TokenSource::Memory, TokenSource::Keeper);
        Self::trusting(name, profile, settings, token_source, authorities_pem, true)
    }

    pub(super) fn trusting(
        name: &str,
        profile: &'static Profile,
        settings: RemoteSettings,
        token_source: TokenSource,
        authorities: Option<Vec<u8>>,
        is_members: bool,
    ) -> Result<Arc<Self>, String> {
        if let Some(unknown) = settings.options.keys().find(|option| !profile.options.contains(&option.as_str())) {
            return Err(format!("a {} remote has no setting called {unknown}", profile.kind));
        }
        let parse = |text: &String| {
            Url::parse(text)
                .ok()
                .filter(|url| url.scheme() == "https")
                .ok_or("its endpoint has to be an https:// address")
        };
        let endpoint = settings.endpoint.as_ref().map(parse).transpose()?;
        let mut builder = reqwest::Client::builder()
            .user_agent(profile.user_agent)
            .connect_timeout(CONNECT_PATIENCE)
            // A write on a connection that the server has just closed would be in doubt.
            .pool_idle_timeout(Duration::from_secs(20))
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never());
        builder = http::with_fastest_address(builder, endpoint.as_ref(), endpoint.is_none());
        if let Some(pem) = &authorities {
            builder = builder.tls_certs_only(http::certificates(pem).ok_or("its authority is not a PEM certificate")?);
        }
        let (http, turns) = (builder.build().map_err(describe)?, Semaphore::new(profile.calls_at_once));
        let (name, tokens, pacer) = (name.into(), Default::default(), Mutex::default());
        Ok(Arc::new(Self {
            name,
            profile,
            settings,
            http,
            authorities,
            token_source,
            is_members,
            tokens,
            endpoint,
            pacer,
            turns,
        }))
    }

    /// Equal for accounts in the same place on the network.
    pub fn site(&self) -> String {
        match &self.endpoint {
            Some(endpoint) => format!("{} {}", self.profile.kind, endpoint.origin().ascii_serialization()),
            None => self.profile.kind.into(),
        }
    }

    /// Whether so many bytes would have to take several turns at the upload limit.
    pub(crate) fn is_held_to_limit(&self, bytes: u64) -> bool {
        bytes > crate::network::slice_bytes(&self.settings.network.upload) as u64
    }

    pub(crate) fn option(&self, name: &str) -> Option<&str> {
        self.settings.options.get(name).map(String::as_str)
    }

    /// With an endpoint, no other host is ever called, whatever link the server hands out.
    pub(super) fn locate(&self, address: &str) -> Result<Url, Fault> {
        let url = Url::parse(address).ok().filter(|url| url.scheme() == "https");
        let url = url.ok_or_else(|| Fault::other("the cloud gave a link that is not an https:// address"))?;
        let Some(mut moved) = self.endpoint.clone() else { return Ok(url) };
        moved.set_path(url.path());
        moved.set_query(url.query());
        Ok(moved)
    }

    /// Has the whole account wait, for a refusal that came inside an answer, such as one entry of a batch.
    pub(crate) fn hold_back(&self, wait: Option<Duration>) {
        self.pacer.lock().throttled(Instant::now(), wait);
    }

    /// An error of kind `Other` or `Unreachable` means that the call may have been carried out.
    pub(crate) async fn send(&self, request: &Request) -> Result<Reply, Fault> {
        self.exchange(request, false).await.map(|(reply, _)| reply)
    }

    /// As [`Account::send`], but a success's body comes as the stream. It is empty for any other answer.
    pub(crate) async fn stream(&self, request: &Request) -> Result<(Reply, ByteStream), Fault> {
        let (reply, response) = self.exchange(request, true).await?;
        let incoming = response.map(|response| Incoming::new(response, &self.settings.network.download));
        let next = |incoming: Option<Incoming>| async move {
            let Some(mut incoming) = incoming else { return Ok(None) };
            Ok(incoming.next(PATIENCE).await.map_err(broke_off)?.map(|bytes| (bytes, Some(incoming))))
        };
        Ok((reply, futures::stream::try_unfold(incoming, next).boxed()))
    }

    async fn exchange(&self, request: &Request, streams: bool) -> Result<(Reply, Option<Response>), Fault> {
        let (mut failures, mut refreshes, mut refusals) = (0, 0, 0);
        // A vendor that spends refresh tokens also blocks apps that refresh in a loop.
        let refreshes_max = if self.profile.sign_in.refresh_spends_token { 2 } else { REFRESHES_MAX };
        let (mut refused_token, mut was_resent, mut waited) = (None, false, Duration::ZERO);
        // Once an attempt may have been carried out, no later fault may say that nothing was changed.
        let stopped = |fault: Fault, was_resent: bool| match was_resent && request.method != reqwest::Method::GET {
            true if !fault.kind.may_have_landed() => Fault::other(fault.message),
            _ => fault,
        };
        loop {
            let turn = if request.held_open.is_none() { self.turns.acquire().await.ok() } else { None };
            let wait = self.pacer.lock().wait(Instant::now());
            if !wait.is_zero() {
                drop(turn);
                waited += wait;
                let message = format!("{} asks us to wait {} s", self.profile.title, wait.as_secs() + 1);
                if request.patient && waited > PATIENT_WAIT_MAX {
                    return Err(Fault::other(message));
                }
                if !request.patient && (wait > WAIT_IN_PLACE_MAX || refusals > REFUSALS_MAX) {
                    return Err(stopped(Fault::new(FaultKind::Throttled(wait), message), was_resent));
                }
                sleep(wait).await;
                continue;
            }
            let token = match request.authorised {
                true => Some(self.access_token(refused_token.as_deref()).await.map_err(|f| stopped(f, was_resent))?),
                false => None,
            };
            let failure = match self.attempt(request, token.as_deref(), streams).await {
                Err(fault) => fault,
                Ok((reply, response)) => match (self.profile.triage)(request, &reply) {
                    Triage::Deliver => {
                        self.pacer.lock().succeeded(Instant::now());
                        return Ok((Reply { was_resent, ..reply }, response));
                    }
                    Triage::TokenRefused if token.is_none() => return Ok((Reply { was_resent, ..reply }, response)),
                    Triage::TokenRefused if refreshes < refreshes_max => {
                        (refreshes, refused_token) = (refreshes + 1, token);
                        continue;
                    }
                    Triage::TokenRefused => {
                        return Err(stopped(self.must_sign_in("even new tokens are refused"), was_resent));
                    }
                    Triage::Throttled(asked) => {
                        refusals += 1;
                        self.hold_back(asked.map(|wait| wait.max(Duration::from_millis(100))));
                        continue;
                    }
                    Triage::Failed(cause) => Fault::other(format!("{} failed: {cause}", self.profile.title)),
                    Triage::SignInEnded(why) => return Err(stopped(self.must_sign_in(why), was_resent)),
                    Triage::Fatal(fault) => return Err(stopped(fault, was_resent)),
                },
            };
            drop(turn);
            failures += 1;
            let never_left = failure.kind == FaultKind::Unreachable;
            if failures >= FAILURES_MAX || !(request.repeatable || never_left) || !failure.kind.may_have_landed() {
                return Err(failure);
            }
            was_resent |= !never_left;
            sleep(Duration::from_millis((25 << (2 * failures)) / 4 + fastrand::u64(..25))).await;
        }
    }

    async fn attempt(
        &self,
        request: &Request,
        token: Option<&str>,
        streams: bool,
    ) -> Result<(Reply, Option<Response>), Fault> {
        let mut url = self.locate(&request.url)?;
        if !request.query.is_empty() {
            url.query_pairs_mut().extend_pairs(&request.query);
        }
        let host = url.host_str().unwrap_or_default();
        let is_within =
            |domain: &&str| host.strip_suffix(*domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'));
        if token.is_some() && self.endpoint.is_none() && !self.profile.token_domains.iter().any(is_within) {
            return Err(Fault::new(
                FaultKind::Refused,
                format!("the cloud pointed at {host}, which is not sent our token"),
            ));
        }
        if let (Some(token), TokenPlace::Query(name)) = (token, &self.profile.token_place) {
            url.query_pairs_mut().append_pair(name, token);
        }
        let mut builder = self.http.request(request.method.clone(), url);
        if let (Some(token), TokenPlace::Bearer) = (token, &self.profile.token_place) {
            builder = builder.bearer_auth(token);
        }
        builder = request.headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, value));
        if request.method != reqwest::Method::GET {
            // Some servers refuse an empty body that does not state its length.
            builder = builder.header("content-length", request.body.len()).body(request.body.clone());
        }
        let sending = Duration::from_secs(request.body.len() as u64 / UPLOAD_BYTES_PER_SECOND_MIN);
        let patience = PATIENCE + sending + request.held_open.unwrap_or_default();
        let (body, size) = (Body::Whole(request.body.clone()), request.body.len() as u64);
        let outgoing =
            request.carries_file.then_some(Outgoing { body: &body, size, flow: &self.settings.network.upload });
        let silent = |cause| fault_of(&format!("{} does not answer", self.profile.title), cause);
        let built = builder.build().map_err(Broken::Connection).map_err(silent)?;
        let response = http::send(&self.http, built, outgoing, patience).await.map_err(silent)?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        tracing::debug!(
            "{} {} {status}",
            request.method,
            response.url().path().split('/').take(4).collect::<Vec<_>>().join("/")
        );
        let reply = Reply { status, headers, body: Bytes::new(), was_resent: false };
        if streams && reply.is_success() {
            return Ok((reply, Some(response)));
        }
        Ok((Reply { body: read_body(response, ANSWER_BYTES_MAX).await?, ..reply }, None))
    }
}
