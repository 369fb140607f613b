//! Replacing a file's content. The condition of API v2 makes a lost race rare, and the revision list makes it harmless.

use protocol::{Fault, IntentId};
use reqwest::Method;
use serde_json::json;

use super::Drive;
use super::api::{file_request, parse};
use super::file::{FIELDS, File, V2_FIELDS, has_same_content};
use super::journal::{Entry, Step};
use super::rescue::Overwrite;
use super::upload::{Source, V3_UPLOAD};
use crate::cloud::kit::{Delta, Node, Reply, Upload, Workshop, halfway};

const V2: &str = "https://www.googleapis.com/drive/v2";
const V2_UPLOAD: &str = "https://www.googleapis.com/upload/drive/v2";
/// Drive has been seen to refuse a current tag, so the attempts after these go without.
const CONDITIONAL_ATTEMPTS: usize = 3;
const ATTEMPTS_MAX: usize = 5;
const CONDITION_NOT_MET: u16 = 412;

impl Drive {
    /// Should v2 be withdrawn, the file comes from v3, with no tag.
    async fn get_tagged(&self, id: &str) -> Result<Option<File>, Fault> {
        let reply = self.api.send(&file_request(Method::GET, V2, Some(id)).query("fields", V2_FIELDS)).await?;
        match parse(&reply) {
            Ok(file) => Ok(Some(file)),
            Err(_) => self.api.get(id).await,
        }
    }

    async fn send_content(&self, file: &File, etag: Option<&str>, source: &Source<'_>) -> Result<Reply, Fault> {
        let (request, time_field) = match etag {
            Some(etag) => {
                let request = file_request(Method::PUT, V2_UPLOAD, Some(&file.id)).header("if-match", etag);
                let request = request.query("setModifiedDate", source.modified().is_some());
                (request.query("fields", V2_FIELDS), "modifiedDate")
            }
            None => (file_request(Method::PATCH, V3_UPLOAD, Some(&file.id)).query("fields", FIELDS), "modifiedTime"),
        };
        let mut metadata = json!({"mimeType": file.mime_type});
        if let Some(modified) = source.modified() {
            metadata[time_field] = modified.into();
        }
        self.upload(request, &metadata, source, &format!("replace {} {:?}", file.id, file.head_revision_id)).await
    }

    pub(super) async fn replace(
        &self,
        intent: IntentId,
        seen: &Node,
        upload: &Upload,
        workshop: &dyn Workshop,
    ) -> Result<Node, Fault> {
        let source = Source::read(upload).await?;
        let overwrite = Overwrite::new(seen, &source.md5);
        let entry = self.begin(intent, &Step::Replace(overwrite.clone())).await?;
        let outcome = match self.write_over(seen, &source, workshop).await {
            Ok(file) => self.conclude(&entry, overwrite, &file, workshop).await.map_err(halfway),
            Err(fault) => Err(fault),
        };
        self.end(entry, outcome.and_then(|ours| ours.ok_or_else(Fault::lost_race)))
    }

    /// Gives a state of the file from after our write, or from after someone else's if ours may have landed too.
    async fn write_over(&self, seen: &Node, source: &Source<'_>, workshop: &dyn Workshop) -> Result<File, Fault> {
        let mut may_have_landed = false;
        let mut last_fault = Fault::other("Google Drive does not take the new content");
        for attempt in 0..ATTEMPTS_MAX {
            let stopped = move |fault| if may_have_landed { halfway(fault) } else { fault };
            let file = self.get_tagged(&seen.id).await.map_err(stopped)?.ok_or_else(Fault::lost_race)?;
            if may_have_landed && !has_same_content(seen, &file.node()) {
                return Ok(file);
            }
            Self::require_unchanged(seen, (!file.is_trashed()).then(|| file.node()), workshop).map_err(stopped)?;
            let etag = file.etag.as_deref().filter(|_| attempt < CONDITIONAL_ATTEMPTS);
            let written = match self.send_content(&file, etag, source).await {
                // The tag also changes while the content stays.
                Ok(reply) if reply.status == CONDITION_NOT_MET && !reply.was_resent => continue,
                reply => reply.and_then(|reply| Ok((parse::<File>(&reply)?, reply.was_resent))),
            };
            match written {
                // An answer can show the file as it was before.
                Ok((written, _)) if written.head_revision_id == file.head_revision_id => {
                    return self.state_after(&file, source).await;
                }
                // Damaged bytes must not pass for an edit. In case they are one, they are rescued once covered.
                Ok((written, false)) if !written.has_md5(&source.md5) => {
                    self.send_content(&written, None, source).await.map_err(halfway)?;
                    return self.state_after(&written, source).await;
                }
                Ok((written, _)) => return Ok(written),
                Err(fault) if fault.kind.may_have_landed() => (may_have_landed, last_fault) = (true, fault),
                Err(fault) => return Err(stopped(fault)),
            }
        }
        Err(last_fault)
    }

    async fn state_after(&self, before: &File, source: &Source<'_>) -> Result<File, Fault> {
        let now = self.api.get(&before.id).await.map_err(halfway)?.ok_or_else(Fault::lost_race)?;
        let is_new = now.head_revision_id != before.head_revision_id || now.has_md5(&source.md5);
        if is_new { Ok(now) } else { Err(Fault::other("Google Drive does not show the new content yet")) }
    }

    /// Rescues what we covered, and gives the file as our write left it, unless that did not land or is in the trash.
    async fn conclude(
        &self,
        entry: &Entry,
        overwrite: Overwrite,
        file: &File,
        workshop: &dyn Workshop,
    ) -> Result<Option<Node>, Fault> {
        let ours = self.audit(entry, overwrite, file, workshop).await?.filter(|_| !file.is_trashed());
        if ours.as_ref() != Some(&file.node()) {
            workshop.learn(file.delta());
        }
        Ok(ours)
    }

    pub(super) async fn settle_replace(
        &self,
        entry: &Entry,
        overwrite: Overwrite,
        workshop: &dyn Workshop,
    ) -> Result<bool, Fault> {
        let Some(file) = self.api.get(&overwrite.seen.id).await? else {
            workshop.learn(Delta::Gone(overwrite.seen.id));
            return Ok(false);
        };
        workshop.learn(file.delta());
        Ok(self.conclude(entry, overwrite, &file, workshop).await?.is_some())
    }
}
