#![expect(clippy::unit_arg, reason = "a meddler reads best as one expression")]

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use cloud_adapters::Adapter;
use cloud_adapters::memory::MemoryReplica;
use parking_lot::Mutex;
use protocol::link::{Ask, Packed, Peer, Peers, Request, Response};
use protocol::message::{Original, Source, Wanted};
use protocol::{Capabilities, Content, Fault, NameRules, Open, ProxyId, RelPath, ReplicaId, ShareId};

use super::learning::{Method, method_after};
use crate::store::pack::Class;
use crate::{MemoryDisk, Proxy, Surroundings};

const SHARE: ShareId = ShareId([1; 16]);
const HOLDER: ProxyId = ProxyId([2; 16]);
const REPLICA: ReplicaId = ReplicaId([4; 16]);

type Meddler = Box<dyn Fn(&Ask, &mut Response) -> Result<(), Fault> + Send>;

/// A link that counts what crosses it, and may meddle with that.
struct Wire {
    holder: Arc<Proxy>,
    meddler: Mutex<Option<Meddler>>,
    bytes: AtomicUsize,
    requests: AtomicUsize,
}

#[async_trait]
impl Peer for Wire {
    async fn ask(&self, request: Request) -> Result<Response, Fault> {
        let mut response = self.holder.ask(request.clone()).await?;
        self.meddler.lock().iter().try_for_each(|meddle| meddle(&request.ask, &mut response))?;
        self.bytes.fetch_add(postcard::to_stdvec(&(request, &response)).unwrap().len(), Ordering::Relaxed);
        self.requests.fetch_add(1, Ordering::Relaxed);
        Ok(response)
    }
}

struct Only(Option<Arc<Wire>>);

impl Peers for Only {
    fn link_to(&self, _: ProxyId) -> Result<Arc<dyn Peer>, Fault> {
        Ok(self.0.clone().ok_or_else(|| Fault::other("no link"))?)
    }
}

/// Both proxies serve one replica.
struct Pair {
    taker: Arc<Proxy>,
    wire: Arc<Wire>,
    replica: MemoryReplica,
}

impl Pair {
    async fn of_share(share: ShareId) -> Self {
        let replica = MemoryReplica::new(Capabilities {
            moves_folders: true,
            hard_links: false,
            retouches: false,
            revision_follows_content: false,
            announces_changes: false,
            names: NameRules::ANYTHING,
            file_bytes_max: None,
            hazard: None,
        });
        let proxy = async |id, share, wire| {
            let replicas = Arc::new(BTreeMap::from([(REPLICA, Arc::new(replica.clone()) as Arc<dyn Adapter>)]));
            let (disk, peers) = (Arc::new(MemoryDisk::default()), Arc::new(Only(wire)));
            let proxy = Proxy::new(
                id,
                share,
                Surroundings { disk, cache_bytes_max: u64::MAX, replicas, peers, gauges: Arc::default() },
            );
            proxy.replicas.open(REPLICA, Open::Join, None, false).await.unwrap();
            proxy
        };
        let (meddler, bytes, requests) = Default::default();
        let wire = Arc::new(Wire { holder: proxy(HOLDER, SHARE, None).await, meddler, bytes, requests });
        Self { taker: proxy(ProxyId([3; 16]), share, Some(wire.clone())).await, wire, replica }
    }

    async fn new() -> Self {
        Self::of_share(SHARE).await
    }

    async fn offer(&self, bytes: &[u8], basis: Option<&[u8]>) -> Wanted {
        let (content, bytes) = (Content::of(bytes), bytes.to_vec());
        self.wire.holder.store.run(move |packs| packs.put_whole(content, &bytes, Class::Cache)).await.unwrap();
        Wanted { content, sources: vec![Source::new(HOLDER, None)], basis: basis.map(Content::of) }
    }

    async fn in_replica(&self, bytes: &[u8]) -> Original {
        assert!(self.replica.put("file", bytes));
        let path = RelPath::new("file").unwrap();
        let revision = self.replica.stat(&path).await.unwrap().unwrap().file().unwrap().revision.clone();
        Original { replica: REPLICA, path, revision, size: bytes.len() as u64 }
    }

