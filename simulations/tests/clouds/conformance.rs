//! What every cloud's adapter is held to, against its emulator.

use std::sync::Arc;

use async_trait::async_trait;
use cloud_adapters::cloud::Notes;
use cloud_adapters::conformance::{self, Subject, Verdict};
use cloud_adapters::{Adapter, Body, Change};
use futures::TryStreamExt;
use protocol::{Action, Content, Expect, Fault, Held, IgnoreRules, IntentId, Item, Open, RelPath, Scope};
use simulations::emulators::{Call, kind_named};

use crate::rig::Rig;

/// A cloud joins with one line. It names the switches that are not behaviours to be tried: those that seed files,
/// break the account on purpose, or leave no safe way to write.
macro_rules! held_to_the_suite {
    ($kind:ident, except $except:expr) => {
        mod $kind {
            #[tokio::test]
            async fn conforms_under_every_setting() {
                super::conforms_under_every_setting(stringify!($kind), &$except).await;
            }

            #[tokio::test]
            async fn converges_despite_faults() {
                super::converges_despite_faults(stringify!($kind)).await;
            }

            #[tokio::test]
            async fn loses_no_careless_save() {
                super::loses_no_careless_save(stringify!($kind), &$except).await;
            }
        }
    };
}

// OneDrive's old rules for names need a setting, and are tried with it.
held_to_the_suite!(onedrive, except["names"]);
// A racy guard leaves no safe way to write, which the probe has to report.
held_to_the_suite!(baidu, except["name_guard"]);
// A name that Dropbox refuses unforeseeably is a lasting fault, and is tried as one.
held_to_the_suite!(dropbox, except["emoji"]);
held_to_the_suite!(gdrive, except []);

type Setting = Vec<(&'static str, &'static str)>;

/// Every value of every switch, in few runs: the Nth run has each switch at its Nth value. With
/// `CLOUDWEAVE_EACH_SWITCH` set, each value is also tried alone.
fn settings(kind: &str, except: &[&str]) -> Vec<Setting> {
    let switches = || kind_named(kind).unwrap().switches.iter().filter(|switch| !except.contains(&switch.name));
    let runs = switches().map(|switch| switch.values.len()).max().unwrap_or(0).max(1);
    let together =
        (0..runs).map(|run| switches().filter_map(|switch| Some((switch.name, *switch.values.get(run)?))).collect());
    let alone = switches().flat_map(|switch| switch.values.iter().skip(1).map(|value| vec![(switch.name, *value)]));
    together.chain(alone.filter(|_| std::env::var_os("CLOUDWEAVE_EACH_SWITCH").is_some())).collect()
}

#[async_trait]
impl Subject for Rig {
    fn adapter(&self) -> Result<Arc<dyn Adapter>, Fault> {
        Ok(self.replica(Notes::default()))
    }

    async fn save_carelessly(&self, path: &RelPath, bytes: &[u8]) -> Result<(), Fault> {
        self.put(path.as_str(), bytes).then_some(()).ok_or_else(|| Fault::other("the cloud refused the save"))
    }
}

async fn conforms_under_every_setting(kind: &str, except: &[&str]) {
    for setting in settings(kind, except) {
        let rig = Rig::start(kind, &setting).await;
        let checks = conformance::run(&rig, 4).await.unwrap();
        let broken: Vec<_> = checks.iter().filter(|check| matches!(check.verdict, Verdict::Broken(_))).collect();
        assert!(broken.is_empty(), "{setting:?}: {broken:#?}");
        let races = checks.iter().filter(|check| check.name.contains("careless"));
        assert!(races.into_iter().all(|check| check.verdict == Verdict::Holds), "{setting:?} is taken for unsafe");
    }
}

/// Asks for changes as the control server does: it settles each unclear outcome before going on.
pub struct Driver {
    pub adapter: Arc<dyn Adapter>,
    next_intent: u64,
}

pub fn path(text: &str) -> RelPath {
    RelPath::new(text).unwrap()
}

impl Driver {
    pub async fn join(adapter: Arc<dyn Adapter>) -> Driver {
        adapter.open(Open::Join).await.unwrap();
        adapter.list(&Scope::everything(), &IgnoreRules::default()).await.unwrap();
        Driver { adapter, next_intent: 0 }
    }

    pub async fn act(&mut self, action: Action, bytes: &[u8]) -> Result<Option<Item>, Fault> {
        let intent = IntentId(self.next_intent);
        self.next_intent += 1;
        let change = Change { intent, action, body: Body::Whole(bytes.to_vec().into()) };
        let outcome = self.adapter.apply(vec![change]).await.remove(0);
        let in_doubt = outcome.as_ref().is_err_and(|fault| fault.kind.may_have_landed()).then_some(intent);
        let open_from = in_doubt.unwrap_or(IntentId(self.next_intent));
        for _ in 0..10 {
            if self.adapter.settle(in_doubt.as_slice(), open_from).await.is_ok() {
                return outcome;
            }
        }
        panic!("the adapter cannot settle after {outcome:?}")
    }

    pub async fn write(&mut self, name: &str, held: Option<Held>, bytes: &[u8]) -> Result<Option<Item>, Fault> {
        let (expect, content) = (held.map_or(Expect::Absent, Expect::File), Content::of(bytes));
        self.act(Action::Write { path: path(name), expect, content, attributes: Default::default() }, bytes).await
    }

