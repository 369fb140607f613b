//! The account as one call sees it: paths from that call's root, in both directions.

use serde_json::{Value, json};

use super::account::{Account, HOME, HOME_NAMESPACE, TEAM_NAMESPACE};
use super::item::{Item, Nature};
use super::json::{Answer, Arguments, Failure, bad_call, is_rev, refused, under, union};
use super::names::{self, fold, is_inside, split};
use crate::emulators::users::Identity;

pub fn account_id(user: &Identity) -> String {
    format!("dbid:AAEmulatedMember{:019}", user.mark)
}

pub struct View<'a> {
    pub account: &'a mut Account,
    /// The path of the folder that this call knows as `""`.
    pub root: String,
}

pub fn root_info(account: &Account) -> Value {
    match account.is("account", "team") {
        true => json!({
            ".tag": "team", "root_namespace_id": TEAM_NAMESPACE, "home_namespace_id": HOME_NAMESPACE, "home_path": HOME,
        }),
        false => json!({".tag": "user", "root_namespace_id": HOME_NAMESPACE, "home_namespace_id": HOME_NAMESPACE}),
    }
}

fn namespace_path(account: &Account, id: &str) -> Option<String> {
    let is_team = account.is("account", "team");
    let is_it = |item: &&Item| item.share.as_ref().is_some_and(|share| share.namespace == id);
    match id {
        HOME_NAMESPACE => Some(HOME.into()),
        TEAM_NAMESPACE if is_team => Some(String::new()),
        _ => account.items.values().find(is_it).map(|item| item.path.clone()),
    }
    .filter(|path| is_team || fold(path).starts_with(&fold(HOME)))
}

impl<'a> View<'a> {
    pub fn new(account: &'a mut Account, path_root: Option<&str>) -> Answer<Self> {
        let Some(header) = path_root else { return Ok(Self { account, root: HOME.into() }) };
        let asked: Value = serde_json::from_str(header).or_else(|_| bad_call("Dropbox-API-Path-Root: not JSON"))?;
        let (asked, info) = (Arguments(&asked), root_info(account));
        let namespace = match asked.text(".tag")? {
            "home" => HOME_NAMESPACE,
            "root" if info["root_namespace_id"] != asked.text("root")? => {
                return Err(Failure::Refused(422, json!({".tag": "invalid_root", "invalid_root": info})));
            }
            tag @ ("root" | "namespace_id") => asked.text(tag)?,
            _ => return bad_call("Dropbox-API-Path-Root: unknown tag"),
        };
        let root = namespace_path(account, namespace).ok_or_else(|| Failure::Refused(422, union("no_permission")))?;
        Ok(Self { account, root })
    }

    /// The whole path for an argument in any form but `rev:`. `error_tag` is the route's name for a bad one.
    pub fn resolve(&self, argument: &str, error_tag: &'static str) -> Answer<String> {
        let (start, rest) = argument.split_at(argument.find('/').unwrap_or(argument.len()));
        let start = match start.split_once(':') {
            Some(("id", _)) => self.account.items.values().find(|item| item.id == start).map(|item| item.path.clone()),
            Some(("ns", id)) => namespace_path(self.account, id),
            None if start.is_empty() && rest.len() > 1 => Some(self.root.clone()),
            _ if self.account.is("bad_path", "409") => return Err(under(error_tag)("malformed_path")),
            _ => return bad_call(format!("path: '{argument}' did not match the pattern")),
        };
        // Routes that write have no `not_found` among their errors.
        let missing = if matches!(error_tag, "to" | "write") { "malformed_path" } else { "not_found" };
        Ok(start.ok_or_else(|| under(error_tag)(missing))? + rest)
    }

    pub fn find(&self, argument: &str, error_tag: &'static str) -> Answer<Item> {
        let path = self.resolve(argument, error_tag)?;
        let missing = if names::is_malformed(&path) { "malformed_path" } else { "not_found" };
        self.account.items.get(&fold(&path)).cloned().ok_or_else(|| under(error_tag)(missing))
    }

    pub fn is_readable(&self, revision: &Item) -> bool {
        let is_current = |rev: &str| self.account.items.values().any(|item| item.has_rev(rev));
        self.account.is("old_revisions", "kept") || revision.file.as_ref().is_some_and(|file| is_current(&file.rev))
    }

    pub fn revision(&self, rev: &str) -> Option<Item> {
        self.account.revisions.iter().rfind(|item| item.has_rev(rev)).filter(|item| self.is_readable(item)).cloned()
    }

    /// For routes that only read, and so take `rev:` too.
    pub fn find_version(&self, argument: &str) -> Answer<Item> {
        match argument.strip_prefix("rev:").filter(|rev| is_rev(rev)) {
            Some(rev) => self.revision(rev).ok_or_else(|| refused("path/not_found")),
            None => self.find(argument, "path"),
        }
    }

    fn named(&self, tag: &str, path: &str) -> Value {
        let (key, depth, (folder, name)) = (fold(path), names::depth(&self.root), split(path));
        let mut entry = json!({".tag": tag, "name": name});
        if is_inside(&key, &fold(&self.root)) {
            let shown = match self.account.switches().choice("parent_case") {
                "exact" => self.account.true_path(path),
                "lower" => format!("{}/{name}", fold(folder)),
                _ => path.into(),
            };
            entry["path_lower"] = names::below(&key, depth).into();
            entry["path_display"] = names::below(&shown, depth).into();
        }
        entry
    }

    pub fn describe_deleted(&self, path: &str) -> Value {
        self.named("deleted", path)
    }

    pub fn describe(&self, item: &Item) -> Value {
        let mut entry = self.named(if item.file.is_some() { "file" } else { "folder" }, &item.path);
        entry["id"] = item.id.as_str().into();
        let above = self.account.share_above(&fold(&item.path));
        if let Some(share) = above.or(item.share.as_ref()) {
            let field = if above.is_some() { "parent_shared_folder_id" } else { "shared_folder_id" };
            entry["sharing_info"] = json!({"read_only": share.read_only, field: share.namespace});
            match item.file {
                Some(_) => entry["sharing_info"]["modified_by"] = account_id(self.account.user()).into(),
                None => {
                    ["traverse_only", "no_access"].into_iter().for_each(|it| entry["sharing_info"][it] = false.into())
                }
            }
        }
        let Some(file) = &item.file else { return entry };
        entry["rev"] = file.rev.as_str().into();
        entry["size"] = item.size().into();
        entry["client_modified"] = file.client_modified.as_str().into();
        entry["server_modified"] = file.server_modified.as_str().into();
        entry["content_hash"] = file.content.hash.as_str().into();
        entry["is_downloadable"] = (file.nature != Nature::Paper).into();
        match &file.nature {
            Nature::Paper => {
                entry["export_info"] = json!({"export_as": "html", "export_options": ["html", "markdown"]})
            }
            Nature::Symlink(target) => entry["symlink_info"] = json!({"target": target}),
            Nature::Locked => {
                entry["file_lock_info"] = json!({"is_lockholder": false, "lockholder_name": "A Colleague"})
            }
            Nature::Plain | Nature::Restricted => {}
        }
        entry
    }
}
