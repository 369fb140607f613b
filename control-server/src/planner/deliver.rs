//! The next step that brings one entry of a replica closer to the head, and what to record once it is done.

use std::iter::{once, successors};
use std::ops::ControlFlow::{self, Break, Continue};

use merge_engine::tree::{ASIDE_PREFIX, Agreed, Conflict, Entry, FileRef, Head, HeadEntry, Place, Seen, View};
use protocol::{Action, Capabilities, EntryId, Expect, Held, IgnoreRules, Item, Name, RelPath, Timestamp};
use serde::{Deserialize, Serialize};

/// How many replaced versions of a file are remembered for telling stale saves.
const REPLACED_MAX: usize = 8;
const STAND_INS_MAX: usize = 8;

pub(crate) enum Next {
    /// Nothing is to be done.
    Rest,
    /// The replica already holds all it can of this version; only the record is behind.
    Record(FileRef),
    /// The replica cannot move folders, so this one becomes a stranger: its contents move out, and then it goes.
    Retire,
    /// It has moved out of the replica's chosen folders, so it and all within it become strangers, and go.
    Leave,
    /// It has moved into the chosen folders. What the replica may still have of it outside them is left alone.
    Forget,
    /// This entry of the replica is already where the wanted one belongs, and becomes it.
    TakeOver(EntryId, Target),
    /// This entry, which is a viewer's own, is where the wanted one belongs.
    Meet(EntryId, Target),
    Act(Action, Option<Target>),
    /// Another entry has to change first.
    Wait(Blocker),
    /// A folder that the head no longer has stays, because it holds things that are not synced.
    Linger,
    Stuck(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Blocker {
    pub entry: EntryId,
    /// It is at the wanted place, so moving it aside would do.
    pub in_the_way: bool,
}

/// What an entry is once a step is done.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Target {
    pub place: Place,
    pub head_name: Name,
    pub file: Option<FileRef>,
    /// It is a viewer's own, and stays out of the base.
    #[serde(default)]
    pub is_own: bool,
}

impl Target {
    fn new(place: Place, head_name: Name) -> Self {
        Self { place, head_name, file: None, is_own: false }
    }
}

pub(crate) struct Delivery<'a> {
    pub head: &'a Head,
    pub view: &'a View,
    pub capabilities: &'a Capabilities,
    pub rules: &'a IgnoreRules,
    pub is_viewer: bool,
    pub is_busy: &'a dyn Fn(EntryId) -> bool,
    pub lingers: &'a dyn Fn(EntryId) -> bool,
    /// A change of the replica's own within this folder that is about to join the head.
    pub change_within: &'a dyn Fn(EntryId) -> Option<EntryId>,
}

fn wait(entry: EntryId) -> Next {
    Next::Wait(Blocker { entry, in_the_way: false })
}

fn is_placed(base: &Entry<Agreed>, wanted: &HeadEntry) -> bool {
    base.head_place() == wanted.place && !(base.value.stands_for.is_some() && is_aside(&base.place.name))
}

pub(crate) fn is_delivered(base: &Entry<Agreed>, wanted: &HeadEntry) -> bool {
    is_placed(base, wanted) && base.value.file == wanted.value
}

fn is_aside(name: &Name) -> bool {
    name.as_str().starts_with(ASIDE_PREFIX)
}

/// Whether the replica's base differs from the head for this entry.
pub(crate) fn is_behind(head: &Head, view: &View, id: EntryId) -> bool {
    match (view.base().get(id), head.tree().get(id)) {
        (Some(base), Some(wanted)) => !is_delivered(base, wanted),
        (base, wanted) => base.is_some() || wanted.is_some(),
    }
}

