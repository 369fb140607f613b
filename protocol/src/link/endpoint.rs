//! One UDP socket: its QUIC settings, and dialling and accepting on it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{AckFrequencyConfig, ConnectionError, TransportConfig, VarInt};
use tokio::sync::mpsc;

use super::congestion::RateWindows;
use super::frames::broken;
use super::identity::{Identity, SERVER_NAME, failed, host_name};
use super::tunnel::{self, Packet, QUEUED_PACKETS_MAX};
use super::{Channel, JoinToken, Refusal};
use crate::{Fault, ProxyId};

/// The wire protocols' versions. Ends that differ fail the handshake.
const CONTROL_PROTOCOL: &[u8] = b"cloudweave-control/1";
const MESH_PROTOCOL: &[u8] = b"cloudweave-mesh/1";

const CALLS_AT_ONCE: u32 = 256;
const STREAM_WINDOW: u32 = 8 << 20;
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
/// A connection that has been silent for this long is broken, unless the control server says otherwise.
const PATIENCE: Duration = Duration::from_secs(10);
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(5);

struct Settings {
    identity: Option<Identity>,
    patience: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Server,
    Proxy,
    Agent,
}

pub(super) fn bind_socket(address: SocketAddr) -> std::io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    // The system may grant less, which only costs speed.
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER_BYTES);
    let _ = socket2::SockRef::from(&socket).set_send_buffer_size(SOCKET_BUFFER_BYTES);
    Ok(socket)
}

pub struct Endpoint {
    socket: quinn::Endpoint,
    kind: Kind,
    /// Under a limit, a sender may not run far ahead of what we read.
    stream_window: u32,
    settings: Mutex<Settings>,
}

impl Endpoint {
    fn bind(address: SocketAddr, kind: Kind, rate_max: Option<u64>) -> Result<Self, Fault> {
        let cannot = |error| Fault::other(format!("cannot listen on UDP {address}: {error}"));
        let socket = bind_socket(address).map_err(cannot)?;
        let socket = quinn::Endpoint::new(Default::default(), None, socket, Arc::new(quinn::TokioRuntime));
        let stream_window =
            rate_max.map_or(STREAM_WINDOW, |rate| (rate / 2).clamp(16 << 10, STREAM_WINDOW.into()) as u32);
        let settings = Mutex::new(Settings { identity: None, patience: PATIENCE });
        Ok(Self { socket: socket.map_err(cannot)?, kind, stream_window, settings })
    }

    pub fn for_server(address: SocketAddr, identity: Identity, patience: Duration) -> Result<Self, Fault> {
        let endpoint = Self::bind(address, Kind::Server, None)?;
        endpoint.settings.lock().patience = patience;
        endpoint.set_identity(identity).map(|()| endpoint)
    }

    /// It accepts nobody until it has an identity.
    pub fn for_proxy(address: SocketAddr, incoming_rate_max: Option<u64>) -> Result<Self, Fault> {
        Self::bind(address, Kind::Proxy, incoming_rate_max)
    }

    /// It never accepts anybody, and reaches nobody until it has been pointed somewhere.
    pub fn for_agent(incoming_rate_max: Option<u64>) -> Result<Self, Fault> {
        Self::bind((Ipv4Addr::LOCALHOST, 0).into(), Kind::Agent, incoming_rate_max)
    }

    /// Takes a new socket from which this address can be dialled.
    pub fn point_at(&self, server: SocketAddr) -> Result<(), Fault> {
        let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        Ok(self.socket.rebind(bind_socket((any, 0).into())?)?)
    }

    /// From now on its packets come out of the receiver, and go in through the sender.
    pub fn point_at_tunnel(&self) -> Result<(mpsc::Receiver<Packet>, mpsc::Sender<Packet>), Fault> {
        let ((outgoing, sent), (received, incoming)) =
            (mpsc::channel(QUEUED_PACKETS_MAX), mpsc::channel(QUEUED_PACKETS_MAX));
        self.socket.rebind_abstract(Arc::new(tunnel::Socket { outgoing, incoming: Mutex::new(incoming) }))?;
        Ok((sent, received))
    }

