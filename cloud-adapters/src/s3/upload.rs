//! Uploads of any size in bounded memory. The bytes are checked before the request that makes them visible.

use bytes::{Bytes, BytesMut};
use futures::stream::{self, StreamExt, TryStreamExt};
use md5::{Digest, Md5};
use protocol::{Content, Fault, Revision};
use reqwest::Method;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Store;
use super::failure::Failure;
use super::guard::Guard;
use super::objects::Written;
use super::request::{Answer, Header, Pace, Payload, Request, quoted};
use crate::{Body, ByteStream};

const MIB: u64 = 1 << 20;
const PART_BYTES_MIN: u64 = 8 * MIB;
const PART_BYTES_MAX: u64 = 64 * MIB;
const PARTS_MAX: u64 = 10_000;
const PARTS_AT_ONCE: usize = 4;
/// What all the uploads of one batch may hold together. A single larger part goes alone.
pub const BUDGET_KIB: u32 = 32 * 1024;
pub const FILE_BYTES_MAX: u64 = PART_BYTES_MAX * PARTS_MAX;
/// The most that every known store takes in one put or one copy.
pub const SINGLE_REQUEST_BYTES_MAX: u64 = 5 * 1024 * MIB - 5 * MIB;
/// Less than this is hashed on the spot, which is quicker than a hop to another thread.
const HASHED_IN_PLACE_BYTES_MAX: usize = 128 * 1024;

pub struct Upload<'a> {
    pub guard: Guard<'a>,
    pub content: Content,
    pub body: &'a Body,
    pub metadata: Vec<Header>,
    /// One permit for each KiB that may be held in memory.
    pub budget: &'a Semaphore,
}

/// Cuts a body into parts, and fails at its end if it was not what was promised.
struct Cutter<'a> {
    upload: &'a Upload<'a>,
    stream: ByteStream,
    pending: Bytes,
    hasher: blake3::Hasher,
}

impl<'a> Cutter<'a> {
    fn new(upload: &'a Upload<'a>) -> Cutter<'a> {
        Cutter { upload, stream: upload.body.stream(), pending: Bytes::new(), hasher: blake3::Hasher::new() }
    }

    fn bytes_left(&self) -> u64 {
        self.upload.content.size - self.hasher.count()
    }

    /// The permit stands for the part's memory.
    async fn cut(&mut self, bytes_max: u64) -> Result<(Bytes, SemaphorePermit<'a>), Fault> {
        let length = self.bytes_left().min(bytes_max) as usize;
        let budget = self.upload.budget.acquire_many((length as u32 / 1024).min(BUDGET_KIB));
        let permit = budget.await.map_err(|error| Fault::other(error.to_string()))?;
        let mut part = BytesMut::with_capacity(length);
        while part.len() < length {
            if self.pending.is_empty() {
                self.pending = self.stream.try_next().await?.ok_or_else(crate::wrong_body)?;
            }
            let piece = self.pending.split_to(self.pending.len().min(length - part.len()));
            self.hasher.update(&piece);
            part.extend_from_slice(&piece);
        }
        if self.bytes_left() == 0 {
            self.finish().await?;
        }
        Ok((part.freeze(), permit))
    }

    async fn finish(&mut self) -> Result<(), Fault> {
        while self.pending.is_empty() {
            let Some(piece) = self.stream.try_next().await? else { break };
            self.pending = piece;
        }
        let is_right = self.upload.content.digest == self.hasher.finalize().into();
        if is_right && self.pending.is_empty() { Ok(()) } else { Err(crate::wrong_body()) }
    }
}

async fn hash(md5: Md5, bytes: Bytes) -> Result<Md5, Fault> {
    if bytes.len() <= HASHED_IN_PLACE_BYTES_MAX {
        return Ok(md5.chain_update(&bytes));
    }
    tokio::task::spawn_blocking(move || md5.chain_update(&bytes)).await.map_err(|error| Fault::other(error.to_string()))
}

async fn payload(bytes: Bytes) -> Result<Payload, Fault> {
    Ok(Payload::new(Body::Whole(bytes.clone()), bytes.len() as u64, hash(Md5::new(), bytes).await?))
}

