//! How much one caller, and all together, may ask.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use axum::http::StatusCode;
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use parking_lot::Mutex;

use crate::refusal::{Answer, Refusal};
use crate::secrets::Id;

const SIGN_INS_A_MINUTE: NonZeroU32 = NonZeroU32::new(30).unwrap();
/// A whole class may join from one address. Each person takes two steps.
const SIGN_INS_AT_ONCE: NonZeroU32 = NonZeroU32::new(100).unwrap();
const CALLS_A_SECOND: NonZeroU32 = NonZeroU32::new(200).unwrap();
const CALLS_AT_ONCE: NonZeroU32 = NonZeroU32::new(2000).unwrap();
/// Each of these starts a share's engine again.
const RESTARTS_A_MINUTE: NonZeroU32 = NonZeroU32::new(12).unwrap();
const RESTARTS_AT_ONCE: NonZeroU32 = NonZeroU32::new(60).unwrap();

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Work {
    Request,
    Transfer,
    Preview,
    Tunnel,
    Editor,
}

/// How much of each kind of work is under way for each caller, and under `None` for all.
type Counts = Arc<Mutex<BTreeMap<(Work, Option<String>), usize>>>;

/// The work counts until this is dropped.
pub struct Turn {
    counts: Counts,
    keys: [(Work, Option<String>); 2],
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut counts = self.counts.lock();
        for key in &self.keys {
            let rest = counts.remove(key).filter(|count| *count > 1);
            counts.extend(rest.map(|count| (key.clone(), count - 1)));
        }
    }
}

pub struct Limits {
    sign_ins: DefaultKeyedRateLimiter<IpAddr>,
    calls: DefaultKeyedRateLimiter<Id>,
    restarts: DefaultKeyedRateLimiter<Id>,
    under_way: Counts,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            sign_ins: RateLimiter::keyed(Quota::per_minute(SIGN_INS_A_MINUTE).allow_burst(SIGN_INS_AT_ONCE)),
            calls: RateLimiter::keyed(Quota::per_second(CALLS_A_SECOND).allow_burst(CALLS_AT_ONCE)),
            restarts: RateLimiter::keyed(Quota::per_minute(RESTARTS_A_MINUTE).allow_burst(RESTARTS_AT_ONCE)),
            under_way: Counts::default(),
        }
    }
}

fn too_many(what: &str) -> Refusal {
    Refusal::new(StatusCode::TOO_MANY_REQUESTS, format!("too many {what}; wait a little, and try again"))
}

impl Limits {
    pub fn count_sign_in(&self, client: IpAddr) -> Answer<()> {
        // One IPv6 subscriber has a whole /64.
        let network = match client.to_canonical() {
            IpAddr::V6(ip) => IpAddr::V6((ip.to_bits() >> 64 << 64).into()),
            ip => ip,
        };
        self.sign_ins.check_key(&network).map_err(|_| too_many("attempts to sign in"))
    }

    pub fn count_call(&self, person: &Id) -> Answer<()> {
        self.calls.check_key(person).map_err(|_| too_many("requests"))
    }

    pub fn count_restart(&self, person: &Id) -> Answer<()> {
        self.restarts.check_key(person).map_err(|_| too_many("changes to folders and shares"))
    }

    pub fn take_turn(&self, work: Work, caller: &str) -> Answer<Turn> {
        let [own_max, all_max] = match work {
            Work::Request => [64, 2048],
            Work::Transfer => [8, 64],
            Work::Preview => [2, 8],
            Work::Tunnel => [8, 4096],
            Work::Editor => [64, 4096],
        };
        let (keys, mut counts) = ([(work, Some(caller.to_owned())), (work, None)], self.under_way.lock());
        match keys.each_ref().map(|key| counts.get(key).copied().unwrap_or(0)) {
            [own, _] if own >= own_max => return Err(too_many("requests at once")),
            [_, all] if all >= all_max => {
                return Err(Refusal::unavailable("the server is busy; try again in a moment"));
            }
            _ => keys.iter().for_each(|key| *counts.entry(key.clone()).or_default() += 1),
        }
        Ok(Turn { counts: self.under_way.clone(), keys })
    }

    pub fn forget_old(&self) {
        self.restarts.retain_recent();
        self.sign_ins.retain_recent();
        self.calls.retain_recent();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_caller_cannot_take_every_turn() {
        let limits = Limits::default();
        let mut held: Vec<Turn> = std::iter::from_fn(|| limits.take_turn(Work::Request, "eve").ok()).collect();
        assert!(held.len() == 64 && limits.take_turn(Work::Request, "ada").is_ok());
        held.pop();
        assert!(limits.take_turn(Work::Request, "eve").is_ok());
        held.clear();
        assert!(limits.under_way.lock().is_empty());
    }
}
