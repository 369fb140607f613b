//! The record that a batch leaves in a work area before it touches any of the user's names.
//!
//! It is never updated. Whether a change landed is read from its slot: the staged file leaves the slot, and the
//! displaced one enters it, in the very rename that makes the change.

use std::io::{self, Write};

use protocol::{Digest, IntentId, RelPath};
use serde::{Deserialize, Serialize};

use super::folder::{Folder, Place};
use super::inspect::Known;

const BYTES_MAX: u64 = 64 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub intent: IntentId,
    pub path: RelPath,
    /// The change's place in its batch.
    pub number: usize,
    /// What is to take the name. `None` for a removal.
    pub staged: Option<Known>,
    /// What is to lose the name. `None` for a new file.
    pub displaced: Option<Known>,
}

/// The names that one batch uses in one area.
#[derive(Clone)]
pub struct Journal {
    pub area: Folder,
    pub token: String,
}

impl Journal {
    fn file(&self, ending: impl std::fmt::Display) -> Place {
        self.area.at(&format!("{}.{ending}", self.token))
    }

    /// The record's name while an empty slot proves nothing: before the flush, and once clearing has begun.
    pub fn unarmed(&self) -> Place {
        self.file("plan")
    }

    /// The record's name while an empty slot proves that its staged file landed.
    pub fn armed(&self) -> Place {
        self.file("journal")
    }

    pub fn slot(&self, number: usize) -> Place {
        self.file(number)
    }

    /// Where a displaced file goes if it does not trade places with a staged one.
    pub fn aside(&self, number: usize) -> Place {
        self.file(format_args!("{number}.old"))
    }

    pub fn is_aside(place: &Place) -> bool {
        place.name.ends_with(".old")
    }

    pub fn write(&self, entries: &[&Entry]) -> io::Result<()> {
        let body = postcard::to_stdvec(entries).map_err(io::Error::other)?;
        self.unarmed().create(0o600)?.write_all(&[&Digest::of(&body).0[..], &body].concat())
    }

    /// `None` if the record is torn or damaged.
    pub fn read(record: &Place) -> io::Result<Option<Vec<Entry>>> {
        let (bytes, _) = record.read(BYTES_MAX)?;
        let whole = bytes.split_first_chunk().filter(|(digest, body)| Digest::of(body).0 == **digest);
        Ok(whole.and_then(|(_, body)| postcard::from_bytes(body).ok()))
    }
}
