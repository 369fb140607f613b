//! Where a proxy should look for content, and what to do when it is nowhere.

use std::collections::BTreeSet;

use merge_engine::tree::{Ask, FileRef};
use protocol::message::{Question, Source, Wanted};
use protocol::{Content, EntryId, IntentId, Item, ProxyId, Timestamp, VersionId};
use topology::Route;

use super::{Replica, Share};

const AGENTS_ASKED_MAX: usize = 8;

impl Share {
    fn holds(&self, replica: &Replica, id: EntryId, content: Content) -> bool {
        match replica.view.is_touched(id) {
            // The cloud has rewritten what we sent.
            _ if replica.view.seen_file(id).is_none_or(|file| file.size != content.size) => false,
            true => replica.view.fresh(id).is_some_and(|fresh| fresh.taken.content == content),
            false => replica.view.base_file(id).is_some_and(|file| self.head.version(file.version).content == content),
        }
    }

    /// For a command, whichever proxy carries that out.
    pub(crate) fn wanted(&self, id: EntryId, content: Content) -> Wanted {
        self.wanted_at(self.errand_proxy(), id, content)
    }

    /// First the replicas that have the content under one of this file's names, by the best path to `receiver`; then
    /// every other proxy, for what it may have kept. One that is not connected is named too, so that its absence is
    /// never taken to mean that the content is gone. Agents come last, since their links are slow.
    pub(super) fn wanted_at(&self, receiver: Option<ProxyId>, id: EntryId, content: Content) -> Wanted {
        let other_names = self.head.file(id).into_iter().flat_map(|file| self.head.names_of(file.node));
        let names: Vec<EntryId> =
            std::iter::once(id).chain(self.held_as.get(&content.digest).copied()).chain(other_names).take(16).collect();
        let mut ways = Vec::new();
        for replica in self.replicas.iter().filter(|replica| replica.is_current()) {
            let held = |name: &EntryId| Some((*name, replica.view.seen_file(*name)?));
            let found = names.iter().filter_map(held).find(|(name, _)| self.holds(replica, *name, content));
            let Some((((name, file), member), home)) = found.zip(replica.member.as_ref()).zip(replica.home()) else {
                continue;
            };
            let carrier = self.carrier(replica, name).filter(|carrier| *carrier != home);
            let sender = carrier.unwrap_or(home);
            let route = self.map.route((member.site, sender), (member.site, receiver.unwrap_or(sender)));
            // The far end's upload is the same whichever way is taken.
            let speed = Route { upload: f64::INFINITY, ..route }.bandwidth();
            let source = |proxy| (speed, Source::new(proxy, Some(replica.original(name, file))));
            ways.extend(carrier.into_iter().chain([home]).map(source));
        }
        ways.sort_by(|a, b| b.0.total_cmp(&a.0));
        let is_at_proxy = |source: &Source| self.map.agent(source.proxy).is_none();
        let (mut sources, of_agents): (Vec<_>, Vec<_>) =
            ways.into_iter().map(|(_, source)| source).partition(is_at_proxy);
        for proxy in self.map.holders() {
            if sources.iter().all(|source| source.proxy != proxy) {
                sources.push(Source::new(proxy, None));
            }
        }
        let agents = self.replicas.iter().filter(|replica| replica.is_agent()).filter_map(Replica::home);
        let others = agents.filter(|agent| of_agents.iter().all(|source| source.proxy != *agent));
        let others: Vec<Source> = others.map(|agent| Source::new(agent, None)).collect();
        sources.extend(of_agents.into_iter().chain(others).take(AGENTS_ASKED_MAX));
        Wanted { content, sources, basis: None }
    }

    /// A version that only passed through the cache is gone for good if its author replaces or deletes it before it is
    /// delivered, and so is a merge whose proxy was lost too soon. The head then goes back to what the replicas hold.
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
        self.go_back(id, file);
        self.publish(crate::authors::SYSTEM, None, now);
    }

    /// The head takes the latest version that a replica holds. Any other that is not part of that one becomes an edit
    /// again, for what was lost may have been their merge.
    fn go_back(&mut self, id: EntryId, file: FileRef) {
        let names: Vec<EntryId> = self.head.names_of(file.node).collect();
        let bases =
            self.replicas.iter().flat_map(|replica| names.iter().filter_map(|name| replica.view.base_file(*name)));
        let held: BTreeSet<VersionId> = bases.map(|base| base.version).collect();
        let leads_to = |older: VersionId, newer: VersionId| self.head.ancestry(newer).any(|(id, _)| id == older);
        let is_latest = |version: &VersionId| held.iter().all(|other| other == version || !leads_to(*version, *other));
        let Some(version) = held.iter().copied().find(is_latest) else { return self.head.set(id, None) };
        for replica in &mut self.replicas {
            for &name in &names {
                let own = replica.view.base_file(name).filter(|own| !leads_to(own.version, version));
                let Some((own, ancestor)) =
                    own.and_then(|own| Some((own, self.head.common_ancestor(own.version, version)?)))
                else {
                    continue;
                };
                replica.view.update_base(name, |base| {
                    (base.value.file, base.value.replaced) = (Some(FileRef { version: ancestor, ..own }), Vec::new());
                    // No listing shows a blank revision, so the file counts as changed.
                    if let Item::File(item) = &mut base.value.item {
                        item.revision = Default::default();
                    }
                });
            }
        }
        self.head.set_version(FileRef { version, ..file });
    }

    pub(super) fn question(&self, index: usize, id: EntryId, ask: &Ask) -> Question {
        let path = |id| self.replicas[index].view.seen().path(id);
        let wanted = |id, content| self.wanted_at(self.keeper(index), id, content);
        let all = |id, contents: &[Content]| contents.iter().map(|content| wanted(id, *content)).collect();
        match ask {
            Ask::Merge { base, sides } => Question::Merge {
                path: if self.head.tree().has(id) { self.head.tree().path(id) } else { path(id) },
                base: wanted(id, *base),
                sides: sides.clone().map(|(author, content)| (author, wanted(id, content))),
            },
            Ask::Stale { delivered, save, earlier } => Question::Stale {
                delivered: wanted(id, *delivered),
                save: wanted(id, *save),
                earlier: all(id, earlier),
            },
            Ask::Fold { original, copy, stored } => {
                Question::Fold { path: path(*original), copy: wanted(id, *copy), stored: all(*original, stored) }
            }
        }
    }
}
