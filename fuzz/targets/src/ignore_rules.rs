//! The ignore file, from its bytes to its verdicts.

use fastrand::Rng;
use protocol::{IgnoreRules, MARKER_FOLDER, Name, PathPattern, RelPath, decode_settings_text};

use crate::input::{Input, texts_of};

pub fn seed(rng: &mut Rng) -> Vec<u8> {
    const PIECES: &str = "a|a|b|/|/|*|**|?|!|\n|\r\n|#|\\| |[a-c]|[|{a,b}|.|.log|é|e\u{301}|\u{FEFF}|.cloudweave";
    texts_of(rng, 0, 2, &PIECES.split('|').collect::<Vec<_>>())
}

pub fn run(bytes: &[u8]) {
    if let Ok(text) = decode_settings_text(bytes) {
        assert!(!text.contains(['\r', '\0']));
    }
    let mut input = Input(bytes);
    let (text, path) = (input.text(), RelPath::new(&input.text()).unwrap_or_default());
    let marked = format!("\u{FEFF}{text}");
    let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_eq!(decode_settings_text(&utf16).ok(), decode_settings_text(marked.as_bytes()).ok());

    let inner = |name| path.join(&Name::new(name).expect("it is a name"));
    if let Ok(pattern) = PathPattern::new(&text) {
        assert!(path.is_root() || !pattern.matches(&path) || pattern.matches(&inner("x")));
    }
    let Ok(rules) = IgnoreRules::new(&text) else { return };
    assert!(rules.ignores(&inner(MARKER_FOLDER), true) && !rules.ignores(&RelPath::ROOT, true));
    // A walk, which enters no ignored folder, has to agree with a listing that is filtered.
    let is_passed_over = std::iter::successors(Some(path.clone()), |path| Some(path.split_last()?.0))
        .any(|folder| rules.ignores_last(&folder, true));
    assert_eq!(rules.ignores(&inner("x"), false), is_passed_over || rules.ignores_last(&inner("x"), false));
}
