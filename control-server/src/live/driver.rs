//! The task of one open file. Typing goes on while a version is being made or read.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::OptionFuture;
use merge_engine::content::{TextFile, operation_between};
use merge_engine::operation::Operation;
use protocol::{EntryId, RelPath, Timestamp, VersionId};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};

use super::messages::{State, ToBrowser};
use super::records::{Document, Logged};
use super::room::Room;
use super::versions::{Base, Written};
use super::{CALLS_QUEUED_MAX, Call};
use crate::blobs::compute;
use crate::engine::{CommandError, Engine};
use crate::leases::Actor;
use crate::share::Share;
use crate::store::{StoreError, Table, Write};

const PAUSE: Duration = Duration::from_millis(1500);
/// Typing that never pauses still makes a version this often.
const UNSAVED_MAX: Duration = Duration::from_secs(15);
const RETRY_DELAY: Duration = Duration::from_secs(2);
/// An empty room stays for a page that is being reloaded, or whose connection has broken.
const LINGER: Duration = Duration::from_secs(30);

enum Job {
    /// The text at some revision.
    Written(Written),
    /// Another version, and the way to it from the base.
    Read(Base, Operation),
    NoLongerText(String),
}

/// What has been typed since some text.
#[derive(Default)]
struct Typing {
    operation: Operation,
    typists: Vec<Actor>,
}

struct Driver {
    engine: Arc<Engine>,
    id: EntryId,
    path: RelPath,
    room: Room,
    outboxes: BTreeMap<u64, mpsc::Sender<Arc<str>>>,
    base: Base,
    unsaved: Typing,
    /// While a version is being written, the part of `unsaved` that came after its text.
    later: Option<Typing>,
    /// The revision of the stored record. Operations after it are rows of their own.
    recorded: u64,
    job: Option<JoinHandle<Result<Job, CommandError>>>,
    /// When the first and the last unsaved edit came.
    typed_at: [Instant; 2],
    not_before: Instant,
    trouble: Option<String>,
    /// Why the head's version cannot be edited. What is unsaved becomes a copy.
    displaced: Option<String>,
    awaiting_save: Vec<oneshot::Sender<()>>,
}

impl Typing {
    fn add(&mut self, operation: &Operation, typist: &Actor) {
        self.operation = self.operation.then(operation);
        if !self.typists.contains(typist) {
            self.typists.push(typist.clone());
        }
    }
}

fn damaged() -> CommandError {
    StoreError::Damaged("what was typed does not fit its version".into()).into()
}

fn json(message: &ToBrowser) -> Arc<str> {
    serde_json::to_string(message).unwrap_or_default().into()
}

pub(super) async fn run(engine: Arc<Engine>, id: EntryId, mut inbox: mpsc::Receiver<Call>) {
    let mut refusal = None;
    while *engine.is_open.borrow() {
        match Driver::open(engine.clone(), id).await {
            Ok(Ok(mut driver)) => {
                driver.serve(&mut inbox).await.unwrap_or_else(|error| tracing::debug!("a file was closed: {error}"));
                driver.job.inspect(|job| job.abort());
            }
            Ok(Err(reason)) => refusal = Some(json(&ToBrowser::Refused { reason })),
            // No proxy may be connected yet. Typing that is stored has to become a version even if nobody returns.
            Err(CommandError::Refused(_)) if engine.look(|share, _| has_unsaved(share, id)).await => {
                tokio::time::sleep(RETRY_DELAY / 4).await;
                continue;
            }
            Err(error) => tracing::warn!("a file could not be opened for editing: {error}"),
        }
        break;
    }
    engine.rooms.open.lock().remove(&id);
    inbox.close();
    while let Some(call) = inbox.recv().await {
        if let (Call::Enter(.., outbox), Some(refusal)) = (call, &refusal) {
            let _ = outbox.try_send(refusal.clone());
        }
    }
}

