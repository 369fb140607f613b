//! Calling a server's HTTP API, for commands that are given `--server`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use control_server::{Actor, CommandError, LeaseInfo, Lock, Unlocking};
use futures::StreamExt;
use protocol::RelPath;
use reqwest::{Certificate, Method, RequestBuilder, Response, Url};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::Failure;
use crate::requests::{Reply, Request};
use crate::snapshot_requests::{read_pieces, write_pieces};
use crate::state::Locations;

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_mins(10);
const TRANSFER_PATIENCE: Duration = Duration::from_hours(48);
const PAGE_ITEMS: usize = 1000;
const ANSWER_BYTES_MAX: usize = 256 << 20;

#[derive(Args)]
pub struct ApiOptions {
    /// Ask the server at this address, such as https://sync.example.org, through its API
    #[arg(long, value_name = "URL", env = "CLOUDWEAVE_SERVER", global = true)]
    server: Option<String>,
    /// An API token for --server, from the dashboard's account page
    #[arg(long, value_name = "TOKEN", env = "CLOUDWEAVE_API_TOKEN", hide_env_values = true, global = true)]
    token: Option<String>,
    /// The only authority to trust for a server, as PEM
    #[arg(long, value_name = "FILE", global = true)]
    ca_file: Option<PathBuf>,
}

pub struct ApiClient {
    pub origin: String,
    token: String,
    http: reqwest::Client,
}

#[derive(Deserialize)]
struct Page<T> {
    items: Vec<T>,
    next: Option<String>,
}

#[derive(Deserialize)]
pub struct RemoteShare {
    pub id: String,
    pub name: String,
    team_name: Option<String>,
}

#[derive(Deserialize)]
struct RemoteReplica {
    name: String,
    cloud: String,
    folder: Option<String>,
    person: Option<String>,
}

#[derive(Deserialize)]
pub struct Done {
    pub done: Vec<String>,
}

impl RemoteShare {
    pub fn full_name(&self) -> String {
        self.team_name.as_ref().map_or(self.name.clone(), |team| format!("{team}/{}", self.name))
    }
}

impl RemoteReplica {
    fn location(&self) -> String {
        match (&self.folder, &self.person) {
            (Some(location), None) => location.clone(),
            (Some(folder), Some(_)) => format!("{}:{folder}", self.cloud),
            (None, _) => self.cloud.clone(),
        }
    }
}

pub fn cause_of(error: reqwest::Error) -> String {
    protocol::root_cause(&error.without_url())
}

impl ApiOptions {
    pub fn client(&self) -> Result<Option<ApiClient>, Failure> {
        let Some(server) = &self.server else { return Ok(None) };
        let token = self.token.as_deref().ok_or("--server needs an API token, in CLOUDWEAVE_API_TOKEN or --token")?;
        self.reach(server, token).map(Some)
    }

    /// For another share's server. Without `--server`, the only token that `--token` can be is its.
    pub fn partner(&self, url: &str, share_token: Option<&str>) -> Result<ApiClient, Failure> {
        let token = share_token.or(self.token.as_deref().filter(|_| self.server.is_none()));
        self.reach(url, token.ok_or("give the other share's token, in CLOUDWEAVE_SHARE_TOKEN or --share-token")?)
    }

    fn reach(&self, server: &str, token: &str) -> Result<ApiClient, Failure> {
        let authority = |file: &PathBuf| {
            let pem = crate::config::read_settings_file(file)?;
            let found = Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|found| !found.is_empty());
            found.ok_or_else(|| format!("{} holds no PEM certificate", file.display()))
        };
        ApiClient::new(server, token, self.ca_file.as_ref().map(authority).transpose()?)
    }
}

impl ApiClient {
    fn new(server: &str, token: &str, authorities: Option<Vec<Certificate>>) -> Result<Self, Failure> {
        let is_here = |url: &Url| url.host_str().is_some_and(dashboard::is_loopback_host);
        let url = Url::parse(server.trim())
            .ok()
            .filter(|url| url.scheme() == "https" || (url.scheme() == "http" && is_here(url)));
        let url = url.ok_or_else(|| format!("{server}: write https://HOST. Plain http:// is only for loopback"))?;
        let mut builder = Self::builder();
        builder = if is_here(&url) { builder.no_proxy() } else { builder };
        builder = authorities.into_iter().fold(builder, reqwest::ClientBuilder::tls_certs_only);
        Ok(Self::with(url.origin().ascii_serialization(), token.trim().into(), builder.build().map_err(cause_of)?))
    }

