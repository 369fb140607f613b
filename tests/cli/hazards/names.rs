//! Names that one member can hold and another cannot.

use cloud_adapters::rig::S3Server;
use cloud_adapters::s3::{S3Bucket, S3Location};
use simulations::emulators::Call;

use super::trial::{ONLOOKER, Trial, changes_to};
use crate::workbench::Workbench;

#[test]
fn a_folder_renamed_in_case_alone_is_renamed_where_case_is_ignored() {
    for kind in ["dropbox", "onedrive", "baidu"] {
        let trial = Trial::with_cloud(kind, &[], &[("Notes/a.txt", "text")]);
        trial.bench.shell("mv a/Notes a/notes");
        trial.sync();
        assert_eq!(trial.agreed(), ["notes/a.txt=text"], "{kind}");
        trial.ends_soundly();
    }
}

#[test]
fn an_accent_that_a_cloud_composes_makes_no_second_file_and_hides_no_real_one() {
    let (decomposed, composed) = ("cafe\u{301}.txt", "caf\u{e9}.txt");
    for (kind, composing) in [("dropbox", ("normalisation", "nfc")), ("gdrive", ("normalization", "nfc"))] {
        let trial = Trial::with_cloud(kind, &[composing], &[(decomposed, "one")]);
        trial.ends_soundly();
        assert_eq!([trial.listing("a"), trial.listing(ONLOOKER)], [[format!("{decomposed}=one").as_str()]; 2]);
        assert_eq!(trial.listing(kind), [format!("{composed}=one")]);

        trial.save("a", composed, "two");
        trial.sync();
        let both = [format!("{decomposed}=one"), format!("{composed}=two")];
        assert!(trial.listing("a") == both && trial.listing(ONLOOKER) == both);
        let there = trial.listing(kind);
        assert!(
            matches!(&there[..], [clash, plain] if clash.ends_with("=two") && plain.ends_with("=one")),
            "{there:?}"
        );
        trial.ends_soundly();
    }
}

#[test]
fn spaces_at_the_ends_of_names_get_stand_ins_that_lead_back_to_them() {
    let trial = Trial::with_cloud("onedrive", &[], &[("item.txt", "plain"), (" item.txt", "spaced"), ("old /f", "1")]);
    assert_eq!(trial.listing("onedrive"), ["item.txt=plain", "old␠/f=1", "␠item.txt=spaced"]);
    trial.save("onedrive", "␠item.txt", "edited");
    trial.save("onedrive", "old␠/g", "2");
    trial.sync();
    let true_names = [" item.txt=edited", "item.txt=plain", "old /f=1", "old /g=2"];
    assert_eq!([trial.listing("a"), trial.listing(ONLOOKER)], [true_names; 2]);
    assert_eq!(trial.listing("onedrive").len(), 4);
    trial.ends_soundly();
}

#[test]
fn an_emoji_that_a_cloud_refuses_goes_there_once_under_a_stand_in() {
    let trial = Trial::with_cloud("baidu", &[("emoji", "refused")], &[]);
    trial.save("a", "party🎈.txt", "at six");
    assert_eq!(changes_to("baidu", &trial.sync()), ["create party(U+1F388).txt"]);
    trial.cloud().take_calls();
    trial.sync();
    assert!(trial.cloud().take_calls().iter().all(|record| record.call == Call::Read));
    assert_eq!([trial.listing("a"), trial.listing(ONLOOKER)], [["party🎈.txt=at six"]; 2]);

    trial.save("baidu", "party(U+1F388).txt", "at seven");
    trial.sync();
    assert_eq!([trial.listing("a"), trial.listing(ONLOOKER)], [["party🎈.txt=at seven"]; 2]);
    trial.ends_soundly();
}

#[test]
fn an_object_named_like_a_folder_of_its_bucket_arrives_under_a_marked_name() {
    let (server, runtime) = (S3Server::start(), tokio::runtime::Runtime::new().unwrap());
    server.create_bucket("team");
    let bucket = S3Bucket::new(S3Location::parse("s3://team").unwrap(), server.settings()).unwrap();
    let send =
        |method, key, body: &str| runtime.block_on(bucket.send_plainly(method, key, "", body.as_bytes())).unwrap();
    let objects = [("paper/data", "hello"), ("paper/data/page.txt", "page")];
    objects.iter().for_each(|(key, text)| drop(send("PUT", key, text)));

    let mut bench = Workbench::new();
    (bench.environment, bench.sync_arguments[1]) = (server.environment(), "s3://team/paper".into());
    let trial = Trial::on(bench, None);
    objects.iter().for_each(|(_, text)| trial.note_saved(text));
    trial.sync();
    assert_eq!(trial.agreed(), ["data (file)=hello", "data/page.txt=page"]);
    trial.ends_soundly();
    for (key, text) in objects.into_iter().chain([("paper/unrelated.txt", "more\n")]) {
        assert_eq!(send("GET", key, ""), text.as_bytes());
    }
}
