//! Decides which edits of different sides have overlapping impact regions, and so must be judged together.

use std::ops::Range;

use super::additions::are_related;
use super::lines::{filled_lines, has_all_lines, indent, is_line_start};
use super::tokens::{is_blank, is_space, is_unspaced};
use super::{Context, Edit, Style};

/// Splits edits, sorted by position, into runs that have no bearing on each other.
pub(super) fn clusters<'e, 'a>(edits: &'e [Edit<'a>], context: Context<'_, '_>) -> Vec<&'e [Edit<'a>]> {
    let mut starts: Vec<usize> = Vec::new();
    let mut latest_of_each_side: Vec<usize> = Vec::new();
    let mut end = 0;
    for (index, edit) in edits.iter().enumerate() {
        // The edit before last counts too: the last may be this very edit, made by the other side as well.
        let earlier = latest_of_each_side.iter().copied().chain(index.checked_sub(2));
        let others = earlier.filter(|&other| edits[other].side != edit.side);
        match others.filter(|&other| interfere(&edits[other], edit, context)).min() {
            Some(other) => starts.truncate(starts.partition_point(|&start| start <= other)),
            None if edit.old.start < end => {}
            None => starts.push(index),
        }
        end = end.max(edit.old.end);
        latest_of_each_side.retain(|&other| edits[other].side != edit.side);
        latest_of_each_side.push(index);
    }
    let ends = starts.iter().skip(1).copied().chain([edits.len()]);
    starts.iter().zip(ends).map(|(&start, end)| &edits[start..end]).collect()
}

/// Deletions of neighbouring words may both claim the space between them. The first then takes the space before it.
pub(super) fn part_deletions(edits: &mut [Edit<'_>], base: &str) {
    for index in 1..edits.len() {
        let (first, second) = (&edits[index - 1], &edits[index]);
        let Range { start, end } = first.old;
        let share_a_space = first.text.is_empty() && second.text.is_empty() && second.old.start + 1 == end;
        let is_free = edits[..index - 1].last().is_none_or(|earlier| earlier.old.end < start);
        if share_a_space
            && is_free
            && end < second.old.end
            && base[..start].ends_with(' ')
            && base[..end].ends_with(' ')
        {
            edits[index - 1].old = start - 1..end - 1;
        }
    }
}

/// Whether two consecutive edits of whole lines, with at most blank lines between them, need a closer look.
pub(super) fn lines_meet(first: &Edit<'_>, second: &Edit<'_>, context: Context<'_, '_>) -> bool {
    if second.old.start <= first.old.end {
        return first.old != second.old || first.text != second.text;
    }
    // The same addition may have been placed above a blank line by one side and below it by the other.
    let repeats = |narrow: &Edit<'_>, wide: &Edit<'_>| !is_blank(narrow.text) && has_all_lines(wide.text, narrow.text);
    first.side != second.side
        && (repeats(first, second) || repeats(second, first) || cuts_loose(first, second, "\n", context))
}

/// Whether the edit changes nothing but whitespace.
pub(super) fn is_spacing(edit: &Edit<'_>, base: &str) -> bool {
    is_blank(edit.text) && is_blank(&base[edit.old.clone()])
}

/// Whether the edit only reshapes a gap. Opening or closing one changes how a word is spelled.
pub(super) fn is_layout(edit: &Edit<'_>, base: &str) -> bool {
    let in_gap = is_line_start(base, edit.old.start)
        || base[..edit.old.start].ends_with(is_space)
        || base[edit.old.end..].starts_with(is_space);
    is_spacing(edit, base) && (in_gap || !(edit.old.is_empty() || edit.text.is_empty()))
}

pub(super) fn adds_whole_lines(edit: &Edit<'_>, base: &str) -> bool {
    edit.old.is_empty() && is_line_start(base, edit.old.start) && edit.text.ends_with('\n')
}

/// No word or number is this long, and a bound keeps a huge line cheap.
const GAP_BYTES_MAX: usize = 1024;

/// `first` starts no later than `second`.
fn interfere(first: &Edit<'_>, second: &Edit<'_>, context: Context<'_, '_>) -> bool {
    let base = context.base;
    if second.old.start < first.old.end || first.old == second.old {
        return true;
    }
    let gap = &base[first.old.end..second.old.start];
    if gap.len() > GAP_BYTES_MAX {
        return false;
    }
    if !is_blank(gap) {
        return in_one_word(first, second, gap, context);
    }
    (gap.is_empty() && in_one_word(first, second, gap, context))
        || inserts_beside(first, second, gap, base)
        || cuts_loose(first, second, gap, context)
        || are_related(first.text, second.text, first.old.end, context)
}

/// Whether nothing would part the two edits, so that together they would spell something nobody wrote.
fn in_one_word(first: &Edit<'_>, second: &Edit<'_>, gap: &str, context: Context<'_, '_>) -> bool {
    let base = context.base;
    let parts_words = |character: char| match context.style {
        Style::Prose => character.is_whitespace() || is_unspaced(character) || character == '|',
        Style::Code => is_space(character) || is_unspaced(character) || ",;|()[]{}<>=\"".contains(character),
    };
    // A deletion leaves a clean edge only if it takes whole words, with the space on that side of them.
    let ends_word = match first.text {
        "" => [first.old.start, first.old.end].iter().all(|&at| at == 0 || base[..at].ends_with(is_space)),
        text => text.ends_with(char::is_whitespace),
    };
    let starts_word = match second.text {
        "" if first.text.is_empty() => [first, second].iter().all(|edit| base[edit.old.start..].starts_with(is_space)),
        "" => [second.old.start, second.old.end].iter().all(|&at| base[at..].starts_with(is_space)),
        text => text.starts_with(char::is_whitespace),
    };
    !(gap.contains(parts_words) || ends_word || starts_word)
}

/// An insertion within a line impacts what follows it, as in UFC2, unless it closes a sentence of its own.
fn inserts_beside(first: &Edit<'_>, second: &Edit<'_>, gap: &str, base: &str) -> bool {
    let inserts = |edit: &Edit<'_>| is_blank(&base[edit.old.clone()]) && !is_blank(edit.text);
    if !inserts(first) || gap.contains('\n') || adds_whole_lines(first, base) || is_spacing(second, base) {
        return false;
    }
    if inserts(second) {
        return !adds_whole_lines(second, base);
    }
    let stands_alone = first.text.trim_end_matches(' ').ends_with(['.', '!', '?', '。', '！', '？', '\n']);
    !stands_alone && !base[second.old.clone()].starts_with('\n')
}

/// Whether new lines would lose their place in an indented structure through the other edit.
fn cuts_loose(first: &Edit<'_>, second: &Edit<'_>, gap: &str, context: Context<'_, '_>) -> bool {
    let base = context.base;
    let depth = |text: &str| filled_lines(text).next().map(indent);
    let shallowest = |text: &str| filled_lines(text).map(indent).min();
    if adds_whole_lines(second, base) && is_blank(first.text) && is_line_start(base, first.old.start) {
        // The lines that it was nested under are gone.
        return shallowest(&base[first.old.clone()]).is_some_and(|parent| depth(second.text) > Some(parent));
    }
    let reindents = is_spacing(second, base) && !base[second.old.clone()].contains('\n') && !second.text.contains('\n');
    context.style == Style::Code && adds_whole_lines(first, base) && reindents && !gap.contains('\n')
}
