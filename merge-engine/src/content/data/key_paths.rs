//! Which key lies under which. A merge of lines can put a key under a heading that neither side put it under.

use std::collections::HashSet;

use saphyr_parser::Event;
use toml::de::{DeTable, DeValue};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::soundness::DEPTH_MAX;
use crate::content::format::Format;

/// A hash of each key together with those above it. Places in lists are left out, since they shift. `None` if the
/// format has no nested keys, or the text does not parse.
pub fn key_paths(format: Format, text: &str) -> Option<HashSet<u64>> {
    match format {
        Format::Yaml => in_yaml(text),
        Format::Toml => Some(in_toml(DeTable::parse(text).ok()?.get_ref())),
        Format::Settings => Some(in_settings(text)),
        _ => None,
    }
}

fn below(parent: u64, key: &str) -> u64 {
    xxh3_64_with_seed(key.as_bytes(), parent)
}

fn in_yaml(text: &str) -> Option<HashSet<u64>> {
    struct Open {
        path: u64,
        /// The path of the value that comes next.
        inner: u64,
        /// For a mapping, whether a key comes next.
        awaits_key: Option<bool>,
    }
    let (mut paths, mut open) = (HashSet::new(), Vec::<Open>::new());
    for event in saphyr_parser::Parser::new_from_str(text) {
        let (scalar, opened) = match event.ok()?.0 {
            Event::Scalar(value, ..) => (Some(value), None),
            Event::Alias(_) => (None, None),
            Event::MappingStart(..) => (None, Some(Some(true))),
            Event::SequenceStart(..) => (None, Some(None)),
            Event::MappingEnd | Event::SequenceEnd => {
                open.pop();
                continue;
            }
            _ => continue,
        };
        if let Some(Open { path, inner, awaits_key: Some(awaits_key) }) = open.last_mut() {
            if let Some(key) = scalar.filter(|_| *awaits_key) {
                *inner = below(*path, &key);
                paths.insert(*inner);
            }
            *awaits_key ^= true;
        }
        let path = open.last().map_or(0, |parent| parent.inner);
        open.extend(opened.map(|awaits_key| Open { path, inner: path, awaits_key }));
        (open.len() <= DEPTH_MAX).then_some(())?;
    }
    Some(paths)
}

fn in_toml(top: &DeTable<'_>) -> HashSet<u64> {
    let mut paths = HashSet::new();
    let mut pending: Vec<_> = top.iter().map(|(key, value)| (below(0, key.get_ref()), value.get_ref())).collect();
    while let Some((path, value)) = pending.pop() {
        paths.insert(path);
        match value {
            DeValue::Table(table) => {
                pending.extend(table.iter().map(|(key, value)| (below(path, key.get_ref()), value.get_ref())))
            }
            DeValue::Array(items) => pending.extend(items.iter().map(|item| (path, item.get_ref()))),
            _ => {}
        }
    }
    paths
}

fn in_settings(text: &str) -> HashSet<u64> {
    let mut section = 0;
    let lines = text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';', '!']));
    let path_of = |line: &str| {
        if line.starts_with('[') {
            section = below(0, line);
        }
        line.split_once('=').map(|(key, _)| below(section, key.trim_end()))
    };
    lines.filter_map(path_of).collect()
}
