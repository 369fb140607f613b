//! Merges JSON by key and by element, keeping the formatting of the file.

use std::borrow::Cow;
use std::collections::HashMap;

use super::json_syntax::{Container, Item, duplicate_keys, significant, spacing, split_document};
use super::records::{NAMING_KEYS, Origins, Record, Slot, all_distinct, line_up, repeats_a_key, trace};
use super::{Outcome, Pair, merge_layout, merge_sentence, sole_change};
use crate::content::diff::{Budget, hash, hash_all};
use crate::content::text::tokens::is_blank;

const STEPS_PER_BYTE: usize = 1;
const STEPS_PER_ITEM: usize = 40;

/// `None` if a version is not JSON, or is too large or deep to take apart.
pub(super) fn merge(Pair { base, sides, winner }: Pair<'_>, budget: &Budget) -> Option<Outcome> {
    let duplicates = duplicate_keys(sides[0])?.max(duplicate_keys(sides[1])?);
    let base = if is_blank(base) { ["", "", base] } else { duplicate_keys(base).and(split_document(base))? };
    let [first, second] = [split_document(sides[0])?, split_document(sides[1])?];
    let mut merger = Merger { text: String::new(), disputed: false, winner, budget };
    merger.trivia(base[0], [first[0], second[0]]);
    merger.value(base[1], [first[1], second[1]])?;
    merger.trivia(base[2], [first[2], second[2]]);
    (duplicate_keys(&merger.text)? <= duplicates).then_some(Outcome { text: merger.text, disputed: merger.disputed })
}

struct Merger<'b> {
    text: String,
    disputed: bool,
    winner: usize,
    budget: &'b Budget,
}

