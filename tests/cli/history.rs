use serde_json::Value;

use crate::workbench::{Workbench, noise};

fn history(bench: &Workbench, path: &str) -> Vec<Value> {
    bench.run(&["history", "--json", path]).exits(0).json()["history"].as_array().unwrap().clone()
}

fn field(row: &Value, name: &str) -> String {
    row[name].as_str().unwrap().into()
}

#[test]
fn every_input_of_a_merge_can_be_seen_and_restored() {
    let bench = Workbench::synced(&[("p.txt", "one\n\ntwo\n")]);
    bench.shell("sed -i s/one/1/ a/p.txt; sed -i s/two/2/ b/p.txt");
    bench.sync().exits(0).says("1 merged");
    let rows = history(&bench, "a/p.txt");
    assert_eq!((field(&rows[0], "change"), field(&rows[0], "author"), rows.len()), ("merged".into(), "a+b".into(), 4));
    bench.run(&["diff", "p.txt", &field(&rows[3], "version")]).exits(0).says("-one\n+1\n").says("-two\n+2\n");
    for (author, text) in [("a", "1\n\ntwo\n"), ("b", "one\n\n2\n")] {
        let input = rows.iter().find(|row| row["author"] == author).unwrap();
        bench.run(&["restore", "p.txt", "--version", &field(input, "version")]).exits(0);
        assert_eq!([bench.text("a/p.txt"), bench.text("b/p.txt")], [text; 2]);
    }
}

#[test]
fn history_follows_a_rename_and_restore_goes_back_one_version() {
    let bench = Workbench::synced(&[("draft", "one")]);
    for step in ["mv a/draft a/final", "echo two > b/final"] {
        bench.shell(step);
        bench.sync().exits(0);
    }
    assert_eq!(
        history(&bench, "final").iter().map(|row| field(row, "change")).collect::<Vec<_>>(),
        ["edited", "moved", "created"]
    );
    bench.run(&["restore", "b/final"]).exits(0).says("restored final");
    assert_eq!(bench.text("a/final"), "one");
    bench.run(&["history", "never"]).exits(2).says("never is not in the share");
}

#[test]
fn what_we_delete_comes_back_even_with_no_cache() {
    let mut bench = Workbench::new();
    bench.put("config.toml", "[sync]\ncache_size = '0B'");
    bench.sync_arguments.extend(["--config".into(), "config.toml".into()]);
    bench.put("a/top/deep/film.bin", noise(1, 5_000_000));
    bench.put("a/top/note", "text");
    bench.sync().exits(0);
    let whole = bench.tree("a");
    bench.shell("rm -r a/top");
    bench.sync().exits(0);
    assert_eq!(bench.names("b"), [""; 0]);
    bench.run(&["restore", "top"]).exits(0);
    assert!(bench.tree("a") == whole && bench.tree("b") == whole);
}

#[test]
fn a_whole_share_goes_back_to_a_time_and_that_can_be_undone() {
    let bench = Workbench::synced(&[("d/x", "x1"), ("d/y", "y1"), ("z", "z1")]);
    let latest = || field(&history(&bench, ".")[0], "time");
    let (early, then) = (bench.tree("a"), latest());
    bench.shell("mv a/d a/e; echo x2 > a/e/x; rm a/e/y a/z; mkdir a/z; echo new > a/z/n; echo new > b/new");
    bench.sync().exits(0);
    bench.run(&["restore", "--at", "2001-01-01"]).exits(2).says("history only back to");
    let (late, now) = (bench.tree("a"), latest());
    for (time, tree) in [(then, early), (now, late)] {
        bench.run(&["restore", "--at", &time]).exits(0);
        assert_eq!([bench.tree("a"), bench.tree("b")], [tree.clone(), tree]);
    }
}

#[test]
fn marks_are_listed_until_they_are_settled_by_command_or_by_hand() {
    let bench = Workbench::synced(&[("p.txt", "We meet on Monday.\n"), ("q.txt", "We meet on Monday.\n")]);
    bench.shell("sed -i s/Monday/Tuesday/ a/*.txt; sed -i s/Monday/Friday/ b/*.txt");
    bench.sync().exits(1).says("Conflict in p.txt");
    bench.sync().exits(0);
    bench.run(&["resolve", "p.txt", "--keep", "nobody"]).exits(2).says("its marks are from");
    bench.run(&["resolve", "p.txt", "--keep", "b"]).exits(0);
    bench.put("a/q.txt", "We meet on Tuesday, at noon.\n");
    bench.sync().exits(0);
    assert_eq!(
        [bench.text("a/p.txt"), bench.text("b/q.txt")],
        ["We meet on Friday.\n", "We meet on Tuesday, at noon.\n"]
    );
    bench.run(&["conflicts"]).exits(0).says("No conflicts");
}

