//! What a person can tell a share to do about its replicas.

use protocol::{EntryId, FaultKind, RelPath, Timestamp};
use serde::{Deserialize, Serialize};

use super::Share;
use super::replica::{Connection, Record};
use crate::engine::CommandError;
use crate::history::LogRow;

/// What to do with deletes that the guard has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Deletes {
    Confirm,
    Undo,
}

impl Share {
    /// The replicas with this name, or with no name all that take part.
    fn chosen(&self, name: Option<&str>) -> Result<Vec<usize>, CommandError> {
        let members = || self.replicas.iter().enumerate().filter(|(_, replica)| replica.member.is_some());
        let chosen: Vec<usize> = members()
            .filter(|(_, replica)| name.is_none_or(|name| replica.record.name == name))
            .map(|(i, _)| i)
            .collect();
        match name.filter(|_| chosen.is_empty()) {
            Some(name) => {
                let known: Vec<&str> = members().map(|(_, replica)| replica.record.name.as_str()).collect();
                Err(CommandError::Unknown(format!("no replica is called {name}; the names are {}", known.join(", "))))
            }
            None => Ok(chosen),
        }
    }

    /// With those that are the same folder as one of them.
    fn chosen_with_twins(&self, name: Option<&str>) -> Result<Vec<usize>, CommandError> {
        let synced = |index: usize| self.replicas[index].twin_of.unwrap_or(index);
        let chosen = Vec::from_iter(self.chosen(name)?.into_iter().map(synced));
        Ok(self.chosen(None)?.into_iter().filter(|index| chosen.contains(&synced(*index))).collect())
    }

    /// Of two that are the same folder, the one that is synced.
    pub(crate) fn replica_named(&self, name: &str) -> Result<usize, CommandError> {
        self.chosen(Some(name)).map(|all| self.replicas[all[0]].twin_of.unwrap_or(all[0]))
    }

    /// Has these paths listed now. Returns the names of the replicas.
    pub(crate) fn notify(
        &mut self,
        name: Option<&str>,
        paths: &[RelPath],
        now: Timestamp,
    ) -> Result<Vec<String>, CommandError> {
        let mut names = Vec::new();
        for index in self.chosen(name)? {
            names.push(self.replicas[index].record.name.clone());
            let index = self.replicas[index].twin_of.unwrap_or(index);
            self.replicas[index].lister.hint(paths.iter().cloned(), now);
        }
        Ok(names)
    }

    /// Returns the names of those that were running.
    pub(crate) fn pause(&mut self, name: Option<&str>) -> Result<Vec<String>, CommandError> {
        let mut paused = Vec::new();
        for index in self.chosen_with_twins(name)? {
            let record = &mut self.replicas[index].record;
            if !std::mem::replace(&mut record.paused, true) {
                paused.push(record.name.clone());
            }
        }
        Ok(paused)
    }

    /// Returns a line for each thing done. `log` is needed only to undo deletes.
    pub(crate) fn resume(
        &mut self,
        name: Option<&str>,
        deletes: Option<Deletes>,
        log: &[(u64, LogRow)],
        now: Timestamp,
    ) -> Result<Vec<String>, CommandError> {
        let chosen = self.chosen_with_twins(name)?;
        let held = chosen.iter().map(|index| &self.replicas[*index]).find(|replica| replica.record.held_at.is_some());
        if let Some(replica) = held.filter(|_| deletes.is_none()) {
            let problem = replica.mass_delete_problem(&self.head);
            return Err(CommandError::Refused(format!("{}: {}", replica.record.name, problem.cause)));
        }
        let mut done = Vec::new();
        for index in chosen {
            let replica = &mut self.replicas[index];
            let name = replica.record.name.clone();
            let lost_root = |kind| matches!(kind, FaultKind::RootMissing | FaultKind::RootReplaced);
            if std::mem::take(&mut replica.record.paused) {
                replica.lister.start_over(now);
                done.push(format!("{name}: resumed"));
            }
            if replica.record.trouble.as_ref().is_some_and(|fault| lost_root(fault.kind)) {
                self.rejoin(index, now);
                done.push(format!("{name}: joins afresh; it will be filled from the others, and nothing is deleted"));
            } else if let Some(deletes) = deletes.filter(|_| replica.record.held_at.is_some()) {
                done.push(match deletes {
                    Deletes::Confirm => format!("{name}: {} deletes confirmed", self.confirm_deletes(index, now)),
                    Deletes::Undo => format!("{name}: {} files will be put back", self.undo_deletes(index, log, now)),
                });
            }
            self.end_rests(index, now);
        }
        Ok(done)
    }

