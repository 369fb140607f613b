//! A content that can be read block by block while it is still being stored. This is what lets a download, a crossing
//! and an upload of one file overlap.

use std::sync::Arc;

use bytes::Bytes;
use cloud_adapters::ByteStream;
use futures::{StreamExt, TryStreamExt, stream};
use protocol::link::BLOCK_CHUNKS;
use protocol::{Content, Fault};

use super::Store;
use super::content::{Layout, PAGE_CHUNKS, Writer, gone};
use super::pack::Key;
use super::packs::Pin;
use crate::watched::Watched;

/// About 1 MiB.
const PORTION_CHUNKS: usize = 32;
const PORTIONS_AHEAD: usize = 2;

#[derive(Default)]
struct Progress {
    pages: Vec<Content>,
    /// The chunks after the last page.
    tail: Vec<Content>,
    end: Option<Result<(), Fault>>,
}

pub(crate) struct Growing {
    store: Arc<Store>,
    progress: Watched<Progress>,
    _pin: Arc<Pin>,
}

impl Growing {
    pub fn new(store: Arc<Store>, pin: Arc<Pin>) -> Arc<Self> {
        Arc::new(Self { store, progress: Watched::default(), _pin: pin })
    }

    /// A content that is all there.
    pub fn held(store: Arc<Store>, pin: Arc<Pin>, content: Content, layout: Layout) -> Arc<Self> {
        let (growing, (pages, tail)) = (Self::new(store, pin), layout.pages_and_chunks(content));
        growing.progress.change(|progress| *progress = Progress { pages, tail, end: Some(Ok(())) });
        growing
    }

    /// If the writing starts again from another source, readers go on where they were, for the chunks are the same.
    pub fn follow(&self, writer: &Writer) {
        self.progress.change(|progress| {
            if progress.pages.len() != writer.pages.len() {
                progress.pages.clone_from(&writer.pages);
            }
            progress.tail.clone_from(&writer.chunks);
        });
    }

    /// Only the first call counts.
    pub fn end(&self, outcome: Result<(), Fault>) {
        self.progress.change(|progress| progress.end = progress.end.take().or(Some(outcome)));
    }

    pub fn outcome(&self) -> Option<Result<(), Fault>> {
        self.progress.read(|progress| progress.end.clone())
    }

    pub async fn ended(&self) -> Result<(), Fault> {
        self.progress.wait_for(|progress| progress.end.clone()).await
    }

    /// Waits until the block is whole. Past the end, a block has no chunks.
    pub async fn block(&self, index: u32) -> Result<Vec<Content>, Fault> {
        let first = index as usize * BLOCK_CHUNKS;
        let (number, within) = (first / PAGE_CHUNKS, first % PAGE_CHUNKS);
        let find = |Progress { pages, tail, end }: &Progress| {
            let is_whole = pages.len() * PAGE_CHUNKS + tail.len() >= first + BLOCK_CHUNKS;
            let found =
                |()| (pages.get(number).copied(), if number == pages.len() { tail.clone() } else { Vec::new() });
            end.clone().or(is_whole.then_some(Ok(()))).map(|outcome| outcome.map(found))
        };
        let (page, tail) = self.progress.wait_for(find).await?;
        let chunks = match page {
            Some(page) => self.store.run(move |packs| packs.page(&page)?.ok_or_else(gone)).await?,
            None => tail,
        };
        Ok(chunks.into_iter().skip(within).take(BLOCK_CHUNKS).collect())
    }

    /// The last bytes come only if the whole was right.
    pub fn bytes(self: &Arc<Self>, content: Content) -> ByteStream {
        let (growing, store, damaged_store) = (self.clone(), self.store.clone(), self.store.clone());
        let next_block = move |index: u32| {
            let growing = growing.clone();
            async move { growing.block(index).await }
        };
        let blocks =
            stream::iter(0..).then(next_block).try_take_while(|chunks| std::future::ready(Ok(!chunks.is_empty())));
        let portions = blocks
            .map_ok(|chunks| {
                stream::iter(Vec::from_iter(chunks.chunks(PORTION_CHUNKS).map(|run| Ok::<_, Fault>(run.to_vec()))))
            })
            .try_flatten()
            .map_ok(move |chunks| {
                let store = store.clone();
                async move { store.run(move |packs| packs.join(&chunks)).await }
            })
            .try_buffered(PORTIONS_AHEAD);
        let check = move |(mut portions, mut hasher): (stream::BoxStream<'static, _>, blake3::Hasher)| {
            let store = damaged_store.clone();
            async move {
                if hasher.count() == content.size {
                    return Ok(None);
                }
                let bytes: Vec<u8> = portions.try_next().await?.unwrap_or_default();
                hasher.update(&bytes);
                let read = || Content { digest: hasher.finalize().into(), size: hasher.count() };
                if bytes.is_empty() || (hasher.count() >= content.size && read() != content) {
                    store.forget(vec![Key::Layout(content.digest)]).await?;
                    return Err(Fault::other("the pieces do not make up the content"));
                }
                Ok(Some((Bytes::from(bytes), (portions, hasher))))
            }
        };
        stream::try_unfold((portions.boxed(), blake3::Hasher::new()), check).boxed()
    }
}
