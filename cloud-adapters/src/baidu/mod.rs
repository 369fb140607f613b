//! Baidu Netdisk, through its xpan API.
//!
//! It has no revisions, no conditions and no change feed, and acts on whatever is at a path. Its one guard is to fail
//! when a name is taken. So nothing is ever overwritten or deleted in place: see [`swap`]. Whether that guard holds
//! under racing calls is found out for each replica: see [`probe`].

mod api;
mod desk;
mod download;
mod entry;
mod errors;
mod jobs;
mod listing;
mod probe;
mod recovery;
mod root;
mod swap;
mod upload;

use std::collections::BTreeSet;
use std::ops::Range;

use async_trait::async_trait;
use parking_lot::Mutex;
use protocol::{Capabilities, Fault, IntentId};
use tokio::sync::OnceCell;

use crate::cloud::kit::{
    Delta, Done, Fetched, Found, FoundRoot, Job, Mirror, Node, Notes, Profile, SignIn, Spot, TokenPlace, Vendor,
    WebSignIn, Workplace, Workshop,
};
use api::{Api, User};
use listing::Scans;
use probe::Findings;

/// With no dot in front, which Baidu may refuse.
const HOLDING_NAME: &str = "cloudweave-holding";
const NAME_BYTES_MAX: usize = 255;
/// The only block size that every account may use.
const BLOCK_BYTES: u64 = 4 << 20;

pub(crate) const PROFILE: Profile = Profile {
    kind: "baidu",
    title: "Baidu Netdisk",
    rclone_type: None,
    options: &["read_twice", desk::APP_NAME_OPTION],
    sign_in: SignIn {
        authorize_url: "https://openapi.baidu.com/oauth/2.0/authorize",
        token_url: "https://openapi.baidu.com/oauth/2.0/token",
        device_url: Some("https://openapi.baidu.com/oauth/2.0/device/code"),
        url_defaults: &[],
        scope: "basic,netdisk",
        authorize_parameters: &[],
        pkce: false,
        needs_secret: true,
        redirect_host: "localhost",
        redirect_port: 53682,
        shown_code_redirect: Some(Some("oob")),
        reword_as_get: Some(reword_sign_in),
        refresh_spends_token: true,
        web: WebSignIn { identity_scope: None, authorize_parameters: &[("confirm_login", "1")], pkce: false },
    },
    token_place: TokenPlace::Query("access_token"),
    token_domains: &["baidu.com", "baidupcs.com"],
    // Downloads are refused under any other name.
    user_agent: "pan.baidu.com",
    calls_at_once: 4,
    triage: errors::triage,
    vendor: |workplace| Box::new(Baidu::new(workplace)),
    desk: &desk::BaiduDesk,
};

/// Baidu's device flow has its own words for the standard's.
fn reword_sign_in(address: &str, fields: &mut Vec<(String, String)>) {
    if address.ends_with("/device/code") {
        fields.retain(|(name, _)| name != "client_secret");
        fields.push(("response_type".into(), "device_code".into()));
    }
    for (name, value) in fields {
        match name.as_str() {
            "grant_type" if value.ends_with(":device_code") => *value = "device_token".into(),
            "device_code" => *name = "code".into(),
            _ => {}
        }
    }
}

struct Baidu {
    api: Api,
    root_path: String,
    notes: Notes,
    user: OnceCell<User>,
    findings: Mutex<Option<Findings>>,
    scans: Mutex<Scans>,
    /// Paths whose file may be aside just now. Listings say nothing new of them, or it would pass for deleted.
    vacated: Mutex<BTreeSet<String>>,
}

impl Baidu {
    fn new(Workplace { account, root_path, notes }: Workplace) -> Self {
        Self {
            api: Api::new(account),
            root_path,
            user: OnceCell::new(),
            findings: Mutex::new(Findings::remembered(&notes)),
            scans: Mutex::default(),
            vacated: Mutex::new(swap::vacated_paths(&notes)),
            notes,
        }
    }

    async fn user(&self) -> Result<&User, Fault> {
        self.user.get_or_try_init(|| self.api.user()).await
    }

    fn findings(&self) -> Findings {
        self.findings.lock().unwrap_or(Findings::ASSUMED)
    }
}

#[async_trait]
impl Vendor for Baidu {
    fn capabilities(&self) -> Capabilities {
        self.findings().capabilities(self.user.get().map(User::file_bytes_max))
    }

    async fn find_root(&self, create: bool, may_write: bool) -> Result<Option<FoundRoot>, Fault> {
        let user = self.user().await?;
        let account_id = user.id();
        let Some(spot) = self.locate_root(create).await? else { return Ok(None) };
        if may_write && self.findings.lock().is_none() {
            let findings = self.probe(&spot.path).await?;
            *self.findings.lock() = Some(findings);
        }
        // No id is known to hold across accounts, so a folder is recognised only within its own.
        let global_id = user.is_identified().then(|| format!("{account_id} {} {}", spot.id, spot.path));
        Ok(Some(FoundRoot { spot, account_id, capabilities: self.capabilities(), global_id }))
    }

    async fn enumerate(&self, root: &Spot) -> Result<(Vec<Node>, Option<String>), Fault> {
        Ok((self.scan(root).await?, None))
    }

    async fn children(&self, folder: &Spot) -> Result<Vec<Node>, Fault> {
        if self.is_in_holding(&format!("{}/", folder.path)) {
            return Ok(Vec::new());
        }
        let entries = self.api.list(&folder.path).await?.unwrap_or_default();
        Ok(entries
            .iter()
            .filter(|entry| self.is_shown(&entry.path))
            .map(|entry| self.node(entry, &folder.id))
            .collect())
    }

    async fn look_up(&self, item: &Spot, mirror: &Mutex<Mirror>) -> Result<Option<Node>, Fault> {
        self.find(item, mirror).await
    }

    fn holding_name(&self) -> &'static str {
        HOLDING_NAME
    }

    async fn download(&self, file: &Found, range: Range<u64>) -> Result<Fetched, Fault> {
        self.fetch(file, range).await
    }

    async fn perform(&self, jobs: Vec<(IntentId, Job)>, workshop: &dyn Workshop) -> Vec<Done> {
        self.perform_all(jobs, workshop).await
    }

    async fn copy(&self, file: &Found, into: &Spot, name: &str) -> Result<Node, Fault> {
        let to = format!("{}/{name}", into.path);
        self.api.run_task(api::copy_request(&file.spot.path, &to)).await?.refusal.map_or(Ok(()), Err)?;
        let copy = self.await_entry(&self.api, &to).await?.ok_or_else(|| Fault::other("Baidu Netdisk made no copy"))?;
        Ok(self.node(&copy, &into.id))
    }

    async fn trash(&self, item: &Spot) -> Result<(), Fault> {
        self.api.discard(&item.path).await
    }

    async fn settle(
        &self,
        in_doubt: &[IntentId],
        open_from: IntentId,
        workshop: &dyn Workshop,
    ) -> Result<Vec<IntentId>, Fault> {
        self.settle_swaps(in_doubt, open_from, workshop).await
    }
}

/// Tells the mirror what has become of the item `old`: `new` is in its place, or is that item as it is now.
fn learn_successor(workshop: &dyn Workshop, old: &str, new: Option<Node>) {
    if new.as_ref().is_none_or(|new| new.id != old) {
        workshop.learn(Delta::Gone(old.into()));
    }
    new.into_iter().for_each(|new| workshop.learn(Delta::Put(new)));
}
