//! Snapshots under `sync`, and their exchange between servers.

use std::fs;

use cloud_adapters::rig::free_port;
use serde_json::json;

use crate::workbench::{CONFIG, Ran, Running, Workbench, noise};

const PAPER: &str = "Title\n\nKelp grows fast.\n\nUrchins eat it.\n\nOtters eat urchins.\n";

fn snapshot(bench: &Workbench, arguments: &[&str]) -> Ran {
    bench.run(&[&["snapshot"], arguments].concat())
}

fn edit(bench: &Workbench, path: &str, old: &str, new: &str) {
    assert!(bench.text(path).contains(old), "no {old} in {}", bench.text(path));
    bench.put(path, bench.text(path).replace(old, new));
}

/// A server with one share, of its folders `a` and `b`.
struct Site {
    _server: Running,
    bench: Workbench,
    url: String,
    token: String,
}

impl Site {
    fn start() -> Self {
        let (bench, address) = (Workbench::new(), format!("127.0.0.1:{}", free_port()));
        let server = bench.start(&["server", "--listen", &address]);
        bench.eventually("the server", || bench.run(&["shares", "add", "paper", "a", "b"]).code == Some(0));
        let token = snapshot(&bench, &["token", "others"]).exits(0).out.trim().into();
        Self { _server: server, bench, url: format!("http://{address}"), token }
    }

    fn settle(&self) {
        self.bench.eventually("rest", || {
            self.bench.tree("a") == self.bench.tree("b")
                && self.bench.run(&["status", "--json"]).json()["in_step"] == true
        });
    }

    fn create(&self, name: &str) {
        self.settle();
        snapshot(&self.bench, &["create", name]).exits(0);
    }

    /// Gives the bytes that crossed.
    fn exchange(&self, verb: &str, other: &Site) -> u64 {
        let ran = snapshot(&self.bench, &[verb, &other.url, "--share-token", &other.token, "--json"]);
        assert!(ran.code < Some(2), "{ran:?}");
        [self, other].iter().for_each(|site| site.settle());
        ran.json()["bytes"].as_u64().unwrap()
    }
}

#[test]
fn a_snapshot_outlasts_clean_up_and_can_be_listed_compared_zipped_and_restored() {
    let bench = Workbench::synced(&[("paper.md", PAPER), ("old/notes.txt", "notes\n"), ("a\\..\\b", "")]);
    bench.put(CONFIG, "[sync]\ncache_size = '1B'\n");
    bench.put("a/figure.bin", noise(1, 9_000_000));
    bench.shell("mkdir a/empty; chmod +x a/paper.md");
    snapshot(&bench, &["create", "First draft"]).exits(0).says("4 files");
    let first = bench.tree("a");
    snapshot(&bench, &["create", "first DRAFT"]).exits(2).says("already");
    snapshot(&bench, &["create", "a/b"]).exits(2).says("no slash");

    edit(&bench, "a/paper.md", "fast", "very fast");
    bench.shell("mv a/old a/new; rm a/figure.bin b/figure.bin; echo x > b/added.txt");
    let changes = snapshot(&bench, &["diff", "first draft"]).exits(0).out;
    assert_eq!(changes, "added    added.txt\nremoved  figure.bin\nmoved    old -> new/\nedited   paper.md\n");
    snapshot(&bench, &["diff", "first draft", "--path", "paper.md"]).exits(0).says("+Kelp grows very fast.");
    snapshot(&bench, &["show", "first draft", "old"]).exits(0).says("old/notes.txt");
    snapshot(&bench, &["zip", "first draft", "draft.zip"]).exits(0);
    bench.shell("python3 -m zipfile -e draft.zip unzipped; mv unzipped/a＼..＼b 'unzipped/a\\..\\b'");
    assert!(bench.tree("unzipped") == first);

    snapshot(&bench, &["restore", "first draft", "old/notes.txt"]).exits(0).says("restored old/notes.txt");
    assert_eq!([bench.text("b/old/notes.txt"), bench.text("b/new/notes.txt")], ["notes\n"; 2]);
    snapshot(&bench, &["restore", "first draft"]).exits(0).says("removed  added.txt");
    assert!(bench.tree("a") == first && bench.tree("b") == first);
    snapshot(&bench, &["delete", "first draft"]).exits(0);
    assert_eq!(snapshot(&bench, &["list", "--json"]).json(), json!({ "snapshots": [] }));
}

