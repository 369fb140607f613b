//! Agents: each belongs to one share, and to the member who made its link.

use std::collections::BTreeSet;

use protocol::link::{Directory, Neighbour};
use protocol::{Digest, ProxyId, ShareId, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Fleet;

const AGENTS_OF_A_SHARE_MAX: usize = 2000;
const AGENTS_OF_A_PERSON_MAX: usize = 20;
/// A laptop may be away for long. A revoked agent is refused whatever its certificate says.
pub(super) const CERTIFICATE_LIFETIME: std::time::Duration = std::time::Duration::from_hours(5 * 365 * 24);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AgentRole {
    /// Its link has not been used yet.
    Invited,
    Replica,
    Notifier,
}

/// What an agent may do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AgentTerms {
    pub share: ShareId,
    /// The author of its edits.
    pub name: String,
    pub person: Option<String>,
    pub receives_only: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct AgentRecord {
    terms: AgentTerms,
    role: AgentRole,
    /// The digest of its link's secret, which also opens the tunnel.
    pass: Digest,
    link_expires: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct AgentStatus {
    pub id: String,
    pub name: String,
    pub person: Option<String>,
    pub role: AgentRole,
    pub is_connected: bool,
}

impl Fleet {
    pub(super) fn chart_agent(&mut self, id: ProxyId) {
        let session = self.present.get(&id).map(|presence| presence.session);
        let joined = self.agents.get(&id).filter(|record| record.role != AgentRole::Invited);
        let agent = joined.map(|AgentRecord { terms, role, .. }| {
            let AgentTerms { share, name, person, receives_only } = terms.clone();
            let (is_replica, linked, nearest) = (*role == AgentRole::Replica, Default::default(), None);
            topology::Agent { share, name, person, receives_only, is_replica, session, linked, nearest }
        });
        self.map.set_agent(id, agent);
    }

    pub fn agent(&self, id: ProxyId) -> Option<(&AgentTerms, AgentRole)> {
        self.agents.get(&id).map(|record| (&record.terms, record.role))
    }

    pub fn agents_of(&self, share: ShareId) -> Vec<AgentStatus> {
        let own = self.agents.iter().filter(|(_, record)| record.terms.share == share);
        let status = |(id, AgentRecord { terms, role, .. }): (&ProxyId, &AgentRecord)| AgentStatus {
            id: id.to_string(),
            name: terms.name.clone(),
            person: terms.person.clone(),
            role: *role,
            is_connected: self.present.contains_key(id),
        };
        let mut all: Vec<AgentStatus> = own.map(status).collect();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }

    /// A link that has not been used is replaced by a new one for the same name.
    pub fn invite_agent(
        &mut self,
        id: ProxyId,
        secret: [u8; 16],
        terms: AgentTerms,
        expires: Timestamp,
    ) -> Result<(), String> {
        self.agents.retain(|_, record| !(record.role == AgentRole::Invited && record.terms == terms));
        let others = self.agents_of(terms.share);
        let own = others.iter().filter(|other| other.person.is_some() && other.person == terms.person).count();
        if others.iter().any(|other| other.name == terms.name) {
            return Err(format!("the share has an agent called {} already; choose another name", terms.name));
        }
        if others.len() >= AGENTS_OF_A_SHARE_MAX || own >= AGENTS_OF_A_PERSON_MAX {
            return Err(format!(
                "a share has at most {AGENTS_OF_A_SHARE_MAX} agents, and {AGENTS_OF_A_PERSON_MAX} of one person"
            ));
        }
        self.agents.insert(
            id,
            AgentRecord { terms, role: AgentRole::Invited, pass: Digest::of(&secret), link_expires: expires },
        );
        Ok(())
    }

    pub(crate) fn agent_with_pass(&self, secret: [u8; 16]) -> Option<ProxyId> {
        let pass = Digest::of(&secret);
        self.agents.iter().find(|(_, record)| record.pass == pass).map(|(id, _)| *id)
    }

    pub fn join_agent(&mut self, secret: [u8; 16], notifies_only: bool, now: Timestamp) -> Result<ProxyId, String> {
        self.drop_expired_links(now);
        let is_unused = |id: &ProxyId| self.agents[id].role == AgentRole::Invited;
        let id = self.agent_with_pass(secret).filter(is_unused);
        let id = id.ok_or("that link has been used, has expired or has been withdrawn; make a new one")?;
        let role = if notifies_only { AgentRole::Notifier } else { AgentRole::Replica };
        self.agents.get_mut(&id).into_iter().for_each(|record| record.role = role);
        self.chart_agent(id);
        Ok(id)
    }

    pub(super) fn drop_expired_links(&mut self, now: Timestamp) {
        self.agents.retain(|_, record| record.role != AgentRole::Invited || now < record.link_expires);
    }

    /// `revise` says of each agent of the share whether it only receives, or with `None` that it is revoked.
    pub fn revise_agents(&mut self, share: ShareId, revise: impl Fn(ProxyId, &AgentTerms) -> Option<bool>) {
        let own = self.agents.iter().filter(|(_, record)| record.terms.share == share);
        let revised = own.map(|(id, record)| (*id, revise(*id, &record.terms), record.terms.receives_only));
        for (id, new, _) in revised.filter(|(_, new, old)| *new != Some(*old)).collect::<Vec<_>>() {
            match new {
                Some(new) => self.agents.get_mut(&id).into_iter().for_each(|record| record.terms.receives_only = new),
                None => drop((self.agents.remove(&id), self.present.remove(&id))),
            }
            self.chart_agent(id);
        }
    }

    /// The proxy through which an agent reaches one that it has no link to.
    fn agents_way_to(&self, agent: ProxyId, proxy: ProxyId) -> Option<ProxyId> {
        let is_linked = self.map.agent(agent)?.linked.contains(&proxy);
        self.map.depot(agent).filter(|depot| !is_linked && *depot != proxy)
    }

    /// An agent is told of the proxies, and never of another agent.
    pub(super) fn agents_directory(&self, agent: ProxyId) -> Directory {
        let moves_bytes = self.map.agent(agent).is_some_and(|agent| agent.is_replica);
        let neighbours = self.present_proxies().filter(|_| moves_bytes).map(|(id, address)| Neighbour {
            id,
            name: self.name(id),
            address: Some(address),
            via: self.agents_way_to(agent, id),
        });
        Directory { neighbours: neighbours.collect(), relays: Vec::new() }
    }

    pub(super) fn add_agents_to(&self, directory: &mut Directory, proxy: ProxyId) {
        let proxies: BTreeSet<ProxyId> = self.present_proxies().map(|(id, _)| id).collect();
        for &id in self.present.keys().filter(|id| self.map.agent(**id).is_some_and(|agent| agent.is_replica)) {
            let (name, via) = (self.agents[&id].terms.name.clone(), self.agents_way_to(id, proxy));
            directory.neighbours.push(Neighbour { id, name, address: None, via });
            let beyond = proxies.iter().filter(|other| self.agents_way_to(id, **other) == Some(proxy));
            directory.relays.extend(beyond.flat_map(|other| [(id, *other), (*other, id)]));
        }
    }
}
