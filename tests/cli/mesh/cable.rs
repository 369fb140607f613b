//! A UDP forwarder on loopback that stands before one proxy, counts what passes, and can be cut.

use std::collections::{BTreeSet, HashMap};
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

/// What all the cables of one test share.
#[derive(Default)]
pub struct Network {
    pub bytes: u64,
    /// Nothing passes once this many bytes have.
    pub cut_at: Option<u64>,
    /// Nothing passes between these ports, in this order.
    pub cut_between: BTreeSet<[u16; 2]>,
}

fn socket() -> Arc<UdpSocket> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    Arc::new(socket)
}

/// Runs until the network is dropped. `route` gives a packet's way on, and the two ends that it is between.
fn forward(
    from: Arc<UdpSocket>,
    network: Weak<Mutex<Network>>,
    mut route: impl FnMut(SocketAddr) -> (Arc<UdpSocket>, SocketAddr, [u16; 2]) + Send + 'static,
) {
    std::thread::spawn(move || {
        let mut packet = [0; 2048];
        while let Some(network) = network.upgrade() {
            let Ok((len, sender)) = from.recv_from(&mut packet) else { continue };
            let ((socket, to, mut ends), mut network) = (route(sender), network.lock().unwrap());
            ends.sort();
            if network.cut_at.is_none_or(|limit| network.bytes < limit) && !network.cut_between.contains(&ends) {
                network.bytes += len as u64;
                drop(network);
                let _ = socket.send_to(&packet[..len], to);
            }
        }
    });
}

/// The address at which others reach `target` through the cable.
pub fn lay(network: &Arc<Mutex<Network>>, target: SocketAddr) -> SocketAddr {
    let (front, mut backs, network) = (socket(), HashMap::new(), Arc::downgrade(network));
    let address = front.local_addr().unwrap();
    forward(front.clone(), network.clone(), move |client| {
        let ends = [client.port(), target.port()];
        let back = backs.entry(client).or_insert_with(|| {
            let (back, front) = (socket(), front.clone());
            forward(back.clone(), network.clone(), move |_| (front.clone(), client, ends));
            back
        });
        (back.clone(), target, ends)
    });
    address
}
