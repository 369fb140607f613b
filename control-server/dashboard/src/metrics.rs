//! What Prometheus scrapes. Labels come from fixed sets, so none names a file, a member or a share.

use std::collections::BTreeMap;

use control_server::{FleetStatus, Status};
use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};
use serde::Serialize;

use crate::host::HostedShare;

const DELAY_BUCKETS_S: [f64; 12] = [0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0, 1800.0];

pub struct Metrics {
    registry: Registry,
    pub delay: Histogram,
    pub delivered_bytes: IntCounter,
    pub forwarded_bytes: IntCounter,
    pub link_bytes: IntCounter,
    pub merges: IntCounter,
    pub conflicts: IntCounter,
    pub throttlings: IntCounter,
    pub notices: IntCounterVec,
    pub alerts: IntCounterVec,
    pub requests: IntCounterVec,
}

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("cloudweave")
}

fn registered<C: Collector + Clone + 'static>(registry: &Registry, made: prometheus::Result<C>) -> C {
    let collector = made.expect("the names are fixed and valid");
    registry.register(Box::new(collector.clone())).expect("each name is used once");
    collector
}

/// A state as the API spells it.
pub fn word(state: impl Serialize) -> String {
    serde_json::to_value(state).ok().and_then(|value| value.as_str().map(String::from)).unwrap_or_default()
}

impl Default for Metrics {
    fn default() -> Self {
        let registry = Registry::new();
        let counter = |name, help| registered(&registry, IntCounter::with_opts(options(name, help)));
        let counters =
            |name, help, labels: &[&str]| registered(&registry, IntCounterVec::new(options(name, help), labels));
        let delay =
            options("delivery_delay_seconds", "From a replica falling behind on a file until it has caught up.");
        Self {
            delay: registered(
                &registry,
                Histogram::with_opts(HistogramOpts::from(delay).buckets(DELAY_BUCKETS_S.into())),
            ),
            delivered_bytes: counter("delivered_bytes_total", "The size of the files written to replicas."),
            forwarded_bytes: counter(
                "forwarded_bytes_total",
                "The size of the files that proxies have fetched from each other.",
            ),
            link_bytes: counter("link_bytes_total", "What has really crossed for those files."),
            merges: counter("merges_total", "Simultaneous edits that were merged with no conflict."),
            conflicts: counter("conflicts_total", "Conflicts that needed a person."),
            throttlings: counter("throttlings_total", "Times that a cloud made a replica wait for long."),
            notices: counters("notices_total", "Webhook calls from clouds.", &["cloud", "outcome"]),
            alerts: counters("alerts_total", "Calls of our own webhooks.", &["outcome"]),
            requests: counters("http_requests_total", "HTTP requests, by the class of their status.", &["status"]),
            registry,
        }
    }
}

impl Metrics {
    pub fn render(&self, shares: &[(HostedShare, Status)], fleet: &FleetStatus) -> String {
        let present = Registry::new();
        let gauges = |name, help, labels: &[&str]| registered(&present, IntGaugeVec::new(options(name, help), labels));
        let gauge = |name, help, value: u64| gauges(name, help, &[]).with_label_values::<&str>(&[]).set(value as i64);
        let replicas = || shares.iter().flat_map(|(_, status)| &status.replicas);
        let conflicts = shares.iter().flat_map(|(_, status)| &status.conflicts).filter(|open| open.needs_person());
        let stuck = replicas().flat_map(|replica| &replica.problems).filter(|problem| problem.path.is_some());
        gauge("shares", "Shares that are running.", shares.len() as u64);
        gauge("files", "Files in all shares.", shares.iter().map(|(_, status)| status.files as u64).sum());
        gauge("pending_updates", "Updates in the queue.", replicas().map(|one| one.pending as u64).sum());
        gauge("pending_bytes", "The size of the updates in the queue.", replicas().map(|one| one.pending_bytes).sum());
        let is_moving = |replica: &&control_server::ReplicaStatus| replica.problems.is_empty();
        let lag = replicas().filter(is_moving).map(|replica| replica.lag_seconds).max().unwrap_or(0);
        gauge("lag_seconds", "The longest wait of an update, in replicas that have no problem.", lag);
        gauge("open_conflicts", "Conflicts that wait for a person.", conflicts.count() as u64);
        gauge("stuck_files", "Files that cannot be synced.", stuck.count() as u64);
        let by_state = gauges("replicas", "Replicas, by cloud and state.", &["cloud", "state"]);
        for (hosted, status) in shares {
            let clouds: BTreeMap<&str, &str> = hosted.replicas.iter().map(|one| (&*one.name, &*one.cloud)).collect();
            for replica in &status.replicas {
                let cloud = clouds.get(&*replica.name).copied().unwrap_or_default();
                by_state.with_label_values(&[cloud, &word(replica.state)]).inc();
            }
        }
        let proxies = gauges("proxies", "Proxies, by state.", &["state"]);
        proxies.with_label_values(&["active"]).set(0);
        fleet.proxies.iter().for_each(|proxy| proxies.with_label_values(&[word(proxy.state)]).inc());
        TextEncoder::new().encode_to_string(&[self.registry.gather(), present.gather()].concat()).unwrap_or_default()
    }
}
