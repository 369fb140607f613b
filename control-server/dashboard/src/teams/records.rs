//! What is stored. Fields are added only at the end, with defaults.

use std::collections::BTreeMap;

use cloud_adapters::cloud::Subscription;
use protocol::{RelPath, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::secrets::{Id, Sealed};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Viewer,
    Editor,
    Owner,
}

impl Role {
    pub fn word(self) -> &'static str {
        match self {
            Role::Viewer => "viewer",
            Role::Editor => "editor",
            Role::Owner => "owner",
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Person {
    pub name: String,
    pub is_administrator: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct CloudAccount {
    pub person: Id,
    pub cloud: String,
    /// What its person is known by on signing in: the cloud's id of the user, or a keyed digest of S3 keys.
    pub holder: String,
    pub label: String,
    /// Tokens or keys. They are dropped when its last replica goes.
    pub secret: Option<Sealed>,
    /// The cloud's promise to call us, and the address that it was given.
    pub subscription: Option<(Subscription, String)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Team {
    pub name: String,
    pub members: BTreeMap<Id, Role>,
    /// Invitations from before then do not let these people back in.
    pub removed: BTreeMap<Id, Timestamp>,
    pub webhook: Option<Webhook>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Webhook {
    pub url: String,
    pub secret: Sealed,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TeamShare {
    pub team: Id,
    pub name: String,
    pub seats: Vec<Seat>,
}

/// One member's replica.
#[derive(Clone, Serialize, Deserialize)]
pub struct Seat {
    pub replica: Id,
    /// The author of its edits.
    pub name: String,
    pub person: Id,
    pub account: Id,
    pub folder: RelPath,
    pub allow_unsafe: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Invitation {
    pub team: Id,
    /// Where the newcomer is taken first.
    pub share: Option<Id>,
    pub role: Role,
    pub inviter: Id,
    pub created: Timestamp,
    pub expires: Timestamp,
    pub uses_left: u32,
    /// They know its secret.
    pub accepted_by: Vec<Id>,
}

/// Whoever holds its secret is this person.
#[derive(Clone, Serialize, Deserialize)]
pub struct Pass {
    /// `None` for the link that makes the administrator, and for the operator's share tokens.
    pub person: Option<Id>,
    pub kind: PassKind,
    pub created: Timestamp,
    pub expires: Option<Timestamp>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum PassKind {
    Session,
    Token {
        name: String,
    },
    Link {
        is_reusable: bool,
    },
    /// It is nobody's pass: its person is only who made it.
    ShareToken(ShareToken),
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShareToken {
    pub share: Id,
    pub name: String,
    pub is_pull_only: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Setup {
    /// Tells whether the key is the one that the secrets were sealed with.
    pub key_tag: String,
    /// By the cloud's kind.
    pub apps: BTreeMap<String, App>,
    /// Hosts at private addresses that members may name.
    pub private_hosts: Vec<String>,
    /// For every share.
    pub webhook: Option<Webhook>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct App {
    pub client_id: String,
    pub client_secret: Sealed,
    /// An emulator's address, and the PEM certificate of its authority.
    pub endpoint: Option<String>,
    pub authority: Option<String>,
    pub options: BTreeMap<String, String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AuditEntry {
    pub at: Timestamp,
    pub actor: Id,
    pub actor_name: String,
    pub team: Option<Id>,
    pub action: String,
    pub subject: String,
}
