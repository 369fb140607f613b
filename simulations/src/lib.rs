//! Stand-ins for the world: emulated clouds, and whole teams in memory that run the product's own code from a seed.

pub mod emulators;
pub mod faults;
mod kinds;
pub mod scheduling;
mod team;
mod user;

pub use kinds::Kind;
pub use team::{Snapshot, Team};
pub use user::{Deed, User, words};
