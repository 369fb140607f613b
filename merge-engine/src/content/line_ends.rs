//! Sets line ends and the final newline aside before a merge, and merges them as properties of their own.

use std::borrow::Cow;

use super::changed_value;
use super::diff::{Budget, unchanged};
use super::text::lines::Pieces;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Ending {
    Lf,
    CrLf,
    /// Only in a file without any `\n`. Elsewhere a lone `\r` is content.
    Cr,
    Mixed,
}

/// A version whose every line, the last too, ends in `\n`.
pub struct Normalized<'a> {
    pub text: Cow<'a, str>,
    original: &'a str,
    /// `None` when there is no line end to go by.
    ending: Option<Ending>,
    /// `None` when the text is empty.
    final_newline: Option<bool>,
}

impl<'a> Normalized<'a> {
    pub fn new(original: &'a str) -> Self {
        let bytes = original.as_bytes();
        let (ending, mut text) = match (memchr::memchr(b'\n', bytes), memchr::memchr(b'\r', bytes)) {
            (None, None) => (None, Cow::Borrowed(original)),
            (Some(_), None) => (Some(Ending::Lf), Cow::Borrowed(original)),
            (None, Some(_)) => (Some(Ending::Cr), Cow::Owned(original.replace('\r', "\n"))),
            (Some(_), Some(_)) => {
                let text = original.replace("\r\n", "\n");
                let ending = match original.len() - text.len() {
                    0 => Ending::Lf,
                    pairs if pairs == memchr::memchr_iter(b'\n', bytes).count() => Ending::CrLf,
                    _ => Ending::Mixed,
                };
                (Some(ending), Cow::Owned(text))
            }
        };
        let final_newline = (!text.is_empty()).then(|| text.ends_with('\n'));
        if final_newline == Some(false) {
            text.to_mut().push('\n');
        }
        Self { text, original, ending, final_newline }
    }

    /// Without a final newline that the version lacks.
    pub fn as_typed(&self) -> &str {
        &self.text[..self.text.len() - usize::from(self.final_newline == Some(false))]
    }

    /// Gives this version's line ends to a text whose lines end in `\n`.
    pub fn lend_ends(&self, text: &str) -> String {
        match self.ending.unwrap_or(Ending::Lf) {
            Ending::Lf => text.into(),
            Ending::CrLf => text.replace('\n', "\r\n"),
            Ending::Cr => text.replace('\n', "\r"),
            Ending::Mixed => {
                let (lines, rest) = text.split_at(text.rfind('\n').map_or(0, |last| last + 1));
                restore_each_line(lines, self, &[], &Budget::new()) + rest
            }
        }
    }

    /// For each line of `merged`, whether the line that it came from in this version ended in `\r\n`.
    fn crlf_by_line(&self, merged: &Pieces<'_>, budget: &Budget) -> Vec<Option<bool>> {
        let crlf = |line: &str| line.ends_with('\n').then(|| line.ends_with("\r\n"));
        let own: Vec<Option<bool>> = self.original.split_inclusive('\n').map(crlf).collect();
        let own = |line: usize| own.get(line).copied().flatten();
        let lines = Pieces::lines(&self.text);
        let hunks = lines.diff(merged, budget);
        let mut found = vec![None; merged.len()];
        let edited = hunks.iter().flat_map(|hunk| hunk.old.clone().zip(hunk.new.clone()));
        for (old, new) in unchanged(&hunks, lines.len()).chain(edited) {
            found[new] = own(old);
        }
        found
    }
}

/// Gives `merged` the line ends and final newline that its versions agree on, or that one of them changed to.
pub fn restore(merged: String, base: &Normalized<'_>, sides: &[Normalized<'_>], budget: &Budget) -> String {
    let endings = sides.iter().filter_map(|side| side.ending.map(Some));
    let (mut text, last) = match changed_value(base.ending, endings).unwrap_or(Ending::Lf) {
        Ending::Lf => (merged, "\n"),
        Ending::CrLf => (merged.replace('\n', "\r\n"), "\r\n"),
        Ending::Cr => (merged.replace('\n', "\r"), "\r"),
        Ending::Mixed => {
            let text = restore_each_line(&merged, base, sides, budget);
            let last = if text.ends_with("\r\n") && !merged.ends_with("\r\n") { "\r\n" } else { "\n" };
            (text, last)
        }
    };
    let final_newlines = sides.iter().filter_map(|side| side.final_newline.map(Some));
    if changed_value(base.final_newline, final_newlines) == Some(false) && text.ends_with(last) {
        text.truncate(text.len() - last.len());
    }
    text
}

fn restore_each_line(merged: &str, base: &Normalized<'_>, sides: &[Normalized<'_>], budget: &Budget) -> String {
    let lines = Pieces::lines(merged);
    let in_base = base.crlf_by_line(&lines, budget);
    let in_sides: Vec<_> = sides.iter().map(|side| side.crlf_by_line(&lines, budget)).collect();
    let (mut text, mut crlf) = (String::with_capacity(merged.len()), false);
    for (index, line) in merged.split_terminator('\n').enumerate() {
        let votes = in_sides.iter().filter_map(|side| side[index].map(Some));
        crlf = changed_value(in_base[index], votes).unwrap_or(crlf);
        text.extend([line, if crlf { "\r\n" } else { "\n" }]);
    }
    text
}
