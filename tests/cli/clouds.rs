use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use cloud_adapters::rig::S3Server;
use simulations::emulators::{CLIENT_ID, CLIENT_SECRET, Call, Emulator, KINDS, Outsider, kind_named};
use tokio::runtime::Runtime;

use crate::workbench::{CONFIG, Running, Workbench};

/// Emulators in this process, and a settings file in the usual place that names them.
pub struct Clouds {
    emulators: Vec<Emulator>,
    _runtime: Runtime,
}

pub fn root(emulator: &Emulator) -> String {
    format!("{}/Paper", emulator.kind.app_folder.trim_end_matches('/'))
}

impl Clouds {
    pub fn start(bench: &mut Workbench, kinds: &[(&str, &[(&str, &str)])]) -> Clouds {
        let runtime = Runtime::new().unwrap();
        let start = |(kind, switches): &(&str, &[(&str, &str)])| {
            runtime
                .block_on(kind_named(kind).unwrap().start(([127, 0, 0, 1], 0).into(), &bench.path(kind), switches))
                .unwrap()
        };
        let emulators: Vec<Emulator> = kinds.iter().map(start).collect();
        bench.put(CONFIG, emulators.iter().map(|emulator| emulator.config.as_str()).collect::<String>());
        bench.sync_arguments =
            emulators.iter().map(|emulator| format!("{}:{}", emulator.kind.name, root(emulator))).collect();
        bench.sync_arguments.push("a".into());
        Clouds { emulators, _runtime: runtime }
    }

    fn all(bench: &mut Workbench) -> Clouds {
        Self::start(bench, &KINDS.iter().map(|kind| (kind.name, &[][..])).collect::<Vec<_>>())
    }

    pub fn named(&self, kind: &str) -> &Emulator {
        self.emulators.iter().find(|emulator| emulator.kind.name == kind).unwrap()
    }

    pub fn act(&self, kind: &str, act: impl FnOnce(&dyn Outsider, &str) -> bool) {
        assert!(act(self.named(kind).outsider(), &root(self.named(kind))));
    }

    pub fn put(&self, kind: &str, path: &str, text: &str) {
        self.act(kind, |outsider, root| outsider.put(&format!("{root}/{path}"), text.as_bytes()));
    }

    pub fn text(&self, kind: &str, path: &str) -> String {
        let bytes = self.named(kind).outsider().snapshot(&root(self.named(kind))).remove(path).flatten();
        String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()
    }
}

#[test]
fn edits_in_three_clouds_at_once_merge_on_all_six_replicas() {
    let (mut bench, server) = (Workbench::new(), S3Server::start());
    let clouds = Clouds::all(&mut bench);
    server.create_bucket("team");
    bench.environment = server.environment();
    bench.sync_arguments.push("s3://team/paper".into());
    bench.put("a/draft/p.md", "One is here. Two is there. Three is away.\n");
    bench.shell("cd a; touch empty; echo x > 'what? 🎈.txt'; echo 1 > Notes; echo 2 > notes; echo 3 > .hidden");
    let names = bench.names("a");
    bench.sync().exits(0);
    clouds.put("dropbox", "draft/p.md", "Red is here. Two is there. Three is away.\n");
    clouds.put("onedrive", "draft/p.md", "One is here. Green is there. Three is away.\n");
    clouds.put("gdrive", "draft/p.md", "One is here. Two is there. Blue is away.\n");
    clouds.act("baidu", |outsider, root| outsider.rename(&format!("{root}/draft"), &format!("{root}/final")));
    bench.sync_with(&["--mesh"]).exits(0);

    let merged = "Red is here. Green is there. Blue is away.\n";
    assert_eq!(KINDS.iter().map(|kind| clouds.text(kind.name, "final/p.md")).collect::<Vec<_>>(), [merged; 4]);
    bench.sync().exits(0).says("nothing changed");
    assert_eq!((bench.text("a/final/p.md"), bench.names("a").len()), (merged.into(), names.len()));
    bench.run(&["sync", "--once", "--state", "other", "s3://team/paper", "b"]).exits(0);
    assert_eq!(bench.tree("b"), bench.tree("a"));
}

#[test]
fn two_members_with_one_cloud_folder_get_one_write() {
    let mut bench = Workbench::new();
    let clouds = Clouds::start(&mut bench, &[("gdrive", &[])]);
    bench.put(CONFIG, bench.text(CONFIG) + &bench.text(CONFIG).replace("[remotes.gdrive]", "[remotes.colleague]"));
    clouds.put("gdrive", "p.txt", "one");
    bench.sync_arguments.push(bench.sync_arguments[0].replace("gdrive", "colleague"));
    for text in ["two", "three"] {
        bench.sync().exits(0);
        bench.put("a/p.txt", text);
        let result = bench.sync_with(&["--json"]).exits(0).json();
        let twins =
            result["replicas"].as_array().unwrap().iter().filter(|replica| replica["same_folder_as"].is_string());
        assert_eq!((result["totals"]["changes"].as_u64(), twins.count()), (Some(1), 1));
        assert_eq!(clouds.text("gdrive", "p.txt"), text);
    }
    bench.sync_arguments.remove(0);
    bench.put("a/q.txt", "after the first has left");
    bench.sync().exits(0);
    assert_eq!([clouds.text("gdrive", "q.txt"), bench.text("a/p.txt")], ["after the first has left", "three"]);
}

