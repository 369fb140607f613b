//! Reads what finished and killed batches left in the work areas: says what landed, rescues saves, and clears the rest.

use std::collections::{BTreeMap, BTreeSet};

use protocol::{Fault, FaultKind, IntentId, RelPath};
use rustix::io::Errno;

use super::folder::{Cursor, Place};
use super::inspect::{Known, open_file};
use super::journal::{Entry, Journal};
use super::marker::Entered;
use super::swap::rescue;
use super::{Disk, failed};
use crate::disk::content::content_of;
use crate::disk::journal::{Verdict, drop_finished};

/// A batch that is no longer running.
struct Ended {
    journal: Journal,
    is_armed: bool,
    first_intent: Option<IntentId>,
    entries: Vec<Entry>,
}

pub fn settle(disk: &Disk, in_doubt: &BTreeSet<IntentId>, open_from: IntentId) -> Result<Vec<IntentId>, Fault> {
    let Some(entered) = disk.enter()? else { return Ok(Vec::new()) };
    let areas = disk.areas(&entered.root).map_err(failed)?;
    let mut batches = Vec::new();
    for (_, area) in &areas {
        let mut by_token = BTreeMap::<String, Vec<String>>::new();
        for name in area.names().map_err(failed)? {
            by_token.entry(name.split('.').next().unwrap_or_default().to_owned()).or_default().push(name);
        }
        for (token, names) in by_token.into_iter().filter(|(token, _)| !disk.running.contains(token)) {
            let batch = read_batch(&entered, Journal { area: area.clone(), token }, &names)?;
            batches.extend(batch.map(|batch| batch.without_finished(in_doubt, open_from)));
        }
    }
    // Of two names of one file, the one displaced last knows its final state, and has to be judged last.
    batches.sort_by_key(|batch| batch.first_intent);

    let mut landed = BTreeSet::new();
    for batch in &batches {
        for entry in batch.entries.iter().filter(|entry| in_doubt.contains(&entry.intent)) {
            if batch.has_landed(&entered, entry).map_err(failed)? {
                landed.insert(entry.intent);
            }
        }
        if !entered.opened.read_only {
            batch.tidy(&entered, in_doubt, open_from)?;
        }
    }
    for (top, _) in areas.iter().filter(|_| !entered.opened.read_only) {
        disk.drop_area_if_empty(&entered.root, top).ok();
    }
    Ok(landed.into_iter().collect())
}

/// Gives the batch if it has a record, and otherwise deals with its files.
fn read_batch(entered: &Entered, journal: Journal, names: &[String]) -> Result<Option<Ended>, Fault> {
    let is_armed = journal.armed().find().map_err(failed)?.is_some();
    let record = if is_armed { journal.armed() } else { journal.unarmed() };
    if record.find().map_err(failed)?.is_some()
        && let Some(entries) = Journal::read(&record)?
    {
        let first_intent = entries.first().map(|entry| entry.intent);
        return Ok(Some(Ended { journal, is_armed, first_intent, entries }));
    }
    if entered.opened.read_only {
        return Ok(None);
    }
    let nameless = format!("{}/unknown file", journal.area.volume.top);
    let nameless = RelPath::new(nameless.trim_start_matches('/')).unwrap_or_default();
    let mut is_cleared = true;
    for file in names.iter().filter(|name| **name != record.name).map(|name| journal.area.at(name)) {
        if !is_armed && !Journal::is_aside(&file) {
            // The batch never came as far as its renames, so these are staged bytes only.
            file.unlink().ok();
        } else if file.find().map_err(failed)?.is_some() {
            // The record has been damaged, or the disk had no room for one. This may be someone's only copy.
            is_cleared &= try_rescue(entered, &file, &nameless);
        }
    }
    if is_cleared {
        record.unlink().ok();
    }
    Ok(None)
}

/// A save that cannot be rescued now stays where it is for the next time, and holds up nothing else.
fn try_rescue(entered: &Entered, save: &Place, path: &RelPath) -> bool {
    rescue(entered, save, path).inspect_err(|fault| tracing::warn!("{fault}")).is_ok()
}

impl Ended {
    fn without_finished(mut self, in_doubt: &BTreeSet<IntentId>, open_from: IntentId) -> Self {
        let places = |number| [self.journal.slot(number), self.journal.aside(number)];
        let left_nothing = |number| places(number).iter().all(|place| matches!(place.find(), Ok(None)));
        drop_finished(&mut self.entries, in_doubt, open_from, left_nothing);
        self
    }

