//! Who a proxy is and which server it works for: got once with a token, and kept in `enrolment.json`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use cloud_adapters::cloud::write_private;
use protocol::link::{Call, Identity, JoinToken, Key, Reply};
use protocol::{Fault, ProxyId, Timestamp};
use serde::{Deserialize, Serialize};

use super::NodeSettings;
use super::borrowed::unexpected;

const FILE: &str = "enrolment.json";
const FORMAT: u32 = 1;
/// Stands for a server whose name cannot be looked up just now.
pub(super) const ANYWHERE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// It holds a private key, so it has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Enrolment {
    format: u32,
    /// As `HOST:PORT`.
    pub server: String,
    pub(super) proxy: ProxyId,
    pub(super) identity: Identity,
    pub(super) renew_at: Option<Timestamp>,
    /// The digest of the token that was spent on it, so that the same command can be run again.
    token: Option<protocol::Digest>,
}

/// IPv4 goes first, since a name such as `localhost` often has an IPv6 address on which nothing listens.
pub(super) async fn resolve(server: &str) -> Result<SocketAddr, Fault> {
    let found =
        tokio::net::lookup_host(server).await.map_err(|error| Fault::other(format!("cannot look it up: {error}")))?;
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| Fault::other("it has no address"))
}

impl Enrolment {
    /// For the server's own proxy, which is given its identity afresh at each start.
    pub fn within_server(server: SocketAddr, proxy: ProxyId, identity: Identity) -> Self {
        Self { format: FORMAT, server: server.to_string(), proxy, identity, renew_at: None, token: None }
    }

    /// Spends the token, and stores the result.
    pub async fn join(settings: &NodeSettings, server: String, token: &JoinToken) -> Result<Self, Fault> {
        let key = Key::generate()?;
        let ask = async {
            let address = resolve(&server).await?;
            let endpoint = NodeSettings { listen: None, ..settings.clone() }.bind(address)?;
            let (channel, authority) = endpoint.dial_server_to_join(address, token).await?;
            let reply = channel.call(&Call::Join { secret: token.secret, public_key: key.public()? }).await;
            endpoint.close().await;
            reply.map(|reply| (reply, authority))
        };
        let joined = ask.await.map_err(|fault| Fault::other(format!("cannot join {server}: {fault}")))?;
        let (Reply::Joined { proxy, certificate, renew_at }, authority) = joined else { return Err(unexpected()) };
        let (identity, token) = (Identity { authority, certificate, key }, Some(protocol::Digest::of(&token.secret)));
        let enrolment = Self { format: FORMAT, server, proxy, identity, renew_at: Some(renew_at), token };
        enrolment.store(&settings.state).map(|()| enrolment)
    }

    pub fn was_got_with(&self, token: &JoinToken) -> bool {
        self.token == Some(protocol::Digest::of(&token.secret))
    }

    /// `None` if this state has never joined a server.
    pub fn load(state: &Path) -> Result<Option<Self>, Fault> {
        #[derive(Deserialize)]
        struct Format {
            format: u32,
        }
        let file = state.join(FILE);
        let unusable = |cause: &dyn std::fmt::Display| Fault::other(format!("{}: {cause}", file.display()));
        let bytes = match std::fs::read(&file) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(|error| unusable(&error))?,
        };
        let damaged = |error| unusable(&format!("it is damaged ({error}); remove it, and join with a new token"));
        if serde_json::from_slice::<Format>(&bytes).map_err(damaged)?.format > FORMAT {
            return Err(unusable(&"it was written by a newer version of Cloudweave; upgrade to open it"));
        }
        serde_json::from_slice(&bytes).map(Some).map_err(damaged)
    }

    pub fn store(&self, state: &Path) -> Result<(), Fault> {
        let file = state.join(FILE);
        let stored = serde_json::to_vec(self).map_err(Into::into).and_then(|bytes| write_private(&file, &bytes));
        stored.map_err(|error| Fault::other(format!("cannot write {}: {error}", file.display())))
    }
}
