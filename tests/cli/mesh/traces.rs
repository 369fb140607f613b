use super::cluster::Cluster;

#[test]
fn a_servers_history_becomes_a_trace_with_its_shares() {
    let cluster = Cluster::with_proxies(&["east", "west"]);
    cluster.share_between(&["east", "west"]);
    cluster.save("east/paper/x.md", "one\n");
    cluster.await_file("west/paper/x.md", "one\n");
    let trace = cluster.ask(&["trace", "history"]).out;
    assert!(trace.starts_with("time_s,user,op,path,size_bytes,share\n0,"), "{trace}");
    assert!(trace.ends_with(",create,x.md,4,paper\n"), "{trace}");
}
