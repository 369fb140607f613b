use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use protocol::link::Alone;
use protocol::message::{Holding, Order, Work};
use protocol::{Content, ProxyId, SessionId, ShareId, TaskId};

use super::content::{PAGE_CHUNKS, Writer};
use super::disk::{Disk, DiskFile};
use super::memory_disk::MemoryDisk;
use super::pack::{Class, Key};
use super::packs::Packs;
use crate::{Proxy, Surroundings};

fn random(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn open(disk: &Arc<MemoryDisk>) -> Arc<Packs> {
    Arc::new(Packs::open(disk.clone()).unwrap())
}

fn put(packs: &Arc<Packs>, bytes: &[u8], class: Class) -> Content {
    let (content, mut writer) = (Content::of(bytes), Writer::new(packs.clone(), class));
    bytes.chunks(50_000).for_each(|part| writer.write(part).unwrap());
    writer.finish(content.digest).unwrap();
    content
}

fn pack_bytes(disk: &MemoryDisk) -> u64 {
    disk.names()
        .unwrap()
        .iter()
        .filter(|name| *name != "index")
        .map(|name| disk.open(name).unwrap().size().unwrap())
        .sum()
}

#[test]
fn pruning_keeps_what_a_damaged_length_would_skip() {
    let disk = Arc::new(MemoryDisk::default());
    let packs = open(&disk);
    let [_, kept, _] = [1, 2, 3].map(|seed| put(&packs, &random(seed, 1000), Class::History));
    packs.commit().unwrap();
    let first_stored_size = super::pack::HEADER.len() as u64 + 38;
    disk.open("00000001.history").unwrap().write_at(first_stored_size, &2500u32.to_le_bytes()).unwrap();
    assert!(packs.prune(&[kept.digest]).unwrap() > 2000);
    assert_eq!(packs.read_whole(kept).unwrap(), random(2, 1000));
}

#[test]
fn storing_a_content_in_history_again_mends_every_damaged_chunk() {
    let (disk, bytes) = (Arc::new(MemoryDisk::default()), random(1, 700_000));
    let packs = open(&disk);
    let content = put(&packs, &bytes, Class::History);
    for offset in [100, 300_000, 600_000] {
        disk.open("00000001.history").unwrap().write_at(offset, b"rot").unwrap();
    }
    assert!(!packs.secure(content, Class::History).unwrap());
    put(&packs, &bytes, Class::History);
    assert!(packs.read_whole(content).unwrap() == bytes);
}

#[test]
fn pack_numbers_do_not_wrap_around() {
    let disk = Arc::new(MemoryDisk::default());
    disk.open("4294967295.cache").unwrap().write_at(0, super::pack::HEADER).unwrap();
    let refusal = open(&disk).put_whole(Content::of(b"text"), b"text", Class::History).unwrap_err();
    assert!(refusal.to_string().contains("highest number"), "{refusal}");
}

#[test]
fn what_was_committed_outlasts_a_power_cut() {
    let disk = Arc::new(MemoryDisk::default());
    let packs = open(&disk);
    let texts = [random(1, 0), random(2, 100), random(3, 700_000)];
    let contents = texts.each_ref().map(|bytes| put(&packs, bytes, Class::History));
    packs.commit().unwrap();
    let uncommitted = put(&packs, &random(4, 100), Class::History);

    let packs = open(&Arc::new(disk.after_power_cut()));
    assert_eq!(contents.map(|content| packs.read_whole(content).unwrap()), texts);
    assert!(!packs.secure(uncommitted, Class::Cache).unwrap());
}

/// Is told of each call and its file's name, and may fail it or hold it up.
type Hook = Arc<dyn Fn(&str, &str) -> io::Result<()> + Send + Sync>;

struct Hooked<T> {
    inner: T,
    name: String,
    hook: Hook,
}

impl<T> std::fmt::Debug for Hooked<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

fn hooked(hook: impl Fn(&str, &str) -> io::Result<()> + Send + Sync + 'static) -> Arc<dyn Disk> {
    Arc::new(Hooked { inner: MemoryDisk::default(), name: String::new(), hook: Arc::new(hook) })
}

impl Disk for Hooked<MemoryDisk> {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(Hooked { inner: self.inner.open(name)?, name: name.into(), hook: self.hook.clone() }))
    }

    fn names(&self) -> io::Result<Vec<String>> {
        self.inner.names()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        (self.hook)("remove", name).and_then(|()| self.inner.remove(name))
    }

    fn blocks(&self) -> bool {
        true
    }
}

impl DiskFile for Hooked<Arc<dyn DiskFile>> {
    fn size(&self) -> io::Result<u64> {
        self.inner.size()
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        (self.hook)("read", &self.name).and_then(|()| self.inner.read_at(offset, bytes))
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        (self.hook)("write", &self.name).and_then(|()| self.inner.write_at(offset, bytes))
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.inner.resize(size)
    }