impl Delivery<'_> {
    /// The entry must be as agreed: a change of the replica's own joins the head first.
    pub fn next(&self, id: EntryId) -> Next {
        let base = self.view.base().get(id);
        if self.view.is_veiled(id) {
            let is_left_out = |path: RelPath| self.rules.leaves_out(path.as_str(), self.head.file(id).is_none());
            let has_come_in = self.head.tree().has(id) && !is_left_out(self.head.tree().path(id));
            return if has_come_in && is_left_out(self.view.seen().path(id)) { Next::Forget } else { Next::Rest };
        }
        let Some(wanted) = self.head.tree().get(id) else {
            return base.map_or(Next::Rest, |base| self.remove(id, base));
        };
        match base {
            Some(base) if is_placed(base, wanted) => match wanted.value {
                Some(file) if base.value.file != Some(file) => {
                    let target = Target::new(base.place.clone(), wanted.place.name.clone());
                    self.fill(id, file, target)
                }
                _ => Next::Rest,
            },
            Some(_) if self.rules.leaves_out(self.head.tree().path(id).as_str(), wanted.value.is_none()) => Next::Leave,
            _ if self.rules.ignores(&self.head.tree().path(id), wanted.value.is_none()) => Next::Rest,
            Some(base) if base.value.file.is_none() && !self.capabilities.moves_folders => {
                (self.change_within)(id).map_or(Next::Retire, wait)
            }
            _ => match self.free_place(id, wanted) {
                Continue(place) => self.bring(id, wanted, Target::new(place, wanted.place.name.clone())),
                Break(next) => next,
            },
        }
    }

    fn is_own(&self, id: EntryId) -> bool {
        self.is_viewer && self.view.is_new(id)
    }

    fn held(&self, id: EntryId) -> Option<Held> {
        let content = self.head.version(self.view.base_file(id)?.version).content;
        Some(Held { revision: self.view.seen_file(id)?.revision.clone(), content })
    }

    fn remove(&self, id: EntryId, base: &Entry<Agreed>) -> Next {
        let path = self.view.seen().path_of(&base.place);
        if let Some(held) = self.held(id) {
            return Next::Act(Action::RemoveFile { path, held }, None);
        }
        let stays = |child: &EntryId| self.view.is_veiled(*child) || (self.lingers)(*child) || self.is_own(*child);
        match self.view.seen().children(id).find(|child| !stays(child)) {
            Some(child) => wait(child),
            None if (self.lingers)(id) || self.view.seen().children(id).next().is_some() => Next::Linger,
            None => Next::Act(Action::RemoveFolder { path }, None),
        }
    }

    fn is_misplaced(&self, id: EntryId) -> bool {
        self.view.base().get(id).is_some_and(|base| self.head.tree().get(id).is_none_or(|at| !is_placed(base, at)))
    }

    /// Where in the replica the entry belongs, once its folder is there and the name is free.
    fn free_place(&self, id: EntryId, wanted: &HeadEntry) -> ControlFlow<Next, Place> {
        let (seen, folder) = (self.view.seen(), wanted.place.folder);
        if !seen.has(folder) || !self.view.base().has(folder) || self.view.is_veiled(folder) {
            return Break(wait(folder));
        }
        if !self.capabilities.moves_folders && self.is_misplaced(folder) {
            return Break(wait(folder));
        }
        if seen.is_within(folder, id) {
            let unsettled = |above: &EntryId| self.is_misplaced(*above) || self.view.is_changed(*above);
            return Break(wait(seen.lineage(folder).map(|(above, _)| above).find(unsettled).unwrap_or(folder)));
        }
        let rules = seen.rules();
        // Someone may have given a file of their own the very name of a stand-in.
        let for_clashes =
            successors(Some(rules.stand_in_for_clash(&wanted.place.name)), |name| Some(rules.stand_in_for_clash(name)));
        for name in once(rules.stand_in(&wanted.place.name)).chain(for_clashes.take(STAND_INS_MAX)) {
            let place = Place { folder, name };
            let Some(other) = seen.clashing(&place).find(|other| *other != id) else { return Continue(place) };
            if self.is_own(other) {
                return Break(Next::Meet(other, Target::new(place, wanted.place.name.clone())));
            }
            if self.view.is_changed(other) {
                return Break(wait(other));
            }
            let is_stranger = self.view.seen_file(other).is_none() && !self.head.tree().has(other);
            if is_stranger && wanted.value.is_none() && !self.view.base().has(id) && !self.view.is_veiled(other) {
                let exact = seen.at(&place).any(|at| at == other) && !(self.is_busy)(other);
                if exact && (!self.capabilities.moves_folders || (self.lingers)(other)) {
                    return Break(Next::TakeOver(other, Target::new(place, wanted.place.name.clone())));
                }
            }
            if self.view.is_veiled(other) || (self.lingers)(other) {
                return Break(Next::Stuck("something ignored or unreadable is in its place; move that away".into()));
            }
            if self.is_misplaced(other) {
                return Break(Next::Wait(Blocker { entry: other, in_the_way: true }));
            }
        }
        Break(Next::Stuck("this replica cannot tell its name from another; rename one of them".into()))
    }

    /// Creates or moves the entry, at a place that is free.
    fn bring(&self, id: EntryId, wanted: &HeadEntry, target: Target) -> Next {
        let path = self.view.seen().path_of(&target.place);
        if let Err(error) = path.check_limits() {
            return Next::Stuck(format!("{error}; move it nearer the top"));
        }
        match (self.view.base().has(id), wanted.value) {
            (true, _) => self.relocate(id, path, target),
            (false, None) => Next::Act(Action::MakeFolder { path }, Some(target)),
            (false, Some(file)) => self.fill(id, file, target),
        }
    }

    fn relocate(&self, id: EntryId, path: RelPath, target: Target) -> Next {
        let from = self.view.seen().path(id);
        if from == path {
            return Next::TakeOver(id, Target { file: self.view.base_file(id), ..target });
        }
        let action = match self.held(id) {
            Some(held) => Action::MoveFile { from, path, held },
            None => Action::MoveFolder { from, path, key: self.view.last_item(id).and_then(Item::key) },
        };
        Next::Act(action, Some(Target { file: self.view.base_file(id), ..target }))
    }

    /// Moves an entry to a name of its own, to break a ring of entries that wait for each other.
    pub fn move_aside(&self, id: EntryId) -> Next {
        let (Some(base), Ok(name)) = (self.view.base().get(id), Name::new(&format!("{ASIDE_PREFIX}{id:?}"))) else {
            return Next::Rest;
        };
        // Where folders cannot move, a file leaves its folder altogether, so that the folder can go.
        let folder = if self.capabilities.moves_folders { base.place.folder } else { EntryId::ROOT };
        let target = Target::new(Place { folder, name }, base.head_place().name);
        self.relocate(id, self.view.seen().path_of(&target.place), target)
    }

    /// The conflict copy that is to hold these bytes here. It goes first, so that they never rest on a proxy alone.
    fn awaited_copy(&self, file: FileRef, held: &Held) -> Option<EntryId> {
        let mut conflicts = self.head.names_of(file.node).flat_map(|name| self.head.conflicts_of(name));
        conflicts.find_map(|(_, conflict)| {
            let Conflict::Copy { copy, .. } = conflict else { return None };
            let holds_it = self.head.version(self.head.file(*copy)?.version).content == held.content;
            let is_due = !self.view.base().has(*copy) && !self.rules.ignores(&self.head.tree().path(*copy), false);
            (holds_it && is_due && held.content != self.head.version(file.version).content).then_some(*copy)
        })
    }

    /// Gives the file at the target's place this version.
    fn fill(&self, id: EntryId, file: FileRef, target: Target) -> Next {
        let (path, version) = (self.view.seen().path_of(&target.place), self.head.version(file.version));
        let (held, target) = (self.held(id), Some(Target { file: Some(file), ..target }));
        let expect = held.clone().map_or(Expect::Absent, Expect::File);
        let key = self.view.seen_file(id).and_then(|item| item.key);

        // Replacing this name would part it from a link that the replica has made or changed and we have yet to read.
        if let Some(unread) = key.and_then(|key| self.view.with_key(key).find(|other| self.view.is_changed(*other))) {
            return wait(unread);
        }

        if let Some(copy) = held.as_ref().and_then(|held| self.awaited_copy(file, held)) {
            return wait(copy);
        }

        let other_names = || self.head.names_of(file.node).filter(move |other| *other != id);
        if self.capabilities.hard_links {
            if let Some(busy) = other_names().find(|other| (self.is_busy)(*other)) {
                return wait(busy);
            }
            let has_it = |other: &EntryId| {
                self.view.base_file(*other) == Some(file)
                    && !self.view.is_changed(*other)
                    && !self.view.is_veiled(*other)
            };
            if let Some((other, held)) = other_names().find(has_it).and_then(|other| Some((other, self.held(other)?))) {
                if key.is_some() && key == self.view.seen_file(other).and_then(|item| item.key) {
                    return Next::Record(file);
                }
                return Next::Act(Action::Link { path, expect, source: self.view.seen().path(other), held }, target);
            }
        }

        let old = self.view.base_file(id);
        let is_linked = || key.is_some_and(|key| self.view.with_key(key).nth(1).is_some());
        let must_part = old.is_some_and(|old| old.node != file.node) && is_linked();
        if let Some((old, held)) = old.zip(held).filter(|(_, held)| held.content == version.content && !must_part) {
            let (had, attributes) = (self.head.version(old.version).attributes, version.attributes);
            let same_run_bit = had.is_executable() == attributes.is_executable();
            if same_run_bit && (had.modified == attributes.modified || !self.capabilities.retouches) {
                return Next::Record(file);
            }
            if self.capabilities.retouches {
                return Next::Act(Action::Retouch { path, held, attributes }, target);
            }
        }
        match self.capabilities.file_bytes_max.filter(|max| version.content.size > *max) {
            Some(max) => Next::Stuck(format!("it is larger than the {max} bytes that this replica takes")),
            None => {
                let (content, attributes) = (version.content, version.attributes);
                Next::Act(Action::Write { path, expect, content, attributes }, target)
            }
        }
    }
}

