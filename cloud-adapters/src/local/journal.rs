//! The record that a batch leaves in a work area before it touches any of the user's names.
//!
//! It is never updated. Whether a change landed is read from its slot: the staged file leaves the slot, and the
//! displaced one enters it, in the very rename that makes the change.

use std::io::{self, Write};

use super::folder::{Folder, Place};
use super::inspect::Known;
use crate::disk::journal::{self, RECORD_BYTES_MAX};

pub type Entry = journal::Entry<Known>;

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
        self.unarmed().create(0o600)?.write_all(&journal::encode(entries)?)
    }

    /// `None` if the record is torn or damaged.
    pub fn read(record: &Place) -> io::Result<Option<Vec<Entry>>> {
        Ok(journal::decode(&record.read(RECORD_BYTES_MAX)?.0))
    }
}
