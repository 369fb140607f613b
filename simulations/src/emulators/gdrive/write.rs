//! Creating, changing, copying and deleting files. A change is made to a copy, so a refusal leaves no trace.

use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;
use serde_json::{Map, Value, json};

use super::Exchange;
use super::content::Content;
use super::refusal::{Answer, Refusal};
use super::render::FILE_V3;
use super::revisions::pin;
use super::store::{BINARY, Item, Mark, NATIVE, SHORTCUT};
use crate::emulators::wire::Response;

const NAME_CHARACTERS_MAX: usize = 32_767;
const PROPERTIES_MAX: usize = 30;
const PROPERTY_BYTES_MAX: usize = 124;
const INTERPRETED: &[&str] = &["name", "mimeType", "trashed", "modifiedTime", "properties", "appProperties"];
const ONLY_STORED: &[&str] = &[
    "description",
    "starred",
    "originalFilename",
    "viewedByMeTime",
    "folderColorRgb",
    "writersCanShare",
    "copyRequiresWriterPermission",
    "contentRestrictions",
    "contentHints",
];

pub(super) type Metadata = Map<String, Value>;

pub(super) struct Media {
    pub bytes: Bytes,
    pub mime: Option<String>,
}

fn text<'a>(metadata: &'a Metadata, name: &str) -> Result<Option<&'a str>, Refusal> {
    match metadata.get(name) {
        None | Some(Value::Null) => Ok(None),
        Some(value) => value.as_str().map(Some).ok_or_else(|| Refusal::invalid(name)),
    }
}

fn timestamp(metadata: &Metadata, name: &str) -> Result<Option<Timestamp>, Refusal> {
    text(metadata, name)?.map(|text| text.parse().map_err(|_| Refusal::invalid(name))).transpose()
}

fn one_parent_only() -> Refusal {
    Refusal::new(403, "cannotAddParent", "An item can have only one parent.")
}

fn merge_properties(item: &mut Item, field: &str, changes: &Metadata) -> Result<(), Refusal> {
    let mut properties = item.extras.remove(field).and_then(|old| old.as_object().cloned()).unwrap_or_default();
    for key in changes.keys() {
        match text(changes, key)? {
            Some(value) if key.len() + value.len() > PROPERTY_BYTES_MAX => {
                return Err(Refusal::new(403, "propertyLengthLimitExceeded", "A property is too long."));
            }
            Some(value) => properties.insert(key.clone(), value.into()),
            None => properties.remove(key),
        };
    }
    if properties.len() > PROPERTIES_MAX {
        return Err(Refusal::new(403, "propertyCountLimitExceeded", "The file has too many properties."));
    }
    item.extras.extend((!properties.is_empty()).then(|| (field.into(), properties.into())));
    Ok(())
}

