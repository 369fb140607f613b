//! Choosing proxies: those near a cloud, the best path through them, and the parts of a split download.

use protocol::link::Sounding;
use protocol::{ProxyId, SiteId};

use crate::adoption::{CONGESTED_BELOW, LEISURELY_ABOVE};
use crate::{Crossing, Map, Route};

/// Proxies are compared by the time that a file of this size would take them, half down and half up.
const TEST_FILE_BYTES: f64 = 1e6;
/// A download that one proxy makes faster than this, in seconds, is not worth splitting.
const SPLIT_SECONDS_MIN: f64 = 1.0;
/// A proxy that would bring less than this share of a download is left out.
const SPLIT_SHARE_MIN: f64 = 0.1;
const SPLIT_PROXIES_MAX: usize = 8;

/// How much slower than the best a proxy may be: a factor, and seconds that are within a measurement's noise.
struct Margin(f64, f64);

const NEAR: Margin = Margin(1.1, 0.01);
/// Moving a replica costs a listing, so one stays where it is until another proxy is clearly better.
const NEAR_ENOUGH_TO_STAY: Margin = Margin(1.25, 0.05);
const NEAR_ENOUGH_TO_HELP: Margin = Margin(1.5, 0.01);

/// One transfer, seen from the end for which a proxy is wanted.
pub struct Carrying<'a> {
    pub site: SiteId,
    /// The bytes go into the site's cloud, rather than out of it.
    pub uploads: bool,
    /// The other end, if it is known.
    pub far_end: Option<(SiteId, ProxyId)>,
    /// Those that hold the file's earlier version.
    pub holders: &'a [ProxyId],
    /// It is chosen unless another is more than a tenth better.
    pub usual: Option<ProxyId>,
    /// How many transfers each has been given that may not show in its measurements yet.
    pub started: &'a dyn Fn(ProxyId) -> usize,
}

impl Map {
    fn test_file_seconds(&self, site: SiteId, proxy: ProxyId) -> Option<f64> {
        let Sounding::Answered(delay) = self.sounding(site, proxy)? else { return None };
        let per_byte = 0.5 / self.download_rate(site, proxy) + 0.5 / self.upload_rate(site, proxy);
        Some(2.0 * delay.as_secs_f64() + TEST_FILE_BYTES * per_byte)
    }

    fn within(&self, site: SiteId, Margin(factor, noise): Margin) -> Vec<ProxyId> {
        let times: Vec<_> = self.serving().filter_map(|id| Some((id, self.test_file_seconds(site, id)?))).collect();
        let best = times.iter().map(|(_, seconds)| *seconds).fold(f64::INFINITY, f64::min);
        times.into_iter().filter(|(_, seconds)| *seconds <= best * factor + noise).map(|(id, _)| id).collect()
    }

    /// The serving proxies within 10% of the best for a cloud. None, if none is known to reach it.
    pub fn near(&self, site: SiteId) -> Vec<ProxyId> {
        self.within(site, NEAR)
    }

    /// Whether a replica should leave its proxy: for one that is clearly nearer, or one with room when this has none.
    pub fn should_leave(&self, site: SiteId, proxy: ProxyId) -> bool {
        let near = self.near(site);
        let has_room = |other: &ProxyId| self.free_share(site, *other) > LEISURELY_ABOVE;
        let is_crowded = self.free_share(site, proxy) < CONGESTED_BELOW && near.iter().any(has_room);
        let is_far = self.sounding(site, proxy).is_some() && !self.within(site, NEAR_ENOUGH_TO_STAY).contains(&proxy);
        !near.is_empty() && (is_crowded || is_far)
    }

    /// The way from one cloud to another, with all of each link to itself.
    pub fn route(&self, (source, sender): (SiteId, ProxyId), (target, receiver): (SiteId, ProxyId)) -> Route {
        let (download, upload) = (self.download_rate(source, sender), self.upload_rate(target, receiver));
        Route { download, upload, crossing: self.crossing(sender, receiver) }
    }

    /// Formula 10 over the bandwidth that is still free. A full link leaves a newcomer half, as it would in fact.
    fn free_bandwidth(&self, proxy: ProxyId, carrying: &Carrying<'_>) -> f64 {
        let (here, there) = ((carrying.site, proxy), carrying.far_end.unwrap_or((carrying.site, proxy)));
        let route = if carrying.uploads { self.route(there, here) } else { self.route(here, there) };
        let free =
            (0.5 + 0.5 * self.free_share(carrying.site, proxy)).min(1.0 / (1 + (carrying.started)(proxy)) as f64);
        route.bandwidth() * free
    }

    /// Of the proxies near the cloud, one that holds the earlier version if any does, and then the best path.
    pub fn choose(&self, carrying: &Carrying<'_>) -> Option<ProxyId> {
        let mut candidates = self.near(carrying.site);
        if candidates.iter().any(|id| carrying.holders.contains(id)) {
            candidates.retain(|id| carrying.holders.contains(id));
        }
        let merit =
            |id: &ProxyId| self.free_bandwidth(*id, carrying) * if carrying.usual == Some(*id) { 1.1 } else { 1.0 };
        candidates.into_iter().max_by(|a, b| merit(a).total_cmp(&merit(b)))
    }

    /// Formula 5: the share of a download that each other proxy should fetch for `reader`, so that all finish together.
    /// The reader fetches the rest. Empty if it is best left to the reader alone.
    pub fn split(&self, site: SiteId, reader: ProxyId, bytes: u64) -> Vec<(ProxyId, f64)> {
        let rate = |id: ProxyId| {
            1.0 / (1.0 / self.download_rate(site, id)
                + self.crossing(id, reader).map_or(0.0, Crossing::seconds_per_byte))
        };
        if bytes as f64 / rate(reader) < SPLIT_SECONDS_MIN {
            return Vec::new();
        }
        let others = self.within(site, NEAR_ENOUGH_TO_HELP).into_iter().filter(|id| *id != reader);
        let mut helpers: Vec<_> = others.map(|id| (id, rate(id))).collect();
        helpers.sort_by(|a, b| b.1.total_cmp(&a.1));
        helpers.truncate(SPLIT_PROXIES_MAX - 1);
        let total = |helpers: &[(ProxyId, f64)]| rate(reader) + helpers.iter().map(|(_, rate)| rate).sum::<f64>();
        while helpers.last().is_some_and(|(_, rate)| rate / total(&helpers) < SPLIT_SHARE_MIN) {
            helpers.pop();
        }
        helpers.iter().map(|(id, rate)| (*id, rate / total(&helpers))).collect()
    }
}
