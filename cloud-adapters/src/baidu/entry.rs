//! A file or folder as Baidu describes it.

use md5::{Digest, Md5};
use protocol::Timestamp;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use unicode_normalization::UnicodeNormalization;

use super::Baidu;
use crate::cloud::kit::{Node, NodeKind, PASSING_ID, RemoteFile};
use crate::hex;

/// Stored in place of an empty file where Baidu refuses those. It is white space, which most formats put up with, in an
/// order that no real file will have.
pub const EMPTY_STAND_IN: &[u8] = b" \t\t \t  \t\t\t \t   \t \t\t  \t\t\t\t \t  \t \n";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Entry {
    #[serde(deserialize_with = "number")]
    pub fs_id: u64,
    pub path: String,
    #[serde(default, deserialize_with = "number")]
    pub isdir: u64,
    #[serde(default, deserialize_with = "number")]
    pub size: u64,
    #[serde(default)]
    pub md5: Option<String>,
    #[serde(default)]
    pub server_mtime: Option<i64>,
    #[serde(default)]
    pub local_mtime: Option<i64>,
    #[serde(default, skip_serializing)]
    pub dlink: Option<String>,
}

/// What stays the same when an item moves. A difference shows a change, but likeness alone proves nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Looks {
    Folder,
    File { size: u64, hash: Option<String> },
}

pub fn number<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    let value = Value::deserialize(from)?;
    value.as_u64().or_else(|| value.as_str()?.parse().ok()).ok_or_else(|| D::Error::custom("not a whole number"))
}

pub fn md5_of(bytes: &[u8]) -> String {
    hex(&Md5::digest(bytes))
}

/// Undoes the scrambling of a listed MD5, which shows in a letter beyond `f` at its tenth place.
pub fn plain_md5(listed: &str) -> String {
    let digit = |(at, letter): (usize, char)| {
        let value = if at == 9 { letter.to_digit(32)?.checked_sub(16)? } else { letter.to_digit(16)? };
        char::from_digit(value ^ (at as u32 % 16), 16)
    };
    match listed.chars().enumerate().map(digit).collect::<Option<String>>().filter(|digits| digits.len() == 32) {
        Some(digits) => [&digits[8..16], &digits[..8], &digits[24..], &digits[16..24]].concat(),
        None => listed.to_lowercase(),
    }
}

/// The folder and the name.
pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

/// Equal for any two spellings that Baidu may take for one.
pub fn folded(text: &str) -> String {
    text.to_lowercase().nfc().collect()
}

pub fn fs_id_of(node_id: &str) -> Option<u64> {
    node_id.trim_start_matches(PASSING_ID).parse().ok()
}

impl Entry {
    pub fn is_folder(&self) -> bool {
        self.isdir != 0
    }

    pub fn name(&self) -> &str {
        split(&self.path).1
    }

    /// Often the content's MD5, but not after an upload in several blocks.
    pub fn hash(&self) -> Option<String> {
        self.md5.as_deref().filter(|md5| !md5.is_empty()).map(plain_md5)
    }

    /// The size of the file that it stands for.
    pub fn shown_size(&self) -> u64 {
        let stands_in = self.size == EMPTY_STAND_IN.len() as u64 && self.hash() == Some(md5_of(EMPTY_STAND_IN));
        if stands_in { 0 } else { self.size }
    }

    pub fn looks(&self) -> Looks {
        if self.is_folder() { Looks::Folder } else { Looks::File { size: self.shown_size(), hash: self.hash() } }
    }

    /// No one field is sure to change with the bytes, so it has all that may.
    pub fn revision(&self) -> String {
        let (hash, changed) = (self.hash().unwrap_or_default(), self.server_mtime.unwrap_or_default());
        format!("{}:{}:{hash}:{changed}", self.fs_id, self.size)
    }

    /// Whether it is just what the mirror has, at that path.
    pub fn is_still(&self, node: &Node, path: &str) -> bool {
        self.path == path && node.file().map_or(self.is_folder(), |file| file.revision == self.revision())
    }
}

impl Looks {
    pub fn of(node: &Node) -> Looks {
        node.file().map_or(Looks::Folder, |file| Looks::File { size: file.size, hash: file.hash.clone() })
    }
}

impl Baidu {
    pub(super) fn node_id(&self, entry: &Entry) -> String {
        format!("{}{}", if self.findings().move_keeps_id { "" } else { PASSING_ID }, entry.fs_id)
    }

    pub(super) fn node(&self, entry: &Entry, parent: &str) -> Node {
        let file = || RemoteFile {
            revision: entry.revision(),
            size: entry.shown_size(),
            modified: entry.local_mtime.or(entry.server_mtime).map(|seconds| Timestamp::from_parts(seconds, 0)),
            hash: entry.hash(),
            tag: None,
        };
        let kind = if entry.is_folder() { NodeKind::Folder } else { NodeKind::File(file()) };
        Node {
            id: self.node_id(entry),
            parent: parent.into(),
            name: entry.name().into(),
            kind,
            created: None,
            sequence: None,
        }
    }

    /// Whether an entry may be this node after a move.
    pub(super) fn resembles(&self, entry: &Entry, node: &Node) -> bool {
        entry.looks() == Looks::of(node) && (!self.findings().move_keeps_id || fs_id_of(&node.id) == Some(entry.fs_id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listed_md5_is_unscrambled_and_anything_else_is_left() {
        for (listed, plain) in [
            ("8e23f7635tb64136eddb0719602bc477", md5_of(b"")),
            ("3df10ad71paa9d7729c23a155f3df292", md5_of(b"abc")),
            ("e13dabb7dn1df6548e7988a41a60ef54", md5_of(b"hello world")),
            ("900150983CD24FB0D6963F7D28E17F72", md5_of(b"abc")),
            ("3df10ad71p", "3df10ad71p".into()),
            ("报告", "报告".into()),
        ] {
            assert_eq!(plain_md5(listed), plain);
        }
    }
}
