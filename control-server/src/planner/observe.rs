//! Brings the seen tree up to date with a listing, deciding for each listed item which entry it is.

use std::collections::{BTreeMap, BTreeSet};

use merge_engine::tree::{Entry, Head, Place, Seen, Tree, View};
use protocol::{EntryId, FileKey, IdSource, IgnoreRules, Item, Listing, RelPath, Scope};

use crate::queue::BURST_ENTRIES_MIN;

pub(crate) struct Sighting<'a> {
    pub scope: &'a Scope,
    pub listing: Listing,
    pub rules: &'a IgnoreRules,
    /// Paths that we were changing while the listing ran. It may show them before or after, so it is not believed.
    pub shielded: &'a Scope,
    pub revision_follows_content: bool,
}

/// The scope to list for some hints: each path is widened until the folder above it is known.
pub(crate) fn scope_for(view: &View, hints: impl IntoIterator<Item = RelPath>) -> Scope {
    let widen = |hint: RelPath| {
        let (mut folder, mut path) = (EntryId::ROOT, RelPath::ROOT);
        for name in hint.names() {
            let place = Place { folder, name };
            let found = view.seen().at(&place).next();
            if found.is_none() && view.seen().clashing(&place).next().is_some() {
                // Only the folder's own listing tells how the name is spelled now.
                break;
            }
            path = path.join(&place.name);
            match found.filter(|id| view.seen_file(*id).is_none()) {
                Some(id) => folder = id,
                None => break,
            }
        }
        path
    };
    hints.into_iter().map(widen).collect::<Vec<_>>().into()
}

/// The paths at which a listing may show something that we were changing, because the user moved it just then. Taken
/// at face value it would pass for a copy or a link, so these too are left until our steps have ended.
pub(crate) fn strays(view: &View, listing: &Listing, shielded: &Scope, written_sizes: &BTreeSet<u64>) -> Vec<RelPath> {
    if shielded.paths().is_empty() && written_sizes.is_empty() {
        return Vec::new();
    }
    let changing: Vec<&Item> =
        shielded.paths().iter().filter_map(|path| view.last_item(view.seen().find(path)?)).collect();
    let keys: BTreeSet<FileKey> = changing.iter().filter_map(|item| item.key()).collect();
    let revisions: BTreeSet<_> = changing.iter().filter_map(|item| item.file()).map(|file| &file.revision).collect();
    let may_be_ours = |item: &Item| match (item.key(), item.file()) {
        (Some(key), _) if view.with_key(key).next().is_some() => keys.contains(&key),
        (key, Some(file)) => {
            written_sizes.contains(&file.size) || (key.is_none() && revisions.contains(&file.revision))
        }
        (_, None) => false,
    };
    let was_there = |path: &RelPath, item: &Item| {
        let known = view.seen().find(path).and_then(|id| view.last_item(id));
        known.is_some_and(|known| known == item || (item.key().is_some() && known.key() == item.key()))
    };
    let strays = listing
        .items
        .iter()
        .filter(|(path, item)| may_be_ours(item) && !shielded.covers(path) && !was_there(path, item));
    strays.map(|(path, _)| path.clone()).collect()
}

/// Where files have no keys, a swap of two names of a linked file shows only if both are believed at once. Apart, it
/// reads as putting the older content back. Gives each changed name with each of its others.
pub(crate) fn changed_links(head: &Head, view: &View, listing: &Listing) -> Vec<(RelPath, RelPath)> {
    let mut pairs = Vec::new();
    for (path, item) in listing.items.iter().filter(|(_, item)| item.key().is_none()) {
        let Some(id) = view.seen().find(path).filter(|id| view.last_item(*id) != Some(item)) else { continue };
        let names = view.base_file(id).into_iter().flat_map(|file| head.names_of(file.node));
        let others = names.filter(|other| *other != id && view.seen().has(*other));
        pairs.extend(others.map(|other| (path.clone(), view.seen().path(other))));
    }
    pairs
}

/// Most whole listings show nothing new. If the sorted items start with just what is seen in the folder, gives the rest.
fn after_seen<'a>(
    seen: &Tree<Seen>,
    folder: EntryId,
    prefix: &str,
    items: &'a [(RelPath, Item)],
) -> Option<&'a [(RelPath, Item)]> {
    seen.children(folder).try_fold(items, |items, id| {
        let (((path, item), rest), Entry { place, value }) = (items.split_first()?, seen.get(id)?);
        if path.as_str().strip_prefix(prefix)? != place.name.as_str() || value.item != *item || value.veiled {
            return None;
        }
        if item.is_folder() { after_seen(seen, id, &format!("{}/", path.as_str()), rest) } else { Some(rest) }
    })
}

