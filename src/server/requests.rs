//! What a command can ask of a running server.

use std::sync::Arc;
use std::time::Duration;

use control_server::{AgentStatus, CommandError, FleetStatus};
use dashboard::{Handover, Host, SealedKey};
use serde::{Deserialize, Serialize};

use super::Server;
use super::hosted::Description;
use crate::Failure;
use crate::control_channel;
use crate::location::{Location, check_apart_from_state, check_newcomers, refuse_overlaps};
use crate::remotes::is_remote_name;
use crate::requests::{Reply, Request};
use crate::state::{Manifest, StateFolder};

#[derive(Serialize, Deserialize)]
pub enum ServerRequest {
    Proxies,
    Token {
        name: Option<String>,
        is_standby: bool,
        valid_for: Duration,
    },
    Drain(String),
    Undrain(String),
    Revoke(String),
    Shares,
    Add {
        share: String,
        replicas: Vec<Location>,
        allow_unsafe: Vec<String>,
        /// The own proxy of the server that was given the command, if that is not the one that leads.
        at: Option<String>,
    },
    /// With no replicas, the whole share.
    Remove {
        share: String,
        replicas: Vec<String>,
    },
    OfShare(protocol::ShareId, Request),
    /// From another server on the database, for its own proxy.
    OwnProxy(protocol::ProxyId, Option<String>),
    /// From another server on the database, with its half of the handover.
    Key(Vec<u8>),
    AdministratorLink,
    AdministratorToken,
    Agents(protocol::ShareId),
    /// With the machine's name.
    AgentLink(protocol::ShareId, String),
    /// With the agent's id.
    RevokeAgent(protocol::ShareId, String),
    ShareToken {
        share: protocol::ShareId,
        name: String,
        is_pull_only: bool,
    },
    RevokeShareToken(protocol::ShareId, String),
}

#[derive(Serialize, Deserialize)]
pub enum ServerReply {
    Proxies(FleetStatus),
    Token { token: String, name: String },
    Shares(Vec<Description>),
    OfShare(Box<Reply>),
    Secret(String),
    OwnProxy(String, protocol::link::Identity),
    Key(SealedKey),
    Agents(Vec<AgentStatus>),
    Done,
}

pub async fn ask(folder: &StateFolder, request: &ServerRequest) -> Result<ServerReply, Failure> {
    if !folder.is_servers()? {
        return Err(
            folder.failure("no server has run there; start `cloudweave server`, or give the --state that it has")
        );
    }
    let connection = control_channel::connect(folder).await;
    connection.ok_or_else(|| folder.failure("the server is not running; start `cloudweave server`"))?.ask(request).await
}

pub fn unexpected() -> Failure {
    "the running server is another version of Cloudweave; restart it".into()
}

pub async fn shares(folder: &StateFolder) -> Result<Vec<Description>, Failure> {
    match ask(folder, &ServerRequest::Shares).await? {
        ServerReply::Shares(shares) => Ok(shares),
        _ => Err(unexpected()),
    }
}

pub fn no_such_share(name: &str, names: &[String]) -> Failure {
    match names.is_empty() {
        true => "the server has no share yet; add one with `cloudweave shares add`".into(),
        false => format!("the server has no share called {name}; the names are {}", names.join(", ")),
    }
}

impl Server {
    pub async fn answer(self: Arc<Self>, request: ServerRequest) -> Result<ServerReply, Failure> {
        let done =
            |outcome: Result<(), CommandError>| outcome.map(|()| ServerReply::Done).map_err(|error| error.to_string());
        let portal = || self.portal.get().ok_or("the server is still starting");
        match request {
            ServerRequest::Proxies => Ok(ServerReply::Proxies(self.fleet())),
            ServerRequest::AdministratorLink => portal()?.administrator_link(false).await.map(ServerReply::Secret),
            ServerRequest::AdministratorToken => portal()?.administrator_token().await.map(ServerReply::Secret),
            ServerRequest::Token { name, is_standby, valid_for } => {
                let (token, name) =
                    self.hub.invite(name, is_standby, valid_for).await.map_err(|error| error.to_string())?;
                Ok(ServerReply::Token { token: token.to_string(), name })
            }
            ServerRequest::Drain(name) => done(self.hub.drain(&name).await),
            ServerRequest::Undrain(name) => done(self.hub.undrain(&name).await),
            ServerRequest::Revoke(name) => done(self.hub.revoke(&name).await),
            ServerRequest::Agents(share) => Ok(ServerReply::Agents(self.hub.agents(share))),
            ServerRequest::AgentLink(share, name) => portal()?.agent_link(share, &name).await.map(ServerReply::Secret),
            ServerRequest::RevokeAgent(share, agent) => done(self.hub.revoke_agent(share, &agent).await),
            ServerRequest::ShareToken { share, name, is_pull_only } => {
                portal()?.issue_share_token(share, name, is_pull_only).await.map(ServerReply::Secret)
            }
            ServerRequest::RevokeShareToken(share, name) => {
                portal()?.revoke_share_token(share, &name).await.map(|()| ServerReply::Done)
            }
            ServerRequest::Shares => Ok(ServerReply::Shares(self.shares.running())),
            ServerRequest::Add { share, replicas, allow_unsafe, at } => {
                self.add(share, replicas, &allow_unsafe, at).await
            }
            ServerRequest::OwnProxy(id, name) => {
                let enlisted = self.hub.own_proxy(id, name.as_deref()).await;
                enlisted
                    .map(|(name, identity)| ServerReply::OwnProxy(name, identity))
                    .map_err(|error| error.to_string())
            }
            ServerRequest::Key(_) if self.options.key_file.is_some() => {
                Err("it was given --key-file; give this one the same key".into())
            }
            ServerRequest::Key(receiver) => {
                let sealed = Handover::seal(&super::teams::read_key(&self.options.folder, None)?, &receiver);
                sealed.map(ServerReply::Key).ok_or_else(unexpected)
            }
            ServerRequest::Remove { share, replicas } => self.remove(&share, &replicas).await,
            ServerRequest::OfShare(share, request) => {
                let engine = self.shares.engine(share);
                let reply = request.put_to(&engine.ok_or("the share has just been removed")?, None).await;
                reply.map(|reply| ServerReply::OfShare(reply.into())).map_err(|error| error.to_string())
            }
        }
    }

