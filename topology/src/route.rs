//! How long bytes take from one cloud to another.

use std::time::Duration;

/// Bytes a second at each stage of a transfer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Route {
    pub download: f64,
    pub upload: f64,
    /// `None` when one proxy serves both ends.
    pub crossing: Option<Crossing>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Crossing {
    pub link: f64,
    /// How fast the proxies deduplicate and compress.
    pub calculation: f64,
    /// The share of a file's bytes that still has to cross after that.
    pub ratio: f64,
}

impl Crossing {
    pub(crate) fn seconds_per_byte(self) -> f64 {
        self.ratio / self.link + 1.0 / self.calculation
    }
}

impl Route {
    /// Takes no time, so that a queue goes by arrival alone.
    pub const INSTANT: Route = Route { download: f64::INFINITY, upload: f64::INFINITY, crossing: None };

    /// Formula 7. Steps that carry no content get a small fixed time, and so tend to go first.
    pub fn transfer_time(&self, bytes: u64) -> Duration {
        const NO_CONTENT: Duration = Duration::from_micros(1);
        let between = self.crossing.map_or(0.0, Crossing::seconds_per_byte);
        let seconds = bytes as f64 * (1.0 / self.download + between + 1.0 / self.upload);
        NO_CONTENT + Duration::try_from_secs_f64(seconds).unwrap_or(Duration::from_secs(u32::MAX.into()))
    }

    /// Formula 10: the bandwidth of the whole path.
    pub fn bandwidth(&self) -> f64 {
        1.0 / (1.0 / self.download + self.crossing.map_or(0.0, |c| c.ratio / c.link) + 1.0 / self.upload)
    }
}
