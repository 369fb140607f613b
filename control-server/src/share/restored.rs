//! Going on from a backup, when the replicas may be any distance ahead of it.
//!
//! The bases stay, so that what has been edited since counts as edits. But no delete that was pending then, or that
//! has been made since, is carried to a replica that still has the file: that file is new again, and spreads.

use protocol::{EntryId, IntentId, Timestamp};

use super::{Counters, Share};
use crate::store::{StoreError, Table, Write};

/// Turns a copy of a share's rows into those of a backup.
pub fn mark_as_backup(rows: &mut Vec<Write>) -> Result<(), StoreError> {
    rows.retain(|row| !matches!(row.table, Table::Intents | Table::Notes));
    for row in rows.iter_mut().filter(|row| row.table == Table::Counters) {
        let counters = rmp_serde::from_slice(row.record.as_deref().unwrap_or_default());
        let counters: Counters = counters.map_err(|error| StoreError::Damaged(error.to_string()))?;
        *row = Write::new(Table::Counters, &(), Some(&Counters { is_backup: true, ..counters }));
    }
    Ok(())
}

impl Share {
    pub(super) fn go_on_from_backup(&mut self, now: Timestamp) {
        // Adapters may remember intents from after the backup, so new ones have to be above all of those.
        self.counters.next_intent = self.counters.next_intent.max(IntentId(now.0.unsigned_abs() / 1000));
        (self.counters.is_backup, self.counters.cleaned_at) = (false, Some(now));
        for replica in &mut self.replicas {
            replica.record.is_restored = true;
            let deleted = replica.view.base().iter().map(|(id, _)| id).filter(|id| !self.head.tree().has(*id));
            deleted.collect::<Vec<_>>().into_iter().for_each(|id| replica.view.set_base(id, None));
        }
    }

    /// Before a batch of a replica's changes joins the head: its deletes, if it has yet to catch up after a backup.
    pub(super) fn doubtful_deletes(&mut self, index: usize, batch: &[EntryId]) -> Vec<EntryId> {
        let replica = &self.replicas[index];
        let missing = batch.iter().copied().filter(|id| replica.record.is_restored && replica.view.is_missing(*id));
        let is_being_written = |id: &EntryId| self.replicas.iter().any(|other| other.busy.contains_key(id));
        let (kept, doubtful): (Vec<EntryId>, Vec<EntryId>) = missing.partition(is_being_written);
        kept.into_iter().for_each(|id| self.replicas[index].view.set_base(id, None));
        doubtful
    }

    pub(super) fn spare(&mut self, doubtful: Vec<EntryId>) {
        for id in doubtful.into_iter().filter(|id| !self.head.tree().has(*id)) {
            self.replicas.iter_mut().for_each(|replica| replica.view.set_base(id, None));
        }
    }
}
