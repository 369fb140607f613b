//! A server's proxies and shares, as text or as JSON.

use control_server::{FleetStatus, ProxyState};
use serde_json::json;

use super::{say, say_json};
use crate::state::Manifest;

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

pub fn shares<'a>(shares: impl ExactSizeIterator<Item = (&'a str, &'a Manifest)>, json: bool) {
    if json {
        let replicas = |manifest: &Manifest| {
            Vec::from_iter(
                manifest
                    .active()
                    .map(|replica| json!({ "name": replica.name, "location": replica.location.to_string() })),
            )
        };
        let shares: Vec<_> =
            shares.map(|(name, manifest)| json!({ "name": name, "replicas": replicas(manifest) })).collect();
        return say_json(&json!({ "shares": shares }));
    }
    if shares.len() == 0 {
        say("No shares. `cloudweave shares add NAME REPLICA...` starts one.");
    }
    for (name, manifest) in shares {
        say(&if manifest.active().next().is_some() {
            name.into()
        } else {
            format!("{name}: stopped; its files and history stay")
        });
        manifest.active().for_each(|replica| say(&format!("  {} ({})", replica.name, replica.location)));
    }
}
