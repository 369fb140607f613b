//! Seeded random edits. A failure names its seed.

use std::collections::BTreeSet;

use fastrand::Rng;
use merge_engine::content::{
    Merged, Side, fold_copy, is_stale_save, looks_like_text, mark_authors, merge, settle_marks, unified_diff,
};

use crate::{AUTHORS, Shown, merge_all, show};

const SEEDS: u64 = 400;
const ORDERS: [[usize; 3]; 6] = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];

/// A base and three edited versions. Each new word is unique and starts with its author's name.
fn versions(seed: u64) -> (String, [String; 3]) {
    let mut rng = Rng::with_seed(seed);
    let gap = |rng: &mut Rng| [" ", " ", " ", " ", ", ", ". ", "\n", "\n\n"][rng.usize(..8)];
    let word = |rng: &mut Rng, at| if rng.u8(..5) == 0 { "the".to_owned() } else { format!("w{at}") };
    let base: Vec<String> = (0..rng.usize(3..30)).map(|at| word(&mut rng, at) + gap(&mut rng)).collect();
    let sides = [0, 1, 2].map(|side| {
        let mut words = base.clone();
        if seed.is_multiple_of(8) && side == 0 {
            words.rotate_left(rng.usize(..base.len()));
        }
        for edit in 0..rng.usize(1..4) {
            let at = rng.usize(..=words.len());
            let removed = at..(at + rng.usize(..3)).min(words.len());
            words.splice(
                removed,
                (0..rng.usize(..3)).map(|nth| format!("{}{edit}x{nth}{}", AUTHORS[side], gap(&mut rng))),
            );
        }
        words.concat()
    });
    (base.concat(), sides)
}

fn words(text: &str) -> BTreeSet<&str> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| word.contains(char::is_numeric)).collect()
}

fn text_of(merged: Merged) -> String {
    match show(merged) {
        Shown::Clean(text) | Shown::Marked(text) | Shown::Disputed(text, _) => text,
        Shown::Unmergeable => panic!("text must merge"),
    }
}

fn assert_nothing_lost_or_invented(base: &str, sides: &[String], merged: &str, seed: u64) {
    let (old, all, kept) =
        (words(base), sides.iter().flat_map(|side| words(side)).collect::<BTreeSet<_>>(), words(merged));
    let untouched = old.iter().filter(|word| sides.iter().all(|side| words(side).contains(*word)));
    assert!(
        all.difference(&old).chain(untouched).all(|word| kept.contains(word)),
        "seed {seed} lost a word: {base:?} {sides:?} {merged:?}"
    );
    assert!(kept.iter().all(|word| all.contains(word) || old.contains(word)), "seed {seed} invented one: {merged:?}");
    let mut depths = merged.matches(['[', ']']).scan(0, |depth, bracket| {
        *depth += if bracket == "[" { 1 } else { -1 };
        Some(*depth)
    });
    assert!(depths.all(|depth| (0..=1).contains(&depth)), "seed {seed} nested marks: {merged:?}");
}

#[test]
fn the_order_of_sides_changes_only_the_order_of_marks() {
    for seed in 0..SEEDS {
        let (base, texts) = versions(seed);
        let outcomes = ORDERS.map(|order| {
            let sides = order.map(|side| Side { author: AUTHORS[side], bytes: texts[side].as_bytes() });
            let text = text_of(merge("p.txt", base.as_bytes(), &sides));
            assert_nothing_lost_or_invented(&base, &texts, &text, seed);
            let clean = mark_authors(text.as_bytes()).is_empty().then_some(text.clone());
            let wanted = AUTHORS.map(|author| settle_marks(text.as_bytes(), author).is_some());
            (clean, wanted, words(&text).into_iter().map(str::to_owned).collect::<Vec<_>>())
        });
        assert!(outcomes.iter().all(|outcome| *outcome == outcomes[0]), "seed {seed}: {outcomes:?}");
    }
}

#[test]
fn every_order_of_three_replicas_loses_nothing_and_converges() {
    for seed in 0..SEEDS {
        let (base, texts) = versions(seed);
        for [first, second, third] in ORDERS {
            let side = |side: usize| Side { author: AUTHORS[side], bytes: texts[side].as_bytes() };
            let two = text_of(merge("p.txt", base.as_bytes(), &[side(first), side(second)]));
            let author = format!("{}+{}", AUTHORS[first], AUTHORS[second]);
            let head = text_of(merge(
                "p.txt",
                base.as_bytes(),
                &[Side { author: &author, bytes: two.as_bytes() }, side(third)],
            ));
            assert_nothing_lost_or_invented(&base, &texts, &head, seed);
            for own in &texts {
                assert_eq!(text_of(merge_all("p.txt", own, &[&head, own])), head, "seed {seed}");
            }
        }
    }
}

/// Like `versions`, for two sides whose edits are to the same words or leave a word between them.
fn spaced_versions(seed: u64) -> [String; 3] {
    let mut rng = Rng::with_seed(seed);
    let mut texts = [const { String::new() }; 3];
    for at in 0..rng.usize(1..12) {
        let gap = [" ", " ", ", ", ". ", "\n", "\n\n"][rng.usize(..6)];
        texts[0] += &format!("k{at} w{at} e{at}{gap}");
        for side in [1, 2] {
            let middle = match rng.u8(..8) {
                0 => String::new(),
                1 => format!("new{at} "),
                2 => format!("s{side}x{at} s{side}y{at} "),
                _ => format!("w{at} "),
            };
            texts[side] += &format!("k{at} {middle}e{at}{gap}");
        }
    }
    texts
}

