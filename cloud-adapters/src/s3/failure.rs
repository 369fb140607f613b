//! What a store's errors mean to the engine, and to the person who has to mend them.

use std::time::Duration;

use protocol::{Fault, FaultKind, printable};

const MESSAGE_BYTES_MAX: usize = 200;
pub const DEFAULT_THROTTLE: Duration = Duration::from_secs(10);

pub struct Failure {
    /// Zero if there was no usable answer.
    pub status: u16,
    pub fault: Fault,
    /// Another attempt may fare better, and this one may have taken effect.
    pub is_transient: bool,
    /// Some attempt at a change may have taken effect.
    pub in_doubt: bool,
}

impl Failure {
    pub fn lasting(fault: Fault) -> Failure {
        Failure { status: 0, fault, is_transient: false, in_doubt: false }
    }

    pub fn transient(kind: FaultKind, message: impl Into<String>) -> Failure {
        Failure { is_transient: true, ..Failure::lasting(Fault::new(kind, message)) }
    }

    pub fn garbled() -> Failure {
        Failure::transient(FaultKind::Other, "the store's answer is not S3's; check that the endpoint is an S3 server")
    }

    pub fn answered(status: u16, code: &str, message: &str, about_bucket: bool) -> Failure {
        use FaultKind::*;
        let (kind, is_transient, advice) = match (status, code) {
            (_, "NoSuchBucket") => (RootMissing, false, "the bucket does not exist; check its name, or create it"),
            (412, _) | (_, "PreconditionFailed" | "NoSuchKey") => (LostRace, false, ""),
            (_, "ExistingObjectIsFile" | "ExistingObjectIsDirectory" | "XMinioObjectExistsAsDirectory") => {
                (LostRace, false, "")
            }
            (404, "") if !about_bucket => (LostRace, false, ""),
            (_, "ConditionalRequestConflict" | "OperationAborted") => (Other, true, "others are changing it too"),
            (_, "NoSuchUpload" | "InvalidPart") => (Other, false, "the store dropped the upload"),
            (507, _) | (_, "XMinioStorageFull" | "XMinioAdminBucketQuotaExceeded" | "QuotaExceeded") => {
                (Full, false, "the store is out of space")
            }
            (429, _) | (_, "SlowDown") => (Throttled(DEFAULT_THROTTLE), true, "the store asks for a pause"),
            (501, _) | (_, "NotImplemented") => (Refused, false, "the store does not support the request"),
            (502..=504, _) => (Unreachable, true, "the store is not available"),
            (500.. | 408, _) | (_, "InternalError" | "RequestTimeout" | "BadDigest" | "IncompleteBody") => {
                (Other, true, "the store failed")
            }
            (_, "InvalidAccessKeyId" | "SignatureDoesNotMatch") | (401, _) => {
                (Misconfigured, false, "the store refuses the keys; check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
            }
            (_, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired") => {
                (Misconfigured, false, "the session has expired; sign in again")
            }
            (_, "RequestTimeTooSkewed") => (Misconfigured, false, "this computer's clock is wrong; set it"),
            (300..=399, _) | (_, "AuthorizationHeaderMalformed") => {
                (Misconfigured, false, "the bucket is elsewhere; check AWS_REGION and AWS_ENDPOINT_URL")
            }
            (_, "InvalidObjectState") => (Refused, false, "the object is archived; restore it in the store"),
            (403, _) if about_bucket => {
                (Misconfigured, false, "the bucket cannot be listed; check its name, and allow the key s3:ListBucket")
            }
            (403, _) => {
                (Refused, false, "access is denied; allow the key s3:GetObject, s3:PutObject and s3:DeleteObject")
            }
            (400.., _) if about_bucket => (Misconfigured, false, "check the bucket's name and AWS_ENDPOINT_URL"),
            (400.., _) => (Refused, false, "the store refuses it"),
            _ => (Other, true, "the store failed"),
        };
        let said = format!("{status} {code} {message}");
        let said = printable(said[..said.floor_char_boundary(MESSAGE_BYTES_MAX)].trim_end());
        let fault = if kind == LostRace { Fault::lost_race() } else { Fault::new(kind, format!("{advice} ({said})")) };
        Failure { status, fault, is_transient, in_doubt: false }
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Failure {
        Failure::lasting(fault)
    }
}

impl From<Failure> for Fault {
    fn from(Failure { fault, in_doubt, .. }: Failure) -> Fault {
        match fault.kind {
            kind if !in_doubt || kind.may_have_landed() => fault,
            // The "other writer" may be our own first attempt.
            FaultKind::LostRace => Fault::other("the store's answer was lost, so the change may have been made"),
            FaultKind::Throttled(_) => Fault::new(FaultKind::Unreachable, fault.message),
            _ => Fault::other(fault.message),
        }
    }
}
