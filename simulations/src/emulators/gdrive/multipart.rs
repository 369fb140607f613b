//! MIME bodies, and the batches of calls that travel in them. Lines may end in LF alone, as the Python SDK's do.

use bytes::Bytes;
use hyper::StatusCode;
use hyper::header::{HeaderMap, HeaderName, HeaderValue};

use super::refusal::{Answer, Refusal};
use crate::emulators::wire::{Request, Response, decode_pairs};

const BATCH_CALLS_MAX: usize = 100;

pub(super) struct Part {
    headers: HeaderMap,
    pub body: Bytes,
}

fn find(bytes: &[u8], needle: &[u8]) -> Option<usize> {
    bytes.windows(needle.len()).position(|window| window[0] == needle[0] && window == needle)
}

fn take_line(bytes: &mut Bytes) -> Option<String> {
    let line = bytes.split_to(find(bytes, b"\n").map_or(bytes.len(), |end| end + 1));
    Some(std::str::from_utf8(&line).ok()?.trim_end().into())
}

impl Part {
    fn parse(mut body: Bytes) -> Option<Self> {
        let mut headers = HeaderMap::new();
        loop {
            let line = take_line(&mut body)?;
            if line.is_empty() {
                return Some(Self { headers, body });
            }
            let (name, value) = line.split_once(':')?;
            headers.try_insert(HeaderName::try_from(name).ok()?, HeaderValue::try_from(value.trim()).ok()?).ok()?;
        }
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn mime(&self) -> Option<&str> {
        self.header("content-type")
    }
}

pub(super) fn parts(request: &Request, mime: &str) -> Option<Vec<Part>> {
    let parameters = request.header("content-type")?.strip_prefix(mime)?;
    let boundary = parameters.split(';').find_map(|pair| pair.trim().strip_prefix("boundary="))?.trim_matches('"');
    let opening = format!("--{boundary}");
    let mut rest = request.body.slice(find(&request.body, opening.as_bytes())? + opening.len()..);
    let newline = if rest.starts_with(b"\r\n") { "\r\n" } else { "\n" };
    let (delimiter, mut parts) = (format!("{newline}{opening}"), Vec::new());
    while !rest.starts_with(b"--") {
        take_line(&mut rest)?;
        parts.push(Part::parse(rest.split_to(find(&rest, delimiter.as_bytes())?))?);
        rest = rest.slice(delimiter.len()..);
    }
    Some(parts)
}

fn inner_request(outer: &Request, part: &Part) -> Option<Request> {
    let mut bytes = part.body.clone();
    let line = take_line(&mut bytes)?;
    let mut words = line.split(' ');
    let (method, target) = (words.next()?, words.next()?.parse::<hyper::Uri>().ok()?);
    let Part { mut headers, body } = Part::parse(bytes)?;
    if let Some(token) = outer.headers.get("authorization") {
        headers.try_entry("authorization").ok()?.or_try_insert(token.clone()).ok()?;
    }
    let mut query = outer.query.clone();
    query.extend(decode_pairs(target.query().unwrap_or_default().as_bytes()));
    Some(Request {
        method: method.into(),
        origin: outer.origin.clone(),
        path: target.path().into(),
        query,
        headers,
        body,
    })
}

pub(super) fn batch(request: &Request, mut serve: impl FnMut(&Request) -> Response) -> Answer {
    let parts = parts(request, "multipart/mixed").filter(|parts| (1..=BATCH_CALLS_MAX).contains(&parts.len()));
    let parts = parts.ok_or_else(|| Refusal::bad_request("A batch holds from 1 to 100 calls."))?;
    let (boundary, mut text) = (format!("batch_{:032x}", fastrand::u128(..)), String::new());
    for part in parts {
        let response = match inner_request(request, &part) {
            Some(inner) if inner.path.starts_with("/drive/") && inner.param("alt") != Some("media") => serve(&inner),
            _ => Refusal::bad_request("A batch holds only calls about metadata.").into_response(),
        };
        let id = part.header("content-id").map(|id| id.trim_matches(['<', '>']));
        let id = id.map(|id| format!("Content-ID: <response-{id}>\r\n")).unwrap_or_default();
        let status = StatusCode::from_u16(response.status).unwrap_or_default();
        text += &format!(
            "--{boundary}\r\nContent-Type: application/http\r\n{id}\r\nHTTP/1.1 {status}\r\n\
             Content-Type: application/json; charset=UTF-8\r\n\r\n{}\r\n",
            String::from_utf8_lossy(&response.body)
        );
    }
    let response = Response::text(200, format!("{text}--{boundary}--\r\n"));
    Ok(response.with("content-type", &format!("multipart/mixed; boundary={boundary}")))
}
