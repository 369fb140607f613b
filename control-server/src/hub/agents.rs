//! What the hub does for agents: their links, their few calls, and the tunnel for those that cannot use UDP.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use protocol::link::tunnel::{self, Packet};
use protocol::link::{Call, JoinToken, Reply};
use protocol::{Fault, ProxyId, ShareId};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use super::{Hub, random};
use crate::engine::CommandError;
use crate::fleet::{AgentRole, AgentStatus, AgentTerms};

const AGENT_LINK_LIFE: Duration = Duration::from_hours(24);
/// Even an idle agent sends several packets in this time.
const TUNNEL_PATIENCE: Duration = Duration::from_mins(1);

impl Hub {
    pub async fn invite_agent(&self, terms: AgentTerms) -> Result<JoinToken, CommandError> {
        let (id, token) =
            (ProxyId(random()?), JoinToken { authority: self.authority.fingerprint(), secret: random()? });
        self.command(|fleet, now| fleet.invite_agent(id, token.secret, terms, now + AGENT_LINK_LIFE)).await?;
        Ok(token)
    }

    pub fn agents(&self, share: ShareId) -> Vec<AgentStatus> {
        self.state.lock().fleet.agents_of(share)
    }

    /// Each agent's sync stops at once, and its files stay where they are. See [`crate::Fleet::revise_agents`].
    pub async fn revise_agents(
        &self,
        share: ShareId,
        revise: impl Fn(ProxyId, &AgentTerms) -> Option<bool>,
    ) -> Result<(), CommandError> {
        Ok(self.transact(|fleet, _| fleet.revise_agents(share, revise)).await?)
    }

    pub async fn revoke_agent(&self, share: ShareId, agent: &str) -> Result<(), CommandError> {
        self.revise_agents(share, |id, terms| (id.to_string() != agent).then_some(terms.receives_only)).await
    }

    pub(super) async fn reply_to_agent(&self, terms: AgentTerms, role: AgentRole, call: Call) -> Result<Reply, Fault> {
        let engine = self.state.lock().engines.get(&terms.share).cloned();
        let engine = engine.ok_or_else(|| Fault::other("the share is not running just now; try again in a moment"));
        match call {
            Call::Notices(notices) => {
                let (engine, person) = (engine?, terms.person.as_deref());
                let noted = engine.transact(|share, now| share.await_changes(person, &notices, now)).await;
                noted.map(|()| Reply::Done).map_err(|error| Fault::other(error.to_string()))
            }
            Call::Command(request) => self.lender.command(&engine?, &terms, role, &request).await.map(Reply::Answer),
            _ => Err(Fault::other("an agent may not ask that")),
        }
    }

    pub fn admits_to_tunnel(&self, token: &JoinToken) -> Option<ProxyId> {
        self.state.lock().fleet.agent_with_pass(token.secret)
    }

    fn own_address(&self) -> Result<SocketAddr, Fault> {
        let mut address = self.address()?;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                IpAddr::from(Ipv4Addr::LOCALHOST)
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        Ok(address)
    }

    /// Passes an agent's packets to this server and its proxies, and to nowhere else, until either side ends. They are
    /// QUIC's, so nothing on the way can read them.
    pub async fn tunnel(
        &self,
        agent: ProxyId,
        mut from_agent: mpsc::Receiver<Vec<Packet>>,
        to_agent: mpsc::Sender<Packet>,
    ) -> Result<(), Fault> {
        let server = self.own_address()?;
        let four = tunnel::bind((Ipv4Addr::UNSPECIFIED, 0).into())?;
        let six = tunnel::bind((Ipv6Addr::UNSPECIFIED, 0).into()).ok();
        let is_allowed = |address: SocketAddr| address == server || self.state.lock().fleet.has_proxy_at(address);
        let pass_back = async |socket: Option<&UdpSocket>| -> Option<()> {
            let Some(socket) = socket else { return std::future::pending().await };
            let mut buffer = [0; tunnel::PACKET_BYTES_MAX];
            loop {
                // Some systems report here that an earlier packet found nobody.
                let Ok((len, from)) = socket.recv_from(&mut buffer).await else { continue };
                if is_allowed(from) {
                    let address = if from == server { tunnel::SERVER } else { from };
                    to_agent.send(Packet { address, bytes: buffer[..len].to_vec() }).await.ok()?;
                }
            }
        };
        let pass_on = async {
            while let Ok(Some(packets)) = tokio::time::timeout(TUNNEL_PATIENCE, from_agent.recv()).await {
                for Packet { address, bytes } in packets {
                    let to = if address == tunnel::SERVER { server } else { address };
                    let socket = if to.is_ipv4() { Some(&four) } else { six.as_ref() };
                    if let Some(socket) = socket.filter(|_| is_allowed(to)) {
                        // QUIC makes up for a packet that is lost.
                        let _ = socket.send_to(&bytes, to).await;
                    }
                }
                if self.state.lock().fleet.agent(agent).is_none() {
                    break;
                }
            }
        };
        tokio::select! {
            () = pass_on => {}
            _ = pass_back(Some(&four)) => {}
            _ = pass_back(six.as_ref()) => {}
        }
        Ok(())
    }
}
