//! The agent: a proxy for one member's folder, with only that member's rights, that only dials out.
//!
//! It queues nothing for later. While it is offline the folder itself is the record, and the server, which knows what
//! the folder last agreed to, works out the rest on its return.

mod agent;
mod dialler;
mod folder;
mod notices;
mod profile;
mod queue;
mod units;

pub use agent::{Agent, Standing};
pub use profile::Profile;
pub use units::{launchd_unit, systemd_unit};
