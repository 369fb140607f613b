//! How a share stands, in words that name the file, the cause and the remedy.

use merge_engine::tree::Head;
use protocol::{EntryId, FaultKind, Obstacle, RelPath, Timestamp};
use serde::{Deserialize, Serialize};
use topology::Map;
use utoipa::ToSchema;

use crate::history::ConflictInfo;
use crate::leases::LeaseInfo;
use crate::settings::Mode;
use crate::share::{Replica, Share};

/// A lost race is normal. Only one that is lost again and again is worth a person's time.
const RACES_UNREMARKED: u32 = 4;
const PROBLEMS_LISTED_MAX: usize = 1000;
const EXAMPLES_MAX: usize = 12;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Status {
    /// Every replica that is not offline holds what the share holds, and none has a problem. Conflicts may be open.
    pub in_step: bool,
    pub files: usize,
    pub replicas: Vec<ReplicaStatus>,
    pub conflicts: Vec<ConflictInfo>,
    pub leases: Vec<LeaseInfo>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ReplicaStatus {
    pub name: String,
    pub state: ReplicaState,
    /// Files and folders still to be read from it or written to it.
    pub pending: usize,
    pub pending_bytes: u64,
    /// What needs a person.
    pub problems: Vec<Problem>,
    /// Links and the like, which are never synced.
    pub skipped: Vec<Problem>,
    /// The proxy that serves it just now.
    pub proxy: Option<String>,
    /// Another replica that is the very same folder, and is synced for both.
    pub same_folder_as: Option<String>,
    /// How long the oldest pending change has waited.
    pub lag_seconds: u64,
    pub held_deletes: Option<HeldDeletes>,
    pub receives_only: bool,
    /// What a viewer has added or edited, which stays in that replica.
    pub own_changes: Vec<String>,
    /// The files whose saves here wait for another's lease to end.
    pub waiting: Vec<String>,
}

/// A mass delete that waits to be confirmed or undone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct HeldDeletes {
    pub deleted: usize,
    pub of: usize,
    /// Some of the files.
    pub examples: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaState {
    InStep,
    Syncing,
    Stuck,
    Paused,
    DeletesHeld,
    RootMissing,
    RootReplaced,
    Unavailable,
    Throttled,
    Full,
    Unsafe,
    /// All that is left to do waits for a lease to end.
    Waiting,
    /// Its agent is not connected.
    Offline,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    /// `None` if it is about the whole replica.
    pub path: Option<String>,
    pub cause: String,
    pub kind: ProblemKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ProblemKind {
    Paused,
    DeletesHeld,
    RootLost,
    /// Its sign-in, keys, address or ignore rules are wrong.
    Misconfigured,
    Throttled,
    Unreachable,
    Full,
    Unsafe,
    /// The file's name, size or permissions.
    Refused,
    KeepsChanging,
    /// It, or something that it depends on, cannot be listed or read.
    Unreadable,
    #[serde(other)]
    Other,
}

impl From<FaultKind> for ProblemKind {
    fn from(kind: FaultKind) -> Self {
        match kind {
            FaultKind::RootMissing | FaultKind::RootReplaced => Self::RootLost,
            FaultKind::Misconfigured => Self::Misconfigured,
            FaultKind::Throttled(_) => Self::Throttled,
            FaultKind::Unreachable => Self::Unreachable,
            FaultKind::Full => Self::Full,
            FaultKind::Refused => Self::Refused,
            FaultKind::LostRace | FaultKind::Busy | FaultKind::NotEmpty => Self::KeepsChanging,
            FaultKind::NotHeld | FaultKind::Other => Self::Other,
        }
    }
}

impl From<&Obstacle> for Problem {
    fn from(obstacle: &Obstacle) -> Self {
        let path = match &obstacle.odd_name {
            Some(name) if obstacle.path.is_root() => name.clone(),
            Some(name) => format!("{}/{name}", obstacle.path),
            None => obstacle.path.to_string(),
        };
        Problem { path: Some(path), cause: obstacle.cause.clone(), kind: ProblemKind::Unreadable }
    }
}

fn of_replica(kind: ProblemKind, cause: String) -> Problem {
    Problem { path: None, cause, kind }
}

impl Replica {
    pub(crate) fn trouble_problem(&self) -> Option<Problem> {
        let fault = self.record.trouble.as_ref().filter(|_| self.offline_since.is_none())?;
        Some(of_replica(
            fault.kind.into(),
            match fault.kind {
                FaultKind::RootMissing | FaultKind::RootReplaced if self.record.root.is_some() => format!(
                    "{fault}. Nothing was deleted. Put it back, or run `cloudweave resume` to fill it again from the others"
                ),
                _ => fault.to_string(),
            },
        ))
    }

    fn held_deletes(&self, head: &Head) -> HeldDeletes {
        let passed = self.record.held_at.map_or(0, |at| self.record.guard.recent(at));
        let files = self.changes.missing.keys().filter(|id| head.file(**id).is_some());
        let mut examples: Vec<String> = files.take(EXAMPLES_MAX).map(|id| head.tree().path(*id).to_string()).collect();
        examples.sort();
        HeldDeletes { deleted: self.pending_deletes(head) + passed, of: head.file_count() + passed, examples }
    }

    pub(crate) fn mass_delete_problem(&self, head: &Head) -> Problem {
        let HeldDeletes { deleted, of: had, .. } = self.held_deletes(head);
        of_replica(
            ProblemKind::DeletesHeld,
            format!(
                "{deleted} of {had} files were deleted here, so it is paused. Run `cloudweave resume --confirm-deletes` \
             to delete them everywhere, or `cloudweave resume --undo-deletes` to put them back"
            ),
        )
    }

    pub(crate) fn full_problem(&self) -> Option<Problem> {
        let (_, fault) = self.record.full.as_ref()?;
        let cause = fault.message.trim_end_matches('.');
        Some(of_replica(
            ProblemKind::Full,
            format!("{cause}. Files wait until there is room; make some, and the sync goes on by itself"),
        ))
    }

    pub(crate) fn hazard_problem(&self) -> Option<Problem> {
        let hazard = self.unaccepted_hazard()?.trim_end_matches('.');
        let name = &self.record.name;
        Some(of_replica(
            ProblemKind::Unsafe,
            format!("{hazard}. Nothing is written to it unless you accept that with --allow-unsafe {name}"),
        ))
    }

    pub(crate) fn path_of(&self, head: &Head, id: EntryId) -> RelPath {
        match (self.view.seen().has(id), head.tree().has(id)) {
            (true, _) => self.view.seen().path(id),
            (false, true) => head.tree().path(id),
            (false, false) => self.view.base().path(id),
        }
    }

    pub(crate) fn update_problem(&self, head: &Head, id: EntryId) -> Option<Problem> {
        let update = self.queue.updates.get(&id)?;
        let fault = update.fault.as_ref()?;
        if fault.kind == FaultKind::Full && self.record.full.is_some() {
            return None;
        }
        let passing =
            matches!(fault.kind, FaultKind::LostRace | FaultKind::Busy | FaultKind::NotHeld | FaultKind::NotEmpty)
                || fault.kind.stops_replica();
        if (passing && (1..RACES_UNREMARKED).contains(&update.failures))
            || (fault.kind.stops_replica() && self.record.trouble.is_some())
        {
            return None;
        }
        Some(Problem {
            path: Some(self.path_of(head, id).to_string()),
            cause: fault.to_string(),
            kind: fault.kind.into(),
        })
    }

    fn stopped(&self, head: &Head) -> Option<(ReplicaState, Problem)> {
        if self.record.paused {
            return Some((
                ReplicaState::Paused,
                of_replica(ProblemKind::Paused, "it is paused; run `cloudweave resume` to go on".into()),
            ));
        }
        if let Some((fault, problem)) = self.record.trouble.as_ref().zip(self.trouble_problem()) {
            let state = match fault.kind {
                FaultKind::RootMissing => ReplicaState::RootMissing,
                FaultKind::RootReplaced => ReplicaState::RootReplaced,
                FaultKind::Throttled(_) => ReplicaState::Throttled,
                _ => ReplicaState::Unavailable,
            };
            return Some((state, problem));
        }
        if self.record.held_at.is_some() {
            return Some((ReplicaState::DeletesHeld, self.mass_delete_problem(head)));
        }
        let waits_for_room =
            || self.queue.updates.values().any(|u| u.fault.as_ref().is_some_and(|f| f.kind == FaultKind::Full));
        let full = self.full_problem().filter(|_| waits_for_room()).map(|problem| (ReplicaState::Full, problem));
        self.hazard_problem().map(|problem| (ReplicaState::Unsafe, problem)).or(full)
    }

    fn status(&self, head: &Head, map: &Map, running: bool, settled: bool, now: Timestamp) -> ReplicaStatus {
        let stopped = self.stopped(head);
        let obstacles =
            |urgent| self.lister.obstacles.values().filter(move |o| o.needs_person == urgent).map(Problem::from);
        let stuck = self.queue.updates.keys().filter_map(|id| self.update_problem(head, *id));
        let mut problems: Vec<Problem> = obstacles(true).chain(stuck).take(PROBLEMS_LISTED_MAX).collect();
        let is_offline = self.offline_since.is_some();
        problems.retain(|_| !is_offline);
        let waits_for_lease = |id: &EntryId| {
            let blockers = std::iter::successors(Some(*id), |id| self.queue.blocker_of(*id));
            blockers.take(protocol::DEPTH_MAX).any(|id| self.record.waiting.contains(&id))
        };
        if problems.is_empty() && stopped.is_none() && settled && !is_offline {
            let waiting = self
                .queue
                .updates
                .keys()
                .filter(|id| !waits_for_lease(id))
                .filter_map(|id| Some((*id, self.queue.blocker_of(*id)?)));
            problems.extend(waiting.take(PROBLEMS_LISTED_MAX).map(|(id, blocker)| Problem {
                path: Some(self.path_of(head, id).to_string()),
                cause: format!("it waits for {}, which is ignored or cannot be read", self.path_of(head, blocker)),
                kind: ProblemKind::Unreadable,
            }));
        }
        problems.sort_by(|a, b| a.path.cmp(&b.path));
        let pending = self.queue.updates.len();
        let looking = if running { !self.is_current() || self.lister.has_hints() } else { !self.record.joined };
        let state = match &stopped {
            Some((state, _)) => *state,
            None if !problems.is_empty() => ReplicaState::Stuck,
            None if is_offline => ReplicaState::Offline,
            None if pending > 0 && !looking && self.queue.updates.keys().all(waits_for_lease) => ReplicaState::Waiting,
            None if pending > 0 || looking => ReplicaState::Syncing,
            None => ReplicaState::InStep,
        };
        problems.splice(0..0, stopped.map(|(_, problem)| problem));
        let own_changes = self.own_changes().take(PROBLEMS_LISTED_MAX).map(|id| self.path_of(head, id).to_string());
        let mut own_changes: Vec<String> = own_changes.collect();
        own_changes.sort();
        ReplicaStatus {
            name: self.record.name.clone(),
            state,
            pending,
            pending_bytes: self.queue.updates.values().map(|update| update.bytes).sum(),
            problems,
            skipped: obstacles(false).take(PROBLEMS_LISTED_MAX).collect(),
            proxy: self
                .home()
                .map(|home| map.depot(home).unwrap_or(home))
                .and_then(|home| Some(map.proxies.get(&home)?.name.clone())),
            same_folder_as: None,
            lag_seconds: self
                .queue
                .updates
                .values()
                .map(|update| now.since(update.arrived).as_secs())
                .max()
                .unwrap_or(0),
            receives_only: self.is_viewer(),
            held_deletes: self.record.held_at.map(|_| self.held_deletes(head)),
            own_changes,
            waiting: self.record.waiting.iter().map(|id| self.path_of(head, *id).to_string()).collect(),
        }
    }
}

impl Share {
    pub fn status(&self, now: Timestamp) -> Status {
        let running = self.settings.mode != Mode::Dormant;
        let members = self.replicas.iter().filter(|replica| replica.member.is_some());
        let settled = running && self.is_quiet();
        let status = |replica: &Replica| {
            let twin = replica.twin_of.map(|index| &self.replicas[index]);
            let status = twin.unwrap_or(replica).status(&self.head, &self.map, running, settled, now);
            ReplicaStatus {
                name: replica.record.name.clone(),
                same_folder_as: twin.map(|_| status.name.clone()),
                ..status
            }
        };
        let replicas: Vec<_> = members.map(status).collect();
        Status {
            in_step: replicas
                .iter()
                .all(|replica| matches!(replica.state, ReplicaState::InStep | ReplicaState::Offline)),
            files: self.file_count(),
            leases: self.lease_infos(),
            replicas,
            conflicts: self.open_conflicts(now),
        }
    }
}