    pub fn builder() -> reqwest::ClientBuilder {
        reqwest::Client::builder()
            .connect_timeout(CONNECT_PATIENCE)
            .timeout(PATIENCE)
            .redirect(reqwest::redirect::Policy::none())
    }

    pub fn with(origin: String, token: String, http: reqwest::Client) -> Self {
        Self { origin, token, http }
    }

    /// `route` is the steps below `/api/v1/`.
    pub fn url(&self, route: &[&str]) -> Result<Url, Failure> {
        let mut url = Url::parse(&self.origin).map_err(|error| error.to_string())?;
        url.path_segments_mut().map_err(|()| "the server's address takes no path")?.extend(["api", "v1"]).extend(route);
        Ok(url)
    }

    fn silent(&self, error: reqwest::Error) -> Failure {
        format!("{} does not answer: {}", self.origin, cause_of(error))
    }

    async fn begin(&self, request: RequestBuilder) -> Result<Response, Failure> {
        request.bearer_auth(&self.token).send().await.map_err(|error| self.silent(error))
    }

    async fn exchange<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Failure> {
        self.read_answer(self.begin(request).await?).await
    }

    /// With a body, it is a POST.
    pub async fn download(&self, route: &[&str], body: Option<Value>, file: &Path) -> Result<Value, Failure> {
        let request = match body {
            Some(body) => {
                self.http.post(self.url(route)?).header("content-type", "application/json").body(body.to_string())
            }
            None => self.http.get(self.url(route)?),
        };
        let response = self.begin(request.timeout(TRANSFER_PATIENCE)).await?;
        if !response.status().is_success() {
            return self.read_answer(response).await;
        }
        let next = async |mut response: Response| match tokio::time::timeout(PATIENCE, response.chunk()).await {
            Ok(Ok(piece)) => Ok(piece.map(|piece| (piece.into(), response))),
            _ => Err(CommandError::Refused("the answer was cut off, so nothing was changed".into())),
        };
        let written = write_pieces(futures::stream::try_unfold(response, next).boxed(), file).await;
        written.map_err(|error| format!("{}: {error}", self.origin))
    }

    pub async fn upload(&self, route: &[&str], file: &Path) -> Result<Value, Failure> {
        let body = reqwest::Body::wrap_stream(read_pieces(file).await.map_err(|error| error.to_string())?);
        self.exchange(self.http.post(self.url(route)?).timeout(TRANSFER_PATIENCE).body(body)).await
    }

    async fn read_answer<T: DeserializeOwned>(&self, mut response: Response) -> Result<T, Failure> {
        let (silent, mut body) = (|error| self.silent(error), Vec::new());
        while let Some(bytes) = response.chunk().await.map_err(silent)?.filter(|_| body.len() <= ANSWER_BYTES_MAX) {
            body.extend_from_slice(&bytes);
        }
        let foreign = || format!("{} answered {}, and not as a Cloudweave server does", self.origin, response.status());
        if response.status().is_success() {
            return serde_json::from_slice(&body).map_err(|_| foreign());
        }
        let said =
            serde_json::from_slice::<Value>(&body).ok().and_then(|body| body["error"].as_str().map(String::from));
        Err(said.unwrap_or_else(foreign))
    }

    pub async fn get<T: DeserializeOwned>(&self, route: &[&str], query: &[(&str, Option<&str>)]) -> Result<T, Failure> {
        let mut url = self.url(route)?;
        url.query_pairs_mut().extend_pairs(query.iter().filter_map(|(name, value)| Some((name, (*value)?))));
        self.exchange(self.http.get(url)).await
    }

    pub async fn send<T: DeserializeOwned>(&self, method: Method, route: &[&str], body: Value) -> Result<T, Failure> {
        let request = self.http.request(method, self.url(route)?).header("content-type", "application/json");
        self.exchange(request.body(body.to_string())).await
    }

    pub async fn list<T: DeserializeOwned>(
        &self,
        route: &[&str],
        query: &[(&str, Option<&str>)],
        limit: usize,
    ) -> Result<Vec<T>, Failure> {
        let (mut all, mut cursor) = (Vec::new(), None);
        while all.len() < limit {
            let wanted = (limit - all.len()).min(PAGE_ITEMS).to_string();
            let page: Page<T> =
                self.get(route, &[query, &[("limit", Some(&wanted)), ("cursor", cursor.as_deref())]].concat()).await?;
            cursor = page.next.filter(|_| !page.items.is_empty());
            all.extend(page.items);
            if cursor.is_none() {
                break;
            }
        }
        Ok(all)
    }

