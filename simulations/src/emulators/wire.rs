//! Requests and responses, whole and in memory.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use hyper::header::{HeaderMap, HeaderName, HeaderValue};
use serde_json::Value;

#[derive(Clone)]
pub(super) struct Request {
    /// In capitals.
    pub method: String,
    /// The scheme and host by which the client knows us.
    pub origin: String,
    /// Still percent-encoded.
    pub path: String,
    pub query: BTreeMap<String, String>,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub(super) struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub(super) fn decode_pairs(text: &[u8]) -> BTreeMap<String, String> {
    form_urlencoded::parse(text).into_owned().collect()
}

/// Any such address passes for one that is registered with the app.
pub(super) fn is_web_address(address: &str) -> bool {
    let is_web = |uri: hyper::Uri| matches!(uri.scheme_str(), Some("http" | "https"));
    !address.contains('#') && address.parse().is_ok_and(is_web)
}

impl Request {
    /// `None` also if the value is not ASCII.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn param(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }

    pub fn form(&self) -> BTreeMap<String, String> {
        decode_pairs(&self.body)
    }

    pub fn bearer_token(&self) -> Option<&str> {
        let (scheme, token) = self.header("authorization")?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then_some(token)
    }

    /// The client's id and secret, from HTTP Basic or else from these fields.
    pub fn client(&self, fields: &BTreeMap<String, String>) -> (Option<String>, Option<String>) {
        use base64::Engine;
        let basic = self.header("authorization").and_then(|value| value.strip_prefix("Basic "));
        let basic = basic.and_then(|text| String::from_utf8(base64::prelude::BASE64_STANDARD.decode(text).ok()?).ok());
        match basic.as_ref().and_then(|pair| pair.split_once(':')) {
            Some((id, secret)) => (Some(id.into()), (!secret.is_empty()).then(|| secret.into())),
            None => (fields.get("client_id").cloned(), fields.get("client_secret").cloned()),
        }
    }

    /// The one range asked for of `size` bytes. The error stands for 416.
    fn range(&self, size: usize) -> Option<Result<Range<usize>, ()>> {
        let (first, last) = self.header("range")?.strip_prefix("bytes=")?.split_once('-')?;
        let range = match (first.parse::<usize>(), last.parse::<usize>()) {
            (Ok(first), Ok(last)) => first..size.min(last.saturating_add(1)),
            (Ok(first), Err(_)) => first..size,
            (Err(_), Ok(suffix)) => size.saturating_sub(suffix)..size,
            (Err(_), Err(_)) => return None,
        };
        Some(if range.is_empty() { Err(()) } else { Ok(range) })
    }
}

impl Response {
    pub fn empty(status: u16) -> Self {
        Self { status, headers: HeaderMap::new(), body: Bytes::new() }
    }

    pub fn text(status: u16, text: impl Into<String>) -> Self {
        Self { body: text.into().into(), ..Self::empty(status) }.with("content-type", "text/plain; charset=utf-8")
    }

    pub fn json(status: u16, value: &Value) -> Self {
        Self { body: value.to_string().into(), ..Self::empty(status) }.with("content-type", "application/json")
    }

    pub fn redirect(to: &str) -> Self {
        Self::empty(302).with("location", to)
    }

    /// Adds to whatever query the address has.
    pub fn redirect_with(to: &str, query: &str) -> Self {
        Self::redirect(&format!("{to}{}{query}", if to.contains('?') { '&' } else { '?' }))
    }

    /// A file's bytes, or the range of them that the request asks for.
    pub fn download(request: &Request, bytes: &Bytes) -> Self {
        let size = bytes.len();
        let response = match request.range(size) {
            None => Self { body: bytes.clone(), ..Self::empty(200) },
            Some(Ok(range)) => Self { body: bytes.slice(range.clone()), ..Self::empty(206) }
                .with("content-range", &format!("bytes {}-{}/{size}", range.start, range.end - 1)),
            Some(Err(())) => return Self::empty(416).with("content-range", &format!("bytes */{size}")),
        };
        response.with("content-type", "application/octet-stream")
    }

    /// A value that a header cannot hold is left out.
    pub fn with(mut self, name: &'static str, value: &str) -> Self {
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_str(value)) {
            self.headers.insert(name, value);
        }
        self
    }
}
