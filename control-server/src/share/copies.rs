//! Keeping history on more than one proxy.
//!
//! No record says who keeps what, so none can be wrong. The proxies are asked: about new content soon after it comes,
//! and about all of it whenever a proxy comes, goes or starts to leave.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use protocol::message::{Holding, Outcome, Source, Wanted, Work};
use protocol::{Content, EntryId, Fault, ProxyId, Timestamp};

use super::{Flight, Replica, Share};
use crate::leases::is_marker;

/// By then the content has mostly been delivered, and a proxy can keep what it has cached.
const DELAY: Duration = Duration::from_secs(3);
const RETRY_DELAY: Duration = Duration::from_secs(10);
const ROUND_CONTENTS_MAX: usize = 1024;

#[derive(Debug, Default)]
pub(crate) struct Copies {
    /// Each with an earlier version, if it has one.
    unchecked: BTreeMap<Content, Option<Content>>,
    due: Option<Timestamp>,
    round: Option<Round>,
}

#[derive(Debug)]
struct Round {
    contents: Vec<(Content, Option<Content>)>,
    /// Emptied once the copies have been ordered.
    holdings: BTreeMap<ProxyId, Vec<Holding>>,
    awaited: usize,
    has_failed: bool,
}

impl Copies {
    pub fn are_checked(&self) -> bool {
        self.unchecked.is_empty() && self.round.is_none()
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.due.filter(|_| self.round.is_none())
    }
}

impl Share {
    pub(crate) fn check_copies(&mut self, content: Content, basis: Option<Content>, now: Timestamp) {
        if self.settings.copies > 1 && content.size > 0 {
            let known = self.copies.unchecked.entry(content).or_default();
            *known = known.or(basis);
            self.copies.due.get_or_insert(now + DELAY);
        }
    }

    /// Has a replica's changed file kept, although it is not joining the head. An agent's is kept already.
    pub(crate) fn keep_as_history(&mut self, index: usize, id: EntryId, content: Content, now: Timestamp) {
        if let Some(home) = self.replicas[index].home().filter(|_| !self.replicas[index].is_agent()) {
            let wanted = vec![self.wanted_at(Some(home), id, content)];
            self.order(home, Work::Gather { wanted, keep: true }, Flight::Errand);
        }
        self.check_copies(content, None, now);
    }

    /// Whatever a version or a snapshot points at.
    pub(crate) fn all_contents(&self) -> BTreeSet<Content> {
        let of_versions =
            self.head.versions.values().filter(|version| !is_marker(version)).map(|version| version.content);
        of_versions.chain(self.shelf.pins.keys().copied()).collect()
    }

    pub(crate) fn check_all_copies(&mut self, now: Timestamp) {
        if self.settings.copies > 1 {
            for content in self.all_contents() {
                self.check_copies(content, None, now);
            }
        }
    }

    pub(super) fn start_copying(&mut self, now: Timestamp) {
        if self.copies.next_deadline().is_none_or(|due| due > now) {
            return;
        }
        let asked: Vec<ProxyId> = self.map.holders().filter(|id| self.map.session(*id).is_some()).collect();
        // When there is somewhere to copy to again, everything is checked.
        if asked.len() < 2 || self.map.serving().next().is_none() {
            self.copies = Copies::default();
            return;
        }
        let contents: Vec<_> =
            std::iter::from_fn(|| self.copies.unchecked.pop_first()).take(ROUND_CONTENTS_MAX).collect();
        self.copies.due.take_if(|_| self.copies.unchecked.is_empty());
        for &proxy in &asked {
            self.order(proxy, Work::Inventory(contents.iter().map(|(content, _)| *content).collect()), Flight::Copying);
        }
        self.copies.round =
            Some(Round { contents, holdings: BTreeMap::new(), awaited: asked.len(), has_failed: false });
    }

    pub(super) fn finish_copying(&mut self, proxy: ProxyId, outcome: Result<Outcome, Fault>, now: Timestamp) {
        let Some(mut round) = self.copies.round.take() else { return };
        round.awaited -= 1;
        match outcome {
            Ok(Outcome::Holdings(held)) if held.len() == round.contents.len() => {
                drop(round.holdings.insert(proxy, held))
            }
            Ok(Outcome::Gathered(kept)) if kept.iter().all(Result::is_ok) => {}
            other => {
                other
                    .err()
                    .inspect(|fault| tracing::warn!("history could not be copied to a second proxy yet: {fault}"));
                round.has_failed = true;
            }
        }
        if round.awaited == 0 && !round.holdings.is_empty() {
            for (proxy, wanted) in self.missing_copies(&round) {
                self.order(proxy, Work::Gather { wanted, keep: true }, Flight::Copying);
                round.awaited += 1;
            }
            round.holdings.clear();
        }
        if round.awaited > 0 {
            self.copies.round = Some(round);
        } else if round.has_failed {
            self.copies.unchecked.extend(round.contents);
            self.copies.due = Some(now + RETRY_DELAY);
        }
    }

    /// A proxy that has the content cached goes first, since nothing has to cross; then one that serves the share.
    fn missing_copies(&self, round: &Round) -> BTreeMap<ProxyId, Vec<Wanted>> {
        let mut orders: BTreeMap<ProxyId, Vec<Wanted>> = BTreeMap::new();
        let homes: Vec<ProxyId> = self.replicas.iter().filter_map(Replica::home).collect();
        for (index, &(content, basis)) in round.contents.iter().enumerate() {
            let mut holdings: Vec<(Holding, bool, ProxyId)> =
                round.holdings.iter().map(|(proxy, held)| (held[index], homes.contains(proxy), *proxy)).collect();
            holdings.sort_by(|a, b| b.cmp(a));
            let keepers = holdings.iter().filter(|(held, ..)| *held == Holding::Kept);
            let sources: Vec<Source> = keepers.map(|(.., proxy)| Source::new(*proxy, None)).collect();
            let best = holdings.iter().filter(|(.., proxy)| self.map.is_serving(*proxy)).take(self.settings.copies);
            for (.., proxy) in best.filter(|(held, ..)| *held != Holding::Kept && !sources.is_empty()) {
                orders.entry(*proxy).or_default().push(Wanted { content, sources: sources.clone(), basis });
            }
        }
        orders
    }
}
