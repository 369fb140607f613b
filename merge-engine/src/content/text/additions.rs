//! Whole lines that several sides add at one place: unrelated ones are all kept, variants of one thing are a conflict.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use super::lines::{Pieces, filled_lines, indent};
use super::tokens::{Kind, is_blank, tokens, words};
use super::{Context, Style};
use crate::content::diff::{hash, hash_all};

/// How much of the base, on each side of an addition, shows what its lines usually look like.
const SURROUNDING_BYTES: usize = 1500;
/// How much of each addition is compared with the other.
const COMPARED_BYTES_MAX: usize = 64 * 1024;
const COMPARED_LINES_MAX: usize = 60;
const STEPS_PER_BYTE: usize = 20;

/// All of these different blocks of lines as one, in an order that depends only on their text.
pub(super) fn combine(blocks: &[&str], at: usize, context: Context<'_, '_>) -> Option<String> {
    let mut blocks = blocks.to_vec();
    blocks.sort_by_cached_key(|block| order(block));
    let mut combined = String::new();
    for block in blocks {
        combined = if combined.is_empty() { block.to_owned() } else { combine_two(&combined, block, at, context)? };
    }
    Some(combined)
}

/// What continues the lines above comes first: a block that opens with no blank line, and the deeper of two.
/// After that the order is alphabetical, which keeps a sorted list sorted.
fn order(block: &str) -> (bool, Reverse<usize>, String, &str) {
    let opening = filled_lines(block).next().unwrap_or("");
    (block.lines().next().is_none_or(is_blank), Reverse(indent(opening)), start_of(opening).to_lowercase(), block)
}

fn combine_two(a: &str, b: &str, at: usize, context: Context<'_, '_>) -> Option<String> {
    let (a_lines, b_lines) = (Pieces::lines(a), Pieces::lines(b));
    let hunks = a_lines.byte_diff(&b_lines, context.budget);
    if hunks.iter().all(|hunk| is_blank(&a[hunk.old.clone()])) && !is_blank(a) {
        return Some(b.to_owned());
    }
    if hunks.iter().all(|hunk| is_blank(&b[hunk.new.clone()])) && !is_blank(b) {
        return Some(a.to_owned());
    }
    let usual = Usual::around(at, [a, b], context)?;
    if !usual.share_a_line(a, b) {
        return (!usual.are_variants(a, b, context.style)).then(|| [a, separator(a, b, at, context), b].concat());
    }
    // Lines of a flat list can be kept once each. With nesting, they are two bodies for one heading.
    let mut depths = filled_lines(a).chain(filled_lines(b)).map(indent);
    let depth = depths.next();
    if depths.any(|other| Some(other) != depth) {
        return None;
    }
    let only_a: String = hunks.iter().map(|hunk| &a[hunk.old.clone()]).collect();
    let only_b: String = hunks.iter().map(|hunk| &b[hunk.new.clone()]).collect();
    if usual.share_a_line(&only_a, &only_b) || usual.are_variants(&only_a, &only_b, context.style) {
        return None;
    }
    let (mut combined, mut done) = (String::new(), 0);
    for hunk in hunks {
        let mut own = [&a[hunk.old.clone()], &b[hunk.new]];
        own.sort_unstable_by_key(|block| order(block));
        combined.extend([&a[done..hunk.old.start], own[0], own[1]]);
        done = hunk.old.end;
    }
    Some(combined + &a[done..])
}

/// A blank line, if each block was written as a paragraph of its own and they would otherwise run together.
fn separator(a: &str, b: &str, at: usize, context: Context<'_, '_>) -> &'static str {
    let (above, below) = context.base.split_at(at);
    let run_together = !a.ends_with("\n\n") && !b.starts_with('\n');
    let stood_alone = above.ends_with("\n\n") && (below.is_empty() || below.starts_with('\n'));
    let is_passage = |block: &str| filled_lines(block).nth(1).is_some();
    if context.style == Style::Prose && run_together && stood_alone && is_passage(a) && is_passage(b) {
        "\n"
    } else {
        ""
    }
}

/// Whether two texts, written side by side at `at`, say partly the same, so that keeping both would say it twice.
pub(super) fn are_related(a: &str, b: &str, at: usize, context: Context<'_, '_>) -> bool {
    if words(a).next().is_none() || words(b).next().is_none() {
        return false;
    }
    let mut a_words = words(start_of(a)).collect::<HashSet<_>>();
    if !words(start_of(b)).any(|word| a_words.remove(word)) {
        return false;
    }
    Usual::around(at, [a, b], context)
        .is_none_or(|usual| usual.share_a_line(a, b) || usual.are_variants(a, b, context.style))
}

/// The lines and terms that recur near a place in the base. Two additions share those without being related.
struct Usual<'a> {
    lines: HashSet<&'a str>,
    terms: HashSet<u64>,
    labels: HashSet<&'a str>,
}

