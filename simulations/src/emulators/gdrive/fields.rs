//! The `fields` parameter, which picks the parts of an answer. The fields that exist are written in the same language.

use std::collections::BTreeMap;

use serde_json::Value;

use super::Exchange;
use super::refusal::Refusal;
use crate::emulators::wire::Response;

const DEPTH_MAX: usize = 16;

/// With no children, it picks everything.
#[derive(Clone, Default)]
pub(super) struct Mask(BTreeMap<String, Mask>);

static EVERYTHING: Mask = Mask(BTreeMap::new());

impl Mask {
    /// For a mask that is part of the emulator.
    pub fn of(text: &str) -> Self {
        Self::parse(text).unwrap_or_default()
    }

    fn parse(mut text: &str) -> Option<Self> {
        let mut mask = Self::default();
        mask.read_list(&mut text, 0)?;
        text.trim().is_empty().then_some(mask)
    }

    fn read_list(&mut self, text: &mut &str, depth: usize) -> Option<()> {
        loop {
            self.read_one(text, depth)?;
            let Some(rest) = text.trim_start().strip_prefix(',') else { return Some(()) };
            *text = rest;
        }
    }

    fn read_one(&mut self, text: &mut &str, depth: usize) -> Option<()> {
        let (name, rest) = text.split_at(text.find([',', '/', '(', ')']).unwrap_or(text.len()));
        if name.trim().is_empty() || depth > DEPTH_MAX {
            return None;
        }
        let child = self.0.entry(name.trim().into()).or_default();
        *text = rest.strip_prefix(['/', '(']).unwrap_or(rest);
        if rest.starts_with('/') {
            child.read_one(text, depth + 1)?;
        } else if rest.starts_with('(') {
            child.read_list(text, depth + 1)?;
            *text = text.trim_start().strip_prefix(')')?;
        }
        Some(())
    }

    /// This mask, with `inner` as the field `name`.
    pub fn with(mut self, name: &str, inner: &Mask) -> Self {
        self.0.insert(name.into(), inner.clone());
        self
    }

    pub fn child(&self, name: &str) -> Option<&Mask> {
        if self.0.is_empty() || self.0.contains_key("*") { Some(&EVERYTHING) } else { self.0.get(name) }
    }

    fn unknown_to(&self, known: &Mask) -> Option<&str> {
        self.0.iter().filter(|(name, _)| *name != "*").find_map(|(name, inner)| match known.child(name) {
            Some(known) => inner.unknown_to(known),
            None => Some(name.as_str()),
        })
    }

    /// Drive leaves out a field that has no value.
    fn pick(&self, value: Value) -> Value {
        match value {
            Value::Array(values) => values.into_iter().map(|value| self.pick(value)).collect(),
            Value::Object(fields) => {
                let present = fields.into_iter().filter(|(_, value)| !value.is_null());
                let picked = present.filter_map(|(name, value)| self.child(&name).map(|mask| (name, mask.pick(value))));
                Value::Object(picked.collect())
            }
            value => value,
        }
    }

    pub fn answer(&self, value: Value) -> Response {
        Response::json(200, &self.pick(value))
    }
}

impl Exchange<'_> {
    /// What the request asks for out of `known`. Version 2 gives everything by default.
    pub(super) fn mask(&self, known: &Mask, default: &str) -> Result<Mask, Refusal> {
        let Some(text) = self.request.param("fields").filter(|text| !text.is_empty()) else {
            return Ok(Mask::of(self.by_version(default, "*")));
        };
        let refuse = |name: &str| {
            Refusal::new(400, "invalidParameter", format!("Invalid field selection {name}")).at_parameter("fields")
        };
        let mask = Mask::parse(text).ok_or_else(|| refuse(text))?;
        match mask.unknown_to(known) {
            Some(name) => Err(refuse(name)),
            None => Ok(mask),
        }
    }
}
