//! Writes one true conflict as marked text, in the three forms of UFC2.
//!
//! Words that every side deleted are gone, and words that every side wrote or kept stay outside the marks.

use std::ops::Range;

use super::settle::{Foreign, settle};
use super::syntax::{Action, write_mark};
use crate::content::diff::{Budget, Hunk};
use crate::content::text::tokens::{is_blank, is_space, same_tokens};
use crate::content::text::words::word_diff;

/// What one author, or several who agree, made of the disputed text.
pub struct Proposal {
    pub author: String,
    pub text: String,
}

/// A piece of the output, with the proposals that it belongs to.
enum Piece<'a> {
    Plain(&'a str),
    Marked(Action, Vec<usize>, &'a str),
}

pub fn render(base: &str, proposals: &[Proposal], budget: &Budget) -> String {
    let texts: Vec<&str> = proposals.iter().map(|proposal| proposal.text.as_str()).collect();
    let pieces = against_base(base, &texts, budget);
    let speaks = |index: usize| {
        let is_own =
            |piece: &Piece<'_>| matches!(piece, Piece::Marked(_, by, text) if by.contains(&index) && !is_blank(text));
        pieces.iter().any(is_own)
    };
    let deleted_or_replaced = texts.iter().any(|text| is_blank(text)) && !is_blank(base);
    let detailed = write(&pieces, proposals);
    // Each author must get their own words back from the marks. Where a form cannot promise that, a plainer one does.
    let is_faithful = |marked: &str| {
        let returns =
            |proposal: &Proposal| same_tokens(&settle(marked, &proposal.author, Foreign::Reject), &proposal.text);
        proposals.iter().all(returns)
    };
    if ((0..texts.len()).all(speaks) || !deleted_or_replaced) && is_faithful(&detailed) {
        return detailed;
    }
    if deleted_or_replaced {
        let marked = write(&deletion_and_replacements(base, &texts), proposals);
        if is_faithful(&marked) {
            return marked;
        }
    }
    let mut alternatives = Vec::new();
    push_alternatives(&texts, budget, &mut alternatives);
    write(&alternatives, proposals)
}

fn write(pieces: &[Piece<'_>], proposals: &[Proposal]) -> String {
    let mut output = String::new();
    let has_mark =
        |index: &usize| pieces.iter().any(|piece| matches!(piece, Piece::Marked(_, by, _) if by.contains(index)));
    let mut silent: Vec<usize> = (0..proposals.len()).filter(|index| !has_mark(index)).collect();
    for piece in pieces {
        match piece {
            Piece::Plain(text) => output.push_str(text),
            Piece::Marked(action, by, text) => {
                // An author who wanted nothing here still needs a mark, to be named and to be chosen.
                for index in silent.drain(..) {
                    write_mark(&mut output, &proposals[index].author, Action::Insert, "");
                }
                let authors: Vec<&str> = by.iter().map(|&index| proposals[index].author.as_str()).collect();
                write_mark(&mut output, &authors.join("+"), *action, text);
            }
        }
    }
    output
}

/// Walks the base, marking what only some sides deleted and what any of them inserted.
fn against_base<'a>(base: &'a str, texts: &[&'a str], budget: &Budget) -> Vec<Piece<'a>> {
    let edits: Vec<Vec<Hunk>> = texts.iter().map(|text| wording_edits(base, text, budget)).collect();
    let mut cuts: Vec<usize> = edits.iter().flatten().flat_map(|edit| [edit.old.start, edit.old.end]).collect();
    cuts.extend([0, base.len()]);
    cuts.sort_unstable();
    cuts.dedup();
    let mut pending: Vec<&[Hunk]> = edits.iter().map(Vec::as_slice).collect();
    let mut inserted = vec![0..0; texts.len()];
    let mut pieces = Vec::new();
    for (index, &at) in cuts.iter().enumerate() {
        for (side, edits) in pending.iter_mut().enumerate() {
            while let Some((edit, later)) = edits.split_first().filter(|(edit, _)| edit.old.end <= at) {
                let start = if inserted[side].is_empty() { edit.new.start } else { inserted[side].start };
                inserted[side] = start..edit.new.end;
                *edits = later;
            }
        }
        let next = cuts.get(index + 1).copied().unwrap_or(at);
        let deletes = |&side: &usize| pending[side].first().is_some_and(|edit| edit.old.start <= at);
        let deleters: Vec<usize> = (0..texts.len()).filter(deletes).collect();
        if deleters.len() == texts.len() {
            continue;
        }
        let additions: Vec<&str> =
            texts.iter().zip(&mut inserted).map(|(text, new)| &text[std::mem::take(new)]).collect();
        push_alternatives(&additions, budget, &mut pieces);
        if deleters.is_empty() {
            pieces.push(Piece::Plain(&base[at..next]));
        } else {
            pieces.push(Piece::Marked(Action::Delete, deleters, &base[at..next]));
        }
    }
    pieces
}

/// The edits from `old` to `new` that are worth a mark: a gap that only changed its width is not.
fn wording_edits(old: &str, new: &str, budget: &Budget) -> Vec<Hunk> {
    let mut edits: Vec<Hunk> = Vec::new();
    for edit in word_diff(old, new, budget) {
        match edits.last_mut().filter(|last| last.old.end == edit.old.start) {
            Some(last) => (last.old.end, last.new.end) = (edit.old.end, edit.new.end),
            None => edits.push(edit),
        }
    }
    let is_gap = |text: &str| !text.is_empty() && is_blank(text);
    edits.retain(|edit| !(is_gap(&old[edit.old.clone()]) && is_gap(&new[edit.new.clone()])));
    edits
}

/// Shows what the sides wrote at one place, with the words that all of them wrote outside the marks.
fn push_alternatives<'a>(texts: &[&'a str], budget: &Budget, pieces: &mut Vec<Piece<'a>>) {
    let Some(&first) = texts.first() else { return };
    let edits: Vec<Vec<Hunk>> = texts.iter().map(|text| word_diff(first, text, budget)).collect();
    let mut spans: Vec<Range<usize>> = edits.iter().flatten().map(|edit| edit.old.clone()).collect();
    spans.sort_unstable_by_key(|span| (span.start, span.end));
    spans.dedup_by(|next, span| {
        let joins = next.start <= span.end;
        if joins {
            span.end = span.end.max(next.end);
        }
        joins
    });
    // Where a position of the first text lies in another, given how many of that one's edits come before it.
    let locate = |edits: &[Hunk], passed: usize, at: usize| {
        edits[..passed].last().map_or(at, |edit| edit.new.end + at - edit.old.end)
    };
    let mut at = 0;
    for span in spans {
        let own = |(text, edits): (&&'a str, &Vec<Hunk>)| {
            let start = locate(edits, edits.partition_point(|edit| edit.old.start < span.start), span.start);
            &text[start..locate(edits, edits.partition_point(|edit| edit.old.start <= span.end), span.end)]
        };
        let options: Vec<&str> = texts.iter().zip(&edits).map(own).collect();
        if options.iter().all(|option| is_blank(option) && !option.is_empty()) {
            continue;
        }
        pieces.push(Piece::Plain(&first[at..span.start]));
        at = span.end;
        for (side, option) in options.into_iter().enumerate().filter(|(_, option)| !option.is_empty()) {
            pieces.push(Piece::Marked(Action::Insert, vec![side], option));
        }
    }
    pieces.push(Piece::Plain(&first[at..]));
}

/// `[a delete:Monday][b insert:Friday]`, for when the deletion would otherwise leave no trace.
fn deletion_and_replacements<'a>(base: &'a str, texts: &[&'a str]) -> Vec<Piece<'a>> {
    let (deleters, writers): (Vec<usize>, Vec<usize>) = (0..texts.len()).partition(|&side| is_blank(texts[side]));
    let model = writers.first().map_or(base, |&side| texts[side]);
    let mut pieces = vec![
        Piece::Plain(&model[..model.len() - model.trim_start_matches(is_space).len()]),
        Piece::Marked(Action::Delete, deleters, base.trim_matches(is_space)),
    ];
    pieces.extend(
        writers.iter().map(|&side| Piece::Marked(Action::Insert, vec![side], texts[side].trim_matches(is_space))),
    );
    pieces.push(Piece::Plain(&model[model.trim_end_matches(is_space).len()..]));
    pieces
}