fn has_unsaved(share: &Share, id: EntryId) -> bool {
    share.documents.get(&id).is_some_and(Document::is_unsaved)
}

impl Driver {
    /// The inner error is for the browser.
    async fn open(engine: Arc<Engine>, id: EntryId) -> Result<Result<Self, String>, CommandError> {
        let found = engine.look_at_stored(|share| {
            let (record, file) = (share.documents.get(&id).cloned(), share.head.file(id));
            let last = record.as_ref().map(|record| record.base).filter(|base| share.head.versions.contains_key(base));
            let version = last.filter(|_| has_unsaved(share, id) || file.is_none()).or(file.map(|file| file.version));
            (record, version.filter(|_| !share.is_marker_entry(id)), share.head.tree().path(id))
        });
        let (record, Some(version), path) = found.await? else { return Ok(Err("there is no such file".into())) };
        let legacy = record.as_ref().and_then(|record| record.legacy_encoding.clone());
        let resumed = record.clone().filter(|record| record.base == version);
        let file = match engine.read_text(id, version, legacy).await? {
            Ok(file) => file,
            Err(_) if resumed.is_some() => TextFile::default(),
            Err(reason) => return Ok(Err(reason)),
        };
        let (recorded, clients) =
            record.as_ref().map(|record| (record.revision, record.clients.clone())).unwrap_or_default();
        let mut unsaved =
            resumed.map_or_else(Typing::default, |old| Typing { operation: old.unsaved, typists: old.typists });
        let mut text: Vec<u16> = file.text().encode_utf16().collect();
        unsaved.operation.apply(&mut text).map_err(|_| damaged())?;
        let epoch = engine.transact(|share, _| EntryId(share.ids.draw()).to_string()).await?;
        let mut room = Room::new(epoch, &String::from_utf16_lossy(&text), recorded, clients);
        let rows = engine.read_table::<(EntryId, u64), (Logged, Actor)>(Table::Operations).await?;
        for (_, (logged, typist)) in rows.into_iter().filter(|((entry, _), _)| *entry == id) {
            unsaved.add(&logged.operation, &typist);
            room.append(logged, None).map_err(|_| damaged())?;
        }
        let (path, now) = (record.map(|record| record.path).filter(|_| path.is_root()).unwrap_or(path), Instant::now());
        let (outboxes, later, job, trouble, displaced, awaiting_save) = Default::default();
        let (base, typed_at, not_before) = (Base { version, file }, [now; 2], now);
        Ok(Ok(Self {
            engine,
            id,
            path,
            room,
            outboxes,
            base,
            unsaved,
            later,
            recorded,
            job,
            typed_at,
            not_before,
            trouble,
            displaced,
            awaiting_save,
        }))
    }

    fn is_unsaved(&self) -> bool {
        !self.unsaved.typists.is_empty()
    }

    async fn serve(&mut self, inbox: &mut mpsc::Receiver<Call>) -> Result<(), CommandError> {
        let (mut changes, mut calls, mut used_at) = (self.engine.is_open.subscribe(), Vec::new(), Instant::now());
        loop {
            changes.mark_unchanged();
            let due = self.follow_head().await?;
            self.send_letters().await?;
            if self.displaced.is_some() && !self.is_unsaved() {
                return Ok(());
            }
            let is_idle = self.room.is_empty() && !self.is_unsaved() && self.job.is_none();
            tokio::select! {
                _ = inbox.recv_many(&mut calls, CALLS_QUEUED_MAX) => used_at = Instant::now(),
                Some(done) = OptionFuture::from(self.job.as_mut()) => {
                    self.job = None;
                    self.finish(done.unwrap_or_else(|error| Err(CommandError::Refused(error.to_string())))).await?;
                }
                _ = changes.changed() => {}
                Some(()) = OptionFuture::from(due.map(sleep_until)) => {}
                () = sleep_until(used_at + LINGER), if is_idle => return Ok(()),
            }
            for call in std::mem::take(&mut calls) {
                match call {
                    Call::Enter(number, guest, outbox) => {
                        self.outboxes.insert(number, outbox);
                        self.room.enter(number, guest);
                    }
                    Call::Say(number, message) => self.room.hear(number, message),
                    Call::Leave(number) => self.room.leave(number),
                    Call::Save(done) => self.awaiting_save.push(done),
                }
            }
            self.send_letters().await?;
        }
    }

