//! Narrows a changed stretch of text down to the words and the whitespace that changed.

use std::ops::Range;

use super::lines::{Pieces, is_line_start};
use super::tokens::{Kind, Token, is_blank, is_space, is_unspaced, tokens};
use crate::content::diff::{Budget, Hunk, Sequence, common_len, diff, hash, slide, unchanged};

/// Longer stretches are first compared by phrases, which costs far less for each byte.
const DIRECT_BYTES_MAX: usize = 64 * 1024;
/// What is still longer after that counts as rewritten whole.
pub const WORD_DIFF_BYTES_MAX: usize = 2 * 1024 * 1024;
pub const WORD_DIFF_STEPS_PER_BYTE: usize = 8;
const WORD_DIFF_STEPS_MIN: usize = 200;
const PHRASE_BYTES_MAX: usize = 2048;

/// The edits, as byte ranges, that turn all of `old` into all of `new`.
pub fn word_diff(old: &str, new: &str, budget: &Budget) -> Vec<Hunk> {
    refine(old, new, &Hunk { old: 0..old.len(), new: 0..new.len() }, budget)
}

/// The edits, as byte ranges, within one `stretch` of the two texts.
pub fn refine(old: &str, new: &str, stretch: &Hunk, budget: &Budget) -> Vec<Hunk> {
    let mut edits = Vec::new();
    if stretch.old.len() + stretch.new.len() <= DIRECT_BYTES_MAX {
        by_tokens(old, new, stretch, budget, &mut edits);
    } else {
        for narrower in by_phrases(old, new, stretch, budget) {
            by_tokens(old, new, &narrower, budget, &mut edits);
        }
    }
    edits
}

fn by_phrases(old: &str, new: &str, stretch: &Hunk, budget: &Budget) -> Vec<Hunk> {
    let (a, b) = (&old.as_bytes()[stretch.old.clone()], &new.as_bytes()[stretch.new.clone()]);
    let head = common_len(a.iter(), b.iter());
    let head = (0..head).rev().find(|&at| can_cut(a, at)).unwrap_or(0);
    let tail = common_len(a[head..].iter().rev(), b[head..].iter().rev());
    let tail = (0..tail.saturating_sub(3)).rev().find(|&len| can_cut(a, a.len() - len)).unwrap_or(0);
    let (old_start, new_start) = (stretch.old.start + head, stretch.new.start + head);
    let old_phrases = phrases(&old[old_start..stretch.old.end - tail]);
    let new_phrases = phrases(&new[new_start..stretch.new.end - tail]);
    let place = |hunk: Hunk| Hunk { old: shifted(hunk.old, old_start), new: shifted(hunk.new, new_start) };
    old_phrases.byte_diff(&new_phrases, budget).into_iter().map(place).collect()
}

fn shifted(range: Range<usize>, by: usize) -> Range<usize> {
    range.start + by..range.end + by
}

/// Whether `at` is surely between two tokens: before a letter that follows a separator, or between Han characters.
fn can_cut(text: &[u8], at: usize) -> bool {
    let is_han = |lead: u8| (0xE4..=0xE9).contains(&lead);
    match (&text[..at], text.get(at)) {
        ([.., b' ' | b'\n' | b',' | b';' | b'>' | b'"'], Some(&next)) => {
            next.is_ascii_alphabetic() || matches!(next, 0xC3 | 0xCE..=0xD1) || is_han(next)
        }
        ([.., lead, _, _], Some(&next)) => is_han(*lead) && is_han(next),
        _ => false,
    }
}

/// Cuts where the last few bytes say so, so that two versions agree on the cuts again soon after an edit.
fn phrases(text: &str) -> Pieces<'_> {
    let bytes = text.as_bytes();
    let (mut recent, mut last_cut) = (0u64, 0);
    let cuts = (1..bytes.len()).filter(|&at| {
        recent = recent << 8 | u64::from(bytes[at - 1]);
        let wanted = recent.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 60 == 0 || at - last_cut > PHRASE_BYTES_MAX;
        let cut = wanted && can_cut(bytes, at);
        if cut {
            last_cut = at;
        }
        cut
    });
    Pieces::cut(text, cuts)
}

/// The tokens of one stretch of a text, placed within the whole text.
struct Stretch<'a> {
    text: &'a str,
    range: Range<usize>,
    tokens: Vec<Token>,
    hashes: Vec<u64>,
}

impl<'a> Stretch<'a> {
    fn new(text: &'a str, range: Range<usize>) -> Self {
        let place = |token: Token| Token { start: token.start + range.start, end: token.end + range.start, ..token };
        let tokens: Vec<Token> = tokens(&text[range.clone()]).map(place).collect();
        let hashes = tokens.iter().map(|token| hash(&text[token.start..token.end])).collect();
        Self { text, range, tokens, hashes }
    }

    fn token(&self, index: usize) -> &'a str {
        &self.text[self.tokens[index].start..self.tokens[index].end]
    }

    /// The bytes of these tokens with all the whitespace around them.
    fn padded(&self, tokens: Range<usize>) -> Range<usize> {
        let start = tokens.start.checked_sub(1).map_or(self.range.start, |before| self.tokens[before].end);
        start..self.tokens.get(tokens.end).map_or(self.range.end, |after| after.start)
    }

    /// How natural a place it is, before token `at`, for an edit to start or end.
    fn boundary(&self, at: usize) -> i32 {
        let gap = self.padded(at..at);
        let after_sentence = self.text[..gap.start].ends_with(['.', '!', '?', '。', '！', '？']);
        if self.text[gap.clone()].contains('\n') || is_line_start(self.text, gap.start) {
            5
        } else if !gap.is_empty() || self.text[..gap.start].ends_with(|c| is_unspaced(c) && !char::is_alphabetic(c)) {
            2 + i32::from(after_sentence)
        } else {
            0
        }
    }

    /// The amount of language in these tokens, in half words: two characters of an unspaced script make a word.
    fn weight(&self, tokens: Range<usize>) -> usize {
        let weight = |token: &Token| match token.kind {
            Kind::Word => 2,
            Kind::Character => 1,
            Kind::Symbol => 0,
        };
        self.tokens[tokens].iter().take(64).map(weight).sum()
    }
}

