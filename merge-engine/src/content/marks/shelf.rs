//! Hides the marks that the inputs of a merge already hold, so that it can neither cut one nor put one in another.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use super::syntax::find_marks;

/// The two private-use planes.
const STAND_INS: std::ops::RangeInclusive<char> = '\u{F0000}'..='\u{10FFFD}';

/// One otherwise unused character for each distinct mark.
#[derive(Default)]
pub struct Shelf<'a> {
    stand_ins: BTreeMap<&'a str, char>,
    marks: BTreeMap<char, &'a str>,
}

impl<'a> Shelf<'a> {
    /// `None` when there are more marks than characters to stand for them.
    pub fn new(texts: &[&'a str]) -> Option<Self> {
        let marks_of = |&text: &&'a str| find_marks(text).into_iter().map(move |mark| &text[mark.span]);
        let marks: BTreeSet<&str> = texts.iter().flat_map(marks_of).collect();
        let mut shelf = Self::default();
        if marks.is_empty() {
            return Some(shelf);
        }
        let taken: BTreeSet<char> =
            texts.iter().flat_map(|text| text.chars()).filter(|c| STAND_INS.contains(c)).collect();
        let mut free = STAND_INS.filter(|character| !taken.contains(character));
        for mark in marks {
            let stand_in = free.next()?;
            shelf.stand_ins.insert(mark, stand_in);
            shelf.marks.insert(stand_in, mark);
        }
        Some(shelf)
    }

    pub fn hide<'t>(&self, text: &'t str) -> Cow<'t, str> {
        if self.marks.is_empty() {
            return Cow::Borrowed(text);
        }
        let (mut hidden, mut at) = (String::with_capacity(text.len()), 0);
        for mark in find_marks(text) {
            if let Some(&stand_in) = self.stand_ins.get(&text[mark.span.clone()]) {
                hidden.push_str(&text[at..mark.span.start]);
                hidden.push(stand_in);
                at = mark.span.end;
            }
        }
        Cow::Owned(hidden + &text[at..])
    }

    pub fn is_stand_in(&self, character: char) -> bool {
        STAND_INS.contains(&character) && self.marks.contains_key(&character)
    }

    pub fn reveal<'t>(&self, text: &'t str) -> Cow<'t, str> {
        if self.marks.is_empty() {
            return Cow::Borrowed(text);
        }
        let mut revealed = String::with_capacity(text.len());
        for character in text.chars() {
            match self.is_stand_in(character) {
                true => revealed.push_str(self.marks[&character]),
                false => revealed.push(character),
            }
        }
        Cow::Owned(revealed)
    }
}
