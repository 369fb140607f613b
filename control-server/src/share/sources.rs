//! Where a proxy should look for content.

use merge_engine::tree::Ask;
use protocol::message::{Question, Source, Wanted};
use protocol::{Content, EntryId};

use super::{Replica, Share};

impl Share {
    fn holds(&self, replica: &Replica, id: EntryId, content: Content) -> bool {
        match replica.view.is_touched(id) {
            true => replica.view.fresh(id).is_some_and(|fresh| fresh.taken.content == content),
            false => replica.view.base_file(id).is_some_and(|file| self.head.version(file.version).content == content),
        }
    }

    /// First the replicas that have the content under one of this file's names, fastest first; then every other
    /// proxy, for what it may have kept.
    pub(crate) fn wanted(&self, id: EntryId, content: Content) -> Wanted {
        let other_names = self.head.file(id).into_iter().flat_map(|file| self.head.names_of(file.node));
        let names: Vec<EntryId> = std::iter::once(id).chain(other_names).take(16).collect();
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
