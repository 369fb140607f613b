//! Joining, and then one session after another for as long as the agent runs.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use cloud_adapters::Network;
use parking_lot::Mutex;
use protocol::link::{Call, Channel, Refusal, Reply};
use protocol::{Fault, ReplicaId};
use proxy::{Enrolment, Node, NodeSettings};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::dialler::Dialler;
use crate::folder::{Folder, Own};
use crate::notices::Notifier;
use crate::profile::Profile;

const CACHE_BYTES: u64 = 1 << 30;
const REDIAL_FIRST: Duration = Duration::from_millis(200);
const REDIAL_LONGEST: Duration = Duration::from_secs(5);
/// A firewall may let UDP reach the server and no proxy. After this long so, the tunnel is used for a while.
const CUT_OFF_PATIENCE: Duration = Duration::from_secs(6);
const UDP_REST: Duration = Duration::from_mins(30);
/// How long a command waits for a connection that may be about to be made.
const COMMAND_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    Starting,
    Paused,
    /// With the cause.
    Offline(String),
    Connected {
        /// As the share knows it.
        name: String,
        is_tunnelled: bool,
    },
}

pub struct Agent {
    state: PathBuf,
    profile: Mutex<Profile>,
    dialler: Dialler,
    node: Arc<Node>,
    notifier: Option<Notifier>,
    is_paused: watch::Sender<bool>,
    standing: watch::Sender<(Standing, Option<Channel>)>,
    udp_rests_until: Mutex<Option<Instant>>,
}

impl Agent {
    /// Spends the profile's link, and stores the profile with the result.
    pub async fn join(state: &Path, profile: &Profile) -> Result<(), Fault> {
        let dialler = Dialler::new(profile.link()?, profile.authority.as_deref(), None)?;
        let (origin, token, notifies_only) = (&dialler.link.origin, &dialler.link.token, profile.notifies_only);
        let ask = async {
            let (connection, _way) = dialler.dial(true, |at| dialler.endpoint.dial_server_to_join(at, token)).await?;
            let call = |public_key| Call::JoinAsAgent { secret: token.secret, public_key, notifies_only };
            let joined = Enrolment::ask(connection, origin.clone(), token, call).await;
            dialler.endpoint.close().await;
            joined
        };
        ask.await.map_err(|fault| Fault::other(format!("cannot join {origin}: {fault}")))?.store(state)?;
        profile.store(state)
    }

    /// The caller holds the state folder's lock.
    pub async fn new(state: &Path, profile: Profile) -> Result<Self, Fault> {
        let enrolment = Enrolment::load(state)?.ok_or_else(|| Fault::other("its certificate is gone; join again"))?;
        let dialler = Dialler::new(profile.link()?, profile.authority.as_deref(), profile.rate_max)?;
        let id = ReplicaId(enrolment.id().0);
        let folder = Folder::new(cloud_adapters::platform::folder(profile.folder.clone(), id, Network::default()));
        let (folder, notifier) = match profile.notifies_only {
            true => (None, Some(Notifier::start(folder, &profile.chosen).await?)),
            false => (Some(folder), None),
        };
        let settings = NodeSettings {
            state: state.into(),
            listen: None,
            advertise: None,
            cache_bytes_max: CACHE_BYTES,
            rate_max: profile.rate_max,
            folders: Vec::new(),
        };
        let own = Arc::new(Own { id, folder, chosen: profile.chosen.clone() });
        Ok(Self {
            state: state.into(),
            node: Node::for_agent(dialler.endpoint.clone(), settings, enrolment, own)?,
            dialler,
            notifier,
            is_paused: watch::Sender::new(profile.is_paused),
            standing: watch::Sender::new((Standing::Starting, None)),
            udp_rests_until: Mutex::default(),
            profile: profile.into(),
        })
    }

    /// Works until the server refuses this agent for good. `tell` is given each change of its standing.
    pub async fn run(&self, tell: impl Fn(&Standing)) -> Fault {
        let (mut paused, mut pause) = (self.is_paused.subscribe(), REDIAL_FIRST);
        let stand = |standing: Standing, channel| {
            if self.standing.send_replace((standing.clone(), channel)).0 != standing {
                tell(&standing);
            }
        };
        loop {
            if *paused.borrow_and_update() {
                stand(Standing::Paused, None);
                let _ = paused.wait_for(|is_paused| !is_paused).await;
                stand(Standing::Starting, None);
            }
            let ended = self.session(&stand).await;
            let was_connected = self.standing.borrow().1.is_some();
            self.node.halt().await;
            match ended {
                Refusal::Lasting(cause) => return Fault::other(cause),
                Refusal::Passing(_) if *paused.borrow() => continue,
                Refusal::Passing(cause) => stand(Standing::Offline(cause), None),
            }
            pause = if was_connected { REDIAL_FIRST } else { REDIAL_LONGEST.min(2 * pause) };
            let _ = timeout(pause, paused.changed()).await;
        }
    }

