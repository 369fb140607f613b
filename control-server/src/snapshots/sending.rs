//! Publishing snapshots: what another share lacks, and nothing that is not in a snapshot.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use merge_engine::snapshot::Contents;
use protocol::message::piece_ranges;
use protocol::{Content, Digest, EntryId, RelPath};

use super::bundle::{Frame, Writer, pack, part_of, reference_range};
use super::{Shelf, contents_of};
use crate::blobs::{Pieces, READS_AT_ONCE, ahead, compute, produce};
use crate::engine::{CommandError, Engine};

/// Below this size, reading the earlier version costs more than it saves.
const DELTA_BYTES_MIN: u64 = 2048;

/// The start of an id is enough to say what a share has.
pub const SHORT_ID_DIGITS: usize = 16;

struct Plan {
    lineages: Vec<Frame>,
    /// Parents first.
    sent: Vec<Digest>,
    /// Those that both have, parents first.
    common: Vec<Digest>,
}

struct Part {
    path: RelPath,
    content: Content,
    basis: Option<Content>,
    range: Range<u64>,
}

impl Shelf {
    /// Earlier snapshots go with a named one only if they have been published before, since a merge may need those.
    fn plan_sending(&mut self, name: Option<&str>, theirs: &[String]) -> Result<Plan, CommandError> {
        let theirs: BTreeSet<&str> = theirs.iter().filter_map(|id| id.get(..SHORT_ID_DIGITS)).collect();
        let (held, named) =
            (Vec::from_iter(self.held().map(|(id, _)| id)), name.map(|name| self.named(name)).transpose()?);
        let has = |id: &Digest| theirs.contains(&id.to_string()[..SHORT_ID_DIGITS]);
        let lacking =
            Vec::from_iter(self.ancestry(named.map_or(held.clone(), |id| vec![id])).into_iter().filter(|id| !has(id)));
        let goes =
            |id: &Digest| self.get(*id).is_some_and(|one| one.is_exchanged || named.is_none_or(|named| named == *id));
        let sent: Vec<Digest> = lacking.iter().copied().filter(goes).collect();
        let common = self.ancestry(held).into_iter().filter(|id| has(id) && self.get(*id).is_some()).collect();
        let lineages = lacking.iter().map(|id| Frame::Lineage(self.snapshots[id].lineage.clone())).collect();
        for id in &sent {
            self.snapshots
                .get_mut(id)
                .and_then(|one| one.held.as_mut())
                .into_iter()
                .for_each(|held| held.is_exchanged = true);
        }
        Ok(Plan { lineages, sent, common })
    }
}

/// The pieces of the files that are not `known`, which they then are.
fn new_parts(tree: &Contents, earlier: &Contents, known: &mut BTreeSet<Content>) -> Vec<Part> {
    let (was, mut parts) = (earlier.by_id(), Vec::new());
    for (path, id, file) in tree.files().filter(|(.., file)| known.insert(file.content)) {
        let basis = was.get(&id).and_then(|(_, old)| *old).or(earlier.file(path)).map(|old| old.content);
        let (content, basis) = (file.content, basis.filter(|old| old.size.min(file.content.size) >= DELTA_BYTES_MIN));
        parts.extend(piece_ranges(content.size).map(|range| Part { path: path.clone(), content, basis, range }));
    }
    parts
}

impl Engine {
    pub(super) async fn read_kept(&self, content: Content, range: Range<u64>) -> Result<Vec<u8>, CommandError> {
        self.read_part(&self.look(|share, _| share.wanted(EntryId::ROOT, content)).await, range).await
    }

    pub(super) async fn read_reference(
        &self,
        basis: Option<Content>,
        piece: &Range<u64>,
    ) -> Result<Vec<u8>, CommandError> {
        let Some(basis) = basis else { return Ok(Vec::new()) };
        self.read_kept(basis, reference_range(piece, basis.size)).await
    }

    async fn frames_of(
        self: Arc<Self>,
        Part { path, content, basis, range }: Part,
    ) -> Result<Vec<Frame>, CommandError> {
        let opening = (range.start == 0).then_some(Frame::File { content, basis });
        let reads = futures::try_join!(self.read_kept(content, range.clone()), self.read_reference(basis, &range));
        let (bytes, reference) = reads.map_err(|error| error.about(&path))?;
        Ok(opening.into_iter().chain([compute(move || pack(&bytes, &reference)).await??]).collect())
    }

    async fn send_plan(self: Arc<Self>, plan: Plan, mut writer: Writer) -> Result<(), CommandError> {
        for lineage in plan.lineages {
            writer.write(lineage).await?;
        }
        let (mut known, mut last) = (BTreeSet::new(), (None, Vec::new(), Contents::default()));
        for &id in plan.common.iter().filter(|_| !plan.sent.is_empty()) {
            let (bytes, tree) = self.stored_tree(id).await?;
            known.extend(contents_of(&tree));
            last = (Some(id), bytes, tree);
        }
        for id in plan.sent {
            let (bytes, tree) = self.stored_tree(id).await?;
            let label = self.look(|share, _| share.shelf.get(id).map(|held| held.label.clone())).await;
            let (label, size) = (label.ok_or_else(crate::blobs::unexpected)?, bytes.len() as u64);
            writer.write(Frame::Tree { id, label, size, basis: last.0 }).await?;
            for range in piece_ranges(size) {
                let reference = part_of(&last.1, reference_range(&range, last.1.len() as u64));
                writer.write(pack(part_of(&bytes, range), reference)?).await?;
            }
            let (parts, engine) = (new_parts(&tree, &last.2, &mut known), self.clone());
            let read = futures::stream::iter(parts).map(move |part| engine.clone().frames_of(part));
            let mut frames = read.map(ahead).buffered(READS_AT_ONCE).boxed();
            while let Some(frames) = frames.try_next().await? {
                for frame in frames {
                    writer.write(frame).await?;
                }
            }
            last = (Some(id), bytes, tree);
        }
        writer.finish().await
    }

    /// What to give [`Engine::export_snapshots`] on another server.
    pub async fn snapshots_held(&self) -> Vec<String> {
        self.look(|share, _| share.shelf.held().map(|(id, _)| id.to_string()[..SHORT_ID_DIGITS].into()).collect()).await
    }

    /// The named snapshot, or all, for a share that has the snapshots with the ids `theirs`.
    pub async fn export_snapshots(
        self: &Arc<Self>,
        name: Option<&str>,
        theirs: &[String],
    ) -> Result<Pieces, CommandError> {
        let (engine, plan) = (self.clone(), self.transact(|share, _| share.shelf.plan_sending(name, theirs)).await??);
        Ok(produce(async move |outlet| engine.send_plan(plan, Writer::start(outlet).await?).await))
    }
}
