//! What a seed stands for: a team, and a list of things that happen to it. Any part can be left out.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use fastrand::Rng;

use super::weather::{Mishap, Plant};
use crate::Kind;

const KINDS: [Kind; 4] = [Kind::Disk, Kind::Bucket, Kind::Drive, Kind::Fussy];
/// A binary file of several chunks, and one that is large enough to go by blocks of its own.
const PADDINGS: [usize; 2] = [200_000, 4_300_000];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Happening {
    /// The number is that of the word that it saves, if it saves one.
    Act {
        who: usize,
        seed: u64,
        number: usize,
    },
    CrashServer {
        clock_set_back: Duration,
    },
    CrashProxy(usize),
    /// The machine is replaced by one with nothing on its disk.
    LoseProxy(usize),
    CutOffProxy(usize),
    CutLink(usize, usize),
    FillDisk(usize),
    FillDatabase,
    FillCloud(usize),
    CloudOutage(usize),
    Drain(usize),
    JumpClock(Duration),
    /// The agent of this replica loses power.
    CrashAgent(usize),
    /// Its machine has no network.
    CutOffAgent(usize),
    UseMarker {
        who: usize,
        seed: u64,
    },
    /// This many people want one lease.
    Contend(usize),
    /// The faults stop, and the checker waits for the share to come to rest.
    Calm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Step {
    pub after: Duration,
    pub happening: Happening,
    /// How long a fault lasts.
    pub lasting: Duration,
}

#[derive(Clone, Debug)]
pub struct Story {
    pub(super) kinds: Vec<Kind>,
    pub(super) proxies: usize,
    /// The replicas, all of them disks, that are on their members' own machines.
    pub(super) agents: BTreeSet<usize>,
    pub(super) cache_bytes: u64,
    pub(super) padding: usize,
    pub(super) mishaps: BTreeSet<Mishap>,
    /// The source of delays, mishaps and ids.
    pub(super) chance: u64,
    pub(super) plant: Option<Plant>,
    /// A last calm follows them.
    pub(super) steps: Vec<Step>,
}

/// Short and long times are both common.
fn span(rng: &mut Rng, doublings: u32) -> Duration {
    let longest_ms = 1 << rng.u32(..=doublings);
    Duration::from_millis(rng.u64(..longest_ms))
}

impl Story {
    pub fn from_seed(seed: u64) -> Self {
        let (mut story, mut rng) = (Self::without_agents_and_leases(seed), Rng::with_seed(!seed));
        let (replicas, has_leases) = (story.kinds.len(), rng.u8(..3) == 0);
        story.agents = (0..replicas).filter(|index| story.kinds[*index] == Kind::Disk && rng.bool()).collect();
        for step in std::mem::take(&mut story.steps) {
            let happening = match (rng.u8(..40), rng.choice(&story.agents)) {
                (0, Some(agent)) => Some(Happening::CrashAgent(*agent)),
                (1 | 2, Some(agent)) => Some(Happening::CutOffAgent(*agent)),
                (3..12, _) if has_leases => {
                    Some(Happening::UseMarker { who: rng.usize(..replicas), seed: rng.u64(..) })
                }
                (12, _) if has_leases => Some(Happening::Contend(rng.usize(2..=20))),
                _ => None,
            };
            let added =
                happening.map(|happening| Step { after: span(&mut rng, 12), happening, lasting: span(&mut rng, 17) });
            story.steps.extend(added.into_iter().chain([step]));
        }
        story
    }

    /// Twenty contenders for one lease, all through the story's storms.
    pub fn with_contest(mut self) -> Self {
        let contest = Step {
            after: Duration::from_secs(10),
            happening: Happening::Contend(20),
            lasting: Duration::from_hours(1),
        };
        let follows_calm = |step: Step| [Some(step), (step.happening == Happening::Calm).then_some(contest)];
        self.steps = std::iter::once(contest).chain(self.steps.into_iter().flat_map(follows_calm).flatten()).collect();
        self.steps.pop();
        self
    }

    /// The same deeds and faults, among clouds and proxies only.
    pub fn without_agents_and_leases(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let kinds: Vec<Kind> = (0..rng.usize(2..=6)).map(|_| KINDS[rng.usize(..KINDS.len())]).collect();
        let (replicas, proxies, mut steps) = (kinds.len(), rng.usize(1..=3), Vec::new());
        let fault = |rng: &mut Rng| match rng.u8(..15) {
            0 => Happening::CrashServer { clock_set_back: span(rng, 28) },
            1 | 2 => Happening::CrashServer { clock_set_back: Duration::ZERO },
            3..6 => Happening::CrashProxy(rng.usize(..proxies)),
            6 => Happening::CutOffProxy(rng.usize(..proxies)),
            7 => Happening::CutLink(rng.usize(..proxies), rng.usize(..proxies)),
            8 => Happening::FillDisk(rng.usize(..proxies)),
            9 => Happening::FillDatabase,
            10 => Happening::FillCloud(rng.usize(..replicas)),
            11 => Happening::CloudOutage(rng.usize(..replicas)),
            12 => Happening::Drain(rng.usize(..proxies)),
            13 => Happening::LoseProxy(rng.usize(..proxies)),
            _ => Happening::JumpClock(span(rng, 34)),
        };
        for round in 0..rng.usize(2..=3) {
            // With one person at work the checker can be strictest, and with many the most can go wrong.
            let people = if round == 0 || rng.u8(..4) == 0 { 1 } else { rng.usize(2..=replicas) };
            let (first, fault_percent) = (rng.usize(..replicas), [0, 10, 30][rng.usize(..3)]);
            for _ in 0..rng.usize(4..=20) {
                let act = Happening::Act {
                    who: (first + rng.usize(..people)) % replicas,
                    seed: rng.u64(..),
                    number: steps.len(),
                };
                let happening = if rng.u8(..100) < fault_percent { fault(&mut rng) } else { act };
                steps.push(Step {
                    after: span(&mut rng, if round == 0 { 9 } else { 14 }),
                    happening,
                    lasting: span(&mut rng, 17),
                });
            }
            steps.push(Step { after: span(&mut rng, 16), happening: Happening::Calm, lasting: Duration::ZERO });
        }
        Self {
            kinds,
            proxies,
            agents: BTreeSet::new(),
            cache_bytes: if rng.bool() { 0 } else { u64::MAX },
            padding: match rng.u16(..400) {
                0 => PADDINGS[1],
                1..20 => PADDINGS[0],
                _ => 0,
            },
            mishaps: Mishap::ALL.into_iter().filter(|_| rng.bool()).collect(),
            chance: rng.u64(..),
            plant: None,
            steps,
        }
    }

    pub fn with_plant(self, plant: Plant) -> Self {
        Self { plant: Some(plant), padding: 0, ..self }
    }

    /// The same story with binary files that are large enough to go by blocks, and to choose their own proxies.
    pub fn with_large_files(self) -> Self {
        Self { padding: PADDINGS[1], ..self }
    }
}

pub(super) fn letter(replica: usize) -> char {
    char::from(b'a' + replica as u8)
}

/// The setting. What happens in it is told by a run, since a deed depends on what the person then sees.
impl fmt::Display for Story {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let agent = |index| if self.agents.contains(&index) { " with an agent" } else { "" };
        let replicas =
            self.kinds.iter().enumerate().map(|(index, kind)| format!("{} {kind:?}{}", letter(index), agent(index)));
        let replicas: Vec<String> = replicas.collect();
        let cache = if self.cache_bytes == 0 { "no cache" } else { "a cache" };
        write!(
            f,
            "Replicas: {}. Proxies: {}, with {cache}. Mishaps: {:?}.",
            replicas.join(", "),
            self.proxies,
            Vec::from_iter(&self.mishaps)
        )
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self.happening {
            Happening::Act { who, .. } | Happening::UseMarker { who, .. } => {
                return write!(f, "{} does something", letter(who));
            }
            Happening::Calm => return f.write_str("the faults stop, and the share comes to rest"),
            Happening::JumpClock(by) => return write!(f, "the server's clock jumps {by:?} ahead"),
            Happening::CrashServer { clock_set_back: Duration::ZERO } => "the server crashes, and is down".into(),
            Happening::CrashServer { clock_set_back } => {
                format!("the server crashes, loses {clock_set_back:?} on its clock, and is down")
            }
            Happening::CrashProxy(proxy) => format!("proxy {proxy} loses power, and is down"),
            Happening::LoseProxy(proxy) => format!("proxy {proxy} loses all that is on its disk, and is down"),
            Happening::CutOffProxy(proxy) => format!("proxy {proxy} is cut off from the server"),
            Happening::CutLink(one, other) => format!("the link between proxies {one} and {other} is cut"),
            Happening::FillDisk(proxy) => format!("the disk of proxy {proxy} is full"),
            Happening::FillDatabase => "the server's disk is full".into(),
            Happening::FillCloud(replica) => format!("{} is full", letter(replica)),
            Happening::CloudOutage(replica) => format!("{} cannot be reached", letter(replica)),
            Happening::CrashAgent(replica) => format!("the agent of {} loses power, and is down", letter(replica)),
            Happening::CutOffAgent(replica) => format!("the agent of {} is offline", letter(replica)),
            Happening::Contend(people) => format!("{people} people contend for one lease"),
            Happening::Drain(proxy) => format!("proxy {proxy} is drained"),
        };
        write!(f, "{what} for {:?}", self.lasting)
    }
}
