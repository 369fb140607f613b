//! The clouds, proxies and links that a trace is played on.

mod checks;
mod file;

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use super::Trace;

const PROXIES_MAX: usize = 64;
const REPLICAS_MAX: usize = 64;

/// A link's rate, from megabits a second.
pub fn bytes_per_second(mbps: f64) -> Result<f64, String> {
    let is_usable = (0.001..=1e6).contains(&mbps);
    is_usable.then_some(mbps * 125_000.0).ok_or_else(|| "a rate has to be from 0.001 to 1000000 Mbit/s".into())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyCount {
    /// As the topology says, with its standbys adopted under load.
    Adaptive,
    /// This many of each group serve throughout.
    Fixed(usize),
}

impl fmt::Display for ProxyCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Adaptive => f.write_str("adaptive"),
            Self::Fixed(count) => write!(f, "{count}"),
        }
    }
}

impl FromStr for ProxyCount {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().parse() {
            Ok(count @ 1..=PROXIES_MAX) => Ok(Self::Fixed(count)),
            _ if text.trim().eq_ignore_ascii_case("adaptive") => Ok(Self::Adaptive),
            _ => Err(format!("write `adaptive`, or a number from 1 to {PROXIES_MAX}")),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Cloud {
    pub name: String,
    /// How many replicas each share has there.
    pub replicas: usize,
    /// `None` takes a part of the users whom no cloud lists.
    pub users: Option<Vec<String>>,
    pub requests_at_once: usize,
    pub price_per_request: f64,
}

/// Proxies that are alike. Each has links of its own.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Group {
    pub name: String,
    pub serving: usize,
    pub standby: usize,
    /// Bytes a second.
    pub calculation: f64,
    pub price_per_second: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum End {
    Cloud(usize),
    Group(usize),
}

/// One direction of a link.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Wire {
    /// Bytes a second, which may be infinite.
    pub rate: f64,
    /// One way, in seconds.
    pub delay: f64,
    /// The rate from each time on.
    pub changes: Vec<(f64, f64)>,
    pub price_per_byte: f64,
}

impl Wire {
    pub const fn at(rate: f64) -> Self {
        Self { rate, delay: 0.0, changes: Vec::new(), price_per_byte: 0.0 }
    }
}

/// Every cloud is reached by a proxy that always serves, and every two groups are linked.
#[derive(Clone, Debug, PartialEq)]
pub struct Deployment {
    pub(super) clouds: Vec<Cloud>,
    pub(super) groups: Vec<Group>,
    /// By sender and receiver.
    pub(super) wires: HashMap<(End, End), Wire>,
    /// The group beside which the control server stands.
    pub(super) server: usize,
    /// The share of a new file's bytes that crosses, and of a changed file's.
    pub(super) ratio_new: f64,
    pub(super) ratio_changed: f64,
    pub(super) standby_start: f64,
    pub(super) standby_patience: f64,
}

impl Deployment {
    /// Everyone saves in one cloud, and only the link to the other takes any time. `rate` is in bytes a second.
    pub fn one_link(rate: f64) -> Self {
        let cloud = |name: &str, users| Cloud {
            name: name.into(),
            replicas: 1,
            users,
            requests_at_once: file::REQUESTS_AT_ONCE,
            price_per_request: 0.0,
        };
        let group = |name: &str| Group {
            name: name.into(),
            serving: 1,
            standby: 0,
            calculation: f64::INFINITY,
            price_per_second: 0.0,
        };
        let near = |side| (End::Cloud(side), End::Group(side), f64::INFINITY);
        let links = [near(0), near(1), (End::Group(0), End::Group(1), rate)];
        Self {
            clouds: vec![cloud("source", None), cloud("destination", Some(Vec::new()))],
            groups: vec![group("near"), group("far")],
            wires: links
                .into_iter()
                .flat_map(|(a, b, rate)| [(a, b), (b, a)].map(|way| (way, Wire::at(rate))))
                .collect(),
            server: 0,
            ratio_new: 1.0,
            ratio_changed: 1.0,
            standby_start: 0.0,
            standby_patience: 0.0,
        }
    }

    /// Each proxy's group, and whether it is a standby.
    pub(super) fn proxies(&self, count: ProxyCount) -> Result<Vec<(usize, bool)>, String> {
        let members = |(index, group): (usize, &Group)| {
            let (serving, standby) = match count {
                ProxyCount::Adaptive => (group.serving, group.standby),
                ProxyCount::Fixed(count) => (count, 0),
            };
            (0..serving + standby).map(move |member| (index, member >= serving))
        };
        let proxies: Vec<_> = self.groups.iter().enumerate().flat_map(members).collect();
        match proxies.len() {
            ..=PROXIES_MAX => Ok(proxies),
            all => Err(format!("that makes {all} proxies, and the limit is {PROXIES_MAX}")),
        }
    }

    /// The cloud of each replica of a share.
    pub(super) fn replicas(&self) -> Vec<usize> {
        self.clouds.iter().enumerate().flat_map(|(index, cloud)| std::iter::repeat_n(index, cloud.replicas)).collect()
    }

    /// The replica in which each user saves. Users are dealt in turn to the replicas that are open to them.
    pub(super) fn seat(&self, trace: &Trace) -> Result<Vec<usize>, String> {
        let replicas = self.replicas();
        let mut listed = HashMap::new();
        for (index, cloud) in self.clouds.iter().enumerate() {
            let seats = (0..replicas.len()).filter(|replica| replicas[*replica] == index).cycle();
            listed.extend(cloud.users.iter().flatten().map(String::as_str).zip(seats));
        }
        let open =
            Vec::from_iter((0..replicas.len()).filter(|replica| self.clouds[replicas[*replica]].users.is_none()));
        let mut open = open.into_iter().cycle();
        let seat = |user: &str| {
            let unlisted = || format!("no cloud has the user {user}; add it to a cloud's `users`, or leave one's out");
            listed.get(user).copied().or_else(|| open.next()).ok_or_else(unlisted)
        };
        trace.users.iter().map(AsRef::as_ref).map(seat).collect()
    }
}
