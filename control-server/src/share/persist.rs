//! A share's state as rows, in both directions.

use std::collections::BTreeMap;

use merge_engine::tree::{Agreed, Conflict, Entry, Head, HeadEntry, Seen, Tree, View};
use protocol::{EntryId, IdSource, IntentId, ReplicaId, ShareId, VersionId};
use serde::{Deserialize, Serialize};

use super::replica::{Intent, Record};
use super::{Counters, Effects, Event, Replica, Share};
use crate::history::LogRow;
use crate::leases::Leases;
use crate::live::Document;
use crate::queue::{Queue, Update};
use crate::settings::{Member, Mode, Settings};
use crate::snapshots::Shelf;
use crate::store::{Rows, Store, StoreError, Table, Write, decode, decode_one, read_rows};

/// One entry of a replica. Nearly all are as agreed, and are stored once.
#[derive(Serialize, Deserialize)]
enum ViewRow {
    AsAgreed(Box<Entry<Agreed>>),
    Differs(Option<Box<Entry<Seen>>>, Option<Box<Entry<Agreed>>>),
}

fn as_seen(base: &Entry<Agreed>) -> Box<Entry<Seen>> {
    Box::new(Entry { place: base.place.clone(), value: Seen { item: base.value.item.clone(), veiled: false } })
}

impl ViewRow {
    fn of(view: &View, id: EntryId) -> Option<ViewRow> {
        match (view.seen().get(id).cloned().map(Box::new), view.base().get(id).cloned().map(Box::new)) {
            (None, None) => None,
            (Some(seen), Some(base)) if seen == as_seen(&base) => Some(ViewRow::AsAgreed(base)),
            (seen, base) => Some(ViewRow::Differs(seen, base)),
        }
    }
}

async fn by_replica<K, V>(store: &mut dyn Store, table: Table) -> Result<BTreeMap<ReplicaId, Vec<(K, V)>>, StoreError>
where
    K: serde::de::DeserializeOwned,
    V: serde::de::DeserializeOwned,
{
    let mut groups: BTreeMap<ReplicaId, Vec<(K, V)>> = BTreeMap::new();
    for ((replica, key), value) in read_rows::<(ReplicaId, K), V>(store, table).await? {
        groups.entry(replica).or_default().push((key, value));
    }
    Ok(groups)
}

