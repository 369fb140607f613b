//! Walks a replica. Whatever cannot be read becomes an obstacle, so that it never passes for a deletion.

use std::collections::{HashMap, HashSet};
use std::ffi::CString;

use protocol::{Fault, IgnoreRules, Item, Listing, Name, Obstacle, RelPath, Scope};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::folder::Folder;
use super::marker::Entered;
use super::platform::Freshness;
use super::{Disk, failed};
use crate::disk::spell_out;

/// How often something that changes while it is being read is read again.
const ATTEMPTS: usize = 3;

pub fn list(disk: &Disk, scope: &Scope, rules: &IgnoreRules) -> Result<Listing, Fault> {
    let Some(entered) = disk.enter()? else { return Ok(Listing::default()) };
    // A scoped listing follows a hint or a lost race, and must not repeat what the kernel remembers from before.
    let freshness = if scope.is_everything() { Freshness::Remembered } else { Freshness::Current };
    let mut walk = Walk { rules, listing: Listing::default(), spelling: Spelling::new(&entered), freshness };
    if scope.is_everything() {
        let entries = steady_entries(&entered.root).map_err(failed)?;
        walk.visit_all(&entered.root, entries);
    } else {
        let mut last = entered.root.clone();
        for (above, name) in scope.paths().iter().filter_map(RelPath::split_last) {
            if last.path != above {
                let Some(folder) = walk.approach(&entered.root, &above) else { continue };
                last = folder;
            }
            match walk.spelling.is_exact(&last, name.as_str()) {
                Ok(true) => walk.visit(&last, &name),
                Ok(false) => {}
                Err(errno) => walk.unreadable(last.path.join(&name), errno),
            }
        }
        walk.listing.obstacles.dedup();
    }
    // A root that was unmounted or removed during the walk has given only a part of what it held.
    disk.enter()?;
    // The planner needs this order, and takes all replicas' listings on one thread.
    walk.listing.items.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(walk.listing)
}

pub fn stat(disk: &Disk, path: &RelPath) -> Result<Option<Item>, Fault> {
    let Some(entered) = disk.enter()? else { return Ok(None) };
    let Some((above, name)) = path.split_last() else { return Ok(Some(Item::Folder { key: None })) };
    let mut spelling = Spelling::new(&entered);
    let mut find = || {
        let folder = above.steps().try_fold(entered.root.clone(), |folder, step| spelling.child(&folder, step))?;
        let stat = folder.stat(name.as_str(), Freshness::Current)?;
        Ok(if spelling.is_exact(&folder, name.as_str())? { folder.item(&stat) } else { None })
    };
    match find() {
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NAMETOOLONG) => Ok(None),
        found => found.map_err(failed),
    }
}

/// Where case or Unicode form is ignored, asking for `Notes` finds `notes`. Only the folder's entries tell them apart.
struct Spelling {
    folds: bool,
    names: HashMap<RelPath, HashSet<String>>,
}

impl Spelling {
    fn new(entered: &Entered) -> Spelling {
        let rules = &entered.opened.abilities.names;
        Spelling { folds: rules.ignores_case || rules.ignores_unicode_form, names: HashMap::new() }
    }

    fn is_exact(&mut self, folder: &Folder, name: &str) -> Result<bool, Errno> {
        if !self.folds && !folder.volume.file_system.fat {
            return Ok(true);
        }
        if !self.names.contains_key(&folder.path) {
            let names = steady_entries(folder)?.into_iter().filter_map(|(name, _)| name.into_string().ok());
            self.names.insert(folder.path.clone(), names.collect());
        }
        Ok(self.names[&folder.path].contains(name))
    }

    fn child(&mut self, folder: &Folder, name: &str) -> Result<Folder, Errno> {
        if self.is_exact(folder, name)? { folder.child(name) } else { Err(Errno::NOENT) }
    }
}

/// A name that an editor replaces while the folder is being read may be left out, so a folder that changed is reread.
fn steady_entries(folder: &Folder) -> Result<Vec<(CString, FileType)>, Errno> {
    let mut before = folder.opened_as.changed;
    let mut entries = folder.entries()?;
    for _ in 1..ATTEMPTS {
        // This also fails for a folder whose names can be read but not looked up.
        let after = folder.stat(".", Freshness::Remembered)?.changed;
        if std::mem::replace(&mut before, after) == after {
            break;
        }
        entries.extend(folder.entries()?);
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        entries.dedup_by(|a, b| a.0 == b.0);
    }
    Ok(entries)
}

struct Walk<'a> {
    rules: &'a IgnoreRules,
    listing: Listing,
    spelling: Spelling,
    freshness: Freshness,
}

