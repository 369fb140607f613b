//! Taking snapshots from another share, and merging them into the head. Nothing is on record until all has come.
//!
//! What a set of snapshots comes to is their merge in the order of their ids, which is the same on every server. The
//! head gets the difference between that before and after, so shares with no work of their own end up equal whatever
//! the order of their exchanges.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::BoxFuture;
use merge_engine::snapshot::{Answers, Contents, Dispute, Side, merge};
use merge_engine::tree::Policy;
use protocol::message::{Made, Outcome, PIECE_BYTES, Question, Work, piece_ranges};
use protocol::{Content, Digest, EntryId, IdSource, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::bundle::{Frame, Reader, damaged, part_of, reference_range};
use super::head::Sketches;
use super::{
    Label, Lineage, Packed, SNAPSHOTS_MAX, Shelf, Snapshot, SnapshotInfo, TREE_BYTES_MAX, check_name, digest_of,
    refused, unpack_tree,
};
use crate::blobs::{Pieces, unexpected};
use crate::engine::{CommandError, Engine};
use crate::leases::Actor;

/// Of files and trees, unpacked, in one exchange.
const BYTES_MAX: u64 = 1 << 40;
const ENTRIES_MAX: usize = 20_000_000;
const FILES_IN_ONE_ORDER: usize = 512;
const MERGES_MAX: usize = 256;
/// Each try merges what has been saved since the last.
const TRIES: usize = 20;
/// Who the receiver's own work is from, in marks and the names of copies.
const OWN_SIDE: &str = "here";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Received {
    /// Those that were new here.
    pub snapshots: Vec<SnapshotInfo>,
    /// The files that this has added, edited or moved, and those that it has removed.
    pub changed: Vec<String>,
    pub removed: Vec<String>,
    /// The files with a conflict that waits for a person.
    pub conflicts: Vec<String>,
}

/// What a set of snapshots comes to.
#[derive(Default)]
struct Merged {
    contents: Contents,
    author: String,
    time: Timestamp,
}

impl Merged {
    fn side(&self) -> Side<'_> {
        Side { contents: &self.contents, author: &self.author, time: self.time }
    }
}

struct Reception<'a> {
    engine: &'a Engine,
    /// As it will be, but for its pins. Those are also of what has come.
    shelf: Shelf,
    arrived: BTreeMap<Digest, Packed>,
    /// What their trees hold and has not come yet.
    awaited: BTreeSet<Content>,
    /// Small files that wait to be stored together.
    batch: Vec<Vec<u8>>,
    sketches: Sketches,
    bytes: u64,
    entries: usize,
    answers: Answers,
    merged: BTreeMap<Vec<Digest>, Arc<Merged>>,
}

