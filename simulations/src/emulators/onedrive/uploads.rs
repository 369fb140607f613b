//! Uploads in one request, and upload sessions.

use bytes::Bytes;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::address::Address;
use super::drive::{Id, Version};
use super::items::{ClientTimes, OnConflict, client_times};
use super::refusal::Refusal;
use super::render::time;
use super::{Answer, CONFLICT_BEHAVIOR, Visit, names};
use crate::emulators::wire::Response;

const FRAGMENT_UNIT_BYTES: usize = 327_680;
const FRAGMENT_BYTES_MAX: usize = (60 << 20) - 1;
const FILE_BYTES_MAX: u64 = 250 << 30;
const SESSION_LIFE: SignedDuration = SignedDuration::from_hours(24);
const LIBRARY_METADATA: &[u8] = b"\n<library-metadata/>";

enum Target {
    File(Id),
    Name { parent: Id, name: String, on_conflict: OnConflict },
}

pub struct Upload {
    target: Target,
    if_match: Option<String>,
    times: ClientTimes,
    deferred: bool,
    /// The empty file that stands for it meanwhile.
    placeholder: Option<Id>,
    total: Option<u64>,
    received: Vec<u8>,
    /// A fragment of a wrong size is taken, and spoils the commit.
    misaligned: bool,
    link_key: u64,
    expires_at: Timestamp,
}

impl Upload {
    fn is_complete(&self) -> bool {
        self.total == Some(self.received.len() as u64)
    }

    fn status(&self) -> Value {
        let missing = (!self.is_complete()).then(|| format!("{}-", self.received.len()));
        json!({"expirationDateTime": time(self.expires_at), "nextExpectedRanges": missing.as_slice()})
    }
}

/// The first byte, the last and the total.
fn content_range(header: &str) -> Option<(u64, u64, u64)> {
    let (range, total) = header.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let (first, last, total) = (first.parse().ok()?, last.parse().ok()?, total.parse().ok()?);
    (first <= last && last < total && total <= FILE_BYTES_MAX).then_some((first, last, total))
}

