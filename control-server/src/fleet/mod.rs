//! The proxies of a server: who may join, who is alive, and who serves, leaves or stands by. No I/O: the caller
//! supplies the time and the random bytes, and commits the writes before it acts on an answer.

mod agents;
mod records;
mod status;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use merge_engine::tree::Tracked;
use protocol::link::{Directory, Heartbeat, Neighbour};
use protocol::{Digest, ProxyId, SessionId, Timestamp};
use topology::{Adoption, Change, Duty, Map};

use crate::store::{Store, StoreError, Table, Write, read_rows};
pub use agents::{AgentRole, AgentStatus, AgentTerms};
use records::{Invitation, Record, Standing, check_name};
pub use status::{CloudStatus, FleetStatus, LinkStatus, ProxyState, ProxyStatus};

const PROXIES_MAX: usize = 256;
const INVITATIONS_MAX: usize = 1000;
/// A spent or expired token is remembered this long, so that its refusal can say which it was.
const INVITATION_MEMORY: Duration = Duration::from_hours(7 * 24);
/// How long a standby's machine may take to start.
const START_PATIENCE: Duration = Duration::from_mins(10);

#[derive(Clone, Debug)]
pub struct FleetSettings {
    /// A proxy that has been silent for this long is given up.
    pub patience: Duration,
    pub certificate_lifetime: Duration,
    /// How long all proxies must have had room before a standby is released, and the least time between adoptions.
    pub standby_patience: Duration,
}

impl Default for FleetSettings {
    fn default() -> Self {
        Self {
            patience: Duration::from_secs(10),
            certificate_lifetime: Duration::from_hours(90 * 24),
            standby_patience: Duration::from_mins(2),
        }
    }
}

/// Each names a proxy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FleetEvent {
    Joined(String),
    Connected(String),
    Lost(String, String),
    Drained(String),
    /// A standby's machine is wanted.
    Start(String),
    /// A standby's machine may be switched off.
    Stop(String),
}

struct Presence {
    session: SessionId,
    address: SocketAddr,
    heard_at: Timestamp,
}

pub struct Fleet {
    pub settings: FleetSettings,
    records: Tracked<ProxyId, Record>,
    invitations: Tracked<Digest, Invitation>,
    agents: Tracked<ProxyId, agents::AgentRecord>,
    present: BTreeMap<ProxyId, Presence>,
    sessions_begun: u64,
    map: Map,
    adoption: Adoption,
    events: Vec<FleetEvent>,
}

impl Fleet {
    pub async fn load(store: &mut dyn Store, settings: FleetSettings) -> Result<Self, StoreError> {
        let mut fleet = Self {
            records: read_rows(store, Table::Proxies).await?.into_iter().collect(),
            invitations: read_rows(store, Table::JoinTokens).await?.into_iter().collect(),
            agents: read_rows(store, Table::Agents).await?.into_iter().collect(),
            present: BTreeMap::new(),
            sessions_begun: 0,
            map: Map::default(),
            adoption: Adoption::new(settings.standby_patience, settings.standby_patience),
            events: Vec::new(),
            settings,
        };
        fleet.known().collect::<Vec<_>>().into_iter().for_each(|id| fleet.chart(id));
        Ok(fleet)
    }

    pub fn map(&self) -> &Map {
        &self.map
    }

    pub fn take_writes(&mut self) -> Vec<Write> {
        let proxies = Write::of_changes(Table::Proxies, &mut self.records);
        let tokens = Write::of_changes(Table::JoinTokens, &mut self.invitations);
        [proxies, tokens, Write::of_changes(Table::Agents, &mut self.agents)].concat()
    }

    pub(crate) fn take_events(&mut self) -> Vec<FleetEvent> {
        std::mem::take(&mut self.events)
    }

    /// Brings the map into line with a proxy's record and presence.
    fn chart(&mut self, id: ProxyId) {
        if self.agents.contains_key(&id) {
            return self.chart_agent(id);
        }
        let session = self.present.get(&id).map(|presence| presence.session);
        match self.records.get(&id).and_then(|record| Some((record, record.standing.duty()?))) {
            Some((record, duty)) => self.map.set(id, &record.name, session, duty),
            None => self.map.remove(id),
        }
    }

