//! One S3 request, described so that it can be signed and sent any number of times.

use base64::Engine;
use bytes::Bytes;
use md5::{Digest, Md5};
use protocol::Revision;
use reqwest::Method;
use reqwest::header::HeaderMap;

use crate::Body;

/// With a lower-case name.
pub type Header = (String, String);

/// Bytes to send, with the checksum that makes the store refuse any others.
#[derive(Clone)]
pub struct Payload {
    pub body: Body,
    pub size: u64,
    pub md5: String,
}

impl Payload {
    pub fn of(bytes: Bytes) -> Payload {
        Payload::new(Body::Whole(bytes.clone()), bytes.len() as u64, Md5::new_with_prefix(&bytes))
    }

    pub fn new(body: Body, size: u64, md5: Md5) -> Payload {
        Payload { body, size, md5: base64::engine::general_purpose::STANDARD.encode(md5.finalize()) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    Headers,
    /// A document with this root. Anything else is a failure, whatever the status says.
    Document(&'static str),
    /// The caller reads the body.
    Stream,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// The first request to a store, which should not keep a person waiting if nobody is there.
    Greeting,
    Usual,
    /// The store copies or joins gigabytes before it answers.
    Slow,
}

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    /// Empty for the bucket itself.
    pub key: String,
    pub query: Vec<(&'static str, String)>,
    pub headers: Vec<Header>,
    pub payload: Option<Payload>,
    pub answer: Answer,
    pub pace: Pace,
}

impl Request {
    pub fn new(method: Method, key: &str) -> Request {
        let (query, headers) = Default::default();
        Request { method, key: key.into(), query, headers, payload: None, answer: Answer::Headers, pace: Pace::Usual }
    }

    pub fn query(mut self, name: &'static str, value: impl ToString) -> Request {
        self.query.push((name, value.to_string()));
        self
    }

    pub fn headers(mut self, headers: impl IntoIterator<Item = Header>) -> Request {
        self.headers.extend(headers);
        self
    }

    pub fn payload(self, payload: Payload) -> Request {
        Request { payload: Some(payload), ..self }
    }

    pub fn answer(self, answer: Answer) -> Request {
        Request { answer, ..self }
    }

    pub fn pace(self, pace: Pace) -> Request {
        Request { pace, ..self }
    }

    /// Whether it can change what a listing shows. Starting an upload or sending a part cannot.
    pub fn changes_a_key(&self) -> bool {
        let has = |wanted| self.query.iter().any(|(name, _)| *name == wanted);
        !self.method.is_safe() && !has("uploads") && !has("partNumber")
    }
}

/// Stores differ on the quotes around an ETag, even between their own replies.
pub fn revision(etag: &str) -> Option<Revision> {
    let bare = etag.trim().trim_start_matches("W/").trim_matches('"');
    let is_usable = (1..=256).contains(&bare.len()) && bare.bytes().all(|byte| byte.is_ascii_graphic());
    is_usable.then(|| Revision(bare.into()))
}

pub fn quoted(revision: &Revision) -> String {
    format!("\"{}\"", revision.0)
}

/// The header that makes a request depend on the key holding this revision, or nothing.
pub fn condition(expected: Option<&Revision>) -> Header {
    expected.map_or(("if-none-match".into(), "*".into()), |revision| ("if-match".into(), quoted(revision)))
}

/// The same for the source of a copy.
pub fn source_condition(revision: &Revision) -> Header {
    ("x-amz-copy-source-if-match".into(), quoted(revision))
}

pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}
