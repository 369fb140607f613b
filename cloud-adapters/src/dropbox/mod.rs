//! Dropbox, through its HTTP API v2.
//!
//! Dropbox itself guards creating, replacing and deleting a file. Only moves and the removal of a folder need a
//! procedure. A file's revision here is its content hash, since a move may change its `rev`.

mod api;
mod content_hash;
mod deletes;
mod desk;
mod entry;
mod feed;
mod lookup;
mod moves;
mod parking;
mod refusal;
mod replay;
mod root;
mod sessions;
mod writes;

use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use parking_lot::Mutex;
use protocol::{Capabilities, Fault, FaultKind, IntentId};
use serde_json::json;
use tokio::time::Instant;

use crate::cloud::kit::*;
use content_hash::ExpectedHash;
use entry::Entry;

/// How many calls one step has under way.
const CALLS_AT_ONCE: usize = 4;

pub(crate) const PROFILE: Profile = Profile {
    kind: "dropbox",
    title: "Dropbox",
    rclone_type: Some("dropbox"),
    options: &["space"],
    sign_in: SignIn {
        authorize_url: "https://www.dropbox.com/oauth2/authorize",
        token_url: "https://api.dropboxapi.com/oauth2/token",
        device_url: None,
        url_defaults: &[],
        scope: "account_info.read files.metadata.read files.content.read files.content.write",
        authorize_parameters: &[("token_access_type", "offline")],
        pkce: true,
        needs_secret: false,
        redirect_host: "localhost",
        // The port has to be registered. An app that was made for rclone already has this one.
        redirect_port: 53682,
        shown_code_redirect: Some(None),
        reword_as_get: None,
        refresh_spends_token: false,
        web: WebSignIn {
            identity_scope: None,
            // Without the second, a user who has approved before is given no chance to change accounts.
            authorize_parameters: &[("token_access_type", "offline"), ("force_reapprove", "true")],
            // Dropbox takes PKCE in place of the secret, and would then refresh without the secret too.
            pkce: false,
        },
    },
    token_place: TokenPlace::Bearer,
    token_domains: &["dropboxapi.com"],
    user_agent: concat!("Cloudweave/", env!("CARGO_PKG_VERSION")),
    calls_at_once: 8,
    triage: refusal::triage,
    vendor: |place| Box::new(Dropbox::new(place)),
    desk: &desk::DropboxDesk,
};

struct Dropbox {
    place: Workplace,
    /// `None` until the account has been asked.
    space: Mutex<Option<root::Space>>,
    /// Dropbox has one write lock for a namespace, so writes of ours that overlapped would only refuse each other.
    one_write: tokio::sync::Mutex<()>,
    next_long_poll: Mutex<Instant>,
}

impl Dropbox {
    fn new(place: Workplace) -> Self {
        let space = Mutex::new(place.notes.get(root::SPACE_KEY).ok().flatten());
        Self { place, space, one_write: Default::default(), next_long_poll: Mutex::new(Instant::now()) }
    }

    async fn make_folder(&self, into: &Spot, name: &str) -> Done {
        let arguments = json!({"path": entry::join(into, name), "autorename": false});
        let made: api::WithMetadata = self.change("files/create_folder_v2", &arguments).await??;
        made.metadata.result_in(into)
    }

    async fn perform_alone(&self, intent: IntentId, job: &Job, workshop: &dyn Workshop) -> Option<Done> {
        Some(match job {
            Job::MakeFolder { into, name } => self.make_folder(into, name).await,
            Job::MoveFile { file: item, into, name } | Job::MoveFolder { folder: item, into, name } => {
                self.move_item(intent, item, into, name, workshop).await
            }
            Job::RemoveFolder { folder } => self.remove_folder(intent, folder, workshop).await,
            Job::Create { .. } | Job::Replace { .. } | Job::RemoveFile { .. } => return None,
        })
    }
}

#[async_trait]
impl Vendor for Dropbox {
    fn capabilities(&self) -> Capabilities {
        root::capabilities()
    }

    async fn find_root(&self, create: bool, _may_write: bool) -> Result<Option<FoundRoot>, Fault> {
        self.locate_root(create).await
    }

    async fn enumerate(&self, root: &Spot) -> Result<(Vec<Node>, Option<String>), Fault> {
        self.list_everything(root).await.map(|(nodes, cursor)| (nodes, Some(cursor)))
    }

    async fn children(&self, folder: &Spot) -> Result<Vec<Node>, Fault> {
        let entries = self.entries_in(&folder.path).await?.unwrap_or_default();
        Ok(entries.iter().filter_map(|entry| entry.node(&folder.id)).collect())
    }

    async fn children_named(&self, folder: &Spot, name: &str) -> Result<Vec<Node>, Fault> {
        let entry = self.metadata(&entry::join(folder, name)).await?;
        Ok(entry.iter().filter_map(|entry| entry.node(&folder.id)).collect())
    }

