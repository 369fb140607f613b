//! Where things are: new folders, moves and deletes, and the conflicts between them and the head.

use protocol::EntryId;

use super::absorb::Absorption;
use super::{Agreed, Entry, FileRef};

impl Absorption<'_, '_> {
    pub(super) fn place(&mut self, id: EntryId) {
        let Some(seen) = self.view.seen().get(id) else { return };
        let item = seen.value.item.clone();
        if self.view.is_moved(id) {
            self.record_move(id);
        } else if self.view.is_new(id) && item.is_folder() {
            self.ensure_folder(id);
        } else if self.view.is_new(id) {
            self.create_file(id);
        }
        if item.is_folder() && self.view.is_touched(id) {
            self.view.update_base(id, |base| base.value.item = item);
        }
    }

    /// Puts a folder of the replica in the head, with those above it. This is how an update outlives the deletion of
    /// its path.
    pub(super) fn ensure_folder(&mut self, id: EntryId) {
        let absent =
            self.view.seen().lineage(id).map(|(above, _)| above).take_while(|above| !self.head.tree().has(*above));
        for folder in absent.collect::<Vec<_>>().into_iter().rev() {
            self.arrive(folder, None);
        }
    }

    /// Puts an entry in the head at the place where the replica has it, and records that place as agreed.
    pub(super) fn arrive(&mut self, id: EntryId, file: Option<FileRef>) {
        let Some(place) = self.wanted_place(id) else { return };
        self.ensure_folder(place.folder);
        self.agree_on_place(id);
        self.head.set(id, Some(Entry { place, value: file }));
        self.arrived.insert(id);
    }

    /// A new file's base is given its version by the caller.
    pub(super) fn agree_on_place(&mut self, id: EntryId) {
        let (Some(seen), Some(wanted)) = (self.view.seen().get(id).cloned(), self.wanted_place(id)) else { return };
        // Whatever was agreed to be here has surely gone, with no need for a second look.
        let displaced: Vec<EntryId> =
            self.view.base().at(&seen.place).filter(|old| self.view.is_missing(*old)).collect();
        for old in displaced {
            self.deleted.extend(self.view.base().subtree(old).into_iter().filter(|gone| self.view.is_missing(*gone)));
        }
        let old = self.view.base().get(id).map(|base| base.value.clone());
        let stands_for = (wanted.name != seen.place.name).then_some(wanted.name);
        let value = Agreed { stands_for, ..old.unwrap_or_else(|| Agreed::new(seen.value.item, None)) };
        self.view.set_base(id, Some(Entry { place: seen.place, value }));
    }

    /// A file as the head has it under another name, or else as the replica last agreed to it.
    pub(super) fn current(&self, file: FileRef) -> FileRef {
        FileRef { version: self.head.version_of(file.node).unwrap_or(file.version), ..file }
    }

    /// Puts back something that the head has deleted. A folder brings what it held, which moved with it.
    fn revive(&mut self, top: EntryId) {
        for id in self.view.seen().subtree(top) {
            if self.view.base().has(id) && !self.head.tree().has(id) {
                self.arrive(id, self.view.base_file(id).map(|file| self.current(file)));
            }
        }
    }

    fn record_move(&mut self, id: EntryId) {
        let (Some(wanted), Some(base)) = (self.wanted_place(id), self.view.base().get(id)) else { return };
        let agreed = base.head_place();
        let Some(in_head) = self.head.tree().get(id).cloned() else {
            // A move outlives a delete. A mere change of spelling by the replica is no move.
            return match wanted == agreed {
                true => self.agree_on_place(id),
                false => self.revive(id),
            };
        };
        if wanted == agreed || wanted == in_head.place {
            return self.agree_on_place(id);
        }
        if in_head.place != agreed {
            return self.fork(id, id);
        }
        let above = self.view.seen().lineage(wanted.folder).map(|(folder, _)| folder);
        let closes_loop = above.filter(|folder| self.head.tree().is_within(*folder, id)).last();
        match closes_loop {
            Some(top) => self.fork(top, id),
            None => self.arrive(id, in_head.value),
        }
    }

    /// Keeps both of two arrangements that one tree cannot hold: a thing moved two ways, or folders moved into each
    /// other. The head keeps its own, and the replica's, from `top` down, becomes new folders and new names for the
    /// same files. Only what the head has within `disputed` is doubled.
    fn fork(&mut self, top: EntryId, disputed: EntryId) {
        let doubled = |id: &EntryId| self.head.tree().is_within(*id, disputed) && self.view.base().has(*id);
        let doubled: Vec<EntryId> = self.view.seen().subtree(top).into_iter().filter(doubled).collect();
        // A rename within the folder that only the other side made is carried over to the twin.
        let other_name = |id: &EntryId| {
            let (now, was) = (&self.head.tree().get(*id)?.place, self.view.base().get(*id)?.head_place());
            (now.folder == was.folder && now.name != was.name && !self.view.is_moved(*id)).then(|| now.name.clone())
        };
        let other_names: Vec<_> = doubled.iter().map(other_name).collect();
        for (original, other_name) in doubled.into_iter().zip(other_names) {
            let (twin, file) = (EntryId(self.context.ids.draw()), self.head.file(original));
            // What the replica has deleted from it goes along, or it would seem to have been moved by the other side.
            let is_unmoved = |id: &EntryId| self.head.tree().get(*id).is_some_and(|at| at.place.folder == original);
            let missing = self.view.base().children(original).filter(|child| self.view.is_missing(*child));
            let missing: Vec<EntryId> = missing.filter(is_unmoved).collect();
            self.view.rekey(original, twin);
            self.arrive(twin, file);
            for (child, name) in missing
                .into_iter()
                .filter_map(|id| Some((id, self.head.tree().get(id)?.place.name.clone())))
                .collect::<Vec<_>>()
            {
                self.head.set_place(child, super::Place { folder: twin, name });
            }
            if let Some((name, place)) = other_name.zip(self.wanted_place(twin)) {
                self.head.set_place(twin, super::Place { name, ..place });
            }
            self.pending.push(twin);
        }
    }

    pub(super) fn apply_deletes(&mut self) {
        let mut deleted: Vec<EntryId> = std::mem::take(&mut self.deleted).into_iter().collect();
        deleted.sort_by_cached_key(|id| self.view.base().path(*id));
        for id in deleted.into_iter().rev() {
            if self.view.is_missing(id) {
                if self.yields_to_delete(id) {
                    self.head.set(id, None);
                }
                self.view.set_base(id, None);
            }
        }
    }

    /// A delete removes only what the replica had seen, and nothing that another holds a lease on. Whatever stays in
    /// the head is delivered to it afresh.
    fn yields_to_delete(&self, id: EntryId) -> bool {
        let (Some(in_head), Some(base)) = (self.head.tree().get(id), self.view.base().get(id)) else { return false };
        if self.is_leased_to_another(id) {
            return false;
        }
        let mut deleted_with_it = self.view.base().lineage(id).take_while(|(above, _)| self.view.is_missing(*above));
        if deleted_with_it
            .any(|(above, was)| self.head.tree().get(above).is_some_and(|now| now.place != was.head_place()))
        {
            return false;
        }
        match in_head.value.zip(base.value.file) {
            None => self.head.tree().children(id).next().is_none(),
            Some((now, agreed)) => {
                let unedited = self.head.version(now.version).content == self.head.version(agreed.version).content;
                unedited || (now.node == agreed.node && self.head.names_of(now.node).nth(1).is_some())
            }
        }
    }
}
