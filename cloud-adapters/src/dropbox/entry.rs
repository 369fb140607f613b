//! Dropbox's description of a file, a folder or a deletion, and how it compares paths.

use protocol::{Fault, Timestamp};
use serde::Deserialize;
use serde::de::IgnoredAny;
use unicode_normalization::UnicodeNormalization;

use crate::cloud::kit::{Done, Node, NodeKind, RemoteFile, Spot};

#[derive(Clone, Deserialize)]
pub struct Entry {
    /// A route that can give only one kind leaves this out, and a batch puts `success` here.
    #[serde(rename = ".tag")]
    tag: Option<String>,
    pub name: String,
    /// Absent on what is not mounted.
    path_lower: Option<String>,
    #[serde(default)]
    pub id: String,
    pub rev: Option<String>,
    #[serde(default)]
    size: u64,
    client_modified: Option<String>,
    pub content_hash: Option<String>,
    is_downloadable: Option<bool>,
    symlink_info: Option<IgnoredAny>,
    #[serde(default)]
    sharing_info: Sharing,
}

#[derive(Clone, Default, Deserialize)]
struct Sharing {
    shared_folder_id: Option<String>,
    parent_shared_folder_id: Option<String>,
    #[serde(default)]
    no_access: bool,
}

/// Paths or names with one key are the same to Dropbox.
pub fn key_of(path: &str) -> String {
    if path.is_ascii() {
        path.to_ascii_lowercase()
    } else {
        dbxcase::dbx_str_lowercase(&path.nfc().collect::<String>())
    }
}

/// The path above, and the last name.
pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

pub fn is_below(key: &str, top: &str) -> bool {
    key.strip_prefix(top).is_some_and(|rest| rest.starts_with('/'))
}

pub fn join(folder: &Spot, name: &str) -> String {
    format!("{}/{name}", folder.path)
}

impl Entry {
    pub fn key(&self) -> Option<String> {
        self.path_lower.as_deref().map(key_of)
    }

    pub fn is_deleted(&self) -> bool {
        self.tag.as_deref() == Some("deleted")
    }

    pub fn is_folder(&self) -> bool {
        self.rev.is_none() && self.tag.as_deref().is_none_or(|tag| tag == "folder")
    }

    pub fn is_shared_folder(&self) -> bool {
        self.sharing_info.shared_folder_id.is_some()
    }

    pub fn shared_folder_above(&self) -> Option<&str> {
        self.sharing_info.parent_shared_folder_id.as_deref()
    }

    /// A shared folder is a namespace, whose id all its members see. An item's own id counts only within its namespace
    /// or account.
    pub fn global_id(&self, account_id: &str) -> String {
        match (&self.sharing_info.shared_folder_id, self.shared_folder_above()) {
            (Some(namespace), _) => format!("namespace {namespace}"),
            (None, Some(namespace)) => format!("namespace {namespace} {}", self.id),
            (None, None) => format!("account {account_id} {}", self.id),
        }
    }

    fn kind(&self) -> NodeKind {
        let foreign = |why: &str| NodeKind::Foreign { why: why.into() };
        match &self.rev {
            None if self.sharing_info.no_access => foreign("this account may not open this Dropbox folder"),
            None if self.is_folder() => NodeKind::Folder,
            None => foreign("it is neither a file nor a folder"),
            Some(_) if self.symlink_info.is_some() => foreign("it is a symbolic link"),
            Some(_) if self.is_downloadable == Some(false) => foreign("it is an online document, such as a Paper doc"),
            Some(rev) => {
                let modified = self.client_modified.as_ref().and_then(|time| time.parse::<jiff::Timestamp>().ok());
                NodeKind::File(RemoteFile {
                    revision: self.content_hash.as_ref().unwrap_or(rev).clone(),
                    size: self.size,
                    modified: modified.map(|time| Timestamp::from_parts(time.as_second(), 0)),
                    hash: None,
                    tag: Some(rev.clone()),
                })
            }
        }
    }

    pub fn node(&self, parent: &str) -> Option<Node> {
        let (id, parent, name) = (self.id.clone(), parent.into(), self.name.clone());
        (!id.is_empty() && !self.is_deleted()).then(|| Node {
            id,
            parent,
            name,
            kind: self.kind(),
            created: None,
            sequence: None,
        })
    }

    pub fn result_in(&self, folder: &Spot) -> Done {
        self.node(&folder.id).map(Some).ok_or_else(|| Fault::other("Dropbox's answer names no file or folder"))
    }

    /// Whether both are files, with the same bytes.
    pub fn has_content_of(&self, node: &Node) -> bool {
        matches!((self.kind(), node.file()), (NodeKind::File(own), Some(other)) if own.revision == other.revision)
    }
}