    async fn look_up(&self, item: &Spot, mirror: &Mutex<Mirror>) -> Result<Option<Node>, Fault> {
        let root = mirror.lock().root().clone();
        self.node_by_id(&item.id, &root).await
    }

    async fn changes(&self, cursor: &str, mirror: &Mutex<Mirror>) -> Result<Feed, Fault> {
        self.read_feed(cursor, mirror).await
    }

    fn feed_lists_contents(&self) -> bool {
        true
    }

    async fn long_poll(&self, cursor: &str) -> Option<Result<bool, Fault>> {
        Some(self.wait_for_changes(cursor).await)
    }

    /// The answer names the content that it carries, so one call shows both that the bytes are of the revision asked
    /// for and that this is still the present one. Asking by `rev:` would show only the first.
    async fn download(&self, file: &Found, range: Range<u64>) -> Result<Fetched, Fault> {
        let wanted = file.node.file().ok_or_else(Fault::lost_race)?;
        let is_whole = range == (0..wanted.size);
        let mut request = self.content_request("files/download", &json!({"path": file.node.id})).await?.repeatable();
        if !is_whole {
            request = request.header("range", format!("bytes={}-{}", range.start, range.end - 1));
        }
        let (reply, bytes) = self.place.account.stream(&request).await?;
        match reply.status {
            416 => return Err(Fault::lost_race()),
            _ if !reply.is_success() => return Err(refusal::Refusal::of(&reply)?.into()),
            _ => {}
        }
        let result = reply.headers.get("dropbox-api-result");
        let served = result.and_then(|result| serde_json::from_slice::<Entry>(result.as_bytes()).ok());
        let served = served.ok_or_else(|| Fault::other("Dropbox did not say which revision it was sending"))?;
        if !served.has_content_of(&file.node) {
            return Err(Fault::lost_race());
        }
        let starts_right = |header: &str| header.starts_with(&format!("bytes {}-", range.start));
        if !is_whole && !reply.header("content-range").is_some_and(starts_right) {
            return Err(Fault::other("Dropbox sent another range than was asked for"));
        }
        let checksum = served.content_hash.filter(|_| is_whole).map(ExpectedHash::boxed);
        Ok(Fetched { bytes, checksum, look_again: false })
    }

    async fn perform(&self, jobs: Vec<(IntentId, Job)>, workshop: &dyn Workshop) -> Vec<Done> {
        let root = workshop.mirror().lock().root().clone();
        // A write makes the folders above it, and would so put an impostor in the place of a root that has gone.
        if let Err(fault) = self.check_root_is_there(&root).await {
            return vec![Err(fault); jobs.len()];
        }
        let mut results: Vec<Done> = vec![Err(Fault::other("Dropbox gave no result")); jobs.len()];
        let numbered = || jobs.iter().map(|(_, job)| job).enumerate();
        let doomed: Vec<(usize, &Found)> = numbered()
            .filter_map(|(index, job)| if let Job::RemoveFile { file, .. } = job { Some((index, file)) } else { None })
            .collect();
        let writes = numbered().filter_map(|(index, job)| writes::Write::of(index, job)).collect();
        let removed = self.remove_files(doomed, workshop.mirror()).await;
        for (index, done) in removed.into_iter().chain(self.write_all(writes).await) {
            results[index] = done;
        }
        let alone = jobs.iter().map(|(intent, job)| self.perform_alone(*intent, job, workshop)).collect();
        for (result, done) in results.iter_mut().zip(a_few_at_once(alone).await) {
            if let Some(done) = done {
                *result = done;
            }
        }
        results
    }

    async fn copy(&self, file: &Found, into: &Spot, name: &str) -> Result<Node, Fault> {
        let paths = json!({"from_path": file.spot.id, "to_path": entry::join(into, name), "autorename": false});
        let copy: api::WithMetadata = self.change("files/copy_v2", &paths).await??;
        copy.metadata.result_in(into)?.ok_or_else(Fault::lost_race)
    }

    async fn trash(&self, item: &Spot) -> Result<(), Fault> {
        self.delete(&json!({"path": item.id})).await
    }

    async fn settle(
        &self,
        in_doubt: &[IntentId],
        open_from: IntentId,
        workshop: &dyn Workshop,
    ) -> Result<Vec<IntentId>, Fault> {
        self.forget_expired_sessions();
        self.settle_parked(|intent| intent < open_from || in_doubt.contains(&intent), workshop).await?;
        Ok(Vec::new())
    }
}

/// The results are in the order of the steps.
async fn a_few_at_once<Step: Future>(steps: Vec<Step>) -> Vec<Step::Output> {
    futures::stream::iter(steps).buffered(CALLS_AT_ONCE).collect().await
}

/// The wait before something is asked again, which grows with the attempts made.
async fn pause(attempts: u32) {
    tokio::time::sleep(Duration::from_millis(20 << attempts.min(7))).await;
}

fn refused(cause: &str) -> Fault {
    Fault::new(FaultKind::Refused, cause)
}
