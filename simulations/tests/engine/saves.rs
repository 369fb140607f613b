//! Stale saves, and clouds' own conflict copies.

use std::time::Duration;

use simulations::Kind::Disk;
use simulations::Team;

use crate::{listing, play, played};

fn after_a_delivery() -> Team {
    played(&[Disk, Disk], 0, "a put p.md one\n\ntwo\n\nthree; sync; a put p.md FIRST\n\ntwo\n\nthree; sync")
}

#[test]
fn an_editor_that_never_reloads_keeps_missing_nothing() {
    let mut team = after_a_delivery();
    play(&mut team, "a put p.md FIRST\n\nSECOND\n\nthree; sync; b put p.md one\n\ntwo\n\nTHIRD; sync");
    assert_eq!(listing(&team, 1), "p.md=FIRST\n\nSECOND\n\nTHIRD");
    play(&mut team, "b put p.md one\n\ntwo\n\nTHIRD\n\nfour; sync");
    assert_eq!(listing(&team, 0), "p.md=FIRST\n\nSECOND\n\nTHIRD\n\nfour");
}

#[test]
fn a_save_stands_after_the_window_or_with_detection_off() {
    for (hours, window) in [(9, 8), (0, 0)] {
        let mut team = after_a_delivery();
        team.now = team.now + Duration::from_hours(hours);
        team.settings.stale_window = Duration::from_hours(window);
        play(&mut team, "b put p.md one\n\ntwo\n\nTHIRD; sync");
        assert_eq!(listing(&team, 0), "p.md=one\n\ntwo\n\nTHIRD");
    }
}

#[test]
fn work_that_follows_a_deliberate_return_stands() {
    let mut team = after_a_delivery();
    play(&mut team, "b put p.md one\n\ntwo\n\nthree; sync; b put p.md one\n\ntwo\n\nTHIRD; sync");
    assert_eq!(listing(&team, 0), "p.md=one\n\ntwo\n\nTHIRD");
}

#[test]
fn a_clouds_copy_is_folded_only_when_that_is_plainly_right() {
    let (dropbox, edit) = ("p (Ann's conflicted copy 2026-03-04).md", "one\n\ntwo\n\nTHIRD");
    for (name, text, folds) in [
        (dropbox, edit, true),
        ("p (conflicted copy 2026-03-04 101500).md", edit, true),
        ("p-LAPTOP.md", edit, true),
        ("p-final.md", edit, false),
        (dropbox, "OTHER\n\ntwo\n\nthree", false),
        (dropbox, "a wholly different text", false),
    ] {
        let mut team = after_a_delivery();
        team.settings.devices = vec!["LAPTOP".into()];
        assert!(team.replicas[1].put(name, text) && team.sync().in_step);
        let tree = team.replicas[0].snapshot();
        let want = if folds { "FIRST\n\ntwo\n\nTHIRD" } else { "FIRST\n\ntwo\n\nthree" };
        assert_eq!(
            (tree["p.md"].as_deref(), tree.contains_key(name)),
            (Some(want.as_bytes()), !folds),
            "{name}: {text}"
        );
        assert_eq!(team.replicas[1].snapshot(), tree);
    }
}

#[test]
fn a_first_sync_folds_nothing() {
    let mut team = played(&[Disk, Disk], 0, "a put p.md one\n\ntwo\n\nthree; b put p.md one\n\ntwo\n\nthree");
    assert!(
        team.replicas[1].put("p (Ann's conflicted copy 2026-03-04).md", "one\n\ntwo\n\nTHIRD") && team.sync().in_step
    );
    assert_eq!(team.replicas[0].snapshot().len(), 2);
}
