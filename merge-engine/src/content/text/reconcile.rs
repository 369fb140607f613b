//! Judges edits of several sides to one stretch of the base: a false conflict gets its text, a true one is reported.

use std::borrow::Cow;
use std::ops::Range;

use super::impact::{adds_whole_lines, is_spacing};
use super::lines::has_all_lines;
use super::tokens::{is_space, spelling_hashes, token_hashes};
use super::words::{WORD_DIFF_BYTES_MAX, WORD_DIFF_STEPS_PER_BYTE};
use super::{Context, Edit, Part, Style, Variant, additions};
use crate::content::diff::diff;

const EDGE_CHARACTERS_MAX: usize = 200;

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
    (Part::Conflict { base: context.base[span].to_owned(), variants }, true)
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
    // The words at the edges are compared whole, or taking a sign out of a word would pass for part of deleting it.
    let in_word = |character: &char| !is_space(*character);
    let width = |characters: &mut dyn Iterator<Item = char>| -> usize {
        characters.take(EDGE_CHARACTERS_MAX).take_while(in_word).map(char::len_utf8).sum()
    };
    let (before, after) = (&context.base[..span.start], &context.base[span.end..]);
    let (before, after) =
        (&before[before.len() - width(&mut before.chars().rev())..], &after[..width(&mut after.chars())]);
    let spelled = |text: &str| spelling_hashes(&[before, text, after].concat());
    let holds_all =
        |wide: &&str| texts.iter().all(|narrow| narrow == wide || includes([base, narrow, wide], spelled, context));
    texts.iter().copied().find(holds_all)
}

/// Whether the change from `base` to `wide` makes the change to `narrow`, and then only changes other things.
fn includes([base, narrow, wide]: [&str; 3], spelled: impl Fn(&str) -> Vec<u64>, context: Context<'_, '_>) -> bool {
    let [base_words, narrow_words, wide_words] = [base, narrow, wide].map(spelled);
    if narrow_words == wide_words {
        return context.style == Style::Prose;
    }
    // By tokens too, or a full stop that moves to the word before would make that word look new.
    let by_tokens = steps([base, narrow, wide].map(token_hashes), context);
    let Some([to_narrow, onwards]) = by_tokens.and(steps([base_words, narrow_words, wide_words], context)) else {
        return false;
    };
    if to_narrow.added == 0 {
        // Deleting what the other side reworded is a dispute, unless it is a word or two of a longer rewording.
        return onwards.added == 0 || (to_narrow.removed <= 2 && onwards.removed > 0);
    }
    // "7" and "7 million" are two variants, but whole lines more are only an addition.
    onwards.removed > 0 || has_all_lines(wide, narrow)
}

struct Change {
    removed: usize,
    added: usize,
}

/// The changes from the first sequence to the second and on to the third, if that is no detour.
fn steps([first, second, third]: [Vec<u64>; 3], context: Context<'_, '_>) -> Option<[Change; 2]> {
    let change = |old: &[u64], new: &[u64]| {
        let hunks = diff(old, new, context.budget);
        Change {
            removed: hunks.iter().map(|hunk| hunk.old.len()).sum(),
            added: hunks.iter().map(|hunk| hunk.new.len()).sum(),
        }
    };
    let steps = [change(&first, &second), change(&second, &third)];
    (steps[0].removed + steps[1].removed == change(&first, &third).removed).then_some(steps)
}
