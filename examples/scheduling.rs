//! Measures how many updates one control server schedules, over 1,000 shares of two replicas each.
//!
//! The engines, planners, queues and the database are the real ones. The proxies' work is stubbed out: each order is
//! answered at once. An update is one edit, noticed, listed, taken in, joined to the head and delivered.

#[path = "../tests/cli/databases/postgres.rs"]
mod postgres;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use control_server::{Database, Engine, Member, Mode, Placement, Proxies, Settings, Share, SystemClock};
use protocol::message::{Answer, Order, Outcome, Report, Taken, Work};
use protocol::{
    Action, Capabilities, Content, FileItem, Item, Listing, NameRules, ProxyId, RelPath, ReplicaId, Revision, Root,
    RootId, SessionId, ShareId, SiteId, Sketch,
};
use tokio::sync::{mpsc, watch};
use topology::{Duty, Map};

const SHARES: usize = 1000;
const FILES: usize = 20;
const SECONDS: u64 = 15;
const BURST_SHARES: usize = 20;
const BURST_FILES: usize = 2000;

#[derive(Default)]
struct Folders {
    /// Of the replica that is edited, and of the other.
    files: [BTreeMap<RelPath, FileItem>; 2],
    hints: Option<mpsc::Sender<Report>>,
    saves: u64,
    saved_at: BTreeMap<RelPath, Instant>,
    delays: Vec<Duration>,
}

#[derive(Default)]
struct Stub(Mutex<Folders>);

fn file(revision: Revision) -> FileItem {
    FileItem { key: None, revision, size: 7500, attributes: Default::default() }
}

impl Stub {
    fn save(&self, names: impl Iterator<Item = usize>) {
        let (folders, paths) = (
            &mut *self.0.lock().unwrap(),
            Vec::from_iter(names.map(|name| RelPath::new(&format!("{name}.md")).unwrap())),
        );
        for path in &paths {
            folders.saves += 1;
            folders.files[0].insert(path.clone(), file(Revision(folders.saves.to_string().into())));
            folders.saved_at.entry(path.clone()).or_insert_with(Instant::now);
        }
        if let Some(hints) = &folders.hints {
            hints.try_send(Report::Hint { replica: ReplicaId([0; 16]), paths }).unwrap();
        }
    }
}

impl Proxies for Stub {
    fn send(&self, order: Order, reports: mpsc::Sender<Report>) {
        let folders = &mut *self.0.lock().unwrap();
        let outcome = match order.work {
            Work::Open { replica, .. } => {
                folders.hints = Some(reports.clone());
                let (moves_folders, hard_links, retouches, revision_follows_content, file_bytes_max, hazard) =
                    Default::default();
                let (announces_changes, names) = (true, NameRules::ANYTHING);
                let capabilities = Capabilities {
                    moves_folders,
                    hard_links,
                    retouches,
                    revision_follows_content,
                    announces_changes,
                    names,
                    file_bytes_max,
                    hazard,
                };
                Outcome::Opened(Root { id: RootId(replica.0), capabilities, folder: None })
            }
            Work::List { replica, scope } => {
                let found = folders.files[usize::from(replica.0[0])].iter().filter(|(path, _)| scope.covers(path));
                let items = found.map(|(path, file)| (path.clone(), Item::File(file.clone()))).collect();
                Outcome::Listed {
                    listing: Listing { items, obstacles: Vec::new() },
                    ignore_rules: String::new(),
                    chosen: Vec::new(),
                }
            }
            Work::TakeIn { files, .. } => Outcome::TakenIn(Vec::from_iter(files.iter().map(|file| {
                let (content, sketch) =
                    (Content { size: file.size, digest: file.tag() }, Some(Box::new(Sketch([1; 64]))));
                Ok(Taken { content, attributes: Default::default(), sketch, marked: false })
            }))),
            Work::Deliver { steps, .. } => Outcome::Delivered(Vec::from_iter(steps.into_iter().map(|step| {
                let Action::Write { path, .. } = step.action else { panic!("only writes are expected") };
                let written = file(Revision(step.intent.0.to_string().into()));
                folders.delays.extend(folders.saved_at.remove(&path).map(|at| at.elapsed()));
                folders.files[1].insert(path, written.clone());
                Ok(Some(Item::File(written)))
            }))),
            Work::Settle { .. } => Outcome::Settled(Vec::new()),
            Work::Ask(_) => Outcome::Answered(Answer::No(String::new())),
            _ => Outcome::Finished,
        };
        reports.try_send(Report::Done { task: order.task, outcome: Ok(outcome) }).unwrap();
    }
}

