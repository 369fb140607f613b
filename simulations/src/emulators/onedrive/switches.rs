//! What differs between accounts, what is not known for sure, and the faults that are OneDrive's own.

use crate::emulators::Switch;

const fn choice(name: &'static str, values: &'static [&'static str], about: &'static str) -> Switch {
    Switch { name, values, about }
}

const fn number(name: &'static str, about: &'static str) -> Switch {
    Switch { name, values: &[], about }
}

pub const ALL: &[Switch] = &[
    choice("account", &["personal", "business", "library"], "The kind of drive; a library rewrites Office uploads"),
    choice("session_if_match", &["also_at_commit", "at_creation_only"], "When an upload session's If-Match is checked"),
    choice("put_if_match", &["obeyed", "ignored"], "What an upload in one request makes of If-Match"),
    choice("session_default", &["replace", "fail"], "What an upload session does with no conflictBehavior"),
    choice("mismatch", &["412", "412_not_allowed", "409"], "How a stale If-Match is refused"),
    choice("etag_after_upload", &["kept", "bumped"], "Whether the eTag in an upload's answer is stale at once"),
    choice("folder_ctag", &["present", "absent"], "Whether a personal drive's folders have a cTag"),
    choice("tombstones", &["each_item", "top_only"], "What delta reports of a deleted folder"),
    choice("feed_order", &["parents_first", "children_first", "repeated"], "Repeated gives a stale entry first"),
    choice("feed_child_count", &["true", "zero"], "A folder's childCount in delta"),
    choice(
        "resync_code",
        &["resyncRequired", "resyncChangesApplyDifferences", "resyncChangesUploadDifferences"],
        "The code with which an expired delta token is refused",
    ),
    choice("drive_id", &["steady", "varying"], "Whether items give a personal drive's id in capitals and unpadded"),
    choice("download_link", &["pinned", "latest"], "Which version a download link serves after an edit"),
    choice("ranges", &["honoured", "ignored"], "Whether a download link obeys Range"),
    choice("token_on_links", &["ignored", "refused"], "What a pre-authenticated link makes of an Authorization header"),
    choice("hashes", &["present", "absent"], "Whether files have a quickXorHash"),
    choice("simple_upload_max", &["250MB", "4MB"], "The most that one PUT may carry"),
    choice("placeholder", &["hidden", "visible"], "Whether an unfinished upload to personal shows as an empty file"),
    choice("missing_parents", &["created", "refused"], "What an upload by path does about folders that are missing"),
    choice("names", &["reserved_refused", "reserved_allowed", "old_rules"], "Old rules also refuse #, % and a first ~"),
    choice("versions", &["kept", "off"], "Whether overwritten content can be listed and read"),
    choice("copy_done", &["200", "303"], "The status with which a copy's monitor reports success"),
    choice("inner_error", &["innerError", "innererror"], "The spelling of an error's inner key"),
    choice("bad_token_code", &["InvalidAuthenticationToken", "unauthenticated"], "The code that comes with 401"),
    choice("throttle_status", &["429", "503"], "The status with which a call is throttled"),
    choice("quota_report", &["true", "zeros"], "What the drive says of its quota"),
    number("special_items", "If 1, an outsider's *.notebook, *.shortcut, *.locked, *.malware and *.heic act as named"),
    number("feed_epoch", "Changing this expires every delta token"),
    number("link_epoch", "Changing this expires every download link and upload session"),
    number("drop_tombstone_every", "Leave every Nth deletion out of delta"),
    number("false_mismatch_every", "Refuse every Nth If-Match that is in fact current"),
    number("false_not_found_every", "Answer 404 to every Nth replace or delete of an Office or HTML file"),
    number("session_blink_every", "Answer 404 to every Nth request to a live upload session"),
];
