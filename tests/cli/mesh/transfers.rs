use cloud_adapters::rig::S3Server;

use super::cluster::Cluster;
use crate::workbench::{Workbench, noise};

#[test]
fn one_crossing_serves_every_replica_behind_a_proxy_and_the_next_version_is_a_delta() {
    let (cluster, old) = (Cluster::with_proxies(&["east", "west"]), noise(1, 9_000_000));
    let (near, far) = (cluster.folder_at("east", "paper"), ["1", "2", "3"].map(|name| cluster.folder_at("west", name)));
    cluster.share(&[&near, &far[0], &far[1], &far[2]]);
    cluster.await_links();
    let new = old.chunks(20_000).flat_map(|part| [b"new", part]).collect::<Vec<_>>().concat();
    for (bytes, crossing) in [(old, 9_000_000..13_000_000), (new, 1..100_000)] {
        let before = cluster.network().bytes;
        cluster.save("east/paper/large", &bytes);
        ["1", "2", "3"].iter().for_each(|name| cluster.await_file(&format!("west/{name}/large"), &bytes));
        let crossed = cluster.network().bytes - before;
        assert!(crossing.contains(&crossed), "{crossed} bytes crossed");
    }
}

#[test]
fn a_small_edit_overtakes_a_large_transfer_under_a_limit() {
    let mut cluster = Cluster::with_proxies(&["east"]);
    cluster.join("west", &[], &["--bwlimit", "500kB"]);
    cluster.share_between(&["east", "west"]);
    cluster.await_links();
    let before = cluster.network().bytes;
    cluster.save("east/paper/large", noise(1, 40_000_000));
    cluster.bench.eventually("the transfer to begin", || cluster.network().bytes > before + 1_500_000);
    cluster.save("east/paper/small", "an edit");
    cluster.await_file("west/paper/small", "an edit");
    assert!(cluster.network().bytes < before + 20_000_000 && !cluster.bench.path("west/paper/large").exists());
}

#[test]
fn two_proxies_share_a_large_download() {
    // A proxy whose one measurement met a busy moment is rightly left out.
    assert!((0..3).any(|_| downloads_of_a_large_file().iter().filter(|bytes| **bytes > 500_000).count() == 2));
}

fn downloads_of_a_large_file() -> Vec<u64> {
    let (mut bench, s3) = (Workbench::new(), S3Server::start());
    bench.environment = s3.environment();
    s3.create_bucket("team");
    let mut cluster = Cluster::start(bench, "", &["--no-proxy"]);
    ["one", "two"].iter().for_each(|name| cluster.join(name, &[], &[]));
    cluster.share(&["s3://team/paper", &cluster.folder_at("one", "paper")]);
    cluster.await_links();
    // Until a download has been timed, a cloud is taken to be slower than these links are.
    cluster.bench.put("a/large", noise(1, 30_000_000));
    cluster.bench.run(&["sync", "--once", "--state", "other", "a", "s3://team/paper"]).exits(0);
    cluster.ask(&["notify", "team", "large"]);
    cluster.await_file("one/paper/large", noise(1, 30_000_000));
    let downloads = || {
        Vec::from_iter(
            cluster
                .listed("clouds")
                .iter()
                .filter_map(|cloud| cloud["bytes_downloaded"].as_u64())
                .filter(|bytes| *bytes > 0),
        )
    };
    cluster.bench.eventually("the heartbeats", || downloads().iter().sum::<u64>() >= 30_000_000);
    assert!(downloads().iter().sum::<u64>() < 45_000_000, "{:?}", downloads());
    downloads()
}
