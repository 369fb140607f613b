//! Which proxy serves each replica, and what happens to its work when that proxy is lost or has to leave.

use std::sync::Arc;
use std::time::Duration;

use protocol::message::Work;
use protocol::{Fault, FaultKind, ProxyId, SessionId, Timestamp};
use topology::{Carrying, Duty, Map};

use super::replica::Connection;
use super::{Event, Flight, Replica, Share};
use crate::queue::Lane;
use crate::settings::{NEVER, Placement};

/// How long a replica waits for every proxy to connect and to sound its cloud, before it takes the best so far.
const PLACING_PATIENCE: Duration = Duration::from_secs(3);
/// A replica that has moved by choice stays at least this long.
const STAY_MIN: Duration = Duration::from_mins(2);
const SOUNDING_PAUSE: Duration = Duration::from_secs(20);
const SAMPLE_BYTES_MIN: u64 = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct Lodging {
    pub home: Option<(ProxyId, SessionId)>,
    /// While it has no home: when it stops waiting for better knowledge.
    pub waits_until: Option<Timestamp>,
    /// It moves as soon as nothing is under way.
    pub leaving: bool,
    /// Its agent is clearing old history, and may do nothing else meanwhile.
    pub is_pruning: bool,
    moved_at: Option<Timestamp>,
}

impl Replica {
    pub fn home(&self) -> Option<ProxyId> {
        self.lodging.home.map(|(proxy, _)| proxy)
    }

    /// Small work goes on for as long as a large transfer holds up a move. After that, nothing new starts.
    pub fn has_settled_home(&self) -> bool {
        self.lodging.home.is_some()
            && !self.lodging.is_pruning
            && !(self.lodging.leaving && self.orders_out[Lane::Large as usize] == 0)
    }

    pub fn is_pinned(&self) -> bool {
        self.member.as_ref().is_none_or(|member| !matches!(member.placement, Placement::Anywhere { .. }))
    }

    fn leave_home(&mut self, now: Timestamp) {
        self.lodging = Lodging { moved_at: self.lodging.moved_at, ..Lodging::default() };
        (self.connection, self.failures) = (Connection::Closed { until: now }, 0);
    }
}

impl Share {
    /// Takes in the latest on the proxies. Orders end with their proxy's session, and a later report is refused.
    pub fn set_map(&mut self, map: Arc<Map>, now: Timestamp) {
        let old = std::mem::replace(&mut self.map, map.clone());
        let has_ended = |(proxy, session): (ProxyId, SessionId)| map.session(proxy) != Some(session);
        let homeless: Vec<usize> = (0..self.replicas.len())
            .filter(|index| self.replicas[*index].lodging.home.is_some_and(has_ended))
            .collect();
        homeless.iter().for_each(|index| self.replicas[*index].leave_home(now));
        let lost: Vec<_> = self.flights.extract_if(.., |_, (at, _)| has_ended(*at)).collect();
        self.deferred.retain(|order| self.flights.contains_key(&order.task));
        for (task, ((proxy, _), flight)) in lost {
            let is_homeless = |id| homeless.iter().any(|index| self.replicas[*index].id == id);
            let stops_replica = matches!(flight, Flight::Replica { replica, .. } if is_homeless(replica));
            let kind = if stops_replica { FaultKind::Unreachable } else { FaultKind::Other };
            let cause = old
                .proxies
                .get(&proxy)
                .map_or("its agent has gone offline".into(), |node| format!("the proxy {} was lost", node.name));
            self.land(task, proxy, flight, Err(Fault::new(kind, cause)), now);
        }
        for &index in &homeless {
            let replica = &mut self.replicas[index];
            replica.leave_home(now);
            // As after a restart, steps that turn out not to have been made are no fault of their files.
            replica.doubts.values_mut().for_each(|fault| *fault = None);
        }
        self.enlist_agents(now);
        let roles = |map: &Map| Vec::from_iter(map.proxies.iter().map(|(id, node)| (*id, node.session, node.duty)));
        if roles(&old) != roles(&map) {
            self.check_all_copies(now);
        }
        for index in 0..self.replicas.len() {
            self.replicas[index].lodging.leaving = self.should_leave(index, now);
            if self.depot(index).is_some() && old.serving().next().is_none() {
                // Its merges found no proxy to go to.
                self.replicas[index].unsettle_all(&self.head);
            }
            self.estimate_route(index);
            if self.is_enlisted(index) && !self.replicas[index].is_pinned() {
                self.sound(index, now);
            }
        }
    }

