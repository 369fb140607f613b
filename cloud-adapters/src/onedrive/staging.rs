//! Uploads into the holding folder, from where a finished file is moved to its place.
//!
//! An upload in parts can show as an empty file until it ends, and must not do so under the real name. Its link is
//! noted, so that it goes on after a restart.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::TryStreamExt;
use protocol::{Digest, Fault, FaultKind, Timestamp};
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::failure::fault;
use super::graph::{ON_CONFLICT, item_in};
use super::hash::Hasher;
use super::item::{DriveItem, times};
use super::jobs::Worker;
use crate::cloud::kit::{Node, Reply, Request, Upload};
use crate::random_token;

const NOTE_PREFIX: &str = "upload-";
/// Every part but the last has to be a multiple of 320 KiB.
const PART_BYTES: usize = 16 * 327_680;
const PART_ATTEMPTS: u32 = 4;
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const ABANDONED_AFTER: Duration = Duration::from_hours(7 * 24);

/// The link is as good as a token for that one upload, so there is no `Debug`.
#[derive(Serialize, Deserialize)]
struct Session {
    key: String,
    digest: String,
    size: u64,
    holding: String,
    name: String,
    link: Option<String>,
    started: Timestamp,
}

pub(super) struct Staged {
    pub node: Node,
    session: Session,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Opened {
    upload_url: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Status {
    next_expected_ranges: Vec<String>,
}

enum Progress {
    /// The first byte that is still wanted.
    At(u64),
    Stored(Box<DriveItem>),
}

fn now() -> Timestamp {
    SystemTime::now().into()
}

fn next_offset(reply: &Reply) -> Option<u64> {
    reply.json::<Status>().ok()?.next_expected_ranges.first()?.split('-').next()?.parse().ok()
}

fn is_worth_resuming(fault: &Fault) -> bool {
    fault.kind.may_have_landed() || fault.kind.stops_replica() || fault.kind == FaultKind::Busy
}

impl Session {
    fn request(&self, method: Method) -> Option<Request> {
        Some(Request::new(method, self.link.clone()?).without_token())
    }
}

impl Worker<'_> {
    /// `folder` and `name` are where the file is meant to go, by which an earlier try is found.
    pub async fn stage(&self, folder: &str, name: &str, upload: &Upload) -> Result<Staged, Fault> {
        let key = format!("{NOTE_PREFIX}{}", Digest::of(format!("{folder}/{name}").as_bytes()));
        let (mut session, progress) = match self.resume(&key, upload).await? {
            Some(resumed) => resumed,
            None => {
                let (holding, name) = (self.workshop.holding().await?.id, format!("{}.new", random_token()?));
                let (digest, size) = (upload.content.digest.to_string(), upload.content.size);
                (Session { key, digest, size, holding, name, link: None, started: now() }, Progress::At(0))
            }
        };
        match self.transfer(&mut session, progress, upload).await {
            Ok(node) => Ok(Staged { node, session }),
            Err(fault) => Err(self.discard_unless_resumable(&session, fault).await),
        }
    }

    /// Forgets an upload that has been put in its place, and clears away one that never will be.
    pub async fn conclude(&self, staged: Staged, placed: Result<Node, Fault>) -> Result<Node, Fault> {
        match placed {
            Ok(_) => self.notes.remove(&staged.session.key),
            Err(fault) => return Err(self.discard_unless_resumable(&staged.session, fault).await),
        }
        placed
    }

    async fn resume(&self, key: &str, upload: &Upload) -> Result<Option<(Session, Progress)>, Fault> {
        let Some(session) = self.notes.get::<Session>(key)? else { return Ok(None) };
        let progress =
            if session.digest == upload.content.digest.to_string() { self.progress(&session).await? } else { None };
        if progress.is_none() {
            self.discard(&session).await?;
        }
        Ok(progress.map(|progress| (session, progress)))
    }

    /// `None` if there is neither an upload nor its file.
    async fn progress(&self, session: &Session) -> Result<Option<Progress>, Fault> {
        let Some(request) = session.request(Method::GET) else { return Ok(None) };
        let reply = self.graph.send(request).await?;
        if let Some(offset) = next_offset(&reply).filter(|offset| reply.is_success() && *offset < session.size) {
            return Ok(Some(Progress::At(offset)));
        }
        let stored = self.graph.find(self.graph.named(Method::GET, &session.holding, &session.name, "")).await?;
        Ok(stored.filter(|item| item.size() == Some(session.size)).map(|item| Progress::Stored(item.into())))
    }

    async fn open(&self, session: &mut Session, upload: &Upload) -> Result<(), Fault> {
        // With the size given, a full drive says so now and not after the last part.
        let mut item = json!({ON_CONFLICT: "fail", "name": session.name, "fileSize": upload.content.size});
        if let Some(modified) = upload.modified {
            item["fileSystemInfo"] = times(modified);
        }
        let request = self.graph.named(Method::POST, &session.holding, &session.name, ":/createUploadSession");
        let mut reply = self.graph.send(request.clone().json(&json!({"item": item}))).await?;
        // The size is documented for personal drives only.
        if reply.status == 400 {
            item.as_object_mut().map(|fields| fields.remove("fileSize"));
            reply = self.graph.send(request.json(&json!({"item": item}))).await?;
        }
        let Opened { upload_url } = if reply.is_success() { reply.json()? } else { return Err(fault(&reply)) };
        session.link = Some(upload_url);
        self.notes.put(&session.key, session).await
    }

    async fn transfer(&self, session: &mut Session, mut progress: Progress, upload: &Upload) -> Result<Node, Fault> {
        if session.link.is_none() {
            // Noted first, so that whatever a lost answer leaves under this name is cleared away.
            self.notes.put(&session.key, session).await?;
            if upload.content.size == 0 {
                let request = self.graph.creating(&session.holding, &session.name, upload.whole().await?);
                return self.finish_write(&item_in(&self.graph.send(request).await?)?, &Bytes::new(), upload).await;
            }
            self.open(session, upload).await?;
        }
        let (mut parts, mut hasher, mut start) = (upload.parts(PART_BYTES), Hasher::default(), 0);
        let stored = loop {
            let part = match (parts.try_next().await, &progress) {
                (Ok(Some(part)), _) => part,
                (Ok(None), Progress::Stored(item)) => break hasher.check_stored(item).and_then(|()| item.node()),
                (Ok(None), Progress::At(_)) => break Err(Fault::other("OneDrive took every part, but made no file")),
                (Err(fault), _) => break Err(fault),
            };
            hasher.update(&part);
            progress = self.send_part(session, progress, start, &part).await?;
            start += part.len() as u64;
        };
        // What was sent may be wrong, so no later try may build on it.
        if stored.is_err() && self.discard(session).await.is_err() {
            session.link = None;
            self.notes.put(&session.key, session).await?;
        }
        stored
    }

    /// Sends as much of one part as is still wanted.
    async fn send_part(
        &self,
        session: &Session,
        mut progress: Progress,
        start: u64,
        part: &Bytes,
    ) -> Result<Progress, Fault> {
        let (end, mut cause) = (start + part.len() as u64, Fault::other("OneDrive keeps losing the upload"));
        for attempt in 0..PART_ATTEMPTS {
            let (from, request) = match (&progress, session.request(Method::PUT)) {
                (Progress::At(from), Some(request)) if (start..end).contains(from) => (*from, request),
                (Progress::At(from), _) if *from < start => break,
                _ => return Ok(progress),
            };
            let range = format!("bytes {from}-{}/{}", end - 1, session.size);
            let bytes = part.slice((from - start) as usize..);
            match self
                .graph
                .send(request.header("content-range", range).file_bytes("application/octet-stream", bytes))
                .await
            {
                Ok(reply) if reply.status == 202 => return Ok(Progress::At(end)),
                Ok(reply) if reply.is_success() => return Ok(Progress::Stored(reply.json()?)),
                // A live upload can be missing for a moment.
                Ok(reply) if matches!(reply.status, 401 | 404 | 409 | 412 | 416) => {}
                Ok(reply) => return Err(fault(&reply)),
                Err(fault) if fault.kind == FaultKind::Other => cause = fault,
                Err(fault) => return Err(fault),
            }
            tokio::time::sleep(RETRY_PAUSE * attempt * attempt).await;
            progress = self.progress(session).await?.unwrap_or(progress);
        }
        match progress {
            Progress::At(from) if from < end => Err(cause),
            progress => Ok(progress),
        }
    }

    async fn discard(&self, session: &Session) -> Result<(), Fault> {
        if let Some(request) = session.request(Method::DELETE) {
            // Whatever the answer, the link ends by itself in time.
            self.graph.send(request).await.ok();
        }
        self.graph.delete_ours(self.graph.named(Method::DELETE, &session.holding, &session.name, "")).await?;
        self.notes.remove(&session.key);
        Ok(())
    }

    async fn discard_unless_resumable(&self, session: &Session, fault: Fault) -> Fault {
        if !is_worth_resuming(&fault) {
            // If this fails the note stays, and it is tried again.
            self.discard(session).await.ok();
        }
        fault
    }

    pub async fn drop_old_uploads(&self) -> Result<(), Fault> {
        for key in self.notes.keys(NOTE_PREFIX)? {
            if let Some(session) =
                self.notes.get::<Session>(&key)?.filter(|it| now().since(it.started) > ABANDONED_AFTER)
            {
                self.discard(&session).await?;
            }
        }
        Ok(())
    }
}
