//! Requests over long-lived, mutually authenticated QUIC connections, one stream for each request.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{Connection, RecvStream, SendStream, TransportConfig};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;

use super::identity::{Identity, host_name};
use super::{FRAME_BYTES_MAX, Peer, Request, Response};
use crate::{Fault, ProxyId, ShareId};

const REQUESTS_AT_ONCE: u32 = 64;
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// Bytes of requests and responses on the links that an endpoint opened.
#[derive(Debug, Default)]
pub struct Traffic(AtomicU64);

impl Traffic {
    pub fn bytes(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

pub struct Endpoint {
    socket: quinn::Endpoint,
    traffic: Arc<Traffic>,
}

fn broken(error: impl std::fmt::Display) -> Fault {
    Fault::other(format!("the link between proxies failed: {error}"))
}

impl Endpoint {
    pub fn bind(address: SocketAddr, identity: &Identity) -> Result<Self, Fault> {
        let (server_tls, client_tls) = identity.tls()?;
        let mut transport = TransportConfig::default();
        transport
            .max_concurrent_bidi_streams(REQUESTS_AT_ONCE.into())
            .max_concurrent_uni_streams(0u32.into())
            .receive_window((2 * FRAME_BYTES_MAX as u32).into())
            .keep_alive_interval(Some(KEEP_ALIVE));
        let transport = Arc::new(transport);
        let server_tls = QuicServerConfig::try_from(server_tls).map_err(broken)?;
        let mut server = quinn::ServerConfig::with_crypto(Arc::new(server_tls));
        server.transport_config(transport.clone());
        let mut client = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(client_tls).map_err(broken)?));
        client.transport_config(transport);
        let mut socket = quinn::Endpoint::server(server, address).map_err(broken)?;
        socket.set_default_client_config(client);
        Ok(Self { socket, traffic: Arc::default() })
    }

    pub fn address(&self) -> Result<SocketAddr, Fault> {
        self.socket.local_addr().map_err(broken)
    }

    pub fn traffic(&self) -> Arc<Traffic> {
        self.traffic.clone()
    }

    /// Answers every authenticated peer with `service`, until this endpoint is dropped.
    pub fn serve(&self, service: Arc<dyn Peer>) {
        let socket = self.socket.clone();
        tokio::spawn(async move {
            while let Some(incoming) = socket.accept().await {
                let service = service.clone();
                tokio::spawn(async move {
                    match incoming.await {
                        Ok(connection) => serve_connection(connection, service).await,
                        Err(error) => tracing::warn!("refused a proxy: {error}"),
                    }
                });
            }
        });
    }

    /// A link that connects when first used, and again after a break. The far end must prove that it is `proxy`.
    pub fn link_to(&self, proxy: ProxyId, address: SocketAddr) -> Arc<dyn Peer> {
        let (socket, traffic) = (self.socket.clone(), self.traffic.clone());
        Arc::new(Link { socket, traffic, proxy, address, connection: Mutex::default() })
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.socket.close(0u32.into(), b"stopping");
    }
}

async fn serve_connection(connection: Connection, service: Arc<dyn Peer>) {
    while let Ok((send, receive)) = connection.accept_bi().await {
        let service = service.clone();
        tokio::spawn(async move {
            let response = match read_frame::<(ShareId, Request)>(receive).await {
                Ok(((share, request), _)) => service.ask(share, request).await,
                Err(fault) => Err(fault),
            };
            if let Err(fault) = write_frame(send, &response).await {
                tracing::debug!("{fault}");
            }
        });
    }
}

async fn write_frame(mut stream: SendStream, message: &impl Serialize) -> Result<usize, Fault> {
    let frame = postcard::to_stdvec(message).map_err(broken)?;
    let len = frame.len();
    stream.write_chunk(frame.into()).await.map_err(broken)?;
    stream.finish().map_err(broken)?;
    Ok(len)
}

