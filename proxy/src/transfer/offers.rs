//! What peers are fetching from this proxy. It stays in the cache until they have stopped asking.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use protocol::link::Subject;
use protocol::message::Original;
use protocol::{Content, Digest, Fault};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::delta::Basis;
use super::not_held;
use crate::store::growing::Growing;
use crate::store::pack::Class;
use crate::watched::Watched;
use crate::work::{Proxy, halted};

const OFFERED_FOR: Duration = Duration::from_secs(20);
/// A peer's request for a file can overtake the order to read it.
const READING_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Offer {
    pub growing: Arc<Growing>,
    /// The earlier version that was last asked for, and its chunks if it is held.
    basis: Mutex<Option<(Content, Option<Arc<Basis>>)>>,
}

/// By a content's digest, or by the tag of a file that is being taken in.
#[derive(Default)]
pub(crate) struct Offers(Watched<BTreeMap<Digest, (Arc<Offer>, Instant)>>);

/// Ends a reading that is dropped halfway, so that nobody waits for it.
pub(crate) struct Reading(pub Arc<Growing>);

impl Drop for Reading {
    fn drop(&mut self) {
        self.0.end(Err(halted()));
    }
}

impl Offers {
    fn get(&self, key: Digest) -> Option<Arc<Offer>> {
        self.0.change(|offers| {
            let (offer, asked_at) = offers.get_mut(&key)?;
            *asked_at = Instant::now();
            Some(offer.clone())
        })
    }

    /// Gives the offer that is there already, unless that has failed.
    fn insert(&self, key: Digest, growing: Arc<Growing>, replaces: bool) -> Arc<Offer> {
        let mut offer = Arc::new(Offer { growing, basis: Mutex::default() });
        self.0.change(|offers| match offers.get(&key).filter(|(old, _)| !replaces && !old.has_failed()) {
            Some((old, _)) => offer = old.clone(),
            None => drop(offers.insert(key, (offer.clone(), Instant::now()))),
        });
        offer
    }

    /// Lets peers fetch a file while it is being taken in.
    pub fn announce(&self, file: &Original, growing: Arc<Growing>) -> Reading {
        self.insert(file.tag(), growing.clone(), true);
        Reading(growing)
    }

    pub(super) fn withdraw(&self, subject: &Subject) {
        self.0.change(|offers| drop(subject.content.map(|content| offers.remove(&content.digest))));
    }

    pub fn expire(&self) {
        let is_wanted = |(offer, asked_at): &(Arc<Offer>, Instant)| {
            offer.growing.outcome().is_none() || asked_at.elapsed() < OFFERED_FOR
        };
        self.0.change(|offers| offers.retain(|_, offer| is_wanted(offer)));
    }

    pub fn clear(&self) {
        self.0.change(BTreeMap::clear);
    }
}

impl Offer {
    fn has_failed(&self) -> bool {
        matches!(self.growing.outcome(), Some(Err(_)))
    }

    pub async fn basis(&self, proxy: &Proxy, content: Content) -> Result<Option<Arc<Basis>>, Fault> {
        let mut last = self.basis.lock().await;
        if last.as_ref().is_none_or(|(known, _)| *known != content) {
            *last = Some((content, proxy.store.run(move |packs| Basis::load(packs, content)).await?.map(Arc::new)));
        }
        Ok(last.as_ref().and_then(|(_, basis)| basis.clone()))
    }
}

impl Proxy {
    /// Content that is no longer held is read again from the original. It is never fetched from another proxy, which
    /// might be waiting for this one.
    pub(super) async fn offer(&self, subject: &Subject) -> Result<Arc<Offer>, Fault> {
        let offers = &self.transfers.offers;
        let Some(content) = subject.content else {
            let tag = subject.original.as_ref().ok_or_else(not_held)?.tag();
            let announced = offers.0.wait_for(|offers| offers.contains_key(&tag).then_some(()));
            let _ = tokio::time::timeout(READING_PATIENCE, announced).await;
            return offers.get(tag).ok_or_else(not_held);
        };
        if let Some(offer) = offers.get(content.digest).filter(|offer| !offer.has_failed()) {
            return Ok(offer);
        }
        let (pin, layout) =
            self.store.run(move |packs| Ok((Arc::new(packs.pin()), packs.whole_layout(content)?))).await?;
        if let Some(layout) = layout {
            return Ok(offers.insert(content.digest, Growing::held(self.store.clone(), pin, content, layout), false));
        }
        let (file, growing) = (subject.original.clone().ok_or_else(not_held)?, Growing::new(self.store.clone(), pin));
        let offer = offers.insert(content.digest, growing.clone(), false);
        if Arc::ptr_eq(&offer.growing, &growing) {
            let reading = Reading(growing);
            self.detach(|proxy| async move {
                reading.0.end(proxy.read_again(Some(&file), content, Class::Cache, Some(&reading.0)).await);
            });
        }
        Ok(offer)
    }
}
