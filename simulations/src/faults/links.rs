//! The links between proxies, which delay, drop, repeat and damage what crosses them.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use protocol::link::{Peer, Peers, Request, Response};
use protocol::{Fault, ProxyId};

use super::clouds::Life;
use super::machines::World;
use super::weather::Mishap;

/// The others, from one process.
pub(super) struct Links {
    pub world: Weak<World>,
    pub from: usize,
    pub life: Life,
}

struct Link {
    world: Arc<World>,
    ends: [usize; 2],
    life: Life,
}

fn broken() -> Fault {
    Fault::other("the link broke")
}

impl Peers for Links {
    fn link_to(&self, proxy: ProxyId) -> Result<Arc<dyn Peer>, Fault> {
        let world = self.world.upgrade().ok_or_else(broken)?;
        let ends = [self.from, world.machine_of(proxy)];
        assert!(ends.iter().any(|end| *end < world.proxies), "one agent is sent to another");
        Ok(Arc::new(Link { world, ends, life: self.life.clone() }))
    }
}

impl Link {
    async fn cross(&self) -> Result<(), Fault> {
        self.world.weather.delay().await;
        self.life.go_on().await;
        let is_offline = |end: &usize| *end >= self.world.proxies && self.world.machines[*end].cut_off.holds();
        let is_cut = self.world.link_cut(self.ends[0], self.ends[1]).holds() || self.ends.iter().any(is_offline);
        if is_cut || self.world.weather.strikes(Mishap::DroppedMessages, 20) { Err(broken()) } else { Ok(()) }
    }
}

#[async_trait]
impl Peer for Link {
    async fn ask(&self, request: Request) -> Result<Response, Fault> {
        let weather = &self.world.weather;
        self.cross().await?;
        let process = self.world.machines[self.ends[1]].serving_peers().ok_or_else(broken)?;
        if weather.strikes(Mishap::RepeatedMessages, 10) {
            let (proxy, request) = (process.proxy.clone(), request.clone());
            tokio::spawn(async move { proxy.ask(request).await });
        }
        let mut response = tokio::select! {
            biased;
            () = process.ended() => Err(broken()),
            response = process.proxy.ask(request) => response,
        }?;
        self.cross().await?;
        let packed = match &mut response {
            Response::Bundle { bytes, .. } | Response::Chunks(bytes) | Response::Range { bytes, .. } => Some(bytes),
            Response::Delta { delta, .. } => Some(&mut delta.fresh),
            Response::Outline { .. } => None,
        };
        if let Some(packed) =
            packed.filter(|packed| !packed.bytes.is_empty() && weather.strikes(Mishap::CorruptBlocks, 15))
        {
            let at = weather.draw(|rng| rng.usize(..packed.bytes.len()));
            packed.bytes[at] ^= 1;
        }
        Ok(response)
    }
}
