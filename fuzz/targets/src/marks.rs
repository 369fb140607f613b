//! Conflict marks: reading them from any bytes, and getting back whatever was put into one.

use fastrand::Rng;
use merge_engine::content::{Merged, Side, has_new_marks, looks_like_text, mark_authors, merge, settle_marks};

use crate::input::{Input, texts_of};

const AUTHORS_TRIED_MAX: usize = 4;

pub fn seed(rng: &mut Rng) -> Vec<u8> {
    const PIECES: &str = "a|word| |\n|\r\n|[|]|:|+|&|&#91;|&#93;|&#38;| insert:| delete:|[a insert:x]|[b delete:y z]|\
        [a+b insert:[1]]|[c insert:|é|中|.";
    texts_of(rng, 0, 3, &PIECES.split('|').collect::<Vec<_>>())
}

pub fn run(bytes: &[u8]) {
    read(bytes);
    let mut input = Input(bytes);
    let [text, author, other] = [(); 3].map(|()| input.text());
    read(text.as_bytes());
    write_and_read(&text, &author);
    merge_marked(&text, &author, &other);
}

fn read(bytes: &[u8]) {
    let authors = mark_authors(bytes);
    assert!(!has_new_marks(bytes, bytes));
    for author in authors.iter().take(AUTHORS_TRIED_MAX) {
        assert!(!author.is_empty() && !author.contains(['[', ']', ':', '\n']), "{author:?}");
        let settled = settle_marks(bytes, author).unwrap_or_else(|| panic!("{author:?} is named, and cannot be kept"));
        assert!(settled.len() < bytes.len(), "settling for {author:?} removed no mark");
    }
    assert!(!authors.is_empty() || settle_marks(bytes, "a").is_none());
}

/// Both sides replace the only word, so all that each wrote is in dispute.
fn write_and_read(text: &str, author: &str) {
    let (text, author) = (format!("First {text} last"), format!("A{}", author.replace('+', "")));
    if text.contains(['Q', 'Z']) || !mark_authors(text.as_bytes()).is_empty() {
        return;
    }
    let sides = [Side { author: &author, bytes: text.as_bytes() }, Side { author: "b", bytes: b"Z" }];
    let marked = match merge("p.txt", b"Q", &sides) {
        Merged::Marked(marked) => marked,
        Merged::Clean(clean) => panic!("a dispute went unmarked: {}", clean.escape_ascii()),
        Merged::Disputed { .. } | Merged::Unmergeable(_) => return,
    };
    assert!(has_new_marks(b"Q", &marked));
    // Line ends are merged as a property of the whole file.
    let plain = |bytes: &[u8]| String::from_utf8_lossy(bytes).replace(['\r', '\n'], "");
    for side in sides {
        let settled = settle_marks(&marked, side.author).map(|bytes| plain(&bytes));
        assert_eq!(settled, Some(plain(side.bytes)), "{}", marked.escape_ascii());
    }
}

/// A merge reads the marks that its inputs hold.
fn merge_marked(base: &str, one: &str, other: &str) {
    let sides = [Side { author: "a", bytes: one.as_bytes() }, Side { author: "b", bytes: other.as_bytes() }];
    match merge("p.txt", base.as_bytes(), &sides) {
        Merged::Marked(bytes) => assert!(!looks_like_text(&bytes) || !mark_authors(&bytes).is_empty()),
        clean @ Merged::Clean(_) => assert_eq!(merge("p.txt", base.as_bytes(), &[sides[1], sides[0]]), clean),
        Merged::Disputed { .. } | Merged::Unmergeable(_) => {}
    }
}
