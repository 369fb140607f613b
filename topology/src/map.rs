//! The proxies, and what is known of their links to the clouds and to each other.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use protocol::flow::Usage;
use protocol::link::{Heartbeat, Sounding};
use protocol::{ProxyId, SessionId, ShareId, SiteId, Timestamp};

use crate::{Agent, Crossing};

/// Bytes a second, for a link that nobody has measured.
const GUESSED_RATE: f64 = 1e7;
/// How much a new measurement counts against all the earlier ones.
const NEWS_WEIGHT: f64 = 0.3;
/// Load is averaged over about this long, so that one burst adopts no proxy.
const LOAD_MEMORY: Duration = Duration::from_secs(4);
const SOUNDING_INTERVAL: Duration = Duration::from_hours(1);
const SOUNDING_RETRY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    Serving,
    /// It gets no new work, and what it keeps is being copied elsewhere.
    Leaving,
    /// It holds nothing that the others lack, and may be switched off.
    Resting,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub name: String,
    /// `None` while it is not connected.
    pub session: Option<SessionId>,
    pub duty: Duty,
    /// The size of all that it has fetched from other proxies, and what crossed for that.
    pub content_bytes: u64,
    pub crossed_bytes: u64,
    ratio: f64,
    calculation: f64,
}

impl Node {
    pub fn is_serving(&self) -> bool {
        self.session.is_some() && self.duty == Duty::Serving
    }
}

/// One direction of a link. Its rate and its use are in bytes a second.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Estimate {
    pub rate: Option<f64>,
    pub used: f64,
    /// All that it has carried.
    pub bytes: u64,
}

fn blend(old: f64, new: f64, weight: f64) -> f64 {
    old + weight * (new - old)
}

impl Estimate {
    fn observe(&mut self, usage: Usage, interval: Duration) {
        self.bytes = self.bytes.saturating_add(usage.bytes);
        if let Some(rate) = usage.rate() {
            self.rate = Some(blend(self.rate.unwrap_or(rate), rate, NEWS_WEIGHT));
        }
        if !interval.is_zero() {
            let weight = 1.0 - (-interval.as_secs_f64() / LOAD_MEMORY.as_secs_f64()).exp();
            self.used = blend(self.used, usage.bytes as f64 / interval.as_secs_f64(), weight);
        }
    }

