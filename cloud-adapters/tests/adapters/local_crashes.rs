//! A process that is killed while it changes a folder.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use cloud_adapters::local::LocalDisk;
use cloud_adapters::{Adapter, Change};
use protocol::{Content, Held, IntentId, Open, RootId};

use crate::support::*;

const FILES: u64 = 60;
const VICTIM: &str = "CLOUDWEAVE_TEST_VICTIM";

fn text(state: &str, number: u64) -> String {
    format!("{state} {number};").repeat(200)
}

/// Replaces a third of the files, removes a third and creates a third, and says when it starts and ends.
async fn be_killed(disk: impl Adapter, id: RootId) {
    disk.open(Open::Known(id)).await.unwrap();
    let mut changes = Vec::new();
    for number in 0..FILES {
        let (name, new) = (number.to_string(), text("new", number));
        let found = disk.stat(&path(&name)).await.unwrap();
        let content = Content::of(text("old", number).as_bytes());
        let held = found.map(|item| Held { revision: item.file().unwrap().revision.clone(), content });
        let change = match &held {
            Some(held) if number % 3 == 1 => remove(&name, held),
            held => write(&name, held.as_ref(), new.as_bytes()),
        };
        changes.push(Change { intent: IntentId(number), ..change });
    }
    println!("starting");
    disk.apply(changes).await;
}

/// Makes the adapter work as it does on a file system that cannot exchange two names.
fn forget_exchanges(site: &Site) {
    let file = site.at(&format!(".cloudweave/{REPLICA}/abilities"));
    let known = fs::read_to_string(&file).unwrap();
    assert!(known.contains(r#""exchanges":true"#));
    fs::write(file, known.replace(r#""exchanges":true"#, r#""exchanges":false"#)).unwrap();
}

#[tokio::test]
async fn a_kill_at_any_moment_leaves_whole_files_and_a_true_account() {
    let new_site = async |round| {
        let site = Site::new().await;
        if round % 2 == 1 {
            forget_exchanges(&site);
        }
        site
    };
    kill_at_many_moments(new_site, |root| LocalDisk::new(root, REPLICA)).await;
}

/// The calling test is run again as the victim.
pub async fn kill_at_many_moments<A: Adapter>(new_site: impl AsyncFn(u64) -> Site<A>, reopen: fn(PathBuf) -> A) {
    if let Ok(orders) = std::env::var(VICTIM) {
        let (id, root) = orders.split_once(' ').unwrap();
        return be_killed(reopen(root.into()), RootId(u128::from_str_radix(id, 16).unwrap().to_be_bytes())).await;
    }
    for round in 0..24 {
        let site = new_site(round).await;
        (0..FILES).filter(|number| number % 3 != 2).for_each(|n| site.save(&n.to_string(), text("old", n)));
        let [program, arguments @ ..] = this_test();
        let orders = format!("{} {}", site.root.id, site.at("").display());
        let mut victim =
            Command::new(program).args(arguments).env(VICTIM, orders).stdout(Stdio::piped()).spawn().unwrap();
        let mut output = BufReader::new(victim.stdout.take().unwrap()).lines();
        assert!(output.any(|line| line.unwrap().ends_with("starting")));
        // Some rounds end during staging, and the rest as soon as a given file has been reached.
        let landmark = site.at(&(round * 2 / 3 * 3 + 2).to_string());
        match round {
            0..6 => std::thread::sleep(Duration::from_micros(700 * round)),
            _ => while !landmark.exists() && victim.try_wait().unwrap().is_none() {},
        }
        victim.kill().and_then(|()| victim.wait()).unwrap();

        let in_doubt: Vec<_> = (0..FILES).map(IntentId).collect();
        let landed = site.disk.settle(&in_doubt, IntentId(0)).await.unwrap();
        site.settle_fully().await;
        let read =
            |entry: fs::DirEntry| Some((entry.file_name().into_string().ok()?, fs::read_to_string(entry.path()).ok()?));
        let mut files: BTreeMap<_, _> = fs::read_dir(site.at("")).unwrap().flatten().filter_map(read).collect();
        for number in 0..FILES {
            let found = files.remove(&number.to_string());
            let wanted = match (number % 3, landed.contains(&IntentId(number))) {
                (_, true) => Some(text("new", number)),
                (0, false) => Some(text("old", number)),
                (1, false) => found.as_ref().map(|_| text("old", number)),
                _ => None,
            };
            assert_eq!(found, wanted, "file {number} in round {round}");
        }
        assert_eq!(files.into_keys().collect::<Vec<_>>(), [""; 0], "round {round}");
    }
}

/// A replica in which `notes/a.txt` has just been replaced, and has not been settled.
async fn just_replaced(can_exchange: bool) -> (Site, IntentId) {
    let site = Site::new().await;
    if !can_exchange {
        forget_exchanges(&site);
        site.disk.open(Open::Known(site.root.id)).await.unwrap();
    }
    site.save("notes/a.txt", "old");
    let change = write("notes/a.txt", Some(&site.disk.held("notes/a.txt").await), b"new");
    site.disk.must(change.clone()).await;
    (site, change.intent)
}

#[tokio::test]
async fn a_save_displaced_just_before_a_kill_is_rescued_even_if_its_folder_has_gone() {
    let (site, intent) = just_replaced(true).await;
    site.save("draft", "unseen");
    fs::rename(site.at("draft"), site.leftover(".0")).unwrap();
    fs::remove_dir_all(site.at("notes")).unwrap();
    assert_eq!(site.disk.settle(&[intent], intent).await, Ok(vec![intent]));
    assert_eq!(site.disk.contents().await, ["a (rescued).txt=unseen"]);
}

#[tokio::test]
async fn a_file_that_was_moved_aside_just_before_a_kill_is_put_back() {
    let (site, intent) = just_replaced(false).await;
    fs::rename(site.at("notes/a.txt"), site.leftover(".0.old").with_extension("")).unwrap();
    assert_eq!(site.disk.settle(&[intent], intent).await, Ok(vec![]));
    site.settle_fully().await;
    assert_eq!(site.disk.contents().await, ["notes/", "notes/a.txt=old"]);
}

#[tokio::test]
async fn a_damaged_journal_costs_no_file() {
    let (site, intent) = just_replaced(true).await;
    fs::write(site.leftover(".journal"), "rot").unwrap();
    assert_eq!(site.disk.settle(&[intent], ALL_CLOSED).await, Ok(vec![]));
    assert_eq!(site.disk.contents().await, ["notes/", "notes/a.txt=new", "unknown file (rescued)=old"]);
}
