//! Operational transformation of plain text. `dashboard/assets/operations.js` is the browser's half, and has to give
//! the same results.
//!
//! Positions count UTF-16 code units, as browsers do. An operation says nothing of the text after its last change.

use serde::{Deserialize, Serialize};

/// In JSON a positive number keeps, a negative one deletes, and a string inserts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
enum Written {
    Count(i32),
    Text(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Part {
    Keep(usize),
    Delete(usize),
    Insert(Vec<u16>),
}

/// No part is empty, no two neighbours are of a kind, and an insertion comes before a deletion at the same place.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Written>", into = "Vec<Written>")]
pub struct Operation(Vec<Part>);

/// An operation reaches past the end of the text, or cuts a character in two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Misfit;

impl From<Vec<Written>> for Operation {
    fn from(written: Vec<Written>) -> Self {
        let part = |written| match written {
            Written::Count(count @ 0..) => Part::Keep(count as usize),
            Written::Count(count) => Part::Delete(count.unsigned_abs() as usize),
            Written::Text(text) => Part::Insert(text.encode_utf16().collect()),
        };
        written.into_iter().map(part).collect()
    }
}

impl From<Operation> for Vec<Written> {
    fn from(operation: Operation) -> Self {
        let count = |units: usize| i32::try_from(units).unwrap_or(i32::MAX);
        let written = |part| match part {
            Part::Keep(units) => Written::Count(count(units)),
            Part::Delete(units) => Written::Count(-count(units)),
            Part::Insert(text) => Written::Text(String::from_utf16_lossy(&text)),
        };
        operation.0.into_iter().map(written).collect()
    }
}

impl FromIterator<Part> for Operation {
    fn from_iter<I: IntoIterator<Item = Part>>(all: I) -> Self {
        let mut parts = Vec::new();
        for part in all.into_iter().filter(|part| part.len() > 0) {
            match (&mut parts[..], part) {
                ([.., Part::Keep(last)], Part::Keep(more)) | ([.., Part::Delete(last)], Part::Delete(more)) => {
                    *last = last.saturating_add(more);
                }
                ([.., Part::Insert(last)] | [.., Part::Insert(last), Part::Delete(_)], Part::Insert(more)) => {
                    last.extend(more);
                }
                ([.., Part::Delete(_)], insertion @ Part::Insert(_)) => parts.insert(parts.len() - 1, insertion),
                (_, part) => parts.push(part),
            }
        }
        parts.pop_if(|last| matches!(last, Part::Keep(_)));
        Self(parts)
    }
}

impl Part {
    fn len(&self) -> usize {
        match self {
            Part::Keep(units) | Part::Delete(units) => *units,
            Part::Insert(text) => text.len(),
        }
    }
}

/// Hands out an operation in pieces of any length, and keeps everything after its end.
struct Reader<'a> {
    parts: &'a [Part],
    taken: usize,
}

impl<'a> Reader<'a> {
    fn of(operation: &'a Operation) -> Self {
        Self { parts: &operation.0, taken: 0 }
    }

    fn left(&self) -> usize {
        self.parts.first().map_or(usize::MAX, |part| part.len() - self.taken)
    }

