//! A file as each version of the API describes it.

use std::sync::LazyLock;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::Exchange;
use super::account::export_formats;
use super::fields::Mask;
use super::refusal::Refusal;
use super::store::{Item, Mark};
use crate::emulators::wire::Response;

const IN_BOTH: &str = "kind,id,mimeType,description,explicitlyTrashed,version,headRevisionId,md5Checksum,sha1Checksum,\
    sha256Checksum,driveId,teamDriveId,resourceKey,capabilities,contentRestrictions,ownedByMe,owners,shared,spaces,\
    shortcutDetails(targetId,targetMimeType,targetResourceKey),exportLinks,properties,originalFilename,fileExtension,\
    fullFileExtension,quotaBytesUsed,lastModifyingUser,sharingUser,trashingUser,permissions,permissionIds,iconLink,\
    thumbnailLink,hasThumbnail,webContentLink,webViewLink,folderColorRgb,writersCanShare,isAppAuthorized,labelInfo,\
    copyRequiresWriterPermission,hasAugmentedPermissions,linkShareMetadata,imageMediaMetadata,videoMediaMetadata";
const IN_V3: &str = "name,parents,size,trashed,trashedTime,starred,createdTime,modifiedTime,modifiedByMe,\
    modifiedByMeTime,viewedByMe,viewedByMeTime,sharedWithMeTime,appProperties,contentHints";
const IN_V2: &str = "etag,title,parents(kind,id,isRoot,selfLink,parentLink),fileSize,labels,createdDate,modifiedDate,\
    trashedDate,downloadUrl,selfLink,alternateLink,editable,copyable";

pub(super) static FILE_V3: LazyLock<Mask> = LazyLock::new(|| Mask::of(&format!("{IN_BOTH},{IN_V3}")));
pub(super) static FILE_V2: LazyLock<Mask> = LazyLock::new(|| Mask::of(&format!("{IN_BOTH},{IN_V2}")));

pub(super) fn time(time: Timestamp) -> String {
    format!("{time:.3}")
}

impl Exchange<'_> {
    pub(super) fn default_file_fields(&self) -> &'static str {
        if self.store.is("default_fields", "basic") { "kind,id,name,mimeType" } else { "id" }
    }

    pub(super) fn file_mask(&self) -> Result<Mask, Refusal> {
        self.mask(self.by_version(&FILE_V3, &FILE_V2), self.default_file_fields())
    }

    pub(super) fn answer_file(&self, item: &Item, mask: &Mask) -> Response {
        let response = mask.answer(self.render(item, Some(mask)));
        if self.is_v2() { response.with("etag", &item.etag()) } else { response }
    }

    /// `wanted` only saves work: the caller still has to apply it.
    pub(super) fn render(&self, item: &Item, wanted: Option<&Mask>) -> Value {
        let wants = |name| wanted.is_some_and(|mask| mask.child(name).is_some());
        let content = item.head().map(|head| &head.content);
        let hashed = |name| content.filter(|_| wants(name) && self.store.is("hashes", "all"));
        let size = content.map(|content| content.bytes.len().to_string());
        let editable = item.mark != Some(Mark::ReadOnly);
        let owned = editable && item.mark != Some(Mark::Foreign);
        let link = |format: &&str| {
            let query = form_urlencoded::Serializer::new(String::new()).append_pair("mimeType", format).finish();
            (format.to_string(), json!(format!("{}/drive/v3/files/{}/export?{query}", self.request.origin, item.id)))
        };
        let mut file = json!({
            "kind": "drive#file",
            "id": item.id,
            "mimeType": item.mime,
            "explicitlyTrashed": item.explicitly_trashed,
            "version": item.version.to_string(),
            "headRevisionId": item.head().map(|head| &head.id),
            "md5Checksum": content.filter(|_| wants("md5Checksum")).map(|content| content.md5()),
            "sha1Checksum": hashed("sha1Checksum").map(|content| content.sha1()),
            "sha256Checksum": hashed("sha256Checksum").map(|content| content.sha256()),
            "driveId": item.drive,
            "resourceKey": (item.mark == Some(Mark::LinkShared)).then(|| item.resource_key()),
            "ownedByMe": item.drive.is_none().then_some(owned),
            "spaces": ["drive"],
            "exportLinks": export_formats(&item.mime).map(|formats| Value::Object(formats.iter().map(link).collect())),
        });
        if wants("capabilities") {
            let removable = owned && item.parent.is_some();
            file["capabilities"] = json!({
                "canEdit": editable, "canModifyContent": editable, "canRename": editable, "canDownload": true,
                "canMoveItemWithinDrive": editable, "canReadRevisions": editable && !item.is_folder(),
                "canTrash": removable, "canUntrash": removable, "canDelete": removable, "canCopy": !item.is_folder(),
                "canAddChildren": editable && item.is_folder(), "canListChildren": item.is_folder(),
            });
        }
        let (trashed, created, modified) = (self.store.is_trashed(item), time(item.created), time(item.modified));
        if self.is_v2() {
            let is_root = |id: &String| self.store.items.get(id).is_some_and(|parent| parent.parent.is_none());
            let reference = |id| json!({"kind": "drive#parentReference", "id": id, "isRoot": is_root(id)});
            file["parents"] = item.parent.iter().map(reference).collect();
            file["labels"] = json!({"trashed": trashed});
            (file["etag"], file["title"], file["fileSize"]) = (json!(item.etag()), json!(item.name), json!(size));
            (file["createdDate"], file["modifiedDate"]) = (json!(created), json!(modified));
            file["description"] = json!(item.extras.get("description"));
            file["shortcutDetails"] = json!(item.extras.get("shortcutDetails"));
        } else {
            file["parents"] = json!(item.parent.as_ref().map(|id| [id]));
            (file["name"], file["size"], file["trashed"]) = (json!(item.name), json!(size), json!(trashed));
            (file["createdTime"], file["modifiedTime"]) = (json!(created), json!(modified));
            item.extras.iter().for_each(|(name, value)| file[name] = value.clone());
        }
        file
    }
}
