//! Dropping history that is past the limits of age and size. Records go first and content after, so no record ever
//! points at content that is gone.

use std::collections::BTreeSet;
use std::time::Duration;

use merge_engine::tree::{Conflict, ConflictKey};
use protocol::{Digest, Timestamp, Version, VersionId};

use super::{Log, LogRow};
use crate::settings::Mode;
use crate::share::Share;
use crate::store::{Store, StoreError, Table, Write, read_rows};

const CLEAN_UP_INTERVAL: Duration = Duration::from_hours(24);
/// Whatever the limits, what we overwrote or deleted stays restorable for this long.
const AGE_MIN: Duration = Duration::from_hours(24);

impl Share {
    /// Whether it was due. What it decides comes out of the next [`Share::advance`].
    pub async fn clean_up_if_due(&mut self, store: &mut dyn Store, now: Timestamp) -> Result<bool, StoreError> {
        let is_due = self.clean_up_is_due(now);
        if is_due {
            self.clean_up(&read_rows(store, Table::Log).await?, now);
        }
        Ok(is_due)
    }

    fn clean_up_is_due(&self, now: Timestamp) -> bool {
        let overdue = self.counters.cleaned_at.is_some_and(|at| now.since(at) >= CLEAN_UP_INTERVAL);
        let has_grown = self.counters.bytes_replaced > self.settings.history_bytes_max / 4;
        matches!(self.settings.mode, Mode::Watch | Mode::Once)
            && self.is_quiet()
            && !self.reprieve.is_held_elsewhere()
            && (overdue || has_grown)
    }

    /// Versions that no limit may evict: what is held anywhere, merge bases, and the sides of open conflicts.
    fn needed_versions(&self, now: Timestamp) -> BTreeSet<VersionId> {
        let mut needed: BTreeSet<VersionId> = self.versions_in_use().collect();
        needed.extend(self.head.conflicts.keys().map(|key| key.1));
        for replica in &self.replicas {
            for (id, base) in replica.view.base().iter() {
                let recent = base.value.replaced.iter().filter(|(_, at)| now.since(*at) < self.settings.stale_window);
                let held =
                    base.value.file.map(|file| file.version).into_iter().chain(recent.map(|(version, _)| *version));
                let Some(current) = self.head.file(id).map(|file| file.version) else { continue };
                for version in held.filter(|version| *version != current) {
                    needed.insert(version);
                    // The way from each to their common ancestor has to stay, or that could not be found again.
                    if let Some(ancestor) = self.head.common_ancestor(version, current) {
                        let older: BTreeSet<VersionId> =
                            self.head.ancestry(ancestor).skip(1).map(|(id, _)| id).collect();
                        let lines = [version, current].into_iter().flat_map(|from| self.head.ancestry(from));
                        needed.extend(lines.map(|(id, _)| id).filter(|id| !older.contains(id)));
                    }
                }
            }
        }
        needed
    }

    /// The versions that a row lets one go back to, the inputs of a merge among them.
    fn versions_of(&self, row: &LogRow) -> Vec<VersionId> {
        let [before, after] = row.files().map(|file| file.map(|file| file.version));
        let merged = after.and_then(|id| self.head.versions.get(&id)).filter(|version| version.parents.len() > 1);
        before.into_iter().chain(after).chain(merged.into_iter().flat_map(|version| version.parents.clone())).collect()
    }

    /// A save that had to wait is in no row of the log, so its record stays for as long as a row would.
    fn is_kept(&self, key: ConflictKey, conflict: &Conflict, now: Timestamp) -> bool {
        let is_young = |version: &Version| now.since(version.recorded) < self.settings.history_age_max.max(AGE_MIN);
        let is_worth_keeping =
            || self.lease_over(key.0).is_some() || self.head.versions.get(&key.1).is_some_and(is_young);
        self.is_current(key, conflict, now) || (*conflict == Conflict::Waited && is_worth_keeping())
    }

    fn clean_up(&mut self, log: &Log, now: Timestamp) {
        (self.counters.cleaned_at, self.counters.bytes_replaced) = (Some(now), 0);
        self.held_as.clear();
        self.forget_old_documents(now);
        let ended = self.head.conflicts.iter().filter(|(key, conflict)| !self.is_kept(**key, conflict, now));
        for key in ended.map(|(key, _)| *key).collect::<Vec<_>>() {
            self.head.conflicts.remove(&key);
        }

        let mut kept = self.needed_versions(now);
        let content = |id: &VersionId| self.head.versions.get(id).map(|version| version.content);
        let mut digests: BTreeSet<Digest> = kept.iter().filter_map(content).map(|content| content.digest).collect();
        let mut history_bytes = 0;
        let mut rows_dropped = log.len();
        for (_, row) in log.iter().rev() {
            let versions = self.versions_of(row);
            let further: BTreeSet<_> =
                versions.iter().filter_map(content).filter(|c| !digests.contains(&c.digest)).collect();
            history_bytes += further.iter().map(|content| content.size).sum::<u64>();
            let age = now.since(row.at);
            if age >= AGE_MIN
                && (age > self.settings.history_age_max || history_bytes > self.settings.history_bytes_max)
            {
                break;
            }
            digests.extend(further.iter().map(|content| content.digest));
            kept.extend(versions);
            rows_dropped -= 1;
        }
        for (number, row) in &log[..rows_dropped] {
            self.effects.writes.push(Write::new::<_, LogRow>(Table::Log, number, None));
            self.counters.history_starts = self.counters.history_starts.max(Some(row.at));
        }
        self.head.versions.retain(|id, _| kept.contains(id));

        // Saves that have been read, and merges that have been made, but have not joined the head yet.
        let waiting = self.replicas.iter().flat_map(|r| r.changes.all.iter().filter_map(|id| r.view.fresh(*id)));
        for fresh in waiting {
            digests.insert(fresh.taken.content.digest);
            digests.extend(fresh.answers.iter().filter_map(|(_, answer)| Some(answer.made()?.content.digest)));
        }
        digests.extend(self.shelf.pins.keys().map(|content| content.digest));
        self.prune(digests.into_iter().collect(), now);
    }
}