    /// Whether a proxy that is leaving still has work here, or may hold the only copy of something.
    pub fn needs(&self, proxy: ProxyId) -> bool {
        self.map.proxies.get(&proxy).is_none_or(|node| node.duty != Duty::Leaving)
            || self.replicas.iter().any(|replica| replica.home() == Some(proxy))
            || self.flights.values().any(|((at, _), _)| *at == proxy)
            || !self.copies.are_checked()
    }

    /// FUP goes by the slowest way into the replica.
    fn estimate_route(&mut self, index: usize) {
        let end = |replica: &Replica| Some((replica.member.as_ref()?.site, replica.home()?));
        let Some(here) = end(&self.replicas[index]) else { return };
        let others = self.replicas.iter().enumerate().filter(|(other, _)| *other != index).filter_map(|(_, r)| end(r));
        let slowest =
            others.map(|there| self.map.route(there, here)).min_by(|a, b| a.bandwidth().total_cmp(&b.bandwidth()));
        self.replicas[index].route = slowest.unwrap_or_else(|| self.map.route(here, here));
    }

    fn sound(&mut self, index: usize, now: Timestamp) {
        let map = self.map.clone();
        for proxy in map.serving() {
            let replica = &self.replicas[index];
            let Some(site) = replica.member.as_ref().map(|member| member.site) else { return };
            let is_cut_off = replica.record.trouble.as_ref().is_some_and(|fault| fault.kind == FaultKind::Unreachable);
            let session = map.session(proxy);
            let is_recent =
                |(then, at): &(Option<SessionId>, Timestamp)| *then == session && now.since(*at) < SOUNDING_PAUSE;
            if !(is_cut_off || map.needs_sounding(site, proxy, now))
                || self.sounded.get(&(site, proxy)).is_some_and(is_recent)
            {
                continue;
            }
            let files = replica.view.seen().iter().filter_map(|(id, seen)| Some((id, seen.value.item.file()?)));
            let sample = files.into_iter().find(|(_, file)| file.size >= SAMPLE_BYTES_MIN);
            let work =
                Work::Sound { replica: replica.id, site, sample: sample.map(|(id, file)| replica.original(id, file)) };
            self.sounded.insert((site, proxy), (session, now));
            self.order(proxy, work, Flight::Errand);
        }
    }

    fn should_leave(&self, index: usize, now: Timestamp) -> bool {
        let replica = &self.replicas[index];
        let Some((home, member)) = replica.home().zip(replica.member.as_ref()) else { return false };
        if let Placement::AtServer { usual, .. } = &member.placement {
            return self.proxy_named(usual).is_some_and(|usual| usual != home);
        }
        let may_move = replica.lodging.moved_at.is_none_or(|at| now.since(at) >= STAY_MIN) || replica.failures > 0;
        let is_astray =
            self.preferred_home(index).map_or_else(|| self.map.should_leave(member.site, home), |id| id != home);
        let wants_to = !self.map.is_serving(home) || (may_move && is_astray);
        wants_to && !replica.is_pinned() && self.best_home(index, Some(home)).is_some()
    }

    fn preferred_home(&self, index: usize) -> Option<ProxyId> {
        let member = self.replicas[index].member.as_ref()?;
        let Placement::Anywhere { preferred: Some(name), .. } = &member.placement else { return None };
        let reaches = |id: &ProxyId| self.map.sounding(member.site, *id) != Some(protocol::link::Sounding::Failed);
        self.map.serving().filter(reaches).find(|id| self.map.proxies[id].name == *name)
    }

    fn proxy_named(&self, name: &str) -> Option<ProxyId> {
        let is_it = |node: &topology::Node| node.name == name && node.session.is_some() && node.duty != Duty::Resting;
        self.map.proxies.iter().find(|(_, node)| is_it(node)).map(|(id, _)| *id)
    }

