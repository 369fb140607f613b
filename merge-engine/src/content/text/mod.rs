//! Merges any number of texts with `\n` line ends: by lines first, then by words where lines clash.
//!
//! The result lists what is agreed and what is in dispute. How to show a dispute is left to the caller.

mod additions;
mod impact;
pub mod lines;
mod reconcile;
pub mod tokens;
pub mod words;

use std::borrow::Cow;
use std::ops::Range;

use self::lines::Pieces;
use self::tokens::{is_blank, is_space};
use super::diff::{Budget, Hunk};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Whitespace is layout, and gives way to changes of the words.
    Prose,
    /// Whitespace may carry meaning.
    Code,
}

pub enum Part<'a> {
    Agreed(Cow<'a, str>),
    /// A true conflict. Only the sides that changed this stretch of the base are listed, in their order.
    Conflict {
        base: &'a str,
        variants: Vec<Variant>,
    },
}

/// What one side made of a stretch of the base.
pub struct Variant {
    pub side: usize,
    pub text: String,
}

#[derive(Default)]
pub struct TextMerge<'a> {
    pub parts: Vec<Part<'a>>,
    /// Whether any stretch was changed by several sides, even in agreement.
    pub overlapped: bool,
}

impl TextMerge<'_> {
    /// The text with each conflict decided for its earliest side, and the sides that lose by that.
    pub fn earliest_wins(&self) -> (String, Vec<usize>) {
        let (mut text, mut overruled) = (String::new(), Vec::new());
        for part in &self.parts {
            match part {
                Part::Agreed(agreed) => text.push_str(agreed),
                Part::Conflict { variants, .. } => {
                    let winner = &variants[0].text;
                    text.push_str(winner);
                    overruled.extend(variants.iter().filter(|other| other.text != *winner).map(|other| other.side));
                }
            }
        }
        overruled.sort_unstable();
        overruled.dedup();
        (text, overruled)
    }
}

/// One side's operation: the bytes `old` of the base give way to `text`.
#[derive(Clone, Debug)]
struct Edit<'a> {
    side: usize,
    old: Range<usize>,
    text: &'a str,
}

/// What every step of one merge needs to know.
#[derive(Clone, Copy)]
struct Context<'a, 'b> {
    base: &'a str,
    style: Style,
    budget: &'b Budget,
}

pub fn merge<'a>(base: &'a str, sides: &[&'a str], style: Style, budget: &Budget) -> TextMerge<'a> {
    let base_lines = Pieces::lines(base);
    let mut hunks: Vec<(usize, Hunk)> = Vec::new();
    for (side, text) in sides.iter().enumerate() {
        hunks.extend(base_lines.byte_diff(&Pieces::lines(text), budget).into_iter().map(|hunk| (side, hunk)));
    }
    hunks.sort_by_key(|(_, hunk)| (hunk.old.start, hunk.old.end));
    let context = Context { base, style, budget };
    let mut output = Output { context, at: 0, merge: TextMerge::default() };
    let mut rest = &hunks[..];
    while !rest.is_empty() {
        let (region, after) = rest.split_at(region_len(base, rest));
        let edit = |(side, hunk): &(usize, Hunk)| Edit {
            side: *side,
            old: hunk.old.clone(),
            text: &sides[*side][hunk.new.clone()],
        };
        let by_lines: Vec<Edit<'a>> = region.iter().map(edit).collect();
        if by_lines.windows(2).any(|pair| impact::lines_meet(&pair[0], &pair[1], context)) {
            output.write_words(word_edits(region, sides, context));
        } else {
            output.write_lines(by_lines);
        }
        rest = after;
    }
    output.copy_base_to(base.len());
    output.merge
}

/// How many of these line hunks have nothing but blank lines between them.
fn region_len(base: &str, hunks: &[(usize, Hunk)]) -> usize {
    let mut end = hunks[0].1.old.end;
    let near = |(_, hunk): &&(usize, Hunk)| {
        let near = hunk.old.start <= end || is_blank(&base[end..hunk.old.start]);
        end = end.max(hunk.old.end);
        near
    };
    hunks.iter().take_while(near).count()
}

/// The edits in a region where the sides' lines meet, narrowed down to words and sorted by position.
fn word_edits<'a>(region: &[(usize, Hunk)], sides: &[&'a str], context: Context<'a, '_>) -> Vec<Edit<'a>> {
    let mut edits = Vec::new();
    for (side, text) in sides.iter().enumerate() {
        let mut stretches: Vec<Hunk> = Vec::new();
        for (_, hunk) in region.iter().filter(|(owner, _)| *owner == side) {
            // Blank lines match by chance, so the words on both sides of them are compared as one stretch.
            match stretches.last_mut().filter(|last| is_blank(&context.base[last.old.end..hunk.old.start])) {
                Some(last) => (last.old.end, last.new.end) = (hunk.old.end, hunk.new.end),
                None => stretches.push(hunk.clone()),
            }
        }
        let refined = stretches.iter().flat_map(|stretch| words::refine(context.base, text, stretch, context.budget));
        edits.extend(refined.map(|hunk| Edit { side, old: hunk.old, text: &text[hunk.new] }));
    }
    edits.sort_by_key(|edit| (edit.old.start, edit.old.end));
    impact::part_deletions(&mut edits, context.base);
    edits
}