impl Walk<'_> {
    /// Opens the folder above a path of the scope. A link or an unreadable folder on the way hides the path.
    fn approach(&mut self, root: &Folder, above: &RelPath) -> Option<Folder> {
        let mut folder = root.clone();
        for name in above.names() {
            let path = folder.path.join(&name);
            if self.rules.ignores_last(&path, true) {
                return None;
            }
            match self.spelling.child(&folder, name.as_str()) {
                Ok(child) => folder = child,
                Err(Errno::NOENT | Errno::NAMETOOLONG) => return None,
                Err(errno) => {
                    match folder.stat(name.as_str(), self.freshness) {
                        Ok(stat) if stat.is_file() => {}
                        Ok(stat) if !stat.is_folder() => self.pass_over(path, stat.kind),
                        _ => self.unreadable(path, errno),
                    }
                    return None;
                }
            }
        }
        Some(folder)
    }

    fn visit_all(&mut self, folder: &Folder, mut entries: Vec<(CString, FileType)>) {
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        for (raw, kind) in entries {
            let cause = match raw.to_str().map(Name::new) {
                Ok(Ok(name)) => {
                    if kind != FileType::Directory || !self.enter_at_once(folder, &name) {
                        self.visit(folder, &name);
                    }
                    continue;
                }
                Ok(Err(error)) => format!("{error}; rename it"),
                Err(_) => "its name is not valid UTF-8; rename it".to_owned(),
            };
            let nearest = Name::new(&raw.to_string_lossy()).map(|name| folder.path.join(&name));
            if !nearest.is_ok_and(|path| self.rules.ignores_last(&path, kind == FileType::Directory)) {
                self.odd(folder, spell_out(raw.as_bytes()), cause);
            }
        }
    }

    /// Saves a call for a name that its folder says is a folder. At anything unusual it does nothing, and says so.
    fn enter_at_once(&mut self, folder: &Folder, name: &Name) -> bool {
        let path = folder.path.join(name);
        if self.freshness == Freshness::Current || self.rules.ignores_last(&path, true) || path.check_limits().is_err()
        {
            return false;
        }
        let Ok(child) = folder.child(name.as_str()) else { return false };
        let (Some(item), Ok(entries)) = (folder.item(&folder.lasting(child.opened_as)), steady_entries(&child)) else {
            return false;
        };
        self.listing.items.push((path, item));
        self.visit_all(&child, entries);
        true
    }

    fn visit(&mut self, folder: &Folder, name: &Name) {
        let path = folder.path.join(name);
        for attempt in 1..=ATTEMPTS {
            let stat = match folder.stat(name.as_str(), self.freshness) {
                Ok(stat) => stat,
                Err(Errno::NOENT | Errno::NAMETOOLONG) => return,
                Err(errno) => return self.unreadable(path, errno),
            };
            if self.rules.ignores_last(&path, stat.is_folder()) {
                return;
            }
            if let Err(error) = path.check_limits() {
                return self.odd(folder, name.to_string(), format!("{error}; move it higher up"));
            }
            let Some(item) = folder.item(&stat) else { return self.pass_over(path, stat.kind) };
            if !item.is_folder() {
                return self.listing.items.push((path, item));
            }
            match folder.child(name.as_str()).and_then(|child| Ok((steady_entries(&child)?, child))) {
                Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) if attempt < ATTEMPTS => continue,
                Err(errno) => self.unreadable(path.clone(), errno),
                Ok((entries, child)) => self.visit_all(&child, entries),
            }
            return self.listing.items.push((path, item));
        }
    }

    fn pass_over(&mut self, path: RelPath, kind: FileType) {
        let what = match kind {
            FileType::Symlink => "a symbolic link",
            FileType::Fifo => "a named pipe",
            FileType::Socket => "a socket",
            _ => "a device",
        };
        let cause = format!("it is {what}, which is not synced");
        self.listing.obstacles.push(Obstacle { path, odd_name: None, cause, needs_person: false });
    }

    fn unreadable(&mut self, path: RelPath, errno: Errno) {
        if !self.rules.ignores_last(&path, true) {
            let remedy = if errno == Errno::ACCESS { "; change its permissions or ignore it" } else { "" };
            let cause = format!("it cannot be read: {errno}{remedy}");
            self.listing.obstacles.push(Obstacle { path, odd_name: None, cause, needs_person: true });
        }
    }

    fn odd(&mut self, folder: &Folder, name: String, cause: String) {
        let obstacle = Obstacle { path: folder.path.clone(), odd_name: Some(name), cause, needs_person: true };
        self.listing.obstacles.push(obstacle);
    }
}
