//! Baidu's two ways of answering: xpan puts an `errno` under HTTP 200, and PCS uses the status and an `error_code`.

use serde_json::{Value, json};

use super::Baidu;
use crate::emulators::wire::Response;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    TokenInvalid,
    TokenExpired,
    Busy,
    BadParameter,
    BadName,
    Taken,
    NotFound,
    NoSuchTree,
    ParentMissing,
    Full,
    TooFrequent,
    NoPermission,
    OutsideApp,
    UploadOutsideApp,
    WrongSize,
    UnknownUpload,
    BlockMissing,
    BlockTooSmall,
    BlockTooLarge,
    FileTooLarge,
    Hotlink,
    LinkExpired,
    LinkDamaged,
}

impl Refusal {
    /// The number on xpan, the number and status on PCS, and the message.
    fn wording(self) -> (i64, i64, u16, &'static str) {
        match self {
            Self::TokenInvalid => (-6, 31045, 403, "access token is not valid"),
            Self::TokenExpired => (111, 111, 401, "access token expired"),
            Self::Busy => (111, 111, 400, "another task is running"),
            Self::BadParameter => (2, 31023, 400, "param error"),
            Self::BadName => (-7, 31062, 400, "file name is invalid"),
            Self::Taken => (-8, 31061, 400, "file already exists"),
            Self::NotFound => (-9, 31066, 404, "file does not exist"),
            Self::NoSuchTree => (31066, 31066, 404, "file does not exist"),
            Self::ParentMissing => (31063, 31063, 400, "parent path does not exist"),
            Self::Full => (-10, 31112, 400, "quota exceeded"),
            Self::TooFrequent => (31034, 31034, 400, "hit frequency limit"),
            Self::NoPermission => (31024, 31024, 403, "no permission"),
            Self::OutsideApp => (20020, 31064, 403, "path is not authorized"),
            Self::UploadOutsideApp => (31064, 31064, 403, "path is not authorized"),
            Self::WrongSize => (10, 10, 400, "create failed"),
            Self::UnknownUpload => (31190, 31190, 400, "upload not found"),
            Self::BlockMissing => (31363, 31363, 400, "block missing"),
            Self::BlockTooSmall => (31299, 31299, 400, "block too small"),
            Self::BlockTooLarge => (31364, 31364, 400, "block too large"),
            Self::FileTooLarge => (31365, 31365, 400, "file too large"),
            Self::Hotlink => (31326, 31326, 403, "anti hotlinking"),
            Self::LinkExpired => (31360, 31360, 403, "link expired"),
            Self::LinkDamaged => (31362, 31362, 403, "sign error"),
        }
    }

    pub fn errno(self) -> i64 {
        self.wording().0
    }
}

impl Baidu {
    fn stamped(&self, status: u16, mut body: Value) -> Response {
        let id = fastrand::u64(1 << 62..1 << 63);
        body["request_id"] = if self.is("request_id", "string") { json!(id.to_string()) } else { json!(id) };
        Response::json(status, &body)
    }

    pub(super) fn xpan_reply(&self, outcome: Result<Value, Refusal>) -> Response {
        let mut body = outcome.unwrap_or_else(|refusal| json!({"errno": refusal.errno()}));
        if body.get("errno").is_none() {
            body["errno"] = json!(0);
        }
        self.stamped(200, body)
    }

    pub(super) fn pcs_reply(&self, outcome: Result<Value, Refusal>) -> Response {
        match outcome.map_err(Refusal::wording) {
            Ok(body) => self.stamped(200, body),
            Err((_, code, status, message)) => self.stamped(status, json!({"error_code": code, "error_msg": message})),
        }
    }
}
