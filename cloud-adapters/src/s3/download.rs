//! Downloads one revision. A broken download goes on from where it stopped, pinned to the same ETag.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures::stream::{self, StreamExt};
use protocol::{Attributes, Fault, FaultKind, Revision};
use reqwest::{Method, StatusCode};

use super::failure::Failure;
use super::request::{self, Answer, Request, header};
use super::{Store, metadata};
use crate::Download;
use crate::http::Incoming;

/// How often in a row a download may break without having brought a byte.
const FRUITLESS_BREAKS_MAX: u32 = 4;

struct Reader {
    store: Arc<Store>,
    key: String,
    revision: Revision,
    rest: Range<u64>,
    /// The open body, and the offset of its next byte.
    body: Option<(Incoming, u64)>,
}

pub async fn start(
    store: Arc<Store>,
    key: String,
    revision: Revision,
    range: Option<Range<u64>>,
) -> Result<Download, Fault> {
    let mut reader = Reader { store, key, revision, rest: range.unwrap_or(0..u64::MAX), body: None };
    let attributes = reader.connect().await?;
    let bytes =
        stream::try_unfold(reader, |mut reader| async { Ok(reader.next_piece().await?.map(|piece| (piece, reader))) });
    Ok(Download { attributes, bytes: bytes.boxed() })
}

/// The first offset and the object's size, from `bytes 5-9/100`.
fn parse_content_range(text: &str) -> Option<(u64, u64)> {
    let (span, size) = text.strip_prefix("bytes ")?.split_once('/')?;
    Some((span.split_once('-')?.0.parse().ok()?, size.parse().ok()?))
}

impl Reader {
    /// Asks for what is still missing, and cuts that down to what the object has.
    async fn connect(&mut self) -> Result<Attributes, Fault> {
        if self.rest.is_empty() {
            return self.measure().await;
        }
        let range = (self.rest != (0..u64::MAX)).then(|| {
            ("range".to_owned(), format!("bytes={}-{}", self.rest.start, (self.rest.end - 1).min(i64::MAX as u64 - 1)))
        });
        let request = Request::new(Method::GET, &self.key).headers([request::condition(Some(&self.revision))]);
        let reply = match self.store.client.send(&request.headers(range).answer(Answer::Stream)).await {
            Err(failure) if failure.status == 416 => return self.measure().await,
            reply => reply?,
        };
        // Not every store honours the condition, but every one says what it is sending.
        if header(&reply.headers, "etag").and_then(request::revision).ok_or_else(Failure::garbled)? != self.revision {
            return Err(Fault::lost_race());
        }
        let response = reply.stream.ok_or_else(Failure::garbled)?;
        let extent = match response.status() {
            StatusCode::PARTIAL_CONTENT => {
                let extent = header(&reply.headers, "content-range").and_then(parse_content_range);
                Some(extent.filter(|(offset, _)| *offset <= self.rest.start).ok_or_else(Failure::garbled)?)
            }
            _ => response.content_length().map(|size| (0, size)),
        };
        match extent {
            Some((_, size)) => self.rest = crate::clamp(Some(self.rest.clone()), size),
            None => drop(self.measure().await?),
        }
        let incoming = Incoming::new(response, &self.store.client.settings.network.download);
        self.body = Some((incoming, extent.map_or(0, |(offset, _)| offset)));
        Ok(metadata::attributes(&reply.headers))
    }

    async fn measure(&mut self) -> Result<Attributes, Fault> {
        let found = self.store.head(&self.key).await?.filter(|(object, _)| object.revision == self.revision);
        let (object, headers) = found.ok_or_else(Fault::lost_race)?;
        self.rest = crate::clamp(Some(self.rest.clone()), object.size);
        Ok(metadata::attributes(&headers))
    }

    async fn next_piece(&mut self) -> Result<Option<Bytes>, Fault> {
        let mut breaks = 0;
        while !self.rest.is_empty() {
            let fault = match &mut self.body {
                None => Fault::other("the store will not send the rest of the file"),
                Some((incoming, offset)) => match self.store.client.next_piece(incoming).await {
                    Ok(Some(mut piece)) => {
                        // A store that ignores ranges starts from the first byte.
                        let unwanted = (self.rest.start - *offset).min(piece.len() as u64);
                        *offset += piece.len() as u64;
                        piece.advance(unwanted as usize);
                        piece.truncate((self.rest.end - self.rest.start).try_into().unwrap_or(usize::MAX));
                        self.rest.start += piece.len() as u64;
                        if piece.is_empty() {
                            continue;
                        }
                        return Ok(Some(piece));
                    }
                    Ok(None) => Fault::other("the download ended early"),
                    Err(failure) => failure.fault,
                },
            };
            breaks += if fault.kind == FaultKind::Unreachable { FRUITLESS_BREAKS_MAX } else { 1 };
            if breaks > FRUITLESS_BREAKS_MAX {
                return Err(fault);
            }
            self.body = None;
            self.store.client.back_off(breaks - 1).await;
            let end = self.rest.end;
            self.connect().await?;
            if self.rest.end != end {
                return Err(Fault::other("the store gives two sizes for one revision"));
            }
        }
        Ok(None)
    }
}
