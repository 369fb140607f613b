//! One account's pace. No I/O: the caller supplies the time.

use std::time::Duration;

use tokio::time::Instant;

const FIRST_WAIT: Duration = Duration::from_secs(1);
const OWN_WAIT_MAX: Duration = Duration::from_secs(64);
/// No vendor is believed beyond this.
const WAIT_MAX: Duration = Duration::from_hours(24);

#[derive(Debug, Default)]
pub(super) struct Pacer {
    quiet_until: Option<Instant>,
    /// Waits in a row that were not followed by a success.
    refusals: u32,
}

impl Pacer {
    /// How long every call of the account still has to wait.
    pub fn wait(&self, now: Instant) -> Duration {
        self.quiet_until.map_or(Duration::ZERO, |until| until.saturating_duration_since(now))
    }

    pub fn throttled(&mut self, now: Instant, asked: Option<Duration>) {
        // Calls that were already out when the first was refused are one refusal, not many.
        self.refusals += u32::from(self.wait(now).is_zero());
        let own = (FIRST_WAIT * 2u32.pow(self.refusals.saturating_sub(1).min(8))).min(OWN_WAIT_MAX);
        self.quiet_until = self.quiet_until.max(Some(now + asked.unwrap_or(own).min(WAIT_MAX)));
    }

    pub fn succeeded(&mut self, now: Instant) {
        if self.wait(now).is_zero() {
            self.refusals = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vendors_wait_is_obeyed_and_otherwise_the_wait_doubles() {
        let (mut pacer, mut now) = (Pacer::default(), Instant::now());
        for (asked, seconds) in [(None, 1), (None, 2), (Some(300), 300), (None, 8)] {
            pacer.throttled(now, asked.map(Duration::from_secs));
            pacer.throttled(now, Some(Duration::ZERO));
            assert_eq!(pacer.wait(now).as_secs(), seconds);
            now += pacer.wait(now);
        }
        pacer.succeeded(now);
        pacer.throttled(now, None);
        assert_eq!(pacer.wait(now).as_secs(), 1);
    }
}
