//! What other programs do to a folder while it is being synced.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::Path;

use cloud_adapters::Adapter;
use protocol::{Action, Attributes, FaultKind, IntentId, Listing};
use rustix::fs::{FileType, Mode, XattrFlags};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

use crate::support::*;

fn obstacles(listing: Listing) -> Vec<(String, Option<String>, bool)> {
    let mut found: Vec<_> =
        listing.obstacles.into_iter().map(|each| (each.path.to_string(), each.odd_name, each.needs_person)).collect();
    found.sort();
    found
}

fn set_mode(path: &Path, bits: u32) {
    fs::set_permissions(path, Permissions::from_mode(bits)).unwrap();
}

/// Makes permissions bind root too, on this thread and those that it starts.
pub fn give_up_privileges() {
    let mut sets = capabilities(None).unwrap();
    sets.effective = CapabilitySet::empty();
    set_capabilities(None, sets).unwrap();
}

#[tokio::test]
async fn links_pipes_and_odd_names_are_obstacles() {
    let site = Site::new().await;
    fs::write(site.outside.path().join("secret"), "1").unwrap();
    symlink(site.outside.path(), site.at("link")).unwrap();
    symlink("nothing", site.at(".#todo.txt")).unwrap();
    rustix::fs::mknodat(rustix::fs::CWD, site.at("pipe"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    fs::write(site.at("").join(OsStr::from_bytes(b"caf\xe9")), "1").unwrap();

    let listing = site.disk.listing(&[""]).await.unwrap();
    assert_eq!(listing.items, []);
    let (link, pipe) = (("link".to_owned(), None, false), ("pipe".to_owned(), None, false));
    assert_eq!(obstacles(listing), [("".into(), Some("caf\\xe9".into()), true), link.clone(), pipe]);
    for scope in ["link", "link/secret"] {
        assert_eq!(obstacles(site.disk.listing(&[scope]).await.unwrap()), std::slice::from_ref(&link));
    }
    for at in ["link", "link/secret", "pipe"] {
        assert_eq!(site.disk.stat(&path(at)).await, Ok(None));
        assert_eq!(kind(site.disk.read(&path(at), &Default::default(), None).await), Some(FaultKind::LostRace));
        assert_eq!(kind(site.disk.one(write(at, None, b"x")).await), Some(FaultKind::LostRace));
    }
}

#[tokio::test]
async fn a_folder_swapped_for_a_link_during_a_write_is_not_followed() {
    let site = Site::new().await;
    fs::create_dir(site.at("folder")).unwrap();
    let (folder, elsewhere) = (site.at("folder"), site.outside.path().join("elsewhere"));
    let swap = move || fs::rename(&folder, &elsewhere).and_then(|()| symlink(&elsewhere, &folder)).unwrap();
    assert_eq!(kind(site.disk.one(interrupted(write("folder/a", None, b"1"), swap)).await), Some(FaultKind::LostRace));
    assert!(!site.outside.path().join("elsewhere/a").exists());
}

#[tokio::test]
async fn a_path_past_the_limits_is_reported_and_those_within_are_listed() {
    let site = Site::new().await;
    fs::create_dir_all(site.at(&"d/".repeat(protocol::DEPTH_MAX + 2))).unwrap();
    let listing = site.disk.listing(&[""]).await.unwrap();
    assert_eq!((listing.items.len(), listing.obstacles.len()), (protocol::DEPTH_MAX, 1));
    assert!(listing.obstacles[0].needs_person);
}

#[tokio::test]
async fn what_cannot_be_read_is_present_and_not_deleted() {
    give_up_privileges();
    let site = Site::new().await;
    for file in ["private/a", "unsearchable/b", "locked", "frozen/c"] {
        site.save(file, "1");
    }
    let modes = [("private", 0), ("unsearchable", 0o400), ("locked", 0), ("frozen", 0o500)];
    modes.iter().for_each(|(at, bits)| set_mode(&site.at(at), *bits));

    let listing = site.disk.listing(&[""]).await.unwrap();
    assert_eq!(listing.items.len(), 5);
    assert_eq!(obstacles(listing), [("private".into(), None, true), ("unsearchable".into(), None, true)]);
    for scope in ["private/a", "unsearchable/b"] {
        let listing = site.disk.listing(&[scope]).await.unwrap();
        assert!(path(scope).is_within(&listing.obstacles[0].path));
        assert_eq!(kind(site.disk.stat(&path(scope)).await), Some(FaultKind::Refused));
    }
    assert_eq!(kind(site.disk.bytes("locked").await), Some(FaultKind::Refused));
    let refused = write("frozen/new", None, b"2");
    assert_eq!(kind(site.disk.one(refused.clone()).await), Some(FaultKind::Refused));
    assert_eq!(site.disk.settle(&[refused.intent], ALL_CLOSED).await, Ok(vec![]));
    modes.iter().for_each(|(at, _)| set_mode(&site.at(at), 0o700));
}

#[tokio::test]
async fn an_edit_that_restores_size_and_time_is_seen_and_never_overwritten() {
    let site = Site::new().await;
    site.save("track.bin", "aaaa");
    let held = site.disk.held("track.bin").await;
    let target = site.at("track.bin");
    let edit = move || {
        let file = File::options().write(true).open(&target).unwrap();
        let modified = file.metadata().unwrap().modified().unwrap();
        file.write_all_at(b"bbbb", 0).and_then(|()| file.set_modified(modified)).unwrap();
    };
    assert!(site.disk.one(interrupted(write("track.bin", Some(&held), b"cccc"), edit)).await.is_err());
    assert_ne!(site.disk.file("track.bin").await.revision, held.revision);
    site.settle_fully().await;
    assert_eq!(site.disk.contents().await, ["track.bin=bbbb"]);
}

#[tokio::test]
async fn a_file_that_is_kept_open_is_read_but_not_replaced() {
    let site = Site::new().await;
    let mut writer = File::create(site.at("log")).unwrap();
    writer.write_all(b"1").unwrap();
    let held = site.disk.held("log").await;
    for change in [write("log", Some(&held), b"2"), remove("log", &held)] {
        assert_eq!(kind(site.disk.one(change).await), Some(FaultKind::Busy));
    }
    drop(writer);
    let _reader = File::open(site.at("log")).unwrap();
    site.disk.must(write("log", Some(&held), b"2")).await;
    assert_eq!(site.disk.contents().await, ["log=2"]);
}

#[tokio::test]
async fn a_file_is_not_taken_between_two_writes_of_one_save() {
    let site = Site::new().await;
    let mut writer = File::create(site.at("a")).unwrap();
    writer.write_all(b"first half").unwrap();
    let (at, half) = (path("a"), site.disk.file("a").await.revision);
    let finish = async {
        tokio::time::sleep(MOMENT * 10).await;
        writer.write_all(b", second half").unwrap();
    };
    let (read, ()) = tokio::join!(site.disk.read(&at, &half, None), finish);
    assert!(matches!(kind(read), Some(FaultKind::Busy | FaultKind::LostRace)));
}

#[tokio::test]
async fn a_late_write_to_a_displaced_file_is_rescued() {
    let site = Site::new().await;
    let mut late_writers = Vec::new();
    for name in ["replaced.txt", "removed.txt"] {
        site.save(name, "old");
        let held = site.disk.held(name).await;
        let early = File::open(site.at(name)).unwrap();
        site.disk
            .must(if name == "removed.txt" { remove(name, &held) } else { write(name, Some(&held), b"new") })
            .await;
        // Like a program that had looked the name up just before it changed hands.
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(&early);
        late_writers.push(File::options().append(true).open(format!("/proc/self/fd/{descriptor}")).unwrap());
    }
    site.disk.settle(&[], ALL_CLOSED).await.unwrap();
    assert_eq!(site.disk.contents().await, ["replaced.txt=new"]);
    late_writers.into_iter().for_each(|mut writer| writer.write_all(b" and late").unwrap());
    site.settle_fully().await;
    let rescued = ["removed (rescued).txt=old and late", "replaced (rescued).txt=old and late", "replaced.txt=new"];
    assert_eq!(site.disk.contents().await, rescued);
}

#[tokio::test]
async fn a_landed_write_is_vouched_for_after_an_edit_until_its_intent_is_closed() {
    let site = Site::new().await;
    site.save("b", "old");
    let changes = [write("a", None, b"1"), write("b", Some(&site.disk.held("b").await), b"2")];
    let intents = changes.each_ref().map(|change| change.intent);
    for change in changes {
        site.disk.must(change).await;
    }
    fs::remove_file(site.at("a")).unwrap();
    site.save("b", "edited");
    for _ in 0..2 {
        assert_eq!(site.disk.settle(&intents, intents[0]).await.unwrap(), intents);
    }
    site.settle_fully().await;
    assert_eq!(site.disk.contents().await, ["b=edited"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn settling_leaves_a_running_batch_alone() {
    let site = std::sync::Arc::new(Site::new().await);
    let same_site = site.clone();
    let settle = move || {
        let settling = same_site.disk.settle(&[], IntentId(0));
        tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(settling)).unwrap();
    };
    let outcomes = site.disk.apply(vec![write("a", None, b"1"), interrupted(write("b", None, b"2"), settle)]).await;
    assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
    assert_eq!(site.disk.contents().await, ["a=1", "b=2"]);
}

#[tokio::test]
async fn a_write_keeps_permissions_and_tags_and_stages_in_private() {
    let site = Site::new().await;
    for (before, executable, after) in
        [(0o600, None, 0o600), (0o640, Some(true), 0o750), (0o755, Some(false), 0o644), (0o4444, None, 0o444)]
    {
        let name = format!("{before:o}");
        site.save(&name, "1");
        rustix::fs::setxattr(site.at(&name), "user.tag", b"red", XattrFlags::empty()).unwrap();
        set_mode(&site.at(&name), before);
        let attributes = Attributes { modified: None, executable };
        site.disk.must(write_with(&name, Some(&site.disk.held(&name).await), b"2", attributes)).await;
        assert_eq!(site.at(&name).metadata().unwrap().mode() & 0o7777, after);
        assert_eq!(rustix::fs::getxattr(site.at(&name), "user.tag", &mut [0u8; 8][..]), Ok(3));
    }
    assert_eq!(site.work_area().metadata().unwrap().mode() & 0o077, 0);
}

#[tokio::test]
async fn a_new_file_gets_the_access_list_that_its_folder_hands_down() {
    let site = Site::new().await;
    fs::create_dir(site.at("team")).unwrap();
    // Format 2, then everything for the owner, reading and writing for the group, and nothing for others.
    let entries = [(0x01, 7), (0x04, 6), (0x20, 0)].map(|(tag, bits)| [tag, 0, bits, 0, 255, 255, 255, 255]);
    let list = [&[2, 0, 0, 0], entries.as_flattened()].concat();
    rustix::fs::setxattr(site.at("team"), "system.posix_acl_default", &list, XattrFlags::empty()).unwrap();
    site.save("team/theirs", "1");
    site.disk.must(write("team/ours", None, b"1")).await;
    assert_eq!(["team/ours", "team/theirs"].map(|at| site.at(at).metadata().unwrap().mode() & 0o777), [0o660; 2]);
}

#[tokio::test]
async fn a_recreated_file_has_a_new_key() {
    let site = Site::new().await;
    site.save("a", "1");
    site.disk.held("a").await;
    let first = site.disk.file("a").await.key;
    fs::remove_file(site.at("a")).unwrap();
    site.save("a", "1");
    assert!(first.is_some() && first != site.disk.file("a").await.key);
}

#[tokio::test]
async fn no_change_reaches_the_marker_or_takes_an_impossible_name() {
    let site = Site::new().await;
    let marker = change(Action::MakeFolder { path: path(".cloudweave/x") });
    for change in [marker, write(&"n".repeat(300), None, b"1"), change(Action::RemoveFolder { path: path("") })] {
        assert_eq!(kind(site.disk.one(change).await), Some(FaultKind::Refused));
    }
}
