//! Merges prose into one text, with true conflicts marked in it.

mod render;
mod settle;
mod shelf;
mod syntax;

use std::collections::HashSet;

use self::render::{Proposal, render};
pub use self::settle::{Foreign, settle};
use self::shelf::Shelf;
pub use self::syntax::find_marks;
use super::Reason;
use super::diff::Budget;
use super::text::tokens::{same_tokens, words};
use super::text::{self, Part, Style, Variant};

/// Nobody could work through more marked text than this; two whole files serve them better.
pub const CONFLICT_BYTES_MAX: usize = 2 * 1024 * 1024;

/// Merges `sides`, which are in a fixed order. `labels` give each one's author, and its place among the marks.
pub fn merge_prose(base: &str, sides: &[&str], labels: &[(usize, &str)], budget: &Budget) -> Result<String, Reason> {
    let shelf = Shelf::new(&[&[base], sides].concat()).ok_or(Reason::TooManyConflicts)?;
    let base = shelf.hide(base);
    let sides: Vec<_> = sides.iter().map(|side| shelf.hide(side)).collect();
    let sides: Vec<&str> = sides.iter().map(AsRef::as_ref).collect();
    let parts = text::merge(&base, &sides, Style::Prose, budget).parts;
    if parts.iter().map(conflict_bytes).sum::<usize>() > CONFLICT_BYTES_MAX {
        return Err(Reason::TooManyConflicts);
    }
    let mut merged = String::with_capacity(base.len());
    for part in parts {
        match part {
            Part::Agreed(text) => merged.push_str(&shelf.reveal(&text)),
            Part::Conflict { base, mut variants } => {
                variants.sort_by_key(|variant| labels[variant.side].0);
                let marked = mark_conflict(&base, &variants, labels, &shelf, budget);
                if variants
                    .iter()
                    .any(|side| drops_new_words(&shelf.reveal(&side.text), [&shelf.reveal(&base), &marked]))
                {
                    return Err(Reason::EditInMark);
                }
                merged.push_str(&marked);
            }
        }
    }
    Ok(merged)
}

/// Opening up a mark of deleted text drops what it holds. That may be words that someone typed into it, or a note
/// that only reads like a mark.
fn drops_new_words(side: &str, base_and_merge: [&str; 2]) -> bool {
    let deletions = find_marks(side).into_iter().filter(|mark| mark.action == syntax::Action::Delete);
    let deleted: Vec<String> = deletions.map(|mark| mark.text()).collect();
    if deleted.is_empty() {
        return false;
    }
    let known: HashSet<&str> = base_and_merge.into_iter().flat_map(words).collect();
    deleted.iter().flat_map(|text| words(text)).any(|word| !known.contains(word))
}

fn conflict_bytes(part: &Part<'_>) -> usize {
    const MARK_BYTES: usize = 16;
    match part {
        Part::Agreed(_) => 0,
        Part::Conflict { base, variants } => {
            base.len() + variants.iter().map(|v| MARK_BYTES + v.text.len()).sum::<usize>()
        }
    }
}

fn mark_conflict(
    base: &str,
    variants: &[Variant],
    labels: &[(usize, &str)],
    shelf: &Shelf<'_>,
    budget: &Budget,
) -> String {
    let all = proposals(base, variants, labels, shelf);
    let plain_base = base.replace(|character| shelf.is_stand_in(character), "");
    // Marks that already say all there is to say stay as they are.
    let says_all = |variant: &&Variant| {
        plain_base == base && proposals(base, std::slice::from_ref(variant), labels, shelf).len() == all.len()
    };
    match (&all[..], variants.iter().find(says_all)) {
        (_, Some(marked)) if all.len() > 1 => shelf.reveal(&marked.text).into_owned(),
        ([only], _) => only.text.clone(),
        _ => render(&plain_base, &all, budget),
    }
}

/// The distinct texts in dispute. A variant that holds marks is opened up into what each of their authors wanted.
fn proposals(base: &str, variants: &[Variant], labels: &[(usize, &str)], shelf: &Shelf<'_>) -> Vec<Proposal> {
    let someone_settled = variants.iter().any(|variant| !variant.text.contains(|c| shelf.is_stand_in(c)));
    let settled: HashSet<char> = base.chars().filter(|&c| someone_settled && shelf.is_stand_in(c)).collect();
    let mut proposals: Vec<Proposal> = Vec::new();
    // Marks keep an author's words but not always their spacing, so what comes out of them is compared by words.
    let any_marked = variants.iter().any(|variant| variant.text.contains(|c| shelf.is_stand_in(c)));
    let mut propose = |author: &str, text: String| {
        let is_same = |other: &&mut Proposal| other.text == text || (any_marked && same_tokens(&other.text, &text));
        let Some(same) = proposals.iter_mut().find(is_same) else {
            return proposals.push(Proposal { author: author.to_owned(), text });
        };
        for name in author.split('+') {
            if !same.author.split('+').any(|known| known == name) {
                same.author = format!("{}+{name}", same.author);
            }
        }
        same.text = text.min(std::mem::take(&mut same.text));
    };
    for variant in variants {
        let text = variant.text.replace(|c| settled.contains(&c), "");
        let text = shelf.reveal(&text);
        let authors = authors(&text);
        for author in &authors {
            propose(author, settle(&text, author, Foreign::Reject));
        }
        if authors.is_empty() {
            propose(labels[variant.side].1, text.into_owned());
        }
    }
    proposals
}

/// The authors of the marks in `text`, in the order in which they first appear.
pub fn authors(text: &str) -> Vec<String> {
    let mut seen = HashSet::new();
    find_marks(text).into_iter().filter(|mark| seen.insert(mark.author)).map(|mark| mark.author.to_owned()).collect()
}

/// Whether `text` holds a mark that `other` lacks.
pub fn has_marks_beyond(text: &str, other: &str) -> bool {
    let known: HashSet<&str> = find_marks(other).into_iter().map(|mark| &other[mark.span]).collect();
    find_marks(text).into_iter().any(|mark| !known.contains(&text[mark.span]))
}
