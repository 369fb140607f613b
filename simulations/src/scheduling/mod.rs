//! Plays a trace of file updates on a virtual clock, to plan a deployment.
//!
//! What is decided comes from the product: its queue, its batches and its choice of proxies. Only the links, and the
//! way that bytes move over them, are modelled here.

mod deployment;
mod ideal;
mod mesh;
mod outcome;
mod policy;
mod report;
mod trace;

pub use deployment::{Deployment, ProxyCount, bytes_per_second};
pub use ideal::simulate_ideal;
pub use mesh::simulate;
pub use outcome::{Cost, GroupUse, Outcome, Summary};
pub use policy::Policy;
pub use report::{html_report, summary_table, write_delays};
pub use trace::{Op, Row, Shape, Trace, TraceBuilder};

/// The product's timestamps end after 292 years.
const YEARS_MAX: f64 = 200.0;
const SECONDS_MAX: f64 = YEARS_MAX * 365.0 * 86_400.0;

fn too_long() -> String {
    format!("the run would last more than {YEARS_MAX} years; check the units of the times, sizes and rates")
}
