//! Passing connections on to the leading server, unread: QUIC's packets, and TCP with its TLS.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use control_server::Council;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;

use crate::Failure;

const CLIENTS_MAX: usize = 8192;
const PACKETS_QUEUED_MAX: usize = 1024;
const PACKET_BYTES_MAX: usize = 2048;
/// Even an idle session sends several packets in this time.
const SILENCE_MAX: Duration = Duration::from_secs(60);
const CONNECT_PATIENCE: Duration = Duration::from_secs(5);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub async fn bind(udp: SocketAddr, tcp: SocketAddr) -> Result<(UdpSocket, TcpListener), Failure> {
    let packets = UdpSocket::bind(udp).await.map_err(|error| format!("cannot listen on UDP {udp}: {error}"))?;
    Ok((packets, TcpListener::bind(tcp).await.map_err(|error| format!("cannot listen on {tcp} (TCP): {error}"))?))
}

/// Each client has a socket of its own towards the leader, which is told whose it is, since other proxies dial the
/// client at the address that the leader sees.
async fn carry(
    front: Arc<UdpSocket>,
    [client, leader]: [SocketAddr; 2],
    council: Council,
    mut packets: mpsc::Receiver<Vec<u8>>,
) -> io::Result<()> {
    let any: IpAddr = if leader.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let (back, mut buffer) = (UdpSocket::bind((any, 0)).await?, [0; PACKET_BYTES_MAX]);
    back.connect(leader).await?;
    // Without it the client still works, and only has to dial the others itself.
    let _ = council.note_relay(back.local_addr()?, client).await;
    loop {
        // QUIC makes up for a packet that is lost.
        let _ = tokio::select! {
            packet = timeout(SILENCE_MAX, packets.recv()) => back.send(&packet?.ok_or(io::ErrorKind::BrokenPipe)?).await,
            Ok(len) = back.recv(&mut buffer) => front.send_to(&buffer[..len], client).await,
        };
    }
}

pub async fn pass_packets(front: UdpSocket, leader: SocketAddr, council: &Council) -> Infallible {
    let (front, mut buffer) = (Arc::new(front), [0; PACKET_BYTES_MAX]);
    let mut clients: BTreeMap<SocketAddr, mpsc::Sender<Vec<u8>>> = BTreeMap::new();
    loop {
        let Ok((len, client)) = front.recv_from(&mut buffer).await else { continue };
        if clients.get(&client).is_none_or(mpsc::Sender::is_closed) {
            clients.retain(|_, way| !way.is_closed());
            if clients.len() >= CLIENTS_MAX {
                continue;
            }
            let (way, packets) = mpsc::channel(PACKETS_QUEUED_MAX);
            tokio::spawn(carry(front.clone(), [client, leader], council.clone(), packets));
            clients.insert(client, way);
        }
        let _ = clients[&client].try_send(buffer[..len].to_vec());
    }
}

pub async fn pass_streams(front: TcpListener, leader: SocketAddr) -> Infallible {
    let room = Arc::new(Semaphore::new(CLIENTS_MAX));
    loop {
        let (turn, Ok((mut client, _))) = (room.clone().acquire_owned().await, front.accept().await) else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        tokio::spawn(async move {
            let (_turn, mut back) = (turn, timeout(CONNECT_PATIENCE, TcpStream::connect(leader)).await??);
            client.set_nodelay(true).and(back.set_nodelay(true))?;
            tokio::io::copy_bidirectional(&mut client, &mut back).await
        });
    }
}
