//! One connection to the server: a proxy's session, or a stranger's one call to join.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use protocol::link::{Access, Call, Channel, Directive, Directory, Incoming, Refusal, Reply, Responder, TicketKey};
use protocol::message::Report;
use protocol::{Fault, ProxyId, ReplicaId, SessionId, ShareId, TaskId, Timestamp};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::turns::Turns;
use super::{Hub, random};
use crate::engine::CommandError;

/// How long a new connection has to say what it wants, and to take the answer.
const GREETING_PATIENCE: Duration = Duration::from_secs(5);

const AGENTS_CALL_BYTES_MAX: usize = 1 << 20;

pub(super) struct Session {
    pub id: SessionId,
    pub key: TicketKey,
    channel: Channel,
    /// The shares bound how many orders are out.
    outbox: mpsc::UnboundedSender<Directive>,
    directory: Directory,
    pub turns: Turns,
    /// The only reports that it may give, and where each goes.
    pub tasks: BTreeMap<(ShareId, TaskId), mpsc::Sender<Report>>,
    /// The only replicas for which it may give hints and keep notes.
    pub serves: BTreeMap<(ShareId, ReplicaId), mpsc::Sender<Report>>,
}

impl Session {
    pub fn direct(&self, directive: Directive) {
        // If the connection has ended, so does the session.
        let _ = self.outbox.send(directive);
    }

    pub fn release_orders(&mut self, now: Timestamp) {
        self.turns.take(now).into_iter().for_each(|order| self.direct(Directive::Order(order)));
    }

    pub fn update_directory(&mut self, directory: Directory) {
        if self.directory != directory {
            self.directory.clone_from(&directory);
            self.direct(Directive::Directory(directory));
        }
    }

    pub fn end_share(&mut self, share: ShareId) {
        self.tasks.retain(|(of, _), _| *of != share);
        self.serves.retain(|(of, _), _| *of != share);
        self.turns.end_share(share);
        self.direct(Directive::EndShare(share));
    }

    pub fn end(self, why: Refusal) {
        self.channel.close(&why);
    }
}

fn failed(error: impl Into<CommandError>) -> Fault {
    Fault::other(error.into().to_string())
}

impl Hub {
    pub(super) async fn serve(self: Arc<Self>, incoming: Incoming) {
        let address = incoming.address();
        let refusal = match incoming.shake_hands().await {
            Ok(channel) => {
                let refusal = self.converse(&channel).await.err();
                channel.close(&refusal.clone().unwrap_or(Refusal::Passing("the session has ended".into())));
                refusal
            }
            Err(refusal) => Some(refusal),
        };
        refusal.into_iter().for_each(|refusal| tracing::warn!("refused {address}: {}", Fault::from(refusal)));
    }

    async fn converse(self: &Arc<Self>, channel: &Channel) -> Result<(), Refusal> {
        let greeting = async {
            let Some(mut call) = channel.next_call().await else { return Ok(None) };
            Ok::<_, Fault>(Some((call.question::<Call>().await?, call)))
        };
        let greeting =
            timeout(GREETING_PATIENCE, greeting).await.unwrap_or_else(|_| Err(Fault::other("it says nothing")));
        // One that has dialled several servers leaves all but the first without a word.
        let Some(greeting) = greeting.map_err(|fault| Refusal::Passing(fault.message))? else { return Ok(()) };
        match greeting {
            (asked @ (Call::Join { .. } | Call::JoinAsAgent { .. }), call) => {
                let joined = self.join(asked).await;
                let refusal = joined.as_ref().err().map(|fault| Refusal::Lasting(fault.message.clone()));
                call.answer(joined, false).await;
                let _ = timeout(GREETING_PATIENCE, channel.closed()).await;
                refusal.map_or(Ok(()), Err)
            }
            (Call::Hello { address }, call) => {
                let known: Vec<ProxyId> = self.state.lock().fleet.known().collect();
                let stranger = || Refusal::Lasting("the server does not know it, so it has to join again".into());
                let proxy = channel.identify(known.into_iter()).ok_or_else(stranger)?;
                self.host(channel, proxy, address.or(self.lender.client_behind(channel.address()).await), call).await
            }
            _ => Err(Refusal::Lasting("a session has to start with a greeting".into())),
        }
    }