impl Reception<'_> {
    async fn tree(&self, id: Digest) -> Result<(Vec<u8>, Contents), CommandError> {
        match self.arrived.get(&id) {
            Some(packed) => Ok(unpack_tree(&packed.tree)?),
            None if self.shelf.get(id).is_some() => self.engine.stored_tree(id).await,
            None => Err(damaged("they build on a snapshot that this share lacks")),
        }
    }

    fn count(&mut self, bytes: u64) -> Result<(), CommandError> {
        self.bytes = self.bytes.saturating_add(bytes);
        match self.bytes <= BYTES_MAX && self.entries <= ENTRIES_MAX && self.shelf.snapshots.len() <= SNAPSHOTS_MAX {
            true => Ok(()),
            false => Err(refused(format!(
                "one exchange holds at most {} GiB and {ENTRIES_MAX} names, and a share {SNAPSHOTS_MAX} snapshots",
                BYTES_MAX >> 30
            ))),
        }
    }

    fn take_lineage(&mut self, lineage: Lineage) -> Result<(), CommandError> {
        if lineage.parents.len() > MERGES_MAX || !lineage.parents.iter().all(|id| self.shelf.snapshots.contains_key(id))
        {
            return Err(damaged("they build on a snapshot that this share lacks"));
        }
        if !self.shelf.snapshots.contains_key(&lineage.id()) {
            self.shelf.snapshots.insert(lineage.id(), Snapshot { lineage, held: None });
        }
        self.count(PIECE_BYTES)
    }

    async fn take_tree(
        &mut self,
        reader: &mut Reader,
        id: Digest,
        label: Label,
        size: u64,
        basis: Option<Digest>,
    ) -> Result<(), CommandError> {
        let is_sealed = self.shelf.snapshots.get(&id).is_some_and(|known| known.lineage.seal == label.seal());
        let has_plain_author = label.author.as_ref().is_none_or(|author| *author == crate::plain_name(author));
        if !is_sealed || !has_plain_author || size > TREE_BYTES_MAX || check_name(&label.name).is_err() {
            return Err(damaged("a snapshot's label is wrong"));
        }
        self.count(size)?;
        let (earlier, mut bytes) =
            (if let Some(basis) = basis { self.tree(basis).await?.0 } else { Vec::new() }, Vec::new());
        for range in piece_ranges(size) {
            bytes.extend(reader.piece(&range, part_of(&earlier, reference_range(&range, earlier.len() as u64))).await?);
        }
        let tree = (Digest::of(&bytes) == label.tree).then(|| rmp_serde::from_slice::<Contents>(&bytes).ok()).flatten();
        let tree = tree.ok_or_else(|| damaged("a list of files is wrong"))?;
        tree.check().map_err(|how| damaged(&how))?;
        if tree.files().any(|(.., file)| file.content.size == 0 && file.content != Content::of(&[])) {
            return Err(damaged("a list of files is wrong"));
        }
        if self.shelf.get(id).is_none() {
            let packed = Packed::new(label, &bytes, &tree, true)?;
            self.entries += tree.0.len();
            self.awaited.extend(packed.contents.iter().filter(|content| !self.shelf.pins.contains_key(content)));
            self.shelf.snapshots.get_mut(&id).into_iter().for_each(|known| known.held = Some(packed.held.clone()));
            self.arrived.insert(id, packed);
        }
        Ok(())
    }

    fn note_made(&mut self, made: Made) {
        self.sketches.extend(made.sketch.map(|sketch| (made.content, sketch)));
    }

    async fn store_batch(&mut self) -> Result<(), CommandError> {
        if !self.batch.is_empty() {
            let made = self.engine.put_blobs(std::mem::take(&mut self.batch), false).await?;
            made.into_iter().for_each(|made| self.note_made(made));
        }
        Ok(())
    }

    async fn take_file(
        &mut self,
        reader: &mut Reader,
        content: Content,
        basis: Option<Content>,
    ) -> Result<(), CommandError> {
        self.count(content.size)?;
        if !self.awaited.remove(&content) {
            // The share has it already, or no snapshot holds it.
            for _ in piece_ranges(content.size) {
                reader.next().await?.ok_or_else(|| damaged("a piece is missing"))?;
            }
            return Ok(());
        }
        // Only what is in a snapshot may serve, or a sender could find out what the drafts hold.
        if basis.is_some_and(|basis| !self.shelf.pins.contains_key(&basis)) {
            return Err(damaged("a file builds on one that this share lacks"));
        }
        if self.batch.iter().any(|bytes| basis.is_some_and(|basis| basis.size == bytes.len() as u64)) {
            self.store_batch().await?;
        }
        let (mut pieces, mut hasher) = (Vec::new(), blake3::Hasher::new());
        for range in piece_ranges(content.size) {
            let bytes = reader.piece(&range, &self.engine.read_reference(basis, &range).await?).await?;
            hasher.update(&bytes);
            match content.size <= PIECE_BYTES {
                true => self.batch.push(bytes),
                false => pieces.push(self.engine.put_blob(bytes, true).await?.content),
            }
        }
        if content.digest != hasher.finalize().into() {
            return Err(damaged("a file's bytes are wrong"));
        }
        if !pieces.is_empty() {
            self.engine.join_pieces(&pieces).await?;
        }
        self.shelf.pins.insert(content, 0);
        let is_full = self.batch.len() >= FILES_IN_ONE_ORDER
            || self.batch.iter().map(Vec::len).sum::<usize>() as u64 >= PIECE_BYTES;
        if is_full { self.store_batch().await } else { Ok(()) }
    }

    async fn read_all(&mut self, mut reader: Reader) -> Result<(), CommandError> {
        while let Some(frame) = reader.next().await? {
            match frame {
                Frame::Lineage(lineage) => self.take_lineage(lineage)?,
                Frame::Tree { id, label, size, basis } => self.take_tree(&mut reader, id, label, size, basis).await?,
                Frame::File { content, basis } => self.take_file(&mut reader, content, basis).await?,
                Frame::Piece(_) | Frame::End(_) => return Err(damaged("a piece is out of place")),
            }
        }
        if self.awaited.is_empty() { self.store_batch().await } else { Err(damaged("a file is missing")) }
    }

    async fn settle(&mut self, disputes: Vec<Dispute>) -> Result<(), CommandError> {
        for dispute in disputes {
            let Dispute { path, base, sides } = dispute.clone();
            let question = self.engine.look(|share, _| {
                let wanted = |content| share.wanted(share.head.tree().find(&path).unwrap_or(EntryId::ROOT), content);
                let (base, sides) = (wanted(base), sides.map(|(author, content)| (author, wanted(content))));
                Work::Ask(Question::Merge { path: path.clone(), base, sides })
            });
            let reply =
                self.engine.request(question.await).await?.map_err(|fault| CommandError::from(fault).about(&path))?;
            let Outcome::Answered(answer) = reply else { return Err(unexpected()) };
            if let Some(made) = answer.made() {
                self.note_made(made.clone());
            }
            self.answers.insert(dispute, answer);
        }
        Ok(())
    }

    /// None of the snapshots comes from another. Two are merged from what their common ones come to.
    fn merged(&mut self, ids: Vec<Digest>) -> BoxFuture<'_, Result<Arc<Merged>, CommandError>> {
        Box::pin(async move {
            let Some((&last, others)) = ids.split_last() else { return Ok(Arc::default()) };
            if let Some(known) = self.merged.get(&ids) {
                return Ok(known.clone());
            }
            if ids.len() > MERGES_MAX / 4 || self.merged.len() >= MERGES_MAX {
                return Err(refused("the snapshots have parted and met too often to be merged at once"));
            }
            let merged = if others.is_empty() {
                let label = &self.shelf.get(last).ok_or_else(unexpected)?.label;
                Merged { contents: self.tree(last).await?.1, author: label.credit(), time: label.created }
            } else {
                // It counts against the limit while the merges that it needs are made.
                self.merged.insert(ids.clone(), Arc::default());
                let of_last: BTreeSet<Digest> = self.shelf.ancestry([last]).into_iter().collect();
                let common = self.shelf.ancestry(others.to_vec()).into_iter();
                let common =
                    self.shelf.newest(common.filter(|id| of_last.contains(id) && self.shelf.get(*id).is_some()));
                let (base, one, other) =
                    (self.merged(common).await?, self.merged(others.into()).await?, self.merged(vec![last]).await?);
                let contents = loop {
                    let mut seeded = IdSource::new(digest_of(&ids).0);
                    match merge(&base.contents, [one.side(), other.side()], &|_| true, &self.answers, &mut seeded) {
                        Ok(contents) => break contents,
                        Err(disputes) => self.settle(disputes).await?,
                    }
                };
                Merged { contents, author: format!("{}+{}", one.author, other.author), time: one.time.max(other.time) }
            };
            Ok(self.merged.entry(ids).insert_entry(merged.into()).get().clone())
        })
    }

    async fn join_head(mut self, known: BTreeSet<Digest>, by: &Actor) -> Result<Received, CommandError> {
        let held: Vec<Digest> = self.shelf.held().map(|(id, _)| id).collect();
        let before = self.merged(self.shelf.newest(held.iter().copied().filter(|id| known.contains(id)))).await?;
        let newest = self.shelf.newest(held);
        let credits = newest.iter().filter_map(|id| self.arrived.get(id)).map(|packed| packed.held.label.credit());
        let author = Vec::from_iter(credits.collect::<BTreeSet<_>>()).join("+");
        let (after, engine) = (self.merged(newest).await?, self.engine);
        engine.save_documents().await;
        for _ in 0..TRIES {
            let tried = engine.transact(|share, now| {
                let present = share.contents();
                let sides = [
                    Side { contents: &present, author: OWN_SIDE, time: now },
                    Side { author: &author, ..after.side() },
                ];
                let may_merge = |path: &_| share.settings.policy(path) == Policy::Merge;
                let wanted = merge(&before.contents, sides, &may_merge, &self.answers, &mut share.ids)?;
                Ok(share.become_like([&present, &wanted], (&author, by), &self.sketches, now).map(|outcome| {
                    let ids = self.shelf.ancestry(self.arrived.keys().copied());
                    for id in ids.iter().filter(|id| !known.contains(id)) {
                        share.shelf.snapshots.insert(*id, Snapshot { held: None, ..self.shelf.snapshots[id].clone() });
                    }
                    let mut snapshots = Vec::new();
                    for (id, packed) in ids.into_iter().filter_map(|id| self.arrived.remove_entry(&id)) {
                        share.shelve(id, packed, now);
                        snapshots.extend(share.shelf.info(id));
                    }
                    let open = share.open_conflicts(now).into_iter().filter(|conflict| conflict.needs_person());
                    let conflicts = open.map(|conflict| conflict.path).collect();
                    Received { snapshots, changed: outcome.restored, removed: outcome.removed, conflicts }
                }))
            });
            match tried.await? {
                Ok(received) => return received,
                Err(disputes) => self.settle(disputes).await?,
            }
        }
        Err(refused("the files to be merged keep changing; try again in a quieter moment"))
    }
}

impl Engine {
    /// Takes what [`Engine::export_snapshots`] gives. What is damaged or cut short is refused whole.
    pub async fn import_snapshots(&self, bytes: Pieces, by: &Actor) -> Result<Received, CommandError> {
        let reader = Reader::start(bytes).await?;
        let (_one_at_a_time, _reprieve) = (self.shelving.lock().await, self.reprieve().await);
        let shelf = self.look(|share, _| share.shelf.clone()).await;
        let known = shelf.snapshots.keys().copied().collect();
        let (arrived, awaited, batch, sketches, bytes, entries, answers, merged) = Default::default();
        let mut reception =
            Reception { engine: self, shelf, arrived, awaited, batch, sketches, bytes, entries, answers, merged };
        reception.read_all(reader).await?;
        if reception.arrived.is_empty() { Ok(Received::default()) } else { reception.join_head(known, by).await }
    }
}
