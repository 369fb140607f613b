//! Giving space back: evicting the cache, and dropping history that the control server no longer names.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use protocol::Digest;

use super::pack::{self, Class, Key};
use super::packs::Packs;

/// A pack is rewritten once this share of it, in hundredths, is dead.
const DEAD_PERCENT_MAX: u64 = 20;

impl Packs {
    /// Drops the cache packs that were used longest ago, until the rest fit or are all in use.
    pub fn evict(&self, cache_bytes_max: u64) -> io::Result<()> {
        let mut packs = self.list(Class::Cache);
        let mut held: u64 = packs.iter().map(|(_, pack)| pack.len).sum();
        if held <= cache_bytes_max {
            return Ok(());
        }
        packs.sort_by_key(|(id, pack)| (pack.used, *id));
        for (id, _) in packs {
            if held <= cache_bytes_max {
                break;
            }
            held -= self.discard(id)?.min(held);
        }
        self.commit()
    }

    /// Keeps only these contents in history, and returns the bytes freed. Nothing else may use the store meanwhile.
    pub fn prune(&self, keep: &[Digest]) -> io::Result<u64> {
        let mut live = BTreeSet::new();
        for &digest in keep {
            live.extend([Key::Piece(digest), Key::Layout(digest)]);
            for page in self.pages_of(digest)?.unwrap_or_default() {
                let chunks = self.page(&page)?.unwrap_or_default();
                live.extend(chunks.into_iter().chain([page]).map(|piece| Key::Piece(piece.digest)));
            }
        }
        // The index says what survives. A scan of a pack could be led past records by one damaged header.
        let mut by_pack: BTreeMap<u32, Vec<_>> = BTreeMap::new();
        for key in live {
            if let Some((at, Class::History)) = self.locate(key)? {
                by_pack.entry(at.pack).or_default().push((at.offset, at.len, key));
            }
        }
        let (mut freed, mut sealed) = (0, false);
        for (id, info) in self.list(Class::History) {
            let mut survivors = by_pack.remove(&id).unwrap_or_default();
            let live_bytes: u64 = survivors.iter().map(|(_, len, _)| u64::from(*len)).sum();
            if info.len.saturating_sub(live_bytes) * 100 <= info.len * DEAD_PERCENT_MAX {
                continue;
            }
            if !std::mem::replace(&mut sealed, true) {
                self.seal(Class::History);
            }
            let file = self.open_pack(id, Class::History)?;
            survivors.sort_unstable();
            for (offset, len, key) in survivors {
                self.append(key, &pack::read_record(&*file, offset, len)?, Class::History)?;
            }
            self.commit()?;
            freed += self.discard(id)?.saturating_sub(live_bytes);
        }
        self.commit().map(|()| freed)
    }
}