fn by_tokens(old: &str, new: &str, stretch: &Hunk, budget: &Budget, edits: &mut Vec<Hunk>) {
    let size = stretch.old.len() + stretch.new.len();
    if old[stretch.old.clone()] == new[stretch.new.clone()] {
        return;
    }
    let one_sided = stretch.old.is_empty() || stretch.new.is_empty();
    let steps = WORD_DIFF_STEPS_MIN + size * WORD_DIFF_STEPS_PER_BYTE;
    if one_sided || size > WORD_DIFF_BYTES_MAX || !budget.spend(steps) {
        return edits.push(stretch.clone());
    }
    let (a, b) = (Stretch::new(old, stretch.old.clone()), Stretch::new(new, stretch.new.clone()));
    let hunks = slide(diff(&a.hashes, &b.hashes, budget), &a.hashes, &b.hashes, |sequence, at| match sequence {
        Sequence::Old => a.boundary(at),
        Sequence::New => b.boundary(at),
    });
    let hunks = join_across_chance_matches(hunks, &a, &b);
    let kept = unchanged(&hunks, a.tokens.len()).filter(|&(x, y)| a.token(x) == b.token(y));
    let mut next = (0, 0);
    for (x, y) in kept.chain([(a.tokens.len(), b.tokens.len())]) {
        let between = Hunk { old: a.padded(next.0..x), new: b.padded(next.1..y) };
        if old[between.old.clone()] != new[between.new.clone()] {
            split_off_whitespace(old, new, between, edits);
        }
        next = (x + 1, y + 1);
    }
}

/// A rewrite shares a comma or a "the" with the old text by chance. Another side's edit must not be fitted in there.
fn join_across_chance_matches(hunks: Vec<Hunk>, a: &Stretch<'_>, b: &Stretch<'_>) -> Vec<Hunk> {
    let weight = |hunk: &Hunk| a.weight(hunk.old.clone()).max(b.weight(hunk.new.clone()));
    let mut joined: Vec<Hunk> = Vec::with_capacity(hunks.len());
    for mut hunk in hunks {
        while let Some(before) = joined.pop_if(|before| {
            let shared = before.old.end..hunk.old.start;
            let smaller = weight(before).min(weight(&hunk));
            let shared_weight = a.weight(shared.clone());
            let is_slight = shared.len() <= 3 && shared_weight <= 2 && smaller >= 4 + 2 * shared_weight;
            is_slight && !a.text[a.padded(shared)].contains('\n')
        }) {
            hunk = Hunk { old: before.old.start..hunk.old.end, new: before.new.start..hunk.new.end };
        }
        joined.push(hunk);
    }
    joined
}

/// Reports the change between two kept tokens, leaving out the whitespace that stayed.
fn split_off_whitespace(old: &str, new: &str, between: Hunk, edits: &mut Vec<Hunk>) {
    let (a, b) = (&old[between.old.clone()], &new[between.new.clone()]);
    let spaces = |text: &str| {
        (text.len() - text.trim_start_matches(is_space).len(), text.len() - text.trim_end_matches(is_space).len())
    };
    let ((a_lead, a_trail), (b_lead, b_trail)) = (spaces(a), spaces(b));
    let mut head = common_len(a.bytes().take(a_lead), b.bytes());
    let mut tail = common_len(a.bytes().rev().take(a_trail), b.bytes().rev());
    let shorter = a.len().min(b.len());
    if head + tail >= shorter {
        // The edit could sit anywhere in the whitespace. Whole lines are best; else it goes with the word after it.
        let whole_lines = |&at: &usize| {
            let (text, start, len) = match a.len() < b.len() {
                true => (new, between.new.start, b.len() - a.len()),
                false => (old, between.old.start, a.len() - b.len()),
            };
            is_line_start(text, start + at) && is_line_start(text, start + at + len)
        };
        head = (shorter - tail..=head).rev().find(whole_lines).unwrap_or(head);
        tail = shorter - head;
    }
    let mut core = Hunk {
        old: between.old.start + head..between.old.end - tail,
        new: between.new.start + head..between.new.end - tail,
    };
    if is_blank(a) || is_blank(b) {
        return edits.push(core);
    }
    // Re-wrapping around a replaced word is an edit of its own, which may give way to another side's.
    let inner = Hunk {
        old: between.old.start + a_lead..between.old.end - a_trail,
        new: between.new.start + b_lead..between.new.end - b_trail,
    };
    if a_lead > 0 && b_lead > 0 && a[..a_lead] != b[..b_lead] {
        edits.push(Hunk { old: core.old.start..inner.old.start, new: core.new.start..inner.new.start });
        (core.old.start, core.new.start) = (inner.old.start, inner.new.start);
    }
    if a_trail > 0 && b_trail > 0 && a[a.len() - a_trail..] != b[b.len() - b_trail..] {
        edits.push(Hunk { old: core.old.start..inner.old.end, new: core.new.start..inner.new.end });
        core = Hunk { old: inner.old.end..core.old.end, new: inner.new.end..core.new.end };
    }
    edits.push(core);
}
