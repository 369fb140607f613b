use simulations::scheduling::{Policy, Shape, Trace, simulate_ideal};

use super::{assert_near, trace};

const MB_A_SECOND: f64 = 1e6;

#[test]
fn each_policy_gives_the_delays_worked_out_by_hand() {
    let trace = trace("0,a,create,x,10000000 1,a,create,y,6000000 2,a,create,z,2000000 8,a,modify,z,1000000");
    for (policy, want) in [
        (Policy::Fifo, [10.0, 15.0, 16.0, 11.0]),
        (Policy::Stf, [10.0, 18.0, 11.0, 3.0]),
        // The priorities are 10, 7, 4 and 9.
        (Policy::Fup, [10.0, 17.0, 10.0, 11.0]),
        (Policy::Fair, [19.0, 15.0, 6.0, 3.0]),
    ] {
        let outcome = simulate_ideal(&trace, policy, MB_A_SECOND).unwrap();
        assert_near(&outcome.delays, &want);
        assert_eq!((outcome.summary.bytes_moved, outcome.summary.busy_s.round()), (19_000_000, 19.0));
    }
}

#[test]
fn fair_shares_the_link_among_ten_at_most() {
    let trace = trace(&"0,a,modify,x,1000000 ".repeat(12));
    let delays = simulate_ideal(&trace, Policy::Fair, MB_A_SECOND).unwrap().delays;
    assert_near(&delays, &[&[10.0; 10][..], &[12.0; 2]].concat());
}

#[test]
fn percentiles_go_by_nearest_rank() {
    let summary =
        simulate_ideal(&trace(&"0,a,modify,x,1000000 ".repeat(100)), Policy::Fifo, MB_A_SECOND).unwrap().summary;
    assert_near(&[summary.mean_s, summary.p50_s, summary.p99_s, summary.max_s], &[50.5, 50.0, 99.0, 100.0]);
}

#[test]
fn a_stream_of_small_files_starves_a_large_one_under_shortest_first_only() {
    for seconds in [100, 1000] {
        let small = String::from_iter((0..seconds).map(|second| format!("{second},a,create,s{second},1000000 ")));
        let trace = trace(&format!("0,a,create,large,10000000 {small}"));
        let large = |policy| simulate_ideal(&trace, policy, MB_A_SECOND).unwrap().delays[0];
        assert_near(&[large(Policy::Fup), large(Policy::Stf)], &[19.0, f64::from(seconds) + 10.0]);
    }
}

#[test]
fn the_link_is_busy_equally_long_under_every_policy() {
    let trace = Trace::generate(1, Shape::PAPER).unwrap();
    for policy in Policy::ALL {
        let summary = simulate_ideal(&trace, policy, MB_A_SECOND).unwrap().summary;
        assert_near(&[summary.busy_s], &[trace.bytes() as f64 / MB_A_SECOND]);
    }
}

#[test]
fn a_run_beyond_the_clock_is_refused() {
    let refusal = simulate_ideal(&trace("0,a,create,x,1000000000000"), Policy::Fup, 125.0).unwrap_err();
    assert!(refusal.contains("200 years"), "{refusal}");
}
