//! Reading back all stored content, and mending what is damaged from another holder or a replica.

use std::collections::{BTreeMap, BTreeSet};

use protocol::message::{Holding, Outcome, Soundness, Wanted, Work};
use protocol::{Content, EntryId, ProxyId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::blobs::unexpected;
use crate::engine::{CommandError, Engine};
use crate::history::Log;
use crate::share::Share;

const CONTENTS_IN_ONE_ORDER: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Verified {
    /// The different contents that are kept and were sound, and their bytes.
    pub sound: u64,
    pub sound_bytes: u64,
    /// Those that were never kept, such as pictures that nothing has overwritten yet.
    pub not_kept: u64,
    /// Each is a file and its version.
    pub repaired: Vec<String>,
    pub lost: Vec<String>,
    /// The proxies that are not connected. What they hold could be neither checked nor used.
    pub unreachable: Vec<String>,
}

struct Subject {
    content: Content,
    entry: EntryId,
    title: String,
    /// It has to be kept, whether or not any trace of it is left.
    is_expected: bool,
}

impl Share {
    fn subjects(&self, log: &Log) -> Vec<Subject> {
        let mut places = BTreeMap::new();
        for (_, row) in log {
            for (path, entry) in row.change.before.iter().chain(&row.change.after) {
                places.extend(entry.value.map(|file| (file.version, (row.change.id, path.clone()))));
            }
        }
        let present = self.head.tree().iter().filter_map(|(id, entry)| Some((entry.value?.version, id)));
        let present: BTreeMap<_, _> = present.collect();
        let mut subjects: BTreeMap<Content, Subject> = BTreeMap::new();
        for content in self.all_contents().into_iter().filter(|content| content.size > 0) {
            let (title, is_expected) =
                (format!("the content {:?}", content.digest), self.shelf.pins.contains_key(&content));
            subjects.insert(content, Subject { content, entry: EntryId::ROOT, title, is_expected });
        }
        // A replica can give what the head has now, so those go last.
        let past = self.head.versions.iter().filter(|(id, _)| !present.contains_key(id));
        for (id, version) in past.chain(present.keys().map(|id| (id, self.head.version(*id)))) {
            let Some(subject) = subjects.get_mut(&version.content) else { continue };
            subject.is_expected |= version.sketch.is_some();
            let now = present.get(id).map(|entry| (*entry, self.head.tree().path(*entry)));
            if let Some((entry, path)) = now.or_else(|| places.remove(id)) {
                (subject.entry, subject.title) = (entry, format!("{path}, version {}", id.short()));
            }
        }
        subjects.into_values().collect()
    }
}

impl Engine {
    async fn verify_some(
        &self,
        subjects: &[Subject],
        proxies: &[ProxyId],
        report: &mut Verified,
    ) -> Result<(), CommandError> {
        let (contents, mut found) = (Vec::from_iter(subjects.iter().map(|subject| subject.content)), Vec::new());
        let ask = |(index, &proxy): (usize, &ProxyId)| {
            self.request_of(Some(proxy), Work::Verify { contents: contents.clone(), with_archive: index == 0 })
        };
        for reply in futures::future::try_join_all(proxies.iter().enumerate().map(ask)).await? {
            match reply? {
                Outcome::Verified(all) if all.len() == subjects.len() => found.push(all),
                _ => return Err(unexpected()),
            }
        }
        let (has_archive, mut repairs) =
            (self.look(|share, _| share.settings.has_archive).await, BTreeMap::<_, Vec<_>>::new());
        for (index, subject) in subjects.iter().enumerate() {
            let any = |is_so: fn(&Soundness) -> bool| found.iter().any(|all| is_so(&all[index]));
            let is_on_disk = any(|one| one.holding == Holding::Kept);
            let is_kept = if has_archive { any(|one| one.is_archived) } else { is_on_disk };
            let mut menders = BTreeSet::from_iter(
                proxies.iter().zip(&found).filter(|(_, all)| all[index].is_damaged).map(|(id, _)| *id),
            );
            if menders.is_empty() && !is_kept && (subject.is_expected || is_on_disk) {
                menders.extend(proxies.first());
            }
            match (menders.is_empty(), is_kept) {
                (true, true) => {
                    (report.sound, report.sound_bytes) = (report.sound + 1, report.sound_bytes + subject.content.size)
                }
                (true, false) => report.not_kept += 1,
                (false, _) => menders.into_iter().for_each(|proxy| repairs.entry(proxy).or_default().push(index)),
            }
        }
        let mut outcomes: BTreeMap<usize, bool> = BTreeMap::new();
        for (proxy, indexes) in repairs {
            let wanted: Vec<Wanted> = self
                .look(|share, _| {
                    indexes.iter().map(|index| share.wanted(subjects[*index].entry, subjects[*index].content)).collect()
                })
                .await;
            let Outcome::Gathered(kept) = self.request_of(Some(proxy), Work::Gather { wanted, keep: true }).await??
            else {
                return Err(unexpected());
            };
            indexes.into_iter().zip(kept).for_each(|(index, kept)| *outcomes.entry(index).or_default() |= kept.is_ok());
        }
        for (index, is_mended) in outcomes {
            if is_mended { &mut report.repaired } else { &mut report.lost }.push(subjects[index].title.clone());
        }
        Ok(())
    }

    /// No file of the share changes.
    pub async fn verify(&self) -> Result<Verified, CommandError> {
        let (_reprieve, mut report) = (self.reprieve().await, Verified::default());
        let begun = self.with_log(|share, log, now| {
            share.check_all_copies(now);
            let (proxies, away): (Vec<ProxyId>, Vec<ProxyId>) =
                share.map.holders().partition(|id| share.map.session(*id).is_some());
            report.unreachable = away.iter().map(|id| share.map.proxies[id].name.clone()).collect();
            (share.subjects(log), proxies)
        });
        let (subjects, proxies) = begun.await?;
        if proxies.is_empty() {
            return Err(CommandError::Refused("no proxy is connected".into()));
        }
        for some in subjects.chunks(CONTENTS_IN_ONE_ORDER) {
            self.verify_some(some, &proxies, &mut report).await?;
        }
        report.repaired.sort();
        report.lost.sort();
        Ok(report)
    }
}
