//! Moves that meet an edit, an upload, a lost answer, or their own old name.

use std::fs;

use simulations::emulators::{Call, KINDS};

use super::cloud::is_change;
use super::trial::{ONLOOKER, Trial};

#[test]
fn a_file_edited_and_renamed_between_passes_arrives_once_under_its_new_name() {
    let trial = Trial::of_folders(&[("draft.txt", "one")]);
    trial.save("a", "draft.txt", "two");
    trial.bench.shell("mv a/draft.txt a/final.txt");
    trial.sync();
    assert_eq!(trial.agreed(), ["final.txt=two"]);
    trial.ends_soundly();
}

#[test]
fn a_folder_move_that_lands_but_answers_504_is_not_repeated_and_keeps_what_is_excluded() {
    // Rules that ignore their own file stay with one member. Otherwise nobody ever syncs the excluded folder.
    for (kind, rules) in KINDS.iter().flat_map(|kind| ["raw/\n", "raw/\n.cloudweaveignore\n"].map(|r| (kind.name, r))) {
        let trial = Trial::with_cloud(kind, &[], &[("lab/a.txt", "text")]);
        trial.bench.put("a/.cloudweaveignore", rules);
        trial.sync();
        trial.cloud().put("lab/raw/b.dat", b"data");
        trial.sync();
        trial.bench.shell("mv a/lab a/lab-2");
        let mut armed = false;
        trial.cloud().meddle(move |moment| {
            let was_armed = std::mem::replace(&mut armed, is_change(moment.call));
            moment.switches.set("gateway_timeout_every", if armed && !was_armed { "1" } else { "0" }).unwrap();
            was_armed
        });
        trial.cloud().take_calls();
        trial.sync();

        let calls = trial.cloud().take_calls();
        let unclear = calls.iter().position(|record| record.status == 504).unwrap();
        let after: Vec<_> = calls[unclear + 1..].iter().map(|record| (record.call, &record.route)).collect();
        assert!(!after.is_empty() && !after.iter().any(|(call, _)| is_change(*call)), "{kind}: {after:?}");
        let in_folders =
            |member| trial.listing(member).into_iter().filter(|line| line.contains("lab")).collect::<Vec<_>>();
        assert_eq!(in_folders(kind), ["lab-2/a.txt=text", "lab-2/raw/b.dat=data"], "{kind}");
        assert_eq!(in_folders("a"), ["lab-2/a.txt=text"], "{kind}");
        assert_eq!(in_folders(ONLOOKER).len(), rules.lines().count(), "{kind}");
        trial.ends_soundly();
    }
}

#[test]
fn a_folder_moved_while_its_files_are_being_uploaded_ends_whole_in_its_new_place() {
    let trial = Trial::with_cloud("gdrive", &[], &[]);
    trial.bench.shell("mkdir a/done");
    (0..100).for_each(|number| trial.save("a", &format!("inbox/set/{number:02}"), format!("text {number}")));
    let [from, to] = ["a/inbox/set", "a/done/set"].map(|path| trial.bench.path(path));
    trial.cloud().meddle(move |moment| {
        (moment.tree().values().flatten().count() >= 30).then(|| fs::rename(&from, &to).unwrap()).is_some()
    });
    trial.sync();
    trial.sync();
    let wanted = (0..100).map(|number| format!("done/set/{number:02}=text {number}")).chain(["inbox/".into()]);
    assert_eq!(trial.agreed(), wanted.collect::<Vec<_>>());
    assert_eq!(trial.cloud().take_calls().iter().filter(|record| record.call == Call::Upload).count(), 100);
    trial.ends_soundly();
}

#[test]
fn a_file_moves_into_a_folder_of_its_own_name_and_out_again() {
    let clouds = KINDS.iter().map(|kind| Trial::with_cloud(kind.name, &[], &[("conf", "settings")]));
    for trial in clouds.chain([Trial::of_folders(&[("conf", "settings")])]) {
        trial.bench.shell("cd a; mv conf conf.x; mkdir conf; mv conf.x conf/conf");
        trial.sync();
        assert_eq!(trial.agreed(), ["conf/conf=settings"]);
        trial.bench.shell("cd a; mv conf/conf conf.x; rmdir conf; mv conf.x conf");
        trial.sync();
        assert_eq!(trial.agreed(), ["conf=settings"]);
        trial.ends_soundly();
    }
}