impl Merger<'_> {
    /// An empty `base` stands for a value that both sides added.
    fn value(&mut self, base: &str, sides: [&str; 2]) -> Option<()> {
        if let Some(value) = sole_change(base, sides) {
            self.text.push_str(value);
            return Some(());
        }
        self.budget.spend((base.len() + sides[0].len() + sides[1].len()) * STEPS_PER_BYTE).then_some(())?;
        let opens = |bracket: char| sides.iter().all(|side| side.starts_with(bracket));
        let same_kind = base.bytes().next() == sides[0].bytes().next();
        // Two new arrays are two values, whereas two new objects are two sets of keys.
        if opens('{') || (opens('[') && same_kind) {
            let base = if same_kind { Container::parse(base)? } else { Container::default() };
            return self.container(&base, [&Container::parse(sides[0])?, &Container::parse(sides[1])?]);
        }
        let by_meaning = sole_change(wording(base), sides.map(wording));
        let value = match by_meaning.and_then(|meaning| sides.into_iter().find(|side| wording(side) == meaning)) {
            Some(value) => Some(Cow::Borrowed(value)),
            None if opens('"') && same_kind => {
                let merged = merge_sentence(base, sides, self.budget);
                merged.filter(|merged| serde_json::from_str::<String>(merged).is_ok()).map(Cow::Owned)
            }
            None => None,
        };
        self.disputed |= value.is_none();
        self.text.push_str(value.as_deref().unwrap_or(sides[self.winner]));
        Some(())
    }

    /// Whitespace is never disputed, but comments are.
    fn trivia(&mut self, base: &str, sides: [&str; 2]) {
        let words = |text: &str| hash_all(text.split_whitespace().map(hash));
        let wording = sole_change(words(base), sides.map(words));
        self.disputed |= wording.is_none();
        let worded = || sides.into_iter().find(|side| Some(words(side)) == wording);
        self.text.push_str(sole_change(base, sides).or_else(worded).unwrap_or(sides[self.winner]));
    }

    fn container(&mut self, base: &Container<'_>, sides: [&Container<'_>; 2]) -> Option<()> {
        let is_object = sides[0].is_object;
        let versions = [base, sides[0], sides[1]];
        self.budget.spend(versions.iter().map(|version| version.items.len() * STEPS_PER_ITEM).sum()).then_some(())?;
        let [old, first, second] = if is_object { versions.map(members) } else { elements(versions) };
        let origins =
            [&first, &second].map(|side| if is_object { by_key(&old, side) } else { trace(&old, side, self.budget) });
        let text =
            |side: usize, at: usize| if is_object { sides[side].items[at].key } else { sides[side].items[at].value };
        // The order of keys means nothing, so it is never disputed, and must not depend on who wins.
        let winner = if is_object { 0 } else { self.winner };
        let (mut slots, order_disputed) = line_up(&old, [&first, &second], [&origins[0], &origins[1]], winner, text);
        self.disputed |= !is_object && (order_disputed || repeats_a_key(&slots, &old, [&first, &second]));
        slots.retain(|slot| self.survives(slot, base, sides));
        let (opening, closing) = if is_object { ('{', '}') } else { ('[', ']') };
        self.text.push(opening);
        let Some(last) = slots.len().checked_sub(1) else {
            let emptied = sides.into_iter().find(|side| side.items.is_empty()).map_or("", |side| side.foot);
            match versions.iter().all(|version| is_blank(version.foot)) {
                true => self.text.push_str(emptied),
                false => self.trivia(base.foot, sides.map(|side| side.foot)),
            }
            self.text.push(closing);
            return Some(());
        };
        let layout = Layout::merge(versions);
        let mut in_line_comment = false;
        for (index, slot) in slots.into_iter().enumerate() {
            let (old, new) = versions_of(slot, base, sides)?;
            let indent = layout.indent(index, slot, versions);
            self.end_comment(in_line_comment, indent);
            self.text.push_str(indent);
            self.trivia(old.comments, new.map(|item| item.comments));
            self.text.push_str(merge_layout(old.key, new.map(|item| item.key)));
            self.trivia(old.colon, new.map(|item| item.colon));
            self.value(old.value, new.map(|item| item.value))?;
            self.trivia(old.before_comma, new.map(|item| item.before_comma));
            if index < last || layout.trailing_comma {
                self.text.push(',');
            }
            let note_start = self.text.len();
            self.trivia(old.note, new.map(|item| item.note));
            in_line_comment = self.text[note_start..].contains("//");
        }
        // An empty container says nothing about how a filled one is closed.
        let foot = |version: &Container<'_>| (!version.items.is_empty() || !is_blank(version.foot)).then_some(());
        let feet = sides.map(|side| foot(side).map_or(base.foot, |()| side.foot));
        self.end_comment(in_line_comment, merge_layout(base.foot, feet));
        self.trivia(base.foot, feet);
        self.text.push(closing);
        Some(())
    }

    /// Keeps a `//` comment from swallowing what follows it.
    fn end_comment(&mut self, in_line_comment: bool, next: &str) {
        if in_line_comment && !next.starts_with('\n') {
            self.text.push('\n');
        }
    }

    /// An item that one side removed goes, unless the other changed it and wins that dispute.
    fn survives(&mut self, slot: &Slot, base: &Container<'_>, sides: [&Container<'_>; 2]) -> bool {
        let (old, keeper, at) = match (slot.base, slot.sides) {
            (Some(old), [Some(at), None]) => (&base.items[old], 0, at),
            (Some(old), [None, Some(at)]) => (&base.items[old], 1, at),
            _ => return true,
        };
        let kept = &sides[keeper].items[at];
        let parts =
            |item: &Item<'_>| [item.comments, item.colon, item.value, item.before_comma, item.note].map(wording);
        let changed = parts(kept) != parts(old);
        self.disputed |= changed;
        changed && keeper == self.winner
    }
}

/// An item in the base and in each side. One that only one side holds is given as both sides'.
fn versions_of<'a>(slot: Slot, base: &Container<'a>, sides: [&Container<'a>; 2]) -> Option<(Item<'a>, [Item<'a>; 2])> {
    let [first, second] = [0, 1].map(|side| slot.sides[side].map(|at| sides[side].items[at]));
    Some((slot.base.map_or_else(Item::default, |at| base.items[at]), [first.or(second)?, second.or(first)?]))
}

/// How a container sets out its items.
struct Layout<'a> {
    first: &'a str,
    later: &'a str,
    /// Whether a side changed the layout, so that the other's new items must follow suit.
    changed: bool,
    trailing_comma: bool,
}

