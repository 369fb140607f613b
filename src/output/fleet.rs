//! A server's proxies and shares, as text or as JSON.

use control_server::{FleetStatus, ProxyState};
use serde_json::json;

use super::{say, say_json};
use crate::state::Locations;

fn speed(bytes_per_second: Option<u64>) -> String {
    bytes_per_second.map_or("not measured".into(), |rate| format!("{:.1} Mbit/s", rate as f64 * 8e-6))
}

pub fn proxies(status: &FleetStatus, json: bool) {
    if json {
        return say_json(status);
    }
    if status.proxies.is_empty() {
        say("No proxies. `cloudweave proxies token` lets one join.");
    }
    for proxy in &status.proxies {
        let state = match proxy.state {
            ProxyState::Active => "active",
            ProxyState::Lost => "lost; start it again, or revoke it if it is gone for good",
            ProxyState::Draining => "draining",
            ProxyState::Drained => "drained",
            ProxyState::Standby => "standing by",
            ProxyState::Starting => "wanted, and not yet connected",
        };
        say(&format!(
            "{}{}: {state}",
            proxy.name,
            proxy.address.as_ref().map(|at| format!(" ({at})")).unwrap_or_default()
        ));
        for link in status.links.iter().filter(|link| link.from == proxy.name) {
            let how = match (link.round_trip_ms, &link.via) {
                (Some(round_trip), _) => format!("{}, {round_trip} ms round trip", speed(link.bytes_per_second)),
                (None, Some(via)) => format!("through {via}"),
                (None, None) => "not connected".into(),
            };
            say(&format!("  to {}: {how}", link.to));
        }
        for cloud in status.clouds.iter().filter(|cloud| cloud.proxy == proxy.name && proxy.address.is_some()) {
            let delay = cloud.delay_ms.map(|delay| format!(", answers in {delay} ms")).unwrap_or_default();
            let (down, up) = (speed(cloud.download_bytes_per_second), speed(cloud.upload_bytes_per_second));
            let how = if cloud.reachable == Some(false) {
                "out of reach".into()
            } else {
                format!("down {down}, up {up}{delay}")
            };
            say(&format!("  {}: {how}", cloud.site));
        }
    }
}

/// A share that has stopped has `None`.
pub fn shares(shares: &[(String, Option<Locations>)], json: bool) {
    if json {
        let replica = |(name, location): &(String, String)| json!({ "name": name, "location": location });
        let share = |(name, all): &(String, Option<Locations>)| json!({ "name": name, "replicas": Vec::from_iter(all.iter().flatten().map(replica)) });
        return say_json(&json!({ "shares": Vec::from_iter(shares.iter().map(share)) }));
    }
    if shares.is_empty() {
        say(
            "No shares. `cloudweave shares add NAME REPLICA...` starts one, and so can a team's owner in the dashboard.",
        );
    }
    for (name, replicas) in shares {
        say(&match replicas {
            None => format!("{name}: stopped; its files and history stay"),
            Some(replicas) if replicas.is_empty() => format!("{name}: running, with no replicas but its agents"),
            Some(_) => name.clone(),
        });
        replicas.iter().flatten().for_each(|(name, location)| say(&format!("  {name} ({location})")));
    }
}
