//! Checks that a data file parses, and counts its duplicate keys.

use std::collections::HashSet;

use quick_xml::events::Event as XmlEvent;
use saphyr_parser::Event as YamlEvent;

use super::json_syntax;
use crate::content::format::Format;
use crate::content::text::lines::filled_lines;

/// A file nested deeper than this counts as one that does not parse.
pub const DEPTH_MAX: usize = 128;

/// How many keys in `text` repeat an earlier one. `None` if it does not parse.
pub fn defects(format: Format, text: &str) -> Option<usize> {
    match format {
        Format::Json => json_syntax::duplicate_keys(text),
        Format::JsonLines => filled_lines(text).map(json_syntax::duplicate_keys).sum(),
        Format::Yaml => yaml_duplicates(text),
        Format::Toml => toml::de::DeTable::parse(text).ok().map(|_| 0),
        Format::Xml => is_well_formed_xml(text).then_some(0),
        Format::Settings => Some(setting_duplicates(text)),
        Format::Prose | Format::Code | Format::Table(_) | Format::Opaque => Some(0),
    }
}

fn yaml_duplicates(text: &str) -> Option<usize> {
    // For each open collection: the keys so far if it is a mapping, and how many nodes it holds.
    let mut open: Vec<(Option<HashSet<_>>, usize)> = Vec::new();
    let mut duplicates = 0;
    for event in saphyr_parser::Parser::new_from_str(text) {
        let (scalar, opened) = match event.ok()?.0 {
            YamlEvent::Scalar(value, ..) => (Some(value), None),
            YamlEvent::Alias(_) => (None, None),
            YamlEvent::MappingStart(..) => (None, Some(Some(HashSet::new()))),
            YamlEvent::SequenceStart(..) => (None, Some(None)),
            YamlEvent::MappingEnd | YamlEvent::SequenceEnd => {
                open.pop();
                continue;
            }
            _ => continue,
        };
        if let Some((keys, nodes)) = open.last_mut() {
            if let (Some(keys), Some(key), true) = (keys, scalar, nodes.is_multiple_of(2)) {
                duplicates += usize::from(key != "<<" && !keys.insert(key));
            }
            *nodes += 1;
        }
        open.extend(opened.map(|keys| (keys, 0)));
        (open.len() <= DEPTH_MAX).then_some(())?;
    }
    Some(duplicates)
}

fn is_well_formed_xml(text: &str) -> bool {
    let mut reader = quick_xml::Reader::from_str(text);
    let (mut depth, mut roots) = (0usize, 0);
    loop {
        let (tag, opens) = match reader.read_event() {
            Ok(XmlEvent::Start(tag)) => (tag, true),
            Ok(XmlEvent::Empty(tag)) => (tag, false),
            Ok(XmlEvent::End(_)) => {
                depth = depth.saturating_sub(1);
                continue;
            }
            Ok(XmlEvent::Eof) => return depth == 0 && roots == 1,
            Ok(_) => continue,
            Err(_) => return false,
        };
        let mut names = HashSet::new();
        let mut attributes = tag.attributes();
        if !attributes.with_checks(false).all(|attribute| attribute.is_ok_and(|attribute| names.insert(attribute.key)))
        {
            return false;
        }
        roots += usize::from(depth == 0);
        depth += usize::from(opens);
    }
}

fn setting_duplicates(text: &str) -> usize {
    let (mut section, mut seen, mut duplicates) = ("", HashSet::new(), 0);
    for line in text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';', '!'])) {
        if line.starts_with('[') {
            section = line;
            duplicates += usize::from(!seen.insert((section, "")));
        } else if let Some((key, _)) = line.split_once('=') {
            duplicates += usize::from(!seen.insert((section, key.trim_end())));
        }
    }
    duplicates
}
