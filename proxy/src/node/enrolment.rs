//! Who a proxy is and which server it works for: got once with a token, and kept in `enrolment.json`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use protocol::link::{Call, Channel, Identity, JoinToken, Key, Refusal, Reply};
use protocol::{Fault, ProxyId, Timestamp};
use serde::{Deserialize, Serialize};

use super::NodeSettings;
use super::borrowed::unexpected;
use crate::record::{load_record, store_record};

const FILE: &str = "enrolment.json";
const FORMAT: u32 = 1;
/// Stands for a server whose name cannot be looked up just now.
pub(super) const ANYWHERE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// It holds a private key, so it has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Enrolment {
    format: u32,
    /// As `HOST:PORT`, or several of those with commas between.
    pub server: String,
    pub(super) proxy: ProxyId,
    pub(super) identity: Identity,
    pub(super) renew_at: Option<Timestamp>,
    /// The digest of the token that was spent on it, so that the same command can be run again.
    token: Option<protocol::Digest>,
}

/// All of one family. IPv4 goes first, since a name such as `localhost` often has an IPv6 address on which nothing listens.
pub(super) async fn resolve(servers: &str) -> Result<Vec<SocketAddr>, Fault> {
    let (mut found, mut failure) = (Vec::new(), Fault::other("it has no address"));
    for server in servers.split(',') {
        match tokio::net::lookup_host(server).await {
            Ok(addresses) => found.extend(addresses),
            Err(error) => failure = Fault::other(format!("cannot look it up: {error}")),
        }
    }
    let is_ipv6 = found.iter().map(SocketAddr::is_ipv6).min().ok_or(failure)?;
    found.retain(|address| address.is_ipv6() == is_ipv6);
    Ok(found)
}

/// Dials all, and takes the first that answers. There is at least one.
pub(super) async fn first_to_answer<T, F: Future<Output = Result<T, Refusal>>>(
    addresses: Vec<SocketAddr>,
    dial: impl Fn(SocketAddr) -> F,
) -> Result<T, Refusal> {
    futures::future::select_ok(addresses.into_iter().map(|address| Box::pin(dial(address))))
        .await
        .map(|(first, _)| first)
}

impl Enrolment {
    /// For the server's own proxy, which is given its identity afresh at each start.
    pub fn within_server(server: SocketAddr, proxy: ProxyId, identity: Identity) -> Self {
        Self { format: FORMAT, server: server.to_string(), proxy, identity, renew_at: None, token: None }
    }

    /// Spends the token, and stores the result.
    pub async fn join(settings: &NodeSettings, server: String, token: &JoinToken) -> Result<Self, Fault> {
        let ask = async {
            let addresses = resolve(&server).await?;
            let endpoint = NodeSettings { listen: None, ..settings.clone() }.bind(addresses[0])?;
            let call = |public_key| Call::Join { secret: token.secret, public_key };
            let joined = Self::ask(
                first_to_answer(addresses, |address| endpoint.dial_server_to_join(address, token)).await?,
                server.clone(),
                token,
                call,
            )
            .await;
            endpoint.close().await;
            joined
        };
        let enrolment = ask.await.map_err(|fault| Fault::other(format!("cannot join {server}: {fault}")))?;
        enrolment.store(&settings.state).map(|()| enrolment)
    }

    /// Has a new key certified, on a connection that comes with its authority. `call` is given the public key.
    pub async fn ask(
        (channel, authority): (Channel, Vec<u8>),
        server: String,
        token: &JoinToken,
        call: impl FnOnce(Vec<u8>) -> Call,
    ) -> Result<Self, Fault> {
        let key = Key::generate()?;
        let reply = channel.call(&call(key.public()?)).await?;
        let Reply::Joined { proxy, certificate, renew_at } = reply else { return Err(unexpected()) };
        let (identity, token) = (Identity { authority, certificate, key }, Some(protocol::Digest::of(&token.secret)));
        Ok(Self { format: FORMAT, server, proxy, identity, renew_at: Some(renew_at), token })
    }

    pub fn id(&self) -> ProxyId {
        self.proxy
    }

    pub fn was_got_with(&self, token: &JoinToken) -> bool {
        self.token == Some(protocol::Digest::of(&token.secret))
    }

    /// `None` if this state has never joined a server.
    pub fn load(state: &Path) -> Result<Option<Self>, Fault> {
        load_record(&state.join(FILE), FORMAT)
    }

    pub fn store(&self, state: &Path) -> Result<(), Fault> {
        store_record(&state.join(FILE), self)
    }
}
