//! A viewer's changes are neither spread nor destroyed.

use std::collections::BTreeSet;

use control_server::Mode;
use fastrand::Rng;
use protocol::Timestamp;
use simulations::{Kind, Snapshot, Team, User, words};

use crate::{listing, play};

fn with_viewer(kinds: &[Kind], seed: u64) -> Team {
    let mut team = Team::new(kinds, seed);
    team.viewers = vec![1];
    team
}

#[test]
fn what_a_viewer_does_stays_with_the_viewer() {
    for (script, editor, viewer) in [
        ("b put x mine; sync", "x=one", "x=mine"),
        ("b put x mine; sync; a put x two; sync", "x=two", "x=two; x (my version)=mine"),
        ("b put x mine; sync; a rm x; sync", "", "x=mine"),
        ("b put x mine; sync; a mv x y; sync", "y=one", "x=mine; y=one"),
        ("b put x mine; sync; b rm x; sync", "x=one", "x=one"),
        ("b mv x y; sync", "x=one", "x=one; y=one"),
        ("b put n mine; sync; a put n ours; sync", "n=ours; x=one", "n=ours; n (my version)=mine; x=one"),
        ("b put n same; sync; a put n same; sync; a put n next; sync", "n=next; x=one", "n=next; x=one"),
        ("b put d/m mine; a put d/o ours; sync; a rm d; sync", "x=one", "d/m=mine; x=one"),
    ] {
        for (seed, kind) in (0..).zip([Kind::Drive, Kind::Bucket, Kind::Fussy]) {
            let mut team = with_viewer(&[Kind::Disk, kind], seed);
            play(&mut team, &format!("a put x one; sync; {script}"));
            assert_eq!([listing(&team, 0), listing(&team, 1)], [editor, viewer], "{script}, {kind:?}");
        }
    }
}

#[test]
fn the_status_lists_a_viewers_changes_and_an_editor_spreads_them() {
    let mut team = with_viewer(&[Kind::Disk, Kind::Drive], 0);
    play(&mut team, "a put x one; sync; b put x mine; b put d/e/f new");
    assert_eq!(team.sync().replicas[1].own_changes, ["d", "x"]);
    team.viewers.clear();
    play(&mut team, "sync");
    assert_eq!(listing(&team, 0), "d/e/f=new; x=mine");
}

fn saves(tree: &Snapshot) -> BTreeSet<String> {
    tree.values().flatten().flat_map(|bytes| words(bytes)).collect()
}

#[test]
fn any_changes_of_a_viewer_are_kept_and_not_spread() {
    let seeds = std::env::var("CLOUDWEAVE_VIEWER_SEEDS").map_or(150, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let mut rng = Rng::with_seed(seed);
        let mut team = with_viewer(&[Kind::Drive, [Kind::Drive, Kind::Fussy, Kind::Bucket][rng.usize(..3)]], seed);
        let (mut user, mut own) = (User::new(seed), BTreeSet::new());
        user.makes_links = false;
        for _ in 0..4 {
            (0..rng.usize(..8)).for_each(|_| drop(user.act(0, &team.replicas[0])));
            let before = saves(&team.replicas[1].snapshot());
            (0..rng.usize(..5)).for_each(|_| drop(user.act(1, &team.replicas[1])));
            let held = saves(&team.replicas[1].snapshot());
            own.extend(held.difference(&before).cloned());
            let shared = team.replicas[0].snapshot();

            // A crash at any step comes first.
            team.start(Mode::Once);
            (0..rng.usize(..40)).for_each(|_| _ = team.step(Timestamp(i64::MAX)));
            let status = team.sync();
            let ([editor, viewer], story) =
                (<[Snapshot; 2]>::try_from(team.snapshots()).unwrap(), user.story.join("\n"));
            let told = format!("seed {seed}\n{story}\n{}\n{}\n{status:?}", listing(&team, 0), listing(&team, 1));
            assert_eq!(editor, shared, "{told}");
            assert!(held.intersection(&own).all(|word| saves(&viewer).contains(word)), "{told}");
            // Only a folder that cannot be renamed may hold anything up.
            let status = &status.replicas[1];
            let is_own_folder = |problem: &control_server::Problem| problem.cause.contains("rename your own folder");
            assert!(status.problems.iter().any(is_own_folder) || status.pending == 0, "{told}");
            let has_arrived = |(path, bytes)| viewer.get(path) == Some(bytes) || status.own_changes.contains(path);
            assert!(status.pending > 0 || editor.iter().all(has_arrived), "{told}");
            team.sync();
            assert_eq!(team.deliveries().len(), 0, "{told}");
        }
    }
}
