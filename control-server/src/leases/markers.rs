//! `.lock.NAME`: the file by which every replica shows a lease, and by which anyone can ask for one.
//!
//! A lease's marker is an entry of the head, and is delivered like any file. It is in no log. What a replica does to a
//! marker never joins the head: it is read as a request, and the replica is then brought back into line.

use merge_engine::tree::{ASIDE_PREFIX, Agreed, Entry, FileRef, HeadChange, Place, Tree};
use protocol::{Attributes, Content, EntryId, Name, NodeId, RelPath, Timestamp, Version};

use super::{Holder, Lease};
use crate::history::LogRow;
use crate::share::Share;

const PREFIX: &str = ".lock.";
/// Anything larger is somebody's own file.
const REQUEST_BYTES_MAX: u64 = 4096;
/// The authors of markers, and of what replicas had in their place. No replica can have such a name.
const BY_SERVER: &str = "\0marker";
const BY_ASKER: &str = "\0request";

pub(crate) fn is_marker(version: &Version) -> bool {
    matches!(&version.authors[..], [author] if [BY_SERVER, BY_ASKER].contains(&&**author))
}

fn leased_name(marker: &Name) -> Option<Name> {
    let (prefix, rest) = marker.as_str().split_at_checked(PREFIX.len())?;
    Name::new(rest).ok().filter(|_| prefix.eq_ignore_ascii_case(PREFIX))
}

pub(crate) fn is_marker_name(name: &Name) -> bool {
    leased_name(name).is_some()
}

fn version_by(author: &str, content: Content, at: Timestamp) -> Version {
    let attributes = Attributes { modified: Some(at), executable: None };
    Version::first(content, attributes, author, at)
}

/// What has this name but for letter case, if only one thing has.
fn find_loosely<T>(tree: &Tree<T>, place: &Place) -> Option<EntryId> {
    let name = place.name.as_str().to_lowercase();
    let is_alike = |id: &EntryId| tree.get(*id).is_some_and(|at| at.place.name.as_str().to_lowercase() == name);
    let mut alike = tree.children(place.folder).filter(is_alike);
    alike.next().filter(|_| alike.next().is_none())
}

impl Lease {
    fn marker_bytes(&self) -> Vec<u8> {
        let text = serde_json::json!({ "holder": self.name, "since": self.since.to_string() });
        format!("{text:#}\n").into_bytes()
    }
}

impl Share {
    /// No proxy holds a marker's bytes, so they go with the order.
    pub(crate) fn marker_bytes(&self, id: EntryId) -> Option<Vec<u8>> {
        self.head.file(id).filter(|file| is_marker(self.head.version(file.version)))?;
        self.leases.all.values().find(|lease| lease.marker == id).map(Lease::marker_bytes)
    }

    pub(crate) fn is_marker_entry(&self, id: EntryId) -> bool {
        self.head.file(id).is_some_and(|file| is_marker(self.head.version(file.version)))
    }

    /// How many files the head has, markers apart.
    pub(crate) fn file_count(&self) -> usize {
        self.head.file_count() - self.leases.all.values().filter(|lease| self.head.tree().has(lease.marker)).count()
    }

    /// So that no marker stands in the way of a batch of changes. They are put back when that is published.
    pub(crate) fn lift_markers(&mut self) {
        self.leases.all.values().for_each(|lease| self.head.set(lease.marker, None));
    }

    /// Gives each lease its marker, beside its file, unless a real file has that name.
    pub(crate) fn place_markers(&mut self) {
        self.lift_markers();
        let strays = self.head.changing().map(|(id, _)| id).filter(|id| self.is_marker_entry(*id));
        strays.collect::<Vec<_>>().into_iter().for_each(|id| self.head.set(id, None));
        let vanished = self.leases.all.keys().copied().filter(|id| self.head.file(*id).is_none());
        vanished.collect::<Vec<_>>().into_iter().for_each(|id| self.pass_to_successor(id));
        for (id, lease) in self.leases.all.iter() {
            let beside = self.head.tree().get(*id).and_then(|entry| {
                let name = Name::new(&format!("{PREFIX}{}", entry.place.name.as_str())).ok()?;
                Some(Place { folder: entry.place.folder, name })
            });
            let Some(place) = beside.filter(|place| self.head.tree().at(place).next().is_none()) else { continue };
            let (node, content) = (NodeId(lease.marker.0), Content::of(&lease.marker_bytes()));
            let version = self.head.add_version(node, version_by(BY_SERVER, content, lease.since));
            self.head.set(lease.marker, Some(Entry { place, value: Some(FileRef { node, version }) }));
        }
    }

