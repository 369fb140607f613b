//! Accidents that look as if someone had deleted or emptied a file.

use std::process::Command;

use simulations::emulators::{Call, KINDS};

use super::trial::{ONLOOKER, Trial, changes_to, undone};
use crate::workbench::Workbench;

#[test]
fn a_root_that_is_away_or_an_empty_mount_point_deletes_nothing_and_catches_up() {
    let trial = Trial::of_folders(&[]);
    (0..200).for_each(|number| trial.bench.put(&format!("a/{}/{number}", number / 20), format!("text {number}")));
    (0..200).for_each(|number| trial.note_saved(format!("text {number}")));
    trial.sync();
    let whole = trial.agreed();
    assert_eq!(whole.len(), 200);
    for (leave, come_back) in [("mv a away", "test ! -e a; mv away a"), ("mv a away; mkdir a", "rmdir a; mv away a")] {
        trial.bench.shell(leave);
        trial.bench.sync().exits(1).says("Nothing was deleted");
        trial.rests_despite(&["a is root_missing"]);
        assert_eq!(trial.listing("b"), whole);
        trial.bench.shell(come_back);
        assert_eq!(changes_to("a", &trial.sync()).len(), 1);
        assert_eq!(trial.agreed(), whole);
    }
    trial.ends_soundly();
}

#[test]
fn a_member_put_back_to_a_snapshot_takes_no_later_work_with_it() {
    let after_later_work = || {
        let trial = Trial::of_folders(&[("plan.txt", "v1")]);
        trial.bench.shell("cp -a b snapshot");
        trial.save("a", "plan.txt", "v2");
        trial.save("a", "extra.txt", "extra");
        trial.sync();
        trial
    };
    let trial = after_later_work();
    trial.bench.shell("rm -r b; mv snapshot b");
    trial.rests_despite(&["b is root_replaced"]);
    trial.bench.run(&["resume"]).exits(0).says("joins afresh");
    trial.sync();
    assert_eq!(trial.agreed(), ["extra.txt=extra", "plan.txt=v2"]);
    trial.ends_soundly();

    // With the marker left as it is, nothing tells this from a person's own changes.
    let trial = after_later_work();
    trial.bench.shell("rm b/*.txt; cp -a snapshot/plan.txt b");
    trial.sync();
    ["plan.txt", "extra.txt"].iter().for_each(|path| drop(trial.bench.run(&["restore", path]).exits(0)));
    assert_eq!(trial.agreed(), ["extra.txt=extra", "plan.txt=v2"]);
    trial.ends_soundly();
}

#[test]
fn a_download_that_breaks_off_halfway_leaves_both_files_whole_and_is_tried_again() {
    let (kinds, new) = (KINDS.iter().map(|kind| kind.name), "a new line\n".repeat(5000));
    for kind in kinds {
        let trial = Trial::with_cloud(kind, &[], &[("memo.md", "old")]);
        trial.save(kind, "memo.md", &new);
        trial.cloud().set("break_download_every", "1");
        trial.cloud().take_calls();
        trial.goes_on_despite(&[&format!("{kind}: memo.md")]);
        assert!(trial.cloud().take_calls().iter().filter(|record| record.call == Call::Download).count() > 1);
        assert_eq!([trial.listing("a"), trial.listing(kind)], [["memo.md=old"], ["memo.md=55000 bytes"]]);

        trial.cloud().set("break_download_every", "0");
        assert_eq!(changes_to("a", &trial.sync()), ["update memo.md"]);
        assert_eq!(trial.agreed(), ["memo.md=55000 bytes"]);
        trial.ends_soundly();
    }
}

/// Says whether this run of the test may mount. If it may not, one that may has passed by now.
fn has_own_mounts() -> bool {
    const INSIDE: &str = "CLOUDWEAVE_TEST_OWN_MOUNTS";
    let is_inside = std::env::var_os(INSIDE).is_some();
    if !is_inside {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount"]).arg(std::env::current_exe().unwrap());
        let output =
            command.args(["--exact", std::thread::current().name().unwrap()]).env(INSIDE, "1").output().unwrap();
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success() && said.contains("1 passed"), "{said}");
    }
    is_inside
}

#[test]
fn a_disk_that_fills_under_an_arriving_file_shows_and_spreads_no_part_of_it() {
    if !has_own_mounts() {
        return;
    }
    let trial = Trial::on(Workbench::new(), None);
    trial.bench.shell("mount -t tmpfs -o size=8m none a; head -c 5M /dev/zero > a/ballast~");
    trial.sync();
    let sheet = "1,22,333,\n".repeat(500_000);
    trial.save("b", "sheet.csv", &sheet);
    let killed_on_drop = trial.bench.start_sync(&[]);
    trial.bench.eventually("a full disk", || {
        undone(&trial.status()) == ["a is full"] && trial.bench.text(&format!("{ONLOOKER}/sheet.csv")) == sheet
    });
    drop(killed_on_drop);
    trial.rests_despite(&["a is full"]);
    assert_eq!(trial.bench.names("a"), ["ballast~", "unrelated.txt"]);
    assert_eq!(trial.listing("b"), ["sheet.csv=5000000 bytes"]);

    trial.bench.shell("rm a/ballast~");
    trial.sync();
    assert_eq!(trial.agreed(), ["sheet.csv=5000000 bytes"]);
    trial.ends_soundly();
    trial.bench.shell("umount a");
}
