use std::process::Command;

use cloud_adapters::rig::{S3Server, tool};
use serde_json::Value;

use crate::workbench::{Workbench, noise};

fn with_buckets(server: &S3Server, buckets: &[&str]) -> Workbench {
    buckets.iter().for_each(|bucket| server.create_bucket(bucket));
    let mut bench = Workbench::new();
    bench.environment = server.environment();
    bench.sync_arguments.extend(buckets.iter().map(|bucket| format!("s3://{bucket}/paper")));
    bench
}

#[track_caller]
fn rclone(bench: &Workbench, server: &S3Server, arguments: &[&str]) {
    let mut command = bench.program(tool("rclone"));
    command.args([
        "--s3-provider",
        "SeaweedFS",
        "--s3-env-auth",
        "--s3-no-check-bucket",
        "--s3-endpoint",
        &server.endpoint(),
    ]);
    let output = command.args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// The sources of some of our own dependencies.
fn copy_real_tree(bench: &Workbench, to: &str) {
    let arguments = ["metadata", "--format-version=1", "--locked", "--offline", "--filter-platform=host-tuple"];
    let metadata: Value =
        serde_json::from_slice(&Command::new(env!("CARGO")).args(arguments).output().unwrap().stdout).unwrap();
    for package in metadata["packages"].as_array().unwrap() {
        if ["tokio", "rustix", "zstd-sys", "rustls", "quinn-proto"].contains(&package["name"].as_str().unwrap()) {
            let source = std::path::Path::new(package["manifest_path"].as_str().unwrap()).parent().unwrap();
            assert!(bench.program("cp").arg("-r").arg(source).arg(to).status().unwrap().success());
        }
    }
}

/// One server serves all of these, since it is slow to start.
#[test]
fn buckets_on_a_real_server() {
    let server = S3Server::start();
    a_real_tree_crosses_two_buckets_and_an_outside_edit_comes_back_merged(&server);
    moves_in_a_bucket_are_recognised_and_made(&server);
    a_bucket_that_is_emptied_or_gone_deletes_nothing(&server);
}

fn a_real_tree_crosses_two_buckets_and_an_outside_edit_comes_back_merged(server: &S3Server) {
    let bench = with_buckets(server, &["first", "second"]);
    copy_real_tree(&bench, "a");
    bench.put("a/résumé 报告 #1 & 100%+.txt", "alpha\n\nbeta\n\ngamma\n");
    bench.put("a/large.bin", noise(1, 20_000_000));
    bench.shell("mkdir a/hollow; echo true > a/run.sh; chmod +x a/run.sh; touch -d @1600000000 a/run.sh");
    assert!(bench.tree("a").values().flatten().count() > 1000);
    // Three shares in a row, so that every byte has to go through both buckets.
    let hops = [["a", "s3://first/paper"], ["s3://first/paper", "s3://second/paper"], ["s3://second/paper", "b"]];
    let sync = |hop: &[&str; 2]| drop(bench.run(&["sync", "--once", hop[0], hop[1]]).exits(0));
    hops.iter().for_each(sync);
    assert!(bench.tree("a") == bench.tree("b"));
    bench.shell("test -x b/run.sh; test $(stat -c %Y b/run.sh) = 1600000000");
    rclone(&bench, server, &["check", "--download", "--exclude", "/.cloudweave/**", "a", ":s3:second/paper"]);

    bench.put("theirs", "alpha\n\nbeta\n\nTHIRD\n");
    rclone(&bench, server, &["copyto", "theirs", ":s3:second/paper/résumé 报告 #1 & 100%+.txt"]);
    bench.shell("sed -i s/alpha/FIRST/ a/r*.txt");
    [1, 0, 1, 2].iter().for_each(|index| sync(&hops[*index]));
    assert_eq!(bench.text("a/résumé 报告 #1 & 100%+.txt"), "FIRST\n\nbeta\n\nTHIRD\n");
    assert!(bench.tree("a") == bench.tree("b"));
}

fn moves_in_a_bucket_are_recognised_and_made(server: &S3Server) {
    let bench = with_buckets(server, &["moves"]);
    (0..30).for_each(|number| bench.put(&format!("a/old/{number}.txt"), format!("text {number}\n")));
    bench.sync().exits(0);
    rclone(&bench, server, &["move", "--delete-empty-src-dirs", ":s3:moves/paper/old", ":s3:moves/paper/new"]);
    bench.shell("echo more >> a/old/1.txt");
    bench.sync().exits(0);
    assert_eq!(bench.text("b/new/1.txt"), "text 1\nmore\n");

    bench.shell("mv a/new a/newer");
    assert_eq!(bench.sync_with(&["--json"]).exits(0).json()["totals"]["files_written"], 0);
    rclone(&bench, server, &["check", "--download", "--exclude", "/.cloudweave/**", "b", ":s3:moves/paper"]);
    bench.sync().exits(0).says("nothing changed");
}

fn a_bucket_that_is_emptied_or_gone_deletes_nothing(server: &S3Server) {
    let bench = with_buckets(server, &["doomed"]);
    bench.put("a/doc", "one");
    bench.sync().exits(0);
    rclone(&bench, server, &["purge", ":s3:doomed"]);
    bench.put("a/doc", "two");
    bench.sync().exits(1).says("Nothing was deleted");
    assert_eq!(bench.text("b/doc"), "two");
    server.create_bucket("doomed");
    bench.sync().exits(1).says("Nothing was deleted");
    bench.run(&["resume"]).exits(0);
    bench.sync().exits(0).says("1 file written");
}
