//! The small mishaps that go on all through a storm, and the record by which two runs are compared.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mishap {
    LongDelays,
    DroppedMessages,
    RepeatedMessages,
    CorruptBlocks,
    LyingFeeds,
    ListingsThatOmit,
    Throttling,
    FailedCalls,
    LostReplies,
    LateWrites,
}

impl Mishap {
    pub const ALL: [Mishap; 10] = [
        Self::LongDelays,
        Self::DroppedMessages,
        Self::RepeatedMessages,
        Self::CorruptBlocks,
        Self::LyingFeeds,
        Self::ListingsThatOmit,
        Self::Throttling,
        Self::FailedCalls,
        Self::LostReplies,
        Self::LateWrites,
    ];
}

/// A bug put into the product on purpose, to show that the checker notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plant {
    WriteWithoutCondition,
    DeleteWithoutCondition,
    MergeDropsASide,
    IntentsNotStored,
    NoWaitForLateWrites,
    DeleteNotMade,
    FailedListingTakenForEmpty,
    ChangesNeverNoticed,
    NeedlessRescue,
    ProbeLeftBehind,
    LeasesNotStored,
}

impl Plant {
    pub const ALL: [(&str, Plant); 11] = [
        ("write-without-condition", Self::WriteWithoutCondition),
        ("delete-without-condition", Self::DeleteWithoutCondition),
        ("merge-drops-a-side", Self::MergeDropsASide),
        ("intents-not-stored", Self::IntentsNotStored),
        ("no-wait-for-late-writes", Self::NoWaitForLateWrites),
        ("delete-not-made", Self::DeleteNotMade),
        ("failed-listing-taken-for-empty", Self::FailedListingTakenForEmpty),
        ("changes-never-noticed", Self::ChangesNeverNoticed),
        ("needless-rescue", Self::NeedlessRescue),
        ("probe-left-behind", Self::ProbeLeftBehind),
        ("leases-not-stored", Self::LeasesNotStored),
    ];
}

#[derive(Default)]
struct State {
    is_stormy: bool,
    fingerprint: DefaultHasher,
    counts: BTreeMap<String, u64>,
    log: Vec<String>,
}

pub(super) struct Weather {
    rng: Mutex<Rng>,
    mishaps: BTreeSet<Mishap>,
    pub plant: Option<Plant>,
    keeps_log: bool,
    started: Instant,
    state: Mutex<State>,
}

impl Weather {
    pub fn new(seed: u64, mishaps: BTreeSet<Mishap>, plant: Option<Plant>, keeps_log: bool) -> Self {
        Self {
            rng: Rng::with_seed(seed).into(),
            mishaps,
            plant,
            keeps_log,
            started: Instant::now(),
            state: Mutex::default(),
        }
    }

    pub fn set_stormy(&self, is_stormy: bool) {
        self.state.lock().is_stormy = is_stormy;
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn draw<T>(&self, draw: impl FnOnce(&mut Rng) -> T) -> T {
        draw(&mut self.rng.lock())
    }

    /// Whether the mishap happens now, as it does once in about `chances` while it storms.
    pub fn strikes(&self, mishap: Mishap, chances: u32) -> bool {
        let strikes =
            self.state.lock().is_stormy && self.mishaps.contains(&mishap) && self.draw(|rng| rng.u32(..chances)) == 0;
        if strikes {
            self.count(format!("{mishap:?}"));
        }
        strikes
    }

    pub fn count(&self, what: String) {
        *self.state.lock().counts.entry(what).or_default() += 1;
    }

    pub async fn delay(&self) {
        let longest_ms = if self.strikes(Mishap::LongDelays, 12) { 3000 } else { 20 };
        tokio::time::sleep(Duration::from_millis(self.draw(|rng| rng.u64(..longest_ms)))).await;
    }

    /// `what` goes into the run's fingerprint, with the time. `line` is made only for a run that is to be read.
    pub fn note(&self, what: impl Hash, line: impl FnOnce() -> String) {
        let mut state = self.state.lock();
        (self.elapsed(), what).hash(&mut state.fingerprint);
        if self.keeps_log {
            state.log.push(format!("{:9.3} {}", self.elapsed().as_secs_f64(), line()));
        }
    }

    /// The fingerprint, how often each thing happened, and the log.
    pub fn take_record(&self) -> (u64, BTreeMap<String, u64>, Vec<String>) {
        let state = std::mem::take(&mut *self.state.lock());
        (state.fingerprint.finish(), state.counts, state.log)
    }
}
