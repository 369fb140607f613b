//! GeoFS's conflicts. Every row runs with the sides swapped, and with reports arriving in several orders.

use protocol::Action;
use simulations::Kind::{self, Bucket, Disk, Drive};

use crate::{listing, play, played};

const LONG: &str = "the quick brown fox jumps over the lazy dog and runs far away into the dark wood";

fn check(pairs: &[[Kind; 2]], rows: &[(&str, &str, &str, &str)]) {
    for (start, one, other, want) in rows {
        for (seed, kinds) in (0..).zip(pairs.iter().cycle().take(pairs.len() * 4)) {
            let sides = if (seed / pairs.len() as u64).is_multiple_of(2) { ["a", "b"] } else { ["b", "a"] };
            let by = |who: &str, script: &str| {
                script.split(';').map(|line| format!("{who} {};", line.trim())).collect::<String>()
            };
            let script = format!(
                "{} sync; {} {} sync",
                by("a", &format!("put keep k; {start}")),
                by(sides[0], one),
                by(sides[1], other)
            );
            let team = played(kinds, seed, &script.replace("LONG", LONG));
            for replica in 0..2 {
                let found =
                    listing(&team, replica).replace(LONG, "LONG").replace("keep=k; ", "").replace("; keep=k", "");
                assert_eq!(found, *want, "{one} against {other}, {kinds:?}, seed {seed}");
            }
        }
    }
}

#[test]
fn conflicts_end_alike_on_every_kind_of_replica() {
    check(
        &[[Disk, Disk], [Disk, Bucket], [Bucket, Bucket], [Drive, Disk]],
        &[
            ("put f old", "rm f", "put f new", "f=new"),
            ("put f old", "rm f", "mv f g", "g=old"),
            ("put d/e/f old; put d/g old2", "rm d", "put d/e/f new", "d/e/f=new"),
            ("put d/e/f 1", "rm d", "mv d n", "n/e/f=1"),
            ("put f one two three", "rm f; put g 1 two three", "rm f; put g one two 3", "g=1 two 3"),
            ("put d/f old", "rm d", "put d/g new", "d/g=new"),
            ("put d/f 1; put g 2", "rm d", "mv g d/g", "d/g=2"),
            ("put f old", "mv f g", "put f new", "g=new"),
            ("put f old", "mv f g", "mv f g", "g=old"),
            ("put f old", "mv f g", "mv f h", "g=old; h=old"),
            ("put d/f 1", "mv d e", "put d/g 2", "e/f=1; e/g=2"),
            ("put d/f 1; put d/g 2; put d/h 3", "mv d e", "rm d/f", "e/g=2; e/h=3"),
            ("put d/f 1", "mv d e", "mv d g", "e/f=1; g/f=1"),
            ("put d/f 1; put e/g 2", "mv d e/d", "mv e d/e", "d/e/g=2; d/f=1; e/d/f=1; e/g=2"),
            ("put d/f 1; put e/g 2", "mv d n", "mv e n", "n/f=1; n/g=2"),
            ("put z z", "put n/f 1", "put n/g 2", "n/f=1; n/g=2; z=z"),
            ("put z z", "put n flat", "put n/f nested", "n!=flat; n/f=nested; z=z"),
            ("put n old", "put n new", "rm n; put n/f nested", "n!=new; n/f=nested"),
            ("put x 1; put y 2", "mv x t; mv y x; mv t y", "put x 3", "x=2; y=3"),
            ("put f LONG", "rm f; put g LONG today", "put f now LONG", "g=now LONG today"),
            ("put f LONG", "mv f f.v1; put f LONG today", "put f now LONG", "f=now LONG today; f.v1=LONG"),
            ("put conf c", "mv conf t; mkdir conf; mv t conf/conf", "put z z", "conf/conf=c; z=z"),
            ("put conf/conf c", "mv conf/conf t; rm conf; mv t conf", "put z z", "conf=c; z=z"),
        ],
    );
}

#[test]
fn a_file_moved_over_another_is_followed_unless_it_is_an_editors_draft() {
    check(
        &[[Disk, Drive]],
        &[
            ("put x 1; put y 2", "rm y; mv x y", "put x 3", "y=3"),
            ("put y.tmp7 LONG today; put y LONG", "rm y; mv y.tmp7 y", "put y now LONG", "y=now LONG today"),
        ],
    );
}

#[test]
fn hard_links_are_one_file_with_several_names() {
    check(
        &[[Disk, Disk]],
        &[
            ("put f old", "ln f g", "put f new", "f=new; g=new"),
            (
                "put f LONG",
                "ln f g; put g LONG today",
                "ln f h; put h now LONG",
                "f=now LONG today; g=now LONG today; h=now LONG today",
            ),
            ("put f old; ln f g", "rm f", "put f new", "g=new"),
            ("put f old; ln f g", "rm f; put f own", "put z z", "f=own; g=old; z=z"),
        ],
    );
    let mut team = played(&[Disk, Bucket], 0, "a put f old; a ln f g; sync; b put g new; sync");
    assert_eq!([listing(&team, 0), listing(&team, 1)], ["f=new; g=new"; 2]);
    play(&mut team, "a put f newer");
    assert_eq!(listing(&team, 0), "f=newer; g=newer", "the names are still linked");
}

#[test]
fn the_winner_of_a_dispute_depends_on_neither_side_nor_order() {
    let outcomes: std::collections::BTreeSet<String> = (0..12)
        .map(|seed| {
            let [x, y, z] = [["a", "b", "c"], ["c", "a", "b"], ["b", "c", "a"]][seed as usize % 3];
            let team = played(
                &[Disk; 3],
                seed,
                &format!("a put f \0; sync; {x} put f \01; {y} put f \02; {z} put f \03; sync"),
            );
            let mut files: Vec<String> = listing(&team, 0).split("; ").map(String::from).collect();
            files.sort();
            files.join("; ")
        })
        .collect();
    assert_eq!(outcomes.len(), 1, "{outcomes:?}");
    assert_eq!(outcomes.first().unwrap().matches('=').count(), 3);
}

#[test]
fn equal_files_that_lose_one_name_become_one_copy() {
    for seed in 0..24 {
        let [twice, other, third] = [["1", "2", "3"], ["2", "3", "1"], ["3", "1", "2"]][seed as usize % 3];
        let script =
            format!("a put f {twice}; b put f {other}; c put f {third}; d put f {twice}; a put n x; b put n/f y");
        let team = played(&[Disk, Drive, Bucket, Disk], seed, &format!("{script}; d put n x; sync"));
        assert_eq!(team.replicas[0].snapshot().values().flatten().count(), 5, "seed {seed}: {}", listing(&team, 0));
        assert!(team.snapshots().windows(2).all(|pair| pair[0] == pair[1]), "seed {seed}");
    }
}

#[test]
fn a_folder_moves_in_one_step_where_it_can_and_no_content_moves_anywhere() {
    let team =
        played(&[Bucket, Drive, Bucket], 0, "a put d/e/1 one; a put d/2 two; a put d/3 two; sync; a mv d n; sync");
    let to = |replica: &str| {
        team.deliveries().into_iter().filter(|(name, _)| *name == replica).map(|d| d.1).collect::<Vec<_>>()
    };
    assert!(matches!(to("b")[..], [Action::MoveFolder { .. }]), "{:?}", to("b"));
    assert!(to("c").iter().all(|action| !matches!(action, Action::Write { .. })));
    assert_eq!(listing(&team, 2), "n/2=two; n/3=two; n/e/1=one");
}
