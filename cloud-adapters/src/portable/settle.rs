//! Reads what finished and killed batches left in the staging folder: says what landed, rescues saves, and clears the
//! rest.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use protocol::{Fault, FaultKind, IntentId, RelPath};

use super::inspect::{Known, open_file};
use super::journal::{Entry, Journal, staging_folder};
use super::swap::{flush_above, rescue};
use super::tree::{Tree, check_is_folder, find, names_in};
use super::{Disk, failed, is_absent};
use crate::disk::content::content_of;
use crate::disk::journal::{Verdict, drop_finished};
use crate::platform::{files, flush_folder};

/// A batch that is no longer running.
struct Ended {
    journal: Journal,
    is_armed: bool,
    first_intent: Option<IntentId>,
    entries: Vec<Entry>,
}

pub fn settle(disk: &Disk, in_doubt: &BTreeSet<IntentId>, open_from: IntentId) -> Result<Vec<IntentId>, Fault> {
    let Some(tree) = disk.enter()? else { return Ok(Vec::new()) };
    let folder = staging_folder(&tree);
    let names = match check_is_folder(&folder).and_then(|_| names_in(&folder)) {
        Err(error) if is_absent(&error) => return Ok(Vec::new()),
        names => names.map_err(failed)?,
    };
    let mut by_token = BTreeMap::<&str, Vec<PathBuf>>::new();
    for name in names.iter().filter_map(|name| name.to_str()) {
        by_token.entry(name.split('.').next().unwrap_or_default()).or_default().push(folder.join(name));
    }
    let mut batches = Vec::new();
    for (token, files) in by_token.into_iter().filter(|(token, _)| is_token(token) && !disk.running.contains(token)) {
        let batch = read_batch(&tree, Journal { folder: folder.clone(), token: token.to_owned() }, &files)?;
        batches.extend(batch.map(|batch| batch.without_finished(in_doubt, open_from)));
    }
    // Of two names of one file, the one displaced last knows its final state, and has to be judged last.
    batches.sort_by_key(|batch| batch.first_intent);

    let mut landed = BTreeSet::new();
    for batch in &batches {
        for entry in batch.entries.iter().filter(|entry| in_doubt.contains(&entry.intent)) {
            if batch.has_landed(entry).map_err(failed)? {
                landed.insert(entry.intent);
            }
        }
        if !tree.opened.read_only {
            batch.tidy(&tree, in_doubt, open_from)?;
        }
    }
    Ok(landed.into_iter().collect())
}

