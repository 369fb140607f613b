//! One of several servers on a PostgreSQL database: finding out whether it leads, and keeping the lead.
//!
//! The leader runs every share, and the others pass their connections on to it. Whenever the leader changes, each
//! starts afresh in the same process, so nothing of one role outlasts it into another.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use control_server::{Council, LEAD_LEASE};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout_at};

use super::Server;
use super::requests::unexpected;
use crate::{Failure, output};

pub(super) const LOOK_INTERVAL: Duration = Duration::from_millis(200);
/// A leader that cannot renew its lease stops this long before another may begin.
const MARGIN: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    id: String,
    pub udp: SocketAddr,
    pub http: SocketAddr,
}

#[derive(Clone)]
pub struct Councillor {
    pub(super) council: Council,
    pub seat: Seat,
}

/// Returns only if that fails.
pub fn start_again(why: &str) -> Failure {
    output::warn(&format!("Starting again, since {why}."));
    format!("cannot start again: {}", cloud_adapters::platform::start_again())
}

impl Councillor {
    pub async fn new(
        council: Council,
        id: String,
        [udp, http]: [SocketAddr; 2],
        given: Option<IpAddr>,
    ) -> Result<Self, Failure> {
        if udp.port() == 0 || http.port() == 0 {
            return Err("with --database, other servers have to know this one's ports, so give none as 0".into());
        }
        let seen = council.own_address().await.map_err(|error| error.to_string())?;
        let seen = seen.and_then(|text| text.parse::<IpAddr>().ok()).filter(|ip| !ip.is_loopback());
        let reachable = |mut address: SocketAddr| {
            let own = Some(address.ip()).filter(|ip| !ip.is_unspecified());
            address.set_ip(
                given
                    .or(own)
                    .or(seen)
                    .ok_or("give --advertise, the IP address at which other servers reach this one")?,
            );
            Ok::<_, Failure>(address)
        };
        Ok(Self { seat: Seat { id, udp: reachable(udp)?, http: reachable(http)? }, council })
    }

    fn text(&self) -> String {
        serde_json::to_string(&self.seat).unwrap_or_default()
    }

    /// Takes the lead if it is free. Gives whoever then has it.
    pub async fn leader(&self) -> Result<Seat, Failure> {
        let leader = self.council.contend(&self.text()).await.map_err(|error| error.to_string())?;
        serde_json::from_str(&leader).map_err(|_| "a restore of the database is under way; wait for it to end".into())
    }

    pub async fn resign(&self) {
        // Otherwise the lease runs out by itself.
        let _ = tokio::time::timeout(MARGIN, self.council.resign(&self.text())).await;
    }

    /// Renews a lead that was taken at `since`. Returns, with the reason, when it can no longer be sure of it.
    pub async fn keep_lead(self, mut since: Instant) -> String {
        loop {
            sleep(LOOK_INTERVAL).await;
            let asked = Instant::now();
            match timeout_at(since + (LEAD_LEASE - MARGIN), self.leader()).await {
                Ok(Ok(leader)) if leader == self.seat => since = asked,
                Ok(Ok(_)) => return "another server has taken the lead".into(),
                Ok(Err(cause)) => return format!("the database has failed ({cause})"),
                Err(_) => return "the database does not answer".into(),
            }
        }
    }

    /// Carries out the commands that other servers have been given.
    pub async fn run_errands(self, server: Arc<Server>) {
        loop {
            for (id, request) in self.council.take_errands().await.unwrap_or_default() {
                let (server, council) = (server.clone(), self.council.clone());
                tokio::spawn(async move {
                    let reply = match serde_json::from_slice(&request) {
                        Ok(request) => server.answer(request).await,
                        Err(_) => Err(unexpected()),
                    };
                    council.reply(id, &serde_json::to_vec(&reply).unwrap_or_default()).await
                });
            }
            sleep(LOOK_INTERVAL / 2).await;
        }
    }
}
