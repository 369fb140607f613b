//! Splits text into the smallest pieces that a merge may treat apart. No piece divides a grapheme.

use unicode_segmentation::UnicodeSegmentation;

use crate::content::diff::hash;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A word or number, with its inner apostrophes, hyphens and digit separators.
    Word,
    /// One character of a script that has no spaces.
    Character,
    Symbol,
}

#[derive(Clone, Copy, Debug)]
pub struct Token {
    pub start: usize,
    pub end: usize,
    pub kind: Kind,
}

/// Whitespace that separates tokens. No-break spaces are there to join, so they are not among it.
pub fn is_space(character: char) -> bool {
    matches!(character, ' ' | '\t' | '\n' | '\r')
}

pub fn is_blank(text: &str) -> bool {
    text.chars().all(is_space)
}

/// Whether the character is of Thai, Lao, Tibetan, Burmese, Khmer, Japanese, Chinese or Yi writing.
pub fn is_unspaced(character: char) -> bool {
    is_han(character)
        || matches!(
            character as u32,
            0x0E00..=0x109F | 0x1780..=0x17FF | 0x2E80..=0x312F | 0x3190..=0xA4CF | 0xF900..=0xFAFF | 0xFF01..=0xFF0F
                | 0xFF1A..=0xFF20 | 0xFF5B..=0xFF9F | 0x20000..=0x3FFFF
        ) && !character.is_numeric()
}

/// The common Chinese characters, which need no look-up in the Unicode tables.
fn is_han(character: char) -> bool {
    matches!(character, '\u{4E00}'..='\u{9FFF}')
}

fn is_han_numeral(character: char) -> bool {
    ['〇', '零', '一', '二', '两', '三', '四', '五', '六', '七', '八', '九', '十', '百', '千', '万', '萬', '亿', '億']
        .contains(&character)
}

/// Whether the character can be part of a word or number in a script with spaces.
pub fn is_letter(character: char) -> bool {
    if character.is_ascii() {
        return character == '_' || character.is_ascii_alphanumeric();
    }
    is_common_letter(character) || (!is_unspaced(character) && character.is_alphanumeric())
}

/// Latin, Greek, Cyrillic and Arabic letters, and Korean syllables, which need no look-up in the Unicode tables.
fn is_common_letter(character: char) -> bool {
    matches!(character as u32, 0xC0..=0xD6 | 0xD8..=0xF6 | 0xF8..=0x2AF | 0x3A3..=0x3CE | 0x400..=0x481
        | 0x620..=0x64A | 0x671..=0x6D3 | 0xAC00..=0xD7A3)
}

/// The tokens of `text`, without the whitespace between them.
pub fn tokens(text: &str) -> impl Iterator<Item = Token> {
    let mut at = 0;
    std::iter::from_fn(move || {
        loop {
            let start = at;
            let first = text[start..].chars().next()?;
            at = grapheme_end(text, start);
            let kind = if is_space(first) && text[start..at].is_ascii() {
                continue;
            } else if is_letter(first) {
                at = word_end(text, start, at);
                Kind::Word
            } else if is_han(first) || (is_unspaced(first) && first.is_alphabetic()) {
                while is_han_numeral(first) && text[at..].starts_with(is_han_numeral) {
                    at = grapheme_end(text, at);
                }
                Kind::Character
            } else {
                Kind::Symbol
            };
            return Some(Token { start, end: at, kind });
        }
    })
}

/// The hash of each token of `text`.
pub fn token_hashes(text: &str) -> Vec<u64> {
    tokens(text).map(|token| hash(&text[token.start..token.end])).collect()
}

/// The hash of each word of `text` together with the punctuation that clings to it.
pub fn spelling_hashes(text: &str) -> Vec<u64> {
    let tokens: Vec<Token> = tokens(text).collect();
    let clings = |a: &Token, b: &Token| a.end == b.start && a.kind != Kind::Character && b.kind != Kind::Character;
    tokens.chunk_by(clings).map(|run| hash(&text[run[0].start..run[run.len() - 1].end])).collect()
}

/// The words of `text`, without punctuation.
pub fn words(text: &str) -> impl Iterator<Item = &str> {
    tokens(text).filter(|token| token.kind != Kind::Symbol).map(|token| &text[token.start..token.end])
}

/// Whether two texts differ in nothing but the whitespace between their tokens.
pub fn same_tokens(a: &str, b: &str) -> bool {
    tokens(a).map(|token| &a[token.start..token.end]).eq(tokens(b).map(|token| &b[token.start..token.end]))
}

fn grapheme_end(text: &str, start: usize) -> usize {
    let stands_alone = |character: char| character.is_ascii() || is_han(character) || is_common_letter(character);
    let mut characters = text[start..].chars();
    if let Some(first) =
        characters.next().filter(|&first| stands_alone(first) && characters.next().is_none_or(stands_alone))
    {
        return start + first.len_utf8();
    }
    start + text[start..].graphemes(true).next().map_or(0, str::len)
}

fn word_end(text: &str, start: usize, mut at: usize) -> usize {
    // All but the last of a run of ASCII letters are graphemes of their own.
    at += text[at..].bytes().take_while(u8::is_ascii_alphanumeric).count().saturating_sub(1);
    while let Some(next) = text[at..].chars().next() {
        if !is_letter(next) && !joins(&text[start..at], next, &text[at + next.len_utf8()..]) {
            break;
        }
        at = grapheme_end(text, at);
    }
    at
}

/// Whether `link` is inside a word (`don't`, `e-mail`) or a number (`1,250.50`, `10:30`, `1 250`).
fn joins(before: &str, link: char, after: &str) -> bool {
    let after_digit = || before.ends_with(char::is_numeric);
    match link {
        '\'' | '’' | '-' | '\u{AD}' => after.starts_with(is_letter),
        '.' | ',' | ':' | '/' | '\u{A0}' | '\u{202F}' | '\u{2009}' => {
            after_digit() && after.starts_with(char::is_numeric)
        }
        ' ' => after_digit() && after.bytes().take(4).take_while(u8::is_ascii_digit).count() == 3,
        _ => false,
    }
}
