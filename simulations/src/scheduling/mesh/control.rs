//! The control server's part: it keeps the product's queue for each replica, and turns its batches into orders.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use control_server::{Lane, Queue};
use protocol::{EntryId, ProxyId, SiteId};
use topology::Route;

use super::fleet::{Fleet, proxy_id, proxy_number, site_id};
use super::ledger::Ledger;
use super::transfers::{Place, Transfers};
use super::version::Version;
use crate::scheduling::policy::{FAIR_UPDATES_MAX, entry, forget_if_empty, number, take_from_any_lane};
use crate::scheduling::{Deployment, Op, Policy, Trace};

/// Each replica of each share takes some hundred bytes.
const REPLICAS_MAX: usize = 5_000_000;

#[derive(Default)]
pub struct Replica {
    queue: Queue,
    /// Files that were saved here and have yet to be read.
    unread: BTreeSet<usize>,
    /// By lane, the proxy of each order that is out.
    pub orders_out: [Vec<usize>; 2],
    pub home: Option<usize>,
    pub moved_at: Option<f64>,
    /// With the edition of the map that it came from.
    pub route: Option<(u64, Route)>,
}

struct Order {
    place: Place,
    lane: Lane,
    is_delivery: bool,
    versions: Vec<Rc<Version>>,
}

pub struct Control<'a> {
    pub trace: &'a Trace,
    deployment: &'a Deployment,
    policy: Policy,
    pub transfers: Rc<Transfers>,
    pub fleet: Fleet,
    pub ledger: Ledger<'a>,
    /// The cloud of each replica of one share.
    pub clouds: Vec<usize>,
    seats: Vec<usize>,
    /// Share after share.
    pub replicas: Vec<Replica>,
    /// Each file's newest version, for as long as some replica lacks it.
    heads: Vec<Option<Rc<Version>>>,
    /// The proxy that last took each large file to or from each site.
    pub carriers: BTreeMap<(u32, SiteId), ProxyId>,
    /// Whether replicas should leave each proxy, and the edition of the map that said so.
    pub verdicts: BTreeMap<(SiteId, ProxyId), (u64, bool)>,
    /// Replicas that may have something to order.
    stirred: BTreeSet<usize>,
    reports: Rc<RefCell<Vec<Order>>>,
    pub cost_of_requests: f64,
}

impl<'a> Control<'a> {
    pub fn new(
        trace: &'a Trace,
        deployment: &'a Deployment,
        policy: Policy,
        transfers: Rc<Transfers>,
        fleet: Fleet,
    ) -> Result<Self, String> {
        let clouds = deployment.replicas();
        let replicas = trace.shares.len() * clouds.len();
        if replicas > REPLICAS_MAX {
            return Err(format!("the shares have {replicas} replicas in all, and the limit is {REPLICAS_MAX}"));
        }
        Ok(Self {
            trace,
            deployment,
            policy,
            transfers,
            fleet,
            ledger: Ledger::new(trace, clouds.len())?,
            clouds,
            seats: deployment.seat(trace)?,
            replicas: (0..replicas).map(|_| Replica::default()).collect(),
            heads: vec![None; trace.files.len()],
            carriers: BTreeMap::new(),
            verdicts: BTreeMap::new(),
            stirred: BTreeSet::new(),
            reports: Rc::default(),
            cost_of_requests: 0.0,
        })
    }

    fn file_of(&self, update: usize) -> usize {
        self.trace.updates[update].file as usize
    }

    fn version(&self, update: usize, reader: usize) -> Rc<Version> {
        let (bytes, is_delta) = (self.trace.updates[update].bytes, self.trace.updates[update].op == Op::Modify);
        let ratio = if is_delta { self.deployment.ratio_changed } else { self.deployment.ratio_new };
        let (blocks_read, crossings) = Default::default();
        Rc::new(Version { update, bytes, ratio, is_delta, reader, blocks_read, crossings })
    }

