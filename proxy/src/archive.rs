//! History in an S3 bucket. The proxy's own store is then only a cache, and the proxy can be thrown away.
//!
//! A content is one object for each 4 MiB: `DIGEST`, then `DIGEST.1` and so on. The first is written last, and so says
//! that all are there. Each is `cloudweave history`, the format's version as one byte, and a zstd frame.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use cloud_adapters::s3::S3Bucket;
use cloud_adapters::{ByteStream, Download};
use futures::{StreamExt, TryStreamExt};
use protocol::message::{PIECE_BYTES, Soundness, piece_ranges};
use protocol::{Content, Digest, Fault, FaultKind, ProxyId};

use crate::transfer::not_held;
use crate::work::Proxy;

/// Stands for the bucket among a content's sources.
pub(crate) const ARCHIVE: ProxyId = ProxyId([0xA5; 16]);
const HEADER: &[u8; 19] = b"cloudweave history\x01";
const CONTENTS_AT_ONCE: usize = 8;
const COMPRESSION_LEVEL: i32 = 3;

fn object_name(content: Content, piece: &Range<u64>) -> String {
    match piece.start / PIECE_BYTES {
        0 => content.digest.to_string(),
        index => format!("{}.{index}", content.digest),
    }
}

fn damaged() -> Fault {
    Fault::new(FaultKind::NotHeld, "what the history's bucket holds of it is damaged")
}

fn unpack(object: &[u8], len: u64) -> Result<Vec<u8>, Fault> {
    match object.strip_prefix(&HEADER[..HEADER.len() - 1]) {
        Some([1, frame @ ..]) => zstd::bulk::decompress(frame, len as usize)
            .ok()
            .filter(|bytes| bytes.len() as u64 == len)
            .ok_or_else(damaged),
        Some([version, ..]) if *version > 1 => {
            Err(Fault::other("the history's bucket was written by a newer version of Cloudweave"))
        }
        _ => Err(damaged()),
    }
}

impl Proxy {
    /// The bucket's trouble is no replica's. Its keys are asked for again, in case they have run out.
    fn bucket_failed(&self, fault: Fault) -> Fault {
        self.replicas.forget_archive();
        Fault::other(format!("the history's bucket: {fault}"))
    }

    async fn archive_one(&self, bucket: &S3Bucket, content: Content) -> Result<(), Fault> {
        if bucket.has_object(&content.digest.to_string()).await.map_err(|fault| self.bucket_failed(fault))? {
            return Ok(());
        }
        for range in piece_ranges(content.size).rev() {
            let name = object_name(content, &range);
            let frame = self
                .store
                .run(move |packs| zstd::bulk::compress(&packs.read_range(content, range)?, COMPRESSION_LEVEL));
            bucket
                .put_object(&name, [&HEADER[..], &frame.await?].concat())
                .await
                .map_err(|fault| self.bucket_failed(fault))?;
        }
        Ok(())
    }

    /// Makes history durable, so that a record may point at these contents. The caller has held a pin since they came.
    pub(crate) async fn make_lasting(&self, mut contents: Vec<Content>) -> Result<(), Fault> {
        if let Some(bucket) = &self.replicas.archive().await? {
            contents.retain(|content| content.size > 0);
            let uploads =
                futures::stream::iter(BTreeSet::from_iter(contents)).map(|content| self.archive_one(bucket, content));
            uploads.buffer_unordered(CONTENTS_AT_ONCE).try_collect::<()>().await?;
        }
        self.store.commit().await
    }

    pub(crate) async fn read_archived(&self, content: Content) -> Result<Download, Fault> {
        let (bucket, proxy) = (self.replicas.archive().await?.ok_or_else(not_held)?, self.shared()?);
        let piece = move |range: Range<u64>| {
            let (bucket, proxy) = (bucket.clone(), proxy.clone());
            async move {
                let object = bucket.get_object(&object_name(content, &range), 2 * PIECE_BYTES as usize).await;
                let object = object.map_err(|fault| proxy.bucket_failed(fault))?;
                let object = object.ok_or_else(if range.start == 0 { not_held } else { damaged })?;
                proxy.store.compute(move || unpack(&object, range.end - range.start).map(Into::into)).await?
            }
        };
        let bytes: ByteStream = futures::stream::iter(piece_ranges(content.size)).map(piece).buffered(2).boxed();
        Ok(Download { attributes: Default::default(), bytes })
    }

    /// What is damaged is removed, so that it can be stored again.
    async fn verify_archived(
        &self,
        bucket: &S3Bucket,
        content: Content,
        on_disk: Soundness,
    ) -> Result<Soundness, Fault> {
        let add = |mut hasher: blake3::Hasher, piece: bytes::Bytes| {
            hasher.update(&piece);
            async move { Ok(hasher) }
        };
        match self.read_archived(content).await?.bytes.try_fold(blake3::Hasher::new(), add).await {
            Ok(hasher) if content.digest == hasher.finalize().into() => Ok(Soundness { is_archived: true, ..on_disk }),
            Err(fault) if fault == not_held() => Ok(on_disk),
            Err(fault) if fault != damaged() => Err(fault),
            _ => {
                let removed = bucket.delete_object(&content.digest.to_string()).await;
                removed.map(|()| Soundness { is_damaged: true, ..on_disk }).map_err(|fault| self.bucket_failed(fault))
            }
        }
    }

    pub(crate) async fn verify(&self, contents: Vec<Content>, with_archive: bool) -> Result<Vec<Soundness>, Fault> {
        let check = |packs: &Arc<crate::store::packs::Packs>| {
            contents.into_iter().map(|content| Ok((content, packs.verify(content)?))).collect()
        };
        let found: Vec<(Content, Soundness)> = self.store.run(check).await?;
        self.store.commit().await?;
        let bucket = &self.replicas.archive().await?.filter(|_| with_archive);
        let in_bucket = |(content, on_disk)| async move {
            if let Some(bucket) = bucket { self.verify_archived(bucket, content, on_disk).await } else { Ok(on_disk) }
        };
        futures::stream::iter(found).map(in_bucket).buffered(CONTENTS_AT_ONCE).try_collect().await
    }

    /// Gives the bytes freed. Only objects that are named as ours are touched.
    pub(crate) async fn prune_archive(&self, keep: &[Digest]) -> Result<u64, Fault> {
        let Some(bucket) = self.replicas.archive().await? else { return Ok(0) };
        let kept = BTreeSet::from_iter(keep.iter().map(Digest::to_string));
        let is_dead = |digest: &str| {
            digest.len() == 64 && digest.bytes().all(|byte| byte.is_ascii_hexdigit()) && !kept.contains(digest)
        };
        // Those that say that a content is whole go first.
        let freed = bucket.delete_objects(is_dead).await.map_err(|fault| self.bucket_failed(fault))?;
        let rest = bucket.delete_objects(|name| name.split_once('.').is_some_and(|(digest, _)| is_dead(digest))).await;
        rest.map(|bytes| freed + bytes).map_err(|fault| self.bucket_failed(fault))
    }
}
