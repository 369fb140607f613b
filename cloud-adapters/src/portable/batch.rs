//! Runs a batch: stage everything, journal it, make each change, and flush the folders.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use protocol::{Action, Fault, FaultKind, Item, RelPath};

use super::inspect::{Known, item, open_idle};
use super::journal::{Journal, staging_folder};
use super::root::ensure_folder;
use super::stage::{self, Prepared};
use super::tree::Tree;
use super::{Disk, failed, is_absent, rearrange, swap};
use crate::Change;
use crate::disk::feed::Feed;
use crate::disk::midway;
use crate::platform::{Stat, files, flush_folder};

pub fn apply(disk: &Disk, changes: &[Change], feed: &Feed) -> Result<Vec<Result<Option<Item>, Fault>>, Fault> {
    let tree = disk.enter_to_write()?;
    let running = disk.running.start()?;
    let journal = Journal { folder: staging_folder(&tree), token: running.token.clone() };
    ensure_folder(&journal.folder, files::create_staging_folder).map_err(failed)?;
    let prepare = |(number, change)| stage::prepare(&tree, &journal, number, change, feed);
    let mut prepared: Vec<_> = changes.iter().enumerate().map(prepare).collect();
    arm(&journal, &mut prepared);

    // Staging can take minutes, in which the root or any folder may have moved.
    let mut making = Making { tree: disk.enter_to_write()?, journal, touched: BTreeSet::new() };
    let make = |(change, prepared): (&Change, Result<_, Fault>)| {
        let prepared = prepared?;
        feed.check_wanted()?;
        making.make(&change.action, prepared)
    };
    let left: Vec<_> = changes.iter().zip(prepared).map(make).collect();
    let flushed = making.flush().map_err(midway);
    let report = |(change, left): (&Change, Result<Option<Stat>, Fault>)| {
        let left = left?;
        flushed.clone()?;
        Ok(left.and_then(|stat| item(&making.refreshed(&change.action, stat))))
    };
    Ok(changes.iter().zip(left).map(report).collect())
}

/// Makes the record durable. If that fails, so do the changes that need it.
fn arm(journal: &Journal, prepared: &mut [Result<Option<Prepared>, Fault>]) {
    let entries: Vec<_> = prepared.iter().flatten().flatten().map(|ready| &ready.entry).collect();
    if entries.is_empty() {
        return;
    }
    let Err(fault) = journal.arm(&entries).map_err(failed) else { return };
    // While a record may be there, an empty slot would pass for a write that landed.
    let is_withdrawn = fs::remove_file(journal.armed()).map_or_else(|error| is_absent(&error), |()| true);
    for outcome in prepared {
        match outcome {
            // Removing files is how a full disk gets room again.
            Ok(Some(ready)) if ready.staged.is_none() && fault.kind == FaultKind::Full => ready.is_recorded = false,
            Ok(Some(ready)) => {
                if is_withdrawn {
                    fs::remove_file(journal.slot(ready.entry.number)).ok();
                }
                *outcome = Err(fault.clone());
            }
            _ => {}
        }
    }
}

struct Making {
    tree: Tree,
    journal: Journal,
    /// The folders that have to be flushed.
    touched: BTreeSet<PathBuf>,
}

impl Making {
    fn touch(&mut self, path: &RelPath) -> Result<PathBuf, Fault> {
        let place = self.tree.locate(path)?;
        self.touched.extend(place.parent().map(Path::to_owned));
        Ok(place)
    }

    fn make(&mut self, action: &Action, prepared: Option<Prepared>) -> Result<Option<Stat>, Fault> {
        let place = self.touch(action.path())?;
        match action {
            Action::MakeFolder { .. } => rearrange::make_folder(&place).map(Some),
            Action::RemoveFolder { .. } => rearrange::remove_folder(&place).map(|()| None),
            Action::Retouch { held, attributes, .. } => rearrange::retouch(&place, held, *attributes).map(Some),
            Action::MoveFile { from, held, .. } => {
                rearrange::move_file(&self.touch(from)?, &place, held, &self.tree.opened.names).map(Some)
            }
            Action::MoveFolder { from, key, .. } => {
                rearrange::move_folder(&self.touch(from)?, &place, *key, &self.tree.opened.names).map(Some)
            }
            Action::Write { .. } | Action::Link { .. } | Action::RemoveFile { .. } => {
                self.swap(action, &prepared.expect("these three are always staged"), &place)
            }
        }
    }

    fn swap(&mut self, action: &Action, ready: &Prepared, place: &Path) -> Result<Option<Stat>, Fault> {
        // A file that is known to have changed should not leave its name even for a moment.
        if let Some(held) = action.displaces() {
            open_idle(place, held)?;
        }
        self.touched.insert(self.journal.folder.clone());
        swap::commit(&self.tree, &self.journal, &ready.entry, place)?;
        let aside = self.journal.aside(ready.entry.number);
        if !ready.is_recorded && ready.entry.displaced.is_some_and(|known| known.has_same_bytes(&aside)) {
            fs::remove_file(aside).ok();
        }
        Ok(ready.entry.staged.zip(ready.staged).map(|(known, before)| known.left_at(place, before)))
    }

    fn flush(&self) -> Result<(), Fault> {
        self.touched.iter().try_for_each(|folder| match flush_folder(folder) {
            // Someone has moved or removed it since, and there is no way to reach it.
            Err(error) if is_absent(&error) => Ok(()),
            outcome => outcome.map_err(failed),
        })
    }

    /// A change to one name of a file moves the change time of them all, including those made earlier in the batch.
    fn refreshed(&self, action: &Action, left: Stat) -> Stat {
        match action {
            Action::Link { path, held, .. } | Action::MoveFile { path, held, .. } if left.links > 1 => {
                self.tree.locate(path).map_or(left, |place| Known::new(&left, held.content).left_at(&place, left))
            }
            _ => left,
        }
    }
}
