//! Runs a batch: stage everything, journal it, flush once, make each change, and flush once more.

use std::collections::{BTreeMap, BTreeSet};

use protocol::{Action, Fault, FaultKind, MARKER_FOLDER, RelPath};

use super::across::Mover;
use super::folder::{Cursor, Folder, Place};
use super::inspect::{Known, open_idle};
use super::journal::{Entry, Journal};
use super::marker::Entered;
use super::rearrange::{self, Moved};
use super::stage::{self, Target};
use super::stat::Stat;
use super::{Disk, failed, platform, raced, swap};
use crate::Change;
use crate::disk::adapter::Outcome;
use crate::disk::feed::Feed;
use crate::disk::midway;

/// Flushing a whole file system also waits for every other program's writes, so a few files are flushed one by one.
const SINGLE_FLUSHES_MAX: usize = 8;

/// A write, link or removal that is ready for its rename.
struct Prepared {
    journal: Journal,
    entry: Entry,
    staged: Option<Stat>,
    old: Option<Stat>,
    /// Without a record, what is removed cannot wait for `settle`.
    is_recorded: bool,
}

pub fn apply(disk: &Disk, changes: &[Change], feed: &Feed) -> Result<Vec<Outcome>, Fault> {
    let entered = disk.enter_to_write()?;
    let running = disk.running.start()?;
    let mut staging = Staging { disk, feed, root: &entered.root, token: &running.token, journals: BTreeMap::new() };
    let mut cursor = Cursor::new(&entered.root);
    let mut prepared: Vec<_> =
        changes.iter().enumerate().map(|(number, change)| staging.prepare(number, change, &mut cursor)).collect();
    for journal in staging.journals.values() {
        arm(journal, &mut prepared);
    }

    // Staging can take minutes, in which the root or any folder may have moved.
    let entered = disk.enter_to_write()?;
    let cursor = Cursor::new(&entered.root);
    let mut making = Making { disk, feed, entered, cursor, touched: Touched::default(), linked: Vec::new() };
    let mut outcomes: Vec<Outcome> = (changes.iter().zip(prepared).enumerate())
        .map(|(number, (change, prepared))| making.make(number, change, prepared?))
        .collect();
    making.refresh_linked(changes, &mut outcomes);
    if let Err(fault) = making.touched.flush(&making.entered.root) {
        outcomes.iter_mut().filter(|outcome| outcome.is_ok()).for_each(|outcome| *outcome = Err(midway(fault.clone())));
    }
    Ok(outcomes)
}

struct Staging<'a> {
    disk: &'a Disk,
    feed: &'a Feed,
    root: &'a Folder,
    token: &'a str,
    /// By the top folder of their volume.
    journals: BTreeMap<RelPath, Journal>,
}

impl Staging<'_> {
    fn prepare(&mut self, number: usize, change: &Change, cursor: &mut Cursor) -> Result<Option<Prepared>, Fault> {
        self.feed.check_wanted()?;
        let action = &change.action;
        let mut steps = action.path().steps().chain(action.origin().into_iter().flat_map(RelPath::steps));
        if steps.any(|step| step.eq_ignore_ascii_case(MARKER_FOLDER)) {
            return Err(Fault::new(FaultKind::Refused, format!("{MARKER_FOLDER} is never synced")));
        }
        if !matches!(action, Action::Write { .. } | Action::Link { .. } | Action::RemoveFile { .. }) {
            return Ok(None);
        }
        let target = Target::check(cursor.place(action.path())?, action.displaces())?;
        let journal = self.journal(&target.place.folder.volume.top)?;
        let slot = journal.slot(number);
        let staged = match action {
            Action::Write { content, attributes, .. } => {
                let staged = stage::write(&slot, &target, (*content, *attributes), &change.body, self.feed);
                staged.map(|stat| Some((stat, *content)))
            }
            Action::Link { source, held, .. } => {
                stage::link(&slot, &target, &cursor.place(source)?, held).map(|stat| Some((stat, held.content)))
            }
            _ => Ok(None),
        };
        let staged = staged.inspect_err(|_| slot.unlink().unwrap_or(()))?;
        let old = target.old.map(|(_, stat)| stat);
        let entry = Entry {
            intent: change.intent,
            path: action.path().clone(),
            number,
            staged: staged.map(|(stat, content)| Known { mark: stat.mark(), content }),
            displaced: old
                .zip(action.displaces())
                .map(|(stat, held)| Known { mark: stat.mark(), content: held.content }),
        };
        Ok(Some(Prepared { journal, entry, staged: staged.map(|(stat, _)| stat), old, is_recorded: true }))
    }

    fn journal(&mut self, top: &RelPath) -> Result<Journal, Fault> {
        if !self.journals.contains_key(top) {
            let area = self.disk.ensure_area(self.root, top)?;
            self.journals.insert(top.clone(), Journal { area, token: self.token.to_owned() });
        }
        Ok(self.journals[top].clone())
    }
}

