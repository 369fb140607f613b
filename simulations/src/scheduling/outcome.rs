//! What a run found.

use serde::Serialize;

use super::{Policy, Trace};

#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    pub summary: Summary,
    /// For each update in the order of time: seconds until every replica had it, or a later version of its file.
    pub delays: Vec<f64>,
    /// How many proxies are in use from each time on.
    pub proxy_counts: Vec<(f64, usize)>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Summary {
    pub policy: Policy,
    /// `adaptive`, or how many of each group serve throughout.
    pub proxies: String,
    pub updates: usize,
    /// Updates that a later one replaced before they were written anywhere.
    pub superseded: usize,
    pub mean_s: f64,
    pub p50_s: f64,
    pub p99_s: f64,
    pub max_s: f64,
    /// From the first arrival to the last delivery.
    pub duration_s: f64,
    /// The time in which some update was undelivered.
    pub busy_s: f64,
    /// Between proxies.
    pub bytes_moved: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub proxies_mean: f64,
    pub proxies_max: usize,
    pub groups: Vec<GroupUse>,
    pub cost: Cost,
}

/// How many proxies of one group were in use.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct GroupUse {
    pub name: String,
    pub mean: f64,
    pub max: usize,
}

/// For the run's duration, in the currency of the topology's prices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Cost {
    pub proxies: f64,
    pub traffic: f64,
    pub requests: f64,
    pub total: f64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub read: u64,
    pub crossed: u64,
    pub written: u64,
}

/// By nearest rank.
pub(super) fn percentile(sorted: &[f64], share: f64) -> f64 {
    // A product such as 0.99 × 100 may come out a hair above its whole number.
    let rank = (share * sorted.len() as f64 - 1e-9).ceil() as usize;
    sorted.get(rank.saturating_sub(1)).copied().unwrap_or(0.0)
}

pub(super) fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_unstable_by(f64::total_cmp);
    values
}

impl Outcome {
    /// With a proxy at each end of one link, at no cost. A run on a deployment fills in the rest.
    pub(super) fn ideal(trace: &Trace, policy: Policy, delays: Vec<f64>, traffic: Traffic) -> Self {
        let (mut duration_s, mut busy_s) = (0.0_f64, 0.0);
        for (update, delay) in trace.updates.iter().zip(&delays) {
            busy_s += (delay - (duration_s - update.time).max(0.0)).max(0.0);
            duration_s = duration_s.max(update.time + delay);
        }
        let in_order = sorted(delays.iter().copied());
        let [p50_s, p99_s, max_s] = [0.5, 0.99, 1.0].map(|share| percentile(&in_order, share));
        let summary = Summary {
            policy,
            proxies: "1".into(),
            updates: delays.len(),
            superseded: 0,
            mean_s: in_order.iter().sum::<f64>() / delays.len() as f64,
            p50_s,
            p99_s,
            max_s,
            duration_s,
            busy_s,
            bytes_moved: traffic.crossed,
            bytes_read: traffic.read,
            bytes_written: traffic.written,
            proxies_mean: 2.0,
            proxies_max: 2,
            groups: Vec::new(),
            cost: Cost::default(),
        };
        Self { summary, delays, proxy_counts: vec![(0.0, 2)] }
    }
}
