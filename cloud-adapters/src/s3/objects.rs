//! The plain calls on keys: list, look at, put, copy and delete.

use std::collections::HashSet;

use percent_encoding::percent_decode_str;
use protocol::{Digest, Fault, FaultKind, RelPath, Revision};
use reqwest::Method;
use reqwest::header::HeaderMap;

use super::client::Reply;
use super::failure::Failure;
use super::request::{self, Answer, Header, Pace, Payload, Request, header};
use super::xml::Element;
use super::{Store, sign};

/// A store that pages for longer than this is taken to be going in circles.
const PAGES_MAX: usize = 100_000;
const KEYS_MAX: usize = 20_000_000;

#[derive(Clone)]
pub struct Object {
    /// With the replica's prefix. Bytes that are not UTF-8 show as NUL, which no valid name holds.
    pub key: String,
    pub revision: Revision,
    pub size: u64,
}

/// What a write or a delete left.
pub struct Written {
    pub revision: Option<Revision>,
    pub version: Option<String>,
}

impl Written {
    pub fn of(reply: &Reply) -> Written {
        let etag = reply.document.get("ETag").or(header(&reply.headers, "etag"));
        let version = header(&reply.headers, "x-amz-version-id").map(str::to_owned);
        Written { revision: etag.and_then(request::revision), version }
    }

    pub fn revision(self) -> Result<Revision, Fault> {
        self.revision.ok_or_else(|| Fault::other("the store gave no ETag for what it stored"))
    }
}

#[derive(Default)]
pub struct Pages {
    pub objects: Vec<Object>,
    /// Each ends in a slash. Some stores go on listing one for a while after its last key has gone.
    pub prefixes: Vec<String>,
    pub is_complete: bool,
}

/// How much of a listing is wanted.
#[derive(Clone, Copy)]
pub struct Extent {
    pub stops_at_slashes: bool,
    pub pages_max: usize,
    pub keys_wanted: usize,
    pub pace: Pace,
}

impl Extent {
    pub const ALL: Extent =
        Extent { stops_at_slashes: false, pages_max: PAGES_MAX, keys_wanted: KEYS_MAX, pace: Pace::Usual };
    pub const ONE_LEVEL: Extent = Extent { stops_at_slashes: true, ..Extent::ALL };
}

fn malformed(what: &str) -> Fault {
    Fault::other(format!("the store's listing cannot be trusted: {what}"))
}

/// A key as a listing gives it.
pub fn decode_key(listing: &Element, text: &str) -> String {
    if listing.get("EncodingType") != Some("url") {
        return text.to_owned();
    }
    let bytes: Vec<u8> = percent_decode_str(&text.replace('+', " ")).collect();
    bytes.utf8_chunks().flat_map(|chunk| [chunk.valid(), if chunk.invalid().is_empty() { "" } else { "\0" }]).collect()
}

pub fn parse_object(listing: &Element, entry: &Element) -> Option<Object> {
    let key = decode_key(listing, entry.get("Key")?);
    let marker_without_tag = || key.ends_with('/').then(Revision::default);
    let revision = entry.get("ETag").and_then(request::revision).or_else(marker_without_tag)?;
    Some(Object { revision, size: entry.get("Size")?.trim().parse().ok()?, key })
}

impl Pages {
    /// Gives the token of the next page, if there is one.
    fn add(&mut self, prefix: &str, page: &Element) -> Result<Option<String>, Fault> {
        for entry in page.all("Contents") {
            let object = parse_object(page, entry).ok_or_else(|| malformed("an entry lacks its key, size or ETag"))?;
            if !object.key.starts_with(prefix) {
                return Err(malformed("it holds keys that were not asked for"));
            }
            self.objects.push(object);
        }
        let prefixes = page.all("CommonPrefixes").filter_map(|entry| entry.get("Prefix"));
        self.prefixes.extend(prefixes.map(|text| decode_key(page, text)));
        match (page.get("IsTruncated").map(str::trim), page.get("NextContinuationToken")) {
            (Some("false"), _) => Ok(None),
            (Some("true"), Some(token)) if !token.is_empty() => Ok(Some(token.to_owned())),
            _ => Err(malformed("it neither ends nor says how to go on")),
        }
    }
}

impl Store {
    pub(super) fn key(&self, path: &RelPath) -> String {
        format!("{}{path}", self.prefix)
    }

