//! Servers that stand in for the clouds, each as strict and as awkward as the real one is known or feared to be.
//!
//! An emulator shares no request or response type with its adapter, so that a misreading cannot cancel out. It keeps
//! its files in memory, and serves all of its vendor's hosts on one port.

mod baidu;
mod broken_body;
mod consent;
mod control;
mod dropbox;
mod gdrive;
mod grants;
mod onedrive;
mod server;
mod switches;
mod tls;
mod users;
mod webhooks;
mod wire;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;

use crate::Snapshot;
pub use grants::{CLIENT_ID, CLIENT_SECRET, Grants};
pub use server::{CallRecord, Emulator};
pub use switches::{Switch, Switches};
use users::Identity;
use webhooks::Webhooks;
use wire::{Request, Response};

/// A cloud joins with one line here.
pub const KINDS: &[&Kind] = &[&baidu::KIND, &dropbox::KIND, &gdrive::KIND, &onedrive::KIND];

pub struct Kind {
    pub name: &'static str,
    title: &'static str,
    /// The vendor's hosts, for clients that can only be pointed here as at a proxy.
    pub hosts: &'static [&'static str],
    /// Its own switches. The first value of each is the default.
    pub switches: &'static [Switch],
    /// A folder that an app may use.
    pub app_folder: &'static str,
    build: fn(Arc<Setting>) -> Arc<dyn Cloud>,
}

/// What each user's cloud is given. The switches are common to all users.
pub struct Setting {
    /// `https://ADDRESS`. Every link handed out starts with it, or with the origin that the client used.
    pub origin: String,
    pub switches: Arc<Switches>,
    pub grants: Arc<Grants>,
    user: Identity,
    webhooks: Arc<Webhooks>,
}

/// What a request is for, by which it is counted and faults are chosen for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    SignIn,
    Read,
    /// One page of the change feed.
    Feed,
    LongPoll,
    Download,
    /// Carries or prepares content, and may also commit it.
    Upload,
    /// Any other change.
    Write,
}

/// One user's account.
#[async_trait]
trait Cloud: Outsider {
    fn classify(&self, request: &Request) -> Call;

    /// Serves one request, checking its token with [`Setting::grants`].
    async fn handle(&self, request: Request) -> Response;

    /// The vendor's way of saying "too many requests".
    fn throttle(&self, request: &Request, wait_s: u64) -> Response;

    /// Whether a request that needs no token carries a link or a cursor of this user's.
    fn handed_out(&self, request: &Request) -> bool;

    /// Rises with every change that webhooks are to be told of.
    fn clock(&self) -> u64 {
        0
    }

    /// Tells the webhooks that something has changed.
    fn announce(&self) {}

    async fn set_webhook(&self, _address: &str) -> Result<(), String> {
        Err("this cloud has no webhook for a whole app".into())
    }
}

/// Someone who uses the cloud through its own apps, with no regard for what is there. Paths start with `/`. Each change
/// is one atomic step that shows in the feed, and `false` means that the cloud refuses it.
pub trait Outsider: Send + Sync {
    /// Overwrites the file if there is one, and makes the folders above it.
    fn put(&self, path: &str, bytes: &[u8]) -> bool;
    fn make_folder(&self, path: &str) -> bool;
    fn rename(&self, from: &str, to: &str) -> bool;
    /// Puts it in the trash, with all that it holds.
    fn remove(&self, path: &str) -> bool;
    /// All that is below a folder and not in the trash, by paths from there. Twins get `#2`, `#3` after their names.
    fn snapshot(&self, folder: &str) -> Snapshot;
}

pub fn kind_named(name: &str) -> Result<&'static Kind, String> {
    KINDS.iter().copied().find(|kind| kind.name == name).ok_or_else(|| {
        let names: Vec<&str> = KINDS.iter().map(|kind| kind.name).collect();
        format!("there is no emulator called {name}; there are {}", names.join(", "))
    })
}

impl Kind {
    /// Starts listening, and then writes `ca.pem`, `token` and `config.toml` into `folder`.
    pub async fn start(
        &'static self,
        address: SocketAddr,
        folder: &Path,
        switches: &[(&str, &str)],
    ) -> Result<Emulator, String> {
        Emulator::start(self, address, folder, switches).await
    }
}