async fn read_frame<T: DeserializeOwned>(mut stream: RecvStream) -> Result<(T, usize), Fault> {
    let frame = stream.read_to_end(FRAME_BYTES_MAX).await.map_err(broken)?;
    Ok((postcard::from_bytes(&frame).map_err(broken)?, frame.len()))
}

struct Link {
    socket: quinn::Endpoint,
    traffic: Arc<Traffic>,
    proxy: ProxyId,
    address: SocketAddr,
    connection: Mutex<Option<Connection>>,
}

impl Link {
    async fn connected(&self) -> Result<Connection, Fault> {
        let mut slot = self.connection.lock().await;
        if let Some(connection) = slot.as_ref().filter(|connection| connection.close_reason().is_none()) {
            return Ok(connection.clone());
        }
        let connecting = self.socket.connect(self.address, &host_name(self.proxy)).map_err(broken)?;
        Ok(slot.insert(connecting.await.map_err(broken)?).clone())
    }
}

#[async_trait]
impl Peer for Link {
    async fn ask(&self, share: ShareId, request: Request) -> Result<Response, Fault> {
        let (send, receive) = self.connected().await?.open_bi().await.map_err(broken)?;
        let sent = write_frame(send, &(share, request)).await?;
        let (response, received) = read_frame::<Result<Response, Fault>>(receive).await?;
        self.traffic.0.fetch_add((sent + received) as u64, Ordering::Relaxed);
        response
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Content;
    use crate::link::Authority;

    const SHARE: ShareId = ShareId([7; 16]);
    const SERVER: ProxyId = ProxyId([1; 16]);
    const CLIENT: ProxyId = ProxyId([2; 16]);

    /// Answers with as many bytes as were asked for.
    struct Zeros;

    #[async_trait]
    impl Peer for Zeros {
        async fn ask(&self, _: ShareId, request: Request) -> Result<Response, Fault> {
            let Request::Block(pieces) = request else { return Err(Fault::other("not a block")) };
            Ok(Response::Block(vec![0; pieces[0].size as usize]))
        }
    }

    fn endpoint(identity: &Identity) -> Endpoint {
        Endpoint::bind(([127, 0, 0, 1], 0).into(), identity).unwrap()
    }

    fn block_of(size: usize) -> Request {
        Request::Block(vec![Content { size: size as u64, ..Content::of(b"") }])
    }

    #[tokio::test]
    async fn only_proxies_of_one_authority_can_talk() {
        let authority = Authority::generate().unwrap();
        let identity = authority.issue(SERVER).unwrap();
        let server = endpoint(&identity);
        server.serve(Arc::new(Zeros));
        let address = server.address().unwrap();

        let stranger = endpoint(&Authority::generate().unwrap().issue(CLIENT).unwrap().trusting(&identity));
        assert!(stranger.link_to(SERVER, address).ask(SHARE, block_of(3)).await.is_err());

        let member = endpoint(&authority.issue(CLIENT).unwrap());
        let mistaken = member.link_to(ProxyId([3; 16]), address);
        assert!(mistaken.ask(SHARE, block_of(3)).await.is_err(), "the server is not the proxy that was dialled");
        assert_eq!(member.link_to(SERVER, address).ask(SHARE, block_of(3)).await, Ok(Response::Block(vec![0; 3])));
    }

    #[tokio::test]
    async fn an_oversized_frame_is_refused_and_the_link_carries_on() {
        let authority = Authority::generate().unwrap();
        let server = endpoint(&authority.issue(SERVER).unwrap());
        server.serve(Arc::new(Zeros));
        let client = endpoint(&authority.issue(CLIENT).unwrap());
        let link = client.link_to(SERVER, server.address().unwrap());
        assert!(link.ask(SHARE, block_of(FRAME_BYTES_MAX + 1)).await.unwrap_err().message.contains("too long"));
        assert_eq!(link.ask(SHARE, block_of(1)).await, Ok(Response::Block(vec![0])));
    }
}