    fn renewal_time(&self, expires: Timestamp) -> Timestamp {
        expires - self.state.lock().fleet.settings.certificate_lifetime * 2 / 3
    }

    async fn join(&self, call: Call) -> Result<Reply, Fault> {
        let fresh = ProxyId(random()?);
        let joined = self.command(|fleet, now| match call {
            Call::Join { secret, public_key } => Ok((fresh, public_key, fleet.join(secret, fresh, now)?)),
            Call::JoinAsAgent { secret, public_key, notifies_only } => {
                let agent = fleet.join_agent(secret, notifies_only, now)?;
                Ok((agent, public_key, fleet.renew(agent, now)))
            }
            _ => Err("that is no call to join".into()),
        });
        let (proxy, public_key, expires) = joined.await.map_err(failed)?;
        let certificate = self.authority.certify(proxy, &public_key, expires)?;
        Ok(Reply::Joined { proxy, certificate, renew_at: self.renewal_time(expires) })
    }

    /// Returns when the session has ended.
    async fn host(
        self: &Arc<Self>,
        channel: &Channel,
        proxy: ProxyId,
        address: Option<std::net::SocketAddr>,
        hello: Responder,
    ) -> Result<(), Refusal> {
        let (key, (outbox, directives)) =
            (TicketKey(random().map_err(|f| Refusal::Passing(f.message))?), mpsc::unbounded_channel());
        let (name, id, patience) = {
            let mut state = self.state.lock();
            let connected = state.fleet.connect(proxy, address.unwrap_or(channel.address()), self.clock.now());
            let (name, id) = connected.map_err(Refusal::Lasting)?;
            let (tasks, serves, directory, turns) = Default::default();
            let session = Session { id, key, channel: channel.clone(), outbox, directory, turns, tasks, serves };
            // What the proxy remembers from its last session may list one that has been revoked since.
            session.direct(Directive::Directory(state.fleet.directory(proxy)));
            if let Some(older) = state.sessions.insert(proxy, session) {
                older.end(Refusal::Passing("the same proxy has connected again".into()));
            }
            (name, id, state.fleet.settings.patience)
        };
        hello.answer(Ok(Reply::Welcome { name, key, patience }), false).await;
        // As a task, since the session may end in the middle of the commit.
        let hub = self.clone();
        let stored = tokio::spawn(async move { hub.transact(|_, _| ()).await });
        let answer_calls = async {
            stored.await.map_err(|error| Fault::other(error.to_string()))?.map_err(failed)?;
            while let Some(call) = channel.next_call().await {
                tokio::spawn(self.clone().answer(proxy, id, call));
            }
            Err(Fault::from(channel.closed().await))
        };
        let Err::<Infallible, Fault>(fault) = tokio::select! {
            ended = answer_calls => ended,
            ended = self.send_directives(channel, proxy, id, directives) => ended,
            ended = self.take_reports(channel, proxy, id) => ended,
        };
        let cause = if channel.is_open() { fault } else { channel.closed().await.into() };
        // A store that has failed stops the server at the next tick.
        let _ = self.transact(|fleet, _| fleet.disconnect(proxy, id, &cause.message)).await;
        Ok(())
    }

    fn with_session<T>(&self, proxy: ProxyId, id: SessionId, act: impl FnOnce(&mut Session) -> T) -> Result<T, Fault> {
        let mut state = self.state.lock();
        let session = state.sessions.get_mut(&proxy).filter(|session| session.id == id);
        session.map(act).ok_or_else(|| Fault::other("the session has ended"))
    }

    async fn send_directives(
        &self,
        channel: &Channel,
        proxy: ProxyId,
        id: SessionId,
        mut directives: mpsc::UnboundedReceiver<Directive>,
    ) -> Result<Infallible, Fault> {
        let mut sender = channel.sender().await?;
        loop {
            let directive = directives.recv().await.ok_or_else(|| Fault::other("the session has ended"))?;
            if let (Err(too_large), Directive::Order(order)) = (sender.send(&directive).await?, directive) {
                self.pass_on(proxy, id, order.share, Report::Done { task: order.task, outcome: Err(too_large) })
                    .await?;
            }
        }
    }

