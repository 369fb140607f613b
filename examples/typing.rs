//! Measures the live editor on a real server process, on loopback.
//!
//! `typing CLOUDWEAVE` has 20 people type in a 1 MB document. `typing CLOUDWEAVE TRACE.json.gz` replays a recorded trace
//! through the server, and checks the file that reaches a replica.

#[path = "../tests/cli/teams/typist.rs"]
mod typist;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use control_server::live::ToBrowser;
use serde_json::Value;
use typist::Typist;

const PEOPLE: u32 = 20;
const KEYS: u32 = 240;
/// About 100 words a minute.
const KEY_MS: std::ops::Range<u64> = 60..190;

struct Server {
    process: Child,
    folder: tempfile::TempDir,
    address: String,
    bearer: String,
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

fn wait_until(what: &str, holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

impl Server {
    fn start(binary: &Path, text: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let listen = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let command = |arguments: &[&str]| {
            let mut command = Command::new(binary);
            command
                .args(arguments)
                .current_dir(folder.path())
                .env_clear()
                .env("HOME", folder.path())
                .stderr(Stdio::null());
            command
        };
        ["a", "b"].iter().for_each(|name| std::fs::create_dir(folder.path().join(name)).unwrap());
        std::fs::write(folder.path().join("a/paper.tex"), text).unwrap();
        let process =
            command(&["server", "--listen", "127.0.0.1:0", "--http", &listen]).stdout(Stdio::null()).spawn().unwrap();
        let output = |arguments: &[&str]| String::from_utf8(command(arguments).output().unwrap().stdout).unwrap();
        wait_until("the server", || !output(&["shares", "add", "paper", "a", "b"]).is_empty());
        wait_until("the first sync", || folder.path().join("b/paper.tex").exists());
        let token = output(&["admin", "token"]).trim().to_owned();
        let shares = reqwest::Client::builder()
            .no_proxy()
            .build()
            .unwrap()
            .get(format!("http://{listen}/api/v1/shares"))
            .bearer_auth(&token);
        let shares =
            tokio::runtime::Runtime::new().unwrap().block_on(async { shares.send().await?.text().await }).unwrap();
        let id = serde_json::from_str::<Value>(&shares).unwrap()["items"][0]["id"].as_str().unwrap().to_owned();
        Self {
            process,
            folder,
            address: format!("http://{listen}/shares/{id}/live?path=paper.tex"),
            bearer: format!("Bearer {token}"),
        }
    }

    fn open(&self) -> Typist {
        Typist::open(&self.address, &[("authorization", &self.bearer)]).unwrap()
    }

    fn await_replica(&self, text: &str) {
        let file = self.folder.path().join("b/paper.tex");
        wait_until("the text to reach a replica", || std::fs::read(&file).is_ok_and(|found| found == text.as_bytes()));
    }
}

fn replay(binary: &Path, trace: &str) {
    let trace: Value =
        serde_json::from_slice(&Command::new("gzip").args(["-dc", trace]).output().unwrap().stdout).unwrap();
    let (server, start) = (Server::start(binary, ""), Instant::now());
    let (mut writer, mut reader, mut count) = (server.open(), server.open(), 0);
    for patch in trace["txns"].as_array().unwrap().iter().flat_map(|txn| txn["patches"].as_array().unwrap()) {
        let ([at, deleted], text) =
            ([0, 1].map(|index| patch[index].as_u64().unwrap() as usize), patch[2].as_str().unwrap());
        assert!(
            text.chars().all(|character| character.len_utf16() == 1),
            "the trace counts code points, and we count units"
        );
        writer.replace(at, deleted, text);
        count += 1;
        // As in a browser, what is typed while an edit is under way goes with the next.
        if count % 64 == 0 {
            writer.until(Typist::is_saved);
            reader.until(|reader| reader.units == writer.units);
        }
    }
    let end = trace["endContent"].as_str().unwrap();
    writer.until(Typist::is_saved);
    reader.until(|reader| reader.text() == end);
    server.await_replica(end);
    println!("{count} keystrokes in {:.1?}; a second editor and a replica have the recorded text", start.elapsed());
}

fn percentiles(mut delays: Vec<Duration>) -> [f64; 3] {
    delays.sort();
    [50, 99, 100].map(|percent| delays[(delays.len() - 1) * percent / 100].as_secs_f64() * 1000.0)
}

/// Each keystroke is a character that no other is, so whoever receives it can look up when it was typed.
fn type_and_listen(
    mut typist: Typist,
    person: u32,
    typed_at: &Mutex<BTreeMap<char, Instant>>,
) -> (Vec<Duration>, String) {
    let (mut rng, mut delays, mut keys) = (fastrand::Rng::with_seed(person.into()), Vec::new(), 0..KEYS);
    let (at, mut due) = (rng.usize(..typist.units.len()), Instant::now());
    while delays.len() < ((PEOPLE - 1) * KEYS) as usize || !keys.is_empty() || !typist.is_saved() {
        if due <= Instant::now() {
            if let Some(key) = keys.next().and_then(|key| char::from_u32(0x4E00 + person * KEYS + key)) {
                typed_at.lock().unwrap().insert(key, due);
                typist.replace(at + keys.start as usize, 0, &key.to_string());
            }
            due += Duration::from_millis(rng.u64(KEY_MS));
        }
        if let Some(ToBrowser::Edit { operation, .. }) = typist.hear(due.saturating_duration_since(Instant::now())) {
            let (written, typed_at) = (serde_json::to_string(&operation).unwrap(), typed_at.lock().unwrap());
            delays.extend(written.chars().filter_map(|key| typed_at.get(&key)).map(Instant::elapsed));
        }
        assert_eq!(typist.end, None);
    }
    (delays, typist.text())
}

fn type_together(binary: &Path) {
    let line = |number: u32| format!("Line {number:05} of a long paper, which says much the same as the one before.\n");
    let server = Server::start(binary, &(0..14_000).map(line).collect::<String>());
    let (typists, typed_at) = (Vec::from_iter((0..PEOPLE).map(|_| server.open())), &Mutex::default());
    let (delays, texts): (Vec<_>, Vec<_>) = std::thread::scope(|scope| {
        let start = |(typist, person)| scope.spawn(move || type_and_listen(typist, person, typed_at));
        Vec::from_iter(typists.into_iter().zip(0..).map(start)).into_iter().map(|thread| thread.join().unwrap()).unzip()
    });
    assert!(texts.iter().all(|text| *text == texts[0]), "the editors differ");
    server.await_replica(&texts[0]);
    let mut file = std::fs::File::create(server.folder.path().join("flushed")).unwrap();
    let flush = |_| {
        let start = Instant::now();
        file.write_all(&[0; 4096]).and_then(|()| file.sync_data()).map(|()| start.elapsed()).unwrap()
    };
    let ([median, p99, most], [_, disk, _]) =
        (percentiles(delays.concat()), percentiles((0..1000).map(flush).collect()));
    println!(
        "{PEOPLE} people in {} bytes: median {median:.1} ms, 99th percentile {p99:.1} ms, most {most:.1} ms",
        texts[0].len()
    );
    println!(
        "one flush of the disk, which each keystroke waits for: 99th percentile {disk:.1} ms, ratio {:.1}",
        p99 / disk
    );
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let binary = std::fs::canonicalize(arguments.first().expect("usage: typing CLOUDWEAVE [TRACE.json.gz]")).unwrap();
    match arguments.get(1) {
        Some(trace) => replay(&binary, trace),
        None => type_together(&binary),
    }
}
