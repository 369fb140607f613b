//! Between an open file and the head: reading a version as text, and making a version of the text.

use merge_engine::content::{TextFile, operation_between};
use merge_engine::operation::Operation;
use merge_engine::tree::Conflict;
use protocol::message::{Made, Outcome, Work};
use protocol::{EntryId, RelPath, Timestamp, Version, VersionId};

use super::TEXT_UNITS_MAX;
use crate::blobs::{Reprieve, compute};
use crate::engine::{CommandError, Engine};
use crate::leases::Actor;
use crate::share::Share;

/// A version, read as text.
pub(super) struct Base {
    pub version: VersionId,
    pub file: TextFile,
}

/// Text that a proxy keeps, and that has yet to become a version.
pub(super) struct Written {
    pub made: Made,
    pub file: TextFile,
    /// From what the bytes read as to what was typed. Only odd control characters make it more than nothing.
    pub residue: Operation,
    pub _reprieve: Reprieve,
}

impl Engine {
    /// The inner error says why it is no text for the editor.
    pub(super) async fn read_text(
        &self,
        id: EntryId,
        version: VersionId,
        legacy: Option<String>,
    ) -> Result<Result<TextFile, String>, CommandError> {
        let wanted = self.look(|share, _| Some(share.wanted(id, share.head.versions.get(&version)?.content))).await;
        let wanted = wanted.ok_or_else(|| CommandError::Refused("its version has left history".into()))?;
        let too_large = || format!("the editor opens at most {} million characters", TEXT_UNITS_MAX >> 20);
        if wanted.content.size > merge_engine::content::MERGE_BYTES_MAX {
            return Ok(Err(too_large()));
        }
        let bytes = match self.request(Work::Fetch { wanted, read: true }).await?? {
            Outcome::Fetched(Some(bytes)) => bytes,
            _ => return Err(crate::blobs::unexpected()),
        };
        compute(move || match TextFile::open(&bytes, legacy.as_deref()) {
            Ok(file) if file.text().encode_utf16().count() > TEXT_UNITS_MAX => Err(too_large()),
            opened => opened.map_err(|_| "it is not text".into()),
        })
        .await
    }

    pub(super) async fn write_text(&self, style: TextFile, text: String) -> Result<Written, CommandError> {
        let encoded = compute(move || {
            let bytes = style.bytes_of(&text);
            let file = TextFile::open(&bytes, style.legacy_encoding()).unwrap_or_default();
            let read = file.text();
            (bytes, file, if read == text { Operation::default() } else { operation_between(&read, &text) })
        });
        let ((bytes, file, residue), _reprieve) = (encoded.await?, self.reprieve().await);
        Ok(Written { made: self.put_blob(bytes, false).await?, file, residue, _reprieve })
    }
}

impl Share {
    /// Another's lease makes typing wait, as it does any save.
    pub(super) fn may_save(&self, id: EntryId, typists: &[Actor]) -> bool {
        typists.iter().any(|typist| self.check_unleased([id], typist).is_ok())
    }

    /// Typing outlives a delete. With `as_copy` it goes beside the file, which is no longer text.
    pub(super) fn save_typing(
        &mut self,
        (id, path): (EntryId, &RelPath),
        made: Made,
        typists: &[Actor],
        as_copy: bool,
        now: Timestamp,
    ) -> Result<VersionId, CommandError> {
        self.note_typing(id, now);
        if let Some(same) = self.head.file(id).filter(|file| self.head.version(file.version).content == made.content) {
            return Ok(same.version);
        }
        let mut authors: Vec<_> = typists.iter().map(|typist| typist.author().into()).collect();
        authors.sort();
        authors.dedup();
        let version = Version { authors, ..self.saved_version(id, made, "", now) };
        let (author, present) = (version.author(), self.head.tree().get(id).map(|entry| entry.place.clone()));
        let (entry, place) = match present {
            Some(place) if !as_copy => (id, place),
            Some(place) => (EntryId(self.ids.draw()), self.free_place_noted(place, "as typed")),
            None => (id, self.place_at(path).map(|place| self.free_place_noted(place, "as typed"))?),
        };
        self.write_file(entry, place.clone(), version);
        let saved = self.head.file(entry).map(|file| file.version).ok_or_else(crate::blobs::unexpected)?;
        if entry != id {
            let cause = "the file stopped being text while it was being typed in".into();
            self.head.conflicts.insert((id, saved), Conflict::Copy { copy: entry, place, cause });
        }
        self.publish(&author, None, now);
        Ok(saved)
    }
}
