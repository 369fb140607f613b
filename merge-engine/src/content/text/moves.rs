//! Lets one side's edits follow a block of lines that another side moved unchanged.

use std::collections::HashMap;
use std::ops::Range;

use super::tokens::{is_blank, words};
use crate::content::diff::Hunk;

/// A shorter block may well have been deleted here and written there by chance.
const MOVED_WORDS_MIN: usize = 3;

/// The sides as if each such edit had been made by the side that moved the block. `None` if there are none.
///
/// `hunks` are the line hunks of all sides, in bytes, sorted by their place in the base.
pub(super) fn follow_moves(base: &str, sides: &[&str], hunks: &[(usize, Hunk)]) -> Option<Vec<String>> {
    let mut arrivals = None;
    let mut changes: Vec<Vec<(Range<usize>, String)>> = vec![Vec::new(); sides.len()];
    for (index, (mover, removal)) in hunks.iter().enumerate().filter(|(_, (_, hunk))| hunk.new.is_empty()) {
        let block = without_blank_edges(base, removal.old.clone());
        let Some(edits) = edits_within(&block, index, hunks) else { continue };
        let arrivals = arrivals.get_or_insert_with(|| unique_insertions(sides, hunks));
        let Some(Some(arrival)) = arrivals.remove(&(*mover, &base[block.clone()])) else { continue };
        let (editor, first, last) = (edits[0].0, &edits[0].1, &edits[edits.len() - 1].1);
        let edited = first.new.start - (first.old.start - block.start)..last.new.end + (block.end - last.old.end);
        if words(&base[block.clone()]).nth(MOVED_WORDS_MIN - 1).is_some() && !is_blank(&sides[editor][edited.clone()]) {
            changes[*mover].push((arrival, sides[editor][edited.clone()].to_owned()));
            changes[editor].push((edited, base[block].to_owned()));
        }
    }
    changes.iter().any(|changes| !changes.is_empty()).then_some(())?;
    sides.iter().zip(changes).map(|(side, changes)| apply(side, changes)).collect()
}

/// The hunks inside `block`, which `hunks[removal]` deletes, if they are all by one side and no other hunk cuts it.
fn edits_within<'h>(
    block: &Range<usize>,
    removal: usize,
    hunks: &'h [(usize, Hunk)],
) -> Option<Vec<&'h (usize, Hunk)>> {
    const EARLIER_HUNKS_MAX: usize = 16;
    let nearby =
        hunks[removal.saturating_sub(EARLIER_HUNKS_MAX)..].iter().take_while(|(_, hunk)| hunk.old.start < block.end);
    let edits: Vec<_> = nearby.filter(|(side, hunk)| *side != hunks[removal].0 && hunk.old.end > block.start).collect();
    let editor = edits.first()?.0;
    let fits =
        |(side, hunk): &&(usize, Hunk)| *side == editor && block.start <= hunk.old.start && hunk.old.end <= block.end;
    edits.iter().all(fits).then_some(edits)
}

/// Where each side inserted each block of lines, or `None` for a block that it inserted twice.
fn unique_insertions<'a>(
    sides: &[&'a str],
    hunks: &[(usize, Hunk)],
) -> HashMap<(usize, &'a str), Option<Range<usize>>> {
    let mut insertions = HashMap::new();
    for (side, hunk) in hunks.iter().filter(|(_, hunk)| hunk.old.is_empty()) {
        let block = without_blank_edges(sides[*side], hunk.new.clone());
        insertions
            .entry((*side, &sides[*side][block.clone()]))
            .and_modify(|place| *place = None)
            .or_insert(Some(block));
    }
    insertions
}

fn without_blank_edges(text: &str, lines: Range<usize>) -> Range<usize> {
    let blank_len =
        |lines: &mut dyn Iterator<Item = &str>| lines.take_while(|line| is_blank(line)).map(str::len).sum::<usize>();
    let start = lines.start + blank_len(&mut text[lines.clone()].split_inclusive('\n'));
    start..lines.end - blank_len(&mut text[start..lines.end].split_inclusive('\n').rev())
}

/// `None` if two changes overlap, as when two sides moved the block that a third edited.
fn apply(text: &str, mut changes: Vec<(Range<usize>, String)>) -> Option<String> {
    changes.sort_unstable_by_key(|(range, _)| range.start);
    let (mut changed, mut at) = (String::with_capacity(text.len()), 0);
    for (range, replacement) in changes {
        changed.extend([text.get(at..range.start)?, &replacement]);
        at = range.end;
    }
    Some(changed + &text[at..])
}
