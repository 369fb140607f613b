//! One download through several proxies. Each fetches stripes in proportion to its speed, and takes the next when it
//! is free, so they finish together even if the estimates were wrong. A helper that fails is done without.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use cloud_adapters::Download;
use futures::{StreamExt, TryStreamExt};
use protocol::link::{Ask, Response, Subject};
use protocol::message::{Original, Source};
use protocol::{Digest, Fault};
use tokio::task::JoinSet;

use super::wrong_size;
use crate::transfer::{unexpected, unpack};
use crate::work::{Proxy, halted};

const STRIPE_BYTES: Range<u64> = 256 << 10..4 << 20;
/// So that a proxy's link is busy while its last stripe is being passed on.
const STRIPES_AT_ONCE: usize = 2;
/// How far the stripes may run ahead of the first that is missing.
const AHEAD_BYTES_MAX: u64 = 48 << 20;

/// A helper, or with `None` this proxy, and its share of the bytes.
type Worker = (Option<Source>, f64);
/// Who fetched which range, and how that went.
type Stripe = (Option<Worker>, Range<u64>, Result<Vec<u8>, Fault>);

struct Split {
    proxy: Arc<Proxy>,
    file: Original,
    idle: VecDeque<Worker>,
    under_way: JoinSet<Stripe>,
    /// By offset.
    arrived: BTreeMap<u64, Vec<u8>>,
    assigned: u64,
    given: u64,
}

impl Split {
    /// With no worker, this proxy makes up for a helper.
    fn fetch(&mut self, worker: Option<Worker>, range: Range<u64>) {
        let (proxy, file) = (self.proxy.clone(), self.file.clone());
        self.under_way.spawn(async move {
            let bytes = match &worker {
                Some((Some(helper), _)) => proxy.ask_for_range(helper, range.clone()).await,
                _ => proxy.read_range(&file, range.clone()).await,
            };
            (worker, range, bytes)
        });
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        loop {
            let limit = self.file.size.min(self.given + AHEAD_BYTES_MAX);
            while let Some(worker) = self.idle.pop_front_if(|_| self.assigned < limit) {
                let left = self.file.size - self.assigned;
                let len = (left as f64 * worker.1 / (2 * STRIPES_AT_ONCE) as f64) as u64;
                let range = self.assigned..self.assigned + len.clamp(STRIPE_BYTES.start, STRIPE_BYTES.end).min(left);
                self.assigned = range.end;
                self.fetch(Some(worker), range);
            }
            if let Some(bytes) = self.arrived.remove(&self.given) {
                self.given += bytes.len() as u64;
                return Ok(Some(bytes.into()));
            }
            let Some(ended) = self.under_way.join_next().await else { return Ok(None) };
            match ended.map_err(|_| halted())? {
                (worker, range, Ok(bytes)) => {
                    self.arrived.insert(range.start, bytes);
                    self.idle.extend(worker);
                }
                (Some((Some(_), _)), range, Err(fault)) => {
                    tracing::info!("a proxy has dropped out of a split download: {fault}");
                    self.fetch(None, range);
                }
                (.., Err(fault)) => return Err(fault),
            }
        }
    }
}

impl Proxy {
    pub(super) async fn download_split(&self, file: &Original, helpers: &[(Source, f64)]) -> Result<Download, Fault> {
        let attributes = self.download(file, Some(0..1)).await?.attributes;
        let own = (None, 1.0 - helpers.iter().map(|(_, share)| share).sum::<f64>());
        let workers: Vec<Worker> =
            [own].into_iter().chain(helpers.iter().map(|(at, share)| (Some(at.clone()), *share))).collect();
        let split = Split {
            proxy: self.shared()?,
            file: file.clone(),
            idle: workers.iter().cycle().take(workers.len() * STRIPES_AT_ONCE).cloned().collect(),
            under_way: JoinSet::new(),
            arrived: BTreeMap::new(),
            assigned: 0,
            given: 0,
        };
        let next = |mut split: Split| async move { Ok(split.next().await?.map(|bytes| (bytes, split))) };
        Ok(Download { attributes, bytes: futures::stream::try_unfold(split, next).boxed() })
    }

    pub(crate) async fn read_range(&self, file: &Original, range: Range<u64>) -> Result<Vec<u8>, Fault> {
        let len = range.end.saturating_sub(range.start) as usize;
        let (mut stream, mut bytes) = (self.download(file, Some(range)).await?.bytes, Vec::with_capacity(len));
        while let Some(piece) = stream.try_next().await?.filter(|_| bytes.len() <= len) {
            bytes.extend_from_slice(&piece);
        }
        if bytes.len() == len { Ok(bytes) } else { Err(wrong_size()) }
    }

    async fn ask_for_range(&self, helper: &Source, range: Range<u64>) -> Result<Vec<u8>, Fault> {
        let (peer, len) = (self.peers.link_to(helper.proxy)?, (range.end - range.start) as usize);
        let ask = Ask::Range { subject: Subject::at(helper, None), range };
        let Response::Range { bytes, check } = self.ask_of(&*peer, ask).await? else { return Err(unexpected()) };
        let verify = move || Some(unpack(bytes, len, &[]).ok()?).filter(|bytes| Digest::of(bytes) == check);
        self.store.compute(verify).await?.ok_or_else(|| Fault::other("another proxy sent a corrupt block"))
    }
}