    /// Some programs save by putting another file in the old one's place.
    fn pass_to_successor(&mut self, id: EntryId) {
        let was = self.head.changing().find(|(changed, _)| *changed == id).and_then(|(_, was)| was);
        let is_free = |other: &EntryId| self.head.file(*other).is_some() && self.lease_over(*other).is_none();
        match was.and_then(|was| self.head.tree().at(&was.place).find(is_free)) {
            Some(successor) => {
                self.leases.closing.remove(&id);
                self.leases.all.remove(&id).map(|lease| self.leases.all.insert(successor, lease));
            }
            None => self.end_lease(id, "has ended with its file"),
        }
    }

    /// The file that this entry of a replica is named as the marker of.
    fn file_asked_for(&self, index: usize, id: EntryId) -> Option<EntryId> {
        let view = &self.replicas[index].view;
        let seen = view.seen().get(id)?;
        let name = leased_name(&seen.place.name)?;
        view.seen_file(id).filter(|file| file.size <= REQUEST_BYTES_MAX)?;
        let place = Place { folder: seen.place.folder, name };
        let exact = view.seen().at(&place).next().or_else(|| self.head.tree().at(&place).next());
        let found = exact.or_else(|| find_loosely(view.seen(), &place))?;
        let is_file = view.seen_file(found).is_some() || self.head.file(found).is_some();
        (is_file && !self.holds_marker(index, found) && !self.is_marker_entry(found)).then_some(found)
    }

    fn holds_marker(&self, index: usize, id: EntryId) -> bool {
        self.replicas[index].view.base_file(id).is_some_and(|file| is_marker(self.head.version(file.version)))
    }

    fn held_content(&self, index: usize, id: EntryId) -> Option<Content> {
        let view = &self.replicas[index].view;
        match view.is_touched(id) {
            true => Some(view.fresh(id)?.taken.content),
            false => Some(self.head.version(view.base_file(id)?.version).content),
        }
    }

    /// A marker of ours asks for nothing, however it came to be there: copied, say, or written too late.
    fn is_our_text(&self, content: Content) -> bool {
        let is_it = |version: &Version| version.content == content && version.authors == [BY_SERVER.into()];
        (1..=REQUEST_BYTES_MAX).contains(&content.size) && self.head.versions.values().any(is_it)
    }

    pub(crate) fn concerns_a_marker(&self, index: usize, id: EntryId) -> bool {
        let view = &self.replicas[index].view;
        let is_named_so = || view.seen().get(id).is_some_and(|seen| leased_name(&seen.place.name).is_some());
        let is_only_renamed =
            || view.is_moved(id) && self.head.file(id) == view.base_file(id) && self.lease_over(id).is_none();
        let is_ours = || self.held_content(index, id).is_some_and(|content| self.is_our_text(content));
        self.holds_marker(index, id)
            || (is_named_so()
                && (view.is_new(id) || is_only_renamed())
                && (self.file_asked_for(index, id).is_some() || is_ours()))
    }

    /// Acts on what a replica has done to a marker. What cannot be decided yet is left as a change.
    pub(crate) fn read_marker(&mut self, index: usize, id: EntryId, now: Timestamp) {
        let shown = self.leases.all.iter().find(|(_, lease)| lease.marker == id);
        let (shown, own) = (shown.map(|(file, _)| *file), shown.filter(|(_, lease)| self.covers(lease, index)));
        let (own, view) = (own.map(|(file, _)| *file), &mut self.replicas[index].view);
        let Some(place) = view.seen().get(id).map(|seen| seen.place.clone()) else {
            // The holder's marker stays missing while the lease ends, or it would be delivered again meanwhile.
            return match own {
                Some(file) => self.release(file),
                None => view.set_base(id, None),
            };
        };
        if view.is_moved(id) && leased_name(&place.name).is_none() && !place.name.as_str().starts_with(ASIDE_PREFIX) {
            let ordinary = EntryId(self.ids.draw());
            view.rekey(id, ordinary);
            view.set_base(ordinary, None);
            return own.into_iter().for_each(|file| self.release(file));
        }
        let (has_folder, is_touched) = (view.base().has(place.folder), view.is_touched(id));
        let Some(content) = self.held_content(index, id).filter(|_| has_folder) else { return };
        let (asks, file) = (!self.is_our_text(content), shown.or_else(|| self.file_asked_for(index, id)));
        match (own, file) {
            (Some(own), _) if asks || (is_touched && !self.leases.all[&own].is_released) => self.renew(own, now),
            (None, Some(file)) if asks && !self.ask_by_marker(index, file, now) => return,
            _ => {}
        }
        if asks && is_touched && content.size > 0 {
            self.log_replaced_text(index, id, content, now);
        }
        let lease = file.and_then(|file| self.lease_over(file));
        self.agree_on_marker(index, id, content, lease.map(|file| self.leases.all[&file].marker), now);
    }

