//! Which names are refused, and which count as one.

use unicode_normalization::UnicodeNormalization;

use super::refusal::Refusal;
use crate::emulators::Switches;

const NAME_UNITS_MAX: usize = 255;
const PATH_UNITS_MAX: usize = 399;

/// Names with equal keys address the same item.
pub fn lookup_key(name: &str) -> String {
    if name.is_ascii() { name.to_ascii_lowercase() } else { name.to_lowercase().nfc().collect() }
}

/// Names with equal keys cannot share a folder, even where one does not find the other.
pub fn collation_key(name: &str) -> String {
    lookup_key(name).replace('æ', "ae").replace('œ', "oe").replace('ß', "ss")
}

pub fn length(name: &str) -> usize {
    name.encode_utf16().count()
}

pub fn has_extension(name: &str, extensions: &[&str]) -> bool {
    name.rsplit_once('.').is_some_and(|(_, own)| extensions.iter().any(|known| known.eq_ignore_ascii_case(own)))
}

pub fn is_office(name: &str) -> bool {
    has_extension(name, &["docx", "xlsx", "pptx", "docm", "xlsm", "pptm", "doc", "xls", "ppt"])
}

fn is_reserved(name: &str) -> bool {
    let port = name.strip_prefix("com").or(name.strip_prefix("lpt"));
    [".lock", "desktop.ini", "con", "prn", "aux", "nul"].contains(&name)
        || port.is_some_and(|number| matches!(number.as_bytes(), [b'0'..=b'9']))
        || name.starts_with("~$")
        || name.contains("_vti_")
}

pub fn check(name: &str, in_root: bool, switches: &Switches) -> Result<(), Refusal> {
    let (rules, key) = (switches.choice("names"), lookup_key(name));
    let malformed = name.is_empty()
        || name.contains(|letter: char| letter.is_ascii_control() || "\"*:<>?/\\|".contains(letter))
        || name.starts_with(' ')
        || name.ends_with([' ', '.'])
        || (rules == "old_rules" && (name.contains(['#', '%']) || name.starts_with('~')));
    let reserved = is_reserved(&key) || (in_root && key == "forms" && switches.choice("account") != "personal");
    if malformed || (reserved && rules != "reserved_allowed") {
        return Err(Refusal::invalid("The name is not allowed").because("invalidPath"));
    }
    check_length(length(name) <= NAME_UNITS_MAX)
}

pub fn check_path_length(units: usize) -> Result<(), Refusal> {
    check_length(units <= PATH_UNITS_MAX)
}

fn check_length(fits: bool) -> Result<(), Refusal> {
    if fits { Ok(()) } else { Err(Refusal::invalid("The name or path is too long").because("pathIsTooLong")) }
}
