//! The control server as people and programs meet it: teams, signing in, the HTTP API and the pages.
//!
//! Pages are rendered from what the API's handlers return, and their forms are sent to the API, so each rule about
//! who may do what exists once. Whatever runs the shares stands behind [`Host`].

mod accounts;
mod agents;
mod alerts;
mod api;
mod handover;
mod host;
mod http;
mod live;
mod metrics;
mod notices;
mod pages;
mod portal;
mod preview;
mod refusal;
mod seats;
mod secrets;
mod sign_in;
mod statistics;
mod teams;

pub use handover::{Handover, SealedKey};
pub use host::{Host, HostedReplica, HostedShare, PlannedReplica, SharePlan, Storage};
pub use http::{Address, Listener, is_loopback_host};
pub use portal::{Options, Portal, TEAM_ROWS};
pub use statistics::Observer;

fn now() -> protocol::Timestamp {
    std::time::SystemTime::now().into()
}