    /// Nobody hears of an edit before it is stored.
    async fn send_letters(&mut self) -> Result<(), CommandError> {
        let (typed, letters) = self.room.take_effects();
        if !typed.is_empty() {
            let (was_unsaved, now) = (self.is_unsaved(), Instant::now());
            self.typed_at = [if was_unsaved { self.typed_at[0] } else { now }, now];
            for (_, logged, typist) in &typed {
                self.later
                    .iter_mut()
                    .chain([&mut self.unsaved])
                    .for_each(|typing| typing.add(&logged.operation, typist));
            }
            let row = |(revision, logged, typist)| {
                Write::new(Table::Operations, &(self.id, revision), Some(&(logged, typist)))
            };
            let (rows, engine): (Vec<Write>, _) = (typed.into_iter().map(row).collect(), self.engine.clone());
            // The first edit puts its base on record, so that clean-up keeps that.
            let stored = engine.transact(|share, now| {
                share.head.versions.contains_key(&self.base.version).then(|| match was_unsaved {
                    true => share.effects.writes.extend(rows),
                    false => self.record(share, false, now),
                })
            });
            stored.await?.ok_or_else(|| CommandError::Refused("its version has left history".into()))?;
        }
        for (guests, message) in letters {
            let text = message.as_ref().map(json);
            for guest in guests {
                let sent =
                    self.outboxes.get(&guest).zip(text.clone()).is_some_and(|(to, text)| to.try_send(text).is_ok());
                if !sent && self.outboxes.remove(&guest).is_some() {
                    self.room.leave(guest);
                }
            }
        }
        Ok(())
    }

    /// Stores the whole state as one record, which takes the place of the operations' rows.
    fn record(&mut self, share: &mut Share, has_rows: bool, now: Timestamp) {
        let (id, revision) = (self.id, self.room.revision());
        let covered = (self.recorded + 1..=revision).filter(|_| has_rows);
        share.effects.writes.extend(covered.map(|row| Write::new::<_, ()>(Table::Operations, &(id, row), None)));
        self.recorded = revision;
        let document = Document {
            base: self.base.version,
            legacy_encoding: self.base.file.legacy_encoding().map(String::from),
            unsaved: self.unsaved.operation.clone(),
            revision,
            typists: self.unsaved.typists.clone(),
            clients: self.room.clients(),
            path: self.path.clone(),
            used_at: now,
        };
        share.documents.insert(id, document);
    }

    /// Tells everyone how the file stands, and starts the job that is due. Gives the time of the next.
    async fn follow_head(&mut self) -> Result<Option<Instant>, CommandError> {
        let (id, engine) = (self.id, self.engine.clone());
        let (head, may_save) = engine.look_at_stored(|share| self.tell_states(share)).await?;
        if !self.is_unsaved() || !may_save || self.trouble.is_some() {
            self.awaiting_save.clear();
        }
        let foreign = head.filter(|head| *head != self.base.version && self.displaced.is_none());
        let [first, last] = self.typed_at;
        let due = match foreign {
            _ if self.job.is_some() => return Ok(None),
            Some(_) => self.not_before,
            None if !self.is_unsaved() || !may_save => return Ok(None),
            None if !self.awaiting_save.is_empty() || self.room.is_empty() => self.not_before,
            None => (last + PAUSE).min(first + UNSAVED_MAX).max(self.not_before),
        };
        if due > Instant::now() {
            return Ok(Some(due));
        }
        let style = self.base.file.clone();
        self.job = Some(match foreign {
            Some(version) => tokio::spawn(read(engine, id, version, style)),
            None => {
                let text = self.room.text();
                self.later = Some(Typing::default());
                tokio::spawn(async move { engine.write_text(style, text).map(|done| done.map(Job::Written)).await })
            }
        });
        Ok(None)
    }

