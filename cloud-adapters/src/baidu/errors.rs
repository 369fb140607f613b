//! Baidu's error numbers. They come as `errno` under status 200, or as `error_code` under any status.

use std::time::Duration;

use protocol::{Fault, FaultKind};
use serde::Deserialize;
use serde_json::Value;

use crate::cloud::kit::{Reply, Request, Triage};

/// Either the token has expired, or another move or delete is running.
pub const TOKEN_OR_TASK: i64 = 111;
const THROTTLE_WAIT: Duration = Duration::from_secs(30);

/// A call that Baidu turned down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Code(pub i64);

#[derive(Default, Deserialize)]
#[serde(default)]
struct Numbers {
    errno: Value,
    error_code: Value,
    info: Value,
}

impl Code {
    /// An entry of a batch tells more than the number for the whole, and can fail although that is zero.
    pub fn of(reply: &Reply) -> Option<Code> {
        let Numbers { errno, error_code, info } = serde_json::from_slice(&reply.body).unwrap_or_default();
        let number =
            |value: &Value| value.as_i64().or_else(|| value.as_str()?.parse().ok()).filter(|number| *number != 0);
        [&info[0]["errno"], &errno, &error_code].into_iter().find_map(number).map(Code)
    }

    pub fn is_taken(self) -> bool {
        matches!(self.0, -8 | 31061)
    }

    pub fn is_missing(self) -> bool {
        matches!(self.0, -9 | -3 | 31066 | 31063)
    }

    pub fn is_out_of_bounds(self) -> bool {
        matches!(self.0, 31064 | 20020)
    }

    pub fn is_bad_parameter(self) -> bool {
        matches!(self.0, 2 | 31023 | 20022 | 20023)
    }

    fn is_throttling(self) -> bool {
        matches!(self.0, 31034 | 20012 | 31219 | 31220)
    }
}

impl From<Code> for Fault {
    fn from(code: Code) -> Fault {
        use FaultKind::*;
        let (kind, cause) = match code.0 {
            _ if code.is_taken() || code.is_missing() => return Fault::lost_race(),
            _ if code.is_throttling() => (Throttled(THROTTLE_WAIT), "asks for fewer calls"),
            _ if code.is_out_of_bounds() => {
                (Misconfigured, "keeps this app below /apps/APP NAME; choose a folder there")
            }
            _ if code.is_bad_parameter() => (Refused, "does not accept this request"),
            TOKEN_OR_TASK => (Busy, "is still busy with another move or delete"),
            -7 | 31062 => (Refused, "refuses this name, or access to it"),
            31299 | 31364 | 31365 => (Refused, "refuses a file of this size for this account"),
            -10 | 31112 | 31218 => (Full, "is full; free some space there"),
            20015 => (Misconfigured, "has disabled the app; see its page in the developer console"),
            31024 | 20011 | 20013 => {
                (Misconfigured, "does not allow the app this; see its page in the developer console")
            }
            31326 | 31360 | 31362 => (Other, "refuses its own download link"),
            10 | 31190 | 31363 => (Other, "has lost part of the upload"),
            _ => (Other, "failed"),
        };
        Fault::new(kind, format!("Baidu Netdisk {cause} (error {})", code.0))
    }
}

pub(super) fn triage(request: &Request, reply: &Reply) -> Triage {
    let calls = |method: &str| request.query.iter().any(|(name, value)| name == "method" && value == method);
    match Code::of(reply) {
        Some(Code(TOKEN_OR_TASK)) if calls("filemanager") => Triage::Deliver,
        Some(Code(-6 | 110 | TOKEN_OR_TASK | 31045 | 20016)) => Triage::TokenRefused,
        // The recursive listing has a low limit of its own, and the caller has another way.
        Some(Code(31034)) if calls("listall") => Triage::Deliver,
        Some(code) if code.is_throttling() => Triage::Throttled(reply.retry_after()),
        Some(Code(20017)) => Triage::SignInEnded("Baidu Netdisk says that access was withdrawn (error 20017)"),
        Some(Code(6)) => Triage::SignInEnded("Baidu Netdisk denies access to the account (error 6); wait ten minutes"),
        Some(code @ Code(20015)) => Triage::Fatal(code.into()),
        Some(Code(number @ (31021 | 31022 | 31067..=31073))) => Triage::Failed(format!("error {number}")),
        None if reply.status == 429 => Triage::Throttled(reply.retry_after()),
        None if reply.status >= 500 => Triage::Failed(format!("status {}", reply.status)),
        _ => Triage::Deliver,
    }
}