    fn has_landed(&self, entered: &Entered, entry: &Entry) -> Result<bool, Errno> {
        let Some(staged) = &entry.staged else { return Ok(false) };
        let is_at_path = || {
            let place = Cursor::new(&entered.root).place(&entry.path);
            place.is_ok_and(|place| place.stat().is_ok_and(|stat| stat.mark() == staged.mark))
        };
        Ok(match self.journal.slot(entry.number).find()? {
            None => self.is_armed || is_at_path(),
            // Where a rename is made of a link and an unlink, the file briefly has both names.
            Some(stat) if stat.mark() == staged.mark => stat.links > 1 && is_at_path(),
            Some(stat) => entry.displaced.is_some_and(|displaced| {
                // In a restored copy every inode is new, and says nothing.
                let is_copy = (stat.size, stat.modified) == (staged.mark.size, staged.mark.modified);
                stat.mark() == displaced.mark || (stat.inode != staged.mark.inode && !is_copy)
            }),
        })
    }

    fn tidy(&self, entered: &Entered, in_doubt: &BTreeSet<IntentId>, open_from: IntentId) -> Result<(), Fault> {
        let journal = &self.journal;
        let is_closed = self.entries.iter().all(|entry| entry.intent < open_from);
        let entries = self.entries.iter().filter(|entry| is_closed || in_doubt.contains(&entry.intent));
        for entry in entries.clone().filter(|_| self.is_armed || !is_closed) {
            self.put_back_if_half_replaced(entered, entry).map_err(failed)?;
        }
        if is_closed && self.is_armed {
            journal.armed().rename_over(&journal.unarmed()).map_err(failed)?;
        }
        let mut is_cleared = is_closed;
        for entry in entries {
            for place in [journal.aside(entry.number), journal.slot(entry.number)] {
                match judge(&place, entry) {
                    Verdict::Gone => {}
                    Verdict::Spare if is_closed => is_cleared &= place.unlink().is_ok(),
                    Verdict::Spare | Verdict::InUse => is_cleared = false,
                    Verdict::Save => is_cleared &= try_rescue(entered, &place, &entry.path),
                }
            }
        }
        if is_cleared {
            journal.unarmed().unlink().map_err(failed)?;
        }
        Ok(())
    }

    /// Without an exchange, a crash can fall after the old file has left and before the new one has arrived.
    fn put_back_if_half_replaced(&self, entered: &Entered, entry: &Entry) -> Result<(), Errno> {
        let (slot, aside) = (self.journal.slot(entry.number), self.journal.aside(entry.number));
        if entry.staged.is_some()
            && entry.displaced.is_some()
            && aside.find()?.is_some()
            && slot.find()?.is_some()
            && let Ok(place) = Cursor::new(&entered.root).place(&entry.path)
        {
            match aside.publish_as(&place) {
                Ok(()) => place.folder.flush()?,
                Err(Errno::EXIST) => {}
                Err(errno) => return Err(errno),
            }
        }
        Ok(())
    }
}

fn judge(place: &Place, entry: &Entry) -> Verdict {
    let known: Vec<Known> = entry.staged.into_iter().chain(entry.displaced).collect();
    let examine = || -> Result<Verdict, Fault> {
        let Some(stat) = place.find().map_err(failed)? else { return Ok(Verdict::Gone) };
        if !stat.is_file() {
            return Ok(Verdict::Save);
        }
        if stat.links > 1 && known.iter().any(|known| known.mark.inode == stat.inode) {
            return Ok(Verdict::Spare);
        }
        let (file, _) = open_file(place)?;
        let has_writer = place.folder.has_writer(&file);
        let stat = place.folder.stat_open(&file).map_err(failed)?;
        for known in known.iter().filter(|known| known.content.size == stat.size) {
            if known.matches(&file, &stat)? || content_of(&file, stat.size)? == known.content {
                return Ok(if has_writer { Verdict::InUse } else { Verdict::Spare });
            }
        }
        Ok(Verdict::Save)
    };
    examine().unwrap_or_else(|fault| if fault.kind == FaultKind::Refused { Verdict::Save } else { Verdict::InUse })
}
