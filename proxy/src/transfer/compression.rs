//! Compressing for a link: as hard as the processor can while still keeping the link busy (CoCloud, formulas 3 and 4).

use std::io;

use parking_lot::Mutex;
use protocol::link::Packed;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;
use zstd::zstd_safe::{CCtx, CParameter, DCtx, DParameter};

use super::invalid;

/// zstd's level, how much smaller than the first it makes typical text, and a first guess at its bytes a second.
const LEVELS: [(i32, f64, f64); 5] = [(1, 1.0, 3.3e8), (3, 1.1, 2e8), (6, 1.2, 8e7), (9, 1.25, 5e7), (15, 1.3, 8e6)];
/// Level 1 finds too little in a reference.
const FIRST_LEVEL_WITH_REFERENCE: usize = 1;
const GUESSED_HASH_RATE: f64 = 1e9;
/// Less than this is over too quickly to be timed.
const TIMED_BYTES_MIN: usize = 256 << 10;
const SAMPLES: usize = 8;
const SAMPLE_BYTES: usize = 16 << 10;
/// Bytes that shrink less than this are sent as they are.
const RATIO_MIN: f64 = 1.02;
/// Covers the longest block and the longest reference together.
const WINDOW_LOG_MAX: u32 = 26;

/// Bytes of an earlier version that both ends hold, and the shortest run that is looked for far back in them.
#[derive(Clone, Copy)]
pub(crate) struct Reference<'a> {
    pub bytes: &'a [u8],
    pub match_bytes: u32,
}

#[derive(Clone, Copy)]
struct Rates {
    hash: f64,
    by_level: [f64; LEVELS.len()],
}

impl Rates {
    /// Formula 4: how fast compressed bytes come out, where `ratio` is the size before over the size after.
    fn output(&self, level: usize, ratio: f64) -> f64 {
        1.0 / (ratio / self.hash + ratio / self.by_level[level])
    }

    /// The hardest level whose output keeps up with the link, given the ratio at `tried`. Where none does, the paper
    /// sends the bytes as they are. That is slower still unless the link outruns even the quickest level's input.
    fn level(&self, link_rate: f64, tried: usize, ratio: f64) -> Option<usize> {
        let keeps_up = |level: &usize| self.output(*level, ratio * LEVELS[*level].1 / LEVELS[tried].1) >= link_rate;
        let quickest = (self.output(0, 1.0) > link_rate).then_some(0);
        (0..LEVELS.len()).rfind(keeps_up).or(quickest).filter(|_| ratio >= RATIO_MIN)
    }
}

pub(crate) struct Compressor {
    rates: Mutex<Rates>,
    turns: Semaphore,
}

impl Default for Compressor {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 8);
        let rates = Rates { hash: GUESSED_HASH_RATE, by_level: LEVELS.map(|(.., rate)| rate) };
        Self { rates: Mutex::new(rates), turns: Semaphore::new(cores) }
    }
}

fn failed(code: usize) -> io::Error {
    io::Error::other(format!("zstd failed: {}", zstd::zstd_safe::get_error_name(code)))
}

fn compress(bytes: &[u8], level: usize, reference: Option<Reference<'_>>) -> io::Result<Vec<u8>> {
    let mut context = CCtx::create();
    context.set_parameter(CParameter::CompressionLevel(LEVELS[level].0)).map_err(failed)?;
    if let Some(Reference { bytes: earlier, match_bytes }) = reference {
        let window_log = (earlier.len() + bytes.len()).next_power_of_two().ilog2().clamp(10, WINDOW_LOG_MAX);
        let match_bytes = match_bytes.clamp(16, 4096);
        for parameter in [
            CParameter::WindowLog(window_log),
            CParameter::EnableLongDistanceMatching(true),
            CParameter::LdmMinMatch(match_bytes),
            CParameter::LdmHashRateLog(match_bytes.ilog2()),
        ] {
            context.set_parameter(parameter).map_err(failed)?;
        }
        context.ref_prefix(earlier).map_err(failed)?;
    }
    let mut compressed = Vec::with_capacity(zstd::zstd_safe::compress_bound(bytes.len()));
    context.compress2(&mut compressed, bytes).map_err(failed)?;
    Ok(compressed)
}

