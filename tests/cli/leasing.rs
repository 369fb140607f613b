//! `lock`, `unlock` and `open` under `sync`.

use crate::workbench::{CONFIG, Workbench};

const PLAN: &str = "alpha\n\nbeta\n\ngamma\n";

#[test]
fn a_lock_needs_no_running_sync() {
    let bench = Workbench::synced(&[("plan.txt", PLAN), ("d/x", "")]);
    bench.run(&["lock", "plan.txt"]).exits(2).says("--as");
    bench.run(&["lock", "a/d"]).exits(2).says("folder");
    bench.run(&["lock", "a/absent"]).exits(2).says("no file absent");
    bench.run(&["lock", "a/plan.txt"]).exits(0).says("locked by a");
    bench.run(&["lock", "plan.txt", "--as", "b"]).exits(1).says("locked by a");
    bench.run(&["unlock", "b/plan.txt"]).exits(1).says("locked by a");
    let marker = || std::fs::metadata(bench.path("b/.lock.plan.txt")).unwrap().modified().unwrap();
    let written = marker();
    bench.run(&["lock", "a/plan.txt"]).exits(0);
    assert_eq!(marker(), written);

    bench.put("b/plan.txt", PLAN.replace("gamma", "THIRD"));
    bench.sync().exits(1).says("saves from b are waiting");
    bench.run(&["status"]).exits(0).says("held up by a lock").says("2 files");
    let history = bench.run(&["history", "plan.txt"]).exits(0).out;
    assert!(history.lines().next().unwrap().contains("waiting"), "{history}");
    bench.put("a/plan.txt", PLAN.replace("alpha", "FIRST"));
    bench.run(&["unlock", "a/plan.txt"]).exits(0).says("unlocked");
    assert_eq!([bench.text("a/plan.txt"), bench.text("b/plan.txt")], ["FIRST\n\nbeta\n\nTHIRD\n"; 2]);
    assert_eq!(bench.names("b"), ["d", "d/x", "plan.txt"]);
    assert!(!bench.run(&["history"]).out.contains(".lock."));
}

#[test]
fn open_edits_the_newest_version_whatever_the_file_is_called() {
    let name = "-rf $(touch oops); 'plan'.txt";
    let bench = Workbench::synced(&[(name, "one\n")]);
    bench.put(&format!("b/{name}"), "two\n");
    bench.run(&["open", &format!("a/{name}"), "--with", "sed -i s/two/three/"]).exits(0).says("unlocked");
    assert_eq!((bench.text(&format!("b/{name}")), bench.names("b").len()), ("three\n".into(), 1));
    bench.run(&["open", &format!("a/{name}"), "--with", "no-such-editor"]).exits(2).says("no-such-editor");
    bench.run(&["open", &format!("a/{name}")]).exits(2).says("--with");
    assert!(!bench.path("oops").exists() && bench.names("a").len() == 1);
}

#[test]
fn an_idle_lock_ends_and_can_be_broken_before_that() {
    let bench = Workbench::synced(&[("plan.txt", PLAN)]);
    bench.run(&["lock", "a/plan.txt"]).exits(0);
    bench.run(&["unlock", "--force", "b/plan.txt"]).exits(0);
    bench.run(&["lock", "b/plan.txt"]).exits(0);
    bench.put(CONFIG, "[leases]\nidle = '1s'\n");
    let _sync = bench.start_sync(&[]);
    bench.eventually("the lock ends", || bench.names("a") == ["plan.txt"] && bench.names("b") == ["plan.txt"]);
}
