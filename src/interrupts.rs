//! Ctrl-C, and the system's request to stop.

use cloud_adapters::platform::StopSignals;

use crate::Failure;

pub struct Interrupts(StopSignals);

impl Interrupts {
    pub fn catch() -> Result<Self, Failure> {
        StopSignals::catch().map(Self).map_err(|error| format!("cannot catch signals: {error}"))
    }

    pub async fn next(&mut self) {
        self.0.next().await;
    }
}
