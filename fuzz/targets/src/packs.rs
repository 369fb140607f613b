//! A store whose packs are damaged or forged. It gives right bytes or none, and takes again what it has lost.

use protocol::Digest;
use protocol::message::Work;

use crate::input::Input;
use crate::station::{FILES, FULL_DISK, HOLDER, Image, Station, simulate};

const HEADER: &[u8] = b"cloudweave pack\x01";
const LAST_PACK: &str = "4294967295.cache";
const PACKS: [&str; 5] = ["00000001.history", "00000002.history", "00000003.cache", "00000000.cache", LAST_PACK];
const CHANGES_MAX: usize = 4;

fn record(kind: u8, digest: Digest, bytes: &[u8]) -> Vec<u8> {
    let size = (bytes.len() as u32).to_le_bytes();
    [&[kind, 0][..], &digest.0, &size, &size, bytes].concat()
}

/// A layout for a real file, and its page, both with right digests. The page lists whatever the input says.
fn forged_layout(input: &mut Input<'_>) -> Vec<u8> {
    let row = |digest: Digest, size: u64| [&digest.0[..], &(size as u32).to_le_bytes()].concat();
    let mut page = Vec::new();
    for _ in 0..input.below(4) {
        let piece = input.pick(&*FILES).content;
        let size = if input.flag() { piece.size } else { input.number() };
        page.extend(row(piece.digest, size).repeat(*input.pick(&[1, 2, 1024])));
    }
    let layout = row(Digest::of(&page), page.len() as u64).repeat(input.below(3));
    let sealed = [&layout[..], &Digest::of(&layout).0].concat();
    [record(0, Digest::of(&page), &page), record(1, input.pick(&*FILES).content.digest, &sealed)].concat()
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Harm {
    /// Every record is as it was.
    Noise,
    Damage,
    /// No accident could have done it, so the store need not recover.
    Forgery,
}

fn changed_disk(input: &mut Input<'_>) -> (Image, Harm) {
    let (mut image, mut harm) = (FULL_DISK.clone(), Harm::Noise);
    if input.flag() {
        image.remove("index");
    }
    for _ in 0..input.below(CHANGES_MAX + 1) {
        let name = if input.flag() { *input.pick(&PACKS) } else { PACKS[0] };
        let pack = image.entry(name.into()).or_insert_with(|| HEADER.into());
        match input.byte() % 6 {
            0 => pack.extend(input.bytes()),
            1 => {
                pack.extend(forged_layout(input));
                harm = Harm::Forgery;
            }
            _ => {
                input.damage(pack);
                harm = harm.max(if name == PACKS[0] { Harm::Damage } else { Harm::Noise });
            }
        }
    }
    let harm = if image.contains_key(LAST_PACK) { Harm::Forgery } else { harm };
    (image, harm)
}

async fn readable(station: &Station) -> Vec<bool> {
    let mut readable = Vec::new();
    for file in 0..FILES.len() {
        readable.push(station.read_stored(file).await.is_ok());
    }
    readable
}

pub fn run(bytes: &[u8]) {
    let mut input = Input(bytes);
    let (image, harm) = changed_disk(&mut input);
    let version = |pack: &Vec<u8>| pack.strip_prefix(&HEADER[..HEADER.len() - 1])?.first().copied();
    let has_newer_pack = image.values().filter_map(version).any(|version| version != 1);
    simulate(async {
        let station = Station::start(HOLDER, &image, None).await;
        if has_newer_pack {
            return assert!(station.read_stored(0).await.is_err_and(|fault| fault.message.contains("newer version")));
        }
        let before = readable(&station).await;
        assert!(harm > Harm::Noise || before == [true; 4], "noise beside the records has cost some: {before:?}");

        let kept = [input.below(FILES.len()), input.below(FILES.len())];
        let keep = kept.iter().map(|file| FILES[*file].content.digest).collect();
        let pruned = station.order(Work::Prune { keep }).await;
        let after = readable(&station).await;
        assert!(kept.iter().all(|file| after[*file] || !before[*file]), "pruning lost what it was to keep");

        let all = (0..FILES.len()).map(|file| station.with_its_original(file)).collect();
        let stored_again = station.keep(all).await;
        if harm == Harm::Forgery {
            return;
        }
        pruned.and(stored_again).expect("a damaged store can be pruned and filled again");
        let restarted = Station::start(HOLDER, &station.stop(), None).await;
        assert_eq!(readable(&restarted).await, [true; 4], "what was reported as kept cannot be read");
    });
}
