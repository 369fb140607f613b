//! Uploads: bytes alone, bytes with metadata, and resumable sessions.

use bytes::Bytes;
use serde_json::Map;

use super::refusal::{Answer, Refusal};
use super::write::{Media, Metadata};
use super::{Exchange, multipart, parse_object};
use crate::emulators::wire::{Request, Response};

const CHUNK_UNIT: usize = 262_144;
const FILE_BYTES_MAX: usize = 5_497_558_138_880;

pub(super) struct Session {
    /// Its parameters and headers apply at the commit.
    opening: Request,
    target: Option<String>,
    metadata: Metadata,
    total: Option<usize>,
    stored: Vec<u8>,
    /// The answer to the commit, which is given again to anyone who asks.
    outcome: Option<Response>,
    epoch: u64,
}

fn again(response: &Response) -> Response {
    Response { status: response.status, headers: response.headers.clone(), body: response.body.clone() }
}

/// Where the body starts, unless this only asks for the status, and the size of the whole if that is known.
fn content_range(request: &Request) -> Option<(Option<usize>, Option<usize>)> {
    let Some(header) = request.header("content-range") else { return Some((Some(0), Some(request.body.len()))) };
    let (range, total) = header.strip_prefix("bytes ")?.split_once('/')?;
    let total = if total == "*" { None } else { Some(total.parse().ok()?) };
    if range == "*" {
        return request.body.is_empty().then_some((None, total));
    }
    let (first, last) = range.split_once('-')?;
    let (first, last): (usize, usize) = (first.parse().ok()?, last.parse().ok()?);
    let fits = last < total.unwrap_or(FILE_BYTES_MAX) && last.checked_sub(first)? + 1 == request.body.len();
    fits.then_some((Some(first), total))
}

impl Session {
    fn receive(&mut self, request: &Request, keeps_half: bool) -> Result<(), Refusal> {
        let (first, total) = content_range(request).ok_or_else(|| Refusal::bad_request("Invalid Content-Range."))?;
        if total.is_some_and(|total| self.total.is_some_and(|known| known != total) || total < self.stored.len()) {
            return Err(Refusal::bad_request("The size of the upload has changed."));
        }
        self.total = self.total.or(total);
        let Some(first) = first else { return Ok(()) };
        let mut length = request.body.len();
        if first > self.stored.len() || self.total.is_some_and(|total| first + length > total) {
            return Err(Refusal::bad_request("The chunk does not follow what is stored."));
        }
        if self.total != Some(first + length) {
            if !length.is_multiple_of(CHUNK_UNIT) {
                return Err(Refusal::bad_request("Every chunk but the last must be a multiple of 262144 bytes."));
            }
            if keeps_half {
                length = (length / 2).next_multiple_of(CHUNK_UNIT);
            }
        }
        self.stored.extend_from_slice(request.body.get(self.stored.len() - first..length).unwrap_or_default());
        Ok(())
    }
}

impl Exchange<'_> {
    pub(super) fn upload(&mut self, target: Option<&str>) -> Answer {
        let request = self.request;
        match request.param("uploadType").unwrap_or("media") {
            "media" => {
                let media = Media { bytes: request.body.clone(), mime: request.header("content-type").map(Into::into) };
                self.write(target, Map::new(), Some(media))
            }
            "multipart" => match multipart::parts(request, "multipart/related").as_deref() {
                Some([metadata, media]) if metadata.mime().is_some_and(|mime| mime.starts_with("application/json")) => {
                    let media = Media { bytes: media.body.clone(), mime: media.mime().map(Into::into) };
                    self.write(target, parse_object(&metadata.body)?, Some(media))
                }
                _ => Err(Refusal::new(400, "badContent", "The body must be JSON metadata and then the media.")),
            },
            "resumable" => self.open_session(target),
            _ => Err(Refusal::invalid("uploadType")),
        }
    }

    fn open_session(&mut self, target: Option<&str>) -> Answer {
        let (request, metadata) = (self.request, self.json_body()?);
        let total = request.header("x-upload-content-length").map(|text| {
            let total = text.parse().ok().filter(|total| *total <= FILE_BYTES_MAX);
            total.ok_or_else(|| Refusal::bad_request("Invalid X-Upload-Content-Length."))
        });
        let total = total.transpose()?;
        self.file_mask()?;
        self.check_precondition(target, &metadata)?;
        let item = self.prepare(target, metadata.clone(), Some(&Media { bytes: Bytes::new(), mime: None }))?;
        self.store.check_room(&item, total.unwrap_or(0) as u64)?;
        let opening = Request {
            method: request.method.clone(),
            origin: request.origin.clone(),
            path: request.path.clone(),
            query: request.query.clone(),
            headers: request.headers.clone(),
            body: Bytes::new(),
        };
        let (id, epoch) = (format!("{:032x}", fastrand::u128(..)), self.store.number("session_epoch"));
        let location = format!("{}{}?uploadType=resumable&upload_id={id}", request.origin, request.path);
        let target = target.map(Into::into);
        self.store
            .sessions
            .insert(id, Session { opening, target, metadata, total, stored: Vec::new(), outcome: None, epoch });
        Ok(Response::empty(200).with("location", &location))
    }

    /// A refusal ends the session.
    pub(super) fn continue_upload(&mut self, id: &str) -> Answer {
        let session =
            self.store.sessions.remove(id).filter(|session| session.epoch == self.store.number("session_epoch"));
        let mut session = session.ok_or_else(Refusal::no_route)?;
        let response = match (self.request.method.as_str(), &session.outcome) {
            ("DELETE", _) => return Ok(Response::empty(499)),
            ("PUT" | "POST", Some(outcome)) => again(outcome),
            ("PUT" | "POST", None) => self.advance(&mut session)?,
            _ => return Err(Refusal::no_route()),
        };
        self.store.sessions.insert(id.into(), session);
        Ok(response)
    }

    fn advance(&mut self, session: &mut Session) -> Answer {
        session.receive(self.request, self.store.is("chunks", "partial"))?;
        if session.total != Some(session.stored.len()) {
            return Ok(match session.stored.len() {
                0 => Response::empty(308),
                stored => Response::empty(308).with("range", &format!("bytes=0-{}", stored - 1)),
            });
        }
        let mut opening = Exchange { store: self.store, request: &session.opening };
        let target = session.target.as_deref();
        if opening.store.is("v2_if_match", "enforced") {
            opening.check_precondition(target, &session.metadata)?;
        }
        let mime = session.opening.header("x-upload-content-type").map(Into::into);
        let media = Media { bytes: std::mem::take(&mut session.stored).into(), mime };
        let response = opening.commit(target, session.metadata.clone(), Some(media))?;
        session.outcome = Some(again(&response));
        Ok(response)
    }
}