    fn end_rests(&mut self, index: usize, now: Timestamp) {
        let replica = &mut self.replicas[index];
        replica.full_until = now;
        if let Connection::Closed { until } = &mut replica.connection {
            *until = now;
        }
        for id in replica.queue.updates.keys().copied().collect::<Vec<_>>() {
            replica.queue.shorten_rest(id, now);
        }
        replica.unsettle_all(&self.head);
    }

    /// Tries at once all that has failed. Unlike `resume`, it ends no pause.
    pub(crate) fn retry(&mut self, name: Option<&str>, now: Timestamp) -> Result<Vec<String>, CommandError> {
        self.chosen_with_twins(name)?.into_iter().for_each(|index| self.end_rests(index, now));
        self.notify(name, &[RelPath::ROOT], now)
    }

    pub(crate) fn forget_absent(&mut self, now: Timestamp) {
        for index in 0..self.replicas.len() {
            if self.replicas[index].member.is_none() && self.replicas[index].record.root.is_some() {
                self.rejoin(index, now);
            }
            let replica = &mut self.replicas[index];
            replica.is_forgotten = replica.member.is_none();
        }
    }

    /// Forgets what the replica held, so that what it lacks now is delivered and not taken for deleted.
    pub(super) fn rejoin(&mut self, index: usize, now: Timestamp) {
        let replica = &mut self.replicas[index];
        for id in replica.intents.keys().copied().collect::<Vec<_>>() {
            replica.end_intent(id, now).into_iter().for_each(|intent| replica.queue.succeed(intent.entry));
        }
        let view = &mut replica.view;
        let seen = view.seen().iter().map(|(id, _)| id);
        for id in seen.chain(view.base().iter().map(|(id, _)| id)).collect::<Vec<EntryId>>() {
            view.set_seen(id, None);
            view.set_base(id, None);
        }
        let Record { name, ignore_rules, is_agent, chosen, .. } = std::mem::take(&mut replica.record);
        replica.record = Record { name, ignore_rules, is_agent, chosen, ..Record::default() };
        replica.connection = Connection::Closed { until: now };
        replica.failures = 0;
    }

    fn release_guard(&mut self, index: usize) {
        let record = &mut self.replicas[index].record;
        (record.guard, record.held_at) = Default::default();
    }

    fn confirm_deletes(&mut self, index: usize, now: Timestamp) -> usize {
        self.replicas[index].reconsider(&self.head, now);
        self.release_guard(index);
        self.join_head(index, &self.replicas[index].ready_changes(false), now)
    }

    fn undo_deletes(&mut self, index: usize, log: &[(u64, LogRow)], now: Timestamp) -> usize {
        let replica = &mut self.replicas[index];
        replica.reconsider(&self.head, now);
        let pending = replica.pending_deletes(&self.head);
        for id in replica.changes.missing.keys() {
            replica.view.set_base(*id, None);
        }
        let (id, since) = (replica.id, replica.record.guard.since(replica.record.held_at.unwrap_or(now)));
        let let_through = log.iter().map(|(_, row)| row).filter(|row| {
            row.replica == Some(id) && since.is_some_and(|since| row.at >= since) && row.change.after.is_none()
        });
        self.release_guard(index);
        pending + self.bring_back(let_through, now)
    }
}
