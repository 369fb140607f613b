//! Text at the edges: settings files as people save them, and names on their way to a terminal.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and turns every line end into `\n`.
///
/// A legacy code page is refused with its line, because guessing one could change what a rule means.
pub fn decode_settings_text(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark_len) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, first, ..] if *first != 0 => (UTF_16BE, 0),
        [first, 0, ..] if *first != 0 => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark_len..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.lines().position(|line| (malformed && line.contains('\u{FFFD}')) || line.contains('\0')) {
        Some(index) => Err(format!("line {} is not valid {}; save the file as UTF-8", index + 1, encoding.name())),
        None => Ok(text),
    }
}

/// Spells out control and direction characters, so that a file's name cannot steer a terminal or forge a line.
pub fn printable(text: &str) -> Cow<'_, str> {
    let steers = |c: char| c.is_control() || matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return text.into();
    }
    text.chars().map(|c| if steers(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_reads_alike() {
        let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        for bytes in ["\u{FEFF}café\r\nb\r".into(), utf16("\u{FEFF}café\r\nb\n"), utf16("café\nb\n")] {
            assert_eq!(decode_settings_text(&bytes).unwrap(), "café\nb\n");
        }
        assert!(decode_settings_text(b"ok\ncaf\xe9\n").unwrap_err().starts_with("line 2 "));
    }

    #[test]
    fn names_cannot_steer_a_terminal() {
        assert_eq!(printable("a\n\u{1b}[2J é"), "a\\n\\u{1b}[2J é");
    }
}
