//! Ids. The 128-bit ones are unique across servers; the numbered ones belong to one share.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Gives a byte array a compact serialised form and hexadecimal display.
macro_rules! byte_array {
    ($(#[$doc:meta])* $name:ident, $len:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $name(pub [u8; $len]);

        impl Ord for $name {
            #[inline]
            fn cmp(&self, other: &Self) -> std::cmp::Ordering {
                $crate::ids::compare(&self.0, &other.0)
            }
        }

        impl PartialOrd for $name {
            #[inline]
            fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
                Some(self.cmp(other))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&self.to_string()[$len * 2 - 8..])
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_bytes(&self.0)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_bytes($crate::ids::ExactBytes::<$len>).map(Self)
            }
        }
    };
}
pub(crate) use byte_array;

/// Byte by byte. Ids are the keys of every tree, and a call of `memcmp` costs more than comparing their first word.
#[inline]
pub(crate) fn compare<const N: usize>(one: &[u8; N], other: &[u8; N]) -> std::cmp::Ordering {
    const { assert!(N.is_multiple_of(8)) };
    let word = |bytes: &[u8; 8]| u64::from_be_bytes(*bytes);
    one.as_chunks().0.iter().map(word).cmp(other.as_chunks().0.iter().map(word))
}

pub(crate) struct ExactBytes<const N: usize>;

impl<'de, const N: usize> serde::de::Visitor<'de> for ExactBytes<N> {
    type Value = [u8; N];

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{N} bytes")
    }

    fn visit_bytes<E: serde::de::Error>(self, bytes: &[u8]) -> Result<[u8; N], E> {
        bytes.try_into().map_err(|_| E::invalid_length(bytes.len(), &self))
    }

    /// JSON has no bytes, and writes them as a list of numbers.
    fn visit_seq<A: serde::de::SeqAccess<'de>>(self, mut list: A) -> Result<[u8; N], A::Error> {
        let mut bytes = [0; N];
        for (index, byte) in bytes.iter_mut().enumerate() {
            *byte = list.next_element()?.ok_or_else(|| serde::de::Error::invalid_length(index, &self))?;
        }
        Ok(bytes)
    }
}

byte_array!(
    /// One shared folder.
    ShareId, 16
);
byte_array!(
    /// One copy of a share.
    ReplicaId, 16
);
byte_array!(
    /// One process that moves bytes, and the content it holds.
    ProxyId, 16
);
byte_array!(
    /// A place on the network where replicas are: one cloud, one S3 endpoint, or one machine's disks.
    SiteId, 16
);
byte_array!(
    /// One name in a tree. It lasts through moves. A folder has one name, so this is also the folder's id.
    EntryId, 16
);
byte_array!(
    /// One file, which may have several names.
    NodeId, 16
);
byte_array!(
    /// One version of a file. It starts with the content's digest, so "the lower id wins" depends on content alone.
    VersionId, 16
);

impl SiteId {
    pub fn named(name: &str) -> Self {
        let hash = blake3::hash(name.as_bytes());
        Self(std::array::from_fn(|index| hash.as_bytes()[index]))
    }
}

impl EntryId {
    pub const ROOT: EntryId = EntryId([0; 16]);
}

impl VersionId {
    /// The form that people see and type. It is the id's end, which differs between versions of equal content.
    pub fn short(&self) -> String {
        format!("{self:?}")
    }
}

/// A recorded decision to change a replica. Later intents have higher numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct IntentId(pub u64);

/// One unbroken connection of a proxy to the control server. Its orders end with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SessionId(pub u64);

/// Pairs an order with its report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TaskId(pub u64);

/// The only source of randomness in deciding code: one seed gives one run.
#[derive(Clone, Debug)]
pub struct IdSource {
    seed: [u8; 32],
    drawn: u64,
}

impl IdSource {
    pub fn new(seed: [u8; 32]) -> Self {
        Self { seed, drawn: 0 }
    }

    pub fn draw(&mut self) -> [u8; 16] {
        self.drawn += 1;
        let hash = blake3::keyed_hash(&self.seed, &self.drawn.to_le_bytes());
        std::array::from_fn(|index| hash.as_bytes()[index])
    }
}
