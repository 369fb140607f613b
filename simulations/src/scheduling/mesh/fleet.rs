//! The product's map of the proxies, fed with their heartbeats, and its adoption of standbys.

use std::time::Duration;

use protocol::flow::Usage;
use protocol::link::{CloudReading, Heartbeat, PeerReading, Sounding};
use protocol::{ProxyId, SessionId, SiteId};
use topology::{Adoption, Change, Duty, Map};

use super::network::{Network, Way};
use super::transfers::Transfers;
use crate::scheduling::Deployment;
use crate::scheduling::policy::timestamp;

pub const HEARTBEAT_SECONDS: f64 = 1.0;
/// Stands for a link with no limit, since a measurement is finite.
const RATE_MAX: f64 = 1e15;

pub fn proxy_id(proxy: usize) -> ProxyId {
    ProxyId((proxy as u128).to_be_bytes())
}

pub fn proxy_number(id: ProxyId) -> usize {
    u128::from_be_bytes(id.0) as usize
}

pub fn site_id(cloud: usize) -> SiteId {
    SiteId((cloud as u128).to_be_bytes())
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Serving,
    Off,
    /// Its machine is up at this time.
    Starting(f64),
    Adopted,
    Releasing,
}

pub struct Fleet {
    pub map: Map,
    /// Rises whenever the map may have changed.
    pub edition: u64,
    /// For each proxy.
    pub orders_out: Vec<usize>,
    /// Each time at which a proxy was switched on or off.
    pub switches: Vec<(f64, usize, bool)>,
    pub heard_at: f64,
    standings: Vec<Standing>,
    adoption: Adoption,
    start_seconds: f64,
    clouds: usize,
}

impl Fleet {
    /// Every link starts out measured.
    pub fn new(deployment: &Deployment, proxies: &[(usize, bool)], network: &Network) -> Self {
        let patience = Duration::from_secs_f64(deployment.standby_patience);
        let mut fleet = Self {
            map: Map::default(),
            edition: 0,
            orders_out: vec![0; proxies.len()],
            switches: Vec::new(),
            heard_at: 0.0,
            standings: vec![Standing::Off; proxies.len()],
            adoption: Adoption::new(patience, patience),
            start_seconds: deployment.standby_start,
            clouds: deployment.clouds.len(),
        };
        for (proxy, (_, is_standby)) in proxies.iter().enumerate() {
            fleet.set(proxy, if *is_standby { Standing::Off } else { Standing::Serving }, 0.0);
        }
        // A missing link is slower than any other, so that no standby is adopted for a cloud that it cannot reach.
        let timed = Duration::from_secs(1000);
        let measured = |way| {
            let rate = network.rate(way).unwrap_or(1.0).min(RATE_MAX);
            Some(Usage { bytes: 0, timed_bytes: (rate * timed.as_secs_f64()) as u64, timed })
        };
        for proxy in 0..proxies.len() {
            let mut beat = fleet.heartbeat(proxy, network, measured);
            for (cloud, reading) in beat.clouds.iter_mut().enumerate() {
                let way = Way::Download { cloud, proxy };
                let answered = Sounding::Answered(Duration::from_secs_f64(2.0 * network.delay(way)));
                reading.sounding = Some(network.rate(way).map_or(Sounding::Failed, |_| answered));
            }
            fleet.map.observe(proxy_id(proxy), &beat, timestamp(0.0));
        }
        fleet
    }

    fn set(&mut self, proxy: usize, standing: Standing, now: f64) {
        let duty = match standing {
            Standing::Serving | Standing::Adopted => Duty::Serving,
            Standing::Releasing => Duty::Leaving,
            Standing::Off | Standing::Starting(_) => Duty::Resting,
        };
        self.map.set(proxy_id(proxy), "", Some(SessionId(0)), duty);
        let was = std::mem::replace(&mut self.standings[proxy], standing);
        if (was == Standing::Off) != (standing == Standing::Off) {
            self.switches.push((now, proxy, was == Standing::Off));
        }
    }

    fn heartbeat(&self, proxy: usize, network: &Network, usage: impl Fn(Way) -> Option<Usage>) -> Heartbeat {
        let of_cloud = |cloud| CloudReading {
            site: site_id(cloud),
            download: usage(Way::Download { cloud, proxy }).unwrap_or_default(),
            upload: usage(Way::Upload { cloud, proxy }).unwrap_or_default(),
            sounding: None,
        };
        let of_peer = |from| {
            let way = Way::Crossing { from, to: proxy };
            let incoming = usage(way)?;
            let round_trip = Duration::from_secs_f64(2.0 * network.delay(way));
            Some(PeerReading { peer: proxy_id(from), round_trip, incoming })
        };
        Heartbeat {
            interval: Duration::from_secs_f64(network.now() - self.heard_at),
            clouds: (0..self.clouds).map(of_cloud).collect(),
            peers: (0..self.standings.len()).filter_map(of_peer).collect(),
            calculation_rate: network.rate(Way::Calculation(proxy)).unwrap_or(RATE_MAX).min(RATE_MAX) as u64,
            ..Heartbeat::default()
        }
    }

    pub fn uses_standby(&self) -> bool {
        self.standings.iter().any(|standing| !matches!(standing, Standing::Serving | Standing::Off))
    }

    /// Hears from every proxy, and adopts or releases one.
    pub fn tick(&mut self, transfers: &Transfers) {
        let (network, now) = (&transfers.network, transfers.network.now());
        for proxy in 0..self.standings.len() {
            let (content, crossed) = transfers.fetched[proxy].take();
            let beat = self.heartbeat(proxy, network, |way| network.take_usage(way));
            let beat = Heartbeat { content_bytes: content as u64, crossed_bytes: crossed as u64, ..beat };
            self.map.observe(proxy_id(proxy), &beat, timestamp(now));
        }
        (self.heard_at, self.edition) = (now, self.edition + 1);
        if self.standings.iter().any(|standing| *standing != Standing::Serving) {
            self.adopt_or_release(now);
        }
    }

    fn those(&self, are: fn(Standing) -> bool) -> Vec<ProxyId> {
        (0..self.standings.len()).filter(|proxy| are(self.standings[*proxy])).map(proxy_id).collect()
    }

    fn adopt_or_release(&mut self, now: f64) {
        let is_starting = !self.those(|standing| matches!(standing, Standing::Starting(_))).is_empty();
        let standing_by = self.those(|standing| matches!(standing, Standing::Off | Standing::Releasing));
        let adopted = self.those(|standing| standing == Standing::Adopted);
        match self.adoption.decide(&self.map, if is_starting { &[] } else { &standing_by }, &adopted, timestamp(now)) {
            Some(Change::Adopt(id)) => {
                let is_up = self.standings[proxy_number(id)] == Standing::Releasing;
                self.set(proxy_number(id), Standing::Starting(if is_up { now } else { now + self.start_seconds }), now);
            }
            Some(Change::Release(id)) => self.set(proxy_number(id), Standing::Releasing, now),
            None => {}
        }
        for proxy in 0..self.standings.len() {
            match self.standings[proxy] {
                Standing::Starting(up_at) if up_at <= now => self.set(proxy, Standing::Adopted, now),
                Standing::Releasing if self.orders_out[proxy] == 0 => self.set(proxy, Standing::Off, now),
                _ => {}
            }
        }
    }
}
