//! Uploads in one request, in sessions, and in batches of sessions.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::{Value, json};

use super::commit::Commit;
use super::item::{BLOCK_BYTES, Content, content_hash};
use super::json::{Answer, Arguments, Failure, refused, tagged, union, untagged};
use super::view::View;

const REQUEST_BYTES_MAX: usize = 150 << 20;
const FILE_BYTES_MAX: usize = (1 << 41) - (1 << 22);
const BATCH_ENTRIES_MAX: usize = 1000;

#[derive(Default)]
struct Session {
    epoch: Option<u64>,
    /// By offset.
    pieces: BTreeMap<usize, Bytes>,
    is_concurrent: bool,
    is_closed: bool,
    /// Its content is gone, and only the fact that it was closed remains.
    is_committed: bool,
}

struct Position<'a> {
    session: &'a str,
    offset: usize,
}

impl<'a> Position<'a> {
    fn of(arguments: Arguments<'a>) -> Answer<Self> {
        let cursor = arguments.inner("cursor")?;
        Ok(Self { session: cursor.text("session_id")?, offset: cursor.number("offset", 0, usize::MAX, None)? })
    }
}

impl Session {
    fn end(&self) -> usize {
        self.pieces.last_key_value().map_or(0, |(offset, piece)| offset + piece.len())
    }

    fn check_offset(&self, offset: usize) -> Result<(), Value> {
        match offset == self.end() {
            true => Ok(()),
            false => Err(json!({".tag": "incorrect_offset", "correct_offset": self.end()})),
        }
    }

    fn append(&mut self, offset: usize, bytes: Bytes, close: bool) -> Result<(), Value> {
        // The pieces of a concurrent session may still arrive after the one that closes it.
        let fills_gap = self.is_concurrent && offset < self.end();
        if self.is_closed && !fills_gap {
            return Err(union("closed"));
        } else if offset.saturating_add(bytes.len()) > FILE_BYTES_MAX {
            return Err(union("too_large"));
        } else if !self.is_concurrent {
            self.check_offset(offset)?;
        } else if !(offset.is_multiple_of(BLOCK_BYTES) || close && bytes.is_empty()) {
            return Err(union("concurrent_session_invalid_offset"));
        } else if !close && !bytes.len().is_multiple_of(BLOCK_BYTES) {
            return Err(union("concurrent_session_invalid_data_size"));
        }
        self.pieces.extend((!bytes.is_empty()).then_some((offset, bytes)));
        self.is_closed |= close;
        Ok(())
    }

    /// `None` if there is a gap.
    fn joined(&self) -> Option<Bytes> {
        let mut whole = Vec::new();
        for (offset, piece) in &self.pieces {
            (*offset == whole.len()).then(|| whole.extend_from_slice(piece))?;
        }
        Some(whole.into())
    }
}

fn check_payload(arguments: Arguments, body: &Bytes, hash: impl FnOnce() -> String) -> Answer<()> {
    if body.len() > REQUEST_BYTES_MAX {
        return Err(refused("payload_too_large"));
    }
    match arguments.optional_text("content_hash")? {
        Some(claimed) if claimed != hash() => Err(refused("content_hash_mismatch")),
        _ => Ok(()),
    }
}

fn is_concurrent(arguments: Arguments) -> Answer<bool> {
    Ok(arguments.tag("session_type", &["sequential", "concurrent"])? == "concurrent")
}

fn batch_entry(outcome: Result<Value, Value>) -> Value {
    outcome.map_or_else(|error| json!({".tag": "failure", "failure": error}), |fields| tagged("success", fields))
}

#[derive(Default)]
pub struct Uploads(BTreeMap<String, Session>);

impl Uploads {
    fn open(&mut self, view: &mut View, session: Session) -> String {
        let id = format!("pid_upload_session:{}", view.account.unique());
        self.0.insert(id.clone(), Session { epoch: view.account.switches().number("session_epoch"), ..session });
        id
    }

    fn session(&mut self, view: &View, id: &str) -> Result<&mut Session, Value> {
        let epoch = view.account.switches().number("session_epoch");
        self.0.get_mut(id).filter(|session| session.epoch == epoch).ok_or_else(|| union("not_found"))
    }

    pub fn upload(&mut self, view: &mut View, arguments: Arguments, body: &Bytes) -> Answer {
        let (commit, content) = (Commit::new(view, arguments)?, Content::new(body.clone()));
        check_payload(arguments, body, || content.hash.clone())?;
        commit.apply(view.account, content).map(|item| untagged(view.describe(&item))).map_err(|reason| {
            let kept = Session { pieces: [(0, body.clone())].into(), is_closed: true, ..Session::default() };
            let session = self.open(view, kept);
            Failure::Refused(409, json!({".tag": "path", "reason": union(reason), "upload_session_id": session}))
        })
    }