#[test]
fn an_export_holds_no_drafts_and_is_taken_whole_once_or_not_at_all() {
    let (authors, journal) =
        (Workbench::synced(&[("paper.md", "an embarrassing draft\n")]), Workbench::synced(&[("own.txt", "own\n")]));
    snapshot(&authors, &["create", "private"]).exits(0);
    authors.put("a/paper.md", PAPER);
    authors.put("a/figure.bin", noise(2, 5_000_000));
    snapshot(&authors, &["create", "submitted", "--as", "Ada"]).exits(0);
    authors.put("a/later.txt", "later work\n");
    authors.sync().exits(0);
    snapshot(&authors, &["export", "submitted", journal.path("paper.cws").to_str().unwrap()]).exits(0);

    let (whole, before) = (fs::read(journal.path("paper.cws")).unwrap(), journal.tree("b"));
    let flipped =
        |at: usize| Vec::from_iter(whole.iter().enumerate().map(|(index, byte)| byte ^ u8::from(index == at)));
    let cut = [0, 10, 30, 400, whole.len() / 2, whole.len() - 1].map(|len| whole[..len].to_vec());
    let changed = [3, 20, 23, 40, 150, 300, whole.len() / 2, whole.len() - 1].map(flipped);
    for damaged in cut.into_iter().chain(changed).chain([[&whole[..], b"x"].concat()]) {
        journal.put("damaged.cws", damaged);
        snapshot(&journal, &["import", "damaged.cws"]).exits(2).says("damaged.cws");
    }
    assert!(journal.tree("b") == before && snapshot(&journal, &["list"]).out.contains("No snapshots"));

    snapshot(&journal, &["import", "paper.cws"]).exits(0).says("Received submitted");
    assert_eq!(journal.names("b"), ["figure.bin", "own.txt", "paper.md"]);
    assert!(!snapshot(&journal, &["list"]).says("by Ada, received").out.contains("private"));
    assert_eq!(journal.run(&["history", "paper.md"]).says("Ada").out.lines().count(), 1);
    journal.shell("rm a/paper.md");
    snapshot(&journal, &["import", "paper.cws"]).exits(0).says("Nothing is new");
    assert_eq!(journal.names("b"), ["figure.bin", "own.txt"]);
}

