//! Two server processes on one PostgreSQL. With `--nocapture` it prints how long work stood still.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use cloud_adapters::rig::free_port;
use serde_json::json;

use super::postgres::Postgres;
use crate::teams::browser::{Browser, RUNTIME, text};
use crate::teams::typist::Typist;
use crate::workbench::{Running, Workbench};

struct Pair {
    processes: BTreeMap<&'static str, Running>,
    addresses: [String; 2],
    token: String,
    bench: Workbench,
    postgres: Postgres,
}

const STATES: [&str; 2] = ["one", "two"];

impl Pair {
    /// The first leads.
    fn start() -> Self {
        let addresses = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
        let (bench, postgres) = (Workbench::new(), Postgres::start());
        let mut pair = Self { processes: BTreeMap::new(), addresses, token: String::new(), bench, postgres };
        (0..2).for_each(|index| pair.revive(index));
        pair.token = pair.ask(1, &["admin", "token"]);
        pair
    }

    fn revive(&mut self, index: usize) {
        let command = [
            "server",
            "--state",
            STATES[index],
            "--listen",
            &self.addresses[index],
            "--database",
            &self.postgres.url(),
        ];
        self.processes.insert(STATES[index], self.bench.start(&command));
        self.await_answer(index);
    }

    fn await_answer(&self, index: usize) {
        self.bench.eventually("the server", || self.bench.run(&["proxies", "--state", STATES[index]]).code == Some(0));
    }

    fn ask(&self, index: usize, command: &[&str]) -> String {
        self.bench.run(&[command, &["--state", STATES[index]]].concat()).exits(0).out.trim().into()
    }

    fn program(&self, index: usize) -> Browser {
        let mut program = Browser::new(&format!("http://{}", self.addresses[index]));
        program.token = Some(self.token.clone());
        program
    }

    fn share(&self) -> String {
        format!("/shares/{}", text(&self.program(1).get("/shares")["items"][0]["id"]))
    }
}

/// Uploads one new file after another, to either server, and notes those that are acknowledged.
fn upload_until(
    stops: &AtomicBool,
    (addresses, token, share): (&[String; 2], &str, &str),
    acknowledged: &Mutex<Vec<String>>,
) {
    let http = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(20)).build().unwrap();
    for number in (0..).take_while(|_| !stops.load(Ordering::Relaxed)) {
        let name = format!("up{number}.txt");
        let request = http.put(format!("http://{}/api/v1{share}/content?path={name}", addresses[number % 2]));
        let answer = RUNTIME.block_on(async { request.bearer_auth(token).body(name.clone()).send().await });
        acknowledged.lock().unwrap().extend(answer.is_ok_and(|answer| answer.status() == 200).then_some(name));
        std::thread::sleep(Duration::from_millis(10));
    }
}

struct Stopping<'a>(&'a AtomicBool);