    pub fn start(&mut self, view: &mut View, arguments: Arguments, body: &Bytes) -> Answer {
        check_payload(arguments, body, || content_hash(body))?;
        let (is_concurrent, is_closed) = (is_concurrent(arguments)?, arguments.flag("close", false)?);
        if is_concurrent && !body.is_empty() {
            return Err(refused("concurrent_session_data_not_allowed"));
        } else if is_concurrent && is_closed {
            return Err(refused("concurrent_session_close_not_allowed"));
        }
        let session = Session { pieces: [(0, body.clone())].into(), is_concurrent, is_closed, ..Session::default() };
        Ok(json!({"session_id": self.open(view, session)}))
    }

    pub fn start_batch(&mut self, view: &mut View, arguments: Arguments) -> Answer {
        let count = arguments.number("num_sessions", 1, BATCH_ENTRIES_MAX, None)?;
        let is_concurrent = is_concurrent(arguments)?;
        let ids: Vec<_> =
            (0..count).map(|_| self.open(view, Session { is_concurrent, ..Session::default() })).collect();
        Ok(json!({"session_ids": ids}))
    }

    pub fn append(&mut self, view: &View, arguments: Arguments, body: &Bytes) -> Answer {
        let (at, close) = (Position::of(arguments)?, arguments.flag("close", false)?);
        check_payload(arguments, body, || content_hash(body))?;
        let appended = self.session(view, at.session).and_then(|it| it.append(at.offset, body.clone(), close));
        appended.map(|()| Value::Null).map_err(|error| Failure::Refused(409, error))
    }

    pub fn append_batch(&mut self, view: &View, arguments: Arguments, body: &Bytes) -> Answer {
        check_payload(arguments, body, || content_hash(body))?;
        let (mut pieces, mut rest) = (Vec::new(), body.clone());
        for entry in arguments.list("entries", BATCH_ENTRIES_MAX)?.iter().map(Arguments) {
            let length = entry.number("length", 0, usize::MAX, None)?;
            if length > rest.len() {
                return Err(refused("length_mismatch"));
            }
            pieces.push((Position::of(entry)?, rest.split_to(length), entry.flag("close", false)?));
        }
        if !rest.is_empty() {
            return Err(refused("length_mismatch"));
        }
        let entries = pieces.into_iter().map(|(at, bytes, close)| {
            let appended = self.session(view, at.session).and_then(|it| it.append(at.offset, bytes, close));
            batch_entry(appended.map(|()| json!({})))
        });
        Ok(json!({"entries": entries.collect::<Vec<_>>()}))
    }

    /// `last` is the data that comes with a lone `finish`. A batch has none, and needs sessions that are closed.
    fn commit(
        &mut self,
        view: &mut View,
        at: &Position,
        commit: &Commit,
        last: Option<&Bytes>,
    ) -> Result<Value, Value> {
        let lookup_failed = |error| json!({".tag": "lookup_failed", "lookup_failed": error});
        let session = self.session(view, at.session).map_err(lookup_failed)?;
        let data = last.filter(|bytes| !bytes.is_empty());
        match (session.is_concurrent, session.is_closed) {
            _ if session.is_committed => return Err(union("lookup_failed/closed")),
            (true, _) if data.is_some() => return Err(union("concurrent_session_data_not_allowed")),
            (true, false) => return Err(union("concurrent_session_not_closed")),
            (true, true) => {}
            (false, false) if last.is_none() => return Err(union("lookup_failed/not_closed")),
            (false, _) => match data {
                Some(data) => session.append(at.offset, data.clone(), false).map_err(lookup_failed)?,
                None => session.check_offset(at.offset).map_err(lookup_failed)?,
            },
        }
        let whole = session.joined().ok_or_else(|| union("concurrent_session_missing_data"))?;
        let item = commit.apply(view.account, Content::new(whole)).map_err(|reason| match reason {
            "too_many_write_operations" => union(reason),
            _ => union(&format!("path/{reason}")),
        })?;
        *session = Session { epoch: session.epoch, is_closed: true, is_committed: true, ..Session::default() };
        Ok(untagged(view.describe(&item)))
    }

    pub fn finish(&mut self, view: &mut View, arguments: Arguments, body: &Bytes) -> Answer {
        let (at, commit) = (Position::of(arguments)?, Commit::new(view, arguments.inner("commit")?)?);
        check_payload(arguments, body, || content_hash(body))?;
        self.commit(view, &at, &commit, Some(body)).map_err(|error| Failure::Refused(409, error))
    }

    pub fn finish_batch(&mut self, view: &mut View, arguments: Arguments) -> Answer {
        let mut commits = Vec::new();
        for entry in arguments.list("entries", BATCH_ENTRIES_MAX)?.iter().map(Arguments) {
            commits.push((Position::of(entry)?, Commit::new(view, entry.inner("commit")?)?));
        }
        let entries = commits.iter().map(|(at, commit)| batch_entry(self.commit(view, at, commit, None)));
        Ok(json!({"entries": entries.collect::<Vec<_>>()}))
    }
}
