//! The history commands. Each reads the log, has a proxy make sure of the content, and only then changes the head.

use futures::{StreamExt, TryStreamExt};
use protocol::message::{Answer, Made, Outcome, Question, Wanted, Work};
use protocol::{EntryId, RelPath, Timestamp, VersionId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::conflicts::Settlement;
use super::{HistoryRow, Keep, RestorePoint, Restored};
use crate::browse::Chosen;
use crate::engine::{CommandError, Engine};
use crate::leases::Actor;
use crate::share::Share;

const FETCHES_AT_ONCE: usize = 16;

/// Two versions of a file, compared.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Sides {
    /// `None` if the file has only one version.
    pub old: Option<String>,
    pub new: String,
    /// Unified hunks, or `None` if the versions differ and one is not text or is too large.
    pub hunks: Option<String>,
}

impl Share {
    fn wanted_version(&self, entry: EntryId, version: VersionId) -> Option<Wanted> {
        Some(self.wanted(entry, self.head.versions.get(&version)?.content))
    }
}

impl Engine {
    /// Refuses if another holds a lease on one of the files.
    pub(crate) async fn transact_for<T>(
        &self,
        by: &Actor,
        files: &[EntryId],
        change: impl FnOnce(&mut Share, Timestamp) -> T,
    ) -> Result<T, CommandError> {
        self.transact(|share, now| {
            share.check_unleased(files.iter().copied(), by)?;
            share.commander = by.name().map(Into::into);
            let result = change(share, now);
            share.commander = None;
            Ok(result)
        })
        .await?
    }

    pub async fn history(&self, path: &RelPath, limit: usize) -> Result<Vec<HistoryRow>, CommandError> {
        self.with_log(|share, log, _| share.timeline(path, limit, log)).await?
    }

    pub(crate) async fn fetch(
        &self,
        path: &RelPath,
        wanted: Wanted,
        read: bool,
    ) -> Result<Option<Vec<u8>>, CommandError> {
        match self.request(Work::Fetch { wanted, read }).await? {
            Ok(Outcome::Fetched(bytes)) => Ok(bytes),
            Ok(_) => Ok(None),
            Err(fault) => Err(CommandError::Refused(format!("{path}: {fault}"))),
        }
    }

    pub(crate) async fn choose_versions(
        &self,
        path: &RelPath,
        old: Option<&str>,
        new: Option<&str>,
    ) -> Result<(Option<Chosen>, Chosen), CommandError> {
        let chosen = self.with_log(|share, log, _| {
            let (entry, versions) = (share.entry_named(path, log)?, share.versions_at(path, log)?);
            let named = |typed: Option<&str>| typed.map(|typed| share.version_named(path, typed, log)).transpose();
            let folder = || CommandError::Refused(format!("{path} is a folder; name a file"));
            let new = named(new)?.or(versions.first().copied()).ok_or_else(folder)?;
            let content = |id: VersionId| share.head.version(id).content;
            // A save that was merged or set aside was never the file itself, and follows what it was made from.
            let line = share.line_at(entry, path, log);
            let earlier = match line.iter().position(|id| *id == new) {
                Some(at) => line[at..].to_vec(),
                None => share.head.ancestry(new).map(|(id, _)| id).collect(),
            };
            let before = earlier.into_iter().find(|id| content(*id) != content(new));
            let side = |id: VersionId| share.chosen_version(entry, id);
            Ok((named(old)?.or(before).map(side), side(new)))
        });
        chosen.await?
    }

    /// The versions are chosen as for [`Engine::compare`].
    pub async fn diff(&self, path: &RelPath, old: Option<&str>, new: Option<&str>) -> Result<Sides, CommandError> {
        let (old, new) = self.compare(path, old, new).await?;
        let old_bytes = old.as_ref().map_or(Some(&[][..]), |old| old.bytes.as_deref());
        let hunks = old_bytes.zip(new.bytes.as_deref()).and_then(|(old, new)| {
            if old == new { Some(String::new()) } else { merge_engine::content::unified_diff(old, new) }
        });
        Ok(Sides { old: old.map(|old| old.info.id), new: new.info.id, hunks })
    }

