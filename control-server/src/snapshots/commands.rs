//! Making, listing, restoring and deleting snapshots.

use std::collections::BTreeSet;

use merge_engine::snapshot::Contents;
use protocol::message::{Blob, Outcome, Work};
use protocol::{Digest, RelPath};

use super::{
    Label, Lineage, Packed, SNAPSHOTS_MAX, Shelf, Snapshot, SnapshotInfo, TREE_BYTES_MAX, check_name, contents_of,
    refused,
};
use crate::authors::RESTORER;
use crate::blobs::unexpected;
use crate::engine::{CommandError, Engine};
use crate::history::Restored;
use crate::leases::Actor;
use crate::store::{Table, Write};

const FETCHES_IN_ONE_ORDER: usize = 256;
/// A file that is replaced just before it is fetched makes the state one that can no longer be had.
const TRIES: usize = 3;

impl Shelf {
    fn check_room_for(&self, name: &str) -> Result<(), CommandError> {
        match self.named(name) {
            Ok(_) => Err(refused(format!("there is a snapshot {name} already"))),
            Err(_) if self.snapshots.len() >= SNAPSHOTS_MAX => {
                Err(refused(format!("a share has at most {SNAPSHOTS_MAX} snapshots")))
            }
            Err(_) => Ok(()),
        }
    }
}

impl Engine {
    /// Newest first.
    pub async fn snapshots(&self) -> Vec<SnapshotInfo> {
        self.look(|share, _| {
            let mut all: Vec<_> = share.shelf.held().map(|(id, held)| (held.label.created, id)).collect();
            all.sort();
            all.iter().rev().filter_map(|(_, id)| share.shelf.info(*id)).collect()
        })
        .await
    }

    pub async fn snapshot(&self, name: &str) -> Result<SnapshotInfo, CommandError> {
        self.look(|share, _| share.shelf.info(share.shelf.named(name)?).ok_or_else(unexpected)).await
    }

    /// Has a proxy keep whatever of the tree no snapshot holds yet.
    async fn keep_all(&self, tree: &Contents) -> Result<(), CommandError> {
        let (paths, wanted): (Vec<&RelPath>, Vec<_>) = self
            .look(|share, _| {
                let (mut met, is_pinned) = (BTreeSet::new(), |content| share.shelf.pins.contains_key(&content));
                let new = tree.files().filter(|(.., file)| !is_pinned(file.content) && met.insert(file.content));
                new.map(|(path, id, file)| (path, share.wanted(id, file.content))).unzip()
            })
            .await;
        for (paths, wanted) in paths.chunks(FETCHES_IN_ONE_ORDER).zip(wanted.chunks(FETCHES_IN_ONE_ORDER)) {
            let Outcome::Gathered(kept) = self.request(Work::Gather { wanted: wanted.into(), keep: true }).await??
            else {
                return Err(unexpected());
            };
            paths
                .iter()
                .zip(kept)
                .try_for_each(|(path, kept)| kept.map_err(|fault| CommandError::from(fault).about(path)))?;
        }
        Ok(())
    }

    /// Names the present state, with all that has been typed in the editor.
    pub async fn create_snapshot(&self, name: &str, author: Option<&str>) -> Result<SnapshotInfo, CommandError> {
        let (name, _one_at_a_time, _reprieve) = (name.trim(), self.shelving.lock().await, self.reprieve().await);
        check_name(name)?;
        self.look(|share, _| share.shelf.check_room_for(name)).await?;
        self.save_documents().await;
        let mut tries = 1..TRIES;
        let (tree, created) = loop {
            let (tree, created) = self.look(|share, now| (share.contents(), now)).await;
            match self.keep_all(&tree).await {
                Err(CommandError::Refused(_)) if tries.next().is_some() => {}
                kept => break kept.map(|()| (tree, created))?,
            }
        };
        let bytes = rmp_serde::to_vec(&tree).map_err(|error| refused(error.to_string()))?;
        if bytes.len() as u64 > TREE_BYTES_MAX {
            return Err(refused(format!("a snapshot's list of files may be {} MiB at most", TREE_BYTES_MAX >> 20)));
        }
        let label =
            Label { name: name.into(), author: author.map(crate::plain_name), created, tree: Digest::of(&bytes) };
        let packed = Packed::new(label, &bytes, &tree, false)?;
        let made = self.transact(|share, now| {
            let parents = share.shelf.newest(share.shelf.snapshots.keys().copied());
            let lineage = Lineage { seal: packed.held.label.seal(), parents };
            let id = lineage.id();
            share.shelf.snapshots.insert(id, Snapshot { lineage, held: None });
            share.shelve(id, packed, now);
            share.shelf.info(id).ok_or_else(unexpected)
        });
        made.await?
    }

    /// What only it held is then left to clean-up.
    pub async fn delete_snapshot(&self, name: &str) -> Result<(), CommandError> {
        let _one_at_a_time = self.shelving.lock().await;
        let id = self.look(|share, _| share.shelf.named(name)).await?;
        let contents = contents_of(&self.stored_tree(id).await?.1);
        let deleted = self.transact(|share, _| {
            let Shelf { snapshots, pins } = &mut share.shelf;
            let was_exchanged =
                snapshots.get_mut(&id).and_then(|one| one.held.take()).is_some_and(|held| held.is_exchanged);
            if !was_exchanged && snapshots.values().all(|other| !other.lineage.parents.contains(&id)) {
                snapshots.remove(&id);
            }
            for content in contents {
                if let Some(holders @ 2..) = pins.remove(&content) {
                    pins.insert(content, holders - 1);
                }
            }
            share.effects.writes.push(Write::new::<_, Blob>(Table::Trees, &id, None));
        });
        Ok(deleted.await?)
    }

    /// Makes the share, or one file or folder of it, as the snapshot has it. What that replaces stays in history.
    pub async fn restore_snapshot(&self, name: &str, path: &RelPath, by: &Actor) -> Result<Restored, CommandError> {
        let (_one_at_a_time, tree) = (self.shelving.lock().await, self.tree_named(Some(name)).await?);
        if !path.is_root() && !tree.0.contains_key(path) {
            return Err(CommandError::Unknown(format!("the snapshot {name} has nothing at {path}")));
        }
        self.save_documents().await;
        self.transact(|share, now| {
            let present = share.contents();
            let mut wanted = present.clone();
            wanted.0.retain(|other, _| !other.is_within(path));
            let mut ids: BTreeSet<_> = wanted.0.values().map(|item| item.id).collect();
            for (other, item) in tree.0.iter().filter(|(other, _)| other.is_within(path) || path.is_within(other)) {
                match wanted.0.get(other) {
                    Some(there) if there.file.is_some() => return Err(refused(format!("{other} is now a file"))),
                    Some(_) => continue,
                    None => {}
                }
                // What has been moved out of the way stays there, and this is another of it.
                let id = if ids.insert(item.id) { item.id } else { protocol::EntryId(share.ids.draw()) };
                wanted.0.insert(other.clone(), merge_engine::snapshot::Item { id, ..item.clone() });
            }
            let sketched = share.head.versions.values().filter_map(|old| Some((old.content, old.sketch.clone()?)));
            share.become_like([&present, &wanted], (RESTORER, by), &sketched.collect(), now)
        })
        .await?
    }
}
