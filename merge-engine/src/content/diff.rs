//! The difference between two sequences of hashed items: lines, words, rows or array elements.
//!
//! Diff libraries bound their work by a clock or not at all. Every proxy must reach the same merge, and reach it
//! quickly on any input, so this one counts its steps, and reports a coarser difference when they run out.

use std::cell::Cell;
use std::collections::HashMap;
use std::ops::Range;

/// The items `old` became the items `new`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hunk {
    pub old: Range<usize>,
    pub new: Range<usize>,
}

/// The work that one merge may still do, in steps of a few nanoseconds.
pub struct Budget(Cell<usize>);

impl Budget {
    pub fn new() -> Self {
        Self(Cell::new(120_000_000))
    }

    /// Takes `steps`, or refuses and takes nothing, so that smaller jobs can still run.
    pub fn spend(&self, steps: usize) -> bool {
        self.0.get().checked_sub(steps).map(|left| self.0.set(left)).is_some()
    }
}

/// A hash that is the same on every platform and in every release.
pub fn hash(text: &str) -> u64 {
    xxhash_rust::xxh3::xxh3_64(text.as_bytes())
}

/// One hash for a sequence of hashes.
pub fn hash_all(hashes: impl IntoIterator<Item = u64>) -> u64 {
    hashes.into_iter().fold(0, |seed, item| xxhash_rust::xxh3::xxh3_64_with_seed(&item.to_le_bytes(), seed))
}

/// The hunks that turn `old` into `new`, in order, with at least one equal item between any two.
pub fn diff(old: &[u64], new: &[u64], budget: &Budget) -> Vec<Hunk> {
    let head = common_len(old.iter(), new.iter());
    let tail = common_len(old[head..].iter().rev(), new[head..].iter().rev());
    let (old, new) = (&old[head..old.len() - tail], &new[head..new.len() - tail]);
    let (old_places, old_items) = also_in(old, new);
    let (new_places, new_items) = also_in(new, old);
    let pairs = matching_runs(&old_items, &new_items, budget)
        .into_iter()
        .flat_map(|run| (0..run.len).map(move |step| (run.old + step, run.new + step)))
        .map(|(x, y)| (old_places[x] as usize, new_places[y] as usize));
    let mut hunks = Vec::new();
    let (mut old_at, mut new_at) = (0, 0);
    for (x, y) in pairs.chain([(old.len(), new.len())]) {
        if (x, y) != (old_at, new_at) {
            hunks.push(Hunk { old: head + old_at..head + x, new: head + new_at..head + y });
        }
        (old_at, new_at) = (x + 1, y + 1);
    }
    hunks
}

/// The index pairs of the items that `hunks` leave alone, in an old sequence of `old_len` items.
pub fn unchanged(hunks: &[Hunk], old_len: usize) -> impl Iterator<Item = (usize, usize)> {
    let starts = [(0, 0)].into_iter().chain(hunks.iter().map(|hunk| (hunk.old.end, hunk.new.end)));
    let ends = hunks.iter().map(|hunk| hunk.old.start).chain([old_len]);
    starts.zip(ends).flat_map(|((old, new), end)| (old..end).zip(new..))
}

/// How many items the two sequences open with alike.
pub fn common_len<T: PartialEq>(a: impl Iterator<Item = T>, b: impl Iterator<Item = T>) -> usize {
    a.zip(b).take_while(|(a, b)| a == b).count()
}

/// Drops the items that surely have no match in `other`. In edited text that is most of the difference.
fn also_in(items: &[u64], other: &[u64]) -> (Vec<u32>, Vec<u64>) {
    let words = (other.len() / 2 + 1).next_power_of_two();
    let slot = |item: u64| ((item >> 12) as usize & (words - 1), 1u64 << (item & 63) | 1 << (item >> 6 & 63));
    let mut filter = vec![0u64; words];
    for (word, bits) in other.iter().copied().map(slot) {
        filter[word] |= bits;
    }
    let present = |&(_, item): &(u32, u64)| {
        let (word, bits) = slot(item);
        filter[word] & bits == bits
    };
    (0..).zip(items.iter().copied()).filter(present).unzip()
}