    fn meddle(&self, meddler: impl Fn(&Ask, &mut Response) -> Result<(), Fault> + Send + 'static) {
        *self.wire.meddler.lock() = Some(Box::new(meddler));
    }

    #[track_caller]
    fn has_carried(&self, bytes: Range<usize>) {
        let carried = self.wire.bytes.swap(0, Ordering::Relaxed);
        assert!(bytes.contains(&carried), "{carried} bytes crossed, not {bytes:?}");
    }

    async fn fetch(&self, bytes: &[u8], basis: Option<&[u8]>) {
        assert!(self.taker.load(&self.offer(bytes, basis).await).await.unwrap() == bytes);
    }
}

fn random(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn with_a_change_every(bytes: &[u8], stride: usize) -> Vec<u8> {
    bytes.chunks(stride).flat_map(|part| [b"new", part]).collect::<Vec<_>>().concat()
}

fn packed_bytes(response: &mut Response) -> Option<&mut Packed> {
    match response {
        Response::Bundle { bytes, .. } | Response::Chunks(bytes) | Response::Range { bytes, .. } => Some(bytes),
        Response::Delta { delta, .. } => Some(&mut delta.fresh),
        Response::Outline { .. } => None,
    }
}

#[tokio::test]
async fn chunks_are_reused_across_files_and_text_crosses_compressed() {
    let (pair, old) = (Pair::new().await, random(1, 6_000_000));
    let other_file = [&old[..2_000_000], b"an edit", &old[2_000_000..]].concat();
    let text = (0..40_000).map(|n| format!("line {n} of a text\n")).collect::<String>().into_bytes();
    for (bytes, crossing) in [(old, 6_000_000..6_020_000), (other_file, 1..300_000), (text, 1..100_000)] {
        pair.fetch(&bytes, None).await;
        pair.has_carried(crossing);
    }
}

#[tokio::test]
async fn a_delta_costs_about_what_has_changed_even_if_no_chunk_is_the_same() {
    let (pair, old) = (Pair::new().await, random(1, 14_000_000));
    pair.fetch(&old, None).await;
    pair.has_carried(14_000_000..14_050_000);
    let moved = [&old[9_000_000..], &old[..3_000_000], &old[4_000_000..9_000_000]].concat();
    let grown = [&random(2, 700_000), &with_a_change_every(&old, 10_000)[..]].concat();
    for (new, crossing) in [
        (with_a_change_every(&old, 5_000_000), 1..2000),
        (with_a_change_every(&old, 10_000), 1..60_000),
        (with_a_change_every(&moved, 1_000_000), 1..200_000),
        (grown, 700_000..770_000),
    ] {
        pair.fetch(&new, Some(&old)).await;
        pair.has_carried(crossing);
    }
}

#[tokio::test]
async fn a_basis_that_either_end_lacks_is_done_without() {
    for len in [50_000, 900_000] {
        let (pair, old) = (Pair::new().await, random(1, len));
        let (content, bytes) = (Content::of(&old), old.clone());
        pair.taker.store.run(move |packs| packs.put_whole(content, &bytes, Class::Cache)).await.unwrap();
        pair.fetch(&with_a_change_every(&old, 1000), Some(&old)).await;
        pair.offer(&random(2, len), None).await;
        pair.fetch(&with_a_change_every(&random(2, len), 1000), Some(&random(2, len))).await;
        pair.has_carried(2 * len..3 * len);
    }
}

#[tokio::test]
async fn a_basis_with_a_false_size_is_neither_read_nor_forgotten() {
    let (pair, large, small) = (Pair::new().await, random(1, 900_000), random(2, 1000));
    let (large, small) = (pair.offer(&large, None).await, pair.offer(&small, None).await);
    let subject = protocol::link::Subject::at(&small.sources[0], Some(small.content));
    for (digest, size) in [(large.content.digest, 0), (large.content.digest, 1000), (small.content.digest, 7)] {
        let ask = Ask::Bundle(vec![(subject.clone(), Some(Content { digest, size }))]);
        let answer = pair.taker.ask_of(&*pair.wire, ask).await.unwrap();
        assert!(matches!(answer, Response::Bundle { files, .. } if files == [Ok(false)]), "{size}");
    }
    assert_eq!(pair.taker.load(&large).await.map(|bytes| bytes.len()), Ok(900_000));
}

#[tokio::test]
async fn an_outline_with_false_sizes_for_chunks_that_are_held_is_not_kept() {
    let (pair, old) = (Pair::new().await, random(1, 900_000));
    pair.fetch(&old, None).await;
    pair.meddle(|_, response| {
        if let Response::Outline { chunks, .. } = response {
            (chunks[0].size, chunks[1].size) = (chunks[0].size - 1, chunks[1].size + 1);
        }
        Ok(())
    });
    let new = [&old[..], b"more"].concat();
    assert!(pair.taker.load(&pair.offer(&new, None).await).await.is_err());
    pair.meddle(|_, _| Ok(()));
    pair.fetch(&new, None).await;
}

#[tokio::test]
async fn the_method_follows_how_a_file_changes() {
    let (pair, first) = (Pair::new().await, random(1, 1_000_000));
    pair.fetch(&first, None).await;
    let method_learned = async |new: Vec<u8>| {
        pair.fetch(&new, Some(&first)).await;
        pair.taker.learn_now().await;
        pair.taker.store.run(move |packs| method_after(packs, Content::of(&new))).await.unwrap()
    };
    assert_eq!(method_learned(random(2, 1_000_000)).await, Method::Chunks);
    let shuffled = (0..first.len() / 200).flat_map(|n| &first[n * 7919 % 5000 * 200..][..200]).copied().collect();
    assert_eq!(method_learned(shuffled).await, Method::Delta { match_bytes: 32 });
}

#[tokio::test]
async fn small_files_share_requests_and_an_edit_of_one_is_a_few_bytes() {
    let (pair, mut wanted) = (Pair::new().await, Vec::new());
    for seed in 0..100 {
        wanted.push(pair.offer(&random(seed, 10_000), None).await);
    }
    assert!(pair.taker.obtain(&wanted, Class::Cache).await.unwrap().iter().all(Result::is_ok));
    assert_eq!(pair.wire.requests.load(Ordering::Relaxed), 2);
    pair.has_carried(1_000_000..1_010_000);
    pair.fetch(&with_a_change_every(&random(7, 10_000), 5000), Some(&random(7, 10_000))).await;
    pair.has_carried(1..200);
}

#[tokio::test]
async fn many_orders_for_one_content_make_one_crossing() {
    for len in [100_000, 6_000_000] {
        let pair = Pair::new().await;
        let wanted = pair.offer(&random(1, len), None).await;
        assert!(futures::future::join_all((0..8).map(|_| pair.taker.load(&wanted))).await.iter().all(Result::is_ok));
        pair.has_carried(len..len + len / 100);
    }
}

#[tokio::test]
async fn after_a_break_only_the_missing_blocks_cross() {
    let (old, new) = (random(1, 200_000), random(2, 20_000_000));
    for basis in [None, Some(&old[..])] {
        let pair = Pair::new().await;
        pair.fetch(&old, None).await;
        let wanted = pair.offer(&new, basis).await;
        pair.meddle(|ask, _| match ask {
            Ask::Chunks { block: 2.., .. } | Ask::Delta { block: 2.., .. } => Err(Fault::other("cut")),
            _ => Ok(()),
        });
        assert_eq!(pair.taker.load(&wanted).await, Err(Fault::other("cut")));
        assert!(pair.wire.bytes.load(Ordering::Relaxed) > 8_000_000);
        pair.meddle(|_, _| Ok(()));
        pair.fetch(&new, basis).await;
        pair.has_carried(20_200_000..20_260_000);
    }
}

#[tokio::test]
async fn what_was_fetched_while_a_file_was_being_read_does_not_cross_again() {
    let (pair, bytes) = (Pair::new().await, random(1, 12_000_000));
    let original = pair.in_replica(&bytes).await;
    let source = Source::new(HOLDER, Some(original.clone()));
    let (anticipated, taken) =
        tokio::join!(pair.taker.anticipate(source.clone(), None), pair.wire.holder.take_in(vec![original], true, &[]));
    anticipated.unwrap();
    pair.has_carried(12_000_000..12_050_000);
    let wanted = Wanted { content: taken.unwrap().remove(0).unwrap().content, sources: vec![source], basis: None };
    assert!(pair.taker.load(&wanted).await.unwrap() == bytes);
    pair.has_carried(0..1);
}

#[tokio::test]
async fn content_that_is_no_longer_cached_is_read_again_and_a_changed_original_is_noticed() {
    for len in [5000, 900_000] {
        let (pair, bytes) = (Pair::new().await, random(1, len));
        let sources = vec![Source::new(HOLDER, Some(pair.in_replica(&bytes).await))];
        let other = Wanted { content: Content::of(&random(2, len)), sources: sources.clone(), basis: None };
        assert!(pair.taker.load(&other).await.is_err());
        assert!(
            pair.taker.load(&Wanted { content: Content::of(&bytes), sources, basis: None }).await.unwrap() == bytes
        );
    }
}

#[tokio::test]
async fn a_split_download_is_shared_and_outlives_a_helper_that_lies() {
    for (lies, crossing) in [(false, 3_000_000..9_000_000), (true, 1..7_000_000)] {
        let (pair, bytes) = (Pair::new().await, random(1, 12_000_000));
        let original = pair.in_replica(&bytes).await;
        pair.meddle(move |_, response| Ok(packed_bytes(response).unwrap().bytes[9] ^= u8::from(lies)));
        let helpers = [(Source::new(HOLDER, Some(original.clone())), 0.5)];
        let taken = pair.taker.take_in(vec![original], true, &helpers).await.unwrap().remove(0);
        assert_eq!(taken.unwrap().content, Content::of(&bytes));
        pair.has_carried(crossing);
    }
}

#[tokio::test]
async fn a_corrupt_block_or_a_bomb_is_refused_and_the_next_try_works() {
    let bomb = Packed { compressed: true, bytes: zstd::bulk::compress(&vec![0; 200 << 20], 1).unwrap() };
    for (len, has_basis) in [(5000, false), (900_000, false), (900_000, true)] {
        let (pair, old, new) = (Pair::new().await, random(1, len), random(2, len));
        pair.fetch(&old, None).await;
        let (wanted, bomb) = (pair.offer(&new, has_basis.then_some(&old)).await, bomb.clone());
        pair.meddle(|_, response| Ok(packed_bytes(response).into_iter().for_each(|packed| packed.bytes[99] ^= 1)));
        assert!(pair.taker.load(&wanted).await.unwrap_err().message.contains("corrupt block"));
        pair.meddle(move |_, response| {
            Ok(packed_bytes(response).into_iter().for_each(|packed| packed.clone_from(&bomb)))
        });
        assert!(pair.taker.load(&wanted).await.unwrap_err().message.contains("wrong size"));
        pair.meddle(|_, _| Ok(()));
        assert!(pair.taker.load(&wanted).await.unwrap() == new);
    }
}

#[tokio::test]
async fn sound_chunks_in_the_wrong_order_are_not_taken_for_the_content() {
    let (pair, bytes) = (Pair::new().await, random(1, 900_000));
    pair.fetch(&[&bytes[..], &random(2, 200_000)].concat(), None).await;
    pair.meddle(|_, response| {
        if let Response::Outline { chunks, .. } = response {
            chunks.swap(0, 1);
        }
        Ok(())
    });
    assert!(pair.taker.load(&pair.offer(&bytes, None).await).await.unwrap_err().message.contains("do not make up"));
    pair.meddle(|_, _| Ok(()));
    pair.fetch(&bytes, None).await;
}

#[tokio::test]
async fn content_is_reachable_only_through_its_own_share() {
    let pair = Pair::of_share(ShareId([9; 16])).await;
    assert!(
        pair.taker.load(&pair.offer(&random(1, 5000), None).await).await.unwrap_err().message.contains("that share")
    );
}
