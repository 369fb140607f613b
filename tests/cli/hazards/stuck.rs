//! Something that cannot be done, and must not hold up or undo the rest.

use std::cell::RefCell;
use std::time::Duration;

use simulations::emulators::Call;

use super::cloud::Cloud;
use super::trial::{ONLOOKER, Trial, undone};

#[test]
fn a_file_added_to_a_folder_that_is_being_deleted_is_all_that_stays_of_it() {
    let trial = Trial::of_folders(&[("scans/1.png", "\0one"), ("scans/older/2.png", "\0two")]);
    trial.remove("a", "scans");
    trial.save("b", "scans/new.png", "\0new");
    trial.sync();
    assert_eq!(trial.agreed(), ["scans/new.png=\0new"]);
    trial.ends_soundly();
}

#[test]
fn a_deleted_folder_stays_only_where_it_holds_an_ignored_file() {
    let trial = Trial::of_folders(&[(".cloudweaveignore", "*.tmp"), ("work/a.txt", "text")]);
    trial.bench.put("b/work/cache.tmp", "cache");
    trial.remove("a", "work");
    trial.sync();
    assert_eq!(trial.listing("b"), [".cloudweaveignore=*.tmp", "work/cache.tmp=cache"]);
    assert_eq!([trial.listing("a"), trial.listing(ONLOOKER)], [[".cloudweaveignore=*.tmp"]; 2]);
    assert_eq!(trial.status()["replicas"][1]["pending"], 0);
    trial.ends_soundly();
}

#[test]
fn a_folder_that_cannot_be_read_is_reported_and_stays_whole_elsewhere() {
    let mut trial = Trial::of_folders(&[("private/deep/key", "secret"), ("private/note", "mine"), ("open.txt", "old")]);
    trial.bench.unprivileged = true;
    trial.bench.shell("chmod 000 a/private");
    trial.save("a", "open.txt", "new");
    trial.bench.sync().exits(1).says("a: private: ").says("ermission denied");
    let whole = ["open.txt=new", "private/deep/key=secret", "private/note=mine"];
    assert_eq!(trial.listing("b"), whole);
    trial.rests_despite(&["a: private"]);

    trial.bench.shell("chmod 755 a/private");
    trial.sync();
    assert_eq!(trial.agreed(), whole);
    trial.ends_soundly();
}

/// Ends the cursor, so that everything is listed. That listing's third page is refused once for each wait.
fn throttle_third_page(dropbox: &Cloud, epoch: &str, waits_s: &'static [&'static str]) {
    dropbox.set("cursor_epoch", epoch);
    // The first page is a read, and each further one continues it as a feed.
    let (mut page, mut waits) = (None, waits_s.iter());
    dropbox.meddle(move |moment| {
        page = if moment.call == Call::Feed { page.map(|page| page + 1) } else { Some(1) };
        let wait = if page >= Some(3) { waits.next() } else { None };
        moment.switches.set("throttle_every", if wait.is_some() { "1" } else { "0" }).unwrap();
        moment.switches.set("throttle_wait_s", wait.unwrap_or(&"0")).unwrap();
        false
    });
}

#[test]
fn a_listing_that_is_throttled_midway_waits_as_asked_and_deletes_nothing() {
    let trial = Trial::with_cloud("dropbox", &[("page_size", "5")], &[]);
    (0..22).for_each(|number| trial.save("dropbox", &format!("{number:02}"), format!("text {number}")));
    trial.sync();
    trial.save("dropbox", "last", "on the last page");
    let (dropbox, calls) = (trial.cloud(), RefCell::new(Vec::new()));
    let refusals = || {
        calls.borrow_mut().extend(dropbox.take_calls());
        calls.borrow().iter().filter(|record| record.status == 429).count()
    };

    // Up to ten seconds are waited out within the call. A longer wait stops the replica, as any would.
    dropbox.take_calls();
    throttle_third_page(dropbox, "1", &["1", "1", "11"]);
    trial.sync();
    assert_eq!((refusals(), trial.agreed().len()), (3, 23));
    let served = calls.take();
    let waits = served.windows(2).filter(|pair| pair[0].status == 429).map(|pair| pair[1].at - pair[0].at);
    assert!(waits.zip([1, 1, 11]).all(|(waited, asked)| waited >= Duration::from_secs(asked)), "{served:#?}");

    throttle_third_page(dropbox, "2", &["300"]);
    let killed_on_drop = trial.bench.start_sync(&[]);
    trial.bench.eventually("the status", || undone(&trial.status()) == ["dropbox is throttled"]);
    trial.bench.run(&["status"]).says("asks us to wait 300 s");
    trial.save("a", "meanwhile", "news");
    trial.bench.eventually("an unrelated file", || trial.bench.text(&format!("{ONLOOKER}/meanwhile")) == "news");
    assert_eq!((refusals(), calls.borrow().last().unwrap().status, trial.listing("a").len()), (1, 429, 24));

    drop(killed_on_drop);
    trial.sync();
    assert_eq!(trial.agreed().len(), 24);
    trial.ends_soundly();
}