impl Visit<'_> {
    fn target(&mut self, address: &Address, on_conflict: OnConflict) -> Result<Target, Refusal> {
        let start = self.start_of(address)?;
        let Some((name, folders)) = address.path.split_last() else { return Ok(Target::File(start)) };
        let parent = match self.state.drive.walk(start, folders) {
            Some(parent) => parent,
            None if self.is("missing_parents", "created") => {
                self.state.drive.make_folders(start, folders, self.switches)?
            }
            None => return Err(Refusal::new(409, "itemNotFound", "The parent folder does not exist")),
        };
        Ok(Target::Name { parent, name: name.clone(), on_conflict })
    }

    /// What is where the upload is aimed.
    fn occupant(&self, target: &Target) -> Option<Id> {
        match target {
            Target::File(id) => Some(*id),
            Target::Name { parent, name, .. } => self.state.drive.occupant(*parent, name),
        }
    }

    /// The file that the upload would overwrite, if it may go ahead.
    fn overwritten(&self, target: &Target) -> Result<Option<Id>, Refusal> {
        let drive = &self.state.drive;
        match *target {
            Target::File(id) if !drive.is_live(id) => Err(Refusal::NOT_FOUND),
            Target::File(id) if !drive.items[id].is_file() => Err(Refusal::invalid("Only a file has content")),
            Target::File(id) => Ok(Some(id)),
            Target::Name { parent, ref name, on_conflict } => {
                drive.check_place(parent, name, None, self.switches)?;
                match (drive.occupant(parent, name), on_conflict) {
                    (None, _) | (_, OnConflict::Rename) => Ok(None),
                    (Some(id), OnConflict::Replace) if drive.items[id].is_file() => Ok(Some(id)),
                    _ => Err(drive.name_taken(parent, name)),
                }
            }
        }
    }

    fn check_upload(&mut self, target: &Target) -> Result<Option<Id>, Refusal> {
        self.check_conditions(self.occupant(target))?;
        let overwritten = self.overwritten(target)?;
        overwritten.map_or(Ok(()), |id| self.maybe_deny_existence(id))?;
        Ok(overwritten)
    }

    fn check_room_for(&self, bytes: u64, overwritten: Option<Id>) -> Result<(), Refusal> {
        self.check_room(bytes.saturating_sub(overwritten.map_or(0, |id| self.state.drive.size(id))))
    }

    fn store(&mut self, target: &Target, overwritten: Option<Id>, mut bytes: Bytes, times: ClientTimes) -> Answer {
        self.check_room_for(bytes.len() as u64, overwritten)?;
        let rewrites = self.is("account", "library") && !bytes.is_empty();
        let drive = &mut self.state.drive;
        let id = match (overwritten, target) {
            (Some(id), _) | (None, &Target::File(id)) => id,
            (None, Target::Name { parent, name, .. }) => drive.add(*parent, &drive.free_name(*parent, name), None),
        };
        if rewrites && names::is_office(&drive.items[id].name) {
            bytes = [&bytes[..], LIBRARY_METADATA, drive.clock.to_string().as_bytes()].concat().into();
        }
        drive.write(id, Version::of(bytes));
        self.set_times(id, times);
        let response = Response::json(if overwritten.is_some() { 200 } else { 201 }, &self.render(id));
        if self.is("etag_after_upload", "bumped") {
            self.state.drive.touch(id);
        }
        Ok(response)
    }

    pub fn upload_whole(&mut self, address: &Address) -> Answer {
        let bytes = self.request.body.clone();
        if bytes.len() > if self.is("simple_upload_max", "4MB") { 4 << 20 } else { 250 << 20 } {
            return Err(Refusal::new(413, "invalidRequest", "A file of this size needs an upload session"));
        }
        let on_conflict = OnConflict::parse(self.request.param(CONFLICT_BEHAVIOR).unwrap_or("replace"))?;
        let target = self.target(address, on_conflict)?;
        let is_heedless = self.is("put_if_match", "ignored") && self.request.header("if-match").is_some();
        let overwritten = if is_heedless { self.overwritten(&target)? } else { self.check_upload(&target)? };
        self.store(&target, overwritten, bytes, [None; 2])
    }

    pub fn open_upload(&mut self, address: &Address) -> Answer {
        let body = self.body()?;
        let (item, times) = (&body["item"], client_times(&body["item"])?);
        if item["name"].as_str().zip(address.path.last()).is_some_and(|(given, addressed)| given != addressed) {
            return Err(Refusal::invalid("The name in the body differs from that in the address"));
        }
        let total = item["fileSize"].as_u64();
        if total.is_some_and(|total| total > FILE_BYTES_MAX) {
            return Err(Refusal::invalid("The file is too large").because("maxFileSizeExceeded"));
        }
        let on_conflict = item[CONFLICT_BEHAVIOR].as_str().unwrap_or(self.switches.choice("session_default"));
        let target = self.target(address, OnConflict::parse(on_conflict)?)?;
        let overwritten = self.check_upload(&target)?;
        total.map_or(Ok(()), |total| self.check_room_for(total, overwritten))?;
        let shows = self.is_personal() && self.is("placeholder", "visible") && self.occupant(&target).is_none();
        let placeholder = match &target {
            Target::Name { parent, name, .. } if shows => {
                Some(self.state.drive.add(*parent, name, Some(Version::of(Bytes::new()))))
            }
            _ => None,
        };
        let upload = Upload {
            target,
            if_match: self.request.header("if-match").map(Into::into),
            times,
            deferred: body["deferCommit"] == true,
            placeholder,
            total,
            received: Vec::new(),
            misaligned: false,
            link_key: self.link_key(),
            expires_at: Timestamp::now() + SESSION_LIFE,
        };
        let (key, mut status) = (format!("{:032x}", fastrand::u128(..)), upload.status());
        status["uploadUrl"] = format!("{}/upload/{key}", self.request.origin).into();
        self.state.uploads.insert(key, upload);
        Ok(Response::json(200, &status))
    }

    /// Runs one step of a session, which lives on unless the step commits or cancels it.
    fn with_upload(&mut self, key: &str, step: impl FnOnce(&mut Self, &mut Upload) -> Answer) -> Answer {
        if self.strikes("session_blink_every") {
            return Err(Refusal::NOT_FOUND);
        }
        let is_live = |upload: &Upload, key| upload.link_key == key && upload.expires_at > Timestamp::now();
        let upload = self.state.uploads.remove(key).filter(|upload| is_live(upload, self.link_key()));
        let mut upload = upload.ok_or(Refusal::NOT_FOUND)?;
        let answer = step(self, &mut upload);
        if self.request.method == "GET" || !answer.as_ref().is_ok_and(|response| response.status != 202) {
            self.state.uploads.insert(key.into(), upload);
        }
        answer
    }

    pub fn serve_upload(&mut self, key: &str) -> Answer {
        self.with_upload(key, |visit, upload| match visit.request.method.as_str() {
            "GET" => Ok(Response::json(200, &upload.status())),
            "PUT" => visit.take_fragment(upload),
            "POST" if !visit.is_personal() => visit.commit(upload),
            "DELETE" => {
                if let Some(id) = visit.untouched_placeholder(upload) {
                    visit.state.drive.delete(id);
                }
                Ok(Response::empty(204))
            }
            _ => Err(Refusal::invalid("An upload session has no such action")),
        })
    }

    fn untouched_placeholder(&self, upload: &Upload) -> Option<Id> {
        let drive = &self.state.drive;
        let is_in_place = |id: Id| drive.is_live(id) && self.occupant(&upload.target) == Some(id);
        upload.placeholder.filter(|id| is_in_place(*id) && drive.items[*id].versions.len() == 1)
    }

    fn take_fragment(&mut self, upload: &mut Upload) -> Answer {
        let bytes = &self.request.body;
        if self.request.header("content-length").is_none() {
            return Err(Refusal::new(411, "invalidRequest", "A fragment needs a Content-Length"));
        }
        if bytes.len() > FRAGMENT_BYTES_MAX {
            return Err(Refusal::new(413, "invalidRequest", "The fragment is too large"));
        }
        let range = self.request.header("content-range").and_then(content_range);
        let (first, last, total) = range.ok_or(Refusal::invalid("The Content-Range is missing or malformed"))?;
        if last - first + 1 != bytes.len() as u64 || upload.total.is_some_and(|known| known != total) {
            return Err(Refusal::invalid("The Content-Range does not fit the fragment or the file"));
        }
        if first != upload.received.len() as u64 {
            let cause = if first < upload.received.len() as u64 { "fragmentOverlap" } else { "fragmentOutOfOrder" };
            return Err(Refusal::new(416, "invalidRange", "Another range is expected").because(cause));
        }
        upload.total = Some(total);
        upload.received.extend_from_slice(bytes);
        upload.misaligned |= !upload.is_complete() && !bytes.len().is_multiple_of(FRAGMENT_UNIT_BYTES);
        match upload.is_complete() && !upload.deferred {
            true => self.commit(upload),
            false => Ok(Response::json(202, &upload.status())),
        }
    }

    fn commit(&mut self, upload: &Upload) -> Answer {
        if !upload.is_complete() || upload.misaligned {
            return Err(Refusal::invalid("Bytes are missing, or a fragment was not a multiple of 320 KiB"));
        }
        let placeholder = self.untouched_placeholder(upload);
        let overwritten = if placeholder.is_some() { placeholder } else { self.overwritten(&upload.target)? };
        if let Some(tag) = upload.if_match.as_deref().filter(|_| self.is("session_if_match", "also_at_commit"))
            && !overwritten.is_some_and(|id| self.has_tag(id, tag))
        {
            return Err(self.mismatch());
        }
        overwritten.map_or(Ok(()), |id| self.check_unlocked(id))?;
        let response = self.store(&upload.target, overwritten, upload.received.clone().into(), upload.times)?;
        Ok(if placeholder.is_some() { Response { status: 201, ..response } } else { response })
    }

    /// Personal's explicit commit, which can make a file but, as on the real service, not replace one.
    pub fn commit_by_source_url(&mut self, address: &Address) -> Answer {
        let (parent, body) = (self.find(address)?, self.body()?);
        let source = body["@microsoft.graph.sourceUrl"].as_str().and_then(|url| url.rsplit_once("/upload/"));
        let (Some((_, key)), Some(name), true) = (source, body["name"].as_str(), self.is_personal()) else {
            return Err(Refusal::invalid("Only a personal drive commits this way, given a name and a sourceUrl"));
        };
        let on_conflict = OnConflict::parse(body[CONFLICT_BEHAVIOR].as_str().unwrap_or("fail"))?;
        self.with_upload(key, |visit, upload| {
            let occupant = visit.state.drive.occupant(parent, name);
            visit.check_conditions(occupant)?;
            if on_conflict == OnConflict::Replace && occupant.is_some() && occupant != upload.placeholder {
                return Err(Refusal::invalid("An explicit commit cannot replace a file"));
            }
            upload.target = Target::Name { parent, name: name.into(), on_conflict };
            visit.commit(upload)
        })
    }
}
