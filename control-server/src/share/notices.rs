//! Notices from a folder that a cloud's own client syncs. They mostly come before the cloud has the change, so the
//! path is looked at again and again, ever less often, until the change shows.

use std::collections::BTreeMap;
use std::time::Duration;

use merge_engine::tree::{Head, View};
use protocol::link::{Notice, Sight};
use protocol::{RelPath, Timestamp};

use super::{Replica, Share};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// After this the usual polling finds it.
const PATIENCE: Duration = Duration::from_mins(10);
const AWAITED_MAX: usize = 10_000;

#[derive(Debug, Default)]
pub(crate) struct Awaited {
    changes: BTreeMap<RelPath, (Sight, Timestamp)>,
    pause: Duration,
    pub due: Option<Timestamp>,
}

fn shows(head: &Head, view: &View, path: &RelPath, sight: &Sight) -> bool {
    let Some(id) = view.seen().find(path) else { return *sight == Sight::Gone };
    let agreed = || Some(head.version(view.base_file(id).filter(|_| !view.is_touched(id))?.version).content);
    let content = view.fresh(id).map(|fresh| fresh.taken.content).or_else(agreed);
    match (sight, view.seen_file(id)) {
        (Sight::Folder, None) => true,
        (Sight::File { size, digest }, Some(file)) => {
            file.size == *size && digest.is_none_or(|digest| content.is_some_and(|held| held.digest == digest))
        }
        _ => false,
    }
}

impl Replica {
    pub(super) fn look_for_awaited(&mut self, head: &Head, now: Timestamp) {
        let Awaited { changes, pause, due } = &mut self.awaited;
        if due.is_none_or(|due| due > now) {
            return;
        }
        changes.retain(|path, (sight, until)| now < *until && !shows(head, &self.view, path, sight));
        self.lister.hint(changes.keys().cloned(), now);
        *pause = (*pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        *due = (!changes.is_empty()).then_some(now + *pause);
    }
}

impl Share {
    /// For the replicas of one person, or in a share that has no people for all.
    pub(crate) fn await_changes(&mut self, person: Option<&str>, notices: &[Notice], now: Timestamp) {
        let is_meant = |replica: &Replica| {
            let is_theirs = |member: &crate::Member| member.person.is_none() || member.person.as_deref() == person;
            !replica.is_agent() && replica.member.as_ref().is_some_and(is_theirs)
        };
        let meant = self.replicas.iter().enumerate().filter(|(_, replica)| is_meant(replica));
        for index in meant.map(|(index, replica)| replica.twin_of.unwrap_or(index)).collect::<Vec<_>>() {
            let replica = &mut self.replicas[index];
            for Notice { path, sight } in notices {
                // A folder may hold more than its notice tells, and a digest is missing where a file is very large.
                let is_vague = matches!(sight, Sight::Folder | Sight::File { digest: None, .. });
                replica.awaited.changes.remove(path);
                if shows(&self.head, &replica.view, path, sight) || replica.awaited.changes.len() >= AWAITED_MAX {
                    replica.lister.hint(is_vague.then(|| path.clone()), now);
                } else {
                    replica.awaited.changes.insert(path.clone(), (*sight, now + PATIENCE));
                    (replica.awaited.pause, replica.awaited.due) = (Duration::ZERO, Some(now));
                }
            }
        }
    }
}
