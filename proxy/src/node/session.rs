//! One session with the control server: orders in, reports and heartbeats out, and the certificate renewed on time.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, SystemTime};

use protocol::link::{Call, Channel, Directive, Identity, Key, Refusal, Reply};
use protocol::message::Report;
use protocol::{Fault, ShareId, Timestamp};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::borrowed::unexpected;
use super::{Enrolment, Node, enrolment};

const REPORTS_QUEUED_MAX: usize = 256;
const BEATS_PER_PATIENCE: u32 = 10;
/// The clock is looked at this often, since a machine may sleep through any timer.
const RENEWAL_CHECK: Duration = Duration::from_mins(10);

impl Node {
    /// Returns why it ended.
    pub(super) async fn session(&self, welcomed: impl FnMut(String)) -> Refusal {
        let server = self.enrolment.lock().server.clone();
        let channel = match enrolment::resolve(&server).await {
            Ok(all) => enrolment::first_to_answer(all, |address| self.endpoint.dial_server(address)).await,
            Err(fault) => Err(Refusal::Passing(fault.message)),
        };
        match channel {
            Ok(channel) => self.attend(channel, welcomed).await,
            Err(refusal) => refusal,
        }
    }

    /// Works on a connection that has just been made, and returns why that ended. The caller then halts the work.
    /// `welcomed` is given the name that the server knows it by.
    pub async fn attend(&self, channel: Channel, mut welcomed: impl FnMut(String)) -> Refusal {
        let work = async {
            let hello = Call::Hello { address: self.settings.advertise };
            let Reply::Welcome { name, key, patience } = channel.call(&hello).await? else { return Err(unexpected()) };
            self.endpoint.set_patience(patience);
            self.mesh.set_key(Some(key));
            self.server.set(Some(channel.clone()));
            welcomed(name);
            let (reports, outbox) = mpsc::channel(REPORTS_QUEUED_MAX);
            tokio::select! {
                ended = self.follow_directives(&channel, reports) => ended,
                ended = send_reports(&channel, outbox) => ended,
                ended = self.beat(&channel, patience) => ended,
                ended = self.renew_on_time(&channel) => ended,
            }
        };
        let Err::<Infallible, Fault>(fault) = work.await;
        if !channel.is_open() {
            return channel.closed().await;
        }
        let ended = Refusal::Passing(fault.message);
        channel.close(&ended);
        ended
    }

    async fn follow_directives(
        &self,
        channel: &Channel,
        reports: mpsc::Sender<(ShareId, Report)>,
    ) -> Result<Infallible, Fault> {
        let (mut directives, mut outlets, mut labellers) = (channel.receiver().await?, BTreeMap::new(), JoinSet::new());
        loop {
            match directives.next().await? {
                Directive::Directory(mut directory) => {
                    // The server sees its own proxy on loopback.
                    for address in directory.neighbours.iter_mut().filter_map(|neighbour| neighbour.address.as_mut()) {
                        if address.ip().is_loopback() && !channel.address().ip().is_loopback() {
                            address.set_ip(channel.address().ip());
                        }
                    }
                    self.mesh.set_directory(directory);
                }
                Directive::Order(order) => {
                    let outlet = outlets.entry(order.share).or_insert_with(|| {
                        let ((outlet, unlabelled), reports) = (mpsc::channel(REPORTS_QUEUED_MAX), reports.clone());
                        labellers.spawn(label(order.share, unlabelled, reports));
                        outlet
                    });
                    self.share(order.share).start(order, outlet.clone());
                }
                Directive::EndShare(share) => {
                    outlets.remove(&share);
                    let proxy = self.share(share);
                    tokio::spawn(async move { proxy.halt().await });
                }
            }
        }
    }

    /// Gives up sooner than the server does, so that work has halted by the time it goes elsewhere.
    async fn beat(&self, channel: &Channel, patience: Duration) -> Result<Infallible, Fault> {
        loop {
            let beat = Call::Heartbeat(self.gauges.heartbeat(self.mesh.take_readings()));
            let heard = timeout(patience * 3 / 4, channel.call::<Reply>(&beat)).await;
            heard.map_err(|_| Fault::other("it does not answer"))??;
            let _ = timeout(patience / BEATS_PER_PATIENCE, self.gauges.news.notified()).await;
        }
    }

    async fn renew_on_time(&self, channel: &Channel) -> Result<Infallible, Fault> {
        loop {
            let old = self.enrolment.lock().clone();
            let wait = old.renew_at.map_or(RENEWAL_CHECK, |at| at.since(Timestamp::from(SystemTime::now())));
            if !wait.is_zero() {
                sleep(wait.min(RENEWAL_CHECK)).await;
                continue;
            }
            let key = Key::generate()?;
            let reply = channel.call(&Call::Renew { public_key: key.public()? }).await?;
            let Reply::Renewed { certificate, renew_at } = reply else { return Err(unexpected()) };
            let mut new: Enrolment = old;
            (new.identity, new.renew_at) = (Identity { certificate, key, ..new.identity }, Some(renew_at));
            self.endpoint.set_identity(new.identity.clone())?;
            if let Err(fault) = new.store(&self.settings.state) {
                tracing::warn!("the renewed certificate will not outlast this process: {fault}");
            }
            *self.enrolment.lock() = new;
            // If this machine's clock runs ahead, the new one is due at once too.
            sleep(Duration::from_secs(1)).await;
        }
    }
}

async fn label(share: ShareId, mut unlabelled: mpsc::Receiver<Report>, reports: mpsc::Sender<(ShareId, Report)>) {
    while let Some(report) = unlabelled.recv().await {
        if reports.send((share, report)).await.is_err() {
            break;
        }
    }
}

async fn send_reports(channel: &Channel, mut outbox: mpsc::Receiver<(ShareId, Report)>) -> Result<Infallible, Fault> {
    let mut sender = channel.sender().await?;
    loop {
        let labelled = outbox.recv().await.ok_or_else(unexpected)?;
        if let (Err(too_large), (share, Report::Done { task, .. })) = (sender.send(&labelled).await?, labelled) {
            sender.send(&(share, Report::Done { task, outcome: Err(too_large) })).await??;
        }
    }
}
