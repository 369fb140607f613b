//! How proxies carry out orders, after `proxy/src/transfer/`, with time spent on links in place of real bytes.
//!
//! A file is read, crosses and is written block by block, so the three overlap. Tiny files cross in bundles.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use futures::executor::LocalSpawner;
use futures::future::{join_all, ready};
use futures::stream::{self, FuturesUnordered, StreamExt};
use futures::task::LocalSpawnExt;
use protocol::link::{BUNDLE_BYTES_MAX, BUNDLED_BYTES_MAX};
use tokio::sync::Semaphore;

use super::link::Precedence;
use super::network::{Network, Way};
use super::version::{Crossing, Version};

const BLOCKS_AT_ONCE: usize = 4;
const DELTAS_AT_ONCE: usize = 8;
const STRIPES_AT_ONCE: usize = 2;
const BUNDLE_SECONDS: f64 = 0.05;
const SHORT_BYTES_MAX: f64 = 65_536.0;

/// Where an order is carried out.
#[derive(Clone, Copy)]
pub struct Place {
    /// Counted over all shares.
    pub replica: usize,
    pub cloud: usize,
    pub proxy: usize,
    pub requests_at_once: usize,
}

pub struct Transfers {
    pub network: Network,
    spawner: LocalSpawner,
    /// The proxy beside the control server.
    pub server: usize,
    /// Every file has an equal share of a link, which is not how proxies work.
    is_fair: bool,
    /// By sender, receiver and precedence.
    turns: Vec<Vec<[Semaphore; 3]>>,
    /// For each proxy, the content that it has fetched and what crossed for that, since its last heartbeat.
    pub fetched: Vec<Cell<(f64, f64)>>,
    /// Each replica and update whose write has landed, since the caller last looked.
    pub written: RefCell<Vec<(usize, usize)>>,
}

impl Transfers {
    pub fn new(network: Network, spawner: LocalSpawner, proxies: usize, server: usize, is_fair: bool) -> Self {
        let turns = (0..proxies).map(|_| (0..proxies).map(|_| [1; 3].map(Semaphore::new)).collect()).collect();
        let fetched = vec![Cell::default(); proxies];
        Self { network, spawner, server, is_fair, turns, fetched, written: RefCell::default() }
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        // This fails only once the run is over.
        let _ = self.spawner.spawn_local(task);
    }

    /// Between proxies, answers go one after another: short ones first, and the blocks of large files last.
    async fn cross(&self, from: usize, to: usize, bytes: f64, is_large: bool) {
        let precedence = match () {
            _ if self.is_fair => Precedence::Usual,
            _ if bytes <= SHORT_BYTES_MAX => Precedence::Short,
            _ if is_large => Precedence::GivesWay,
            _ => Precedence::Usual,
        };
        let _turn = if self.is_fair { None } else { Some(self.turns[from][to][precedence as usize].acquire().await) };
        self.network.send(Way::Crossing { from, to }, bytes, precedence).await;
    }

    /// `helpers` each read a share of a large file.
    pub async fn take_in(&self, place: Place, versions: &[Rc<Version>], helpers: &[(usize, f64)]) {
        let own = (place.proxy, 1.0 - helpers.iter().map(|(_, share)| share).sum::<f64>());
        let workers = Vec::from_iter([own].into_iter().chain(helpers.iter().copied()));
        let read = |version| self.read(place.cloud, version, &workers);
        stream::iter(versions).for_each_concurrent(place.requests_at_once, read).await;
    }

    async fn read(&self, cloud: usize, version: &Rc<Version>, workers: &[(usize, f64)]) {
        let (network, done) = (&self.network, &vec![Cell::new(0); workers.len()]);
        let work = async |(worker, &(proxy, share)): (usize, &(usize, f64))| {
            let (download, onward) =
                (Way::Download { cloud, proxy }, Way::Crossing { from: proxy, to: version.reader });
            network.sleep(network.delay(onward) + 2.0 * network.delay(download)).await;
            let fetch = async |block| {
                let bytes = version.block_bytes(block) * share;
                network.send(download, bytes, Precedence::Usual).await;
                bytes
            };
            let pass_on = async |bytes| {
                if proxy != version.reader {
                    self.cross(proxy, version.reader, bytes, true).await;
                    network.travel(proxy, version.reader).await;
                }
            };
            let count = |()| {
                done[worker].update(|blocks| blocks + 1);
                version.blocks_read.raise_to(done.iter().map(Cell::get).min().unwrap_or(0));
                ready(())
            };
            stream::iter(0..version.blocks()).then(fetch).map(pass_on).buffered(STRIPES_AT_ONCE).for_each(count).await;
        };
        join_all(workers.iter().enumerate().map(work)).await;
    }

    /// Has a proxy fetch a large file while it is still being read.
    pub fn anticipate(self: &Rc<Self>, version: &Rc<Version>, to: usize) {
        if let Some((crossing, true)) = (to != version.reader).then(|| version.crossing_to(to)) {
            let (this, version) = (self.clone(), version.clone());
            self.spawn(async move {
                this.network.travel(this.server, to).await;
                this.pull_blocks(&version, &crossing).await;
            });
        }
    }

