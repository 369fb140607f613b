//! Reads and writes single marks: `[AUTHOR insert:TEXT]` and `[AUTHOR delete:TEXT]`.
//!
//! Brackets in TEXT that pair up are written as they are. Any other is written `&#91;` or `&#93;`, so that the end
//! of a mark is never in doubt.

use std::ops::Range;

const AUTHOR_BYTES_MAX: usize = 256;
const ESCAPES: [(&str, char); 3] = [("&#91;", '['), ("&#93;", ']'), ("&#38;", '&')];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Insert,
    Delete,
}

impl Action {
    fn keyword(self) -> &'static str {
        match self {
            Self::Insert => " insert:",
            Self::Delete => " delete:",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Mark<'a> {
    pub span: Range<usize>,
    pub author: &'a str,
    pub action: Action,
    escaped: &'a str,
}

impl Mark<'_> {
    pub fn text(&self) -> String {
        let (mut text, mut rest) = (String::new(), self.escaped);
        while let Some(at) = rest.find('&') {
            let escape = ESCAPES.into_iter().find(|(code, _)| rest[at..].starts_with(code));
            let (code, character) = escape.unwrap_or(("&", '&'));
            text.push_str(&rest[..at]);
            text.push(character);
            rest = &rest[at + code.len()..];
        }
        text + rest
    }

    /// Whether the mark is by `author`, alone or as one of `a+b`.
    pub fn is_by(&self, author: &str) -> bool {
        format!("+{}+", self.author).contains(&format!("+{}+", printable(author)))
    }
}

/// Every mark in `text`, in order.
pub fn find_marks(text: &str) -> Vec<Mark<'_>> {
    let mut openings: Vec<(usize, Range<usize>, Action)> = Vec::new();
    for action in [Action::Insert, Action::Delete] {
        for at in memchr::memmem::find_iter(text.as_bytes(), action.keyword()) {
            let before = text.as_bytes()[..at].iter().rev().take(AUTHOR_BYTES_MAX + 1);
            let bracket = before.enumerate().find(|(_, byte)| matches!(byte, b'[' | b']' | b'\n' | b':'));
            // No mark is written with a control character in its author, so none could be settled for one.
            if let Some((author_len @ 1.., b'[')) = bracket
                && !text[at - author_len..at].contains(char::is_control)
            {
                openings.push((at - author_len - 1, at..at + action.keyword().len(), action));
            }
        }
    }
    openings.sort_unstable_by_key(|opening| opening.0);
    let limits = openings.iter().skip(1).map(|opening| opening.0).chain([text.len()]);
    let close = |((start, keyword, action), limit): (&(usize, Range<usize>, Action), usize)| {
        let body = &text[keyword.end..limit];
        let mut depth = 0;
        let len = memchr::memchr2_iter(b'[', b']', body.as_bytes()).find(|&at| {
            depth += if body.as_bytes()[at] == b'[' { 1 } else { -1 };
            depth < 0
        })?;
        let (span, author) = (*start..keyword.end + len + 1, &text[start + 1..keyword.start]);
        Some(Mark { span, author, action: *action, escaped: &body[..len] })
    };
    openings.iter().zip(limits).filter_map(close).collect()
}

pub fn write_mark(output: &mut String, author: &str, action: Action, text: &str) {
    let (mut open, mut unpaired) = (Vec::new(), Vec::new());
    for (at, bracket) in text.match_indices(['[', ']']) {
        if bracket == "[" {
            open.push(at);
        } else if open.pop().is_none() {
            unpaired.push(at);
        }
    }
    unpaired.append(&mut open);
    output.extend(["[", &printable(author), action.keyword()]);
    for (at, character) in text.char_indices() {
        let misleads = match character {
            '&' => ESCAPES.iter().any(|(code, _)| text[at..].starts_with(code)),
            '[' | ']' => unpaired.binary_search(&at).is_ok(),
            _ => false,
        };
        match ESCAPES.iter().find(|(_, escaped)| misleads && *escaped == character) {
            Some((code, _)) => output.push_str(code),
            None => output.push(character),
        }
    }
    output.push(']');
}

/// An author's name as it can stand in a mark.
fn printable(author: &str) -> String {
    let replace = |character: char| match character {
        '[' => '(',
        ']' => ')',
        _ if character == ':' || character.is_control() => '-',
        _ => character,
    };
    let name: String = author[..author.floor_char_boundary(AUTHOR_BYTES_MAX)].chars().map(replace).collect();
    if name.is_empty() { "unknown".to_owned() } else { name }
}
