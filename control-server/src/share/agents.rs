//! Replicas on members' own machines. An agent is often away, and is trusted only with its own folder, so each has a
//! *depot*: its nearest proxy, which takes over what the agent brings, makes its merges, and gathers what it is to get.

use protocol::message::{Source, Step, Taken, Wanted, Work};
use protocol::{
    Action, Content, EntryId, Fault, FaultKind, FileItem, ProxyId, ReplicaId, SessionId, SiteId, Timestamp,
};

use super::replica::Connection;
use super::{Job, Replica, Share};
use crate::queue::{Lane, Queue};
use crate::settings::{Member, Placement};

pub(super) type Reading = (EntryId, FileItem, Result<Taken, Fault>);

impl Replica {
    pub fn is_agent(&self) -> bool {
        self.record.is_agent
    }
}

impl Share {
    /// Agents come and go with the map, so the share need not start again for them.
    pub(super) fn enlist_agents(&mut self, now: Timestamp) {
        let map = self.map.clone();
        for (id, agent) in map.agents_of(self.id).filter(|(_, agent)| agent.is_replica) {
            let id = ReplicaId(id.0);
            let index = self.index_of(id).unwrap_or_else(|| {
                self.replicas.push(Replica::new(id, None, Default::default(), Queue::default()));
                self.replicas.len() - 1
            });
            let replica = &mut self.replicas[index];
            let was_viewer = replica.member.as_ref().map(|member| member.receives_only);
            replica.offline_since = agent.session.is_none().then(|| replica.offline_since.unwrap_or(now));
            if was_viewer != Some(agent.receives_only) {
                replica.member = Some(Member {
                    id,
                    site: SiteId(id.0),
                    placement: Placement::Agent,
                    is_remote: false,
                    name: agent.name.clone(),
                    person: agent.person.clone(),
                    allow_unsafe: false,
                    receives_only: agent.receives_only,
                });
                (replica.record.name, replica.record.is_agent, replica.is_forgotten) =
                    (agent.name.clone(), true, false);
                replica.unsettle_all(&self.head);
            }
        }
        for index in 0..self.replicas.len() {
            let replica = &self.replicas[index];
            if replica.is_agent() && !replica.is_forgotten && map.agent(ProxyId(replica.id.0)).is_none() {
                self.rejoin(index, now);
                let replica = &mut self.replicas[index];
                (replica.member, replica.is_forgotten) = (None, true);
                replica.offline_since.get_or_insert(now);
            }
        }
    }

    pub(super) fn depot(&self, index: usize) -> Option<ProxyId> {
        let replica = &self.replicas[index];
        self.map.depot(ProxyId(replica.id.0)).filter(|_| replica.is_agent())
    }

    /// The proxy that may be trusted with a replica's merges and history.
    pub(super) fn keeper(&self, index: usize) -> Option<ProxyId> {
        if self.replicas[index].is_agent() { self.depot(index) } else { self.replicas[index].home() }
    }

    /// Whether the share has these bytes from elsewhere, under this very name.
    fn knows(&self, index: usize, id: EntryId, content: Content) -> bool {
        let view = &self.replicas[index].view;
        let namesake = self.head.tree().find(&view.seen().path(id)).and_then(|other| self.head.file(other));
        let is_it = |file: merge_engine::tree::FileRef| self.head.version(file.version).content == content;
        content.size == 0 || view.base_file(id).into_iter().chain(namesake).any(is_it)
    }

