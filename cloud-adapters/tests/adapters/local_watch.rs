//! Hints from a watched folder.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use cloud_adapters::{Adapter, Watch};
use protocol::RelPath;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::local_files::give_up_privileges;
use crate::support::*;

struct Hints {
    _watch: Watch,
    received: UnboundedReceiver<RelPath>,
}

impl Hints {
    async fn of(site: &Site) -> Hints {
        let (sender, received) = unbounded_channel();
        let sink = move |paths: Vec<_>| paths.into_iter().for_each(|path| drop(sender.send(path)));
        Hints { _watch: site.disk.watch(Arc::new(sink)).await.unwrap(), received }
    }

    /// Waits for a hint of exactly this path, and gives those that came before it.
    async fn until(&mut self, wanted: &str) -> Vec<RelPath> {
        let mut earlier = Vec::new();
        loop {
            let hint = tokio::time::timeout(Duration::from_secs(60), self.received.recv()).await;
            match hint.unwrap_or_else(|_| panic!("no hint of {wanted:?} after {earlier:?}")).unwrap() {
                hint if hint.as_str() == wanted => return earlier,
                hint => earlier.push(hint),
            }
        }
    }

    /// Saves until that is hinted, since a new folder gets its watch a moment after it appears.
    async fn notices(&mut self, site: &Site, file: &str) {
        let keep_saving = async {
            loop {
                site.save(file, "1");
                tokio::time::sleep(MOMENT).await;
            }
        };
        tokio::select! { _ = self.until(file) => {}, _ = keep_saving => {} }
    }
}

#[tokio::test]
async fn reading_and_our_own_work_area_give_no_hints() {
    let site = Site::new().await;
    site.disk.must(write("a", None, b"1")).await;
    site.disk.must(write("a", Some(&site.disk.held("a").await), b"2")).await;
    let mut hints = Hints::of(&site).await;
    site.disk.contents().await;
    site.settle_fully().await;
    site.save("last", "1");
    assert_eq!(hints.until("last").await, []);
}

#[tokio::test]
async fn new_moved_in_and_renamed_folders_are_watched() {
    let site = Site::new().await;
    let mut hints = Hints::of(&site).await;
    hints.notices(&site, "new/deep/a").await;
    fs::create_dir_all(site.outside.path().join("outer/inner")).unwrap();
    fs::rename(site.outside.path().join("outer"), site.at("arrived")).unwrap();
    hints.notices(&site, "arrived/inner/b").await;
    fs::rename(site.at("new"), site.at("renamed")).unwrap();
    hints.until("new").await;
    hints.notices(&site, "renamed/deep/c").await;
}

#[tokio::test]
async fn a_folder_is_watched_once_it_becomes_readable() {
    give_up_privileges();
    let site = Site::new().await;
    site.save("private/a", "1");
    fs::set_permissions(site.at("private"), Permissions::from_mode(0o000)).unwrap();
    let mut hints = Hints::of(&site).await;
    fs::set_permissions(site.at("private"), Permissions::from_mode(0o700)).unwrap();
    hints.notices(&site, "private/a").await;
}

#[tokio::test]
async fn lost_events_are_hinted_as_the_root() {
    let site = Site::new().await;
    let files = ["a", "b"].map(|name| fs::File::create(site.at(name)).unwrap());
    let gate = Arc::new(parking_lot::Mutex::new(()));
    let (sender, received) = unbounded_channel();
    let same_gate = gate.clone();
    let sink = move |paths: Vec<_>| {
        drop(same_gate.lock());
        paths.into_iter().for_each(|path| drop(sender.send(path)));
    };
    let mut hints = Hints { _watch: site.disk.watch(Arc::new(sink)).await.unwrap(), received };
    let queue: usize = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap().trim().parse().unwrap();
    {
        let _closed = gate.lock();
        // The kernel joins equal events that follow each other, so two files take turns.
        files.iter().cycle().take(queue + 1000).for_each(|file| file.set_len(0).unwrap());
    }
    hints.until("").await;
}
