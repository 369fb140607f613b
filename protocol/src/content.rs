//! What a file holds, and the versions that it passes through.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::ids::byte_array;
use crate::{NodeId, Timestamp, VersionId};

byte_array!(
    /// A BLAKE3 hash.
    Digest, 32
);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        blake3::hash(bytes).into()
    }
}

impl From<blake3::Hash> for Digest {
    fn from(hash: blake3::Hash) -> Self {
        Self(hash.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Content {
    pub digest: Digest,
    pub size: u64,
}

impl Content {
    pub fn of(bytes: &[u8]) -> Self {
        Self { digest: Digest::of(bytes), size: bytes.len() as u64 }
    }
}

/// What travels with a file besides its bytes. `None` means that the replica does not say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub modified: Option<Timestamp>,
    pub executable: Option<bool>,
}

impl Attributes {
    /// These attributes, with the gaps filled from `other`.
    pub fn or(self, other: Attributes) -> Attributes {
        Attributes { modified: self.modified.or(other.modified), executable: self.executable.or(other.executable) }
    }

    pub fn is_executable(self) -> bool {
        self.executable == Some(true)
    }
}

byte_array!(
    /// A fingerprint of a text's word pairs, by which the control server tells that two texts are alike without
    /// holding either. Each byte is taken from the lowest hash in one of 64 buckets; zero marks an empty bucket.
    Sketch, 64
);

impl Sketch {
    /// Larger files are recognised only by id or by equal content.
    pub const TEXT_BYTES_MAX: u64 = 1 << 20;

    pub fn of(text: &[u8]) -> Self {
        let mut lowest = [u64::MAX; 64];
        let mut previous = 0u64;
        // Scripts without spaces have no gaps to split on, so long runs are cut where their own bytes say.
        for word in text.split(|byte| byte.is_ascii_whitespace() || byte & 0xCF == 0x82).filter(|w| !w.is_empty()) {
            let hash =
                word.iter().fold(0xcbf2_9ce4_8422_2325, |h, &b| (h ^ u64::from(b)).wrapping_mul(0x100_0000_01b3));
            for feature in [hash, hash ^ previous.rotate_left(21)] {
                let mixed = (feature ^ (feature >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
                let bucket = &mut lowest[(mixed >> 58) as usize];
                *bucket = (*bucket).min(mixed & (u64::MAX >> 6));
            }
            previous = hash;
        }
        Self(lowest.map(|hash| if hash == u64::MAX { 0 } else { ((hash >> 16) % 255) as u8 + 1 }))
    }

    /// Roughly the share of words and word pairs that the two texts have in common, from 0 to 100.
    pub fn likeness_percent(&self, other: &Sketch) -> u32 {
        let used = self.0.iter().zip(&other.0).filter(|(a, b)| **a != 0 || **b != 0);
        let (equal, all) = used.fold((0, 0), |(equal, all), (a, b)| (equal + u32::from(a == b), all + 1));
        (equal * 100).checked_div(all).unwrap_or(0)
    }
}

/// One state of a file, and where it came from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub content: Content,
    pub attributes: Attributes,
    pub parents: Vec<VersionId>,
    pub authors: Vec<Arc<str>>,
    /// For people to read. It decides nothing.
    pub recorded: Timestamp,
    pub sketch: Option<Box<Sketch>>,
    /// The text holds conflict marks that a merge put there.
    pub marked: bool,
    /// It was saved over a newer version by an editor that had not loaded it. The parent is what the editor held.
    pub stale: bool,
    /// It holds a save made under a lease, and so wins a dispute with one that does not.
    #[serde(default)]
    pub leased: bool,
}

impl Version {
    pub fn first(content: Content, attributes: Attributes, author: &str, recorded: Timestamp) -> Self {
        let (parents, authors) = (Vec::new(), vec![author.into()]);
        Self {
            content,
            attributes,
            parents,
            authors,
            recorded,
            sketch: None,
            marked: false,
            stale: false,
            leased: false,
        }
    }

    /// One save seen twice, as through two names of a file, gets one id.
    pub fn id(&self, node: NodeId) -> VersionId {
        let identity = (node, self.content, self.attributes, &self.parents, &self.authors);
        let hash = Digest::of(&postcard::to_stdvec(&identity).unwrap_or_default());
        VersionId(std::array::from_fn(|index| if index < 4 { self.content.digest.0[index] } else { hash.0[index] }))
    }

    pub fn author(&self) -> String {
        self.authors.join("+")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sketches_tell_an_edit_from_another_text() {
        let text = |range: std::ops::Range<u32>| range.map(|n| format!("word{n} ")).collect::<String>();
        let likeness = |a: &str, b: &str| Sketch::of(a.as_bytes()).likeness_percent(&Sketch::of(b.as_bytes()));
        assert!(likeness(&text(0..500), &text(20..520)) > 75);
        assert!(likeness(&text(0..500), &text(500..1000)) < 10);
        assert_eq!(likeness("", ""), 0);
    }
}