    /// What an agent has read counts as taken in only once its depot keeps it, for the agent may leave at any moment.
    pub(super) fn deposit(&mut self, index: usize, lane: Lane, readings: Vec<Reading>, now: Timestamp) {
        let replica = &self.replicas[index];
        let is_news = |(id, file, taken): &Reading| {
            let is_kept = replica.is_agent() && !replica.is_viewer() && replica.view.seen_file(*id) == Some(file);
            is_kept && taken.as_ref().is_ok_and(|taken| !self.knows(index, *id, taken.content))
        };
        let (news, rest): (Vec<Reading>, Vec<Reading>) = readings.into_iter().partition(is_news);
        let wanted = news.iter().filter_map(|(id, file, taken)| {
            let sources = vec![Source::new(ProxyId(replica.id.0), Some(replica.original(*id, file)))];
            let basis = replica.view.base_file(*id).map(|base| self.head.version(base.version).content);
            Some(Wanted { content: taken.as_ref().ok()?.content, sources, basis })
        });
        let work = Work::Gather { wanted: wanted.collect(), keep: true };
        rest.into_iter().for_each(|(id, file, taken)| self.taken_in(index, id, &file, taken, now));
        match self.depot(index) {
            _ if news.is_empty() => {}
            Some(depot) => self.order_at(depot, index, work, Job::Deposit(lane, news), now),
            None => {
                let failed = vec![Err(Fault::other("no proxy is connected")); news.len()];
                self.deposited(index, news, failed, now);
            }
        }
    }

    pub(super) fn deposited(&mut self, index: usize, news: Vec<Reading>, kept: Vec<Result<(), Fault>>, now: Timestamp) {
        for ((id, file, taken), kept) in news.into_iter().zip(kept) {
            let unsent = |fault| Fault::new(FaultKind::LostRace, format!("it could not be sent to a proxy: {fault}"));
            self.taken_in(index, id, &file, kept.map_err(unsent).and(taken), now);
        }
    }

    /// The steps' sources are the depot's. It fetches first, so that one crossing serves all the agents near it.
    pub(super) fn deliver_to_agent(&mut self, index: usize, lane: Lane, steps: Vec<Step>, now: Timestamp) {
        let (replica, depot) = (&self.replicas[index], self.depot(index));
        let has_failed =
            |step: &Step| replica.intents.get(&step.intent).is_some_and(|i| replica.queue.has_failed(i.entry));
        let is_afar =
            |step: &&Step| step.sources.first().is_some_and(|first| Some(first.proxy) != depot) || has_failed(step);
        let wanted = steps.iter().filter(is_afar).filter(|step| step.inline.is_none()).filter_map(|step| {
            let Action::Write { content, .. } = step.action else { return None };
            Some(Wanted {
                content,
                sources: step.sources.clone(),
                basis: step.action.displaces().map(|held| held.content),
            })
        });
        let (wanted, home): (Vec<Wanted>, _) = (wanted.collect(), replica.lodging.home);
        match depot.filter(|_| !wanted.is_empty()) {
            Some(depot) => {
                self.order_at(depot, index, Work::Gather { wanted, keep: false }, Job::Stage(lane, home, steps), now);
            }
            None => self.staged(index, lane, home, steps, now),
        }
    }

    /// The agent looks beyond its depot for whatever did not get there, and its report then tells why.
    pub(super) fn staged(
        &mut self,
        index: usize,
        lane: Lane,
        home: Option<(ProxyId, SessionId)>,
        mut steps: Vec<Step>,
        now: Timestamp,
    ) {
        let (replica, depot) = (&self.replicas[index], self.depot(index));
        if replica.lodging.home != home || replica.connection != Connection::Open || !self.is_enlisted(index) {
            return steps.into_iter().for_each(|step| self.step_failed(index, step.intent, None, now));
        }
        for step in steps.iter_mut().filter(|step| !step.sources.is_empty()) {
            step.sources.retain(|source| self.map.agent(source.proxy).is_none() || source.proxy.0 == replica.id.0);
            step.sources.sort_by_key(|source| Some(source.proxy) != depot);
        }
        let job = Job::Deliver(lane, steps.iter().map(|step| step.intent).collect());
        self.order_for(index, Work::Deliver { replica: replica.id, steps, as_guest: None }, job, now);
    }

    /// Apart from the proxies' clean-up, so that an agent which never answers holds up only itself.
    pub(super) fn prune_agents(&mut self, keep: &[protocol::Digest], now: Timestamp) {
        for index in 0..self.replicas.len() {
            if self.replicas[index].is_agent() && self.replicas[index].home().is_some() {
                self.replicas[index].lodging.is_pruning = true;
                self.order_for(index, Work::Prune { keep: keep.to_vec() }, Job::Prune, now);
            }
        }
    }
}
