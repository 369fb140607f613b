//! A text file as an editor holds it, and the difference between two texts as an operation.

use super::Reason;
use super::compare::words;
use super::diff::{Budget, common_len};
use super::encoding::{Charset, decode_as};
use super::line_ends::Normalized;
use super::text::lines::Pieces;
use crate::operation::Operation;

/// The default is an empty file in UTF-8.
#[derive(Clone, Debug, Default)]
pub struct TextFile {
    /// With the line ends that the file has.
    decoded: String,
    charset: Charset,
}

impl TextFile {
    /// `legacy` is the encoding of an earlier version. It goes before any guess, so that the two are not guessed apart.
    pub fn open(bytes: &[u8], legacy: Option<&str>) -> Result<Self, Reason> {
        decode_as(bytes, legacy).map(|read| Self { decoded: read.text.into_owned(), charset: read.charset })
    }

    /// Its encoding, unless that is ASCII or one of Unicode's.
    pub fn legacy_encoding(&self) -> Option<&'static str> {
        self.charset.legacy_name()
    }

    /// With every line end as `\n`.
    pub fn text(&self) -> String {
        Normalized::new(&self.decoded).as_typed().into()
    }

    /// The bytes of a later text, with this file's line ends and encoding. If that encoding lacks one of its
    /// characters, they are UTF-8 with a byte-order mark.
    pub fn bytes_of(&self, text: &str) -> Vec<u8> {
        let text = Normalized::new(&self.decoded).lend_ends(text);
        self.charset.encode(text.clone()).unwrap_or_else(|_| format!("\u{FEFF}{text}").into_bytes())
    }
}

/// It changes as few characters as it can find, so that cursors and others' typing keep their places.
pub fn operation_between(old: &str, new: &str) -> Operation {
    let (budget, units) = (Budget::new(), |text: &str| text.encode_utf16().count());
    let (mut changes, mut done) = (Vec::new(), 0);
    for lines in Pieces::lines(old).byte_diff(&Pieces::lines(new), &budget) {
        let (old_lines, new_lines) = (&old[lines.old.clone()], &new[lines.new]);
        for hunk in words(old_lines).byte_diff(&words(new_lines), &budget) {
            let (gone, come) = (&old_lines[hunk.old.clone()], &new_lines[hunk.new]);
            let head = gone.floor_char_boundary(common_len(gone.bytes(), come.bytes()));
            let (gone, come) = (&gone[head..], &come[head..]);
            let end = gone.ceil_char_boundary(gone.len() - common_len(gone.bytes().rev(), come.bytes().rev()));
            let start = lines.old.start + hunk.old.start + head;
            changes.push((units(&old[done..start]), units(&gone[..end]), &come[..come.len() - (gone.len() - end)]));
            done = start + end;
        }
    }
    Operation::of_changes(changes)
}
