//! One link with no latency, no reuse and no dropped updates, so that a result can be checked by hand.

use control_server::Queue;
use topology::Route;

use super::outcome::{Outcome, Traffic};
use super::policy::{FAIR_UPDATES_MAX, forget_if_empty, number, take_from_any_lane};
use super::{Policy, SECONDS_MAX, Trace, too_long};

/// `rate` is in bytes a second.
pub fn simulate_ideal(trace: &Trace, policy: Policy, rate: f64) -> Result<Outcome, String> {
    let route = Route { download: rate, upload: f64::INFINITY, crossing: None };
    let at_once = if policy == Policy::Fair { FAIR_UPDATES_MAX } else { 1 };
    let (mut queue, mut arrivals) = (Queue::default(), trace.updates.iter().enumerate().peekable());
    // Each update on the link, and its bytes that have yet to cross.
    let mut sending: Vec<(usize, f64)> = Vec::new();
    let (mut now, mut delays) = (0.0, vec![0.0; trace.updates.len()]);
    loop {
        while let Some((index, update)) = arrivals.next_if(|(_, update)| update.time <= now) {
            policy.offer(&mut queue, index, update.time, update.bytes, &route);
        }
        while sending.len() < at_once
            && let Some(id) = take_from_any_lane(&mut queue)
        {
            queue.withdraw(id);
            sending.push((number(id), trace.updates[number(id)].bytes as f64));
        }
        let next_arrival = arrivals.peek().map_or(f64::INFINITY, |(_, update)| update.time);
        let Some(least) = sending.iter().map(|(_, left)| *left).reduce(f64::min) else {
            if arrivals.peek().is_none() {
                break;
            }
            forget_if_empty(&mut queue);
            now = next_arrival;
            continue;
        };
        let rate_each = rate / sending.len() as f64;
        let first_end = now + least / rate_each;
        let is_joined = sending.len() < at_once && next_arrival < first_end;
        let (until, sent) =
            if is_joined { (next_arrival, (next_arrival - now) * rate_each) } else { (first_end, least) };
        now = until;
        sending.retain_mut(|(index, left)| {
            *left -= sent;
            delays[*index] = now - trace.updates[*index].time;
            *left > 0.0
        });
    }
    if now > SECONDS_MAX {
        return Err(too_long());
    }
    let bytes = trace.bytes();
    Ok(Outcome::ideal(trace, policy, delays, Traffic { read: bytes, crossed: bytes, written: bytes }))
}