    pub fn arrive(&mut self, number: usize) {
        let (update, file) = (self.trace.updates[number], self.file_of(number));
        let replica = update.share as usize * self.clouds.len() + self.seats[update.user as usize];
        self.place_team(replica);
        self.ledger.note_saved(replica, number, update.time);
        if update.op.has_content() {
            self.replicas[replica].unread.insert(file);
            self.reconsider(replica, file);
        } else {
            self.replicas[replica].unread.remove(&file);
            self.publish(replica, &self.version(number, 0));
        }
    }

    /// Makes a version the head, unless it has been saved over meanwhile.
    fn publish(&mut self, source: usize, version: &Rc<Version>) {
        let file = self.file_of(version.update);
        let is_newest = self.heads[file].as_ref().is_none_or(|head| head.update < version.update);
        if self.ledger.held(file, source) == Some(version.update) {
            self.replicas[source].unread.remove(&file);
            if is_newest {
                self.heads[file] = Some(version.clone());
            }
        }
        self.team(source).for_each(|replica| self.reconsider(replica, file));
    }

    fn lacked(&self, replica: usize, file: usize) -> Option<&Rc<Version>> {
        self.heads[file].as_ref().filter(|head| self.ledger.held(file, replica) < Some(head.update))
    }

    fn reconsider(&mut self, replica: usize, file: usize) {
        let held = self.ledger.held(file, replica).map_or(0, |update| self.trace.updates[update].bytes);
        let bytes = match self.replicas[replica].unread.contains(&file) {
            true => Some(held),
            // As in the product, what is overwritten counts too.
            false => self.lacked(replica, file).map(|head| head.bytes.max(held)),
        };
        if let Some((bytes, route)) = bytes.and_then(|bytes| Some((bytes, self.route(replica)?))) {
            self.policy.offer(&mut self.replicas[replica].queue, file, self.transfers.network.now(), bytes, &route);
            self.stirred.insert(replica);
        } else {
            self.replicas[replica].queue.withdraw(entry(file));
            forget_if_empty(&mut self.replicas[replica].queue);
        }
    }

    /// Takes in what has ended, and orders what can start. Returns whether it ordered anything.
    pub fn advance(&mut self) -> bool {
        for (replica, update) in self.transfers.written.take() {
            self.ledger.note_written(replica, update, self.transfers.network.now());
        }
        self.reports.take().into_iter().for_each(|order| self.finish(order));
        let mut ordered = false;
        while let Some(replica) = self.stirred.pop_first() {
            ordered |= self.dispatch(replica);
        }
        ordered
    }

    fn finish(&mut self, Order { place, lane, is_delivery, versions }: Order) {
        let out = &mut self.replicas[place.replica].orders_out[lane as usize];
        out.iter().position(|proxy| *proxy == place.proxy).map(|at| out.swap_remove(at));
        self.fleet.orders_out[place.proxy] -= 1;
        self.stirred.insert(place.replica);
        for version in versions {
            let file = self.file_of(version.update);
            self.replicas[place.replica].queue.succeed(entry(file));
            if is_delivery {
                self.reconsider(place.replica, file);
            } else {
                self.publish(place.replica, &version);
            }
            if self.team(place.replica).all(|replica| self.lacked(replica, file).is_none()) {
                self.heads[file] = None;
            }
        }
    }

    fn dispatch(&mut self, replica: usize) -> bool {
        if self.replicas[replica].queue.updates.is_empty() {
            return false;
        }
        let (is_leaving, mut ordered) = (self.is_leaving(replica), false);
        while let Some((lane, batch)) = self.next_batch(replica, is_leaving) {
            batch.iter().for_each(|id| self.replicas[replica].queue.start(*id));
            let unread = &self.replicas[replica].unread;
            let (reads, writes): (Vec<_>, Vec<_>) = batch.into_iter().map(number).partition(|f| unread.contains(f));
            self.order_reading(replica, lane, &reads);
            self.order_delivery(replica, lane, &writes);
            ordered = true;
        }
        ordered
    }

