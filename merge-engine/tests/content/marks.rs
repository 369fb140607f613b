use merge_engine::content::{Merged, Side, has_new_marks, mark_authors, merge, settle_marks};

use crate::{Shown, merge_all, show};

const BASE: &str = "We meet on Monday in the hall.\n";
const MARKED: &str = "We meet on [a insert:Tuesday][b insert:Friday] in the hall.\n";

fn merge_marked(base: &str, marked: &str, author: &str, other: &str) -> Shown {
    let sides = [Side { author: "a+b", bytes: marked.as_bytes() }, Side { author, bytes: other.as_bytes() }];
    show(merge("p.txt", base.as_bytes(), &sides))
}

fn settled(text: &str, keep: &str) -> Option<String> {
    settle_marks(text.as_bytes(), keep).map(|bytes| String::from_utf8(bytes).unwrap())
}

#[test]
fn a_later_side_joins_the_marks_without_nesting() {
    let three = MARKED.replace("Friday]", "Friday][c insert:Sunday]");
    assert_eq!(merge_marked(BASE, MARKED, "c", &BASE.replace("Monday", "Sunday")), Shown::Marked(three));
    assert_eq!(
        merge_marked(BASE, MARKED, "c", &BASE.replace("hall", "yard")),
        Shown::Marked(MARKED.replace("hall", "yard"))
    );
    assert_eq!(merge_marked(BASE, MARKED, "a", &BASE.replace("Monday", "Tuesday")), Shown::Marked(MARKED.into()));
}

#[test]
fn removing_marks_stands() {
    let chosen = BASE.replace("Monday", "Friday");
    let elsewhere = MARKED.replace("hall", "yard");
    assert_eq!(merge_marked(MARKED, &elsewhere, "c", &chosen), Shown::Clean(chosen.replace("hall", "yard")));
    let sides = [BASE.replace("Monday", "Friday"), BASE.replace("Monday", "Tuesday")];
    let again = "We meet on [a insert:Friday][b insert:Tuesday] in the hall.\n";
    assert_eq!(show(merge_all("p.txt", MARKED, &sides)), Shown::Marked(again.into()));
}

#[test]
fn each_author_gets_their_own_text_back() {
    for [base, a, b] in [
        [BASE, "We meet on Tuesday in the hall.\n", "We meet on Friday in the hall.\n"],
        [BASE, "We meet on in the hall.\n", "We meet on Friday in the hall.\n"],
        [BASE, "We meet on Monday.\n", "We meet on Monday in the great hall.\n"],
        ["x\nold\ny\n", "x\ny\n", "x\nnew\ny\n"],
        ["see it\n", "see [one](url) ] &#93;\n", "see [ two\n"],
        ["我们在公园里走\n", "我们走\n", "我们在公园外走\n"],
    ] {
        let Shown::Marked(text) = show(merge_all("p.md", base, &[a, b])) else { panic!("no conflict in {base}") };
        assert_eq!([settled(&text, "a"), settled(&text, "b")], [a, b].map(|side| Some(side.into())), "{text}");
    }
}

#[test]
fn settling_leaves_a_dispute_between_others() {
    let text = "[a insert:1][b insert:2] and [c insert:3][d insert:4]";
    assert_eq!(settled(text, "b").as_deref(), Some("2 and [c insert:3][d insert:4]"));
    assert_eq!(settled("[a+c insert:1][b insert:2]", "c").as_deref(), Some("1"));
    assert_eq!(settled(text, "e"), None);
}

#[test]
fn marks_are_found_and_settled_in_any_encoding() {
    let utf16 = |text: &str| format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    assert_eq!(mark_authors(&utf16(MARKED)), ["a", "b"]);
    assert_eq!(settle_marks(&utf16(MARKED), "b"), Some(utf16(&BASE.replace("Monday", "Friday"))));
    assert!(mark_authors(b"[a link](x) and [a insert:never closed").is_empty());
    assert!(mark_authors(b"[no\tname insert:x]").is_empty());
}

#[test]
fn any_name_can_stand_in_a_mark() {
    let sides = [Side { author: "My [old] Drive", bytes: b"two" }, Side { author: "s3://x", bytes: b"three" }];
    let Merged::Marked(bytes) = merge("p.txt", b"one", &sides) else { panic!("no conflict") };
    for side in sides {
        assert_eq!(settle_marks(&bytes, side.author).as_deref(), Some(side.bytes));
    }
}

#[test]
fn old_marks_are_told_from_new_ones() {
    assert!(has_new_marks(BASE.as_bytes(), MARKED.as_bytes()));
    assert!(!has_new_marks(MARKED.as_bytes(), MARKED.replace("hall", "yard").as_bytes()));
}

#[test]
fn words_that_only_read_like_a_mark_are_never_dropped() {
    let base = "We meet on Monday.\n\nThe old figures are in a table.\n";
    for note in ["[Ann please delete: old figures]", "[how to delete: a table](x.md)"] {
        let noted = base.replace("meet", &format!("meet {note}"));
        assert_eq!(show(merge_all("p.md", base, &[&noted, &base.replace("meet", "meet today")])), Shown::Unmergeable);
        let elsewhere = show(merge_all("p.md", base, &[&noted, &base.replace("The", "Our")]));
        assert_eq!(elsewhere, Shown::Marked(noted.replace("The", "Our")));
    }
}

#[test]
fn a_later_side_joins_marks_of_deletion_in_unspaced_text() {
    let base = "我们在公园里走\n";
    let Shown::Marked(marked) = show(merge_all("p.txt", base, &["我们走\n", "我们在公园外走\n"])) else {
        panic!()
    };
    let Shown::Marked(three) = merge_marked(base, &marked, "c", "我们在公园旁走\n") else { panic!("{marked}") };
    assert_eq!(settled(&three, "c").as_deref(), Some("我们在公园旁走\n"));
}
