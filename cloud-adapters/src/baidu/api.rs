//! The calls about names and metadata. Paths are from the top of the account, which itself is the empty path.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use protocol::Fault;
use reqwest::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::BLOCK_BYTES;
use super::entry::{Entry, folded, number, split};
use super::errors::{Code, TOKEN_OR_TASK};
use crate::cloud::kit::{Account, Reply, Request};

const XPAN: &str = "https://pan.baidu.com/rest/2.0/xpan";
pub const PAGE_ENTRIES: usize = 1000;
const OVERLAP_MAX: usize = 50;
const STEPS_BACK_MAX: usize = 100;
const ENTRIES_MAX: usize = 10_000_000;
const IDS_PER_CALL: usize = 100;
const TASK_WAITS_MAX: u32 = 8;

/// The inner error is a refusal, which the caller may expect.
pub(super) type Answer<T> = Result<Result<T, Code>, Fault>;

#[derive(Clone)]
pub(super) struct Api {
    pub account: Arc<Account>,
    patient: bool,
    /// Baidu runs one move or delete at a time for an account.
    one_task: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Deserialize)]
pub struct User {
    #[serde(default)]
    uk: Value,
    #[serde(default, deserialize_with = "number")]
    vip_type: u64,
}

#[derive(Deserialize)]
pub struct Page {
    pub list: Vec<Entry>,
    #[serde(default, deserialize_with = "number")]
    pub has_more: u64,
}

/// How a move or delete ended.
pub(super) struct Task {
    pub refusal: Option<Code>,
    /// The answer does not settle it: an earlier attempt may have worked, or the work goes on in the background.
    pub unclear: bool,
}

/// Joins pages that are asked for by offset. A delete shifts later entries forward, past the next offset, so each page
/// has to overlap what is known, or is asked for again from further back.
#[derive(Default)]
pub struct Pages {
    pub start: usize,
    by_path: BTreeMap<String, Entry>,
    ids: BTreeSet<u64>,
    overlap: usize,
    steps_back: usize,
    taken: usize,
}

impl Pages {
    /// Gives the whole listing after its last page.
    pub fn add(&mut self, page: Vec<Entry>, has_more: bool) -> Result<Option<Vec<Entry>>, Fault> {
        self.taken += page.len();
        if self.taken > ENTRIES_MAX || self.steps_back > STEPS_BACK_MAX {
            return Err(Fault::other("Baidu Netdisk's listing does not come to an end"));
        }
        if self.overlap > 0 && self.start > 0 && !page.iter().any(|entry| self.ids.contains(&entry.fs_id)) {
            self.start = self.start.saturating_sub(2 * self.overlap);
            self.steps_back += 1;
            return Ok(None);
        }
        self.steps_back += usize::from(page.is_empty());
        self.overlap = (page.len() / 2).min(OVERLAP_MAX);
        self.start += page.len() - self.overlap;
        self.ids.extend(page.iter().map(|entry| entry.fs_id));
        self.by_path.extend(page.into_iter().map(|entry| (entry.path.clone(), entry)));
        Ok((!has_more).then(|| std::mem::take(&mut self.by_path).into_values().collect()))
    }
}

impl User {
    pub fn id(&self) -> String {
        self.uk.to_string()
    }

    pub fn is_identified(&self) -> bool {
        !self.uk.is_null()
    }

    pub fn file_bytes_max(&self) -> u64 {
        [4, 10, 20][self.vip_type.min(2) as usize] << 30
    }

    /// The smallest that fits the file into the 1,024 blocks allowed.
    pub fn block_bytes(size: u64) -> usize {
        size.div_ceil(1024).next_multiple_of(BLOCK_BYTES).max(BLOCK_BYTES) as usize
    }
}

fn or_top(path: &str) -> &str {
    if path.is_empty() { "/" } else { path }
}

pub fn get(service: &str, method: &str) -> Request {
    Request::new(Method::GET, format!("{XPAN}/{service}")).query("method", method)
}

pub fn post(method: &str, fields: &[(&str, String)]) -> Request {
    let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    let request = Request::new(Method::POST, format!("{XPAN}/file")).query("method", method);
    request.body("application/x-www-form-urlencoded", form)
}

pub(super) fn read<T: DeserializeOwned>(reply: &Reply) -> Answer<T> {
    match Code::of(reply) {
        Some(code) => Ok(Err(code)),
        None if reply.is_success() => reply.json().map(Ok),
        None => Err(Fault::other(format!("Baidu Netdisk answered with status {}", reply.status))),
    }
}

/// `rtype=0` fails where the name is taken. The default may rename or overwrite.
pub fn folder_request(path: &str) -> Request {
    post("create", &[("path", path.into()), ("isdir", "1".into()), ("size", "0".into()), ("rtype", "0".into())])
}

/// With `repeatable`, one of the two paths must be ours alone, so that a second attempt cannot move something else.
pub fn move_request(from: &str, to: &str, repeatable: bool) -> Request {
    let request = task_request("move", relocation(from, to));
    if repeatable { request.repeatable() } else { request }
}

pub fn copy_request(from: &str, to: &str) -> Request {
    task_request("copy", relocation(from, to))
}

fn relocation(from: &str, to: &str) -> Value {
    let (folder, name) = split(to);
    json!({"path": from, "dest": or_top(folder), "newname": name, "ondup": "fail"})
}

fn task_request(operation: &str, entry: Value) -> Request {
    let fields = [("async", "0".into()), ("ondup", "fail".into()), ("filelist", json!([entry]).to_string())];
    post("filemanager", &fields).query("opera", operation)
}

impl Api {
    pub fn new(account: Arc<Account>) -> Self {
        Self { account, patient: false, one_task: Arc::default() }
    }

