//! The points of each plot. Their number does not grow with the trace.

use std::collections::BTreeMap;

use crate::scheduling::outcome::{percentile, sorted};
use crate::scheduling::{Outcome, Trace};

pub type Points = Vec<(f64, f64)>;

const STEPS: usize = 400;
/// Shorter delays are drawn here, since a logarithmic scale has no zero.
pub const DELAY_MIN: f64 = 1e-4;

/// Each delay, and the percentage of updates that took no longer.
pub fn distribution(outcome: &Outcome) -> Points {
    let delays = sorted(outcome.delays.iter().copied());
    let point = |step| {
        let share = step as f64 / STEPS as f64;
        (percentile(&delays, share).max(DELAY_MIN), 100.0 * share)
    };
    (0..=STEPS).map(point).collect()
}

/// The mean size and the mean delay in each half power of ten.
pub fn by_size(trace: &Trace, outcome: &Outcome) -> Points {
    let mut classes: BTreeMap<u32, [f64; 3]> = BTreeMap::new();
    for (update, delay) in trace.updates.iter().zip(&outcome.delays).filter(|(update, _)| update.bytes > 0) {
        let bytes = update.bytes as f64;
        let [count, all_bytes, all_delays] = classes.entry((2.0 * bytes.log10()) as u32).or_default();
        (*count, *all_bytes, *all_delays) = (*count + 1.0, *all_bytes + bytes, *all_delays + delay);
    }
    classes.into_values().map(|[count, bytes, delays]| (bytes / count, (delays / count).max(DELAY_MIN))).collect()
}

/// The most updates that were undelivered at once in each slice of time, so that no burst falls between samples.
pub fn queue(trace: &Trace, outcome: &Outcome, duration: f64) -> Points {
    let ends = sorted(trace.updates.iter().zip(&outcome.delays).map(|(update, delay)| update.time + delay));
    let waiting_at = |time: f64| {
        let arrived = trace.updates.partition_point(|update| update.time <= time);
        arrived - ends.partition_point(|end| *end <= time).min(arrived)
    };
    let slice = duration / STEPS as f64;
    let mut peaks = Vec::from_iter((0..STEPS).map(|step| waiting_at(step as f64 * slice)));
    for update in &trace.updates {
        let peak = &mut peaks[((update.time / slice) as usize).min(STEPS - 1)];
        *peak = waiting_at(update.time).max(*peak);
    }
    steps(peaks.into_iter().enumerate().map(|(step, peak)| (step as f64 * slice, peak)), duration)
}

pub fn proxies(outcome: &Outcome, duration: f64) -> Points {
    // Of the changes within one slice, the last is drawn.
    let slice = |time: f64| (time / duration * 4.0 * STEPS as f64) as usize;
    let slices = outcome.proxy_counts.chunk_by(|a, b| slice(a.0) == slice(b.0));
    steps(slices.map(|counts| (counts[0].0, counts[counts.len() - 1].1)), duration)
}

/// The mean delay of all updates so far, against their number (CoCloud's figure 16, before it is divided).
pub fn running_mean(outcome: &Outcome) -> Points {
    let (mut count, mut sum) = (0.0, 0.0);
    let point = |delays: &[f64]| {
        (count, sum) = (count + delays.len() as f64, sum + delays.iter().sum::<f64>());
        (count, sum / count)
    };
    outcome.delays.chunks(outcome.delays.len().div_ceil(STEPS)).map(point).collect()
}

fn steps(levels: impl Iterator<Item = (f64, usize)>, end: f64) -> Points {
    let mut points = Points::new();
    for (time, level) in levels.map(|(time, level)| (time, level as f64)) {
        match points.last().copied() {
            Some((_, before)) if before == level => {}
            Some((_, before)) => points.extend([(time, before), (time, level)]),
            None => points.push((time, level)),
        }
    }
    points.extend(points.last().map(|(_, level)| (end, *level)));
    points
}
