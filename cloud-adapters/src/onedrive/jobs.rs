//! The calls that each job is made of.

use bytes::Bytes;
use protocol::{Fault, FaultKind, IntentId};
use reqwest::Method;
use serde_json::json;

use super::OneDrive;
use super::failure::fault;
use super::graph::{Graph, item_in};
use super::hash::Hasher;
use super::item::{DriveItem, times};
use crate::cloud::kit::{Done, Job, Node, Notes, Upload, Workshop, not_empty};

/// A larger new file goes in parts, so that it can be resumed.
const CREATE_BYTES_MAX: u64 = 4_000_000;
/// A file that is replaced in one request keeps its id, versions and sharing links, but is held in memory.
const IN_PLACE_MB: u64 = 32;
const IN_PLACE_MB_MAX: u64 = 250;
const TOO_LARGE: u16 = 413;

pub(super) struct Worker<'a> {
    pub drive: &'a OneDrive,
    pub graph: Graph<'a>,
    pub notes: &'a Notes,
    pub workshop: &'a dyn Workshop,
}

impl Worker<'_> {
    pub async fn perform(&self, intent: IntentId, job: &Job) -> Done {
        let node = match job {
            Job::MakeFolder { into, name } => {
                let reply = self.graph.send(self.graph.making_folder(&into.id, name)).await?;
                self.named_item(&reply, &into.id, name).await?.node()
            }
            Job::Create { into, name, upload } => self.create(&into.id, name, upload).await,
            Job::Replace { file, upload, .. } => self.replace(intent, &file.node, upload).await,
            Job::MoveFile { file: moved, into, name } | Job::MoveFolder { folder: moved, into, name } => {
                self.move_unchanged(&moved.node, &into.id, name).await
            }
            Job::RemoveFile { file, .. } => return self.remove_file(intent, &file.node).await.map(|()| None),
            Job::RemoveFolder { folder } => return self.remove_folder(intent, &folder.node).await.map(|()| None),
        };
        node.map(Some)
    }

    async fn create(&self, folder: &str, name: &str, upload: &Upload) -> Result<Node, Fault> {
        if upload.content.size > CREATE_BYTES_MAX {
            let staged = self.stage(folder, name, upload).await?;
            let placed = self.move_unchanged(&staged.node, folder, name).await;
            return self.conclude(staged, placed).await;
        }
        let bytes = upload.whole().await?;
        let reply = self.graph.send(self.graph.creating(folder, name, bytes.clone())).await?;
        self.finish_write(&self.named_item(&reply, folder, name).await?, &bytes, upload).await
    }

    fn in_place_bytes_max(&self) -> Result<u64, Fault> {
        let Some(text) = self.graph.account.option("in_place_mb") else { return Ok(IN_PLACE_MB * 1_000_000) };
        let megabytes = text.parse::<u64>().ok().filter(|megabytes| *megabytes <= IN_PLACE_MB_MAX);
        megabytes.map(|megabytes| megabytes * 1_000_000).ok_or_else(|| {
            Fault::new(
                FaultKind::Misconfigured,
                format!("in_place_mb has to be a whole number up to {IN_PLACE_MB_MAX}"),
            )
        })
    }

    /// An upload in parts checks its condition only when it starts, so it is never aimed at the file itself.
    async fn replace(&self, intent: IntentId, old: &Node, upload: &Upload) -> Result<Node, Fault> {
        if upload.content.size <= self.in_place_bytes_max()? && self.guards_uploads().await? {
            let bytes = upload.whole().await?;
            let reply = self.guarded(old, self.graph.replacing(&old.id, bytes.clone())).await?;
            if let Some(reply) = reply.filter(|reply| reply.status != TOO_LARGE) {
                return self.finish_write(&item_in(&reply)?, &bytes, upload).await;
            }
        }
        let staged = self.stage(&old.parent, &old.name, upload).await?;
        let placed = self.swap(intent, old, &staged.node).await;
        self.conclude(staged, placed).await
    }

    /// Checks what one request stored, and adds the time that it could not carry.
    pub async fn finish_write(&self, stored: &DriveItem, sent: &Bytes, upload: &Upload) -> Result<Node, Fault> {
        let mut hasher = Hasher::default();
        hasher.update(sent);
        hasher.check_stored(stored)?;
        let node = stored.node()?;
        let Some(modified) = upload.modified else { return Ok(node) };
        let request = self.graph.item(Method::PATCH, &node.id, "").json(&json!({"fileSystemInfo": times(modified)}));
        // The bytes have landed, whatever becomes of the time.
        let dated = self.guarded(&node, request.repeatable()).await.ok().flatten();
        Ok(dated.and_then(|reply| item_in(&reply).ok()?.node().ok()).unwrap_or(node))
    }

    /// Whether it went to the recycle bin. If not, it is unchanged.
    pub async fn trash_unchanged(&self, seen: &Node) -> Result<bool, Fault> {
        match self.guarded(seen, self.graph.item(Method::DELETE, &seen.id, "")).await? {
            Some(reply) if !reply.is_success() => Err(fault(&reply)),
            reply => Ok(reply.is_some()),
        }
    }

    /// A library can deny that an Office file exists until it has another name.
    async fn remove_file(&self, intent: IntentId, file: &Node) -> Result<(), Fault> {
        if self.trash_unchanged(file).await? { Ok(()) } else { self.remove_by_way_of_holding(intent, file).await }
    }

    async fn remove_folder(&self, intent: IntentId, folder: &Node) -> Result<(), Fault> {
        self.check_empty(&folder.id).await?;
        self.remove_by_way_of_holding(intent, folder).await
    }

    pub async fn check_empty(&self, folder: &str) -> Result<(), Fault> {
        match self.graph.children(folder).await?.is_empty() {
            true => Ok(()),
            false => Err(not_empty()),
        }
    }
}
