//! The routes that change the tree without carrying content.

use serde_json::json;

use super::item::Item;
use super::json::{Answer, Arguments, bad_call, refused, under, untagged};
use super::names::{fold, is_inside};
use super::view::View;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Relocation {
    Move,
    Copy,
}

fn check_count(view: &View, key: &str) -> Answer<()> {
    let most = view.account.switches().number("items_max").unwrap_or(10_000);
    if view.account.subtree(key).count() as u64 > most { Err(refused("too_many_files")) } else { Ok(()) }
}

fn check_writable(view: &mut View, key: &str, error_tag: &'static str) -> Answer<()> {
    view.account.check_permission(key).map_err(under(error_tag))?;
    match view.account.strikes("contention_every") {
        true => Err(under(error_tag)("too_many_write_operations")),
        false => Ok(()),
    }
}

pub fn create_folder(view: &mut View, path: &str, autorename: bool) -> Answer {
    if path.starts_with("id:") {
        return bad_call("path: an id did not match the pattern");
    }
    let path = match view.resolve(path, "path") {
        Err(_) if path.starts_with("ns:") => return Err(refused("path/malformed_path")),
        path => path?,
    };
    let path = if autorename { view.account.free_path(&path) } else { path };
    view.account.check_free(&path).map_err(under("path"))?;
    check_writable(view, &fold(&path), "path")?;
    let folder = view.account.make_folder(&path).map_err(under("path"))?;
    Ok(json!({"metadata": untagged(view.describe(&folder))}))
}

pub fn delete(view: &mut View, arguments: Arguments) -> Answer {
    let (item, expected) = (view.find(arguments.text("path")?, "path_lookup")?, arguments.optional_rev("parent_rev")?);
    match expected {
        Some(_) if item.file.is_none() => return Err(refused("path_lookup/not_file")),
        Some(rev) if !item.has_rev(rev) => return Err(refused("path_write/conflict/file")),
        _ => {}
    }
    let (key, metadata) = (fold(&item.path), view.describe(&item));
    check_count(view, &key)?;
    check_writable(view, &key, "path_write")?;
    view.account.remove(&key);
    Ok(json!({"metadata": metadata}))
}

pub fn relocate(view: &mut View, how: Relocation, paths: Arguments, autorename: bool) -> Answer {
    let mut to = view.resolve(paths.text("to_path")?, "to")?;
    let source = view.find(paths.text("from_path")?, "from_lookup")?;
    let (from, is_move) = (fold(&source.path), how == Relocation::Move);
    if is_move && view.account.strikes("move_not_found_every") {
        return Err(refused("from_lookup/not_found"));
    }
    if is_inside(&fold(&to), &from) {
        return Err(refused(if source.file.is_none() {
            "cant_move_folder_into_itself"
        } else {
            "to/conflict/file_ancestor"
        }));
    }
    if is_move && fold(&to) == from {
        if view.account.true_path(&to) == view.account.true_path(&source.path) {
            return Err(refused("duplicated_or_nested_paths"));
        } else if view.account.is("case_rename", "refused") {
            return Err(under("to")(source.conflict()));
        }
    } else {
        to = if autorename { view.account.free_path(&to) } else { to };
        view.account.check_free(&to).map_err(under("to"))?;
    }
    check_count(view, &from)?;
    let holds_share = view.account.subtree(&from).any(|(_, item)| item.share.is_some());
    if holds_share && !is_move {
        return Err(refused("cant_copy_shared_folder"));
    } else if holds_share && view.account.share_above(&fold(&to)).is_some() {
        return Err(refused("cant_nest_shared_folder"));
    }
    check_writable(view, &fold(&to), "to")?;
    if is_move {
        view.account.check_permission(&from).map_err(under("from_write"))?;
        view.account.relocate(&from, &to);
    } else if view.account.lacks_room_for(view.account.subtree(&from).map(|(_, item)| item.size()).sum(), 0) {
        return Err(refused("insufficient_quota"));
    } else {
        view.account.copy(&from, &to);
    }
    let arrived = view.account.items.get(&fold(&to)).ok_or_else(|| refused("internal_error"))?;
    Ok(json!({"metadata": view.describe(arrived)}))
}

/// It has no precondition, and overwrites whatever file is there.
pub fn restore(view: &mut View, arguments: Arguments) -> Answer {
    let path = view.resolve(arguments.text("path")?, "path_lookup")?;
    let Some(Item { file: Some(old), .. }) = view.revision(arguments.rev("rev")?) else {
        return Err(refused("invalid_revision"));
    };
    check_writable(view, &fold(&path), "path_write")?;
    let file = view.account.new_file(old.content, Some(&old.client_modified));
    let item = view.account.write(&path, file, true).map_err(under("path_write"))?;
    Ok(untagged(view.describe(&item)))
}
