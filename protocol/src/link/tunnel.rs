//! QUIC's packets in batches over a stream, for an agent whose network blocks UDP. The links on top are the usual ones.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::Fault;

/// Below a server's HTTP address.
pub const ROUTE: &str = "/agent/tunnel";
/// Stands for the control server, whose own address the agent need not know.
pub const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1);
pub const PACKET_BYTES_MAX: usize = 1500;
pub const BATCH_BYTES_MAX: usize = 128 << 10;
const BATCH_PACKETS_MAX: usize = 64;
/// Packets beyond these are dropped, as a router would, and QUIC slows down.
pub const QUEUED_PACKETS_MAX: usize = 1024;

#[derive(Debug, Serialize, Deserialize)]
pub struct Packet {
    /// The far end.
    pub address: SocketAddr,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

/// Waits for a packet, and takes those that wait behind it too. `None` once no more can come.
pub async fn next_batch(packets: &mut mpsc::Receiver<Packet>) -> Option<Vec<u8>> {
    let mut batch = Vec::new();
    (packets.recv_many(&mut batch, BATCH_PACKETS_MAX).await > 0).then(|| postcard::to_stdvec(&batch).ok())?
}

pub fn read_batch(bytes: &[u8]) -> Option<Vec<Packet>> {
    let is_sound = |batch: &Vec<Packet>| {
        batch.len() <= BATCH_PACKETS_MAX && batch.iter().all(|packet| packet.bytes.len() <= PACKET_BYTES_MAX)
    };
    postcard::from_bytes(bytes).ok().filter(is_sound)
}

/// A socket for the server's end.
pub fn bind(address: SocketAddr) -> Result<tokio::net::UdpSocket, Fault> {
    let socket = super::endpoint::bind_socket(address)?;
    socket.set_nonblocking(true)?;
    Ok(tokio::net::UdpSocket::from_std(socket)?)
}

/// The agent's end, as QUIC sees it.
#[derive(Debug)]
pub(super) struct Socket {
    pub outgoing: mpsc::Sender<Packet>,
    pub incoming: Mutex<mpsc::Receiver<Packet>>,
}

#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let address = SocketAddr::new(transmit.destination.ip().to_canonical(), transmit.destination.port());
        let _ = self.outgoing.try_send(Packet { address, bytes: transmit.contents.to_vec() });
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        // An error would end the endpoint for good. A tunnel that has closed is only silent.
        let Poll::Ready(Some(Packet { address, bytes })) = self.incoming.lock().poll_recv(context) else {
            return Poll::Pending;
        };
        let len = bytes.len().min(buffers[0].len());
        buffers[0][..len].copy_from_slice(&bytes[..len]);
        let ip = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        meta[0] = RecvMeta { addr: (ip, address.port()).into(), len, stride: len, ecn: None, dst_ip: None };
        Poll::Ready(Ok(1))
    }

    /// Of IPv6, so that QUIC dials addresses of either kind.
    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok((Ipv6Addr::UNSPECIFIED, 0).into())
    }
}
