//! Sending content: in one request, or in a session that outlasts a restart.

use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures::TryStreamExt;
use md5::{Digest, Md5};
use protocol::Fault;
use reqwest::Method;
use serde_json::Value;

use super::Drive;
use super::api::{md5_hex, refusal};
use super::journal::{Dated, key_for};
use crate::cloud::kit::{Reply, Request, Upload};

pub(super) const V3_UPLOAD: &str = "https://www.googleapis.com/upload/drive/v3";
pub(super) const SESSION_PREFIX: &str = "session-";
pub(super) const SESSION_LIFE: Duration = Duration::from_hours(7 * 24);
pub(super) const ONE_REQUEST_BYTES_MAX: u64 = 5_000_000;
/// Each part but the last has to be a multiple of this.
const GRAIN_BYTES: usize = 256 << 10;
const PART_BYTES: usize = 32 * GRAIN_BYTES;
const STALLS_MAX: u32 = 5;
const GO_ON: u16 = 308;

/// Content that has been read once, and checked. Drive takes no hash with an upload, but ours finds it afterwards.
pub(super) struct Source<'a> {
    pub upload: &'a Upload,
    pub md5: String,
    whole: Option<Bytes>,
}

impl<'a> Source<'a> {
    pub async fn read(upload: &'a Upload) -> Result<Self, Fault> {
        let mut hasher = Md5::new();
        let whole = if upload.content.size <= ONE_REQUEST_BYTES_MAX { Some(upload.whole().await?) } else { None };
        if let Some(bytes) = &whole {
            hasher.update(bytes);
        } else {
            let mut parts = upload.parts(GRAIN_BYTES);
            while let Some(part) = parts.try_next().await? {
                hasher.update(&part);
            }
        }
        Ok(Self { upload, md5: md5_hex(hasher), whole })
    }

    pub fn modified(&self) -> Option<String> {
        self.upload.modified.filter(|time| time.0 >= 0).map(|time| time.to_string())
    }
}

/// How many bytes a session says that it has.
fn stored_bytes(reply: &Reply) -> Result<u64, Fault> {
    let Some(range) = reply.header("range") else { return Ok(0) };
    let last = range.rsplit_once('-').and_then(|(_, last)| last.parse::<u64>().ok());
    last.and_then(|last| last.checked_add(1))
        .ok_or_else(|| Fault::other("Google Drive gave a range that makes no sense"))
}

impl Drive {
    /// Gives the last answer, whatever it is. `purpose` is the same for uploads that may share a session.
    pub(super) async fn upload(
        &self,
        request: Request,
        metadata: &Value,
        source: &Source<'_>,
        purpose: &str,
    ) -> Result<Reply, Fault> {
        let Some(bytes) = &source.whole else {
            let key =
                key_for(SESSION_PREFIX, &format!("{purpose} {}", blake3::Hash::from(source.upload.content.digest.0)));
            let reply = self.upload_in_session(request.json(metadata), source.upload, &key).await?;
            self.notes.remove(&key);
            return Ok(reply);
        };
        let boundary = crate::random_token()?;
        let head = format!(
            "--{boundary}\r\nContent-Type: application/json; charset=UTF-8\r\n\r\n{metadata}\r\n\
             --{boundary}\r\nContent-Type: application/octet-stream\r\n\r\n"
        );
        let body = [head.as_bytes(), bytes, format!("\r\n--{boundary}--\r\n").as_bytes()].concat();
        let request = request.query("uploadType", "multipart");
        self.api.send(&request.file_bytes(&format!("multipart/related; boundary={boundary}"), body)).await
    }

    async fn upload_in_session(&self, opening: Request, upload: &Upload, key: &str) -> Result<Reply, Fault> {
        let size = upload.content.size;
        if let Ok(Some(Dated::<String> { value: session, .. })) = self.notes.get(key) {
            let status = self.session_status(&session, size).await?;
            if status.status == GO_ON {
                return self.send_parts(&session, upload, stored_bytes(&status)?, key).await;
            }
        }
        let opening = opening.query("uploadType", "resumable").header("x-upload-content-length", size).repeatable();
        let opened = self.api.send(&opening).await?;
        if !opened.is_success() {
            // Opening a session changes nothing, however often it was tried.
            return Ok(Reply { was_resent: false, ..opened });
        }
        let session = opened.header("location").ok_or_else(|| refusal(&opened))?;
        self.notes.put(key, &Dated::now(session)).await?;
        self.send_parts(session, upload, 0, key).await
    }

    async fn session_status(&self, session: &str, size: u64) -> Result<Reply, Fault> {
        let request = Request::new(Method::PUT, session).header("content-range", format!("bytes */{size}"));
        self.api.send(&request.repeatable()).await
    }

    async fn send_parts(&self, session: &str, upload: &Upload, mut stored: u64, key: &str) -> Result<Reply, Fault> {
        let (size, mut parts) = (upload.content.size, upload.parts(GRAIN_BYTES));
        // What has been read beyond the bytes that Drive has.
        let (mut pending, mut read, mut stalls) = (BytesMut::new(), 0, 0);
        let abandon = |fault: Fault| {
            self.notes.remove(key);
            fault
        };
        while stalls < STALLS_MAX && stored < size {
            while pending.len() < PART_BYTES {
                // A session that may hold bytes of a wrong body must never be taken up again.
                let Some(part) = parts.try_next().await.map_err(abandon)? else { break };
                pending.extend_from_slice(&part[stored.saturating_sub(read).min(part.len() as u64) as usize..]);
                read += part.len() as u64;
            }
            let part = Bytes::copy_from_slice(&pending[..pending.len().min(PART_BYTES)]);
            let end = stored + part.len() as u64;
            let request = Request::new(Method::PUT, session)
                .header("content-range", format!("bytes {stored}-{}/{size}", end - 1))
                .file_bytes("application/octet-stream", part);
            let reply = match self.api.send(&request).await {
                Err(fault) if fault.kind.may_have_landed() => {
                    let status = self.session_status(session, size).await.map_err(|_| fault)?;
                    Reply { was_resent: end == size, ..status }
                }
                reply => reply?,
            };
            match reply.status {
                GO_ON => {}
                404 | 410 => return Err(abandon(Fault::other("Google Drive has dropped the upload"))),
                _ => return Ok(reply),
            }
            let now_stored = stored_bytes(&reply)?;
            if !(stored..=end).contains(&now_stored) {
                break;
            }
            stalls = if now_stored == stored { stalls + 1 } else { 0 };
            pending.advance((now_stored - stored) as usize);
            stored = now_stored;
        }
        let fault = Fault::other("the upload to Google Drive makes no progress");
        Err(if stalls < STALLS_MAX { abandon(fault) } else { fault })
    }
}
