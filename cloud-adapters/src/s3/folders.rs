//! Folder markers, and the directories that some stores keep behind their keys.

use bytes::Bytes;
use protocol::{Fault, FaultKind, MARKER_FOLDER};

use super::Store;
use super::location::KEY_BYTES_MAX;
use super::objects::Extent;
use super::request::Payload;

const HOLLOW_FOLDERS_MAX: usize = 1000;

impl Store {
    /// It takes no condition, since SeaweedFS fails one for any folder that it implies. No file may have the name.
    pub(super) async fn put_marker(&self, marker: &str) -> Result<(), Fault> {
        let media_type = ("content-type".to_owned(), "application/x-directory".to_owned());
        self.put(marker, Payload::of(Bytes::new()), vec![media_type]).await?;
        Ok(())
    }

    /// Makes sure that a folder outlasts its last key. One that has already gone is not brought back.
    pub(super) async fn keep_folder(&self, marker: &str) -> Result<(), Fault> {
        if marker.is_empty() || self.first_keys(marker, 1).await?.first().is_none_or(|first| first.key == marker) {
            return Ok(());
        }
        if self.has_namesake_file(marker).await? {
            return Ok(());
        }
        match self.put_marker(marker).await {
            // A store that is full must still let files be removed.
            Err(fault) if matches!(fault.kind, FaultKind::LostRace | FaultKind::Full) => Ok(()),
            outcome => outcome,
        }
    }

    /// Gives the prefix its own marker, so that a replica without files differs from one that has gone.
    pub(super) async fn mark_root(&self, first_key: Option<&str>) -> Result<(), Fault> {
        match first_key {
            _ if self.prefix.is_empty() => Ok(()),
            Some(_) => self.keep_folder(&self.prefix).await,
            None if self.has_namesake_file(&self.prefix).await? => Err(Fault::lost_race()),
            None => self.put_marker(&self.prefix).await,
        }
    }

    /// SeaweedFS keeps the file `data` and the marker `data/` in one record, so that putting the marker wipes the file.
    async fn has_namesake_file(&self, marker: &str) -> Result<bool, Fault> {
        match self.head(marker.trim_end_matches('/')).await {
            // The prefix's namesake lies outside it, where the keys may not be allowed to look.
            Err(fault) if fault.kind == FaultKind::Refused && marker == self.prefix => Ok(false),
            found => Ok(found?.is_some()),
        }
    }

    /// Deleting a marker deletes nothing below it, so a key that arrives just now is safe.
    ///
    /// SeaweedFS, though, also drops the directory if that is empty, and then never lists a key that was arriving.
    /// So a scratch key props the directory up until the marker has gone, and the server clears it in its own time.
    pub(super) async fn remove_folder(&self, marker: &str, needs_prop: bool) -> Result<(), Fault> {
        let prop = format!("{marker}{MARKER_FOLDER}");
        let found = self.first_keys(marker, 3).await?;
        if found.is_empty() {
            return Err(Fault::lost_race());
        }
        if found.iter().any(|object| object.size > 0 || (object.key != marker && object.key != prop)) {
            return Err(Fault::new(FaultKind::NotEmpty, "the folder still holds something"));
        }
        let mut is_propped = found.iter().any(|object| object.key == prop);
        if needs_prop && !is_propped && prop.len() <= KEY_BYTES_MAX {
            self.put(&prop, Payload::of(Bytes::new()), Vec::new()).await?;
            is_propped = true;
        }
        self.delete(marker, None).await?;
        if is_propped {
            self.delete(&prop, None).await?;
        }
        Ok(())
    }

    /// SeaweedFS keeps an emptied directory for some minutes. It lists no key, yet no file can take its name.
    ///
    /// Removes any such directories at and below `top`, which must have no keys.
    pub(super) async fn clear_hollow_folders(&self, top: &str) -> Result<(), Fault> {
        let mut found = vec![top.to_owned()];
        for index in 0..HOLLOW_FOLDERS_MAX {
            let Some(folder) = found.get(index).cloned() else { break };
            let pages = self.pages(&folder, Extent { pages_max: 1, ..Extent::ONE_LEVEL }).await?;
            // Asked for one level of such a directory, it makes up a marker.
            if pages.objects.iter().any(|object| object.key != folder || object.size > 0) {
                return Ok(());
            }
            // A URL cannot carry a dot segment: it would name another key.
            let is_below = |prefix: &String| {
                let name = prefix.strip_prefix(&folder).and_then(|rest| rest.strip_suffix('/'));
                name.is_some_and(|name| protocol::Name::new(name).is_ok())
            };
            found.extend(pages.prefixes.into_iter().filter(is_below));
        }
        for folder in found.iter().take(HOLLOW_FOLDERS_MAX).rev() {
            self.delete(folder, None).await?;
        }
        Ok(())
    }
}