#[test]
fn an_idle_pass_reads_each_feed_once_and_a_folder_moves_in_one_write() {
    let mut bench = Workbench::new();
    let clouds = Clouds::all(&mut bench);
    (0..12).for_each(|number| bench.put(&format!("a/old/{number}.txt"), format!("text {number}")));
    let calls = |kind: &str| clouds.named(kind).take_calls().into_iter().map(|record| record.call).collect::<Vec<_>>();
    let pass = || {
        KINDS.iter().for_each(|kind| drop(calls(kind.name)));
        bench.sync().exits(0);
    };
    (0..3).for_each(|_| pass());
    assert_eq!(["dropbox", "onedrive", "gdrive"].map(calls), [[Call::Feed]; 3]);
    bench.shell("mv a/old a/new");
    pass();
    for kind in KINDS {
        let moving =
            calls(kind.name).into_iter().filter(|call| matches!(call, Call::Write | Call::Upload | Call::Download));
        assert_eq!((kind.name, moving.collect::<Vec<_>>()), (kind.name, vec![Call::Write]));
        assert_eq!(clouds.text(kind.name, "new/3.txt"), "text 3");
    }
}

#[test]
fn a_large_file_that_a_cloud_already_holds_is_copied_there() {
    let mut bench = Workbench::new();
    let clouds = Clouds::all(&mut bench);
    let text = "line\n".repeat(250_000);
    clouds.put("gdrive", "first.txt", &text);
    bench.sync().exits(0);
    bench.put("a/second.txt", &text);
    clouds.emulators.iter().for_each(|emulator| drop(emulator.take_calls()));
    bench.sync().exits(0);
    for emulator in &clouds.emulators {
        let sent: usize = emulator.take_calls().iter().map(|call| call.bytes_in).sum();
        assert!(
            sent < 10_000 && clouds.text(emulator.kind.name, "second.txt") == text,
            "{}: {sent}",
            emulator.kind.name
        );
    }
    bench.sync().exits(0).says("nothing changed");
}

#[test]
fn a_full_account_or_a_revoked_token_stops_only_that_replica() {
    for kind in KINDS {
        let mut bench = Workbench::new();
        let clouds = Clouds::start(&mut bench, &[(kind.name, &[("quota_bytes", "1000")])]);
        bench.sync_arguments.push("b".into());
        bench.put("a/large.txt", "word ".repeat(1000));
        assert_eq!(bench.sync_with(&["--json"]).exits(1).json()["replicas"][0]["state"], "full", "{}", kind.name);
        clouds.emulators[0].setting().switches.set("quota_bytes", "0").unwrap();
        bench.sync().exits(0);
        clouds.emulators[0].setting().grants.revoke_all();
        bench.put("a/large.txt", "short");
        bench.sync().exits(1).says(&format!("cloudweave login {}", kind.name));
        assert_eq!(bench.text("b/large.txt"), "short");
    }
}

#[test]
fn a_root_that_is_deleted_in_a_cloud_deletes_nothing_elsewhere() {
    let mut bench = Workbench::new();
    let clouds = Clouds::all(&mut bench);
    bench.put("a/doc", "text");
    bench.sync().exits(0);
    KINDS.iter().for_each(|kind| clouds.act(kind.name, |outsider, root| outsider.remove(root)));
    let status = bench.sync_with(&["--json"]).exits(1).json();
    assert_eq!([0, 1, 2, 3].map(|index| status["replicas"][index]["state"].clone()), ["root_missing"; 4]);
    bench.run(&["resume"]).exits(0);
    bench.sync().exits(0);
    assert_eq!(KINDS.iter().map(|kind| clouds.text(kind.name, "doc")).collect::<Vec<_>>(), ["text"; 4]);
}

#[test]
fn changes_in_each_cloud_arrive_while_watching() {
    let mut bench = Workbench::new();
    let clouds = Clouds::all(&mut bench);
    bench.put(CONFIG, format!("[sync]\npoll = '1s'\n{}", bench.text(CONFIG)));
    bench.put("a/first", "text");
    let _sync = bench.start_sync(&[]);
    bench.eventually("the first sync", || KINDS.iter().all(|kind| clouds.text(kind.name, "first") == "text"));
    KINDS.iter().for_each(|kind| clouds.put(kind.name, &format!("from/{}", kind.name), "news"));
    let has_all = |kind: &str| KINDS.iter().all(|from| clouds.text(kind, &format!("from/{}", from.name)) == "news");
    bench.eventually("every cloud's file in every cloud", || KINDS.iter().all(|kind| has_all(kind.name)));
}

