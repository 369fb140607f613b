//! Agents on the map. They carry nothing for others, so all that matters is which proxy is nearest to each.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use protocol::link::Heartbeat;
use protocol::{ProxyId, SessionId, ShareId};

use crate::Map;

/// The nearest proxy holds an agent's earlier versions, so it stays the nearest until another is clearly nearer.
const CLEARLY_NEARER: (f64, Duration) = (0.7, Duration::from_millis(5));

#[derive(Clone, Debug, PartialEq)]
pub struct Agent {
    pub share: ShareId,
    pub name: String,
    pub person: Option<String>,
    pub receives_only: bool,
    /// If not, it only sends notices.
    pub is_replica: bool,
    pub session: Option<SessionId>,
    /// The proxies that it has a link to.
    pub linked: BTreeSet<ProxyId>,
    pub nearest: Option<ProxyId>,
}

impl Map {
    pub fn set_agent(&mut self, id: ProxyId, agent: Option<Agent>) {
        self.agents.remove(&id).map(|old| self.agents_by_share.remove(&(old.share, id)));
        self.agents_by_share.extend(agent.as_ref().map(|agent| (agent.share, id)));
        self.agents.extend(agent.map(|agent| (id, agent)));
    }

    pub fn agent(&self, id: ProxyId) -> Option<&Agent> {
        self.agents.get(&id)
    }

    pub fn agents_of(&self, share: ShareId) -> impl Iterator<Item = (ProxyId, &Agent)> {
        let own = self.agents_by_share.range((share, ProxyId([0; 16]))..=(share, ProxyId([0xFF; 16])));
        own.filter_map(|(_, id)| Some((*id, self.agents.get(id)?)))
    }

    /// The proxy that an agent syncs with. Until it has measured any, one will do as well as another.
    pub fn depot(&self, agent: ProxyId) -> Option<ProxyId> {
        self.agents.get(&agent)?.nearest.filter(|id| self.is_serving(*id)).or_else(|| self.serving().next())
    }

    pub(crate) fn observe_agent(&mut self, id: ProxyId, beat: &Heartbeat) {
        let linked = beat.peers.iter().filter(|reading| self.proxies.contains_key(&reading.peer));
        let round_trips: BTreeMap<_, _> = linked.map(|reading| (reading.peer, reading.round_trip)).collect();
        let present = self.agents.get(&id).and_then(|agent| agent.nearest);
        let merit = |(proxy, time): &(&ProxyId, &Duration)| match Some(**proxy) == present {
            true => time.as_secs_f64() * CLEARLY_NEARER.0 - CLEARLY_NEARER.1.as_secs_f64(),
            false => time.as_secs_f64(),
        };
        let serving = round_trips.iter().filter(|(proxy, _)| self.is_serving(**proxy));
        let nearest = serving.min_by(|a, b| merit(a).total_cmp(&merit(b))).map(|(proxy, _)| *proxy);
        if let Some(agent) = self.agents.get_mut(&id) {
            (agent.linked, agent.nearest) = (round_trips.into_keys().collect(), nearest.or(present));
        }
    }
}
