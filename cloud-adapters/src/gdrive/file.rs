//! Drive's description of a file, in the spelling of either API version.

use protocol::Timestamp;
use serde::Deserialize;

use crate::cloud::kit::{Delta, Node, NodeKind, RemoteFile};

pub(super) const FOLDER_TYPE: &str = "application/vnd.google-apps.folder";
const SHORTCUT_TYPE: &str = "application/vnd.google-apps.shortcut";
const NATIVE_TYPE_PREFIX: &str = "application/vnd.google-apps.";

pub(super) const FIELDS: &str = "id,name,parents,mimeType,version,headRevisionId,size,md5Checksum,createdTime,\
                                 modifiedTime,trashed,explicitlyTrashed,driveId";
pub(super) const V2_FIELDS: &str =
    "id,title,parents,mimeType,version,headRevisionId,fileSize,md5Checksum,createdDate,modifiedDate,labels,etag";

#[derive(Clone, Deserialize)]
#[serde(untagged)]
enum Parent {
    Id(String),
    V2 { id: String },
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Labels {
    trashed: bool,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct File {
    pub id: String,
    #[serde(alias = "title")]
    pub name: String,
    #[serde(default)]
    parents: Vec<Parent>,
    pub mime_type: String,
    version: Option<String>,
    pub head_revision_id: Option<String>,
    #[serde(alias = "fileSize")]
    size: Option<String>,
    pub md5_checksum: Option<String>,
    #[serde(alias = "createdDate")]
    created_time: Option<String>,
    #[serde(alias = "modifiedDate")]
    modified_time: Option<String>,
    #[serde(default)]
    trashed: bool,
    #[serde(default)]
    labels: Labels,
    #[serde(default)]
    pub explicitly_trashed: bool,
    pub drive_id: Option<String>,
    /// Only v2 has one.
    pub etag: Option<String>,
}

pub(super) fn parse_time(text: Option<&str>) -> Option<Timestamp> {
    Some(Timestamp(text?.parse::<jiff::Timestamp>().ok()?.as_nanosecond().try_into().ok()?))
}

/// The hash is part of it, because an app can change a revision's bytes and keep its id.
pub(super) fn revision_of(revision_id: &str, md5: &str) -> String {
    format!("{revision_id}:{md5}")
}

/// Whether an item still has the place and the content that were seen.
pub(super) fn is_unchanged(seen: &Node, now: &Node) -> bool {
    (&seen.parent, &seen.name) == (&now.parent, &now.name) && has_same_content(seen, now)
}

pub(super) fn has_same_content(seen: &Node, now: &Node) -> bool {
    seen.file().map(|file| &file.revision) == now.file().map(|file| &file.revision)
}

impl File {
    /// Empty for the top of a drive, and for an item whose folder we may not see.
    pub fn parent(&self) -> &str {
        self.parents.first().map_or("", |(Parent::Id(id) | Parent::V2 { id })| id)
    }

    pub fn version(&self) -> Option<u64> {
        self.version.as_ref()?.parse().ok()
    }

    pub fn is_trashed(&self) -> bool {
        self.trashed || self.labels.trashed
    }

    pub fn has_md5(&self, md5: &str) -> bool {
        self.md5_checksum.as_deref() == Some(md5)
    }

    fn kind(&self) -> NodeKind {
        let foreign = |what: &str| NodeKind::Foreign { why: format!("it is {what}, which is left alone") };
        let size = self.size.as_ref().and_then(|size| size.parse().ok());
        match (self.mime_type.as_str(), size, &self.md5_checksum) {
            (FOLDER_TYPE, ..) => NodeKind::Folder,
            (SHORTCUT_TYPE, ..) => foreign("a shortcut"),
            (native, ..) if native.starts_with(NATIVE_TYPE_PREFIX) => foreign("a Google document with no bytes"),
            (_, Some(size), Some(md5)) => NodeKind::File(RemoteFile {
                revision: revision_of(self.head_revision_id.as_deref().unwrap_or_default(), md5),
                size,
                modified: parse_time(self.modified_time.as_deref()),
                hash: Some(md5.clone()),
                tag: self.head_revision_id.clone(),
            }),
            _ => foreign("a file for which Drive lists no size or no hash"),
        }
    }

    pub fn node(&self) -> Node {
        Node {
            id: self.id.clone(),
            parent: self.parent().into(),
            name: self.name.clone(),
            kind: self.kind(),
            created: parse_time(self.created_time.as_deref()),
            sequence: self.version(),
        }
    }

    pub fn delta(&self) -> Delta {
        if self.is_trashed() { Delta::Gone(self.id.clone()) } else { Delta::Put(self.node()) }
    }
}
