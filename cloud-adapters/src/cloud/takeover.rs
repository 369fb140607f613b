//! Serving a replica after another process has, with its notes but without its mirror.
//!
//! A feed may lag behind writes, or leave out those of the same app. So a mirror that missed another process's turn
//! could show that one's writes as undone, and is not used. The listing that replaces it may lag too, so the latest
//! writes are noted for whoever comes next, who asks the cloud about each that the listing does not bear out.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use protocol::{Fault, Timestamp};

use super::mirror::Node;
use super::refresh::{Patch, Progress};
use super::replica::Shared;
use super::vendor::Delta;

/// Names the one mirror that has seen every write. Whoever writes without that mirror puts a new name here first.
const TENURE_KEY: &str = "tenure";
/// Followed by the time, the number of writes and a token, so that pruning reads no note.
const RECENT_PREFIX: &str = "recent-";
const LAG_MAX: Duration = Duration::from_mins(10);
const RECENT_WRITES_MAX: usize = 10_000;
const WRITES_PER_NOTE: usize = 256;

fn time_and_count(key: &str) -> Option<(Timestamp, usize)> {
    let mut parts = key.strip_prefix(RECENT_PREFIX)?.split('-');
    Some((Timestamp(parts.next()?.parse().ok()?), parts.next()?.parse::<u16>().ok()?.into()))
}

impl Shared {
    pub(super) fn has_tenure(&self, stored: &Progress) -> bool {
        self.notes.get(TENURE_KEY).is_ok_and(|tenure| tenure == stored.tenure)
    }

    /// Comes before any write, and makes every other process's mirror void.
    pub(super) async fn claim_tenure(&self, progress: &mut Progress) -> Result<(), Fault> {
        if progress.tenure.is_none() {
            let tenure = crate::random_token()?;
            self.notes.put(TENURE_KEY, &tenure).await?;
            (progress.tenure, progress.unsaved) = (Some(tenure), true);
        }
        Ok(())
    }

    pub(super) async fn note_recent_writes(&self, patch: &Patch) -> Result<(), Fault> {
        let now = || Timestamp::from(SystemTime::now());
        for writes in patch.chunks(WRITES_PER_NOTE) {
            let key = format!("{RECENT_PREFIX}{:020}-{}-{}", now().0, writes.len(), crate::random_token()?);
            self.notes.put(&key, &writes).await?;
        }
        let mut newer = 0;
        for key in self.notes.keys(RECENT_PREFIX)?.iter().rev() {
            match time_and_count(key) {
                Some((at, count)) if newer < RECENT_WRITES_MAX && now().since(at) < LAG_MAX => newer += count,
                _ => self.notes.remove(key),
            }
        }
        Ok(())
    }

    /// Corrects a first listing. Only the cloud's answers enter the mirror, so an outdated note costs one call.
    pub(super) async fn confirm_recent_writes(&self) -> Result<(), Fault> {
        let (mut order, mut latest) = (Vec::new(), BTreeMap::new());
        for key in self.notes.keys(RECENT_PREFIX)? {
            for (id, node) in self.notes.get::<Patch>(&key).ok().flatten().unwrap_or_default() {
                if latest.insert(id.clone(), node).is_none() {
                    order.push(id);
                }
            }
        }
        // Nothing can enter the mirror before its folder.
        order.sort_by_key(|id| !latest[id].as_ref().is_some_and(Node::is_folder));
        for id in order {
            let node = latest.remove(&id).flatten();
            let has_place = {
                let mirror = self.mirror.lock();
                mirror.get(&id).is_some() || node.as_ref().is_some_and(|node| mirror.spot(&node.parent).is_some())
            };
            if has_place {
                self.settle_race(node.map_or(Delta::Gone(id), Delta::Put)).await?;
            }
        }
        Ok(())
    }
}
