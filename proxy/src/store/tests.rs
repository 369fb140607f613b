use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use protocol::Content;

use super::content::Writer;
use super::disk::{Disk, DiskFile};
use super::memory_disk::MemoryDisk;
use super::pack::Class;
use super::packs::Packs;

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

/// Refuses writes while it is set.
#[derive(Clone, Debug)]
struct Filling<T>(T, Arc<AtomicBool>);

impl Disk for Filling<MemoryDisk> {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(Filling(self.0.open(name)?, self.1.clone())))
    }

    fn names(&self) -> io::Result<Vec<String>> {
        self.0.names()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }

    fn blocks(&self) -> bool {
        false
    }
}

impl DiskFile for Filling<Arc<dyn DiskFile>> {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, bytes)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if self.1.load(Ordering::Relaxed) {
            Err(io::ErrorKind::StorageFull.into())
        } else {
            self.0.write_at(offset, bytes)
        }
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.0.resize(size)
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }
}

#[test]
fn the_store_works_again_once_a_full_disk_has_room() {
    let is_full = Arc::new(AtomicBool::new(false));
    let packs = Arc::new(Packs::open(Arc::new(Filling(MemoryDisk::default(), is_full.clone()))).unwrap());
    let content = put(&packs, &random(1, 100), Class::History);
    is_full.store(true, Ordering::Relaxed);
    assert!(packs.commit().is_err());
    is_full.store(false, Ordering::Relaxed);
    packs.commit().unwrap();
    assert_eq!(packs.read_whole(content).unwrap(), random(1, 100));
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
