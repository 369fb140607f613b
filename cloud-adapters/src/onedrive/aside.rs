//! Replacing and deleting where Graph has no condition for it.
//!
//! The item is moved into the holding folder, which is conditional. There no save by name can reach it, so it can be
//! inspected, and then trashed or put back. A note is written first, and stays until the item has left the holding
//! folder; [`Worker::recover`] goes by what the drive holds, so it can follow a failure at any step.

use std::time::SystemTime;

use protocol::{Fault, FaultKind, IntentId, Name, Timestamp};
use reqwest::Method;
use serde::{Deserialize, Serialize};

use super::graph::item_in;
use super::guard::{ATTEMPTS_MAX, keeps_refusing};
use super::jobs::Worker;
use super::{failure, name_rules};
use crate::cloud::kit::{Delta, Node, may_still_land};
use crate::{random_token, rescued_name};

const NOTE_PREFIX: &str = "aside-";
/// Enough of a name to know it by in the recycle bin.
const KEPT_NAME_BYTES: usize = 80;
const RESCUE_NAMES_MAX: u32 = 100;

#[derive(Serialize, Deserialize)]
struct Aside {
    token: String,
    intent: IntentId,
    at: Timestamp,
    holding: String,
    /// As it was seen, in its own place.
    old: Node,
    /// The file that is to take that place, as it waits in the holding folder.
    successor: Option<Node>,
}

impl Aside {
    fn key(&self) -> String {
        format!("{NOTE_PREFIX}{}", self.token)
    }

    fn holding_name(&self) -> String {
        let name = &self.old.name;
        format!("{}.{}.old", &name[..name.floor_char_boundary(KEPT_NAME_BYTES)], &self.token[..12])
    }
}

/// What [`Worker::recover`] left behind.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    /// The old item is where it was, or where someone else has put it.
    Undone,
    Replaced,
    /// The old item is gone or has a new name, and its successor is not in its place.
    Displaced,
}

#[derive(PartialEq, Eq)]
enum Placing {
    Done,
    NameTaken,
    Impossible,
}

