//! What an adapter has to remember across a restart: its mirror, unfinished uploads, and procedures under way.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use protocol::{Fault, FaultKind};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::platform;

/// Notes under these keys can be made again from the cloud, so they stay on the machine that made them.
const CACHE_PREFIXES: [&str; 2] = ["mirror", "holder-"];
const KEY_BYTES_MAX: usize = 128;
const KEPT_BYTES_MAX: usize = 1 << 20;

/// Holds a replica's notes where they outlive the process that serves it. Calls take effect in the order made: a
/// `forget` that overtook a later `keep` of its key would lose that note.
#[async_trait]
pub trait NoteKeeper: Send + Sync {
    /// Durable on return.
    async fn keep(&self, key: &str, bytes: Vec<u8>) -> Result<(), Fault>;

    /// It does no harm if this never arrives.
    fn forget(&self, key: &str);
}

fn is_cache(key: &str) -> bool {
    CACHE_PREFIXES.iter().any(|prefix| key.starts_with(prefix))
}

/// A key becomes a file's name.
fn may_be_kept(key: &str) -> bool {
    let is_plain = key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    is_plain && (1..=KEY_BYTES_MAX).contains(&key.len()) && !is_cache(key)
}

/// JSON values under keys of letters, digits and `-`. Clones share them.
#[derive(Clone, Default)]
pub struct Notes {
    folder: Option<Arc<PathBuf>>,
    writes_through: bool,
    /// With one, the folder holds only the cache.
    keeper: Option<Arc<dyn NoteKeeper>>,
    /// What is not in the folder. `None` hides what is.
    held: Arc<Mutex<BTreeMap<String, Option<Vec<u8>>>>>,
}

/// Replaces a file whole and durably. Only its owner can read it, or enter a folder made for it.
pub fn write_private(file: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = file.parent().unwrap_or(Path::new("."));
    platform::create_private_folder(folder)?;
    let staged = file.with_extension("new");
    // One that a crash left may have other permissions.
    let _ = fs::remove_file(&staged);
    let mut opened = platform::create_private_file(&staged)?;
    opened.write_all(bytes)?;
    opened.sync_all()?;
    // Windows does not rename a file that is open and unshared.
    drop(opened);
    fs::rename(staged, file)?;
    platform::flush_folder(folder)
}

fn failed(error: impl std::fmt::Display) -> Fault {
    Fault::other(format!("the replica's notes in the state folder failed: {error}"))
}

impl Notes {
    /// Notes in a folder, which is made when first needed. [`Notes::default`] keeps them in memory.
    pub fn in_folder(folder: PathBuf) -> Self {
        Self { folder: Some(folder.into()), writes_through: true, ..Self::default() }
    }

    /// Starts from the notes in a folder, and changes nothing there.
    pub fn over_folder(folder: PathBuf) -> Self {
        Self { writes_through: false, ..Self::in_folder(folder) }
    }

    /// Notes that another process can take over. `start` is what the keeper holds now, from [`Notes::all`], so they
    /// serve for one turn at a replica. `cache_folder` is this replica's alone, and may be left from an earlier turn.
    pub fn kept_by(keeper: Arc<dyn NoteKeeper>, start: Vec<(String, Vec<u8>)>, cache_folder: PathBuf) -> Self {
        let held = start.into_iter().filter(|(key, _)| may_be_kept(key)).map(|(key, bytes)| (key, Some(bytes)));
        Self { keeper: Some(keeper), held: Arc::new(Mutex::new(held.collect())), ..Self::in_folder(cache_folder) }
    }

    /// All that the next process to serve the replica needs. It fails rather than leave a note out.
    pub fn all(&self) -> Result<Vec<(String, Vec<u8>)>, Fault> {
        let keys = self.keys_among(self.stored_keys().map_err(failed)?).filter(|key| may_be_kept(key));
        keys.filter_map(|key| Some(self.bytes(&key).transpose()?.map(|bytes| (key, bytes)))).collect()
    }

    fn keeper_of(&self, key: &str) -> Option<&dyn NoteKeeper> {
        self.keeper.as_deref().filter(|_| !is_cache(key))
    }

    fn file(&self, key: &str) -> Option<PathBuf> {
        let folder = self.folder.as_ref().filter(|_| self.keeper_of(key).is_none())?;
        Some(folder.join(format!("{key}.json")))
    }

