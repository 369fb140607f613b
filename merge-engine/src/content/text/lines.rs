//! The difference between two texts by whole lines.

use std::ops::Range;

use super::tokens::is_blank;
use crate::content::diff::{Budget, Hunk, Sequence, diff, hash, slide};

/// A text cut into consecutive pieces, usually lines with their line ends.
pub struct Pieces<'a> {
    text: &'a str,
    /// Where each piece starts, and then where the last one ends.
    bounds: Vec<u32>,
    hashes: Vec<u64>,
}

impl<'a> Pieces<'a> {
    pub fn lines(text: &'a str) -> Self {
        Self::cut(text, memchr::memchr_iter(b'\n', text.as_bytes()).map(|at| at + 1))
    }

    pub fn cut(text: &'a str, ends: impl Iterator<Item = usize>) -> Self {
        let mut pieces = Self { text, bounds: vec![0], hashes: Vec::new() };
        let mut start = 0;
        for end in ends.chain([text.len()]) {
            if end > start {
                pieces.hashes.push(hash(&text[start..end]));
                pieces.bounds.push(end as u32);
                start = end;
            }
        }
        pieces
    }

    pub fn len(&self) -> usize {
        self.hashes.len()
    }

    pub fn bytes(&self, pieces: &Range<usize>) -> Range<usize> {
        self.bounds[pieces.start] as usize..self.bounds[pieces.end] as usize
    }

    pub fn text(&self, pieces: Range<usize>) -> &'a str {
        &self.text[self.bytes(&pieces)]
    }

    /// The hunks, counted in pieces, that turn this text into `new`.
    pub fn diff(&self, new: &Self, budget: &Budget) -> Vec<Hunk> {
        let hunks = diff(&self.hashes, &new.hashes, budget);
        let hunks = slide(hunks, &self.hashes, &new.hashes, |sequence, at| match sequence {
            Sequence::Old => self.boundary(at),
            Sequence::New => new.boundary(at),
        });
        // Equal hashes are not proof, and a collision must not hide an edit.
        let starts = [(0, 0)].into_iter().chain(hunks.iter().map(|hunk| (hunk.old.end, hunk.new.end)));
        let ends = hunks.iter().map(|hunk| (hunk.old.start, hunk.new.start)).chain([(self.len(), new.len())]);
        if starts.zip(ends).all(|(start, end)| self.text(start.0..end.0) == new.text(start.1..end.1)) {
            hunks
        } else {
            vec![Hunk { old: 0..self.len(), new: 0..new.len() }]
        }
    }

    /// The same hunks, counted in bytes.
    pub fn byte_diff(&self, new: &Self, budget: &Budget) -> Vec<Hunk> {
        let in_bytes = |hunk: Hunk| Hunk { old: self.bytes(&hunk.old), new: new.bytes(&hunk.new) };
        self.diff(new, budget).into_iter().map(in_bytes).collect()
    }

    /// How likely a block of lines is to start or end before line `at`: after a blank line, and at shallow depth.
    fn boundary(&self, at: usize) -> i32 {
        let line = |at: usize| self.text(at..at + 1);
        let next_filled = (at..self.len()).take(4).map(line).find(|line| !is_blank(line));
        let after_blank = at == 0 || is_blank(line(at - 1));
        let before_blank = at == self.len() || is_blank(line(at));
        let spacing = match (after_blank, before_blank) {
            (true, _) => 12,
            (false, true) => 8,
            (false, false) => 0,
        };
        spacing + 4 * i32::from(at == self.len()) - next_filled.map_or(0, indent).min(40) as i32
    }
}

/// The width of the whitespace that opens `line`.
pub fn indent(line: &str) -> usize {
    let width = |byte| match byte {
        b' ' => Some(1),
        b'\t' => Some(4),
        _ => None,
    };
    line.bytes().map_while(width).sum()
}

/// The lines of `text` that are not blank.
pub fn filled_lines(text: &str) -> impl DoubleEndedIterator<Item = &str> {
    text.lines().filter(|line| !is_blank(line))
}

/// Whether `wide` has every line of `narrow` that is not blank, in order, whatever their indentation.
pub fn has_all_lines(wide: &str, narrow: &str) -> bool {
    let mut wide_lines = filled_lines(wide).map(str::trim);
    filled_lines(narrow).map(str::trim).all(|line| wide_lines.any(|other| other == line))
}

pub fn is_line_start(text: &str, at: usize) -> bool {
    at == 0 || text.as_bytes()[at - 1] == b'\n'
}
