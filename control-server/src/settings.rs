//! How one share is run.

use std::time::Duration;

use merge_engine::tree::Policy;
use protocol::{FaultKind, PathPattern, RelPath, ReplicaId, SiteId, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Keep the replicas in step until stopped.
    Watch,
    /// Do all that can be done now, giving up on what keeps failing.
    Once,
    /// Plan as `Once` does, but change nothing anywhere.
    Rehearse,
    /// Only answer commands. No replica is touched.
    Dormant,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Placement {
    /// Only the proxy with this name serves it.
    At(String),
    /// A folder of one of several servers. While that one is away, another that has the very same folder stands in.
    AtServer { usual: String, stand_in: Option<String> },
    /// Whichever proxy is nearest serves it, and others may read large files from it.
    Anywhere {
        /// Its adapter remembers nothing about a write, so others may also write large files to it.
        guests_write: bool,
        /// The operator's choice of proxy, for as long as that one works.
        preferred: Option<String>,
    },
    /// It is on a member's machine, and the agent there has the replica's id.
    Agent,
}

/// A replica that takes part in this run.
#[derive(Clone, Debug)]
pub struct Member {
    pub id: ReplicaId,
    pub site: SiteId,
    pub placement: Placement,
    /// It is across a network, so a request that we have given up on may still take effect.
    pub is_remote: bool,
    /// The author of its edits.
    pub name: String,
    /// Whose it is, in a team's share.
    pub person: Option<String>,
    /// The user accepts writes to it even if a racing save could be lost there.
    pub allow_unsafe: bool,
    /// What is changed in it stays there.
    pub receives_only: bool,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub mode: Mode,
    /// On how many proxies history is kept, where there are that many.
    pub copies: usize,
    /// History is in a bucket, and proxies only cache it.
    pub has_archive: bool,
    /// How often a replica that does not announce its changes is listed.
    pub poll: Duration,
    /// The last rule that matches a path decides. With none, files are merged.
    pub policies: Vec<(PathPattern, Policy)>,
    pub stale_window: Duration,
    pub devices: Vec<String>,
    pub history_age_max: Duration,
    pub history_bytes_max: u64,
    /// A lease ends when its holder has done nothing for this long.
    pub lease_idle: Duration,
    /// A lease ends when the program or the agent that holds it has been silent for this long.
    pub lease_grace: Duration,
}

/// When an update or a replica is not to be tried again in this run.
pub(crate) const NEVER: Timestamp = Timestamp(i64::MAX);

impl Settings {
    pub fn new(mode: Mode) -> Self {
        Self {
            mode,
            copies: 1,
            has_archive: false,
            poll: Duration::from_secs(10),
            policies: Vec::new(),
            stale_window: Duration::from_hours(8),
            devices: Vec::new(),
            history_age_max: Duration::from_hours(90 * 24),
            history_bytes_max: 10 << 30,
            lease_idle: Duration::from_mins(15),
            lease_grace: Duration::from_secs(30),
        }
    }

    pub(crate) fn watches(&self) -> bool {
        self.mode == Mode::Watch
    }

    pub(crate) fn policy(&self, path: &RelPath) -> Policy {
        self.policies.iter().rfind(|(pattern, _)| pattern.matches(path)).map_or(Policy::Merge, |rule| rule.1)
    }

    /// When to try again after a number of failures. The wait doubles each time.
    pub(crate) fn retry_at(&self, now: Timestamp, kind: FaultKind, failures: u32) -> Timestamp {
        let (first_ms, longest_s, tries_once) = match kind {
            FaultKind::Throttled(wait) if self.watches() || failures < 10 => return now + wait,
            FaultKind::LostRace | FaultKind::NotEmpty | FaultKind::NotHeld => (25, 4, 7),
            FaultKind::Busy => (100, 2, 4),
            FaultKind::RootMissing | FaultKind::RootReplaced => (500, 5, 1),
            FaultKind::Misconfigured => (1000, 30, 1),
            FaultKind::Refused | FaultKind::Full => (1000, 120, 1),
            FaultKind::Unreachable | FaultKind::Throttled(_) => (500, 60, 2),
            FaultKind::Other => (200, 300, 4),
        };
        if !self.watches() && failures >= tries_once {
            return NEVER;
        }
        let wait = Duration::from_millis(first_ms) * 2u32.pow(failures.saturating_sub(1).min(16));
        now + wait.min(Duration::from_secs(longest_s))
    }
}
