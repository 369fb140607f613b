use std::time::Duration;

use cloud_adapters::rig::free_port;

use super::{start_agent, status};
use crate::workbench::{CONFIG, Running, Workbench, noise};

/// A server whose one share has the folder `a`.
fn server(files: &[(&str, &str)]) -> (Workbench, Running) {
    let bench = Workbench::new();
    bench.put(CONFIG, "[server]\nproxy_timeout = '5s'\n[leases]\ngrace = '6s'\n");
    files.iter().for_each(|(path, text)| bench.put(&format!("a/{path}"), text));
    let server = bench.start(&["server", "--listen", &format!("127.0.0.1:{}", free_port())]);
    bench.eventually("the server", || bench.run(&["shares", "add", "paper", "a"]).code == Some(0));
    (bench, server)
}

fn join(bench: &Workbench, name: &str, flags: &[&str]) -> Running {
    let link = bench.run(&["agents", "link", name]).exits(0).out;
    let agent = start_agent(bench, name, &[&["--join", link.trim()], flags].concat());
    in_step(bench, name);
    agent
}

fn in_step(bench: &Workbench, name: &str) {
    bench.eventually(&format!("{name} in step"), || status(bench, name)["in_step"] == true);
}

#[track_caller]
fn gets(bench: &Workbench, path: &str, text: &str) {
    bench.eventually(&format!("{path} holds {text}"), || bench.text(path) == text);
}

fn changes(bench: &Workbench, path: &str) -> usize {
    bench.run(&["history", "--share", "paper", "--json", path]).out.matches("\"change\"").count()
}

#[test]
fn what_an_agent_brings_outlasts_its_leaving() {
    let (bench, _server) = server(&[]);
    bench.run(&["shares", "remove", "paper", "a"]).exits(0);
    bench.put("one/film.bin", noise(1, 6_000_000));
    drop(join(&bench, "one", &[]));
    let _second = join(&bench, "two", &[]);
    assert_eq!(bench.tree("two"), bench.tree("one"));
}

#[test]
fn quick_saves_are_a_few_updates_and_a_passing_file_is_none() {
    let (bench, _server) = server(&[("log.txt", "start")]);
    let _agent = join(&bench, "laptop", &[]);
    bench.put("laptop/passing.txt", "scratch");
    std::fs::remove_file(bench.path("laptop/passing.txt")).unwrap();
    bench.shell("for n in $(seq 100); do echo $n > laptop/log.txt; done");
    gets(&bench, "a/log.txt", "100\n");
    in_step(&bench, "laptop");
    assert!((2..=30).contains(&changes(&bench, "log.txt")), "{}", changes(&bench, "log.txt"));
    assert_eq!(changes(&bench, "passing.txt"), 0);
}

#[test]
fn choosing_folders_never_counts_as_a_delete() {
    let (bench, _server) =
        server(&[("text/one.txt", "1"), ("text/old/two.txt", "2"), ("data/three.txt", "3"), ("top.txt", "4")]);
    let (whole, agent) = (bench.tree("a"), join(&bench, "laptop", &["--only", "Text\\"]));
    assert_eq!(bench.names("laptop"), ["text", "text/old", "text/old/two.txt", "text/one.txt"]);

    drop(agent);
    bench.shell("rm -r laptop/text; mkdir laptop/private; echo mine > laptop/private/diary.txt");
    let agent = start_agent(&bench, "laptop", &["--only", "data"]);
    gets(&bench, "laptop/data/three.txt", "3");
    in_step(&bench, "laptop");
    assert_eq!(bench.tree("a"), whole);

    bench.shell("mv a/text/old a/data/old");
    gets(&bench, "laptop/data/old/two.txt", "2");
    bench.shell("mv a/data/old a/old");
    bench.eventually("what moved out goes", || bench.names("laptop/data") == ["three.txt"]);

    drop(agent);
    let _agent = start_agent(&bench, "laptop", &["--all"]);
    bench.eventually("everything", || bench.tree("laptop") == bench.tree("a") && bench.names("a").len() == 9);
}

#[test]
fn a_pause_outlasts_a_restart() {
    let (bench, _server) = server(&[("plan.txt", "one")]);
    let agent = join(&bench, "laptop", &["--bwlimit", "1MB"]);
    bench.run(&["agent", "pause"]).exits(0).says("paused");
    bench.put("laptop/plan.txt", "two");
    drop(agent);
    let _agent = bench.start(&["agent", "laptop"]);
    bench.eventually("the pause", || status(&bench, "laptop")["agent"]["state"] == "paused");
    bench.run(&["status", "--share", "paper"]).exits(0).says("laptop: offline");
    bench.run(&["lock", "laptop/plan.txt"]).exits(2).says("paused");
    assert_eq!(bench.text("a/plan.txt"), "one");
    bench.run(&["agent", "resume"]).exits(0).says("connected");
    gets(&bench, "a/plan.txt", "two");
    bench.run(&["agent", "status"]).exits(0).says("at most 1");
    bench.run(&["agent", "unit", "systemd"]).exits(0).says("\"agent\" \"--state\"");
    bench.run(&["agent", "unit", "launchd"]).exits(0).says("laptop</string>");
}

