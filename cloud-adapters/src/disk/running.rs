//! Which batches are under way.

use std::collections::HashSet;

use parking_lot::Mutex;
use protocol::Fault;

/// The batches of this process whose files `settle` must leave alone.
#[derive(Default)]
pub struct RunningBatches(Mutex<HashSet<String>>);

pub struct Running<'a> {
    pub token: String,
    all: &'a RunningBatches,
}

impl RunningBatches {
    pub fn start(&self) -> Result<Running<'_>, Fault> {
        let token = crate::random_token()?;
        self.0.lock().insert(token.clone());
        Ok(Running { token, all: self })
    }

    /// No batch starts or ends while this is held.
    #[cfg(unix)]
    pub fn hold(&self) -> parking_lot::MutexGuard<'_, HashSet<String>> {
        self.0.lock()
    }

    pub fn contains(&self, token: &str) -> bool {
        self.0.lock().contains(token)
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.token);
    }
}
