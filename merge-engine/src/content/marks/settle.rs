//! Turns marked text into the text that one author wanted.

use super::syntax::{Action, Mark, find_marks};
use crate::content::text::tokens::{is_letter, is_space};

/// What to do with a dispute that is wholly between other authors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Foreign {
    /// Leave it marked: rejecting every side of it would drop all their words.
    Keep,
    Reject,
}

pub fn settle(text: &str, author: &str, foreign: Foreign) -> String {
    let marks = find_marks(text);
    let (mut settled, mut at) = (String::new(), 0);
    for run in marks.chunk_by(|a, b| a.span.end == b.span.start) {
        let involved = run.iter().any(|mark| mark.is_by(author));
        if !involved && foreign == Foreign::Keep && run.iter().any(|mark| mark.author != run[0].author) {
            continue;
        }
        append(&mut settled, &text[at..run[0].span.start]);
        at = run[run.len() - 1].span.end;
        let replaced = is_deleted_and_replaced(run);
        for mark in &run[usize::from(replaced && involved)..] {
            if mark.is_by(author) == (mark.action == Action::Insert) {
                append(&mut settled, &mark.text());
            }
        }
        if replaced && run[0].is_by(author) {
            at += close_gap(&mut settled, &text[at..]);
        }
    }
    append(&mut settled, &text[at..]);
    settled
}

/// Marks begin and end between words, so two words that would touch have lost their space to a rejected mark.
fn append(settled: &mut String, text: &str) {
    if settled.ends_with(is_letter) && text.starts_with(is_letter) {
        settled.push(' ');
    }
    settled.push_str(text);
}

/// Whether the run reads `[a delete:Monday][b insert:Friday]`: others replaced the very words that one deleted.
/// A deletion that others merely wrote next to has whitespace at an edge.
fn is_deleted_and_replaced(run: &[Mark<'_>]) -> bool {
    let [deleted, replacements @ ..] = run else { return false };
    let replaces = |mark: &Mark<'_>| mark.action == Action::Insert && mark.author != deleted.author;
    let text = deleted.text();
    deleted.action == Action::Delete
        && !replacements.is_empty()
        && replacements.iter().all(replaces)
        && text.trim_matches(is_space).len() == text.len()
}

/// Leaves one of the two gaps around removed words, and says how much of `after` to skip for that.
fn close_gap(before: &mut String, after: &str) -> usize {
    let kept = before.trim_end_matches(is_space).len();
    let (gap_before, gap_after) = (&before[kept..], &after[..after.len() - after.trim_start_matches(is_space).len()]);
    let breaks = |gap: &str| gap.matches('\n').count();
    if gap_after.is_empty() || breaks(gap_after) > breaks(gap_before) && kept > 0 {
        before.truncate(if gap_before.contains('\n') && gap_after.is_empty() { before.len() } else { kept });
        return 0;
    }
    if gap_before.is_empty() && kept > 0 { 0 } else { gap_after.len() }
}
