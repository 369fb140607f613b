//! Large files choose their own way: any proxy near a cloud may read one, several may share that, and the proxies at
//! the far ends start to fetch it while it is still being read.

use std::collections::BTreeSet;

use protocol::link::LARGE_BYTES_MIN;
use protocol::message::{Source, Wanted, Work};
use protocol::{EntryId, FileItem, ProxyId, SiteId};
use topology::Carrying;

use super::{Flight, Job, Replica, Share};
use crate::queue::Lane;
use crate::settings::{Mode, Placement};

/// Forgetting a carrier only costs a longer transfer.
const CARRIERS_REMEMBERED_MAX: usize = 10_000;

impl Share {
    /// Some other replica's site and proxy, to stand for the far end of a path.
    pub(super) fn far_end(&self, index: usize) -> Option<(SiteId, ProxyId)> {
        let site = self.replicas[index].member.as_ref()?.site;
        self.replicas.iter().find_map(|other| {
            Some((other.member.as_ref()?.site, other.home()?)).filter(|end| end.0 != site && !other.is_agent())
        })
    }

    /// The proxy that last carried this file to or from the replica's site, if it is still there.
    pub(super) fn carrier(&self, replica: &Replica, id: EntryId) -> Option<ProxyId> {
        let carrier = self.carriers.get(&(id, replica.member.as_ref()?.site)).copied();
        carrier.filter(|proxy| !replica.is_pinned() && self.map.is_serving(*proxy))
    }

    fn choose_carrier(
        &mut self,
        index: usize,
        id: EntryId,
        uploads: bool,
        far_end: Option<(SiteId, ProxyId)>,
    ) -> Option<ProxyId> {
        let replica = &self.replicas[index];
        let (member, home) = replica.member.as_ref().zip(replica.home())?;
        let may_roam = matches!(member.placement, Placement::Anywhere { guests_write, .. } if guests_write || !uploads);
        // After a failure the replica's own proxy has a go, which is known to reach it.
        let may_roam = may_roam && replica.queue.updates.get(&id).is_none_or(|update| update.failures == 0);
        let holder = self.carrier(replica, id).or(replica.view.base_file(id).map(|_| home));
        let is_large = |job: &Job| matches!(job, Job::TakeIn(Lane::Large, _) | Job::Deliver(Lane::Large, _));
        let started = |proxy: ProxyId| {
            let at_proxy = self.flights.values().filter(|((at, _), _)| *at == proxy);
            at_proxy.filter(|(_, flight)| matches!(flight, Flight::Replica { job, .. } if is_large(job))).count()
        };
        let (site, holders) = (member.site, holder.as_slice());
        let carrying = Carrying { site, uploads, far_end, holders, usual: Some(home), started: &started };
        let chosen = may_roam.then(|| self.map.choose(&carrying)).flatten().unwrap_or(home);
        if self.carriers.len() >= CARRIERS_REMEMBERED_MAX {
            self.carriers.clear();
        }
        self.carriers.insert((id, site), chosen);
        Some(chosen)
    }

    /// The proxy that is to write a large file.
    pub(super) fn choose_writer(&mut self, index: usize, id: EntryId, source: Option<&Source>) -> Option<ProxyId> {
        let site_of = |replica| Some(self.replicas[self.index_of(replica)?].member.as_ref()?.site);
        let far_end = source.and_then(|source| Some((site_of(source.original.as_ref()?.replica)?, source.proxy)));
        self.choose_carrier(index, id, true, far_end)
    }

    /// The proxy that is to read a file, and its helpers. `None` leaves it to the replica's own.
    pub(super) fn plan_reading(
        &mut self,
        index: usize,
        id: EntryId,
        file: &FileItem,
    ) -> Option<(ProxyId, Vec<(Source, f64)>)> {
        if file.size < LARGE_BYTES_MIN || self.settings.mode == Mode::Rehearse || self.map.proxies.len() < 2 {
            return None;
        }
        let reader = self.choose_carrier(index, id, false, self.far_end(index))?;
        let replica = &self.replicas[index];
        let original = replica.original(id, file);
        let split = self.map.split(replica.member.as_ref()?.site, reader, file.size).into_iter();
        let helpers = split.map(|(helper, share)| (Source::new(helper, Some(original.clone())), share));
        Some((reader, helpers.filter(|_| !replica.is_pinned()).collect()))
    }

    /// Has each proxy that will need the file fetch it from its reader. A file that may turn out to be there already,
    /// or to be a renamed one, waits for its digest.
    pub(super) fn anticipate(&mut self, index: usize, id: EntryId, file: &FileItem, reader: ProxyId) {
        let source = &self.replicas[index];
        let mut gone = source.changes.missing.keys().filter_map(|id| source.view.last_item(*id)?.file());
        if gone.any(|gone| gone.size == file.size) || source.queue.has_failed(id) {
            return;
        }
        let (source, mut told) = (Source::new(reader, Some(source.original(id, file))), BTreeSet::from([reader]));
        for other in (0..self.replicas.len()).filter(|other| *other != index) {
            let (target, path) = (&self.replicas[other], source.original.as_ref().map(|original| &original.path));
            let held = target.view.base_file(id).zip(target.view.seen_file(id)).filter(|_| !target.view.is_touched(id));
            let fits = target.capabilities().is_some_and(|can| can.file_bytes_max.is_none_or(|most| file.size <= most));
            let takes_writes = target.unaccepted_hazard().is_none() && target.record.full.is_none() && fits;
            let lacks_it = held.is_some() || path.is_some_and(|path| target.view.seen().find(path).is_none());
            if !(self.is_active(other) && target.is_current() && takes_writes && lacks_it) || target.is_agent() {
                continue;
            }
            let basis = held.map(|(base, seen)| (self.head.version(base.version).content, target.original(id, seen)));
            if let Some(writer) = self.choose_writer(other, id, Some(&source)).filter(|writer| told.insert(*writer)) {
                let basis = basis.map(|(content, at)| Wanted {
                    content,
                    sources: vec![Source::new(writer, Some(at))],
                    basis: None,
                });
                self.order(writer, Work::Anticipate { source: source.clone(), basis }, Flight::Errand);
            }
        }
    }
}
