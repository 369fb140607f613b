//! Records in pack files: appending, finding, and making them durable. Bytes are flushed before the index names them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::disk::{Disk, DiskFile};
use super::index::{Index, Location};
use super::pack::{self, Class, HEADER, Key};
use super::ranges::PageSpans;

const INDEX_FILE: &str = "index";
const PACK_BYTES_MAX: u64 = 32 << 20;
const OPEN_FILES_MAX: usize = 32;
/// Past this many records that the index has yet to learn of, it is brought up to date unasked.
const UNCOMMITTED_MAX: usize = 8192;

#[derive(Clone, Copy, Debug)]
pub(super) struct PackInfo {
    pub class: Class,
    pub len: u64,
    /// The number of the last pin taken before it was last used.
    pub used: u64,
}

/// A record as it is stored, its bytes, and its class.
type Verified = (Vec<u8>, Vec<u8>, Class);

#[derive(Default)]
struct State {
    packs: BTreeMap<u32, PackInfo>,
    files: BTreeMap<u32, Arc<dyn DiskFile>>,
    /// The pack of each class that is being filled.
    filling: BTreeMap<Class, u32>,
    highest: u32,
    uncommitted: BTreeMap<Key, Option<Location>>,
    unflushed: BTreeSet<u32>,
    pins: BTreeSet<u64>,
    last_pin: u64,
}

pub(crate) struct Packs {
    disk: Arc<dyn Disk>,
    index: Index,
    state: Mutex<State>,
    committing: Mutex<()>,
    pub(super) caches_only: AtomicBool,
    pub(super) page_spans: PageSpans,
}

/// While it lives, no pack that has been used since it was taken is evicted.
pub(crate) struct Pin(Arc<Packs>, u64);

impl Drop for Pin {
    fn drop(&mut self) {
        self.0.state.lock().pins.remove(&self.1);
    }
}

