use simulations::scheduling::{Deployment, Op, Outcome, Policy, ProxyCount, Row, Shape, Trace, TraceBuilder, simulate};

use super::{assert_near, trace};

const BLOCK: f64 = 4.194_304;
/// Each `$` is filled in by a test. 8 Mbit/s is a megabyte a second.
const TWO_REGIONS: &str = r#"$top
clouds = [{ name = "from" $from }, { name = "to", users = [] $to }]
proxies = [{ name = "near", calculation_mbps = 1e6 $near }, { name = "far" $far }]
links = [
    { between = ["from", "near"], mbps = $download },
    { between = ["near", "far"], mbps = $crossing },
    { between = ["far", "to"], mbps = $upload },
]"#;

fn regions(settings: &[(&str, &str)]) -> Deployment {
    let usual = [("download", "1e6"), ("crossing", "8"), ("upload", "1e6")];
    let blank = ["top", "from", "to", "near", "far"].map(|name| (name, ""));
    // `$top` starts like `$to`.
    let mut all = [settings, &usual, &blank].concat();
    all.sort_by_key(|(name, _)| *name != "top");
    let text = all.iter().fold(TWO_REGIONS.to_owned(), |text, (name, value)| text.replace(&format!("${name}"), value));
    Deployment::read(text.as_bytes()).unwrap()
}

fn play(rows: &str, settings: &[(&str, &str)]) -> Outcome {
    simulate(&trace(rows), &regions(settings), Policy::Fup, ProxyCount::Adaptive).unwrap()
}

#[test]
fn a_file_pays_for_its_order_its_round_trips_and_its_bytes() {
    let far = [("crossing", "8, round_trip_ms = 200")];
    let rows = "0,a,create,tiny,100000 10,a,create,new,1000000 20,a,modify,new,1000000 30,a,delete,new,0";
    assert_near(&play(rows, &far).delays, &[0.4, 1.5, 1.3, 0.1]);
}

#[test]
fn an_order_and_its_bytes_each_wait_behind_what_a_large_file_has_queued() {
    let delays = play("0,a,create,x,20000000 2,a,modify,y,1000", &[("crossing", "8, round_trip_ms = 200")]).delays;
    assert_near(&delays[1..], &[0.501]);
}

#[test]
fn reading_crossing_and_writing_overlap() {
    let outcome = play("0,a,create,x,41943040", &[("download", "16"), ("upload", "16")]);
    assert_near(&outcome.delays, &[BLOCK / 2.0 + 10.0 * BLOCK + BLOCK / 2.0]);
}

#[test]
fn one_crossing_serves_every_replica_behind_a_proxy() {
    let summary = play("0,a,create,x,10000000 50,a,create,y,1000", &[("to", ", replicas = 8")]).summary;
    assert_eq!([summary.bytes_read, summary.bytes_moved, summary.bytes_written], [10_001_000, 10_001_000, 80_008_000]);
    assert_near(&[summary.max_s], &[10.0]);
}

#[test]
fn a_small_file_overtakes_large_ones() {
    let delays =
        play("0,a,create,x,20000000 0,a,create,y,20000000 0,a,create,z,20000000 5,a,create,s,1000000", &[]).delays;
    assert_near(&[delays[3], delays.iter().copied().fold(0.0, f64::max)], &[1.0, 61.0]);
}

#[test]
fn the_files_of_a_batch_cross_in_the_queues_order_and_a_short_one_cuts_in() {
    let delays = play("0,a,create,x,3000000 0,a,create,y,1000000 2,a,create,z,50000", &[]).delays;
    assert_near(&delays, &[4.05, 1.0, 0.05]);
}

#[test]
fn a_waiting_update_is_superseded_and_counts_as_delivered_with_its_successor() {
    let outcome = play("0,a,create,x,3000000 1,a,modify,x,3000000 2,a,modify,x,1000000", &[]);
    assert_near(&outcome.delays, &[3.0, 3.0, 2.0]);
    assert_eq!((outcome.summary.superseded, outcome.summary.bytes_moved), (1, 4_000_000));
}

