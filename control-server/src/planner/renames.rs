//! Finds the moves that a listing could not tell: by equal content, by likeness, and for folders by their contents.

use std::collections::{BTreeMap, BTreeSet};

use merge_engine::tree::{Head, Place, View};
use protocol::{Digest, EntryId, Name, Sketch};

/// Below this, two texts are different files.
const LIKENESS_PERCENT_MIN: u32 = 50;
/// One changed word is much of a short text, so less will do when no other file has come or gone.
const LONE_LIKENESS_PERCENT_MIN: u32 = 20;
const SHORT_BYTES_MAX: u64 = 200;
/// Likeness is judged pair by pair, so beyond this many pairs only equal content counts.
const PAIRS_MAX: usize = 1_000_000;

/// `missing` and `new` are the replica's entries of those kinds that nothing is being done to.
pub(crate) fn find_renames(head: &Head, view: &mut View, missing: &[EntryId], new: &[EntryId]) {
    undo_backup_renames(head, view, new);
    let files = |view: &View, ids: &[EntryId]| -> (Vec<EntryId>, Vec<EntryId>) {
        let gone = missing.iter().copied().filter(|id| view.is_missing(*id) && view.base_file(*id).is_some());
        (gone.collect(), ids.iter().copied().filter(|id| view.is_new(*id) && view.fresh(*id).is_some()).collect())
    };
    let (gone, arrived) = files(view, new);
    view.recognise(&by_content(head, view, &gone, &arrived));
    let (gone, arrived) = files(view, new);
    view.recognise(&by_likeness(head, view, &gone, &arrived));
    match_folders(view, missing, new);
}

fn likeness(head: &Head, view: &View, old: EntryId, new: EntryId) -> u32 {
    let before = view.base_file(old).and_then(|file| head.version(file.version).sketch.as_deref());
    let after = view.fresh(new).and_then(|fresh| fresh.taken.sketch.as_deref());
    before.zip(after).map_or(0, |(before, after)| Sketch::likeness_percent(before, after))
}

/// The file that has moved away from where this new one is.
pub(crate) fn departed_for(view: &View, new: EntryId) -> Option<EntryId> {
    let place = &view.seen().get(new).filter(|seen| !seen.value.item.is_folder())?.place;
    view.base().at(place).find(|old| view.is_moved(*old) && view.base_file(*old).is_some())
}

/// Some editors save by renaming the file to a backup and writing a new one. The file is the one that keeps the name.
fn undo_backup_renames(head: &Head, view: &mut View, new: &[EntryId]) {
    for &id in new {
        let Some(old) = departed_for(view, id).filter(|_| view.is_new(id) && view.fresh(id).is_some()) else {
            continue;
        };
        let (Some(backup), Some(saved)) = (view.seen().get(old), view.seen().get(id)) else { continue };
        let (backup_stem, extension) = backup.place.name.split_extension();
        let named_as_backup = [".bak", ".backup", ".old", ".orig"].contains(&extension.to_ascii_lowercase().as_str())
            && backup_stem.starts_with(saved.place.name.split_extension().0);
        if named_as_backup || likeness(head, view, old, id) >= LIKENESS_PERCENT_MIN {
            view.recognise(&[(id, old), (old, id)]);
        }
    }
}

/// An entry, with its path's names from the last to the first.
type Named = (Vec<Name>, EntryId);