impl<'a> Usual<'a> {
    /// `None` when there is no budget left to compare the two additions.
    fn around(at: usize, [a, b]: [&str; 2], context: Context<'a, '_>) -> Option<Self> {
        let base = context.base;
        let start = base.floor_char_boundary(at.saturating_sub(SURROUNDING_BYTES));
        let text = &base[start..base.floor_char_boundary(at + SURROUNDING_BYTES)];
        let bytes = text.len() / 4 + (a.len() + b.len()).min(2 * COMPARED_BYTES_MAX);
        context.budget.spend(bytes * STEPS_PER_BYTE).then_some(())?;
        let mut lines_with: HashMap<u64, usize> = HashMap::new();
        for term in filled_lines(text).flat_map(terms) {
            *lines_with.entry(term).or_default() += 1;
        }
        let recurring = lines_with.into_iter().filter(|&(_, lines)| lines > 1).map(|(term, _)| term);
        let labels: HashSet<&str> = filled_lines(text).filter_map(label).collect();
        // In code, one statement of the same kind just above is pattern enough, as with a second and third `import`.
        let opens_alike = |line: &&str| [a, b].iter().all(|block| words(block).next() == words(line).next());
        let model = base[start..at].lines().next_back().filter(|_| context.style == Style::Code).filter(opens_alike);
        Some(Self {
            lines: filled_lines(text).map(str::trim).collect(),
            terms: recurring.chain(labels.iter().copied().chain(model).flat_map(terms)).collect(),
            labels,
        })
    }

    fn telling_terms(&self, text: &str) -> Vec<u64> {
        let new_lines = filled_lines(text).filter(|line| !self.lines.contains(line.trim()));
        let mut telling: Vec<u64> = new_lines.flat_map(terms).filter(|term| !self.terms.contains(term)).collect();
        telling.sort_unstable();
        telling.dedup();
        telling
    }

    fn share_a_line(&self, a: &str, b: &str) -> bool {
        let a_lines: HashSet<&str> = filled_lines(start_of(a)).map(str::trim).collect();
        let is_telling = |line: &str| !self.lines.contains(line) && words(line).next().is_some();
        filled_lines(start_of(b)).map(str::trim).any(|line| a_lines.contains(line) && is_telling(line))
    }

    fn are_variants(&self, a: &str, b: &str, style: Style) -> bool {
        let (a, b) = (start_of(a), start_of(b));
        if mostly_shared(&self.telling_terms(a), &self.telling_terms(b)) {
            return true;
        }
        let [a_lines, b_lines] = [a, b].map(|block| self.outer_lines(block));
        let same_setting = |a: &str, b: &str| {
            let short = |line| style == Style::Code || words(line).count() <= 4;
            label(a).is_some_and(|name| label(b) == Some(name) && !self.labels.contains(name)) && short(a) && short(b)
        };
        a_lines.iter().any(|(a, a_terms)| {
            b_lines.iter().any(|(b, b_terms)| a != b && (same_setting(a, b) || mostly_shared(a_terms, b_terms)))
        })
    }

    /// The least indented lines of a block, which say what it is about, with their telling terms.
    fn outer_lines<'t>(&self, block: &'t str) -> Vec<(&'t str, Vec<u64>)> {
        let depth = filled_lines(block).map(indent).min();
        let outer = filled_lines(block).filter(|line| Some(indent(line)) == depth);
        outer.take(COMPARED_LINES_MAX).map(|line| (line, self.telling_terms(line))).collect()
    }
}

fn start_of(text: &str) -> &str {
    &text[..text.floor_char_boundary(COMPARED_BYTES_MAX)]
}

/// The sorted, distinct words of `text` in lower case. Unspaced scripts count by pairs of characters.
fn terms(text: &str) -> Vec<u64> {
    let mut previous = 0;
    let mut terms: Vec<u64> = tokens(text)
        .filter_map(|token| {
            let spelling = &text[token.start..token.end];
            let own = match spelling.contains(char::is_uppercase) {
                true => hash(&spelling.to_lowercase()),
                false => hash(spelling),
            };
            let before = std::mem::replace(&mut previous, if token.kind == Kind::Character { own } else { 0 });
            match token.kind {
                Kind::Word => Some(own),
                Kind::Character => Some(hash_all([before, own])),
                Kind::Symbol => None,
            }
        })
        .collect();
    terms.sort_unstable();
    terms.dedup();
    terms
}

/// Whether more than half of the terms in two sorted sets are in both.
fn mostly_shared(a: &[u64], b: &[u64]) -> bool {
    let shared = a.iter().filter(|term| b.binary_search(term).is_ok()).count();
    4 * shared > a.len() + b.len()
}

/// The name that a line such as `port = 80` or `Deadline: Friday` gives a value to.
fn label(line: &str) -> Option<&str> {
    let (name, value) = line.split_once([':', '=', '：'])?;
    let is_path = value.starts_with([':', '/']) || name.ends_with(['+', '-']);
    let is_time = name.ends_with(char::is_numeric) && value.starts_with(char::is_numeric) && !line.contains('=');
    (!is_path && !is_time && !name.contains('(') && words(name).next().is_some()).then(|| name.trim())
}