/// A step that has succeeded in a folder proves that a listing which lacked the folder was wrong, or is out of date.
/// Returns the topmost folder that is seen again, which has to be listed.
pub(crate) fn see_again(view: &mut View, folder: EntryId) -> Option<EntryId> {
    let missing = view.base().lineage(folder).take_while(|(id, _)| view.is_missing(*id));
    let missing: Vec<(EntryId, Entry<Agreed>)> = missing.map(|(id, base)| (id, base.clone())).collect();
    let (top, base) = missing.last()?;
    let top = (view.seen().has(base.place.folder) && view.seen().at(&base.place).next().is_none()).then_some(*top)?;
    for (id, Entry { place, value }) in missing.into_iter().rev() {
        view.set_seen(id, Some(Entry { place, value: Seen { item: value.item, veiled: false } }));
    }
    Some(top)
}

/// Records a step as done, in both trees. `item` is what the step left at its path.
pub(crate) fn record(view: &mut View, id: EntryId, done: Option<(Target, Item)>, now: Timestamp) {
    let Some((Target { place, head_name, file, is_own }, item)) = done else {
        for inside in view.seen().subtree(id) {
            view.set_seen(inside, None);
        }
        return view.set_base(id, None);
    };
    let old = view.base().get(id).map(|base| base.value.clone());
    let mut replaced = old.as_ref().map_or_else(Vec::new, |old| old.replaced.clone());
    if let Some((old, _)) = old.and_then(|old| old.file).zip(file).filter(|(old, new)| old.version != new.version) {
        replaced.retain(|(version, _)| *version != old.version);
        replaced.push((old.version, now));
        if replaced.len() > REPLACED_MAX {
            // The oldest is kept: an editor left open all day is the likeliest to be stale.
            replaced.remove(1);
        }
    }
    // A step on one name changes the revision that all the file's names show.
    for other in item.key().map(|key| view.with_key(key).collect::<Vec<_>>()).unwrap_or_default() {
        let Some(seen) = view.seen().get(other).filter(|_| other != id && !view.is_changed(other)).cloned() else {
            continue;
        };
        view.set_seen(other, Some(Entry { value: Seen { item: item.clone(), ..seen.value }, ..seen }));
        view.update_base(other, |base| base.value.item = item.clone());
    }

    // A listing may have come meanwhile that leaves no room for the entry. It is then missing until the next one.
    let seen = view.seen();
    let fits = seen.has(place.folder) && !seen.is_within(place.folder, id) && seen.at(&place).all(|other| other == id);
    if fits {
        view.set_seen(id, Some(Entry { place: place.clone(), value: Seen { item: item.clone(), veiled: false } }));
    }
    if !is_own && (fits || view.base().has(id) && !view.seen().has(id)) {
        let stands_for = (head_name != place.name).then_some(head_name);
        view.set_base(id, Some(Entry { place, value: Agreed { item, file, stands_for, replaced } }));
    }
}