    fn free_share(self) -> f64 {
        self.rate.map_or(1.0, |rate| (1.0 - self.used / rate).max(0.0))
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct CloudLink {
    pub download: Estimate,
    pub upload: Estimate,
    pub sounding: Option<Sounding>,
    sounded_at: Timestamp,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PeerLink {
    pub flow: Estimate,
    /// `None` while the two are not connected.
    pub round_trip: Option<Duration>,
    /// The proxy that passes their requests on meanwhile.
    pub via: Option<ProxyId>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Map {
    pub proxies: BTreeMap<ProxyId, Node>,
    pub clouds: BTreeMap<(SiteId, ProxyId), CloudLink>,
    /// By sender and receiver.
    pub peers: BTreeMap<(ProxyId, ProxyId), PeerLink>,
    pub(crate) agents: BTreeMap<ProxyId, Agent>,
    pub(crate) agents_by_share: BTreeSet<(ShareId, ProxyId)>,
}

impl Map {
    /// Adds a proxy, or changes how it stands. What it has measured is kept, but is sounded anew in a new session.
    pub fn set(&mut self, id: ProxyId, name: &str, session: Option<SessionId>, duty: Duty) {
        let fresh = || Node {
            name: name.into(),
            session,
            duty,
            content_bytes: 0,
            crossed_bytes: 0,
            ratio: 1.0,
            calculation: 3e8,
        };
        let node = self.proxies.entry(id).or_insert_with(fresh);
        node.duty = duty;
        if std::mem::replace(&mut node.session, session) != session {
            for (_, link) in self.clouds.iter_mut().filter(|((_, proxy), _)| *proxy == id) {
                (link.sounding, link.download.used, link.upload.used) = (None, 0.0, 0.0);
            }
            for (_, link) in self.peers.iter_mut().filter(|((from, to), _)| *from == id || *to == id) {
                (link.round_trip, link.flow.used) = (None, 0.0);
            }
        }
    }

    pub fn remove(&mut self, id: ProxyId) {
        self.proxies.remove(&id);
        self.clouds.retain(|(_, proxy), _| *proxy != id);
        self.peers.retain(|(from, to), _| *from != id && *to != id);
    }

    pub fn observe(&mut self, id: ProxyId, beat: &Heartbeat, now: Timestamp) {
        let Some(node) = self.proxies.get_mut(&id) else { return self.observe_agent(id, beat) };
        node.content_bytes = node.content_bytes.saturating_add(beat.content_bytes);
        node.crossed_bytes = node.crossed_bytes.saturating_add(beat.crossed_bytes);
        if beat.content_bytes > 0 {
            let ratio = (beat.crossed_bytes as f64 / beat.content_bytes as f64).clamp(0.001, 1.0);
            // A few small files say little about the next large one.
            node.ratio = blend(node.ratio, ratio, NEWS_WEIGHT * (beat.content_bytes as f64 / 1e6).min(1.0));
        }
        node.calculation = beat.calculation_rate.max(1) as f64;
        for reading in &beat.clouds {
            let link = self.clouds.entry((reading.site, id)).or_default();
            if reading.sounding.is_some() {
                (link.sounding, link.sounded_at) = (reading.sounding, now);
            }
        }
        for ((site, _), link) in self.clouds.iter_mut().filter(|((_, proxy), _)| *proxy == id) {
            let reading = beat.clouds.iter().find(|reading| reading.site == *site);
            link.download.observe(reading.map(|reading| reading.download).unwrap_or_default(), beat.interval);
            link.upload.observe(reading.map(|reading| reading.upload).unwrap_or_default(), beat.interval);
        }
        for (&from, sender) in self.proxies.iter().filter(|(from, _)| **from != id) {
            let reading = beat.peers.iter().find(|reading| reading.peer == from && sender.session.is_some());
            let link = self.peers.entry((from, id)).or_default();
            link.round_trip = reading.map(|reading| reading.round_trip);
            link.flow.observe(reading.map(|reading| reading.incoming).unwrap_or_default(), beat.interval);
        }
    }

    pub fn session(&self, id: ProxyId) -> Option<SessionId> {
        self.proxies.get(&id).map_or_else(|| self.agents.get(&id)?.session, |node| node.session)
    }

    pub fn is_serving(&self, id: ProxyId) -> bool {
        self.proxies.get(&id).is_some_and(Node::is_serving)
    }

    pub fn serving(&self) -> impl Iterator<Item = ProxyId> {
        self.proxies.iter().filter(|(_, node)| node.is_serving()).map(|(id, _)| *id)
    }

    /// Those that may hold the only copy of something, whether or not they are connected.
    pub fn holders(&self) -> impl Iterator<Item = ProxyId> {
        self.proxies.iter().filter(|(_, node)| node.duty != Duty::Resting).map(|(id, _)| *id)
    }

    pub fn sounding(&self, site: SiteId, proxy: ProxyId) -> Option<Sounding> {
        self.clouds.get(&(site, proxy))?.sounding
    }

    pub fn needs_sounding(&self, site: SiteId, proxy: ProxyId, now: Timestamp) -> bool {
        self.clouds.get(&(site, proxy)).is_none_or(|link| match link.sounding {
            Some(Sounding::Answered(_)) => now.since(link.sounded_at) >= SOUNDING_INTERVAL,
            Some(Sounding::Failed) => now.since(link.sounded_at) >= SOUNDING_RETRY,
            None => true,
        })
    }

    fn at_site(&self, site: SiteId) -> impl Iterator<Item = &CloudLink> {
        self.clouds.range((site, ProxyId([0; 16]))..=(site, ProxyId([0xFF; 16]))).map(|(_, link)| link)
    }

    /// A link that has not been measured is taken to be as good as the site's best, so that it gets its chance.
    fn cloud_rate(&self, site: SiteId, proxy: ProxyId, way: fn(&CloudLink) -> Estimate) -> f64 {
        let own = self.clouds.get(&(site, proxy)).and_then(|link| way(link).rate);
        own.or_else(|| self.at_site(site).filter_map(|link| way(link).rate).reduce(f64::max)).unwrap_or(GUESSED_RATE)
    }

    pub(crate) fn download_rate(&self, site: SiteId, proxy: ProxyId) -> f64 {
        self.cloud_rate(site, proxy, |link| link.download)
    }

    pub(crate) fn upload_rate(&self, site: SiteId, proxy: ProxyId) -> f64 {
        self.cloud_rate(site, proxy, |link| link.upload)
    }

    fn are_connected(&self, one: ProxyId, other: ProxyId) -> bool {
        [(one, other), (other, one)].iter().any(|pair| self.peers.get(pair).is_some_and(|l| l.round_trip.is_some()))
    }

    fn direct_rate(&self, from: ProxyId, to: ProxyId) -> f64 {
        self.peers.get(&(from, to)).and_then(|link| link.flow.rate).unwrap_or(GUESSED_RATE)
    }

    fn relayed_rate(&self, from: ProxyId, via: ProxyId, to: ProxyId) -> f64 {
        self.direct_rate(from, via).min(self.direct_rate(via, to))
    }

    pub fn crossing(&self, from: ProxyId, to: ProxyId) -> Option<Crossing> {
        let (sender, receiver) = (self.proxies.get(&from)?, self.proxies.get(&to)?);
        let via = self.peers.get(&(from, to)).and_then(|link| link.via);
        let link = via.map_or_else(|| self.direct_rate(from, to), |via| self.relayed_rate(from, via, to));
        (from != to).then_some(Crossing { link, calculation: sender.calculation, ratio: receiver.ratio })
    }

    /// Gives each pair that is not connected the fastest third proxy that both reach. A relay that works is kept.
    pub fn choose_relays(&mut self) {
        let live: Vec<ProxyId> = self.proxies.iter().filter(|(_, n)| n.session.is_some()).map(|(id, _)| *id).collect();
        for (&one, &other) in live.iter().flat_map(|one| live.iter().filter(move |b| one < *b).map(move |b| (one, b))) {
            let joins = |via: &ProxyId| self.are_connected(one, *via) && self.are_connected(*via, other);
            let speed = |via: &ProxyId| self.relayed_rate(one, *via, other).min(self.relayed_rate(other, *via, one));
            let present = self.peers.get(&(one, other)).and_then(|link| link.via);
            let via = match self.are_connected(one, other) {
                true => None,
                false => present
                    .filter(|via| joins(via) && self.is_serving(*via))
                    .or_else(|| self.serving().filter(joins).max_by(|a, b| speed(a).total_cmp(&speed(b)))),
            };
            for pair in [(one, other), (other, one)] {
                self.peers.entry(pair).or_default().via = via;
            }
        }
    }

    /// The share of its bandwidth that a proxy has free on the busier direction of its link to a cloud.
    pub(crate) fn free_share(&self, site: SiteId, proxy: ProxyId) -> f64 {
        self.clouds.get(&(site, proxy)).map_or(1.0, |link| link.download.free_share().min(link.upload.free_share()))
    }

    /// The same, on the busiest of all its links, those to other proxies included.
    pub(crate) fn least_free_share(&self, proxy: ProxyId) -> f64 {
        let clouds = self.clouds.keys().filter(|(_, id)| *id == proxy).map(|(site, _)| self.free_share(*site, proxy));
        let peers = self.peers.iter().filter(|((from, to), _)| *from == proxy || *to == proxy);
        clouds.chain(peers.map(|(_, link)| link.flow.free_share())).fold(1.0, f64::min)
    }
}
