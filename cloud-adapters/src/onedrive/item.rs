//! Graph's description of a file or folder.

use protocol::{Fault, Timestamp};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use crate::cloud::kit::{Node, NodeKind, RemoteFile};

/// The feed leaves out different fields on each kind of account, so only the id can be counted on.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct DriveItem {
    pub id: String,
    pub name: Option<String>,
    /// Folders have been listed with negative sizes.
    size: Option<i64>,
    /// Changes with the content, the name or the folder, and now and then by itself.
    pub e_tag: Option<String>,
    /// Changes with the content.
    pub c_tag: Option<String>,
    parent_reference: Option<Parent>,
    file_system_info: Option<Times>,
    file: Option<FileFacet>,
    folder: Option<IgnoredAny>,
    root: Option<IgnoredAny>,
    deleted: Option<IgnoredAny>,
    package: Option<IgnoredAny>,
    remote_item: Option<IgnoredAny>,
}

#[derive(Clone, Deserialize)]
struct Parent {
    id: Option<String>,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Times {
    last_modified_date_time: Option<String>,
}

#[derive(Clone, Deserialize)]
struct FileFacet {
    hashes: Option<Hashes>,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Hashes {
    quick_xor_hash: Option<String>,
}

/// The `fileSystemInfo` that sets a modification time. Only whole seconds are sure to be kept.
pub(super) fn times(modified: Timestamp) -> Value {
    json!({"lastModifiedDateTime": Timestamp::from_parts(modified.parts().0, 0).civil().to_string()})
}

impl DriveItem {
    /// Empty for the top of the drive.
    pub fn parent(&self) -> &str {
        self.parent_reference.as_ref().and_then(|parent| parent.id.as_deref()).unwrap_or_default()
    }

    pub fn is_deleted(&self) -> bool {
        self.deleted.is_some()
    }

    fn why_foreign(&self) -> Option<&'static str> {
        match self {
            Self { remote_item: Some(_), .. } => Some("it is a shortcut into another drive"),
            Self { package: Some(_), .. } => Some("it is a OneNote notebook or another package"),
            Self { file: None, folder: None, root: None, .. } => Some("it is neither a file nor a folder"),
            _ => None,
        }
    }

    pub fn is_file(&self) -> bool {
        self.why_foreign().is_none() && self.file.is_some()
    }

    pub fn is_folder(&self) -> bool {
        self.why_foreign().is_none() && self.file.is_none()
    }

    pub fn size(&self) -> Option<u64> {
        self.size?.try_into().ok()
    }

    pub fn hash(&self) -> Option<&str> {
        self.file.as_ref()?.hashes.as_ref()?.quick_xor_hash.as_deref().filter(|hash| !hash.is_empty())
    }

    /// The hash is no part of it: two files with one hash are easy to come by.
    pub fn revision(&self) -> Option<String> {
        let tag = self.c_tag.as_ref().or(self.e_tag.as_ref()).filter(|_| self.is_file())?;
        Some(format!("{} {} {tag}", self.id, self.size()?))
    }

    /// Whether an entry of the feed says all that a lookup would.
    pub fn is_complete(&self) -> bool {
        self.name.is_some() && (!self.is_file() || self.c_tag.is_some() && self.size().is_some())
    }

    fn modified(&self) -> Option<Timestamp> {
        let time: jiff::Timestamp = self.file_system_info.as_ref()?.last_modified_date_time.as_ref()?.parse().ok()?;
        time.as_nanosecond().try_into().ok().map(Timestamp)
    }

    /// Whether it is in the same place as a node, and holds the same.
    pub fn is_still(&self, node: &Node) -> bool {
        let revision = node.file().map(|file| &file.revision);
        self.parent() == node.parent && self.name.as_ref() == Some(&node.name) && self.revision().as_ref() == revision
    }

    pub fn node(&self) -> Result<Node, Fault> {
        let lacks = |field| Fault::other(format!("OneDrive described an item without its {field}"));
        let kind = match self.why_foreign() {
            Some(why) => NodeKind::Foreign { why: why.into() },
            None if self.is_folder() => NodeKind::Folder,
            None => NodeKind::File(RemoteFile {
                size: self.size().ok_or_else(|| lacks("size"))?,
                revision: self.revision().ok_or_else(|| lacks("tag"))?,
                modified: self.modified(),
                hash: self.hash().map(Into::into),
                tag: self.e_tag.clone(),
            }),
        };
        let name = self.name.clone().ok_or_else(|| lacks("name"))?;
        Ok(Node { id: self.id.clone(), parent: self.parent().into(), name, kind, created: None, sequence: None })
    }
}
