//! What is not known for sure about Dropbox, and the events that tests need to bring about.

use crate::emulators::Switch;

const fn choice(name: &'static str, values: &'static [&'static str], about: &'static str) -> Switch {
    Switch { name, values, about }
}

const fn number(name: &'static str, about: &'static str) -> Switch {
    Switch { name, values: &[], about }
}

pub const SWITCHES: &[Switch] = &[
    choice("account", &["personal", "team"], "Whether the home folder lies inside a team space"),
    choice("bad_path", &["400", "409"], "The status for a path that breaks the argument's pattern"),
    choice("batch_jobs", &["async", "at_once"], "Whether a batch of moves, copies or deletes has to be polled"),
    choice("case_rename", &["allowed", "refused"], "A move that changes only letter case"),
    choice("case_rename_feed", &["delete_and_entry", "entry", "nothing"], "How the feed shows a change of case"),
    choice("deleted_children", &["omitted", "listed"], "Whether the feed names what a deleted folder held"),
    choice("emoji", &["allowed", "refused"], "Names with characters above U+FFFF"),
    choice("empty_pages", &["no", "yes"], "Put an empty page that promises more after each full one"),
    choice("feed_echoes", &["yes", "no"], "Whether files uploaded through the API show in the feed"),
    choice("feed_edits", &["collapsed", "each"], "Whether the feed leaves out entries that later ones supersede"),
    choice("identical_rewrite", &["unchanged", "new_rev"], "Writing the bytes that a file already holds"),
    choice("identical_update", &["conflict", "accepted"], "A strict update with the current rev and the same bytes"),
    choice("lists_own_folder", &["yes", "no"], "Whether a recursive listing includes the folder asked for"),
    choice("move_order", &["delete_first", "entry_first"], "The order of a move's two halves in the feed"),
    choice("moved_children", &["listed", "omitted"], "Whether the feed names what a moved folder holds"),
    choice("normalisation", &["nfc", "kept"], "The spelling stored for a name that is not in NFC"),
    choice("old_revisions", &["kept", "gone"], "Whether a revision that is no longer current can be read"),
    choice("parent_case", &["stale", "lower", "exact"], "The case of the folders in path_display"),
    choice("range_past_end", &["416", "200"], "A range that starts past the end is refused, or ignored"),
    choice("raw_delete_character", &["refused", "allowed"], "An unescaped 0x7F in an argument in the address"),
    choice("refresh_tokens", &["lasting", "rotated"], "Whether a refresh spends the refresh token"),
    choice("rev_after_move", &["new", "kept"], "The rev of a file that has moved"),
    choice("server_time", &["running", "frozen"], "Whether server_modified differs between writes"),
    choice("temporary_names", &["allowed", "refused"], "Names like ~$a, .~a and ~a.tmp"),
    choice("throttle_form", &["json", "text", "write_lock", "header_only"], "The body of a 429"),
    number("contention_every", "Fail every Nth commit, move or delete with too_many_write_operations"),
    number("cursor_epoch", "Changing this resets every cursor"),
    number("drop_deletes_every", "Leave every Nth delete out of the feed"),
    number("items_max", "A move, copy or delete of more items is too_many_files; 0 means 10,000"),
    number("longpoll_backoff_s", "The pause that each long poll asks for"),
    number("move_not_found_every", "Fail every Nth move as if its source were not there yet"),
    number("read_only_scopes", "1 takes files.content.write from every token"),
    number("recursive_listing_max", "A recursive listing of more entries fails with 500"),
    number("reset_cursor_every", "Answer every Nth list_folder/continue with reset"),
    number("session_epoch", "Changing this expires every upload session"),
    number("token_lifetime_s", "The expires_in of new tokens; 0 means 14,400"),
];
