//! Runs the product's own control server and proxies over replicas in memory, on a virtual clock, from a seed.

mod kinds;
mod team;
mod user;

pub use kinds::Kind;
pub use team::{Snapshot, Team};
pub use user::User;