    async fn pull_blocks(&self, version: &Version, crossing: &Crossing) {
        let (network, from, to) = (&self.network, version.reader, crossing.to);
        let own_turn = Semaphore::new(1);
        // Once the file has been read, only a delivery asks for more of it.
        let ask = async |block| {
            if version.blocks_read.get() == version.blocks() {
                crossing.wanted.reach(1).await;
            }
            block
        };
        let pull = async |block: u64| {
            let bytes = version.block_bytes(block);
            network.travel(to, from).await;
            version.blocks_read.reach(block + 1).await;
            // With no earlier version, the block's outline is fetched first, and then its missing chunks.
            if !version.is_delta {
                network.travel(from, to).await;
                network.travel(to, from).await;
            }
            network.send(Way::Calculation(from), bytes, Precedence::Usual).await;
            let turn = own_turn.acquire().await;
            self.cross(from, to, bytes * version.ratio, version.is_large()).await;
            drop(turn);
            network.travel(from, to).await;
            self.note_fetched(to, bytes, bytes * version.ratio);
        };
        let count = |()| {
            crossing.blocks_arrived.raise_to(crossing.blocks_arrived.get() + 1);
            ready(())
        };
        let at_once = if version.is_delta { DELTAS_AT_ONCE } else { BLOCKS_AT_ONCE };
        stream::iter(0..version.blocks()).then(ask).map(pull).buffered(at_once).for_each(count).await;
    }

    fn note_fetched(&self, proxy: usize, content: f64, crossed: f64) {
        self.fetched[proxy].update(|before| (before.0 + content, before.1 + crossed));
    }

    fn pull_bundle(self: &Rc<Self>, from: usize, to: usize, bundle: Bundle) {
        let this = self.clone();
        self.spawn(async move {
            let network = &this.network;
            network.travel(to, from).await;
            network.send(Way::Calculation(from), bundle.bytes, Precedence::Usual).await;
            this.cross(from, to, bundle.packed_bytes, false).await;
            network.travel(from, to).await;
            this.note_fetched(to, bundle.bytes, bundle.packed_bytes);
            bundle.crossings.iter().for_each(|crossing| crossing.blocks_arrived.raise_to(1));
        });
    }

    /// Starts whatever is not yet on its way. Gives each version's crossing, if it needs one.
    fn expect(self: &Rc<Self>, to: usize, versions: &[Rc<Version>]) -> Vec<Option<Rc<Crossing>>> {
        let (mut bundles, mut singles) = (BTreeMap::<usize, Bundle>::new(), Vec::new());
        let mut start = |version: &Rc<Version>, crossing: Rc<Crossing>| {
            if version.bytes > BUNDLED_BYTES_MAX {
                return singles.push((self.clone(), version.clone(), crossing));
            }
            let (from, bytes) = (version.reader, version.bytes as f64);
            let rate = self.network.rate(Way::Crossing { from, to }).unwrap_or(0.0);
            let bundle = bundles.entry(from).or_default();
            if bundle.bytes + bytes > (rate * BUNDLE_SECONDS).clamp(BUNDLED_BYTES_MAX as f64, BUNDLE_BYTES_MAX as f64) {
                self.pull_bundle(from, to, std::mem::take(bundle));
            }
            bundle.bytes += bytes;
            bundle.packed_bytes += bytes * version.ratio;
            bundle.crossings.push(crossing);
        };
        let expect = |version: &Rc<Version>| {
            let (crossing, is_new) = (version.bytes > 0 && version.reader != to).then(|| version.crossing_to(to))?;
            crossing.wanted.raise_to(1);
            if is_new {
                start(version, crossing.clone());
            }
            Some(crossing)
        };
        let crossings = versions.iter().map(expect).collect();
        bundles.into_iter().for_each(|(from, bundle)| self.pull_bundle(from, to, bundle));
        for (this, version, crossing) in singles {
            self.spawn(async move { this.pull_blocks(&version, &crossing).await });
        }
        crossings
    }

    pub async fn deliver(self: &Rc<Self>, place: Place, versions: &[Rc<Version>]) {
        let (network, upload) = (&self.network, Way::Upload { cloud: place.cloud, proxy: place.proxy });
        let requests = Semaphore::new(place.requests_at_once);
        let write = async |(version, crossing): (&Rc<Version>, Option<Rc<Crossing>>)| {
            let at_hand = crossing.as_ref().map_or(&version.blocks_read, |crossing| &crossing.blocks_arrived);
            at_hand.reach(version.blocks().min(1)).await;
            let _request = requests.acquire().await;
            for block in 0..version.blocks() {
                at_hand.reach(block + 1).await;
                network.send(upload, version.block_bytes(block), Precedence::Usual).await;
            }
            network.sleep(network.delay(upload)).await;
            self.written.borrow_mut().push((place.replica, version.update));
            network.sleep(network.delay(upload)).await;
        };
        let writes = versions.iter().zip(self.expect(place.proxy, versions)).map(write);
        FuturesUnordered::from_iter(writes).collect::<()>().await;
    }
}

#[derive(Default)]
struct Bundle {
    crossings: Vec<Rc<Crossing>>,
    bytes: f64,
    packed_bytes: f64,
}