    fn set_standing(&mut self, id: ProxyId, standing: Standing) {
        self.records.get_mut(&id).into_iter().for_each(|record| record.standing = standing);
        self.chart(id);
    }

    fn members(&self) -> impl Iterator<Item = (ProxyId, &Record)> {
        self.records.iter().filter(|(_, record)| record.standing != Standing::Revoked).map(|(id, record)| (*id, record))
    }

    fn with_standing(&self, is_it: impl Fn(Standing) -> bool) -> Vec<ProxyId> {
        self.members().filter(|(_, record)| is_it(record.standing)).map(|(id, _)| id).collect()
    }

    fn name(&self, id: ProxyId) -> String {
        self.records.get(&id).map(|record| record.name.clone()).unwrap_or_default()
    }

    pub fn named(&self, name: &str) -> Result<ProxyId, String> {
        self.members().find(|(_, record)| record.name == name).map(|(id, _)| id).ok_or_else(|| {
            let names: Vec<&str> = self.members().map(|(_, record)| record.name.as_str()).collect();
            format!("no proxy is called {name}; the names are {}", names.join(", "))
        })
    }

    /// Agents and revoked proxies too, so that they can be told.
    pub fn known(&self) -> impl Iterator<Item = ProxyId> {
        self.records.keys().chain(self.agents.keys()).copied()
    }

    fn check_free(&self, name: &str) -> Result<(), String> {
        check_name(name)?;
        match self.named(name) {
            Ok(_) => Err(format!("there is a proxy called {name} already; choose another name, or revoke that one")),
            Err(_) if self.members().count() >= PROXIES_MAX => {
                Err(format!("a server has {PROXIES_MAX} proxies at most"))
            }
            Err(_) => Ok(()),
        }
    }

    /// Enlists the proxy within a server's process, and gives its name. With no `name` it keeps the one that it has.
    pub fn own_proxy(&mut self, id: ProxyId, name: Option<&str>) -> Result<String, String> {
        let known = self.members().find(|(other, _)| *other == id).map(|(_, record)| record.clone());
        let numbered = (1..).map(|number| if number == 1 { "server".into() } else { format!("server-{number}") });
        let free = numbered.into_iter().find(|name| self.named(name).is_err());
        let name =
            name.map(String::from).or(known.as_ref().map(|known| known.name.clone())).or(free).unwrap_or_default();
        let new = Record { name: String::new(), standing: Standing::Serving, is_standby: false, expires: None };
        let record = known.unwrap_or(new);
        if record.name != name {
            self.check_free(&name)?;
            self.records.insert(id, Record { name: name.clone(), ..record });
            self.map.remove(id);
            self.chart(id);
        }
        Ok(name)
    }

    /// Only the secret's digest is kept. Returns the name that the proxy will have.
    pub fn invite(
        &mut self,
        secret: [u8; 16],
        name: Option<String>,
        is_standby: bool,
        expires: Timestamp,
    ) -> Result<String, String> {
        let is_taken = |name: &String| {
            self.named(name).is_ok() || self.invitations.values().any(|i| i.name == *name && !i.is_spent)
        };
        let name = name
            .or_else(|| (1..).map(|number| format!("proxy-{number}")).find(|name| !is_taken(name)))
            .unwrap_or_default();
        self.check_free(&name)?;
        if self.invitations.len() >= INVITATIONS_MAX {
            return Err(format!("{INVITATIONS_MAX} join tokens have been made in the last week, which is the limit"));
        }
        self.invitations
            .insert(Digest::of(&secret), Invitation { name: name.clone(), is_standby, expires, is_spent: false });
        Ok(name)
    }