struct Run {
    old: usize,
    new: usize,
    len: usize,
}

/// Myers' search is exact up to this many edits. Past it, the search restarts from the furthest point it reached.
const EXACT_EDITS_MAX: usize = 400;
const UNREACHED: i32 = i32::MIN;
const ANCHOR_STEPS_PER_ITEM: usize = 20;

fn matching_runs(old: &[u64], new: &[u64], budget: &Budget) -> Vec<Run> {
    let mut runs = Vec::new();
    if search(old, new, (0, 0), &mut runs, budget) == Some((old.len(), new.len())) {
        return runs;
    }
    runs.clear();
    let mut at = (0, 0);
    for (x, y) in anchors(old, new, budget).into_iter().chain([(old.len(), new.len())]) {
        while at != (x, y) {
            at = search(&old[..x], &new[..y], at, &mut runs, budget).unwrap_or((x, y));
        }
        runs.push(Run { old: x, new: y, len: usize::from(x < old.len()) });
        at = (x + 1, y + 1);
    }
    runs
}

/// Adds the runs on a shortest edit path that starts at `from`, and gives the path's end. `None`: out of budget.
fn search(
    old: &[u64],
    new: &[u64],
    from: (usize, usize),
    runs: &mut Vec<Run>,
    budget: &Budget,
) -> Option<(usize, usize)> {
    let (a, b) = (&old[from.0..], &new[from.1..]);
    if a.is_empty() || b.is_empty() {
        return Some((old.len(), new.len()));
    }
    // Row `edits` of this triangle holds, for each number of deletions among those edits, how far into `a` they lead.
    let mut reach: Vec<i32> = Vec::new();
    let row = |edits: usize| edits * (edits + 1) / 2;
    // Where a path stands in `a` just after its last edit, and whether that edit was a deletion.
    let entry = |reach: &[i32], edits: usize, deletions: usize| {
        if edits == 0 {
            return (0, false);
        }
        let earlier = &reach[row(edits - 1)..row(edits)];
        let x_max = (a.len() as i32).min((b.len() + 2 * deletions) as i32 - edits as i32);
        let inside = |x: i32| if x <= x_max { x } else { UNREACHED };
        let by_insertion = earlier.get(deletions).map_or(UNREACHED, |&x| inside(x));
        let by_deletion = earlier.get(deletions.wrapping_sub(1)).map_or(UNREACHED, |&x| inside(x + 1));
        (by_insertion.max(by_deletion), by_deletion > by_insertion)
    };
    let mut best = (0, 0, 0, 0);
    'rows: for edits in 0..=EXACT_EDITS_MAX {
        let mut steps = 2 * edits;
        for deletions in 0..=edits {
            let Ok(x) = usize::try_from(entry(&reach, edits, deletions).0) else {
                reach.push(UNREACHED);
                continue;
            };
            let y = x + edits - 2 * deletions;
            let len = common_len(a[x..].iter(), b[y..].iter());
            steps += len / 2;
            reach.push((x + len) as i32);
            if x + y + 2 * len > best.0 + best.1 {
                best = (x + len, y + len, edits, deletions);
                if (best.0, best.1) == (a.len(), b.len()) {
                    break 'rows;
                }
            }
        }
        budget.spend(steps).then_some(())?;
    }
    let (x_end, y_end, last, mut deletions) = best;
    let first_run = runs.len();
    for edits in (0..=last).rev() {
        let (x, by_deletion) = entry(&reach, edits, deletions);
        let (x, len) = (x as usize, (reach[row(edits) + deletions] - x) as usize);
        runs.push(Run { old: from.0 + x, new: from.1 + x + edits - 2 * deletions, len });
        deletions -= usize::from(by_deletion);
    }
    runs[first_run..].reverse();
    Some((from.0 + x_end, from.1 + y_end))
}

