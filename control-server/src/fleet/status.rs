//! How the proxies and their links stand.

use protocol::link::Sounding;
use protocol::{SiteId, Timestamp};
use serde::{Deserialize, Serialize};

use super::{Fleet, Standing};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FleetStatus {
    pub proxies: Vec<ProxyStatus>,
    pub links: Vec<LinkStatus>,
    pub clouds: Vec<CloudStatus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProxyStatus {
    pub name: String,
    pub state: ProxyState,
    /// `None` while it is not connected.
    pub address: Option<String>,
    pub certificate_expires: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
        let links =
            self.map.peers.iter().filter(|((a, b), _)| self.present.contains_key(a) && self.present.contains_key(b));
        let links = links.map(|((from, to), link)| LinkStatus {
            from: self.name(*from),
            to: self.name(*to),
            bytes_per_second: link.flow.rate.map(|rate| rate as u64),
            round_trip_ms: link.round_trip.map(milliseconds),
            via: link.via.map(|via| self.name(via)),
            bytes_carried: link.flow.bytes,
        });
        let clouds = self.map.clouds.iter().filter_map(|((site, proxy), link)| {
            Some(CloudStatus {
                proxy: self.name(*proxy),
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
        let mut status = FleetStatus { proxies: proxies.collect(), links: links.collect(), clouds: clouds.collect() };
        status.proxies.sort_by(|a, b| a.name.cmp(&b.name));
        status.links.sort_by(|a, b| (&a.from, &a.to).cmp(&(&b.from, &b.to)));
        status.clouds.sort_by(|a, b| (&a.proxy, &a.site).cmp(&(&b.proxy, &b.site)));
        status
    }
}
