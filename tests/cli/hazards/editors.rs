//! The ways in which programs save, lock and hold files.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use cloud_adapters::rig::tool;

use super::trial::{Trial, changes_to};
use crate::workbench::Running;

#[test]
fn a_save_by_rename_is_one_more_version_of_the_same_file() {
    // Baidu has no safe way to replace a file in place, so no id lasts there.
    for kind in ["dropbox", "onedrive", "gdrive"] {
        let trial = Trial::with_cloud(kind, &[], &[("essay.odt", "\0first")]);
        let id = trial.cloud().id_of("essay.odt");
        for (text, draft_is_synced, versions) in [("\0second", false, 2), ("\0third", true, 3)] {
            trial.save("a", "essay.odt.tmp7", text);
            if draft_is_synced {
                trial.sync();
            }
            trial.note_given_up("a", "essay.odt");
            trial.bench.shell("mv a/essay.odt.tmp7 a/essay.odt");
            assert!(changes_to(kind, &trial.sync()).contains(&"update essay.odt".into()), "{kind}");
            assert_eq!(trial.agreed(), [format!("essay.odt={text}")], "{kind}");
            assert_eq!(
                (&trial.cloud().id_of("essay.odt"), trial.history("essay.odt").len()),
                (&id, versions),
                "{kind}"
            );
        }
        trial.ends_soundly();
    }
}

/// Takes a write lease, as a file server does for a client's open file. Until it ends, nobody else can open the file.
const HOLDER: &str = "
import fcntl, signal, sys
signal.signal(signal.SIGIO, signal.SIG_IGN)
file = open(sys.argv[1], 'r+b')
fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
print('held', flush=True)
sys.stdin.read()
";

#[test]
fn a_file_that_is_held_against_readers_counts_as_busy_and_syncs_on_release() {
    let trial = Trial::of_folders(&[("budget.ods", "\0old")]);
    trial.save("a", "budget.ods", "\0new");
    let mut python = trial.bench.program(tool("python"));
    python.args(["-c", HOLDER, "a/budget.ods"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut holder = Running(python.spawn().unwrap());
    assert_eq!(BufReader::new(holder.0.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "held");
    trial.goes_on_despite(&["a: budget.ods"]);
    trial.bench.run(&["status"]).says("another program");
    assert_eq!(trial.listing("b"), ["budget.ods=\0old"]);

    drop(holder);
    trial.sync();
    assert_eq!(trial.agreed(), ["budget.ods=\0new"]);
    trial.ends_soundly();
}

#[test]
fn an_editors_dangling_lock_link_is_passed_over_and_its_save_is_not() {
    let trial = Trial::of_folders(&[("todo.txt", "milk")]);
    trial.bench.shell("ln -s ann@laptop.4242 'a/.#todo.txt'");
    trial.save("a", "todo.txt", "milk, eggs");
    trial.sync();
    assert_eq!(trial.agreed(), ["todo.txt=milk, eggs"]);
    trial.ends_soundly();
    assert_eq!(["a/.#todo.txt", "b/.#todo.txt"].map(|link| trial.bench.path(link).is_symlink()), [true, false]);
}