#[test]
fn a_link_works_once_and_a_revoked_agent_keeps_its_files() {
    let (bench, _server) = server(&[("plan.txt", "one")]);
    let link = bench.run(&["agents", "link", "laptop"]).exits(0).out;
    bench.run(&["agent", "--join", &link[..link.len() - 9], "laptop"]).exits(2).says("not a whole link");
    bench.run(&["agent", "laptop"]).exits(2).says("--join");
    let mut agent = start_agent(&bench, "laptop", &["--join", &link]);
    gets(&bench, "laptop/plan.txt", "one");
    bench.run(&["agent", "--join", &link, "thief"]).exits(2).says("has been used");
    bench.run(&["agent", "laptop"]).exits(2).says("already");
    bench.run(&["agents", "link", "laptop"]).exits(2).says("taken");

    bench.run(&["agents", "revoke", "laptop"]).exits(0);
    assert_eq!(agent.0.wait().unwrap().code(), Some(2));
    bench.run(&["agent", "laptop"]).exits(2).says("a new link");
    bench.put("laptop/own.txt", "written meanwhile");
    let _agent = join(&bench, "laptop", &[]);
    bench.eventually("both files", || bench.names("a") == ["own.txt", "plan.txt"]);
}

#[test]
fn of_many_agents_one_gets_the_lock_and_loses_it_by_dying() {
    let (bench, _server) = server(&[("plan.txt", "alpha\n\nbeta\n\ngamma\n")]);
    let names = ["one", "two", "three", "four"];
    let mut agents = Vec::from(names.map(|name| join(&bench, name, &[])));
    let lock = |name: &str| bench.run(&["lock", &format!("{name}/plan.txt")]);
    let asked =
        std::thread::scope(|scope| names.map(|name| scope.spawn(move || lock(name))).map(|ask| ask.join().unwrap()));
    let winners: Vec<usize> = (0..names.len()).filter(|index| asked[*index].code == Some(0)).collect();
    let [winner] = winners[..] else { panic!("{asked:#?}") };
    let (holder, other) = (names[winner], names[(winner + 1) % names.len()]);
    assert!(asked.iter().all(|ran| ran.out.contains(&format!("locked by {holder}"))), "{asked:#?}");

    bench.put(&format!("{other}/plan.txt"), "alpha\n\nbeta\n\nTHIRD\n");
    bench.eventually("the save waits", || status(&bench, holder)["leases"][0]["waiting"][0] == other);
    bench.run(&["unlock", "--force", &format!("{other}/plan.txt")]).exits(2).says("owner");
    agents.remove(winner);
    bench.put(&format!("{holder}/plan.txt"), "FIRST\n\nbeta\n\ngamma\n");
    gets(&bench, "a/plan.txt", "alpha\n\nbeta\n\nTHIRD\n");

    lock(other).exits(0);
    let _back = start_agent(&bench, holder, &[]);
    bench.eventually("the old holder waits", || status(&bench, other)["leases"][0]["waiting"][0] == holder);
    bench.run(&["unlock", &format!("{other}/plan.txt")]).exits(0);
    gets(&bench, "a/plan.txt", "FIRST\n\nbeta\n\nTHIRD\n");
}

#[test]
fn open_renews_past_the_grace_and_unlocks_after_the_save() {
    let (bench, _server) = server(&[("plan.txt", "one\n")]);
    let _agents = ["one", "two"].map(|name| join(&bench, name, &[]));
    bench.put("edit.sh", "touch opened; until [ -e go ]; do sleep 0.05; done; echo two >> \"$1\"");
    let mut open = bench.start(&["open", "one/plan.txt", "--with", "sh edit.sh"]);
    bench.eventually("the editor", || bench.path("opened").exists());
    std::thread::sleep(Duration::from_secs(8));
    bench.run(&["open", "two/plan.txt", "--with", "false"]).exits(1).says("locked by one");
    bench.put("go", "");
    assert!(open.0.wait().unwrap().success(), "{}", bench.text("sync.log"));
    bench.run(&["open", "two/plan.txt", "--with", "cat"]).exits(0).says("one\ntwo\n");

    let abandoned = bench.start(&["open", "one/plan.txt", "--with", "sh -c 'while kill -0 $PPID; do sleep 0.1; done'"]);
    bench.eventually("the marker", || bench.text("two/.lock.plan.txt").contains("\"one\""));
    drop(abandoned);
    bench.eventually("the lock ends", || bench.run(&["lock", "two/plan.txt"]).code == Some(0));
}
