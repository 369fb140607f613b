//! Bytes on their way over one link, in one direction: held to a limit, and timed.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

/// A smaller transfer tells more of a link's delay than of its speed, and is counted but not timed.
const TIMED_BYTES_MIN: u64 = 256 << 10;
/// Timers fire late, so this much unused time is made up for.
const CATCH_UP: Duration = Duration::from_millis(50);

/// A limit in bytes a second, which any number of flows may share. They take turns in slices, so a small transfer
/// waits for one slice of each large one, and never for its end.
#[derive(Debug, Default)]
pub struct Throttle {
    rate: Option<u64>,
    free_at: Mutex<Option<Instant>>,
}

impl Throttle {
    pub fn new(rate: Option<u64>) -> Self {
        Self { rate: rate.map(|rate| rate.max(1)), free_at: Mutex::default() }
    }

    fn slice_bytes(&self) -> usize {
        self.rate.map_or(usize::MAX, |rate| (rate / 50).clamp(512, 1 << 20) as usize)
    }

    async fn pass(&self, mut bytes: usize) {
        let Some(rate) = self.rate else { return };
        while bytes > 0 {
            let slice = bytes.min(self.slice_bytes());
            bytes -= slice;
            let turn = {
                let (mut free_at, now) = (self.free_at.lock(), Instant::now());
                let start = free_at.unwrap_or(now).max(now.checked_sub(CATCH_UP).unwrap_or(now));
                *free_at.insert(start + Duration::from_secs_f64(slice as f64 / rate as f64))
            };
            tokio::time::sleep_until(turn).await;
        }
    }
}

/// What a process may take in and send out, over all its links together.
#[derive(Clone, Debug, Default)]
pub struct Limits {
    pub incoming: Arc<Throttle>,
    pub outgoing: Arc<Throttle>,
}

impl Limits {
    pub fn each_way(rate: Option<u64>) -> Self {
        Self { incoming: Throttle::new(rate).into(), outgoing: Throttle::new(rate).into() }
    }
}

/// What has passed since it was last asked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub bytes: u64,
    /// The bytes of large transfers, and how long at least one of those was under way.
    pub timed_bytes: u64,
    pub timed: Duration,
}

impl Usage {
    /// Bytes a second, if enough has passed to tell.
    pub fn rate(&self) -> Option<f64> {
        let tells = self.timed_bytes >= TIMED_BYTES_MIN || (self.timed_bytes > 0 && self.timed.as_secs() >= 2);
        (tells && !self.timed.is_zero()).then(|| self.timed_bytes as f64 / self.timed.as_secs_f64())
    }
}

#[derive(Debug, Default)]
struct Meter {
    usage: Usage,
    total_bytes: u64,
    rate: Option<f64>,
    timed_transfers: u32,
    timed_until: Option<Instant>,
}

impl Meter {
    fn catch_up(&mut self) {
        let now = Instant::now();
        if let Some(then) = self.timed_until.replace(now).filter(|_| self.timed_transfers > 0) {
            self.usage.timed += now - then;
        }
    }
}

/// Clones share the limit and the measurements.
#[derive(Clone, Debug, Default)]
pub struct Flow {
    throttle: Arc<Throttle>,
    meter: Arc<Mutex<Meter>>,
}

impl Flow {
    pub fn new(throttle: Arc<Throttle>) -> Self {
        Self { throttle, meter: Arc::default() }
    }

    /// Starts a transfer of about this many bytes. It ends when the result is dropped.
    pub fn transfer(&self, bytes: u64) -> Transfer {
        let timed = bytes >= TIMED_BYTES_MIN;
        if timed {
            let mut meter = self.meter.lock();
            meter.catch_up();
            meter.timed_transfers += 1;
        }
        Transfer { flow: self.clone(), timed }
    }

    /// Timings that are too short to tell a rate are kept, to add up with later ones.
    pub fn take_usage(&self) -> Usage {
        let mut meter = self.meter.lock();
        meter.catch_up();
        match meter.usage.rate() {
            Some(rate) => {
                meter.rate = Some(rate);
                std::mem::take(&mut meter.usage)
            }
            None => Usage { bytes: std::mem::take(&mut meter.usage.bytes), ..Usage::default() },
        }
    }

    /// Bytes a second, as last measured.
    pub fn rate(&self) -> Option<f64> {
        let meter = self.meter.lock();
        meter.usage.rate().or(meter.rate).or(self.throttle.rate.map(|rate| rate as f64))
    }

    pub fn total_bytes(&self) -> u64 {
        self.meter.lock().total_bytes
    }
}

pub struct Transfer {
    flow: Flow,
    timed: bool,
}

impl Transfer {
    /// The most that should be handed to a socket at once, so that the limit holds over short times too.
    pub fn slice_bytes(&self) -> usize {
        self.flow.throttle.slice_bytes()
    }

    /// Waits until the limit allows these bytes, and counts them.
    pub async fn pass(&self, bytes: usize) {
        self.flow.throttle.pass(bytes).await;
        let mut meter = self.flow.meter.lock();
        meter.usage.bytes += bytes as u64;
        meter.total_bytes += bytes as u64;
        meter.usage.timed_bytes += if self.timed { bytes as u64 } else { 0 };
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        if self.timed {
            let mut meter = self.flow.meter.lock();
            meter.catch_up();
            meter.timed_transfers -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_small_transfer_takes_turns_with_a_large_one_within_the_limit() {
        let (flow, start) = (Flow::new(Throttle::new(Some(1_000_000)).into()), Instant::now());
        let send = async |bytes: usize| {
            flow.transfer(bytes as u64).pass(bytes).await;
            start.elapsed().as_millis()
        };
        let (large, small) = tokio::join!(send(10_000_000), send(20_000));
        assert!((10_020..10_030).contains(&large) && small < 50, "{large} and {small} ms");

        tokio::time::sleep(Duration::from_secs(60)).await;
        let usage = flow.take_usage();
        assert_eq!((usage.bytes, usage.rate().map(|rate| (rate / 1e4).round())), (10_020_000, Some(100.0)));
        assert_eq!(flow.take_usage(), Usage::default());
    }
}