/// Starts work on a thread of its own if it has many rows, and gives the way to wait for it.
fn beside<T: Send + 'static>(rows: usize, work: impl FnOnce() -> T + Send + 'static) -> Box<dyn FnOnce() -> T + Send> {
    const THREAD_ROWS_MIN: usize = 1000;
    if rows < THREAD_ROWS_MIN {
        return Box::new(work);
    }
    let thread = std::thread::spawn(work);
    Box::new(move || thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
}

fn load_head(entries: Rows, versions: Rows, conflicts: Rows) -> Result<Head, StoreError> {
    let tree: Tree<_> = decode::<EntryId, Box<HeadEntry>>(Table::Head, entries)?.into_iter().collect();
    let versions = decode(Table::Versions, versions)?.into_iter().collect();
    Ok(Head::load(tree, versions, decode(Table::Conflicts, conflicts)?.into_iter().collect()))
}

type ViewLoading = Box<dyn FnOnce() -> Result<View, StoreError> + Send>;

/// The rows come in the order of their keys, which start with the replica.
fn start_loading_views(mut rows: Rows, watches: bool) -> Result<BTreeMap<ReplicaId, ViewLoading>, StoreError> {
    let replica_of =
        |row: &(Vec<u8>, Vec<u8>)| decode_one::<(ReplicaId, EntryId)>(Table::Views, &row.0).map(|key| key.0);
    let mut views = BTreeMap::new();
    while let Some(last) = rows.last().map(replica_of).transpose()? {
        let own =
            rows.split_off(rows.partition_point(|row| !replica_of(row).is_ok_and(|id| id == last)).min(rows.len() - 1));
        views.insert(last, beside(own.len(), move || decode(Table::Views, own).map(|rows| load_view(rows, watches))));
    }
    Ok(views)
}

fn load_view(rows: Vec<((ReplicaId, EntryId), ViewRow)>, watches: bool) -> View {
    let (mut seen, mut base) = (Vec::with_capacity(rows.len()), Vec::with_capacity(rows.len()));
    for ((_, id), row) in rows {
        let (as_listed, as_agreed) = match row {
            ViewRow::AsAgreed(agreed) => (Some(as_seen(&agreed)), Some(agreed)),
            ViewRow::Differs(seen, agreed) => (seen, agreed),
        };
        seen.extend(as_listed.map(|entry| (id, entry)));
        base.extend(as_agreed.map(|entry| (id, entry)));
    }
    let view = View::load(seen.into_iter().collect(), base.into_iter().collect());
    if watches {
        view.build_indexes()
    } else {
        view.seen().build_index()
    }
    view
}

impl Share {
    /// Takes up a share where its stored state left off. `seed` is the source of every id made in this run.
    /// Nothing happens until it has been given a map.
    pub async fn load(
        store: &mut dyn Store,
        id: ShareId,
        members: Vec<Member>,
        settings: Settings,
        seed: [u8; 32],
    ) -> Result<Share, StoreError> {
        use Table::{Conflicts, Documents, Intents, Pins, Replicas, Snapshots, Updates, Versions, Views};
        let tables =
            [Table::Counters, Table::Head, Table::Leases, Versions, Conflicts, Replicas, Views, Updates, Intents];
        store.expect_reads(&[&tables[..], &[Documents, Snapshots, Pins]].concat()).await?;
        let counters =
            read_rows::<(), Counters>(store, Table::Counters).await?.pop().map(|row| row.1).unwrap_or_default();
        let (entries, versions) = (store.read(Table::Head).await?, store.read(Versions).await?);
        let conflicts = store.read(Conflicts).await?;
        let head = beside(entries.len(), || load_head(entries, versions, conflicts));
        let mut views = start_loading_views(store.read(Views).await?, settings.watches())?;
        let mut records: BTreeMap<ReplicaId, Record> = read_rows(store, Table::Replicas).await?.into_iter().collect();
        let mut updates = by_replica::<EntryId, Update>(store, Table::Updates).await?;
        let mut intents = by_replica::<IntentId, Intent>(store, Table::Intents).await?;

        let absent = records.keys().filter(|id| members.iter().all(|member| member.id != **id));
        let roster: Vec<_> =
            members.iter().map(|m| (m.id, Some(m.clone()))).chain(absent.map(|id| (*id, None))).collect();
        let (head, mut replicas) = (head()?, Vec::new());
        // A single pass may never need the indexes, but the first edit that is watched should not wait for them.
        if settings.watches() {
            head.tree().build_index();
        }
        for (id, member) in roster {
            let (view, queue) =
                (views.remove(&id).map_or(Ok(View::default()), |loading| loading())?, updates.remove(&id));
            let mut replica = Replica::new(id, records.remove(&id), view, Queue::load(queue.unwrap_or_default()));
            replica.intents = intents.remove(&id).unwrap_or_default().into_iter().collect();
            for intent in replica.intents.values().cloned().collect::<Vec<_>>() {
                replica.lock(&intent);
                replica.doubts.insert(intent.step.intent, None);
                replica.unsettled.insert(intent.entry);
            }
            if let Some(member) = member {
                replica.record.name.clone_from(&member.name);
                replica.member = Some(member);
            }
            replica.unsettle_all(&head);
            replicas.push(replica);
        }
        let share = Share {
            id,
            settings,
            ids: IdSource::new(seed),
            head,
            leases: Leases::load(read_rows(store, Table::Leases).await?),
            documents: read_rows(store, Table::Documents).await?.into_iter().collect(),
            shelf: Shelf::load(store).await?,
            reprieve: Default::default(),
            stored_counters: counters.clone(),
            counters,
            replicas,
            map: Default::default(),
            flights: BTreeMap::new(),
            carriers: BTreeMap::new(),
            sounded: BTreeMap::new(),
            copies: Default::default(),
            // A proxy may still be finishing the tasks of an earlier run of this share.
            next_task: u64::from_le_bytes(std::array::from_fn(|index| seed[index])) / 2,
            deferred: Vec::new(),
            unsaved_head: Default::default(),
            unheld: BTreeMap::new(),
            held_as: BTreeMap::new(),
            commander: None,
            stopping: false,
            effects: Effects::default(),
        };
        let lost = share.versions_in_use().find(|id| !share.head.versions.contains_key(id));
        match lost {
            Some(lost) => Err(StoreError::Damaged(format!("version {} is missing", lost.short()))),
            None => Ok(share),
        }
    }

    /// The versions that the head, a base or an intent points at.
    pub(crate) fn versions_in_use(&self) -> impl Iterator<Item = VersionId> {
        let held = self.replicas.iter().flat_map(|replica| {
            let intended = replica.intents.values().filter_map(|intent| intent.target.as_ref()?.file);
            replica.view.base().iter().filter_map(|(_, base)| base.value.file).chain(intended)
        });
        self.head
            .tree()
            .iter()
            .filter_map(|(_, entry)| entry.value)
            .chain(held)
            .map(|file| file.version)
            .chain(self.documents.values().filter_map(Document::needed_version))
    }

    pub(crate) fn log(&mut self, row: LogRow) {
        let id = row.change.id;
        let writes = &mut self.effects.writes;
        writes.push(Write::new(Table::Log, &self.counters.next_change, Some(&row)));
        self.counters.next_change += 1;
        self.unsaved_head.insert(id);
    }

    pub(super) fn collect_writes(&mut self) {
        for key in self.head.conflicts.take_written() {
            let conflict = self.head.conflicts.get(&key);
            self.effects.writes.push(Write::new(Table::Conflicts, &key, conflict));
            let news =
                conflict.filter(|conflict| **conflict == Conflict::StaleSave || self.head.is_open(key, conflict));
            let info = news.and_then(|conflict| self.conflict_info(key, conflict));
            self.effects.events.extend(info.map(Event::Conflict));
        }
        let writes = &mut self.effects.writes;
        for id in std::mem::take(&mut self.unsaved_head) {
            writes.push(Write::new(Table::Head, &id, self.head.tree().get(id)));
        }
        writes.extend(Write::of_changes(Table::Versions, &mut self.head.versions));
        writes.extend(Write::of_changes(Table::Leases, &mut self.leases.all));
        writes.extend(Write::of_changes(Table::Documents, &mut self.documents));
        writes.extend(Write::of_changes(Table::Snapshots, &mut self.shelf.snapshots));
        writes.extend(Write::of_changes(Table::Pins, &mut self.shelf.pins));
        if self.counters != self.stored_counters {
            self.stored_counters = self.counters.clone();
            writes.push(Write::new(Table::Counters, &(), Some(&self.counters)));
        }
        for replica in &mut self.replicas {
            if replica.stored_record.as_ref() != Some(&replica.record) {
                replica.stored_record = Some(replica.record.clone());
                writes.push(Write::new(Table::Replicas, &replica.id, Some(&replica.record)));
            }
            for id in std::mem::take(&mut replica.unsaved) {
                writes.push(Write::new(Table::Views, &(replica.id, id), ViewRow::of(&replica.view, id).as_ref()));
            }
            for id in replica.queue.updates.take_written() {
                writes.push(Write::new(Table::Updates, &(replica.id, id), replica.queue.updates.get(&id)));
            }
            for id in replica.intents.take_written() {
                writes.push(Write::new(Table::Intents, &(replica.id, id), replica.intents.get(&id)));
            }
        }
        if self.settings.mode == Mode::Rehearse {
            writes.clear();
        }
    }
}
