//! Walks a replica. Whatever cannot be read becomes an obstacle, so that it never passes for a deletion.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use protocol::{Fault, IgnoreRules, Item, Listing, Name, Obstacle, RelPath, Scope};

use super::inspect::item;
use super::tree::{Tree, check_is_folder, find, names_in};
use super::{Disk, failed, is_absent};
use crate::disk::spell_out;
use crate::platform::Stat;

/// How often something that changes while it is being read is read again.
const ATTEMPTS: usize = 3;

pub fn list(disk: &Disk, scope: &Scope, rules: &IgnoreRules) -> Result<Listing, Fault> {
    let Some(tree) = disk.enter()? else { return Ok(Listing::default()) };
    let mut walk = Walk { tree: &tree, rules, listing: Listing::default() };
    if scope.is_everything() {
        walk.visit_all(&tree.root, &RelPath::ROOT, steady_names(&tree.root).map_err(failed)?);
    } else {
        let mut lookup = Lookup::new(&tree);
        for path in scope.paths() {
            walk.approach(path, &mut lookup);
        }
        walk.listing.obstacles.dedup();
    }
    // A root that was unmounted or removed during the walk has given only a part of what it held.
    disk.enter()?;
    Ok(walk.listing)
}

pub fn stat(disk: &Disk, path: &RelPath) -> Result<Option<Item>, Fault> {
    let Some(tree) = disk.enter()? else { return Ok(None) };
    let (mut lookup, mut place, mut last) = (Lookup::new(&tree), tree.root.clone(), None);
    for step in path.steps() {
        if last.is_some_and(|above| !tree.can_enter(&above)) {
            return Ok(None);
        }
        last = lookup.find(&place, step).map_err(failed)?;
        if last.is_none() {
            return Ok(None);
        }
        place.push(step);
    }
    Ok(last.map_or(Some(Item::Folder { key: None }), |stat| item(&stat)))
}

/// Where case or Unicode form is ignored, asking for `Notes` finds `notes`. Only the folder's names tell them apart.
struct Lookup<'a> {
    tree: &'a Tree,
    names: HashMap<PathBuf, BTreeSet<OsString>>,
}

impl Lookup<'_> {
    fn new(tree: &Tree) -> Lookup<'_> {
        Lookup { tree, names: HashMap::new() }
    }

    /// What has exactly this name.
    fn find(&mut self, folder: &Path, name: &str) -> io::Result<Option<Stat>> {
        if !self.tree.can_hold(name) {
            return Ok(None);
        }
        let rules = &self.tree.opened.names;
        let found = match find(&folder.join(name)) {
            Err(error) if error.kind() == ErrorKind::InvalidFilename && name.len() > rules.name_bytes_max => None,
            found => found?,
        };
        if found.is_none() || !(rules.ignores_case || rules.ignores_unicode_form) {
            return Ok(found);
        }
        if !self.names.contains_key(folder) {
            self.names.insert(folder.to_owned(), steady_names(folder)?);
        }
        Ok(found.filter(|_| self.names[folder].contains(&OsString::from(name))))
    }
}

/// A name that an editor replaces while the folder is being read may be left out, so a folder that changed is reread.
fn steady_names(folder: &Path) -> io::Result<BTreeSet<OsString>> {
    let (mut names, mut before) = (BTreeSet::new(), check_is_folder(folder)?.changed);
    for _ in 0..ATTEMPTS {
        names.extend(names_in(folder)?);
        let after = check_is_folder(folder)?.changed;
        if std::mem::replace(&mut before, after) == after {
            break;
        }
    }
    Ok(names)
}

struct Walk<'a> {
    tree: &'a Tree,
    rules: &'a IgnoreRules,
    listing: Listing,
}

