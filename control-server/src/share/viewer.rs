//! A replica that only receives. What is changed in it never joins the head, and is never overwritten.
//!
//! An edit stays in place until the head changes that file. It then becomes a file of the viewer's own, as anything
//! new or moved is at once: one that is seen and has no base. Such a file is renamed if the head wants its name.
//! What the viewer deletes is delivered again.

use std::collections::BTreeSet;

use merge_engine::tree::{Agreed, Entry, FileRef, Head, Place};
use protocol::{Action, EntryId, Held, IdSource, Item, Timestamp};

use super::{Replica, Share};
use crate::planner::deliver::{Next, Target, is_behind};

impl Replica {
    pub fn is_viewer(&self) -> bool {
        self.member.as_ref().is_some_and(|member| member.receives_only)
    }

    /// Whether a change that stays here needs an update. A new file is not even read unless it is in the way.
    pub(super) fn own_change_needs_work(&self, id: EntryId) -> bool {
        self.in_the_way.contains_key(&id) || (self.view.is_unread(id) && self.view.base().has(id))
    }

    /// Parts an entry, and all that is or was below it, from the head's.
    pub(super) fn disown(&mut self, top: EntryId, ids: &mut IdSource) {
        let (mut pending, mut all) = (vec![top], BTreeSet::from([top]));
        while let Some(id) = pending.pop() {
            let below = self.view.seen().children(id).chain(self.view.base().children(id));
            pending.extend(below.filter(|child| all.insert(*child)));
        }
        if all.iter().any(|id| self.busy.contains_key(id)) {
            return;
        }
        all.retain(|id| self.view.base().has(*id));
        for id in all {
            let own = EntryId(ids.draw());
            self.view.rekey(id, own);
            self.view.set_base(own, None);
        }
    }

    /// The version of the head's file `of` that the entry has been read to hold.
    fn held_version(&self, head: &Head, id: EntryId, of: EntryId) -> Option<FileRef> {
        let (content, file) = (self.view.fresh(id)?.taken.content, head.file(of)?);
        let (version, _) = head.ancestry(file.version).find(|(_, version)| version.content == content)?;
        Some(FileRef { version, ..file })
    }

    fn keep_edit(&mut self, head: &Head, id: EntryId, item: Item, ids: &mut IdSource) {
        let Some(agreed) = self.view.base_file(id) else {
            return self.view.update_base(id, |base| base.value.item = item);
        };
        let Some(fresh) = self.view.fresh(id) else { return };
        let is_unedited = fresh.taken.content == head.version(agreed.version).content;
        // A later version is a write of ours whose end we never heard. An earlier one is the viewer's own choice.
        let is_later = |file: &FileRef| head.ancestry(file.version).any(|(older, _)| older == agreed.version);
        match is_unedited.then_some(agreed).or_else(|| self.held_version(head, id, id).filter(is_later)) {
            Some(file) => self.view.update_base(id, |base| (base.value.item, base.value.file) = (item, Some(file))),
            None if is_behind(head, &self.view, id) => self.disown(id, ids),
            None => {}
        }
    }

    /// The topmost of the things that are changed only here.
    pub fn own_changes(&self) -> impl Iterator<Item = EntryId> {
        let is_top = |id: &EntryId| self.view.seen().get(*id).is_some_and(|seen| !self.view.is_new(seen.place.folder));
        let is_known = |id: &EntryId| self.view.is_new(*id) || !self.view.is_unread(*id);
        let all = self.is_viewer().then_some(&self.changes.all).into_iter().flatten();
        all.copied().filter(is_top).filter(is_known)
    }
}

impl Share {
    /// Takes the place of joining the replica's changes to the head.
    pub(super) fn keep_changes(&mut self, index: usize, now: Timestamp) {
        let changed = self.replicas[index].idle_changes();
        let (head, replica) = (&self.head, &mut self.replicas[index]);
        for id in changed {
            let is_gone = replica.changes.missing.get(&id).is_some_and(|absence| absence.confirmed);
            match replica.view.seen().get(id).map(|seen| seen.value.item.clone()) {
                _ if !replica.view.base().has(id) => {}
                _ if is_gone || replica.view.is_moved(id) => replica.disown(id, &mut self.ids),
                Some(item) => replica.keep_edit(head, id, item, &mut self.ids),
                None => {}
            }
        }
        replica.reconsider(head, now);
        (replica.changes.due, replica.changes.matching_until) = (false, None);
        (replica.record.joined, replica.record.held_at) = (true, None);
    }

    /// What to do about something of the viewer's own that has been in the way. A file has been read by now.
    pub(super) fn make_way(&mut self, index: usize, own: EntryId, wanted: EntryId) -> Next {
        let next = self.plan(index, |delivery| delivery.next(wanted));
        let (head, replica) = (&self.head, &mut self.replicas[index]);
        let is_due = !replica.view.is_changed(wanted) && !replica.busy.contains_key(&wanted);
        let (target, seen) = match (next, replica.view.seen().get(own).cloned()) {
            (Next::Meet(other, target), Some(seen)) if other == own && is_due => (target, seen),
            _ => {
                replica.in_the_way.remove(&own);
                replica.unsettled.insert(wanted);
                return Next::Rest;
            }
        };
        let (item, file) = (seen.value.item, replica.held_version(head, own, wanted));
        let is_the_same = file.is_some() || (item.is_folder() && head.file(wanted).is_none());
        if is_the_same && !replica.view.base().has(wanted) {
            let stands_for = (target.head_name != seen.place.name).then_some(target.head_name);
            replica.view.rekey(own, wanted);
            let value = Agreed { stands_for, ..Agreed::new(item, file) };
            replica.view.set_base(wanted, Some(Entry { place: seen.place, value }));
            return Next::Rest;
        }
        let tree = replica.view.seen();
        let notes = (1..).map(|number| if number == 1 { "my version".into() } else { format!("my version {number}") });
        let mut places = notes.map(|note: String| Place { name: seen.place.name.with_note(&note, 255), ..seen.place });
        let is_free = |place: &Place| tree.clashing(place).next().is_none() && head.tree().at(place).next().is_none();
        let Some(place) = places.find(is_free) else { return Next::Rest };
        let (from, path) = (tree.path(own), tree.path_of(&place));
        let action = match (item, replica.view.fresh(own)) {
            (Item::File(file), Some(fresh)) => {
                Action::MoveFile { from, path, held: Held { revision: file.revision, content: fresh.taken.content } }
            }
            (Item::Folder { key }, _) if replica.capabilities().is_some_and(|can| can.moves_folders) => {
                Action::MoveFolder { from, path, key }
            }
            _ => return Next::Stuck("the share needs this name; rename your own folder".into()),
        };
        Next::Act(action, Some(Target { head_name: place.name.clone(), place, file: None, is_own: true }))
    }
}
