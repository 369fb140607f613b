//! What is uncertain about Baidu Netdisk, and the faults that only it has.

use crate::emulators::Switch;

const fn switch(name: &'static str, values: &'static [&'static str], about: &'static str) -> Switch {
    Switch { name, values, about }
}

pub(super) const SWITCHES: &[Switch] = &[
    switch("name_guard", &["atomic", "racy"], "Whether checking that a name is free and taking it are one step"),
    switch("precreate_rtype_0", &["fails", "renames", "refused"], "What precreate makes of rtype=0"),
    switch("rtype_default", &["renames", "fails"], "What happens at a taken name when no rtype is sent"),
    switch("rtype_overwrite", &["3", "2"], "Which rtype overwrites; the other renames if the blocks differ"),
    switch("id_on_move", &["kept", "new"], "The fs_id of what is moved or renamed"),
    switch("id_on_overwrite", &["new", "kept"], "The fs_id of a file that is overwritten"),
    switch("mtime_on_move", &["now", "kept"], "The server_mtime of what is moved or renamed"),
    switch("reach", &["app_folder", "whole_disk"], "Which paths the app may use"),
    switch("listall", &["allowed", "refused"], "Whether the app may list recursively"),
    switch("time_filters", &["applied", "ignored"], "Whether listall obeys ctime and mtime"),
    switch("links", &["pinned", "follow_path"], "Whether a download link keeps serving the version it was made for"),
    switch("empty_files", &["refused", "accepted"], "Whether the API stores a file of no bytes"),
    switch("missing_parents", &["created", "refused"], "What a write does about folders that are not there"),
    switch("instant_upload", &["on", "off"], "Whether precreate stores known content at once"),
    switch("lone_block", &["listed", "implied"], "Whether precreate asks for an only block with [0] or with []"),
    switch("blocks_max", &["1024", "2048"], "How many blocks a file may have"),
    switch("vip_type", &["0", "1", "2"], "The membership, which sets the largest block and file"),
    switch("batch_errno", &["12", "first", "0"], "The overall errno of a filemanager call in which an entry failed"),
    switch("leading_dot", &["accepted", "refused"], "Names that start with a dot"),
    switch("emoji", &["refused", "accepted"], "Names with characters above U+FFFF"),
    switch("long_names", &["refused", "accepted"], "Names of more than 255 bytes"),
    switch("case", &["ignored", "significant"], "Whether letter case tells two names apart"),
    switch("case_rename", &["allowed", "taken"], "A rename to a spelling that counts as the same name"),
    switch("unicode_form", &["significant", "ignored"], "Whether composed and decomposed names differ"),
    switch("expired_errno", &["-6", "111"], "How xpan reports an expired token"),
    switch("request_id", &["number", "string"], "The JSON type of request_id"),
    switch("calls_per_minute", &[], "Refuse xpan calls beyond this many a minute, as for an app not yet reviewed"),
    switch("listall_calls_per_minute", &[], "Refuse listall beyond this many a minute; Baidu allows 8 to 10"),
    switch("busy_every", &[], "Answer every Nth filemanager call with 111, another task is running"),
    switch("censor_every", &[], "Replace every Nth download with a notice"),
    switch("link_epoch", &[], "Changing this expires all download links"),
    switch("upload_epoch", &[], "Changing this expires all upload ids"),
    switch("revoking", &["allowed", "refused"], "Whether a Netdisk app may end its own authorization"),
];
