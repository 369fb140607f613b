//! What the kernel says of one inode, and the revisions and marks that are made from it.

use std::fmt::Write;

use protocol::{Revision, Timestamp};
use rustix::fs::FileType;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stat {
    pub kind: FileType,
    pub mode: u32,
    /// The user and the group.
    pub owner: (u32, u32),
    pub device: u64,
    pub mount: u64,
    /// Zero where the file system's numbers do not last.
    pub inode: u64,
    pub links: u64,
    pub size: u64,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub born: Option<Timestamp>,
}

/// The part of a [`Stat`] that a rename or a new hard link leaves as it is.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub inode: u64,
    pub size: u64,
    pub modified: Timestamp,
}

impl Stat {
    pub fn is_file(&self) -> bool {
        self.kind == FileType::RegularFile
    }

    pub fn is_folder(&self) -> bool {
        self.kind == FileType::Directory
    }

    pub fn is_executable(&self) -> bool {
        self.mode & 0o100 != 0
    }

    pub fn mark(&self) -> Mark {
        Mark { inode: self.inode, size: self.size, modified: self.modified }
    }

    pub fn revision(&self) -> Revision {
        let (run_bit, mut text) = (u8::from(self.is_executable()), String::with_capacity(72));
        let _ = write!(text, "{:x}.{:x}.{:x}.{run_bit}@{:x}", self.inode, self.size, self.modified.0, self.changed.0);
        Revision(text.into())
    }

    /// Whether `revision` differs from this one in its change time at most.
    pub fn resembles(&self, revision: &Revision) -> bool {
        self.revision().0.split('@').next() == revision.0.split('@').next()
    }
}
