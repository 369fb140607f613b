//! Google Drive, through API v3, and through v2 for the one condition that only it can enforce.
//!
//! Drive guards neither a name nor, for sure, a revision. But no call that we make destroys anything: a taken name gives
//! twins, an overwrite leaves a revision, and a delete goes to the trash. So each change is noted, made, inspected, and
//! undone or repaired if it turns out to have crossed with someone else's.

mod api;
mod desk;
mod feed;
mod file;
mod journal;
mod placing;
mod replace;
mod rescue;
mod root;
mod trash;
mod upload;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use futures::StreamExt;
use parking_lot::Mutex;
use protocol::{Capabilities, Fault, IntentId, NameRules};

use crate::cloud::kit::{
    Done, Feed, Fetched, Found, FoundRoot, Job, Mirror, Node, Notes, Profile, SignIn, Spot, TokenPlace, Vendor,
    WebSignIn, Workplace, Workshop,
};
use api::Api;

const CALLS_AT_ONCE: usize = 6;
const FILE_BYTES_MAX: u64 = 5 << 40;

pub(crate) const PROFILE: Profile = Profile {
    kind: "gdrive",
    title: "Google Drive",
    rclone_type: Some("drive"),
    options: &[root::SHARED_DRIVE_OPTION, root::TOP_FOLDER_OPTION],
    sign_in: SignIn {
        authorize_url: "https://accounts.google.com/o/oauth2/v2/auth",
        token_url: "https://oauth2.googleapis.com/token",
        // The device flow does not grant the whole of Drive.
        device_url: None,
        url_defaults: &[],
        scope: "https://www.googleapis.com/auth/drive",
        authorize_parameters: &[("access_type", "offline"), ("prompt", "consent")],
        pkce: true,
        needs_secret: true,
        redirect_host: "127.0.0.1",
        redirect_port: 0,
        shown_code_redirect: None,
        reword_as_get: None,
        refresh_spends_token: false,
        web: WebSignIn {
            identity_scope: Some("openid email profile"),
            authorize_parameters: &[("access_type", "offline"), ("prompt", "select_account consent")],
            pkce: true,
        },
    },
    token_place: TokenPlace::Bearer,
    token_domains: &["googleapis.com"],
    user_agent: concat!("cloudweave/", env!("CARGO_PKG_VERSION")),
    calls_at_once: CALLS_AT_ONCE,
    triage: api::triage,
    vendor: |workplace| Box::new(Drive::new(workplace)),
    desk: &desk::DriveDesk,
};

struct Drive {
    api: Api,
    root_path: String,
    notes: Notes,
    way: Mutex<root::Way>,
    spare_ids: tokio::sync::Mutex<placing::SpareIds>,
    /// The version at which we trashed each item, so that a listing that lags cannot bring it back.
    trashed_at: Mutex<BTreeMap<String, u64>>,
    /// We have been asked to change something, so this is no mere inspection.
    may_write: AtomicBool,
}

impl Drive {
    fn new(Workplace { account, root_path, notes }: Workplace) -> Self {
        Self {
            api: Api { account },
            root_path,
            way: Mutex::new(root::Way::noted(&notes)),
            notes,
            spare_ids: Default::default(),
            trashed_at: Mutex::default(),
            may_write: AtomicBool::new(false),
        }
    }

    async fn perform_one(&self, intent: IntentId, job: &Job, workshop: &dyn Workshop) -> Done {
        match job {
            Job::MakeFolder { into, name } => self.create(intent, &into.id, name, None).await.map(Some),
            Job::Create { into, name, upload } => self.create(intent, &into.id, name, Some(upload)).await.map(Some),
            Job::Replace { file, upload, .. } => self.replace(intent, &file.node, upload, workshop).await.map(Some),
            Job::MoveFile { file: item, into, name } | Job::MoveFolder { folder: item, into, name } => {
                self.relocate(intent, &item.node, &into.id, name, workshop).await.map(Some)
            }
            Job::RemoveFile { file: item, .. } | Job::RemoveFolder { folder: item } => {
                self.remove(intent, &item.node, workshop).await.map(|()| None)
            }
        }
    }
}

#[async_trait]
impl Vendor for Drive {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            moves_folders: true,
            hard_links: false,
            retouches: false,
            revision_follows_content: true,
            announces_changes: true,
            names: NameRules {
                ignores_unicode_form: self.way.lock().composes_names == Some(true),
                ..NameRules::ANYTHING
            },
            file_bytes_max: Some(FILE_BYTES_MAX),
            hazard: None,
        }
    }

    async fn find_root(&self, create: bool, may_write: bool) -> Result<Option<FoundRoot>, Fault> {
        self.may_write.store(may_write, Ordering::Relaxed);
        self.walk_to_root(create, may_write).await
    }

    async fn enumerate(&self, root: &Spot) -> Result<(Vec<Node>, Option<String>), Fault> {
        let cursor = self.present_cursor().await?;
        Ok((self.walk(&root.id).await?, Some(cursor)))
    }

    async fn children(&self, folder: &Spot) -> Result<Vec<Node>, Fault> {
        self.live_children(&folder.id, None).await
    }

    async fn children_named(&self, folder: &Spot, name: &str) -> Result<Vec<Node>, Fault> {
        self.live_children(&folder.id, Some(name)).await
    }

    async fn look_up(&self, item: &Spot, _mirror: &Mutex<Mirror>) -> Result<Option<Node>, Fault> {
        self.api.live_node(&item.id).await
    }

    async fn changes(&self, cursor: &str, mirror: &Mutex<Mirror>) -> Result<Feed, Fault> {
        self.read_feed(cursor, mirror).await
    }

    /// Only the feed shows a save that went to the trash with a folder that we removed.
    async fn retire_cursor(&self, cursor: &str, mirror: &Mutex<Mirror>) -> Result<(), Fault> {
        if self.notes.keys(trash::REMOVED_PREFIX)?.is_empty() {
            Ok(())
        } else {
            self.read_feed(cursor, mirror).await.map(drop)
        }
    }

    fn allows_twins(&self) -> bool {
        true
    }

    async fn download(&self, file: &Found, range: Range<u64>) -> Result<Fetched, Fault> {
        self.api.download(&file.node, range).await
    }

    async fn perform(&self, jobs: Vec<(IntentId, Job)>, workshop: &dyn Workshop) -> Vec<Done> {
        self.may_write.store(true, Ordering::Relaxed);
        let work: Vec<_> = jobs.iter().map(|(intent, job)| self.perform_one(*intent, job, workshop)).collect();
        let mut results: Vec<Done> = futures::stream::iter(work).buffered(CALLS_AT_ONCE).collect().await;
        self.yield_taken_names(&jobs, &mut results, workshop).await;
        results
    }

    async fn copy(&self, file: &Found, into: &Spot, name: &str) -> Result<Node, Fault> {
        self.api.copy(&file.node.id, &into.id, name).await.map(|copy| copy.node())
    }

    async fn trash(&self, item: &Spot) -> Result<(), Fault> {
        self.api.set_trashed(&item.id, true).await.map(drop)
    }

    async fn settle(
        &self,
        in_doubt: &[IntentId],
        open_from: IntentId,
        workshop: &dyn Workshop,
    ) -> Result<Vec<IntentId>, Fault> {
        self.may_write.store(true, Ordering::Relaxed);
        self.settle_steps(in_doubt, open_from, workshop).await
    }
}
