//! The renames that replace or remove a file, and that give it back if it turns out to hold an unseen save.

use protocol::{Fault, Name, RelPath};
use rustix::fs::RenameFlags;
use rustix::io::Errno;

use super::folder::{Folder, Place, is_unsupported};
use super::inspect::Known;
use super::journal::{Entry, Journal};
use super::marker::Entered;
use super::{failed, raced};
use crate::disk::midway;

const RESCUE_NAMES_TRIED: u32 = 10_000;

/// Carries out a journalled change whose target has just been checked.
pub fn commit(entered: &Entered, journal: &Journal, entry: &Entry, target: &Place) -> Result<(), Fault> {
    let slot = journal.slot(entry.number);
    let Some(displaced) = &entry.displaced else { return slot.publish_as(target).map_err(raced) };
    if let Some(staged) = &entry.staged
        && entered.opened.abilities.exchanges
    {
        match slot.rename_with(target, RenameFlags::EXCHANGE) {
            Ok(()) => {
                return displaced.confirm_idle(&slot).or_else(|fault| {
                    exchange_back(entered, &slot, target, staged, &entry.path).map_err(midway).and(Err(fault))
                });
            }
            Err(errno) if is_unsupported(errno) => {}
            Err(errno) => return Err(raced(errno)),
        }
    }
    // Without an exchange the name is briefly free. If the process dies just then, `settle` puts the file back.
    let aside = journal.aside(entry.number);
    target.rename_over(&aside).map_err(raced)?;
    let outcome = displaced.confirm_idle(&aside).and_then(|()| match entry.staged {
        Some(_) => slot.publish_as(target).map_err(raced),
        None => Ok(()),
    });
    if outcome.is_err() {
        match aside.publish_as(target) {
            // A newer save has the name, and what it followed is in our history.
            Err(Errno::EXIST) if displaced.confirm_idle(&aside).is_ok() => {}
            Err(_) => rescue(entered, &aside, &entry.path).map_err(midway)?,
            Ok(()) => {}
        }
    }
    outcome
}

fn exchange_back(entered: &Entered, slot: &Place, target: &Place, staged: &Known, path: &RelPath) -> Result<(), Fault> {
    let is_ours = |place: &Place| place.stat().is_ok_and(|stat| stat.is_file() && stat.mark() == staged.mark);
    // A still newer save keeps the name, and the one that we displaced goes beside it.
    if is_ours(target) && slot.rename_with(target, RenameFlags::EXCHANGE).is_ok() {
        if is_ours(slot) {
            // Someone may have opened it while it had the name, so it too waits for `settle`.
            return Ok(());
        }
        slot.rename_with(target, RenameFlags::EXCHANGE).ok();
    }
    rescue(entered, slot, path)
}

/// Gives a save that lost its name a visible one: beside `path`, or in the nearest folder above that takes it.
pub fn rescue(entered: &Entered, save: &Place, path: &RelPath) -> Result<(), Fault> {
    let (above, name) = path.split_last().ok_or_else(|| Fault::other("a journal names the root"))?;
    let mut folders = vec![entered.root.clone()];
    for step in above.steps() {
        let Some(child) = folders.last().and_then(|folder| folder.child(step).ok()) else { break };
        folders.push(child);
    }
    let name_bytes_max = entered.opened.abilities.names.name_bytes_max;
    let mut outcome = Ok(());
    for folder in folders.iter().rev() {
        outcome = publish_beside(save, folder, &name, name_bytes_max);
        if outcome.is_ok() {
            tracing::warn!(?path, "a save raced an incoming change, and was kept as a rescued copy");
            return folder.flush().map_err(failed);
        }
    }
    outcome.map_err(|errno| Fault::other(format!("cannot rescue a save of {path:?} from .cloudweave: {errno}")))
}

fn publish_beside(save: &Place, folder: &Folder, name: &Name, name_bytes_max: usize) -> Result<(), Errno> {
    for number in 1..=RESCUE_NAMES_TRIED {
        match save.publish_as(&folder.at(crate::rescued_name(name, number, name_bytes_max).as_str())) {
            Err(Errno::EXIST) => {}
            outcome => return outcome,
        }
    }
    Err(Errno::EXIST)
}
