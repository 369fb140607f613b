//! The whole system under faults, from a seed, on a virtual clock.
//!
//! The control server's [`control_server::Engine`] and [`control_server::Fleet`] and the [`proxy::Proxy`] are the
//! product's own, and run concurrently on one thread. Only what lies behind their seams is made up here.

mod checker;
mod clouds;
mod contenders;
mod disks;
mod links;
mod machines;
mod run;
mod shrink;
mod story;
mod weather;

pub use checker::Breach;
pub(crate) use contenders::CONTESTED;
pub use run::{Outcome, run};
pub use shrink::shrink;
pub use story::Story;
pub use weather::Plant;
