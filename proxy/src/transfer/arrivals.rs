//! Making sure of content: trying its sources in turn, and fetching it once however many orders want it.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::StreamExt;
use futures::future::join_all;
use merge_engine::content::MERGE_BYTES_MAX;
use parking_lot::Mutex;
use protocol::link::{BUNDLED_BYTES_MAX, Subject};
use protocol::message::{Source, Wanted};
use protocol::{Digest, Fault, FaultKind, ProxyId};

use super::not_held;
use crate::archive::ARCHIVE;
use crate::store::growing::Growing;
use crate::store::pack::Class;
use crate::store::packs::Packs;
use crate::work::{Proxy, halted};

const ORIGINALS_AT_ONCE: usize = 8;
const FILES_AT_ONCE: usize = 32;

/// What is on its way.
pub(super) type Arrivals = Arc<Mutex<BTreeMap<(Digest, Class), Arc<Growing>>>>;

/// One order's wait for a content that was not held.
#[derive(Clone)]
pub(crate) struct Arrival {
    pub growing: Arc<Growing>,
    /// Another order had started to fetch it, from sources of its own.
    joined: bool,
}

impl Arrival {
    /// "Held nowhere" makes the control server give a version up, so only the order that has looked may say it.
    pub fn own_fault(&self, fault: Fault) -> Fault {
        if self.joined && fault.kind == FaultKind::NotHeld {
            Fault::new(FaultKind::LostRace, fault.message)
        } else {
            fault
        }
    }

    pub async fn ended(&self) -> Result<(), Fault> {
        self.growing.ended().await.map_err(|fault| self.own_fault(fault))
    }
}

/// The duty to fetch one content. When it is dropped, all who wait are told how it went.
pub(super) struct Lead {
    /// The sources that have been tried are removed.
    pub wanted: Wanted,
    pub class: Class,
    pub growing: Arc<Growing>,
    outcome: Result<(), Fault>,
    arrivals: Arrivals,
}

impl Lead {
    pub fn source(&self) -> &Source {
        &self.wanted.sources[0]
    }

    pub fn subject(&self) -> Subject {
        Subject::at(self.source(), Some(self.wanted.content))
    }

    /// Gives the lead back if its present source has failed.
    pub fn conclude(mut self, outcome: Result<(), Fault>) -> Option<Self> {
        self.wanted.sources.remove(0);
        // A source that failed says more than one that just did not have it.
        if outcome != Err(not_held()) {
            self.outcome = outcome;
        }
        self.outcome.is_err().then_some(self)
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        self.arrivals.lock().remove(&(self.wanted.content.digest, self.class));
        let was_cut_short = self.outcome.is_err() && !self.wanted.sources.is_empty();
        self.growing.end(if was_cut_short { Err(halted()) } else { self.outcome.clone() });
    }
}

impl Proxy {
    /// Starts to fetch each content that is not held at least as lastingly as `class`. The caller holds a pin for as
    /// long as it needs the content, and commits if a record is to point at it.
    pub(crate) async fn expect(&self, wanted: &[Wanted], class: Class) -> Result<Vec<Option<Arrival>>, Fault> {
        let contents: Vec<_> = wanted.iter().map(|wanted| wanted.content).collect();
        let look = move |packs: &Arc<Packs>| {
            let pin = Arc::new(packs.pin());
            Ok((pin, contents.iter().map(|content| packs.secure(*content, class)).collect::<Result<Vec<_>, _>>()?))
        };
        let ((pin, held), mut leads) = (self.store.run(look).await?, Vec::new());
        let arrivals = &self.transfers.arrivals;
        let mut arrive = |wanted: &Wanted| {
            let fresh = Growing::new(self.store.clone(), pin.clone());
            let growing = arrivals.lock().entry((wanted.content.digest, class)).or_insert(fresh.clone()).clone();
            let joined = !Arc::ptr_eq(&growing, &fresh);
            if !joined {
                let mut wanted = wanted.clone();
                wanted.sources.retain(|source| source.proxy != self.id || source.original.is_some());
                wanted.sources.extend(self.store.caches_only().then(|| Source::new(ARCHIVE, None)));
                leads.push(Lead {
                    wanted,
                    class,
                    growing: fresh,
                    outcome: Err(not_held()),
                    arrivals: arrivals.clone(),
                });
            }
            Arrival { growing, joined }
        };
        let expected = wanted.iter().zip(held).map(|(wanted, held)| (!held).then(|| arrive(wanted))).collect();
        if !leads.is_empty() {
            self.detach(|proxy| async move { proxy.gather(leads).await });
        }
        Ok(expected)
    }

    /// As [`Proxy::expect`], and waits for the end.
    pub(crate) async fn obtain(&self, wanted: &[Wanted], class: Class) -> Result<Vec<Result<(), Fault>>, Fault> {
        let mut outcomes = Vec::new();
        for arrival in self.expect(wanted, class).await? {
            outcomes.push(if let Some(arrival) = arrival { arrival.ended().await } else { Ok(()) });
        }
        Ok(outcomes)
    }

    /// Obtains a content small enough to merge, and gives its bytes.
    pub(crate) async fn load(&self, wanted: &Wanted) -> Result<Vec<u8>, Fault> {
        let content = wanted.content;
        if content.size > MERGE_BYTES_MAX {
            return Err(Fault::new(FaultKind::Refused, format!("it is larger than {} MiB", MERGE_BYTES_MAX >> 20)));
        }
        self.obtain(std::slice::from_ref(wanted), Class::Cache).await?.remove(0)?;
        self.store.run(move |packs| packs.read_whole(content)).await
    }

    async fn gather(&self, mut leads: Vec<Lead>) {
        while !leads.is_empty() {
            let mut by_proxy: BTreeMap<ProxyId, Vec<Lead>> = BTreeMap::new();
            for lead in leads.into_iter().filter(|lead| !lead.wanted.sources.is_empty()) {
                by_proxy.entry(lead.source().proxy).or_default().push(lead);
            }
            let tries = by_proxy.into_iter().map(|(proxy, leads)| self.try_source(proxy, leads));
            leads = join_all(tries).await.into_iter().flatten().collect();
        }
    }

    /// Gives back those that did not come.
    async fn try_source(&self, proxy: ProxyId, leads: Vec<Lead>) -> Vec<Lead> {
        let is_own = proxy == self.id || proxy == ARCHIVE;
        let (small, single): (Vec<_>, Vec<_>) =
            leads.into_iter().partition(|lead| !is_own && lead.wanted.content.size <= BUNDLED_BYTES_MAX);
        let bundled = async {
            if small.is_empty() {
                return small;
            }
            match self.peers.link_to(proxy) {
                Ok(peer) => self.pull_bundles(&*peer, small).await,
                Err(fault) => small.into_iter().filter_map(|lead| lead.conclude(Err(fault.clone()))).collect(),
            }
        };
        let one = |lead: Lead| async move {
            let outcome = match is_own {
                true => {
                    self.read_again(
                        lead.source().original.as_ref(),
                        lead.wanted.content,
                        lead.class,
                        Some(&lead.growing),
                    )
                    .await
                }
                false => self.pull_blocks(&lead).await,
            };
            Vec::from_iter(lead.conclude(outcome))
        };
        let at_once = if is_own { ORIGINALS_AT_ONCE } else { FILES_AT_ONCE };
        let (bundled, single) =
            futures::join!(bundled, futures::stream::iter(single).map(one).buffer_unordered(at_once).concat());
        bundled.into_iter().chain(single).collect()
    }
}
