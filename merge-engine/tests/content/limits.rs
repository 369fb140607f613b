use fastrand::Rng;
use merge_engine::content::{MERGE_BYTES_MAX, Merged, Reason};

use crate::merge_all;

fn words(seed: u64, count: usize, separator: &str) -> String {
    let mut rng = Rng::with_seed(seed);
    (0..count).map(|_| format!("w{}{separator}", rng.u32(..50_000))).collect()
}

#[test]
fn an_input_past_the_limit_is_refused() {
    let huge = vec![b'a'; MERGE_BYTES_MAX as usize + 1];
    assert_eq!(merge_all("p.txt", "a", &[&huge[..], b"b"]), Merged::Unmergeable(Reason::TooLarge));
}

#[test]
fn too_much_conflict_is_not_marked() {
    let [base, a, b] = ["a", "b", "c"].map(|letter| letter.repeat(1 << 20));
    assert_eq!(merge_all("p.txt", base, &[a, b]), Merged::Unmergeable(Reason::TooManyConflicts));
}

#[test]
fn edits_scattered_over_one_long_line_merge() {
    let parts = [1, 2, 3, 4, 5].map(|seed| words(seed, 5_000, " "));
    let line = |[w, x, y, z]: [&str; 4]| [&parts[0], w, &parts[1], x, &parts[2], y, &parts[3], z, &parts[4]].concat();
    let merged = merge_all("p.txt", line([""; 4]), &[line(["a ", "", "c ", ""]), line(["", "b ", "", "d "])]);
    assert!(merged == Merged::Clean(line(["a ", "b ", "c ", "d "]).into_bytes()));
}

#[test]
fn a_large_move_does_not_hide_other_edits() {
    let [first, second, third] = [1, 2, 3].map(|seed| words(seed, 1_000 * seed as usize, "\n"));
    let edited = third.replacen('\n', " edited\n", 900);
    let sides = [[&*second, &first, &third].concat(), [&*first, &second, &edited].concat()];
    let merged = merge_all("p.txt", [&*first, &second, &third].concat(), &sides);
    assert!(merged == Merged::Clean([second, first, edited].concat().into_bytes()));
}

#[test]
fn nesting_past_the_limit_is_merged_as_text() {
    for (path, open, close) in
        [("d.json", "[", "]"), ("d.yaml", "[", "]"), ("d.toml", "a = [", "]"), ("d.xml", "<a>", "</a>")]
    {
        let nested = |middle: &str| format!("{}\n{middle}\n{}", open.repeat(10_000), close.repeat(10_000));
        let merged = merge_all(path, nested("1, 2"), &[nested("7, 2"), nested("1, 8")]);
        assert!(merged == Merged::Clean(nested("7, 8").into_bytes()), "{path}");
    }
}
