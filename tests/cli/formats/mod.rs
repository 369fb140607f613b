//! What each released format stored has to open, whole, in every later release. `make.py` makes a format's samples.

use cloud_adapters::rig::free_port;

use crate::databases::postgres::Postgres;
use crate::teams::browser::{Browser, text};
use crate::workbench::{CONFIG, Workbench};

const FORMATS: [&str; 1] = ["1"];

fn unpacked(format: &str) -> Workbench {
    let (bench, samples) = (Workbench::new(), format!("{}/tests/cli/formats/{format}", env!("CARGO_MANIFEST_DIR")));
    bench.put(CONFIG, std::fs::read(format!("{samples}/config.toml")).unwrap());
    bench.shell(&format!(
        "python3 -m tarfile -e '{samples}/states.tar.xz' .; cp '{samples}/draft.snapshot' .; rmdir a b"
    ));
    let here = bench.path("").canonicalize().unwrap();
    bench.put("sync/share.json", bench.text("sync/share.json").replace("/SAMPLE", here.to_str().unwrap()));
    bench
}

fn holds_the_draft(bench: &Workbench) {
    assert_eq!(bench.names("b"), ["d", "d/long.txt", "paper.md", "picture.bin"]);
    assert_eq!(bench.text("b/paper.md"), "We dive on Monday.\n\nIt is cold.\n");
    assert!(bench.text("b/d/long.txt") == (0..20_000).map(|number| format!("line {number}\n")).collect::<String>());
}

#[test]
fn a_share_with_its_packs_and_settings_opens() {
    for bench in FORMATS.map(unpacked) {
        let run = |command: &[&str]| bench.run(&[command, &["--state", "sync"]].concat());
        run(&["history"]).exits(0).says("merged with marks").says("d -> e/").says("deleted");
        run(&["conflicts"]).exits(0).says("paper.md");
        run(&["sync", "--once", "a", "b"]).exits(1).says("the folder is missing");
        run(&["resume"]).exits(0);
        run(&["resolve", "paper.md", "--keep", "a"]).exits(0);
        assert_eq!(bench.text("b/paper.md"), "We dive on Friday.\n\nIt is warm.\n");
        run(&["verify"]).exits(0).says("0 repaired, 0 lost");
        run(&["snapshot", "restore", "draft"]).exits(0);
        holds_the_draft(&bench);
    }
}

#[test]
fn a_snapshot_file_opens() {
    for samples in FORMATS.map(unpacked) {
        let bench = Workbench::synced(&[]);
        bench.run(&["snapshot", "import", samples.path("draft.snapshot").to_str().unwrap()]).exits(0);
        holds_the_draft(&bench);
    }
}

#[test]
fn a_server_opens_and_moves_to_postgresql() {
    for bench in FORMATS.map(unpacked) {
        let (address, postgres) = (format!("127.0.0.1:{}", free_port()), Postgres::start());
        let (mut admin, mut partner) =
            (Browser::new(&format!("http://{address}")), Browser::new(&format!("http://{address}")));
        (admin.token, partner.token) =
            bench.text("tokens").split_once(' ').map(|(one, other)| (one.into(), other.into())).unzip();
        for is_moved in [false, true] {
            if is_moved {
                bench.run(&["migrate", "--state", "server", "--database", &postgres.url()]).exits(0);
            }
            let _server = bench.start(&["server", "--state", "server", "--listen", &address]);
            bench.eventually("the server", || bench.run(&["proxies", "--state", "server"]).out.contains("active"));
            let share = format!("/api/v1/shares/{}", text(&admin.get("/shares")["items"][0]["id"]));
            admin.open("/api/v1/teams").says("Ocean lab");
            admin.open("/api/v1/apps").says("an-app");
            admin.open("/api/v1/audit").says("made a snapshot");
            assert_eq!(admin.open(&format!("{share}/content?path=plan.txt")).text, "second\n");
            assert_eq!(admin.open(&format!("{share}/snapshots/draft/content?path=plan.txt")).text, "first\n");
            assert_eq!(partner.get("/exchange")["has"].as_array().unwrap().len(), 1);
        }
    }
}
