//! A server while another leads. It serves every proxy, agent, browser and command by way of the leader, and its own
//! proxy works like any other.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use dashboard::Handover;
use proxy::Node;

use super::council::{Councillor, LOOK_INTERVAL, Seat};
use super::requests::{ServerReply, ServerRequest, unexpected};
use super::{Options, relay, start_own_proxy};
use crate::config::Config;
use crate::location::{check_apart_from_state, check_newcomers};
use crate::state::{KEY_FILE, Manifest, StateFolder, random_bytes};
use crate::{Failure, control_channel, output};

/// A leader that has started again meanwhile will never answer.
const FIRST_ERRANDS_PATIENCE: Duration = Duration::from_secs(30);

impl Councillor {
    async fn ask_leader(&self, request: &ServerRequest) -> Result<ServerReply, Failure> {
        let request = serde_json::to_vec(request).map_err(|error| error.to_string())?;
        let reply = self.council.send_errand(i64::from_le_bytes(random_bytes()?), &request).await;
        serde_json::from_slice::<Result<_, Failure>>(&reply.map_err(|error| error.to_string())?)
            .map_err(|_| unexpected())?
    }

    async fn pass_on(
        self,
        mut request: ServerRequest,
        folder: StateFolder,
        own_proxy: Option<String>,
    ) -> Result<ServerReply, Failure> {
        if let ServerRequest::Add { replicas, at, .. } = &mut request
            && let Some(location) = replicas.iter().find(|location| location.folder().is_some())
        {
            check_apart_from_state(&folder.0, replicas)?;
            check_newcomers(replicas, Some(&Manifest::new()?))?;
            *at = Some(own_proxy.ok_or_else(|| format!("{location}: this server has no proxy of its own"))?);
        }
        self.ask_leader(&request).await
    }

    /// So that it can open members' secrets when its turn comes.
    async fn fetch_key(&self, folder: &StateFolder) -> Result<(), Failure> {
        let (handover, public) = Handover::begin().ok_or("the system gives no random numbers")?;
        let reply = self
            .ask_leader(&ServerRequest::Key(public))
            .await
            .map_err(|cause| format!("the leading server: {cause}"))?;
        let ServerReply::Key(sealed) = reply else { return Err(unexpected()) };
        folder.write(KEY_FILE, &handover.open(&sealed).ok_or_else(unexpected)?)
    }

    async fn prepare(
        &self,
        options: &Options,
        config: &Config,
        leader: &Seat,
    ) -> Result<Option<(String, Arc<Node>)>, Failure> {
        if options.key_file.is_none() {
            self.fetch_key(&options.folder).await?;
        }
        if !options.has_proxy {
            return Ok(None);
        }
        match self.ask_leader(&ServerRequest::OwnProxy(options.folder.server_id()?, options.proxy_name.clone())).await?
        {
            ServerReply::OwnProxy(name, identity) => {
                Ok(Some((name, start_own_proxy(options, config, leader.udp, identity).await?)))
            }
            _ => Err(unexpected()),
        }
    }

    /// Returns when the leader has changed.
    pub async fn follow(
        &self,
        options: &Options,
        config: &Config,
        http: SocketAddr,
        leader: &Seat,
    ) -> Result<(), Failure> {
        let (packets, streams) = relay::bind(options.listen, http).await?;
        let serve = async {
            let prepared = loop {
                if let Ok(prepared) =
                    tokio::time::timeout(FIRST_ERRANDS_PATIENCE, self.prepare(options, config, leader)).await
                {
                    break prepared?;
                }
            };
            let (own, folder, name) = (self.clone(), options.folder.clone(), prepared.map(|(name, _)| name));
            let answer = move |request| own.clone().pass_on(request, folder.clone(), name.clone());
            let _listening =
                control_channel::listen(&options.folder, answer).map_err(|error| options.folder.failure(error))?;
            output::warn(&format!(
                "Listening on {} (UDP) and {http}. The server at {} leads. Ctrl-C stops.",
                options.listen, leader.udp
            ));
            std::future::pending().await
        };
        let watch = async {
            // While the database is away, nobody can take over.
            while self.leader().await.ok().is_none_or(|now| now == *leader) {
                tokio::time::sleep(LOOK_INTERVAL).await;
            }
            Ok(())
        };
        tokio::select! {
            ended = serve => ended,
            ended = watch => ended,
            never = relay::pass_packets(packets, leader.udp, &self.council) => match never {},
            never = relay::pass_streams(streams, leader.http) => match never {},
        }
    }
}
