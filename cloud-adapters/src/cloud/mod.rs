//! What Dropbox, OneDrive, Google Drive and Baidu Netdisk have in common.
//!
//! A cloud is one folder with a [`Profile`] and a [`Vendor`], and one line in [`CLOUDS`]. The rest is here: signing in,
//! pacing and resending calls, a mirror of the remote tree that the change feed keeps current, and the [`Adapter`]
//! that turns paths into ids and hands the vendor its jobs.

mod account;
mod copies;
mod desk;
mod glance;
mod jobs;
mod lending;
mod mirror;
mod notes;
mod notice;
mod oauth;
mod pacer;
mod profile;
mod refresh;
mod replica;
mod request;
mod takeover;
mod tokens;
mod vendor;
mod verify;

use std::sync::Arc;

pub use account::{Account, RemoteSettings};
pub use desk::{Holder, Quota, Subscription};
pub(crate) use lending::LentFolder;
pub use notes::{NoteKeeper, Notes};
pub use notice::{Notice, NoticeCall};
pub use oauth::{CodeLogin, DeviceLogin};
pub use profile::Profile;
use replica::CloudFolder;
pub use tokens::{RECONNECT, TokenKeeper};

use crate::Adapter;

/// The names that a vendor's folder uses.
pub(crate) mod kit {
    pub(crate) use super::account::Account;
    pub(crate) use super::desk::{Desk, Holder, Quota, Subscription, number, text};
    pub(crate) use super::mirror::{Mirror, Node, NodeKind, PASSING_ID, RemoteFile, Spot};
    pub(crate) use super::notes::Notes;
    pub(crate) use super::notice::{Notice, NoticeCall};
    pub(crate) use super::profile::{Profile, SignIn, TokenPlace, Triage, WebSignIn};
    pub(crate) use super::refresh::NODES_MAX;
    pub(crate) use super::request::{Reply, Request};
    pub(crate) use super::vendor::{
        Checksum, Delta, Done, Feed, Fetched, Found, FoundRoot, Job, Upload, Vendor, Workplace, Workshop, halfway,
        may_still_land, not_empty, part_asked_for,
    };
}

pub const CLOUDS: &[&Profile] =
    &[&crate::baidu::PROFILE, &crate::dropbox::PROFILE, &crate::gdrive::PROFILE, &crate::onedrive::PROFILE];

pub fn profile_named(kind: &str) -> Option<&'static Profile> {
    CLOUDS.iter().copied().find(|profile| profile.kind == kind)
}

impl Account {
    /// The adapter for one folder of this account. `path` starts with `/`, and `notes` are that replica's own.
    pub fn folder(self: &Arc<Self>, path: &str, notes: Notes) -> Arc<dyn Adapter> {
        Arc::new(CloudFolder::new(self.clone(), path, notes))
    }
}
