//! What passes between a proxy and the control server, besides orders and reports.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::TicketKey;
use crate::flow::Usage;
use crate::message::Order;
use crate::{Digest, ProxyId, RelPath, ReplicaId, ShareId, SiteId};

/// A proxy's question to the server. Some hold secrets, so there is no `Debug`.
#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Joining needs no certificate.
    Join {
        secret: [u8; 16],
        public_key: Vec<u8>,
    },
    /// Starts a session. Other proxies dial the address that the server sees, unless another is given.
    Hello {
        address: Option<SocketAddr>,
    },
    Heartbeat(Heartbeat),
    Renew {
        public_key: Vec<u8>,
    },
    /// How to reach a replica. Its notes go only to the proxy that has been ordered to serve it.
    Access {
        share: ShareId,
        replica: ReplicaId,
        serves: bool,
    },
    Token {
        share: ShareId,
        replica: ReplicaId,
        refused: Option<String>,
    },
    /// Keeps one of a replica's notes, or drops it.
    Note {
        share: ShareId,
        replica: ReplicaId,
        key: String,
        bytes: Option<Vec<u8>>,
    },
    JoinAsAgent {
        secret: [u8; 16],
        public_key: Vec<u8>,
        notifies_only: bool,
    },
    Notices(Vec<Notice>),
    /// A member's command for the agent's share, in the command line's own form.
    Command(Vec<u8>),
    /// How to reach the bucket that holds the share's history, if one does.
    Archive(ShareId),
}

/// What an agent has seen in a folder that a cloud's own client syncs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notice {
    pub path: RelPath,
    pub sight: Sight,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sight {
    Gone,
    Folder,
    File { size: u64, digest: Option<Digest> },
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Joined {
        proxy: ProxyId,
        certificate: Vec<u8>,
        renew_at: crate::Timestamp,
    },
    /// The server gives a proxy up after `patience` without a heartbeat.
    Welcome {
        name: String,
        key: TicketKey,
        patience: Duration,
    },
    Renewed {
        certificate: Vec<u8>,
        renew_at: crate::Timestamp,
    },
    Access(Access),
    Token(String),
    Done,
    Answer(Vec<u8>),
    Archive(Option<Vec<u8>>),
}

#[derive(Serialize, Deserialize)]
pub struct Access {
    pub site: SiteId,
    pub place: Place,
    pub notes: Vec<(String, Vec<u8>)>,
}

#[derive(Serialize, Deserialize)]
pub enum Place {
    /// On the proxy's own machine.
    Folder(PathBuf),
    /// A bucket or a cloud's folder, in the adapters' own form.
    Lent(Vec<u8>),
}

/// What the server sends unasked, in order.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "nearly every directive is an order")]
pub enum Directive {
    Directory(Directory),
    Order(Order),
    /// The share has been stopped.
    EndShare(ShareId),
}

/// The only proxies that one proxy may talk to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Directory {
    pub neighbours: Vec<Neighbour>,
    /// The pairs between which it is to pass requests on.
    pub relays: Vec<(ProxyId, ProxyId)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Neighbour {
    pub id: ProxyId,
    pub name: String,
    /// `None` for an agent, which only dials out.
    pub address: Option<SocketAddr>,
    /// The proxy to go through while there is no connection.
    pub via: Option<ProxyId>,
}

/// What a proxy has measured since its last heartbeat.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Heartbeat {
    pub interval: Duration,
    pub clouds: Vec<CloudReading>,
    /// Every proxy that it is connected to.
    pub peers: Vec<PeerReading>,
    /// The content that it has fetched from other proxies, and what had to cross for that.
    pub content_bytes: u64,
    pub crossed_bytes: u64,
    /// How fast it hashes and compresses, in bytes a second.
    pub calculation_rate: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CloudReading {
    pub site: SiteId,
    pub download: Usage,
    pub upload: Usage,
    pub sounding: Option<Sounding>,
}

/// How a cloud took a small request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sounding {
    Answered(Duration),
    Failed,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerReading {
    pub peer: ProxyId,
    pub round_trip: Duration,
    pub incoming: Usage,
}