    fn running(&self, name: &str) -> Result<Description, Failure> {
        let running = self.shares.running();
        running
            .iter()
            .find(|description| description.name == name)
            .cloned()
            .ok_or_else(|| no_such_share(name, &Vec::from_iter(running.iter().map(|share| share.name.clone()))))
    }

    fn check_usable(&self, added: &[Location], manifest: &Manifest, is_here: bool) -> Result<(), Failure> {
        let config = self.config()?;
        for location in added {
            match location {
                Location::Folder(_) if is_here && self.node.is_none() => {
                    return Err(format!(
                        "{location}: this server has no proxy of its own; write proxy://NAME{location}"
                    ));
                }
                Location::FolderAt { proxy, .. } => {
                    self.hub.check_name(proxy).map_err(|cause| format!("{location}: {cause}"))?
                }
                _ => drop(location.reach(&config.remotes)?),
            }
        }
        config.check_apart_from_history(added)?;
        check_apart_from_state(&self.options.folder.0, added)?;
        if is_here { check_newcomers(added, Some(manifest)) } else { Ok(()) }
    }

    async fn add(
        &self,
        name: String,
        added: Vec<Location>,
        allow_unsafe: &[String],
        at: Option<String>,
    ) -> Result<ServerReply, Failure> {
        let _one_at_a_time = self.rearranging.lock().await;
        if !is_remote_name(&name) {
            return Err(format!("`{name}` cannot be a share's name: use up to 64 letters, digits, - and _"));
        }
        refuse_overlaps(&added)?;
        let (own, others): (Vec<_>, Vec<_>) =
            self.descriptions().await?.into_iter().partition(|known| known.name == name);
        let mut manifest = own.into_iter().next().map_or_else(Manifest::new, |known| Ok(known.manifest))?;
        self.check_usable(&added, &manifest, at.is_none())?;
        let active =
            |manifest: &Manifest| manifest.active().map(|replica| replica.location.clone()).collect::<Vec<_>>();
        let mut all = active(&manifest);
        all.retain(|location| !added.contains(location));
        all.extend(added.clone());
        refuse_overlaps(&all)?;
        for other in &others {
            let overlap = refuse_overlaps(&[all.clone(), active(&other.manifest)].concat());
            overlap.map_err(|cause| format!("the share {} is in the way: {cause}", other.name))?;
        }
        let agents = Vec::from_iter(self.hub.agents(manifest.share()).into_iter().map(|agent| agent.name));
        manifest.enlist(&all, &agents)?;
        manifest.allow_unsafe(allow_unsafe)?;
        let is_new_folder = |location: &Location| location.folder().is_some() && added.contains(location);
        let at = at.or(self.own_proxy());
        manifest.replicas.iter_mut().filter(|one| is_new_folder(&one.location)).for_each(|one| one.at.clone_from(&at));
        self.rearrange(Description { name, manifest, is_teams: false, is_open: true }).await
    }

    async fn remove(&self, name: &str, replicas: &[String]) -> Result<ServerReply, Failure> {
        let _one_at_a_time = self.rearranging.lock().await;
        let mut description = self.running(name)?;
        if description.is_teams {
            return Err(format!("{name} is a team's share; its members and its end are a matter for the dashboard"));
        }
        description.manifest.check_called(replicas)?;
        for replica in &mut description.manifest.replicas {
            if replicas.is_empty() || replicas.iter().any(|typed| replica.is_called(typed)) {
                (replica.active, replica.allow_unsafe) = (false, false);
            }
        }
        if replicas.is_empty() {
            description.is_open = false;
            self.hub
                .revise_agents(description.manifest.share(), |_, _| None)
                .await
                .map_err(|error| error.to_string())?;
        }
        self.rearrange(description).await
    }

    async fn rearrange(&self, description: Description) -> Result<ServerReply, Failure> {
        let share = description.manifest.share();
        let config = self.config()?;
        self.hub.describe(share, &description).await.map_err(|error| self.options.folder.failure(error))?;
        let _restart = self.hub.begin_restart().await;
        self.unhost(share).await;
        if description.is_running() {
            self.host(description.clone(), "", config).await?;
        }
        Ok(ServerReply::Shares(vec![description]))
    }
}