fn by_content(head: &Head, view: &View, gone: &[EntryId], arrived: &[EntryId]) -> Vec<(EntryId, EntryId)> {
    let mut groups: BTreeMap<Digest, [Vec<Named>; 2]> = BTreeMap::new();
    for &id in gone {
        let Some(file) = view.base_file(id) else { continue };
        let names = view.base().lineage(id).map(|(_, entry)| entry.place.name.clone()).collect();
        groups.entry(head.version(file.version).content.digest).or_default()[0].push((names, id));
    }
    for &id in arrived {
        if let Some(group) = view.fresh(id).and_then(|fresh| groups.get_mut(&fresh.taken.content.digest)) {
            group[1].push((view.seen().lineage(id).map(|(_, entry)| entry.place.name.clone()).collect(), id));
        }
    }
    let mut pairs = Vec::new();
    for (digest, [mut old, mut new]) in groups {
        // Among twins, the fewest last names that single out a pair decide. Empty files all look alike.
        let first_len = usize::from(digest == Digest::of(b""));
        let longest = old.iter().map(|(names, _)| names.len()).max().unwrap_or(0);
        for len in first_len..=longest {
            let mut by_tail: BTreeMap<&[Name], [Vec<EntryId>; 2]> = BTreeMap::new();
            for (side, members) in [&old, &new].into_iter().enumerate() {
                for (names, id) in members {
                    by_tail.entry(&names[..len.min(names.len())]).or_default()[side].push(*id);
                }
            }
            let unique = by_tail.into_values().filter(|[old, new]| old.len() == 1 && new.len() == 1);
            let found: Vec<_> = unique.map(|[old, new]| (new[0], old[0])).collect();
            let paired: BTreeSet<EntryId> = found.iter().flat_map(|(new, old)| [*new, *old]).collect();
            old.retain(|(_, id)| !paired.contains(id));
            new.retain(|(_, id)| !paired.contains(id));
            pairs.extend(found);
        }
    }
    pairs
}

fn by_likeness(head: &Head, view: &View, gone: &[EntryId], arrived: &[EntryId]) -> Vec<(EntryId, EntryId)> {
    if gone.len().saturating_mul(arrived.len()) > PAIRS_MAX {
        return Vec::new();
    }
    let scored =
        arrived.iter().flat_map(|&new| gone.iter().map(move |&old| (likeness(head, view, old, new), new, old)));
    let is_short = |id: &EntryId| view.seen_file(*id).is_some_and(|file| file.size <= SHORT_BYTES_MAX);
    let is_lone_pair = gone.len() == 1 && arrived.len() == 1 && is_short(&arrived[0]);
    let least = if is_lone_pair { LONE_LIKENESS_PERCENT_MIN } else { LIKENESS_PERCENT_MIN };
    let mut candidates: Vec<_> = scored.filter(|(score, ..)| *score >= least).collect();
    candidates.sort_by_cached_key(|&(score, new, old)| (100 - score, view.seen().path(new), view.base().path(old)));
    let mut used = BTreeSet::new();
    let mut pairs = Vec::new();
    for (_, new, old) in candidates {
        if !used.contains(&new) && !used.contains(&old) {
            used.extend([new, old]);
            pairs.push((new, old));
        }
    }
    pairs
}

/// A new folder is a missing one if it has taken over at least half of what that one held.
fn match_folders(view: &mut View, missing: &[EntryId], new: &[EntryId]) {
    let is_folder = |view: &View, id: EntryId| view.last_item(id).is_some_and(protocol::Item::is_folder);
    let mut unmatched: BTreeSet<EntryId> = missing.iter().copied().filter(|id| view.is_missing(*id)).collect();
    let mut folders: Vec<EntryId> = new.iter().copied().filter(|id| view.is_new(*id) && is_folder(view, *id)).collect();
    folders.sort_by_cached_key(|id| std::cmp::Reverse(view.seen().path(*id)));
    let mut matched = Vec::new();
    for folder in folders {
        let mut votes: BTreeMap<EntryId, usize> = BTreeMap::new();
        for old in view.seen().children(folder).filter_map(|child| view.base().get(child)) {
            *votes.entry(old.place.folder).or_default() += 1;
        }
        votes.retain(|old, count| unmatched.contains(old) && *count * 2 >= view.base().children(*old).count());
        if let Some((old, _)) = votes.into_iter().max_by_key(|(old, count)| (*count, view.base().path(*old))) {
            view.recognise(&[(folder, old)]);
            unmatched.remove(&old);
            matched.push(old);
        }
    }
    // Within a folder that has been recognised, names tell the rest: empty folders, and files that were rewritten.
    while let Some(folder) = matched.pop() {
        for child in view.seen().children(folder).filter(|child| view.is_new(*child)).collect::<Vec<_>>() {
            let Some(place) = view.seen().get(child).map(|seen| Place { folder, name: seen.place.name.clone() }) else {
                continue;
            };
            let same_kind = |old: &EntryId| unmatched.contains(old) && is_folder(view, *old) == is_folder(view, child);
            let found = view.base().at(&place).find(same_kind);
            if let Some(old) = found {
                view.recognise(&[(child, old)]);
                unmatched.remove(&old);
                matched.push(old);
            }
        }
    }
}
