//! Dropbox's way of writing arguments, unions and errors.

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::emulators::wire::Response;

pub enum Failure {
    /// A 400, in plain text.
    BadCall(String),
    /// A status and the `error` union.
    Refused(u16, Value),
    Internal,
}

pub type Answer<T = Value> = Result<T, Failure>;

pub fn bad_call<T>(why: impl Into<String>) -> Answer<T> {
    Err(Failure::BadCall(why.into()))
}

/// Unions inside one another, from their tags joined by `/`.
pub fn union(tags: &str) -> Value {
    match tags.split_once('/') {
        Some((tag, rest)) => json!({".tag": tag, tag: union(rest)}),
        None => json!({".tag": tags}),
    }
}

/// A union whose payload is a plain struct.
pub fn tagged(tag: &str, mut fields: Value) -> Value {
    fields[".tag"] = tag.into();
    fields
}

/// Metadata where the route's result can be of one kind only.
pub fn untagged(mut value: Value) -> Value {
    if let Some(fields) = value.as_object_mut() {
        fields.remove(".tag");
    }
    value
}

pub fn refused(tags: &str) -> Failure {
    Failure::Refused(409, union(tags))
}

/// Turns a lookup or write error into the route's error that holds it.
pub fn under(tag: &'static str) -> impl Fn(&'static str) -> Failure {
    move |inner| refused(&format!("{tag}/{inner}"))
}

fn summary(error: &Value) -> String {
    match error[".tag"].as_str() {
        Some(tag) => format!("{tag}/{}", summary(error.get(tag).unwrap_or(&error["reason"]))),
        None => ".".repeat(fastrand::usize(..4)),
    }
}

impl Failure {
    pub fn into_response(self, route: &str) -> Response {
        match self {
            Self::BadCall(why) => Response::text(400, format!("Error in call to API function \"{route}\": {why}")),
            Self::Refused(status, error) => {
                Response::json(status, &json!({"error_summary": summary(&error), "error": error}))
            }
            Self::Internal => Response::text(500, ""),
        }
    }
}

pub fn for_header(value: &Value) -> String {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ ..0x7f) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    value.to_string().encode_utf16().map(escape).collect()
}

pub fn now() -> String {
    format!("{:.19}Z", Timestamp::now().to_string())
}

/// A struct of arguments, whose fields are checked as they are read.
#[derive(Clone, Copy)]
pub struct Arguments<'a>(pub &'a Value);

impl<'a> Arguments<'a> {
    fn optional<T>(self, name: &str, expected: &str, read: impl Fn(&'a Value) -> Option<T>) -> Answer<Option<T>> {
        match &self.0[name] {
            Value::Null => Ok(None),
            value => read(value).map_or_else(|| bad_call(format!("{name}: expected {expected}")), |it| Ok(Some(it))),
        }
    }

    fn required<T>(name: &str, value: Option<T>) -> Answer<T> {
        value.map_or_else(|| bad_call(format!("missing required field '{name}'")), Ok)
    }

    pub fn optional_text(self, name: &str) -> Answer<Option<&'a str>> {
        self.optional(name, "string", Value::as_str)
    }

    pub fn text(self, name: &str) -> Answer<&'a str> {
        Self::required(name, self.optional_text(name)?)
    }

    pub fn flag(self, name: &str, default: bool) -> Answer<bool> {
        Ok(self.optional(name, "boolean", Value::as_bool)?.unwrap_or(default))
    }

    pub fn number(self, name: &str, least: usize, most: usize, default: Option<usize>) -> Answer<usize> {
        let read = |value: &Value| usize::try_from(value.as_u64()?).ok().filter(|it| (least..=most).contains(it));
        Self::required(name, self.optional(name, &format!("integer from {least} to {most}"), read)?.or(default))
    }

    pub fn inner(self, name: &str) -> Answer<Self> {
        Self::required(name, self.optional(name, "object", |value| value.is_object().then_some(Self(value)))?)
    }

    pub fn list(self, name: &str, most: usize) -> Answer<&'a [Value]> {
        let read = |value: &'a Value| value.as_array().map(Vec::as_slice).filter(|list| list.len() <= most);
        Self::required(name, self.optional(name, &format!("list of at most {most} items"), read)?)
    }

    /// The tag of a union, in its long or short form. The first that is known is the default.
    pub fn tag(self, name: &str, known: &[&'static str]) -> Answer<&'static str> {
        let read = |value: &Value| {
            let tag = value.as_str().or(value[".tag"].as_str())?;
            known.iter().copied().find(|known| *known == tag)
        };
        Self::required(name, self.optional(name, &known.join(" or "), read)?.or(known.first().copied()))
    }

    pub fn optional_rev(self, name: &str) -> Answer<Option<&'a str>> {
        self.optional(name, "9 or more hex digits", |value| value.as_str().filter(|text| is_rev(text)))
    }

    pub fn rev(self, name: &str) -> Answer<&'a str> {
        Self::required(name, self.optional_rev(name)?)
    }

    pub fn optional_time(self, name: &str) -> Answer<Option<&'a str>> {
        let is_time = |text: &&str| text.len() == 20 && text.ends_with('Z') && text.parse::<Timestamp>().is_ok();
        self.optional(name, "a time like 2026-01-31T12:00:00Z", |value| value.as_str().filter(is_time))
    }
}

pub fn is_rev(text: &str) -> bool {
    text.len() >= 9 && text.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
}