    async fn take_reports(&self, channel: &Channel, proxy: ProxyId, id: SessionId) -> Result<Infallible, Fault> {
        let mut reports = channel.receiver().await?;
        loop {
            let (share, report) = reports.next().await?;
            self.pass_on(proxy, id, share, report).await?;
        }
    }

    async fn pass_on(&self, proxy: ProxyId, id: SessionId, share: ShareId, report: Report) -> Result<(), Fault> {
        let outlet = self.with_session(proxy, id, |session| match &report {
            Report::Done { task, .. } => {
                session.turns.end(share, *task);
                session.release_orders(self.clock.now());
                session.tasks.remove(&(share, *task))
            }
            Report::Hint { replica, .. } => session.serves.get(&(share, *replica)).cloned(),
        })?;
        match outlet {
            // A share that has stopped needs no report.
            Some(outlet) => drop(outlet.send(report).await),
            None => tracing::debug!("refused a report that was not ordered"),
        }
        Ok(())
    }

    async fn answer(self: Arc<Self>, proxy: ProxyId, id: SessionId, call: Responder) {
        let is_agent = self.state.lock().fleet.agent(proxy).is_some();
        let mut call = if is_agent { call.within(AGENTS_CALL_BYTES_MAX) } else { call };
        let reply = async { self.reply(proxy, id, call.question().await?).await }.await;
        call.answer(reply, false).await;
    }

    async fn reply(&self, proxy: ProxyId, id: SessionId, call: Call) -> Result<Reply, Fault> {
        let check_serves =
            |share, replica| match self.with_session(proxy, id, |s| s.serves.contains_key(&(share, replica)))? {
                true => Ok(()),
                false => Err(Fault::other("another proxy has been given the replica")),
            };
        let engine =
            |share| self.state.lock().engines.get(&share).cloned().ok_or_else(|| Fault::other("the share has stopped"));
        self.with_session(proxy, id, |_| ())?;
        let (is_proxy, agent) = {
            let fleet = &self.state.lock().fleet;
            (fleet.map().proxies.contains_key(&proxy), fleet.agent(proxy).map(|(terms, role)| (terms.clone(), role)))
        };
        match call {
            Call::Heartbeat(beat) => {
                self.state.lock().fleet.hear(proxy, id, &beat, self.clock.now());
                if is_proxy && beat.clouds.iter().any(|reading| reading.sounding.is_some()) {
                    self.publish();
                }
                Ok(Reply::Done)
            }
            Call::Renew { public_key } => {
                let expires = self.transact(|fleet, now| fleet.renew(proxy, now)).await.map_err(failed)?;
                let certificate = self.authority.certify(proxy, &public_key, expires)?;
                Ok(Reply::Renewed { certificate, renew_at: self.renewal_time(expires) })
            }
            call if !is_proxy => {
                let (terms, role) = agent.ok_or_else(|| Fault::other("it has been revoked"))?;
                self.reply_to_agent(terms, role, call).await
            }
            Call::Notices(_) | Call::Command(_) => Err(Fault::other("only an agent may ask that")),
            Call::Access { share, replica, serves } => {
                if serves {
                    check_serves(share, replica)?;
                }
                let (site, place) = self.lender.access(share, replica).await?;
                let notes = if serves { engine(share)?.notes(replica).await.map_err(failed)? } else { Vec::new() };
                Ok(Reply::Access(Access { site, place, notes }))
            }
            Call::Archive(share) => self.lender.archive(share).await.map(Reply::Archive),
            Call::Token { share, replica, refused } => {
                self.lender.token(share, replica, refused).await.map(Reply::Token)
            }
            Call::Note { share, replica, key, bytes } => {
                check_serves(share, replica)?;
                engine(share)?.note(replica, &key, bytes).await.map(|()| Reply::Done).map_err(failed)
            }
            Call::Join { .. } | Call::JoinAsAgent { .. } | Call::Hello { .. } => {
                Err(Fault::other("the session has begun already"))
            }
        }
    }
}
