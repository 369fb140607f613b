use crate::workbench::Workbench;

fn forty_files() -> Workbench {
    let bench = Workbench::new();
    (0..40).for_each(|number| bench.put(&format!("a/d{}/f{number}", number / 10), format!("text {number}")));
    bench.sync().exits(0);
    bench
}

#[test]
fn a_mass_delete_waits_until_it_is_confirmed() {
    let bench = forty_files();
    bench.shell("rm -r a/d[012]");
    for flags in [&["--dry-run"][..], &[], &[]] {
        bench.sync_with(flags).exits(1).says("30 of 40 files were deleted");
        assert_eq!(bench.names("b").len(), 44);
    }
    bench.run(&["resume"]).exits(2).says("--confirm-deletes");
    bench.run(&["resume", "--confirm-deletes"]).exits(0).says("30 deletes");
    bench.sync().exits(0);
    assert_eq!((bench.names("b").len(), bench.tree("a")), (11, bench.tree("b")));
}

#[test]
fn deletes_add_up_and_undoing_brings_all_of_them_back() {
    let bench = forty_files();
    let whole = bench.tree("a");
    bench.shell("rm -r a/d[01]");
    bench.sync().exits(0);
    bench.shell("rm -r a/d2");
    bench.sync().exits(1).says("30 of 40 files were deleted");
    bench.run(&["resume", "a", "--undo-deletes"]).exits(0).says("30 files");
    bench.sync().exits(0);
    assert_eq!([bench.tree("a"), bench.tree("b")], [whole.clone(), whole]);
}

#[test]
fn putting_the_files_back_by_hand_lifts_the_pause() {
    let bench = forty_files();
    bench.shell("mkdir away; mv a/d* away");
    bench.sync().exits(1);
    bench.shell("mv away/* a");
    bench.sync().exits(0).says("nothing changed");
}

#[test]
fn a_pause_outlasts_the_process() {
    let bench = Workbench::synced(&[("doc", "one")]);
    bench.run(&["pause", "nobody"]).exits(2).says("the names are a, b");
    bench.run(&["pause", "./b"]).exits(0);
    bench.put("a/doc", "two");
    bench.sync().exits(1).says("b: it is paused");
    assert_eq!(bench.text("b/doc"), "one");
    bench.run(&["resume"]).exits(0);
    bench.sync().exits(0);
    assert_eq!(bench.text("b/doc"), "two");
}

#[test]
fn confirming_spares_what_has_been_put_back() {
    let bench = forty_files();
    bench.shell("mkdir away; mv a/d* away");
    bench.sync().exits(1);
    bench.shell("mv away/d0 a");
    bench.run(&["resume", "--confirm-deletes"]).exits(0).says("30 deletes");
    assert_eq!((bench.names("b").len(), bench.tree("a")), (11, bench.tree("b")));
}

#[test]
fn undoing_does_not_double_what_has_been_made_again() {
    let bench = forty_files();
    let whole = bench.tree("a");
    bench.shell("mkdir away; cp -r a/d[01] away; rm a/d[01]/*");
    bench.sync().exits(0);
    bench.shell("cp -r away/* a");
    bench.sync().exits(0);
    bench.shell("rm -r a/d[23]");
    bench.sync().exits(1);
    bench.run(&["resume", "--undo-deletes"]).exits(0).says("20 files");
    assert_eq!([bench.tree("a"), bench.tree("b")], [whole.clone(), whole]);
}

#[test]
fn a_file_of_a_share_with_its_state_elsewhere_is_not_taken_for_another_shares() {
    let bench = Workbench::synced(&[("doc", "one")]);
    bench.put("a/doc", "two");
    bench.sync().exits(0);
    bench.put("e/doc", "other");
    bench.run(&["sync", "--once", "--state", "elsewhere", "e", "f"]).exits(0);
    bench.run(&["restore", "./e/doc"]).exits(2).says("give its --state");
    assert_eq!(bench.text("a/doc"), "two");
}
