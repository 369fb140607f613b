//! Members and strangers that break the protocol, against a real server and real proxies.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use cloud_adapters::Adapter;
use cloud_adapters::local::LocalDisk;
use protocol::flow::Limits;
use protocol::link::{
    Authority, Call, Channel, Directive, Endpoint, Heartbeat, Identity, JoinToken, Key, Mesh, Peer, Reply, Request,
    Response,
};
use protocol::message::Work;
use protocol::{Fault, ProxyId, ReplicaId};
use proxy::{MemoryDisk, Proxy, Surroundings};
use tokio::runtime::Runtime;

use super::cluster::Cluster;

const CORRUPTS: u8 = 0;
const SENDS_A_BOMB: u8 = 1;
const SENDS_TOO_MUCH: u8 = 2;
const IS_HONEST: u8 = 3;

/// The product's own proxy, with its answers to other proxies tampered with.
#[derive(Default)]
struct Rogue {
    proxy: Mutex<Option<Arc<Proxy>>>,
    mood: AtomicU8,
}

/// A zstd frame of 800 MB of zeros, as run-length blocks.
fn bomb() -> Vec<u8> {
    let block = |is_last: bool| [2 | u8::from(is_last), 0x00, 0x10, 0];
    [0x28, 0xB5, 0x2F, 0xFD, 0, 0x38].into_iter().chain((0..6400).flat_map(|number| block(number == 6399))).collect()
}

#[async_trait]
impl Peer for Rogue {
    async fn ask(&self, request: Request) -> Result<Response, Fault> {
        let proxy = self.proxy.lock().unwrap().clone().unwrap();
        let mut response = proxy.ask(request).await?;
        if let Response::Bundle { bytes: packed, .. } = &mut response {
            match self.mood.load(Ordering::Relaxed) {
                CORRUPTS => packed.bytes[0] ^= 1,
                SENDS_A_BOMB => (packed.compressed, packed.bytes) = (true, bomb()),
                SENDS_TOO_MUCH => packed.bytes = vec![0; 18 << 20],
                _ => {}
            }
        }
        Ok(response)
    }
}

fn endpoint() -> Arc<Endpoint> {
    Endpoint::for_proxy(([127, 0, 0, 1], 0).into(), None).unwrap().into()
}

async fn join(cluster: &Cluster, endpoint: &Endpoint) -> (ProxyId, Channel) {
    let (token, server): (JoinToken, _) =
        (cluster.token(&["--name", "rogue"]).parse().unwrap(), cluster.address("server").parse().unwrap());
    let ((stranger, authority), key) =
        (endpoint.dial_server_to_join(server, &token).await.unwrap(), Key::generate().unwrap());
    let joined = stranger.call(&Call::Join { secret: token.secret, public_key: key.public().unwrap() }).await.unwrap();
    let Reply::Joined { proxy, certificate, .. } = joined else { panic!("it has not joined") };
    endpoint.set_identity(Identity { authority, certificate, key }).unwrap();
    (proxy, endpoint.dial_server(server).await.unwrap())
}

