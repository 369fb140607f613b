use crate::workbench::Workbench;

#[test]
fn changes_flow_while_watching_and_commands_reach_the_running_sync() {
    let bench = Workbench::new();
    bench.put("a/p.txt", "one");
    let mut sync = bench.start_sync(&[]);
    bench.eventually("the first sync", || bench.text("b/p.txt") == "one");
    bench.sync().exits(2).says(&format!("(process {}) is already running", sync.0.id()));

    bench.shell("mkdir -p b/new/deep; echo x > b/new/deep/f; echo two > b/p.tmp7; mv b/p.tmp7 b/p.txt");
    bench.eventually("a new folder and a save by rename", || {
        bench.text("a/p.txt") == "two\n" && bench.tree("a") == bench.tree("b")
    });
    bench.shell("mv a/new a/moved; echo y > a/moved/deep/g; rm a/p.txt");
    bench.eventually("a move and a delete", || {
        bench.names("b") == ["moved", "moved/deep", "moved/deep/f", "moved/deep/g"]
    });
    bench.run(&["restore", "p.txt"]).exits(0);
    bench.eventually("the restore", || bench.text("a/p.txt") == "two\n" && bench.text("b/p.txt") == "two\n");

    bench.run(&["pause", "b"]).exits(0);
    bench.put("a/p.txt", "three");
    let status = || bench.run(&["status", "--json"]).exits(0).json();
    bench.eventually("an update that waits", || status()["replicas"][1]["pending"] == 1);
    assert_eq!((bench.text("b/p.txt"), status()["running"].clone()), ("two\n".into(), true.into()));
    bench.run(&["resume"]).exits(0);
    bench.eventually("the update", || bench.text("b/p.txt") == "three");

    bench.shell(&format!("kill -INT {}", sync.0.id()));
    assert_eq!(sync.0.wait().unwrap().code(), Some(0), "{}", bench.text("sync.log"));
    bench.sync().exits(0).says("nothing changed");
}

#[test]
fn a_root_that_goes_and_comes_back_is_followed() {
    let bench = Workbench::synced(&[("doc", "one")]);
    let _sync = bench.start_sync(&[]);
    let state = || bench.run(&["status", "--json"]).json();
    bench.eventually("the start", || state()["running"] == true && state()["in_step"] == true);
    bench.shell("mv b away; echo two > a/doc");
    bench.eventually("the pause", || state()["replicas"][1]["state"] == "root_missing");
    bench.shell("mv away b");
    bench.eventually("the edit", || bench.text("b/doc") == "two\n");
    bench.put("b/doc", "three");
    bench.eventually("an edit from the root that came back", || bench.text("a/doc") == "three");
}

#[test]
fn two_people_saving_all_the_time_lose_no_line() {
    let bench = Workbench::synced(&[("log.txt", "start\n")]);
    let _sync = bench.start_sync(&[]);
    bench.shell(
        "for who in a b; do (for n in $(seq 40); do echo \"$who$n\" >> $who/log.txt; sleep 0.03; done) & done; wait",
    );
    let has_all = |text: &str| (1..=40).all(|n| text.contains(&format!("a{n}")) && text.contains(&format!("b{n}")));
    bench.eventually("every line on both sides", || {
        has_all(&bench.text("a/log.txt")) && bench.tree("a") == bench.tree("b")
    });
}