/// The error gives further paths to list together with this scope, without which a move would look like a copy.
pub(crate) fn observe(view: &mut View, mut sighting: Sighting<'_>, ids: &mut IdSource) -> Result<(), Vec<RelPath>> {
    let mut items = std::mem::take(&mut sighting.listing.items);
    items.retain(|(path, _)| !path.is_root() && sighting.scope.covers(path) && !sighting.shielded.covers(path));
    items.sort_by(|a, b| a.0.cmp(&b.0));
    items.dedup_by(|a, b| a.0 == b.0);
    if sighting.scope.is_everything() && after_seen(view.seen(), EntryId::ROOT, "", &items).is_some_and(<[_]>::is_empty)
    {
        return Ok(());
    }

    let tops = sighting.scope.paths().iter().filter_map(|path| view.seen().find(path));
    let in_scope: Vec<EntryId> = tops.flat_map(|top| view.seen().subtree(top)).collect();
    let shielded_tops = sighting.shielded.paths().iter().filter_map(|path| view.seen().find(path));
    let shielded: BTreeSet<EntryId> = shielded_tops.flat_map(|top| view.seen().subtree(top)).collect();

    if !sighting.scope.is_everything() {
        let known: BTreeSet<EntryId> = in_scope.iter().chain(&shielded).copied().collect();
        let holders = items.iter().filter_map(|(_, item)| item.key()).flat_map(|key| view.with_key(key));
        let outside = holders.filter(|id| view.seen().has(*id) && !known.contains(id));
        let further: Vec<RelPath> = outside.map(|id| view.seen().path(id)).collect();
        if !further.is_empty() {
            return Err(further);
        }
    }

    let mut matcher = Matcher::new(view, &items, &in_scope, shielded.clone(), sighting.revision_follows_content);
    let assigned = matcher.assign(&items, ids);
    let listed: BTreeSet<EntryId> = assigned.iter().flatten().map(|(id, _)| *id).collect();
    for (assignment, (_, item)) in assigned.into_iter().zip(items) {
        if let Some((id, place)) = assignment {
            let entry = Entry { place, value: Seen { item, veiled: false } };
            if view.seen().get(id) != Some(&entry) {
                view.set_seen(id, Some(entry));
            }
        }
    }

    let hiding = sighting.listing.obstacles.iter().filter(|obstacle| obstacle.odd_name.is_none());
    let hidden = Scope::from(hiding.map(|obstacle| obstacle.path.clone()).collect::<Vec<_>>());
    for id in in_scope.into_iter().filter(|id| !listed.contains(id)) {
        let Some(entry) = view.seen().get(id).cloned() else { continue };
        let has_place = view.seen().has(entry.place.folder) && view.seen().at(&entry.place).all(|other| other == id);
        if has_place && shielded.contains(&id) {
            continue;
        }
        let path = view.seen().path(id);
        let out_of_sight = || hidden.covers(&path) || sighting.rules.ignores(&path, entry.value.item.is_folder());
        if has_place && view.base().has(id) && out_of_sight() {
            if !entry.value.veiled {
                view.set_seen(id, Some(Entry { value: Seen { veiled: true, ..entry.value }, ..entry }));
            }
            continue;
        }
        view.set_seen(id, None);
        if entry.value.veiled {
            // It went while out of sight. That is no delete, so the replica just no longer has it.
            view.set_base(id, None);
        }
    }
    Ok(())
}

struct Matcher<'a> {
    view: &'a View,
    /// On a replica with no keys, a revision that follows the content is the next best thing.
    by_revision: Option<BTreeMap<FileKey, Vec<EntryId>>>,
    /// How often each identity is listed.
    listed: BTreeMap<FileKey, usize>,
    claimed: BTreeSet<EntryId>,
}

type Assignment = Option<(EntryId, Place)>;

impl<'a> Matcher<'a> {
    fn new(
        view: &'a View,
        items: &[(RelPath, Item)],
        in_scope: &[EntryId],
        claimed: BTreeSet<EntryId>,
        revision_follows_content: bool,
    ) -> Self {
        let by_revision = revision_follows_content.then(BTreeMap::new);
        let mut matcher = Self { view, by_revision, listed: BTreeMap::new(), claimed };
        for identity in items.iter().filter_map(|(_, item)| matcher.identity(item)).collect::<Vec<_>>() {
            *matcher.listed.entry(identity).or_default() += 1;
        }
        if revision_follows_content {
            let mut holders = BTreeMap::<_, Vec<_>>::new();
            for &id in in_scope {
                if let Some(identity) = matcher.identity_of(id) {
                    holders.entry(identity).or_default().push(id);
                }
            }
            matcher.by_revision = Some(holders);
        }
        matcher
    }

    fn identity(&self, item: &Item) -> Option<FileKey> {
        let telling = item.file().filter(|file| self.by_revision.is_some() && file.size > 0);
        item.key().or_else(|| telling.map(|file| FileKey::from_parts(&[file.revision.0.as_bytes()])))
    }

    fn identity_of(&self, id: EntryId) -> Option<FileKey> {
        self.identity(self.view.last_item(id)?)
    }

