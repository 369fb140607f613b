//! A file's earlier contents, and the pins that keep them.

use serde_json::{Value, json};

use super::Exchange;
use super::fields::Mask;
use super::files::not_downloadable;
use super::refusal::{Answer, Refusal};
use super::render::time;
use super::store::{Item, Mark, Revision};
use crate::emulators::wire::Response;

const PINS_MAX: usize = 200;
const IN_V3: &str =
    "kind,id,mimeType,md5Checksum,size,modifiedTime,keepForever,published,originalFilename,lastModifyingUser";
const IN_V2: &str =
    "kind,id,mimeType,md5Checksum,fileSize,modifiedDate,pinned,published,originalFilename,lastModifyingUser";
const BY_DEFAULT: &str = "kind,id,mimeType,modifiedTime";

pub(super) fn pin(item: &mut Item, index: usize) -> Result<(), Refusal> {
    item.revisions[index].pinned = true;
    match item.revisions.iter().filter(|revision| revision.pinned).count() > PINS_MAX {
        true => Err(Refusal::new(403, "keepForeverLimitExceeded", "The file has too many pinned revisions.")),
        false => Ok(()),
    }
}

impl Exchange<'_> {
    fn revision_fields(&self) -> Mask {
        Mask::of(self.by_version(IN_V3, IN_V2))
    }

    fn render_revision(&self, item: &Item, revision: &Revision) -> Value {
        let [size, modified, pinned] =
            self.by_version(["size", "modifiedTime", "keepForever"], ["fileSize", "modifiedDate", "pinned"]);
        let content = item.is_blob().then_some(&revision.content);
        json!({
            "kind": "drive#revision", "id": revision.id, "mimeType": item.mime, "published": false,
            "md5Checksum": content.map(|content| content.md5()),
            size: content.map(|content| content.bytes.len().to_string()),
            modified: time(revision.time),
            pinned: content.map(|_| revision.pinned),
        })
    }

    fn item_with_history(&self, id: &str) -> Result<&Item, Refusal> {
        match self.item(id)? {
            item if item.mark == Some(Mark::ReadOnly) => Err(Refusal::not_permitted()),
            item if item.is_folder() => Err(Refusal::new(403, "revisionsNotSupported", "The file has no revisions.")),
            item => Ok(item),
        }
    }

    fn locate(&self, id: &str, revision: &str) -> Result<(&Item, usize), Refusal> {
        let item = self.item_with_history(id)?;
        let index = item.revisions.iter().rposition(|known| known.id == revision || revision == "head");
        Ok((item, index.ok_or_else(|| Refusal::not_found("Revision", revision))?))
    }

    pub(super) fn list_revisions(&self, id: &str) -> Answer {
        let key = self.by_version("revisions", "items");
        let known = Mask::of("kind,nextPageToken").with(key, &self.revision_fields());
        let mask = self.mask(&known, &format!("kind,nextPageToken,revisions({BY_DEFAULT})"))?;
        let (item, size) = (self.item_with_history(id)?, self.page_size(200)?);
        let token = self.request.param("pageToken");
        let first = token.map_or(Some(0), |token| item.revisions.iter().position(|revision| revision.id == token));
        let shows = self.store.shows("revision_lag_calls");
        let rest = &item.revisions[first.ok_or_else(|| Refusal::invalid("pageToken"))?..];
        let mut rest = rest.iter().filter(|revision| shows(revision.made_at_call));
        let page: Value = rest.by_ref().take(size).map(|revision| self.render_revision(item, revision)).collect();
        Ok(mask.answer(
            json!({"kind": "drive#revisionList", key: page, "nextPageToken": rest.next().map(|next| &next.id)}),
        ))
    }

    pub(super) fn get_revision(&self, id: &str, revision: &str) -> Answer {
        let (item, index) = self.locate(id, revision)?;
        let revision = &item.revisions[index];
        if self.request.param("alt") != Some("media") {
            return Ok(self.mask(&self.revision_fields(), BY_DEFAULT)?.answer(self.render_revision(item, revision)));
        }
        let head = item.head().ok_or_else(not_downloadable)?;
        if !revision.pinned && revision.id != head.id && self.store.is("old_revision_download", "pinned") {
            return Err(Refusal::new(403, "cannotDownloadRevision", "Only pinned revisions can be downloaded."));
        }
        self.download(item, &revision.content.bytes)
    }

    pub(super) fn pin_revision(&mut self, id: &str, revision: &str) -> Answer {
        let mask = self.mask(&self.revision_fields(), BY_DEFAULT)?;
        let (item, index) = self.locate(id, revision)?;
        let mut item = item.clone();
        match self.json_body()?.get(self.by_version("keepForever", "pinned")).and_then(Value::as_bool) {
            Some(true) => pin(&mut item, index)?,
            Some(false) if item.revisions[index].pinned && index + 1 < item.revisions.len() => {
                return Err(Refusal::new(400, "illegalKeepForeverModification", "An old revision cannot be unpinned."));
            }
            Some(false) => item.revisions[index].pinned = false,
            None => {}
        }
        let response = mask.answer(self.render_revision(&item, &item.revisions[index]));
        self.store.items.insert(item.id.clone(), item);
        self.store.stray_bump(id);
        Ok(response)
    }

    pub(super) fn delete_revision(&mut self, id: &str, revision: &str) -> Answer {
        let (item, index) = self.locate(id, revision)?;
        if !item.is_blob() || item.revisions.len() == 1 {
            return Err(Refusal::new(400, "cannotDeleteOnlyRevision", "This revision cannot be deleted."));
        }
        let mut item = item.clone();
        item.revisions.remove(index);
        self.store.save(item)?;
        Ok(Response::empty(204))
    }
}