/// The longest ordered chain of items that occur exactly once in each sequence.
fn anchors(old: &[u64], new: &[u64], budget: &Budget) -> Vec<(usize, usize)> {
    // A sample, chosen by hash so that both sequences agree on it, is enough to split a huge input.
    let sampling = (old.len().max(new.len()) / 100_000 + 1).next_power_of_two() as u64;
    if !budget.spend((old.len() + new.len()) * ANCHOR_STEPS_PER_ITEM / sampling as usize) {
        return Vec::new();
    }
    let sampled = |&(_, item): &(usize, &u64)| (item >> 40) & (sampling - 1) == 0;
    let unique_places = |items: &[u64]| {
        let mut places = HashMap::new();
        for (place, &item) in items.iter().enumerate().filter(sampled) {
            places.entry(item).and_modify(|seen| *seen = None).or_insert(Some(place));
        }
        places
    };
    let (in_old, in_new) = (unique_places(old), unique_places(new));
    let pair = |(_, item)| Some(((*in_old.get(item)?)?, (*in_new.get(item)?)?));
    let pairs: Vec<(usize, usize)> = old.iter().enumerate().filter(sampled).filter_map(pair).collect();
    let mut chain_ends: Vec<usize> = Vec::new();
    let mut previous = Vec::with_capacity(pairs.len());
    for (index, &(_, y)) in pairs.iter().enumerate() {
        let len = chain_ends.partition_point(|&end| pairs[end].1 < y);
        previous.push(len.checked_sub(1).map(|shorter| chain_ends[shorter]));
        match chain_ends.get_mut(len) {
            Some(end) => *end = index,
            None => chain_ends.push(index),
        }
    }
    let backwards = std::iter::successors(chain_ends.last().copied(), |&index| previous[index]);
    let mut chain: Vec<_> = backwards.map(|index| pairs[index]).collect();
    chain.reverse();
    chain
}

/// Which of a diff's two sequences a position is in.
#[derive(Clone, Copy)]
pub enum Sequence {
    Old,
    New,
}

const SLIDE_POSITIONS_MAX: usize = 100;

/// Among repeated items an insertion or deletion can be reported at several places. This joins it to a neighbouring
/// hunk if it can reach one, and otherwise moves it to where `boundary` scores its two ends highest.
pub fn slide(hunks: Vec<Hunk>, old: &[u64], new: &[u64], boundary: impl Fn(Sequence, usize) -> i32) -> Vec<Hunk> {
    let mut placed: Vec<Hunk> = Vec::with_capacity(hunks.len());
    let mut pending = hunks.into_iter().peekable();
    while let Some(mut hunk) = pending.next() {
        while hunk.old.is_empty() || hunk.new.is_empty() {
            let (sequence, items, span) = match hunk.old.is_empty() {
                true => (Sequence::New, new, hunk.new.clone()),
                false => (Sequence::Old, old, hunk.old.clone()),
            };
            let room_above = hunk.old.start - placed.last().map_or(0, |above| above.old.end);
            let room_below = pending.peek().map_or(old.len(), |below| below.old.start) - hunk.old.end;
            let up = common_len(items[..span.start].iter().rev().take(room_above), items[..span.end].iter().rev());
            let down = common_len(items[span.end..].iter().take(room_below), items[span.start..].iter());
            if let Some(above) = placed.pop_if(|_| up == room_above) {
                hunk = Hunk { old: above.old.start..hunk.old.end - up, new: above.new.start..hunk.new.end - up };
            } else if let Some(below) = pending.next_if(|_| down == room_below) {
                hunk = Hunk { old: hunk.old.start + down..below.old.end, new: hunk.new.start + down..below.new.end };
            } else {
                let moved = |range: &Range<usize>, shift: usize| range.start + shift - up..range.end + shift - up;
                let score = |&shift: &usize| {
                    let span = moved(&span, shift);
                    boundary(sequence, span.start) + boundary(sequence, span.end)
                };
                let shifts = (up + down).saturating_sub(SLIDE_POSITIONS_MAX)..=up + down;
                let shift = if up + down == 0 { 0 } else { shifts.max_by_key(score).unwrap_or(up) };
                hunk = Hunk { old: moved(&hunk.old, shift), new: moved(&hunk.new, shift) };
                break;
            }
        }
        placed.push(hunk);
    }
    placed
}