async fn start_share(database: &Database, number: usize, map: &watch::Receiver<Arc<Map>>) -> Arc<Stub> {
    let member = |index: u8| Member {
        id: ReplicaId([index; 16]),
        site: SiteId([index; 16]),
        placement: Placement::At("stub".into()),
        is_remote: false,
        name: index.to_string(),
        person: None,
        allow_unsafe: false,
        receives_only: false,
    };
    let (id, stub) = (ShareId((number as u128 + 1).to_be_bytes()), Arc::new(Stub::default()));
    let (mut store, seed) = (database.store(id).await.unwrap(), protocol::Digest::of(&id.0).0);
    let share =
        Share::load(&mut *store, id, vec![member(0), member(1)], Settings::new(Mode::Watch), seed).await.unwrap();
    stub.save(0..FILES);
    let engine = Engine::new(share, store, stub.clone(), map.clone(), Arc::new(SystemClock::default()), Box::new(drop));
    tokio::spawn(async move { panic!("{}", engine.run().await) });
    stub
}

/// The delays of all that has been saved, in order, once it has been delivered.
async fn drain(stubs: &[Arc<Stub>]) -> Vec<Duration> {
    while stubs.iter().any(|stub| !stub.0.lock().unwrap().saved_at.is_empty()) {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    let mut delays = Vec::from_iter(stubs.iter().flat_map(|stub| std::mem::take(&mut stub.0.lock().unwrap().delays)));
    delays.sort();
    delays
}

/// Each edit is of one file, in a share that is drawn at random.
async fn offer(what: &str, stubs: &[Arc<Stub>], rate: u64, seconds: u64) {
    let (start, mut rng, mut made) = (Instant::now(), fastrand::Rng::with_seed(1), 0);
    while start.elapsed().as_secs() < seconds {
        let due = (start.elapsed().as_secs_f64() * rate as f64) as u64;
        while made < due {
            let stub = &stubs[rng.usize(..stubs.len())];
            let next = stub.0.lock().unwrap().saves as usize % FILES;
            stub.save(next..next + 1);
            made += 1;
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    let delays = drain(stubs).await;
    let [median, p99] = [50, 99].map(|percent| delays[delays.len() * percent / 100].as_millis());
    let done = delays.len() as f64 / start.elapsed().as_secs_f64();
    println!(
        "{what:34} offered {rate:5}/s   delivered {done:5.0}/s   delay: median {median:5} ms, 99th percentile {p99:5} ms"
    );
}

async fn measure(title: &str, database: Database) {
    let (mut map, mut stubs) = (Map::default(), Vec::new());
    map.set(ProxyId([1; 16]), "stub", Some(SessionId(1)), Duty::Serving);
    let (_map, watched) = watch::channel(Arc::new(map));
    for number in 0..SHARES {
        stubs.push(start_share(&database, number, &watched).await);
    }
    drain(&stubs).await;
    let (busy, quiet) = stubs.split_at(BURST_SHARES);
    offer(&format!("{title}, nearly idle"), quiet, 50, 5).await;
    busy.iter().for_each(|stub| stub.save(FILES..FILES + BURST_FILES));
    offer(&format!("{title}, beside a burst of {}", BURST_SHARES * BURST_FILES), quiet, 50, 3).await;
    println!("the burst took {:.1?}", drain(busy).await.last().unwrap());
    for rate in [4200, 6000] {
        offer(title, &stubs, rate, SECONDS).await;
    }
}

fn main() {
    let folder = tempfile::tempdir().unwrap();
    let runtime = || tokio::runtime::Runtime::new().unwrap();
    runtime().block_on(async {
        measure("SQLite", Database::sqlite(&folder.path().join("control.db")).await.unwrap()).await
    });
    let postgres = postgres::Postgres::start();
    runtime().block_on(async { measure("PostgreSQL", Database::postgres(&postgres.url()).await.unwrap()).await });
}
