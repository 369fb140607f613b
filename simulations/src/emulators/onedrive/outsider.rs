//! Changes made through OneDrive's own apps.

use bytes::Bytes;

use super::OneDrive;
use super::drive::{Drive, Id, ROOT, Special, Version};
use crate::Snapshot;
use crate::emulators::Outsider;

fn segments(path: &str) -> Vec<&str> {
    path.split('/').filter(|name| !name.is_empty()).collect()
}

impl OneDrive {
    /// Makes a new item the special one that its name asks for. A notebook or shortcut starts as a folder.
    fn mark(&self, drive: &mut Drive, id: Id) {
        let item = &mut drive.items[id];
        let extension = item.name.rsplit_once('.').filter(|_| self.setting.switches.number("special_items").is_some());
        item.special = match (extension.map(|(_, extension)| extension), item.is_file()) {
            (Some("notebook"), false) => Some(Special::Notebook),
            (Some("shortcut"), false) => Some(Special::Shortcut),
            (Some("locked"), true) => Some(Special::Locked),
            (Some("malware"), true) => Some(Special::Malware),
            (Some("heic"), true) => Some(Special::LivePhoto),
            _ => None,
        };
    }

    /// Makes or overwrites a file, or with no content makes a folder.
    fn make(&self, path: &str, content: Option<&[u8]>) -> Option<()> {
        let (path, switches, drive) = (segments(path), &self.setting.switches, &mut self.state.lock().drive);
        let first_new = drive.items.len();
        if let Some(bytes) = content {
            let (name, folders) = path.split_last()?;
            let parent = drive.make_folders(ROOT, folders, switches).ok()?;
            drive.check_place(parent, name, None, switches).ok()?;
            let version = Version::of(Bytes::copy_from_slice(bytes));
            match drive.occupant(parent, name) {
                Some(id) if drive.items[id].is_file() => drive.write(id, version),
                Some(_) => return None,
                None => _ = drive.add(parent, name, Some(version)),
            }
        } else {
            drive.make_folders(ROOT, &path, switches).ok()?;
        }
        (first_new..drive.items.len()).for_each(|id| self.mark(drive, id));
        Some(())
    }
}

impl Outsider for OneDrive {
    fn put(&self, path: &str, bytes: &[u8]) -> bool {
        self.make(path, Some(bytes)).is_some()
    }

    fn make_folder(&self, path: &str) -> bool {
        self.make(path, None).is_some()
    }

    fn rename(&self, from: &str, to: &str) -> bool {
        let (to, drive) = (segments(to), &mut self.state.lock().drive);
        let Some((name, folders)) = to.split_last() else { return false };
        let ends = drive.walk(ROOT, &segments(from)).zip(drive.walk(ROOT, folders));
        ends.is_some_and(|(id, parent)| drive.relocate(id, parent, name, &self.setting.switches).is_ok())
    }

    fn remove(&self, path: &str) -> bool {
        let drive = &mut self.state.lock().drive;
        drive.walk(ROOT, &segments(path)).filter(|id| *id != ROOT).map(|id| drive.delete(id)).is_some()
    }

    fn snapshot(&self, folder: &str) -> Snapshot {
        let drive = &self.state.lock().drive;
        let Some(top) = drive.walk(ROOT, &segments(folder)) else { return Snapshot::new() };
        let content = |id: Id| drive.items[id].versions.last().map(|version| version.bytes.to_vec());
        drive.subtree(top).into_iter().skip(1).map(|id| (drive.path(top, id)[1..].to_string(), content(id))).collect()
    }
}
