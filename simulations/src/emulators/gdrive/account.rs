//! What concerns the whole account: its space, its shared drives, and what other people do to its items.

use serde_json::{Map, Value, json};

use super::Exchange;
use super::fields::Mask;
use super::refusal::{Answer, Refusal};
use super::render::time;
use super::store::{Item, Mark, NATIVE};
use crate::emulators::wire::Response;

const USUAL_QUOTA_BYTES: u64 = 15 << 30;
const ABOUT: &str = "kind,user,storageQuota(limit,usage,usageInDrive,usageInDriveTrash),exportFormats,importFormats,\
    maxUploadSize,canCreateDrives";
const DRIVE: &str = "kind,id,name,createdTime,hidden,capabilities,restrictions";
const PDF: &str = "application/pdf";
const EXPORTS: &[(&str, &[&str])] = &[
    ("document", &["application/vnd.openxmlformats-officedocument.wordprocessingml.document", "text/plain", PDF]),
    ("spreadsheet", &["application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", "text/csv", PDF]),
    ("presentation", &["application/vnd.openxmlformats-officedocument.presentationml.presentation", PDF]),
];

pub(super) fn export_formats(mime: &str) -> Option<&'static [&'static str]> {
    let kind = mime.strip_prefix(NATIVE)?;
    EXPORTS.iter().find(|(known, _)| *known == kind).map(|(_, formats)| *formats)
}

fn render_drive(root: &Item) -> Value {
    json!({"kind": "drive#drive", "id": root.id, "name": root.name, "createdTime": time(root.created), "hidden": false})
}

impl Exchange<'_> {
    pub(super) fn user_info(&self) -> Response {
        let user = &self.store.setting.user;
        let id = format!("1{:020}", user.mark);
        Response::json(200, &json!({"sub": id, "name": user.name, "email": user.email, "email_verified": true}))
    }

    pub(super) fn about(&self) -> Answer {
        let user = &self.store.setting.user;
        self.request.param("fields").ok_or_else(|| Refusal::required("fields"))?;
        let limit = self.store.setting.switches.number("quota_bytes").unwrap_or(USUAL_QUOTA_BYTES).to_string();
        let (usage, trash) = (self.store.bytes_charged().to_string(), self.store.bytes_used(true).to_string());
        let exports: Map<_, _> = EXPORTS.iter().map(|(kind, all)| (format!("{NATIVE}{kind}"), json!(all))).collect();
        let imports: Map<_, _> =
            EXPORTS.iter().map(|(kind, all)| (all[0].into(), json!([format!("{NATIVE}{kind}")]))).collect();
        Ok(self.mask(&Mask::of(ABOUT), "*")?.answer(json!({
            "kind": "drive#about",
            "user": {
                "kind": "drive#user", "displayName": user.name, "emailAddress": user.email, "me": true,
                "permissionId": format!("{:020}", 1_234_567_890_123_456_789 + u64::from(user.mark)),
            },
            "storageQuota": {"limit": limit, "usage": usage, "usageInDrive": usage, "usageInDriveTrash": trash},
            "exportFormats": exports, "importFormats": imports, "maxUploadSize": "5497558138880",
            "canCreateDrives": true,
        })))
    }

    pub(super) fn list_drives(&self) -> Answer {
        let known = Mask::of("kind,nextPageToken").with("drives", &Mask::of(DRIVE));
        let mask = self.mask(&known, "kind,nextPageToken,drives(kind,id,name)")?;
        let first = self.request.param("pageToken").unwrap_or_default();
        let mut rest = self.store.drives().filter(|drive| drive.id.as_str() >= first);
        let page: Value = rest.by_ref().take(self.page_size(10)?.min(100)).map(render_drive).collect();
        Ok(mask.answer(
            json!({"kind": "drive#driveList", "drives": page, "nextPageToken": rest.next().map(|next| &next.id)}),
        ))
    }

    pub(super) fn get_drive(&self, id: &str) -> Answer {
        let root = self.store.drives().find(|drive| drive.id == id);
        let root = root.ok_or_else(|| Refusal::not_found("Shared drive", id))?;
        Ok(self.mask(&Mask::of(DRIVE), "kind,id,name")?.answer(render_drive(root)))
    }

    pub(super) fn create_drive(&mut self) -> Answer {
        let request_id = self.request.param("requestId").ok_or_else(|| Refusal::required("requestId"))?;
        let body = self.json_body()?;
        let name = body.get("name").and_then(Value::as_str).ok_or_else(|| Refusal::required("name"))?;
        if !self.store.drive_requests.insert(request_id.into()) {
            return Err(Refusal::new(409, "duplicate", "A shared drive was already made for this request."));
        }
        let id = self.store.add_drive(name);
        self.get_drive(&id)
    }

    pub(super) fn mark(&mut self, id: &str) -> Answer {
        let item = self.store.items.get(id).filter(|item| item.parent.is_some());
        let item = item.ok_or_else(|| Refusal::not_found("File", id))?.clone();
        let mark = match self.request.param("mark").unwrap_or_default() {
            "none" => None,
            "foreign" => Some(Mark::Foreign),
            "read_only" => Some(Mark::ReadOnly),
            "abusive" => Some(Mark::Abusive),
            "over_downloaded" => Some(Mark::OverDownloaded),
            "link_shared" => Some(Mark::LinkShared),
            _ => {
                let marks = "none, foreign, read_only, abusive, over_downloaded or link_shared";
                return Err(Refusal::bad_request(format!("mark takes {marks}")));
            }
        };
        self.store.save(Item { mark, ..item })?;
        Ok(Response::empty(204))
    }
}