/// Makes one area's staged files and their record durable. If that fails, so do their changes.
fn arm(journal: &Journal, prepared: &mut [Result<Option<Prepared>, Fault>]) {
    let is_here = |ready: &&Prepared| ready.journal.area.path == journal.area.path;
    let entries: Vec<&Entry> = prepared.iter().flatten().flatten().filter(is_here).map(|ready| &ready.entry).collect();
    if entries.is_empty() {
        return;
    }
    let record = || -> Result<(), Fault> {
        journal.write(&entries)?;
        let staged = entries.iter().filter(|entry| entry.staged.is_some()).map(|entry| journal.slot(entry.number));
        let files: Vec<Place> = staged.chain([journal.unarmed()]).collect();
        if !flush_at_once(&journal.area, files.len())? {
            files.iter().try_for_each(flush_file)?;
            journal.area.flush().map_err(failed)?;
        }
        journal.unarmed().rename_over(&journal.armed()).map_err(failed)
    };
    if let Err(fault) = record() {
        journal.unarmed().unlink().ok();
        for number in entries.iter().map(|entry| entry.number).collect::<Vec<_>>() {
            match &mut prepared[number] {
                // Removing files is how a full disk gets room again.
                Ok(Some(ready)) if ready.staged.is_none() && fault.kind == FaultKind::Full => ready.is_recorded = false,
                outcome => {
                    journal.slot(number).unlink().ok();
                    *outcome = Err(fault.clone());
                }
            }
        }
    }
}

fn flush_file(place: &Place) -> Result<(), Fault> {
    Ok(place.open().map_err(failed)?.0.sync_all()?)
}

/// Flushes the folder's whole file system, if that can be done and is worth it for so many files.
fn flush_at_once(folder: &Folder, count: usize) -> Result<bool, Fault> {
    if count <= SINGLE_FLUSHES_MAX || folder.volume.file_system.remote {
        return Ok(false);
    }
    Ok(platform::flush_file_system(&folder.handle).transpose().map_err(failed)?.is_some())
}

/// What has to be flushed, by volume. Paths and not descriptors, of which a process has few.
#[derive(Default)]
struct Touched(BTreeMap<RelPath, (Folder, BTreeSet<RelPath>)>);

impl Touched {
    fn add(&mut self, folder: &Folder, path: &RelPath) {
        let (_, paths) = self.0.entry(folder.volume.top.clone()).or_insert_with(|| (folder.clone(), BTreeSet::new()));
        paths.insert(path.clone());
    }

    fn add_folder(&mut self, folder: &Folder) {
        self.add(folder, &folder.path);
    }

    fn flush(&self, root: &Folder) -> Result<(), Fault> {
        for (first, paths) in self.0.values() {
            if flush_at_once(first, paths.len())? {
                continue;
            }
            for path in paths {
                match root.descend(path) {
                    Ok(folder) => folder.flush().map_err(failed)?,
                    Err(_) if Cursor::new(root).place(path).and_then(|file| flush_file(&file)).is_ok() => {}
                    // It has been moved since, and only a flush of everything is sure to reach it.
                    Err(_) => drop(flush_at_once(first, usize::MAX)?),
                }
            }
        }
        Ok(())
    }
}

