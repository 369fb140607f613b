//! What Dropbox's errors mean.

use std::time::Duration;

use protocol::{Fault, FaultKind};
use serde_json::Value;

use crate::cloud::kit::{Reply, Request, Triage};

const TAGS_MAX: usize = 8;
const TAG_BYTES_MAX: usize = 64;
const MISSING_SCOPE: &str = "the Dropbox app lacks a permission; grant all four in its Permissions tab";

/// An error of one route, or of one entry of a batch.
pub struct Refusal {
    /// Outermost first, such as `path`, `conflict`, `file`.
    tags: Vec<String>,
    pub correct_offset: Option<u64>,
}

fn body_of(reply: &Reply) -> Value {
    serde_json::from_slice(&reply.body).unwrap_or_default()
}

impl Refusal {
    /// The text of a 400 is never passed on, since it can quote our headers.
    pub(super) fn of(reply: &Reply) -> Result<Self, Fault> {
        match reply.status {
            409 => Ok(Self::from_union(&body_of(reply)["error"])),
            400..500 => Err(super::refused(&format!("Dropbox does not accept the call (status {})", reply.status))),
            status => Err(Fault::other(format!("Dropbox answered with status {status}"))),
        }
    }

    pub fn from_union(mut union: &Value) -> Self {
        let mut refusal = Self { tags: Vec::new(), correct_offset: None };
        while let Some(tag) = union[".tag"].as_str().filter(|_| refusal.tags.len() < TAGS_MAX) {
            refusal.tags.push(tag.chars().filter(char::is_ascii_graphic).take(TAG_BYTES_MAX).collect());
            refusal.correct_offset = union["correct_offset"].as_u64().or(refusal.correct_offset);
            // A failed upload is a struct, whose fields lie beside the tag.
            union = union.get(tag).unwrap_or(&union["reason"]);
        }
        refusal
    }

    pub fn is(&self, tag: &str) -> bool {
        self.tags.iter().any(|own| own == tag)
    }

    pub fn is_any(&self, tags: &[&str]) -> bool {
        tags.iter().any(|tag| self.is(tag))
    }

    /// Another writer held the namespace's lock.
    pub fn is_contention(&self) -> bool {
        self.is("too_many_write_operations")
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Fault {
        let meaning = |tag: &String| {
            Some(match tag.as_str() {
                "insufficient_space" | "insufficient_quota" => {
                    (FaultKind::Full, "the Dropbox account is full; free some space there")
                }
                "locked" => (FaultKind::Busy, "someone has locked the file in Dropbox"),
                "too_many_write_operations" => (FaultKind::Busy, "others keep writing to this part of Dropbox"),
                "malformed_path" | "disallowed_name" => (FaultKind::Refused, "Dropbox does not allow this name"),
                "no_write_permission" | "team_folder" | "access_restricted" | "operation_suppressed" => {
                    (FaultKind::Refused, "this account may not change that part of Dropbox")
                }
                "restricted_content" => (FaultKind::Refused, "Dropbox withholds this file, as after a copyright claim"),
                "too_many_files" => (FaultKind::Refused, "Dropbox moves at most 10,000 items at once"),
                "too_large" | "unsupported_file" | "unsupported_content_type" | "encryption_not_supported" => {
                    (FaultKind::Refused, "Dropbox does not take or give such a file")
                }
                tag if tag.starts_with("cant_") => (FaultKind::Refused, "Dropbox does not allow this move"),
                _ => return None,
            })
        };
        let of_session = refusal.is("lookup_failed");
        if !of_session && refusal.is_any(&["conflict", "not_found", "not_file", "not_folder"]) {
            return Fault::lost_race();
        }
        // An error that is new to us may leave the outcome open, as `internal_error` does.
        let (kind, cause) = refusal.tags.iter().find_map(meaning).unwrap_or((FaultKind::Other, "Dropbox failed"));
        Fault::new(kind, format!("{cause} ({})", refusal.tags.join("/")))
    }
}

pub fn triage(_: &Request, reply: &Reply) -> Triage {
    let stop = |cause: &str| Triage::Fatal(Fault::new(FaultKind::Misconfigured, cause));
    if reply.is_success() {
        return Triage::Deliver;
    }
    let error = &body_of(reply)["error"];
    let refusal = Refusal::from_union(error);
    match reply.status {
        400 if String::from_utf8_lossy(&reply.body).contains("required scope") => Triage::SignInEnded(MISSING_SCOPE),
        401 if refusal.is("missing_scope") => Triage::SignInEnded(MISSING_SCOPE),
        401 if !refusal.is_any(&["user_suspended", "route_access_denied"]) => Triage::TokenRefused,
        401 | 403 => stop(&format!("Dropbox denies this account access ({})", refusal.tags.join("/"))),
        422 => stop("the account's team space has changed or is closed to it; check the remote's `space` setting"),
        429 => Triage::Throttled(reply.retry_after().or(error["retry_after"].as_u64().map(Duration::from_secs))),
        409 if refusal.is_contention() => Triage::Throttled(None),
        status @ 500.. => Triage::Failed(format!("status {status}")),
        _ => Triage::Deliver,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_nesting_of_an_error_is_understood() {
        let conflict = json!({".tag": "conflict", "conflict": {".tag": "file"}});
        for (error, kind) in [
            (json!({".tag": "path", "reason": conflict, "upload_session_id": "s"}), FaultKind::LostRace),
            (json!({".tag": "path_write", "path_write": conflict}), FaultKind::LostRace),
            (json!({".tag": "path", "path": {".tag": "insufficient_space"}}), FaultKind::Full),
            (json!({".tag": "lookup_failed", "lookup_failed": {".tag": "not_found"}}), FaultKind::Other),
            (json!({".tag": "cant_nest_shared_folder"}), FaultKind::Refused),
            (json!({".tag": "internal_error"}), FaultKind::Other),
            (json!("nonsense"), FaultKind::Other),
        ] {
            assert_eq!(Fault::from(Refusal::from_union(&error)).kind, kind, "{error}");
        }
    }
}