#[test]
fn only_the_stated_share_of_a_file_crosses() {
    let outcome = play("0,a,create,x,2000000 9,a,modify,x,2000000", &[("top", "ratio_new = 0.5\nratio_changed = 0.1")]);
    assert_near(&outcome.delays, &[1.0, 0.2]);
}

#[test]
fn a_link_is_cut_and_comes_back_faster() {
    let link = "8, changes = [{ at_s = 1, mbps = 0 }, { at_s = 5000, mbps = 16 }]";
    assert_near(&play("0,a,create,x,3000000", &[("crossing", link)]).delays, &[5001.0]);
}

#[test]
fn proxies_near_a_slow_cloud_split_a_download() {
    let slow = [("download", "8"), ("crossing", "1e6")];
    let time = |near| play("0,a,create,x,30000000", &[&slow[..], &[("near", near)]].concat()).delays[0];
    assert_near(&[time(", count = 1"), time(", count = 3")], &[30.0, 10.0]);
}

#[test]
fn a_standby_is_adopted_under_load_and_released_after_it() {
    let burst = String::from_iter((0..40).map(|file| format!("{file},a,create,f{file},10000000 ")));
    let trace = trace(&format!("{burst}2000,a,create,last,1"));
    let deployment = regions(&[("download", "8"), ("crossing", "1e6"), ("near", ", standby = 1")]);
    let [one, adaptive, two] = [ProxyCount::Fixed(1), ProxyCount::Adaptive, ProxyCount::Fixed(2)]
        .map(|count| simulate(&trace, &deployment, Policy::Fup, count).unwrap());
    assert_eq!(Vec::from_iter(adaptive.proxy_counts.iter().map(|(_, count)| *count)), [2, 3, 2]);
    assert_eq!([one.summary.proxies_mean, two.summary.proxies_mean], [2.0, 4.0]);
    assert!(adaptive.summary.proxies_mean < 2.25 && adaptive.summary.max_s < 0.7 * one.summary.max_s, "{adaptive:?}");
}

#[test]
fn the_cost_is_of_hours_gigabytes_and_requests() {
    let prices = [
        ("near", ", price_per_hour = 3"),
        ("crossing", "8, price_per_gb = 2, price_per_gb_back = 100"),
        ("to", ", price_per_1000_requests = 500"),
    ];
    let cost = play("0,a,create,x,3600000000", &prices).summary.cost;
    assert_near(&[cost.proxies, cost.traffic, cost.requests, cost.total], &[3.0, 7.2, 0.5, 10.7]);
}

#[test]
fn clashing_updates_from_every_cloud_are_all_delivered_and_a_run_repeats_exactly() {
    let deployment = Deployment::read(&include_bytes!("../../../topologies/three-clouds.toml")[..]).unwrap();
    for seed in 0..10 {
        let shape = Shape { updates: 200, seconds: 20.0, burst_seconds: 1.0, users: 6, shares: 2 };
        let (mut rng, mut trace) = (fastrand::Rng::with_seed(seed), TraceBuilder::default());
        for row in Trace::generate(seed, shape).unwrap().rows() {
            let (op, path) = ([Op::Create, Op::Modify, Op::Delete][rng.usize(..3)], &rng.u8(..8).to_string());
            trace.add(Row { op, path, bytes: row.bytes * 50, ..row }).unwrap();
        }
        let trace = trace.finish().unwrap();
        for policy in Policy::ALL {
            let [once, again] = [(); 2].map(|()| simulate(&trace, &deployment, policy, ProxyCount::Adaptive).unwrap());
            assert!(once == again && once.delays.iter().all(|delay| *delay >= 0.0), "seed {seed}, {policy}");
        }
    }
}
