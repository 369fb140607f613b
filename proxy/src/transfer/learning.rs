//! Learning how each file is best sent, from how its earlier versions would have gone (CoCloud, formulas 1 and 2).
//!
//! After a delivery, the receiver tries every method on one block. What it learns is stored under the new version's
//! digest, which is the basis of the next transfer, and so it follows the file through renames.

use std::io;

use protocol::link::BLOCK_CHUNKS;
use protocol::{Content, Digest};
use serde::{Deserialize, Serialize};

use super::compression::{Reference, trial_size};
use super::delta::Basis;
use crate::store::content::PAGE_ROW_BYTES;
use crate::store::pack::{Class, Key};
use crate::store::packs::Packs;
use crate::work::Proxy;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    /// Send the stored chunks that the receiver lacks, whichever file it has the others from.
    Chunks,
    /// Send the difference from the earlier version, found with a rolling hash over runs of this length.
    Delta { match_bytes: u32 },
}

/// The least work comes first, and wins a tie.
const METHODS: [Method; 4] = [
    Method::Chunks,
    Method::Delta { match_bytes: 1024 },
    Method::Delta { match_bytes: 128 },
    Method::Delta { match_bytes: 32 },
];
const FIRST_METHOD: Method = METHODS[2];
/// With no cap on formula 2's `n`, a file that changed its ways would take as long again to be understood.
const VERSIONS_REMEMBERED: u32 = 7;
/// If no method saves this much, the earlier version was of no use.
const SAVING_MIN: f64 = 0.01;
const BLOCKS_LOOKED_AT: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Habit {
    versions: u32,
    probabilities: [f64; METHODS.len()],
}

impl Habit {
    fn key(version: Content) -> Key {
        Key::Note(Digest::of(&[&b"habit"[..], &version.digest.0].concat()))
    }

    fn of(packs: &Packs, version: Content) -> io::Result<Self> {
        Ok(packs.get(Self::key(version))?.and_then(|bytes| postcard::from_bytes(&bytes).ok()).unwrap_or_default())
    }

    fn method(&self) -> Method {
        let best = (0..METHODS.len()).rev().max_by(|a, b| self.probabilities[*a].total_cmp(&self.probabilities[*b]));
        best.filter(|_| self.versions > 0).map_or(FIRST_METHOD, |index| METHODS[index])
    }

    /// `savings` are the shares of the bytes that each method would have spared.
    fn after(&self, savings: [f64; METHODS.len()]) -> Self {
        let useless = savings.iter().all(|saving| *saving < SAVING_MIN);
        let savings = if useless { METHODS.map(|method| f64::from(method == Method::Chunks)) } else { savings };
        let (sum, n) = (savings.iter().sum::<f64>(), f64::from(self.versions.min(VERSIONS_REMEMBERED)));
        let decay = n / (n + 1.0);
        let next = |index: usize| self.probabilities[index] * decay + savings[index] / sum * (1.0 - decay);
        Self { versions: self.versions.saturating_add(1), probabilities: std::array::from_fn(next) }
    }
}

pub(super) fn method_after(packs: &Packs, basis: Content) -> io::Result<Method> {
    Ok(Habit::of(packs, basis)?.method())
}

/// Tries each method on the block that has changed most.
fn learn(packs: &Packs, earlier: Content, later: Content) -> io::Result<()> {
    let Some(basis) = Basis::load(packs, earlier)?.filter(|_| later.size <= 2 * super::delta::BASIS_BYTES_MAX) else {
        return Ok(());
    };
    let chunks = packs.chunks_of(later)?;
    let blocks = chunks.chunks(BLOCK_CHUNKS).enumerate();
    let stride = blocks.len().div_ceil(BLOCKS_LOOKED_AT).max(1);
    let plans = blocks.step_by(stride).map(|(index, block)| {
        let start = index * BLOCK_CHUNKS;
        (basis.plan(&chunks[start.saturating_sub(BLOCK_CHUNKS)..start], block, start), block)
    });
    let Some((plan, block)) = plans.max_by_key(|(plan, _)| plan.fresh.len()) else { return Ok(()) };
    let (fresh, reference) = basis.read(packs, &plan)?;
    // Savings are counted against plain compression, which every method has too.
    let plain = trial_size(&packs.join(block)?, None)? as f64;
    let mut savings = [0.0; METHODS.len()];
    for (saving, method) in savings.iter_mut().zip(METHODS) {
        let sent = match method {
            Method::Chunks => trial_size(&fresh, None)? + block.len() * PAGE_ROW_BYTES,
            Method::Delta { match_bytes } => trial_size(&fresh, Some(Reference { bytes: &reference, match_bytes }))?,
        };
        *saving = (1.0 - sent as f64 / plain).max(0.0);
    }
    let habit = Habit::of(packs, earlier)?.after(savings);
    packs.forget(Habit::key(later));
    packs.put(Habit::key(later), &postcard::to_stdvec(&habit).map_err(io::Error::other)?, Class::Cache)
}

impl Proxy {
    /// Nobody waits for this, so it is left until an order has been reported.
    pub(crate) fn learn_from_transfers(&self) {
        if !self.transfers.lessons.lock().is_empty() {
            self.detach(|proxy| async move { proxy.learn_now().await });
        }
    }

    pub(super) async fn learn_now(&self) {
        let lessons = std::mem::take(&mut *self.transfers.lessons.lock());
        for (earlier, later) in lessons {
            let _turn = self.gauges.compressor.turn().await;
            if let Err(fault) = self.store.run(move |packs| learn(packs, earlier, later)).await {
                tracing::debug!("nothing was learned from a transfer: {fault}");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_version_counts_for_its_share_and_a_tie_goes_to_the_least_work() {
        let first = Habit::default().after([0.1, 0.2, 0.3, 0.4]);
        assert_eq!((Habit::default().method(), first.method()), (FIRST_METHOD, METHODS[3]));
        let second = first.after([0.0, 0.8, 0.1, 0.1]);
        assert_eq!(second.probabilities.map(|p| (p * 100.0).round()), [5.0, 50.0, 20.0, 25.0]);
        assert_eq!(Habit::default().after([0.5, 0.9, 0.9, 0.9]).method(), METHODS[1]);
        assert_eq!(Habit::default().after([0.0, 0.001, 0.002, 0.0]).method(), Method::Chunks);
    }
}
