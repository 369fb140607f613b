//! Where a proxy should look for content, and what to do when it is nowhere.

use merge_engine::tree::{Ask, FileRef};
use protocol::message::{Question, Source, Wanted};
use protocol::{Content, EntryId, IntentId, Timestamp};

use super::{Replica, Share};

impl Share {
    fn holds(&self, replica: &Replica, id: EntryId, content: Content) -> bool {
        match replica.view.is_touched(id) {
            // The cloud has rewritten what we sent.
            _ if replica.view.seen_file(id).is_none_or(|file| file.size != content.size) => false,
            true => replica.view.fresh(id).is_some_and(|fresh| fresh.taken.content == content),
            false => replica.view.base_file(id).is_some_and(|file| self.head.version(file.version).content == content),
        }
    }

    /// First the replicas that have the content under one of this file's names, fastest first; then every other
    /// proxy, for what it may have kept.
    pub(crate) fn wanted(&self, id: EntryId, content: Content) -> Wanted {
        let other_names = self.head.file(id).into_iter().flat_map(|file| self.head.names_of(file.node));
        let names: Vec<EntryId> =
            std::iter::once(id).chain(self.held_as.get(&content.digest).copied()).chain(other_names).take(16).collect();
        let mut holders: Vec<&Replica> = self.replicas.iter().filter(|replica| replica.is_current()).collect();
        holders.sort_by(|a, b| b.route.download.total_cmp(&a.route.download));
        let mut sources: Vec<Source> = holders
            .into_iter()
            .filter_map(|replica| {
                let held = |name: &EntryId| Some((*name, replica.view.seen_file(*name)?));
                let (name, file) =
                    names.iter().filter_map(held).find(|(name, _)| self.holds(replica, *name, content))?;
                Some(Source { proxy: replica.member.as_ref()?.proxy, original: Some(replica.original(name, file)) })
            })
            .collect();
        for &proxy in &self.settings.proxies {
            if sources.iter().all(|source| source.proxy != proxy) {
                sources.push(Source { proxy, original: None });
            }
        }
        Wanted { content, sources }
    }

    /// A version that only passed through the cache is gone for good if its author replaces or deletes it before it is
    /// delivered. The head then goes back to what a replica does hold, or drops the file if none holds any.
    pub(super) fn note_not_held(&mut self, id: EntryId, content: Content, intent: IntentId, now: Timestamp) {
        let is_it = |file: FileRef| self.head.version(file.version).content == content;
        let Some(file) = self.head.file(id).filter(|file| is_it(*file)) else { return };
        let holder = |replica: &Replica| {
            let (other, _) = replica.view.base().iter().find(|(_, at)| at.value.file.is_some_and(is_it))?;
            Some((!replica.is_current(), other))
        };
        if let Some((_, other)) = self.replicas.iter().filter_map(holder).min() {
            self.held_as.insert(content.digest, other);
            self.unheld.remove(&(id, content.digest));
            return;
        }
        // The last holder may have put it in history after this step had looked there, so only a later step counts.
        if intent < *self.unheld.entry((id, content.digest)).or_insert(self.counters.next_intent) {
            return;
        }
        self.unheld.remove(&(id, content.digest));
        match self.replicas.iter().filter_map(|replica| replica.view.base_file(id)).map(|held| held.version).min() {
            Some(version) => self.head.set_version(FileRef { version, ..file }),
            None => self.head.set(id, None),
        }
        self.publish("cloudweave", None, now);
    }

    pub(super) fn question(&self, index: usize, id: EntryId, ask: &Ask) -> Question {
        let path = |id| self.replicas[index].view.seen().path(id);
        let all = |id, contents: &[Content]| contents.iter().map(|content| self.wanted(id, *content)).collect();
        match ask {
            Ask::Merge { base, sides } => Question::Merge {
                path: if self.head.tree().has(id) { self.head.tree().path(id) } else { path(id) },
                base: self.wanted(id, *base),
                sides: sides.clone().map(|(author, content)| (author, self.wanted(id, content))),
            },
            Ask::Stale { delivered, save, earlier } => Question::Stale {
                delivered: self.wanted(id, *delivered),
                save: self.wanted(id, *save),
                earlier: all(id, earlier),
            },
            Ask::Fold { original, copy, stored } => {
                Question::Fold { path: path(*original), copy: self.wanted(id, *copy), stored: all(*original, stored) }
            }
        }
    }
}
