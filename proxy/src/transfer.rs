//! Getting content into this proxy's store: from a replica of its own, or from a peer, asking only for missing chunks.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use merge_engine::content::MERGE_BYTES_MAX;
use protocol::link::{BLOCK_BYTES_MAX, Layout, Peer, REQUEST_ITEMS_MAX, Request, Response, encode_page};
use protocol::message::{Original, Wanted};
use protocol::{Content, Digest, Fault, FaultKind, ProxyId};

use crate::store::content::Reader;
use crate::store::pack::{Class, Key};
use crate::store::packs::Packs;
use crate::work::Proxy;

const BLOCKS_AT_ONCE: usize = 3;
const ORIGINALS_AT_ONCE: usize = 8;

pub(crate) fn not_held() -> Fault {
    Fault::new(FaultKind::NotHeld, "the content of that version is no longer held anywhere within reach")
}

fn unexpected() -> Fault {
    Fault::other("another proxy's answer does not fit the request")
}

impl Proxy {
    /// The caller holds a pin for as long as it needs the content, and commits if a record is to point at it.
    pub(crate) async fn obtain(&self, wanted: &[Wanted], class: Class) -> Vec<Result<(), Fault>> {
        let contents: Vec<Content> = wanted.iter().map(|wanted| wanted.content).collect();
        let held = self.store.run(move |packs| contents.iter().map(|content| packs.secure(*content, class)).collect());
        let mut results: Vec<Result<(), Fault>> = match held.await {
            Ok::<Vec<bool>, _>(held) => held.into_iter().map(|held| held.then_some(()).ok_or_else(not_held)).collect(),
            Err(fault) => return vec![Err(fault); wanted.len()],
        };
        for turn in 0..wanted.iter().map(|wanted| wanted.sources.len()).max().unwrap_or(0) {
            let mut by_proxy: BTreeMap<ProxyId, Vec<(usize, Option<Original>)>> = BTreeMap::new();
            for (index, wanted) in wanted.iter().enumerate().filter(|(index, _)| results[*index].is_err()) {
                if let Some(source) = wanted.sources.get(turn).filter(|s| s.proxy != self.id || s.original.is_some()) {
                    by_proxy.entry(source.proxy).or_default().push((index, source.original.clone()));
                }
            }
            for (proxy, group) in by_proxy {
                let (indexes, items): (Vec<_>, Vec<_>) =
                    group.into_iter().map(|(i, at)| (i, (wanted[i].content, at))).unzip();
                let outcomes = match proxy == self.id {
                    true => self.read_originals(items, class).await,
                    false => {
                        self.pull(proxy, items, class).await.unwrap_or_else(|fault| vec![Err(fault); indexes.len()])
                    }
                };
                for (index, outcome) in indexes.into_iter().zip(outcomes) {
                    // A source that failed says more than one that just did not have it.
                    if outcome != Err(not_held()) {
                        results[index] = outcome;
                    }
                }
            }
        }
        results
    }

    /// Obtains a content small enough to merge, and gives its bytes.
    pub(crate) async fn load(&self, wanted: &Wanted) -> Result<Vec<u8>, Fault> {
        let content = wanted.content;
        if content.size > MERGE_BYTES_MAX {
            return Err(Fault::new(FaultKind::Refused, format!("it is larger than {} MiB", MERGE_BYTES_MAX >> 20)));
        }
        self.obtain(std::slice::from_ref(wanted), Class::Cache).await.remove(0)?;
        self.store.run(move |packs| packs.read_whole(content)).await
    }

    pub(crate) async fn read_originals(
        &self,
        items: Vec<(Content, Option<Original>)>,
        class: Class,
    ) -> Vec<Result<(), Fault>> {
        let read = |(content, original): (Content, Option<Original>)| async move {
            let taken = self.read_in(&original.ok_or_else(not_held)?, Some(class)).await?;
            if taken.content == content { Ok(()) } else { Err(Fault::lost_race()) }
        };
        futures::stream::iter(items).map(read).buffered(ORIGINALS_AT_ONCE).collect().await
    }