struct Output<'a, 'b> {
    context: Context<'a, 'b>,
    /// How much of the base is dealt with.
    at: usize,
    merge: TextMerge<'a>,
}

impl<'a> Output<'a, '_> {
    fn copy_base_to(&mut self, end: usize) {
        if end > self.at {
            self.merge.parts.push(Part::Agreed(Cow::Borrowed(&self.context.base[self.at..end])));
            self.at = end;
        }
    }

    fn write(&mut self, old: Range<usize>, part: Part<'a>) {
        self.copy_base_to(old.start);
        self.merge.parts.push(part);
        self.at = old.end;
    }

    /// Writes edits that are either apart or identical.
    fn write_lines(&mut self, edits: Vec<Edit<'a>>) {
        for alike in edits.chunk_by(|a, b| a.old == b.old) {
            self.merge.overlapped |= alike.len() > 1;
            self.write(alike[0].old.clone(), Part::Agreed(Cow::Borrowed(alike[0].text)));
        }
    }

    fn write_words(&mut self, edits: Vec<Edit<'a>>) {
        let context = self.context;
        let is_layout = |edit: &Edit<'_>| context.style == Style::Prose && impact::is_layout(edit, context.base);
        let (mut layout, wording): (Vec<_>, Vec<_>) = edits.into_iter().partition(is_layout);
        layout.sort_by_key(|edit| (edit.old.start, edit.old.end, std::cmp::Reverse(edit.text.len()), edit.text));
        let mut layout = layout.into_iter().peekable();
        let mut last_layout = None;
        for cluster in impact::clusters(&wording, context) {
            let span = cluster[0].old.start..cluster.iter().map(|edit| edit.old.end).max().unwrap_or(0);
            while let Some(edit) = layout.next_if(|edit| edit.old.start < span.start && edit.old.end <= span.start) {
                self.write_layout(edit, &mut last_layout);
            }
            let mut members = cluster.to_vec();
            while let Some(edit) = layout.next_if(|edit| edit.old.start < span.end) {
                let is_own = cluster.iter().any(|member| member.side == edit.side);
                if is_own && edit.old.start >= span.start && edit.old.end <= span.end {
                    members.push(edit);
                } else if edit.old.is_empty() && edit.old.start == span.start {
                    self.write_layout(edit, &mut last_layout);
                } else {
                    self.merge.overlapped = true;
                }
            }
            members.sort_by_key(|edit| (edit.old.start, edit.old.end));
            let (part, shared) = reconcile::reconcile(&members, span.clone(), context);
            self.merge.overlapped |= shared;
            self.write(span, part);
        }
        layout.for_each(|edit| self.write_layout(edit, &mut last_layout));
    }

    /// Applies a change of whitespace, unless that whitespace has been changed already.
    fn write_layout(&mut self, edit: Edit<'a>, last: &mut Option<Edit<'a>>) {
        let same_gap = |last: &Edit<'_>| last.side != edit.side && last.old.end == edit.old.start;
        let base = self.context.base;
        // The other side may have put words into the part of the gap that this edit meant to leave.
        let closes_gap = || {
            let after_word = match self.merge.parts.last() {
                Some(Part::Agreed(text)) if self.at == edit.old.start => text.ends_with(|c| !is_space(c)),
                _ => base[..edit.old.start].ends_with(|c| !is_space(c)),
            };
            edit.text.is_empty() && after_word && !base[edit.old.end..].starts_with(is_space)
        };
        if edit.old.start < self.at || last.as_ref().is_some_and(same_gap) || closes_gap() {
            self.merge.overlapped = true;
            return;
        }
        self.write(edit.old.clone(), Part::Agreed(Cow::Borrowed(edit.text)));
        *last = Some(edit);
    }
}