struct Making<'a> {
    disk: &'a Disk,
    feed: &'a Feed,
    entered: Entered,
    cursor: Cursor,
    touched: Touched,
    /// The changes that left a file with several names.
    linked: Vec<(usize, Stat)>,
}

impl Making<'_> {
    fn make(&mut self, number: usize, change: &Change, prepared: Option<Prepared>) -> Outcome {
        self.feed.check_wanted()?;
        let place = self.cursor.place(change.action.path())?;
        self.touched.add_folder(&place.folder);
        let names = &self.entered.opened.abilities.names;
        let mover = Mover { disk: self.disk, feed: self.feed, intent: change.intent };
        let left = match &change.action {
            Action::MakeFolder { .. } => Some(rearrange::make_folder(&place)?),
            Action::RemoveFolder { .. } => rearrange::remove_folder(&place).map(|()| None)?,
            Action::Retouch { path, held, attributes } => {
                self.touched.add(&place.folder, path);
                Some(rearrange::retouch(&place, held, *attributes)?)
            }
            Action::MoveFile { from, path, held } => {
                let source = self.cursor.place(from)?;
                self.touched.add_folder(&source.folder);
                match rearrange::move_file(&source, &place, held, names)? {
                    Moved::To(stat) => Some(stat),
                    Moved::NeedsCopy => return mover.move_file(from, path, held),
                }
            }
            Action::MoveFolder { from, path, key } => {
                let source = self.cursor.place(from)?;
                self.touched.add_folder(&source.folder);
                match rearrange::move_folder(&source, &place, *key, names)? {
                    Moved::To(stat) => Some(stat),
                    Moved::NeedsCopy => {
                        return mover.move_folder(&source.folder.child(&source.name).map_err(raced)?, path);
                    }
                }
            }
            Action::Write { .. } | Action::Link { .. } | Action::RemoveFile { .. } => {
                self.swap(&change.action, &prepared.expect("these three are always staged"), &place)?
            }
        };
        self.linked.extend(left.filter(|stat| stat.is_file() && stat.links > 1).map(|stat| (number, stat)));
        Ok(left.and_then(|stat| place.folder.item(&stat)))
    }

    fn swap(&mut self, action: &Action, ready: &Prepared, place: &Place) -> Result<Option<Stat>, Fault> {
        if place.folder.volume.top != ready.journal.area.volume.top {
            return Err(Fault::lost_race());
        }
        if let (Some(held), Some(old)) = (action.displaces(), ready.old) {
            let (_, now) = open_idle(place, held)?;
            // The staged file has the permissions that the old one had then.
            if (now.mode, now.owner) != (old.mode, old.owner) {
                return Err(Fault::lost_race());
            }
        }
        self.touched.add_folder(&ready.journal.area);
        swap::commit(&self.entered, &ready.journal, &ready.entry, place)?;
        if !ready.is_recorded {
            ready.journal.aside(ready.entry.number).unlink().ok();
        }
        Ok(ready.entry.staged.zip(ready.staged).map(|(known, before)| known.left_at(place, before)))
    }

    /// A change to one name of a file moves the change time of them all, including those already reported.
    fn refresh_linked(&mut self, changes: &[Change], outcomes: &mut [Outcome]) {
        for &(number, left) in &self.linked {
            let (Action::Link { path, held, .. } | Action::MoveFile { path, held, .. }) = &changes[number].action
            else {
                continue;
            };
            let known = Known { mark: left.mark(), content: held.content };
            if let Ok(place) = self.cursor.place(path)
                && let Ok((file, now)) = place.open()
                && now != left
                && known.matches(&file, &now).unwrap_or(false)
            {
                outcomes[number] = Ok(place.folder.item(&now));
            }
        }
    }
}
