//! A reply's XML as a small tree, within fixed bounds.

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

const DEPTH_MAX: usize = 16;
const ELEMENTS_MAX: usize = 200_000;

#[derive(Default)]
pub struct Element {
    pub name: String,
    pub text: String,
    pub children: Vec<Element>,
}

impl Element {
    /// `None` unless the bytes are one whole document, so a reply that was cut short never passes for a short one.
    pub fn parse(bytes: &[u8]) -> Option<Element> {
        let named = |tag: &BytesStart| Element { name: tag.local_name().as_ref().to_owned(), ..Element::default() };
        // A slow operation sends white space first, to keep its connection alive.
        let mut reader = Reader::from_str(str::from_utf8(bytes).ok()?.trim_start());
        reader.config_mut().expand_empty_elements = true;
        let mut open: Vec<Element> = Vec::new();
        let mut count = 0;
        loop {
            let text = match reader.read_event().ok()? {
                Event::Start(tag) if open.len() < DEPTH_MAX && count < ELEMENTS_MAX => {
                    count += 1;
                    open.push(named(&tag));
                    continue;
                }
                Event::End(_) => {
                    let closed = open.pop()?;
                    match open.last_mut() {
                        Some(parent) => parent.children.push(closed),
                        None => return Some(closed),
                    }
                    continue;
                }
                Event::Text(text) => text.to_string(),
                Event::CData(text) => text.to_string(),
                Event::GeneralRef(name) => quick_xml::escape::unescape(&format!("&{};", &*name)).ok()?.into_owned(),
                Event::Start(_) | Event::Eof => return None,
                _ => continue,
            };
            if let Some(element) = open.last_mut() {
                element.text.push_str(&text);
            }
        }
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.children.iter().find(|child| child.name == name).map(|child| child.text.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_keeps_its_spaces_and_loses_its_escapes() {
        let root = Element::parse(b" \n<?xml version=\"1.0\"?><A xmlns=\"x\"><K> a&amp;&#34;b </K><E/></A>").unwrap();
        assert_eq!((root.get("K"), root.get("E"), root.get("Z")), (Some(" a&\"b "), Some(""), None));
    }

    #[test]
    fn anything_but_a_whole_document_is_refused() {
        for text in ["", "<A><K>a</K>", "<A></B>", "<A>&bomb;</A>", &("<A>".repeat(99) + &"</A>".repeat(99))] {
            assert!(Element::parse(text.as_bytes()).is_none(), "{text}");
        }
    }
}
