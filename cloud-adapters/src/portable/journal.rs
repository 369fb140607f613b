//! The names that a batch uses in the staging folder, and the record that it leaves before it touches the user's.
//!
//! The record is never updated. A write has landed if its slot is empty, since one rename does both.

use std::fmt::Display;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::inspect::{Known, open_file};
use super::is_absent;
use super::root::write_new;
use super::tree::Tree;
use crate::disk::journal::{self, RECORD_BYTES_MAX};
use crate::platform::flush_folder;

pub type Entry = journal::Entry<Known>;

/// Not the name that `local` uses, whose records are of another form.
pub fn staging_folder(tree: &Tree) -> PathBuf {
    tree.home.join("staging")
}

pub struct Journal {
    pub folder: PathBuf,
    pub token: String,
}

impl Journal {
    fn file(&self, ending: impl Display) -> PathBuf {
        self.folder.join(format!("{}.{ending}", self.token))
    }

    /// The record's name while an empty slot proves that its staged file landed.
    pub fn armed(&self) -> PathBuf {
        self.file("journal")
    }

    /// The record's name once clearing has begun.
    pub fn closed(&self) -> PathBuf {
        self.file("closed")
    }

    pub fn slot(&self, number: usize) -> PathBuf {
        self.file(format_args!("{number}.new"))
    }

    pub fn is_slot(file: &Path) -> bool {
        file.extension().is_some_and(|ending| ending == "new")
    }

    /// Where a displaced file goes.
    pub fn aside(&self, number: usize) -> PathBuf {
        self.file(format_args!("{number}.old"))
    }

    /// Where it goes on to if another program's save takes its name, so that it is never put back.
    pub fn outdated(&self, number: usize) -> PathBuf {
        self.file(format_args!("{number}.outdated"))
    }

    pub fn arm(&self, entries: &[&Entry]) -> io::Result<()> {
        // A record that outlasted its slots' names would vouch for writes that were never made.
        flush_folder(&self.folder)?;
        write_new(&self.armed(), &journal::encode(entries)?)?;
        flush_folder(&self.folder)
    }

    /// `None` if the record is missing, torn or damaged.
    pub fn read(record: &Path) -> io::Result<Option<Vec<Entry>>> {
        let mut bytes = Vec::new();
        match open_file(record) {
            Err(error) if is_absent(&error) => return Ok(None),
            opened => opened?.0.take(RECORD_BYTES_MAX).read_to_end(&mut bytes)?,
        };
        Ok(journal::decode(&bytes))
    }
}