    /// Spends a token on a new proxy. Returns when its first certificate is to expire.
    pub fn join(&mut self, secret: [u8; 16], id: ProxyId, now: Timestamp) -> Result<Timestamp, String> {
        let refused = |why: &str| Err(format!("{why}; make a new one with `cloudweave proxies token`"));
        let Invitation { name, is_standby, .. } = match self.invitations.get(&Digest::of(&secret)) {
            None => return refused("the server does not know that token"),
            Some(invitation) if invitation.is_spent => return refused("that token has been used"),
            Some(invitation) if invitation.expires <= now => return refused("that token has expired"),
            Some(invitation) => invitation.clone(),
        };
        self.check_free(&name)?;
        self.invitations.get_mut(&Digest::of(&secret)).into_iter().for_each(|invitation| invitation.is_spent = true);
        let standing = if is_standby { Standing::StandingBy } else { Standing::Serving };
        self.events.push(FleetEvent::Joined(name.clone()));
        self.records.insert(id, Record { name, standing, is_standby, expires: None });
        self.chart(id);
        Ok(self.renew(id, now))
    }

    /// Returns when a certificate issued now is to expire.
    pub fn renew(&mut self, id: ProxyId, now: Timestamp) -> Timestamp {
        let lifetime = if self.agents.contains_key(&id) {
            agents::CERTIFICATE_LIFETIME
        } else {
            self.settings.certificate_lifetime
        };
        let expires = now + lifetime;
        self.records.get_mut(&id).into_iter().for_each(|record| record.expires = Some(expires));
        expires
    }

    /// Starts a session, which ends any earlier one of the same proxy.
    pub fn connect(&mut self, id: ProxyId, address: SocketAddr, now: Timestamp) -> Result<(String, SessionId), String> {
        let record = self.members().find(|(known, _)| *known == id).map(|(_, record)| record.clone());
        let name = record.as_ref().map(|record| &record.name).or(self.map.agent(id).map(|agent| &agent.name)).cloned();
        let name = name.ok_or("this proxy has been revoked; to use the machine again, join with a new token")?;
        self.sessions_begun += 1;
        let session = SessionId(self.sessions_begun);
        self.present.insert(id, Presence { session, address, heard_at: now });
        if let Some(Record { standing: Standing::Starting(_), .. }) = record {
            self.set_standing(id, Standing::Adopted);
        }
        self.chart(id);
        self.events.extend(record.map(|record| FleetEvent::Connected(record.name)));
        Ok((name, session))
    }

    pub fn hear(&mut self, id: ProxyId, session: SessionId, beat: &Heartbeat, now: Timestamp) {
        if let Some(presence) = self.present.get_mut(&id).filter(|presence| presence.session == session) {
            presence.heard_at = now;
            self.map.observe(id, beat, now);
        }
    }

    pub fn disconnect(&mut self, id: ProxyId, session: SessionId, cause: &str) {
        if self.map.session(id) == Some(session) {
            self.present.remove(&id);
            self.chart(id);
            self.events.extend(self.records.get(&id).map(|record| FleetEvent::Lost(record.name.clone(), cause.into())));
        }
    }

    pub fn drain(&mut self, name: &str) -> Result<(), String> {
        let id = self.named(name)?;
        match self.records[&id].standing.duty() {
            Some(Duty::Resting) => self.set_standing(id, Standing::Drained),
            _ if self.map.serving().all(|other| other == id) => {
                return Err(format!("no other proxy is serving, so the work of {name} has nowhere to go"));
            }
            _ => self.set_standing(id, Standing::Draining),
        }
        Ok(())
    }

    pub fn undrain(&mut self, name: &str) -> Result<(), String> {
        let id = self.named(name)?;
        match (self.records[&id].standing, self.records[&id].is_standby) {
            (Standing::Draining | Standing::Drained, false) => self.set_standing(id, Standing::Serving),
            (Standing::Draining, true) => self.set_standing(id, Standing::Adopted),
            (Standing::Drained, true) => self.set_standing(id, Standing::StandingBy),
            _ => return Err(format!("{name} has not been drained")),
        }
        Ok(())
    }

