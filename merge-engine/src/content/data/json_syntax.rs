//! Reads JSON one level at a time, keeping every byte of its formatting. Comments and trailing commas are allowed.

use std::borrow::Cow;
use std::collections::HashSet;

use super::soundness::DEPTH_MAX;
use crate::content::text::tokens::is_space;

/// An object or array with more entries than this is not taken apart.
const ITEMS_MAX: usize = 200_000;

/// An object or an array.
#[derive(Default)]
pub struct Container<'a> {
    pub is_object: bool,
    pub items: Vec<Item<'a>>,
    pub trailing_comma: bool,
    /// Whitespace and comments before the closing bracket.
    pub foot: &'a str,
}

/// A member or element. In the text its parts come in this order, with the comma before `note`.
#[derive(Clone, Copy, Default)]
pub struct Item<'a> {
    pub indent: &'a str,
    pub comments: &'a str,
    /// With its quotes; empty in an array.
    pub key: &'a str,
    pub colon: &'a str,
    pub value: &'a str,
    pub before_comma: &'a str,
    /// A comment that ends the item's line.
    pub note: &'a str,
}

impl<'a> Item<'a> {
    /// The key without its quotes and escapes.
    pub fn name(&self) -> Cow<'a, str> {
        name(self.key)
    }
}

fn name(key: &str) -> Cow<'_, str> {
    let unescaped = key.contains('\\').then(|| serde_json::from_str(key).ok()).flatten();
    unescaped.map_or_else(|| Cow::Borrowed(key.trim_matches('"')), Cow::Owned)
}

/// How many keys repeat an earlier one of their object. `None` if `text` is not JSON.
pub fn duplicate_keys(text: &str) -> Option<usize> {
    let mut reader = Reader { text, at: 0 };
    reader.trivia();
    let duplicates = reader.check_value(0)?;
    reader.trivia();
    reader.rest().is_empty().then_some(duplicates)
}

/// What comes before the value of a valid document, the value, and what comes after it.
pub fn split_document(text: &str) -> Option<[&str; 3]> {
    let mut reader = Reader { text, at: 0 };
    Some([reader.trivia(), reader.skip_value()?, reader.rest()])
}

/// A valid value without the whitespace and comments in it, piece by piece.
pub fn significant(text: &str) -> impl Iterator<Item = &str> {
    let mut reader = Reader { text, at: 0 };
    std::iter::from_fn(move || {
        reader.trivia();
        reader.token()
    })
}

/// The whitespace and comments that [`significant`] leaves out.
pub fn spacing(text: &str) -> impl Iterator<Item = &str> {
    let mut reader = Reader { text, at: 0 };
    std::iter::successors(Some(reader.trivia()), move |_| reader.token().map(|_| reader.trivia()))
}

impl<'a> Container<'a> {
    /// Takes a valid value apart. `None` if it is a scalar, or has too many entries.
    pub fn parse(text: &'a str) -> Option<Self> {
        let mut reader = Reader { text, at: 0 };
        let is_object = reader.eat("{");
        (is_object || reader.eat("[")).then_some(())?;
        let mut container = Self { is_object, ..Self::default() };
        while container.items.len() <= ITEMS_MAX {
            let lead = reader.trivia();
            if reader.rest().starts_with(['}', ']']) {
                container.foot = lead;
                return Some(container);
            }
            let (indent, comments) = lead.split_at(lead.len() - lead.trim_start_matches(is_space).len());
            let mut item = Item { indent, comments, ..Item::default() };
            if is_object {
                item.key = reader.token()?;
                let start = reader.at;
                reader.colon()?;
                item.colon = &text[start..reader.at];
            }
            item.value = reader.skip_value()?;
            let value_end = reader.at;
            let after = reader.trivia();
            container.trailing_comma = reader.eat(",");
            match container.trailing_comma {
                true => item.before_comma = after,
                false => reader.at = value_end,
            }
            item.note = reader.note();
            container.items.push(item);
        }
        None
    }
}

struct Reader<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Reader<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn take(&mut self, len: usize) -> &'a str {
        self.at += len;
        &self.text[self.at - len..self.at]
    }

    fn eat(&mut self, expected: &str) -> bool {
        self.rest().starts_with(expected) && !self.take(expected.len()).is_empty()
    }

    fn trivia(&mut self) -> &'a str {
        let start = self.at;
        loop {
            self.at += self.rest().bytes().take_while(|&byte| is_space(byte.into())).count();
            match comment_len(self.rest()) {
                Some(len) => self.at += len,
                None => return &self.text[start..self.at],
            }
        }
    }

    fn note(&mut self) -> &'a str {
        let comment = self.rest().trim_start_matches([' ', '\t']);
        let len = comment_len(comment).filter(|&len| comment[len..].starts_with('\n'));
        self.take(len.map_or(0, |len| self.rest().len() - comment.len() + len))
    }

    fn colon(&mut self) -> Option<()> {
        self.trivia();
        self.eat(":").then_some(())?;
        self.trivia();
        Some(())
    }

    /// A string, a bare word or number, or one sign.
    fn token(&mut self) -> Option<&'a str> {
        let bytes = self.rest().as_bytes();
        let len = match bytes.first()? {
            b'{' | b'}' | b'[' | b']' | b',' | b':' => 1,
            b'"' => {
                let mut at = 1;
                loop {
                    at += memchr::memchr2(b'"', b'\\', bytes.get(at..)?)?;
                    if bytes[at] == b'"' {
                        break at + 1;
                    }
                    at += 2;
                }
            }
            _ => bytes.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count(),
        };
        (len > 0).then(|| self.take(len))
    }

    fn skip_value(&mut self) -> Option<&'a str> {
        let (start, mut depth) = (self.at, 0);
        loop {
            match self.token()? {
                "{" | "[" => depth += 1,
                "}" | "]" => depth -= 1,
                _ => {}
            }
            if depth <= 0 {
                return Some(&self.text[start..self.at]);
            }
            self.trivia();
        }
    }

    fn check_value(&mut self, depth: usize) -> Option<usize> {
        let close = match self.token()? {
            "{" => "}",
            "[" => "]",
            scalar => return is_scalar(scalar).then_some(0),
        };
        (depth < DEPTH_MAX).then_some(())?;
        let (mut keys, mut duplicates) = (HashSet::new(), 0);
        loop {
            self.trivia();
            if self.eat(close) {
                return Some(duplicates);
            }
            if close == "}" {
                let key = self.token().filter(|key| key.starts_with('"') && is_scalar(key))?;
                duplicates += usize::from(!keys.insert(name(key)));
                self.colon()?;
            }
            duplicates += self.check_value(depth + 1)?;
            self.trivia();
            (self.eat(",") || self.rest().starts_with(close)).then_some(())?;
        }
    }
}

fn comment_len(text: &str) -> Option<usize> {
    match text.as_bytes() {
        [b'/', b'/', ..] => Some(text.find('\n').unwrap_or(text.len())),
        [b'/', b'*', ..] => text[2..].find("*/").map(|end| end + 4),
        _ => None,
    }
}

/// Escapes are not checked, since strings are copied whole. Python writes the three words that are not JSON.
fn is_scalar(token: &str) -> bool {
    if token.starts_with('"') {
        return !token.contains('\n');
    }
    serde_json::from_str::<serde::de::IgnoredAny>(token).is_ok() || matches!(token, "NaN" | "Infinity" | "-Infinity")
}
