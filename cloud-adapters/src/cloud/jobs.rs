//! From an action on paths to a job on ids, with its condition checked against the mirror.

use protocol::{Action, Expect, Fault, FaultKind, Held, RelPath};

use super::mirror::{Mirror, Node, Spot};
use super::vendor::{Found, Job, Upload, not_empty};
use crate::Change;

impl Mirror {
    pub(super) fn found(&self, path: &RelPath) -> Option<Found> {
        let node = self.get(self.find(path)?)?.clone();
        Some(Found { spot: self.spot(&node.id)?, folder: self.spot(&node.parent)?, node })
    }

    fn file_as_held(&self, path: &RelPath, held: &Held) -> Option<Found> {
        self.found(path).filter(|found| found.node.file().is_some_and(|file| *file.revision == *held.revision.0))
    }

    /// The folder and the name for something new. A native document takes no name where a cloud allows twins.
    fn vacancy(&self, path: &RelPath, allows_twins: bool) -> Option<(Spot, String)> {
        let (above, name) = path.split_last()?;
        let folder = self.find(&above).filter(|id| self.get(id).is_none_or(Node::is_folder))?;
        let is_free = self.child_named(folder, &name).is_none_or(|node| allows_twins && node.item().is_none());
        Some((self.spot(folder).filter(|_| is_free)?, name.to_string()))
    }

    pub(super) fn job_for(&self, change: &Change, allows_twins: bool) -> Result<Job, Fault> {
        let folder = |path| self.found(path).filter(|found| found.node.is_folder());
        let vacancy = |path| self.vacancy(path, allows_twins);
        let job = match &change.action {
            Action::MakeFolder { path } => vacancy(path).map(|(into, name)| Job::MakeFolder { into, name }),
            Action::Write { path, expect, content, attributes } => {
                let upload = Upload { body: change.body.clone(), content: *content, modified: attributes.modified };
                match expect {
                    Expect::Absent => vacancy(path).map(|(into, name)| Job::Create { into, name, upload }),
                    Expect::File(held) => {
                        self.file_as_held(path, held).map(|file| Job::Replace { file, held: held.content, upload })
                    }
                }
            }
            Action::MoveFile { from, path, held } => self
                .file_as_held(from, held)
                .zip(vacancy(path))
                .map(|(file, (into, name))| Job::MoveFile { file, into, name }),
            Action::MoveFolder { from, path, key } => {
                let is_it = |found: &Found| {
                    !path.is_within(from) && (key.is_none() || found.node.item().and_then(|item| item.key()) == *key)
                };
                folder(from).filter(is_it).zip(vacancy(path)).map(|(folder, (into, name))| Job::MoveFolder {
                    folder,
                    into,
                    name,
                })
            }
            Action::RemoveFile { path, held } => {
                self.file_as_held(path, held).map(|file| Job::RemoveFile { file, held: held.content })
            }
            Action::RemoveFolder { path } => match folder(path) {
                Some(folder) if self.children(&folder.node.id).next().is_some() => {
                    return Err(not_empty());
                }
                folder => folder.map(|folder| Job::RemoveFolder { folder }),
            },
            Action::Link { .. } | Action::Retouch { .. } => {
                return Err(Fault::new(FaultKind::Refused, "this cloud cannot do that"));
            }
        };
        job.ok_or_else(Fault::lost_race)
    }
}

impl Job {
    /// What the job removes, replaces or moves.
    pub(super) fn subject(&self) -> Option<&Node> {
        match self {
            Job::MakeFolder { .. } | Job::Create { .. } => None,
            Job::Replace { file, .. } | Job::MoveFile { file, .. } | Job::RemoveFile { file, .. } => Some(&file.node),
            Job::MoveFolder { folder, .. } | Job::RemoveFolder { folder } => Some(&folder.node),
        }
    }
}
