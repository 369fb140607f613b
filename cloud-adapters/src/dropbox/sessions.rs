//! Upload sessions, which carry the bytes to Dropbox ahead of the commit.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::TryStreamExt;
use protocol::{Fault, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Dropbox;
use super::content_hash::ContentHash;
use crate::cloud::kit::Upload;

pub const PART_BYTES: usize = 8 << 20;
const NOTE_PREFIX: &str = "dropbox-upload-";
/// A day less than Dropbox keeps a session.
const SESSION_LIFE: Duration = Duration::from_hours(6 * 24);

/// A closed session that holds a whole content.
pub struct Staged {
    pub session_id: String,
    pub content_hash: String,
}

/// Noted before each part is sent, so that nothing is in the session that the note does not cover.
#[derive(Serialize, Deserialize)]
struct Progress {
    session_id: String,
    started: Timestamp,
    /// Where the part ends.
    end: u64,
    /// Of all bytes up to there. A source is known to be sound only at its end, so an earlier attempt may have sent
    /// wrong ones.
    content_hash: String,
}

#[derive(Deserialize)]
struct Started {
    session_id: String,
}

#[derive(Deserialize)]
struct StartedBatch {
    session_ids: Vec<String>,
}

fn note_key(path: &str, upload: &Upload) -> String {
    format!("{NOTE_PREFIX}{}", blake3::keyed_hash(&upload.content.digest.0, path.as_bytes()).to_hex())
}

impl Dropbox {
    /// Sends the content, or what an earlier attempt left unsent.
    pub(super) async fn stage(&self, path: &str, upload: &Upload) -> Result<Staged, Fault> {
        let key = note_key(path, upload);
        if let Ok(Some(progress)) = self.place.notes.get(&key)
            && let Some(staged) = self.send_parts(&key, upload, Some(progress)).await?
        {
            return Ok(staged);
        }
        self.place.notes.remove(&key);
        self.send_parts(&key, upload, None).await?.ok_or_else(|| Fault::other("Dropbox lost track of the upload"))
    }

    /// `None` if the session is of no further use.
    async fn send_parts(&self, key: &str, upload: &Upload, noted: Option<Progress>) -> Result<Option<Staged>, Fault> {
        let (mut parts, mut hash, mut end) = (upload.parts(PART_BYTES), ContentHash::new(), 0);
        let first = parts.try_next().await?.unwrap_or_default();
        hash.update(&first);
        end += first.len() as u64;
        let (session_id, started) = match &noted {
            Some(noted) => (noted.session_id.clone(), noted.started),
            None => (self.start_session(first, end == upload.content.size).await?, SystemTime::now().into()),
        };
        while let Some(part) = parts.try_next().await? {
            let offset = end;
            hash.update(&part);
            end += part.len() as u64;
            let progress =
                Progress { session_id: session_id.clone(), started, end, content_hash: hash.clone().finish() };
            match &noted {
                Some(noted) if end < noted.end => continue,
                Some(noted) if offset < noted.end && noted.content_hash != progress.content_hash => return Ok(None),
                _ => self.place.notes.put(key, &progress).await?,
            }
            if !self.append(&session_id, offset, part, end == upload.content.size).await? {
                return Ok(None);
            }
        }
        Ok(Some(Staged { session_id, content_hash: hash.finish() }))
    }

    async fn start_session(&self, bytes: Bytes, close: bool) -> Result<String, Fault> {
        let request = self.upload_request("files/upload_session/start", json!({"close": close}), bytes).await?;
        Ok(self.send::<Started>(&request.repeatable()).await??.session_id)
    }

    /// Whether the session now holds the part, from this call or an earlier one.
    async fn append(&self, session_id: &str, offset: u64, part: Bytes, close: bool) -> Result<bool, Fault> {
        let end = offset + part.len() as u64;
        let arguments = json!({"cursor": {"session_id": session_id, "offset": offset}, "close": close});
        let request = self.upload_request("files/upload_session/append_v2", arguments, part).await?;
        match self.send::<Value>(&request.repeatable()).await? {
            Ok(_) => Ok(true),
            Err(refusal) if refusal.correct_offset == Some(end) || (close && refusal.is("closed")) => Ok(true),
            Err(refusal) if refusal.is_any(&["not_found", "closed", "incorrect_offset"]) => Ok(false),
            Err(refusal) => Err(refusal.into()),
        }
    }

    /// Sends several small contents in two calls. One that does not arrive shows when it is committed.
    pub(super) async fn stage_together(&self, contents: &[Bytes]) -> Result<Vec<Staged>, Fault> {
        let arguments = json!({"num_sessions": contents.len()});
        let StartedBatch { session_ids } = self.ask("files/upload_session/start_batch", &arguments).await??;
        if session_ids.len() != contents.len() {
            return Err(Fault::other("Dropbox started another number of uploads than was asked for"));
        }
        let entry = |(session_id, bytes): (&String, &Bytes)| json!({"cursor": {"session_id": session_id, "offset": 0}, "length": bytes.len(), "close": true});
        let arguments = json!({"entries": session_ids.iter().zip(contents).map(entry).collect::<Value>()});
        let request = self.upload_request("files/upload_session/append_batch", arguments, contents.concat().into());
        self.send::<Value>(&request.await?.repeatable()).await??;
        let staged =
            |(session_id, bytes): (String, &Bytes)| Staged { session_id, content_hash: ContentHash::of(bytes) };
        Ok(session_ids.into_iter().zip(contents).map(staged).collect())
    }

    pub(super) fn forget_session(&self, path: &str, upload: &Upload) {
        if upload.content.size > PART_BYTES as u64 {
            self.place.notes.remove(&note_key(path, upload));
        }
    }

    pub(super) fn forget_expired_sessions(&self) {
        let (notes, now) = (&self.place.notes, Timestamp::from(SystemTime::now()));
        for key in notes.keys(NOTE_PREFIX).unwrap_or_default() {
            if notes.get::<Progress>(&key).ok().flatten().is_none_or(|noted| now.since(noted.started) >= SESSION_LIFE) {
                notes.remove(&key);
            }
        }
    }
}
