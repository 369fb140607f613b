//! People who all want one file's lease, and who crash, freeze or lose their replies while they hold it.
//!
//! Each believes in a lease only as long as it safely can: for the grace, counted from when it last asked.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use control_server::{Actor, Lock, Unlocking};
use parking_lot::Mutex;
use protocol::RelPath;
use tokio::time::{Instant, sleep};

use super::disks::Spell;
use super::machines::World;
use super::weather::Mishap;

/// Nobody edits, moves or deletes it, so its path always means the same file.
pub(crate) const CONTESTED: &str = "contested";
pub(super) const GRACE: Duration = Duration::from_secs(9);

#[derive(Default)]
pub(super) struct Contest {
    pub goes_on: Spell,
    state: Mutex<Beliefs>,
}

#[derive(Default)]
struct Beliefs {
    until: BTreeMap<usize, Instant>,
    /// A server whose clock jumps ahead ends leases early, and no holder can know.
    clock_jumped_at: Option<Instant>,
    contenders: usize,
    two_holders: Option<[usize; 2]>,
}

impl Contest {
    pub fn note_clock_jump(&self) {
        let mut state = self.state.lock();
        (state.until, state.clock_jumped_at) = (BTreeMap::new(), Some(Instant::now()));
    }

    pub fn has_begun(&self) -> bool {
        self.state.lock().contenders > 0
    }

    pub fn two_holders(&self) -> Option<[usize; 2]> {
        self.state.lock().two_holders
    }

    fn believe(&self, who: usize, asked_at: Instant) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if state.clock_jumped_at.is_none_or(|at| at < asked_at) && now < asked_at + GRACE {
            let rival =
                state.until.iter().find(|(other, until)| **other != who && now < **until).map(|(other, _)| *other);
            state.two_holders = state.two_holders.or(rival.map(|rival| [rival, who]));
            state.until.insert(who, asked_at + GRACE);
        }
    }
}

impl World {
    pub(super) fn start_contest(self: &Arc<Self>, people: usize, lasting: Duration) {
        if self.clouds.iter().all(|cloud| !cloud.replica.snapshot().contains_key(CONTESTED)) {
            self.clouds[0].replica.put(CONTESTED, "a drawing");
        }
        self.contest.goes_on.cast(lasting + 4 * GRACE);
        let mut state = self.contest.state.lock();
        (state.contenders..state.contenders + people).for_each(|who| drop(tokio::spawn(self.clone().contend(who))));
        state.contenders += people;
    }

    async fn pause_up_to(&self, longest: Duration) {
        sleep(self.weather.draw(|rng| longest.mul_f64(rng.f64()))).await;
    }

    /// With a lease's id, it is a renewal. `None` if it is refused, or no answer comes.
    async fn ask_for_lease(&self, who: usize, actor: &Actor, held: Option<&str>) -> Option<Lock> {
        let asked_at = Instant::now();
        self.weather.delay().await;
        let engine = self.server()?.engine.clone();
        let lock = match held {
            Some(lease) => engine.renew(lease, actor).await.ok()??,
            None => engine.lock(&RelPath::new(CONTESTED).ok()?, actor, true).await.ok()?,
        };
        self.weather.delay().await;
        let lock = Some(lock).filter(|lock| lock.is_granted && !self.weather.strikes(Mishap::DroppedMessages, 10))?;
        self.contest.believe(who, asked_at);
        Some(lock)
    }

    async fn contend(self: Arc<Self>, who: usize) {
        let actor = Actor::Person { id: who.to_string(), name: format!("contender {who}") };
        while self.contest.goes_on.holds() {
            self.pause_up_to(GRACE).await;
            let Some(lock) = self.ask_for_lease(who, &actor, None).await else { continue };
            self.weather.count("leases granted".into());
            self.weather.note(who, || format!("contender {who} holds the lease"));
            for _ in 0..self.weather.draw(|rng| rng.u8(..4)) {
                // Now and then it sleeps past the grace, and wakes to find the lease gone.
                self.pause_up_to(GRACE * 5 / 4).await;
                self.ask_for_lease(who, &actor, Some(&lock.lease.id)).await;
            }
            if self.weather.draw(|rng| rng.u8(..3)) == 0 {
                return self.weather.count("holders that died".into());
            }
            self.contest.state.lock().until.remove(&who);
            if let Some(server) = self.server() {
                let _ = server.engine.unlock(&Unlocking::Own(lock.lease.id), &actor).await;
            }
        }
    }
}
