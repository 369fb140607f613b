//! Playing one story to its end.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use control_server::{Deletes, ReplicaState, Status};
use protocol::RelPath;
use tokio::time::sleep;

use super::checker::{Breach, Checker, disagreement};
use super::contenders::GRACE;
use super::machines::World;
use super::story::{Happening, Step, Story, letter};
use super::weather::Weather;
use crate::{Kind, Snapshot, User};

/// Few, so that people often meet. Some are one name on a fussy replica, and one is not allowed there.
const NAMES: [&str; 8] = ["x", "y", "X", "n.txt", "m.txt", "N.txt", "p.bin", "q?.txt"];
/// A lost hint is made up for by a listing after ten minutes, and the longest wait after a failure is five.
const REST_PATIENCE: Duration = Duration::from_mins(40);
const LOOK_INTERVAL: Duration = Duration::from_secs(4);

#[derive(Debug)]
pub struct Outcome {
    pub breach: Option<Breach>,
    /// Equal for two runs in which the same things happened at the same times.
    pub fingerprint: u64,
    /// How often each kind of deed, fault and mishap came about.
    pub counts: BTreeMap<String, u64>,
    /// What happened, if that was asked for. The product's own changes are indented.
    pub log: Vec<String>,
}

struct Run<'a> {
    story: &'a Story,
    world: Arc<World>,
    user: User,
    checker: Checker,
}

impl Run<'_> {
    fn trees(&self) -> Vec<Snapshot> {
        self.world.clouds.iter().map(|cloud| cloud.replica.snapshot()).collect()
    }

    async fn play(&mut self, step: &Step) -> Result<(), Breach> {
        let (world, lasting) = (self.world.clone(), step.lasting);
        sleep(step.after).await;
        world.weather.count(format!("{:?}", step.happening).split(['(', ' ']).next().unwrap_or_default().into());
        if !matches!(step.happening, Happening::Act { .. } | Happening::UseMarker { .. }) {
            world.weather.note((), || step.to_string());
        }
        match step.happening {
            Happening::Act { who, seed, number } => {
                let replica = &world.clouds[who].replica;
                let before = replica.snapshot();
                self.user.think_afresh(seed, number);
                if let Some(deed) = self.user.act(who, replica) {
                    world.weather.note(&deed.text, || deed.text.clone());
                    self.checker.witness(who, &deed, &before, &replica.snapshot());
                }
            }
            Happening::CrashServer { clock_set_back } => {
                world.server_down.cast(lasting);
                world.crash_server();
                let mut start = world.clock.start.lock();
                *start = *start - clock_set_back;
            }
            Happening::CrashProxy(proxy) | Happening::LoseProxy(proxy) => {
                world.machines[proxy].down.cast(lasting);
                world.machines[proxy].cut_power(&world.weather);
                if step.happening == Happening::LoseProxy(proxy) {
                    world.machines[proxy].wipe();
                }
            }
            Happening::CutOffProxy(proxy) => world.machines[proxy].cut_off.cast(lasting),
            Happening::CutLink(one, other) => world.link_cut(one, other).cast(lasting),
            Happening::FillDisk(proxy) => world.machines[proxy].full.cast(lasting),
            Happening::FillDatabase => world.database.full.cast(lasting),
            Happening::FillCloud(replica) => world.clouds[replica].full.cast(lasting),
            Happening::CloudOutage(replica) => world.clouds[replica].outage.cast(lasting),
            Happening::Drain(proxy) => {
                world.server().map(|server| server.with_fleet(|fleet| fleet.drain(&proxy.to_string())));
                tokio::spawn(async move {
                    sleep(lasting).await;
                    world.server().map(|server| server.with_fleet(|fleet| fleet.undrain(&proxy.to_string())));
                });
            }
            Happening::CrashAgent(replica) => {
                world.machines[world.proxies + replica].down.cast(lasting);
                world.machines[world.proxies + replica].cut_power(&world.weather);
            }
            Happening::CutOffAgent(replica) => world.machines[world.proxies + replica].cut_off.cast(lasting),
            Happening::UseMarker { who, seed } => {
                self.user.think_afresh(seed, 0);
                if let Some(deed) = self.user.use_marker(who, &world.clouds[who].replica) {
                    world.weather.note(&deed, || deed.clone());
                    self.checker.witness_lease();
                }
            }
            Happening::Contend(people) => world.start_contest(people, lasting),
            Happening::JumpClock(by) => {
                world.contest.note_clock_jump();
                let mut start = world.clock.start.lock();
                *start = *start + by;
            }
            Happening::Calm => return self.calm().await,
        }
        Ok(())
    }

    /// Does what an operator would: takes drained proxies back, and confirms a mass delete.
    async fn look_after(&self) -> Option<Status> {
        let server = self.world.server()?;
        (0..self.story.proxies).for_each(|proxy| drop(server.with_fleet(|fleet| fleet.undrain(&proxy.to_string()))));
        let status = server.engine.status().await.ok()?;
        for replica in status.replicas.iter().filter(|replica| replica.state == ReplicaState::DeletesHeld) {
            server.engine.resume(Some(&replica.name), Some(Deletes::Confirm)).await.ok()?;
        }
        Some(status)
    }

    /// Why the share is not at rest, if it is not.
    async fn unrest(&self) -> Option<String> {
        let Some(status) = self.look_after().await else {
            return Some(self.world.ruin.lock().clone().unwrap_or("the server is down".into()));
        };
        let behind = status.replicas.iter().find(|replica| replica.state != ReplicaState::InStep);
        let behind = behind.map(|replica| {
            format!("{} is {:?} with {} pending: {:?}", replica.name, replica.state, replica.pending, replica.problems)
        });
        let locked = status.leases.first().map(|lease| lease.refusal());
        behind.or(locked).or_else(|| disagreement(&self.trees(), |index| self.story.kinds[index] == Kind::Fussy))
    }

    async fn come_to_rest(&self) -> Result<(), Breach> {
        let start = tokio::time::Instant::now();
        loop {
            // Not a whole number of polls, or every look could fall in one.
            sleep(LOOK_INTERVAL.max(start.elapsed() / 8) + Duration::from_millis(137)).await;
            match self.unrest().await {
                Some(why) if start.elapsed() > REST_PATIENCE => return Err(Breach::NoRest(why)),
                Some(_) => {}
                None => return Ok(()),
            }
        }
    }

    /// Has every replica listed whole.
    async fn further_pass(&self) -> Result<(), Breach> {
        if let Some(server) = self.world.server() {
            let _ = server.engine.notify(None, &[RelPath::ROOT]).await;
        }
        self.come_to_rest().await
    }

    async fn calm(&mut self) -> Result<(), Breach> {
        let world = &self.world;
        world.weather.set_stormy(false);
        world.lift_all_spells();
        // A contender that is asleep may still ask once.
        sleep(if world.contest.has_begun() { 6 * GRACE } else { Duration::ZERO }).await;
        if let Some(holders) = world.contest.two_holders() {
            return Err(Breach::TwoHolders(holders));
        }
        self.come_to_rest().await?;
        // Changes that left the trees alike, and whose hints were lost, are found only now.
        self.further_pass().await?;
        let before = (self.trees(), *world.deliveries.lock());
        if world.weather.draw(|rng| rng.bool()) {
            world.crash_server();
        }
        self.further_pass().await?;
        if (self.trees(), *world.deliveries.lock()) != before {
            return Err(Breach::FurtherPassActs);
        }
        world.weather.set_stormy(true);
        let strictest = self.story.kinds.iter().position(|kind| *kind != Kind::Fussy).unwrap_or(0);
        self.checker.judge(world.clouds[strictest].replica.snapshot())
    }

    async fn show_history(&self) {
        let Some(server) = self.world.server() else { return };
        for row in server.engine.history(&RelPath::ROOT, usize::MAX).await.unwrap_or_default().into_iter().rev() {
            let from = row.moved_from.map(|from| format!("{from} -> ")).unwrap_or_default();
            let version = row.version.unwrap_or_default();
            self.world.weather.note((), || {
                format!("    history: {} {} {} {from}{} {version}", row.time, row.author, row.change, row.path)
            });
        }
    }

    fn show_trees(&self) {
        let show = |(path, bytes): (&String, &Option<Vec<u8>>)| match bytes {
            Some(bytes) => format!("{path} [{}]", crate::words(bytes).collect::<Vec<_>>().join(" ")),
            None => format!("{path}/"),
        };
        for (index, tree) in self.trees().iter().enumerate() {
            let line = || format!("{} holds: {}", letter(index), tree.iter().map(show).collect::<Vec<_>>().join(", "));
            self.world.weather.note(tree, line);
        }
    }
}

