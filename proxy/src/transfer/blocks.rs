//! Fetching a larger file from a peer, several blocks at a time.
//!
//! Each block's outline is stored with its chunks. So a transfer that broke, or that was started before the file's
//! digest was known, goes on where it stopped, and from any proxy.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use futures::stream::FuturesOrdered;
use futures::{FutureExt, StreamExt};
use merge_engine::chunking::CHUNK_BYTES_MAX;
use parking_lot::Mutex;
use protocol::link::{Ask, BLOCK_CHUNKS, Packed, Peer, Response, Subject};
use protocol::message::{Source, Wanted};
use protocol::{Content, Digest, Fault};
use tokio::task::JoinHandle;

use super::arrivals::Lead;
use super::compression::unpack;
use super::delta::Basis;
use super::learning::{Method, method_after};
use super::{invalid, unexpected};
use crate::store::content::{PAGE_ROW_BYTES, Writer, decode_page, encode_page};
use crate::store::pack::{Class, Key};
use crate::store::packs::Packs;
use crate::work::{Proxy, halted};

const BLOCKS_AT_ONCE: usize = 4;
/// Deltas are mostly short, so more are needed to hide the round trip.
const DELTAS_AT_ONCE: usize = 8;
/// A little under the usual size of a block, for guessing how many are left.
const BLOCK_BYTES_GUESSED: u64 = 4 << 20;

/// Lets one block be fetched by one task at a time.
#[derive(Default)]
pub(super) struct Locks(Mutex<BTreeMap<Key, Weak<tokio::sync::Mutex<()>>>>);

impl Locks {
    fn of(&self, key: Key) -> Arc<tokio::sync::Mutex<()>> {
        let mut locks = self.0.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(&key).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(key, Arc::downgrade(&lock));
        lock
    }
}

struct Block {
    chunks: Vec<Content>,
    /// The peer had read the whole file when it answered.
    was_read: bool,
}

struct Fetching {
    proxy: Arc<Proxy>,
    peer: Arc<dyn Peer>,
    subject: Subject,
    class: Class,
    delta: Option<(Arc<Basis>, u32)>,
}

/// A block that is fetched beside the others, and given up when this is dropped.
struct Task(JoinHandle<Result<Block, Fault>>);

impl Future for Task {
    type Output = Result<Block, Fault>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(context).map(|ended| ended.unwrap_or_else(|_| Err(halted())))
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// The blocks of one file, in order.
struct Blocks {
    fetching: Arc<Fetching>,
    under_way: FuturesOrdered<Task>,
    asked: u32,
    bytes_left: u64,
    asks_for_more: bool,
}

impl Blocks {
    async fn start(
        proxy: &Proxy,
        source: &Source,
        subject: Subject,
        basis: Option<Content>,
        class: Class,
    ) -> Result<Self, Fault> {
        let choose = move |packs: &Arc<Packs>| {
            let Some(basis) = basis else { return Ok(None) };
            let Method::Delta { match_bytes } = method_after(packs, basis)? else { return Ok(None) };
            Ok(Basis::load(packs, basis)?.map(|basis| (Arc::new(basis), match_bytes)))
        };
        let (peer, delta, bytes_left) =
            (proxy.peers.link_to(source.proxy)?, proxy.store.run(choose).await?, subject.size());
        let fetching = Arc::new(Fetching { proxy: proxy.shared()?, peer, subject, class, delta });
        Ok(Self { fetching, under_way: FuturesOrdered::new(), asked: 0, bytes_left, asks_for_more: true })
    }

