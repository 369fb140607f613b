//! One block as its difference from an earlier version that both ends hold.
//!
//! Chunks that the earlier version has are named by their place in it. The rest are compressed against those of its
//! chunks that lay at about the same place, so the work follows the size of the change and not that of the file.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::ops::Range;

use merge_engine::chunking::CHUNK_BYTES_MAX;
use protocol::link::{BLOCK_CHUNKS, Delta, Part};
use protocol::{Content, Digest};

use super::compression::{Compressor, Reference, unpack};
use super::invalid;
use crate::store::content::{encode_page, gone};
use crate::store::pack::{Class, Key};
use crate::store::packs::Packs;

/// The list of a basis's chunks is held in memory, so a larger file goes by missing chunks.
pub(super) const BASIS_BYTES_MAX: u64 = 4 << 30;
const REFERENCE_BYTES_MAX: u64 = 24 << 20;
/// How many chunks to either side of the expected place are searched at most.
const MARGIN_CHUNKS_MAX: usize = 64;

pub(super) struct Basis {
    pub content: Content,
    chunks: Vec<Content>,
    /// Each chunk's first place, and whether that is its only one.
    places: HashMap<Digest, (usize, bool)>,
}

/// A block's parts, and the chunks that they stand for or lean on.
pub(super) struct Plan {
    parts: Vec<Part>,
    pub fresh: Vec<Content>,
    reference: Vec<Range<u32>>,
}

impl Basis {
    /// `None` unless all of it is held.
    pub fn load(packs: &Packs, content: Content) -> io::Result<Option<Self>> {
        if content.size == 0 || content.size > BASIS_BYTES_MAX || !packs.secure(content, Class::Cache)? {
            return Ok(None);
        }
        let (chunks, mut places) = (packs.chunks_of(content)?, HashMap::new());
        // No page tells the size of a lone chunk, so only reading it shows whether that is right.
        if chunks == [content] {
            packs.join(&chunks)?;
        }
        for (index, chunk) in chunks.iter().enumerate() {
            places.entry(chunk.digest).and_modify(|(_, is_only)| *is_only = false).or_insert((index, true));
        }
        Ok(Some(Self { content, chunks, places }))
    }

    /// A chunk that occurs many times, such as one of zeros, says nothing about the place.
    fn only_place(&self, chunk: &Content) -> Option<usize> {
        self.places.get(&chunk.digest).filter(|(_, is_only)| *is_only).map(|(index, _)| *index)
    }

    pub fn places(&self, chunks: &[Content]) -> bool {
        chunks.iter().any(|chunk| self.only_place(chunk).is_some())
    }

    /// `before` are the chunks of the new version that lead up to the block, whose first chunk is number `start`.
    pub fn plan(&self, before: &[Content], block: &[Content], start: usize) -> Plan {
        let (mut parts, mut fresh) = (Vec::new(), Vec::new());
        for chunk in block {
            match (parts.last_mut(), self.places.get(&chunk.digest)) {
                (Some(Part::Copy(run)), _) if self.chunks.get(run.end as usize) == Some(chunk) => run.end += 1,
                (_, Some(&(index, _))) => parts.push(Part::Copy(index as u32..index as u32 + 1)),
                (_, None) => {
                    parts.push(Part::Fresh(chunk.size as u32));
                    fresh.push(*chunk);
                }
            }
        }
        Plan { parts, fresh, reference: self.reference(before, block, start) }
    }