impl Exchange<'_> {
    /// Creates a file, or changes `target`.
    pub(super) fn write(&mut self, target: Option<&str>, metadata: Metadata, media: Option<Media>) -> Answer {
        self.check_precondition(target, &metadata)?;
        self.commit(target, metadata, media)
    }

    pub(super) fn commit(&mut self, target: Option<&str>, metadata: Metadata, media: Option<Media>) -> Answer {
        let mask = self.file_mask()?;
        let mut item = self.prepare(target, metadata, media.as_ref())?;
        let is_new = target.is_none();
        if let Some(mut bytes) = media.map(|media| media.bytes).or_else(|| (is_new && item.is_blob()).then(Bytes::new))
        {
            if !bytes.is_empty() && self.store.strikes("damage_upload_every") {
                bytes = [&[bytes[0] ^ 0x20], &bytes[1..]].concat().into();
            }
            let in_place = self.is_v2() && self.request.param("newRevision") == Some("false");
            self.add_content(&mut item, Arc::new(Content::new(bytes)), in_place)?;
        }
        let stale = !is_new && self.is_v2() && self.store.strikes("stale_answer_every");
        let before = self.store.items.get(&item.id).filter(|_| stale).cloned();
        let saved = self.save(item)?;
        Ok(self.answer_file(&before.unwrap_or(saved), &mask))
    }

    fn add_content(&mut self, item: &mut Item, content: Arc<Content>, in_place: bool) -> Result<(), Refusal> {
        self.store.revise(item, content, in_place)?;
        match self.flag(self.by_version("keepRevisionForever", "pinned")) {
            true => pin(item, item.revisions.len() - 1),
            false => Ok(()),
        }
    }

    fn save(&mut self, item: Item) -> Result<Item, Refusal> {
        let id = item.id.clone();
        self.store.save(item)?;
        self.store.generated.entry(id.clone()).and_modify(|used| *used = true);
        self.store.items.get(&id).cloned().ok_or_else(|| Refusal::not_found("File", &id))
    }

    /// Version 3 has no preconditions, and takes no notice of the headers.
    pub(super) fn check_precondition(&mut self, target: Option<&str>, metadata: &Metadata) -> Result<(), Refusal> {
        if !self.is_v2() || self.store.is("v2_if_match", "ignored") {
            return Ok(());
        }
        let failed = |header| Err(Refusal::new(412, "conditionNotMet", "Precondition Failed").at_header(header));
        let request = self.request;
        let Some(target) = target else {
            return if request.header("if-none-match") == Some("*") { failed("If-None-Match") } else { Ok(()) };
        };
        let moves = metadata.contains_key("parents") || request.param("addParents").is_some();
        let is_doubtful = matches!(request.method.as_str(), "PATCH" | "POST") || moves;
        let current = self.item(target)?.etag();
        match request.header("if-match") {
            None | Some("*") => Ok(()),
            Some(_) if is_doubtful && self.store.is("v2_patch_if_match", "ignored") => Ok(()),
            Some(etag) if !etag.starts_with('"') || !etag.ends_with('"') => {
                Err(Refusal::new(500, "internalError", "Internal Error"))
            }
            Some(etag) if etag != current || self.store.strikes("spurious_412_every") => failed("If-Match"),
            Some(_) => Ok(()),
        }
    }

    /// The item as the metadata would leave it.
    pub(super) fn prepare(
        &mut self,
        target: Option<&str>,
        metadata: Metadata,
        media: Option<&Media>,
    ) -> Result<Item, Refusal> {
        let metadata = self.in_v3_terms(metadata, target.is_none());
        let mut item = match target {
            Some(id) => self.changed(id, &metadata, media.is_some())?,
            None => self.created(
                &metadata,
                media.and_then(|media| media.mime.as_deref()).unwrap_or(BINARY),
                &self.store.root.clone(),
            )?,
        };
        if media.is_some() {
            if item.is_folder() || item.mime == SHORTCUT {
                return Err(Refusal::bad_request("This kind of item has no content."));
            }
            item.modified = Timestamp::now();
        }
        self.apply(&mut item, &metadata)?;
        Ok(item)
    }

    /// Version 2 passes over what it does not know or cannot write.
    fn in_v3_terms(&self, metadata: Metadata, is_new: bool) -> Metadata {
        if !self.is_v2() {
            return metadata;
        }
        let translate = |(name, value): (String, Value)| match name.as_str() {
            "title" => Some(("name".into(), value)),
            "mimeType" | "description" => Some((name, value)),
            "id" | "shortcutDetails" if is_new => Some((name, value)),
            "modifiedDate" if is_new || self.flag("setModifiedDate") => Some(("modifiedTime".into(), value)),
            "labels" => Some(("trashed".into(), value.get("trashed")?.clone())),
            "parents" => Some((name, value.as_array()?.iter().map(|parent| parent["id"].clone()).collect())),
            _ => None,
        };
        metadata.into_iter().filter_map(translate).collect()
    }

    fn folder_to_fill(&self, id: &str) -> Result<String, Refusal> {
        let folder = self.item(id)?;
        if !folder.is_folder() {
            Err(Refusal::new(403, "parentNotAFolder", "The specified parent is not a folder."))
        } else if folder.mark == Some(Mark::ReadOnly) {
            Err(Refusal::new(403, "insufficientParentPermissions", "The user may not add to this folder."))
        } else if self.store.is("trashed_parent", "refused") && self.store.is_trashed(folder) {
            Err(Refusal::not_found("File", id))
        } else {
            Ok(folder.id.clone())
        }
    }

    fn parent_named(&self, metadata: &Metadata) -> Result<Option<String>, Refusal> {
        match metadata.get("parents").and_then(Value::as_array).map(Vec::as_slice) {
            None | Some([]) => Ok(None),
            Some([id]) => self.folder_to_fill(id.as_str().ok_or_else(|| Refusal::invalid("parents"))?).map(Some),
            Some(_) => Err(one_parent_only()),
        }
    }

    fn created(&mut self, metadata: &Metadata, usual_mime: &str, usual_parent: &str) -> Result<Item, Refusal> {
        let mime = text(metadata, "mimeType")?.filter(|mime| !mime.is_empty()).unwrap_or(usual_mime);
        let parent = self.parent_named(metadata)?;
        let mime = mime.split(';').next().unwrap_or(mime);
        let mut item = self.store.draft("Untitled", mime, Some(parent.as_deref().unwrap_or(usual_parent)));
        if let Some(id) = text(metadata, "id")? {
            match self.store.generated.get(id) {
                Some(false) if item.is_blob() || item.is_folder() => item.id = id.into(),
                Some(false) => return Err(Refusal::bad_request("Generated IDs are not supported for this type.")),
                None if !self.store.items.contains_key(id) => {
                    return Err(Refusal::new(400, "fileIdNotUsable", "The provided file ID is not usable."));
                }
                _ => return Err(Refusal::new(409, "fileIdInUse", "A file already exists with the provided ID.")),
            }
        }
        item.created = timestamp(metadata, "createdTime")?.unwrap_or(item.created);
        if mime == SHORTCUT {
            let target = metadata.get("shortcutDetails").and_then(|details| details["targetId"].as_str());
            let target = self.item(target.ok_or_else(|| Refusal::required("shortcutDetails.targetId"))?)?;
            item.extras.insert("shortcutDetails".into(), json!({"targetId": target.id, "targetMimeType": target.mime}));
        }
        Ok(item)
    }

    fn changed(&self, id: &str, metadata: &Metadata, has_media: bool) -> Result<Item, Refusal> {
        let mut item = self.item(id)?.clone();
        let is_locked = item.extras.get("contentRestrictions").is_some_and(|all| all[0]["readOnly"] == true);
        if item.mark == Some(Mark::ReadOnly) || is_locked && (has_media || metadata.contains_key("name")) {
            return Err(Refusal::not_permitted());
        }
        let is_writable = |name: &str| INTERPRETED.contains(&name) || ONLY_STORED.contains(&name);
        if !self.is_v2() && metadata.keys().any(|name| !is_writable(name) && FILE_V3.child(name).is_some()) {
            return Err(Refusal::new(403, "fieldNotWritable", "The body has fields that are not directly writable."));
        }
        if let Some(mime) = text(metadata, "mimeType")?.filter(|mime| item.is_blob() && !mime.is_empty()) {
            if mime.starts_with(NATIVE) {
                return Err(Refusal::new(400, "invalidContentType", "Invalid MIME type for this file."));
            }
            item.mime = mime.split(';').next().unwrap_or(mime).into();
        }
        item.parent = self.parent_named(metadata)?.or(item.parent);
        self.reparent(&mut item)?;
        Ok(item)
    }

    fn reparent(&self, item: &mut Item) -> Result<(), Refusal> {
        let ids = |name| self.request.param(name).unwrap_or_default().split(',').filter(|id| !id.is_empty());
        let mut parents = Vec::from_iter(item.parent.clone());
        parents.retain(|parent| {
            !ids("removeParents").any(|id| id == parent || id == "root" && *parent == self.store.root)
        });
        for id in ids("addParents") {
            parents.push(self.folder_to_fill(id)?);
        }
        parents.dedup();
        if parents.len() > 1 {
            return Err(one_parent_only());
        }
        // An item that loses its only parent falls to the top of its drive.
        item.parent = item
            .parent
            .as_ref()
            .map(|_| parents.pop().or(item.drive.clone()).unwrap_or_else(|| self.store.root.clone()));
        Ok(())
    }

    fn apply(&self, item: &mut Item, metadata: &Metadata) -> Result<(), Refusal> {
        if let Some(name) = text(metadata, "name")?.filter(|name| !name.is_empty()) {
            if name.chars().count() > NAME_CHARACTERS_MAX {
                return Err(Refusal::invalid("name"));
            }
            (item.name, item.modified) = (self.store.spelling(name), Timestamp::now());
        }
        item.modified = timestamp(metadata, "modifiedTime")?.unwrap_or(item.modified);
        for (name, value) in metadata {
            match (name.as_str(), value) {
                ("trashed", _) if item.mark == Some(Mark::Foreign) => return Err(Refusal::not_permitted()),
                ("trashed", _) => item.explicitly_trashed = value.as_bool().ok_or_else(|| Refusal::invalid(name))?,
                ("properties" | "appProperties", Value::Object(changes)) => merge_properties(item, name, changes)?,
                (name, _) if ONLY_STORED.contains(&name) => drop(item.extras.insert(name.into(), value.clone())),
                _ => {}
            }
        }
        Ok(())
    }

    pub(super) fn set_trashed_v2(&mut self, id: &str, trashed: bool) -> Answer {
        self.write(Some(id), Map::from_iter([("labels".into(), json!({"trashed": trashed}))]), None)
    }

    pub(super) fn copy(&mut self, id: &str) -> Answer {
        let (mask, source) = (self.file_mask()?, self.item(id)?.clone());
        if source.is_folder() && self.store.is("folder_copy", "refused") {
            return Err(Refusal::new(403, "cannotCopyFile", "This file cannot be copied by the user."));
        }
        let mut metadata = self.in_v3_terms(self.json_body()?, true);
        metadata.remove("mimeType");
        metadata
            .extend(source.extras.get("shortcutDetails").map(|details| ("shortcutDetails".into(), details.clone())));
        let mut item =
            self.created(&metadata, &source.mime, &source.parent.clone().unwrap_or_else(|| self.store.root.clone()))?;
        item.name = format!("Copy of {}", source.name);
        self.apply(&mut item, &metadata)?;
        if let Some(head) = source.revisions.last() {
            self.add_content(&mut item, head.content.clone(), false)?;
        }
        let saved = self.save(item)?;
        Ok(self.answer_file(&saved, &mask))
    }

    pub(super) fn delete(&mut self, id: &str) -> Answer {
        self.check_precondition(Some(id), &Map::new())?;
        let item = self.item(id)?;
        if item.parent.is_none() || matches!(item.mark, Some(Mark::Foreign | Mark::ReadOnly)) {
            return Err(Refusal::not_permitted());
        }
        self.store.purge(id);
        Ok(Response::empty(204))
    }

    pub(super) fn empty_trash(&mut self) -> Answer {
        let drive = self.request.param("driveId");
        let trashed =
            self.store.items.values().filter(|item| item.explicitly_trashed && item.drive.as_deref() == drive);
        for id in trashed.map(|item| item.id.clone()).collect::<Vec<_>>() {
            self.store.purge(&id);
        }
        Ok(Response::empty(204))
    }
}
