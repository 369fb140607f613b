use std::os::unix::fs::MetadataExt;

use crate::workbench::{Workbench, noise};

#[test]
fn a_first_sync_joins_two_folders_and_leaves_what_is_equal_alone() {
    let bench = Workbench::new();
    for (path, text) in [("a/same/x", "equal"), ("b/same/x", "equal"), ("a/same/left", "1"), ("b/right", "2")] {
        bench.put(path, text);
    }
    let inodes = || ["a/same/x", "b/same/x"].map(|path| bench.path(path).metadata().unwrap().ino());
    let before = inodes();
    assert_eq!(bench.sync_with(&["--json"]).exits(0).json()["totals"]["changes"], 2);
    assert_eq!((bench.tree("a"), inodes()), (bench.tree("b"), before));
    assert_eq!(bench.names("a"), ["right", "same", "same/left", "same/x"]);
    bench.sync().exits(0).says("nothing changed");
}

#[test]
fn a_dry_run_prints_the_plan_and_changes_nothing() {
    let mut bench = Workbench::new();
    bench.shell("cd a; printf 'one\\n\\ntwo\\n' > p.txt; echo old > gone; echo moved > from");
    bench.sync_arguments.push("c".into());
    let untouched = bench.whole_tree("");
    bench.sync_with(&["--dry-run"]).exits(0).says("create   c: p.txt");
    assert_eq!(bench.whole_tree(""), untouched);

    bench.sync().exits(0);
    bench.shell("rm a/gone; mv a/from a/to; sed -i s/one/1/ a/p.txt; sed -i s/two/2/ b/p.txt");
    let untouched = bench.whole_tree("");
    let plan = bench.sync_with(&["--dry-run"]).exits(0);
    plan.says("delete   b: gone").says("move     c: from -> to").says("merge    p.txt").says("update   a: p.txt");
    assert!(bench.whole_tree("") == untouched);
}

#[test]
fn a_mesh_sends_only_new_chunks_and_compresses_them() {
    let bench = Workbench::new();
    let crossed = || bench.sync_with(&["--mesh", "--json"]).exits(0).json()["totals"]["link_bytes"].as_u64().unwrap();
    let data = noise(1, 6_000_000);
    bench.put("a/data.bin", &data);
    assert!((6_000_000..6_100_000).contains(&crossed()));
    bench.put("a/copy.bin", [b"a new start", &data[..]].concat());
    assert!((1..300_000).contains(&crossed()));
    bench.put("b/text", (0..50_000).map(|n| format!("this is line {n}\n")).collect::<String>());
    assert!((1..120_000).contains(&crossed()));
    assert!(bench.tree("a") == bench.tree("b"));
}

#[test]
fn merge_bases_stay_in_reach_when_the_mesh_is_turned_off() {
    let bench = Workbench::new();
    bench.put("a/p.txt", "one\n\ntwo\n");
    bench.put("b/q.txt", "one\n\ntwo\n");
    bench.sync_with(&["--mesh"]).exits(0);
    bench.put("b/q.txt", "one\n\ntwo\n\nthree\n");
    bench.sync_with(&["--mesh"]).exits(0);
    bench.shell("sed -i s/one/1/ a/q.txt; sed -i s/three/3/ b/q.txt");
    bench.sync().exits(0);
    assert_eq!([bench.text("a/q.txt"), bench.text("b/q.txt")], ["1\n\ntwo\n\n3\n"; 2]);
}

#[test]
fn a_replica_that_was_left_out_catches_up_and_merges() {
    let mut bench = Workbench::synced(&[("p.txt", "one\n\ntwo\n"), ("gone", "old")]);
    bench.sync_arguments.push("c".into());
    bench.sync().exits(0);
    bench.shell("rm a/gone; sed -i s/one/1/ a/p.txt; sed -i s/two/2/ c/p.txt");
    bench.run(&["sync", "--once", "b", "a"]).exits(0);
    bench.sync().exits(0);
    assert_eq!((bench.names("c"), bench.text("b/p.txt")), (vec!["p.txt".into()], "1\n\n2\n".into()));
}

