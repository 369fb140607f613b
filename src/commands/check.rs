//! `cloudweave check`: the conformance suite, in a scratch folder of a real replica.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use cloud_adapters::cloud::Notes;
use cloud_adapters::conformance::{self, SCRATCH_PREFIX, Subject, Verdict};
use cloud_adapters::{Adapter, Body, Change};
use futures::TryStreamExt;
use protocol::{Action, Content, Expect, Fault, FaultKind, Held, IntentId, Item, Name, Open, RelPath, ReplicaId};
use serde_json::json;

use crate::config::Config;
use crate::location::Location;
use crate::output::{say, say_json, warn};
use crate::remotes::Remotes;
use crate::state::random_bytes;
use crate::{Failure, NEEDS_A_PERSON};

const SAVE_ATTEMPTS: u64 = 50;
/// Clouds' feeds and listings lag behind their writes.
const CLOUD_LAG_MAX: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct CheckArgs {
    /// A folder, s3://BUCKET/PREFIX or REMOTE:/path. Nothing that is already there is touched
    replica: PathBuf,
    /// How often each race is run
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
    /// The settings file [default: cloudweave/config.toml under the user's config folder]
    #[arg(long, value_name = "FILE", env = "CLOUDWEAVE_CONFIG")]
    config: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

struct Scratch {
    location: Location,
    remotes: Remotes,
    /// Plays the other program.
    outsider: Arc<dyn Adapter>,
    intents: AtomicU64,
}

fn new_adapter(location: &Location, remotes: &Remotes) -> Result<Arc<dyn Adapter>, Failure> {
    location.adapter(ReplicaId(random_bytes()?), remotes, Notes::default())
}

impl Scratch {
    async fn act(&self, action: Action, bytes: &[u8]) -> Result<(), Fault> {
        let intent = IntentId(self.intents.fetch_add(1, Ordering::Relaxed));
        let outcome =
            self.outsider.apply(vec![Change { intent, action, body: Body::Whole(bytes.to_vec().into()) }]).await.pop();
        self.outsider.settle(&[], IntentId(intent.0 + 1)).await?;
        outcome.unwrap_or_else(|| Err(Fault::other("the adapter gave no result"))).map(drop)
    }

    async fn make_folders_above(&self, path: &RelPath) -> Result<(), Fault> {
        for depth in 1..path.steps().count() {
            let path: RelPath = path.names().take(depth).collect();
            if self.outsider.stat(&path).await?.is_none() {
                // If someone else has just made it, so much the better.
                let _ = self.act(Action::MakeFolder { path }, b"").await;
            }
        }
        Ok(())
    }

    async fn save_over_whatever_is_there(&self, path: &RelPath, bytes: &[u8]) -> Result<(), Fault> {
        let expect = match self.outsider.stat(path).await? {
            Some(Item::File(file)) => {
                let old = self.outsider.read(path, &file.revision, None).await?.bytes.try_collect::<Vec<_>>().await?;
                Expect::File(Held { revision: file.revision, content: Content::of(&old.concat()) })
            }
            _ => Expect::Absent,
        };
        let (path, content) = (path.clone(), Content::of(bytes));
        self.act(Action::Write { path, expect, content, attributes: Default::default() }, bytes).await
    }
}

#[async_trait]
impl Subject for Scratch {
    fn adapter(&self) -> Result<Arc<dyn Adapter>, Fault> {
        new_adapter(&self.location, &self.remotes).map_err(Fault::other)
    }

    fn lag_max(&self) -> Duration {
        if self.location.remote().is_some() { CLOUD_LAG_MAX } else { Duration::ZERO }
    }

    /// No adapter can overwrite blindly, so this insists until its save is the one in place.
    async fn save_carelessly(&self, path: &RelPath, bytes: &[u8]) -> Result<(), Fault> {
        for attempt in 0..SAVE_ATTEMPTS {
            match self.save_over_whatever_is_there(path, bytes).await {
                Err(fault) if matches!(fault.kind, FaultKind::LostRace | FaultKind::Busy) => {
                    self.make_folders_above(path).await?;
                    tokio::time::sleep(Duration::from_millis(attempt * attempt)).await;
                }
                outcome => return outcome,
            }
        }
        Err(Fault::lost_race())
    }
}

pub async fn run(arguments: CheckArgs) -> Result<ExitCode, Failure> {
    let replica = Location::parse(&arguments.replica)?;
    let remotes = Config::load(arguments.config.as_deref())?.remotes;
    if replica.folder().is_some_and(|folder| !folder.exists()) {
        return Err(format!("{replica}: there is no such folder; make it first"));
    }
    let scratch_name = format!("{SCRATCH_PREFIX}{}", hex::encode(random_bytes::<4>()?));
    let scratch_name = Name::new(&scratch_name).map_err(|error| error.to_string())?;
    let location = replica.child(&scratch_name);
    let outsider = new_adapter(&location, &remotes)?;
    let failed = |fault: Fault| format!("{replica}: {fault}");
    let hazard = outsider.open(Open::Join).await.map_err(failed)?.capabilities.hazard;
    warn(&format!("Checking in {location}. On a real account this takes some minutes."));
    let scratch = Scratch { location, remotes, outsider, intents: AtomicU64::default() };
    let checks = conformance::run(&scratch, arguments.rounds.into()).await;
    if let Err(fault) = scratch.outsider.discard_scratch_root().await {
        warn(&format!("{} could not be removed, and can be deleted: {fault}", scratch.location));
    }

    let describe = |check: conformance::Check| match check.verdict {
        Verdict::Holds => (check.name, "holds", None),
        Verdict::NotPromised(why) => (check.name, "not promised", Some(why)),
        Verdict::Broken(why) => (check.name, "broken", Some(why)),
    };
    let checks: Vec<_> = checks.map_err(failed)?.into_iter().map(describe).collect();
    let broken = checks.iter().filter(|check| check.1 == "broken").count();
    let safe = hazard.is_none() && broken == 0;
    if arguments.json {
        let checks: Vec<_> = checks
            .iter()
            .map(|(name, verdict, why)| json!({"guarantee": name, "verdict": verdict, "why": why}))
            .collect();
        say_json(&json!({"replica": replica.to_string(), "safe": safe, "hazard": hazard, "checks": checks}));
    } else {
        for (name, verdict, why) in &checks {
            say(&format!("{verdict:14}{name}{}", why.as_ref().map(|why| format!(": {why}")).unwrap_or_default()));
        }
        say(&match hazard {
            Some(hazard) => format!(
                "{replica} is unsafe: {}. `sync` writes to it only with --allow-unsafe.",
                hazard.trim_end_matches('.')
            ),
            None if broken > 0 => {
                format!("{replica} broke {broken} of the guarantees. Do not trust it with an only copy.")
            }
            None => format!("{replica} is safe to sync."),
        });
    }
    Ok(if safe { ExitCode::SUCCESS } else { ExitCode::from(NEEDS_A_PERSON) })
}
