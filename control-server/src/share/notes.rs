//! What a cloud's adapter has to remember for whichever proxy serves its replica next.

use protocol::ReplicaId;
use protocol::message::Blob;

use crate::engine::{CommandError, Engine};
use crate::store::{Table, Write};

const KEY_BYTES_MAX: usize = 128;
const NOTE_BYTES_MAX: usize = 1 << 20;

impl Engine {
    pub(crate) async fn notes(&self, replica: ReplicaId) -> Result<Vec<(String, Vec<u8>)>, CommandError> {
        let rows = self.read_table::<(ReplicaId, String), Blob>(Table::Notes).await?.into_iter();
        Ok(rows.filter(|((of, _), _)| *of == replica).map(|((_, key), Blob(bytes))| (key, bytes)).collect())
    }

    /// Keeps a note, or drops it. Durable on return.
    pub(crate) async fn note(&self, replica: ReplicaId, key: &str, bytes: Option<Vec<u8>>) -> Result<(), CommandError> {
        if key.len() > KEY_BYTES_MAX || bytes.as_ref().is_some_and(|bytes| bytes.len() > NOTE_BYTES_MAX) {
            return Err(CommandError::Refused(format!(
                "a note has at most {NOTE_BYTES_MAX} bytes, and its key {KEY_BYTES_MAX}"
            )));
        }
        let write = Write::new(Table::Notes, &(replica, key), bytes.map(Blob).as_ref());
        Ok(self.transact(|share, _| share.effects.writes.push(write)).await?)
    }
}
