//! What is not known for sure about Drive, and the accidents that tests ask for.

use crate::emulators::Switch;

const fn choice(name: &'static str, values: &'static [&'static str], about: &'static str) -> Switch {
    Switch { name, values, about }
}

const fn number(name: &'static str, about: &'static str) -> Switch {
    Switch { name, values: &[], about }
}

pub(super) const SWITCHES: &[Switch] = &[
    choice("v2_if_match", &["enforced", "at_open", "ignored"], "Whether v2 checks an etag, and again at a commit"),
    choice(
        "v2_patch_if_match",
        &["enforced", "ignored"],
        "Whether v2 checks it on PATCH, trash and a change of parent",
    ),
    choice("version_bumps", &["none", "stray"], "Whether uploads, downloads and pins raise version and etag further"),
    choice("old_revision_download", &["pinned", "any"], "Which replaced revisions can be downloaded"),
    choice("outsider_saves", &["new_revision", "in_place"], "Whether an outsider's save keeps the head revision's id"),
    choice("folder_move_entries", &["folder", "descendants"], "What the feed mentions when a folder moves"),
    choice("trash_entries", &["folder", "descendants"], "What the feed mentions when a folder is trashed or restored"),
    choice("bad_cursor_status", &["400", "404", "410"], "The answer to a feed token that is not valid"),
    choice("name_query", &["ignores_case", "exact"], "How a query compares names"),
    choice("several_parents_query", &["works", "empty"], "What a query for the children of several folders finds"),
    choice("normalization", &["none", "nfc"], "What is done to the Unicode of a name"),
    choice("hashes", &["all", "md5_only"], "Whether files have SHA-1 and SHA-256 too"),
    choice("default_fields", &["basic", "id"], "What is told of a file when no fields are asked for"),
    choice("ranges", &["honoured", "ignored"], "Whether a ranged download gets 206, or 200 and everything"),
    choice("chunks", &["whole", "partial"], "Whether only the first half of a long chunk is stored"),
    choice("trashed_parent", &["accepted", "refused"], "What becomes of an item put into a trashed folder"),
    choice("trash_quota", &["counted", "free"], "Whether the trash uses space"),
    choice("folder_copy", &["refused", "empty"], "What copying a folder gives"),
    choice("throttle_status", &["403", "429"], "How too many calls are refused; only 429 names a wait"),
    choice("client_secret", &["required", "optional"], "Whether a desktop app must send its secret despite PKCE"),
    choice("refresh_token", &["kept", "rotated"], "Whether a refresh spends the refresh token"),
    choice("dead_token_status", &["400", "401"], "The status that comes with invalid_grant"),
    choice("device_flow", &["narrow_scopes", "any_scope"], "Whether the device flow grants the whole drive"),
    number("spurious_412_every", "Refuse every Nth current etag"),
    number("stale_answer_every", "Answer every Nth v2 update with the file as it was before"),
    number("damage_upload_every", "Change one byte of every Nth upload as it is stored"),
    number("incomplete_search_every", "Leave half out of every Nth listing page, and say so"),
    number("refuse_page_token_every", "Refuse every Nth token of a listing as expired"),
    number("drop_delete_every", "Keep every Nth trashing or deletion out of the feed"),
    number("listing_lag_calls", "Listings miss a new item for this many calls"),
    number("feed_lag_calls", "The feed misses a change for this many calls"),
    number("revision_lag_calls", "Lists of revisions miss a new one for this many calls"),
    number("revisions_kept", "Unpinned revisions kept for each file; 0 means 100"),
    number("cursor_epoch", "Changing this makes every feed token invalid"),
    number("session_epoch", "Changing this expires every upload session"),
];
