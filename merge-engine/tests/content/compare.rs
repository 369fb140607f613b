use merge_engine::content::{Span, word_diff};

fn shown(old: &[u8], new: &[u8]) -> String {
    let show = |span: &Span| match span {
        Span::Same(text) => text.clone(),
        Span::Removed(text) => format!("[-{text}]"),
        Span::Added(text) => format!("[+{text}]"),
    };
    let passages = word_diff(old, new).unwrap();
    passages.iter().map(|at| format!("{}:{}", at.line, at.spans.iter().map(show).collect::<String>())).collect()
}

#[test]
fn only_the_changed_words_stand_out() {
    for (old, new, want) in [
        ("We meet on Monday.\n", "We meet on Friday.\n", "1:We meet on [-Monday][+Friday].\n"),
        ("a red old cat\n", "a big new cat\n", "1:a [-red old][+big new] cat\n"),
        ("我们周一见\n", "我们周五见\n", "1:我们周[-一][+五]见\n"),
        ("", "new\n", "1:[+new\n]"),
        ("1\n2\n3\n4\n5\n6\n7\n", "1\n2\n3\nfour\n5\n6\n7\n", "2:2\n3\n[-4][+four]\n5\n6\n"),
        ("same\r\n", "same\n", ""),
    ] {
        assert_eq!(shown(old.as_bytes(), new.as_bytes()), want);
    }
}

#[test]
fn encodings_make_no_difference_and_binary_files_have_no_words() {
    let wide: Vec<u8> = "\u{FEFF}café noir\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(shown(&wide, "café crème\n".as_bytes()), "1:café [-noir][+crème]\n");
    assert_eq!(word_diff(b"\x89PNG\0\0\0\x01", b"text"), None);
}
