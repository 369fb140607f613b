//! Other file systems, and exhausted limits. Each test runs again in user and mount namespaces of its own.

use std::fs;
use std::path::Path;
use std::process::Command;

use cloud_adapters::Adapter;
use protocol::{Action, FaultKind};

use crate::conformance::{Folder, passes};
use crate::support::*;

const INSIDE: &str = "CLOUDWEAVE_TEST_OWN_MOUNTS";

/// Says whether this is the run that may mount. If it is not, that run has passed by now.
fn has_own_mounts() -> bool {
    let is_inside = std::env::var_os(INSIDE).is_some();
    if !is_inside {
        let output =
            run(Command::new("unshare").args(["--map-root-user", "--mount"]).args(this_test()).env(INSIDE, "1"));
        assert!(output.contains("1 passed"), "{output}");
    }
    is_inside
}

struct Mount<'a>(&'a Path);

impl Mount<'_> {
    fn new<'a>(at: &'a Path, arguments: &[&str]) -> Mount<'a> {
        fs::create_dir_all(at).unwrap();
        run(Command::new("mount").args(arguments).arg("none").arg(at));
        Mount(at)
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(self.0).status().ok();
    }
}

#[tokio::test]
async fn files_and_folders_are_written_on_and_moved_between_mounts() {
    if !has_own_mounts() {
        return;
    }
    let site = Site::new().await;
    let (one, two) = (site.at("one"), site.at("two"));
    let _mounts = [&one, &two].map(|at| Mount::new(at, &["-t", "tmpfs"]));
    site.save("one/a", "1");
    site.save("two/a", "2");
    site.save("tree/deep/b", "3");
    assert_ne!(site.disk.file("one/a").await.key, site.disk.file("two/a").await.key);

    let replace = write("one/a", Some(&site.disk.held("one/a").await), b"new");
    site.disk.must(replace.clone()).await;
    site.disk.must(move_file("two/a", "moved", &site.disk.held("two/a").await)).await;
    site.disk.must(change(Action::MoveFolder { from: path("tree"), path: path("two/tree"), key: None })).await;
    assert_eq!(site.disk.settle(&[replace.intent], ALL_CLOSED).await, Ok(vec![replace.intent]));
    let wanted = ["moved=2", "one/", "one/a=new", "two/", "two/tree/", "two/tree/deep/", "two/tree/deep/b=3"];
    assert_eq!(site.disk.contents().await, wanted);
    assert!(!one.join(".cloudweave").exists() && !two.join(".cloudweave").exists());
}

#[tokio::test]
async fn a_full_disk_takes_no_partial_file_and_recovers() {
    if !has_own_mounts() {
        return;
    }
    let site = Site::new().await;
    let small = site.at("small");
    let _mount = Mount::new(&small, &["-t", "tmpfs", "-o", "size=1m"]);
    site.save("small/sheet.csv", "old");
    site.save("small/filler~", noise(700_000));
    let large = write("small/sheet.csv", Some(&site.disk.held("small/sheet.csv").await), &noise(500_000));
    let outcomes = site.disk.apply(vec![large.clone(), write("small/note", None, b"fits")]).await;
    assert_eq!(outcomes.into_iter().map(kind).collect::<Vec<_>>(), [Some(FaultKind::Full), None]);
    assert_eq!(site.disk.contents().await, ["small/", "small/note=fits", "small/sheet.csv=old"]);

    let filler = site.disk.held("small/filler~").await;
    assert!(fs::write(site.at("small/brim~"), noise(1 << 20)).is_err());
    site.disk.must(remove("small/filler~", &filler)).await;
    fs::remove_file(site.at("small/brim~")).unwrap();
    site.disk.must(large).await;
    assert_eq!(site.disk.file("small/sheet.csv").await.size, 500_000);
}

/// It has neither birth times nor fine-grained clocks.
#[tokio::test]
async fn ramfs_conforms() {
    if has_own_mounts() {
        let folder = tempfile::tempdir().unwrap();
        let _mount = Mount::new(folder.path(), &["-t", "ramfs"]);
        assert_eq!(passes(&Folder::new(folder.path().to_owned(), false), 40).await, 0);
    }
}

#[tokio::test]
async fn running_out_of_watches_names_the_remedy() {
    if has_own_mounts() {
        // This limit belongs to the test's own user namespace.
        fs::write("/proc/sys/user/max_inotify_watches", "8").unwrap();
        let site = Site::new().await;
        (0..20).for_each(|number| site.save(&format!("{number}/a"), "1"));
        let fault = site.disk.watch(std::sync::Arc::new(drop)).await.unwrap_err();
        assert!(fault.message.contains("sysctl fs.inotify.max_user_watches="), "{fault}");
    }
}
