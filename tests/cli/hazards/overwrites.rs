//! A save that is written over before anyone has seen it.

use std::fs;

use simulations::emulators::{Call, KINDS};

use super::cloud::is_change;
use super::trial::Trial;

/// The texts of a file and of its one conflict copy, which are all that every member holds.
#[track_caller]
fn both_sides(trial: &Trial, stem: &str, extension: &str) -> [String; 2] {
    let [copy, file] = <[String; 2]>::try_from(trial.agreed()).unwrap();
    assert!(copy.starts_with(&format!("{stem} (conflict from ")) && file.starts_with(&format!("{stem}.{extension}=")));
    let mut texts = [copy, file].map(|line| line.split_once('=').unwrap().1.to_owned());
    texts.sort();
    texts
}

#[test]
fn a_file_made_just_before_ours_takes_its_name_is_kept_beside_it() {
    for kind in KINDS {
        let trial = Trial::with_cloud(kind.name, &[], &[]);
        trial.save("a", "list.txt", "red");
        trial.cloud().meddle(|moment| is_change(moment.call).then(|| moment.put("list.txt", "blue")).is_some());
        trial.note_saved("blue");
        trial.sync_needing_a_person();
        assert_eq!(both_sides(&trial, "list", "txt"), ["blue", "red"], "{}", kind.name);
        trial.ends_soundly();
    }

    // The other way, the folder has long been listed when the slow cloud hands over its file.
    let trial = Trial::with_cloud("dropbox", &[("latency_ms", "50")], &[]);
    trial.save("dropbox", "list.txt", "red");
    let newcomer = trial.bench.path("a/list.txt");
    trial.cloud().just_before(Call::Download, move |_| fs::write(&newcomer, "blue").unwrap());
    trial.note_saved("blue");
    trial.sync_needing_a_person();
    trial.cloud().set("latency_ms", "0");
    assert_eq!(both_sides(&trial, "list", "txt"), ["blue", "red"]);
    trial.ends_soundly();
}

#[test]
fn a_version_that_a_program_saves_over_without_loading_it_can_be_restored() {
    let trial = Trial::of_folders(&[("keys.db", "\0first")]);
    trial.save("a", "keys.db", "\0the second");
    trial.sync();
    trial.save("b", "keys.db", "\0first!");
    trial.sync();
    assert_eq!(trial.agreed(), ["keys.db=\0first!"]);
    trial.ends_soundly();

    trial.restore("keys.db", &trial.history("keys.db")[1]);
    assert_eq!(trial.agreed(), ["keys.db=\0the second"]);
}

#[test]
fn an_edit_that_keeps_size_and_time_spreads_and_is_never_written_over() {
    let trial = Trial::with_cloud("dropbox", &[], &[("track.bin", "aaaa")]);
    let track = trial.bench.path("a/track.bin");
    let edit_by_stealth = move |text: &str| {
        let time = track.metadata().unwrap().modified().unwrap();
        fs::write(&track, text).unwrap();
        fs::File::open(&track).unwrap().set_modified(time).unwrap();
    };
    trial.note_given_up("a", "track.bin");
    edit_by_stealth("bbbb");
    trial.sync();
    assert_eq!(trial.agreed(), ["track.bin=bbbb"]);

    trial.save("dropbox", "track.bin", "\0ccc");
    trial.cloud().just_before(Call::Download, move |_| edit_by_stealth("dddd"));
    trial.note_saved("dddd");
    trial.sync_needing_a_person();
    assert_eq!(both_sides(&trial, "track", "bin"), ["\0ccc", "dddd"]);
    trial.ends_soundly();
}
