//! The portable adapter beside links, open files and permissions.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};

use cloud_adapters::Adapter;
use protocol::{Action, FaultKind};

use crate::support::*;

#[tokio::test]
async fn links_are_neither_followed_nor_replaced() {
    let site = Site::portable().await;
    site.save("folder/a", "1");
    let (held, away) = (site.disk.held("folder/a").await, site.outside.path().join("away"));
    fs::rename(site.at("folder"), &away).unwrap();
    symlink(&away, site.at("folder")).unwrap();

    for scope in ["", "folder", "folder/a"] {
        let listing = site.disk.listing(&[scope]).await.unwrap();
        let obstacles: Vec<_> = listing.obstacles.into_iter().map(|obstacle| obstacle.path).collect();
        assert_eq!((listing.items, obstacles), (vec![], vec![path("folder")]), "{scope:?}");
    }
    assert_eq!(kind(site.disk.read(&path("folder/a"), &held.revision, None).await), Some(FaultKind::LostRace));
    for change in [
        write("folder/b", None, b"2"),
        write("folder", None, b"2"),
        remove("folder/a", &held),
        move_file("folder/a", "b", &held),
        change(Action::RemoveFolder { path: path("folder") }),
    ] {
        assert_eq!(kind(site.disk.one(change).await), Some(FaultKind::LostRace));
    }
    assert_eq!(fs::read_dir(&away).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(site.at("folder/a")).unwrap(), "1");
}

#[tokio::test]
async fn a_file_that_is_open_for_writing_keeps_its_name() {
    let site = Site::portable().await;
    site.save("a", "1");
    let held = site.disk.held("a").await;
    let mut writer = File::options().append(true).open(site.at("a")).unwrap();
    for change in [write("a", Some(&held), b"ours"), remove("a", &held)] {
        assert_eq!(kind(site.disk.one(change).await), Some(FaultKind::Busy));
    }
    writer.write_all(b"2").unwrap();
    drop(writer);
    assert_eq!(site.disk.contents().await, ["a=12"]);
}

#[tokio::test]
async fn a_save_during_staging_wins() {
    let site = Site::portable().await;
    site.save("old", "1");
    for (name, held) in [("old", Some(site.disk.held("old").await)), ("new", None)] {
        let file = site.at(name);
        let change = interrupted(write(name, held.as_ref(), b"ours"), move || fs::write(&file, "2").unwrap());
        assert_eq!(kind(site.disk.one(change).await), Some(FaultKind::LostRace));
    }
    site.settle_fully().await;
    assert_eq!(site.disk.contents().await, ["new=2", "old=2"]);
}

#[tokio::test]
async fn a_replaced_file_keeps_its_permissions() {
    let site = Site::portable().await;
    site.save("a", "1");
    fs::set_permissions(site.at("a"), PermissionsExt::from_mode(0o750)).unwrap();
    site.disk.must(write("a", Some(&site.disk.held("a").await), b"2")).await;
    assert_eq!(site.at("a").metadata().unwrap().permissions().mode() & 0o777, 0o750);
}

#[tokio::test]
async fn the_marker_folder_cannot_be_written_to() {
    let site = Site::portable().await;
    assert_eq!(kind(site.disk.one(write(".cloudweave/a", None, b"1")).await), Some(FaultKind::Refused));
}
