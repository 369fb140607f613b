//! Merges two snapshots by the rules for replicas: one side stands as the head, and the other joins it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use protocol::message::{Answer, Taken};
use protocol::{Content, EntryId, FileItem, IdSource, NodeId, RelPath, Revision, Timestamp, Version};

use super::{Contents, File, Item};
use crate::tree::{Agreed, Ask, Conflict, Context, Entry, FileRef, Head, Place, Policy, Seen, Tree, View, absorb};

#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub contents: &'a Contents,
    /// These two go into marks and the names of conflict copies.
    pub author: &'a str,
    pub time: Timestamp,
}

/// A file that both sides have edited. The first side wins what cannot be merged.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Dispute {
    pub path: RelPath,
    pub base: Content,
    pub sides: [(String, Content); 2],
}

pub type Answers = BTreeMap<Dispute, Answer>;

fn tree_of<T>(contents: &Contents, mut value: impl FnMut(&Item) -> T) -> Tree<T> {
    let entry = |(path, item): (&RelPath, &Item)| {
        let (above, name) = path.split_last()?;
        let folder = contents.0.get(&above).map_or(EntryId::ROOT, |folder| folder.id);
        Some((item.id, Entry { place: Place { folder, name }, value: value(item) }))
    };
    contents.0.iter().filter_map(entry).collect()
}

fn as_listed(file: Option<File>) -> protocol::Item {
    file.map_or(protocol::Item::Folder { key: None }, |File { content, attributes, .. }| {
        let revision = Revision(content.digest.to_string().into());
        protocol::Item::File(FileItem { key: None, revision, size: content.size, attributes })
    })
}

/// A head that holds `ours`, and the view of a replica that has gone from `base` to `theirs`.
fn stage(base: &Contents, ours: Side<'_>, theirs: &Contents) -> (Head, View) {
    let (was, mut versions) = (base.by_id(), BTreeMap::new());
    let old = |id: EntryId| was.get(&id).and_then(|(_, file)| *file);
    let unless_edited =
        |item: &Item| item.file.map(|file| old(item.id).filter(|old| old.essence() == file.essence()).unwrap_or(file));
    let mut record = |id: EntryId, file: File| {
        let (node, mut parents) = (NodeId(id.0), Vec::new());
        for File { content, attributes, marked } in old(id).filter(|old| *old != file).into_iter().chain([file]) {
            let version = Version { parents, marked, ..Version::first(content, attributes, ours.author, ours.time) };
            parents = vec![version.id(node)];
            versions.insert(parents[0], version);
        }
        FileRef { node, version: parents[0] }
    };
    let agreed = tree_of(base, |item| Agreed::new(as_listed(item.file), item.file.map(|file| record(item.id, file))));
    let tree = tree_of(ours.contents, |item| unless_edited(item).map(|file| record(item.id, file)));
    let seen = tree_of(theirs, |item| Seen { item: as_listed(unless_edited(item)), veiled: false });
    let mut view = View::load(seen, agreed);
    for (_, id, File { content, attributes, marked }) in theirs.files() {
        if view.is_touched(id) {
            view.set_taken(id, Taken { content, attributes, sketch: None, marked });
        }
    }
    (Head::load(tree, versions.into_iter().collect(), Default::default()), view)
}

fn result_of(head: &Head, sides: [&Contents; 2]) -> Contents {
    let marked = sides.iter().flat_map(|side| side.files()).filter(|(.., file)| file.marked);
    let marked: BTreeSet<Content> = marked.map(|(.., file)| file.content).collect();
    let mut copies = BTreeMap::new();
    for item in sides.iter().flat_map(|side| side.0.values()) {
        copies.extend(item.copy_of.clone().map(|of| (item.id, of)));
    }
    for ((keeper, _), conflict) in head.conflicts.iter() {
        if let Conflict::Copy { copy, cause, .. } = conflict {
            copies.insert(*copy, (head.tree().path(*keeper), cause.clone()));
        }
    }
    let item = |(id, entry): (EntryId, &Entry<Option<FileRef>>)| {
        let file = entry.value.map(|file| head.version(file.version)).map(|version| File {
            content: version.content,
            attributes: version.attributes,
            marked: version.marked || marked.contains(&version.content),
        });
        (head.tree().path(id), Item { id, file, copy_of: copies.remove(&id) })
    };
    Contents(head.tree().iter().map(item).collect())
}

/// Equal inputs give an equal result. Until `answers` has every dispute, it gives those that are lacking.
pub fn merge(
    base: &Contents,
    [ours, theirs]: [Side<'_>; 2],
    may_merge: &dyn Fn(&RelPath) -> bool,
    answers: &Answers,
    ids: &mut IdSource,
) -> Result<Contents, Vec<Dispute>> {
    if let Some((_, changed)) = [(theirs, ours), (ours, theirs)].iter().find(|(side, _)| side.contents.is_like(base)) {
        return Ok(changed.contents.clone());
    }
    let own = ours.contents.aligned(base, |_| false, ids);
    let own_ids = own.by_id();
    let other = theirs.contents.aligned(base, |id| own_ids.contains_key(&id), ids);
    let (mut head, mut view) = stage(base, Side { contents: &own, ..ours }, &other);
    let mut context = Context {
        author: theirs.author.into(),
        now: theirs.time,
        ids,
        joining: true,
        has_links: false,
        policy: &|path| if may_merge(path) { Policy::Merge } else { Policy::Copy },
        stale_window: Duration::ZERO,
        devices: &[],
        is_busy: &|_| false,
        leases: &BTreeMap::new(),
    };
    let all: BTreeSet<EntryId> = base.0.values().chain(other.0.values()).map(|item| item.id).collect();
    let (mut batch, mut lacking) = (Vec::from_iter(all.into_iter().filter(|id| view.is_changed(*id))), Vec::new());
    while !batch.is_empty() {
        for (id, ask) in absorb(&mut head, &mut view, &std::mem::take(&mut batch), &mut context).asks {
            let Ask::Merge { base, sides } = ask.clone() else { continue };
            let dispute = Dispute { path: view.seen().path(id), base, sides };
            match answers.get(&dispute) {
                Some(answer) => {
                    view.add_answer(id, ask, answer.clone());
                    batch.push(id);
                }
                None => lacking.push(dispute),
            }
        }
    }
    if lacking.is_empty() { Ok(result_of(&head, [&own, &other])) } else { Err(lacking) }
}
