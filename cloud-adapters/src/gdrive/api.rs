//! Drive's plain calls, and what its errors mean.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use md5::{Digest, Md5};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use protocol::{Fault, FaultKind};
use reqwest::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::file::{FIELDS, File};
use crate::cloud::kit::{Account, Checksum, Fetched, Node, Reply, Request, Triage, part_asked_for};

pub(super) const V3: &str = "https://www.googleapis.com/drive/v3";
pub(super) const PAGE_SIZE: usize = 1000;
/// Far more than the largest folder needs.
const PAGES_MAX: usize = 10_000;
const ESCAPED_IN_IDS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

#[derive(Clone)]
pub(super) struct Api {
    pub account: Arc<Account>,
}

/// The `reason` and the message of an error.
fn complaint(reply: &Reply) -> (String, String) {
    let error = reply.json::<Value>().unwrap_or_default();
    let text = |pointer| error.pointer(pointer).and_then(Value::as_str).unwrap_or_default().chars().take(300).collect();
    (text("/error/errors/0/reason"), text("/error/message"))
}

pub(super) fn triage(_request: &Request, reply: &Reply) -> Triage {
    let fatal = |kind, message: &str| Triage::Fatal(Fault::new(kind, message));
    match reply.status {
        401 => Triage::TokenRefused,
        429 => Triage::Throttled(reply.retry_after()),
        408 | 500.. => Triage::Failed(format!("status {}", reply.status)),
        403 => match complaint(reply).0.as_str() {
            "userRateLimitExceeded" | "rateLimitExceeded" => Triage::Throttled(reply.retry_after()),
            "dailyLimitExceeded" => Triage::Throttled(Some(Duration::from_hours(1))),
            "storageQuotaExceeded" | "quotaExceeded" => {
                fatal(FaultKind::Full, "Google Drive is full; free some space there, and empty its trash")
            }
            "activeItemCreationLimitExceeded" | "teamDriveFileLimitExceeded" => {
                fatal(FaultKind::Full, "this drive holds as many items as Google allows; remove some for good")
            }
            "accessNotConfigured" => {
                fatal(FaultKind::Misconfigured, "enable the Google Drive API in the app's Google Cloud project")
            }
            "domainPolicy" => fatal(FaultKind::Misconfigured, "the Workspace's administrator has to allow this app"),
            "insufficientPermissions" => {
                Triage::SignInEnded("the app was not granted access to Drive, which has to be allowed on signing in")
            }
            _ => Triage::Deliver,
        },
        _ => Triage::Deliver,
    }
}

/// The fault for an answer that its caller has no use for.
pub(super) fn refusal(reply: &Reply) -> Fault {
    let (reason, message) = complaint(reply);
    let kind = match reply.status {
        _ if reply.was_resent => FaultKind::Other,
        404 => return Fault::lost_race(),
        400..500 => FaultKind::Refused,
        _ => FaultKind::Other,
    };
    Fault::new(kind, format!("Google Drive answered {} {reason}: {message}", reply.status))
}

pub(super) fn parse<T: DeserializeOwned>(reply: &Reply) -> Result<T, Fault> {
    if reply.is_success() { reply.json() } else { Err(refusal(reply)) }
}

pub(super) fn escaped(id: &str) -> String {
    utf8_percent_encode(id, ESCAPED_IN_IDS).to_string()
}

pub(super) fn file_request(method: Method, base: &str, id: Option<&str>) -> Request {
    let url = id.map_or_else(|| format!("{base}/files"), |id| format!("{base}/files/{}", escaped(id)));
    Request::new(method, url).query("supportsAllDrives", true)
}

pub(super) fn md5_hex(hasher: Md5) -> String {
    crate::hex(&hasher.finalize())
}

struct Md5Check {
    hasher: Md5,
    expected: String,
}

impl Checksum for Md5Check {
    fn update(&mut self, bytes: &[u8]) {
        self.hasher.update(bytes);
    }

    fn matches(self: Box<Self>) -> bool {
        md5_hex(self.hasher) == self.expected
    }
}

impl Api {
    pub async fn send(&self, request: &Request) -> Result<Reply, Fault> {
        self.account.send(request).await
    }

    /// Unlike a listing, this does not lag. It finds what is in the trash too.
    pub async fn get(&self, id: &str) -> Result<Option<File>, Fault> {
        let reply = self.send(&file_request(Method::GET, V3, Some(id)).query("fields", FIELDS)).await?;
        if reply.status == 404 { Ok(None) } else { parse(&reply).map(Some) }
    }

    pub async fn live_node(&self, id: &str) -> Result<Option<Node>, Fault> {
        Ok(self.get(id).await?.filter(|file| !file.is_trashed()).map(|file| file.node()))
    }

    pub async fn copy(&self, id: &str, into: &str, name: &str) -> Result<File, Fault> {
        let mut request = file_request(Method::POST, V3, Some(id)).query("fields", FIELDS);
        request.url.push_str("/copy");
        parse(&self.send(&request.json(&serde_json::json!({"name": name, "parents": [into]}))).await?)
    }

    pub fn patch(id: &str, metadata: &Value) -> Request {
        file_request(Method::PATCH, V3, Some(id)).query("fields", FIELDS).json(metadata)
    }

    /// Every page of a list. What is gone lists nothing.
    pub async fn pages<T: DeserializeOwned>(&self, request: Request) -> Result<Vec<T>, Fault> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Page<T> {
            #[serde(alias = "revisions")]
            files: Option<Vec<T>>,
            next_page_token: Option<String>,
            incomplete_search: Option<bool>,
        }
        let first = request.query("pageSize", PAGE_SIZE);
        let (mut items, mut token) = (Vec::new(), None);
        for _ in 0..PAGES_MAX {
            let request = token.iter().fold(first.clone(), |request, token| request.query("pageToken", token));
            let reply = self.send(&request).await?;
            match reply.status {
                400 | 404 | 410 if token.is_some() => {
                    (items, token) = (Vec::new(), None);
                    continue;
                }
                404 => return Ok(items),
                _ => {}
            }
            let page: Page<T> = parse(&reply)?;
            if page.incomplete_search == Some(true) {
                return Err(Fault::other("Google Drive says that its listing is incomplete"));
            }
            items.extend(page.files.into_iter().flatten());
            token = page.next_page_token.filter(|token| !token.is_empty());
            if token.is_none() {
                return Ok(items);
            }
        }
        Err(Fault::other("Google Drive's listing does not end"))
    }

    /// Drive serves whatever is the head, so only the hash of the whole or a second look can say what was served.
    pub async fn download(&self, node: &Node, range: Range<u64>) -> Result<Fetched, Fault> {
        let whole_md5 = node.file().filter(|file| range == (0..file.size)).and_then(|file| file.hash.clone());
        let mut request = file_request(Method::GET, V3, Some(&node.id)).query("alt", "media");
        if whole_md5.is_none() {
            request = request.header("range", format!("bytes={}-{}", range.start, range.end - 1));
        }
        let (reply, bytes) = self.account.stream(&request).await?;
        let bytes = match reply.status {
            200 | 206 if whole_md5.is_none() => part_asked_for(&reply, bytes, range)?,
            200 | 206 => bytes,
            404 | 416 => return Err(Fault::lost_race()),
            _ => return Err(refusal(&reply)),
        };
        let checksum = whole_md5.map(|expected| Box::new(Md5Check { hasher: Md5::new(), expected }) as _);
        Ok(Fetched { bytes, look_again: checksum.is_none(), checksum })
    }
}
