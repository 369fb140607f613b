//! The whole system under faults, and the proof that its checker can fail.

use std::collections::BTreeMap;
use std::time::Duration;

use control_server::Mode;
use protocol::Timestamp;
use simulations::faults::{Breach, Plant, Story, run, shrink};

use crate::{Kind, listing, play, played};

#[test]
fn no_edit_is_lost_under_any_mix_of_faults() {
    let mut counts: BTreeMap<String, u64> = BTreeMap::new();
    // In the last, a bucket's user edits a linked file and swaps its names.
    for seed in (0..300).chain([84669]) {
        let outcome = run(&Story::from_seed(seed), false);
        assert_eq!(outcome.breach, None, "run `cloudweave simulate-faults {seed}`");
        outcome.counts.into_iter().for_each(|(what, times)| *counts.entry(what).or_default() += times);
    }
    // Seventeen kinds of step, ten of mishap, merges, conflicts, and three things that befall leases.
    assert!(counts.len() == 32 && counts.values().all(|times| *times >= 5), "{counts:?}");
}

#[test]
fn large_files_are_as_safe() {
    for seed in 0..4 {
        assert_eq!(run(&Story::from_seed(seed).with_large_files(), false).breach, None, "seed {seed}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let stories = (0..20).map(Story::from_seed).chain([Story::from_seed(1).with_large_files()]);
    let runs: Vec<_> = stories.map(|story| [run(&story, true), run(&story, true)]).collect();
    assert!(runs.iter().all(|[one, again]| one.log == again.log && one.fingerprint == again.fingerprint));
    assert!(runs.windows(2).all(|pair| pair[0][0].fingerprint != pair[1][0].fingerprint));
}

fn first_caught(plant: Plant, is_it: fn(&Breach) -> bool) -> (Story, Breach) {
    let stories = (0..400).map(|seed| Story::from_seed(seed).with_plant(plant));
    let mut caught = stories.filter_map(|story| Some((run(&story, false).breach.filter(is_it)?, story)));
    caught.next().map(|(breach, story)| (story, breach)).unwrap_or_else(|| panic!("{plant:?} goes unnoticed"))
}

#[test]
fn each_rule_of_the_checker_catches_a_planted_fault() {
    let is_loss = |breach: &Breach| matches!(breach, Breach::Lost(_));
    for plant in [Plant::WriteWithoutCondition, Plant::DeleteWithoutCondition] {
        first_caught(plant, is_loss);
    }
    first_caught(Plant::DeleteNotMade, |breach| matches!(breach, Breach::Returned(_)));
    first_caught(Plant::NeedlessRescue, |breach| matches!(breach, Breach::CopiesBreed(_)));
    first_caught(Plant::ChangesNeverNoticed, |breach| matches!(breach, Breach::NoRest(_)));
    first_caught(Plant::ProbeLeftBehind, |breach| matches!(breach, Breach::FurtherPassActs));
}

#[test]
fn twenty_contenders_never_hold_one_lease_at_once() {
    let (stories, mut counts) = ((0..30).map(|seed| Story::from_seed(seed).with_contest()), BTreeMap::new());
    for (seed, outcome) in stories.clone().map(|story| run(&story, false)).enumerate() {
        assert_eq!(outcome.breach, None, "seed {seed}");
        outcome.counts.into_iter().for_each(|(what, times)| *counts.entry(what).or_insert(0) += times);
    }
    assert!(["leases granted", "holders that died", "CrashServer"].iter().all(|what| counts[*what] > 20), "{counts:?}");
    let mut planted = stories.map(|story| run(&story.with_plant(Plant::LeasesNotStored), false).breach);
    assert!(planted.any(|breach| matches!(breach, Some(Breach::TwoHolders(_)))));
}

#[test]
fn a_failure_shrinks_to_a_short_story() {
    let (story, breach) = first_caught(Plant::MergeDropsASide, |breach| matches!(breach, Breach::Lost(_)));
    let outcome = run(&shrink(story, &breach), true);
    let deeds = outcome.log.iter().filter(|line| line.ends_with(')') && !line.trim_start().contains("     ")).count();
    assert!(matches!(outcome.breach, Some(Breach::Lost(_))) && (3..=6).contains(&deeds), "{:#?}", outcome.log);
}

// The rest are faults that the simulator has found.

#[test]
fn seeds_that_once_failed_pass() {
    for (seed, what) in [
        (30288, "a write lands while a listing leaves out its folder"),
        (43368, "the same, and the file is then deleted"),
        (47951, "the same for a move"),
        (40188, "a link whose reply is lost is swapped with another file"),
        (65477, "two kindred files are swapped in a bucket"),
        (89483, "a file is swapped with its conflict copy"),
        (97048, "a file is edited through a link, and then swapped away before it is read"),
        (139402, "a file and its conflict copy are moved while a write is in doubt"),
        (139768, "a kindred file is swapped in and edited"),
        (20111, "half of a swap looks like a link, on a drive that has none"),
        (54407, "a conflict copy is another name of the disputed file"),
    ] {
        assert_eq!(run(&Story::without_agents_and_leases(seed), false).breach, None, "{what}");
    }
}

#[test]
fn a_kindred_file_moved_over_another_is_no_stale_save() {
    let script = "a put x one two three; a put y one two three; sync; a put x one two three four; \
                  a put y zero one two three; sync; b rm y; b mv x y; sync";
    assert_eq!(listing(&played(&[Kind::Disk, Kind::Bucket], 0, script), 0), "y=one two three four");
}

#[test]
fn a_file_moved_alike_on_two_sides_outlives_a_new_file_at_its_old_name() {
    for seed in 0..20 {
        let mut team = played(&[Kind::Drive, Kind::Bucket], seed, "a put x old; sync; a mv x y");
        team.absent = vec![1];
        team.sync();
        team.absent.clear();
        play(&mut team, "b mv x y; b put x new; sync");
        assert!(["=old", "=new"].iter().all(|text| listing(&team, 0).contains(text)), "{}", listing(&team, 0));
    }
}

#[test]
fn a_write_of_ours_that_passes_for_an_edit_brings_nothing_back() {
    let mut team = played(&[Kind::Drive, Kind::Drive], 0, "a put x one; sync");
    team.absent = vec![1];
    play(&mut team, "a put x two; sync; a put x three; sync; b put x two");
    team.absent.clear();
    play(&mut team, "sync");
    assert_eq!(listing(&team, 1), "x=three");
}

#[test]
fn a_clock_that_jumps_during_a_listing_does_not_put_off_the_next() {
    for steps in 0..12 {
        let mut team = played(&[Kind::Bucket, Kind::Bucket], 0, "sync");
        team.start(Mode::Watch);
        (0..steps).for_each(|_| assert!(team.step(Timestamp(i64::MAX))));
        team.now = team.now + Duration::from_hours(8);
        team.run_for(Duration::from_secs(1));
        play(&mut team, "a put x 1; b put y 2");
        team.run_for(Duration::from_secs(30));
        assert_eq!([listing(&team, 0), listing(&team, 1)], ["x=1; y=2"; 2]);
    }
}

#[test]
fn a_delete_holds_in_a_folder_that_was_moved_two_ways() {
    for seed in 0..10 {
        let mut team = played(&[Kind::Drive, Kind::Drive], seed, "a put d/gone 1; a put d/kept 2; sync; a mv d x");
        team.absent = vec![1];
        team.sync();
        team.absent.clear();
        play(&mut team, "b rm d/gone; b mv d y; sync");
        assert_eq!(listing(&team, 0), "x/kept=2; y/kept=2");
    }
}

#[test]
fn a_file_left_under_a_passing_name_gets_one_that_people_can_see() {
    let team = played(&[Kind::Bucket, Kind::Disk], 0, "sync; a put .cloudweave-moving-1a2b text; sync");
    assert_eq!([listing(&team, 0), listing(&team, 1)], ["rescued 1a2b=text"; 2]);
}

#[test]
fn a_real_file_with_the_name_of_a_stand_in_blocks_nothing() {
    let mut team = played(&[Kind::Disk, Kind::Fussy], 0, "a put N 1; sync; a put n 2; sync");
    let stand_in = team.replicas[1].snapshot().into_keys().find(|name| name.contains("clash")).unwrap();
    play(&mut team, "a rm n; sync");
    assert!(team.replicas[0].put(&stand_in, "3"));
    play(&mut team, "sync; a put n 4; sync");
    assert_eq!(team.replicas[1].snapshot().len(), 3);
}

#[test]
fn a_folder_moved_elsewhere_under_a_new_name_does_not_rename_its_twin() {
    for seed in 0..10 {
        let script = "a put y file; a put p/1 one; a put q/2 two; sync; a mv q p/y; b mv p q/m; sync";
        assert!(!listing(&played(&[Kind::Drive, Kind::Drive], seed, script), 0).contains('!'));
    }
}
