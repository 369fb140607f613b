//! A trace played on a deployment. Orders run as tasks on one thread, and the clock jumps to whatever is due next.

mod agenda;
mod control;
mod fleet;
mod ledger;
mod link;
mod network;
mod placement;
mod transfers;
mod version;

use std::rc::Rc;

use futures::executor::LocalPool;

use super::outcome::{Cost, GroupUse, Outcome};
use super::{Deployment, Policy, ProxyCount, SECONDS_MAX, Trace, too_long};
use control::Control;
use fleet::{Fleet, HEARTBEAT_SECONDS};
use network::Network;
use transfers::Transfers;

pub fn simulate(trace: &Trace, deployment: &Deployment, policy: Policy, count: ProxyCount) -> Result<Outcome, String> {
    let proxies = deployment.proxies(count)?;
    let groups = Vec::from_iter(proxies.iter().map(|(group, _)| *group));
    let (network, mut pool) = (Network::new(deployment, &groups), LocalPool::new());
    let fleet = Fleet::new(deployment, &proxies, &network);
    let server = groups.iter().position(|group| *group == deployment.server).unwrap_or(0);
    let transfers = Rc::new(Transfers::new(network, pool.spawner(), groups.len(), server, policy == Policy::Fair));
    let mut control = Control::new(trace, deployment, policy, transfers, fleet)?;
    play(&mut control, &mut pool, deployment.standby_patience + deployment.standby_start)?;
    Ok(outcome(control, deployment, &groups, policy, count))
}

/// A standby is adopted or released within `patience` of what caused that.
fn play(control: &mut Control<'_>, pool: &mut LocalPool, patience: f64) -> Result<(), String> {
    let (transfers, mut arrivals) = (control.transfers.clone(), control.trace.updates.iter().enumerate().peekable());
    let (network, mut last_event) = (&transfers.network, 0.0);
    loop {
        let now = network.now();
        if now >= control.fleet.heard_at + HEARTBEAT_SECONDS {
            control.fleet.tick(&transfers);
        }
        while let Some((number, _)) = arrivals.next_if(|(_, update)| update.time <= now) {
            control.arrive(number);
        }
        pool.run_until_stalled();
        while control.advance() {
            pool.run_until_stalled();
        }
        let next_arrival = arrivals.peek().map(|(_, update)| update.time);
        if next_arrival.is_none() && control.ledger.undelivered == 0 {
            return Ok(());
        }
        let next_event = next_arrival.into_iter().chain(network.next_due()).reduce(f64::min);
        let next_event = next_event.ok_or("internal error: updates are waiting, and nothing is under way")?;
        if next_event > SECONDS_MAX {
            return Err(too_long());
        }
        // Heartbeats that can tell nothing new are left out, or a trace of years would take hours.
        let is_idle = control.ledger.undelivered == 0 && !control.fleet.uses_standby();
        let last_news = control.fleet.switches.last().map_or(last_event, |(at, ..)| at.max(last_event));
        let interval = HEARTBEAT_SECONDS.max((now - last_news - 2.0 * patience) / 8.0);
        let next_beat = if is_idle { f64::INFINITY } else { (control.fleet.heard_at + interval).max(now) };
        if next_event <= next_beat {
            last_event = next_event;
        }
        network.advance_to(next_event.min(next_beat));
    }
}

/// How many of the chosen proxies are on from each time.
fn counts(fleet: &Fleet, is_chosen: impl Fn(usize) -> bool) -> Vec<(f64, usize)> {
    let (mut counts, mut count) = (vec![(0.0, 0)], 0);
    for &(time, _, is_on) in fleet.switches.iter().filter(|(_, proxy, _)| is_chosen(*proxy)) {
        count = if is_on { count + 1 } else { count - 1 };
        counts.pop_if(|(before, _)| *before == time);
        counts.push((time, count));
    }
    counts
}

fn mean_and_max(counts: &[(f64, usize)], duration: f64) -> (f64, usize) {
    let ends = counts.iter().skip(1).map(|(time, _)| *time).chain([duration]);
    let seconds: f64 = counts.iter().zip(ends).map(|((start, count), end)| (end - start) * *count as f64).sum();
    let max = counts.iter().map(|(_, count)| *count).max().unwrap_or(0);
    (if counts.len() > 1 && duration > 0.0 { seconds / duration } else { max as f64 }, max)
}

fn outcome(
    control: Control<'_>,
    deployment: &Deployment,
    groups: &[usize],
    policy: Policy,
    count: ProxyCount,
) -> Outcome {
    let (network, superseded) = (&control.transfers.network, control.ledger.superseded());
    let mut outcome = Outcome::ideal(control.trace, policy, control.ledger.delays, network.traffic());
    let (summary, mut proxies) = (&mut outcome.summary, 0.0);
    for (index, group) in deployment.groups.iter().enumerate() {
        let (mean, max) = mean_and_max(&counts(&control.fleet, |proxy| groups[proxy] == index), summary.duration_s);
        proxies += mean * summary.duration_s * group.price_per_second;
        summary.groups.push(GroupUse { name: group.name.clone(), mean, max });
    }
    outcome.proxy_counts = counts(&control.fleet, |_| true);
    (summary.proxies_mean, summary.proxies_max) = mean_and_max(&outcome.proxy_counts, summary.duration_s);
    (summary.superseded, summary.proxies) = (superseded, count.to_string());
    let (traffic, requests) = (network.cost(), control.cost_of_requests);
    summary.cost = Cost { proxies, traffic, requests, total: proxies + traffic + requests };
    outcome
}
