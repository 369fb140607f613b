//! The note made before each change, by which its inspection is made up for after a crash or an unclear answer.

use std::time::{Duration, SystemTime};

use protocol::{Fault, FaultKind, IntentId, Timestamp};
use serde::{Deserialize, Serialize};

use super::Drive;
use super::rescue::Overwrite;
use super::{trash, upload};
use crate::cloud::kit::{Node, Workshop, may_still_land};

const STEP_PREFIX: &str = "step-";

#[derive(Serialize, Deserialize)]
pub(super) enum Step {
    /// The id is chosen beforehand.
    Create {
        id: String,
    },
    Replace(Overwrite),
    Move {
        seen: Node,
        into: String,
    },
    Trash {
        seen: Node,
    },
}

/// Where one step is noted.
pub(super) struct Entry {
    key: String,
    intent: IntentId,
    at: Timestamp,
}

/// What settling finds of a step.
#[derive(PartialEq, Eq)]
pub(super) enum Found {
    Written,
    Over,
    /// Were it to land later, it could cover a save, and would have to be inspected.
    NotYet,
}

impl Found {
    fn written_or(is_written: bool, otherwise: Found) -> Found {
        if is_written { Found::Written } else { otherwise }
    }
}

/// A note that is of use only for a while.
#[derive(Serialize, Deserialize)]
pub(super) struct Dated<T> {
    at: Timestamp,
    pub value: T,
}

impl<T> Dated<T> {
    pub fn now(value: T) -> Self {
        Self { at: SystemTime::now().into(), value }
    }

    pub fn age(&self) -> Duration {
        Timestamp::from(SystemTime::now()).since(self.at)
    }
}

pub(super) fn key_for(prefix: &str, subject: &str) -> String {
    format!("{prefix}{}", &blake3::hash(subject.as_bytes()).to_hex()[..32])
}

impl Drive {
    pub(super) async fn begin(&self, intent: IntentId, step: &Step) -> Result<Entry, Fault> {
        let entry =
            Entry { key: format!("{STEP_PREFIX}{}", crate::random_token()?), intent, at: SystemTime::now().into() };
        self.amend(&entry, step).await?;
        Ok(entry)
    }

    pub(super) async fn amend(&self, entry: &Entry, step: &Step) -> Result<(), Fault> {
        self.notes.put(&entry.key, &(entry.intent, entry.at, step)).await
    }

    /// The note stays if the outcome is unclear.
    pub(super) fn end<T>(&self, entry: Entry, outcome: Result<T, Fault>) -> Result<T, Fault> {
        if !outcome.as_ref().is_err_and(|fault| fault.kind.may_have_landed()) {
            self.notes.remove(&entry.key);
        }
        outcome
    }

    pub(super) async fn settle_steps(
        &self,
        in_doubt: &[IntentId],
        open_from: IntentId,
        workshop: &dyn Workshop,
    ) -> Result<Vec<IntentId>, Fault> {
        let mut landed = Vec::new();
        for key in self.notes.keys(STEP_PREFIX)? {
            let Some((intent, at, step)) = self.notes.get::<(IntentId, Timestamp, Step)>(&key)? else { continue };
            let (entry, is_in_doubt) = (Entry { key, intent, at }, in_doubt.contains(&intent));
            let outcome = match step {
                _ if !is_in_doubt && intent >= open_from => continue,
                Step::Create { .. } if !is_in_doubt => Ok(Found::Over),
                Step::Create { id } => {
                    self.settle_create(&id, workshop).await.map(|is| Found::written_or(is, Found::Over))
                }
                Step::Replace(overwrite) => self
                    .settle_replace(&entry, overwrite, workshop)
                    .await
                    .map(|is| Found::written_or(is, Found::NotYet)),
                Step::Move { seen, into } => self.settle_move(&seen, &into, workshop).await.map(|()| Found::Over),
                Step::Trash { seen } => self.settle_trash(&seen, workshop).await,
            };
            match outcome {
                Ok(Found::NotYet) if may_still_land(at) => {}
                Ok(found) => {
                    landed.extend((found == Found::Written && is_in_doubt).then_some(intent));
                    self.notes.remove(&entry.key);
                }
                // One file must not hold up the replica. Its note stays, for another try.
                Err(fault) if matches!(fault.kind, FaultKind::Refused | FaultKind::Full | FaultKind::LostRace) => {
                    tracing::warn!("a change on Google Drive cannot be finished yet: {fault}");
                }
                Err(fault) => return Err(fault),
            }
        }
        self.forget_older(upload::SESSION_PREFIX, upload::SESSION_LIFE);
        self.forget_older(trash::REMOVED_PREFIX, trash::REMOVED_FOLDER_WATCH);
        Ok(landed)
    }

    fn forget_older(&self, prefix: &str, life: Duration) {
        for key in self.notes.keys(prefix).unwrap_or_default() {
            let note = self.notes.get::<Dated<serde::de::IgnoredAny>>(&key);
            if !matches!(note, Ok(Some(note)) if note.age() < life) {
                self.notes.remove(&key);
            }
        }
    }
}
