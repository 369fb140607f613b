use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use protocol::link::{Peer, Request, Response};
use protocol::message::{Source, Wanted};
use protocol::{Content, Fault, ProxyId, ShareId};

use crate::store::content::Writer;
use crate::store::pack::Class;
use crate::{MemoryDisk, Proxy};

const SHARE: ShareId = ShareId([1; 16]);
const HOLDER: ProxyId = ProxyId([2; 16]);

/// A link that counts the bytes of blocks, and may send other bytes in their place.
struct Wire {
    holder: Proxy,
    forged: Option<Vec<u8>>,
    block_bytes: AtomicUsize,
}

#[async_trait]
impl Peer for Wire {
    async fn ask(&self, share: ShareId, request: Request) -> Result<Response, Fault> {
        let mut response = self.holder.ask(share, request).await?;
        if let Response::Block(bytes) = &mut response {
            self.block_bytes.fetch_add(bytes.len(), Ordering::Relaxed);
            if let Some(forged) = &self.forged {
                *bytes = zstd::bulk::compress(forged, 1).unwrap();
            }
        }
        Ok(response)
    }
}

fn proxy(id: ProxyId, share: ShareId) -> Proxy {
    Proxy::new(id, share, Arc::new(MemoryDisk::default()), u64::MAX, [])
}

fn linked(share: ShareId, forged: Option<Vec<u8>>) -> (Proxy, Arc<Wire>) {
    let wire = Arc::new(Wire { holder: proxy(HOLDER, SHARE), forged, block_bytes: AtomicUsize::new(0) });
    let taker = proxy(ProxyId([3; 16]), share);
    taker.add_peer(HOLDER, wire.clone());
    (taker, wire)
}

async fn offer(wire: &Wire, bytes: Vec<u8>) -> Wanted {
    let content = Content::of(&bytes);
    let put = move |packs: &Arc<_>| {
        let mut writer = Writer::new(Arc::clone(packs), Class::Cache);
        writer.write(&bytes).and_then(|()| writer.finish(content.digest))
    };
    wire.holder.store.run(put).await.unwrap();
    Wanted { content, sources: vec![Source { proxy: HOLDER, original: None }] }
}

fn random(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

#[tokio::test]
async fn only_missing_chunks_cross_and_they_cross_compressed() {
    let (taker, wire) = linked(SHARE, None);
    let old = random(6_000_000);
    let new = [&old[..2_000_000], b"an edit", &old[2_000_000..]].concat();
    let text = (0..40_000).map(|n| format!("line {n} of a text\n")).collect::<String>().into_bytes();
    for (bytes, crossing) in [(old, 6_000_000..6_100_000), (new, 1..300_000), (text, 1..100_000)] {
        assert_eq!(taker.load(&offer(&wire, bytes.clone()).await).await.unwrap(), bytes);
        assert!(crossing.contains(&wire.block_bytes.swap(0, Ordering::Relaxed)));
    }
}

#[tokio::test]
async fn a_corrupt_block_or_a_bomb_is_refused() {
    for (forged_len, cause) in [(5000, "corrupt block"), (50 << 20, "wrong size")] {
        let (taker, wire) = linked(SHARE, Some(vec![0; forged_len]));
        let wanted = offer(&wire, random(5000)).await;
        assert!(taker.load(&wanted).await.unwrap_err().message.contains(cause));
    }
}

#[tokio::test]
async fn content_is_reachable_only_through_its_own_share() {
    let (taker, wire) = linked(ShareId([9; 16]), None);
    assert!(taker.load(&offer(&wire, random(5000)).await).await.unwrap_err().message.contains("that share"));
}
