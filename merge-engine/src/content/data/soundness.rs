//! Checks that a data file parses, and counts its keys that are out of place.

use std::collections::HashSet;

use quick_xml::events::Event as XmlEvent;

use super::json_syntax;
use super::keys::Keys;
use crate::content::format::Format;
use crate::content::text::lines::filled_lines;

/// A file nested deeper than this counts as one that does not parse.
pub const DEPTH_MAX: usize = 128;

/// How many keys in `text` repeat an earlier one, or are where neither of `sides` has them. `None` if it does not parse.
pub fn defects(format: Format, text: &str, sides: Option<[&Keys; 2]>) -> Option<usize> {
    match format {
        Format::Json => json_syntax::duplicate_keys(text),
        Format::JsonLines => filled_lines(text).map(json_syntax::duplicate_keys).sum(),
        Format::Yaml | Format::Toml | Format::Settings => {
            Keys::of(format, text).map(|keys| keys.duplicates + sides.map_or(0, |sides| keys.strays(sides)))
        }
        Format::Xml => is_well_formed_xml(text).then_some(0),
        Format::Prose | Format::Code | Format::Table(_) | Format::Opaque => Some(0),
    }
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