impl Walk<'_> {
    /// Visits a path of the scope. A link or an unreadable folder on the way hides it.
    fn approach(&mut self, wanted: &RelPath, lookup: &mut Lookup) {
        let (mut folder, mut above) = (self.tree.root.clone(), RelPath::ROOT);
        for name in wanted.names() {
            let path = above.join(&name);
            match lookup.find(&folder, name.as_str()) {
                Err(error) => return self.unreadable(path, &error),
                Ok(None) => return,
                Ok(Some(_)) if path == *wanted => return self.visit(&folder, &above, &name),
                Ok(Some(stat)) if stat.kind.is_file() || self.rules.ignores_last(&path, true) => return,
                Ok(Some(stat)) if !self.tree.can_enter(&stat) => return self.pass_over(path, &stat),
                Ok(Some(_)) => (folder, above) = (folder.join(name.as_str()), path),
            }
        }
    }

    fn visit_all(&mut self, folder: &Path, above: &RelPath, names: BTreeSet<OsString>) {
        for raw in names {
            let cause = match raw.to_str().map(Name::new) {
                Some(Ok(name)) if self.tree.can_hold(name.as_str()) => {
                    self.visit(folder, above, &name);
                    continue;
                }
                Some(Ok(_)) => "its name holds a character that this system does not allow; rename it".to_owned(),
                Some(Err(error)) => format!("{error}; rename it"),
                None => "its name is not valid Unicode; rename it".to_owned(),
            };
            let nearest = Name::new(&raw.to_string_lossy()).map(|name| above.join(&name));
            if !nearest.is_ok_and(|path| self.rules.ignores_last(&path, false)) {
                self.odd(above, spell_out(raw.as_encoded_bytes()), cause);
            }
        }
    }

    fn visit(&mut self, folder: &Path, above: &RelPath, name: &Name) {
        let (place, path) = (folder.join(name.as_str()), above.join(name));
        for attempt in 1..=ATTEMPTS {
            let stat = match find(&place) {
                Ok(Some(stat)) => stat,
                Ok(None) => return,
                Err(error) => return self.unreadable(path, &error),
            };
            if self.rules.ignores_last(&path, stat.kind.is_dir()) {
                return;
            }
            if let Err(error) = path.check_limits() {
                return self.odd(above, name.to_string(), format!("{error}; move it higher up"));
            }
            let Some(item) = item(&stat).filter(|item| !item.is_folder() || self.tree.can_enter(&stat)) else {
                return self.pass_over(path, &stat);
            };
            if item.is_folder() {
                match steady_names(&place) {
                    Err(error) if is_absent(&error) && attempt < ATTEMPTS => continue,
                    Err(error) => self.unreadable(path.clone(), &error),
                    Ok(names) => self.visit_all(&place, &path, names),
                }
            }
            return self.listing.items.push((path, item));
        }
    }

    fn pass_over(&mut self, path: RelPath, stat: &Stat) {
        let cause = match stat.kind {
            kind if kind.is_dir() => "it is on another volume; ignore it, or sync it as a share of its own",
            kind if kind.is_symlink() => "it is a symbolic link, which is not synced",
            _ => "it is a device, a pipe or a socket, which is not synced",
        };
        let needs_person = stat.kind.is_dir();
        self.listing.obstacles.push(Obstacle { path, odd_name: None, cause: cause.to_owned(), needs_person });
    }

    fn unreadable(&mut self, path: RelPath, error: &io::Error) {
        if !self.rules.ignores_last(&path, true) {
            let is_denied = error.kind() == ErrorKind::PermissionDenied;
            let remedy = if is_denied { "; change its permissions or ignore it" } else { "" };
            let cause = format!("it cannot be read: {error}{remedy}");
            self.listing.obstacles.push(Obstacle { path, odd_name: None, cause, needs_person: true });
        }
    }

    fn odd(&mut self, above: &RelPath, name: String, cause: String) {
        self.listing.obstacles.push(Obstacle { path: above.clone(), odd_name: Some(name), cause, needs_person: true });
    }
}
