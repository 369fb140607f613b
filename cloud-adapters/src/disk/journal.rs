//! What a batch records before it touches any of the user's names, and what is later made of the files that it left.

use std::collections::BTreeSet;
use std::io;

use protocol::{Digest, IntentId, RelPath};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub const RECORD_BYTES_MAX: u64 = 64 << 20;

/// `Known` is how the adapter recognises a file again.
#[derive(Clone, Serialize, Deserialize)]
pub struct Entry<Known> {
    pub intent: IntentId,
    pub path: RelPath,
    /// The change's place in its batch.
    pub number: usize,
    /// What is to take the name. `None` for a removal.
    pub staged: Option<Known>,
    /// What is to lose the name. `None` for a new file.
    pub displaced: Option<Known>,
}

pub enum Verdict {
    Gone,
    /// Its bytes are in our history or under another name.
    Spare,
    /// It cannot be judged, or let go, yet.
    InUse,
    Save,
}

pub fn encode<Known: Serialize>(entries: &[&Entry<Known>]) -> io::Result<Vec<u8>> {
    let body = postcard::to_stdvec(entries).map_err(io::Error::other)?;
    Ok([&Digest::of(&body).0[..], &body].concat())
}

/// `None` if the record is torn or damaged.
pub fn decode<Known: DeserializeOwned>(record: &[u8]) -> Option<Vec<Entry<Known>>> {
    let (_, body) = record.split_first_chunk().filter(|(digest, body)| Digest::of(body).0 == **digest)?;
    postcard::from_bytes(body).ok()
}

/// Drops the entries that are closed and left no file behind. Most are, and a first sync has too many to keep in memory.
pub fn drop_finished<Known>(
    entries: &mut Vec<Entry<Known>>,
    in_doubt: &BTreeSet<IntentId>,
    open_from: IntentId,
    left_nothing: impl Fn(usize) -> bool,
) {
    entries
        .retain(|entry| entry.intent >= open_from || in_doubt.contains(&entry.intent) || !left_nothing(entry.number));
    entries.shrink_to_fit();
}
