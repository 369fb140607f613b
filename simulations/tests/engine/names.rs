//! Names that only some replica cannot hold.

use simulations::Kind::{Disk, Fussy};

use crate::{listing, play, played};

#[test]
fn a_stand_in_carries_edits_both_ways_and_never_spreads() {
    let long = "x".repeat(300);
    for (one, other) in
        [("Notes", "notes"), ("caf\u{e9}", "cafe\u{301}"), ("a:b", "a：b"), ("old.", "old"), (&long, "x")]
    {
        let mut team = played(&[Disk, Fussy], 0, &format!("a put {one}/f 1; a put {other}/f 2; sync"));
        let original = listing(&team, 0);
        let there = team.replicas[1].snapshot();
        assert_eq!(there.len(), 4, "{there:?}");
        let stand_in = there.iter().find(|(_, bytes)| bytes.as_deref() == Some(b"1")).unwrap().0;
        assert!(team.replicas[1].put(stand_in, "3"));
        play(&mut team, "sync; sync");
        assert_eq!(listing(&team, 0), original.replace("=1", "=3"));
        assert_eq!(team.deliveries(), []);
    }
}

#[test]
fn a_rename_of_case_alone_goes_both_ways() {
    let mut team = played(&[Disk, Fussy], 0, "a put Notes/a.txt 1; sync; a mv Notes notes; sync");
    assert_eq!(listing(&team, 1), "notes/a.txt=1");
    play(&mut team, "b mv notes NOTES; sync");
    assert_eq!(listing(&team, 0), "NOTES/a.txt=1");
}

#[test]
fn moving_a_stand_in_keeps_the_true_name_and_renaming_it_does_not() {
    let mut team = played(&[Disk, Fussy], 0, "a put what? 1; a mkdir d; sync; b mv what？ d/what？; sync");
    assert_eq!(listing(&team, 0), "d/what?=1");
    play(&mut team, "b mv d/what？ d/that; sync");
    assert_eq!(listing(&team, 0), "d/that=1");
}

#[test]
fn names_made_at_once_that_differ_in_case_are_both_kept() {
    let team = played(&[Disk, Fussy], 0, "a put readme 1; b put README 2; sync");
    assert_eq!(listing(&team, 0), "README=2; readme=1");
    assert_eq!(team.replicas[1].snapshot().len(), 2);
}
