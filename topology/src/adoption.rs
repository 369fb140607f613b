//! Taking a standby proxy into service under load, and letting it go afterwards (formulas 8 and 9).

use std::collections::BTreeSet;
use std::time::Duration;

use protocol::{ProxyId, SiteId, Timestamp};

use crate::Map;

pub(crate) const CONGESTED_BELOW: f64 = 0.2;
pub(crate) const LEISURELY_ABOVE: f64 = 0.6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Adopt(ProxyId),
    Release(ProxyId),
}

#[derive(Clone, Debug)]
pub struct Adoption {
    /// How long a newly adopted proxy has to start and take load, before another is adopted.
    settling: Duration,
    /// How long there has to be room before one is released, so that the number does not flutter.
    lingering: Duration,
    adopted_at: Option<Timestamp>,
    leisurely_since: Option<Timestamp>,
}

impl Adoption {
    pub fn new(settling: Duration, lingering: Duration) -> Self {
        Self { settling, lingering, adopted_at: None, leisurely_since: None }
    }

    /// `standing_by` may be adopted and `adopted` may be released. The caller makes the change.
    pub fn decide(
        &mut self,
        map: &Map,
        standing_by: &[ProxyId],
        adopted: &[ProxyId],
        now: Timestamp,
    ) -> Option<Change> {
        let is_settling = self.adopted_at.is_some_and(|at| now.since(at) < self.settling);
        let is_congested = |id: &ProxyId| map.least_free_share(*id) < CONGESTED_BELOW;
        let sites: BTreeSet<SiteId> = map.clouds.keys().map(|(site, _)| *site).collect();
        let crowded = sites.into_iter().find(|site| {
            let near = map.near(*site);
            !near.is_empty() && near.iter().all(is_congested)
        });
        if let Some(site) = crowded.filter(|_| !is_settling) {
            let speed = |id: &&ProxyId| map.download_rate(site, **id) + map.upload_rate(site, **id);
            if let Some(&fastest) = standing_by.iter().max_by(|a, b| speed(a).total_cmp(&speed(b))) {
                (self.adopted_at, self.leisurely_since) = (Some(now), None);
                return Some(Change::Adopt(fastest));
            }
        }
        if is_settling || !map.serving().all(|id| map.least_free_share(id) > LEISURELY_ABOVE) {
            self.leisurely_since = None;
            return None;
        }
        if now.since(*self.leisurely_since.get_or_insert(now)) < self.lingering {
            return None;
        }
        let capacity = |id: &&ProxyId| {
            let links = map.clouds.iter().filter(|((_, proxy), _)| proxy == *id);
            links.flat_map(|(_, link)| [link.download.rate, link.upload.rate]).flatten().fold(0.0, f64::max)
        };
        let is_not_alone = |id: &&ProxyId| map.serving().any(|other| other != **id);
        let slowest = adopted.iter().filter(is_not_alone).min_by(|a, b| capacity(a).total_cmp(&capacity(b)))?;
        self.leisurely_since = None;
        Some(Change::Release(*slowest))
    }
}
