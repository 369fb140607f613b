//! Which names Dropbox takes, and which it holds to be the same.

use unicode_normalization::UnicodeNormalization;

use crate::emulators::Switches;

const NAME_CHARACTERS_MAX: usize = 255;
const LITTER: [&str; 6] = ["desktop.ini", "thumbs.db", ".ds_store", "icon\r", ".dropbox", ".dropbox.attr"];

/// Dropbox's case table is that of Unicode 4.1. These capitals got their small letters later.
fn is_newer_than_the_table(letter: char) -> bool {
    matches!(u32::from(letter),
        0x23A | 0x23E | 0x243..=0x24E | 0x370..=0x376 | 0x37F | 0x3CF | 0x3FD..=0x3FF | 0x4C0 | 0x4FA..=0x4FE
        | 0x510..=0x52E | 0x10C7 | 0x10CD | 0x13A0..=0x13F5 | 0x1C89..=0x1CBF | 0x1E9E | 0x1EFA..=0x1EFE | 0x2132
        | 0x2183 | 0x2C2F | 0x2C60..=0x2C7F | 0x2CEB..=0x2CF2 | 0xA640..=0xA7FF | 0x10428..)
}

/// The key of a path: one letter for one, whatever stands around it.
pub fn fold(path: &str) -> String {
    if path.is_ascii() {
        return path.to_ascii_lowercase();
    }
    let lower = |letter: char| letter.to_lowercase().next().filter(|_| !is_newer_than_the_table(letter));
    path.nfc().map(|letter| lower(letter).unwrap_or(letter)).collect()
}

pub fn spelling(path: &str, switches: &Switches) -> String {
    if switches.choice("normalisation") == "nfc" { path.nfc().collect() } else { path.into() }
}

/// The folder above, and the last name.
pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

/// Each folder above a path, outermost first.
pub fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').skip(1).map(|(at, _)| &path[..at])
}

/// What is left of a path without its first `depth` names.
pub fn below(path: &str, depth: usize) -> &str {
    path.match_indices('/').nth(depth).map_or("", |(at, _)| &path[at..])
}

pub fn depth(path: &str) -> usize {
    path.matches('/').count()
}

pub fn is_inside(key: &str, folder: &str) -> bool {
    key.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'))
}

pub fn is_malformed(path: &str) -> bool {
    let is_bad =
        |name: &str| matches!(name, "" | "." | "..") || name.ends_with(' ') || name.contains(['\\', '\0', '\x7f']);
    path.split('/').skip(1).any(is_bad)
}

/// The error is a `WriteError`.
pub fn check_new(path: &str, switches: &Switches) -> Result<(), &'static str> {
    let has_refused_emoji = switches.choice("emoji") == "refused" && path.chars().any(|letter| letter > '\u{ffff}');
    let is_too_long = path.split('/').any(|name| name.encode_utf16().count() > NAME_CHARACTERS_MAX);
    if is_malformed(path) || has_refused_emoji || is_too_long {
        return Err("malformed_path");
    }
    let refuses_temporary = switches.choice("temporary_names") == "refused";
    let is_temporary = |name: &str| {
        name.starts_with("~$") || name.starts_with(".~") || name.starts_with('~') && name.ends_with(".tmp")
    };
    match fold(path).split('/').any(|name| LITTER.contains(&name) || refuses_temporary && is_temporary(name)) {
        true => Err("disallowed_name"),
        false => Ok(()),
    }
}

/// `a.txt` becomes `a (note).txt`.
pub fn annotated(path: &str, note: &str) -> String {
    let (folder, name) = split(path);
    let (stem, extension) = name.split_at(name.rfind('.').filter(|at| *at > 0).unwrap_or(name.len()));
    format!("{folder}/{stem} ({note}){extension}")
}
