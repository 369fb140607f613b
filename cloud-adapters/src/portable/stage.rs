//! Prepares a write, link or removal in the staging folder. None of the user's names changes here.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;

use protocol::{Action, Attributes, Content, Fault, Held};

use super::inspect::{self, Known, open_held, open_idle, set_modified};
use super::journal::{Entry, Journal};
use super::tree::{Tree, find};
use super::{failed, raced};
use crate::Change;
use crate::disk::content::{Take, each_piece, write_checked};
use crate::disk::feed::Feed;
use crate::disk::{distinct_time, tick};
use crate::platform::{Stat, files};

/// A change that is ready for its renames.
pub struct Prepared {
    pub entry: Entry,
    pub staged: Option<Stat>,
    /// Without a record, what is removed cannot wait for `settle`.
    pub is_recorded: bool,
}

/// `None` for a change that neither brings nor displaces a file.
pub fn prepare(
    tree: &Tree,
    journal: &Journal,
    number: usize,
    change: &Change,
    feed: &Feed,
) -> Result<Option<Prepared>, Fault> {
    feed.check_wanted()?;
    let action = &change.action;
    if !matches!(action, Action::Write { .. } | Action::Link { .. } | Action::RemoveFile { .. }) {
        return Ok(None);
    }
    // Failing here saves staging bytes for nothing. The check that counts comes after the rename.
    let target = tree.locate(action.path())?;
    let old = match action.displaces() {
        Some(held) => Some(open_idle(&target, held)?.1),
        None if find(&target).map_err(failed)?.is_some() => return Err(Fault::lost_race()),
        None => None,
    };
    let slot = journal.slot(number);
    let staged = match action {
        Action::Write { content, attributes, .. } => {
            let produce = |take: Take| feed.each_piece(&change.body, content.size, take);
            fill(&slot, old.map(|old| (&*target, old)), *content, *attributes, produce)
                .map(|stat| Some((stat, *content)))
        }
        Action::Link { source, held, .. } => {
            link(&slot, &tree.locate(source)?, held).map(|stat| Some((stat, held.content)))
        }
        _ => Ok(None),
    };
    let staged = staged.inspect_err(|_| fs::remove_file(&slot).unwrap_or(()))?;
    let entry = Entry {
        intent: change.intent,
        path: action.path().clone(),
        number,
        staged: staged.map(|(stat, content)| Known::new(&stat, content)),
        displaced: old.zip(action.displaces()).map(|(stat, held)| Known::new(&stat, held.content)),
    };
    Ok(Some(Prepared { entry, staged: staged.map(|(stat, _)| stat), is_recorded: true }))
}

/// Makes the slot another name of `source`, or a copy of it where it cannot be linked to.
fn link(slot: &Path, source: &Path, held: &Held) -> Result<Stat, Fault> {
    let (file, before) = open_held(source, held)?;
    match fs::hard_link(source, slot) {
        Ok(()) => Known::new(&before, held.content).confirm_at(slot),
        Err(error) if matches!(error.kind(), ErrorKind::TooManyLinks | ErrorKind::PermissionDenied) => {
            let produce = |take: Take| each_piece(&file, before.size, take).map_err(failed);
            fill(slot, Some((source, before)), held.content, inspect::attributes(&before), produce)
        }
        Err(error) => Err(raced(error)),
    }
}

/// The new file gets the permissions of `model`.
fn fill(
    slot: &Path,
    model: Option<(&Path, Stat)>,
    content: Content,
    attributes: Attributes,
    produce: impl FnOnce(Take) -> Result<(), Fault>,
) -> Result<Stat, Fault> {
    let file = File::create_new(slot).map_err(failed)?;
    write_checked(&file, content, produce)?;
    if let Some((place, _)) = model {
        files::copy_permissions(place, slot).map_err(raced)?;
    }
    if let Some(executable) = attributes.executable {
        files::set_executable(&file, executable).map_err(failed)?;
    }
    let tick = tick(files::stat_open(&file).map_err(failed)?.changed);
    let modified = attributes.modified.unwrap_or_else(|| distinct_time(model.map(|(_, old)| old.modified), tick));
    // Some file systems let nobody set times. The listing then shows the time that the file has.
    set_modified(&file, modified).ok();
    file.sync_all().map_err(failed)?;
    drop(file);
    files::stat(slot).map_err(failed)
}
