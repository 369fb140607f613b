//! The difference between two versions word by word, for people to read.

use super::diff::{Budget, Hunk};
use super::encoding::decode_all;
use super::is_too_large;
use super::text::lines::Pieces;
use super::text::tokens::{is_blank, tokens};

const CONTEXT_LINES: usize = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Span {
    Same(String),
    Removed(String),
    Added(String),
}

/// Some changed lines, with a few around them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Passage {
    /// Where it starts in the new version, from 1.
    pub line: usize,
    pub spans: Vec<Span>,
}

/// Encodings and line ends make no difference. `None` if either is binary or too large to merge.
pub fn word_diff(old: &[u8], new: &[u8]) -> Option<Vec<Passage>> {
    if is_too_large(old) || is_too_large(new) {
        return None;
    }
    let decoded = decode_all(&[old, new]).ok()?;
    let [old, new] = [0, 1].map(|side| decoded[side].text.replace("\r\n", "\n").replace('\r', "\n"));
    let (old, new, budget) = (Pieces::lines(&old), Pieces::lines(&new), Budget::new());
    let passage = |group: &[Hunk]| {
        let above = group[0].old.start.min(CONTEXT_LINES);
        let (mut spans, mut at) = (Vec::new(), group[0].old.start - above);
        for hunk in group {
            push(&mut spans, Span::Same, old.text(at..hunk.old.start));
            push_words(&mut spans, old.text(hunk.old.clone()), new.text(hunk.new.clone()), &budget);
            at = hunk.old.end;
        }
        push(&mut spans, Span::Same, old.text(at..old.len().min(at + CONTEXT_LINES)));
        Passage { line: group[0].new.start - above + 1, spans }
    };
    Some(old.diff(&new, &budget).chunk_by(|a, b| b.old.start - a.old.end <= 2 * CONTEXT_LINES).map(passage).collect())
}

fn push(spans: &mut Vec<Span>, kind: fn(String) -> Span, text: &str) {
    match (spans.last_mut(), kind(text.into())) {
        _ if text.is_empty() => {}
        (Some(Span::Same(before)), Span::Same(more)) => before.push_str(&more),
        (_, span) => spans.push(span),
    }
}

pub(super) fn words(text: &str) -> Pieces<'_> {
    Pieces::cut(text, tokens(text).flat_map(|token| [token.start, token.end]))
}

fn push_words(spans: &mut Vec<Span>, old: &str, new: &str, budget: &Budget) {
    let mut at = 0;
    // A changed phrase reads better whole than broken at each space that it happens to share.
    for run in words(old).byte_diff(&words(new), budget).chunk_by(|a, b| is_blank(&old[a.old.end..b.old.start])) {
        let (first, last) = (&run[0], &run[run.len() - 1]);
        push(spans, Span::Same, &old[at..first.old.start]);
        push(spans, Span::Removed, &old[first.old.start..last.old.end]);
        push(spans, Span::Added, &new[first.new.start..last.new.end]);
        at = last.old.end;
    }
    push(spans, Span::Same, &old[at..]);
}
