//! The renames that replace or remove a file, and that give it back if it turns out to hold an unseen save.

use std::io::{self, ErrorKind};
use std::path::Path;

use protocol::{Fault, Name, RelPath};

use super::journal::{Entry, Journal};
use super::tree::Tree;
use super::{failed, raced};
use crate::disk::midway;
use crate::platform::files::{is_in_use, rename_to_free_name};
use crate::platform::flush_folder;

const RESCUE_NAMES_TRIED: u32 = 10_000;

/// Carries out a journalled change whose target has just been checked.
pub fn commit(tree: &Tree, journal: &Journal, entry: &Entry, target: &Path) -> Result<(), Fault> {
    let publish = || match entry.staged {
        Some(_) => rename_to_free_name(&journal.slot(entry.number), target).map_err(raced),
        None => Ok(()),
    };
    let Some(displaced) = &entry.displaced else { return publish() };
    // The name is briefly free. If the process dies just then, `settle` puts the file back.
    let aside = journal.aside(entry.number);
    rename_to_free_name(target, &aside).map_err(raced)?;
    let Err(fault) = displaced.confirm_idle(&aside).and_then(|()| publish()) else { return Ok(()) };
    match rename_to_free_name(&aside, target) {
        Ok(()) => {}
        // A newer save has the name, and what it followed is in our history.
        Err(error) if error.kind() == ErrorKind::AlreadyExists && displaced.confirm_idle(&aside).is_ok() => {
            rename_to_free_name(&aside, &journal.outdated(entry.number)).ok();
        }
        // A scanner may be holding it. This puts the change in doubt, and so `settle` tries again.
        Err(error) if is_in_use(&error) => return Err(midway(failed(error))),
        Err(_) => rescue(tree, &aside, &entry.path).map_err(midway)?,
    }
    Err(fault)
}

/// Gives a save that lost its name a visible one: beside `path`, or in the nearest folder above that takes it.
pub fn rescue(tree: &Tree, save: &Path, path: &RelPath) -> Result<(), Fault> {
    let (mut above, name) = path.split_last().ok_or_else(|| Fault::other("a journal names the root"))?;
    loop {
        let Err(fault) = publish_in(tree, save, &above, &name) else {
            tracing::warn!(?path, "a save raced an incoming change, and was kept as a rescued copy");
            return Ok(());
        };
        match above.split_last() {
            Some((higher, _)) => above = higher,
            None => return Err(Fault::other(format!("cannot rescue a save of {path:?} from .cloudweave: {fault}"))),
        }
    }
}

fn publish_in(tree: &Tree, save: &Path, folder: &RelPath, name: &Name) -> Result<(), Fault> {
    for number in 1..=RESCUE_NAMES_TRIED {
        let place = tree.locate(&folder.join(&crate::rescued_name(name, number, tree.opened.names.name_bytes_max)))?;
        match rename_to_free_name(save, &place) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            outcome => return outcome.and_then(|()| flush_above(&place)).map_err(failed),
        }
    }
    Err(Fault::other("every name for it is taken"))
}

pub fn flush_above(place: &Path) -> io::Result<()> {
    place.parent().map_or(Ok(()), flush_folder)
}
