use serde_json::json;

use crate::workbench::Workbench;

const TRACE: &str = "time_s,user,op,path,size_bytes\n0,ann,create,large,2500000\n0,bob,create,=small,1250000\n";

/// The rows of a trace without their times.
fn untimed(trace: &str) -> Vec<&str> {
    trace.lines().skip(1).map(|line| line.split_once(',').unwrap().1).collect()
}

#[test]
fn one_policy_gives_one_result_and_none_compares_all_four() {
    let bench = Workbench::new();
    bench.put("t.csv", TRACE);
    let fup = bench.run(&["simulate", "t.csv", "--policy", "fup", "--link-mbps", "10", "--ideal", "--json"]).json();
    let figures = ["updates", "mean_s", "p99_s", "max_s", "bytes_moved", "proxies_max"].map(|name| &fup[name]);
    assert_eq!(json!(figures), json!([2, 2.0, 3.0, 3.0, 3_750_000, 2]));

    let table = bench.run(&["simulate", "t.csv", "--ideal", "--delays", "d.csv"]).exits(0).out;
    let mean = |line: &str| line.split_whitespace().step_by(2).take(2).collect::<Vec<_>>().join(" ");
    assert_eq!(
        Vec::from_iter(table.lines().map(mean)),
        ["Policy Mean", "fup 2.00", "fifo 2.50", "stf 2.00", "fair 2.50"]
    );
    assert_eq!(
        untimed(&bench.text("d.csv")),
        ["ann,create,large,2500000,3,2,3,3", "bob,create,'=small,1250000,1,3,1,2"]
    );
}

#[test]
fn a_report_compares_proxy_counts_and_keeps_names_as_text() {
    let (bench, name) = (Workbench::new(), "<img src=x>.csv.gz");
    bench.put("<b>.toml", include_str!("../../simulations/topologies/three-clouds.toml"));
    bench.run(&["trace", "generate", "--updates", "50", "--output", name]).exits(0);
    let flags =
        ["--topology", "<b>.toml", "--policy", "fup", "--proxies", "2,adaptive", "--report", "r.html", "--json"];
    let runs = &bench.run(&[&["simulate", name], &flags[..]].concat()).exits(0).json()["runs"];
    assert_eq!(json!([runs[0]["proxies_max"], runs[1]["proxies_max"], runs[1]["updates"]]), json!([6, 3, 50]));
    let page = bench.text("r.html");
    for wanted in ["&lt;img src=x&gt;", "&lt;b&gt;.toml", "fup, 2 fixed", "A month of the same", "Queue over time"] {
        assert!(page.contains(wanted), "{wanted}");
    }
    for unwanted in ["<img", "<b>", "<script", "href", "url(", "NaN"] {
        assert!(!page.contains(unwanted), "{unwanted}");
    }
}

#[test]
fn bad_input_is_named_and_no_input_is_overwritten() {
    let bench = Workbench::new();
    bench.put("t.csv", TRACE);
    bench.put("bad.csv", format!("{TRACE}1,ann,create,x,big\n"));
    bench.put("bad.toml", "\nserver = 1\n");
    bench.run(&["simulate", "bad.csv"]).exits(2).says("bad.csv: line 4: size_bytes is `big`");
    bench.run(&["simulate", "t.csv", "--topology", "bad.toml"]).exits(2).says("bad.toml: line 2: ");
    bench.run(&["simulate", "t.csv", "--link-mbps", "0"]).exits(2).says("a rate has to be");
    bench.run(&["simulate", "t.csv", "--delays", "./t.csv"]).exits(2).says("would be overwritten");
    bench.run(&["trace", "generate", "--shares", "0"]).exits(2).says("the number of shares");
    bench.run(&["trace", "git", "absent"]).exits(2).says("absent: git says");
    assert_eq!(bench.text("t.csv"), TRACE);
}

#[test]
fn a_git_repository_gives_a_row_for_each_file_of_each_commit() {
    let bench = Workbench::new();
    bench.shell(
        r#"cd a; git init -q
        save() { git add -A; git -c user.name=x -c user.email=$1@example.org commit -q --allow-empty -m x --date "@$2 +0000"; }
        echo one > ':a, b'; echo two > @old; save ann 1700000000; save ann 1700000001
        echo longer > ':a, b'; mv @old new; save bob 1700000060"#,
    );
    let want = "time_s,user,op,path,size_bytes\n0,u1,create,\":a, b\",4\n0,u1,create,'@old,4\n\
        60,u2,modify,\":a, b\",7\n60,u2,delete,'@old,0\n60,u2,create,new,4\n";
    assert_eq!(bench.run(&["trace", "git", "a"]).exits(0).out, want);
}

#[test]
fn a_shares_history_becomes_a_trace() {
    let bench = Workbench::synced(&[("docs/x.md", "one\n")]);
    for change in ["echo longer > b/docs/x.md", "mv a/docs/x.md a/y.md", "rm b/y.md"] {
        bench.shell(change);
        bench.sync().exits(0);
    }
    let trace = bench.run(&["trace", "history"]).exits(0).out;
    assert_eq!(untimed(&trace), ["a,create,docs/x.md,4", "b,modify,docs/x.md,7", "a,move,y.md,0", "b,delete,y.md,0"]);
}
