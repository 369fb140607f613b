//! Members' agents: their links, their rights, and the tunnel for those that cannot use UDP.

use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::http::StatusCode;
use axum::response::Response;
use control_server::{AgentTerms, Hub, plain_name};
use futures::{SinkExt, StreamExt};
use protocol::link::{AgentLink, tunnel};
use protocol::{ProxyId, ShareId};
use tokio::sync::mpsc;

use crate::host::HostedShare;
use crate::http::{Visit, Work};
use crate::portal::Portal;
use crate::refusal::{Answer, Refusal};
use crate::secrets::id_bytes;
use crate::teams::{Role, checked_name};

impl Portal {
    /// In a team's share the agent is `person`'s, and has that person's rights from moment to moment.
    pub(crate) async fn invite_agent(
        &self,
        hosted: &HostedShare,
        person: Option<&str>,
        machine: &str,
    ) -> Answer<String> {
        let (hub, machine, _in_order) = (self.hub()?, checked_name(machine)?, self.arranging.lock().await);
        let (name, person, role) = {
            let directory = self.registry.read();
            match directory.shares.get(&hosted.id.to_string()) {
                None => (plain_name(&machine), None, Role::Editor),
                Some(share) => {
                    let nobodys = || Refusal::clash("in a team's share, each member makes their own link on its page");
                    let person = person.ok_or_else(nobodys)?;
                    let role = directory.role(person, &share.team).ok_or_else(|| Refusal::no_such("share"))?;
                    (
                        format!("{} on {}", plain_name(&directory.name_of(person)), plain_name(&machine)),
                        Some(person.into()),
                        role,
                    )
                }
            }
        };
        if hosted.replicas.iter().any(|replica| replica.name == name) || control_server::is_reserved_name(&name) {
            return Err(Refusal::clash(format!("the name {name} is taken in this share; choose another")));
        }
        let token = hub
            .invite_agent(AgentTerms { share: hosted.id, name, person, receives_only: role == Role::Viewer })
            .await?;
        Ok(AgentLink { origin: self.address.origin.clone(), port: hub.address()?.port(), token }.to_string())
    }

    /// For a share that is run from the command line.
    pub async fn agent_link(&self, share: ShareId, name: &str) -> Result<String, String> {
        let hosted = self.host.share(share).await.ok_or("the share has just been removed")?;
        self.invite_agent(&hosted, None, name).await.map_err(|refusal| refusal.message)
    }

    /// Gives a team's share's agents their members' present rights. The caller holds `arranging`.
    pub(crate) async fn revise_agents(&self, share: &str) -> Answer<()> {
        let Some((hub, id)) = self.host.hub().zip(id_bytes(share)) else { return Ok(()) };
        let role = |person: &str| {
            let directory = self.registry.read();
            directory.role(person, &directory.shares.get(share)?.team)
        };
        let people = hub.agents(ShareId(id)).into_iter().filter_map(|agent| agent.person);
        let roles: std::collections::BTreeMap<_, _> =
            people.filter_map(|person| Some((person.clone(), role(&person)?))).collect();
        Ok(hub.revise_agents(ShareId(id), |_, terms| Some(*roles.get(terms.person.as_ref()?)? == Role::Viewer)).await?)
    }

    pub(crate) async fn revise_agents_of(&self, team: &str) -> Answer<()> {
        let _in_order = self.arranging.lock().await;
        let shares: Vec<String> = self.registry.read().shares_of(team).map(|(id, _)| id.clone()).collect();
        for share in shares {
            self.revise_agents(&share).await?;
        }
        Ok(())
    }
}

async fn carry(hub: &Hub, agent: ProxyId, socket: WebSocket) {
    let ((mut sink, mut messages), (from_agent, arrived)) = (socket.split(), mpsc::channel(4));
    let (to_agent, mut leaving) = mpsc::channel(tunnel::QUEUED_PACKETS_MAX);
    let receive = async {
        while let Some(Ok(message)) = messages.next().await {
            if let Message::Binary(batch) = message {
                from_agent.send(tunnel::read_batch(&batch)?).await.ok()?;
            }
        }
        Some(())
    };
    let send = async {
        while let Some(batch) = tunnel::next_batch(&mut leaving).await
            && sink.send(Message::binary(batch)).await.is_ok()
        {}
    };
    tokio::select! {
        _ = receive => {}
        () = send => {}
        ended = hub.tunnel(agent, arrived, to_agent) => ended.unwrap_or_else(|fault| tracing::warn!("an agent's tunnel failed: {fault}")),
    }
}

pub async fn open_tunnel(visit: Visit, upgrade: WebSocketUpgrade) -> Answer<Response> {
    let (hub, token) = (visit.portal.hub()?, visit.bearer().and_then(|bearer| bearer.parse().ok()));
    let token = token.ok_or_else(|| Refusal::invalid("this address is for agents"))?;
    let agent = hub.admits_to_tunnel(&token).ok_or_else(|| Refusal::new(StatusCode::GONE, "there is no such agent"))?;
    let turn = visit.portal.limits.take_turn(Work::Tunnel, &agent.to_string())?;
    let upgrade = upgrade.max_message_size(tunnel::BATCH_BYTES_MAX).max_frame_size(tunnel::BATCH_BYTES_MAX);
    Ok(upgrade.on_upgrade(async move |socket| {
        let _turn = turn;
        carry(&hub, agent, socket).await;
    }))
}
