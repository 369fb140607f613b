//! What files hold: new files, edits, hard links, and edits that meet another in the head.

use protocol::message::{Answer, Made, Taken};
use protocol::{Attributes, Content, EntryId, FileKey, Item, Name, NodeId, Version, VersionId};

use super::absorb::Absorption;
use super::{Ask, Conflict, Entry, FileRef, Place, Policy};
use crate::content::{MERGE_BYTES_MAX, cloud_copy_original};

/// How many stored versions a cloud's conflict copy is compared with.
const FOLD_CANDIDATES_MAX: usize = 16;
/// The two ends of one swap join the head within this time of each other.
const MOVE_SPAN: std::time::Duration = std::time::Duration::from_mins(2);

/// How an edit joins the head.
enum Joining {
    /// The head has nothing that the edit lacks.
    Replace,
    /// The head holds the same as the edit, or has held it since the replica's base, in this version.
    Adopt(VersionId),
    /// This very version has joined the head before, through another name of the file.
    Repeat,
    /// A new version holds both.
    Merge {
        made: Made,
        attributes: Attributes,
        clash: Option<Clash>,
    },
    KeepBoth(String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Clash {
    Marked,
    /// The merge took the winner's side, so the loser is kept as well.
    Disputed,
}

impl Absorption<'_, '_> {
    fn own_version(&self, taken: &Taken, attributes: Attributes, parent: Option<VersionId>) -> Version {
        Version {
            content: taken.content,
            attributes,
            parents: parent.into_iter().collect(),
            authors: vec![self.context.author.clone()],
            recorded: self.context.now,
            sketch: taken.sketch.clone(),
            marked: taken.marked && parent.is_some_and(|parent| self.head.version(parent).marked),
            stale: false,
            leased: false,
        }
    }

    fn merged_version(
        &self,
        made: Made,
        clashed: bool,
        attributes: Attributes,
        mut parents: [VersionId; 2],
    ) -> Version {
        parents.sort();
        let mut authors: Vec<_> = parents.iter().flat_map(|id| self.head.version(*id).authors.clone()).collect();
        authors.sort();
        authors.dedup();
        let Made { content, sketch, marked } = made;
        // A text may merely quote marks. They count only if a merge put some there, now or before.
        let marked = clashed || (marked && parents.iter().any(|id| self.head.version(*id).marked));
        let (parents, recorded) = (parents.to_vec(), self.context.now);
        let leased = parents.iter().any(|id| self.head.version(*id).leased);
        Version { content, attributes, parents, authors, recorded, sketch, marked, stale: false, leased }
    }

    /// Records that the file as seen is this version.
    fn agree_on_content(&mut self, id: EntryId, file: FileRef) {
        let Some(item) = self.view.seen_file(id).cloned() else { return };
        // Its other names were listed with the very same bytes, whatever becomes of them before they are read.
        let is_alike = |other: &EntryId| {
            let is_agreed_link = self.base_key(*other) == item.key && !(self.context.is_busy)(*other);
            let has_node = self.view.base_file(*other).is_some_and(|agreed| agreed.node == file.node);
            is_agreed_link && has_node && self.view.seen_file(*other) == Some(&item)
        };
        let links: Vec<EntryId> =
            item.key.into_iter().flat_map(|key| self.view.with_key(key)).filter(is_alike).collect();
        for name in links.into_iter().chain([id]) {
            self.view
                .update_base(name, |base| (base.value.item, base.value.file) = (Item::File(item.clone()), Some(file)));
        }
    }

    fn base_key(&self, id: EntryId) -> Option<FileKey> {
        self.view.base().get(id)?.value.item.key()
    }

    /// Another name that the replica has, and has agreed to, for the file with this key.
    fn other_name(&self, id: EntryId, key: Option<FileKey>) -> Option<EntryId> {
        let still_has_key = |other: EntryId| self.view.seen_file(other).is_some_and(|file| file.key == key);
        self.view
            .with_key(key.filter(|_| self.context.has_links)?)
            .find(|&other| other != id && self.base_key(other) == key && still_has_key(other))
    }

    /// The other names that this file had in the replica when it was last agreed.
    fn former_links(&self, id: EntryId) -> Vec<EntryId> {
        let key = self.base_key(id);
        let holders = key.into_iter().flat_map(|key| self.view.with_key(key));
        holders.filter(|other| *other != id && self.base_key(*other) == key).collect()
    }

    pub(super) fn create_file(&mut self, id: EntryId) {
        let (Some(fresh), Some(item)) = (self.view.fresh(id).cloned(), self.view.seen_file(id)) else { return };
        let linked = self.other_name(id, item.key).and_then(|other| self.view.base().get(other)).cloned();
        if let Some((linked, file)) = linked.and_then(|linked| linked.value.file.map(|file| (linked, file))) {
            // It starts as what the other name agreed to, and anything beyond that is an edit of their one file.
            let place = self.view.seen().get(id).map_or(linked.place, |seen| seen.place.clone());
            self.view.set_base(id, Some(Entry { place, value: super::Agreed { stands_for: None, ..linked.value } }));
            return self.arrive(id, Some(self.current(file)));
        }
        if self.fold_cloud_copy(id, &fresh.taken).is_some() {
            return;
        }
        let node = NodeId(self.context.ids.draw());
        let version = self.own_version(&fresh.taken, fresh.taken.attributes, None);
        let file = FileRef { node, version: self.head.add_version(node, version) };
        self.arrive(id, Some(file));
        self.agree_on_content(id, file);
    }

    /// `None` if this is an ordinary new file. A folded copy enters the base only, so that it is then removed.
    fn fold_cloud_copy(&mut self, id: EntryId, taken: &Taken) -> Option<()> {
        let place = self.view.seen().get(id).filter(|_| !self.context.joining)?.place.clone();
        let name = Name::new(&cloud_copy_original(place.name.as_str(), self.context.devices)?).ok()?;
        let original = self.view.seen().at(&Place { name, ..place }).next()?;
        let may_merge = self.policy(original) == Policy::Merge && !self.is_leased_to_another(original);
        let file = self.head.file(original).filter(|_| may_merge)?;
        let stored = self.head.ancestry(file.version).take(FOLD_CANDIDATES_MAX);
        let (ids, stored): (Vec<_>, Vec<_>) = stored.map(|(id, version)| (id, version.content)).unzip();
        let Some(answer) = self.answer(id, Ask::Fold { original, copy: taken.content, stored }) else {
            return Some(());
        };
        let Answer::Folded(index, made) = answer else { return None };

        let current = self.head.version(file.version).clone();
        let own = self.own_version(taken, taken.attributes, Some(*ids.get(index)?));
        let attributes = merged_attributes(current.attributes, own.attributes, current.attributes);
        let own = self.head.add_version(file.node, own);
        if made.content != current.content {
            let merged = self.merged_version(made, false, attributes, [own, file.version]);
            let version = self.head.add_version(file.node, merged);
            self.head.set_version(FileRef { version, ..file });
        }
        self.agree_on_place(id);
        let node = NodeId(self.context.ids.draw());
        self.agree_on_content(id, FileRef { node, version: own });
        Some(())
    }

    fn policy(&self, id: EntryId) -> Policy {
        (self.context.policy)(&self.view.seen().path(id))
    }

    /// Follows a name that the replica has tied to another file, or parted from its other names.
    fn follow_relink(&mut self, id: EntryId, agreed: FileRef) -> FileRef {
        let (key, old_key) = (self.view.seen_file(id).and_then(|file| file.key), self.base_key(id));
        if key == old_key {
            return agreed;
        }
        let in_head = self.head.file(id);
        let has_parted = |other: EntryId| self.view.seen_file(other).is_some_and(|file| file.key != key);
        // A former link may be missing because it has moved, and has yet to be recognised under its new name.
        let lives_on = old_key.is_some_and(|old_key| self.view.with_key(old_key).any(has_parted));
        let parted = lives_on && !self.former_links(id).is_empty();
        let tied = self.other_name(id, key).and_then(|other| self.view.base_file(other));
        let (file, head_file) = match tied {
            // Tying would drop an edit that the head has under this name, so then it counts as a plain edit.
            Some(tied) if tied.node != agreed.node && in_head == Some(agreed) => (tied, self.current(tied)),
            None if parted && in_head.is_none_or(|now| now.node == agreed.node) => {
                let node = NodeId(self.context.ids.draw());
                (FileRef { node, ..agreed }, FileRef { node, ..in_head.unwrap_or(agreed) })
            }
            _ => return agreed,
        };
        if let Some(place) = self.head.tree().get(id).map(|entry| entry.place.clone()) {
            self.head.set(id, Some(Entry { place, value: Some(head_file) }));
        }
        self.view.update_base(id, |base| {
            base.value.file = Some(file);
            if let Item::File(item) = &mut base.value.item {
                // The new key keeps this from being done twice, and the blank revision keeps the edit pending.
                (item.key, item.revision) = (key, Default::default());
            }
        });
        file
    }

    /// Under another's lease, only what changes none of the file's bytes goes through.
    fn must_wait(&self, id: EntryId, taken: &Taken, agreed: FileRef) -> bool {
        let differs = |version: VersionId| self.head.version(version).content != taken.content;
        self.is_leased_to_another(id)
            && differs(agreed.version)
            && self.head.version_of(agreed.node).is_none_or(differs)
    }

    pub(super) fn edit(&mut self, id: EntryId) {
        let (Some(fresh), Some(agreed)) = (self.view.fresh(id).cloned(), self.view.base_file(id)) else { return };
        if self.must_wait(id, &fresh.taken, agreed) {
            let own = self.own_version(&fresh.taken, fresh.taken.attributes, Some(agreed.version));
            return self.deferred.waiting.push((id, self.head.add_version(agreed.node, own)));
        }
        // A name that has parted from this file must not take its edit, even if that name has not been read yet.
        let former_links = self.former_links(id);
        let agreed = self.follow_relink(id, agreed);
        for other in former_links {
            if let Some(file) = self.view.base_file(other).filter(|_| self.view.seen().has(other)) {
                self.follow_relink(other, file);
            }
        }
        let Some(own) = self.edited_version(id, &fresh.taken, agreed.version) else { return };
        let Some(own) = own else { return self.agree_on_content(id, agreed) };

        let own = Version { leased: self.lease(id) == Some(true), ..own };
        let in_head = self.head.file(id).or_else(|| self.head.names_of(agreed.node).find_map(|n| self.head.file(n)));
        let Some(in_head) = in_head else {
            let edited = own.content != self.head.version(agreed.version).content;
            let file = FileRef { version: self.head.add_version(agreed.node, own), ..agreed };
            // An edit outlives a delete, though a mere touch does not.
            if edited {
                self.arrive(id, Some(file));
            }
            return self.agree_on_content(id, file);
        };
        if let Some(joining) = self.plan_joining(id, &own, own.id(agreed.node), in_head.version) {
            self.join(id, agreed.node, own, in_head, joining);
        }
    }

    /// The version that the replica has saved: `Some(None)` if nothing that is synced has changed, and `None` while
    /// an answer is awaited.
    fn edited_version(&mut self, id: EntryId, taken: &Taken, agreed: VersionId) -> Option<Option<Version>> {
        let base = self.view.base().get(id)?.value.clone();
        let (listed, was_listed) = (self.view.seen_file(id)?.attributes, base.item.file()?.attributes);
        let old = self.head.version(agreed).clone();
        let same_bytes = taken.content == old.content;
        if same_bytes && listed == was_listed {
            return Some(None);
        }
        let mut attributes = taken.attributes.or(Attributes { modified: None, ..old.attributes });
        if listed.executable.is_some() && listed.executable == was_listed.executable {
            attributes.executable = old.attributes.executable;
        }
        let plain = self.own_version(taken, attributes, Some(agreed));

        let recent = |at: &protocol::Timestamp| self.context.now.since(*at) < self.context.stale_window;
        let earlier = base.replaced.iter().filter(|(_, at)| recent(at));
        let earlier = earlier.filter_map(|(id, _)| Some((*id, self.head.versions.get(id)?)));
        let earlier: Vec<_> = earlier.filter(|(_, version)| version.content != old.content).collect();
        let mergeable = taken.content.size.max(old.content.size) <= MERGE_BYTES_MAX && self.policy(id) == Policy::Merge;
        if same_bytes || earlier.is_empty() || !mergeable || (old.marked && !taken.marked) {
            return Some(Some(plain));
        }
        let made_from = match earlier.iter().find(|(_, version)| version.content == taken.content) {
            Some((repeated, version)) if version.stale => *repeated,
            _ if self.head.ancestry(agreed).any(|(_, version)| version.content == taken.content) => {
                return Some(Some(plain));
            }
            _ => {
                let (ids, contents): (Vec<_>, Vec<_>) = earlier.iter().map(|(id, v)| (*id, v.content)).unzip();
                let earlier = contents.clone();
                match self.answer(id, Ask::Stale { delivered: old.content, save: taken.content, earlier })? {
                    Answer::Stale(index)
                        if index < ids.len() && !self.has_left_elsewhere(id, [taken.content, contents[index]]) =>
                    {
                        ids[index]
                    }
                    _ => return Some(Some(plain)),
                }
            }
        };
        Some(Some(Version { stale: true, ..self.own_version(taken, attributes, Some(made_from)) }))
    }

    /// Whether the save, or what it was made from, has left another name. A kindred file was then moved here.
    fn has_left_elsewhere(&self, id: EntryId, [save, made_from]: [Content; 2]) -> bool {
        let others = || {
            let others = self.view.base().iter().filter(move |(other, _)| *other != id);
            others.filter_map(|(other, base)| Some((other, self.head.version(base.value.file?.version))))
        };
        let is_backup = others().any(|(other, agreed)| agreed.content == save && !self.view.is_changed(other));
        let is_origin = |id: &VersionId| self.head.versions.get(id).is_some_and(|version| version.content == made_from);
        let is_own_edit = |version: &Version| {
            self.context.now.since(version.recorded) < MOVE_SPAN && version.authors == [self.context.author.clone()]
        };
        (!is_backup && self.head.versions.values().any(|version| version.content == save))
            || others().any(|(other, agreed)| {
                (agreed.content == made_from && self.view.is_changed(other))
                    || (is_own_edit(agreed) && agreed.parents.iter().any(is_origin))
            })
    }

    fn plan_joining(&mut self, id: EntryId, own: &Version, own_id: VersionId, theirs_id: VersionId) -> Option<Joining> {
        let parent = *own.parents.first()?;
        if parent == theirs_id {
            return Some(Joining::Replace);
        }
        if self.head.versions.contains_key(&own_id) && self.head.ancestry(theirs_id).any(|(id, _)| id == own_id) {
            return Some(Joining::Repeat);
        }
        let theirs = self.head.version(theirs_id).clone();
        let ancestor = self.head.common_ancestor(parent, theirs_id).map(|id| self.head.version(id).clone());
        let base_attributes = ancestor.as_ref().map_or_else(Attributes::default, |version| version.attributes);
        let attributes = merged_attributes(base_attributes, own.attributes, theirs.attributes);
        let base = ancestor.map(|version| version.content);
        let holding_both = |version: &Version| {
            let made = Made { content: version.content, sketch: version.sketch.clone(), marked: version.marked };
            let attributes = Attributes { modified: version.attributes.modified, ..attributes };
            Some(Joining::Merge { made, attributes, clash: None })
        };
        if own.content == theirs.content {
            let run_bits = [own.attributes, theirs.attributes].map(Attributes::is_executable);
            return if run_bits[0] == run_bits[1] { Some(Joining::Adopt(theirs_id)) } else { holding_both(&theirs) };
        }
        let Some(base) = base else { return Some(Joining::KeepBoth("they have no version in common".into())) };
        if base == own.content {
            return holding_both(&theirs);
        }
        // A write of ours that we never heard the end of. Merging it would bring back what has been removed since.
        let follows_base = |id: VersionId| self.head.ancestry(id).any(|(older, _)| older == parent);
        let is_it = |(id, version): &(VersionId, &Version)| version.content == own.content && follows_base(*id);
        if let Some((delivered, _)) = self.head.ancestry(theirs_id).find(is_it).filter(|_| !own.stale) {
            return Some(Joining::Adopt(delivered));
        }
        if base == theirs.content {
            return holding_both(own);
        }
        if self.policy(id) != Policy::Merge {
            return Some(Joining::KeepBoth("the policy for this path is not to merge".into()));
        }
        if base.size.max(own.content.size).max(theirs.content.size) > MERGE_BYTES_MAX {
            return Some(Joining::KeepBoth(format!("it is larger than {} MiB", MERGE_BYTES_MAX >> 20)));
        }
        let mut sides = [(own.author(), own.content), (theirs.author(), theirs.content)];
        if rank(theirs_id, &theirs) < rank(own_id, own) {
            sides.reverse();
        }
        Some(match self.answer(id, Ask::Merge { base, sides })? {
            Answer::Merged(made) => Joining::Merge { made, attributes, clash: None },
            Answer::Marked(made) => Joining::Merge { made, attributes, clash: Some(Clash::Marked) },
            Answer::Disputed(made) => Joining::Merge { made, attributes, clash: Some(Clash::Disputed) },
            Answer::No(cause) => Joining::KeepBoth(cause),
            Answer::Stale(_) | Answer::Folded(..) => Joining::KeepBoth("the merge gave no result".into()),
        })
    }

    fn join(&mut self, id: EntryId, own_node: NodeId, own: Version, theirs: FileRef, joining: Joining) {
        if let Joining::Adopt(version) = joining {
            return self.agree_on_content(id, FileRef { node: own_node, version });
        }
        let stale = own.stale;
        let own = self.head.add_version(own_node, own);
        // The name that was edited may be gone from the head, where the file lives on under another.
        let name = if self.head.tree().has(id) { id } else { self.head.names_of(theirs.node).next().unwrap_or(id) };
        let mut ranked = [own, theirs.version];
        ranked.sort_by_key(|id| rank(*id, self.head.version(*id)));
        let [winner, loser] = ranked;
        let version = match joining {
            Joining::Replace => own,
            Joining::Adopt(_) | Joining::Repeat => theirs.version,
            Joining::KeepBoth(cause) => {
                self.keep_aside(name, loser, cause);
                winner
            }
            Joining::Merge { made, attributes, clash } => {
                if clash == Some(Clash::Disputed) {
                    self.keep_aside(name, loser, "both changed the same part".into());
                }
                let marked = clash == Some(Clash::Marked);
                let merged = self.merged_version(made, marked, attributes, [own, theirs.version]);
                let merged = self.head.add_version(theirs.node, merged);
                if marked {
                    self.replace_marks_conflict(name, merged);
                }
                merged
            }
        };
        if stale {
            self.head.conflicts.insert((name, own), Conflict::StaleSave);
        }
        self.head.set_version(FileRef { version, ..theirs });
        self.agree_on_content(id, FileRef { node: own_node, version: own });
    }

    fn replace_marks_conflict(&mut self, id: EntryId, version: VersionId) {
        let older = self.head.conflicts_of(id).filter(|(_, conflict)| **conflict == Conflict::Marks);
        for key in older.map(|(key, _)| key).collect::<Vec<_>>() {
            self.head.conflicts.remove(&key);
        }
        self.head.conflicts.insert((id, version), Conflict::Marks);
    }

    /// Keeps the version that lost a dispute, unless the same bytes are already kept for this file.
    fn keep_aside(&mut self, id: EntryId, loser: VersionId, cause: String) {
        let version = self.head.version(loser).clone();
        let is_own = version.authors == [self.context.author.clone()];
        let holds_it = |key: (EntryId, VersionId), conflict: &Conflict| {
            let kept = match conflict {
                // Whoever has the copy may have moved it over the file, and a listing has yet to show it gone.
                Conflict::Copy { copy, .. } if self.view.base().has(*copy) && !version.stale && is_own => None,
                // A copy that is another name of this very file is about to lose those bytes too.
                Conflict::Copy { copy, .. } => {
                    self.head.file(*copy).filter(|copy| Some(*copy) != self.head.file(id)).map(|file| file.version)
                }
                Conflict::Branch { .. } => Some(key.1),
                Conflict::Marks | Conflict::StaleSave | Conflict::Waited => None,
            };
            kept.is_some_and(|kept| self.head.version(kept).content == version.content)
        };
        let Some(place) = self.head.tree().get(id).map(|entry| entry.place.clone()) else { return };
        if self.head.conflicts_of(id).any(|(key, conflict)| holds_it(key, conflict)) {
            return;
        }
        let conflict = if (self.context.policy)(&self.head.tree().path(id)) == Policy::Branch {
            Conflict::Branch { cause }
        } else {
            let (copy, node) = (EntryId(self.context.ids.draw()), NodeId(self.context.ids.draw()));
            let place = self.conflict_place(&place, loser);
            self.head.set(copy, Some(Entry { place: place.clone(), value: Some(FileRef { node, version: loser }) }));
            Conflict::Copy { copy, place, cause }
        };
        self.head.conflicts.insert((id, loser), conflict);
    }
}

/// The lower wins a dispute.
fn rank(id: VersionId, version: &Version) -> (bool, VersionId) {
    (!version.leased, id)
}

/// The later time, and the run bit of the side that changed it.
fn merged_attributes(base: Attributes, one: Attributes, other: Attributes) -> Attributes {
    let changed = [one, other].into_iter().find(|side| side.is_executable() != base.is_executable());
    Attributes { modified: one.modified.max(other.modified), executable: changed.unwrap_or(one.or(other)).executable }
}