#[test]
fn either_side_of_a_binary_conflict_can_be_kept() {
    for side in ["a", "b"] {
        let bench = Workbench::synced(&[("pic.png", "\0old")]);
        bench.put("a/pic.png", "\0a");
        bench.put("b/pic.png", "\0b");
        bench.sync().exits(1);
        bench.run(&["conflicts"]).exits(0).says("copy: pic (conflict from ");
        bench.run(&["resolve", "pic.png", "--keep", side]).exits(0);
        assert_eq!((bench.names("b"), bench.text("a/pic.png")), (vec!["pic.png".into()], format!("\0{side}")));
    }
}

#[test]
fn settling_a_data_file_changes_only_what_was_disputed() {
    for (side, port) in [("a", 2), ("b", 3)] {
        let bench = Workbench::synced(&[("s.json", r#"{"p":1,"x":1,"y":1}"#)]);
        bench.put("a/s.json", r#"{"p":2,"x":5,"y":1}"#);
        bench.put("b/s.json", r#"{"p":3,"x":1,"y":6}"#);
        bench.sync().exits(1);
        bench.shell(r#"sed -i 's/}/,"later":1}/' a/s.json"#);
        bench.run(&["resolve", "s.json", "--keep", side]).exits(0);
        assert_eq!(bench.text("b/s.json"), format!(r#"{{"p":{port},"x":5,"y":6,"later":1}}"#));
        assert_eq!(bench.names("b"), ["s.json"]);
    }
}

#[test]
fn policy_by_path_keeps_a_copy_or_a_branch_instead_of_merging() {
    let mut bench = Workbench::synced(&[("law/c.txt", "one\n\ntwo\n"), ("b.TEX", "one\n\ntwo\n")]);
    bench.put(
        "config.toml",
        "[[merge.rules]]\npath = 'law/'\npolicy = 'copy'\n[[merge.rules]]\npath = '*.tex'\npolicy = 'branch'",
    );
    bench.sync_arguments.extend(["--config".into(), "config.toml".into()]);
    bench.shell("sed -i s/one/1/ a/law/c.txt a/b.TEX; sed -i s/two/2/ b/law/c.txt b/b.TEX");
    bench.sync().exits(1);
    let conflicts = bench.run(&["conflicts", "--json"]).json();
    assert_eq!([0, 1].map(|index| field(&conflicts["conflicts"][index], "kind")), ["branch", "copy"]);
    assert_eq!(bench.names("a").len(), 4);
    let before = bench.text("a/b.TEX");
    bench.run(&["resolve", "b.TEX", "--keep", "other"]).exits(0);
    let mut both = [before, bench.text("b/b.TEX")];
    both.sort();
    assert_eq!(both, ["1\n\ntwo\n", "one\n\n2\n"]);
}

#[test]
fn a_stale_save_is_merged_each_time_until_restore_overrides_it() {
    let stale = "Intro.\n\nMethod.\n\nLatency halves.\n";
    let bench = Workbench::synced(&[("p.md", "Intro.\n\nMethod.\n\nResults.\n")]);
    bench.shell("sed -i 's/Intro/Walled gardens/' a/p.md");
    bench.sync().exits(0);
    for _ in 0..2 {
        bench.put("b/p.md", stale);
        bench.sync().exits(0);
        assert_eq!(bench.text("b/p.md"), "Walled gardens.\n\nMethod.\n\nLatency halves.\n");
    }
    let row = history(&bench, "p.md").into_iter().find(|row| row["change"] == "stale save").unwrap();
    bench.run(&["status"]).says("Stale save of p.md").says("cloudweave restore");
    bench.run(&["restore", "p.md", "--version", &field(&row, "version")]).exits(0);
    assert_eq!([bench.text("a/p.md"), bench.text("b/p.md")], [stale; 2]);
}
