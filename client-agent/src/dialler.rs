//! The way to the server: by UDP, or where that is blocked through a WebSocket on its HTTPS port.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use protocol::Fault;
use protocol::link::{AgentLink, Endpoint, Refusal, tunnel};
use reqwest::{Certificate, StatusCode, Url};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::protocol::{Message, Role, WebSocketConfig};

const UDP_PATIENCE: Duration = Duration::from_secs(2);
const HTTP_PATIENCE: Duration = Duration::from_secs(15);
const UDP_RETRY_FIRST: Duration = Duration::from_secs(5);
const UDP_RETRY_LONGEST: Duration = Duration::from_mins(10);

pub(crate) struct Dialler {
    pub endpoint: Arc<Endpoint>,
    pub link: AgentLink,
    host: String,
    http: reqwest::Client,
}

/// A tunnel closes when this is dropped.
#[derive(Default)]
pub(crate) struct Way(JoinSet<()>);

impl Way {
    pub fn is_tunnel(&self) -> bool {
        !self.0.is_empty()
    }

    pub async fn broken(&mut self) {
        if self.0.join_next().await.is_none() {
            std::future::pending().await
        }
    }
}

impl Dialler {
    pub fn new(link: AgentLink, authority: Option<&str>, rate_max: Option<u64>) -> Result<Self, Fault> {
        let url = Url::parse(&link.origin).map_err(|error| Fault::other(format!("the link's address: {error}")))?;
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let is_here = host == "localhost" || host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback());
        if !(url.scheme() == "https" || (url.scheme() == "http" && is_here)) {
            return Err(Fault::other("a link starts with https://. Plain http:// is only for loopback"));
        }
        let mut http = reqwest::Client::builder().http1_only().redirect(reqwest::redirect::Policy::none());
        http = if is_here { http.no_proxy() } else { http };
        if let Some(pem) = authority {
            let found = Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|found| !found.is_empty());
            http = http.tls_certs_only(found.ok_or_else(|| Fault::other("--ca-file holds no PEM certificate"))?);
        }
        let http = http.build().map_err(|error| Fault::other(protocol::root_cause(&error)))?;
        Ok(Self { endpoint: Endpoint::for_agent(rate_max)?.into(), link, host, http })
    }

    async fn by_udp<T, F>(&self, endpoint: &Endpoint, dial: impl FnOnce(SocketAddr) -> F) -> Option<T>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        let attempt = async {
            let found = tokio::net::lookup_host((self.host.as_str(), self.link.port)).await.ok()?;
            let address = found.min_by_key(SocketAddr::is_ipv6)?;
            endpoint.point_at(address).ok()?;
            dial(address).await.ok()
        };
        timeout(UDP_PATIENCE, attempt).await.ok()?
    }

    async fn open_tunnel(&self) -> Result<Way, Refusal> {
        let passing = |error: reqwest::Error| Refusal::Passing(protocol::root_cause(&error.without_url()));
        let request = self.http.get(format!("{}{}", self.link.origin, tunnel::ROUTE)).bearer_auth(self.link.token);
        let upgrade = [("connection", "upgrade"), ("upgrade", "websocket"), ("sec-websocket-version", "13")];
        let request = upgrade.into_iter().fold(request, |request, (name, value)| request.header(name, value));
        let response = timeout(HTTP_PATIENCE, request.header("sec-websocket-key", generate_key()).send()).await;
        let response = response.map_err(|_| Refusal::Passing("it does not answer".into()))?.map_err(passing)?;
        match response.status() {
            StatusCode::SWITCHING_PROTOCOLS => {}
            StatusCode::GONE => return Err(Refusal::Lasting("the server does not know this agent or its link".into())),
            other => return Err(Refusal::Passing(format!("its HTTPS port answers {other}"))),
        }
        let limits = WebSocketConfig::default().max_message_size(Some(tunnel::BATCH_BYTES_MAX));
        let stream = response.upgrade().await.map_err(passing)?;
        let (mut sink, mut messages) =
            WebSocketStream::from_raw_socket(stream, Role::Client, Some(limits)).await.split();
        let (mut outgoing, incoming) =
            self.endpoint.point_at_tunnel().map_err(|fault| Refusal::Passing(fault.message))?;
        let mut way = Way::default();
        way.0.spawn(async move {
            while let Some(batch) = tunnel::next_batch(&mut outgoing).await
                && sink.send(Message::binary(batch)).await.is_ok()
            {}
        });
        way.0.spawn(async move {
            while let Some(Ok(message)) = messages.next().await {
                let Message::Binary(batch) = message else { continue };
                for packet in tunnel::read_batch(&batch).unwrap_or_default() {
                    let _ = incoming.send(packet).await;
                }
            }
        });
        Ok(way)
    }

    /// Whatever goes wrong by UDP, the tunnel is tried, for something else may have answered on that port.
    pub async fn dial<T, F>(&self, tries_udp: bool, dial: impl Fn(SocketAddr) -> F) -> Result<(T, Way), Refusal>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        if tries_udp && let Some(direct) = self.by_udp(&self.endpoint, &dial).await {
            return Ok((direct, Way::default()));
        }
        let way = self.open_tunnel().await?;
        Ok((dial(tunnel::SERVER).await?, way))
    }

    /// Returns once the server answers by UDP.
    pub async fn await_udp(&self) {
        for pause in std::iter::successors(Some(UDP_RETRY_FIRST), |pause| Some(UDP_RETRY_LONGEST.min(*pause * 2))) {
            sleep(pause).await;
            let Ok(probe) = Endpoint::for_agent(None) else { continue };
            if self.by_udp(&probe, |address| probe.dial_server_to_join(address, &self.link.token)).await.is_some() {
                return;
            }
        }
    }
}
