//! `filemanager`: copy, move, rename and delete, each entry on its own.

use serde_json::{Value, json};

use super::disk::OnTaken;
use super::reply::Refusal;
use super::{Baidu, Fields};

const SOME_ENTRIES_FAILED: i64 = 12;

pub(super) fn parse_ondup(ondup: Option<&str>) -> Result<OnTaken, Refusal> {
    match ondup {
        None | Some("fail") => Ok(OnTaken::Fail),
        Some("newcopy") => Ok(OnTaken::Rename),
        Some("overwrite") => Ok(OnTaken::Overwrite),
        Some(_) => Err(Refusal::BadParameter),
    }
}

impl Baidu {
    pub(super) async fn manage(&self, query: Fields<'_>, form: Fields<'_>) -> Result<Value, Refusal> {
        let (operation, entries) = (query.text("opera")?, form.list("filelist")?);
        let is_background = match form.text("async")? {
            "0" => false,
            "1" => entries.len() > 1,
            "2" => true,
            _ => return Err(Refusal::BadParameter),
        };
        if entries.is_empty() || !["copy", "move", "rename", "delete"].contains(&operation) {
            return Err(Refusal::BadParameter);
        }
        if self.strikes("busy_every") {
            return Err(Refusal::Busy);
        }
        let (mut info, mut first_errno) = (Vec::new(), None);
        for entry in &entries {
            let path = if operation == "delete" { entry } else { &entry["path"] };
            let errno = self.manage_one(operation, path, entry, form.get("ondup")).await.err().map(Refusal::errno);
            first_errno = first_errno.or(errno);
            info.push(json!({"errno": errno.unwrap_or(0), "path": path}));
        }
        if is_background {
            // No call tells how a task went.
            return Ok(json!({"info": [], "taskid": fastrand::u64(1 << 40..1 << 50)}));
        }
        let errno = match (first_errno, self.setting.switches.choice("batch_errno")) {
            (Some(_), "12") => SOME_ENTRIES_FAILED,
            (Some(errno), "first") => errno,
            _ => 0,
        };
        Ok(json!({"errno": errno, "info": info}))
    }

    async fn manage_one(
        &self,
        operation: &str,
        path: &Value,
        entry: &Value,
        ondup: Option<&str>,
    ) -> Result<(), Refusal> {
        let from = self.reachable(path.as_str().ok_or(Refusal::BadParameter)?)?;
        if operation == "delete" {
            return self.disk.lock().remove(from);
        }
        let folder = match operation {
            "rename" => from.rsplit_once('/').map(|(parent, _)| parent),
            _ => entry["dest"].as_str().map(|folder| folder.trim_end_matches('/')),
        };
        let (folder, name) = folder.zip(entry["newname"].as_str()).ok_or(Refusal::BadParameter)?;
        if name.is_empty() || name.contains('/') {
            return Err(Refusal::BadName);
        }
        let to = format!("{folder}/{name}");
        self.reachable(&to)?;
        self.disk.lock().get(from).ok_or(Refusal::NotFound)?;
        self.check_parent(&to)?;

        let ondup = entry["ondup"].as_str().or(ondup);
        let skips = ondup == Some("skip");
        let mut on_taken = if skips { OnTaken::Fail } else { parse_ondup(ondup)? };
        if !skips && !self.disk.lock().is_respelling(from, &to) {
            on_taken = self.pass_guard(&to, on_taken).await?;
        }
        let mut disk = self.disk.lock();
        match if operation == "copy" { disk.copy(from, &to, on_taken) } else { disk.relocate(from, &to, on_taken) } {
            Err(Refusal::Taken) if skips => Ok(()),
            outcome => outcome,
        }
    }
}
