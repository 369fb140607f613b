//! The authenticated QUIC links: between a proxy and the control server, and between proxies.

mod channel;
mod congestion;
mod control;
mod endpoint;
mod frames;
mod identity;
mod joining;
mod mesh;
mod peer;
mod ticket;
pub mod tunnel;

pub use channel::{Channel, Receiver, Refusal, Responder, Sender};
pub use control::{
    Access, Call, CloudReading, Directive, Directory, Heartbeat, Neighbour, Notice, PeerReading, Place, Reply, Sight,
    Sounding,
};
pub use endpoint::{Endpoint, Incoming};
pub use identity::{Authority, Identity, Key};
pub use joining::{AgentLink, JoinToken};
pub use mesh::{Envelope, Mesh};
pub use peer::{
    Alone, Ask, BLOCK_BYTES_MAX, BLOCK_CHUNKS, BUNDLE_BYTES_MAX, BUNDLE_FILES_MAX, BUNDLED_BYTES_MAX, Delta,
    LARGE_BYTES_MIN, Packed, Part, Peer, Peers, Request, Response, Subject,
};
pub use ticket::{Ticket, TicketKey};
