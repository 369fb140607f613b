//! Recognises a save from an editor that never reloaded the file.

use std::collections::HashSet;

use super::diff::Budget;
use super::encoding::decode_all;
use super::line_ends::Normalized;
use super::text::lines::filled_lines;
use super::text::tokens::words;
use super::text::{self, Style};
use super::{is_too_large, marks};

/// Whether `save` exactly undoes everything that changed from `earlier` to `delivered`, and adds edits of its own.
///
/// Such a save was made from `earlier`. One that rewrites delivered words, keeps any of them, or removes delivered
/// marks was made by someone who saw `delivered`.
pub fn is_stale_save(earlier: &[u8], delivered: &[u8], save: &[u8]) -> bool {
    let versions = [earlier, delivered, save];
    if versions.iter().any(|bytes| is_too_large(bytes)) {
        return false;
    }
    let Ok(decoded) = decode_all(&versions) else { return false };
    let normalized = [0, 1, 2].map(|index| Normalized::new(&decoded[index].text));
    let [earlier, delivered, save] = [0, 1, 2].map(|index| normalized[index].text.as_ref());
    if earlier == delivered || earlier == save || marks::has_marks_beyond(delivered, save) {
        return false;
    }
    keeps_a_word(earlier, save)
        && !keeps_a_delivered_line(earlier, delivered, save)
        && !text::merge(earlier, &[delivered, save], Style::Code, &Budget::new()).overlapped
}

/// A text that was written afresh was made from neither version.
fn keeps_a_word(earlier: &str, save: &str) -> bool {
    let old: HashSet<&str> = words(earlier).collect();
    old.is_empty() || words(save).any(|word| old.contains(word))
}

/// A delivered line that was moved is missing from its place, but has plainly been seen.
fn keeps_a_delivered_line(earlier: &str, delivered: &str, save: &str) -> bool {
    let old: HashSet<&str> = filled_lines(earlier).collect();
    let new: HashSet<&str> = filled_lines(delivered).filter(|line| !old.contains(line)).collect();
    filled_lines(save).any(|line| new.contains(line) && words(line).nth(1).is_some())
}
