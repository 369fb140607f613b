//! Batches of moves, copies, deletes and new folders. Each entry succeeds or fails by itself.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::json::{Answer, Arguments, Failure, bad_call, refused, tagged, union};
use super::view::View;
use super::writes::{self, Relocation};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Batch {
    Relocate(Relocation),
    Delete,
    CreateFolder,
}

impl Batch {
    fn run_entry(self, view: &mut View, entry: &Value, autorename: bool) -> Answer {
        let outcome = match (self, entry.as_str()) {
            (Self::Relocate(how), _) => writes::relocate(view, how, Arguments(entry), autorename),
            (Self::Delete, _) => writes::delete(view, Arguments(entry)),
            (Self::CreateFolder, Some(path)) => writes::create_folder(view, path, autorename),
            (Self::CreateFolder, None) => bad_call("paths: expected string"),
        };
        let failure = match (self, outcome) {
            (Self::Relocate(_), Ok(done)) => return Ok(json!({".tag": "success", "success": done["metadata"]})),
            (_, Ok(done)) => return Ok(tagged("success", done)),
            (Self::Relocate(_) | Self::Delete, Err(Failure::Refused(_, error))) if is_contention(&error) => {
                union("too_many_write_operations")
            }
            (Self::Relocate(_), Err(Failure::Refused(_, error))) => {
                json!({".tag": "relocation_error", "relocation_error": error})
            }
            (_, Err(Failure::Refused(_, error))) => error,
            (_, Err(other)) => return Err(other),
        };
        Ok(json!({".tag": "failure", "failure": failure}))
    }
}

fn is_contention(error: &Value) -> bool {
    error[".tag"].as_str().is_some_and(|tag| error[tag] == union("too_many_write_operations"))
}

struct Job {
    batch: Batch,
    result: Value,
    has_been_polled: bool,
}

#[derive(Default)]
pub struct Jobs(BTreeMap<String, Job>);

impl Jobs {
    pub fn launch(&mut self, view: &mut View, batch: Batch, arguments: Arguments) -> Answer {
        let entries = match batch {
            Batch::CreateFolder => arguments.list("paths", 10_000)?,
            _ => arguments.list("entries", 1000)?,
        };
        let (autorename, must_wait) = (arguments.flag("autorename", false)?, arguments.flag("force_async", false)?);
        let entries: Answer<Vec<_>> = entries.iter().map(|entry| batch.run_entry(view, entry, autorename)).collect();
        let result = json!({".tag": "complete", "entries": entries?});
        if !must_wait && view.account.is("batch_jobs", "at_once") {
            return Ok(result);
        }
        let id = format!("dbjid:{}", view.account.unique());
        self.0.insert(id.clone(), Job { batch, result, has_been_polled: false });
        Ok(json!({".tag": "async_job_id", "async_job_id": id}))
    }

    /// The first poll always finds the job in progress.
    pub fn check(&mut self, batch: Batch, arguments: Arguments) -> Answer {
        let job = self.0.get_mut(arguments.text("async_job_id")?).filter(|job| job.batch == batch);
        let job = job.ok_or_else(|| refused("invalid_async_job_id"))?;
        Ok(if std::mem::replace(&mut job.has_been_polled, true) { job.result.clone() } else { union("in_progress") })
    }
}
