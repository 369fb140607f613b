//! `backup`, `verify`, and history in a bucket.

use cloud_adapters::rig::S3Server;

use crate::workbench::{CONFIG, Workbench, noise};

fn with_state(files: &[(&str, &str)]) -> Workbench {
    let mut bench = Workbench::new();
    bench.environment.push(("CLOUDWEAVE_STATE".into(), "state".into()));
    files.iter().for_each(|(path, text)| bench.put(&format!("a/{path}"), text));
    bench
}

#[test]
fn restoring_an_old_backup_deletes_nothing_and_makes_no_conflicts() {
    let names = ["edited", "gone", "half gone", "old name", "pending", "d/inner", "same"];
    let bench = with_state(&names.map(|name| (name, name)));
    let sync = bench.start_sync(&[]);
    bench.eventually("the first sync", || {
        bench.tree("a") == bench.tree("b") && bench.run(&["status", "--json"]).out.contains("\"in_step\":true")
    });
    bench.run(&["pause", "b"]).exits(0);
    bench.shell("rm a/pending");
    bench.eventually("the delete", || bench.run(&["history"]).out.contains("deleted"));
    bench.run(&["backup", "kept"]).exits(0);
    bench.run(&["backup", "kept"]).exits(2).says("new or empty");
    drop(sync);

    bench.run(&["resume"]).exits(0);
    bench.shell("echo again > a/edited; rm a/gone; mv 'a/old name' 'a/new name'; echo new > b/new");
    bench.sync().exits(0);
    bench.shell("printf pending > b/pending; rm 'a/half gone'; rm -r b/d; echo unsynced > b/same; mv state lost");
    bench.run(&["backup", "--restore", "kept", "--state", "lost"]).exits(2).says("new or empty");
    bench.run(&["backup", "--restore", "kept"]).exits(0);
    bench.run(&["resume"]).exits(0);
    bench.sync().exits(0);
    assert_eq!(bench.names("a"), ["d", "d/inner", "edited", "half gone", "new", "new name", "pending", "same"]);
    assert!(bench.tree("a") == bench.tree("b") && bench.text("a/same") == "unsynced\n");
    bench.run(&["restore", "edited"]).exits(0);
    assert_eq!(bench.text("b/edited"), "edited");

    bench.shell("rm a/new");
    bench.sync().exits(0);
    assert!(!bench.path("b/new").exists());
}

#[test]
fn verify_mends_from_a_replica_or_another_holder_and_names_what_is_lost() {
    let mut bench = with_state(&[("paper.md", "the first version\n")]);
    bench.sync_arguments.insert(0, "--mesh".into());
    bench.put("a/large.txt", hex::encode(noise(1, 300_000)));
    bench.put("a/picture.bin", noise(2, 1000));
    bench.sync().exits(0);
    bench.put("a/paper.md", "the second version\n");
    bench.sync().exits(0);
    bench.run(&["verify"]).exits(0).says("3 sound").says("0 repaired, 0 lost; 1 never");

    let damage = |packs: &str| {
        let flip = "import sys\nfor name in sys.argv[1:]:\n b = bytearray(open(name, 'rb').read()); b[len(b) // 2] ^= 1\n open(name, 'wb').write(b.replace(b'the first', b'THE FIRST'))";
        bench.shell(&format!("python3 -c \"{flip}\" $({packs})"));
    };
    damage("ls -S state/content/*/*.history | head -1");
    bench.run(&["verify"]).exits(0).says("2 repaired, 0 lost").says("repaired large.txt").says("repaired paper.md");
    bench.run(&["verify"]).exits(0).says("3 sound");
    bench.shell("rm state/content/*/*");
    bench.run(&["verify"]).exits(1).says("2 repaired, 1 lost").says("lost     paper.md, version");
}

#[test]
fn with_history_in_a_bucket_a_proxy_can_be_thrown_away() {
    let (s3, mut bench) = (S3Server::start(), with_state(&[("paper.md", "one\n\ntwo\n")]));
    s3.create_bucket("history");
    bench.environment.extend(s3.environment());
    bench.put("a/before.txt", "from before the bucket\n");
    bench.sync().exits(0);
    bench.put(CONFIG, "[history]\nbucket = 's3://history/of us'\n");
    bench.run(&["doctor"]).says("ok    the history's bucket");
    bench.run(&["verify"]).exits(0).says("2 repaired");
    bench.put("a/picture.bin", noise(1, 9_000_000));
    bench.sync().exits(0);
    bench.shell("rm -r state/content a/picture.bin a/before.txt");
    bench.sync().exits(0);
    bench.shell("! ls state/content/*/*.history 2>/dev/null; rm -r state/content");

    bench.put("a/paper.md", "ONE\n\ntwo\n");
    bench.put("b/paper.md", "one\n\nTWO\n");
    bench.run(&["restore", "picture.bin"]).exits(0);
    assert!(
        bench.text("a/paper.md") == "ONE\n\nTWO\n"
            && std::fs::read(bench.path("b/picture.bin")).unwrap() == noise(1, 9_000_000)
    );
    bench.shell("rm -r state/content");
    bench.run(&["verify"]).exits(0).says("6 sound");

    let server = ["server", "--state", "server", "--listen", "127.0.0.1:0"];
    let mut running = bench.start(&server);
    bench.put("c/notes.txt", "first\n");
    bench.eventually("the share", || {
        bench.run(&["shares", "add", "notes", "c", "d", "--state", "server"]).code == Some(0)
    });
    for text in ["first\n", "second\n"] {
        bench.put("c/notes.txt", text);
        bench.eventually(text, || bench.text("d/notes.txt") == text);
    }
    drop(running);
    bench.shell("rm -r server/proxy");
    running = bench.start(&server);
    bench.eventually("the restore", || bench.run(&["restore", "notes.txt", "--state", "server"]).code == Some(0));
    bench.eventually("the first version", || bench.text("d/notes.txt") == "first\n");
    drop(running);
}
