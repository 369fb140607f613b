//! Our own writes, coming back as if they were someone's edits.

use std::fs;

use simulations::emulators::{Call, CallRecord};

use super::trial::{ONLOOKER, Trial, changes_to};
use crate::workbench::noise;

/// The bytes of files that went up and came down since the calls were last taken.
fn traffic(trial: &Trial) -> (usize, usize) {
    let calls = trial.cloud().take_calls();
    let total = |call, bytes: fn(&CallRecord) -> usize| calls.iter().filter(|r| r.call == call).map(bytes).sum();
    (total(Call::Upload, |record| record.bytes_in), total(Call::Download, |record| record.bytes_out))
}

#[test]
fn a_cloud_that_rewrites_each_upload_gets_it_once_and_its_real_edits_still_come() {
    let trial = Trial::with_cloud("onedrive", &[("account", "library")], &[]);
    for seed in [1, 2] {
        let deck = noise(seed, 40_000);
        trial.save("a", "deck.pptx", &deck);
        trial.cloud().take_calls();
        trial.sync();
        assert!((40_000..41_000).contains(&traffic(&trial).0));
        assert!(trial.tree("onedrive")["deck.pptx"].as_ref().unwrap().len() > deck.len());
        assert_eq!(trial.sync()["totals"]["changes"], 0);
        assert_eq!(traffic(&trial), (0, 0));
        assert_eq!([trial.listing("a"), trial.listing(ONLOOKER)], [["deck.pptx=40000 bytes"]; 2]);
        assert_eq!((trial.listing("onedrive").len(), trial.history("deck.pptx").len()), (1, seed as usize));
    }
    trial.note_given_up("a", "deck.pptx");
    trial.save("onedrive", "deck.pptx", noise(3, 47_000));
    trial.sync();
    assert_eq!(trial.agreed(), ["deck.pptx=47000 bytes"]);
    trial.ends_soundly();
}

#[test]
fn a_large_file_listed_under_a_wrong_hash_is_sent_once_and_its_edits_are_noticed() {
    let trial = Trial::with_cloud("baidu", &[], &[]);
    let mut clip = noise(1, 30_000_000);
    trial.save("a", "clip.bin", &clip);
    trial.sync();
    assert!((30_000_000..30_100_000).contains(&traffic(&trial).0));
    assert_eq!(trial.sync()["totals"]["changes"], 0);
    assert_eq!(traffic(&trial), (0, 0));
    assert_eq!(trial.agreed(), ["clip.bin=30000000 bytes"]);

    clip[15_000_000] ^= 1;
    trial.save("baidu", "clip.bin", &clip);
    assert_eq!(changes_to("a", &trial.sync()), ["update clip.bin"]);
    trial.ends_soundly();
}

#[test]
fn a_conflict_copy_stays_single_when_a_member_leaves_and_joins_again() {
    let trial = Trial::of_folders(&[("form.odt", "\0blank")]);
    trial.save("a", "form.odt", "\0by a");
    trial.save("b", "form.odt", "\0by b");
    trial.sync_needing_a_person();
    let settled = trial.agreed();
    assert!(matches!(&settled[..], [copy, _] if copy.starts_with("form (conflict from ")), "{settled:?}");

    trial.bench.run(&["sync", "--once", "a", ONLOOKER]).exits(0);
    trial.sync();
    // Without its marker it is a stranger that happens to hold the same files.
    trial.bench.shell("rm -r b/.cloudweave");
    trial.sync_needing_a_person();
    trial.bench.run(&["resume"]).exits(0).says("joins afresh");
    for _ in 0..10 {
        assert_eq!(trial.sync()["totals"]["files_written"], 0);
    }
    assert_eq!((trial.agreed(), trial.status()["conflicts"].as_array().unwrap().len()), (settled, 1));
    trial.ends_soundly();
}

#[test]
fn a_late_echo_of_our_upload_neither_conflicts_with_later_saves_nor_undoes_them() {
    for (kind, lateness) in [
        ("dropbox", ("feed_edits", "each")),
        ("onedrive", ("feed_order", "repeated")),
        ("gdrive", ("feed_lag_calls", "3")),
        ("baidu", ("id_on_overwrite", "kept")),
    ] {
        let trial = Trial::with_cloud(kind, &[lateness], &[("calc.m", "0")]);
        trial.note_given_up("a", "calc.m");
        let file = trial.bench.path("a/calc.m");
        fs::write(&file, "1").unwrap();
        trial.cloud().just_before(Call::Upload, move |_| ["2", "3"].iter().for_each(|n| fs::write(&file, n).unwrap()));
        trial.note_saved("3");
        for _ in 0..3 {
            assert_eq!(changes_to("a", &trial.sync()), [""; 0], "{kind}");
        }
        assert_eq!(trial.agreed(), ["calc.m=3"], "{kind}");
        assert!(trial.history("calc.m").iter().all(|row| row["author"] == "a"), "{kind}");
        trial.ends_soundly();
    }
}
