//! Small JSON files in a state folder.

use std::path::Path;

use cloud_adapters::platform::write_private;
use protocol::Fault;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// A JSON file that names its format. `None` if there is no such file.
pub fn load_record<T: DeserializeOwned>(file: &Path, format: u32) -> Result<Option<T>, Fault> {
    #[derive(Deserialize)]
    struct Format {
        format: u32,
    }
    let unusable = |cause: &dyn std::fmt::Display| Fault::other(format!("{}: {cause}", file.display()));
    let bytes = match std::fs::read(file) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|error| unusable(&error))?,
    };
    let damaged = |error| unusable(&format!("it is damaged ({error}); remove it, and join again"));
    if serde_json::from_slice::<Format>(&bytes).map_err(damaged)?.format > format {
        return Err(unusable(&"it was written by a newer version of Cloudweave; upgrade to open it"));
    }
    serde_json::from_slice(&bytes).map(Some).map_err(damaged)
}

pub fn store_record(file: &Path, record: &impl Serialize) -> Result<(), Fault> {
    let stored = serde_json::to_vec_pretty(record).map_err(Into::into).and_then(|bytes| write_private(file, &bytes));
    stored.map_err(|error| Fault::other(format!("cannot write {}: {error}", file.display())))
}
