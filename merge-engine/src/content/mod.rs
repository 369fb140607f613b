//! Merges the content of versions of one file. No I/O, and equal inputs give equal bytes on every machine.
//!
//! Prose comes out as one file, with any true conflict marked in it. Files that programs read are never marked: one
//! side wins each dispute, and keeping the others is the caller's job. `docs/merging.md` has the rules.

mod cloud_copies;
mod compare;
mod data;
mod diff;
mod editing;
mod encoding;
mod folding;
mod format;
mod line_ends;
mod marks;
mod stale;
mod text;
mod unified;

use std::fmt;

pub use self::cloud_copies::cloud_copy_original;
pub use self::compare::{Passage, Span, word_diff};
use self::diff::Budget;
pub use self::editing::{TextFile, operation_between};
pub use self::encoding::looks_like_text;
use self::encoding::{Charset, Decoded, decode, decode_all};
pub use self::folding::fold_copy;
use self::format::Format;
use self::line_ends::Normalized;
pub use self::stale::is_stale_save;
pub use self::unified::unified_diff;

/// The largest input that is merged.
pub const MERGE_BYTES_MAX: u64 = 32 * 1024 * 1024;

/// One version to merge. The author of a version that is itself a merge is written `a+b`.
#[derive(Clone, Copy, Debug)]
pub struct Side<'a> {
    pub author: &'a str,
    pub bytes: &'a [u8],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Merged {
    /// Every side's changes. The bytes do not depend on the order of the sides.
    Clean(Vec<u8>),
    /// Prose that holds marks, from this merge or an earlier one.
    Marked(Vec<u8>),
    /// A file that programs read, with every undisputed change and the earliest side's disputed ones.
    Disputed {
        bytes: Vec<u8>,
        /// The sides that lost a dispute, and must be kept as conflict copies.
        overruled: Vec<usize>,
    },
    /// Every side must be kept as it is.
    Unmergeable(Reason),
}

/// Why versions were not merged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    TooLarge,
    Binary,
    OpaqueFormat,
    BrokenEncoding,
    /// The merged text has characters that the named encoding lacks.
    Unencodable(&'static str),
    TooManyConflicts,
    EditInMark,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLarge => write!(f, "a version is larger than {} MiB", MERGE_BYTES_MAX >> 20),
            Self::Binary => f.write_str("a version is not text"),
            Self::OpaqueFormat => f.write_str("merging would damage a file of this format"),
            Self::BrokenEncoding => f.write_str("a version has bytes that are not valid in its encoding"),
            Self::Unencodable(name) => write!(f, "the merged text cannot be written in {name} without loss"),
            Self::EditInMark => {
                f.write_str("one side wrote inside what reads as a mark, where the other changed the text")
            }
            Self::TooManyConflicts => f.write_str("the versions conflict in too much of their text to mark"),
        }
    }
}

/// Merges what each side changed since `base`. `path` chooses the format.
pub fn merge(path: &str, base: &[u8], sides: &[Side<'_>]) -> Merged {
    // Working in the order of the bytes is what makes a clean result independent of the order given.
    let mut changed: Vec<usize> = (0..sides.len()).filter(|&index| sides[index].bytes != base).collect();
    changed.sort_by_key(|&index| sides[index].bytes);
    let versions: Vec<&[u8]> = [base].into_iter().chain(changed.iter().map(|&index| sides[index].bytes)).collect();
    if versions.iter().any(|bytes| is_too_large(bytes)) {
        return Merged::Unmergeable(Reason::TooLarge);
    }
    let labels: Vec<(usize, &str)> = changed.iter().map(|&index| (index, sides[index].author)).collect();
    match versions[1..].windows(2).all(|pair| pair[0] == pair[1]) {
        true => sole_change(path, versions[versions.len() - 1]),
        false => merge_versions(path, &versions, &labels).unwrap_or_else(Merged::Unmergeable),
    }
}

fn sole_change(path: &str, bytes: &[u8]) -> Merged {
    let is_marked = |version: Decoded<'_>| {
        !marks::find_marks(&version.text).is_empty() && Format::of(path, &[&version.text]) == Format::Prose
    };
    if decode(bytes).is_ok_and(is_marked) { Merged::Marked(bytes.to_vec()) } else { Merged::Clean(bytes.to_vec()) }
}