    /// `false` if the answer has to wait.
    fn ask_by_marker(&mut self, index: usize, file: EntryId, now: Timestamp) -> bool {
        let replica = &self.replicas[index];
        let (holder, name) = (Holder::Replica(replica.id), replica.record.name.clone());
        let refusal = match self.lease_over(file) {
            _ if self.head.file(file).is_none() => return !replica.view.is_touched(file),
            Some(id) if self.covers(&self.leases.all[&id], index) => return (self.renew(id, now), true).1,
            Some(id) if self.leases.all[&id].is_released || now >= self.lease_deadline(&self.leases.all[&id]) => {
                return false;
            }
            Some(id) => Err(format!("{} holds it", self.leases.all[&id].name)),
            None => self.grant(file, holder, name.clone(), now),
        };
        if let Err(why) = refusal {
            self.tell_of_lease(file, "refused", format!("{name} asked for the lock, but {why}"));
        }
        true
    }

    /// What someone wrote into a marker is about to be replaced, so history shows it as a deleted file.
    fn log_replaced_text(&mut self, index: usize, id: EntryId, content: Content, now: Timestamp) {
        let replica = &self.replicas[index];
        let (author, seen) = (replica.record.name.clone(), replica.view.seen());
        let Some(place) = seen.get(id).map(|entry| entry.place.clone()) else { return };
        let (path, replica): (RelPath, _) = (seen.path(id), Some(replica.id));
        let (id, node) = (EntryId(self.ids.draw()), NodeId(self.ids.draw()));
        let version = self.head.add_version(node, version_by(&author, content, now));
        let before = Some((path, Entry { place, value: Some(FileRef { node, version }) }));
        let change = HeadChange { id, before, after: None };
        self.log(LogRow { at: now, author: author.into(), replica, change, by: None });
    }

    /// The entry enters the base only, as the lease's marker if it can, and is then overwritten or removed.
    fn agree_on_marker(
        &mut self,
        index: usize,
        id: EntryId,
        content: Content,
        marker: Option<EntryId>,
        now: Timestamp,
    ) {
        let was_marker = self.holds_marker(index, id);
        let replica = &mut self.replicas[index];
        let is_free =
            |marker: &EntryId| replica.view.last_item(*marker).is_none() && !replica.busy.contains_key(marker);
        let new_id = marker.filter(is_free).unwrap_or_else(|| if was_marker { id } else { EntryId(self.ids.draw()) });
        if !was_marker {
            self.head.set(id, None);
        }
        if new_id != id {
            replica.view.rekey(id, new_id);
        }
        let Some(seen) = replica.view.seen().get(new_id).cloned() else { return };
        let base = replica.view.base().get(new_id).filter(|_| was_marker).cloned();
        let is_unedited = |file: &FileRef| self.head.version(file.version).content == content;
        let file = base.as_ref().and_then(|base| base.value.file).filter(is_unedited).unwrap_or_else(|| {
            let node = NodeId(new_id.0);
            FileRef { node, version: self.head.add_version(node, version_by(BY_ASKER, content, now)) }
        });
        let stands_for = base.filter(|base| base.place.name == seen.place.name).and_then(|base| base.value.stands_for);
        let value = Agreed { stands_for, ..Agreed::new(seen.value.item, Some(file)) };
        replica.view.set_base(new_id, Some(Entry { place: seen.place, value }));
    }
}
