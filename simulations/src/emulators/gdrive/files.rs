//! Listing, reading and downloading files.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use bytes::Bytes;
use serde_json::{Value, json};

use super::Exchange;
use super::account::export_formats;
use super::fields::Mask;
use super::query::Query;
use super::refusal::{Answer, Refusal};
use super::render::{FILE_V2, FILE_V3, time};
use super::store::{Item, Mark};
use crate::emulators::wire::Response;

const EXPORT_BYTES_MAX: usize = 10_000_000;

/// An item's value for each key of `orderBy`, and lastly its id. A page token is the last of these that was given.
type Place = Vec<String>;

fn place(item: &Item, order: &[(&str, bool)]) -> Option<Place> {
    let value = |(key, _): &(&str, bool)| match *key {
        "id" => Some(item.id.clone()),
        "name" | "name_natural" | "title" => Some(item.name.to_lowercase()),
        "folder" => Some((!item.is_folder()).to_string()),
        "createdTime" | "createdDate" => Some(time(item.created)),
        "modifiedTime" | "modifiedDate" | "recency" => Some(time(item.modified)),
        _ => None,
    };
    order.iter().map(value).collect()
}

fn compare(a: &Place, b: &Place, order: &[(&str, bool)]) -> std::cmp::Ordering {
    let each =
        a.iter().zip(b).zip(order).map(|((a, b), (_, descending))| if *descending { b.cmp(a) } else { a.cmp(b) });
    each.fold(std::cmp::Ordering::Equal, std::cmp::Ordering::then)
}

impl<'a> Exchange<'a> {
    pub(super) fn list(&mut self) -> Answer {
        let key = self.by_version("files", "items");
        let known = Mask::of("kind,nextPageToken,incompleteSearch").with(key, self.by_version(&FILE_V3, &FILE_V2));
        let mask =
            self.mask(&known, &format!("kind,nextPageToken,incompleteSearch,files({})", self.default_file_fields()))?;
        let (size, order, after) = (self.page_size(100)?, self.order(), self.place_reached()?);
        let incomplete = self.store.strikes("incomplete_search_every");
        let mut found = Vec::new();
        for item in self.search()? {
            let place = place(item, &order).ok_or_else(|| Refusal::invalid("orderBy"))?;
            if after.as_ref().is_none_or(|after| compare(&place, after, &order).is_gt()) {
                found.push((place, item));
            }
        }
        found.sort_by(|a, b| compare(&a.0, &b.0, &order));
        let next = (found.len() > size).then(|| BASE64.encode(json!(found[size - 1].0).to_string()));
        found.truncate(size);
        let given = if incomplete { found.len() / 2 } else { found.len() };
        let files: Value = found[..given].iter().map(|(_, item)| self.render(item, mask.child(key))).collect();
        Ok(mask.answer(
            json!({"kind": "drive#fileList", "nextPageToken": next, "incompleteSearch": incomplete, key: files}),
        ))
    }

    /// Each key, and whether it descends.
    fn order(&self) -> Vec<(&'a str, bool)> {
        let keys = self.request.param("orderBy").unwrap_or_default().split(',').map(str::trim);
        let keys = keys.filter(|key| !key.is_empty()).chain(["id"]);
        keys.map(|key| key.strip_suffix(" desc").map_or((key, false), |key| (key, true))).collect()
    }

    fn place_reached(&mut self) -> Result<Option<Place>, Refusal> {
        let Some(token) = self.request.param("pageToken").filter(|token| !token.is_empty()) else { return Ok(None) };
        let place = BASE64.decode(token).ok().and_then(|text| serde_json::from_slice(&text).ok());
        place.filter(|_| !self.store.strikes("refuse_page_token_every")).ok_or_else(|| Refusal::invalid("pageToken"))
    }

    fn search(&self) -> Result<Vec<&Item>, Refusal> {
        let query = Query::parse(self.request.param("q").unwrap_or_default(), self.store, self.is_v2());
        let query = query.ok_or_else(|| Refusal::invalid("q"))?;
        let (drive, corpora) = (self.drive_asked_for()?, self.request.param("corpora").unwrap_or("user"));
        if drive.is_some() != (corpora == "drive") {
            let message = "driveId must be given exactly when corpora is drive.";
            return Err(Refusal::new(403, "teamDriveIdRequiresTeamDriveCorpora", message));
        }
        let all_drives = self.includes_all_drives(drive.is_some())?;
        if query.parents_named() > 1 && self.store.is("several_parents_query", "empty") {
            return Ok(Vec::new());
        }
        let shows = self.store.shows("listing_lag_calls");
        let in_corpus = |item: &Item| match drive {
            Some(_) => item.drive.as_deref() == drive,
            None => item.drive.is_none() || all_drives,
        };
        let listed = self.store.items.values().filter(|item| item.parent.is_some() && shows(item.made_at_call));
        Ok(listed.filter(|item| in_corpus(item) && query.matches(item, self.store)).collect())
    }

