//! Merges files that programs read. They are never marked: the earliest side wins each dispute.

mod json;
mod json_syntax;
mod keys;
mod records;
mod soundness;
mod table;
mod table_columns;
mod table_syntax;

use std::borrow::Cow;
use std::ops::Range;

use self::keys::Keys;
use super::diff::{Budget, Hunk};
use super::format::Format;
use super::text::lines::Pieces;
use super::text::{self, Style};

const PARSE_STEPS_PER_BYTE: usize = 6;

/// Two texts to merge, in an order that does not depend on who wrote them.
#[derive(Clone, Copy)]
struct Pair<'a> {
    base: &'a str,
    sides: [&'a str; 2],
    /// The side that wins disputes.
    winner: usize,
}

struct Outcome {
    text: String,
    disputed: bool,
}

/// Gives the merged text and the sides that were overruled. `sides` come in a fixed order, each with its real index.
pub fn merge(format: Format, base: &str, sides: &[(usize, &str)], budget: &Budget) -> (String, Vec<usize>) {
    let in_fixed_order = merge_in_turn(format, base, sides, budget);
    if in_fixed_order.1.is_empty() || sides.len() == 2 || sides.is_sorted() {
        return in_fixed_order;
    }
    // A merge of several sides has no single rank, so disputes are decided again with the earliest first.
    let mut sides = sides.to_vec();
    sides.sort_unstable();
    let (text, overruled) = merge_in_turn(format, base, &sides, &Budget::new());
    // What is clean in only some orders is not called clean.
    let overruled = if overruled.is_empty() { sides[1..].iter().map(|side| side.0).collect() } else { overruled };
    (text, overruled)
}

fn merge_in_turn(format: Format, base: &str, sides: &[(usize, &str)], budget: &Budget) -> (String, Vec<usize>) {
    let Some((&(first, text), later)) = sides.split_first() else { return (base.to_owned(), Vec::new()) };
    let (mut merged, mut overruled) = (Cow::Borrowed(text), Vec::new());
    for &(index, side) in later {
        let winner = usize::from(later.len() == 1 && index < first);
        let outcome = merge_two(format, Pair { base, sides: [&merged, side], winner }, budget);
        merged = Cow::Owned(outcome.text);
        overruled.extend(outcome.disputed.then_some([index, first][winner]));
    }
    (merged.into_owned(), overruled)
}

fn merge_two(format: Format, pair: Pair<'_>, budget: &Budget) -> Outcome {
    if let Some(text) = sole_change(pair.base, pair.sides) {
        return Outcome { text: text.to_owned(), disputed: false };
    }
    let by_structure = match format {
        Format::Json => json::merge(pair, budget),
        Format::Table(delimiter) => table::merge(pair, delimiter, budget),
        _ => None,
    };
    by_structure.unwrap_or_else(|| merge_as_text(format, pair, budget))
}

fn merge_as_text(format: Format, Pair { base, sides, winner }: Pair<'_>, budget: &Budget) -> Outcome {
    let merge = text::merge(base, &sides, Style::Code, budget);
    let outcome = Outcome { text: merge.decided_for(winner), disputed: merge.has_conflicts() };
    let known = Keys::of(format, sides[0]).zip(Keys::of(format, sides[1]));
    let defects = |text: &str| soundness::defects(format, text, known.as_ref().map(|(first, second)| [first, second]));
    let found = defects(&outcome.text);
    if found == Some(0) {
        return outcome;
    }
    // A merge need only be as sound as its inputs. Much YAML is a template, or a dialect that strict parsers refuse.
    let allowed = match [winner, 1 - winner].map(|side| defects(sides[side])) {
        [Some(first), Some(second)] => first.max(second),
        [first, second] if found.is_some_and(|found| found <= first.or(second).unwrap_or(found)) => return outcome,
        _ if format == Format::Yaml || defects(base).is_none() => return outcome,
        [Some(first), None] => first,
        [None, _] => return Outcome { disputed: true, ..outcome },
    };
    if found.is_some_and(|found| found <= allowed) {
        return outcome;
    }
    let is_sound = |text: &str| {
        budget.spend(text.len() * PARSE_STEPS_PER_BYTE) && defects(text).is_some_and(|found| found <= allowed)
    };
    Outcome { text: sound_part(sides[winner], &outcome.text, is_sound, budget), disputed: true }
}

/// Takes as many of the changes from `sound` to `unsound` as leave the file sound, found by halving.
fn sound_part(sound: &str, unsound: &str, is_sound: impl Fn(&str) -> bool, budget: &Budget) -> String {
    const ATTEMPTS_MAX: usize = 200;
    let hunks = Pieces::lines(sound).byte_diff(&Pieces::lines(unsound), budget);
    let apply = |taken: &[&Hunk]| {
        let (mut text, mut at) = (String::new(), 0);
        for hunk in taken {
            text.extend([&sound[at..hunk.old.start], &unsound[hunk.new.clone()]]);
            at = hunk.old.end;
        }
        text + &sound[at..]
    };
    let halves = |range: Range<usize>| {
        let middle = range.start.midpoint(range.end);
        [middle..range.end, range.start..middle].into_iter().filter(move |_| range.len() > 1)
    };
    let mut taken: Vec<&Hunk> = Vec::new();
    let mut untried: Vec<Range<usize>> = halves(0..hunks.len()).collect();
    for _ in 0..ATTEMPTS_MAX {
        let Some(range) = untried.pop() else { break };
        taken.extend(&hunks[range.clone()]);
        if !is_sound(&apply(&taken)) {
            taken.truncate(taken.len() - range.len());
            untried.extend(halves(range));
        }
    }
    apply(&taken)
}

/// The merge of a value that at most one side changed, or that both changed alike.
fn sole_change<T: PartialEq + Copy>(base: T, [first, second]: [T; 2]) -> Option<T> {
    if first == base { Some(second) } else { (second == base || second == first).then_some(first) }
}

/// The merge of a piece of formatting, which is never worth a dispute.
fn merge_layout<T: PartialEq + Copy>(base: T, sides: [T; 2]) -> T {
    sole_change(base, sides).unwrap_or(sides[0])
}

/// Merges a string or cell that both sides changed, if it is running text. A name or an address is one value.
fn merge_sentence(base: &str, sides: [&str; 2], budget: &Budget) -> Option<String> {
    const WORDS_MIN: usize = 6;
    let unspaced = base.chars().filter(|&character| text::tokens::is_unspaced(character)).count();
    (base.split_whitespace().count() + unspaced / 2 >= WORDS_MIN).then_some(())?;
    let merge = text::merge(base, &sides, Style::Prose, budget);
    (!merge.has_conflicts()).then(|| merge.decided_for(0))
}
