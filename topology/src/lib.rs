//! Which proxy should do what, from the speeds that the proxies measure. No I/O: the caller supplies the time.
//!
//! The formulas are numbered as in the CoCloud paper; `docs/transfers.md` has the rules in words.

mod adoption;
mod agents;
mod choice;
mod map;
mod route;
#[cfg(test)]
mod tests;

pub use adoption::{Adoption, Change};
pub use agents::Agent;
pub use choice::Carrying;
pub use map::{CloudLink, Duty, Estimate, Map, Node, PeerLink};
pub use route::{Crossing, Route};