    /// What starts every key in the folder. It is also the key of the folder's marker.
    pub(super) fn folder_key(&self, path: &RelPath) -> String {
        if path.is_root() { self.prefix.clone() } else { format!("{}{path}/", self.prefix) }
    }

    pub(super) async fn pages(&self, prefix: &str, extent: Extent) -> Result<Pages, Fault> {
        let mut first = Request::new(Method::GET, "").answer(Answer::Document("ListBucketResult")).pace(extent.pace);
        first = first.query("list-type", 2).query("encoding-type", "url").query("prefix", prefix);
        first = first.query("max-keys", extent.keys_wanted.min(1000));
        if extent.stops_at_slashes {
            first = first.query("delimiter", "/");
        }
        let (mut pages, mut tokens, mut request) = (Pages::default(), HashSet::new(), first.clone());
        while tokens.len() < extent.pages_max && pages.objects.len() + pages.prefixes.len() < extent.keys_wanted {
            let Some(token) = pages.add(prefix, &self.client.send(&request).await?.document)? else {
                return Ok(Pages { is_complete: true, ..pages });
            };
            if !tokens.insert(Digest::of(token.as_bytes())) {
                return Err(malformed("it repeats a page"));
            }
            request = first.clone().query("continuation-token", token);
        }
        Ok(pages)
    }

    pub(super) async fn all_keys(&self, prefix: &str) -> Result<Vec<Object>, Fault> {
        let pages = self.pages(prefix, Extent::ALL).await?;
        if pages.is_complete { Ok(pages.objects) } else { Err(malformed("it does not end")) }
    }

    /// At least `count` keys, or all that there are.
    pub(super) async fn first_keys(&self, prefix: &str, count: usize) -> Result<Vec<Object>, Fault> {
        self.first_keys_at(Pace::Usual, prefix, count).await
    }

    /// The replica's first key, if it has one.
    pub(super) async fn greet(&self) -> Result<Option<String>, Fault> {
        Ok(self.first_keys_at(Pace::Greeting, &self.prefix, 1).await?.into_iter().next().map(|object| object.key))
    }

    async fn first_keys_at(&self, pace: Pace, prefix: &str, count: usize) -> Result<Vec<Object>, Fault> {
        let pages = self.pages(prefix, Extent { keys_wanted: count, pace, ..Extent::ALL }).await?;
        if pages.is_complete || pages.objects.len() >= count {
            Ok(pages.objects)
        } else {
            Err(malformed("it does not end"))
        }
    }

    pub(super) async fn head(&self, key: &str) -> Result<Option<(Object, HeaderMap)>, Fault> {
        let headers = match self.client.send(&Request::new(Method::HEAD, key)).await {
            Err(failure) if failure.fault.kind == FaultKind::LostRace => return Ok(None),
            reply => reply?.headers,
        };
        let revision = header(&headers, "etag").and_then(request::revision);
        let size = header(&headers, "content-length").and_then(|text| text.parse().ok());
        let (revision, size) = revision.zip(size).ok_or_else(Failure::garbled)?;
        Ok(Some((Object { key: key.to_owned(), revision, size }, headers)))
    }

    pub(super) async fn put(&self, key: &str, payload: Payload, headers: Vec<Header>) -> Result<Written, Failure> {
        let request = Request::new(Method::PUT, key).payload(payload).headers(headers);
        Ok(Written::of(&self.client.send(&request).await?))
    }

    /// The header that names what a copy is made from.
    pub(super) fn copy_source(&self, key: &str, version: Option<&str>) -> Header {
        let version = version.map(|id| format!("?{}", sign::encode_query(&[("versionId", id.to_owned())])));
        let key = sign::encode_path(key);
        ("x-amz-copy-source".into(), format!("/{}/{key}{}", self.client.bucket, version.unwrap_or_default()))
    }

    pub(super) async fn copy(&self, to: &str, headers: Vec<Header>) -> Result<Written, Failure> {
        let request = Request::new(Method::PUT, to).headers(headers).answer(Answer::Document("CopyObjectResult"));
        Ok(Written::of(&self.client.send(&request.pace(Pace::Slow)).await?))
    }

    pub(super) async fn delete(&self, key: &str, condition: Option<Header>) -> Result<Written, Failure> {
        Ok(Written::of(&self.client.send(&Request::new(Method::DELETE, key).headers(condition)).await?))
    }
}
