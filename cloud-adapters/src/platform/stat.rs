//! What every system can say of one file or folder.

use std::fs::FileType;

use protocol::Timestamp;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stat {
    /// A junction counts as a link, and a link as neither a file nor a folder.
    pub kind: FileType,
    pub volume: u64,
    /// Lasts through renames and is not reused. `None` where the file system has no such thing.
    pub id: Option<u128>,
    pub links: u64,
    pub size: u64,
    pub modified: Timestamp,
    /// Moves with every change, even one that puts the modification time back.
    pub changed: Timestamp,
    pub executable: Option<bool>,
}
