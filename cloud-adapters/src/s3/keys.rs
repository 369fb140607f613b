//! Shows a flat set of keys as files and folders. No I/O.
//!
//! A bucket can hold both `data` and `data/page.txt`. The folder then keeps the name, and the file shows as
//! `data (file)`. A key that is no valid path, such as `a//b`, is reported and left alone.

use std::collections::{BTreeMap, BTreeSet};

use protocol::{
    Attributes, FileItem, IgnoreRules, Item, Listing, NAME_BYTES_MAX, Name, Obstacle, PathError, RelPath, Revision,
    Scope,
};

use super::objects::Object;

const NOTE: &str = "file";

/// A listing of a bucket carries no metadata, so attributes come only with a download.
pub fn file_item(revision: Revision, size: u64) -> Item {
    Item::File(FileItem { key: None, revision, size, attributes: Attributes::default() })
}

fn marked(path: &RelPath) -> Option<RelPath> {
    let (folder, name) = path.split_last()?;
    Some(folder.join(&name.with_note(NOTE, NAME_BYTES_MAX)))
}

/// The path whose file would show at `path` if a folder had its name.
pub fn unmarked(path: &RelPath) -> Option<RelPath> {
    let (before, after) = path.as_str().rsplit_once(&format!(" ({NOTE})"))?;
    RelPath::new(&[before, after].concat()).ok().filter(|plain| marked(plain).as_ref() == Some(path))
}

/// The longest valid path that `text` starts with, and the rest with what is wrong with it.
fn split_valid(text: &str) -> (RelPath, Option<(&str, PathError)>) {
    if let Some(path) = RelPath::new(text).ok().filter(|path| !path.is_root()) {
        return (path, None);
    }
    let (mut path, mut rest) = (RelPath::ROOT, text);
    loop {
        let (step, after) = rest.split_once('/').unwrap_or((rest, ""));
        match Name::new(step).map(|name| path.join(&name)).and_then(|longer| longer.check_limits().map(|()| longer)) {
            Ok(longer) => (path, rest) = (longer, after),
            Err(error) => return (path, Some((rest, error))),
        }
    }
}

pub fn listing(prefix: &str, objects: &[Object], scope: &Scope, rules: &IgnoreRules) -> Listing {
    let (mut folders, mut files, mut obstacles) = (BTreeSet::new(), BTreeMap::new(), Vec::new());
    let mut report = |path: &RelPath, name: &str, cause: String| {
        let odd_name = Some(name.replace('\0', "\u{FFFD}"));
        obstacles.push(Obstacle { path: path.clone(), odd_name, cause, needs_person: true });
    };
    for object in objects {
        let Some(key) = object.key.strip_prefix(prefix) else { continue };
        let marker = key.strip_suffix('/');
        let (path, flaw) = if key.is_empty() { (RelPath::ROOT, None) } else { split_valid(marker.unwrap_or(key)) };
        let mut folder = match flaw {
            Some((rest, error)) => {
                let name = format!("{rest}{}", if marker.is_some() { "/" } else { "" });
                let cause = if rest.contains('\0') { "it is not plain UTF-8 text".into() } else { error.to_string() };
                report(&path, &name, format!("the key is not a path: {cause}; rename it in the bucket"));
                path
            }
            None if marker.is_some() || key.is_empty() => {
                if object.size > 0 {
                    report(&path, "/", "the key ends in a slash but holds data; rename it in the bucket".into());
                }
                path
            }
            None => {
                let above = path.split_last().map(|(above, _)| above).unwrap_or_default();
                files.insert(path, object);
                above
            }
        };
        while let Some((above, _)) = folder.split_last() {
            if !folders.insert(folder) {
                break;
            }
            folder = above;
        }
    }

    // A folder sorts before what it holds, so each is judged once, and a file by its last name alone.
    let mut shown_folders = BTreeSet::from([RelPath::ROOT]);
    let is_shown = |shown: &BTreeSet<RelPath>, path: &RelPath, is_folder| {
        path.split_last().is_some_and(|(above, _)| shown.contains(&above)) && !rules.ignores_last(path, is_folder)
    };
    let mut items = Vec::new();
    for folder in &folders {
        if is_shown(&shown_folders, folder, true) {
            shown_folders.insert(folder.clone());
            items.push((folder.clone(), Item::Folder { key: None }));
        }
    }
    for (path, object) in files.iter().filter(|(path, _)| is_shown(&shown_folders, path, false)) {
        let item = file_item(object.revision.clone(), object.size);
        if !folders.contains(path) {
            items.push((path.clone(), item));
            continue;
        }
        let is_free = |shown: &RelPath| !files.contains_key(shown) && !folders.contains(shown);
        match (marked(path).filter(|shown| is_free(shown) && unmarked(shown).as_ref() == Some(path)), path.split_last())
        {
            (Some(shown), _) if rules.ignores_last(&shown, false) => {}
            (Some(shown), _) => items.push((shown, item)),
            (None, Some((above, name))) => {
                report(&above, name.as_str(), "a file and a folder have this name; rename one in the bucket".into());
            }
            (None, None) => {}
        }
    }
    items.retain(|(path, _)| scope.covers(path));
    obstacles.retain(|obstacle| scope.covers(&obstacle.path) && shown_folders.contains(&obstacle.path));
    Listing { items, obstacles }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The paths shown, with a slash after each folder, and the obstacles as `FOLDER|NAME`.
    fn shown(keys: &[&str]) -> (Vec<String>, Vec<String>) {
        let object = |key: &&str| Object {
            key: format!("p/{key}"),
            revision: Revision::default(),
            size: key.starts_with("full").into(),
        };
        let objects: Vec<_> = keys.iter().map(object).collect();
        let found = listing("p/", &objects, &Scope::everything(), &IgnoreRules::default());
        let slash = |item: &Item| if item.is_folder() { "/" } else { "" };
        let mut paths: Vec<_> = found.items.iter().map(|(path, item)| format!("{path}{}", slash(item))).collect();
        paths.sort();
        (paths, found.obstacles.into_iter().map(|odd| format!("{}|{}", odd.path, odd.odd_name.unwrap())).collect())
    }

    #[test]
    fn keys_show_as_paths_or_are_reported() {
        let rows: [(&[&str], &[&str], &[&str]); 9] = [
            (&["", "a/b/c", "e/"], &["a/", "a/b/", "a/b/c", "e/"], &[]),
            (&["data", "data/page.txt"], &["data (file)", "data/", "data/page.txt"], &[]),
            (&["a.txt", "a.txt/"], &["a (file).txt", "a.txt/"], &[]),
            (&["d", "d/", "d (file)"], &["d (file)", "d/"], &["|d"]),
            (&["a//b", "a/../c", "a/./"], &["a/"], &["a|/b", "a|../c", "a|./"]),
            (&["/a", "/", "..", "b//"], &["b/"], &["|/a", "|/", "|..", "b|/"]),
            (&["bad\0name"], &[], &["|bad\u{FFFD}name"]),
            (&["full/"], &["full/"], &["full|/"]),
            (&[".cloudweave/x//y", "a/b~", "c~/d"], &["a/"], &[]),
        ];
        for (keys, paths, obstacles) in rows {
            let (found_paths, found_obstacles) = shown(keys);
            assert_eq!(found_paths, paths, "{keys:?}");
            assert_eq!(found_obstacles, obstacles, "{keys:?}");
        }
    }
}
