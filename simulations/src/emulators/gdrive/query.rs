//! The `q` parameter of a listing.

use std::cmp::Ordering;
use std::iter::Peekable;

use jiff::Timestamp;
use serde_json::Value;

use super::store::{Item, Mark, Store};

const DEPTH_MAX: usize = 32;

#[derive(PartialEq)]
enum Token {
    Word(String),
    Text(String),
}

pub(super) enum Query {
    All(Vec<Query>),
    Any(Vec<Query>),
    Not(Box<Query>),
    Parent(String),
    Name(String),
    /// In lower case.
    NameInAnyCase(String),
    /// In lower case. Drive's `contains` matches only the start of a word.
    NameWordPrefix(String),
    Mime(String),
    MimeContains(String),
    Trashed,
    Starred,
    SharedWithMe,
    Time(fn(&Item) -> Timestamp, &'static [Ordering], Timestamp),
    Property(String, String, String),
}

fn tokens(text: &str) -> Option<Vec<Token>> {
    let (mut found, mut letters) = (Vec::new(), text.chars().peekable());
    while let Some(first) = letters.next() {
        let continues: fn(&char) -> bool = match first {
            '\'' | '"' => {
                let mut text = String::new();
                loop {
                    match letters.next()? {
                        '\\' => text.push(letters.next().filter(|next| matches!(next, '\\' | '\'' | '"'))?),
                        letter if letter == first => break,
                        letter => text.push(letter),
                    }
                }
                found.push(Token::Text(text));
                continue;
            }
            _ if first.is_whitespace() => continue,
            '!' | '<' | '>' => |next| *next == '=',
            _ if first.is_alphabetic() => |next| next.is_alphanumeric(),
            _ => |_| false,
        };
        found.push(Token::Word([first].into_iter().chain(std::iter::from_fn(|| letters.next_if(continues))).collect()));
    }
    Some(found)
}

struct Parser<'a> {
    tokens: Peekable<std::vec::IntoIter<Token>>,
    store: &'a Store,
    is_v2: bool,
}

impl Parser<'_> {
    fn take(&mut self, word: &str) -> bool {
        self.tokens.next_if(|token| matches!(token, Token::Word(found) if found.eq_ignore_ascii_case(word))).is_some()
    }

    fn expect(&mut self, words: &[&str]) -> Option<()> {
        words.iter().all(|word| self.take(word)).then_some(())
    }

    fn word(&mut self) -> Option<String> {
        if let Token::Word(word) = self.tokens.next()? { Some(word) } else { None }
    }

    fn text(&mut self) -> Option<String> {
        if let Token::Text(text) = self.tokens.next()? { Some(text) } else { None }
    }

    fn alternatives(&mut self, depth: usize) -> Option<Query> {
        let mut any = Vec::new();
        while any.is_empty() || self.take("or") {
            let mut all = Vec::new();
            while all.is_empty() || self.take("and") {
                all.push(self.term(depth)?);
            }
            any.push(Query::All(all));
        }
        Some(Query::Any(any))
    }

    fn term(&mut self, depth: usize) -> Option<Query> {
        if depth > DEPTH_MAX {
            return None;
        }
        if self.take("not") {
            return Some(Query::Not(self.term(depth + 1)?.into()));
        }
        if self.take("(") {
            return self.alternatives(depth + 1).filter(|_| self.take(")"));
        }
        match self.tokens.next()? {
            Token::Text(id) => {
                self.expect(&["in", "parents"])?;
                Some(Query::Parent(id))
            }
            Token::Word(field) => self.comparison(&field),
        }
    }

    fn comparison(&mut self, field: &str) -> Option<Query> {
        let operator = self.word()?;
        let mut negated = operator == "!=";
        let query = match (field, self.is_v2, if negated { "=" } else { operator.as_str() }) {
            ("name", false, "=") | ("title", true, "=") => {
                let name = self.store.spelling(&self.text()?);
                match self.store.is("name_query", "exact") {
                    true => Query::Name(name),
                    false => Query::NameInAnyCase(name.to_lowercase()),
                }
            }
            ("name", false, "contains") | ("title", true, "contains") => {
                Query::NameWordPrefix(self.text()?.to_lowercase())
            }
            ("mimeType", _, "=") => Query::Mime(self.text()?),
            ("mimeType", _, "contains") => Query::MimeContains(self.text()?),
            ("trashed" | "starred" | "sharedWithMe", _, "=") => {
                negated ^= !self.word()?.to_lowercase().parse::<bool>().ok()?;
                match field {
                    "trashed" => Query::Trashed,
                    "starred" => Query::Starred,
                    _ => Query::SharedWithMe,
                }
            }
            ("modifiedTime" | "createdTime", false, operator) | ("modifiedDate", true, operator) => {
                let accepted: &[Ordering] = match operator {
                    "<" => &[Ordering::Less],
                    "<=" => &[Ordering::Less, Ordering::Equal],
                    "=" => &[Ordering::Equal],
                    ">=" => &[Ordering::Equal, Ordering::Greater],
                    ">" => &[Ordering::Greater],
                    _ => return None,
                };
                let text = self.text()?;
                let time = text.parse().or_else(|_| format!("{text}Z").parse()).ok()?;
                Query::Time(
                    if field == "createdTime" { |item| item.created } else { |item| item.modified },
                    accepted,
                    time,
                )
            }
            ("properties" | "appProperties", false, "has") => {
                self.expect(&["{", "key", "="])?;
                let key = self.text()?;
                self.expect(&["and", "value", "="])?;
                let value = self.text()?;
                self.expect(&["}"])?;
                Query::Property(field.into(), key, value)
            }
            _ => return None,
        };
        Some(if negated { Query::Not(query.into()) } else { query })
    }
}

impl Query {
    pub fn parse(text: &str, store: &Store, is_v2: bool) -> Option<Self> {
        let mut parser = Parser { tokens: tokens(text)?.into_iter().peekable(), store, is_v2 };
        if parser.tokens.peek().is_none() {
            return Some(Self::All(Vec::new()));
        }
        parser.alternatives(0).filter(|_| parser.tokens.peek().is_none())
    }

    pub fn parents_named(&self) -> usize {
        match self {
            Self::All(parts) | Self::Any(parts) => parts.iter().map(Self::parents_named).sum(),
            other => matches!(other, Self::Parent(_)).into(),
        }
    }

    pub fn matches(&self, item: &Item, store: &Store) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.matches(item, store)),
            Self::Any(parts) => parts.iter().any(|part| part.matches(item, store)),
            Self::Not(part) => !part.matches(item, store),
            Self::Parent(id) => item.parent.as_ref() == Some(if id == "root" { &store.root } else { id }),
            Self::Name(name) => item.name == *name,
            Self::NameInAnyCase(name) => item.name.to_lowercase() == *name,
            Self::NameWordPrefix(prefix) => {
                let name = item.name.to_lowercase();
                name.match_indices(prefix.as_str()).any(|(at, _)| !name[..at].ends_with(char::is_alphanumeric))
            }
            Self::Mime(mime) => item.mime == *mime,
            Self::MimeContains(part) => item.mime.contains(part),
            Self::Trashed => store.is_trashed(item),
            Self::Starred => item.extras.get("starred") == Some(&Value::Bool(true)),
            Self::SharedWithMe => matches!(item.mark, Some(Mark::Foreign | Mark::ReadOnly)),
            Self::Time(of, accepted, time) => accepted.contains(&of(item).as_millisecond().cmp(&time.as_millisecond())),
            Self::Property(field, key, value) => item.extras.get(field).is_some_and(|map| map[key] == *value),
        }
    }
}