    /// Proxies that serve the share, or served this replica last, hold its earlier versions.
    fn best_home(&self, index: usize, left: Option<ProxyId>) -> Option<ProxyId> {
        let (replica, map) = (&self.replicas[index], &self.map);
        let member = replica.member.as_ref()?;
        match &member.placement {
            Placement::Agent => return self.depot(index).map(|_| ProxyId(replica.id.0)),
            Placement::At(name) => return self.proxy_named(name),
            // Only a root that has been marked can be told from another folder of the same path.
            Placement::AtServer { usual, stand_in } => {
                return self
                    .proxy_named(usual)
                    .or_else(|| self.proxy_named(replica.record.root.as_ref().and(stand_in.as_deref())?));
            }
            Placement::Anywhere { .. } => {}
        }
        let homes = self.replicas.iter().filter_map(Replica::home);
        let holders: Vec<ProxyId> = homes.chain(replica.record.proxy).filter(|id| Some(*id) != left).collect();
        let carrying = Carrying {
            site: member.site,
            uploads: true,
            far_end: self.far_end(index),
            holders: &holders,
            usual: replica.record.proxy.filter(|id| Some(*id) != left),
            started: &|_| 0,
        };
        let any = || map.serving().max_by_key(|id| (map.sounding(member.site, *id).is_none(), holders.contains(id)));
        self.preferred_home(index).or_else(|| map.choose(&carrying)).or_else(any).filter(|id| Some(*id) != left)
    }

    /// Moves a replica that is ready to, and finds a home for one that has none.
    pub(super) fn place(&mut self, index: usize, now: Timestamp) {
        let (id, mut left) = (self.replicas[index].id, None);
        if let Some(home) = self.replicas[index].home() {
            let is_its =
                |(_, flight): &(_, Flight)| matches!(flight, Flight::Replica { replica, .. } if *replica == id);
            if !self.replicas[index].lodging.leaving || self.flights.values().any(is_its) {
                return;
            }
            self.order(home, Work::Release { replica: id }, Flight::Errand);
            self.replicas[index].leave_home(now);
            (self.replicas[index].lodging.moved_at, left) = (Some(now), Some(home));
        }
        let (map, replica) = (&self.map, &mut self.replicas[index]);
        let patience_over = *replica.lodging.waits_until.get_or_insert(now + PLACING_PATIENCE);
        let has_waited = patience_over <= now || patience_over == NEVER;
        let is_known = |site, (id, node): (&ProxyId, &topology::Node)| {
            let was_just_lost = node.session.is_none() && replica.record.proxy == Some(*id) && replica.lister.listed;
            node.duty != Duty::Serving || was_just_lost || map.sounding(site, *id).is_some()
        };
        let knows_all =
            replica.member.as_ref().is_some_and(|m| map.proxies.iter().all(|proxy| is_known(m.site, proxy)));
        if !(has_waited || knows_all || left.is_some() || replica.is_pinned()) {
            return;
        }
        let home = self.best_home(index, left).and_then(|proxy| Some((proxy, self.map.session(proxy)?)));
        let replica = &mut self.replicas[index];
        replica.lodging.home = home;
        if home.is_some() {
            replica.record.proxy = replica.home();
            self.estimate_route(index);
        } else if replica.offline_since.is_some() {
            // For a member's machine that is nothing unusual.
            replica.lodging.waits_until = None;
        } else if has_waited && replica.lodging.waits_until.replace(NEVER) != Some(NEVER) {
            let cause = match replica.member.as_ref().map(|member| &member.placement) {
                Some(Placement::At(name) | Placement::AtServer { usual: name, .. }) => {
                    format!("its proxy, {name}, is not connected or has been drained")
                }
                _ => "no proxy is connected; `cloudweave proxies` lists them".into(),
            };
            replica.record.trouble = Some(Fault::new(FaultKind::Unreachable, cause));
            let problem = replica
                .trouble_problem()
                .map(|problem| Event::Trouble { replica: replica.record.name.clone(), problem });
            self.effects.events.extend(problem);
        }
    }

    /// The proxy for work that belongs to no replica.
    pub(crate) fn errand_proxy(&self) -> Option<ProxyId> {
        let homes = self.replicas.iter().filter_map(Replica::home).filter(|id| self.map.is_serving(*id));
        homes.chain(self.map.serving()).next()
    }
}