    /// Also withdraws the unspent tokens for that name.
    pub fn revoke(&mut self, name: &str) -> Result<(), String> {
        let tokens = self.invitations.len();
        self.invitations.retain(|_, invitation| invitation.is_spent || invitation.name != name);
        match self.named(name) {
            Ok(id) => {
                self.present.remove(&id);
                self.set_standing(id, Standing::Revoked);
                Ok(())
            }
            Err(_) if self.invitations.len() < tokens => Ok(()),
            Err(unknown) => Err(unknown),
        }
    }

    /// The connected proxies that are leaving, and have somewhere to leave their work.
    pub fn leaving(&self) -> Vec<ProxyId> {
        let mut leaving = self.with_standing(|standing| standing.duty() == Some(Duty::Leaving));
        leaving.retain(|id| self.present.contains_key(id) && self.map.serving().next().is_some());
        leaving
    }

    /// No share needs this leaving proxy any more.
    pub fn let_go(&mut self, id: ProxyId) {
        let (standing, event): (_, fn(String) -> FleetEvent) = match self.records.get(&id).map(|record| record.standing)
        {
            Some(Standing::Draining) => (Standing::Drained, FleetEvent::Drained),
            Some(Standing::Releasing) => (Standing::StandingBy, FleetEvent::Stop),
            _ => return,
        };
        self.set_standing(id, standing);
        self.events.push(event(self.name(id)));
    }

    /// To be called about as often as heartbeats come.
    pub fn tick(&mut self, now: Timestamp) {
        let is_silent = |presence: &Presence| now.since(presence.heard_at) > self.settings.patience;
        let silent = self.present.iter().filter(|(_, presence)| is_silent(presence));
        for (id, session) in silent.map(|(id, presence)| (*id, presence.session)).collect::<Vec<_>>() {
            self.disconnect(id, session, "its heartbeats have stopped");
        }
        self.invitations.retain(|_, invitation| now < invitation.expires + INVITATION_MEMORY);
        self.drop_expired_links(now);
        self.map.choose_relays();
        for id in
            self.with_standing(|standing| matches!(standing, Standing::Starting(at) if now.since(at) > START_PATIENCE))
        {
            self.set_standing(id, Standing::StandingBy);
            self.events.push(FleetEvent::Stop(self.name(id)));
        }
        let standing_by = self.with_standing(|standing| matches!(standing, Standing::StandingBy | Standing::Releasing));
        let mut adopted = self.with_standing(|standing| standing == Standing::Adopted);
        adopted.retain(|id| self.present.contains_key(id));
        let is_starting = !self.with_standing(|standing| matches!(standing, Standing::Starting(_))).is_empty();
        match self.adoption.decide(&self.map, if is_starting { &[] } else { &standing_by }, &adopted, now) {
            Some(Change::Adopt(id))
                if self.present.contains_key(&id) || self.records[&id].standing == Standing::Releasing =>
            {
                self.set_standing(id, Standing::Adopted);
            }
            Some(Change::Adopt(id)) => {
                self.set_standing(id, Standing::Starting(now));
                self.events.push(FleetEvent::Start(self.name(id)));
            }
            Some(Change::Release(id)) => self.set_standing(id, Standing::Releasing),
            None => {}
        }
    }

    fn present_proxies(&self) -> impl Iterator<Item = (ProxyId, SocketAddr)> {
        self.map.proxies.keys().filter_map(|id| Some((*id, self.present.get(id)?.address)))
    }

    pub(crate) fn has_proxy_at(&self, address: SocketAddr) -> bool {
        self.present_proxies().any(|(_, at)| at == address)
    }

    pub fn directory(&self, id: ProxyId) -> Directory {
        if self.agents.contains_key(&id) {
            return self.agents_directory(id);
        }
        let neighbour = |(other, address): (ProxyId, SocketAddr)| Neighbour {
            id: other,
            name: self.name(other),
            address: Some(address),
            via: self.map.peers.get(&(other, id)).and_then(|link| link.via),
        };
        let mut directory = Directory {
            neighbours: self.present_proxies().filter(|(other, _)| *other != id).map(neighbour).collect(),
            relays: self.map.peers.iter().filter(|(_, link)| link.via == Some(id)).map(|(pair, _)| *pair).collect(),
        };
        self.add_agents_to(&mut directory, id);
        directory
    }
}