/// How well the bytes compress at the first level, judged from a few places.
fn sampled_ratio(bytes: &[u8]) -> io::Result<f64> {
    let strides = bytes.chunks(bytes.len().div_ceil(SAMPLES).max(SAMPLE_BYTES));
    let sample = strides.map(|stride| &stride[..stride.len().min(SAMPLE_BYTES)]).collect::<Vec<_>>().concat();
    Ok(sample.len() as f64 / compress(&sample, 0, None)?.len() as f64)
}

/// The size of the bytes at the level that is always tried first.
pub(super) fn trial_size(bytes: &[u8], reference: Option<Reference<'_>>) -> io::Result<usize> {
    Ok(compress(bytes, FIRST_LEVEL_WITH_REFERENCE, reference)?.len().min(bytes.len()))
}

fn blend(rate: &mut f64, bytes: usize, since: Instant) {
    if bytes >= TIMED_BYTES_MIN {
        *rate += 0.3 * (bytes as f64 / since.elapsed().as_secs_f64().max(1e-6) - *rate);
    }
}

impl Compressor {
    /// Blocks of large files take turns, which bounds memory and lets the first of them finish first.
    pub async fn turn(&self) -> Option<SemaphorePermit<'_>> {
        self.turns.acquire().await.ok()
    }

    pub fn calculation_rate(&self) -> f64 {
        self.rates.lock().output(0, 1.0)
    }

    /// Reading stored bytes checks their digests, so it stands for the paper's hashing.
    pub fn time_reading(&self, read: impl FnOnce() -> io::Result<Vec<u8>>) -> io::Result<Vec<u8>> {
        let start = Instant::now();
        read().inspect(|bytes| blend(&mut self.rates.lock().hash, bytes.len(), start))
    }

    pub fn pack(&self, bytes: Vec<u8>, reference: Option<Reference<'_>>, link_rate: u64) -> io::Result<Packed> {
        let (rates, link_rate) = (*self.rates.lock(), link_rate as f64);
        let compressed = match reference.filter(|reference| !reference.bytes.is_empty()) {
            // No sample can tell how much a reference will save.
            Some(reference) => {
                let first = compress(&bytes, FIRST_LEVEL_WITH_REFERENCE, Some(reference))?;
                let level = rates.level(link_rate, FIRST_LEVEL_WITH_REFERENCE, bytes.len() as f64 / first.len() as f64);
                match level.filter(|level| *level > FIRST_LEVEL_WITH_REFERENCE) {
                    Some(harder) => Some(compress(&bytes, harder, Some(reference))?),
                    None => Some(first),
                }
            }
            None => match rates.level(link_rate, 0, sampled_ratio(&bytes)?) {
                Some(level) => {
                    let (start, compressed) = (Instant::now(), compress(&bytes, level, None)?);
                    blend(&mut self.rates.lock().by_level[level], bytes.len(), start);
                    Some(compressed)
                }
                None => None,
            },
        };
        Ok(match compressed.filter(|compressed| compressed.len() < bytes.len()) {
            Some(bytes) => Packed { compressed: true, bytes },
            None => Packed { compressed: false, bytes },
        })
    }
}

/// Never makes more than `size` bytes, whatever the packed ones claim.
pub(crate) fn unpack(packed: Packed, size: usize, reference: &[u8]) -> io::Result<Vec<u8>> {
    let mut bytes = packed.bytes;
    if packed.compressed {
        let (mut context, mut unpacked) = (DCtx::create(), Vec::with_capacity(size));
        context.set_parameter(DParameter::WindowLogMax(WINDOW_LOG_MAX)).map_err(failed)?;
        context.ref_prefix(reference).map_err(failed)?;
        context
            .decompress(&mut unpacked, &bytes)
            .map_err(|_| invalid("a block that is corrupt or of the wrong size"))?;
        bytes = unpacked;
    }
    if bytes.len() == size { Ok(bytes) } else { Err(invalid("a block of the wrong size")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slower_link_gets_a_harder_level_and_noise_or_a_very_fast_link_gets_none() {
        let rates = *Compressor::default().rates.lock();
        let level = |link_rate, ratio| rates.level(link_rate, 0, ratio).map(|index| LEVELS[index].0);
        let by_link = [1e5, 2.5e6, 1.2e7, 3e7, 1e8, 1e9].map(|link_rate| level(link_rate, 4.0));
        assert_eq!(by_link, [Some(15), Some(9), Some(6), Some(3), Some(1), None]);
        assert_eq!((level(1e5, 1.0), level(2.5e6, 500.0)), (None, Some(1)));
    }
}
