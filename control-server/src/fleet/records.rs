//! What is stored about proxies and join tokens.

use protocol::Timestamp;
use serde::{Deserialize, Serialize};
use topology::Duty;

const NAME_BYTES_MAX: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::enum_variant_names, reason = "standing by is the usual phrase")]
pub(super) enum Standing {
    Serving,
    Draining,
    Drained,
    StandingBy,
    /// A standby whose machine was asked for at this time.
    Starting(Timestamp),
    Adopted,
    Releasing,
    Revoked,
}

impl Standing {
    pub fn duty(self) -> Option<Duty> {
        match self {
            Self::Serving | Self::Adopted => Some(Duty::Serving),
            Self::Draining | Self::Releasing => Some(Duty::Leaving),
            Self::Drained | Self::StandingBy | Self::Starting(_) => Some(Duty::Resting),
            Self::Revoked => None,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Record {
    pub name: String,
    pub standing: Standing,
    pub is_standby: bool,
    /// When its latest certificate does.
    pub expires: Option<Timestamp>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Invitation {
    pub name: String,
    pub is_standby: bool,
    pub expires: Timestamp,
    pub is_spent: bool,
}

/// Names reach an operator's scripts, so they are plain.
pub(super) fn check_name(name: &str) -> Result<(), String> {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
    match is_plain && name.len() <= NAME_BYTES_MAX && name.starts_with(char::is_alphanumeric) {
        true => Ok(()),
        false => {
            Err(format!("`{name}` cannot be a proxy's name: use up to {NAME_BYTES_MAX} letters, digits, -, _ and ."))
        }
    }
}