#[test]
fn ignored_files_neither_spread_nor_count_as_deleted() {
    let bench = Workbench::synced(&[("build/out", "made"), ("work/a.txt", "a")]);
    let rules = "\u{FEFF}build/\r\n*.tmp\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    bench.put("a/.cloudweaveignore", rules);
    bench.sync().exits(0);
    bench.shell("rm -r a/build a/work; echo x > b/work/cache.tmp; echo x > a/.notes.swp; echo x > a/.DS_Store");
    for _ in 0..2 {
        bench.sync().exits(0);
        assert_eq!(bench.names("a"), [".DS_Store", ".cloudweaveignore", ".notes.swp"]);
        assert_eq!(bench.names("b"), [".cloudweaveignore", "build", "build/out", "work", "work/cache.tmp"]);
    }
}

#[test]
fn rules_that_cannot_be_read_stop_the_replica_rather_than_leak() {
    let bench = Workbench::new();
    bench.put("a/.cloudweaveignore", "secret\n[z-a]\n");
    bench.put("a/secret", "private");
    bench.sync().exits(1).says(".cloudweaveignore: line 2");
    assert_eq!(bench.names("b"), [""; 0]);
}

#[test]
fn one_stuck_file_is_named_and_holds_up_nothing_else() {
    let bench = Workbench::synced(&[("held.txt", "old"), ("free.txt", "old")]);
    let writer = std::fs::File::options().append(true).open(bench.path("b/held.txt")).unwrap();
    bench.shell(r"echo new > a/held.txt; echo new > a/free.txt; echo x > a/$'bad\xffname'; echo x > a/$'evil\e[2J'");
    let ran = bench.sync_with(&["-v"]).exits(1).says("b: held.txt: ").says("a: bad");
    assert!(!ran.out.contains('\u{1b}'));
    assert_eq!([bench.text("b/held.txt"), bench.text("b/free.txt")], ["old", "new\n"]);
    bench.run(&["status"]).exits(0).says("held.txt");
    drop(writer);
    bench.shell("rm a/bad*");
    bench.sync().exits(0);
    assert_eq!(bench.text("b/held.txt"), "new\n");
}

#[test]
fn a_file_replaced_by_a_link_is_not_deleted_elsewhere() {
    let bench = Workbench::synced(&[("doc", "text"), ("dir/inner", "text")]);
    bench.shell("mkdir outside; rm -r a/doc a/dir; ln -s ../outside a/dir; ln -s nowhere a/doc");
    bench.sync().exits(0);
    assert_eq!(bench.names("b"), ["dir", "dir/inner", "doc"]);
    bench.put("b/dir/new", "text");
    bench.sync().exits(1);
    assert_eq!(bench.names("outside"), [""; 0]);
}

#[test]
fn what_cannot_run_says_why_and_exits_2() {
    let bench = Workbench::new();
    bench.put("bad.toml", "[merge]\nstale_saves = 8\n");
    bench.put("file", "");
    for (arguments, why) in [
        (&["a", "a/inner"][..], "a/inner is inside"),
        (&["a", "./a/"], "given twice"),
        (&["a", "b", "--state", "b/state"], "is inside the replica"),
        (&["a", "file"], "file is not a folder"),
        (&["a", "no/such/place"], "there is no folder"),
        (&["a", "nosuch:/Paper"], "nosuch"),
        (&["a", "b", "--config", "bad.toml"], "bad.toml: line 2"),
    ] {
        bench.run(&[&["sync", "--once"], arguments].concat()).exits(2).says(why);
    }
    bench.run(&["status"]).exits(2).says("no share has been synced yet");
}

#[test]
fn state_from_a_newer_release_is_refused() {
    let bench = Workbench::new();
    bench.put("state/share.json", r#"{"format": 999}"#);
    bench.sync_with(&["--state", "state"]).exits(2).says("newer version");
}

#[test]
fn a_bandwidth_limit_is_never_exceeded() {
    let bench = Workbench::new();
    bench.put("a/large", crate::workbench::noise(1, 1_200_000));
    let start = std::time::Instant::now();
    bench.sync_with(&["--bwlimit", "8Mbit"]).exits(0);
    assert!(start.elapsed().as_secs_f64() > 1.0 && bench.tree("a") == bench.tree("b"));
    bench.sync_with(&["--bwlimit", "8"]).exits(2).says("not a rate");
}