async fn play(story: &Story, weather: Arc<Weather>) -> Result<(), Breach> {
    let mut user = User::new(0);
    (user.names, user.padding) = (&NAMES, story.padding);
    let mut run = Run { story, world: World::start(story, weather.clone()).await, user, checker: Checker::default() };
    weather.set_stormy(true);
    let last = Step { after: Duration::ZERO, happening: Happening::Calm, lasting: Duration::ZERO };
    let needs_last = story.steps.last().is_none_or(|step| step.happening != Happening::Calm);
    let mut outcome = Ok(());
    for step in story.steps.iter().chain(needs_last.then_some(&last)) {
        outcome = run.play(step).await;
        if outcome.is_err() {
            break;
        }
    }
    if outcome.is_err() {
        run.show_history().await;
    }
    run.show_trees();
    run.world.crash_server();
    run.world.machines.iter().for_each(|machine| machine.cut_power(&weather));
    outcome
}

thread_local! {
    static PANIC: std::cell::RefCell<Option<String>> = const { std::cell::RefCell::new(None) };
}

/// A panic in one of the product's tasks would otherwise pass for a failed order, and be mended by a retry.
fn notice_panics() {
    static HOOK: std::sync::Once = std::sync::Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANIC.with_borrow_mut(|first| first.get_or_insert_with(|| panic.to_string()).shrink_to_fit());
            usual(panic);
        }));
    });
    PANIC.take();
}

pub fn run(story: &Story, keeps_log: bool) -> Outcome {
    notice_panics();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let runtime = runtime.expect("a runtime starts");
    let weather =
        Arc::new(runtime.block_on(async { Weather::new(story.chance, story.mishaps.clone(), story.plant, keeps_log) }));
    let played = catch_unwind(AssertUnwindSafe(|| runtime.block_on(play(story, weather.clone()))));
    let (fingerprint, counts, log) = weather.take_record();
    let breach = PANIC.take().map(Breach::Panic).or(played.ok().and_then(Result::err));
    Outcome { breach, fingerprint, counts, log }
}
