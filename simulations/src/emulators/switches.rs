//! Settings that choose an emulator's faults, and each behaviour of the real service that is not known for sure.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

pub struct Switch {
    pub name: &'static str,
    /// The first is the default. With none, the value is a number, and the default of zero means "off".
    pub values: &'static [&'static str],
    pub about: &'static str,
}

const fn number(name: &'static str, about: &'static str) -> Switch {
    Switch { name, values: &[], about }
}

/// Every emulator has these.
const COMMON: &[Switch] = &[
    number("latency_ms", "Delay before each request is served"),
    number("throttle_every", "Refuse every Nth call as too many"),
    number("throttle_wait_s", "The wait that a refusal asks for; 0 means 1"),
    number("expire_tokens_every", "Expire all access tokens at every Nth call"),
    number("lose_reply_every", "Carry out every Nth upload or write, then drop the connection"),
    number("gateway_timeout_every", "Carry out every Nth upload or write, then answer 504"),
    number("break_download_every", "Send half of every Nth download, fall silent, then drop the connection"),
    number("wrong_body_every", "Change one byte of every Nth download"),
    number("page_size", "Give at most this many entries a page, whatever was asked for"),
    number("quota_bytes", "The account is full at this size"),
    Switch {
        name: "consent",
        values: &["at-once", "ask"],
        about: "Whether signing in shows a page that asks who you are",
    },
];

pub struct Switches {
    own: &'static [Switch],
    set: Mutex<BTreeMap<&'static str, Value>>,
}

#[derive(Clone, Copy)]
enum Value {
    Number(u64),
    Choice(&'static str),
}

impl Switches {
    pub(super) fn new(own: &'static [Switch]) -> Self {
        Self { own, set: Mutex::default() }
    }

    pub fn all(own: &'static [Switch]) -> impl Iterator<Item = &'static Switch> {
        COMMON.iter().chain(own)
    }

    pub fn set(&self, name: &str, value: &str) -> Result<(), String> {
        let switch = Self::all(self.own).find(|switch| switch.name == name);
        let switch = switch.ok_or_else(|| format!("there is no switch called {name}; --list-switches shows them"))?;
        let value = match switch.values {
            [] => value.parse().map(Value::Number).map_err(|_| format!("{name} takes a whole number, not {value}"))?,
            values => match values.iter().find(|known| **known == value) {
                Some(known) => Value::Choice(known),
                None => return Err(format!("{name} takes one of {}, not {value}", values.join(", "))),
            },
        };
        self.set.lock().unwrap_or_else(PoisonError::into_inner).insert(switch.name, value);
        Ok(())
    }

    /// Asking for a switch that was never declared is a mistake in the emulator, and panics.
    fn value(&self, name: &str) -> Value {
        let switch = Self::all(self.own).find(|switch| switch.name == name).expect("the switch is declared");
        let default = switch.values.first().map_or(Value::Number(0), |first| Value::Choice(first));
        self.set.lock().unwrap_or_else(PoisonError::into_inner).get(name).copied().unwrap_or(default)
    }

    pub fn choice(&self, name: &str) -> &'static str {
        if let Value::Choice(choice) = self.value(name) { choice } else { "" }
    }

    /// `None` if it is off.
    pub fn number(&self, name: &str) -> Option<u64> {
        if let Value::Number(number @ 1..) = self.value(name) { Some(number) } else { None }
    }

    /// How many entries a page holds, when the vendor would give `usual`.
    pub fn page_size(&self, usual: usize) -> usize {
        self.number("page_size").map_or(usual, |size| usual.min(size as usize)).max(1)
    }

    /// Whether an account that holds `bytes` is over its quota.
    pub(crate) fn exceeds_quota(&self, bytes: u64) -> bool {
        self.number("quota_bytes").is_some_and(|quota| bytes > quota)
    }
}
