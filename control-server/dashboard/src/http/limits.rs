//! How much one caller, and all together, may ask.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use axum::http::StatusCode;
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use tokio::sync::Semaphore;

use crate::refusal::{Answer, Refusal};
use crate::secrets::Id;

const SIGN_INS_A_MINUTE: NonZeroU32 = NonZeroU32::new(30).unwrap();
/// A whole class may join from one address. Each person takes two steps.
const SIGN_INS_AT_ONCE: NonZeroU32 = NonZeroU32::new(100).unwrap();
const CALLS_A_SECOND: NonZeroU32 = NonZeroU32::new(200).unwrap();
const CALLS_AT_ONCE: NonZeroU32 = NonZeroU32::new(2000).unwrap();
const REQUESTS_UNDER_WAY_MAX: usize = 1024;

pub struct Limits {
    sign_ins: DefaultKeyedRateLimiter<IpAddr>,
    calls: DefaultKeyedRateLimiter<Id>,
    pub(super) under_way: Arc<Semaphore>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            sign_ins: RateLimiter::keyed(Quota::per_minute(SIGN_INS_A_MINUTE).allow_burst(SIGN_INS_AT_ONCE)),
            calls: RateLimiter::keyed(Quota::per_second(CALLS_A_SECOND).allow_burst(CALLS_AT_ONCE)),
            under_way: Semaphore::new(REQUESTS_UNDER_WAY_MAX).into(),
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

    pub fn forget_old(&self) {
        self.sign_ins.retain_recent();
        self.calls.retain_recent();
    }
}