async fn serve(
    rogue: Arc<Rogue>,
    id: ProxyId,
    server: Channel,
    mesh: Arc<Mesh>,
    folder: std::path::PathBuf,
) -> Result<(), Fault> {
    let Reply::Welcome { key, .. } = server.call(&Call::Hello { address: None }).await? else {
        panic!("it is not welcome")
    };
    mesh.set_key(Some(key));
    mesh.serve(Arc::downgrade(&(rogue.clone() as Arc<dyn Peer>)));
    let (beating, (reports, outbox)) = (server.clone(), tokio::sync::mpsc::channel(64));
    tokio::spawn(async move {
        while beating.call::<Reply>(&Call::Heartbeat(Heartbeat::default())).await.is_ok() {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    });
    let (mut directives, mut way_back) = (server.receiver().await?, Some((server.sender().await?, outbox)));
    loop {
        match directives.next().await? {
            Directive::Directory(directory) => mesh.set_directory(directory),
            Directive::Order(order) => {
                if let Work::Open { replica, .. } = &order.work
                    && let Some((mut sender, mut outbox)) = way_back.take()
                {
                    let adapter: Arc<dyn Adapter> = Arc::new(LocalDisk::new(folder.clone(), *replica));
                    let replicas = Arc::new(BTreeMap::<ReplicaId, _>::from([(*replica, adapter)]));
                    let (disk, peers) = (Arc::new(MemoryDisk::default()), mesh.clone());
                    let surroundings =
                        Surroundings { disk, cache_bytes_max: u64::MAX, replicas, peers, gauges: Arc::default() };
                    *rogue.proxy.lock().unwrap() = Some(Proxy::new(id, order.share, surroundings));
                    let share = order.share;
                    tokio::spawn(
                        async move { while sender.send(&(share, outbox.recv().await.unwrap())).await.is_ok() {} },
                    );
                }
                rogue.proxy.lock().unwrap().iter().for_each(|proxy| proxy.start(order.clone(), reports.clone()));
            }
            Directive::EndShare(_) => {}
        }
    }
}

#[test]
fn a_corrupt_block_a_bomb_and_an_oversized_frame_are_refused_and_the_service_carries_on() {
    let (cluster, runtime, rogue) =
        (Cluster::with_proxies(&["east", "west"]), Runtime::new().unwrap(), Arc::new(Rogue::default()));
    cluster.bench.put("rogue/paper/theirs", "from the rogue");
    runtime.block_on(async {
        let endpoint = endpoint();
        let (id, server) = join(&cluster, &endpoint).await;
        tokio::spawn(serve(
            rogue.clone(),
            id,
            server,
            Mesh::start(endpoint, Limits::default(), false),
            cluster.bench.path("rogue/paper"),
        ));
    });
    cluster.await_state("rogue", "active");
    let folders = ["east", "west", "rogue"].map(|proxy| cluster.folder_at(proxy, "paper"));
    cluster.ask(&["shares", "add", "paper", &folders[0], &folders[1], &folders[2]]);
    // Each refusal doubles the wait before the next try, and `resume` ends that wait.
    let retried = |holds: &dyn Fn() -> bool| {
        holds() || {
            cluster.ask(&["resume"]);
            std::thread::sleep(std::time::Duration::from_millis(500));
            holds()
        }
    };
    for (mood, cause) in
        [(CORRUPTS, "a corrupt block"), (SENDS_A_BOMB, "of the wrong size"), (SENDS_TOO_MUCH, "over the limit")]
    {
        rogue.mood.store(mood, Ordering::Relaxed);
        cluster.bench.eventually(cause, || retried(&|| cluster.ask(&["status"]).out.contains(cause)));
        cluster.save("east/paper/ours", cause);
        cluster.await_file("west/paper/ours", cause);
        assert_eq!([cluster.bench.names("east/paper"), cluster.bench.names("west/paper")], [["ours"]; 2]);
    }
    rogue.mood.store(IS_HONEST, Ordering::Relaxed);
    cluster
        .bench
        .eventually("the honest file", || retried(&|| cluster.bench.text("west/paper/theirs") == "from the rogue"));
}

#[test]
fn strangers_get_nothing_from_the_server_or_a_proxy() {
    let cluster = Cluster::with_proxies(&["east", "west"]);
    let (token, server): (JoinToken, _) =
        (cluster.token(&[]).parse().unwrap(), cluster.address("server").parse().unwrap());
    Runtime::new().unwrap().block_on(async {
        let stranger = endpoint();
        let long_key = Call::Join { secret: token.secret, public_key: vec![0; 1 << 20] };
        for (call, cause) in [(Call::Hello { address: None }, "server does not know it"), (long_key, "over the limit")]
        {
            let (channel, _) = stranger.dial_server_to_join(server, &token).await.unwrap();
            assert!(channel.call::<Reply>(&call).await.is_err());
            assert!(Fault::from(channel.closed().await).message.contains(cause), "{cause}");
        }

        let enrolment: serde_json::Value =
            serde_json::from_str(&cluster.bench.text("east-state/enrolment.json")).unwrap();
        let east: ProxyId = serde_json::from_value(enrolment["proxy"].clone()).unwrap();
        let (_, authority) = stranger.dial_server_to_join(server, &token).await.unwrap();
        stranger.set_identity(Identity { authority, ..Authority::generate().unwrap().issue(east).unwrap() }).unwrap();
        for dialled in [
            stranger.dial_server(server).await,
            stranger.dial_proxy(cluster.address("east").parse().unwrap(), east).await,
        ] {
            let refusal = match dialled {
                Ok(channel) => tokio::time::timeout(Duration::from_secs(60), channel.closed()).await.unwrap(),
                Err(refusal) => refusal,
            };
            assert!(Fault::from(refusal).message.contains("issued"));
        }
    });
    cluster.share_between(&["east", "west"]);
    cluster.save("east/paper/p.txt", "still here");
    cluster.await_file("west/paper/p.txt", "still here");
}
