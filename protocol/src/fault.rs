//! Why work on a replica did not succeed, in the terms that the control server acts on.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FaultKind {
    /// The replica no longer holds what was seen. Nothing was changed.
    LostRace,
    /// A folder to be removed still holds something. Nothing was changed.
    NotEmpty,
    /// Another program is writing the file. Nothing was changed.
    Busy,
    /// This one file was refused: its permissions, name or size. Nothing was changed.
    Refused,
    /// No proxy holds the content that is needed, and no replica was named that does. Nothing was changed.
    NotHeld,
    /// No space is left. Nothing was changed.
    Full,
    /// The replica's root is gone. Nothing was changed.
    RootMissing,
    /// The replica's root is not the one that joined the share. Nothing was changed.
    RootReplaced,
    /// The replica's credentials, address or ignore rules are wrong. Nothing was changed.
    Misconfigured,
    /// The cloud asks for a pause. Nothing was changed.
    Throttled(Duration),
    /// The whole replica does not answer. A change may have been made.
    Unreachable,
    /// Anything else. A change may have been made.
    Other,
}

impl FaultKind {
    pub fn may_have_landed(self) -> bool {
        matches!(self, Self::Unreachable | Self::Other)
    }

    /// Whether every other file of the replica would fail in the same way.
    pub fn stops_replica(self) -> bool {
        matches!(
            self,
            Self::RootMissing | Self::RootReplaced | Self::Misconfigured | Self::Throttled(_) | Self::Unreachable
        )
    }
}

/// The message gives the cause, and the remedy where one is known. Whoever shows it adds the replica and the path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Fault {
    pub kind: FaultKind,
    pub message: String,
}

impl Fault {
    pub fn new(kind: FaultKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub fn other(message: impl Into<String>) -> Self {
        Self::new(FaultKind::Other, message)
    }

    pub fn lost_race() -> Self {
        Self::new(FaultKind::LostRace, "it keeps changing, or something that is not synced is in its place")
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind::*;
        let kind = match error.kind() {
            StorageFull | QuotaExceeded => FaultKind::Full,
            PermissionDenied | ReadOnlyFilesystem | FileTooLarge | InvalidFilename => FaultKind::Refused,
            ResourceBusy | ExecutableFileBusy => FaultKind::Busy,
            DirectoryNotEmpty => FaultKind::NotEmpty,
            _ => FaultKind::Other,
        };
        Self::new(kind, error.to_string())
    }
}

/// The innermost cause, which is the one that tells a person something.
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
