use super::cluster::Cluster;
use crate::workbench::{Workbench, noise};

#[test]
fn one_process_is_a_whole_service_and_remembers_its_shares() {
    let mut cluster = Cluster::start(Workbench::new(), "", &[]);
    cluster.bench.run(&["status"]).exits(2).says("no share yet");
    cluster.bench.put("a/p.txt", "One. Two.\n");
    cluster.share(&["a", "b"]);
    cluster.bench.run(&["shares", "add", "other", "a/inner", "c"]).exits(2).says("the share paper is in the way");
    cluster.bench.run(&["shares", "add", "other", "proxy://far/x", "c"]).exits(2).says("no proxy is called far");
    cluster.bench.run(&["server"]).exits(2).says("another cloudweave process");

    cluster.signal("server", "TERM");
    assert_eq!(cluster.exit_status("server"), Some(0));
    cluster.bench.run(&["shares"]).exits(2).says("the server is not running");
    cluster.save("a/p.txt", "First. Two.\n");
    cluster.save("b/p.txt", "One. Second.\n");
    cluster.revive("server");
    ["a/p.txt", "b/p.txt"].iter().for_each(|path| cluster.await_file(path, "First. Second.\n"));

    cluster.ask(&["shares", "remove", "paper", "./b"]);
    cluster.save("a/q.txt", "while b is away");
    cluster.share(&["c"]);
    cluster.await_file("c/q.txt", "while b is away");
    assert_eq!(cluster.bench.names("b"), ["p.txt"]);
    cluster.share(&["b"]);
    cluster.await_file("b/q.txt", "while b is away");
    cluster.ask(&["history", "--share", "paper", "p.txt"]).says("a+b");
}

#[test]
fn bad_tokens_and_a_revoked_proxy_are_refused_and_the_service_carries_on() {
    let (mut cluster, stranger) = (Cluster::with_proxies(&["east", "west", "spare"]), Cluster::with_proxies(&[]));
    let server = cluster.address("server");
    let (used, expired) = (cluster.token(&["--name", "twice"]), cluster.token(&["--valid", "1ms"]));
    let first = cluster.bench.start(&["proxy", "--join", &server, "--token", &used, "--state", "first"]);
    cluster.await_state("twice", "active");
    drop(first);
    let foreign = stranger.token(&[]);
    let forged = format!("{}AAAA", &used[..used.len() - 4]);
    for (token, cause) in [
        (&used[..], "has been used"),
        (&expired, "has expired"),
        (&foreign, "not the server that issued"),
        (&forged, "does not know that token"),
        (&used[..30], "not a whole join token"),
    ] {
        cluster.bench.run(&["proxy", "--join", &server, "--token", token, "--state", "second"]).exits(2).says(cause);
    }
    cluster
        .bench
        .run(&["proxy", "--join", &stranger.address("server"), "--state", "first"])
        .exits(2)
        .says("not the server");

    ["twice", "spare"].iter().for_each(|name| drop(cluster.ask(&["proxies", "revoke", name])));
    assert_eq!(cluster.exit_status("spare"), Some(2));
    cluster.bench.run(&["proxy", "--state", "spare-state"]).exits(2).says("has been revoked");

    cluster.share_between(&["east", "west"]);
    cluster.save("east/paper/p.txt", "still here");
    cluster.await_file("west/paper/p.txt", "still here");
    cluster.ask(&["shares", "add", "paper", &cluster.folder_at("west", "x").replace("/west/x", "/b")]);
    cluster.bench.eventually("a refusal", || cluster.ask(&["status"]).out.contains("--allow-folder"));
    assert!(cluster.bench.whole_tree("b").is_empty());
}

#[test]
fn a_certificate_renews_itself() {
    let mut cluster = Cluster::start(Workbench::new(), "certificate_lifetime = '12s'", &[]);
    cluster.join("far", &[], &[]);
    let expiry = |cluster: &Cluster| {
        cluster.proxy("far")["certificate_expires"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap()
    };
    let (first, original) = (expiry(&cluster), cluster.bench.text("far-state/enrolment.json"));
    cluster.bench.eventually("the first to expire", || (jiff::Timestamp::now().as_second()) > first.as_second() + 1);
    cluster.signal("far", "TERM");
    assert_eq!((cluster.exit_status("far"), expiry(&cluster) > first), (Some(0), true));
    cluster.await_state("far", "lost");
    cluster.revive("far");

    cluster.bench.put("old/enrolment.json", original);
    cluster.bench.run(&["proxy", "--state", "old"]).exits(2).says("certificate has expired");
}

#[test]
fn a_standby_is_started_under_load_and_stopped_afterwards() {
    let hooks = "standby_patience = '2s'\nstart_proxy = 'echo start $CLOUDWEAVE_PROXY >> hooks'\n\
                 stop_proxy = 'echo stop $CLOUDWEAVE_PROXY >> hooks'";
    let (mut bench, s3) = (Workbench::new(), cloud_adapters::rig::S3Server::start());
    bench.environment = s3.environment();
    s3.create_bucket("team");
    let mut cluster = Cluster::start(bench, hooks, &["--bwlimit", "1MB"]);
    cluster.share(&["a", "s3://team/paper"]);
    cluster.join("reserve", &["--standby"], &[]);
    cluster.kill("reserve");
    cluster.bench.eventually("its machine to be off", || cluster.proxy("reserve")["address"].is_null());
    assert_eq!(cluster.proxy("reserve")["state"], "standby");

    (0..20).for_each(|number| cluster.save(&format!("a/{number}"), noise(number, 900_000)));
    cluster.await_file("hooks", "start reserve\n");
    cluster.revive("reserve");
    cluster.await_state("reserve", "active");
    cluster.await_in_step();
    cluster.await_file("hooks", "start reserve\nstop reserve\n");
    assert_eq!((cluster.proxy("reserve")["state"].clone(), cluster.home(1)), ("standby".into(), "server".into()));
}
