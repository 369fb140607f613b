use cloud_adapters::rig::S3Server;

use super::cluster::Cluster;
use crate::clouds::Clouds;
use crate::workbench::{CONFIG, Workbench, noise};

const PROXIES: [&str; 3] = ["one", "two", "three"];

/// A share between two emulated clouds, and three proxies that are all as near to them.
fn between_clouds() -> (Cluster, Clouds) {
    let mut bench = Workbench::new();
    let clouds = Clouds::start(&mut bench, &[("dropbox", &[]), ("onedrive", &[])]);
    let replicas = bench.sync_arguments.clone();
    let mut cluster = Cluster::start(bench, "", &["--no-proxy"]);
    PROXIES.iter().for_each(|name| cluster.join(name, &[], &[]));
    clouds.put("dropbox", "p.txt", "the first draft\n");
    cluster.share(&[&replicas[0], &replicas[1]]);
    edit(&cluster, &clouds, "the second draft\n");
    (cluster, clouds)
}

#[track_caller]
fn edit(cluster: &Cluster, clouds: &Clouds, text: &str) {
    clouds.put("dropbox", "p.txt", text);
    cluster.ask(&["notify", "dropbox"]);
    cluster.bench.eventually(text, || clouds.text("onedrive", "p.txt") == text);
    cluster.await_in_step();
}

/// Records this short are stored as they are.
fn keeps(cluster: &Cluster, proxy: &str, text: &str) -> bool {
    let packs = cluster.bench.whole_tree(&format!("{proxy}-state/content"));
    let mut history =
        packs.iter().filter(|(name, _)| name.ends_with(".history")).filter_map(|(_, bytes)| bytes.as_ref());
    history.any(|bytes| bytes.windows(text.len()).any(|window| window == text.as_bytes()))
}

fn restores_the_first_draft(cluster: &Cluster, clouds: &Clouds) {
    cluster.ask(&["restore", "p.txt"]);
    cluster.bench.eventually("the restore", || clouds.text("dropbox", "p.txt") == "the first draft\n");
}

#[test]
fn work_and_history_outlive_two_proxies_that_die_in_turn() {
    let ((mut cluster, clouds), mut alive) = (between_clouds(), PROXIES.to_vec());
    for _ in 0..2 {
        let keepers =
            || Vec::from_iter(alive.iter().copied().filter(|proxy| keeps(&cluster, proxy, "the first draft")));
        cluster.bench.eventually("a second copy", || keepers().len() >= 2);
        let victim = keepers().into_iter().max_by_key(|keeper| *keeper == cluster.home(0)).unwrap();
        cluster.kill(victim);
        cluster.await_state(victim, "lost");
        alive.retain(|name| *name != victim);
    }
    cluster.await_in_step();
    assert_eq!([cluster.home(0), cluster.home(1)], [alive[0]; 2]);
    restores_the_first_draft(&cluster, &clouds);

    let secrets: Vec<String> = cluster
        .bench
        .text(CONFIG)
        .lines()
        .filter(|line| line.contains("_token") || line.contains("_secret"))
        .map(|line| line.split('"').nth(1).unwrap().into())
        .collect();
    let on_proxy =
        cluster.bench.whole_tree(&format!("{}-state", alive[0])).into_values().flatten().collect::<Vec<_>>().concat();
    assert!(!secrets.is_empty() && secrets.iter().all(|secret| !String::from_utf8_lossy(&on_proxy).contains(secret)));
}

#[test]
fn drained_proxies_can_be_switched_off_with_nothing_lost() {
    let (mut cluster, clouds) = between_clouds();
    let last = PROXIES
        .into_iter()
        .min_by_key(|name| (*name == cluster.home(0), keeps(&cluster, name, "the first draft")))
        .unwrap();
    for name in PROXIES.into_iter().filter(|name| *name != last) {
        cluster.ask(&["proxies", "drain", name]);
        cluster.await_state(name, "drained");
        cluster.kill(name);
    }
    cluster.bench.run(&["proxies", "drain", last]).exits(2).says("nowhere to go");
    restores_the_first_draft(&cluster, &clouds);
}

#[test]
fn a_proxy_that_wakes_after_it_was_given_up_undoes_nothing() {
    let (cluster, clouds) = between_clouds();
    let sleeper = cluster.home(1);
    cluster.signal(&sleeper, "STOP");
    edit(&cluster, &clouds, "the third draft\n");
    edit(&cluster, &clouds, "the fourth draft\n");
    cluster.signal(&sleeper, "CONT");
    cluster.await_state(&sleeper, "active");
    edit(&cluster, &clouds, "the fifth draft\n");
    assert_eq!(cluster.ask(&["history", "--json", "p.txt"]).json()["history"].as_array().unwrap().len(), 5);
    assert_eq!(cluster.status()["files"], 1);
}

#[test]
fn an_upload_moves_to_another_proxy_when_its_own_is_killed() {
    let (mut bench, s3) = (Workbench::new(), S3Server::start());
    bench.environment = s3.environment();
    s3.create_bucket("team");
    let (mut cluster, bytes) = (Cluster::start(bench, "", &["--no-proxy"]), noise(1, 20_000_000));
    cluster.join("doomed", &[], &[]);
    cluster.share(&["s3://team/paper"]);
    cluster.join("desk", &[], &["--bwlimit", "8MB"]);
    cluster.share_between(&["desk"]);
    cluster.await_links();
    // The proxy that holds a file's earlier version is preferred for the next, whatever the links measure.
    cluster.save("desk/paper/large", "small at first");
    cluster.bench.eventually("the first version", || cluster.status()["files"] == 1);
    cluster.await_in_step();
    let cut_at = cluster.network().bytes + 10_000_000;
    cluster.network().cut_at = Some(cut_at);
    cluster.save("desk/paper/large", &bytes);
    cluster.bench.eventually("the transfer to get far", || cluster.network().bytes >= cut_at);
    cluster.kill("doomed");
    cluster.await_state("doomed", "lost");
    cluster.await_in_step();
    assert_eq!(cluster.home(0), "desk");
    cluster.bench.run(&["sync", "--once", "--state", "check", "s3://team/paper", "b"]).exits(0);
    assert!(cluster.bench.tree("b") == cluster.bench.tree("desk/paper"));
}