    fn flush(&self) -> io::Result<()> {
        self.inner.flush()
    }
}

/// A store in which calls of one kind fail while the flag is set.
fn failing(kind: &'static str, ending: &'static str) -> (Arc<Packs>, Arc<AtomicBool>) {
    let fails = Arc::new(AtomicBool::new(false));
    let flag = fails.clone();
    let disk = hooked(move |call, name| match call == kind && name.ends_with(ending) && flag.load(Ordering::Relaxed) {
        true => Err(io::ErrorKind::StorageFull.into()),
        false => Ok(()),
    });
    (Arc::new(Packs::open(disk).unwrap()), fails)
}

#[test]
fn the_store_works_again_once_a_full_disk_has_room() {
    let (packs, is_full) = failing("write", "");
    let content = put(&packs, &random(1, 100), Class::History);
    is_full.store(true, Ordering::Relaxed);
    assert!(packs.commit().is_err());
    is_full.store(false, Ordering::Relaxed);
    packs.commit().unwrap();
    assert_eq!(packs.read_whole(content).unwrap(), random(1, 100));
}

#[test]
fn verifying_forgets_nothing_because_a_read_failed() {
    let (packs, fails) = failing("read", ".history");
    let content = put(&packs, &random(1, 300_000), Class::History);
    fails.store(true, Ordering::Relaxed);
    assert!(packs.verify(content).is_err());
    fails.store(false, Ordering::Relaxed);
    assert!(packs.read_whole(content).unwrap() == random(1, 300_000));
}

#[test]
fn a_layout_that_outlasts_its_chunks_is_no_holding() {
    let packs = open(&Arc::new(MemoryDisk::default()));
    let shared = random(1, 500_000);
    put(&packs, &shared, Class::History);
    packs.seal(Class::History);
    let dropped = put(&packs, &[&shared[..], b"more"].concat(), Class::History);
    let kept = put(&packs, &random(2, 2_000_000), Class::History);
    assert_eq!(packs.holding(dropped).unwrap(), Holding::Kept);
    packs.prune(&[kept.digest]).unwrap();
    assert!(packs.layout(dropped).unwrap().is_some());
    assert_eq!([dropped, kept].map(|content| packs.holding(content).unwrap()), [Holding::Absent, Holding::Kept]);
}

#[test]
fn a_range_is_read_without_the_pages_far_from_it() {
    let reads = Arc::new(AtomicUsize::new(0));
    let counted = reads.clone();
    let disk = hooked(move |call, _| Ok(_ = counted.fetch_add(usize::from(call == "read"), Ordering::Relaxed)));
    let packs = Arc::new(Packs::open(disk).unwrap());
    // Every chunk is the same but for the one that ends each page, so that there are twenty small pages.
    let (mut writer, mut bytes) = (Writer::new(packs.clone(), Class::History), Vec::new());
    for number in 1..=20 * PAGE_CHUNKS {
        let chunk = random(if number % PAGE_CHUNKS == 0 { number as u64 } else { 0 }, 10);
        packs.put(Key::Piece(Content::of(&chunk).digest), &chunk, Class::History).unwrap();
        writer.add_stored(Content::of(&chunk)).unwrap();
        bytes.extend(chunk);
    }
    let (content, page) = (Content::of(&bytes), 10 * PAGE_CHUNKS);
    writer.finish(content.digest).unwrap();
    let read = |range: Range<usize>| packs.read_range(content, range.start as u64..range.end as u64);
    for range in [0..0, 0..7, page - 3..page + 3, page..2 * page + 1, bytes.len() - 15..bytes.len()] {
        assert!(read(range.clone()).unwrap() == bytes[range]);
    }
    assert!(read(bytes.len() - 1..bytes.len() + 1).is_err());
    reads.store(0, Ordering::Relaxed);
    read(9 * page..9 * page + 5).unwrap();
    assert_eq!(reads.load(Ordering::Relaxed), 3, "the layout, one page and one chunk");
}

#[tokio::test]
async fn a_halt_waits_for_a_prune() {
    let gate = Arc::new(Barrier::new(2));
    let held = gate.clone();
    let disk = hooked(move |call, _| Ok((0..2).filter(|_| call == "remove").for_each(|_| _ = held.wait())));
    let (replicas, peers) = (Arc::new(BTreeMap::new()), Arc::new(Alone));
    let (share, id) = (ShareId([1; 16]), ProxyId([1; 16]));
    let proxy =
        Proxy::new(id, share, Surroundings { disk, cache_bytes_max: 0, replicas, peers, gauges: Arc::default() });
    proxy.store.run(|packs| Ok(put(packs, &random(1, 1000), Class::History))).await.unwrap();
    let order = Order { share, proxy: id, session: SessionId(1), task: TaskId(1), work: Work::Prune { keep: vec![] } };
    proxy.start(order, tokio::sync::mpsc::channel(1).0);
    let reached = gate.clone();
    tokio::task::spawn_blocking(move || reached.wait()).await.unwrap();
    let has_halted = tokio::time::timeout(Duration::from_millis(100), proxy.halt()).await.is_ok();
    gate.wait();
    proxy.halt().await;
    assert!(!has_halted);
}

