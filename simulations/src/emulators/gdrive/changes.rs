//! The change feed. It holds each item's latest state only, and a shared drive's items are in that drive's log alone.

use serde_json::{Value, json};

use super::Exchange;
use super::fields::Mask;
use super::refusal::{Answer, Refusal};
use super::render::{FILE_V3, time};
use super::store::Change;

const PAGE: &str = "kind,nextPageToken,newStartPageToken";
const CHANGE: &str = "kind,changeType,type,fileId,removed,time,driveId,drive";

impl Exchange<'_> {
    /// A token is this, followed by the first position that it has not seen.
    fn token_prefix(&self) -> String {
        format!("{}-", self.store.number("cursor_epoch"))
    }

    pub(super) fn start_page_token(&self) -> Answer {
        self.drive_asked_for()?;
        let token = format!("{}{}", self.token_prefix(), self.store.serial + 1);
        let mask = self.mask(&Mask::of("kind,startPageToken"), "*")?;
        Ok(mask.answer(json!({"kind": "drive#startPageToken", "startPageToken": token})))
    }

    pub(super) fn position(&self) -> Result<u64, Refusal> {
        let token = self.request.param("pageToken").ok_or_else(|| Refusal::required("pageToken"))?;
        let position = token.strip_prefix(&self.token_prefix()).and_then(|position| position.parse().ok());
        position.filter(|position| *position <= self.store.serial + 1).ok_or_else(|| {
            match self.store.setting.switches.choice("bad_cursor_status") {
                "404" => Refusal::not_found("Page token", token),
                "410" => Refusal::new(410, "deleted", "The page token is no longer valid."),
                _ => Refusal::invalid("pageToken"),
            }
        })
    }

    pub(super) fn changes(&self) -> Answer {
        let known = Mask::of(PAGE).with("changes", &Mask::of(CHANGE).with("file", &FILE_V3));
        let mask = self.mask(&known, &format!("{PAGE},changes({CHANGE},file({}))", self.default_file_fields()))?;
        let (drive, size) = (self.drive_asked_for()?, self.page_size(100)?);
        self.includes_all_drives(drive.is_some())?;
        let wanted = mask.child("changes").and_then(|change| change.child("file"));
        let with_removed = self.request.param("includeRemoved") != Some("false");
        let shows = self.store.shows("feed_lag_calls");
        let (mut changes, mut next, mut key) = (Vec::new(), self.store.serial + 1, "newStartPageToken");
        for (position, change) in self.store.log.range(self.position()?..) {
            if change.drive.as_deref() != drive {
                continue;
            }
            if !shows(change.made_at_call) {
                next = *position;
                break;
            }
            if changes.len() == size {
                (next, key) = (*position, "nextPageToken");
                break;
            }
            changes.extend(Some(self.render_change(change, wanted)).filter(|c| with_removed || c["removed"] == false));
        }
        Ok(mask.answer(
            json!({"kind": "drive#changeList", "changes": changes, key: format!("{}{next}", self.token_prefix())}),
        ))
    }

    fn render_change(&self, change: &Change, wanted: Option<&Mask>) -> Value {
        let item = self.store.items.get(&change.id).filter(|item| item.drive == change.drive);
        json!({
            "kind": "drive#change", "changeType": "file", "type": "file", "fileId": change.id,
            "time": time(change.time), "removed": item.is_none(), "file": item.map(|item| self.render(item, wanted)),
        })
    }
}
