//! What holds for any changes, in any order. `CLOUDWEAVE_SEEDS=FROM..TO` runs other seeds.

use std::collections::BTreeSet;
use std::time::Duration;

use control_server::{Event, Mode};
use fastrand::Rng;
use protocol::Timestamp;
use simulations::{Kind, Team, User};

struct Trial {
    team: Team,
    user: User,
    rng: Rng,
    label: String,
}

/// Tells the story of the trial that is failing.
impl Drop for Trial {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}\n{}", self.label, self.user.story.join("\n"));
            for tree in self.team.snapshots() {
                let show = |(path, bytes): (&String, &Option<Vec<u8>>)| {
                    (path.clone(), bytes.as_deref().map(|b| String::from_utf8_lossy(b).into_owned()))
                };
                eprintln!("{:?}", tree.iter().map(show).collect::<Vec<_>>());
            }
            for (replica, action) in self.team.deliveries() {
                let kind = format!("{action:?}").split(' ').next().unwrap_or_default().to_owned();
                eprintln!("  to {replica}: {kind} {:?} {}", action.origin(), action.path());
            }
        }
    }
}

pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    std::env::var("CLOUDWEAVE_SEEDS").map_or(0..usual, |range| {
        let (from, to) = range.split_once("..").expect("CLOUDWEAVE_SEEDS is FROM..TO");
        from.parse().unwrap()..to.parse().unwrap()
    })
}

/// Three replicas of any kinds, in step on a random tree.
fn trials(usual: u64) -> impl Iterator<Item = Trial> {
    seeds(usual).map(|seed| {
        let mut rng = Rng::with_seed(seed);
        let kinds = [(); 3].map(|()| [Kind::Disk, Kind::Disk, Kind::Bucket, Kind::Drive][rng.usize(..4)]);
        let (team, user) = (Team::new(&kinds, rng.u64(..)), User::new(rng.u64(..)));
        let mut trial = Trial { team, user, rng, label: format!("seed {seed}, {kinds:?}") };
        trial.act(0, 16);
        trial.sync_and_check();
        trial
    })
}

impl Trial {
    fn act(&mut self, who: usize, times_max: usize) {
        for _ in 0..self.rng.usize(..=times_max) {
            self.user.act(who, &self.team.replicas[who]);
        }
    }

    fn check_converged(&self) {
        let trees = self.team.snapshots();
        assert!(trees.iter().all(|tree| *tree == trees[0]), "the replicas differ");
        assert!(trees[0].keys().all(|path| !path.contains(".cloudweave")), "a temporary name is left");
        assert_eq!(self.user.lost_from(&trees[0]), [""; 0], "saves are lost");
    }

    fn sync_and_check(&mut self) {
        self.user.story.push("sync".into());
        let status = self.team.sync();
        assert!(status.in_step, "{status:?}");
        self.check_converged();
        let events = std::mem::take(&mut self.team.events);
        assert!(self.team.sync().in_step && self.team.events.is_empty(), "a further pass does something");
        self.team.events = events;
    }
}

#[test]
fn any_three_trees_converge_and_lose_nothing() {
    for mut trial in trials(150) {
        for _ in 0..2 {
            (0..3).for_each(|who| trial.act(who, 5));
            trial.sync_and_check();
            // Clean-up then drops all that it may.
            trial.team.settings.history_bytes_max = 0;
            trial.team.now = trial.team.now + Duration::from_hours(trial.rng.u64(..48));
        }
    }
}

/// With replicas left out, each order of arrival at the head is forced in turn.
#[test]
fn every_order_of_three_replicas_converges_and_loses_nothing() {
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        for mut trial in trials(25) {
            (0..3).for_each(|who| trial.act(who, 5));
            for arrived in 1..3 {
                trial.team.absent = order[arrived..].to_vec();
                assert!(trial.team.sync().replicas.len() == arrived);
            }
            trial.team.absent.clear();
            trial.sync_and_check();
        }
    }
}

#[test]
fn swapping_the_sides_changes_only_the_naming_and_order_of_conflicts() {
    let outcome = |mut trial: Trial, late: usize| {
        trial.user.makes_links = false;
        (0..2).for_each(|who| trial.act(who, 3));
        trial.team.absent = vec![late];
        trial.team.sync();
        trial.team.absent.clear();
        trial.sync_and_check();
        let tree = trial.team.replicas[0].snapshot();
        let plain = |path: &str| {
            path.split(" (conflict from").next().unwrap_or(path).split('.').next().unwrap_or(path).to_owned()
        };
        let describe = |(path, bytes): (String, Option<Vec<u8>>)| {
            let words = bytes.map(|bytes| simulations::words(&bytes).collect::<BTreeSet<_>>());
            (path.split('/').map(plain).collect::<Vec<_>>().join("/"), words)
        };
        (tree.into_iter().map(describe).collect::<BTreeSet<_>>(), trial)
    };
    for (one, other) in trials(100).zip(trials(100)) {
        let (one, other) = (outcome(one, 0), outcome(other, 1));
        assert_eq!(one.0, other.0);
    }
}

#[test]
fn changes_on_one_side_are_mirrored_exactly() {
    for mut trial in trials(150) {
        // Where there are no links, an edit of one name has to reach the others, which is no mirror image.
        let who = trial.rng.usize(..3);
        let has_links = trial.user.story.iter().any(|line| line.contains("link"));
        let who = if has_links { 0 } else { who };
        trial.team.settings.stale_window = Duration::ZERO;
        trial.act(who, 8);
        let wanted = trial.team.replicas[who].snapshot();
        trial.sync_and_check();
        assert_eq!(trial.team.replicas[who].snapshot(), wanted);
        assert!(trial.team.events.iter().all(|event| matches!(event, Event::Delivered { .. })));
    }
}

#[test]
fn a_crash_at_any_step_loses_nothing_and_makes_no_conflict() {
    for mut trial in trials(150) {
        trial.act(0, 8);
        let wanted = trial.team.replicas[0].snapshot();
        for _ in 0..3 {
            trial.team.start(Mode::Once);
            for _ in 0..trial.rng.usize(..70) {
                trial.team.step(Timestamp(i64::MAX));
            }
        }
        trial.sync_and_check();
        assert_eq!(trial.team.replicas[0].snapshot(), wanted);
    }
}

#[test]
fn changes_and_crashes_while_watching_converge_and_lose_nothing() {
    for mut trial in trials(150) {
        trial.team.settings.poll = Duration::from_secs(1);
        trial.team.start(Mode::Watch);
        for _ in 0..25 {
            let who = trial.rng.usize(..3);
            trial.act(who, 2);
            for _ in 0..trial.rng.usize(..25) {
                trial.team.step(Timestamp(i64::MAX));
            }
            if trial.rng.u8(..15) == 0 {
                trial.user.story.push("crash".into());
                trial.team.start(Mode::Watch);
            }
        }
        let status = trial.team.run_for(Duration::from_secs(30));
        assert!(
            status.replicas.iter().all(|replica| replica.pending == 0 && replica.problems.is_empty()),
            "{status:?}"
        );
        trial.check_converged();
        trial.sync_and_check();
    }
}
