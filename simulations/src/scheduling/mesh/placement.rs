//! Asking the product's map which proxy serves a replica, and which carries a large file, as a share does.

use std::ops::Range;

use control_server::Lane;
use protocol::{ProxyId, SiteId};
use topology::{Carrying, Route};

use super::control::Control;
use super::fleet::{proxy_id, proxy_number, site_id};
use crate::scheduling::Op;

/// A replica that has moved by choice stays at least this long.
const STAY_SECONDS: f64 = 120.0;

type End = (SiteId, ProxyId);

impl Control<'_> {
    /// The replicas of the same share, this one among them.
    pub fn team(&self, replica: usize) -> Range<usize> {
        let first = replica - replica % self.clouds.len();
        first..first + self.clouds.len()
    }

    pub fn cloud(&self, replica: usize) -> usize {
        self.clouds[replica % self.clouds.len()]
    }

    fn end(&self, replica: usize) -> Option<End> {
        Some((site_id(self.cloud(replica)), proxy_id(self.replicas[replica].home?)))
    }

    pub fn far_end(&self, replica: usize) -> Option<End> {
        self.team(replica).filter(|other| self.cloud(*other) != self.cloud(replica)).find_map(|other| self.end(other))
    }

    fn best_home(&self, replica: usize) -> Option<usize> {
        let left = self.replicas[replica].home;
        let homes = self.team(replica).filter_map(|other| self.replicas[other].home);
        let holders = Vec::from_iter(homes.filter(|home| Some(*home) != left).map(proxy_id));
        let (site, far_end) = (site_id(self.cloud(replica)), self.far_end(replica));
        let carrying = Carrying { site, uploads: true, far_end, holders: &holders, usual: None, started: &|_| 0 };
        self.fleet.map.choose(&carrying).map(proxy_number).filter(|best| Some(*best) != left)
    }

    /// A share is placed at its first update.
    pub fn place_team(&mut self, replica: usize) {
        if self.replicas[replica].home.is_none() {
            self.team(replica).for_each(|member| self.replicas[member].home = self.best_home(member));
        }
    }

    /// Moves the replica if it should and can. Returns whether it is still waiting for its orders to end.
    pub fn is_leaving(&mut self, replica: usize) -> bool {
        let Some((site, home)) = self.end(replica) else { return false };
        let (map, now, this) = (&self.fleet.map, self.transfers.network.now(), &self.replicas[replica]);
        let may_move = this.moved_at.is_none_or(|at| now - at >= STAY_SECONDS);
        let verdict = self.verdicts.entry((site, home)).or_insert((u64::MAX, false));
        if may_move && verdict.0 != self.fleet.edition {
            *verdict = (self.fleet.edition, map.should_leave(site, home));
        }
        let wants_to = !map.is_serving(home) || (may_move && verdict.1);
        let Some(best) = wants_to.then(|| self.best_home(replica)).flatten() else { return false };
        let this = &mut self.replicas[replica];
        if this.orders_out.iter().any(|orders| !orders.is_empty()) {
            return true;
        }
        (this.home, this.moved_at, this.route) = (Some(best), Some(now), None);
        false
    }

    /// FUP goes by the slowest way into the replica.
    pub fn route(&mut self, replica: usize) -> Option<Route> {
        let edition = self.fleet.edition;
        if self.replicas[replica].route.is_none_or(|(of, _)| of != edition) {
            let here = self.end(replica)?;
            let others = self.team(replica).filter(|other| *other != replica).filter_map(|other| self.end(other));
            let routes = others.map(|there| self.fleet.map.route(there, here));
            let slowest = routes.min_by(|a, b| a.bandwidth().total_cmp(&b.bandwidth()))?;
            self.replicas[replica].route = Some((edition, slowest));
        }
        self.replicas[replica].route.map(|(_, route)| route)
    }

    /// The proxy that is to read a large file from the replica, or write it there.
    pub fn choose_carrier(
        &mut self,
        replica: usize,
        update: usize,
        uploads: bool,
        far_end: Option<End>,
    ) -> Option<usize> {
        let ((site, home), map) = (self.end(replica)?, &self.fleet.map);
        let update = self.trace.updates[update];
        let last = self.carriers.get(&(update.file, site)).copied().filter(|proxy| map.is_serving(*proxy));
        let holder = last.or((update.op == Op::Modify).then_some(home));
        let started = |proxy| {
            let large = self.team(replica).flat_map(|member| &self.replicas[member].orders_out[Lane::Large as usize]);
            large.filter(|at| proxy_id(**at) == proxy).count()
        };
        let holders = holder.as_slice();
        let carrying = Carrying { site, uploads, far_end, holders, usual: Some(home), started: &started };
        let chosen = map.choose(&carrying).unwrap_or(home);
        self.carriers.insert((update.file, site), chosen);
        Some(proxy_number(chosen))
    }
}