    async fn next(&mut self) -> Result<Option<Block>, Fault> {
        let at_once = if self.fetching.delta.is_some() { DELTAS_AT_ONCE } else { BLOCKS_AT_ONCE };
        let likely_left = self.bytes_left.div_ceil(BLOCK_BYTES_GUESSED) as usize;
        while self.asks_for_more && self.under_way.len() < at_once.min(likely_left) {
            self.under_way.push_back(Task(tokio::spawn(self.fetching.clone().block(self.asked))));
            self.asked += 1;
        }
        if self.bytes_left == 0 {
            return Ok(None);
        }
        let Some(block) = self.under_way.next().await.transpose()? else { return Ok(None) };
        let left = self.bytes_left.checked_sub(block.chunks.iter().map(|chunk| chunk.size).sum());
        let Some(left) = left.filter(|left| *left == 0 || block.chunks.len() == BLOCK_CHUNKS) else {
            return Err(self.forget("blocks that do not add up to the file").await);
        };
        self.bytes_left = left;
        Ok(Some(block))
    }

    /// Drops the stored outlines, of which one must be wrong, so that the next try asks afresh.
    async fn forget(&self, what_was_sent: &str) -> Fault {
        let keys: Vec<Key> = (0..self.asked).map(|index| self.fetching.key(index)).collect();
        let forgotten = self.fetching.proxy.store.forget(keys).await;
        forgotten.err().unwrap_or_else(|| invalid(what_was_sent).into())
    }
}

impl Fetching {
    fn key(&self, index: u32) -> Key {
        let of_file = self.subject.original.as_ref().map(|file| file.tag());
        let tag = of_file.or(self.subject.content.map(|content| content.digest)).unwrap_or(Digest([0; 32]));
        Key::Note(Digest::of(&[&b"block"[..], &tag.0, &index.to_le_bytes()].concat()))
    }

    async fn block(self: Arc<Self>, index: u32) -> Result<Block, Fault> {
        let (key, store, class) = (self.key(index), &self.proxy.store, self.class);
        let lock = self.proxy.transfers.block_locks.of(key);
        let _only_one = lock.lock().await;
        let stored = store.run(move |packs| Ok(packs.get(key)?.and_then(|bytes| decode_page(&bytes)))).await?;
        let block = match stored {
            Some(chunks) => Block { chunks, was_read: false },
            None => self.outline_or_delta(index).await?,
        };
        let chunks = block.chunks.clone();
        let (wanted, missing) = store.run(move |packs| missing_chunks(packs, &chunks, class)).await?;
        let bytes = match wanted {
            0 => Packed::default(),
            _ => match self.ask(Ask::Chunks { subject: self.subject.clone(), block: index, wanted }).await? {
                Response::Chunks(bytes) => bytes,
                _ => return Err(unexpected()),
            },
        };
        self.proxy.gauges.note_crossing(0, bytes.bytes.len());
        let outline = encode_page(&block.chunks);
        let keep = move |packs: &Arc<Packs>| {
            store_chunks(packs, &missing, bytes, class).inspect_err(|_| packs.forget(key))?;
            if outline.is_empty() { Ok(()) } else { packs.put(key, &outline, Class::Cache) }
        };
        store.run(keep).await.map(|()| block)
    }

    async fn ask(&self, ask: Ask) -> Result<Response, Fault> {
        self.proxy.ask_of(&*self.peer, ask).await
    }

