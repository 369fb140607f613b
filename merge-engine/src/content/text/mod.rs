//! Merges any number of texts with `\n` line ends: by lines first, then by words where lines clash.
//!
//! The result lists what is agreed and what is in dispute. How to show a dispute is left to the caller.

mod additions;
mod impact;
pub mod lines;
mod moves;
mod reconcile;
pub mod tokens;
pub mod words;

use std::borrow::Cow;
use std::ops::Range;

use self::lines::Pieces;
use self::tokens::{is_blank, is_letter, is_space};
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
        base: String,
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
    pub fn has_conflicts(&self) -> bool {
        self.parts.iter().any(|part| matches!(part, Part::Conflict { .. }))
    }

    /// The text with every conflict decided for one side.
    pub fn decided_for(&self, winner: usize) -> String {
        let mut text = String::new();
        for part in &self.parts {
            text.push_str(match part {
                Part::Agreed(agreed) => agreed,
                Part::Conflict { base, variants } => {
                    variants.iter().find(|variant| variant.side == winner).map_or(base, |variant| &variant.text)
                }
            });
        }
        text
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
    let context = Context { base, style, budget };
    let hunks = line_hunks(base, sides, budget);
    let Some(followed) = moves::follow_moves(base, sides, &hunks) else { return merge_hunks(&hunks, sides, context) };
    let sides: Vec<&str> = followed.iter().map(String::as_str).collect();
    let merge = merge_hunks(&line_hunks(base, &sides, budget), &sides, context);
    let detach = |part| match part {
        Part::Agreed(text) => Part::Agreed(Cow::Owned(text.into_owned())),
        Part::Conflict { base, variants } => Part::Conflict { base, variants },
    };
    TextMerge { parts: merge.parts.into_iter().map(detach).collect(), overlapped: merge.overlapped }
}

/// Each side's changes by whole lines, in bytes, sorted by their place in the base.
fn line_hunks(base: &str, sides: &[&str], budget: &Budget) -> Vec<(usize, Hunk)> {
    let base_lines = Pieces::lines(base);
    let mut hunks: Vec<(usize, Hunk)> = Vec::new();
    for (side, text) in sides.iter().enumerate() {
        hunks.extend(base_lines.byte_diff(&Pieces::lines(text), budget).into_iter().map(|hunk| (side, hunk)));
    }
    hunks.sort_by_key(|(_, hunk)| (hunk.old.start, hunk.old.end));
    hunks
}

fn merge_hunks<'a>(hunks: &[(usize, Hunk)], sides: &[&'a str], context: Context<'a, '_>) -> TextMerge<'a> {
    let base = context.base;
    let mut output = Output { context, at: 0, merge: TextMerge::default() };
    let mut rest = hunks;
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
            self.push(Part::Agreed(Cow::Borrowed(&self.context.base[self.at..end])));
            self.at = end;
        }
    }

    fn write(&mut self, old: Range<usize>, part: Part<'a>) {
        self.copy_base_to(old.start);
        self.push(part);
        self.at = old.end;
    }

    /// Parts begin and end between words. If two words touch, each side took away the space that the other relied on.
    fn push(&mut self, part: Part<'a>) {
        if let Part::Agreed(text) = &part {
            if text.is_empty() {
                return;
            }
            let after_word = matches!(self.merge.parts.last(), Some(Part::Agreed(last)) if last.ends_with(is_letter));
            if after_word && text.starts_with(is_letter) {
                self.merge.parts.push(Part::Agreed(Cow::Borrowed(" ")));
            }
        }
        self.merge.parts.push(part);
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
