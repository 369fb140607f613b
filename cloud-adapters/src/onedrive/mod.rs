//! OneDrive, personal and business, and SharePoint's libraries, through Microsoft Graph.
//!
//! Every change to something that exists carries its tag, and every new name is asked for on condition that it is
//! free. Where Graph has no such condition, the item is first moved out of everyone's way: see [`aside`].

mod aside;
mod desk;
mod download;
mod failure;
mod feed;
mod graph;
mod guard;
mod hash;
mod item;
mod jobs;
mod root;
mod staging;

use std::ops::Range;

use async_trait::async_trait;
use futures::StreamExt;
use parking_lot::Mutex;
use protocol::{Capabilities, Fault, IntentId, NameQuirks, NameRules};
use reqwest::Method;

use crate::cloud::kit::{
    Done, Feed, Fetched, Found, FoundRoot, Job, Mirror, Node, Profile, SignIn, Spot, TokenPlace, Vendor, WebSignIn,
    Workplace, Workshop,
};
use item::DriveItem;
use jobs::Worker;

const CALLS_AT_ONCE: usize = 4;

pub const PROFILE: Profile = Profile {
    kind: "onedrive",
    title: "OneDrive",
    rclone_type: Some("onedrive"),
    options: &["tenant", "drive_id", "in_place_mb", "old_names"],
    sign_in: SignIn {
        authorize_url: "https://login.microsoftonline.com/{tenant}/oauth2/v2.0/authorize",
        token_url: "https://login.microsoftonline.com/{tenant}/oauth2/v2.0/token",
        device_url: Some("https://login.microsoftonline.com/{tenant}/oauth2/v2.0/devicecode"),
        url_defaults: &[("tenant", "common")],
        scope: "Files.ReadWrite.All offline_access",
        authorize_parameters: &[],
        pkce: true,
        needs_secret: false,
        redirect_host: "localhost",
        redirect_port: 0,
        shown_code_redirect: None,
        reword_as_get: None,
        refresh_spends_token: false,
        web: WebSignIn {
            identity_scope: Some("User.Read"),
            authorize_parameters: &[("prompt", "select_account")],
            pkce: true,
        },
    },
    token_place: TokenPlace::Bearer,
    token_domains: &["graph.microsoft.com"],
    // SharePoint throttles callers sooner if they do not name themselves in this form.
    user_agent: concat!("ISV|Cloudweave|Cloudweave/", env!("CARGO_PKG_VERSION")),
    calls_at_once: CALLS_AT_ONCE,
    triage: failure::triage,
    vendor: |workplace| Box::new(OneDrive::new(workplace)),
    desk: &desk::OneDriveDesk,
};

struct OneDrive {
    workplace: Workplace,
    drive_id: Mutex<Option<String>>,
    /// Whether this drive refuses an upload whose `If-Match` is stale, once that has been tried.
    guards_uploads: tokio::sync::OnceCell<bool>,
    /// Shared by those who have something aside. The feed is read in between, so it never shows such a gap.
    gaps: tokio::sync::RwLock<()>,
}

fn name_rules() -> NameRules {
    let words = |words: &[&str]| words.iter().map(ToString::to_string).collect();
    NameRules {
        ignores_case: true,
        ignores_unicode_form: true,
        forbidden: "\"*:<>?\\|\x7f".chars().chain('\x01'..' ').collect(),
        windows_names: true,
        name_bytes_max: 255,
        quirks: NameQuirks {
            reserved: words(&[".lock", "desktop.ini"]),
            reserved_parts: words(&["_vti_", "~$"]),
            ..NameQuirks::default()
        },
    }
}

impl OneDrive {
    fn new(workplace: Workplace) -> Self {
        Self { workplace, drive_id: Mutex::default(), guards_uploads: Default::default(), gaps: Default::default() }
    }

    async fn worker<'a>(&'a self, workshop: &'a dyn Workshop) -> Result<Worker<'a>, Fault> {
        Ok(Worker { drive: self, graph: self.graph().await?, notes: &self.workplace.notes, workshop })
    }
}

#[async_trait]
impl Vendor for OneDrive {
    fn capabilities(&self) -> Capabilities {
        let mut names = name_rules();
        if self.workplace.account.option("old_names") == Some("true") {
            names.forbidden.push_str("#%");
            names.quirks.not_first.push('~');
        }
        Capabilities {
            moves_folders: true,
            hard_links: false,
            retouches: false,
            // A revision holds the file's id, and lasts through a move.
            revision_follows_content: true,
            announces_changes: true,
            names,
            file_bytes_max: Some(250 << 30),
            hazard: None,
        }
    }

    async fn find_root(&self, create: bool, _may_write: bool) -> Result<Option<FoundRoot>, Fault> {
        self.locate_root(create).await
    }

    async fn enumerate(&self, root: &Spot) -> Result<(Vec<Node>, Option<String>), Fault> {
        self.everything_below(&root.id).await.map(|(nodes, cursor)| (nodes, Some(cursor)))
    }

    async fn children(&self, folder: &Spot) -> Result<Vec<Node>, Fault> {
        self.graph().await?.children(&folder.id).await?.iter().map(DriveItem::node).collect()
    }

    async fn children_named(&self, folder: &Spot, name: &str) -> Result<Vec<Node>, Fault> {
        let graph = self.graph().await?;
        graph.find(graph.named(Method::GET, &folder.id, name, "")).await?.iter().map(DriveItem::node).collect()
    }

    async fn look_up(&self, item: &Spot, _mirror: &Mutex<Mirror>) -> Result<Option<Node>, Fault> {
        self.graph().await?.get(&item.id).await?.as_ref().map(DriveItem::node).transpose()
    }

    async fn changes(&self, cursor: &str, mirror: &Mutex<Mirror>) -> Result<Feed, Fault> {
        self.changes_since(cursor, mirror).await
    }

    async fn retire_cursor(&self, cursor: &str, mirror: &Mutex<Mirror>) -> Result<(), Fault> {
        self.check_for_rollback(cursor, mirror).await
    }

    async fn download(&self, file: &Found, range: Range<u64>) -> Result<Fetched, Fault> {
        download::fetch(&self.graph().await?, &file.node, range).await
    }

    async fn perform(&self, jobs: Vec<(IntentId, Job)>, workshop: &dyn Workshop) -> Vec<Done> {
        let worker = match self.worker(workshop).await {
            Ok(worker) => worker,
            Err(fault) => return vec![Err(fault); jobs.len()],
        };
        let work: Vec<_> = jobs.iter().map(|(intent, job)| worker.perform(*intent, job)).collect();
        futures::stream::iter(work).buffered(CALLS_AT_ONCE).collect().await
    }

    async fn copy(&self, file: &Found, into: &Spot, name: &str) -> Result<Node, Fault> {
        self.graph().await?.copy(&file.node.id, &into.id, name).await?.node()
    }

    async fn trash(&self, item: &Spot) -> Result<(), Fault> {
        let graph = self.graph().await?;
        graph.delete_ours(graph.item(Method::DELETE, &item.id, "")).await
    }

    async fn settle(
        &self,
        in_doubt: &[IntentId],
        open_from: IntentId,
        workshop: &dyn Workshop,
    ) -> Result<Vec<IntentId>, Fault> {
        let worker = self.worker(workshop).await?;
        let landed = worker.settle_asides(in_doubt, open_from).await?;
        worker.drop_old_uploads().await?;
        Ok(landed)
    }
}