impl Packs {
    /// Indexes whatever a crash left beyond the last commit, or everything if the index is lost.
    pub fn open(disk: Arc<dyn Disk>) -> io::Result<Self> {
        let file = disk.open(INDEX_FILE)?;
        let (index, indexed) = match Index::open(file.clone()) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::Other | io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof
                ) =>
            {
                tracing::warn!("rebuilding the index of stored content: {error}");
                file.resize(0).and_then(|()| Index::open(file))?
            }
            opened => opened?,
        };
        let found: BTreeMap<u32, Class> = disk.names()?.iter().filter_map(|name| pack::parse_file_name(name)).collect();
        let highest = indexed.keys().chain(found.keys()).copied().max().unwrap_or(0);
        let packs = Self {
            disk,
            index,
            state: Mutex::new(State { highest, ..State::default() }),
            committing: Mutex::new(()),
            caches_only: false.into(),
            page_spans: PageSpans::default(),
        };
        for (id, class) in found {
            packs.recover(id, class, indexed.get(&id).copied())?;
        }
        packs.commit()?;
        Ok(packs)
    }

    fn recover(&self, id: u32, class: Class, indexed: Option<u64>) -> io::Result<()> {
        let name = pack::file_name(id, class);
        let file = self.disk.open(&name)?;
        let (size, mut header) = (file.size()?, [0; HEADER.len()]);
        if size < HEADER.len() as u64 {
            return self.disk.remove(&name);
        }
        file.read_at(0, &mut header)?;
        if header[..HEADER.len() - 1] == HEADER[..HEADER.len() - 1] && header != *HEADER {
            return Err(io::Error::other(format!(
                "{name} was written by a newer version of Cloudweave; upgrade to open it"
            )));
        }
        let start = indexed.unwrap_or(HEADER.len() as u64);
        self.state.lock().packs.insert(id, PackInfo { class, len: size, used: 0 });
        let mut whole = start == size;
        for (key, offset, len) in pack::records(&*file, start, size) {
            let sound = pack::decode(&pack::read_record(&*file, offset, len)?).is_ok();
            if sound && self.locate(key)?.is_none_or(|(_, had)| had <= class) {
                let mut state = self.state.lock();
                state.uncommitted.insert(key, Some(Location { pack: id, offset, len }));
            }
            whole = offset + u64::from(len) == size;
        }
        let mut state = self.state.lock();
        if indexed != Some(size) {
            state.unflushed.insert(id);
        }
        // Nothing is added after a torn record, where a rebuild would not find it.
        match whole {
            true => state.filling.insert(class, id),
            false => state.filling.remove(&class),
        };
        drop(state);
        self.commit_if_large()
    }

    pub fn pin(self: &Arc<Self>) -> Pin {
        let mut state = self.state.lock();
        state.last_pin += 1;
        let number = state.last_pin;
        state.pins.insert(number);
        Pin(self.clone(), number)
    }

    fn file(&self, state: &mut State, id: u32, class: Class) -> io::Result<Arc<dyn DiskFile>> {
        if let Some(file) = state.files.get(&id) {
            return Ok(file.clone());
        }
        if state.files.len() >= OPEN_FILES_MAX {
            state.files.pop_first();
        }
        let file = self.disk.open(&pack::file_name(id, class))?;
        state.files.insert(id, file.clone());
        Ok(file)
    }

    pub(super) fn locate(&self, key: Key) -> io::Result<Option<(Location, Class)>> {
        let uncommitted = self.state.lock().uncommitted.get(&key).copied();
        let Some(location) = uncommitted.map_or_else(|| self.index.get(key), Ok)? else { return Ok(None) };
        let mut state = self.state.lock();
        let last_pin = state.last_pin;
        let pack =
            state.packs.get_mut(&location.pack).filter(|pack| location.offset + u64::from(location.len) <= pack.len);
        Ok(pack.map(|pack| {
            pack.used = last_pin;
            (location, pack.class)
        }))
    }

    /// Whether the record is held at least as lastingly as `class`.
    pub fn holds(&self, key: Key, class: Class) -> io::Result<bool> {
        Ok(self.locate(key)?.is_some_and(|(_, had)| had >= class))
    }

    pub fn get(&self, key: Key) -> io::Result<Option<Vec<u8>>> {
        Ok(self.verified_record(key)?.map(|(_, bytes, _)| bytes))
    }

    /// A damaged one is forgotten and counts as absent, so that it can be fetched again.
    pub(super) fn verified_record(&self, key: Key) -> io::Result<Option<Verified>> {
        let Some((location, class)) = self.locate(key)? else { return Ok(None) };
        let file = self.file(&mut self.state.lock(), location.pack, class)?;
        let record = pack::read_record(&*file, location.offset, location.len)?;
        match pack::decode(&record) {
            Ok((found, bytes)) if found == key => Ok(Some((record, bytes, class))),
            _ => {
                tracing::warn!("stored content in {} is damaged", pack::file_name(location.pack, class));
                self.forget(key);
                Ok(None)
            }
        }
    }

    pub fn forget(&self, key: Key) {
        self.state.lock().uncommitted.insert(key, None);
    }

    pub(super) fn class_for(&self, wanted: Class) -> Class {
        if self.caches_only.load(Ordering::Relaxed) { Class::Cache } else { wanted }
    }

    /// The record is durable after the next [`Packs::commit`]. One that history has already is replaced if it is damaged.
    pub fn put(&self, key: Key, bytes: &[u8], class: Class) -> io::Result<()> {
        let class = self.class_for(class);
        let is_there = self.holds(key, class)? && self.secure_record(key, class)?;
        if is_there { Ok(()) } else { self.append(key, &pack::encode(key, bytes)?, class) }
    }

    pub(super) fn append(&self, key: Key, record: &[u8], class: Class) -> io::Result<()> {
        let mut state = self.state.lock();
        let has_room = |id: &u32| state.packs.get(id).is_some_and(|pack| pack.len < PACK_BYTES_MAX);
        let id = match state.filling.get(&class).copied().filter(has_room) {
            Some(id) => id,
            None => {
                let used_up = || io::Error::other("a pack has the highest number that there is");
                let id = state.highest.checked_add(1).ok_or_else(used_up)?;
                state.highest = id;
                self.file(&mut state, id, class)?.write_at(0, HEADER)?;
                state.packs.insert(id, PackInfo { class, len: HEADER.len() as u64, used: 0 });
                state.filling.insert(class, id);
                id
            }
        };
        let offset = state.packs[&id].len;
        self.file(&mut state, id, class)?.write_at(offset, record)?;
        let used = state.last_pin;
        state.packs.insert(id, PackInfo { class, len: offset + record.len() as u64, used });
        state.unflushed.insert(id);
        // Another writer may just have put the same bytes in history, which a cached copy must not hide.
        let kept = state.uncommitted.get(&key).copied().flatten().and_then(|at| state.packs.get(&at.pack));
        if kept.is_none_or(|pack| pack.class <= class) {
            state.uncommitted.insert(key, Some(Location { pack: id, offset, len: record.len() as u32 }));
        }
        drop(state);
        self.commit_if_large()
    }

    fn commit_if_large(&self) -> io::Result<()> {
        let large = self.state.lock().uncommitted.len() >= UNCOMMITTED_MAX;
        if large { self.commit() } else { Ok(()) }
    }

    pub fn commit(&self) -> io::Result<()> {
        let _one_at_a_time = self.committing.lock();
        let (records, lengths) = {
            let state = self.state.lock();
            let length = |id: &u32| state.packs.get(id).map_or(u64::from(*id == state.highest), |pack| pack.len);
            (state.uncommitted.clone(), state.unflushed.iter().map(|id| (*id, length(id))).collect::<BTreeMap<_, _>>())
        };
        if records.is_empty() && lengths.is_empty() {
            return Ok(());
        }
        for &id in lengths.keys() {
            let file = {
                let mut state = self.state.lock();
                let class = state.packs.get(&id).map(|pack| pack.class);
                class.map(|class| self.file(&mut state, id, class)).transpose()?
            };
            file.map_or(Ok(()), |file| file.flush())?;
        }
        let mut changes = records.clone();
        for (key, location) in &records {
            let class = |at: Option<Location>| self.state.lock().packs.get(&at?.pack).map(|pack| pack.class);
            if class(*location) == Some(Class::Cache) && class(self.index.get(*key)?) == Some(Class::History) {
                changes.remove(key);
            }
        }
        self.index.commit(&changes, &lengths)?;
        let state = &mut *self.state.lock();
        state.uncommitted.retain(|key, location| records.get(key) != Some(location));
        state
            .unflushed
            .retain(|id| !lengths.contains_key(id) || state.packs.get(id).is_some_and(|pack| pack.len != lengths[id]));
        Ok(())
    }

    pub(super) fn list(&self, class: Class) -> Vec<(u32, PackInfo)> {
        self.state.lock().packs.iter().filter(|(_, pack)| pack.class == class).map(|(id, pack)| (*id, *pack)).collect()
    }

    pub(super) fn open_pack(&self, id: u32, class: Class) -> io::Result<Arc<dyn DiskFile>> {
        self.file(&mut self.state.lock(), id, class)
    }

    /// Has further records of this class go to a new pack.
    pub(super) fn seal(&self, class: Class) {
        self.state.lock().filling.remove(&class);
    }

    /// Removes a pack and the index's rows for it, unless a pin holds it. Returns the bytes freed.
    pub(super) fn discard(&self, id: u32) -> io::Result<u64> {
        let (pack, file) = {
            let mut state = self.state.lock();
            let pinned =
                |pack: &PackInfo| pack.class == Class::Cache && state.pins.first().is_some_and(|pin| pack.used >= *pin);
            let Some(pack) = state.packs.get(&id).copied().filter(|pack| !pinned(pack)) else { return Ok(0) };
            let file = self.file(&mut state, id, pack.class)?;
            state.packs.remove(&id);
            state.files.remove(&id);
            state.unflushed.insert(id);
            (pack, file)
        };
        self.disk.remove(&pack::file_name(id, pack.class))?;
        for (key, ..) in pack::records(&*file, HEADER.len() as u64, pack.len) {
            // No commit may come between looking and forgetting, or a newer copy's row could be dropped.
            let _no_commit = self.committing.lock();
            let indexed = self.index.get(key)?;
            let mut state = self.state.lock();
            if state.uncommitted.get(&key).copied().unwrap_or(indexed).is_some_and(|at| at.pack == id) {
                state.uncommitted.insert(key, None);
            }
        }
        self.commit_if_large().map(|()| pack.len)
    }
}