/// `versions` are the base and then the sides. `labels` hold each side's index as the caller knows it, and its author.
fn merge_versions(path: &str, versions: &[&[u8]], labels: &[(usize, &str)]) -> Result<Merged, Reason> {
    let decoded = decode_all(versions)?;
    let normalized: Vec<Normalized<'_>> = decoded.iter().map(|version| Normalized::new(&version.text)).collect();
    let texts: Vec<&str> = normalized.iter().map(|version| version.text.as_ref()).collect();
    let charsets: Vec<Charset> = decoded.iter().map(|version| version.charset).collect();
    let budget = Budget::new();
    let write = |text: String| {
        let text = line_ends::restore(text, &normalized[0], &normalized[1..], &Budget::new());
        Charset::merge(charsets[0], &charsets[1..]).encode(text)
    };
    match Format::of(path, &texts) {
        Format::Opaque => Err(Reason::OpaqueFormat),
        Format::Prose => {
            let text = marks::merge_prose(texts[0], &texts[1..], labels, &budget)?;
            let outcome = if marks::find_marks(&text).is_empty() { Merged::Clean } else { Merged::Marked };
            write(text).map(outcome)
        }
        format => {
            let sides: Vec<(usize, &str)> =
                labels.iter().zip(&texts[1..]).map(|(label, &text)| (label.0, text)).collect();
            let (text, overruled) = data::merge(format, texts[0], &sides, &budget);
            let bytes = write(text)?;
            Ok(if overruled.is_empty() { Merged::Clean(bytes) } else { Merged::Disputed { bytes, overruled } })
        }
    }
}

/// The authors named in the marks of a file, in the order in which they first appear.
pub fn mark_authors(bytes: &[u8]) -> Vec<String> {
    // Every file that is synced comes through here. Short of UTF-16, a mark shows in its bytes without decoding.
    if [&b" insert:"[..], b" delete:", b"\0"].iter().all(|sign| memchr::memmem::find(bytes, sign).is_none()) {
        return Vec::new();
    }
    decode(bytes).map(|version| marks::authors(&version.text)).unwrap_or_default()
}

/// Whether `merged` holds a mark that `base` did not, as opposed to old marks or text that merely reads like one.
pub fn has_new_marks(base: &[u8], merged: &[u8]) -> bool {
    decode_all(&[base, merged]).is_ok_and(|versions| marks::has_marks_beyond(&versions[1].text, &versions[0].text))
}

/// The file as the author `keep` wanted it, or `None` if no mark is theirs.
///
/// A dispute that is wholly between other authors stays marked.
pub fn settle_marks(bytes: &[u8], keep: &str) -> Option<Vec<u8>> {
    let Decoded { text, charset } = decode(bytes).ok()?;
    marks::find_marks(&text).iter().any(|mark| mark.is_by(keep)).then_some(())?;
    charset.encode(marks::settle(&text, keep, marks::Foreign::Keep)).ok()
}

/// Whether the name is that of a picture, an archive or the like.
pub fn is_opaque(path: &str) -> bool {
    Format::of_name(path) == Some(Format::Opaque)
}

fn is_too_large(bytes: &[u8]) -> bool {
    bytes.len() as u64 > MERGE_BYTES_MAX
}

/// Merges a property: the value that a side changed it to, or the least of several.
fn changed_value<T: Ord + Copy>(base: T, sides: impl Iterator<Item = T>) -> T {
    sides.filter(|&side| side != base).min().unwrap_or(base)
}
