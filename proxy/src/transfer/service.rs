//! Answering other proxies.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use protocol::link::{Ask, BLOCK_BYTES_MAX, BLOCK_CHUNKS, LARGE_BYTES_MIN, Peer, Request, Response, Subject};
use protocol::{Content, Digest, Fault};
use tokio::sync::SemaphorePermit;

use super::not_held;
use crate::store::packs::Packs;
use crate::work::Proxy;

/// How far back a block without a known chunk looks for one, to find its place in the earlier version.
const BLOCKS_BEFORE_MAX: u32 = 8;
const _: () = assert!(BLOCK_CHUNKS * merge_engine::chunking::CHUNK_BYTES_MAX <= BLOCK_BYTES_MAX);

pub(super) fn too_large() -> Fault {
    Fault::other("the request is too large")
}

#[async_trait]
impl Peer for Proxy {
    async fn ask(&self, Request { share, link_rate, ask }: Request) -> Result<Response, Fault> {
        self.check_share(share)?;
        let (subject, answer) = match ask {
            Ask::Bundle(files) => return self.serve_bundle(files, link_rate).await,
            Ask::Range { subject, range } => return self.serve_range(subject, range, link_rate).await,
            Ask::Outline { subject, block } => return self.serve_outline(&subject, block).await,
            Ask::Chunks { subject, block, wanted } => {
                let answer = self.serve_chunks(&subject, block, wanted, link_rate).await;
                (subject, answer)
            }
            Ask::Delta { subject, block, basis, match_bytes } => {
                let answer = self.serve_delta(&subject, block, basis, (match_bytes, link_rate)).await;
                (subject, answer)
            }
        };
        // A chunk may have been found damaged. The next request looks again, and reads the original if need be.
        answer.inspect_err(|_| self.transfers.offers.withdraw(&subject))
    }
}

impl Proxy {
    pub(super) async fn turn_for(&self, subject: &Subject) -> Option<SemaphorePermit<'_>> {
        if subject.size() >= LARGE_BYTES_MIN { self.gauges.compressor.turn().await } else { None }
    }

    async fn serve_outline(&self, subject: &Subject, block: u32) -> Result<Response, Fault> {
        let growing = &self.offer(subject).await?.growing;
        Ok(Response::Outline { chunks: growing.block(block).await?, reading: growing.outcome().is_none() })
    }

    /// Chunks compress far better together than one by one.
    async fn serve_chunks(
        &self,
        subject: &Subject,
        block: u32,
        wanted: u128,
        link_rate: u64,
    ) -> Result<Response, Fault> {
        let chunks = self.offer(subject).await?.growing.block(block).await?;
        let chunks: Vec<Content> =
            (0..).zip(chunks).filter(|(bit, _)| wanted >> bit & 1 == 1).map(|(_, c)| c).collect();
        let (gauges, _turn) = (self.gauges.clone(), self.turn_for(subject).await);
        let pack = move |packs: &Arc<Packs>| {
            gauges.compressor.pack(gauges.compressor.time_reading(|| packs.join(&chunks))?, None, link_rate)
        };
        self.store.run(pack).await.map(Response::Chunks)
    }

    async fn serve_delta(
        &self,
        subject: &Subject,
        block: u32,
        basis: Content,
        how: (u32, u64),
    ) -> Result<Response, Fault> {
        let offer = self.offer(subject).await?;
        let Some(basis) = offer.basis(self, basis).await? else { return self.serve_outline(subject, block).await };
        let (chunks, mut before) = (offer.growing.block(block).await?, Vec::new());
        for earlier in (block.saturating_sub(BLOCKS_BEFORE_MAX)..block).rev().take_while(|_| !chunks.is_empty()) {
            before.splice(..0, offer.growing.block(earlier).await?);
            if basis.places(&before) {
                break;
            }
        }
        let (gauges, _turn) = (self.gauges.clone(), self.turn_for(subject).await);
        let encode = move |packs: &Arc<Packs>| {
            let plan = basis.plan(&before, &chunks, block as usize * BLOCK_CHUNKS);
            basis.encode(packs, (plan, &chunks), &gauges.compressor, how)
        };
        Ok(Response::Delta { delta: self.store.run(encode).await?, reading: offer.growing.outcome().is_none() })
    }

    async fn serve_range(&self, subject: Subject, range: Range<u64>, link_rate: u64) -> Result<Response, Fault> {
        if range.end.saturating_sub(range.start) > BLOCK_BYTES_MAX as u64 {
            return Err(too_large());
        }
        let (bytes, gauges) =
            (self.read_range(&subject.original.ok_or_else(not_held)?, range).await?, self.gauges.clone());
        let pack = move || {
            Ok(Response::Range { check: Digest::of(&bytes), bytes: gauges.compressor.pack(bytes, None, link_rate)? })
        };
        self.store.compute(pack).await?
    }
}
