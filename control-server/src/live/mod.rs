//! Files that are open in the editor. Each is one more writer of the head.
//!
//! A [`Room`] orders the typing and does no I/O. Its driver stores each operation before anyone hears of it, makes a
//! version at each pause, and turns the versions that come from elsewhere into operations.

mod driver;
mod messages;
mod records;
mod room;
mod versions;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use protocol::{EntryId, RelPath};
use tokio::sync::{mpsc, oneshot};

use crate::engine::{CommandError, Engine};
use crate::leases::Actor;
pub use messages::{FromBrowser, State, ToBrowser};
pub(crate) use records::Document;
pub use room::{Guest, Room, TEXT_UNITS_MAX};

const ROOMS_MAX: usize = 256;
const CALLS_QUEUED_MAX: usize = 256;
/// A browser that falls this far behind is dropped, and catches up when it connects again.
const MESSAGES_QUEUED_MAX: usize = 4096;
const SAVING_PATIENCE: Duration = Duration::from_secs(10);

enum Call {
    Enter(u64, Guest, mpsc::Sender<Arc<str>>),
    Say(u64, FromBrowser),
    Leave(u64),
    /// The sender is dropped once what has been typed is a version, or has to wait.
    Save(oneshot::Sender<()>),
}

#[derive(Default)]
pub(crate) struct Rooms {
    open: Mutex<BTreeMap<EntryId, mpsc::Sender<Call>>>,
    guests: AtomicU64,
}

/// One browser's way into a room. It leaves when this is dropped.
pub struct Seat {
    number: u64,
    calls: mpsc::Sender<Call>,
}

impl Seat {
    /// `false` if the room has closed.
    pub async fn say(&self, message: FromBrowser) -> bool {
        self.calls.send(Call::Say(self.number, message)).await.is_ok()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let (calls, number) = (self.calls.clone(), self.number);
        tokio::spawn(async move { calls.send(Call::Leave(number)).await });
    }
}

impl Engine {
    /// The file's id, which lasts through moves, for [`Engine::enter`].
    pub async fn document_at(&self, path: &RelPath) -> Result<EntryId, CommandError> {
        let found = self.look(|share, _| {
            share.head.tree().find(path).filter(|id| share.head.file(*id).is_some() && !share.is_marker_entry(*id))
        });
        found.await.ok_or_else(|| CommandError::Unknown(format!("the share has no file {path}")))
    }

    fn room(self: &Arc<Self>, id: EntryId) -> mpsc::Sender<Call> {
        let start = || {
            let (calls, inbox) = mpsc::channel(CALLS_QUEUED_MAX);
            tokio::spawn(driver::run(self.clone(), id, inbox));
            calls
        };
        self.rooms.open.lock().entry(id).or_insert_with(start).clone()
    }

    /// Gives the messages for the browser, as JSON. When they end, it should connect again.
    pub async fn enter(
        self: &Arc<Self>,
        id: EntryId,
        by: Actor,
        may_edit: bool,
    ) -> Result<(Seat, mpsc::Receiver<Arc<str>>), CommandError> {
        if Some(self.rooms.open.lock()).is_some_and(|open| open.len() >= ROOMS_MAX && !open.contains_key(&id)) {
            return Err(CommandError::Refused(format!("at most {ROOMS_MAX} files of a share can be open at once")));
        }
        let seat = Seat { number: self.rooms.guests.fetch_add(1, Ordering::Relaxed), calls: self.room(id) };
        let (outbox, messages) = mpsc::channel(MESSAGES_QUEUED_MAX);
        // If the room has just closed, the messages end at once.
        let _ = seat.calls.send(Call::Enter(seat.number, Guest { by, may_edit }, outbox)).await;
        Ok((seat, messages))
    }

    /// Makes versions of the typing that the last run stored, and did not get to.
    pub async fn resume_documents(self: &Arc<Self>) {
        let unsaved = self.look(|share, _| {
            Vec::from_iter(share.documents.iter().filter(|(_, document)| document.is_unsaved()).map(|(id, _)| *id))
        });
        unsaved.await.into_iter().for_each(|id| drop(self.room(id)));
    }

    /// Waits a while for all that has been typed to become versions.
    pub async fn save_documents(&self) {
        let save = async |calls: mpsc::Sender<Call>| {
            let (done, saved) = oneshot::channel();
            let _ = (calls.send(Call::Save(done)).await, saved.await);
        };
        let rooms: Vec<_> = self.rooms.open.lock().values().cloned().collect();
        let _ = tokio::time::timeout(SAVING_PATIENCE, futures::future::join_all(rooms.into_iter().map(save))).await;
    }
}