    fn bytes(&self, key: &str) -> Result<Option<Vec<u8>>, Fault> {
        let held = self.held.lock().get(key).cloned();
        match (held, self.file(key).map(fs::read)) {
            (Some(held), _) => Ok(held),
            (None, Some(Err(error))) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            (None, read) => read.transpose().map_err(failed),
        }
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, Fault> {
        let bytes = self.bytes(key)?;
        bytes.map(|bytes| serde_json::from_slice(&bytes).map_err(|error| failed(format!("{key}: {error}")))).transpose()
    }

    /// Durable on return.
    pub(crate) async fn put(&self, key: &str, value: &impl Serialize) -> Result<(), Fault> {
        self.put_bytes(key, serde_json::to_vec(value).map_err(failed)?).await
    }

    async fn put_bytes(&self, key: &str, bytes: Vec<u8>) -> Result<(), Fault> {
        if let Some(keeper) = self.keeper_of(key) {
            // The keeper's kind of fault could say that nothing was changed, in the middle of a procedure.
            keeper.keep(key, bytes.clone()).await.map_err(failed)?;
        }
        let Some(file) = self.file(key).filter(|_| self.writes_through) else {
            self.held.lock().insert(key.into(), Some(bytes));
            return Ok(());
        };
        tokio::task::spawn_blocking(move || write_private(&file, &bytes)).await.map_err(failed)?.map_err(failed)
    }

    /// A crash may bring the note back.
    pub(crate) fn remove(&self, key: &str) {
        if let Some(keeper) = self.keeper_of(key) {
            keeper.forget(key);
        }
        match self.file(key).filter(|_| self.writes_through) {
            Some(file) => drop(fs::remove_file(file)),
            None if self.file(key).is_none() => drop(self.held.lock().remove(key)),
            None => drop(self.held.lock().insert(key.into(), None)),
        }
    }

    /// The keys that start with `prefix`, in order.
    pub(crate) fn keys(&self, prefix: &str) -> Vec<String> {
        let stored = self.file(prefix).and_then(|_| self.stored_keys().ok());
        self.keys_among(stored.unwrap_or_default()).filter(|key| key.starts_with(prefix)).collect()
    }

    fn stored_keys(&self) -> io::Result<Vec<String>> {
        let files = match self.folder.as_deref().map(fs::read_dir) {
            None => return Ok(Vec::new()),
            Some(Err(error)) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            Some(files) => files?.collect::<io::Result<Vec<_>>>()?,
        };
        let key = |file: &fs::DirEntry| Some(file.file_name().to_str()?.strip_suffix(".json")?.to_owned());
        Ok(files.iter().filter_map(key).filter(|key| self.keeper_of(key).is_none()).collect())
    }

    fn keys_among(&self, stored: Vec<String>) -> impl Iterator<Item = String> {
        let mut present: BTreeMap<String, bool> = stored.into_iter().map(|key| (key, true)).collect();
        present.extend(self.held.lock().iter().map(|(key, value)| (key.clone(), value.is_some())));
        present.into_iter().filter(|(_, is_there)| *is_there).map(|(key, _)| key)
    }
}

/// Keys and bytes come from another machine.
#[async_trait]
impl NoteKeeper for Notes {
    async fn keep(&self, key: &str, bytes: Vec<u8>) -> Result<(), Fault> {
        let cause = match bytes.len() {
            _ if !may_be_kept(key) => "its key is not one that is kept".into(),
            ..=KEPT_BYTES_MAX => return self.put_bytes(key, bytes).await,
            length => format!("{key} has {length} bytes, and the most is {KEPT_BYTES_MAX}"),
        };
        Err(Fault::new(FaultKind::Refused, format!("a note was refused: {cause}")))
    }

    fn forget(&self, key: &str) {
        if may_be_kept(key) {
            self.remove(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_keeper_gets_everything_but_the_cache() {
        let folder = tempfile::tempdir().unwrap();
        let server = Notes::in_folder(folder.path().join("server"));
        let proxy = |cache| Notes::kept_by(Arc::new(server.clone()), server.all().unwrap(), folder.path().join(cache));
        let first = proxy("first");
        for key in ["mirror", "holder-1", "step-1", "step-2"] {
            first.put(key, &7).await.unwrap();
        }
        first.remove("step-1");
        assert_eq!(server.keys(""), ["step-2"]);
        assert_eq!((proxy("second").get("step-2"), proxy("second").get::<u8>("mirror")), (Ok(Some(7)), Ok(None)));
        assert_eq!((proxy("first").keys("step-"), proxy("first").get("mirror")), (vec!["step-2".into()], Ok(Some(7))));
    }

    #[tokio::test]
    async fn a_note_that_the_keeper_refuses_is_not_made() {
        let folder = tempfile::tempdir().unwrap();
        let notes = Notes::kept_by(Arc::new(Notes::default()), Vec::new(), folder.path().into());
        assert_eq!(notes.put("step", &"x".repeat(KEPT_BYTES_MAX)).await.unwrap_err().kind, FaultKind::Other);
        assert!(notes.keys("step").is_empty());
    }

    #[tokio::test]
    async fn a_keeper_touches_only_plain_keys_outside_its_own_cache() {
        let folder = tempfile::tempdir().unwrap();
        let (outside, server) = (folder.path().join("share.json"), Notes::in_folder(folder.path().join("notes")));
        fs::write(&outside, "ours").unwrap();
        server.put("mirror", &7).await.unwrap();
        for key in ["../share", "", "a.b", "mirror", &"a".repeat(KEY_BYTES_MAX + 1)] {
            assert_eq!(server.keep(key, b"1".into()).await.unwrap_err().kind, FaultKind::Refused, "{key}");
            server.forget(key);
        }
        assert_eq!((server.all(), server.get("mirror")), (Ok(Vec::new()), Ok(Some(7))));
        assert_eq!(fs::read(&outside).unwrap(), b"ours");
        assert!(Notes::in_folder(outside).all().is_err());
    }
}
