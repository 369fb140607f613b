//! Judges edits of several sides to one stretch of the base: a false conflict gets its text, a true one is reported.

use std::borrow::Cow;
use std::ops::Range;

use super::impact::{adds_whole_lines, is_spacing};
use super::lines::filled_lines;
use super::tokens::{is_blank, is_space, same_tokens, token_hashes};
use super::words::{WORD_DIFF_BYTES_MAX, WORD_DIFF_STEPS_PER_BYTE};
use super::{Context, Edit, Part, Style, Variant, additions};
use crate::content::diff::diff;

/// The outcome for `span`, and whether several sides changed the same text in it. `edits` are sorted by position.
pub(super) fn reconcile<'a>(edits: &[Edit<'a>], span: Range<usize>, context: Context<'a, '_>) -> (Part<'a>, bool) {
    if let [only] = edits {
        return (Part::Agreed(Cow::Borrowed(only.text)), false);
    }
    let variants = variants(edits, &span, context.base);
    let mut texts: Vec<&str> = variants.iter().map(|variant| variant.text.as_str()).collect();
    texts.sort_unstable();
    texts.dedup();
    let agreed = |text: String, shared| (Part::Agreed(Cow::Owned(text)), shared);
    if let [text] = texts[..] {
        return agreed(text.to_owned(), variants.len() > 1);
    }
    if edits.iter().all(|edit| edit.old == span && adds_whole_lines(edit, context.base)) {
        if let Some(text) = additions::combine(&texts, span.start, context) {
            let shared = text.len() < variants.iter().map(|variant| variant.text.len()).sum();
            return agreed(text, shared);
        }
    } else if let Some(text) = widest_change(&texts, edits, &span, context) {
        return agreed(text.to_owned(), true);
    }
    (Part::Conflict { base: &context.base[span], variants }, true)
}

fn variants(edits: &[Edit<'_>], span: &Range<usize>, base: &str) -> Vec<Variant> {
    let mut sides: Vec<usize> = edits.iter().map(|edit| edit.side).collect();
    sides.sort_unstable();
    sides.dedup();
    let variant = |side| {
        let (mut text, mut at) = (String::new(), span.start);
        for edit in edits.iter().filter(|edit| edit.side == side) {
            text.extend([&base[at..edit.old.start], edit.text]);
            at = edit.old.end;
        }
        text.push_str(&base[at..span.end]);
        Variant { side, text }
    };
    sides.into_iter().map(variant).collect()
}

/// The one text, if any, that already holds what every other side did.
fn widest_change<'t>(
    texts: &[&'t str],
    edits: &[Edit<'_>],
    span: &Range<usize>,
    context: Context<'_, '_>,
) -> Option<&'t str> {
    let base = &context.base[span.clone()];
    let size = base.len() + texts.iter().map(|text| text.len()).sum::<usize>();
    if size > WORD_DIFF_BYTES_MAX || !context.budget.spend(size * texts.len() * 2 * WORD_DIFF_STEPS_PER_BYTE) {
        return None;
    }
    // The comparison below is blind to whitespace, which in code may be the very thing that a side changed.
    if context.style == Style::Code && edits.iter().any(|edit| is_spacing(edit, context.base)) {
        return None;
    }
    let holds_all = |wide: &&str| texts.iter().all(|narrow| narrow == wide || includes(wide, narrow, base, context));
    texts.iter().copied().find(holds_all)
}

/// Whether the change from `base` to `wide` makes the change to `narrow`, and then only changes other things.
fn includes(wide: &str, narrow: &str, base: &str, context: Context<'_, '_>) -> bool {
    if same_tokens(wide, narrow) {
        return context.style == Style::Prose;
    }
    let change = |old: &[u64], new: &[u64]| {
        let hunks = diff(old, new, context.budget);
        hunks.iter().fold((0, 0), |(removed, added), hunk| (removed + hunk.old.len(), added + hunk.new.len()))
    };
    let [base_tokens, narrow_tokens, wide_tokens] = [base, narrow, wide].map(token_hashes);
    let (first, second) = (change(&base_tokens, &narrow_tokens), change(&narrow_tokens, &wide_tokens));
    let (removed, added) = change(&base_tokens, &wide_tokens);
    if (first.0 + second.0, first.1 + second.1) != (removed, added) {
        return false;
    }
    if first.1 == 0 {
        // Deleting what the other side reworded is a dispute, unless it is a small part of what was reworded.
        return added == 0 || removed >= 2 * first.0.max(1);
    }
    // "7" and "7 million" are two variants, but whole lines more are only an addition.
    second.0 > 0 || has_all_lines(wide, narrow)
}

fn has_all_lines(wide: &str, narrow: &str) -> bool {
    let trimmed = |line| str::trim_matches(line, is_space);
    let mut wide_lines = filled_lines(wide).map(trimmed);
    !is_blank(narrow) && filled_lines(narrow).map(trimmed).all(|line| wide_lines.any(|other| other == line))
}
