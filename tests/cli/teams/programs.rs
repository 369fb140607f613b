//! The command line through the API, the demo, Prometheus, and `sync --ui`.

use std::net::TcpStream;

use cloud_adapters::rig::{free_port, tool};
use serde_json::{Value, json};

use super::browser::{Browser, text};
use super::office::{Office, printed_link, secret_of};
use crate::workbench::{Running, Workbench};

#[test]
fn commands_work_through_the_api_within_the_tokens_role() {
    let office = Office::open(&["--log-format", "json"]);
    let (ada, bo) = (office.join("Ada", "dropbox", "editor"), office.join("Bo", "dropbox", "editor"));
    let token = text(&ada.post("/me/tokens", json!({ "name": "shell" }))["token"]);
    let run = |words: &[&str]| office.bench.run(&[words, &["--server", &office.origin, "--token", &token]].concat());
    let path = "a&b=c #1+é.txt";
    office.put(&ada, path, "on Monday\n");
    office.gets(&bo, path, "on Monday\n");
    office.edit_at_once(path, [(&ada, "on Friday\n"), (&bo, "on Sunday\n")]);
    office.bench.eventually("a conflict", || run(&["conflicts"]).exits(0).out.contains(path));
    run(&["resolve", path, "--keep", "Bo", "--share", "Kelp"]).exits(0);
    office.gets(&ada, path, "on Sunday\n");
    let first =
        text(&run(&["history", path, "--json"]).json()["history"].as_array().unwrap().last().unwrap()["version"]);
    run(&["diff", path, &first]).exits(0).says("-on Monday\n+on Sunday\n");
    run(&["restore", path, "--version", &first]).exits(0);
    office.gets(&bo, path, "on Monday\n");
    run(&["pause", "Ada"]).exits(0);
    run(&["status"]).exits(0).says("Ada (dropbox:/Kelp): paused").says("Bo (dropbox)");
    run(&["resume", "Ada"]).exits(0).says("resumed");
    run(&["shares"]).exits(0).says("Ocean lab/Kelp");
    run(&["pause", "Bo"]).exits(2).says("only an owner");
    run(&["proxies"]).exits(2).says("administrator");
    office.bench.run(&["status", "--server", &office.origin, "--token", "wrong"]).exits(2).says("valid API token");
    office.bench.run(&["status", "--state", "state", "--share", "Kelp"]).exits(0).says("Ocean lab/Kelp");
    office.bench.run(&["shares", "remove", "Ocean lab/Kelp", "--state", "state"]).exits(2).says("dashboard");

    let log = office.bench.text("sync.log");
    assert!(log.contains("Listening") && log.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{log}");
}

#[test]
fn a_single_sync_has_the_same_dashboard_and_its_lists_come_in_pages() {
    let bench = Workbench::new();
    (0..300).for_each(|number| bench.put(&format!("a/{number:03}.txt"), number.to_string()));
    bench.sync().exits(0);
    let _sync = bench.start_sync(&["--ui"]);
    let link = printed_link(&bench);
    let browser = Browser::new(link.split_once("/enter/").unwrap().0);
    browser.open("/api/v1/shares").is(401);
    browser.post("/sign-in/link", json!({ "secret": secret_of(&link) }));
    let share = browser.open("/").is(303).header("location").to_owned();
    for list in ["files", "activity", "history"] {
        let (mut paths, mut query) = (Vec::new(), Some("limit=70".to_owned()));
        while let Some(page) = query.map(|query| browser.get(&format!("{share}/{list}?{query}"))) {
            paths.extend(page["items"].as_array().unwrap().iter().map(|row| text(&row["path"])));
            query = page["next"].as_str().map(|next| format!("limit=70&cursor={next}"));
        }
        paths.sort();
        assert_eq!(paths, bench.names("b"), "{list}");
        for bad in ["limit=0", "limit=1001", "limit=x", "cursor=x"] {
            browser.open(&format!("/api/v1{share}/{list}?{bad}")).is(400);
        }
    }
    std::fs::remove_file(bench.path("a/007.txt")).unwrap();
    bench.eventually("the delete", || bench.text("b/007.txt").is_empty());
    browser.open(&format!("{share}/history?path=007.txt")).says("Bring it back");
    browser.post(&format!("{share}/restore"), json!({ "path": "007.txt" }));
    bench.eventually("the restore", || bench.text("b/007.txt") == "7");
    browser.open("/operations").is(200).says("<svg");
    browser.call("POST", "/teams", json!({ "name": "X" })).is(409);
}

#[test]
fn the_demo_merges_across_three_proxies_and_prometheus_scrapes_it() {
    let (bench, [address, scraper]) = (Workbench::new(), [(); 2].map(|()| format!("127.0.0.1:{}", free_port())));
    let _demo = bench.start(&["demo", "--listen", &address, "--dir", "demo"]);
    let (link, mut program) = (printed_link(&bench), Browser::new(&format!("http://{address}")));
    program.open(&link).says("emulated");
    program.token = Some(bench.text("demo/admin-token").trim().into());
    assert_eq!(program.get("/shares")["items"][0]["replicas"], 4);
    let proxies = || {
        std::collections::BTreeSet::from_iter(
            program.get("/replicas")["items"].as_array().unwrap().iter().map(|one| one["proxy"].to_string()),
        )
    };
    bench.eventually("three proxies at work", || proxies().len() == 3);
    bench.eventually("a merge and a conflict", || {
        let total = &program.get("/statistics")["total"];
        total["merges"] != 0
            && total["conflicts"] != 0
            && total["forwarded_bytes"].as_u64() > total["link_bytes"].as_u64()
    });
    ["/healthz", "/readyz"].iter().for_each(|route| drop(program.open(route).is(200)));

    let metrics = program.open("/metrics").is(200).text;
    assert!(["Ada", "Kelp", "Draft", "Ocean"].iter().all(|name| !metrics.contains(name)), "{metrics}");
    bench.put("metrics", &metrics);
    bench.put("openapi.json", program.open("/api/v1/openapi.json").text);
    let rules = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/alerts.yml");
    bench.shell(&format!("promtool check metrics <metrics && promtool check rules '{rules}' >/dev/null"));
    bench.shell(&format!("'{}' openapi.json >/dev/null", tool("openapi-spec-validator").display()));
    let rules_text = std::fs::read_to_string(rules).unwrap();
    let mut named = rules_text
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("cloudweave_"));
    assert_eq!(named.find(|name| !metrics.contains(name)), None);

    let job = format!(
        "{{job_name: cloudweave, authorization: {{credentials_file: demo/admin-token}}, static_configs: [{{targets: ['{address}']}}]}}"
    );
    bench.put(
        "prometheus.yml",
        format!("global: {{scrape_interval: 1s}}\nrule_files: ['{rules}']\nscrape_configs: [{job}]\n"),
    );
    let mut command = bench.program("prometheus");
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=series",
        &format!("--web.listen-address={scraper}"),
    ]);
    let _prometheus =
        Running(command.stderr(std::process::Stdio::null()).spawn().expect("scripts/test-tools installs Prometheus"));
    bench.eventually("Prometheus", || TcpStream::connect(&scraper).is_ok());
    let query = format!("http://{scraper}/api/v1/query?query=sum(cloudweave_replicas)");
    bench.eventually("a scrape", || program.open(&query).text.contains(r#","4"]"#));
}

#[test]
fn each_conflict_of_a_file_is_settled_alone_and_each_version_is_compared_with_an_earlier_one() {
    let office = Office::open(&[]);
    let (ada, bo) = (office.join("Ada", "dropbox", "editor"), office.join("Bo", "dropbox", "editor"));
    let conflicts = || office.status()["conflicts"].as_array().unwrap().clone();
    let agree_on = |text: &str| {
        office.bench.eventually("rest", || office.status()["in_step"] == true);
        office.put(&ada, "k.txt", text);
        office.gets(&bo, "k.txt", text);
    };
    agree_on("at first\n");
    office.edit_at_once("k.txt", [(&ada, "\0one"), (&bo, "\0two")]);
    office.bench.eventually("a copy", || conflicts().len() == 1);
    agree_on("on Monday\n");
    office.edit_at_once("k.txt", [(&ada, "on Friday\n"), (&bo, "on Sunday\n")]);
    office.bench.eventually("marks too", || conflicts().len() == 2);

    let marks = conflicts().into_iter().find(|conflict| conflict["kind"] == "marks").unwrap();
    let settling = json!({ "path": "k.txt", "keep": "current", "version": marks["version"] });
    ada.post(&format!("{}/resolve", office.share), settling.clone());
    assert_eq!(Vec::from_iter(conflicts().iter().map(|conflict| text(&conflict["kind"]))), ["copy"]);
    ada.call("POST", &format!("{}/resolve", office.share), settling).says("no longer open");

    let history = ada.get(&format!("{}/history?path=k.txt", office.share));
    let rows = history["items"].as_array().unwrap();
    let is_first = |row: &Value| {
        let page = ada.open(&format!("{}/history?path=k.txt&version={}", office.share, text(&row["version"])));
        page.is(200).text.contains("It is the first.")
    };
    let firsts = Vec::from_iter(rows.iter().filter(|row| is_first(row)).map(|row| text(&row["change"])));
    assert_eq!(firsts, ["created"], "{history}");
}