#[test]
fn merging_again_changes_nothing() {
    for seed in 0..SEEDS {
        let [base, a, b] = spaced_versions(seed);
        let merged = text_of(merge_all("p.txt", &base, &[&a, &b]));
        for again in [&a, &b, &merged, &base] {
            assert_eq!(text_of(merge_all("p.txt", &base, &[&merged, again])), merged, "seed {seed}: {again:?}");
        }
        // Edits that touch read as one in the merge, so merging again may mark them, but must still lose nothing.
        let (base, [a, b, _]) = versions(seed);
        let merged = text_of(merge_all("p.txt", &base, &[&a, &b]));
        let again = text_of(merge_all("p.txt", &base, &[&merged, &a]));
        assert_nothing_lost_or_invented(&base, &[a, b], &again, seed);
    }
}

#[test]
fn json_always_parses_and_keeps_every_undisputed_value() {
    use serde_json::{Map, Value};
    for seed in 0..SEEDS {
        let mut rng = Rng::with_seed(seed);
        let mut edit = |mut map: Map<String, Value>, edits: usize| {
            for _ in 0..edits {
                let key = format!("k{}", rng.u8(..8));
                drop(if rng.u8(..3) == 0 { map.remove(&key) } else { map.insert(key, rng.u8(..9).into()) });
            }
            map
        };
        let base = edit(Map::new(), 8);
        let [a, b] = [edit(base.clone(), 2), edit(base.clone(), 2)];
        let write =
            |map, pretty| if pretty { serde_json::to_vec_pretty(map) } else { serde_json::to_vec(map) }.unwrap();
        let merged = merge_all("s.json", write(&base, true), &[write(&a, seed % 2 == 0), write(&b, seed % 3 == 0)]);
        let keys = || (0..8).map(|key| format!("k{key}"));
        let disputed = keys()
            .any(|key| a.get(&key) != b.get(&key) && [&a, &b].iter().all(|side| side.get(&key) != base.get(&key)));
        assert_eq!(matches!(merged, Merged::Disputed { .. }), disputed, "seed {seed}");
        let merged: Map<String, Value> = serde_json::from_str(&text_of(merged)).unwrap();
        for key in keys() {
            assert_eq!(merged.get(&key), if a.get(&key) == base.get(&key) { &b } else { &a }.get(&key), "seed {seed}");
        }
    }
}

#[test]
fn odd_input_gives_the_same_clean_result_in_either_order() {
    const PIECES: &str = "a|b|1|250| | |\n|\n|\r\n|\r|\t|,|;|.|\"|\\|{|}|[|]|:|\"k\":|//|- |<a>|</a>|=|\
        é|e\u{301}|\u{301}|中|一|。|👩‍🔬|\u{FEFF}|\u{F0000}|[a insert:x]|[b delete:y\n]| insert:|&#93;";
    let pieces: Vec<&[u8]> = PIECES.split('|').map(str::as_bytes).collect();
    for seed in 0..10 * SEEDS {
        let mut rng = Rng::with_seed(seed);
        let mut palette: Vec<&[u8]> = (0..rng.usize(2..12)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        palette.extend((seed % 16 == 0).then_some([&b"\xE9"[..], b"\xFF\xFE", b"\0"][rng.usize(..3)]));
        let mut edit = |mut text: Vec<usize>, edits: usize| {
            for _ in 0..edits {
                let at = rng.usize(..=text.len());
                text.splice(
                    at..(at + rng.usize(..2)).min(text.len()),
                    (0..rng.usize(..4)).map(|_| rng.usize(..palette.len())),
                );
            }
            text
        };
        let base = edit(Vec::new(), 20);
        let versions = [edit(base.clone(), 3), edit(base.clone(), 3), edit(base.clone(), 1), base];
        let [a, b, c, base] =
            versions.map(|text| text.iter().flat_map(|&piece| palette[piece]).copied().collect::<Vec<u8>>());
        let path = ["p.txt", "p.txt", "m.c", "s.json", "t.csv", "c.yml", "c.xml"][seed as usize % 7];
        let [merged, swapped] = [[&a, &b, &c], [&c, &b, &a]].map(|sides| merge_all(path, &base, &sides));
        if let Merged::Clean(bytes) = &merged {
            assert_eq!(merged, swapped, "seed {seed}");
            assert!(a == base || a == b || b == base || looks_like_text(&a), "seed {seed}: {bytes:?}");
        }
        assert!(!is_stale_save(&base, &a, &a) && !is_stale_save(&base, &a, &base), "seed {seed}");
        assert!(fold_copy(path, &[&a, &base], &a, &b).is_none_or(|(index, _)| index < 2), "seed {seed}");
        assert!(unified_diff(&a, &a).is_none_or(|diff| diff.is_empty()), "seed {seed}");
        assert!(mark_authors(&a).iter().all(|author| settle_marks(&a, author).as_ref() != Some(&a)), "seed {seed}");
    }
}
