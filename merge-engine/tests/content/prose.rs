use crate::{Shown, assert_clean, assert_conflicts, merge_all, show};

#[test]
fn separate_edits_merge() {
    assert_clean(
        "p.md",
        &[
            ["neighbouring lines", "one\ntwo\n", "ONE\ntwo\n", "one\nTWO\n", "ONE\nTWO\n"],
            ["neighbouring words", "red cat", "big cat", "red dog", "big dog"],
            ["a word and a new sentence", "It rains.\n", "It pours.\n", "It rains. Stay in.\n", "It pours. Stay in.\n"],
            [
                "a sentence before a word",
                "Cats purr.\n",
                "Listen. Cats purr.\n",
                "Lions purr.\n",
                "Listen. Lions purr.\n",
            ],
            ["a line above an edit", "x y\n", "new\nx y\n", "z y\n", "new\nz y\n"],
            ["a line below an edit", "x y\n", "x y\nnew\n", "x z\n", "x z\nnew\n"],
            ["a line beside a deletion", "a\nb\nc\n", "a\nc\n", "a\nb\nnew\nc\n", "a\nnew\nc\n"],
            ["neighbouring deletions", "a\nb\nc\nd\n", "a\nc\nd\n", "a\nb\nd\n", "a\nd\n"],
            ["neighbouring words deleted", "so very big now\n", "so big now\n", "so very now\n", "so now\n"],
            ["the last two words deleted", "it is very big.\n", "it is big.\n", "it is very.\n", "it is.\n"],
            ["a deletion within another", "x\nan old big cat\ny\n", "x\nan old cat\ny\n", "x\ny\n", "x\ny\n"],
            ["the same edit and one more", "a b c\n", "a X c\n", "a X Y\n", "a X Y\n"],
            ["table cells", "|1|2|\n", "|7|2|\n", "|1|8|\n", "|7|8|\n"],
            [
                "Chinese",
                "今天天气很好，回家吃饭。\n",
                "明天天气很好，回家吃饭。\n",
                "今天天气很好，回家休息。\n",
                "明天天气很好，回家休息。\n",
            ],
            ["Thai", "แมวกินปลาทุกวัน\n", "หมากินปลาทุกวัน\n", "แมวกินปลาทุกคืน\n", "หมากินปลาทุกคืน\n"],
        ],
    );
}

#[test]
fn an_edit_follows_a_moved_paragraph() {
    let [edited, old, rest] = ["The dog sat down.\n", "The cat sat down.\n", "One.\n\nTwo.\n\nThree.\n"];
    let join = |first: &str, second: &str| format!("{first}\n{second}");
    assert_clean(
        "p.md",
        &[
            ["down", &join(old, rest), &join(rest, old), &join(edited, rest), &join(rest, edited)],
            ["up", &join(rest, old), &join(old, rest), &join(rest, edited), &join(edited, rest)],
        ],
    );
}

#[test]
fn layout_gives_way_to_words() {
    assert_clean(
        "p.tex",
        &[
            ["re-wrapped", "a b c d e\n", "a b\nc d e\n", "a b c X e\n", "a b\nc X e\n"],
            ["re-wrapped at the edit", "a b c d e\n", "a b\nc d e\n", "a b X d e\n", "a b\nX d e\n"],
            ["unwrapped", "a b\nc d\n", "a b c d\n", "a X\nc d\n", "a X c d\n"],
            ["re-wrapped within a deletion", "a b c d e\n", "a b\nc d e\n", "a d e\n", "a d e\n"],
            ["both re-wrapped", "a b c d\n", "a\nb c d\n", "a b c\nd\n", "a\nb c\nd\n"],
            ["blank lines dropped beside a new line", "a\n\n\n\nb\n", "a\n\nnew\n\nb\n", "a\n\nb\n", "a\n\nnew\n\nb\n"],
        ],
    );
}

#[test]
fn unrelated_lines_added_at_one_place_are_both_kept() {
    assert_clean(
        "list.md",
        &[
            ["items", "- tea\n", "- tea\n- milk\n", "- tea\n- eggs\n", "- tea\n- eggs\n- milk\n"],
            [
                "items of one pattern",
                "- buy tea\n",
                "- buy tea\n- buy milk\n",
                "- buy tea\n- buy eggs\n",
                "- buy tea\n- buy eggs\n- buy milk\n",
            ],
            ["no final newline", "tea", "tea\nmilk", "tea\neggs", "tea\neggs\nmilk"],
            ["an empty file", "", "milk\n", "eggs\n", "eggs\nmilk\n"],
            ["one line in common", "tea\n", "tea\nsalt\nmilk\n", "tea\nsalt\neggs\n", "tea\nsalt\neggs\nmilk\n"],
            ["one holds the other", "tea\n", "tea\nsalt\n", "tea\nsalt\neggs\n", "tea\nsalt\neggs\n"],
            [
                "paragraphs",
                "Top.\n",
                "Top.\n\nZebras run.\n",
                "Top.\n\nAnts dig.\n",
                "Top.\n\nAnts dig.\n\nZebras run.\n",
            ],
            [
                "a continuation first",
                "Top.\n",
                "Top.\nZebras run.\n",
                "Top.\n\nAnts dig.\n",
                "Top.\nZebras run.\n\nAnts dig.\n",
            ],
            ["a sub-item first", "- x\n", "- x\n- ants\n", "- x\n  - zebras\n", "- x\n  - zebras\n- ants\n"],
            [
                "passages stay apart",
                "Top.\n\n",
                "Top.\n\n# A\nants\n",
                "Top.\n\n# Z\nzebras\n",
                "Top.\n\n# A\nants\n\n# Z\nzebras\n",
            ],
        ],
    );
}