/// File managers leave files of their own in any folder that they show.
fn is_token(text: &str) -> bool {
    text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Gives the batch if it has a record, and otherwise deals with its files.
fn read_batch(tree: &Tree, journal: Journal, files: &[PathBuf]) -> Result<Option<Ended>, Fault> {
    let is_armed = find(&journal.armed()).map_err(failed)?.is_some();
    let record = if is_armed { journal.armed() } else { journal.closed() };
    if let Some(entries) = Journal::read(&record).map_err(failed)? {
        let first_intent = entries.first().map(|entry| entry.intent);
        return Ok(Some(Ended { journal, is_armed, first_intent, entries }));
    }
    if tree.opened.read_only {
        return Ok(None);
    }
    let nameless = RelPath::new("unknown file").unwrap_or_default();
    for file in files {
        if *file == record || Journal::is_slot(file) {
            fs::remove_file(file).ok();
        } else if find(file).map_err(failed)?.is_some() {
            // The record has been damaged, or the disk had no room for one. This may be someone's only copy.
            try_rescue(tree, file, &nameless);
        }
    }
    Ok(None)
}

/// A save that cannot be rescued now stays where it is for the next time, and holds up nothing else.
fn try_rescue(tree: &Tree, save: &Path, path: &RelPath) -> bool {
    rescue(tree, save, path).inspect_err(|fault| tracing::warn!("{fault}")).is_ok()
}

impl Ended {
    fn without_finished(mut self, in_doubt: &BTreeSet<IntentId>, open_from: IntentId) -> Self {
        let places = |number| [self.journal.slot(number), self.journal.aside(number), self.journal.outdated(number)];
        let left_nothing = |number| places(number).iter().all(|place| matches!(find(place), Ok(None)));
        drop_finished(&mut self.entries, in_doubt, open_from, left_nothing);
        self
    }

    fn has_landed(&self, entry: &Entry) -> io::Result<bool> {
        Ok(self.is_armed && entry.staged.is_some() && find(&self.journal.slot(entry.number))?.is_none())
    }

    fn tidy(&self, tree: &Tree, in_doubt: &BTreeSet<IntentId>, open_from: IntentId) -> Result<(), Fault> {
        let journal = &self.journal;
        let is_closed = self.entries.iter().all(|entry| entry.intent < open_from);
        let entries = self.entries.iter().filter(|entry| is_closed || in_doubt.contains(&entry.intent));
        if self.is_armed {
            entries.clone().try_for_each(|entry| self.put_back_if_half_replaced(tree, entry))?;
            if is_closed {
                fs::rename(journal.armed(), journal.closed()).map_err(failed)?;
                flush_folder(&journal.folder).map_err(failed)?;
            }
        }
        let mut is_cleared = is_closed;
        for entry in entries {
            let displaced = [journal.aside(entry.number), journal.outdated(entry.number)];
            // Until the batch is closed, a slot is the evidence that its write did not land.
            let slot = is_closed.then(|| (journal.slot(entry.number), entry.staged));
            for (place, known) in displaced.map(|place| (place, entry.displaced)).into_iter().chain(slot) {
                match judge(&place, known) {
                    Verdict::Gone => {}
                    Verdict::Spare if is_closed => is_cleared &= fs::remove_file(place).is_ok(),
                    Verdict::Spare | Verdict::InUse => is_cleared = false,
                    Verdict::Save => is_cleared &= try_rescue(tree, &place, &entry.path),
                }
            }
        }
        if is_cleared {
            fs::remove_file(journal.closed()).ok();
        }
        Ok(())
    }

    /// A crash can fall after the old file has left and before the new one has arrived. A failure here has to stop the
    /// settling, or the empty name would pass for a deletion.
    fn put_back_if_half_replaced(&self, tree: &Tree, entry: &Entry) -> Result<(), Fault> {
        let (slot, aside) = (self.journal.slot(entry.number), self.journal.aside(entry.number));
        if find(&aside).map_err(failed)?.is_none() || find(&slot).map_err(failed)?.is_none() {
            return Ok(());
        }
        let place = match tree.locate(&entry.path) {
            Err(fault) if fault.kind == FaultKind::LostRace => return Ok(()),
            place => place?,
        };
        match files::rename_to_free_name(&aside, &place) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                files::rename_to_free_name(&aside, &self.journal.outdated(entry.number)).map_err(failed)
            }
            outcome => outcome.and_then(|()| flush_above(&place)).map_err(failed),
        }
    }
}

fn judge(place: &Path, known: Option<Known>) -> Verdict {
    let examine = || -> io::Result<Verdict> {
        let Some(stat) = find(place)? else { return Ok(Verdict::Gone) };
        let Some(known) = known.filter(|_| stat.kind.is_file()) else { return Ok(Verdict::Save) };
        if stat.links > 1 && stat.id.is_some() && stat.id == known.id {
            return Ok(Verdict::Spare);
        }
        let (file, _) = open_file(place)?;
        // Writers first: one that has gone by now has left its bytes for the comparison to find.
        let has_writer = files::has_writer(&file);
        Ok(match content_of(&file, known.content.size)? == known.content {
            true if has_writer => Verdict::InUse,
            true => Verdict::Spare,
            false => Verdict::Save,
        })
    };
    examine().unwrap_or_else(
        |error| if error.kind() == ErrorKind::PermissionDenied { Verdict::Save } else { Verdict::InUse },
    )
}
