//! The state folder of a share or a server: what it holds, and who may use it.

mod database;
mod discovery;
mod manifest;

use std::fs::{File, TryLockError};
use std::path::PathBuf;

use cloud_adapters::platform;
use cloud_adapters::platform::write_private;
pub use database::{DatabaseChoice, database_title, open_postgres};
pub use discovery::{agents, existing_for, usual, usual_for, usual_for_agent};
pub use manifest::{KnownReplica, Locations, Manifest, random_bytes};

use crate::Failure;

const SERVER_MARKER: &str = "server.txt";
const SERVER_ID_FILE: &str = "server.id";
pub const KEY_FILE: &str = "secret.key";
/// What a backup needs, besides the database and history.
pub const SMALL_FILES: [&str; 4] = [SERVER_MARKER, SERVER_ID_FILE, KEY_FILE, manifest::FILE];

#[derive(Clone, Debug)]
pub struct StateFolder(pub PathBuf);

/// Sole use of a state folder. The system ends it with the process, however that ends.
pub struct Lock(#[expect(dead_code, reason = "it is held for its lock")] File);

impl StateFolder {
    pub fn failure(&self, cause: impl std::fmt::Display) -> Failure {
        format!("cannot use the state in {}: {cause}", self.0.display())
    }

    /// Holds a folder for each proxy.
    pub fn content(&self) -> PathBuf {
        self.0.join("content")
    }

    /// What a cloud's adapter remembers.
    pub fn notes(&self, replica: protocol::ReplicaId) -> PathBuf {
        self.0.join("notes").join(replica.to_string())
    }

    /// Only its owner may enter it, for it holds the files' history.
    pub fn create(&self) -> Result<(), Failure> {
        platform::create_private_folder(&self.0).map_err(|error| self.failure(error))
    }

    pub fn is_servers(&self) -> Result<bool, Failure> {
        self.0.join(SERVER_MARKER).try_exists().map_err(|error| self.failure(error))
    }

    /// `None` if it is no agent's.
    pub fn agent(&self) -> Result<Option<client_agent::Profile>, Failure> {
        client_agent::Profile::load(&self.0).map_err(|fault| fault.message)
    }

    pub fn make_servers(&self) -> Result<(), Failure> {
        match Manifest::read(self)? {
            Some(_) => Err(self.failure("it holds a share of `cloudweave sync`; give the server another --state")),
            None if self.is_servers()? => Ok(()),
            None => self.write(SERVER_MARKER, b"This folder holds the state of a Cloudweave server.\n"),
        }
    }

    /// Tells this server, and its own proxy, from others on the same database. It is made when first asked for.
    pub fn server_id(&self) -> Result<protocol::ProxyId, Failure> {
        let file = self.0.join(SERVER_ID_FILE);
        if !file.exists() {
            self.write(SERVER_ID_FILE, hex::encode(random_bytes::<16>()?).as_bytes())?;
        }
        let id = hex::FromHex::from_hex(crate::config::read_settings_file(&file)?.trim());
        id.map(protocol::ProxyId).map_err(|_| self.failure(format!("{SERVER_ID_FILE} is damaged")))
    }

    pub fn lock(&self) -> Result<Lock, Failure> {
        self.try_lock()?.ok_or_else(|| self.failure("another cloudweave process is using it"))
    }

    /// `None` if another process has it.
    pub fn try_lock(&self) -> Result<Option<Lock>, Failure> {
        let file = platform::open_lock_file(&self.0.join("lock"));
        let file = file.map_err(|error| self.failure(error))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Lock(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(self.failure(error)),
        }
    }

    /// Replaces a small file whole and durably. Only its owner can read it.
    pub fn write(&self, name: &str, bytes: &[u8]) -> Result<(), Failure> {
        write_private(&self.0.join(name), bytes).map_err(|error| self.failure(error))
    }
}
