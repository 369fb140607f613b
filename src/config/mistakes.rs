//! Saying where a mistake in the settings file is, and what may have been meant.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;

use crate::remotes::settings_of;

fn at_line(text: &str, offset: usize, cause: &str) -> String {
    format!("line {}: {cause}", text.get(..offset).unwrap_or_default().matches('\n').count() + 1)
}

fn unknown_key(key: &str, known: &[&str]) -> String {
    let likeness = |other: &&&str| (strsim::jaro_winkler(&key.to_lowercase(), other) * 1e6) as u32;
    let nearest = known.iter().max_by_key(likeness).unwrap_or(&"");
    format!("there is no key `{key}` here; the nearest is `{nearest}`. The keys are {}", known.join(", "))
}

pub fn explain(text: &str, error: &toml::de::Error) -> String {
    let unknown = error.message().strip_prefix("unknown field `").and_then(|rest| rest.rsplit_once("`, expected "));
    let unknown = unknown.map(|(key, known)| unknown_key(key, &Vec::from_iter(known.split('`').skip(1).step_by(2))));
    at_line(text, error.span().map_or(0, |span| span.start), unknown.as_deref().unwrap_or(error.message()))
}

/// A remote's keys depend on its type. One of an unknown type is refused only when it is used.
pub fn check_remotes(text: &str) -> Result<(), String> {
    #[derive(Deserialize)]
    struct File {
        #[serde(default)]
        remotes: BTreeMap<String, BTreeMap<Spanned<String>, String>>,
    }
    for table in toml::from_str::<File>(text).map_err(|error| explain(text, &error))?.remotes.values() {
        let Some(known) = table.get("type").and_then(|kind| settings_of(kind)) else { continue };
        if let Some(key) = table.keys().find(|key| !known.contains(&key.get_ref().as_str())) {
            return Err(at_line(text, key.span().start, &unknown_key(key.get_ref(), &known)));
        }
    }
    Ok(())
}