    pub(super) fn drive_asked_for(&self) -> Result<Option<&'a str>, Refusal> {
        match self.request.param("driveId") {
            Some(_) if !self.flag("supportsAllDrives") => Err(needs_all_drives_support()),
            Some(id) if !self.store.drives().any(|drive| drive.id == id) => Err(Refusal::not_found("Shared drive", id)),
            drive => Ok(drive),
        }
    }

    pub(super) fn includes_all_drives(&self, needed: bool) -> Result<bool, Refusal> {
        match self.flag("includeItemsFromAllDrives") {
            true if !self.flag("supportsAllDrives") => Err(needs_all_drives_support()),
            false if needed => {
                Err(Refusal::new(403, "includeTeamDriveItemsRequired", "includeItemsFromAllDrives must be true."))
            }
            included => Ok(included),
        }
    }

    pub(super) fn get(&mut self, id: &str) -> Answer {
        let item = self.item(id)?;
        if self.request.param("alt") != Some("media") {
            return Ok(self.answer_file(item, &self.file_mask()?));
        }
        let head = item.head().ok_or_else(not_downloadable)?;
        let response = self.download(item, &head.content.bytes);
        self.store.stray_bump(id);
        response
    }

    pub(super) fn download(&self, item: &Item, bytes: &Bytes) -> Answer {
        match item.mark {
            Some(Mark::Abusive) if !self.flag("acknowledgeAbuse") => {
                return Err(Refusal::new(
                    403,
                    "cannotDownloadAbusiveFile",
                    "The file is thought to be malware or spam.",
                ));
            }
            Some(Mark::OverDownloaded) => {
                return Err(Refusal::new(403, "downloadQuotaExceeded", "The file has been downloaded too often."));
            }
            _ => {}
        }
        let response = match self.store.is("ranges", "honoured") {
            true => Response::download(self.request, bytes),
            false => Response { body: bytes.clone(), ..Response::empty(200) },
        };
        match response.status {
            416 => Err(Refusal::new(416, "requestedRangeNotSatisfiable", "Request range not satisfiable")),
            _ => Ok(response.with("content-type", &item.mime)),
        }
    }

    /// Nothing is converted: every format gives the bytes that the document was made from.
    pub(super) fn export(&self, id: &str) -> Answer {
        let item = self.item(id)?;
        let format = self.request.param("mimeType").ok_or_else(|| Refusal::required("mimeType"))?;
        let formats = export_formats(&item.mime);
        let formats =
            formats.ok_or_else(|| Refusal::new(403, "fileNotExportable", "Only documents can be exported."))?;
        if !formats.contains(&format) {
            return Err(Refusal::bad_request("The requested conversion is not supported."));
        }
        let body = item.revisions.last().map(|revision| revision.content.bytes.clone()).unwrap_or_default();
        if body.len() > EXPORT_BYTES_MAX {
            return Err(Refusal::new(403, "exportSizeLimitExceeded", "This file is too large to be exported."));
        }
        Ok(Response { body, ..Response::empty(200) }.with("content-type", format))
    }

    pub(super) fn generate_ids(&mut self) -> Answer {
        let mask = self.mask(&Mask::of("kind,space,ids"), "*")?;
        let count = self.count(self.by_version("count", "maxResults"), 10)?;
        let ids: Vec<String> = (0..count).map(|_| self.store.fresh_id("1")).collect();
        self.store.generated.extend(ids.iter().map(|id| (id.clone(), false)));
        Ok(mask.answer(json!({"kind": "drive#generatedIds", "space": "drive", "ids": ids})))
    }
}

pub(super) fn not_downloadable() -> Refusal {
    Refusal::new(403, "fileNotDownloadable", "Only files with binary content can be downloaded.")
}

fn needs_all_drives_support() -> Refusal {
    Refusal::new(403, "supportsTeamDrivesRequired", "supportsAllDrives must be true.")
}