    /// For the steps that follow once a file has been moved aside.
    pub fn patient(&self) -> Self {
        Self { patient: true, ..self.clone() }
    }

    pub fn paced(&self, request: Request) -> Request {
        if self.patient { request.patient() } else { request }
    }

    pub async fn call<T: DeserializeOwned>(&self, request: Request) -> Answer<T> {
        read(&self.account.send(&self.paced(request)).await?)
    }

    pub async fn user(&self) -> Result<User, Fault> {
        Ok(self.call(get("nas", "uinfo")).await??)
    }

    pub async fn try_list(&self, folder: &str) -> Answer<Vec<Entry>> {
        let mut pages = Pages::default();
        loop {
            let request = get("file", "list").query("dir", or_top(folder)).query("order", "name");
            let page = match self.call::<Page>(request.query("start", pages.start).query("limit", PAGE_ENTRIES)).await?
            {
                Ok(page) => page.list,
                Err(code) => return Ok(Err(code)),
            };
            let has_more = page.len() >= PAGE_ENTRIES;
            if let Some(mut entries) = pages.add(page, has_more)? {
                let folder = folded(folder);
                entries.retain(|entry| folded(split(&entry.path).0) == folder);
                return Ok(Ok(entries));
            }
        }
    }

    /// `None` if there is no such folder.
    pub async fn list(&self, folder: &str) -> Result<Option<Vec<Entry>>, Fault> {
        match self.try_list(folder).await? {
            Err(code) if code.is_missing() => Ok(None),
            listed => Ok(Some(listed?)),
        }
    }

    /// Only a listing tells what is at a path.
    pub async fn at(&self, path: &str) -> Result<Option<Entry>, Fault> {
        let (folder, name) = split(path);
        Ok(self.list(folder).await?.into_iter().flatten().find(|entry| entry.name() == name))
    }

    /// Those of these items that exist within the app's reach.
    pub async fn by_ids(&self, ids: &[u64], with_links: bool) -> Result<Vec<Entry>, Fault> {
        let (mut found, mut batches) = (Vec::new(), Vec::from_iter(ids.chunks(IDS_PER_CALL)));
        while let Some(batch) = batches.pop() {
            let request =
                get("multimedia", "filemetas").query("fsids", json!(batch)).query("dlink", u8::from(with_links));
            match self.call::<Page>(request).await? {
                Ok(page) => found.extend(page.list.into_iter().filter(|entry| batch.contains(&entry.fs_id))),
                // One that is gone may spoil the answer for all.
                Err(code) if code.is_missing() || code.is_out_of_bounds() => {
                    batches.extend(batch.chunks(batch.len().div_ceil(2)).filter(|_| batch.len() > 1));
                }
                Err(code) => return Err(code.into()),
            }
        }
        Ok(found)
    }

    pub async fn by_id(&self, id: u64) -> Result<Option<Entry>, Fault> {
        Ok(self.by_ids(&[id], false).await?.pop())
    }

    pub async fn make_folder(&self, path: &str) -> Result<Entry, Fault> {
        let made: Entry = self.call(folder_request(path)).await??;
        match folded(&made.path) == folded(path) {
            true => Ok(Entry { isdir: 1, ..made }),
            false => Err(Fault::other(format!("Baidu Netdisk made {} instead", made.path))),
        }
    }

    /// Makes the folder unless its name is taken.
    pub async fn ensure_folder(&self, path: &str) -> Answer<()> {
        let made = self.call::<Value>(folder_request(path).repeatable()).await?;
        Ok(made.map(drop).or_else(|code| if code.is_taken() { Ok(()) } else { Err(code) }))
    }

    pub async fn run_task(&self, request: Request) -> Result<Task, Fault> {
        let (request, _one_task) = (self.paced(request), self.one_task.lock().await);
        let (mut unclear, mut waits) = (false, 0);
        let doubted = |fault: Fault, unclear| if unclear { Fault::other(fault.message) } else { fault };
        loop {
            let reply = self.account.send(&request).await.map_err(|fault| doubted(fault, unclear))?;
            unclear |= reply.was_resent;
            match read::<Value>(&reply)? {
                Err(Code(TOKEN_OR_TASK)) if waits < TASK_WAITS_MAX => {
                    tokio::time::sleep(Duration::from_millis(50 << waits)).await;
                    waits += 1;
                    // On any other call the number can only mean the token, which is then refreshed.
                    self.user().await.map_err(|fault| doubted(fault, unclear))?;
                }
                Err(code) => return Ok(Task { refusal: Some(code), unclear }),
                Ok(answer) => {
                    let in_background = !answer["taskid"].is_null() && answer["taskid"] != 0;
                    return Ok(Task { refusal: None, unclear: in_background });
                }
            }
        }
    }

    /// Sends whatever is at a path to the recycle bin, so the path has to be ours alone.
    pub async fn discard(&self, path: &str) -> Result<(), Fault> {
        let task = self.run_task(task_request("delete", path.into()).repeatable()).await?;
        task.refusal.filter(|code| !code.is_missing()).map_or(Ok(()), |code| Err(code.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deletes_between_pages_hide_no_other_entry() {
        for deleted in 0..=10 {
            let entry = |fs_id| Entry { fs_id, path: format!("/{fs_id:02}"), ..Entry::default() };
            let (mut folder, mut pages) = (Vec::from_iter((0..40).map(entry)), Pages::default());
            let listed = loop {
                let page: Vec<Entry> = folder.iter().skip(pages.start).take(10).cloned().collect();
                let has_more = page.len() == 10;
                if let Some(listed) = pages.add(page, has_more).unwrap() {
                    break listed;
                }
                folder.retain(|entry| entry.fs_id >= deleted);
            };
            assert_eq!(listed.len(), 40, "with {deleted} deleted");
        }
    }
}
