//! Items and drives as JSON, with the fields that each kind of account leaves out.

use base64::Engine;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::Visit;
use super::drive::{Id, ROOT, Special};

const QUOTA_BYTES_USUAL: u64 = 1 << 40;

pub fn time(at: Timestamp) -> String {
    format!("{at:.0}")
}

pub fn omit(object: &mut Value, fields: &[&str]) {
    if let Some(object) = object.as_object_mut() {
        object.retain(|field, _| !fields.contains(&field.as_str()));
    }
}

impl Visit<'_> {
    fn tag(&self, mark: &str, id: Id, clock: u64) -> String {
        match self.is_personal() {
            true => base64::prelude::BASE64_STANDARD_NO_PAD.encode(format!("{mark}{}.{clock}", self.item_id(id))),
            false => format!("\"{mark}{{5EAF00D5-0000-4000-8000-{id:012X}}},{clock}\""),
        }
    }

    pub fn e_tag(&self, id: Id) -> String {
        self.tag("", id, self.state.drive.items[id].changed)
    }

    pub fn c_tag(&self, id: Id) -> Option<String> {
        let item = &self.state.drive.items[id];
        let present = item.is_file() || (self.is_personal() && self.is("folder_ctag", "present"));
        present.then(|| self.tag("c:", id, item.content_changed))
    }

    fn drive_type(&self) -> &'static str {
        if self.is("account", "library") { "documentLibrary" } else { self.switches.choice("account") }
    }

    pub fn render_user(&self) -> Value {
        json!({"id": self.user_id(), "displayName": self.user.name, "mail": null, "userPrincipalName": self.user.email})
    }

    pub fn render_drive(&self) -> Value {
        let total = self.switches.number("quota_bytes").unwrap_or(QUOTA_BYTES_USUAL);
        let used = self.state.drive.size(ROOT);
        let (total, used) = if self.is("quota_report", "zeros") { (0, 0) } else { (total, used) };
        let state = match used.saturating_mul(100).checked_div(total).unwrap_or(0) {
            0..90 => "normal",
            90..99 => "nearing",
            99 => "critical",
            _ => "exceeded",
        };
        let remaining = total.saturating_sub(used);
        json!({
            "id": self.drive_id(),
            "name": "OneDrive",
            "driveType": self.drive_type(),
            "owner": {"user": {"id": self.user_id(), "displayName": self.user.name}},
            "quota": {"total": total, "used": used, "remaining": remaining, "deleted": 0, "state": state},
        })
    }

    fn parent_reference(&self, id: Id) -> Value {
        let varies = self.is_personal() && self.is("drive_id", "varying") && id % 2 == 1;
        let drive_id = if varies { self.drive_id()[1..].to_uppercase() } else { self.drive_id() };
        let mut reference = json!({"driveId": drive_id, "driveType": self.drive_type()});
        if let Some(parent) = self.state.drive.items[id].parent {
            reference["id"] = self.item_id(parent).into();
            reference["path"] = format!("/drive/root:{}", self.state.drive.path(ROOT, parent)).into();
        }
        reference
    }

    /// Every field, whatever was selected.
    pub fn render_whole(&self, id: Id) -> Value {
        let item = &self.state.drive.items[id];
        let [created, modified] = item.client_times.map(time);
        let mut value = json!({
            "id": self.item_id(id),
            "name": item.name,
            "size": self.state.drive.size(id),
            "eTag": self.e_tag(id),
            "createdDateTime": time(item.created_at),
            "lastModifiedDateTime": time(item.modified_at),
        });
        value["parentReference"] = self.parent_reference(id);
        value["fileSystemInfo"] = json!({"createdDateTime": created, "lastModifiedDateTime": modified});
        if let Some(tag) = self.c_tag(id) {
            value["cTag"] = tag.into();
        }
        match (item.versions.last(), item.special) {
            (_, Some(Special::Notebook)) => value["package"] = json!({"type": "oneNote"}),
            (_, Some(Special::Shortcut)) => {
                let drive = json!({"driveId": "5a17ed0ddba11f00", "driveType": self.drive_type()});
                value["remoteItem"] =
                    json!({"id": "5A17ED0DDBA11F00!7", "folder": {"childCount": 1}, "parentReference": drive});
            }
            (Some(version), _) => {
                value["file"] = json!({"mimeType": "application/octet-stream"});
                if self.is("hashes", "present") {
                    value["file"]["hashes"] = json!({"quickXorHash": version.hash});
                }
                value["@microsoft.graph.downloadUrl"] = self.download_link(id, None).into();
            }
            (None, _) => value["folder"] = json!({"childCount": item.children.len()}),
        }
        if item.special == Some(Special::Malware) {
            value["malware"] = json!({"description": "Emulated"});
        }
        if id == ROOT {
            value["root"] = json!({});
        }
        value
    }

    pub fn select(&self, mut value: Value) -> Value {
        if let (Some(wanted), Some(object)) = (self.request.param("$select"), value.as_object_mut()) {
            object.retain(|field, _| wanted.split(',').any(|name| name.trim().eq_ignore_ascii_case(field)));
        }
        value
    }

    pub fn render(&self, id: Id) -> Value {
        self.select(self.render_whole(id))
    }

    /// Business lists its shortcuts only to a client that asks for them.
    pub fn is_listed(&self, id: Id) -> bool {
        self.state.drive.items[id].special != Some(Special::Shortcut)
            || self.is_personal()
            || self.prefers("Include-Feature=AddToOneDrive")
    }

    pub fn prefers(&self, wish: &str) -> bool {
        let mut headers = self.request.headers.get_all("prefer").iter().filter_map(|value| value.to_str().ok());
        headers.any(|wishes| wishes.split([',', ';']).any(|one| one.trim().eq_ignore_ascii_case(wish)))
    }
}