    async fn session(&self, stand: &impl Fn(Standing, Option<Channel>)) -> Refusal {
        let tries_udp = self.udp_rests_until.lock().is_none_or(|until| until <= Instant::now());
        let (channel, mut way) = match self.dialler.dial(tries_udp, |at| self.dialler.endpoint.dial_server(at)).await {
            Ok(dialled) => dialled,
            Err(refusal) => return refusal,
        };
        let (is_tunnelled, mut paused) = (way.is_tunnel(), self.is_paused.subscribe());
        let welcomed = |name| stand(Standing::Connected { name, is_tunnelled }, Some(channel.clone()));
        let notify = async {
            let _ = self.standing.subscribe().wait_for(|(_, channel)| channel.is_some()).await;
            match &self.notifier {
                Some(notifier) => notifier.tell(&channel).await,
                None => std::future::pending().await,
            }
        };
        let why = tokio::select! {
            biased;
            () = async { drop(paused.wait_for(|is_paused| *is_paused).await) } => "it has been paused",
            ended = self.node.attend(channel.clone(), welcomed) => return ended,
            () = way.broken() => "the tunnel has closed",
            () = self.await_udp(), if is_tunnelled => "it changes to UDP, which works now",
            () = self.await_being_cut_off(), if !is_tunnelled => "no proxy answers by UDP",
            never = notify => match never {},
        };
        let ended = Refusal::Passing(why.into());
        channel.close(&ended);
        // A tunnel has to outlast the word of that.
        sleep(Duration::from_millis(20)).await;
        ended
    }

    async fn await_udp(&self) {
        let rests_until = *self.udp_rests_until.lock();
        tokio::time::sleep_until(rests_until.unwrap_or_else(Instant::now)).await;
        self.dialler.await_udp().await;
    }

    async fn await_being_cut_off(&self) {
        let mut last_linked = Instant::now();
        while last_linked.elapsed() < CUT_OFF_PATIENCE {
            sleep(Duration::from_secs(1)).await;
            last_linked = if self.node.is_cut_off() { last_linked } else { Instant::now() };
        }
        *self.udp_rests_until.lock() = Some(Instant::now() + UDP_REST);
    }

    /// Waits a moment for a change that is under way.
    pub async fn standing(&self) -> Standing {
        let mut standing = self.standing.subscribe();
        let is_settled = |(now, _): &(Standing, _)| {
            *now != Standing::Starting && (*now == Standing::Paused) == *self.is_paused.borrow()
        };
        let _ = timeout(COMMAND_PATIENCE, standing.wait_for(is_settled)).await;
        self.standing.borrow().0.clone()
    }

    /// A paused agent uses no network at all. The pause outlasts a restart.
    pub fn set_paused(&self, is_paused: bool) -> Result<(), Fault> {
        let mut profile = self.profile.lock();
        profile.is_paused = is_paused;
        profile.store(&self.state)?;
        self.is_paused.send_replace(is_paused);
        Ok(())
    }

    /// Puts a command to the server, in one round trip.
    pub async fn command(&self, request: Vec<u8>) -> Result<Vec<u8>, Fault> {
        let mut standing = self.standing.subscribe();
        let is_decided = |(_, channel): &(_, Option<Channel>)| channel.is_some() || *self.is_paused.borrow();
        let _ = timeout(COMMAND_PATIENCE, standing.wait_for(is_decided)).await;
        let channel = match self.standing.borrow().clone() {
            (_, Some(channel)) => channel,
            (Standing::Offline(cause), _) => {
                return Err(Fault::other(format!("the server cannot be reached: {cause}")));
            }
            (Standing::Paused, _) => return Err(Fault::other("the agent is paused; run `cloudweave agent resume`")),
            _ => return Err(Fault::other("the agent is still connecting; try again in a moment")),
        };
        match channel.call(&Call::Command(request)).await? {
            Reply::Answer(answer) => Ok(answer),
            _ => Err(Fault::other("the server's answer does not fit the question")),
        }
    }

    pub async fn close(&self) {
        self.node.close().await;
    }
}
