//! How the proxies and their links stand.

use protocol::link::Sounding;
use protocol::{SiteId, Timestamp};
use serde::{Deserialize, Serialize};
use topology::Map;
use utoipa::ToSchema;

use super::{Fleet, Standing};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct FleetStatus {
    pub proxies: Vec<ProxyStatus>,
    pub links: Vec<LinkStatus>,
    pub clouds: Vec<CloudStatus>,
    /// Those that have not been used. One that has expired stays for a week.
    pub join_tokens: Vec<JoinTokenStatus>,
    /// The size of all that these proxies have fetched from each other, and what crossed for that.
    pub content_bytes: u64,
    pub crossed_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct JoinTokenStatus {
    pub name: String,
    pub is_standby: bool,
    pub expires: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ProxyState {
    Active,
    /// It should be working, and is not connected.
    Lost,
    Draining,
    Drained,
    Standby,
    Starting,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ProxyStatus {
    pub name: String,
    pub state: ProxyState,
    /// `None` while it is not connected.
    pub address: Option<String>,
    pub certificate_expires: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct LinkStatus {
    pub from: String,
    pub to: String,
    pub bytes_per_second: Option<u64>,
    /// `None` while the two are not connected.
    pub round_trip_ms: Option<f64>,
    pub via: Option<String>,
    /// Since the server started.
    pub bytes_carried: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct CloudStatus {
    pub proxy: String,
    pub site: String,
    pub reachable: Option<bool>,
    pub delay_ms: Option<f64>,
    pub download_bytes_per_second: Option<u64>,
    pub upload_bytes_per_second: Option<u64>,
    pub bytes_downloaded: u64,
    pub bytes_uploaded: u64,
}

fn milliseconds(time: std::time::Duration) -> f64 {
    (time.as_secs_f64() * 1e4).round() / 10.0
}

impl Fleet {
    /// Sites that have no name are left out.
    pub fn status(&self, site_name: impl Fn(SiteId) -> Option<String>) -> FleetStatus {
        let proxies = self.members().map(|(id, record)| ProxyStatus {
            name: record.name.clone(),
            state: match record.standing {
                Standing::Drained | Standing::Revoked => ProxyState::Drained,
                Standing::StandingBy => ProxyState::Standby,
                Standing::Starting(_) => ProxyState::Starting,
                _ if !self.present.contains_key(&id) => ProxyState::Lost,
                Standing::Serving | Standing::Adopted => ProxyState::Active,
                Standing::Draining | Standing::Releasing => ProxyState::Draining,
            },
            address: self.present.get(&id).map(|presence| presence.address.to_string()),
            certificate_expires: record.expires.as_ref().map(Timestamp::to_string),
        });
        let tokens = self.invitations.values().filter(|token| !token.is_spent).map(|token| JoinTokenStatus {
            name: token.name.clone(),
            is_standby: token.is_standby,
            expires: token.expires.to_string(),
        });
        FleetStatus { join_tokens: tokens.collect(), ..FleetStatus::new(proxies.collect(), &self.map, site_name) }
    }
}

impl FleetStatus {
    /// For proxies that all run in this process.
    pub fn of_map(map: &Map, site_name: impl Fn(SiteId) -> Option<String>) -> Self {
        let proxies = map.proxies.values().map(|node| ProxyStatus {
            name: node.name.clone(),
            state: ProxyState::Active,
            address: None,
            certificate_expires: None,
        });
        Self::new(proxies.collect(), map, site_name)
    }

    fn new(proxies: Vec<ProxyStatus>, map: &Map, site_name: impl Fn(SiteId) -> Option<String>) -> Self {
        let sum = |of: fn(&topology::Node) -> u64| map.proxies.values().map(of).fold(0, u64::saturating_add);
        let name = |id| map.proxies.get(&id).map(|node| node.name.clone()).unwrap_or_default();
        let links = map.peers.iter().filter(|((a, b), _)| map.session(*a).is_some() && map.session(*b).is_some());
        let links = links.map(|((from, to), link)| LinkStatus {
            from: name(*from),
            to: name(*to),
            bytes_per_second: link.flow.rate.map(|rate| rate as u64),
            round_trip_ms: link.round_trip.map(milliseconds),
            via: link.via.map(name),
            bytes_carried: link.flow.bytes,
        });
        let clouds = map.clouds.iter().filter_map(|((site, proxy), link)| {
            Some(CloudStatus {
                proxy: name(*proxy),
                site: site_name(*site)?,
                reachable: link.sounding.map(|sounding| sounding != Sounding::Failed),
                delay_ms: if let Some(Sounding::Answered(delay)) = link.sounding {
                    Some(milliseconds(delay))
                } else {
                    None
                },
                download_bytes_per_second: link.download.rate.map(|rate| rate as u64),
                upload_bytes_per_second: link.upload.rate.map(|rate| rate as u64),
                bytes_downloaded: link.download.bytes,
                bytes_uploaded: link.upload.bytes,
            })
        });
        let mut status = FleetStatus {
            proxies,
            links: links.collect(),
            clouds: clouds.collect(),
            join_tokens: Vec::new(),
            content_bytes: sum(|node| node.content_bytes),
            crossed_bytes: sum(|node| node.crossed_bytes),
        };
        status.proxies.sort_by(|a, b| a.name.cmp(&b.name));
        status.links.sort_by(|a, b| (&a.from, &a.to).cmp(&(&b.from, &b.to)));
        status.clouds.sort_by(|a, b| (&a.proxy, &a.site).cmp(&(&b.proxy, &b.site)));
        status
    }
}
