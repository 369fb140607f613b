//! What one process measures of its links and its processor, for its heartbeats and its own choices.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use cloud_adapters::Network;
use parking_lot::Mutex;
use protocol::SiteId;
use protocol::flow::{Flow, Limits, Usage};
use protocol::link::{CloudReading, Heartbeat, PeerReading, Sounding};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::transfer::Compressor;

#[derive(Default)]
pub struct Gauges {
    limits: Limits,
    sites: Mutex<BTreeMap<SiteId, (Network, Option<Sounding>)>>,
    content_bytes: AtomicU64,
    crossed_bytes: AtomicU64,
    read_at: Mutex<Option<Instant>>,
    pub(crate) compressor: Compressor,
    /// There is something that the control server is waiting to hear.
    pub(crate) news: Notify,
}

impl Gauges {
    pub fn new(limits: Limits) -> Self {
        Self { limits, ..Self::default() }
    }

    fn with_site<T>(&self, site: SiteId, act: impl FnOnce(&mut (Network, Option<Sounding>)) -> T) -> T {
        let [download, upload] = [&self.limits.incoming, &self.limits.outgoing].map(|limit| Flow::new(limit.clone()));
        act(self.sites.lock().entry(site).or_insert((Network { download, upload }, None)))
    }

    /// For the adapters of every replica at this site.
    pub fn network(&self, site: SiteId) -> Network {
        self.with_site(site, |(network, _)| network.clone())
    }

    pub(crate) fn note_sounding(&self, site: SiteId, sounding: Sounding) {
        self.with_site(site, |(_, last)| *last = Some(sounding));
        self.news.notify_one();
    }

    pub(crate) fn note_crossing(&self, content_bytes: u64, crossed_bytes: usize) {
        self.content_bytes.fetch_add(content_bytes, Ordering::Relaxed);
        self.crossed_bytes.fetch_add(crossed_bytes as u64, Ordering::Relaxed);
    }

    /// All that has been measured since the last call.
    pub fn heartbeat(&self, peers: Vec<PeerReading>) -> Heartbeat {
        let now = Instant::now();
        let read = |(site, (network, sounding)): (&SiteId, &mut (Network, Option<Sounding>))| {
            let (download, upload) = (network.download.take_usage(), network.upload.take_usage());
            let is_idle = [download, upload] == [Usage::default(); 2] && sounding.is_none();
            (!is_idle).then(|| CloudReading { site: *site, download, upload, sounding: sounding.take() })
        };
        Heartbeat {
            interval: now - self.read_at.lock().replace(now).unwrap_or(now),
            clouds: self.sites.lock().iter_mut().filter_map(read).collect(),
            peers,
            content_bytes: self.content_bytes.swap(0, Ordering::Relaxed),
            crossed_bytes: self.crossed_bytes.swap(0, Ordering::Relaxed),
            calculation_rate: self.compressor.calculation_rate() as u64,
        }
    }
}