    fn is_free(&self, id: EntryId, item: &Item) -> bool {
        !self.claimed.contains(&id) && self.view.last_item(id).is_some_and(|old| old.is_folder() == item.is_folder())
    }

    /// The entry of the same kind that was last at this place.
    fn occupant(&self, place: &Place, item: &Item) -> Option<EntryId> {
        let missing = self.view.base().at(place).filter(|id| self.view.is_missing(*id));
        self.view.seen().at(place).chain(missing).find(|id| self.is_free(*id, item))
    }

    fn unchanged_occupant(&self, place: &Place, item: &Item) -> Option<EntryId> {
        self.occupant(place, item).filter(|id| self.identity_of(*id) == self.identity(item))
    }

    /// The occupant, unless it has itself moved away. So a save by rename is an edit.
    fn replaced_occupant(&self, place: &Place, item: &Item) -> Option<EntryId> {
        self.occupant(place, item).filter(|id| {
            let Some(identity) = self.identity_of(*id).filter(|identity| self.listed.contains_key(identity)) else {
                return !self.is_moved_over(place, item);
            };
            match item.key() {
                // Its key is still listed, but only under other names that it already had.
                Some(_) => {
                    self.view.with_key(identity).filter(|other| self.claimed.contains(other)).count()
                        >= self.listed[&identity]
                }
                // Equal bytes elsewhere may be a mere copy, unless something known has moved in here too.
                None => self.mover(item).is_none(),
            }
        })
    }

    /// Whether the item is a file of the share in its own right that was moved here, and not an editor's draft.
    fn is_moved_over(&self, place: &Place, item: &Item) -> bool {
        let mover = self.mover(item).filter(|_| item.key().is_some()).and_then(|id| self.view.base().get(id));
        mover.is_some_and(|mover| {
            let (old, new) = (mover.place.name.as_str().to_lowercase(), place.name.as_str().to_lowercase());
            let extends_name =
                old != new && old.starts_with(&format!("{}.", place.name.split_extension().0.to_lowercase()));
            !(extends_name
                || old.starts_with(['.', '~', '#'])
                || old.starts_with("sed")
                || old.contains("tmp")
                || old.contains("temp"))
        })
    }

    /// An entry that had this item's identity at another place.
    fn mover(&self, item: &Item) -> Option<EntryId> {
        let identity = self.identity(item)?;
        let fits = |id: &EntryId| self.is_free(*id, item) && self.identity_of(*id) == Some(identity);
        match (item.key(), &self.by_revision) {
            // Among files with equal bytes, names have to tell which went where. That is done once they are read.
            (None, Some(holders)) => holders.get(&identity).filter(|all| all.len() == 1)?.iter().copied().find(fits),
            _ => self.view.with_key(identity).find(fits),
        }
    }

    /// An item whose folder is unknown, or is a file, gets no entry.
    fn assign(&mut self, items: &[(RelPath, Item)], ids: &mut IdSource) -> Vec<Assignment> {
        let mut assigned: Vec<Assignment> = vec![None; items.len()];
        let mut files: Vec<(usize, Place)> = Vec::new();
        let mut open_folders: Vec<(&RelPath, EntryId)> = Vec::new();
        for (index, (path, item)) in items.iter().enumerate() {
            let Some((above, name)) = path.split_last() else { continue };
            while open_folders.pop_if(|(folder, _)| !above.is_within(folder)).is_some() {}
            let folder = match open_folders.last() {
                Some((folder, id)) => (**folder == above).then_some(*id),
                None => self.view.seen().find(&above).filter(|id| self.view.seen_file(*id).is_none()),
            };
            let Some(place) = folder.map(|folder| Place { folder, name }) else { continue };
            if item.is_folder() {
                let known = self.unchanged_occupant(&place, item).or_else(|| self.mover(item));
                let id = known.or_else(|| self.replaced_occupant(&place, item)).unwrap_or_else(|| EntryId(ids.draw()));
                self.claimed.insert(id);
                open_folders.push((path, id));
                assigned[index] = Some((id, place));
            } else {
                files.push((index, place));
            }
        }

        type Rule<'m> = fn(&Matcher<'m>, &Place, &Item) -> Option<EntryId>;
        let rules: [Rule<'a>; 4] =
            [Self::unchanged_occupant, Self::replaced_occupant, |matcher, _, item| matcher.mover(item), Self::occupant];
        for rule in rules {
            files.retain(|(index, place)| {
                let found = rule(self, place, &items[*index].1);
                self.claimed.extend(found);
                assigned[*index] = found.map(|id| (id, place.clone()));
                found.is_none()
            });
        }
        let mut new_ids = Vec::from_iter(files.iter().map(|_| EntryId(ids.draw())));
        if files.len() >= BURST_ENTRIES_MIN {
            // Ties in the queue go by id. So a batch stays within a few folders, and a few pages of the database.
            new_ids.sort_unstable();
        }
        for ((index, place), id) in files.into_iter().zip(new_ids) {
            assigned[index] = Some((id, place));
        }
        assigned
    }
}
