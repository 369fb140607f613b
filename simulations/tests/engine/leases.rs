//! Leases that are asked for with markers, on every kind of replica and in many orders of events.

use std::time::Duration;

use control_server::{Mode, ReplicaState};
use simulations::Team;

use crate::{Kind, listing, play};

/// `settle` syncs without expecting the replicas to be equal.
fn for_all(script: &str, check: impl Fn(&mut Team)) {
    let kinds = [Kind::Disk, Kind::Bucket, Kind::Drive, Kind::Fussy];
    for seed in 0..12 {
        let mut team = Team::new(&[0, 1, 3].map(|shift| kinds[(seed + shift) % kinds.len()]), seed as u64);
        for part in script.split("settle") {
            play(&mut team, part);
            team.sync();
        }
        check(&mut team);
    }
}

/// A marker's text is cut to its holder's name.
fn shown(team: &Team, replica: usize) -> String {
    let cut = |item: &str| {
        item.split_once("={").map_or(item.into(), |(path, json)| format!("{path}:{}", json.split('"').nth(3).unwrap()))
    };
    listing(team, replica).split("; ").map(cut).collect::<Vec<String>>().join("; ")
}

#[track_caller]
fn ends_as(script: &str, want: &str) {
    for_all(script, |team| {
        assert_eq!([0, 1, 2].map(|replica| shown(team, replica)), [want; 3], "{script}");
        assert!(team.sync().in_step && team.deliveries().is_empty(), "{script}");
    });
}

#[test]
fn only_the_holder_ends_a_lease() {
    ends_as("a put x 1; settle; a put .lock.x -; settle; b rm .lock.x; c put .lock.x mine", ".lock.x:a; x=1");
    ends_as("a put x 1; settle; a put .lock.x -; settle; b mv .lock.x .lock.y", ".lock.x:a; x=1");
    ends_as("a put x 1; settle; a put .lock.x -; settle; a rm .lock.x; settle; b put .lock.x -", ".lock.x:b; x=1");
}

#[test]
fn of_three_who_ask_at_once_one_holds_it() {
    for_all("a put x 1; settle; a put .lock.x a; b put .lock.x b; c put .lock.x c", |team| {
        let status = team.sync();
        assert_eq!(
            [0, 1, 2].map(|replica| shown(team, replica)),
            [(); 3].map(|()| format!(".lock.x:{}; x=1", status.leases[0].holder))
        );
    });
}

#[test]
fn a_marker_is_recognised_however_it_is_made() {
    ends_as("a put x 1; a put .lock.x -", ".lock.x:a; x=1");
    ends_as("a put plan.txt 1; settle; b put .LOCK.Plan.TXT -", ".lock.plan.txt:b; plan.txt=1");
    ends_as("a put x 1; b put untitled -; settle; b mv untitled .lock.x", ".lock.x:b; x=1");
}

#[test]
fn a_real_file_with_such_a_name_is_only_a_file() {
    ends_as("a put .lock.json real; a mkdir d; a put .lock.d real too", ".lock.d=real too; .lock.json=real; d/");
    let long = "word ".repeat(1000) + "end";
    ends_as(&format!("a put x 1; a put .lock.x {long}"), &format!(".lock.x={long}; x=1"));
}

#[test]
fn a_lease_follows_its_file() {
    let locked = "a put d/x 1; a put d/z 2; settle; a put d/.lock.x -; settle";
    ends_as(&format!("{locked}; a mv d/x y"), ".lock.y:a; d/z=2; y=1");
    ends_as(&format!("{locked}; a mv d/x d/y; a mv d/.lock.x d/.lock.y"), "d/.lock.y:a; d/y=1; d/z=2");
    ends_as(&format!("{locked}; b mv d e"), "e/.lock.x:a; e/x=1; e/z=2");
    ends_as(&format!("{locked}; a rm d/x"), "d/z=2");
    ends_as(&format!("{locked}; a rm d"), "");
}

#[test]
fn nobody_else_deletes_or_replaces_a_leased_file() {
    let locked = "a put d/x 1; a put d/z 2; settle; a put d/.lock.x -; settle";
    ends_as(&format!("{locked}; b rm d"), "d/.lock.x:a; d/x=1");
    for_all(&format!("{locked}; b rm d/x; b mv d/z d/x"), |team| {
        assert!(shown(team, 0).contains("d/x=1"), "{}", shown(team, 0))
    });
}

#[test]
fn saves_that_waited_give_way_to_the_holders_and_are_all_kept() {
    for (holders, others) in [("\0one", "\0two"), ("\0two", "\0one")] {
        let script =
            format!("a put x \0; settle; a put .lock.x -; settle; b put x {others}; settle; a put x {holders}");
        for_all(&script, |team| {
            let status = team.sync();
            assert_eq!(
                (status.replicas[1].state, &status.leases[0].waiting[..]),
                (ReplicaState::Waiting, &["b".into()][..])
            );
            assert_eq!(
                [0, 1, 2].map(|replica| shown(team, replica)),
                [holders, others, holders].map(|text| format!(".lock.x:a; x={text}"))
            );
        });
        ends_as(&format!("{script}; a rm .lock.x"), &format!("x={holders}; x!={others}"));
    }
}

#[test]
fn a_lease_ends_after_its_holder_has_been_idle() {
    for_all("a put x 1; settle; a put .lock.x -", |team| {
        let mut holders_after = |minutes, script| {
            play(team, script);
            team.start(Mode::Watch);
            let until = team.now + Duration::from_mins(minutes);
            let status = team.run_for(Duration::from_mins(minutes));
            team.now = until;
            status.leases.into_iter().map(|lease| lease.holder).collect::<String>()
        };
        assert_eq!(
            [holders_after(10, ""), holders_after(14, "a put x 2"), holders_after(2, "b put x 3")],
            ["a", "a", ""]
        );
        assert_eq!(holders_after(1, "c put .lock.x -"), "c");
        assert_eq!(shown(team, 0), ".lock.x:c; x=3");
    });
}
