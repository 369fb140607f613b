//! The only calls that an emulator makes: plain HTTP to loopback. No name is ever looked up.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

const PATIENCE: Duration = Duration::from_secs(10);
const ANSWER_BYTES_MAX: u64 = 64 << 10;
const WAITING_MAX: usize = 1024;
const CALLS_AT_ONCE: usize = 8;

/// An address that is known to be on loopback.
#[derive(Clone)]
pub(super) struct Target {
    pub address: String,
    sockets: Vec<SocketAddr>,
    host: String,
    path_and_query: String,
}

pub(super) struct Delivery {
    target: Target,
    method: &'static str,
    headers: Vec<(&'static str, String)>,
    body: String,
}

pub(super) struct Answer {
    pub status: u16,
    pub is_plain_text: bool,
    pub body: String,
}

impl Target {
    pub fn parse(address: &str) -> Result<Self, String> {
        Self::on_loopback(address).ok_or_else(|| "an emulator calls only http:// addresses on loopback".into())
    }

    fn on_loopback(address: &str) -> Option<Self> {
        let uri = address.parse::<hyper::Uri>().ok().filter(|uri| uri.scheme_str() == Some("http"))?;
        let ips: Vec<IpAddr> = match uri.host()? {
            "localhost" => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
            host => vec![host.trim_matches(['[', ']']).parse().ok().filter(IpAddr::is_loopback)?],
        };
        Some(Self {
            address: address.into(),
            sockets: ips.into_iter().map(|ip| (ip, uri.port_u16().unwrap_or(80)).into()).collect(),
            host: uri.authority().filter(|host| !host.as_str().contains('@'))?.to_string(),
            path_and_query: format!(
                "{}{}",
                uri.path(),
                uri.query().map(|query| format!("?{query}")).unwrap_or_default()
            ),
        })
    }

    pub fn call(&self, method: &'static str) -> Delivery {
        Delivery { target: self.clone(), method, headers: Vec::new(), body: String::new() }
    }
}

impl Delivery {
    pub fn query(mut self, name: &str, value: &str) -> Self {
        let path = &mut self.target.path_and_query;
        path.push(if path.contains('?') { '&' } else { '?' });
        path.push_str(&form_urlencoded::Serializer::new(String::new()).append_pair(name, value).finish());
        self
    }

    /// A value that a header cannot hold is left out.
    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.extend((!value.contains(char::is_control)).then(|| (name, value.into())));
        self
    }

    pub fn json(self, body: String) -> Self {
        Self { body, ..self.header("content-type", "application/json") }
    }

    /// `None` if there is no answer in time.
    pub async fn send(self) -> Option<Answer> {
        tokio::time::timeout(PATIENCE, self.exchange()).await.ok()?
    }

    /// In HTTP/1.0 an answer is never chunked, and ends with its connection.
    async fn exchange(self) -> Option<Answer> {
        let Self { target: Target { sockets, host, path_and_query, .. }, method, headers, body } = self;
        let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let head = format!("{method} {path_and_query} HTTP/1.0\r\nhost: {host}\r\ncontent-length: {}\r\n", body.len());
        let (mut stream, mut answer) = (TcpStream::connect(&sockets[..]).await.ok()?, String::new());
        stream.write_all(format!("{head}{headers}\r\n{body}").as_bytes()).await.ok()?;
        stream.take(ANSWER_BYTES_MAX).read_to_string(&mut answer).await.ok()?;
        let (head, body) = answer.split_once("\r\n\r\n")?;
        let is_plain_text = head.to_ascii_lowercase().replace(' ', "").contains("\r\ncontent-type:text/plain");
        Some(Answer { status: head.split_whitespace().nth(1)?.parse().ok()?, is_plain_text, body: body.into() })
    }
}

/// Shared by all of an emulator's users.
pub(super) struct Webhooks {
    waiting: mpsc::Sender<Delivery>,
    /// For a vendor that has one address for the whole app.
    pub of_app: Mutex<Option<Target>>,
}

impl Webhooks {
    /// Nothing is delivered unless the future is run.
    pub fn new() -> (Self, impl Future<Output = ()>) {
        let (waiting, mut queue) = mpsc::channel(WAITING_MAX);
        let deliveries = futures::stream::poll_fn(move |context| queue.poll_recv(context));
        let courier = deliveries.for_each_concurrent(CALLS_AT_ONCE, |call: Delivery| async { drop(call.send().await) });
        (Self { waiting, of_app: Mutex::default() }, courier)
    }

    /// It is tried once, and dropped if too many are waiting. No vendor promises delivery either.
    pub fn post(&self, delivery: Delivery) {
        self.waiting.try_send(delivery).ok();
    }
}
