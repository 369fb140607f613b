//! What Graph's refusals mean to us. Only statuses and codes count, never the wording.

use protocol::{Fault, FaultKind};
use serde_json::Value;

use crate::cloud::kit::{Reply, Request, Triage};

const QUOTED_CHARACTERS_MAX: usize = 200;

pub(super) fn triage(_: &Request, reply: &Reply) -> Triage {
    match (reply.status, reply.retry_after()) {
        (401, _) => Triage::TokenRefused,
        (429 | 509, wait) | (503, wait @ Some(_)) => Triage::Throttled(wait),
        (507, _) => Triage::Deliver,
        (408 | 500.., _) => Triage::Failed(describe(reply)),
        _ => Triage::Deliver,
    }
}

/// The error's code and those nested in it, outermost first.
fn codes(reply: &Reply) -> Vec<String> {
    let body: Value = reply.json().unwrap_or_default();
    let errors = std::iter::successors(body.get("error"), |error| error.get("innerError").or(error.get("innererror")));
    errors.filter_map(|error| error["code"].as_str()).map(Into::into).collect()
}

pub(super) fn has_code(reply: &Reply, wanted: &str) -> bool {
    codes(reply).iter().any(|code| code.eq_ignore_ascii_case(wanted))
}

pub(super) fn describe(reply: &Reply) -> String {
    let words = [format!("status {}", reply.status)].into_iter().chain(codes(reply)).collect::<Vec<_>>().join(", ");
    words.chars().filter(|c| !c.is_control()).take(QUOTED_CHARACTERS_MAX).collect()
}

pub(super) fn fault(reply: &Reply) -> Fault {
    let (kind, cause) = match reply.status {
        _ if reply.status == 507 || has_code(reply, "quotaLimitReached") => {
            (FaultKind::Full, "the drive is full; free some space, or empty its recycle bin")
        }
        _ if has_code(reply, "malwareDetected") => (FaultKind::Refused, "OneDrive has flagged the file as malware"),
        _ if has_code(reply, "pathIsTooLong") => {
            (FaultKind::Refused, "OneDrive takes only paths of under 400 characters; shorten a name")
        }
        404 | 409 | 412 => return Fault::lost_race(),
        423 => (FaultKind::Busy, "the file is locked, as when it is open in Office"),
        403 => (FaultKind::Refused, "this account is not allowed to do that there"),
        400..500 => (FaultKind::Refused, "OneDrive refuses it, perhaps for its name"),
        _ => (FaultKind::Other, "OneDrive gave an unexpected answer"),
    };
    Fault::new(kind, format!("{cause} ({})", describe(reply)))
}

/// For a call about the drive as a whole, where a refusal is not the fault of any one file.
pub(super) fn drive_fault(reply: &Reply) -> Fault {
    let message = format!(
        "the drive cannot be read ({}); check drive_id, that the account has a OneDrive, and that the app has the \
         permission Files.ReadWrite.All",
        describe(reply)
    );
    Fault::new(FaultKind::Misconfigured, message)
}
