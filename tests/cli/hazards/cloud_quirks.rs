//! What only some cloud does: twins, native documents, stale spellings, and feeds with gaps.

use serde_json::json;
use simulations::emulators::Call;

use super::cloud::is_change;
use super::trial::{ONLOOKER, Trial};
use crate::workbench::CONFIG;

#[test]
fn a_folder_that_someone_else_makes_too_is_made_once_by_us_and_loses_no_file() {
    // Theirs comes just before ours, or just after.
    for moment_of_theirs in [Call::Write, Call::Upload] {
        let trial = Trial::with_cloud("gdrive", &[], &[]);
        (0..8).for_each(|number| trial.save("a", &format!("batch/{number}"), format!("ours {number}")));
        trial.cloud().just_before(moment_of_theirs, |moment| {
            moment.put("new folder/theirs", "theirs");
            moment.rename("new folder", "batch");
        });
        trial.note_saved("theirs");
        trial.sync();
        trial.sync();

        let there = trial.tree("gdrive");
        let folders: Vec<_> = there.iter().filter(|(_, bytes)| bytes.is_none()).map(|(path, _)| path).collect();
        assert_eq!(folders, ["batch", "batch#2"][..if moment_of_theirs == Call::Write { 1 } else { 2 }]);
        let here = trial.listing("a");
        assert!(here.len() == 9 && here == trial.listing(ONLOOKER) && trial.listing("gdrive").len() == 9, "{here:?}");
        assert!((0..8).all(|number| here.contains(&format!("batch/{number}=ours {number}"))), "{here:?}");
        trial.ends_soundly();
    }
}

#[test]
fn a_native_document_and_a_plain_file_of_its_name_leave_each_other_alone() {
    let trial = Trial::with_cloud("gdrive", &[], &[]);
    let drive = trial.cloud();
    let document = json!({"name": "agenda", "mimeType": "application/vnd.google-apps.document", "parents": [drive.id_of("Paper")]});
    let id = drive.call_api("/drive/v3/files", Some(document))["id"].take();
    let look = || drive.call_api(&format!("/drive/v3/files/{}?fields=*", id.as_str().unwrap()), None);
    let untouched = look();
    trial.sync();
    for text in ["plain", "edited"] {
        trial.save("a", "agenda", text);
        trial.sync();
        assert_eq!(trial.listing("gdrive"), ["agenda=".into(), format!("agenda#2={text}")]);
        assert_eq!([trial.listing("a"), trial.listing(ONLOOKER)], [[format!("agenda={text}").as_str()]; 2]);
    }
    assert_eq!(trial.status()["replicas"][0]["skipped"].as_array().unwrap().len(), 1);
    trial.ends_soundly();

    trial.remove("a", "agenda");
    trial.sync();
    assert_eq!((trial.listing("gdrive"), look()), (vec!["agenda=".into()], untouched));
}

#[test]
fn a_folder_is_spelt_as_its_own_entry_says_and_not_as_its_childs_path_does() {
    for feed in ["delete_and_entry", "entry", "nothing"] {
        let switches = [("parent_case", "stale"), ("case_rename_feed", feed)];
        let trial = Trial::with_cloud("dropbox", &switches, &[("Team/Docs/a.txt", "text")]);
        trial.cloud().rename("Team/Docs", "Team/docs");
        let child = trial.cloud().call_api("/2/files/get_metadata", Some(json!({"path": "/paper/team/docs/a.txt"})));
        assert_eq!(child["path_display"], "/Paper/Team/Docs/a.txt");
        trial.sync();
        assert!(feed == "nothing" || trial.agreed() == ["Team/docs/a.txt=text"], "{feed}");
        trial.cloud().set("cursor_epoch", "1");
        trial.sync();
        let wanted = ["Team/docs/a.txt=text"];
        assert_eq!([trial.listing("a"), trial.listing(ONLOOKER), trial.listing("dropbox")], [wanted; 3], "{feed}");
        trial.ends_soundly();
    }
}

#[test]
fn deletes_that_the_feed_leaves_out_are_found_by_listing_and_count_towards_the_guard() {
    for (deleted, trips_guard) in [(50, false), (55, true)] {
        let trial = Trial::with_cloud("onedrive", &[("drop_tombstone_every", "5")], &[]);
        (0..100).for_each(|number| trial.save("onedrive", &format!("{number:02}"), format!("text {number}")));
        trial.sync();
        (0..deleted).for_each(|number| trial.remove("onedrive", &format!("{number:02}")));
        trial.cloud().take_calls();
        trial.sync();
        let after_feed = 100 - deleted * 4 / 5;
        assert_eq!(trial.listing("a").len(), after_feed);

        let settings = trial.bench.text(CONFIG);
        trial.bench.put(CONFIG, format!("{settings}relist = '0s'\n"));
        if trips_guard {
            trial.bench.sync().exits(1).says("55 of 100 files were deleted");
            assert_eq!(trial.listing("a").len(), after_feed);
            trial.bench.run(&["resume", "--confirm-deletes"]).exits(0);
        }
        trial.sync();
        assert_eq!(trial.agreed().len(), 100 - deleted);
        assert!(!trial.cloud().take_calls().iter().any(|record| is_change(record.call)));
        trial.ends_soundly();
    }
}