    async fn outline_or_delta(&self, block: u32) -> Result<Block, Fault> {
        let (subject, class) = (self.subject.clone(), self.class);
        let ask = match &self.delta {
            Some((basis, match_bytes)) => {
                Ask::Delta { subject, block, basis: basis.content, match_bytes: *match_bytes }
            }
            None => Ask::Outline { subject, block },
        };
        let fits = |chunk: &Content| (1..=CHUNK_BYTES_MAX as u64).contains(&chunk.size);
        let (crossed, chunks, reading) = match (self.ask(ask).await?, self.delta.clone()) {
            (Response::Outline { chunks, reading }, _) if chunks.len() <= BLOCK_CHUNKS && chunks.iter().all(fits) => {
                (chunks.len() * PAGE_ROW_BYTES, chunks, reading)
            }
            (Response::Delta { delta, reading }, Some((basis, _))) => {
                let (crossed, _turn) = (delta.fresh.bytes.len(), self.proxy.turn_for(&self.subject).await);
                (crossed, self.proxy.store.run(move |packs| basis.decode(packs, delta, class)).await?, reading)
            }
            _ => return Err(unexpected()),
        };
        self.proxy.gauges.note_crossing(chunks.iter().map(|chunk| chunk.size).sum(), crossed);
        Ok(Block { chunks, was_read: !reading })
    }
}

/// The chunks that are not here, each once, as a request's bits and as a list.
fn missing_chunks(packs: &Packs, chunks: &[Content], class: Class) -> io::Result<(u128, Vec<Content>)> {
    let (mut wanted, mut missing, mut met) = (0, Vec::new(), BTreeSet::new());
    for (bit, chunk) in chunks.iter().enumerate() {
        if met.insert(chunk.digest) && !packs.secure_record(Key::Piece(chunk.digest), class)? {
            wanted |= 1 << bit;
            missing.push(*chunk);
        }
    }
    Ok((wanted, missing))
}

fn store_chunks(packs: &Packs, chunks: &[Content], packed: Packed, class: Class) -> io::Result<()> {
    let bytes = unpack(packed, chunks.iter().map(|chunk| chunk.size as usize).sum(), &[])?;
    let mut rest = &bytes[..];
    for chunk in chunks {
        let bytes = rest.split_off(..chunk.size as usize).filter(|bytes| Digest::of(bytes) == chunk.digest);
        packs.put(Key::Piece(chunk.digest), bytes.ok_or_else(|| invalid("a corrupt block"))?, class)?;
    }
    Ok(())
}

impl Proxy {
    /// Each chunk is checked as it comes. Whether together they are the content is checked before it counts as held.
    pub(super) async fn pull_blocks(&self, lead: &Lead) -> Result<(), Fault> {
        let (Wanted { content, basis, .. }, class) = (lead.wanted.clone(), lead.class);
        let mut blocks = Blocks::start(self, lead.source(), lead.subject(), basis, class).await?;
        let mut assembly =
            self.store.run(move |packs| Ok((Writer::new(packs.clone(), class), blake3::Hasher::new()))).await?;
        while let Some(block) = blocks.next().await? {
            let growing = lead.growing.clone();
            let add = move |packs: &Arc<Packs>| {
                let (mut writer, mut hasher) = assembly;
                block.chunks.iter().try_for_each(|chunk| writer.add_stored(*chunk))?;
                growing.follow(&writer);
                for chunk in &block.chunks {
                    hasher.update(&packs.join(&[*chunk])?);
                }
                Ok((writer, hasher))
            };
            assembly = match self.store.run(add).await {
                Ok(assembly) => assembly,
                Err(fault) => {
                    // An outline may give a wrong size for a chunk that was here already.
                    blocks.forget("a wrong outline").await;
                    return Err(fault);
                }
            };
        }
        let ((mut writer, hasher), growing) = (assembly, lead.growing.clone());
        if (Content { digest: hasher.finalize().into(), size: hasher.count() }) != content {
            return Err(blocks.forget("blocks that do not make up the content").await);
        }
        self.store.run(move |_| writer.finish(content.digest).map(|()| growing.follow(&writer))).await?;
        self.transfers.lessons.lock().extend(basis.map(|basis| (basis, content)));
        Ok(())
    }

    /// The delivery fetches whatever is left, so that what turns out not to be needed costs little.
    pub(crate) async fn anticipate(&self, source: Source, basis: Option<Wanted>) -> Result<(), Fault> {
        let _pin = self.store.pin().await?;
        // A basis that cannot be had only makes for a longer transfer.
        drop(self.obtain(basis.as_slice(), Class::Cache).await?);
        let (subject, basis) = (Subject::at(&source, None), basis.map(|basis| basis.content));
        let mut blocks = Blocks::start(self, &source, subject, basis, Class::Cache).await?;
        while let Some(block) = blocks.next().await? {
            blocks.asks_for_more &= !block.was_read;
        }
        Ok(())
    }
}
