//! Downloads. Graph cannot be asked for one revision, so each is followed by a second look at the file.

use std::ops::Range;

use protocol::{Fault, FaultKind};
use reqwest::Method;

use super::failure::{fault, has_code};
use super::graph::Graph;
use super::hash::{Expected, Hasher};
use crate::ByteStream;
use crate::cloud::kit::{Checksum, Fetched, Node, Reply, Request, part_asked_for};

const REDIRECTS_MAX: usize = 4;

async fn open(graph: &Graph<'_>, id: &str, range: Option<&Range<u64>>) -> Result<(Reply, ByteStream), Fault> {
    let mut request = graph.item(Method::GET, id, "/content");
    for redirects in 0..REDIRECTS_MAX {
        let (reply, bytes) = graph.account.stream(&request).await?;
        let link = match (reply.status, reply.header("location")) {
            (200 | 206, _) => return Ok((reply, bytes)),
            (300..=399, Some(link)) => link,
            (416, _) => return Err(Fault::lost_race()),
            (401 | 403 | 410, _) if redirects > 0 && !has_code(&reply, "malwareDetected") => break,
            _ => return Err(fault(&reply)),
        };
        request = Request::new(Method::GET, link).without_token();
        if let Some(range) = range {
            request = request.header("range", format!("bytes={}-{}", range.start, range.end - 1));
        }
    }
    Err(Fault::other("the link that OneDrive gave for the file does not work"))
}

pub(super) async fn fetch(graph: &Graph<'_>, node: &Node, range: Range<u64>) -> Result<Fetched, Fault> {
    let file = node.file().ok_or_else(Fault::lost_race)?;
    let is_whole = range == (0..file.size);
    let (reply, bytes) = open(graph, &node.id, Some(&range).filter(|_| !is_whole)).await?;
    let served_size = match reply.status {
        206 => reply.header("content-range").and_then(|text| text.rsplit('/').next()),
        _ => reply.header("content-length"),
    };
    let is_short = served_size.and_then(|size| size.parse::<u64>().ok()).is_some_and(|size| size < file.size);
    if is_short && node.name.to_ascii_lowercase().ends_with(".heic") {
        return Err(Fault::new(FaultKind::Refused, "it is a Live Photo, of which OneDrive gives out only one frame"));
    }
    let bytes = if is_whole && reply.status == 200 { bytes } else { part_asked_for(&reply, bytes, range)? };
    let expected = |hash| Box::new(Expected(hash, Hasher::default())) as Box<dyn Checksum>;
    Ok(Fetched { bytes, checksum: file.hash.clone().filter(|_| is_whole).map(expected), look_again: true })
}