    fn reference(&self, before: &[Content], block: &[Content], start: usize) -> Vec<Range<u32>> {
        let known = [before, block].concat();
        let (mut chosen, mut at) = (BTreeSet::new(), before.len());
        for run in block.chunk_by(|a, b| self.places.contains_key(&a.digest) == self.places.contains_key(&b.digest)) {
            let (ahead, after) = (&known[..at], &known[at + run.len()..]);
            if !self.places.contains_key(&run[0].digest) {
                // Each guess is where the run would start in the basis, and how many chunks away the evidence is.
                let from_ahead =
                    ahead.iter().rev().enumerate().find_map(|(gap, c)| Some((self.only_place(c)? + 1 + gap, gap)));
                let from_after = after
                    .iter()
                    .enumerate()
                    .find_map(|(gap, chunk)| Some((self.only_place(chunk)?.saturating_sub(gap + run.len()), gap)));
                let same_place = start + at - before.len();
                let unplaced = (same_place.min(self.chunks.len().saturating_sub(run.len())), same_place);
                for (first, gap) in [from_ahead.or(Some(unplaced)), from_after].into_iter().flatten() {
                    let margin = (2 + (gap + run.len()) / 4).min(MARGIN_CHUNKS_MAX);
                    chosen.extend(first.saturating_sub(margin)..(first + run.len() + margin).min(self.chunks.len()));
                }
            }
            at += run.len();
        }
        // What is still there unchanged is seldom what the fresh bytes were made from.
        let unchanged: BTreeSet<Digest> = known.iter().map(|chunk| chunk.digest).collect();
        let (mut runs, mut room) = (Vec::<Range<u32>>::new(), REFERENCE_BYTES_MAX);
        for index in chosen.into_iter().filter(|index| !unchanged.contains(&self.chunks[*index].digest)) {
            let Some(left) = room.checked_sub(self.chunks[index].size) else { break };
            room = left;
            match runs.last_mut().filter(|run| run.end as usize == index) {
                Some(run) => run.end += 1,
                None => runs.push(index as u32..index as u32 + 1),
            }
        }
        runs
    }

    fn run(&self, run: &Range<u32>) -> io::Result<&[Content]> {
        self.chunks.get(run.start as usize..run.end as usize).ok_or_else(|| invalid("a delta that is out of range"))
    }

    fn read_reference(&self, packs: &Packs, runs: &[Range<u32>]) -> io::Result<Vec<u8>> {
        let (mut chunks, mut bytes) = (Vec::new(), 0);
        for run in runs {
            for chunk in self.run(run)? {
                bytes += chunk.size;
                if bytes > REFERENCE_BYTES_MAX {
                    return Err(invalid("a delta with too long a reference"));
                }
                chunks.push(*chunk);
            }
        }
        packs.join(&chunks)
    }

    /// The fresh bytes of a plan, and their reference.
    pub fn read(&self, packs: &Packs, plan: &Plan) -> io::Result<(Vec<u8>, Vec<u8>)> {
        Ok((packs.join(&plan.fresh)?, self.read_reference(packs, &plan.reference)?))
    }

    pub fn encode(
        &self,
        packs: &Packs,
        (plan, block): (Plan, &[Content]),
        compressor: &Compressor,
        (match_bytes, link_rate): (u32, u64),
    ) -> io::Result<Delta> {
        let (fresh, reference) = self.read(packs, &plan)?;
        let fresh = compressor.pack(fresh, Some(Reference { bytes: &reference, match_bytes }), link_rate)?;
        Ok(Delta { parts: plan.parts, reference: plan.reference, fresh, check: Digest::of(&encode_page(block)) })
    }

    /// Stores the block's fresh chunks if all of it is right, and gives its outline.
    pub fn decode(&self, packs: &Packs, delta: Delta, class: Class) -> io::Result<Vec<Content>> {
        let (mut count, mut fresh_bytes) = (0, 0);
        for part in &delta.parts {
            match part {
                Part::Copy(run) => count += self.run(run)?.len().max(1),
                Part::Fresh(len) if (1..=CHUNK_BYTES_MAX).contains(&(*len as usize)) => {
                    (count, fresh_bytes) = (count + 1, fresh_bytes + *len as usize);
                }
                Part::Fresh(_) => return Err(invalid("an oversized chunk")),
            }
        }
        if count > BLOCK_CHUNKS {
            return Err(invalid("an oversized block"));
        }
        let bytes = unpack(delta.fresh, fresh_bytes, &self.read_reference(packs, &delta.reference)?)?;
        let (mut rest, mut chunks, mut fresh) = (&bytes[..], Vec::new(), Vec::new());
        for part in &delta.parts {
            match part {
                Part::Copy(run) => chunks.extend(self.run(run)?),
                Part::Fresh(len) => {
                    let bytes = rest.split_off(..*len as usize).ok_or_else(gone)?;
                    let chunk = Content::of(bytes);
                    chunks.push(chunk);
                    fresh.push((chunk.digest, bytes));
                }
            }
        }
        if Digest::of(&encode_page(&chunks)) != delta.check {
            return Err(invalid("a corrupt block"));
        }
        fresh.into_iter().try_for_each(|(digest, bytes)| packs.put(Key::Piece(digest), bytes, class))?;
        Ok(chunks)
    }
}
