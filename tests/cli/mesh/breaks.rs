use super::cluster::Cluster;
use crate::workbench::noise;

const FILE_BYTES: u64 = 64_000_000;
const BYTES_BEFORE_BREAK: u64 = 56_000_000;
/// What has to cross after a break if only the unfinished blocks do. Starting again would take 64 MB and more.
const BYTES_AFTER_BREAK_MAX: u64 = 48_000_000;

/// Holds a large transfer near its end, does `harm`, and mends the link.
fn survives(harm: impl FnOnce(&mut Cluster)) {
    let (mut cluster, bytes) = (Cluster::with_proxies(&["east", "west"]), noise(1, FILE_BYTES as usize));
    cluster.share_between(&["east", "west"]);
    cluster.save("east/paper/p.txt", "One. Two.\n");
    cluster.await_file("west/paper/p.txt", "One. Two.\n");
    cluster.await_links();

    let cut_at = cluster.network().bytes + BYTES_BEFORE_BREAK;
    cluster.network().cut_at = Some(cut_at);
    cluster.save("east/paper/large", &bytes);
    cluster.bench.eventually("the transfer to get far", || cluster.network().bytes >= cut_at);
    assert!(!cluster.bench.path("west/paper/large").exists());
    cluster.save("east/paper/p.txt", "First. Two.\n");
    cluster.save("west/paper/p.txt", "One. Second.\n");
    harm(&mut cluster);
    cluster.network().cut_at = None;

    cluster.await_file("west/paper/large", &bytes);
    cluster.await_file("west/paper/p.txt", "First. Second.\n");
    cluster.await_in_step();
    assert_eq!(cluster.bench.names("west/paper"), ["large", "p.txt"]);
    assert!(cluster.bench.tree("west/paper") == cluster.bench.tree("east/paper"));
    let after = cluster.network().bytes - cut_at;
    assert!(after < BYTES_AFTER_BREAK_MAX, "{after} bytes crossed after the break");
}

fn restart(cluster: &mut Cluster, name: &str) {
    cluster.kill(name);
    if name != "server" {
        cluster.await_state(name, "lost");
    }
    cluster.revive(name);
}

#[test]
fn a_transfer_goes_on_after_its_receiver_is_killed() {
    survives(|cluster| restart(cluster, "west"));
}

#[test]
fn a_transfer_goes_on_after_its_sender_is_killed() {
    survives(|cluster| restart(cluster, "east"));
}

#[test]
fn a_transfer_goes_on_after_the_server_is_killed() {
    survives(|cluster| restart(cluster, "server"));
}

#[test]
fn a_transfer_goes_on_after_its_link_is_cut() {
    survives(|cluster| {
        let is_down = || cluster.listed("links").iter().all(|link| link["round_trip_ms"].is_null());
        cluster.bench.eventually("the link to be given up", is_down);
    });
}

#[test]
fn two_proxies_that_cannot_reach_each_other_go_through_a_third() {
    let cluster = Cluster::with_proxies(&["east", "west", "middle"]);
    cluster.share_between(&["east", "west"]);
    cluster.cut_between(["east", "west"]);
    cluster.save("east/paper/large", noise(1, 6_000_000));
    cluster.save("west/paper/small", "the other way");
    cluster.await_file("west/paper/large", noise(1, 6_000_000));
    cluster.await_file("east/paper/small", "the other way");
    cluster.ask(&["proxies"]).says("to west: through middle");
}
