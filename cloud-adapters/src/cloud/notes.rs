//! What an adapter has to remember across a restart: its mirror, unfinished uploads, and procedures under way.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use protocol::Fault;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// JSON values under keys of letters, digits and `-`. Clones share them.
#[derive(Clone, Default)]
pub struct Notes {
    folder: Option<Arc<PathBuf>>,
    writes_through: bool,
    /// What is not in the folder. `None` hides what is.
    held: Arc<Mutex<BTreeMap<String, Option<Vec<u8>>>>>,
}

/// Replaces a file whole and durably. Only its owner can read it, or enter a folder made for it.
pub fn write_private(file: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = file.parent().unwrap_or(Path::new("."));
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let staged = file.with_extension("new");
    // One that a crash left may have other permissions.
    let _ = fs::remove_file(&staged);
    let mut opened = File::options().write(true).create_new(true).mode(0o600).open(&staged)?;
    opened.write_all(bytes)?;
    opened.sync_all()?;
    fs::rename(staged, file)?;
    File::open(folder)?.sync_all()
}

fn failed(error: impl std::fmt::Display) -> Fault {
    Fault::other(format!("the replica's notes in the state folder failed: {error}"))
}

impl Notes {
    /// Notes in a folder, which is made when first needed. [`Notes::default`] keeps them in memory.
    pub fn in_folder(folder: PathBuf) -> Self {
        Self { folder: Some(folder.into()), writes_through: true, held: Arc::default() }
    }

    /// Starts from the notes in a folder, and changes nothing there.
    pub fn over_folder(folder: PathBuf) -> Self {
        Self { writes_through: false, ..Self::in_folder(folder) }
    }

    fn file(&self, key: &str) -> Option<PathBuf> {
        self.folder.as_ref().map(|folder| folder.join(format!("{key}.json")))
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, Fault> {
        let held = self.held.lock().get(key).cloned();
        let bytes = match (held, self.file(key).map(fs::read)) {
            (Some(held), _) => held,
            (None, Some(Err(error))) if error.kind() == io::ErrorKind::NotFound => None,
            (None, read) => read.transpose().map_err(failed)?,
        };
        bytes.map(|bytes| serde_json::from_slice(&bytes).map_err(|error| failed(format!("{key}: {error}")))).transpose()
    }

    /// Durable on return.
    pub(crate) async fn put(&self, key: &str, value: &impl Serialize) -> Result<(), Fault> {
        let bytes = serde_json::to_vec(value).map_err(failed)?;
        let Some(file) = self.file(key).filter(|_| self.writes_through) else {
            self.held.lock().insert(key.into(), Some(bytes));
            return Ok(());
        };
        tokio::task::spawn_blocking(move || write_private(&file, &bytes)).await.map_err(failed)?.map_err(failed)
    }

    /// A crash may bring the note back.
    pub(crate) fn remove(&self, key: &str) {
        match self.file(key).filter(|_| self.writes_through) {
            Some(file) => drop(fs::remove_file(file)),
            None => drop(self.held.lock().insert(key.into(), None)),
        }
    }

    /// The keys that start with `prefix`, in order.
    pub(crate) fn keys(&self, prefix: &str) -> Vec<String> {
        let files = self.folder.iter().flat_map(|folder| fs::read_dir(&**folder)).flatten().flatten();
        let stored =
            files.filter_map(|file| Some((file.file_name().to_str()?.strip_suffix(".json")?.to_owned(), true)));
        let mut present: BTreeMap<String, bool> = stored.collect();
        present.extend(self.held.lock().iter().map(|(key, value)| (key.clone(), value.is_some())));
        present.into_iter().filter(|(key, is_there)| *is_there && key.starts_with(prefix)).map(|(key, _)| key).collect()
    }
}