    pub async fn shares(&self) -> Result<Vec<RemoteShare>, Failure> {
        self.list(&["shares"], &[], usize::MAX).await
    }

    pub async fn locations(&self, share: &str) -> Result<Locations, Failure> {
        let replicas: Vec<RemoteReplica> = self.list(&["shares", share, "replicas"], &[], usize::MAX).await?;
        Ok(replicas.iter().map(|replica| (replica.name.clone(), replica.location())).collect())
    }

    /// A refusal because another holds the lease is an answer, and not a failure.
    async fn lease(
        &self,
        share: &str,
        action: &str,
        path: &RelPath,
        by: &Actor,
        force: bool,
    ) -> Result<Reply, Failure> {
        let present = async || {
            let all: Vec<LeaseInfo> = self.list(&["shares", share, "leases"], &[], usize::MAX).await?;
            Ok::<_, Failure>(all.into_iter().find(|lease| lease.path == path.as_str()))
        };
        let before = if action == "unlock" { present().await? } else { None };
        let body = json!({ "path": path, "replica": by.name(), "force": force });
        let (is_granted, lease) = match self.send::<Value>(Method::POST, &["shares", share, action], body).await {
            Ok(answer) => (true, serde_json::from_value(answer).ok().or(before)),
            Err(why) => (false, Some(present().await?.filter(|lease| lease.refusal() == why).ok_or(why)?)),
        };
        Ok(Reply::Lock(lease.map(|lease| Lock { is_granted, is_new: false, lease, renew_every: PATIENCE })))
    }

    pub async fn put(&self, share: &str, request: Request) -> Result<Reply, Failure> {
        let route = |last| ["shares", share, last];
        let (action, body) = match request {
            Request::Status => return self.get(&route("status"), &[]).await.map(Reply::Status),
            Request::History { path, limit } => {
                return self.list(&route("history"), &[("path", Some(path.as_str()))], limit).await.map(Reply::History);
            }
            Request::Diff { path, old, new } => {
                let query = [("path", Some(path.as_str())), ("old", old.as_deref()), ("new", new.as_deref())];
                let sides = self.get(&route("diff"), &query).await?;
                return Ok(Reply::Diff(path, sides));
            }
            Request::Restore { path, point } => {
                let body = match point {
                    control_server::RestorePoint::Previous => json!({ "path": path }),
                    control_server::RestorePoint::Version(version) => json!({ "path": path, "version": version }),
                    control_server::RestorePoint::Time(time) => json!({ "path": path, "at": time.civil().to_string() }),
                };
                return self.send(Method::POST, &route("restore"), body).await.map(Reply::Restored);
            }
            Request::Snapshot(request) => return request.put_through(self, share).await.map(Reply::Snapshot),
            Request::Verify => {
                let request = self.http.post(self.url(&route("verify"))?).timeout(TRANSFER_PATIENCE);
                return self.exchange(request).await.map(Reply::Verified);
            }
            Request::Leases => return self.list(&route("leases"), &[], usize::MAX).await.map(Reply::Leases),
            Request::Lock { path, by, .. } => return self.lease(share, "lock", &path, &by, false).await,
            Request::Unlock { which: Unlocking::At(path), by } => {
                return self.lease(share, "unlock", &path, &by, false).await;
            }
            Request::Unlock { which: Unlocking::Break(path), by } => {
                return self.lease(share, "unlock", &path, &by, true).await;
            }
            Request::Renew { .. } | Request::Unlock { .. } => return Err("that needs a folder on this machine".into()),
            Request::Pause { replica } => ("pause", json!({ "replica": replica })),
            Request::Resume { replica, deletes } => ("resume", json!({ "replica": replica, "deletes": deletes })),
            Request::Notify { replica, paths } => ("notify", json!({ "replica": replica, "paths": paths })),
            Request::Resolve { path, keep } => ("resolve", json!({ "path": path, "keep": keep.to_string() })),
        };
        self.send(Method::POST, &route(action), body).await.map(|Done { done }| Reply::Done(done))
    }
}