#[test]
fn authors_and_a_reviewer_pass_a_paper_back_and_forth() {
    let (authors, journal) = (Site::start(), Site::start());
    let mut data = noise(3, 9_000_000);
    authors.bench.put("a/paper.md", PAPER);
    authors.bench.put("a/data.bin", &data);
    authors.create("draft");
    assert!(authors.exchange("push", &journal) > 9_000_000);
    assert!(journal.bench.tree("b") == authors.bench.tree("a"));

    edit(&journal.bench, "b/paper.md", "eat it.", "eat it. [Which kind?]");
    journal.create("review");
    journal.bench.put("a/verdict.txt", "not for the authors\n");
    edit(&authors.bench, "a/paper.md", "fast", "half a metre a day");
    authors.bench.shell("mv a/paper.md a/kelp.md");
    authors.settle();
    assert!(authors.exchange("pull", &journal) < 2000);
    assert_eq!(
        authors.bench.text("b/kelp.md"),
        PAPER.replace("fast", "half a metre a day").replace("it.", "it. [Which kind?]")
    );

    edit(&authors.bench, "b/kelp.md", "Urchins eat it. [Which kind?]", "Purple urchins eat it.");
    data.splice(6_000_000..6_000_000, *b"one more row");
    authors.bench.put("b/data.bin", &data);
    authors.create("revised");
    assert!(authors.exchange("push", &journal) < 20_000);
    assert_eq!(journal.bench.names("b"), ["data.bin", "kelp.md", "verdict.txt"]);
    assert!(fs::read(journal.bench.path("a/data.bin")).unwrap() == data);
    assert_eq!(journal.bench.text("a/kelp.md"), authors.bench.text("a/kelp.md"));
    assert!(authors.exchange("push", &journal) < 100 && authors.bench.names("a") == ["data.bin", "kelp.md"]);

    let reader = snapshot(&journal.bench, &["token", "reader", "--pull-only"]).exits(0).out;
    let solo = Workbench::synced(&[]);
    snapshot(&solo, &["pull", &journal.url, "review", "--token", reader.trim()]).exits(0).says("draft, review");
    snapshot(&solo, &["push", &journal.url, "--token", reader.trim()]).exits(2).says("only pull");
    snapshot(&journal.bench, &["token", "reader", "--revoke"]).exits(0);
    snapshot(&solo, &["pull", &journal.url, "--token", reader.trim()]).exits(2).says("revoked");

    let token = journal.bench.run(&["admin", "token"]).out;
    let remotely = |arguments: &[&str]| {
        snapshot(&solo, &[arguments, &["--server", &journal.url, "--token", token.trim()]].concat()).exits(0)
    };
    remotely(&["create", "decided"]);
    remotely(&["diff", "revised", "decided"]).says("added    verdict.txt");
    remotely(&["export", "decided", "decided.cws"]);
    remotely(&["import", "decided.cws"]).says("Nothing is new");
    snapshot(&solo, &["import", "decided.cws"]).exits(0);
    assert!(solo.tree("b") == journal.bench.tree("b"));
}

#[test]
fn three_servers_end_with_one_tree_whatever_the_order_of_their_exchanges() {
    let (sites, mut rng) = ([(); 3].map(|()| Site::start()), fastrand::Rng::with_seed(9));
    sites[0].bench.put("a/paper.md", PAPER);
    sites[0].bench.put("a/d/figure.bin", noise(0, 100));
    sites[0].create("start");
    sites[1..].iter().for_each(|site| assert!(site.exchange("pull", &sites[0]) > 0));
    for round in 0..3 {
        for (index, site) in sites.iter().enumerate() {
            // All three clash in a word, in a binary file, in a new name and in a move.
            let bench = &site.bench;
            bench.put(
                "a/paper.md",
                bench.text("a/paper.md").replacen("Title", &format!("Title{round}{index}"), 1)
                    + &format!("\nBy {round}{index}.\n"),
            );
            bench.put("a/figure.bin", noise(10 * round + index as u64, 100));
            bench.put(&format!("a/from {round}{index}.txt"), "new\n");
            bench.shell(&format!("[ ! -d a/d ] || mv a/d a/d{index}"));
            site.create(&format!("round {round}"));
        }
        for _ in 0..3 {
            let one = rng.usize(..3);
            sites[one].exchange(if rng.bool() { "push" } else { "pull" }, &sites[(one + rng.usize(1..3)) % 3]);
        }
    }
    for (one, other) in [(0, 1), (2, 0), (1, 2), (0, 2)] {
        sites[one].exchange("pull", &sites[other]);
    }
    let (tree, paper) = (sites[0].bench.tree("b"), sites[0].bench.text("b/paper.md"));
    sites
        .iter()
        .for_each(|site| assert!(site.bench.tree("b") == tree, "{:?}\n{:?}", site.bench.names("b"), tree.keys()));
    let all: String = tree.values().flatten().map(|bytes| String::from_utf8_lossy(bytes)).collect();
    for (round, index) in (0..3).flat_map(|round| (0..3).map(move |index| (round, index))) {
        assert!(
            all.contains(&format!("By {round}{index}.")) && tree.contains_key(&format!("from {round}{index}.txt")),
            "{paper}"
        );
    }
    assert!((20..23).all(|seed| tree.values().any(|bytes| *bytes == Some(noise(seed, 100)))));
}