impl Worker<'_> {
    fn patient(&self) -> Self {
        Self { graph: self.graph.patient(), ..*self }
    }

    async fn note_aside(&self, intent: IntentId, old: &Node, successor: Option<&Node>) -> Result<Aside, Fault> {
        let (token, holding) = (random_token()?, self.workshop.holding().await?.id);
        let aside = Aside {
            token,
            intent,
            at: SystemTime::now().into(),
            holding,
            old: old.clone(),
            successor: successor.cloned(),
        };
        self.notes.put(&aside.key(), &aside).await.map(|()| aside)
    }

    pub async fn swap(&self, intent: IntentId, old: &Node, new: &Node) -> Result<Node, Fault> {
        let aside = self.note_aside(intent, old, Some(new)).await?;
        let (_gap, patient) = (self.drive.gaps.read().await, self.patient());
        let exchange = async {
            let held = self.move_unchanged(old, &aside.holding, &aside.holding_name()).await?;
            Ok((held, patient.move_unchanged(new, &old.parent, &old.name).await?))
        };
        let (held, placed) = match exchange.await {
            Ok(exchanged) => exchanged,
            Err(fault) => return Err(patient.give_up(&aside, fault).await),
        };
        // Otherwise the note stays, and settling rescues a save that reached the old file by its id.
        if patient.trash_unchanged(&held).await == Ok(true) {
            self.notes.remove(&aside.key());
        }
        Ok(placed)
    }

    pub async fn remove_by_way_of_holding(&self, intent: IntentId, old: &Node) -> Result<(), Fault> {
        let aside = self.note_aside(intent, old, None).await?;
        let (_gap, patient) = (self.drive.gaps.read().await, self.patient());
        let remove = async {
            let held = self.move_unchanged(old, &aside.holding, &aside.holding_name()).await?;
            if patient.trash_if_spent(&held).await? { Ok(()) } else { Err(keeps_refusing()) }
        };
        match remove.await {
            Ok(()) => self.notes.remove(&aside.key()),
            Err(fault) => return Err(patient.give_up(&aside, fault).await),
        }
        Ok(())
    }

    /// A folder's tag says nothing of its contents, so those are listed as the very last step before each try.
    async fn trash_if_spent(&self, held: &Node) -> Result<bool, Fault> {
        if !held.is_folder() {
            return self.trash_unchanged(held).await;
        }
        for _ in 0..ATTEMPTS_MAX {
            let folder = self.graph.get(&held.id).await?.filter(|it| it.is_still(held)).ok_or_else(Fault::lost_race)?;
            self.check_empty(&held.id).await?;
            // Where a folder has a tag for its contents, that closes the last gap.
            let Some(tag) = folder.c_tag.or(folder.e_tag) else { break };
            let request = self.graph.item(Method::DELETE, &held.id, "").header("if-match", tag);
            match self.graph.send(request).await? {
                reply if reply.is_success() => return Ok(true),
                reply if matches!(reply.status, 404 | 409 | 412) => {}
                reply => return Err(failure::fault(&reply)),
            }
        }
        Ok(false)
    }

    /// Undoes a procedure that met a fault, and gives the fault to report.
    async fn give_up(&self, aside: &Aside, fault: Fault) -> Fault {
        let ending = self.recover(aside).await;
        // A call whose answer was lost may be carried out yet, so settling has to look again.
        if ending.is_err() || ending == Ok(Ending::Replaced) || fault.kind.may_have_landed() {
            return Fault::other(fault.message);
        }
        self.notes.remove(&aside.key());
        match ending {
            Ok(Ending::Displaced) if !matches!(fault.kind, FaultKind::LostRace) => Fault::other(fault.message),
            _ => fault,
        }
    }

    /// If we moved the old item into the holding folder, takes it out again.
    async fn recover(&self, aside: &Aside) -> Result<Ending, Fault> {
        let successor = match &aside.successor {
            Some(staged) => self.graph.get(&staged.id).await?.filter(|new| new.name.as_ref() != Some(&staged.name)),
            None => None,
        };
        let otherwise = if successor.is_some() { Ending::Replaced } else { Ending::Displaced };
        if let Some(successor) = &successor {
            self.workshop.learn(Delta::Put(successor.node()?));
        }
        let Some(old) = self.graph.get(&aside.old.id).await? else {
            self.workshop.learn(Delta::Gone(aside.old.id.clone()));
            return Ok(otherwise);
        };
        let held = old.node()?;
        // Another process may have moved it to the same folder, and then it is theirs to deal with.
        if held.name != aside.holding_name() {
            self.workshop.learn(Delta::Put(held));
            return Ok(if successor.is_some() { Ending::Replaced } else { Ending::Undone });
        }
        let is_superseded = successor.is_some()
            || match self.put_at(&held, &aside.old.parent, &aside.old.name).await? {
                Placing::Done => return Ok(Ending::Undone),
                placing => placing == Placing::NameTaken,
            };
        // Only what was seen may go. Anything more is someone's save.
        let is_as_seen = old.revision().as_ref() == aside.old.file().map(|file| &file.revision);
        match if is_superseded && is_as_seen { self.trash_if_spent(&held).await } else { Ok(false) } {
            Ok(true) => self.workshop.learn(Delta::Gone(held.id)),
            Err(fault) if fault.kind.may_have_landed() || fault.kind == FaultKind::LostRace => return Err(fault),
            Ok(false) | Err(_) => self.rescue(&held, &aside.old).await?,
        }
        Ok(otherwise)
    }

    /// A move loses nothing, so it needs no tag.
    async fn put_at(&self, held: &Node, folder: &str, name: &str) -> Result<Placing, Fault> {
        let reply = self.graph.send(self.graph.moving(&held.id, folder, name).repeatable()).await?;
        match reply.status {
            409 if failure::has_code(&reply, "nameAlreadyExists") => Ok(Placing::NameTaken),
            400 | 403 | 404 | 409 => Ok(Placing::Impossible),
            _ => {
                self.workshop.learn(Delta::Put(item_in(&reply)?.node()?));
                Ok(Placing::Done)
            }
        }
    }

    /// Beside its old place, or else in the root: its folder may be gone, or the longer path too long.
    async fn rescue(&self, held: &Node, place: &Node) -> Result<(), Fault> {
        let name = Name::new(&place.name).map_err(|error| Fault::other(error.to_string()))?;
        let (root, bytes_max) = (self.workshop.mirror().lock().root().id.clone(), name_rules().name_bytes_max);
        for number in 1..RESCUE_NAMES_MAX {
            let name = rescued_name(&name, number, bytes_max);
            let folder = if number <= RESCUE_NAMES_MAX / 10 { &place.parent } else { &root };
            if self.put_at(held, folder, name.as_str()).await? == Placing::Done {
                return Ok(());
            }
        }
        Err(Fault::other(format!("{} cannot be moved out of {}", held.name, protocol::MARKER_FOLDER)))
    }

    pub async fn settle_asides(&self, in_doubt: &[IntentId], open_from: IntentId) -> Result<Vec<IntentId>, Fault> {
        let mut landed = Vec::new();
        for key in self.notes.keys(NOTE_PREFIX)? {
            let Some(aside) = self.notes.get::<Aside>(&key)? else { continue };
            let is_in_doubt = in_doubt.contains(&aside.intent);
            if is_in_doubt || aside.intent < open_from {
                let _gap = self.drive.gaps.read().await;
                let ending = self.recover(&aside).await?;
                landed.extend((is_in_doubt && ending == Ending::Replaced).then_some(aside.intent));
                let is_over = match ending {
                    // Until its intent is closed, the same question may come again.
                    Ending::Replaced => aside.intent < open_from,
                    Ending::Undone => !may_still_land(aside.at),
                    Ending::Displaced => true,
                };
                if is_over {
                    self.notes.remove(&key);
                }
            }
        }
        Ok(landed)
    }
}