#[test]
fn true_conflicts_take_the_three_forms_of_the_paper() {
    assert_conflicts(
        "p.txt",
        Shown::Marked,
        &[
            [
                "delete and delete",
                "We need foods, water, clothes, and books.",
                "We need clothes, and books.",
                "We need foods, and books.",
                "We need [a delete:foods, ][b delete:clothes, ]and books.",
            ],
            [
                "delete and insert",
                "There is a cat in the courtyard.",
                "There is a cat.",
                "There is a cat in the spacious courtyard.",
                "There is a cat[a delete: in the ][b insert:spacious ][a delete:courtyard].",
            ],
            [
                "insert and insert",
                "We need foods and books.",
                "We need foods, water, and books.",
                "We need foods, clothes, and books.",
                "We need foods, [a insert:water][b insert:clothes], and books.",
            ],
        ],
    );
}

#[test]
fn what_cannot_be_combined_is_marked_in_whole_words() {
    assert_conflicts(
        "p.txt",
        Shown::Marked,
        &[
            ["one word", "on Monday.\n", "on Tuesday.\n", "on Friday.\n", "on [a insert:Tuesday][b insert:Friday].\n"],
            [
                "one number",
                "is 1,250.50 now",
                "is 9,250.50 now",
                "is 1,250.75 now",
                "is [a insert:9,250.50][b insert:1,250.75] now",
            ],
            [
                "a spaced number",
                "is 1 250 now",
                "is 9 250 now",
                "is 1 257 now",
                "is [a insert:9 250][b insert:1 257] now",
            ],
            [
                "one date",
                "by 2026-03-04",
                "by 2027-03-04",
                "by 2026-03-09",
                "by [a insert:2027-03-04][b insert:2026-03-09]",
            ],
            [
                "a Chinese number",
                "共一千二百元",
                "共九千二百元",
                "共一千五百元",
                "共[a insert:九千二百][b insert:一千五百]元",
            ],
            ["one grapheme", "hi 👩‍🔬 x", "hi 👨‍🔬 x", "hi 👩‍🚀 x", "hi [a insert:👨‍🔬][b insert:👩‍🚀] x"],
            [
                "agreed words",
                "on Monday\n",
                "on next Tuesday\n",
                "on next Friday\n",
                "on next [a insert:Tuesday][b insert:Friday]\n",
            ],
            [
                "deleted and replaced",
                "on Monday we go",
                "on we go",
                "on Friday we go",
                "on [a delete:Monday][b insert:Friday] we go",
            ],
            [
                "an edit in a deleted line",
                "x\nthe old cat\ny\n",
                "x\ny\n",
                "x\nthe big cat\ny\n",
                "x\n[a delete:the ][b insert:big][a delete: cat\n]y\n",
            ],
            [
                "variants of a line",
                "Plan\n",
                "Plan\nWe meet on Tuesday at noon\n",
                "Plan\nWe meet on Friday at noon\n",
                "Plan\nWe meet on [a insert:Tuesday][b insert:Friday] at noon\n",
            ],
            ["one setting", "x\n", "x\nDue: May\n", "x\nDue: June\n", "x\nDue: [a insert:May][b insert:June]\n"],
            [
                "a word more",
                "x\n",
                "x\nit is fine\n",
                "x\nit is not fine\n",
                "x\nit is [a insert:][b insert:not ]fine\n",
            ],
            [
                "a longer value",
                "pay 5 now",
                "pay 7 now",
                "pay 7 million now",
                "pay 7[a insert:][b insert: million] now",
            ],
        ],
    );
}

#[test]
fn neighbouring_chinese_characters_are_not_blended() {
    let Shown::Marked(text) = show(merge_all("p.txt", "我今天走", &["我明天走", "我今晚走"])) else {
        panic!("blended")
    };
    assert!(!text.contains("明晚"), "{text}");
}

#[test]
fn any_number_of_sides_merge() {
    let base = "One is here. Two is there. Three is away.\n";
    let sides = [base.replace("One", "Red"), base.replace("Two", "Green"), base.replace("Three", "Blue")];
    assert_eq!(
        show(merge_all("p.md", base, &sides)),
        Shown::Clean("Red is here. Green is there. Blue is away.\n".into())
    );
    assert_eq!(show(merge_all("p.md", base, &[""; 0])), Shown::Clean(base.into()));
    let marked = "[a+c insert:Red][b insert:Green] is gone.\n";
    let sides = ["Red is here.\n", "Green is here.\n", "Red is here.\n", "One is gone.\n"];
    assert_eq!(show(merge_all("p.md", "One is here.\n", &sides)), Shown::Marked(marked.into()));
}

#[test]
fn words_typed_inside_a_mark_are_not_dropped_with_it() {
    let base = "[a insert:six][a delete:three five][c insert:seven]\n";
    let typed = base.replace("three", "three nine");
    assert_eq!(show(merge_all("p.md", base, &[&typed, "twelve\n"])), Shown::Unmergeable);
    let elsewhere = format!("{base}\nmore\n");
    assert_eq!(show(merge_all("p.md", base, &[&typed, &elsewhere])), Shown::Marked(format!("{typed}\nmore\n")));
}
