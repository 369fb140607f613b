//! Download links, and the content host to which they redirect.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Baidu;
use super::reply::Refusal;
use crate::emulators::wire::{Request, Response};

const LINK_LIFE: Duration = Duration::from_secs(8 * 3600);
const LINKS_MAX: usize = 10_000;
const NOTICE: &str = "This file has been blocked and cannot be downloaded.";

#[derive(Clone)]
pub(super) struct Link {
    path: String,
    bytes: Bytes,
    signature: String,
    issued: Instant,
    epoch: Option<u64>,
}

impl Baidu {
    pub(super) fn issue_link(&self, origin: &str, path: &str, bytes: &Bytes) -> String {
        let mut links = self.links.lock();
        let number = links.last_key_value().map_or(0, |(last, _)| last + 1);
        // The escapes catch a client that encodes the link a second time.
        let random = fastrand::u64(..);
        let url = format!("{origin}/file/{number}?sign=FDtAER-{random:x}%2B%3D&expires=8h");
        let (signature, epoch) = (format!("FDtAER-{random:x}+="), self.setting.switches.number("link_epoch"));
        links
            .insert(number, Link { path: path.into(), bytes: bytes.clone(), signature, issued: Instant::now(), epoch });
        if links.len() > LINKS_MAX {
            links.pop_first();
        }
        url
    }

    pub(super) fn has_link_signed(&self, signature: &str) -> bool {
        self.links.lock().values().rev().any(|link| link.signature == signature)
    }

    pub(super) fn download(&self, request: &Request) -> Result<Response, Refusal> {
        let (host, number) = request.path.rsplit_once('/').ok_or(Refusal::LinkDamaged)?;
        if host == "/file" {
            self.check_token(request)?;
        }
        if request.header("user-agent") != Some("pan.baidu.com") {
            return Err(Refusal::Hotlink);
        }
        let number: u64 = number.parse().map_err(|_| Refusal::LinkDamaged)?;
        let link = self.links.lock().get(&number).cloned().ok_or(Refusal::LinkExpired)?;
        if request.param("sign") != Some(&link.signature) {
            return Err(Refusal::LinkDamaged);
        }
        if link.issued.elapsed() > LINK_LIFE || link.epoch != self.setting.switches.number("link_epoch") {
            return Err(Refusal::LinkExpired);
        }
        if host == "/file" {
            let signature: String = form_urlencoded::byte_serialize(link.signature.as_bytes()).collect();
            return Ok(Response::redirect(&format!("{}/content/{number}?sign={signature}", request.origin)));
        }
        if self.strikes("censor_every") {
            return Ok(Response::text(200, NOTICE));
        }
        if self.is("links", "pinned") {
            return Ok(Response::download(request, &link.bytes));
        }
        let disk = self.disk.lock();
        let content = disk.get(&link.path).and_then(|node| node.content.as_ref()).ok_or(Refusal::NotFound)?;
        Ok(Response::download(request, &content.bytes))
    }
}
