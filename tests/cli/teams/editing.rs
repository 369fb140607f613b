//! The live editor, and arranging files through the API. `CLOUDWEAVE_SCREENSHOTS=FOLDER` keeps the browser's pictures.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::time::Duration;

use cloud_adapters::rig::tool;
use control_server::live::{State, ToBrowser};
use serde_json::json;

use super::browser::{Browser, text};
use super::office::Office;
use super::typist::Typist;
use crate::workbench::{CONFIG, noise};

const FROM_A_PAGE: [(&str, &str); 1] = [("x-cloudweave-page", "1")];

fn open(office: &Office, who: &Browser, path: &str) -> Typist {
    let address = format!("{}{}/live?path={path}", office.origin, office.share);
    Typist::open(&address, &[("cookie", &who.cookies()), ("origin", &office.origin)]).unwrap()
}

fn state(typist: &Typist) -> State {
    typist.state.clone().unwrap()
}

fn types(typist: &mut Typist, at: usize, text: &str) {
    typist.replace(at, 0, text);
    typist.until(Typist::is_saved);
}

#[test]
fn two_browsers_and_a_cloud_edit_one_paragraph() {
    let mut office = Office::open(&[]);
    let (ada, bo, cy) = (
        office.join("Ada", "onedrive", "owner"),
        office.admit(&office.team, "Bo", "gdrive", "editor"),
        office.join("Cy", "dropbox", "editor"),
    );
    office.put(&cy, "paper.md", "# Kelp\r\n\r\nKelp forests shelter fish and feed urchins along cold coasts.\r\n");
    office.bench.eventually("the file", || office.file(&ada, "paper.md").is_some());
    let mut command = office.bench.program(tool("python"));
    command.args([
        "-B",
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/teams/editing.py"),
        &format!("{}{}", office.origin, office.share),
    ]);
    command.args([ada.cookies(), bo.cookies()]).args(std::env::var("CLOUDWEAVE_SCREENSHOTS"));
    let mut browsers = crate::workbench::Running(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    for line in BufReader::new(browsers.0.stdout.take().unwrap()).lines() {
        let asked: Vec<String> = serde_json::from_str(&line.unwrap()).unwrap();
        match &Vec::from_iter(asked.iter().map(String::as_str))[..] {
            ["dropbox", old, new] => {
                office.put(&cy, "paper.md", &office.file(&cy, "paper.md").unwrap().replace(old, new))
            }
            ["clouds hold", path, text] => [&ada, &cy].iter().for_each(|member| office.gets(member, path, text)),
            ["kill"] => office.server.kill(),
            ["restart"] => office.server.restart(),
            other => panic!("{other:?}"),
        }
        writeln!(browsers.0.stdin.as_ref().unwrap()).unwrap();
    }
    assert!(browsers.0.wait().unwrap().success(), "{}", office.bench.text("sync.log"));
    let history = ada.get(&format!("{}/history?path=drafts/kelp.md", office.share)).to_string();
    assert!(history.contains("\"Ada+Bo\"") || history.contains("Ada+Bo+Cy"), "{history}");
}

#[test]
fn what_is_shown_as_saved_survives_a_crash_and_reaches_the_clouds_though_nobody_returns() {
    let mut office = Office::open(&[]);
    let ada = office.join("Ada", "dropbox", "editor");
    ada.request("PUT", &format!("/api/v1{}/content?path=notes.txt", office.share), &FROM_A_PAGE, "one\n\ntwo\n")
        .is(200);
    office.gets(&ada, "notes.txt", "one\n\ntwo\n");
    let mut typist = open(&office, &ada, "notes.txt");
    ["c", "b", "a"].iter().for_each(|key| types(&mut typist, 0, key));
    office.server.kill();
    office.put_quietly(&ada, "notes.txt", "one\n\ntwo, three\n");
    office.server.restart();
    office.gets(&ada, "notes.txt", "abcone\n\ntwo, three\n");
    let count = "import sqlite3; exit(sqlite3.connect('state/control.db').execute('SELECT count(*) FROM operations').fetchone()[0])";
    office.bench.shell(&format!("python3 -c \"{count}\""));
}

#[test]
fn typing_outlives_a_move_a_delete_and_a_replacement() {
    let office = Office::open(&[]);
    let (ada, share) = (office.join("Ada", "dropbox", "editor"), &office.share);
    let upload = |path: &str, text: &str| {
        ada.request("PUT", &format!("/api/v1{share}/content?replace=true&path={path}"), &FROM_A_PAGE, text).is(200)
    };
    upload("a.txt", "text\n");
    let mut typist = open(&office, &ada, "a.txt");
    types(&mut typist, 0, "1");
    ada.post(&format!("{share}/move"), json!({ "path": "a.txt", "to": "d/b.txt" }));
    typist.until(|typist| state(typist).path == "d/b.txt");
    office.gets(&ada, "d/b.txt", "1text\n");
    ada.post(&format!("{share}/delete"), json!({ "path": "d" }));
    typist.until(|typist| state(typist).is_deleted);
    office.bench.eventually("the delete", || office.file(&ada, "d/b.txt").is_none());
    types(&mut typist, 0, "2");
    office.gets(&ada, "d/b.txt", "21text\n");

    types(&mut typist, 0, "3");
    upload("d/b.txt", "\0\0\0 not text");
    typist.until(|typist| typist.end.is_some());
    assert!(typist.end.unwrap().contains("not text"));
    office.gets(&ada, "d/b.txt", "\0\0\0 not text");
    // On a slow machine the pause may have made it a version before the upload came.
    let history = || ada.get(&format!("{share}/history?path=d/b.txt"))["items"][1]["size"] == 8;
    office.bench.eventually("the typing", || {
        office.file(&ada, "d/b (as typed).txt").as_deref() == Some("321text\n") || history()
    });
    // A room that is just closing gives no reason, and a browser then connects again.
    office.bench.eventually("a refusal", || open(&office, &ada, "d/b.txt").end.unwrap().contains("not text"));
}

#[test]
fn viewers_strangers_and_those_locked_out_change_nothing() {
    let mut office = Office::open(&[]);
    office.bench.put(CONFIG, format!("{}[leases]\nidle = '10s'\ngrace = '1s'\n", office.bench.text(CONFIG)));
    office.server.restart();
    let (ada, share) = (office.join("Ada", "dropbox", "editor"), &office.share);
    let [bo, vi] =
        [("Bo", "editor"), ("Vi", "viewer")].map(|(name, role)| office.admit(&office.team, name, "gdrive", role));
    ada.request("PUT", &format!("/api/v1{share}/content?path=a.txt"), &FROM_A_PAGE, "text").is(200);
    let address = format!("{}{share}/live?path=a.txt", office.origin);
    assert_eq!(Typist::open(&address, &[]).err(), Some(401));
    assert_eq!(
        Typist::open(&address, &[("cookie", &ada.cookies()), ("origin", "https://example.org")]).err(),
        Some(403)
    );

    let [mut holder, mut other, mut viewer] = [&ada, &bo, &vi].map(|member| open(&office, member, "a.txt"));
    ada.post(&format!("{share}/lock"), json!({ "path": "a.txt" }));
    other.until(|typist| state(typist).locked_by.as_deref() == Some("Ada") && !state(typist).may_edit);
    for typist in [&mut other, &mut viewer] {
        typist.replace(4, 0, " later");
        // Signs of life and word of the others' cursors may come first.
        assert!((0..20).any(|_| typist.hear(Duration::from_secs(60)) == Some(ToBrowser::Held)));
    }
    types(&mut holder, 0, "my ");
    assert_eq!(holder.text(), "my text");
    // The holder goes idle.
    other.until(Typist::is_saved);
    office.gets(&ada, "a.txt", "my text later");

    office.admin.call("DELETE", &format!("{}/members/{}", office.team, vi.person), json!({})).is(200);
    types(&mut holder, 0, "secret ");
    viewer.until(|typist| typist.end.is_some());
    assert!(!viewer.text().contains("secret"));
}

#[test]
fn files_of_any_size_go_in_and_out_and_bad_names_are_refused() {
    let office = Office::open(&[]);
    let (ada, share) = (office.join("Ada", "dropbox", "editor"), &office.share);
    let (large, route) = (hex::encode(noise(1, 4_500_000)), |path: &str| format!("/api/v1{share}/content?path={path}"));
    ada.request("PUT", &route("d/large.txt"), &FROM_A_PAGE, &large).is(200);
    assert!(ada.open(&route("d/large.txt")).is(200).text == large);
    office.bench.eventually("the upload", || office.file(&ada, "d/large.txt").is_some_and(|found| found == large));
    for (path, status) in [
        ("d/large.txt", 409),
        ("d/large.txt/x", 409),
        ("d", 409),
        ("", 409),
        (".lock.x", 409),
        (".cloudweave/x", 409),
        ("../x", 400),
    ] {
        ada.request("PUT", &route(path), &FROM_A_PAGE, "x").is(status);
    }
    ada.call("POST", &format!("{share}/move"), json!({ "path": "d", "to": "d/e" })).is(409).says("into itself");
    ada.call("POST", &format!("{share}/delete"), json!({ "path": "/" })).is(404);

    let mut cut = std::net::TcpStream::connect(office.origin.trim_start_matches("http://")).unwrap();
    let token = text(&ada.post("/me/tokens", json!({ "name": "cut" }))["token"]);
    let head = format!(
        "PUT {} HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {token}\r\ncontent-length: 9\r\n\r\nhalf",
        route("cut.txt")
    );
    cut.write_all(head.as_bytes()).unwrap();
    drop(cut);
    ada.post(&format!("{share}/folders"), json!({ "path": "e/f" }));
    office.bench.eventually("rest", || office.status()["in_step"] == true);
    assert_eq!(ada.get(&format!("{share}/files"))["total"], 2);
}