impl Drop for Stopping<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn no_acknowledged_update_is_lost_or_doubled_when_a_server_dies_and_the_database_restarts() {
    let mut pair = Pair::start();
    let token = pair.ask(1, &["proxies", "token", "--name", "far"]);
    let joining =
        ["proxy", "--join", &pair.addresses.join(","), "--token", &token, "--state", "far", "--allow-folder", "b"];
    pair.processes.insert("far", pair.bench.start(&joining));
    pair.bench.eventually("three proxies", || {
        pair.bench.run(&["proxies", "--state", "one"]).out.matches("active").count() == 3
    });
    let far = format!("proxy://far{}/paper", pair.bench.path("b").canonicalize().unwrap().display());
    pair.ask(0, &["shares", "add", "paper", "a", &far]);
    let (share, addresses, token) = (pair.share(), pair.addresses.clone(), pair.token.clone());
    let (stops, acknowledged) = (AtomicBool::new(false), Mutex::new(Vec::new()));
    let await_work = |pair: &Pair, after: &str| {
        let (start, count, name) = (Instant::now(), acknowledged.lock().unwrap().len(), format!("after {after}.txt"));
        pair.bench.put(&format!("a/{name}"), "saved\n");
        pair.bench.eventually(&name, || {
            pair.bench.text(&format!("b/paper/{name}")) == "saved\n" && acknowledged.lock().unwrap().len() > count + 1
        });
        println!("work went on {:.1?} after {after}", start.elapsed());
        pair.bench.eventually("more uploads", || acknowledged.lock().unwrap().len() > count + 20);
    };
    std::thread::scope(|scope| {
        let _stopping = Stopping(&stops);
        scope.spawn(|| upload_until(&stops, (&addresses, &token, &share), &acknowledged));
        await_work(&pair, "the start");
        pair.processes.remove("one");
        await_work(&pair, "the leader's death");
        pair.revive(0);
        pair.postgres.restart();
        await_work(&pair, "a restart of the database");
        pair.postgres.kill();
        pair.bench.eventually("the leader to give up", || {
            pair.bench.text("sync.log").contains("the database does not answer")
        });
        pair.postgres.restart();
        await_work(&pair, "a longer outage");
    });
    let acknowledged = acknowledged.into_inner().unwrap();
    pair.bench.eventually("every upload", || {
        acknowledged.iter().all(|name| pair.bench.text(&format!("a/{name}")) == *name)
            && pair.bench.tree("a") == pair.bench.tree("b/paper")
    });
    pair.await_answer(0);
    let history = pair.ask(0, &["history", "-n", "100000"]);
    assert_eq!(history.lines().count(), pair.bench.names("a").len(), "{history}");
    assert!(!history.contains("conflict"));
}

#[test]
fn a_server_that_does_not_lead_serves_agents_editors_and_commands_and_can_open_secrets_in_its_turn() {
    let mut pair = Pair::start();
    let app = json!({ "client_id": "an-app", "client_secret": "a-secret" });
    pair.program(1).call("PUT", "/apps/dropbox", app).is(200);
    pair.bench.put("a/plan.txt", "plan\n");
    pair.ask(1, &["shares", "add", "paper", "a"]);
    let port = |index: usize| pair.addresses[index].rsplit(':').next().unwrap().to_owned();
    let link = pair
        .ask(1, &["agents", "link", "laptop"])
        .replace(&format!(":{}/agent/{}", port(0), port(0)), &format!(":{}/agent/{}", port(1), port(1)));
    pair.processes.insert("agent", pair.bench.start(&["agent", "--join", &link, "b"]));
    pair.bench.eventually("the agent", || pair.bench.text("b/plan.txt") == "plan\n");

    let address = format!("http://{}{}/live?path=plan.txt", pair.addresses[1], pair.share());
    let mut typist = Typist::open(&address, &[("authorization", &format!("Bearer {}", pair.token))]).unwrap();
    typist.replace(0, 0, "our ");
    typist.until(Typist::is_saved);
    pair.processes.remove("one");
    pair.bench.eventually("the typing", || {
        ["a", "b"].iter().all(|top| pair.bench.text(&format!("{top}/plan.txt")) == "our plan\n")
    });
    pair.await_answer(1);
    pair.program(1).open("/api/v1/apps").is(200).says("an-app");

    pair.bench.run(&["backup", "kept", "--state", "two"]).exits(0);
    let restore = ["backup", "--restore", "kept", "--state", "three", "--database", &pair.postgres.url()];
    pair.bench.run(&restore).exits(2).says("stop all of them");
    pair.processes.remove("two");
    pair.bench.eventually("the lease to end", || pair.bench.run(&restore).code == Some(0));
    pair.processes.insert("three", pair.bench.start(&["server", "--state", "three", "--listen", &pair.addresses[1]]));
    pair.bench.put("b/plan.txt", "restored\n");
    pair.bench.eventually("the restored server", || pair.bench.text("a/plan.txt") == "restored\n");
}
