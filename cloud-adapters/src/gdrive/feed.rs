//! Listings and the change feed. Both lag behind writes, so a state older than one we know is passed over.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use protocol::Fault;
use reqwest::Method;
use serde::Deserialize;

use super::api::{PAGE_SIZE, V3, file_request, parse};
use super::file::{FIELDS, File};
use super::{CALLS_AT_ONCE, Drive};
use crate::cloud::kit::{Delta, Feed, Mirror, NODES_MAX, Node, Request};

/// The feed covers the whole drive. Beyond this, listing the root is the cheaper way.
const FEED_PAGES_MAX: usize = 500;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Change {
    /// A change to a shared drive itself has none.
    file_id: Option<String>,
    #[serde(default)]
    removed: bool,
    file: Option<File>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ChangePage {
    #[serde(default)]
    changes: Vec<Change>,
    next_page_token: Option<String>,
    new_start_page_token: Option<String>,
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "\\'"))
}

impl Drive {
    /// One folder at a time, since a query for several has been seen to find nothing.
    pub(super) async fn search(&self, folder: &str, condition: &str) -> Result<Vec<File>, Fault> {
        let mut request = file_request(Method::GET, V3, None)
            .query("q", format!("{} in parents{condition}", quoted(folder)))
            .query("fields", format!("nextPageToken,incompleteSearch,files({FIELDS})"))
            .query("includeItemsFromAllDrives", true);
        if let Some(drive) = &self.way.lock().shared_drive {
            request = request.query("corpora", "drive").query("driveId", drive);
        }
        self.api.pages(request).await
    }

    /// A search by name also finds other spellings.
    pub(super) async fn live_children(&self, folder: &str, name: Option<&str>) -> Result<Vec<Node>, Fault> {
        let named = name.map(|name| format!(" and name = {}", quoted(name))).unwrap_or_default();
        let files = self.search(folder, &format!(" and trashed = false{named}")).await?;
        Ok(files
            .iter()
            .filter(|file| !file.is_trashed() && !self.predates_our_trashing(file))
            .map(File::node)
            .collect())
    }

    fn predates_our_trashing(&self, file: &File) -> bool {
        self.trashed_at.lock().get(&file.id).zip(file.version()).is_some_and(|(trashed, version)| version < *trashed)
    }

    pub(super) async fn walk(&self, root: &str) -> Result<Vec<Node>, Fault> {
        let (mut nodes, mut met, mut folders) = (Vec::new(), BTreeSet::new(), vec![root.to_owned()]);
        while !folders.is_empty() {
            let list = |folder: String| async move { self.live_children(&folder, None).await };
            let mut lists = futures::stream::iter(std::mem::take(&mut folders)).map(list).buffered(CALLS_AT_ONCE);
            while let Some(children) = lists.try_next().await? {
                let inner = children.iter().filter(|node| node.is_folder() && met.insert(node.id.clone()));
                folders.extend(inner.map(|node| node.id.clone()));
                nodes.extend(children);
                if nodes.len() > NODES_MAX {
                    return Err(Fault::other(format!("it holds more than {NODES_MAX} files and folders")));
                }
            }
        }
        Ok(nodes)
    }

    /// A shared drive has a log of its own.
    fn feed_request(&self, route: &str) -> Request {
        let request = Request::new(Method::GET, format!("{V3}/{route}")).query("supportsAllDrives", true);
        self.way.lock().shared_drive.iter().fold(request, |request, drive| request.query("driveId", drive))
    }

    pub(super) async fn present_cursor(&self) -> Result<String, Fault> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Start {
            start_page_token: String,
        }
        let reply = self.api.send(&self.feed_request("changes/startPageToken")).await?;
        parse::<Start>(&reply).map(|start| start.start_page_token)
    }

    pub(super) async fn read_feed(&self, cursor: &str, mirror: &Mutex<Mirror>) -> Result<Feed, Fault> {
        let request = self
            .feed_request("changes")
            .query("pageSize", PAGE_SIZE)
            .query("includeRemoved", true)
            .query("includeItemsFromAllDrives", true)
            .query("includeCorpusRemovals", true)
            .query("fields", format!("nextPageToken,newStartPageToken,changes(fileId,removed,file({FIELDS}))"));
        let (mut deltas, mut token) = (Vec::new(), cursor.to_owned());
        // These come last, since the feed may still have them in the trash.
        let mut restored = Vec::new();
        for _ in 0..FEED_PAGES_MAX {
            let reply = self.api.send(&request.clone().query("pageToken", &token)).await?;
            if matches!(reply.status, 400 | 404 | 410) {
                break;
            }
            let page: ChangePage = parse(&reply)?;
            for change in page.changes {
                let Some(id) = change.file_id else { continue };
                let file = change.file.filter(|_| !change.removed);
                if self.way.lock().is_cut_by(&id, file.as_ref()) {
                    return Ok(Feed::Reset);
                }
                let known = mirror.lock().get(&id).map(|node| node.sequence);
                match file {
                    Some(file) if self.predates_our_trashing(&file) => {}
                    Some(file) if file.version().zip(known.flatten()).is_some_and(|(new, old)| new < old) => {}
                    Some(file) => {
                        deltas.push(file.delta());
                        restored.extend(self.restore_folders_above(&file).await?.into_iter().map(Delta::Put));
                    }
                    // It may only have left this log, or have been out of reach for a while.
                    None if known.is_some() => {
                        deltas.push(self.api.live_node(&id).await?.map_or(Delta::Gone(id), Delta::Put));
                    }
                    None => deltas.push(Delta::Gone(id)),
                }
            }
            match (page.next_page_token, page.new_start_page_token) {
                (Some(next), _) => token = next,
                (None, Some(cursor)) => {
                    deltas.extend(restored);
                    return Ok(Feed::Changes { deltas, cursor });
                }
                (None, None) => break,
            }
        }
        Ok(Feed::Reset)
    }
}
