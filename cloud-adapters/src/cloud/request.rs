//! One call to a cloud, and its answer.

use std::time::Duration;

use bytes::Bytes;
use protocol::Fault;
use reqwest::Method;
use reqwest::header::HeaderMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

#[derive(Clone)]
pub(crate) struct Request {
    pub method: Method,
    /// The vendor's own address. Where the remote has an `endpoint`, the call goes there instead.
    pub url: String,
    pub query: Vec<(String, String)>,
    pub headers: Vec<(&'static str, String)>,
    pub body: Bytes,
    pub(super) carries_file: bool,
    pub(super) authorised: bool,
    pub(super) repeatable: bool,
    pub(super) patient: bool,
    pub(super) held_open: Option<Duration>,
}

impl Request {
    /// Only a GET is repeatable unless it is said to be.
    pub fn new(method: Method, url: impl Into<String>) -> Self {
        let (url, repeatable) = (url.into(), method == Method::GET);
        let (query, headers, body) = Default::default();
        Self {
            method,
            url,
            query,
            headers,
            body,
            carries_file: false,
            authorised: true,
            repeatable,
            patient: false,
            held_open: None,
        }
    }

    pub fn query(mut self, name: &str, value: impl ToString) -> Self {
        self.query.push((name.into(), value.to_string()));
        self
    }

    pub fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    pub fn body(self, content_type: &str, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self.header("content-type", content_type) }
    }

    /// A body that is a file's bytes, and so is limited and timed.
    pub fn file_bytes(self, content_type: &str, body: impl Into<Bytes>) -> Self {
        Self { carries_file: true, ..self.body(content_type, body) }
    }

    pub fn json(self, value: &impl Serialize) -> Self {
        self.body("application/json", serde_json::to_vec(value).unwrap_or_default())
    }

    /// For a link that carries its own authority.
    pub fn without_token(self) -> Self {
        Self { authorised: false, ..self }
    }

    /// Sending it twice does no harm, so it is sent again when its outcome is unclear.
    pub fn repeatable(self) -> Self {
        Self { repeatable: true, ..self }
    }

    /// It waits out any throttling instead of failing, as a step in the middle of a procedure has to.
    pub fn patient(self) -> Self {
        Self { patient: true, ..self }
    }

    /// The server may take this long to answer, and meanwhile the call takes no turn from others.
    pub fn long_poll(self, wait: Duration) -> Self {
        Self { held_open: Some(wait), repeatable: true, ..self }
    }
}

/// Redirects are never followed.
pub(crate) struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// An earlier attempt at this call may have been carried out.
    pub was_resent: bool,
}

impl Reply {
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Fault> {
        serde_json::from_slice(&self.body).map_err(|error| {
            Fault::other(format!(
                "the cloud's answer (status {}) cannot be read, at column {}",
                self.status,
                error.column()
            ))
        })
    }

    pub fn retry_after(&self) -> Option<Duration> {
        self.header("retry-after")?.trim().parse().ok().map(Duration::from_secs)
    }
}
