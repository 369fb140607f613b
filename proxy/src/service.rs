//! Answering other proxies.

use std::io;
use std::time::Duration;

use async_trait::async_trait;
use protocol::link::{BLOCK_BYTES_MAX, Layout, Peer, REQUEST_ITEMS_MAX, Request, Response};
use protocol::message::{Original, Source, Wanted};
use protocol::{Content, Fault, ShareId};
use tokio::time::Instant;

use crate::store::pack::{Class, Key};
use crate::transfer::not_held;
use crate::work::Proxy;

const COMPRESSION_LEVEL: i32 = 3;
/// Described content is held for as long as a link this slow, in bytes a second, would take to fetch it, and a little.
const SLOW_LINK_RATE: u64 = 10 << 20;
const PROMISE_MIN: Duration = Duration::from_secs(20);

#[async_trait]
impl Peer for Proxy {
    async fn ask(&self, share: ShareId, request: Request) -> Result<Response, Fault> {
        self.check_share(share)?;
        let fits = |pieces: &[Content]| {
            pieces.iter().fold(0u64, |sum, p| sum.saturating_add(p.size)) <= BLOCK_BYTES_MAX as u64
        };
        match request {
            Request::Describe(items) if items.len() <= REQUEST_ITEMS_MAX => {
                Ok(Response::Described(self.describe(items).await?))
            }
            Request::Block(pieces) if pieces.len() <= REQUEST_ITEMS_MAX && fits(&pieces) => {
                Ok(Response::Block(self.block(pieces).await?))
            }
            _ => Err(Fault::other("the request is too large")),
        }
    }
}

impl Proxy {
    async fn describe(&self, items: Vec<(Content, Option<Original>)>) -> Result<Vec<Result<Layout, Fault>>, Fault> {
        let pin = self.store.pin().await?;
        let own = |(content, original)| Wanted { content, sources: vec![Source { proxy: self.id, original }] };
        let wanted: Vec<Wanted> = items.into_iter().map(own).collect();
        let held = self.obtain(&wanted, Class::Cache).await;
        let held: Vec<_> = wanted.iter().zip(held).map(|(wanted, held)| held.map(|()| wanted.content)).collect();
        let bytes: u64 = held.iter().flatten().map(|content| content.size).sum();
        self.promised.lock().push((Instant::now() + PROMISE_MIN + Duration::from_secs(bytes / SLOW_LINK_RATE), pin));
        self.store
            .run(|packs| Ok(held.into_iter().map(|held| packs.layout(held?)?.ok_or_else(not_held)).collect()))
            .await
    }

    /// Chunks compress far better together than one by one.
    async fn block(&self, pieces: Vec<Content>) -> Result<Vec<u8>, Fault> {
        let join = move |packs: &std::sync::Arc<crate::store::packs::Packs>| {
            let mut joined = Vec::with_capacity(pieces.iter().map(|piece| piece.size as usize).sum());
            for piece in pieces {
                let bytes = packs.get(Key::Piece(piece.digest))?.filter(|bytes| bytes.len() as u64 == piece.size);
                joined.extend_from_slice(&bytes.ok_or_else(|| io::Error::other("a chunk is no longer held"))?);
            }
            zstd::bulk::compress(&joined, COMPRESSION_LEVEL)
        };
        self.store.run(join).await
    }
}