impl Upload<'_> {
    pub async fn run(&self) -> Result<Revision, Fault> {
        let abilities = self.guard.abilities;
        if self.content.size <= PART_BYTES_MIN {
            let (bytes, _permit) = Cutter::new(self).cut(PART_BYTES_MIN).await?;
            return self.put(payload(bytes).await?).await;
        }
        // The condition is judged only after the last byte, which is a long way to go for a race already lost.
        self.guard.check().await?;
        if abilities.needs_single_puts() { self.put_in_two_passes().await } else { self.put_in_parts().await }
    }

    async fn put(&self, payload: Payload) -> Result<Revision, Fault> {
        let Guard { store, key, abilities, .. } = self.guard;
        let put = |condition| store.put(key, payload, self.metadata.iter().cloned().chain(condition).collect());
        self.guard.run(abilities.put, put).await?.revision()
    }

    /// For a store that honours a condition on a put but not on a commit. The first pass finds the MD5.
    async fn put_in_two_passes(&self) -> Result<Revision, Fault> {
        let (mut cutter, mut md5) = (Cutter::new(self), Md5::new());
        while cutter.bytes_left() > 0 {
            let (piece, _permit) = cutter.cut(MIB).await?;
            md5 = hash(md5, piece).await?;
        }
        self.put(Payload::new(self.body.clone(), self.content.size, md5)).await
    }

    async fn put_in_parts(&self) -> Result<Revision, Fault> {
        let Guard { store, key, abilities, .. } = self.guard;
        let multipart = Multipart::start(store, key, self.metadata.clone()).await?;
        let send = async {
            let part_bytes = self.content.size.div_ceil(PARTS_MAX).next_multiple_of(MIB).max(PART_BYTES_MIN);
            let parts = stream::try_unfold((Cutter::new(self), 1), |(mut cutter, number)| async move {
                if cutter.bytes_left() == 0 {
                    return Ok(None);
                }
                let part = cutter.cut(part_bytes).await?;
                Ok(Some(((number, part), (cutter, number + 1))))
            });
            let multipart = &multipart;
            let sends = parts.map_ok(|(number, (bytes, permit))| async move {
                let sent = multipart.send_part(number, payload(bytes).await?).await;
                drop(permit);
                sent
            });
            let parts: Vec<_> = sends.try_buffer_unordered(PARTS_AT_ONCE).boxed().try_collect().await?;
            self.guard.run(abilities.commit, |condition| multipart.commit(parts, condition)).await?.revision()
        };
        let outcome = send.await;
        if outcome.is_err() {
            multipart.abort().await;
        }
        outcome
    }
}

/// An upload in parts that has been started.
pub struct Multipart<'a> {
    store: &'a Store,
    key: &'a str,
    id: String,
}

impl<'a> Multipart<'a> {
    pub async fn start(store: &'a Store, key: &'a str, metadata: Vec<Header>) -> Result<Multipart<'a>, Failure> {
        let request = Request::new(Method::POST, key).query("uploads", "").headers(metadata);
        let reply = store.client.send(&request.answer(Answer::Document("InitiateMultipartUploadResult"))).await?;
        let id = reply.document.get("UploadId").filter(|id| !id.is_empty()).ok_or_else(Failure::garbled)?;
        Ok(Multipart { store, key, id: id.to_owned() })
    }

    fn request(&self, method: Method) -> Request {
        Request::new(method, self.key).query("uploadId", &self.id)
    }

    pub async fn send_part(&self, number: u32, payload: Payload) -> Result<(u32, Revision), Fault> {
        let request = self.request(Method::PUT).query("partNumber", number).payload(payload);
        Ok((number, Written::of(&self.store.client.send(&request).await?).revision()?))
    }

    pub async fn commit(&self, mut parts: Vec<(u32, Revision)>, condition: Option<Header>) -> Result<Written, Failure> {
        parts.sort();
        let part = |(number, revision): &(u32, Revision)| {
            let etag = quick_xml::escape::partial_escape(quoted(revision));
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>")
        };
        let parts: String = parts.iter().map(part).collect();
        let document = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        let request = self.request(Method::POST).payload(Payload::of(document.into())).headers(condition);
        let request = request.answer(Answer::Document("CompleteMultipartUploadResult")).pace(Pace::Slow);
        Ok(Written::of(&self.store.client.send(&request).await?))
    }

    /// Parts are stored, and charged for, until this is done.
    pub async fn abort(&self) {
        match self.store.client.send(&self.request(Method::DELETE).pace(Pace::Greeting)).await {
            Err(failure) if failure.status != 404 => {
                tracing::warn!(key = ?self.key, "an unfinished upload is left in the bucket: {}", failure.fault);
            }
            _ => {}
        }
    }
}
