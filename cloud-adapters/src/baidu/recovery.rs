//! Clears the holding folder of a swap that lost its race, failed, or was cut short by a crash.
//!
//! It goes by what is there, not by how far the swap is thought to have come, so it can itself be cut short.

use std::time::SystemTime;

use protocol::{Fault, IntentId, Name, Timestamp};

use super::api::Api;
use super::entry::{Entry, split};
use super::swap::{NOTE_PREFIX, Old, Stage, Swap};
use super::{Baidu, NAME_BYTES_MAX, learn_successor};
use crate::cloud::kit::{Workshop, may_still_land};
use crate::rescued_name;

const RESCUE_NAMES_MAX: u32 = 100;

impl Baidu {
    pub(super) async fn settle_swaps(
        &self,
        in_doubt: &[IntentId],
        open_from: IntentId,
        workshop: &dyn Workshop,
    ) -> Result<Vec<IntentId>, Fault> {
        self.forget_old_uploads();
        let (mut landed, now) = (Vec::new(), Timestamp::from(SystemTime::now()));
        for key in self.notes.keys(NOTE_PREFIX)? {
            let Some(mut swap) = self.notes.get::<Swap>(&key)? else { continue };
            let is_doubted = in_doubt.contains(&swap.intent);
            if !is_doubted && swap.intent >= open_from {
                continue;
            }
            let next = match swap.stage {
                Stage::Open if swap.old.is_some() => Some(Stage::Tidied(now)),
                Stage::Open => Some(Stage::Closed),
                Stage::Tidied(at) if !may_still_land(at) => Some(Stage::Closed),
                Stage::Tidied(_) | Stage::Closed => None,
            };
            if let Some(next) = next {
                // A holding folder that has moved with the root would pass for empty.
                let root = workshop.mirror().lock().root().clone();
                self.require_root(&root).await?;
                self.tidy(&mut swap, workshop).await?;
                swap.stage = next;
                self.notes.put(&key, &swap).await?;
            }
            if is_doubted {
                landed.extend((swap.landed && swap.staged.is_some()).then_some(swap.intent));
            } else if swap.stage == Stage::Closed {
                self.notes.remove(&key);
            }
        }
        Ok(landed)
    }

    pub(super) async fn tidy(&self, swap: &mut Swap, workshop: &dyn Workshop) -> Result<(), Fault> {
        let api = if swap.old.is_some() { self.api.patient() } else { self.api.clone() };
        let Some(ours) = swap.staged.as_ref().or(swap.old.as_ref().map(|old| &old.aside)) else { return Ok(()) };
        let holding = api.list(split(ours).0).await?.unwrap_or_default();
        let waiting = |path: &str| holding.iter().find(|entry| entry.name() == split(path).1);
        let (staged, aside) =
            (swap.staged.as_deref().and_then(waiting), swap.old.as_ref().and_then(|old| waiting(&old.aside)));
        if let (Some(old), Some(aside)) = (&swap.old, aside) {
            self.put_back(&api, swap, old, aside, workshop).await?;
        }
        let may_have_arrived = swap.stage == Stage::Open && swap.new.is_some() && staged.is_none();
        if swap.old.is_some() || may_have_arrived {
            let present = api.at(&swap.path).await?;
            swap.landed |= may_have_arrived && present.as_ref().map(Entry::looks) == swap.new;
            if let Some(old) = swap.old.as_ref().filter(|_| swap.stage == Stage::Open) {
                learn_successor(workshop, &old.node.id, present.map(|entry| self.node(&entry, &swap.folder.id)));
                self.vacated.lock().remove(&swap.path);
            }
        }
        match staged {
            Some(staged) => api.discard(&staged.path).await,
            None => Ok(()),
        }
    }

    /// Back to its name if that is free. If not, what was seen has been superseded, and anything else is a save that is
    /// kept beside it, or in the root if its folder has gone.
    async fn put_back(
        &self,
        api: &Api,
        swap: &Swap,
        old: &Old,
        aside: &Entry,
        workshop: &dyn Workshop,
    ) -> Result<(), Fault> {
        let Err(refusal) = self.move_out(api, &aside.path, &swap.path).await? else { return Ok(()) };
        if !refusal.is_taken() && !refusal.is_missing() {
            return Err(refusal.into());
        }
        let may_go = old.content.is_some() || old.node.is_folder();
        if may_go && self.may_discard(api, aside, old).await? {
            return api.discard(&aside.path).await;
        }
        let name = Name::new(&old.node.name)
            .or_else(|_| Name::new("file"))
            .map_err(|error| Fault::other(error.to_string()))?;
        let root = workshop.mirror().lock().root().path.clone();
        for folder in [&swap.folder.path, &root] {
            for number in 1..=RESCUE_NAMES_MAX {
                let path = format!("{folder}/{}", rescued_name(&name, number, NAME_BYTES_MAX));
                match self.move_out(api, &aside.path, &path).await? {
                    Ok(()) => return Ok(()),
                    Err(code) if code.is_taken() => {}
                    Err(_) => break,
                }
            }
        }
        Err(Fault::other(format!("a save waits at {} on Baidu Netdisk, and cannot be moved back", aside.path)))
    }
}