    /// Gives the head's version, and whether the typing may become the next.
    fn tell_states(&mut self, share: &Share) -> (Option<VersionId>, bool) {
        let (id, head) = (self.id, share.head.file(self.id).map(|file| file.version));
        if head.is_some() {
            self.path = share.head.tree().path(id);
        }
        let lease = share.lease_over(id).and_then(|leased| share.lease_info(leased));
        let common = State {
            path: self.path.to_string(),
            is_deleted: head.is_none(),
            is_in_version: !self.is_unsaved(),
            locked_by: lease.map(|lease| lease.holder),
            trouble: self.trouble.clone(),
            ..State::default()
        };
        self.room.set_states(|guest| {
            let is_free = share.check_unleased([id], &guest.by).is_ok();
            let holds_lock = is_free && common.locked_by.is_some();
            State { may_edit: guest.may_edit && is_free, holds_lock, ..common.clone() }
        });
        self.displaced.iter().for_each(|reason| self.room.refuse_all(reason));
        (head, self.displaced.is_some() || share.may_save(id, &self.unsaved.typists))
    }

    async fn finish(&mut self, done: Result<Job, CommandError>) -> Result<(), CommandError> {
        let (later, engine) = (self.later.take().unwrap_or_default(), self.engine.clone());
        self.trouble = None;
        match done {
            Err(error) => (self.trouble, self.not_before) = (Some(error.to_string()), Instant::now() + RETRY_DELAY),
            Ok(Job::NoLongerText(reason)) => self.displaced = Some(format!("the file has been replaced, and {reason}")),
            Ok(Job::Read(base, change)) => {
                engine.transact(|share, now| self.rebase(share, base, &change, now)).await??
            }
            Ok(Job::Written(written)) => {
                engine.transact(|share, now| self.publish(share, written, later, now)).await??
            }
        }
        Ok(())
    }

    fn rebase(
        &mut self,
        share: &mut Share,
        base: Base,
        change: &Operation,
        now: Timestamp,
    ) -> Result<(), CommandError> {
        if share.head.versions.contains_key(&base.version) {
            self.room.take_in(change.after(&self.unsaved.operation, false)).map_err(|_| damaged())?;
            (self.base, self.unsaved.operation) = (base, self.unsaved.operation.after(change, true));
            self.record(share, true, now);
        }
        Ok(())
    }

    /// If the head has moved on meanwhile, that version is taken in first, and the text is written again.
    fn publish(
        &mut self,
        share: &mut Share,
        written: Written,
        later: Typing,
        now: Timestamp,
    ) -> Result<(), CommandError> {
        let (id, typists, as_copy) = (self.id, &self.unsaved.typists, self.displaced.is_some());
        let is_current = share.head.file(id).is_none_or(|file| file.version == self.base.version);
        let is_due = if as_copy { later.typists.is_empty() } else { is_current && share.may_save(id, typists) };
        if !is_due {
            return Ok(());
        }
        let version = share.save_typing((id, &self.path), written.made, typists, as_copy, now)?;
        self.base = Base { version, file: written.file };
        self.unsaved = Typing { operation: written.residue.then(&later.operation), ..later };
        self.typed_at[0] = Instant::now();
        self.record(share, true, now);
        Ok(())
    }
}

async fn read(engine: Arc<Engine>, id: EntryId, version: VersionId, old: TextFile) -> Result<Job, CommandError> {
    match engine.read_text(id, version, old.legacy_encoding().map(String::from)).await? {
        Ok(file) => {
            compute(move || {
                let change = operation_between(&old.text(), &file.text());
                Job::Read(Base { version, file }, change)
            })
            .await
        }
        Err(reason) => Ok(Job::NoLongerText(reason)),
    }
}