    /// Changes nothing unless every version that it needs is at hand.
    pub async fn restore(&self, path: &RelPath, point: &RestorePoint, by: &Actor) -> Result<Restored, CommandError> {
        let planned = self.with_log(|share, log, _| {
            let plan = share.plan_restore(path, point, log)?;
            let changed = plan.put.iter().filter_map(|(id, path, file)| Some((*id, path, file.as_ref()?.version)));
            let changed = changed.filter(|(id, _, version)| share.differs(*id, *version));
            let needs: Vec<_> =
                changed.filter_map(|(id, path, v)| Some((path.clone(), share.wanted_version(id, v)?))).collect();
            let altered =
                plan.put.iter().filter(|(id, _, file)| file.is_some_and(|file| share.differs(*id, file.version)));
            let files: Vec<EntryId> = altered.map(|(id, ..)| *id).chain(plan.remove.iter().copied()).collect();
            Ok::<_, CommandError>((plan, needs, files))
        });
        let (plan, needs, files) = planned.await??;
        let fetches =
            futures::stream::iter(needs).map(|(path, wanted)| async move { self.fetch(&path, wanted, false).await });
        fetches.buffer_unordered(FETCHES_AT_ONCE).try_for_each(|_| async { Ok(()) }).await?;
        self.transact_for(by, &files, |share, now| share.apply_restore(plan, now)).await
    }

    pub async fn resolve(
        &self,
        path: &RelPath,
        only: Option<&str>,
        keep: &Keep,
        by: &Actor,
    ) -> Result<(), CommandError> {
        match self.transact(|share, _| share.plan_settlement(path, only, keep)).await?? {
            Settlement::Marks { entry, version, author } => {
                let marked = self.transact(|share, _| share.wanted_version(entry, version)).await?;
                let marked = marked.ok_or_else(|| CommandError::Refused(format!("{path} changed meanwhile")))?;
                match self.request(Work::Ask(Question::Choose { marked, author })).await? {
                    Ok(Outcome::Answered(Answer::Merged(made))) => {
                        self.transact_for(by, &[entry], |share, now| share.settle_with(entry, version, made, now))
                            .await?
                    }
                    Ok(Outcome::Answered(Answer::No(why))) => Err(CommandError::Refused(format!("{path}: {why}"))),
                    Ok(_) => Err(CommandError::Refused(format!("{path}: the proxy gave no answer"))),
                    Err(fault) => Err(CommandError::Refused(format!("{path}: {fault}"))),
                }
            }
            Settlement::Versions { conflicts, winner, keep_both } => {
                let plan = |share: &mut Share, _| {
                    let key = *conflicts.iter().find(|key| Some(share.other_version(**key)) == winner)?;
                    let (current, wanted) = (share.head.file(key.0)?.version, |id| share.wanted_version(key.0, id));
                    let partial = share.partial_loss(key).and_then(|[base, won, merged]| {
                        Some([wanted(base)?, wanted(won)?, wanted(merged)?, wanted(current)?])
                    });
                    Some((key.0, current, wanted(winner?)?, partial))
                };
                let mut winner = winner;
                match self.transact(plan).await? {
                    Some((entry, current, loser, Some([base, won, merged, now]))) => {
                        // The dispute is decided the other way, and only that difference is made to the file.
                        let turned = self.merge(path, base, [loser, won]).await?;
                        let turned = Wanted { content: turned.content, sources: Vec::new(), basis: None };
                        let made = self.merge(path, merged, [turned, now]).await?;
                        self.transact_for(by, &[entry], |share, now| share.settle_with(entry, current, made, now))
                            .await??;
                        winner = None;
                    }
                    Some((.., loser, None)) => drop(self.fetch(path, loser, false).await?),
                    None => {}
                }
                let files: Vec<EntryId> = conflicts.iter().map(|key| key.0).filter(|_| winner.is_some()).collect();
                self.transact_for(by, &files, |share, now| share.settle_versions(&conflicts, winner, keep_both, now))
                    .await
            }
        }
    }

    /// The first side wins any dispute.
    async fn merge(&self, path: &RelPath, base: Wanted, sides: [Wanted; 2]) -> Result<Made, CommandError> {
        let question = Question::Merge { path: path.clone(), base, sides: sides.map(|side| (String::new(), side)) };
        let why = match self.request(Work::Ask(question)).await? {
            Ok(Outcome::Answered(Answer::Merged(made) | Answer::Disputed(made))) => return Ok(made),
            Ok(Outcome::Answered(Answer::No(why))) => why,
            Ok(_) => "it no longer merges".into(),
            Err(fault) => fault.message,
        };
        Err(CommandError::Refused(format!("{path}: {why}; edit the file, and delete the copy")))
    }
}
