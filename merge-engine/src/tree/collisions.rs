//! Two things with one name. Folders join, equal files become one, and otherwise a file makes way.

use std::collections::BTreeSet;

use protocol::{EntryId, VersionId};

use super::absorb::Absorption;
use super::{Conflict, FileRef, Place};

/// Conflict copies are named so that common file systems can hold them without a stand-in.
const COPY_NAME_BYTES_MAX: usize = 255;

impl Absorption<'_, '_> {
    pub(super) fn settle_collisions(&mut self) {
        let shares_place = |id: &EntryId| self.rival(*id).is_some();
        let mut newcomers: Vec<EntryId> = self.arrived.iter().copied().filter(shares_place).collect();
        newcomers.sort_by_cached_key(|id| std::cmp::Reverse(self.head.tree().path(*id)));
        while let Some(newcomer) = newcomers.pop() {
            let Some(rival) = self.rival(newcomer) else { continue };
            match (self.head.file(newcomer), self.head.file(rival)) {
                (None, None) => newcomers.extend(self.join_folders(newcomer, rival)),
                (Some(file), None) => self.turn_away(newcomer, file, rival, "a folder has the same name"),
                (None, Some(file)) => self.make_way(rival, file, newcomer, "a folder has the same name"),
                (Some(new), Some(old)) => self.settle_files((newcomer, new), (rival, old)),
            }
            newcomers.push(newcomer);
        }
    }

    fn rival(&self, id: EntryId) -> Option<EntryId> {
        self.head.tree().at(&self.head.tree().get(id)?.place).find(|other| *other != id)
    }

    /// Takes `newcomer` out of the head in favour of `rival`. If it can, the replica keeps what it has as the rival,
    /// so that nothing is sent; the result says whether it did.
    fn yield_to(&mut self, newcomer: EntryId, rival: EntryId) -> bool {
        self.head.set(newcomer, None);
        let busy = self.context.is_busy;
        let free = self.view.last_item(rival).is_none() && !busy(rival) && !busy(newcomer);
        let adopted = free && self.view.seen().has(newcomer) && self.view.base().has(newcomer);
        if adopted {
            self.view.rekey(newcomer, rival);
        }
        adopted
    }

    fn join_folders(&mut self, newcomer: EntryId, rival: EntryId) -> Vec<EntryId> {
        let children: Vec<EntryId> = self.head.tree().children(newcomer).collect();
        for &child in &children {
            if let Some(name) = self.head.tree().get(child).map(|entry| entry.place.name.clone()) {
                self.head.set_place(child, Place { folder: rival, name });
            }
        }
        self.yield_to(newcomer, rival);
        children
    }

    fn settle_files(&mut self, (newcomer, new): (EntryId, FileRef), (rival, old): (EntryId, FileRef)) {
        let (own, theirs) = (self.head.version(new.version).clone(), self.head.version(old.version).clone());
        // A replica that joins with an old copy of the share is behind, and has no news.
        let reach = if self.context.joining { usize::MAX } else { 1 };
        let equal = self.head.ancestry(old.version).take(reach).find(|(_, version)| version.content == own.content);
        // A replica that holds both has them as two files, and an edit of one must not take the other's bytes away.
        let holds_both = self.view.seen().has(rival) && self.view.seen().has(newcomer) && !self.context.joining;
        let Some((equal, _)) = equal.filter(|_| !holds_both && self.lease(newcomer).is_none()) else {
            return match (self.lease(newcomer).is_none(), new.version) < (self.lease(rival).is_none(), old.version) {
                true => self.make_way(rival, old, newcomer, "another file has the same name"),
                false => self.turn_away(newcomer, new, rival, "another file has the same name"),
            };
        };
        let holds_own = self.view.base_file(newcomer) == Some(new);
        let mut agreed = FileRef { node: old.node, version: equal };
        if equal == old.version && own.attributes.executable.is_some_and(|bit| bit != theirs.attributes.is_executable())
        {
            // Neither side changed the run bit, and the one that lacks it may just have had no way to keep it.
            let attributes = protocol::Attributes { executable: Some(true), ..theirs.attributes };
            let parents = vec![old.version, new.version];
            let version = self.head.add_version(old.node, protocol::Version { attributes, parents, ..theirs });
            self.head.set_version(FileRef { version, ..old });
            agreed.version = new.version;
        }
        if self.yield_to(newcomer, rival) {
            // An older agreed version stays as it is, for the equal bytes are then still to be delivered.
            let version = self.view.base_file(rival).filter(|_| !holds_own).map_or(agreed.version, |file| file.version);
            self.view.update_base(rival, |base| base.value.file = Some(FileRef { version, ..agreed }));
        }
    }

    /// If a conflict copy already has the newcomer's bytes, it is sent there, where the two then become one.
    fn turn_away(&mut self, newcomer: EntryId, file: FileRef, keeper: EntryId, cause: &str) {
        match self.copy_holding(keeper, file) {
            Some(place) => self.head.set_place(newcomer, place),
            None => self.make_way(newcomer, file, keeper, cause),
        }
    }

    /// Looks among the copies that made way for `keeper`, and those that made way for them when they had the name.
    fn copy_holding(&self, keeper: EntryId, file: FileRef) -> Option<Place> {
        let content = |file: FileRef| self.head.version(file.version).content;
        let name = &self.head.tree().get(keeper)?.place;
        let (mut keepers, mut met) = (vec![keeper], BTreeSet::from([keeper]));
        while let Some(keeper) = keepers.pop() {
            for (_, conflict) in self.head.conflicts_of(keeper) {
                let Conflict::Copy { copy, place, .. } = conflict else { continue };
                let is_there = self.head.tree().get(*copy).is_some_and(|entry| entry.place == *place);
                let is_beside = is_there && place.folder == name.folder && place != name;
                if is_beside && self.head.file(*copy).map(content) == Some(content(file)) {
                    return Some(place.clone());
                }
                keepers.extend(met.insert(*copy).then_some(*copy));
            }
        }
        None
    }

    fn make_way(&mut self, id: EntryId, file: FileRef, keeper: EntryId, cause: &str) {
        let Some(place) = self.head.tree().get(id).map(|entry| self.conflict_place(&entry.place, file.version)) else {
            return;
        };
        self.head.set_place(id, place.clone());
        self.head.conflicts.insert((keeper, file.version), Conflict::Copy { copy: id, place, cause: cause.into() });
    }

    /// A free place beside `place`, named from the version's own record and so the same on every replica.
    pub(super) fn conflict_place(&self, place: &Place, id: VersionId) -> Place {
        let version = self.head.version(id);
        let author = version.author();
        let note = format!(
            "conflict from {} {} {}",
            &author[..author.floor_char_boundary(80)],
            version.recorded.date(),
            id.short()
        );
        let mut candidate = Place { folder: place.folder, name: place.name.with_note(&note, COPY_NAME_BYTES_MAX) };
        for number in 2.. {
            if self.head.tree().at(&candidate).next().is_none() {
                break;
            }
            candidate.name = place.name.with_note(&format!("{note} {number}"), COPY_NAME_BYTES_MAX);
        }
        candidate
    }
}