    fn next_batch(&mut self, replica: usize, is_leaving: bool) -> Option<(Lane, Vec<EntryId>)> {
        let Replica { queue, orders_out, .. } = &mut self.replicas[replica];
        let [small, large] = orders_out.each_ref().map(Vec::len);
        if self.policy == Policy::Fair {
            let id = (!is_leaving && small + large < FAIR_UPDATES_MAX).then(|| take_from_any_lane(queue))??;
            return Some((Lane::for_size(queue.updates[&id].bytes), vec![id]));
        }
        // Small work goes on for as long as a large transfer holds up a move.
        let lanes = [(Lane::Small, small, !is_leaving || large > 0), (Lane::Large, large, !is_leaving)];
        let mut open = lanes.into_iter().filter(|(lane, out, may_go)| *may_go && *out < lane.orders_max());
        open.find_map(|(lane, ..)| {
            let (mut batch, mut batch_bytes) = (Vec::new(), 0);
            while lane.has_room(batch.len(), batch_bytes)
                && let Some((id, bytes)) = queue.take(lane)
            {
                batch.push(id);
                batch_bytes += bytes;
            }
            (!batch.is_empty()).then_some((lane, batch))
        })
    }

    fn order_reading(&mut self, replica: usize, lane: Lane, files: &[usize]) -> Option<()> {
        let updates = Vec::from_iter(files.iter().filter_map(|file| self.ledger.held(*file, replica)));
        let (first, site) = (*updates.first()?, site_id(self.cloud(replica)));
        let (reader, split) = match lane {
            Lane::Small => (self.replicas[replica].home?, Vec::new()),
            Lane::Large => {
                let reader = self.choose_carrier(replica, first, false, self.far_end(replica))?;
                (reader, self.fleet.map.split(site, proxy_id(reader), self.trace.updates[first].bytes))
            }
        };
        let versions = Vec::from_iter(updates.into_iter().map(|update| self.version(update, reader)));
        let anticipated = (lane == Lane::Large && self.policy != Policy::Fair).then(|| versions[0].clone());
        let helpers = split.into_iter().map(|(helper, share)| (proxy_number(helper), share)).collect();
        self.send(Order { place: self.place(replica, reader), lane, is_delivery: false, versions }, helpers);
        let version = anticipated?;
        for other in self.team(replica).filter(|other| *other != replica) {
            let writer = self.choose_carrier(other, first, true, Some((site, proxy_id(reader))))?;
            self.transfers.anticipate(&version, writer);
        }
        Some(())
    }

    fn order_delivery(&mut self, replica: usize, lane: Lane, files: &[usize]) -> Option<()> {
        let versions = Vec::from_iter(files.iter().filter_map(|file| self.heads[*file].clone()));
        let writer = match versions.first()? {
            version if version.is_large() => {
                let source = self.seats[self.trace.updates[version.update].user as usize];
                let far_end = (site_id(self.cloud(source)), proxy_id(version.reader));
                self.choose_carrier(replica, version.update, true, Some(far_end))?
            }
            _ => self.replicas[replica].home?,
        };
        self.send(Order { place: self.place(replica, writer), lane, is_delivery: true, versions }, Vec::new());
        Some(())
    }

    fn place(&self, replica: usize, proxy: usize) -> Place {
        let cloud = self.cloud(replica);
        Place { replica, cloud, proxy, requests_at_once: self.deployment.clouds[cloud].requests_at_once }
    }

    fn send(&mut self, order: Order, helpers: Vec<(usize, f64)>) {
        let (place, transfers, reports) = (order.place, self.transfers.clone(), self.reports.clone());
        self.replicas[place.replica].orders_out[order.lane as usize].push(place.proxy);
        self.fleet.orders_out[place.proxy] += 1;
        self.cost_of_requests += order.versions.len() as f64 * self.deployment.clouds[place.cloud].price_per_request;
        self.transfers.spawn(async move {
            transfers.network.travel(transfers.server, place.proxy).await;
            match order.is_delivery {
                true => transfers.deliver(place, &order.versions).await,
                false => transfers.take_in(place, &order.versions, &helpers).await,
            }
            transfers.network.travel(place.proxy, transfers.server).await;
            reports.borrow_mut().push(order);
        });
    }
}
