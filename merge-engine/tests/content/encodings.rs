use encoding_rs::{BIG5, EUC_KR, Encoding, GBK, ISO_2022_JP, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};
use merge_engine::content::{Merged, Reason, looks_like_text};

use crate::{assert_clean, merge_all};

fn utf16(text: &str, write: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(write).collect()
}

fn legacy(text: &str, encoding: &'static Encoding) -> Vec<u8> {
    encoding.encode(text).0.into_owned()
}

#[test]
fn line_ends_and_marks_of_byte_order_conflict_with_nothing() {
    assert_clean(
        "p.txt",
        &[
            ["to Windows", "a\nb\nc\n", "A\r\nb\r\nc\r\n", "a\nb\nC\nd\n", "A\r\nb\r\nC\r\nd\r\n"],
            ["from Windows", "a\r\nb\r\n", "a\nb\n", "a\r\nB\r\n", "a\nB\n"],
            ["classic Mac", "a\rb\r", "A\rb\r", "a\rB\r", "A\rB\r"],
            [
                "mixed stay mixed",
                "a\r\nb\nc\r\nd\n",
                "A\r\nb\nc\r\nd\n",
                "a\r\nB\nc\r\nd\ne\r\n",
                "A\r\nB\nc\r\nd\ne\r\n",
            ],
            ["made mixed", "a\nb\n", "a\r\nb\n", "A\nb\n", "A\r\nb\n"],
            ["mixed made even", "a\r\nb\n", "a\nb\n", "A\r\nb\n", "A\nb\n"],
            ["final newline added", "a b", "a b\n", "a B", "a B\n"],
            ["final newline dropped", "a\r\nb\r\n", "a\r\nb", "a\r\nb\r\nc\r\n", "a\r\nb\r\nc"],
            ["mark added", "a b\n", "\u{FEFF}a b\n", "A b\n", "\u{FEFF}A b\n"],
            ["mark dropped", "\u{FEFF}a b\n", "a b\n", "\u{FEFF}A b\n", "A b\n"],
        ],
    );
}

#[test]
fn a_change_of_encoding_conflicts_with_nothing() {
    type Encode = Box<dyn Fn(&str) -> Vec<u8>>;
    let in_legacy = |encoding| Box::new(move |text: &str| legacy(text, encoding)) as Encode;
    let cases: [(Encode, [&str; 4]); 10] = [
        (Box::new(|text| utf16(&format!("\u{FEFF}{text}"), u16::to_le_bytes)), ["café", "thé", "naïve", "😀"]),
        (Box::new(|text| utf16(&format!("\u{FEFF}{text}"), u16::to_be_bytes)), ["一", "二", "三", "四"]),
        (Box::new(|text| utf16(text, u16::to_le_bytes)), ["café", "tea", "naïve", "milk"]),
        (in_legacy(WINDOWS_1252), ["café", "thé", "naïve", "crème"]),
        (in_legacy(WINDOWS_1251), ["привет", "здравствуй", "мир", "город"]),
        (in_legacy(GBK), ["今天天气很好", "明天天气很好", "回家吃饭", "回家休息"]),
        (in_legacy(BIG5), ["今天天氣很好", "明天天氣很好", "回家吃飯", "回家休息"]),
        (in_legacy(SHIFT_JIS), ["今日は晴れです", "明日は晴れです", "家に帰ります", "表に帰ります"]),
        (in_legacy(ISO_2022_JP), ["今日は晴れです", "明日は晴れです", "家に帰ります", "表に帰ります"]),
        (in_legacy(EUC_KR), ["오늘은 맑음", "내일은 맑음", "집에 간다", "학교에 간다"]),
    ];
    for (encode, [x, new_x, y, new_y]) in cases {
        let [base, a, b, both] = [(x, y), (new_x, y), (x, new_y), (new_x, new_y)].map(|(x, y)| format!("{x} {y}\n"));
        let kept = merge_all("p.txt", encode(&base), &[encode(&a), encode(&b)]);
        assert_eq!(kept, Merged::Clean(encode(&both)), "kept: {base}");
        let to = merge_all("p.txt", &base, &[encode(&a), b.clone().into_bytes()]);
        assert_eq!(to, Merged::Clean(encode(&both)), "from UTF-8: {base}");
        let from = merge_all("p.txt", encode(&base), &[a.into_bytes(), encode(&b)]);
        assert_eq!(from, Merged::Clean(both.into_bytes()), "to UTF-8: {base}");
    }
}

#[test]
fn what_cannot_be_written_or_read_without_loss_is_not_merged() {
    let sides = [legacy("café one\nx\n", WINDOWS_1252), "café\nx 中\n".into()];
    assert_eq!(merge_all("p.txt", "café\nx\n", &sides), Merged::Unmergeable(Reason::Unencodable("windows-1252")));
    let half_a_pair = b"\xFF\xFEa\0\0\xD8";
    assert_eq!(merge_all("p.txt", "x", &[&half_a_pair[..], b"y"]), Merged::Unmergeable(Reason::BrokenEncoding));
    assert_eq!(merge_all("p", b"\x89PNG\0a", &[b"\x89PNG\0b", b"\x89PNG\0c"]), Merged::Unmergeable(Reason::Binary));
}

#[test]
fn text_is_recognised_from_a_prefix_cut_anywhere() {
    let text = "Grüße, 世界 😀\n".repeat(400);
    for bytes in [text.clone().into_bytes(), utf16(&format!("\u{FEFF}{text}"), u16::to_le_bytes), legacy(&text, GBK)] {
        assert!((4000..4020).chain(0..20).all(|len| looks_like_text(&bytes[..len])));
    }
    assert!(!looks_like_text(b"PK\x03\x04\x14\0\0\0\x08\0"));
    assert!(!looks_like_text(&[0; 4096]));
}

#[test]
fn a_stray_byte_in_utf8_is_carried_through() {
    let damaged = |text: &str| [text.as_bytes(), b" \xFF\n"].concat();
    let merged = merge_all("p.txt", "é é é x\n", &[damaged("é é é x"), "é è é x\n".into()]);
    assert_eq!(merged, Merged::Clean(damaged("é è é x")));
}