    pub async fn current(&self, name: &str) -> Result<Option<(Held, Vec<u8>)>, Fault> {
        let Some(Item::File(file)) = self.adapter.stat(&path(name)).await? else { return Ok(None) };
        let download = self.adapter.read(&path(name), &file.revision, None).await?;
        let bytes = download.bytes.try_collect::<Vec<_>>().await?.concat();
        Ok(Some((Held { revision: file.revision, content: Content::of(&bytes) }, bytes)))
    }

    /// Tries until the file holds these bytes, or is gone.
    async fn insist(&mut self, name: &str, wanted: Option<&[u8]>) {
        for _ in 0..30 {
            let Ok(current) = self.current(name).await else { continue };
            let _ = match (current, wanted) {
                (current, _) if current.as_ref().map(|(_, bytes)| &bytes[..]) == wanted => return,
                (current, Some(bytes)) => self.write(name, current.map(|(held, _)| held), bytes).await,
                (Some((held, _)), None) => self.act(Action::RemoveFile { path: path(name), held }, b"").await,
                (None, None) => return,
            };
        }
        panic!("{name} never came to hold what it should");
    }
}

async fn converges_despite_faults(kind: &str) {
    let rig = Rig::start(kind, &[]).await;
    let mut driver = Driver::join(rig.replica(Notes::default())).await;
    let faults = [
        ("lose_reply_every", "5"),
        ("expire_tokens_every", "17"),
        ("wrong_body_every", "3"),
        ("page_size", "2"),
        ("throttle_every", "90"),
    ];
    faults.iter().for_each(|(name, value)| rig.emulator.setting().switches.set(name, value).unwrap());
    for round in 0..2 {
        for number in 0..6 {
            driver.insist(&format!("{number}.txt"), Some(format!("text {number}, round {round}").as_bytes())).await;
        }
    }
    for number in 0..3 {
        driver.insist(&format!("{number}.txt"), None).await;
    }
    let wanted = (3..6).map(|number| (format!("{number}.txt"), Some(format!("text {number}, round 1").into_bytes())));
    assert_eq!(rig.visible(), wanted.collect());
    for _ in 0..6 {
        assert!(driver.current("5.txt").await.ok().flatten().is_none_or(|(_, bytes)| bytes == b"text 5, round 1"));
    }
}

/// In each round an outsider saves just before one of the calls that our change is made of, which the seed picks.
async fn loses_no_careless_save(kind: &str, except: &[&str]) {
    const ROUNDS: usize = 200;
    let settings = settings(kind, except);
    let mut rng = fastrand::Rng::with_seed(4);
    for setting in &settings {
        let rig = Rig::start(kind, setting).await;
        let mut driver = Driver::join(rig.replica(Notes::default())).await;
        let (mut saves, mut calls_max) = (Vec::new(), [1; 5]);
        for round in 0..ROUNDS.div_ceil(settings.len().min(4)) {
            let (race, name) = (round % 5, format!("{round}"));
            let mut held = None;
            if race == 4 {
                driver.act(Action::MakeFolder { path: path(&name) }, b"").await.unwrap();
            } else if race > 0 {
                let written = driver.write(&name, None, b"seen 00000;").await.unwrap().unwrap();
                held = written
                    .file()
                    .map(|file| Held { revision: file.revision.clone(), content: Content::of(b"seen 00000;") });
            }
            let target = match race {
                3 if rng.bool() => format!("{name} moved"),
                4 => format!("{name}/new"),
                _ => name.clone(),
            };
            let (save, target) = (format!("save {round:05};"), format!("{}/{target}", rig.root()));
            let pending = Arc::new(std::sync::Mutex::new(Some((target, save.clone()))));
            let (mut calls_first, for_hook) = (rng.usize(..calls_max[race]), pending.clone());
            rig.emulator.take_calls();
            rig.emulator.before_each_call(move |call, outsider| match calls_first.checked_sub(1) {
                _ if call == Call::SignIn => {}
                Some(fewer) => calls_first = fewer,
                None => for_hook
                    .lock()
                    .unwrap()
                    .take()
                    .into_iter()
                    .for_each(|(path, save)| assert!(outsider.put(&path, save.as_bytes()))),
            });
            let outcome = match (race, held) {
                (2, Some(held)) => driver.act(Action::RemoveFile { path: path(&name), held }, b"").await,
                (3, Some(held)) => {
                    driver
                        .act(Action::MoveFile { from: path(&name), path: path(&format!("{name} moved")), held }, b"")
                        .await
                }
                (4, _) => driver.act(Action::RemoveFolder { path: path(&name) }, b"").await,
                (_, held) => driver.write(&name, held, b"ours").await,
            };
            calls_max[race] = calls_max[race].max(rig.emulator.take_calls().len() + 1);
            if pending.lock().unwrap().take().is_none() {
                saves.push((save, outcome));
            }
        }
        assert!(saves.len() > ROUNDS / settings.len() / 4, "too few saves raced");
        let kept: Vec<Vec<u8>> = rig.visible().into_values().flatten().collect();
        for (save, outcome) in saves {
            assert!(
                kept.iter().any(|bytes| bytes == save.as_bytes()),
                "{setting:?}: {save} is lost; ours gave {outcome:?}"
            );
        }
    }
}