    fn take(&mut self, units: usize) -> Part {
        let Some((part, rest)) = self.parts.split_first() else { return Part::Keep(units) };
        let (start, end) = (self.taken, self.taken + units.min(self.left()));
        (self.parts, self.taken) = if end == part.len() { (rest, 0) } else { (self.parts, end) };
        match part {
            Part::Keep(_) => Part::Keep(end - start),
            Part::Delete(_) => Part::Delete(end - start),
            Part::Insert(text) => Part::Insert(text[start..end].to_vec()),
        }
    }
}

impl Operation {
    /// From changes in the order of the text, each as the units kept before it, the units deleted, and the new text.
    pub fn of_changes<'a>(changes: impl IntoIterator<Item = (usize, usize, &'a str)>) -> Self {
        let parts = |(kept, deleted, text): (usize, usize, &str)| {
            [Part::Keep(kept), Part::Insert(text.encode_utf16().collect()), Part::Delete(deleted)]
        };
        changes.into_iter().flat_map(parts).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Roughly the memory that it takes, in bytes.
    pub fn weight(&self) -> usize {
        let inserted = self.0.iter().map(|part| if let Part::Insert(text) = part { 2 * text.len() } else { 0 });
        size_of_val(&self.0[..]) + inserted.sum::<usize>()
    }

    /// The length that it gives the text.
    pub fn check(&self, text: &[u16]) -> Result<usize, Misfit> {
        let (mut at, mut len) = (0usize, text.len());
        for part in &self.0 {
            if let Part::Insert(inserted) = part {
                len += inserted.len();
                continue;
            }
            at = at.checked_add(part.len()).filter(|at| *at <= text.len()).ok_or(Misfit)?;
            if text.get(at).is_some_and(|unit| (0xDC00..0xE000).contains(unit)) {
                return Err(Misfit);
            }
            len -= if let Part::Delete(units) = part { *units } else { 0 };
        }
        Ok(len)
    }

    /// A misfit leaves the text as it is.
    pub fn apply(&self, text: &mut Vec<u16>) -> Result<(), Misfit> {
        let len = self.check(text)?;
        // A keystroke is done in place.
        match &self.0[..] {
            [Part::Keep(at), Part::Insert(inserted)] => drop(text.splice(at..at, inserted.iter().copied())),
            [Part::Keep(at), Part::Delete(units)] => drop(text.drain(*at..at + units)),
            parts => {
                let (mut new, mut rest) = (Vec::with_capacity(len), &text[..]);
                for part in parts {
                    match part {
                        Part::Keep(units) => new.extend_from_slice(rest.split_off(..*units).unwrap_or_default()),
                        Part::Delete(units) => rest = &rest[*units..],
                        Part::Insert(inserted) => new.extend_from_slice(inserted),
                    }
                }
                new.extend_from_slice(rest);
                *text = new;
            }
        }
        Ok(())
    }

    /// One operation that does this and then `later`.
    pub fn then(&self, later: &Operation) -> Operation {
        let (mut one, mut other, mut parts) = (Reader::of(self), Reader::of(later), Vec::new());
        loop {
            let units = one.left().min(other.left());
            match (one.parts.first(), other.parts.first()) {
                (None, None) => return parts.into_iter().collect(),
                (_, Some(Part::Insert(_))) => parts.push(other.take(usize::MAX)),
                (Some(Part::Delete(_)), _) => parts.push(one.take(usize::MAX)),
                _ => match (one.take(units), other.take(units)) {
                    (Part::Insert(_), Part::Delete(_)) => {}
                    (_, deletion @ Part::Delete(_)) => parts.push(deletion),
                    (earlier, _) => parts.push(earlier),
                },
            }
        }
    }

    /// This operation, for the text that `other` has made of the one that both started from. Where both insert at one
    /// place, `goes_first` puts this one's text before the other's.
    pub fn after(&self, other: &Operation, goes_first: bool) -> Operation {
        let (mut own, mut other, mut parts) = (Reader::of(self), Reader::of(other), Vec::new());
        loop {
            let units = own.left().min(other.left());
            match (own.parts.first(), other.parts.first()) {
                (None, _) => return parts.into_iter().collect(),
                (Some(Part::Insert(_)), rival) if goes_first || !matches!(rival, Some(Part::Insert(_))) => {
                    parts.push(own.take(usize::MAX));
                }
                (_, Some(Part::Insert(_))) => parts.push(Part::Keep(other.take(usize::MAX).len())),
                _ => {
                    if let (part, Part::Keep(_)) = (own.take(units), other.take(units)) {
                        parts.push(part);
                    }
                }
            }
        }
    }

    /// Where a cursor ends up. It stays before what is inserted at its very place.
    pub fn moved(&self, position: usize) -> usize {
        let (mut old, mut new) = (0, position);
        for part in &self.0 {
            match part {
                _ if old >= position => break,
                Part::Keep(units) => old += units,
                Part::Insert(text) => new += text.len(),
                Part::Delete(units) => (new, old) = (new - (position - old).min(*units), old + units),
            }
        }
        new
    }
}