#[test]
fn a_lost_or_ruined_index_is_rebuilt_from_the_packs() {
    for ruin in [&b""[..], &[7; 5000]] {
        let disk = Arc::new(MemoryDisk::default());
        let (packs, bytes) = (open(&disk), random(1, 500_000));
        let content = put(&packs, &bytes, Class::History);
        packs.commit().unwrap();
        let disk = Arc::new(disk.after_power_cut());
        disk.remove("index").unwrap();
        disk.open("index").unwrap().write_at(0, ruin).unwrap();
        assert_eq!(open(&disk).read_whole(content).unwrap(), bytes);
    }
}

#[test]
fn an_edit_stores_only_the_chunks_around_it_and_text_is_compressed() {
    let disk = Arc::new(MemoryDisk::default());
    let (packs, old) = (open(&disk), random(1, 2_000_000));
    put(&packs, &old, Class::History);
    put(&packs, &[&old[..900_000], b"new words", &old[900_000..]].concat(), Class::History);
    assert!(pack_bytes(&disk) < 2_300_000);
    let before = pack_bytes(&disk);
    put(&packs, (0..20_000).map(|n| format!("line {n} of a text\n")).collect::<String>().as_bytes(), Class::History);
    assert!(pack_bytes(&disk) - before < 60_000);
}

#[test]
fn a_merged_version_is_cut_as_if_from_scratch() {
    let packs = open(&Arc::new(MemoryDisk::default()));
    let old = random(1, 900_000);
    let new = [&old[..300_000], b"edit", &old[300_500..]].concat();
    let merged = packs.put_merged(&new, put(&packs, &old, Class::History), &old).unwrap();
    let scratch = open(&Arc::new(MemoryDisk::default()));
    assert_eq!(packs.layout(merged).unwrap(), scratch.layout(put(&scratch, &new, Class::History)).unwrap());
    assert_eq!(packs.read_whole(merged).unwrap(), new);
}

#[test]
fn eviction_spares_history_and_what_is_in_use() {
    let packs = open(&Arc::new(MemoryDisk::default()));
    let pin = packs.pin();
    let [cached, promoted] = [1, 2].map(|seed| put(&packs, &random(seed, 400_000), Class::Cache));
    packs.evict(0).unwrap();
    assert!(packs.secure(cached, Class::Cache).unwrap() && packs.secure(promoted, Class::History).unwrap());
    drop(pin);
    packs.evict(0).unwrap();
    assert!(!packs.secure(cached, Class::Cache).unwrap());
    assert_eq!(packs.read_whole(promoted).unwrap(), random(2, 400_000));
}

#[test]
fn pruning_frees_what_is_not_named_and_keeps_shared_chunks() {
    let disk = Arc::new(MemoryDisk::default());
    let (packs, shared) = (open(&disk), random(1, 500_000));
    let dropped = put(&packs, &[&shared[..], &random(2, 1_000_000)].concat(), Class::History);
    let kept = put(&packs, &shared, Class::History);
    assert!(packs.prune(&[kept.digest]).unwrap() > 900_000);
    let packs = open(&Arc::new(disk.after_power_cut()));
    assert_eq!(packs.read_whole(kept).unwrap(), shared);
    assert!(!packs.secure(dropped, Class::Cache).unwrap());
    assert!(pack_bytes(&disk) < 520_000);
}

#[test]
fn damage_is_never_served_and_storing_again_mends_it() {
    let disk = Arc::new(MemoryDisk::default());
    let (packs, bytes) = (open(&disk), random(1, 300_000));
    let content = put(&packs, &bytes, Class::History);
    disk.open("00000001.history").unwrap().write_at(1000, b"rot").unwrap();
    assert!(!packs.secure(content, Class::History).unwrap());
    assert!(packs.read_whole(content).is_err());
    put(&packs, &bytes, Class::History);
    assert_eq!(packs.read_whole(content).unwrap(), bytes);
}

#[test]
fn a_pack_of_a_newer_format_is_refused() {
    let disk = Arc::new(MemoryDisk::default());
    disk.open("00000001.history").unwrap().write_at(0, b"cloudweave pack\x02").unwrap();
    assert!(Packs::open(disk).err().unwrap().to_string().contains("newer version"));
}
