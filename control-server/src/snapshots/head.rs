//! The head as a snapshot has it, and making the head equal to one.

use std::collections::{BTreeMap, BTreeSet};

use merge_engine::snapshot::{Contents, File, Item};
use merge_engine::tree::{Conflict, Entry, FileRef, Place};
use protocol::{Attributes, Content, EntryId, NodeId, RelPath, Sketch, Timestamp, Version};

use crate::engine::CommandError;
use crate::history::Restored;
use crate::leases::Actor;
use crate::share::Share;

pub(super) type Sketches = BTreeMap<Content, Box<Sketch>>;

impl Share {
    pub(super) fn contents(&self) -> Contents {
        let item = |(id, entry): (EntryId, &Entry<Option<FileRef>>)| {
            let version = entry.value.map(|file| self.head.version(file.version));
            let file = version.map(|of| File { content: of.content, attributes: of.attributes, marked: of.marked });
            (self.head.tree().path(id), Item { id, file, copy_of: None })
        };
        Contents(self.head.tree().iter().filter(|(id, _)| !self.is_marker_entry(*id)).map(item).collect())
    }

    /// `present` is the head. All of `wanted`'s content is kept. It refuses if it would change a file that is locked.
    pub(super) fn become_like(
        &mut self,
        [present, wanted]: [&Contents; 2],
        (author, by): (&str, &Actor),
        sketches: &Sketches,
        now: Timestamp,
    ) -> Result<Restored, CommandError> {
        // A replica may still hold what has left the head, and must not take something else for that.
        let (replicas, head) = (&self.replicas, &self.head);
        let is_taken = |id| head.tree().has(id) || replicas.iter().any(|one| one.view.last_item(id).is_some());
        let wanted = wanted.aligned(present, is_taken, &mut self.ids);
        let (was, will_be) = (present.by_id(), wanted.by_id());
        let essence = |of: &BTreeMap<_, (_, Option<File>)>, id| of.get(&id).and_then(|at| Some(at.1?.essence()));
        let is_changed = |id: EntryId| essence(&was, id) != essence(&will_be, id);
        self.check_unleased(was.keys().copied().filter(|id| is_changed(*id)), by)?;

        self.lift_markers();
        let mut outcome = Restored::default();
        for (path, item) in present.0.iter().rev().filter(|(_, item)| !will_be.contains_key(&item.id)) {
            self.head.set(item.id, None);
            outcome.removed.extend(item.file.map(|_| path.to_string()));
        }
        let mut copies: BTreeSet<(&RelPath, EntryId, &String)> = BTreeSet::new();
        for (path, Item { id, file, copy_of }) in &wanted.0 {
            let Some((above, name)) = path.split_last() else { continue };
            let place = Place { folder: wanted.0.get(&above).map_or(EntryId::ROOT, |folder| folder.id), name };
            let Some(file) = file.filter(|_| is_changed(*id)) else {
                outcome.restored.extend(file.filter(|_| was[id].0 != path).map(|_| path.to_string()));
                self.head.set(*id, Some(Entry { place, value: self.head.file(*id) }));
                continue;
            };
            let current = self.head.file(*id);
            let keeps_its_links = |old: &FileRef| {
                self.head.names_of(old.node).all(|other| essence(&will_be, other) == Some(file.essence()))
            };
            let node = current.filter(keeps_its_links).map_or_else(|| NodeId(self.ids.draw()), |old| old.node);
            let modified = if current.is_some() { Some(now) } else { file.attributes.modified };
            let version = Version {
                parents: current.map(|old| old.version).into_iter().collect(),
                sketch: sketches.get(&file.content).cloned(),
                marked: file.marked,
                ..Version::first(file.content, Attributes { modified, ..file.attributes }, author, now)
            };
            let version = self.head.add_version(node, version);
            self.head.set(*id, Some(Entry { place, value: Some(FileRef { node, version }) }));
            if file.marked && self.head.conflicts_of(*id).all(|(_, conflict)| *conflict != Conflict::Marks) {
                self.head.conflicts.insert((*id, version), Conflict::Marks);
            }
            copies.extend(copy_of.as_ref().map(|(keeper, cause)| (keeper, *id, cause)));
            outcome.restored.push(path.to_string());
        }
        for (keeper, copy, cause) in copies {
            if let Some((keeper, Entry { place, value: Some(file) })) =
                wanted.0.get(keeper).zip(self.head.tree().get(copy))
            {
                let conflict = Conflict::Copy { copy, place: place.clone(), cause: cause.clone() };
                self.head.conflicts.insert((keeper.id, file.version), conflict);
            }
        }
        self.commander = by.name().map(Into::into);
        self.publish(author, None, now);
        self.commander = None;
        outcome.removed.reverse();
        Ok(outcome)
    }
}
