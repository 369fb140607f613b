//! The scheduling simulator, against results worked out by hand.

mod deployments;
mod ideal;
mod topologies;
mod traces;

use simulations::scheduling::Trace;

const HEADER: &str = "time_s,user,op,path,size_bytes\n";

/// Rows are parted by spaces.
fn trace(rows: &str) -> Trace {
    Trace::read(format!("{HEADER}{}", rows.replace(' ', "\n")).as_bytes()).unwrap()
}

#[track_caller]
fn assert_near(found: &[f64], want: &[f64]) {
    let is_near = found.len() == want.len() && found.iter().zip(want).all(|(a, b)| (a - b).abs() < 1e-3);
    assert!(is_near, "{found:?} is not {want:?}");
}
