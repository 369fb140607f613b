//! Just enough HTTP/1.1.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Write};

use percent_encoding::percent_decode_str;

pub struct Request {
    pub method: String,
    /// Empty for the bucket itself.
    pub key: String,
    pub query: BTreeMap<String, String>,
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

pub fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8().unwrap().into_owned()
}

impl Request {
    pub fn read(reader: &mut impl BufRead) -> Option<Request> {
        let lines: Vec<String> = reader.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let mut words = lines.first()?.split(' ');
        let (method, target) = (words.next()?.to_owned(), words.next()?);
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let query = query.split('&').filter_map(|pair| pair.split_once('=')).map(|(k, v)| (decode(k), decode(v)));
        let headers = lines[1..].iter().filter_map(|line| line.split_once(": "));
        let headers: BTreeMap<_, _> = headers.map(|(name, value)| (name.to_lowercase(), value.to_owned())).collect();
        let mut body = vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
        reader.read_exact(&mut body).ok()?;
        let key = decode(path.splitn(3, '/').nth(2).unwrap_or_default());
        Some(Request { method, key, query: query.collect(), headers, body })
    }

    pub fn is_listing(&self) -> bool {
        self.query.contains_key("list-type")
    }

    pub fn is_commit(&self) -> bool {
        self.method == "POST" && self.query.contains_key("uploadId")
    }

    pub fn is_download(&self) -> bool {
        self.method == "GET" && !self.key.is_empty()
    }
}

#[derive(Clone)]
pub struct Response {
    pub status: u16,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
}

impl Response {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Response {
        Response { status, headers: Vec::new(), body: body.into() }
    }

    pub fn error(status: u16, code: &str) -> Response {
        Response::new(status, format!(" \n<Error><Code>{code}</Code><Message>It failed.</Message></Error>"))
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Response {
        self.headers.push((name.to_owned(), value.to_string()));
        self
    }

    pub fn send(&self, mut connection: impl Write, cut: Option<usize>) -> io::Result<()> {
        let headers: String = self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let head = format!("HTTP/1.1 {} X\r\ncontent-length: {}\r\n{headers}\r\n", self.status, self.body.len());
        let length = cut.unwrap_or(usize::MAX).min(self.body.len());
        connection.write_all(&[head.as_bytes(), &self.body[..length]].concat())
    }
}
