//! The promises of [`Adapter`], as checks that can run against any replica, in tests or on a real account.
//!
//! The suite works in one scratch folder, which it removes again. It reports and never panics.

mod arranging;
mod bench;
mod files;
mod listing;
mod races;

use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;
use futures::future::BoxFuture;
use protocol::{Fault, RelPath};

use crate::Adapter;
use bench::{Bench, Stop};

/// Starts the name of each folder that is made for a check.
pub const SCRATCH_PREFIX: &str = "cloudweave-check-";

/// The replica to be checked.
#[async_trait]
pub trait Subject: Send + Sync {
    /// Another adapter for the same root, as a second process would have it. The suite opens it.
    fn adapter(&self) -> Result<Arc<dyn Adapter>, Fault>;

    /// How long one adapter's change may take to show through another.
    fn lag_max(&self) -> std::time::Duration {
        std::time::Duration::ZERO
    }

    /// Saves a file as some other program would, with no regard for what is there.
    async fn save_carelessly(&self, path: &RelPath, bytes: &[u8]) -> Result<(), Fault>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Holds,
    /// The replica's capabilities do not promise it, for this reason.
    NotPromised(String),
    Broken(String),
}

#[derive(Clone, Debug)]
pub struct Check {
    /// The guarantee, as a sentence.
    pub name: &'static str,
    pub verdict: Verdict,
}

type Procedure = for<'a> fn(&'a Bench<'a>) -> BoxFuture<'a, Result<(), Stop>>;

macro_rules! checks {
    ($($name:literal => $procedure:path,)*) => { &[$(($name, |bench| $procedure(bench).boxed())),*] };
}

const CHECKS: &[(&str, Procedure)] = checks! {
    "another root is not taken for this one" => listing::root_identity,
    "an inspection changes nothing" => listing::inspection,
    "a scoped listing gives its paths and all below them" => listing::scopes,
    "ignored paths are left out" => listing::ignoring,
    "awkward names come back as they were written" => listing::awkward_names,
    "names that fold alike are one name, and others are not" => listing::folding,
    "changes are announced" => listing::hints,
    "what is written is listed and read back" => files::round_trip,
    "a large streamed file arrives whole" => files::large_file,
    "a range gives exactly its bytes" => files::ranges,
    "a read never gives bytes of another revision" => files::stale_reads,
    "a write or removal fails unless the file is as it was seen" => files::conditions,
    "a body that fails or is wrong leaves nothing" => files::bad_bodies,
    "one failure does not hold up its batch" => files::mixed_batch,
    "the modification time is kept, and the run bit where the replica has one" => files::attributes,
    "no write that failed is said to have landed" => files::settling,
    "a folder outlasts its contents, and goes only when empty" => arranging::folders,
    "a file and a folder can take each other's place" => arranging::type_changes,
    "a file moves only unchanged, and only to a free name" => arranging::file_moves,
    "a folder moves with its contents" => arranging::folder_moves,
    "a file can have several names" => arranging::links,
    "attributes can be set without the bytes" => arranging::retouching,
    "racing conditional writers lose no count" => races::counter,
    "a careless save that races a create survives" => races::create,
    "a careless save that races a replace survives" => races::replace,
    "a careless save that races a delete survives" => races::delete,
    "a careless save that races a move survives" => races::moving,
    "a careless save that races a folder's removal survives" => races::folder_removal,
};

/// Runs every check, with `race_rounds` rounds of each race. An error means that the replica could not be used at all.
pub async fn run(subject: &dyn Subject, race_rounds: usize) -> Result<Vec<Check>, Fault> {
    let scratch = Bench::start(subject, race_rounds).await?;
    let mut checks = Vec::new();
    for (number, (name, procedure)) in CHECKS.iter().enumerate() {
        let outcome = match scratch.subfolder(&number.to_string()).await {
            Ok(bench) => procedure(&bench).await,
            Err(stop) => Err(stop),
        };
        checks.push(Check { name, verdict: verdict(outcome) });
    }
    checks.push(Check { name: "all that was made can be removed again", verdict: verdict(scratch.clear().await) });
    Ok(checks)
}

fn verdict(outcome: Result<(), Stop>) -> Verdict {
    match outcome {
        Ok(()) => Verdict::Holds,
        Err(Stop::NotPromised(reason)) => Verdict::NotPromised(reason),
        Err(Stop::Broken(cause)) => Verdict::Broken(cause),
    }
}