impl<'a> Layout<'a> {
    fn merge(versions: [&Container<'a>; 3]) -> Self {
        let indent = |at: usize| {
            let [base, first, second] = versions.map(|version| version.items.get(at).map(|item| item.indent));
            let merged = merge_layout(base, [first.or(base), second.or(base)]);
            (merged, base.is_some() && merged != base)
        };
        let ((first, first_changed), (later, later_changed)) = (indent(0), indent(1));
        let first = first.unwrap_or("");
        let is_tight = versions.iter().flat_map(|version| version.items.first()).any(|item| item.colon == ":");
        let later = later.unwrap_or(if first.contains('\n') || is_tight { first } else { " " });
        let trailing_comma = merge_layout(versions[0].trailing_comma, [1, 2].map(|side| versions[side].trailing_comma));
        Self { first, later, changed: first_changed || later_changed, trailing_comma }
    }

    /// The whitespace before the item that comes `index`th in the merge.
    fn indent(&self, index: usize, slot: Slot, versions: [&Container<'a>; 3]) -> &'a str {
        if index == 0 {
            return self.first;
        }
        let own =
            |version: usize, at: Option<usize>| at.filter(|&at| at > 0).map(|at| versions[version].items[at].indent);
        let (base, [first, second]) = (own(0, slot.base), [own(1, slot.sides[0]), own(2, slot.sides[1])]);
        let follows_suit = self.changed && slot.base.is_none();
        merge_layout(base, [first.or(base), second.or(base)]).filter(|_| !follows_suit).unwrap_or(self.later)
    }
}

/// A hash of a value that ignores its formatting.
fn content(value: &str) -> u64 {
    hash_all(significant(value).map(hash))
}

/// The same with the words of its comments.
fn wording(value: &str) -> u64 {
    hash_all(spacing(value).flat_map(str::split_whitespace).map(hash).chain([content(value)]))
}

/// A key that repeats is told apart by how often it came before.
fn members(object: &Container<'_>) -> Vec<Record> {
    let mut seen: HashMap<u64, u64> = HashMap::new();
    let record = |item: &Item<'_>| {
        let name = hash(&item.name());
        let key = hash_all([name, *seen.entry(name).and_modify(|count| *count += 1).or_default()]);
        Record { content: key, key: Some(key), fields: Vec::new() }
    };
    object.items.iter().map(record).collect()
}

fn by_key(base: &[Record], side: &[Record]) -> Origins {
    let places: HashMap<u64, usize> = base.iter().enumerate().map(|(at, record)| (record.content, at)).collect();
    side.iter().map(|record| places.get(&record.content).copied()).collect()
}

/// The elements of three versions of an array, keyed by a naming member if they all have one that is unique.
fn elements(arrays: [&Container<'_>; 3]) -> [Vec<Record>; 3] {
    let naming_keys = NAMING_KEYS.map(hash);
    let describe = |item: &Item<'_>| {
        let Some(inner) = Container::parse(item.value) else {
            return (Record { content: content(item.value), ..Record::default() }, [None; NAMING_KEYS.len()]);
        };
        let part = |item: &Item<'_>| (hash(&item.name()), content(item.value));
        let parts: Vec<(u64, u64)> = inner.items.iter().map(part).collect();
        let names = naming_keys.map(|key| parts.iter().find(|part| part.0 == key).map(|part| part.1));
        let mut fields: Vec<u64> = parts.into_iter().map(|part| hash_all(<[u64; 2]>::from(part))).collect();
        let content = hash_all(fields.iter().copied().chain([u64::from(inner.is_object)]));
        fields.sort_unstable();
        (Record { content, key: None, fields }, names)
    };
    let described = arrays.map(|array| array.items.iter().map(describe).collect::<Vec<_>>());
    let names_all = |&key: &usize| {
        described.iter().all(|array| {
            array.iter().all(|(_, names)| names[key].is_some())
                && all_distinct(array.iter().filter_map(|(_, names)| names[key]))
        })
    };
    let key = (0..NAMING_KEYS.len()).find(names_all);
    described.map(|array| {
        array.into_iter().map(|(record, names)| Record { key: key.and_then(|key| names[key]), ..record }).collect()
    })
}
