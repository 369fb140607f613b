//! Browsing and searching a share.

use control_server::FileRow;
use maud::{Markup, html};

use super::forms::{Form, field};
use super::share::SharePage;
use super::words::{author, badge, count, crumbs, empty, name, number, pager, size, time};
use super::{Shown, leases};
use crate::api::files::{FileQuery, list_files};
use crate::api::{Asked, Paging};
use crate::http::{InShare, VIEWER};

fn menu(label: Markup, style: &str, inside: Markup) -> Markup {
    html! { details.menu { summary class={ "button " (style) } { (label) } div { (inside) } } }
}

fn actions(page: &SharePage, file: &FileRow) -> Markup {
    let inside = html! {
        div.actions {
            a.button href=(page.link("history", &[("path", &file.path)])) { "History" }
            @if file.version.is_some() { a.button href=(page.download(&file.path, "")) download { "Download" } }
            @if page.may_edit() {
                (page.form("delete").with("path", &file.path).asking(format!("Delete {} for everyone? It stays in history.", file.path))
                    .button("danger", "Delete"))
            }
        }
        @if page.may_edit() {
            (page.form("move").with("path", &file.path).around("row", html! {
                (field("Rename, or move to another folder", html! { input name="to" value=(file.path) required autocomplete="off"; }))
                button { "Move" }
            }))
        }
    };
    menu(html! { "More" span.unseen { " for " (name(&file.path)) } }, "quiet", inside)
}

fn additions(page: &SharePage, folder: &str) -> Markup {
    let upload = |replaces| Form::new("PUT", format!("{}/content", page.base)).within(folder).uploading(replaces);
    let named = |label, example, verb| {
        html! { (field(label, html! { input name="path" required placeholder=(example) autocomplete="off"; })) button { (verb) } }
    };
    let inside = html! {
        (upload(false).then(format!("{}/edit?path={{path}}", page.base)).around("row", named("New text file", "notes.md", "Create")))
        (page.form("folders").within(folder).around("row", named("New folder", "figures", "Make")))
        (upload(true).telling("Uploaded").around("row", html! {
            (field("Files from this computer", html! { input type="file" multiple required; }))
            button { "Upload" }
            p.muted { "A file of the same name is replaced, and stays in history." }
        }))
    };
    menu(html! { "Add" }, "primary", inside)
}

fn row(page: &SharePage, folder: &str, file: &FileRow) -> Markup {
    let shown = file.path.strip_prefix(folder).unwrap_or(&file.path).trim_start_matches('/');
    let (kind, target) = if file.version.is_some() {
        ("file", if merge_engine::content::is_opaque(&file.path) { "history" } else { "edit" })
    } else {
        ("folder", "files")
    };
    html! {
        tr id={ "file-" (crate::secrets::digest(&file.path)) } {
            td.main {
                a class={ "entry " (kind) } href=(page.link(target, &[("path", &file.path)])) { (name(shown)) }
                @if file.has_conflict { " " a href=(page.link("conflicts", &[])) { (badge("warn", "Conflict")) } }
                @if let Some(lease) = &file.lease { " " (leases::label(lease)) }
                @if !file.behind.is_empty() { " " span title={ "Not yet at " (file.behind.join(", ")) } { (badge("busy", "On its way")) } }
            }
            @if let Some(version) = &file.version {
                td.muted { (author(&version.author)) }
                td.muted.tight { (time(&version.time)) }
                td.muted.figure { (size(version.size)) }
                td.tight { div.actions.end { (leases::button(page, &file.path, file.lease.as_ref())) (actions(page, file)) } }
            } @else {
                td {} td {} td.muted.figure { (count(file.items.unwrap_or(0), "item")) }
                td.tight { div.actions.end { (actions(page, file)) } }
            }
        }
    }
}

pub async fn page(access: InShare<VIEWER>, Asked(query): Asked<FileQuery>, Asked(paging): Asked<Paging>) -> Shown {
    let (page, frame) = SharePage::open(access.clone(), "Files").await?;
    let files = list_files(access.clone(), Asked(query.clone()), Asked(paging.clone())).await?.0;
    let (folder, first) = (query.path.trim_matches('/'), paging.range()?.start);
    let body = html! {
        section.card {
            div.heading {
                (crumbs(&access.name(), folder, |path| page.link("files", &[("path", path)])))
                div.actions { form.single role="search" action=(page.link("files", &[])) {
                    input type="hidden" name="path" value=(folder);
                    input type="search" name="search" value=(query.search) placeholder="Find by name" aria-label="Find by name";
                    button { "Find" }
                }
                @if page.may_edit() { (additions(&page, folder)) } }
            }
            @if !files.items.is_empty() {
                table.stacks {
                    thead { tr { th { "Name" } th { "Changed by" } th { "When" } th.figure { "Size" } th { span.unseen { "Actions" } } } }
                    tbody { @for file in &files.items { (row(&page, folder, file)) } }
                }
            } @else if query.search.is_empty() {
                (empty("No files here", html! { "Add one here, or put one in your connected folder." }))
            } @else {
                (empty("Nothing found", html! { "No name in this folder, or below it, holds “" (name(&query.search)) "”." }))
            }
            div.heading.below {
                span.muted {
                    @if files.total > files.items.len() && !files.items.is_empty() {
                        (number(first + 1)) " to " (number(first + files.items.len())) " of " (number(files.total)) " · "
                    }
                    a href=(page.link("history", &[("path", folder)])) { "History and deleted files" }
                }
                (pager(&page.link("files", &[]), &[("path", folder), ("search", &query.search)], &paging, files.next.as_deref()))
            }
        }
    };
    Ok(frame.show(body))
}
