//! Downloads. A link may not be bound to one version, and the listed MD5 may not be the content's. So bytes that the
//! MD5 does not vouch for count only if the entry is unchanged afterwards, and a second reading gives them again.

use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use md5::{Digest, Md5};
use protocol::{Content, Fault};
use reqwest::{Method, Url};

use super::api::Api;
use super::entry::{Entry, fs_id_of};
use super::errors::Code;
use super::{BLOCK_BYTES, Baidu};
use crate::ByteStream;
use crate::cloud::kit::{Fetched, Found, Request, part_asked_for};
use crate::hex;

const REDIRECTS_MAX: usize = 5;

struct Reading {
    api: Api,
    entry: Entry,
    bytes: ByteStream,
    /// Only for a whole file.
    hashes: Option<(Md5, blake3::Hasher)>,
    reads_twice: bool,
}

impl Reading {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>, Fault> {
        if let Some(bytes) = self.bytes.try_next().await? {
            if let Some((md5, digest)) = &mut self.hashes {
                md5.update(&bytes);
                digest.update(&bytes);
            }
            return Ok(Some((bytes, self)));
        }
        let Self { api, entry, hashes, reads_twice, .. } = self;
        if let Some((md5, digest)) = hashes {
            if entry.hash() == Some(hex(&md5.finalize())) {
                return Ok(None);
            }
            let first = Content { digest: digest.finalize().into(), size: digest.count() };
            if reads_twice && api.content_of(&entry).await? != first {
                return Err(Fault::other("Baidu Netdisk sent different bytes for two readings of this file"));
            }
        }
        let is_unchanged = api.by_id(entry.fs_id).await?.is_some_and(|now| now.revision() == entry.revision());
        if is_unchanged { Ok(None) } else { Err(Fault::lost_race()) }
    }
}

impl Api {
    /// Gets a new link, and another if that is refused.
    async fn open(&self, id: u64, revision: &str, range: Range<u64>) -> Result<(Entry, ByteStream), Fault> {
        let mut refusal = Fault::lost_race();
        for _ in 0..2 {
            let entry = self.by_ids(&[id], true).await?.pop().filter(|entry| entry.revision() == revision);
            let entry = entry.ok_or_else(Fault::lost_race)?;
            let link = entry.dlink.as_deref().ok_or_else(|| Fault::other("Baidu Netdisk gave no download link"))?;
            match self.follow(link, (range != (0..entry.size)).then(|| range.clone())).await? {
                Ok(bytes) => return Ok((entry, bytes)),
                Err(fault) => refusal = fault,
            }
        }
        Err(refusal)
    }

    async fn follow(&self, link: &str, range: Option<Range<u64>>) -> Result<Result<ByteStream, Fault>, Fault> {
        let unusable = || Fault::other("Baidu Netdisk gave a download link that cannot be followed");
        let mut url = Url::parse(link).map_err(|_| unusable())?;
        for hop in 0..=REDIRECTS_MAX {
            url.set_scheme("https").map_err(|()| unusable())?;
            let mut request = self.paced(Request::new(Method::GET, url.as_str()));
            if hop > 0 {
                request = request.without_token();
            }
            if let Some(range) = &range {
                request = request.header("range", format!("bytes={}-{}", range.start, range.end - 1));
            }
            let (reply, bytes) = self.account.stream(&request).await?;
            match (reply.status, &range) {
                (200, None) => return Ok(Ok(bytes)),
                (200 | 206, Some(range)) => return Ok(part_asked_for(&reply, bytes, range.clone())),
                (300..400, _) => {
                    url = reply.header("location").and_then(|to| url.join(to).ok()).ok_or_else(unusable)?
                }
                (status, _) => {
                    let plain = || Fault::other(format!("Baidu Netdisk answered a download with status {status}"));
                    return Ok(Err(Code::of(&reply).map_or_else(plain, Fault::from)));
                }
            }
        }
        Err(unusable())
    }

    /// Reads the whole file, only to digest it.
    pub(super) async fn content_of(&self, entry: &Entry) -> Result<Content, Fault> {
        let mut digest = blake3::Hasher::new();
        if entry.shown_size() > 0 {
            let (_, mut bytes) = self.open(entry.fs_id, &entry.revision(), 0..entry.size).await?;
            while let Some(piece) = bytes.try_next().await?.filter(|_| digest.count() <= entry.size) {
                digest.update(&piece);
            }
        }
        Ok(Content { digest: digest.finalize().into(), size: digest.count() })
    }
}

impl Baidu {
    pub(super) async fn fetch(&self, file: &Found, range: Range<u64>) -> Result<Fetched, Fault> {
        let (id, remote) = fs_id_of(&file.node.id).zip(file.node.file()).ok_or_else(Fault::lost_race)?;
        let hashes = (range == (0..remote.size)).then(Default::default);
        let (entry, bytes) = self.api.open(id, &remote.revision, range).await?;
        let reads_twice = entry.size <= BLOCK_BYTES || self.api.account.option("read_twice") != Some("false");
        let reading = Reading { api: self.api.clone(), entry, bytes, hashes, reads_twice };
        Ok(Fetched {
            bytes: futures::stream::try_unfold(reading, Reading::next).boxed(),
            checksum: None,
            look_again: false,
        })
    }
}
