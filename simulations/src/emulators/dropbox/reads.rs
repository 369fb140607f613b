//! The routes that read one item, or the account's own details.

use serde_json::{Value, json};

use super::item::{File, Item, Nature};
use super::json::{Answer, Arguments, bad_call, for_header, refused, untagged};
use super::names::{fold, split};
use super::view::{View, account_id, root_info};
use crate::emulators::wire::{Request, Response};

/// Temporary links are this, and a rev.
pub const LINK_PREFIX: &str = "/apitl/1/";

pub fn metadata(view: &View, arguments: Arguments) -> Answer {
    let (path, with_deleted) = (arguments.text("path")?, arguments.flag("include_deleted", false)?);
    if path.is_empty() {
        return bad_call("path: the root folder is unsupported");
    }
    view.find_version(path).map(|item| view.describe(&item)).or_else(|failure| {
        let grave = view.resolve(path, "path").ok().and_then(|path| view.account.graves.get(&fold(&path)));
        grave.filter(|_| with_deleted).map(|grave| view.describe_deleted(&grave.path)).ok_or(failure)
    })
}

fn downloadable(item: &Item) -> Answer<&File> {
    let file = item.file.as_ref().ok_or_else(|| refused("path/not_file"))?;
    match file.nature {
        Nature::Paper => Err(refused("unsupported_file")),
        Nature::Restricted => Err(refused("path/restricted_content")),
        _ => Ok(file),
    }
}

pub fn download(view: &View, arguments: Arguments, request: &Request) -> Answer<Response> {
    let item = match arguments.optional_rev("rev")? {
        Some(rev) => view.find_version(&format!("rev:{rev}"))?,
        None => view.find_version(arguments.text("path")?)?,
    };
    let file = downloadable(&item)?;
    let etag = format!("W/\"{}\"", file.rev);
    if request.method == "GET" && request.header("if-none-match") == Some(&etag) {
        return Ok(Response::empty(304).with("etag", &etag));
    }
    let response = match Response::download(request, &file.content.bytes) {
        refusal if refusal.status == 416 && view.account.is("range_past_end", "416") => return Ok(refusal),
        refusal if refusal.status == 416 => Response { body: file.content.bytes.clone(), ..Response::empty(200) },
        response => response,
    };
    Ok(response.with("etag", &etag).with("dropbox-api-result", &for_header(&untagged(view.describe(&item)))))
}

pub fn export(view: &View, arguments: Arguments, request: &Request) -> Answer<Response> {
    let item = view.find_version(arguments.text("path")?)?;
    let file = item.file.as_ref().filter(|file| file.nature == Nature::Paper);
    let content = &file.ok_or_else(|| refused("non_exportable"))?.content;
    let extension = match arguments.optional_text("export_format")? {
        None | Some("html") => "html",
        Some("markdown") => "md",
        Some(_) => return Err(refused("invalid_export_format")),
    };
    let name = format!("{}.{extension}", split(&item.path).1.trim_end_matches(".paper"));
    let revision = view.account.revisions.iter().filter(|revision| revision.id == item.id).count();
    let result = json!({
        "export_metadata": {"name": name, "size": item.size(), "export_hash": content.hash, "paper_revision": revision},
        "file_metadata": untagged(view.describe(&item)),
    });
    Ok(Response::download(request, &content.bytes).with("dropbox-api-result", &for_header(&result)))
}

pub fn temporary_link(view: &View, arguments: Arguments, request: &Request) -> Answer {
    let item = view.find_version(arguments.text("path")?)?;
    let link = format!("{}{LINK_PREFIX}{}", request.origin, downloadable(&item)?.rev);
    Ok(json!({"metadata": untagged(view.describe(&item)), "link": link}))
}

pub fn follow_link(view: &View, rev: &str, request: &Request) -> Response {
    match view.revision(rev).as_ref().map(downloadable) {
        Some(Ok(file)) => Response::download(request, &file.content.bytes),
        _ => Response::empty(410),
    }
}

pub fn revisions(view: &View, arguments: Arguments) -> Answer {
    let key = fold(&view.resolve(arguments.text("path")?, "path")?);
    let (by_id, before) = (arguments.tag("mode", &["path", "id"])? == "id", arguments.optional_rev("before_rev")?);
    let limit = arguments.number("limit", 1, 100, Some(10))?;
    let current = view.account.items.get(&key);
    if current.is_some_and(|item| item.file.is_none()) {
        return Err(refused("path/not_file"));
    }
    if by_id && before.is_some() {
        return Err(refused("before_rev_not_supported"));
    }
    let history = view.account.revisions.iter().rev();
    let newest = history.clone().find(|item| fold(&item.path) == key).ok_or_else(|| refused("path/not_found"))?;
    let mut history = history.filter(|item| if by_id { item.id == newest.id } else { fold(&item.path) == key });
    if before.is_some_and(|rev| !history.any(|item| item.has_rev(rev))) {
        return Err(refused("invalid_before_rev"));
    }
    let mut history = history.filter(|item| view.is_readable(item));
    let entries: Vec<Value> = history.by_ref().take(limit).map(|item| untagged(view.describe(item))).collect();
    let mut result = json!({"is_deleted": current.is_none(), "entries": entries, "has_more": history.next().is_some()});
    if let Some(grave) = view.account.graves.get(&key) {
        result["server_deleted"] = grave.deleted.as_str().into();
    }
    Ok(result)
}

pub fn current_account(view: &View) -> Value {
    let user = view.account.user();
    let (given, surname) = user.name.split_once(' ').unwrap_or((&user.name, ""));
    let initials: String = [given, surname].iter().filter_map(|name| name.chars().next()).collect();
    json!({
        "account_id": account_id(user),
        "name": {
            "given_name": given, "surname": surname, "familiar_name": given,
            "display_name": user.name, "abbreviated_name": initials,
        },
        "email": user.email, "email_verified": true, "disabled": false, "locale": "en", "is_paired": false,
        "referral_link": "https://example.com/referral",
        "account_type": {".tag": if view.account.is("account", "team") { "business" } else { "basic" }},
        "root_info": root_info(view.account),
    })
}

pub fn space_usage(view: &View) -> Value {
    let allocated = view.account.switches().number("quota_bytes").unwrap_or(2 << 40);
    json!({"used": view.account.used_bytes(), "allocation": {".tag": "individual", "allocated": allocated}})
}
