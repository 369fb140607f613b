//! What the limits on history take away, and what they may not.

use std::time::Duration;

use simulations::Kind::Disk;
use simulations::Team;

use crate::{listing, play, played};

/// Ten versions of a text that does not compress, a day apart.
fn churn(team: &mut Team) {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..10 {
        assert!(team.replicas[0].put("churn.txt", (0..20_000).map(|_| rng.alphanumeric()).collect::<String>()));
        assert!(team.sync().in_step);
        team.now = team.now + Duration::from_hours(25);
    }
    assert!(team.sync().in_step);
}

#[test]
fn history_shrinks_to_its_age_or_size_limit_and_otherwise_stays() {
    let kept = |days: u64, bytes| {
        let mut team = Team::new(&[Disk, Disk], 1);
        (team.settings.history_age_max, team.settings.history_bytes_max) = (Duration::from_hours(24 * days), bytes);
        churn(&mut team);
        team.history_bytes()
    };
    let everything = kept(90, u64::MAX);
    assert!(everything > 140_000);
    assert!((everything / 5..everything * 2 / 3).contains(&kept(4, u64::MAX)));
    assert!((everything / 5..everything * 2 / 3).contains(&kept(90, 70_000)));
    assert!(kept(0, 0) < everything / 5);
}

#[test]
fn no_limit_takes_the_merge_base_of_a_replica_that_is_away() {
    for seed in 0..8 {
        let mut team = played(&[Disk; 3], seed, "a put p.md one\n\ntwo\n\nthree; sync");
        (team.settings.history_age_max, team.settings.history_bytes_max, team.absent) = (Duration::ZERO, 0, vec![2]);
        play(&mut team, "a put p.md FIRST\n\ntwo\n\nthree; sync; b put p.md FIRST\n\nSECOND\n\nthree; sync");
        churn(&mut team);
        team.absent.clear();
        play(&mut team, "a rm churn.txt; c put p.md one\n\ntwo\n\nTHIRD; sync");
        assert_eq!(listing(&team, 0), "p.md=FIRST\n\nSECOND\n\nTHIRD");
    }
}
