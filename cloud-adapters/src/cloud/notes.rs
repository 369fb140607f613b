//! What an adapter has to remember across a restart: its mirror, unfinished uploads, and procedures under way.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use protocol::Fault;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::platform::write_private;

/// Notes under these keys can be made again from the cloud, so they stay on the machine that made them.
const CACHE_PREFIXES: [&str; 2] = ["mirror", "holder-"];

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

    /// Notes that another process can take over. `start` is what the keeper holds now, so they
    /// serve for one turn at a replica. `cache_folder` is this replica's alone, and may be left from an earlier turn.
    pub fn kept_by(keeper: Arc<dyn NoteKeeper>, start: Vec<(String, Vec<u8>)>, cache_folder: PathBuf) -> Self {
        let held = start.into_iter().filter(|(key, _)| !is_cache(key)).map(|(key, bytes)| (key, Some(bytes)));
        Self { keeper: Some(keeper), held: Arc::new(Mutex::new(held.collect())), ..Self::in_folder(cache_folder) }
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
        let bytes = serde_json::to_vec(value).map_err(failed)?;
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
    pub(crate) fn keys(&self, prefix: &str) -> Result<Vec<String>, Fault> {
        let stored = self.file(prefix).map(|_| self.stored_keys()).transpose().map_err(failed)?;
        let mut present: BTreeMap<String, bool> = stored.into_iter().flatten().map(|key| (key, true)).collect();
        present.extend(self.held.lock().iter().map(|(key, value)| (key.clone(), value.is_some())));
        Ok(present
            .into_iter()
            .filter(|(key, is_there)| *is_there && key.starts_with(prefix))
            .map(|(key, _)| key)
            .collect())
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
}

#[cfg(test)]
mod tests {
    use protocol::FaultKind;

    use super::*;

    #[derive(Default)]
    struct Server {
        notes: Mutex<BTreeMap<String, Vec<u8>>>,
        refuses: bool,
    }

    #[async_trait]
    impl NoteKeeper for Server {
        async fn keep(&self, key: &str, bytes: Vec<u8>) -> Result<(), Fault> {
            if self.refuses {
                return Err(Fault::new(FaultKind::Refused, "it is too large"));
            }
            self.notes.lock().insert(key.into(), bytes);
            Ok(())
        }

        fn forget(&self, key: &str) {
            self.notes.lock().remove(key);
        }
    }

    #[tokio::test]
    async fn the_keeper_gets_everything_but_the_cache() {
        let (folder, server) = (tempfile::tempdir().unwrap(), Arc::new(Server::default()));
        let kept = || server.notes.lock().clone().into_iter().collect::<Vec<_>>();
        let proxy = |cache| Notes::kept_by(server.clone(), kept(), folder.path().join(cache));
        let first = proxy("first");
        for key in ["mirror", "holder-1", "step-1", "step-2"] {
            first.put(key, &7).await.unwrap();
        }
        first.remove("step-1");
        assert_eq!(kept(), [("step-2".into(), b"7".into())]);
        assert_eq!((proxy("second").get("step-2"), proxy("second").get::<u8>("mirror")), (Ok(Some(7)), Ok(None)));
        assert_eq!(
            (proxy("first").keys("step-").unwrap(), proxy("first").get("mirror")),
            (vec!["step-2".into()], Ok(Some(7)))
        );
    }

    #[tokio::test]
    async fn a_note_that_the_keeper_refuses_is_not_made() {
        let (folder, server) = (tempfile::tempdir().unwrap(), Server { refuses: true, ..Server::default() });
        let notes = Notes::kept_by(Arc::new(server), Vec::new(), folder.path().into());
        assert_eq!(notes.put("step", &7).await.unwrap_err().kind, FaultKind::Other);
        assert_eq!(notes.keys("step"), Ok(Vec::new()));
    }

    #[test]
    fn a_folder_that_cannot_be_read_does_not_pass_for_empty() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert!(Notes::in_folder(file.path().into()).keys("step").is_err());
    }
}
