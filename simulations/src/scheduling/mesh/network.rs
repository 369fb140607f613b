//! The virtual clock, and the links on which tasks spend its time.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use futures::channel::oneshot::{self, Sender};
use protocol::flow::Usage;

use super::agenda::Agenda;
use super::link::{Link, Precedence};
use crate::scheduling::deployment::{Deployment, End, Wire};
use crate::scheduling::outcome::Traffic;

/// Between proxies of one group, unless the topology says otherwise.
static UNLIMITED: Wire = Wire::at(f64::INFINITY);

/// Clouds and proxies go by their numbers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    Download {
        cloud: usize,
        proxy: usize,
    },
    Upload {
        cloud: usize,
        proxy: usize,
    },
    Crossing {
        from: usize,
        to: usize,
    },
    /// A proxy's processor, which is shared just as a link is.
    Calculation(usize),
}

enum Due {
    Alarm(Sender<()>),
    Transfer { way: Way, revision: u64 },
    Rate(Way, f64),
}

struct Laid {
    link: RefCell<Link>,
    delay: f64,
    price_per_byte: f64,
}

#[derive(Default)]
pub struct Network {
    now: Cell<f64>,
    agenda: RefCell<Agenda<Due>>,
    links: BTreeMap<Way, Laid>,
}

impl Network {
    /// `groups` has the group of each proxy.
    pub fn new(deployment: &Deployment, groups: &[usize]) -> Self {
        let mut network = Self::default();
        let wire = |from, to| deployment.wires.get(&(from, to));
        for (proxy, &group) in groups.iter().enumerate() {
            network.lay(Way::Calculation(proxy), Some(&Wire::at(deployment.groups[group].calculation)));
            for cloud in 0..deployment.clouds.len() {
                network.lay(Way::Download { cloud, proxy }, wire(End::Cloud(cloud), End::Group(group)));
                network.lay(Way::Upload { cloud, proxy }, wire(End::Group(group), End::Cloud(cloud)));
            }
            for (to, &other) in groups.iter().enumerate().filter(|(to, _)| *to != proxy) {
                let between = wire(End::Group(group), End::Group(other)).unwrap_or(&UNLIMITED);
                network.lay(Way::Crossing { from: proxy, to }, Some(between));
            }
        }
        network
    }

    fn lay(&mut self, way: Way, wire: Option<&Wire>) {
        let Some(wire) = wire else { return };
        wire.changes.iter().for_each(|&(time, rate)| self.agenda.get_mut().add(time, Due::Rate(way, rate)));
        let link = Link::new(wire.rate).into();
        self.links.insert(way, Laid { link, delay: wire.delay, price_per_byte: wire.price_per_byte });
    }

    pub fn now(&self) -> f64 {
        self.now.get()
    }

    pub fn next_due(&self) -> Option<f64> {
        self.agenda.borrow().next_due()
    }

    /// Nothing may be due before `now`.
    pub fn advance_to(&self, now: f64) {
        self.now.set(now);
        let take = || self.agenda.borrow_mut().take_due(now);
        while let Some(due) = take() {
            match due {
                Due::Alarm(ring) => drop(ring.send(())),
                Due::Rate(way, rate) => self.change(way, |link| link.rate = rate),
                Due::Transfer { way, revision } if self.links[&way].link.borrow().revision == revision => {
                    self.change(way, Link::end_first);
                }
                Due::Transfer { .. } => {}
            }
        }
    }

    fn change(&self, way: Way, act: impl FnOnce(&mut Link)) {
        let mut link = self.links[&way].link.borrow_mut();
        link.catch_up(self.now());
        act(&mut link);
        if let Some(end) = link.forecast() {
            self.agenda.borrow_mut().add(end, Due::Transfer { way, revision: link.revision });
        }
    }

    /// `None` if there is no such link.
    pub fn rate(&self, way: Way) -> Option<f64> {
        Some(self.links.get(&way)?.link.borrow().rate)
    }

    /// One way, in seconds. From a proxy to itself there is none.
    pub fn delay(&self, way: Way) -> f64 {
        self.links.get(&way).map_or(0.0, |laid| laid.delay)
    }

    pub async fn sleep(&self, seconds: f64) {
        if seconds > 0.0 {
            let (ring, rung) = oneshot::channel();
            self.agenda.borrow_mut().add(self.now() + seconds, Due::Alarm(ring));
            let _ = rung.await;
        }
    }

    /// One way between proxies. Their congestion control keeps half a round trip of a large file queued on the path,
    /// and no precedence gets past that.
    pub async fn travel(&self, from: usize, to: usize) {
        if let Some(Laid { link, delay, .. }) = self.links.get(&Way::Crossing { from, to }) {
            let queued = if link.borrow().carries_large_file() { *delay } else { 0.0 };
            self.sleep(delay + queued).await;
        }
    }

    /// Returns when the last byte has left. The link's delay is the caller's to add.
    pub async fn send(&self, way: Way, bytes: f64, precedence: Precedence) {
        let link = &self.links[&way].link;
        link.borrow_mut().total_bytes += bytes;
        if bytes > 0.0 && link.borrow().rate.is_finite() {
            let (done, ended) = oneshot::channel();
            self.change(way, |link| link.add(bytes, precedence, done));
            let _ = ended.await;
        }
    }

    /// `None` if the link has been idle.
    pub fn take_usage(&self, way: Way) -> Option<Usage> {
        let mut link = self.links.get(&way)?.link.borrow_mut();
        link.catch_up(self.now());
        Some(link.take_usage()).filter(|usage| usage.bytes > 0)
    }

    fn total(&self, counts: fn(&Way) -> bool) -> u64 {
        let counted = self.links.iter().filter(|(way, _)| counts(way));
        counted.map(|(_, laid)| laid.link.borrow().total_bytes).sum::<f64>().round() as u64
    }

    pub fn traffic(&self) -> Traffic {
        Traffic {
            read: self.total(|way| matches!(way, Way::Download { .. })),
            crossed: self.total(|way| matches!(way, Way::Crossing { .. })),
            written: self.total(|way| matches!(way, Way::Upload { .. })),
        }
    }

    pub fn cost(&self) -> f64 {
        self.links.values().map(|laid| laid.link.borrow().total_bytes * laid.price_per_byte).sum()
    }
}