    fn transport(&self, protocol: &[u8]) -> Arc<TransportConfig> {
        let (mut transport, patience) = (TransportConfig::default(), self.settings.lock().patience);
        let mut acknowledging = AckFrequencyConfig::default();
        acknowledging.ack_eliciting_threshold(VarInt::from_u32(7)).max_ack_delay(Some(Duration::from_millis(10)));
        let is_mesh = protocol == MESH_PROTOCOL;
        transport
            .max_concurrent_bidi_streams(CALLS_AT_ONCE.into())
            .max_concurrent_uni_streams(u32::from(!is_mesh).into())
            .stream_receive_window(if is_mesh { self.stream_window } else { STREAM_WINDOW }.into())
            // Blocks must never use these up, or a small edit would wait behind them.
            .receive_window(if is_mesh { 256u32 << 20 } else { 2 * STREAM_WINDOW }.into())
            .send_window(256 << 20)
            // One block after another, so that each is stored, and can be uploaded, as early as possible.
            .send_fairness(false)
            .datagram_receive_buffer_size(None)
            .congestion_controller_factory(Arc::new(RateWindows))
            .ack_frequency_config(Some(acknowledging))
            .initial_rtt(Duration::from_millis(150))
            .max_idle_timeout(patience.try_into().ok())
            .keep_alive_interval(Some(patience / 4));
        Arc::new(transport)
    }

    /// Connections that are open stay so.
    pub fn set_identity(&self, identity: Identity) -> Result<(), Fault> {
        let protocol = if self.kind == Kind::Server { CONTROL_PROTOCOL } else { MESH_PROTOCOL };
        let mut tls = identity.accepting(self.kind == Kind::Server)?;
        tls.alpn_protocols = vec![protocol.to_vec()];
        let mut config = quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).map_err(failed)?));
        config.transport_config(self.transport(protocol)).max_incoming(1024);
        self.socket.set_server_config((self.kind != Kind::Agent).then_some(config));
        self.settings.lock().identity = Some(identity);
        Ok(())
    }

    /// How long the connections made from now on may be silent.
    pub fn set_patience(&self, patience: Duration) {
        self.settings.lock().patience = patience;
    }

    pub fn address(&self) -> Result<SocketAddr, Fault> {
        self.socket.local_addr().map_err(broken)
    }

    async fn dial(
        &self,
        address: SocketAddr,
        name: &str,
        protocol: &[u8],
        token: Option<&JoinToken>,
    ) -> Result<Channel, Refusal> {
        let unusable = |error: &dyn std::fmt::Display| Refusal::Lasting(error.to_string());
        let identity = self.settings.lock().identity.clone();
        let tls = token.map(JoinToken::dialling).or(identity.map(|identity| identity.dialling()));
        let mut tls = tls.ok_or_else(|| unusable(&"there is no certificate"))?.map_err(|fault| unusable(&fault))?;
        tls.alpn_protocols = vec![protocol.to_vec()];
        let mut config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).map_err(|e| unusable(&e))?));
        config.transport_config(self.transport(protocol));
        let connecting =
            self.socket.connect_with(config, address, name).map_err(|e| Refusal::Passing(e.to_string()))?;
        let connected = tokio::time::timeout(HANDSHAKE_PATIENCE, connecting).await;
        Ok(Channel::new(connected.unwrap_or(Err(ConnectionError::TimedOut))?, protocol == MESH_PROTOCOL))
    }

    pub async fn dial_server(&self, address: SocketAddr) -> Result<Channel, Refusal> {
        self.dial(address, SERVER_NAME, CONTROL_PROTOCOL, None).await
    }

    /// Also gives the certificate of the authority that the token pins.
    pub async fn dial_server_to_join(
        &self,
        address: SocketAddr,
        token: &JoinToken,
    ) -> Result<(Channel, Vec<u8>), Refusal> {
        let channel = self.dial(address, SERVER_NAME, CONTROL_PROTOCOL, Some(token)).await?;
        let authority = token.authority_among(&channel.certificates()).map(|certificate| certificate.to_vec());
        Ok((channel, authority.unwrap_or_default()))
    }

    /// The far end must prove that it is `proxy`.
    pub async fn dial_proxy(&self, address: SocketAddr, proxy: ProxyId) -> Result<Channel, Refusal> {
        self.dial(address, &host_name(proxy), MESH_PROTOCOL, None).await
    }

    /// `None` once the endpoint is closed.
    pub async fn accept(&self) -> Option<Incoming> {
        Some(Incoming(self.socket.accept().await?, self.kind != Kind::Server))
    }

    /// Tells every other end, and waits a moment for that to go out.
    pub async fn close(&self) {
        self.socket.close(0u32.into(), b"it is stopping");
        let _ = tokio::time::timeout(Duration::from_millis(20), self.socket.wait_idle()).await;
    }
}

pub struct Incoming(quinn::Incoming, bool);

impl Incoming {
    pub fn address(&self) -> SocketAddr {
        self.0.remote_address()
    }

    pub async fn shake_hands(self) -> Result<Channel, Refusal> {
        let connected = tokio::time::timeout(HANDSHAKE_PATIENCE, self.0.into_future()).await;
        Ok(Channel::new(connected.unwrap_or(Err(ConnectionError::TimedOut))?, self.1))
    }
}
