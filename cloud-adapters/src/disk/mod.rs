//! What the two adapters for folders have in common.

pub mod adapter;
pub mod content;
pub mod feed;
pub mod journal;
pub mod marker;
pub mod read;
pub mod running;
pub mod watch;

use std::time::{Duration, SystemTime};

use protocol::{Fault, FaultKind, Timestamp};

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T, Fault> + Send + 'static) -> Result<T, Fault> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Fault::other(format!("disk work stopped: {error}")))?
}

pub fn busy() -> Fault {
    Fault::new(FaultKind::Busy, "another program is writing it")
}

/// For a failure after something was changed, which must not be reported as "nothing was changed".
pub fn midway(fault: Fault) -> Fault {
    Fault::new(FaultKind::Other, fault.message)
}

/// How long after a write with this change time a second one may still get the same times.
pub fn tick(changed: Timestamp) -> Duration {
    let counts_whole_seconds = changed.parts().1 == 0;
    Duration::from_millis(if counts_whole_seconds { 2020 } else { 20 })
}

/// About now, but not the time of the file being replaced, nor one that a save straight after ours could get.
pub fn distinct_time(replaced: Option<Timestamp>, tick: Duration) -> Timestamp {
    let recent = Timestamp::from(SystemTime::now()) - tick;
    match replaced {
        Some(old) if (recent - tick..=recent + tick).contains(&old) => recent - tick * 2,
        _ => recent,
    }
}

/// The name, with each byte that is not text written as `\xNN`.
pub fn spell_out(name: &[u8]) -> String {
    name.utf8_chunks().map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}