    async fn pull(
        &self,
        from: ProxyId,
        items: Vec<(Content, Option<Original>)>,
        class: Class,
    ) -> Result<Vec<Result<(), Fault>>, Fault> {
        let (peer, contents) = (self.peer(from)?, items.iter().map(|item| item.0).collect::<Vec<_>>());
        let layouts = match peer.ask(self.share, Request::Describe(items)).await? {
            Response::Described(layouts) if layouts.len() == contents.len() => layouts,
            _ => return Err(unexpected()),
        };
        let (mut chunks, mut pages) = (Vec::new(), Vec::new());
        for (content, layout) in contents.iter().zip(&layouts) {
            match layout {
                Ok(Layout::Whole) => chunks.push(*content),
                // Every page lists at least one byte, so a layout cannot make more work than its content is long.
                Ok(Layout::Paged(listed)) if listed.len() as u64 <= content.size => pages.extend(listed),
                Ok(Layout::Paged(_)) => return Err(unexpected()),
                Err(_) => {}
            }
        }
        self.pull_pieces(&*peer, pages.clone(), class).await?;
        for page in pages {
            chunks.extend(self.store.run(move |packs| packs.page(&page)).await?.ok_or_else(unexpected)?);
            if chunks.len() >= REQUEST_ITEMS_MAX {
                self.pull_pieces(&*peer, std::mem::take(&mut chunks), class).await?;
            }
        }
        self.pull_pieces(&*peer, chunks, class).await?;

        let adopt_all = move |packs: &Arc<Packs>| {
            let adopt =
                |(content, layout): (Content, Result<Layout, Fault>)| Ok(adopt_layout(packs, content, layout?, class)?);
            Ok(contents.into_iter().zip(layouts).map(adopt).collect())
        };
        self.store.run(adopt_all).await
    }

    async fn pull_pieces(&self, peer: &dyn Peer, pieces: Vec<Content>, class: Class) -> Result<(), Fault> {
        let blocks = self.store.run(move |packs| missing_blocks(packs, pieces, class)).await?;
        let pull_block = |block: Vec<Content>| async move {
            let Response::Block(compressed) = peer.ask(self.share, Request::Block(block.clone())).await? else {
                return Err(unexpected());
            };
            self.store.run(move |packs| store_block(packs, &block, &compressed, class)).await
        };
        futures::stream::iter(blocks).map(pull_block).buffer_unordered(BLOCKS_AT_ONCE).try_collect().await
    }
}

fn invalid(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("another proxy sent {what}"))
}

/// The pieces that are not here, each once, in groups that one request may ask for.
fn missing_blocks(packs: &Packs, pieces: Vec<Content>, class: Class) -> io::Result<Vec<Vec<Content>>> {
    let (mut blocks, mut room, mut met) = (Vec::<Vec<Content>>::new(), 0, BTreeSet::new());
    for piece in pieces {
        if piece.size > BLOCK_BYTES_MAX as u64 {
            return Err(invalid("an oversized chunk"));
        }
        if piece.size == 0 || !met.insert(piece.digest) || packs.secure_record(Key::Piece(piece.digest), class)? {
            continue;
        }
        match blocks.last_mut().filter(|block| piece.size <= room && block.len() < REQUEST_ITEMS_MAX) {
            Some(block) => block.push(piece),
            None => {
                blocks.push(vec![piece]);
                room = BLOCK_BYTES_MAX as u64;
            }
        }
        room -= piece.size;
    }
    Ok(blocks)
}

fn store_block(packs: &Packs, block: &[Content], compressed: &[u8], class: Class) -> io::Result<()> {
    let size = block.iter().map(|piece| piece.size as usize).sum();
    let bytes = zstd::bulk::decompress(compressed, size).ok().filter(|bytes| bytes.len() == size);
    let bytes = bytes.ok_or_else(|| invalid("a block of the wrong size"))?;
    let mut rest = &bytes[..];
    for piece in block {
        let (bytes, after) = rest.split_at(piece.size as usize);
        if Digest::of(bytes) != piece.digest {
            return Err(invalid("a corrupt block"));
        }
        packs.put(Key::Piece(piece.digest), bytes, class)?;
        rest = after;
    }
    Ok(())
}

/// Each piece has been checked by itself. Whether together they are the content is checked here.
fn adopt_layout(packs: &Arc<Packs>, content: Content, layout: Layout, class: Class) -> io::Result<()> {
    let Layout::Paged(pages) = &layout else { return Ok(()) };
    let listed = encode_page(pages);
    let mut reader = Reader::with_layout(packs.clone(), content, layout);
    while !reader.read(BLOCK_BYTES_MAX)?.is_empty() {}
    packs.put(Key::Layout(content.digest), &listed, class)
}

#[cfg(test)]
mod tests;