/// Plays the browser and the user. The emulated user consents as soon as the page is opened.
fn log_in(bench: &Workbench, kind: &str, flags: &[&str]) {
    let mut command = bench.program(env!("CARGO_BIN_EXE_cloudweave"));
    command.args(["login", kind]).args(flags).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut login = Running(command.spawn().unwrap());
    let mut said = BufReader::new(login.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let line = said.find(|line| line.contains("https://")).unwrap();
    let mut url = line.split(' ').find(|word| word.starts_with("https://")).unwrap().to_owned();
    let device_code = line.split_once("enter the code ").map(|(_, code)| code);
    url += &device_code.map(|code| format!("?user_code={code}&code={code}")).unwrap_or_default();
    let has_browser = !flags.contains(&"--no-browser");
    let follows = if has_browser { "follow" } else { "stay" };
    let mut browser = bench.program(cloud_adapters::rig::tool("python"));
    let page =
        browser.args(["-c", include_str!("browser.py"), &url, &format!("{kind}/ca.pem"), follows]).output().unwrap();
    assert!(page.status.success(), "{}", String::from_utf8_lossy(&page.stderr));
    if !has_browser && device_code.is_none() {
        login.0.stdin.take().unwrap().write_all(&page.stdout).unwrap();
    }
    assert!(login.0.wait().unwrap().success(), "{kind} {flags:?}: {:?}", said.collect::<Vec<_>>());
}

#[test]
fn signing_in_works_with_and_without_a_browser_and_keeps_secrets_private() {
    for kind in KINDS {
        let mut bench = Workbench::new();
        let clouds = Clouds::start(&mut bench, &[(kind.name, &[])]);
        let settings = bench.text(CONFIG);
        bench.put(CONFIG, settings.lines().filter(|line| !line.contains("_token")).collect::<Vec<_>>().join("\n"));
        bench.sync().exits(1).says("nobody has signed in");
        for flags in [&["--port", "0"][..], &["--no-browser"]] {
            let grants = &clouds.emulators[0].setting().grants;
            grants.revoke_all();
            log_in(&bench, kind.name, flags);
            bench.environment = vec![("CLOUDWEAVE_LOG".into(), "trace".into())];
            for _ in 0..2 {
                grants.expire_access_tokens();
                let ran = bench.sync().exits(0);
                assert!(
                    ["access-", "refresh-", CLIENT_SECRET].iter().all(|secret| !ran.err.contains(secret)),
                    "{}",
                    ran.err
                );
            }
            bench.environment.clear();
        }
        let tokens = bench.path(&format!("home/.config/cloudweave/tokens/{}.json", kind.name));
        assert_eq!(tokens.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn login_takes_a_remote_from_rclone_and_keeps_the_rest_of_the_settings() {
    let bench = Workbench::new();
    bench.put(CONFIG, "# mine\n[history]\nmax_age = '7d'");
    let remotes = "[store]\r\ntype = s3\r\nendpoint = http://127.0.0.1:9\r\naccess_key_id = id\r\nsecret_access_key = a\"b\r\n[box]\r\ntype = dropbox\r\n";
    bench.put("home/.config/rclone/rclone.conf", remotes);
    bench.run(&["login", "store", "--from-rclone"]).exits(0).says("store:BUCKET");
    assert!(bench.text(CONFIG).starts_with("# mine\n") && bench.text(CONFIG).contains("[remotes.store]"));
    assert_eq!(bench.path(CONFIG).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    bench.run(&["login", "box", "--from-rclone"]).exits(2).says("rclone's own app");
    bench.run(&["login", "dropbox"]).exits(2).says("--client-id");
    bench
        .run(&["login", "store", "--type", "dropbox", "--client-id", CLIENT_ID])
        .exits(2)
        .says("already has another remote");
}

#[test]
fn check_reports_the_guarantees_and_cleans_up() {
    let bench = Workbench::new();
    let emulate = ["emulate", "dropbox", "--listen", "127.0.0.1:0", "--dir", "cloud"];
    let _emulator =
        Running(bench.program(env!("CARGO_BIN_EXE_cloudweave")).args(emulate).stdout(Stdio::null()).spawn().unwrap());
    bench.eventually("the emulator", || bench.path("cloud/config.toml").exists());
    for replica in ["dropbox:/Paper", "a"] {
        bench
            .run(&["check", replica, "--rounds", "2", "--config", "cloud/config.toml"])
            .exits(0)
            .says("is safe to sync");
    }
    assert_eq!(bench.whole_tree("a").len(), 0);
    bench
        .run(&["sync", "--once", "--config", "cloud/config.toml", "dropbox:/Paper", "b"])
        .exits(0)
        .says("nothing changed");
}

#[test]
fn a_cloud_with_no_safe_way_to_write_needs_consent() {
    let mut bench = Workbench::new();
    let clouds = Clouds::start(&mut bench, &[("baidu", &[("name_guard", "racy")])]);
    bench.run(&["check", "baidu:/apps/cloudweave", "--rounds", "1"]).exits(1).says("is unsafe");
    bench.put("a/doc", "text");
    bench.sync().exits(1).says("--allow-unsafe baidu");
    assert_eq!(clouds.text("baidu", "doc"), "");
    bench.sync_with(&["--allow-unsafe", "baidu"]).exits(0);
    assert_eq!(clouds.text("baidu", "doc"), "text");
}
